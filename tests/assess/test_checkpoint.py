"""Interrupting a bootstrap, and taking it up again."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from pystem.errors import InputError
from pystem.models.assessment.refitting import Refitter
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
    refit, done = Refitter.refit, []

    def watched(self, endog):
        before(len(done))
        done.append(refit(self, endog))
        return done[-1]

    monkeypatch.setattr(Refitter, "refit", watched)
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
