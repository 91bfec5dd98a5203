import gzip
import struct
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.cli import main
from pystem.compat import Stem, readRDS, save, saveRDS, verify
from pystem.errors import InputError, MissingExtraError, PystemWarning
from validation import cases

SAVED = Path(__file__).parent / "saved"
GERMAN = files("pystem.compat") / "german_fit.rds"
FULL = {"flag_Gdiag": False, "flag_Sigmaetadiag": False}
pytest.importorskip("rdata")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def no_r(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))


def words(result):
    return " ".join(str(result).split())


def differing(result):
    return list(result.table.query("relative_difference > 1e-8")["quantity"])


def run_printed_call(result):
    namespace = {"pystem": pystem}
    exec(str(result).rpartition("\n\n    ")[2].replace("\n    ", "\n"), namespace)
    return namespace


def as_saved_by_r(case):
    model = Stem.Model(cases.model_arguments(case))
    model.estimates = case["estimates"]
    return model


def test_rs_fit_passes_without_r_and_the_printed_call_reaches_the_maximum(no_r):
    result = verify(GERMAN)
    assert result.ok
    assert list(result.table) == ["quantity", "R", "pystem", "relative_difference"]
    assert result.table.set_index("quantity").loc["theta", "R"] == pytest.approx(0.003613883)
    assert all(text in str(result) for text in ("PASSED", "by R 4.2.2", pystem.__version__))

    namespace = run_printed_call(result)
    # R's own likelihood at its estimates: a quarter of what one more iteration reports.
    fit = readRDS(GERMAN)
    fit.skeleton.phi = fit.estimates.phi_hat
    at_r = Stem.Estimation(fit, max_iter=2).estimates.loglik / 4
    assert_allclose(result.shortfall, namespace["results"].llf - at_r, rtol=1e-6)
    assert_allclose(namespace["results"].llf, namespace["model"].fit(method="bfgs").llf, atol=1e-3)
    assert f"R stops {result.shortfall:.4g} short" in str(result)


def test_the_search_starts_from_rs_estimates_if_its_own_start_ends_lower(monkeypatch):
    expected, fit = verify(GERMAN).shortfall, pystem.StemModel.fit

    def stuck(model, start=None):
        return model.smooth(model.start_params / 2) if start is None else fit(model, start)

    monkeypatch.setattr(pystem.StemModel, "fit", stuck)
    result = verify(GERMAN)
    assert_allclose(result.shortfall, expected, atol=1e-3)
    assert run_printed_call(result)["results"].mle_retvals["converged"]


@pytest.mark.parametrize(
    ("quantity", "pick"),
    [
        ("theta", lambda e: e.phi_hat.theta),
        ("beta[2]", lambda e: e.phi_hat.beta[1, 0]),
        ("Sigmaeta", lambda e: e.phi_hat.Sigmaeta[0, 0]),
        ("loglik", lambda e: e.loglik),
        ("y.smoothed", lambda e: e.y_smoothed[36, 0]),
    ],
)
def test_the_command_names_an_estimate_changed_in_the_file(quantity, pick, tmp_path, capsys, no_r):
    value, contents = pick(readRDS(GERMAN).estimates), gzip.decompress(GERMAN.read_bytes())
    changed = tmp_path / "changed.rds"
    changed.write_bytes(contents.replace(struct.pack(">d", value), struct.pack(">d", value + 1e-4)))
    assert main(["verify", str(changed)]) == 1
    assert f"1e-08, in {quantity}." in words(capsys.readouterr().out)


def test_a_tolerance_excuses_estimates_but_never_counts():
    fit = readRDS(GERMAN)
    fit.estimates.phi_hat.sigma2omega += 1e-4
    assert not verify(fit)
    assert verify(fit, tolerance=0.01)
    fit.estimates.convergence_par.iterNR[0] += 1
    assert "in iterNR." in words(verify(fit, tolerance=0.9))


@pytest.mark.parametrize("name", ["german_p2_full", "german_p2_full_G_only", "german_cov_spat"])
def test_flags_and_max_iter_are_inferred(recorded, name):
    case = recorded[name]
    options = {"precision": case["options"].get("precision")}
    if "cov.spat" in case:
        options["cov.spat"] = cases.powered_exponential
    result = verify(as_saved_by_r(case), **options)
    assert result.ok
    assert np.isnan(result.shortfall) == ("cov.spat" in case)


def test_options_that_were_not_rs_fail_with_a_hint(capsys):
    assert main(["verify", str(GERMAN), "--precision", "0.05", "--no-flag-Sigmaetadiag"]) == 1
    printed = words(capsys.readouterr().out)
    assert "precision = 0.05" in printed
    assert "flag.Sigmaetadiag = FALSE" in printed
    assert "R does not save the options" in printed


def test_a_workspaces_only_fit_is_found_and_several_need_a_name(tmp_path, capsys):
    assert main(["verify", str(SAVED / "workspace.rda")]) == 0
    assert capsys.readouterr().err == ""
    fit = readRDS(SAVED / "fit.rds")
    save(tmp_path / "two.rda", a=fit, b=fit, other=1)
    assert main(["verify", str(tmp_path / "two.rda")]) == 1
    assert "['a', 'b']. Choose one, as in --name a" in capsys.readouterr().err
    assert verify(tmp_path / "two.rda", name="b").ok
    save(tmp_path / "none.rda", other=1)
    with pytest.raises(InputError, match="holds no Stem.Model"):
        verify(tmp_path / "none.rda")
    with pytest.raises(InputError, match="needs a Stem.Model"):
        verify(fit.estimates)


def test_a_file_written_here_is_not_passed_off_as_rs(fit, tmp_path):
    saveRDS(fit, tmp_path / "ours.rds")
    assert "says nothing about R" in words(verify(tmp_path / "ours.rds"))
    assert "says nothing about R" not in words(verify(SAVED / "fit.rds"))


def test_a_model_made_here_needs_r(model, fit, no_r, tmp_path, capsys):
    for each in (model, fit):
        with pytest.raises(MissingExtraError, match="R is not installed"):
            verify(each)
    pystem.save(fit, tmp_path / "fit.pystem")
    assert main(["verify", str(tmp_path / "fit.pystem")]) == 1
    assert "R is not installed" in capsys.readouterr().err


@pytest.fixture
def unstable(shared):
    """With a full G, R's wrong gain makes Sigmaeta indefinite in iteration 13."""
    return Stem.Model(cases.model_arguments(cases.read_cases(shared / "reference")["p3_full"]))


def test_the_report_says_where_rs_path_is_invalid(unstable):
    with pytest.warns(PystemWarning, match="These are R's estimates"):
        unstable.estimates = dict(Stem.Estimation(unstable, max_iter=14, **FULL).estimates)
    result = verify(unstable)
    assert result.ok
    assert "R's estimates are invalid: Sigmaeta is not positive definite" in words(result)
    assert np.isnan(result.shortfall)
    result = verify(unstable, max_iter=15)
    assert not result.ok
    assert "invalid on this model: Sigmaeta is no longer positive definite, in iteration 14" in (
        words(result)
    )


def test_r_stem_runs_with_the_options_of_the_fit(r_stem, recorded):
    model = Stem.Model(cases.model_arguments(recorded["german_p2_full"]))
    fit = Stem.Estimation(model, 0.02, 3, **FULL)
    result = verify(fit)
    assert result.ok
    assert "Stem 1.0" in str(result)
    assert "precision = 0.02, max.iter = 3, flag.Gdiag = FALSE" in str(result)
    fit.estimates.phi_hat.G[0, 1] += 1e-4
    assert differing(verify(fit)) == ["G[1,2]"]


def test_r_stem_calls_a_cov_spat_written_in_python(r_stem, model):
    fit = Stem.Estimation(model, max_iter=3, cov_spat=cases.powered_exponential)
    with pytest.raises(InputError, match="Pass the same function"):
        verify(fit)
    assert verify(fit, cov_spat=cases.powered_exponential).ok


def test_an_error_in_r_stem_is_reported(r_stem, model):
    model.skeleton.phi.theta = 1e70
    result = verify(model)
    assert not result.ok
    assert result.table["R"].isna().all()
    assert "R Stem stopped with this message" in words(result)
    assert "R's own path is invalid" in words(result)
