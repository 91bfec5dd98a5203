"""Interrupting a bootstrap, and taking it up again."""

import io
import json
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.assess.bootstrap import Replicates
from pystem.errors import InputError, PystemWarning
from tests.models.assessment.cases import build, fitted, table


@pytest.fixture(scope="module")
def whole():
    return fitted().bootstrap(5, rng=1)


@pytest.fixture
def path(tmp_path):
    fitted().bootstrap(2, rng=1, checkpoint=tmp_path / "run.ckpt")
    return tmp_path / "run.ckpt"


def watch_refits(monkeypatch, before):
    """Call `before(refits so far)` ahead of each refit. Returns the list of them."""
    refit, done = Replicates.refit, []

    def watched(self, replicate):
        before(len(done))
        done.append(refit(self, replicate))
        return done[-1]

    monkeypatch.setattr(Replicates, "refit", watched)
    return done


@pytest.mark.parametrize("rng", [1, None])
def test_an_interrupted_run_resumes_with_nothing_lost(whole, tmp_path, monkeypatch, rng):
    path, interrupts = tmp_path / "run.ckpt", [3]

    def interrupt(count):
        if count in interrupts:
            interrupts.clear()
            raise KeyboardInterrupt

    done = watch_refits(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted().bootstrap(5, rng=1, checkpoint=path)
    resumed = build().fit().bootstrap(5, rng=rng, checkpoint=path)
    assert len(done) == 5
    pd.testing.assert_frame_equal(resumed.draws, whole.draws, check_exact=True)
    pd.testing.assert_frame_equal(
        *(run.replicates.drop(columns="seconds") for run in (resumed, whole))
    )
    assert [file.name for file in tmp_path.iterdir()] == ["run.ckpt"]


def test_a_run_that_is_killed_outright_has_left_its_work_on_disk(whole, tmp_path, monkeypatch):
    path, states = tmp_path / "run.ckpt", []
    done = watch_refits(monkeypatch, lambda _: states.append(path.read_bytes()))
    fitted().bootstrap(2, rng=1, checkpoint=path)
    path.write_bytes(states[1])
    resumed = fitted().bootstrap(2, checkpoint=path)
    assert len(done) == 3
    pd.testing.assert_frame_equal(resumed.draws, whole.draws[:2], check_exact=True)


def test_asking_for_fewer_replicates_keeps_the_others(whole, path, monkeypatch):
    done = watch_refits(monkeypatch, lambda _: None)
    for count in (4, 2, 4):
        found = fitted().bootstrap(count, checkpoint=path)
        pd.testing.assert_frame_equal(found.draws, whole.draws[:count], check_exact=True)
    assert len(done) == 2


def other_fit(difference):
    if difference == "model":
        return fitted("field")
    if difference == "data":
        return build("stem", table().assign(wind=lambda rows: rows["wind"].round(2))).fit()
    if difference == "estimates":
        return build(correlation="gaussian").fit()
    if difference == "fitting options":
        return build().fit(maxiter=99)
    model = build()
    with model.fix_params({"range": fitted().params["range"]}):
        return model.fit()


@pytest.mark.parametrize(
    "difference", ["model", "data", "estimates", "fitting options", "fixed parameters"]
)
def test_another_fit_is_refused_and_the_file_kept(path, difference):
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"another fit, which differs in its {difference}"):
        other_fit(difference).bootstrap(3, rng=1, checkpoint=path)
    assert path.read_bytes() == before


def test_another_seed_is_refused(path):
    with pytest.raises(InputError, match="another rng"):
        fitted().bootstrap(3, rng=2, checkpoint=path)


def test_the_file_is_json_and_plain_arrays_with_a_version(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    (document,) = (name for name in members if not name.endswith(".npy"))
    for name in members.keys() - {document}:
        assert np.load(io.BytesIO(members[name]), allow_pickle=False).dtype.kind in "fib"
    content = json.loads(members[document])
    assert (content["kind"], content["version"]) == ("checkpoint", 1)

    members[document] = json.dumps(content | {"version": 2})
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    with pytest.raises(InputError, match="format version 2.*Upgrade pystem"):
        fitted().bootstrap(3, checkpoint=path)


@pytest.mark.parametrize("damage", [lambda data: data[:-40], lambda _: b"station,pm10\n"])
def test_a_damaged_or_foreign_file_is_refused_and_kept(path, damage):
    path.write_bytes(before := damage(path.read_bytes()))
    with pytest.raises(InputError, match="run.ckpt"):
        fitted().bootstrap(3, checkpoint=path)
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_written_is_reported_before_the_work(tmp_path, monkeypatch):
    done = watch_refits(monkeypatch, lambda _: None)
    with pytest.raises(InputError, match="absent"):
        fitted().bootstrap(3, checkpoint=tmp_path / "absent" / "run.ckpt")
    assert not done


def moved(results, errors):
    """The fit as an optimiser that stops this many standard errors away would leave it."""
    cov = results.cov_params()["range"].fillna(0)
    other = results.model.smooth(results.params + errors * cov / np.sqrt(cov["range"]))
    other.mle_retvals, other.mle_settings = results.mle_retvals, dict(results.mle_settings)
    del other.mle_settings["maxiter"]  # Nor need a release record the same options.
    return other


def test_estimates_count_as_the_same_within_a_tenth_of_a_standard_error(whole, path):
    near = moved(fitted(), 0.08)
    assert abs(near.params["range"] / fitted().params["range"] - 1) > 1e-2
    resumed = near.bootstrap(3, rng=1, checkpoint=path)
    pd.testing.assert_frame_equal(resumed.draws[:2], whole.draws[:2], check_exact=True)
    alone = near.bootstrap(3, rng=1)
    pd.testing.assert_frame_equal(resumed.draws[2:], alone.draws[2:], check_exact=True)
    assert np.isfinite(near.fill_gaps(bootstrap=whole)["mean_se"]).all()
    # That is only 0.04 from the last run, but the file remembers the first.
    with pytest.raises(InputError, match="differs in its estimates"):
        moved(fitted(), 0.12).bootstrap(3, rng=1, checkpoint=path)


def test_far_estimates_of_equal_likelihood_are_refused(tmp_path):
    one, other = moved(fitted(), 0.1), moved(fitted(), -0.1)
    assert abs(one.llf - other.llf) < 0.005
    one.bootstrap(2, checkpoint=tmp_path / "run.ckpt")
    with pytest.raises(InputError, match="differs in its estimates"):
        other.bootstrap(2, checkpoint=tmp_path / "run.ckpt")


def test_another_model_at_the_same_estimates_is_refused(path):
    other = build(correlation="gaussian").smooth(fitted().params)
    with pytest.raises(InputError, match="differs in its likelihood"):
        other.bootstrap(2, checkpoint=path)


@pytest.mark.parametrize("name", ["run.ckpt", "link.ckpt"])
def test_a_second_run_is_refused_while_the_first_has_the_file(path, monkeypatch, name):
    path.with_name("link.ckpt").symlink_to(path)

    def second_run(_):
        with pytest.raises(InputError, match="in use by another run"):
            fitted().bootstrap(5, rng=1, checkpoint=path.with_name(name))

    done = watch_refits(monkeypatch, second_run)
    fitted().bootstrap(4, rng=1, checkpoint=path)
    assert len(done) == 2


def test_another_process_holds_the_file_only_while_it_lives(path):
    code = "import filelock, sys; (k := filelock.FileLock(sys.argv[1])).acquire(); print(); input()"
    command = [sys.executable, "-uc", code, f"{path.resolve()}.lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="in use by another run"):
            fitted().bootstrap(2, checkpoint=path)
        other.kill()
    assert len(fitted().bootstrap(2, checkpoint=path).draws) == 2


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_loses_no_replicate(whole, path):
    before = path.read_bytes()
    with pytest.warns(PystemWarning) as caught, files_of_at_most(len(before)):
        found = fitted().bootstrap(5, checkpoint=path)
    assert ["goes on" in str(w.message) for w in caught] == [True, False]
    assert {w.filename for w in caught} == {__file__}
    pd.testing.assert_frame_equal(found.draws, whole.draws, check_exact=True)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_folder_that_vanishes_loses_no_replicate(whole, path, monkeypatch):
    watch_refits(monkeypatch, lambda _: shutil.rmtree(path.parent, ignore_errors=True))
    with pytest.warns(PystemWarning, match="does not exist"):
        found = fitted().bootstrap(3, checkpoint=path)
    pd.testing.assert_frame_equal(found.draws, whole.draws[:3], check_exact=True)


def test_a_disk_that_is_already_full_is_reported_and_keeps_its_files(whole, path, monkeypatch):
    before, done = path.read_bytes(), watch_refits(monkeypatch, lambda _: None)
    for write in (
        lambda: pystem.save(fitted(), path),
        lambda: pystem.save(whole, path),
        lambda: fitted().bootstrap(2, checkpoint=path.with_name("new.ckpt")),
    ):
        with (
            pytest.raises(InputError, match="ckpt cannot be written") as got,
            files_of_at_most(500),
        ):
            write()
        assert isinstance(got.value, OSError)
    assert not done
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
