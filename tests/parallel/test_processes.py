import os

import joblib
import pytest

from pystem.compat import Stem
from pystem.parallel import processes
from pystem.parallel.executors import Executor
from pystem.parallel.workers import holding
from validation import cases

CONFIGURATIONS = [
    {"backend": "multiprocessing"},
    {"backend": "threading"},
    {"backend": "sequential"},
    {"prefer": "threads", "require": "sharedmem", "verbose": 50},
]


@pytest.mark.parametrize("configuration", CONFIGURATIONS)
def test_workers_do_not_depend_on_joblibs_configuration(configuration, capsys):
    with joblib.parallel_config(**configuration):
        parallel = processes.local_processes(2, return_as="generator")
        found = list(parallel(joblib.delayed(os.getpid)() for _ in range(2)))
    assert len(found) == 2
    assert os.getpid() not in found
    assert capsys.readouterr() == ("", "")


def test_nor_does_anything_that_starts_workers(monkeypatch):
    monkeypatch.setitem(processes._SETTINGS, "backend", "threading")  # Threads start at once.
    model = Stem.Model(cases.model_arguments(cases.read_cases(cases.RECORDED)["german_p1"]))
    found = {}
    with joblib.parallel_config(backend="multiprocessing"):
        Executor(2).run(abs, [-1, -2], found.__setitem__, "")
        with holding(Executor(2), -3) as workers:
            assert list(workers.map([abs, abs], "")) == [3, 3]
        assert len(Stem.Bootstrap(Stem.Estimation(model), 2, n_jobs=2).boot_output) == 2
    assert found == {-1: 1, -2: 2}


def test_only_an_unset_n_jobs_is_taken_from_the_configuration():
    with joblib.parallel_config(n_jobs=2):
        assert [processes.process_count(n) for n in (None, 1, 3)] == [2, 1, 3]
