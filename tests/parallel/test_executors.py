"""Local processes, and a Dask scheduler with worker processes on loopback."""

import ctypes
import os
import platform
import signal
import threading
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pystem.assess.checkpoint import Checkpoint
from pystem.errors import InputError, PystemError
from pystem.parallel import processes
from pystem.parallel.executors import Executor
from tests.models.assessment.cases import build, fitted


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("dask"),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def recording_fit(log):
    """A fit that writes down each process in which it is unpickled."""

    class Recorder:
        def __reduce__(self):
            return record, ()

    def record():
        with open(log, "a") as file:
            print(os.getpid(), file=file)

    results = build().fit()
    results.__fit__.spec.recorder = Recorder()
    return results


def test_a_dask_run_outlives_a_worker_and_sends_the_data_once(client, tmp_path, monkeypatch):
    results, log = recording_fit(tmp_path / "log"), tmp_path / "log"
    pids, busy = client.run(os.getpid), []

    def kill_a_worker_with_tasks(checkpoint):
        if not busy:
            busy.extend(address for address, tasks in client.processing().items() if tasks)
            os.kill(pids[busy[0]], signal.SIGKILL if os.name == "posix" else signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write_if_due", kill_a_worker_with_tasks)
        found = results.bootstrap(12, rng=1, client=client)
    pd.testing.assert_frame_equal(found.draws, results.bootstrap(12, rng=1).draws, check_exact=True)
    client.wait_for_workers(2, timeout=120)
    assert pids[busy[0]] not in client.run(os.getpid).values()
    deliveries = Counter(map(int, log.read_text().split()))
    assert set(deliveries) >= set(pids.values())
    assert set(deliveries.values()) == {1}
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert "pystem" not in str(plugins)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The allocator is not glibc's.")
def test_a_dask_worker_keeps_its_heap_during_a_run_and_no_longer(client):
    def mapped(count):
        """The share of these arrays that get a mapping of their own, by mallinfo(3)'s hblks."""

        class Info(ctypes.Structure):
            _fields_ = (("counts", ctypes.c_int * 10),)

        info = ctypes.CFUNCTYPE(Info)(("mallinfo", ctypes.CDLL(None)))
        before = info().counts[3]
        arrays = [np.empty(2**17) for _ in range(count)]
        return (info().counts[3] - before) / len(arrays)

    during = {}
    Executor(client=client).run(mapped, [50, 51], during.__setitem__, "Arrays")
    assert max(during.values()) < 0.1
    assert client.submit(mapped, 1000, pure=False).result() > 0.5


def test_cross_validation_on_dask(client):
    on_dask, here = (fitted().cross_validate("time", 3, client=each) for each in (client, None))
    pd.testing.assert_frame_equal(on_dask.predictions, here.predictions, check_exact=True)
    with pytest.raises(InputError, match="drop n_jobs"):
        fitted().cross_validate(client=client, n_jobs=2)


def test_an_error_on_a_dask_worker_reaches_the_caller(client):
    with pytest.raises(KeyError):
        Executor(client=client).run(lambda task: {}[task], range(3), print, "")


def test_a_task_that_dask_gives_up_on_ends_in_our_error(client):
    def job(task):
        from distributed import KilledWorker

        raise KilledWorker("task", SimpleNamespace(address="worker"), 3)

    with pytest.raises(PystemError, match="stopped after 0 of 2 fits"):
        Executor(client=client).run(job, range(2), print, "Bootstrap")


def test_local_processes_unpack_the_data_once(tmp_path):
    recording_fit(tmp_path / "log").bootstrap(6, rng=1, n_jobs=2)
    deliveries = Counter(map(int, (tmp_path / "log").read_text().split()))
    assert set(deliveries.values()) == {1}
    assert os.getpid() not in deliveries


def test_a_local_run_outlives_a_worker(tmp_path):
    def job(task):
        if task == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return task**2

    found = []
    Executor(2).run(job, range(8), lambda *pair: found.append(pair), "")
    assert (tmp_path / "died").exists()
    assert sorted(found) == [(task, task**2) for task in range(8)]


def test_workers_that_keep_dying_end_in_an_account_of_what_was_kept(monkeypatch):
    monkeypatch.setattr("pystem.parallel.executors.MOST_STARTS", 1)
    with pytest.raises(PystemError, match="Bootstrap stopped after 5 of 7 fits.*checkpoint"):
        Executor(2).run(lambda _: os._exit(1), range(2), print, "Bootstrap", done=5)


def test_threads_may_share_one_fit_as_those_of_a_dask_worker_do(monkeypatch):
    monkeypatch.setitem(processes._SETTINGS, "backend", "threading")
    threaded = fitted("field").bootstrap(3, rng=1, n_jobs=3)
    alone = fitted("field").bootstrap(3, rng=1)
    pd.testing.assert_frame_equal(threaded.draws, alone.draws, check_exact=True)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_tasks_run_on_one_blas_thread(n_jobs):
    def threads(task=None):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    found = {}
    with threadpool_limits(2):
        before = threads()
        Executor(n_jobs).run(threads, range(2), found.__setitem__, "")
        assert threads() == before
    assert set.union(*found.values()) <= {1}
    assert len(found) == 2


def test_what_cannot_be_sent_is_named():
    lock = threading.Lock()
    results = build(correlation=lambda distance: np.exp(-distance) + lock.locked()).fit()
    with pytest.raises(InputError, match="cannot be sent to other processes.*lock"):
        results.bootstrap(2, n_jobs=2)
