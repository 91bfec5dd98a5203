import copy
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.errors import InputError
from pystem.storage import load_with_notes, save_with_notes
from tests.storage.cases import (
    ALL,
    PLACES,
    RESULTS,
    SITES,
    assert_identical,
    behaviour,
    build,
    cauchy,
    made,
    quick,
    round_trip,
    table,
)


def assert_same_results(found, expected):
    assert type(found) is type(expected)
    for ours, theirs in zip(behaviour(found).values(), behaviour(expected).values(), strict=True):
        assert_identical(ours, theirs)


@pytest.mark.filterwarnings("ignore:Series.dt.dayofyear")
@pytest.mark.parametrize("name", ALL)
def test_everything_comes_back_bit_for_bit(name, tmp_path):
    results = made(name)
    pystem.save(results, tmp_path / "saved.pystem")
    with warnings.catch_warnings(action="error"):
        loaded = pystem.load(tmp_path / "saved.pystem", correlation=cauchy)
    assert_same_results(loaded, results)
    pystem.save(loaded, tmp_path / "again")
    if name not in RESULTS:
        assert (tmp_path / "again").read_bytes() == (tmp_path / "saved.pystem").read_bytes()
        return
    assert pystem.load(tmp_path / "again", correlation=cauchy).llf == results.llf
    assert_identical(loaded.bse, results.bse)
    for part in ("fixed_params", "param_names", "cov_type", "mle_retvals", "mle_settings"):
        np.testing.assert_equal(getattr(loaded, part), getattr(results, part))
    assert vars(loaded.model._spec.panel).keys() == vars(results.model._spec.panel).keys()
    for part, value in vars(results.model._spec.panel).items():
        if part != "design" and np.size(value):
            assert_identical(getattr(loaded.model._spec.panel, part), value)


@pytest.mark.parametrize("name", ["stem_eof", "stem_fixed", "dstm_by_time", "field_poisson"])
@pytest.mark.parametrize("method", ["append", "extend", "apply"])
def test_saving_commutes_with_new_data(name, method, tmp_path):
    later = table() if (name, method) == ("dstm_by_time", "apply") else table(later=True)
    expected = getattr(made(name), method)(later)
    assert_same_results(round_trip(expected, tmp_path), expected)
    assert_same_results(getattr(round_trip(made(name), tmp_path), method)(later), expected)


@pytest.mark.filterwarnings("ignore")
def test_cross_validation_learns_the_loadings_again(tmp_path):
    results = made("stem_appended")
    found, expected = (
        each.cross_validate(by="time", folds=2).predictions
        for each in (round_trip(results, tmp_path), results)
    )
    assert_identical(found, expected)


def test_a_bootstrap_still_serves_its_fit(tmp_path):
    bootstrap, results = made("bootstrap"), made("stem")
    loaded = round_trip(bootstrap, tmp_path)
    assert_identical(loaded.draws, bootstrap.draws)
    assert str(loaded.summary()) == str(bootstrap.summary())
    assert_identical(
        round_trip(results, tmp_path).krige(PLACES, bootstrap=loaded),
        results.krige(PLACES, bootstrap=bootstrap),
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["online_gaussian", "online_poisson"])
def test_an_online_filter_goes_on_as_if_it_had_never_stopped(name, tmp_path):
    original, loaded = copy.deepcopy(made(name)), round_trip(made(name), tmp_path)
    for online in (original, loaded):
        online.run(table()[4 * SITES : 6 * SITES])
    assert loaded.nobs == 6
    assert_same_results(loaded, original)


def test_a_new_process_kriges_identically_from_a_small_file(tmp_path):
    data = pystem.datasets.german_pm10()
    results = pystem.StemModel.from_formula(
        "np.log1p(pm10) ~ altitude_m", data, site="station", time="date", coords=["x_km", "y_km"]
    ).fit()
    pystem.save(results, tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < data["pm10"].nbytes
    script = (
        "import numpy, pystem\n"
        "places = pystem.datasets.german_pm10()[::100].drop(columns='station')\n"
        "places['x_km'] += 9\n"
        "numpy.save('kriged', pystem.load('fit').krige(places)[['mean', 'mean_se']])"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = results.krige(data[::100].drop(columns="station").eval("x_km = x_km + 9"))
    np.testing.assert_array_equal(np.load(tmp_path / "kriged.npy"), expected[["mean", "mean_se"]])


def test_a_wide_design_of_noise_stays_within_twice_its_data(tmp_path):
    rng = np.random.default_rng(0)
    times, sites = np.divmod(rng.permutation(6000), 10)
    data = pd.DataFrame({"station": sites, "date": times, "east": sites, "north": sites % 3})
    data[["z", "wind"]] = rng.normal(size=(len(data), 2))
    model = build(formula="z ~ bs(wind, df=12)", data=data)
    pystem.save(model.smooth(model.start_params), tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 2 * data[["z", "wind"]].to_numpy().nbytes


@pytest.mark.parametrize("cls", ["StemModel", "FieldModel"])
def test_a_users_correlation_is_passed_in_again_and_checked(cls, tmp_path):
    results = quick(build(cls, correlation=cauchy)).append(table(later=True))
    assert_same_results(round_trip(results, tmp_path, correlation=cauchy), results)
    with pytest.raises(InputError, match=r"\(cauchy\).*correlation=function"):
        round_trip(results, tmp_path)
    with pytest.raises(InputError, match="other values"):
        round_trip(results, tmp_path, correlation=lambda u: np.exp(-u))


def test_a_geodataframe_keeps_its_reference_system(tmp_path):
    geopandas, data = pytest.importorskip("geopandas"), table()
    points = geopandas.points_from_xy(data.pop("east") / 10, data.pop("north") / 10, crs=4326)
    frame = geopandas.GeoDataFrame(data, geometry=points)
    results = quick(pystem.StemModel.from_formula("z ~ wind", frame, site="station", time="date"))
    places = frame[:3].drop(columns="station").to_crs(3857)
    assert_identical(round_trip(results, tmp_path).krige(places), results.krige(places))


def test_columns_that_the_model_never_reads_cannot_stop_a_save(tmp_path):
    results = quick(build(data=table().assign(note=object())))
    assert_same_results(round_trip(results, tmp_path), results)


def test_what_cannot_be_saved(tmp_path):
    class Mine(pystem.StemModel):
        pass

    mine = Mine(np.eye(3), coords=np.eye(3))
    for obj, message in [
        (build(), "Fit it first"),
        (PLACES, "write_table"),
        (object.__new__(pystem.NonlinearModel), "your own code"),
        ("fit.pystem", "object comes first"),
        (mine.smooth(mine.start_params), "your own Mine"),
    ]:
        with pytest.raises(InputError, match=message):
            pystem.save(obj, tmp_path / "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"trust": "no"}, {"context": 3}, {"correlation": "gaussian"}])
def test_bad_arguments(options, tmp_path):
    with pytest.raises(InputError, match=f"{next(iter(options))} must be"):
        round_trip(made("stem"), tmp_path, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "site", "folds": ["north", "south", None] * 2, "scale": "original"},
        {"by": "cell", "folds": 2, "rng": 1, "alpha": 0.2},
    ],
)
def test_a_cross_validation_keeps_its_folds_and_its_summary(options, tmp_path):
    with warnings.catch_warnings(action="ignore"):  # Its fits are cut short.
        validation = made("stem_eof").cross_validate(**options)
    loaded = round_trip(validation, tmp_path)
    assert_identical(loaded.predictions, validation.predictions)
    assert_identical(loaded.by_fold, validation.by_fold)
    assert str(loaded.summary()) == str(validation.summary())


def test_notes_are_optional(tmp_path):
    path, notes = tmp_path / "fit", {"reading": {"where": {"type": "urban"}, "site": ["a", "b"]}}
    for stored in (notes, {}):
        save_with_notes(made("stem"), path, stored)
        assert load_with_notes(path)[1] == stored
        assert pystem.load(path).llf == made("stem").llf
