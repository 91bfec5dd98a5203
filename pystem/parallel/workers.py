"""Workers that are sent large data once, and then many small jobs about them."""

import pickle
import tempfile
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import joblib

from pystem._runtime import progress_bar
from pystem.errors import PystemError
from pystem.parallel.executors import CALM, MOST_STARTS, Executor, pickled, quietly
from pystem.parallel.processes import local_processes, process_count

Job = Callable[[Any], Any]
"""Takes the data. It can be pickled, and its result is the same wherever it runs."""


@dataclass(frozen=True)
class Holder:
    """The data, as a worker has them."""

    data: Any

    def __call__(self, job: Job) -> Any:
        with CALM.entered():
            return job(self.data)


@dataclass(frozen=True)
class Workers:
    """Runs jobs `here` or, if there are several, `there`."""

    here: Holder
    there: Callable[[Sequence[Job]], Generator[Any, None, None]] | None
    progress: bool | None

    def map(self, jobs: Sequence[Job], description: str) -> Iterator[Any]:
        """The results in the jobs' order. Those that die with their worker are run again."""
        done, starts = 0, 0
        with progress_bar(self.progress, description, total=len(jobs), leave=False) as bar:
            while done < len(jobs):
                starts += 1
                if self.there is None or len(jobs) == 1:
                    results = (self.here(job) for job in jobs)
                else:
                    results = self.there(jobs[done:])
                try:
                    with closing(results):
                        for result in results:
                            done, starts = done + 1, 0
                            bar.update()
                            yield result
                except BrokenExecutor as error:
                    if starts == MOST_STARTS:
                        raise PystemError(
                            "The workers keep dying, most likely for lack of memory. Use fewer "
                            "workers, or smaller blocks."
                        ) from error


@contextmanager
def holding(executor: Executor, data: Any) -> Iterator[Workers]:
    """The executor's workers. Each gets `data` when it is first needed, and only then.

    The work stays in this process if the executor's client has since been closed.
    """
    holder, count = Holder(data), process_count(executor.n_jobs)
    with ExitStack() as stack:

        @cache
        def started() -> Callable[[Sequence[Job]], Generator[Any, None, None]]:
            if executor.client is not None:
                # Imported here, because it needs the extra.
                from pystem.parallel.cluster import delivered, in_order

                name = stack.enter_context(delivered(executor.client, pickled(holder)))
                return partial(in_order, executor.client, name)
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pystem-")), "data")
            path.write_bytes(pickled(holder))
            return partial(_on_cores, count, path)

        remote = count > 1 if executor.client is None else executor.client.status == "running"
        yield Workers(holder, (lambda jobs: started()(jobs)) if remote else None, executor.progress)


# In a worker process: the latest data, under the path from which they were read.
_HELD: dict[Path, Holder] = {}


def _on_cores(count: int, path: Path, jobs: Sequence[Job]) -> Generator[Any, None, None]:
    parallel = local_processes(count, return_as="generator", max_nbytes=None)
    return quietly(parallel(joblib.delayed(_run_held)(path, job) for job in jobs))


def _run_held(path: Path, job: Job) -> Any:
    if (holder := _HELD.get(path)) is None:
        _HELD.clear()
        holder = _HELD[path] = pickle.loads(path.read_bytes())
    return holder(job)
