"""What the plots of a fit draw."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot, rc_context
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import pystem
from pystem.errors import InputError, NotApplicableError
from pystem.plotting.draws import draw_normal_quantiles, plot_draws
from tests.storage.cases import made, quick, table


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def limits_of(band):
    """The lower and upper edge of a `fill_between`, at each x."""
    corners = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    return corners.min(), corners.max()


def test_a_series_has_its_signal_band_observations_and_gaps():
    results = made("stem")
    (ax,) = results.plot_series("s01", start="2020-01-03", alpha=0.1, units="ppb").axes
    rows = results.fill_gaps(kind="signal", alpha=0.1).query("station == 's01'")[2:]
    days = dates.date2num(rows["date"])
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([days, rows["mean"]]))
    assert_array_equal(ax.lines[1].get_ydata(), table().query("station == 's01'")["z"][2:])
    band, gaps = ax.collections
    assert_allclose(limits_of(band), rows[["mean_ci_lower", "mean_ci_upper"]].T)
    shaded = [any(path.contains_point((day, 0.5)) for path in gaps.get_paths()) for day in days]
    assert any(shaded)
    assert shaded == list(~rows["observed"])
    assert (ax.get_title("left"), ax.get_ylabel()) == ("station s01", "z (ppb)")
    legend = [text.get_text() for text in ax.get_legend().texts]
    assert legend == ["Signal", "90% interval", "Observed", "Gap"]


def test_the_observations_are_on_the_scale_of_the_line():
    data = table().query("station == 's00'")
    for name, options, expected in [
        ("stem", {"scale": "exp"}, np.exp(data["z"])),
        ("field_poisson", {}, data["cases"] / data["people"]),
        ("field_poisson", {"kind": "observation"}, data["cases"]),
        ("field_poisson", {"scale": "fitted"}, np.log((data["cases"] + 0.5) / data["people"])),
    ]:
        line, points = made(name).plot_series("s00", **options).axes[0].lines
        assert_allclose(points.get_ydata(), expected)
        rows = made(name).fill_gaps(**{"kind": "signal", "scale": "original"} | options)
        assert_allclose(line.get_ydata(), rows.query("station == 's00'")["mean"])


@pytest.mark.parametrize("name", ["stem_eof", "dstm_moments", "neighborhood", "field"])
def test_latent_series_are_those_of_the_dense_smoother(name):
    results = made(name)
    (ax,), dense = results.plot_states(1, start=2, end=9).axes, results.smoother_results
    mean = dense.smoothed_state[1, 2:10]
    margin = norm.ppf(0.975) * np.sqrt(dense.smoothed_state_cov[1, 1, 2:10])
    assert_allclose(ax.lines[0].get_ydata(), mean, atol=1e-7)
    assert_allclose(limits_of(ax.collections[0]), [mean - margin, mean + margin], atol=1e-7)
    assert ax.get_title("left").endswith(results.model.state_names[1])


@pytest.mark.parametrize(
    ("name", "first"),
    [("stem_arrays", 0), ("stem_periods", "2018-12-01"), ("stem_zoned", "2020-03-28T11:00")],
)
def test_every_kind_of_time_is_placed(name, first):
    (ax,) = made(name).plot_states().axes
    assert ax.lines[0].get_xdata()[0] == (first and dates.date2num(np.datetime64(first)))


def test_the_variogram_shows_its_table():
    results = made("stem_months")
    (ax,), figures = results.plot_variogram(4).axes, results.variogram(4)
    assert_array_equal(ax.collections[0].get_offsets(), figures[["distance", "empirical"]])
    assert_array_equal(ax.lines[0].get_xydata(), figures[["distance", "fitted"]])
    assert (ax.get_xlim()[0], ax.get_ylim()[0], ax.get_xlabel()) == (0, 0, "Distance (km)")


@pytest.mark.parametrize("name", ["stem", "field_binomial"])
def test_the_four_views_of_the_residuals(name):
    results = made(name)
    over_time, histogram, quantiles, correlogram = results.plot_diagnostics(lags=4).axes
    residuals = np.ravel(
        results.standardized_forecasts_error.T if name == "stem" else results.quantile_residuals()
    )
    known = residuals[~np.isnan(residuals)]
    assert_array_equal(over_time.lines[0].get_ydata(), known)
    heights, edges, _ = histogram.patches[0].get_data()
    assert_allclose(heights, np.histogram(known, edges)[0] / len(known) / np.diff(edges))
    assert_array_equal(quantiles.lines[0].get_ydata(), np.sort(known))
    figures = results.correlogram(lags=4)
    assert_array_equal(correlogram.lines[-1].get_ydata(), figures["autocorrelation"])
    assert_allclose(correlogram.patches[0].get_data()[0], norm.ppf(0.975) * figures["se"])


def test_a_large_probability_plot_keeps_its_tails_and_their_positions():
    sample = norm.ppf((np.arange(1, 10**5 + 1) - 3 / 8) / (10**5 + 1 / 4))
    draw_normal_quantiles(ax := pyplot.gca(), sample[::-1], 0, 1)
    x, y = ax.lines[0].get_data()
    assert len(x) <= 3000
    assert_allclose(x, y)
    assert_array_equal(y[-100:], sample[-100:])


def test_the_trace_and_its_gains():
    level, gain = made("stem_appended").plot_trace().axes
    path = made("stem_eof").mle_retvals["llf_path"]
    assert_array_equal(level.lines[0].get_ydata(), path)
    assert_array_equal(gain.lines[0].get_ydata(), np.diff(path))
    assert (level.get_title(), gain.get_yscale()) == ("Not converged after 2 iterations", "log")
    results = made("stem")
    for other in (made("dstm_moments"), results.model.smooth(results.params)):
        with pytest.raises(NotApplicableError, match="no iterations"):
            other.plot_trace()


def test_draws_have_their_estimate_and_interval_and_failures_are_counted():
    draws = pd.DataFrame({"a": [np.nan, *range(101)], "constant": 2.0})
    figure = plot_draws(draws, pd.Series({"a": 48.0, "constant": 2.0}), alpha=0.1)
    histogram, quantiles, *_ = figure.axes
    assert_allclose([line.get_xdata()[0] for line in histogram.lines], [48, 5, 95])
    assert_array_equal(quantiles.lines[0].get_ydata(), range(101))
    assert quantiles.get_title() == "101 replicates (1 left out)"


@pytest.mark.parametrize(
    ("name", "method", "arguments", "panels"),
    [
        ("stem", "plot_series", [["s00", 3]], 2),
        ("stem", "plot_states", [], 1),
        ("stem", "plot_variogram", [], 1),
        ("stem", "plot_diagnostics", [], 4),
        ("stem", "plot_trace", [], 2),
        ("bootstrap", "plot", ["range"], 2),
    ],
)
def test_each_plot_draws_on_given_axes_and_returns_their_figure(name, method, arguments, panels):
    figure = pyplot.figure()
    axes = figure.subfigures(1, 2)[0].subplots(panels, squeeze=False)
    plot = getattr(made(name), method)
    assert plot(*arguments, ax=axes) is figure
    assert all(ax.has_data() for ax in axes.flat)
    with pytest.raises(InputError, match=f"must hold {panels} matplotlib Axes"):
        plot(*arguments, ax=[*axes.flat, axes.flat[0]])
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": "s9"}, "sites must be among"),
        ({"sites": []}, "empty"),
        ({"start": 5, "end": 2}, "No time lies"),
        ({"alpha": 95}, "alpha must"),
        ({"scale": "log"}, "scale must"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        made("stem").plot_series(**options)


def test_nothing_is_escaped_where_mathtext_is_off():
    with rc_context({"text.parse_math": False}):
        (ax,) = made("stem").plot_series(0, units="$").axes
    assert ax.get_ylabel() == "z ($)"


def test_users_text_is_shown_as_typed():
    data = table().rename(columns={"date": "$t$", "east": "$x$", "z": "$z_$", "height": "$h$"})
    data["station"] = "$\\a$" + data["station"]
    results = quick(
        pystem.StemModel.from_formula(
            "`$z_$` ~ 1", data, site="station", time="$t$", coords=["$x$", "north"],
            loadings=pd.DataFrame({"$f$": np.ones(6)}),
        )
    )  # fmt: skip
    with rc_context({"svg.fonttype": "none"}):
        figure, axes = pyplot.subplots(1, 10)
        results.plot_map(results.fill_gaps(), "mean", time="2020-01-01", units="$", ax=axes[0])
        results.plot_series(0, ax=axes[1])
        results.plot_states(ax=axes[2])
        results.plot_variogram(ax=axes[3])
        results.plot_diagnostics(1, ax=axes[4:8])
        plot_draws(pd.DataFrame({"$b$": [1.0, 2]}), ax=axes[8:])
        figure.savefig(page := io.StringIO(), format="svg")
    shown = ["$z_$ ($)", "$x$", "$t$", "station $\\a$s00", "station $\\a$s01", "$f$", "$b$"]
    for text in [*shown, "Semivariance of $z_$", "(units of $x$, north)"]:
        assert f"{text}</text>" in page.getvalue()
    assert "\\$" not in page.getvalue()
