"""Where numbered tasks run: in this process, on local cores, or on a Dask cluster."""

import secrets
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem._arrays import Array
from pystem._runtime import blas_threads_for, progress_bar
from pystem.errors import InputError, PystemError, PystemWarning, require_extra
from pystem.parallel.processes import local_processes, process_count

T = TypeVar("T")

# Local workers are started this many times in a row without a result, as Dask tries a task.
MOST_STARTS = 3


@dataclass(frozen=True)
class Executor:
    """The user's choice of workers. A task's result is the same wherever it runs."""

    n_jobs: int | None = None
    client: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        jobs = self.n_jobs
        whole = isinstance(jobs, int | np.integer) and not isinstance(jobs, bool)
        if jobs is not None and not (whole and jobs != 0):
            raise InputError(
                f"n_jobs must be a number of processes, or -1 for one on each core; got {jobs!r}. "
                "A Dask client goes in the client argument."
            )
        if self.client is None:
            return
        if not isinstance(self.client, require_extra("distributed", "cluster").Client):
            raise InputError(
                f"client must be a dask.distributed.Client; got {type(self.client).__name__}. "
                "For a cluster object, pass Client(cluster)."
            )
        if jobs is not None:
            raise InputError("n_jobs and client were both given. With a client, drop n_jobs.")

    def run(
        self,
        job: Callable[[int], T],
        tasks: Sequence[int],
        receive: Callable[[int, T], None],
        description: str,
        done: int = 0,
        unit: str = "fits",
    ) -> None:
        """Call `receive(task, job(task))` here as each task ends. `done` tasks ended earlier."""
        if not tasks:
            return
        total, left, starts = done + len(tasks), dict.fromkeys(tasks), 0
        with progress_bar(
            self.progress, description, total=total, initial=done, unit=f" {unit}"
        ) as bar:
            while left:
                starts += 1
                try:
                    with closing(self._results(job, list(left), len(tasks))) as results:
                        for task, result in results:
                            receive(task, result)
                            del left[task]
                            starts = 0
                            bar.update()
                except BrokenExecutor as error:  # A worker died, and took the others with it.
                    if starts == MOST_STARTS or self.client is not None:
                        raise PystemError(
                            f"{description} stopped after {total - len(left):,} of {total:,} "
                            f"{unit}, because its workers keep dying, most likely for lack of "
                            "memory. Use fewer workers. If the run has a checkpoint, those are in "
                            "it, and the same call resumes."
                        ) from error

    def _results(
        self, job: Callable[[int], T], tasks: Sequence[int], count: int
    ) -> Generator[tuple[int, T], None, None]:
        if self.client is not None:
            # Imported here, because it needs the extra.
            from pystem.parallel.cluster import on_cluster

            return on_cluster(self.client, pickled(Task(job)), tasks)
        # By the whole `count`, so that a last task that kills its process does not run in this one.
        workers = min(process_count(self.n_jobs), count)
        if workers == 1:
            return (Task(job)(task) for task in tasks)
        return _on_cores(workers, pickled(Task(job)), tasks)


@dataclass(frozen=True)
class Task:
    """A job that runs on one BLAS thread, since more would change the last digits."""

    job: Callable[[int], Any]

    def __call__(self, task: int) -> tuple[int, Any]:
        with CALM.entered():
            return task, self.job(task)


class _Calm:
    """One BLAS thread and no warnings from fits, for as long as any thread is inside.

    Both settings belong to the process, so threads that each restored them would undo one another.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._settings = threading.Lock(), 0, ExitStack()

    @contextmanager
    def entered(self) -> Iterator[None]:
        with self._lock:
            if self._inside == 0:
                self._settings.enter_context(blas_threads_for(0))
                self._settings.enter_context(warnings.catch_warnings())
                for category in (ConvergenceWarning, PystemWarning, RuntimeWarning):
                    warnings.simplefilter("ignore", category)
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if self._inside == 0:
                    self._settings.close()


CALM = _Calm()
# In a worker process: the latest job, unpickled, under its token.
_UNPACKED: dict[str, Task] = {}


def pickled(task: Any) -> bytes:
    """What is to be sent to workers, or an error that says why it cannot be."""
    try:
        return bytes(cloudpickle.dumps(task))
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to other processes ({error}). Remove that object from "
            "the functions that the model uses, or leave out n_jobs and client."
        ) from error


def _on_cores(
    workers: int, payload: bytes, tasks: Sequence[int]
) -> Generator[tuple[int, Any], None, None]:
    # joblib writes a large array to shared memory once, where it would send bytes every time.
    token, shared = secrets.token_hex(8), np.frombuffer(payload, np.uint8)
    parallel = local_processes(workers, return_as="generator_unordered", max_nbytes="64K")
    return quietly(parallel(joblib.delayed(_run_unpacked)(token, shared, task) for task in tasks))


def quietly(results: Generator[T, None, None]) -> Generator[T, None, None]:
    """joblib's results, without its warning if they are left unfinished."""
    try:
        # Not `yield from`, which would close `results` before the warning is silenced.
        for result in results:  # noqa: UP028
            yield result
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # That unfinished tasks are dropped.
            results.close()


def _run_unpacked(token: str, payload: Array, task: int) -> tuple[int, Any]:
    if (job := _UNPACKED.get(token)) is None:
        _UNPACKED.clear()
        job = _UNPACKED[token] = cloudpickle.loads(payload.tobytes())
    return job(task)
