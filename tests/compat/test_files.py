from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pystem.compat import Stem, data, is_Stem_Model, load, readRDS, to_native, unlist
from pystem.compat import _r_session as r_session
from pystem.errors import InputError, PystemWarning
from validation import cases

SAVED = Path(__file__).parent / "saved"
pytest.importorskip("rdata")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def workspace():
    with pytest.warns(PystemWarning, match="helper: An R function"):
        return load(SAVED / "workspace.rda")


def test_a_saved_fit_can_be_kriged(workspace):
    theirs = workspace.kriged.data_newlocations
    for fit in (workspace.fit, readRDS(str(SAVED / "fit.rds"))):
        ours = Stem.Kriging(fit, workspace.places, theirs.covariates, theirs.K, 7).data_newlocations
        assert_allclose(ours.z, theirs.z, rtol=1e-12)
        assert_allclose(ours.se_pred, theirs.se_pred, rtol=1e-12)


def test_a_saved_model_fits_to_the_saved_fit(workspace):
    assert is_Stem_Model(workspace.model)
    ours = Stem.Estimation(workspace.model, max_iter=4)
    assert repr(ours) == repr(workspace.fit)
    assert_allclose(unlist(ours), unlist(workspace.fit), rtol=1e-8)


def test_dimnames_label_the_native_model(workspace):
    native = to_native(workspace.fit)
    assert native.param_names[:2] == ["const", "wind"]
    assert native.endog_names == list("ABCDEFGHIJKL")


def test_unlist_gives_rs_names_and_order(workspace):
    flat = unlist(
        [workspace.fit.estimates.phi_hat, {"more": [1, {"b": [2, 3]}, [4, 5]], "one": [6]}]
    )
    assert list(flat.index) == list(workspace.flat_names)
    assert_array_equal(flat, workspace.flat)
    assert unlist([np.array([[1, 2], [3, 4]]), 5]).to_dict() == {0: 1, 1: 3, 2: 2, 3: 4, 4: 5}


def test_missing_integers_become_nan(workspace):
    assert_array_equal(workspace.counts, [1, np.nan, 3])


@pytest.mark.parametrize("length", [0, 40])
def test_a_damaged_file_is_refused(tmp_path, length):
    (tmp_path / "cut.rda").write_bytes((SAVED / "workspace.rda").read_bytes()[:length])
    with pytest.raises(InputError, match="cannot be read as an R data file"):
        load(tmp_path / "cut.rda")


def test_an_rds_file_is_sent_to_readrds():
    with pytest.raises(InputError, match="readRDS"):
        load(SAVED / "fit.rds")


def test_without_r_the_error_says_how_to_export_pm10(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=r'save\(pm10, file = "pm10.rda"\)'):
        data("pm10")
    with pytest.raises(InputError, match="one data set"):
        data("pm25")


def test_pm10_comes_from_an_installed_r_stem(shared):
    if obstacle := r_session.why_unavailable("Stem"):
        pytest.skip(obstacle)
    pm10, expected = data("pm10"), cases.piemonte()
    assert_allclose(pm10.z, expected["z"])
    assert_allclose(pm10.covariates, expected["covariates"])
    assert_allclose(pm10.coords, expected["coordinates"])
