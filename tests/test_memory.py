"""The memory guard knows the process's real limits."""

import pytest

from pystem._memory import cgroup_limits


@pytest.mark.parametrize(
    ("membership", "root", "kind", "files", "expected"),
    [
        ("0::/a/b", "/", "cgroup2", {"a/b/memory.max": "max", "a/memory.max": 7}, [7]),
        ("0::/", "/", "cgroup2", {"memory.max": 5, "other/memory.max": 1}, [5]),
        (
            "5:cpu:/x\n4:memory,hugetlb:/docker/1/job\n0::/",
            "/docker/1",
            "cgroup",
            {"job/memory.limit_in_bytes": 9, "memory.limit_in_bytes": 3},
            [9, 3],
        ),
    ],
)
def test_control_groups_of_both_versions(tmp_path, membership, root, kind, files, expected):
    assert list(cgroup_limits(tmp_path)) == []
    (tmp_path / "cgroup").write_text(f"{membership}\n")
    (tmp_path / "mountinfo").write_text(
        "25 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"40 36 0:36 {root} {tmp_path}/groups rw shared:9 - {kind} cgroup rw\n"
    )
    for name, limit in files.items():
        (path := tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    assert list(cgroup_limits(tmp_path)) == expected
