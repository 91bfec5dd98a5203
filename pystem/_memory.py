"""How much more memory this process can have."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def available_memory() -> int:
    """The bytes left under the tightest limit: the machine's, a container's or `ulimit`'s.

    Other processes are not counted, so that whether a problem is refused does not depend on them.
    """
    used = psutil.Process().memory_info()
    left = [min([psutil.virtual_memory().total, *cgroup_limits()]) - used.rss]
    if sys.platform == "linux":  # Elsewhere these limits are absent, or not enforced.
        import resource

        for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left.append(limit - size)
    return max(int(min(left)), 0)


def cgroup_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """The memory limits of a process's control groups, version 1 or 2, and of all above them."""
    try:
        memberships = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (process / "mountinfo").read_text().splitlines()]
    except (OSError, UnicodeError):
        return
    groups = {
        "cgroup" if names else "cgroup2": path
        for _, names, path in memberships
        if not names or "memory" in names.split(",")
    }
    for _, _, _, root, folder, *rest in mounts:
        kind = rest[rest.index("-") + 1]
        if kind in groups:
            # A container sees only the part of the hierarchy that starts at `root`.
            group = PurePosixPath(groups[kind])
            own = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            for level in (own, *own.parents):
                with suppress(OSError, ValueError):  # No such file, or "max".
                    yield int(Path(folder, level, _LIMIT_FILES[kind]).read_text())
