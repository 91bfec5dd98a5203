"""Worker processes on this machine, which do not depend on how the caller has set up joblib."""

from typing import Any

import joblib

# Other backends cannot hand back results as they come, or share what each worker keeps to itself.
_SETTINGS = {"backend": "loky", "prefer": None, "require": None, "verbose": 0, "mmap_mode": "r"}


def process_count(n_jobs: int | None) -> int:
    """The number of processes that `n_jobs` stands for.

    None is 1, or the `n_jobs` of an enclosing ``joblib.parallel_config``. That is the one setting
    that is taken from there, because `krige` has no other way to be given cores.
    """
    if n_jobs is None:
        return int(joblib.effective_n_jobs(None))
    with joblib.parallel_config(**_SETTINGS):
        return int(joblib.effective_n_jobs(n_jobs))


def local_processes(n_jobs: int | None, **options: Any) -> Any:
    """A ``joblib.Parallel`` with these options, on `process_count` processes."""
    count = process_count(n_jobs)
    with joblib.parallel_config(**_SETTINGS):
        return joblib.Parallel(count, **options)
