"""Tasks on a Dask cluster whose workers may come and go."""

import pickle
import secrets
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any

from distributed import KilledWorker, WorkerPlugin, as_completed, get_worker


class _Delivery(WorkerPlugin):  # type: ignore[misc]
    """Hands the job to each worker once. The scheduler keeps it for workers that join later.

    Scattered data would be lost with the workers that hold them, and cannot be sent while a queued
    cluster has no workers yet.
    """

    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    def setup(self, worker: Any) -> None:
        self.job = pickle.loads(self._payload)


def on_cluster(
    client: Any, payload: bytes, tasks: Sequence[int]
) -> Generator[tuple[int, Any], None, None]:
    """The results of the pickled job as they come. Dask reruns the tasks of a worker that dies."""
    name = f"pystem-{secrets.token_hex(8)}"
    client.register_plugin(_Delivery(payload), name=name)
    futures = []
    try:
        futures = client.map(_run, list(tasks), key=[f"{name}-{task}" for task in tasks], name=name)
        for future, result in as_completed(futures, with_results=True, loop=client.loop):
            if future.cancelled():
                future.result()  # Raises, with the reason.
            future.release()
            yield result
    except KilledWorker as error:
        raise BrokenExecutor(str(error)) from error
    finally:
        # A cluster that has gone must not hide the error that says so.
        with suppress(Exception):
            client.cancel(futures)
            client.unregister_worker_plugin(name)


def _run(task: int, name: str) -> Any:
    delivery: Any = get_worker().plugins[name]
    return delivery.job(task)
