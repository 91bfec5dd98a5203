"""Tasks on a Dask cluster whose workers may come and go."""

import pickle
import secrets
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from distributed import KilledWorker, WorkerPlugin, as_completed, get_worker

from pystem._runtime import keep_trimmed_heap


class _Delivery(WorkerPlugin):  # type: ignore[misc]
    """Hands the job to each worker once. The scheduler keeps it for workers that join later.

    Scattered data would be lost with the workers that hold them, and cannot be sent while a queued
    cluster has no workers yet.
    """

    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    def setup(self, worker: Any) -> None:
        self.job = pickle.loads(self._payload)
        keep_trimmed_heap(True)

    def teardown(self, worker: Any) -> None:
        keep_trimmed_heap(False)


@contextmanager
def delivered(client: Any, payload: bytes) -> Iterator[str]:
    """The name under which every worker has the pickled job, until the context ends."""
    name = f"pystem-{secrets.token_hex(8)}"
    client.register_plugin(_Delivery(payload), name=name)
    try:
        yield name
    finally:
        # A cluster that has gone must not hide the error that says so.
        with suppress(Exception):
            client.unregister_worker_plugin(name)


def on_cluster(
    client: Any, payload: bytes, tasks: Sequence[int]
) -> Generator[tuple[int, Any], None, None]:
    """The results of the pickled job as they come. Dask reruns the tasks of a worker that dies."""
    with delivered(client, payload) as name, _submitted(client, name, tasks) as futures:
        for future, result in as_completed(futures, with_results=True, loop=client.loop):
            if future.cancelled():
                future.result()  # Raises, with the reason.
            future.release()
            yield result


def in_order(client: Any, name: str, tasks: Sequence[Any]) -> Generator[Any, None, None]:
    """The results of the job that was delivered under this name, in the order of the tasks."""
    with _submitted(client, name, tasks) as futures:
        for future in futures:
            result = future.result()
            future.release()
            yield result


@contextmanager
def _submitted(client: Any, name: str, tasks: Sequence[Any]) -> Iterator[list[Any]]:
    futures, token = [], secrets.token_hex(4)
    try:
        # As bytes, since Dask would take a task's tuples apart.
        keys = [f"{name}{token}-{number}" for number in range(len(tasks))]
        futures = client.map(_run, [cloudpickle.dumps(task) for task in tasks], key=keys, name=name)
        yield futures
    except KilledWorker as error:
        raise BrokenExecutor(str(error)) from error
    finally:
        with suppress(Exception):
            client.cancel(futures)


def _run(task: bytes, name: str) -> Any:
    delivery: Any = get_worker().plugins[name]
    return delivery.job(pickle.loads(task))
