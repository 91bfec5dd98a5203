"""Objects that go to R and come from it, judged by R itself; and the same in pystem's own files."""

import copy
import datetime
import pickle
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal

import pystem
from pystem.compat import Stem, is_Stem_Model, load, readRDS, save, saveRDS, to_native, unlist
from pystem.errors import InputError
from validation import cases

SAVED = Path(__file__).parent / "saved"
GERMAN = files("pystem.compat") / "german_fit.rds"
pytest.importorskip("rdata")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def from_r(base_r, tmp_path):
    def read(expression):
        path = tmp_path / "r.rds"
        base_r(f"function(path) saveRDS({expression}, path)", str(path))
        return readRDS(path)

    return read


@pytest.fixture
def is_in_r(base_r, tmp_path):
    def is_identical(value, expression):
        path = tmp_path / "python.rds"
        saveRDS(value, path)
        return base_r(f"function(path) identical(readRDS(path), {expression})", str(path))

    return is_identical


@pytest.mark.parametrize(
    "expression",
    [
        'as.Date("2005-01-01")',
        'as.Date(c("1066-10-14", NA, "9999-12-31"))',
        'as.POSIXct(c("2005-03-27 01:30:00.25", NA, "2005-07-01 00:00:00"), tz = "Europe/Berlin")',
        'as.difftime(c(90, NA), units = "secs")',
        'factor(c("b", NA, "a"), levels = c("b", "a", "unused"))',
        'ordered("low", levels = c("low", "high"))',
        'c(a = 1.5, "M\\u00fcnchen" = NA)',
        'c("x", NA, "")',
        "c(TRUE, FALSE)",
        "numeric(0)",
        "setNames(list(), character())",
        'matrix(1:6, 2, dimnames = list(site = c("a", "a"), NULL))',
        'matrix(letters[1:6], 2, dimnames = list(NULL, c("u", "v", "w")))',
        'array(as.numeric(1:12), c(2, 3, 2), list(NULL, NULL, c("p", "q")))',
        'list(1, 2L, b = list(NULL, "c"), empty = list())',
        'data.frame(day = as.Date("2005-01-01") + 0:1, kind = factor(c("a", NA)), n = c(1L, NA), '
        'ok = c(NA, TRUE), name = c(NA, "b"), x = c(NA, 0.1), row.names = c("A", "B"))',
        'data.frame(at = as.POSIXct("2005-01-01", tz = "UTC"), n = 1L)',
        "data.frame(x = c(0.1, 0.2, 0.3))[c(3, 1), , drop = FALSE]",
    ],
)
def test_rs_values_come_back_identical(expression, from_r, is_in_r):
    assert is_in_r(from_r(expression), expression)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ('as.Date("2005-01-01")', pd.Timestamp("2005-01-01")),
        ('sort(as.Date("2005-01-01") + 1:0)', ["2005-01-01", "2005-01-02"]),
        ('structure(12784:12785, class = c("IDate", "Date"))', ["2005-01-01", "2005-01-02"]),
        ('as.POSIXct("2005-07-01 12:00", tz = "Europe/Berlin")', pd.Timestamp("2005-07-01 10:00Z")),
        ("structure(86400, class = c('POSIXct', 'POSIXt'))", pd.Timestamp("1970-01-02 00:00Z")),
        (
            'as.POSIXlt(as.POSIXct("2005-10-30 00:30", tz = "UTC") + c(0, 3600), "Europe/Berlin")',
            ["2005-10-30 00:30Z", "2005-10-30 01:30Z"],
        ),
        ('as.Date("2005-01-03") - as.Date("2005-01-01")', pd.Timedelta(days=2)),
        ('structure(2005 + 1 / 12, class = "yearmon")', pd.Period("2005-02")),
        ('structure(2005.75, class = "yearqtr")', pd.Period("2005Q4")),
        ('structure(7 * 2^-1074, class = "integer64")', 7),
    ],
)
def test_rs_coded_numbers_are_decoded(expression, expected, from_r):
    expected = list(pd.to_datetime(expected)) if isinstance(expected, list) else expected
    found = from_r(expression)
    assert (list(found) if isinstance(expected, list) else found) == expected


def test_no_item_or_column_of_rs_is_lost(from_r):
    assert dict(from_r("list(a = 1, a = 2, 3)")) == {"a": 1, "[[2]]": 2, "[[3]]": 3}
    table = from_r("within(data.frame(x = c(1, 3)), {s <- scale(x); m <- diag(2)})")
    assert list(table) == ["x", "m.1", "m.2", "s"]
    assert list(table.index) == [1, 2]
    assert_allclose(table["s"], [-(0.5**0.5), 0.5**0.5])


def test_the_times_of_zoo_and_xts_series_are_their_row_names(from_r):
    zoo = 'structure(c(1, 2), index = as.Date("2005-01-01") + 0:1, class = "zoo")'
    xts = """structure(diag(2), class = c("xts", "zoo"),
      index = structure(86400 * 12784:12785, tzone = "UTC", tclass = "Date"))"""
    for series in (zoo, xts):
        assert list(from_r(series).dimnames[0]) == list(pd.date_range("2005-01-01", periods=2))


def test_unmarked_text_in_an_old_file_is_read(base_r, tmp_path):
    write = (
        "function(path) saveRDS(rawToChar(as.raw(c(70, 111, 114, 108, 236))), path, version = 2)"
    )
    base_r(write, str(tmp_path / "old.rds"))
    assert readRDS(tmp_path / "old.rds") == "Forlì"


def test_a_bare_matrix_from_r_leaves_the_native_names_as_released():
    saved = readRDS(GERMAN)
    assert to_native(saved).param_names[:2] == ["const", "altitude"]
    rebuilt = Stem.Model({**saved.data, **saved.skeleton})
    assert list(rebuilt.data.covariates.dimnames[1]) == ["intercept", "altitude"]
    assert to_native(rebuilt).param_names[:2] == ["const", "x1"]


@pytest.mark.parametrize(
    ("value", "expression"),
    [
        (datetime.date(2005, 1, 1), 'as.Date("2005-01-01")'),
        (np.datetime64("2005-01-01T06:00"), 'as.POSIXct("2005-01-01 06:00", tz = "UTC")'),
        (pd.Timestamp("2005-01-01 06:00+02:00"), 'as.POSIXct("2005-01-01 04:00", tz = "UTC")'),
        (pd.period_range("2005-01", periods=2, freq="M"), 'as.Date(c("2005-01-01", "2005-02-01"))'),
        (np.array([1, 2**31]), "c(1, 2^31)"),
        (np.array([[1, 2]], dtype=np.uint8), "matrix(1:2, 1)"),
        (pd.Series([0.5], index=["a"], dtype="float32"), "c(a = 0.5)"),
        (
            pd.DataFrame({"x": [1.0]}, index=pd.DatetimeIndex(["2005-01-01"], name="day")),
            'data.frame(day = as.Date("2005-01-01"), x = 1)',
        ),
    ],
)
def test_pythons_values_become_rs(value, expression, is_in_r):
    assert is_in_r(value, expression)


@pytest.mark.parametrize(("saved", "max_iter"), [(GERMAN, 50), (SAVED / "fit.rds", 4)])
def test_a_fit_made_here_is_r_stems_own_object(saved, max_iter, base_r, tmp_path):
    """Base R compares it with the fit that R Stem saved: values, classes, types and names."""
    theirs = readRDS(saved)
    saveRDS(Stem.Estimation(theirs, max_iter=max_iter), tmp_path / "ours.rds")
    verdict = base_r(
        """function(ours, theirs) {
          ours <- readRDS(ours)
          theirs <- readRDS(theirs)
          outline <- function(x) capture.output(str(x, vec.len = 0))
          same <- all.equal(ours, theirs, tolerance = 1e-10)
          list(same, identical(outline(ours), outline(theirs)))
        }""",
        str(tmp_path / "ours.rds"),
        str(saved),
    )
    assert verdict == [True, True]


def test_base_r_loads_kriging_and_bootstrap_results(base_r, tmp_path):
    fit = readRDS(SAVED / "fit.rds")
    places = pd.DataFrame([[10, 25], [30, 5]], index=["here", "there"])
    kriged = Stem.Kriging(fit, places, [[1, 0.3], [1, -1]], [[1, 0], [1, 1]], 7)
    boot = Stem.Bootstrap(fit, 2)
    save(tmp_path / "ours.rda", path=kriged, boot=boot)
    found = base_r(
        """function(file, saved) {
          load(saved)
          load(file)
          new <- path$data.newlocations
          list(
            all.equal(new[-1], kriged$data.newlocations[-1]), identical(names(path), names(kriged)),
            dimnames(new$coordinates), sapply(boot$boot.output, class), boot$boot.output[[2]]$data$z
          )
        }""",
        str(tmp_path / "ours.rda"),
        str(SAVED / "workspace.rda"),
    )
    assert found[:2] == [True, True]
    assert_array_equal(found[2], [["here", "there"], ["east", "north"]])
    assert list(found[3]) == ["Stem.Model"] * 2
    assert_array_equal(found[4], boot.boot_output[1].data.z)
    assert unlist(load(tmp_path / "ours.rda").boot).equals(unlist(boot))


def test_r_stem_kriges_a_fit_saved_here_to_our_numbers(r_stem, fit, tmp_path):
    saveRDS(fit, tmp_path / "fit.rds")
    new = np.array([[500.0, 5400], [800, 5900]]), np.array([[1, 0.6], [1, 0.05]]), np.ones((2, 1))
    theirs = r_stem(
        "function(path, ...) { library(Stem); Stem.Kriging(readRDS(path), ...)$data.newlocations }",
        *(str(tmp_path / "fit.rds"), *new, 37),
    )
    ours = Stem.Kriging(fit, *new, 37).data_newlocations
    assert_allclose(ours.z, theirs["z"], rtol=1e-12)
    assert_allclose(ours.se_pred, theirs["se.pred"], rtol=1e-12)


@pytest.fixture
def labelled(arguments):
    days, sites = pd.date_range("2005-01-01", periods=120), [f"S{i}" for i in range(19)]
    arguments["z"] = pd.DataFrame(arguments["z"], days, sites)
    arguments["K"] = pd.Series(1.0, sites)
    return Stem.Estimation(Stem.Model(arguments), max_iter=3)


def test_a_tables_labels_are_rs_dimnames(labelled, tmp_path):
    saveRDS(labelled, tmp_path / "fit.rds")
    fit = readRDS(tmp_path / "fit.rds")
    days, sites = fit.data.z.dimnames
    assert (days[0], days[-1], sites[0]) == ("2005-01-01", "2005-04-30", "S0")
    assert_index_equal(fit.skeleton.K.dimnames[0], sites)


def test_names_follow_copies_and_arithmetic_only(labelled):
    z = labelled.data.z
    for same in (np.log(z), z + 1, z.copy(), copy.deepcopy(z), pickle.loads(pickle.dumps(z))):
        assert_index_equal(same.dimnames[1], z.dimnames[1])
    for other in (z[::-1], z.T, z @ np.eye(19), z.mean(axis=0)):
        assert all(names is None for names in getattr(other, "dimnames", ()))
    assert all(isinstance(x, float) for x in (z.sum(), z.max(), z.std(), z[0] @ z[1], np.median(z)))
    labelled.data.z = np.zeros(z.shape) + Stem.Simulation(labelled)
    assert to_native(labelled).endog_names[0] == "S0"


def test_what_r_cannot_hold_is_refused_and_the_old_file_stays(fit, tmp_path):
    path = tmp_path / "a.rds"
    saveRDS(1, path)
    for value, message in [
        ({"a": [0, to_native(fit)]}, r"obj\$a\[\[2\]\] is a StemModel"),
        (pd.DataFrame({"x": [1, "a"]}), r"obj\$x holds values of no one type"),
        (2**53 + 1, "would round"),
    ]:
        with pytest.raises(InputError, match=message):
            saveRDS(value, path)
    assert readRDS(path) == 1
    with pytest.raises(InputError, match=r"saveRDS\(fit, path\)"):
        saveRDS(str(path), fit)
    with pytest.raises(InputError, match="each with a name"):
        save(path)


def stored(value, folder):
    pystem.save(value, folder / "a.pystem")
    return pystem.load(folder / "a.pystem")


def test_pystem_save_keeps_a_fit_whole(labelled, model, tmp_path):
    fit = stored(labelled, tmp_path)
    assert is_Stem_Model(fit)
    assert repr(fit) == repr(labelled)
    assert unlist(fit).equals(unlist(labelled))
    assert_index_equal(fit.data.z.dimnames[0], labelled.data.z.dimnames[0])
    assert fit.estimates.origin == labelled.estimates.origin
    custom = Stem.Estimation(model, max_iter=2, cov_spat=cases.powered_exponential)
    with pytest.raises(InputError, match="own cov_spat"):
        to_native(stored(custom, tmp_path))


def test_a_file_of_the_first_format_opens():
    """fit.pystem is ``pystem.save(readRDS("fit.rds"), ...)``. It is never made again."""
    found, expected = pystem.load(SAVED / "fit.pystem"), readRDS(SAVED / "fit.rds")
    assert unlist(found).equals(unlist(expected))
    assert list(found.data.coordinates.dimnames[1]) == ["east", "north"]
    assert found.native_names == expected.native_names
    assert found.estimates.origin.r_version == "4.2.2"


def test_pystem_save_takes_the_other_results(fit, tmp_path):
    kriged, boot = Stem.Kriging(fit, [500, 5400], [1, 0.6], 1, 1), Stem.Bootstrap(fit, 3)
    assert unlist(stored(kriged, tmp_path)).equals(unlist(kriged))
    found = stored(boot, tmp_path)
    assert all(map(is_Stem_Model, found.boot_output))
    assert unlist(found).equals(unlist(boot))
    assert (tmp_path / "a.pystem").stat().st_size < unlist(boot).size * 8  # Covariates, once.
    result = Stem.verify(SAVED / "fit.rds")
    found = stored(result, tmp_path)
    assert (found.ok, str(found), found.shortfall) == (True, str(result), result.shortfall)
    assert_frame_equal(found.table, result.table)
