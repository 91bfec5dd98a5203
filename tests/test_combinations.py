"""Random combinations of features, each asked for the same prediction by every route.

The routes must agree, and an input that is withheld must never give a finite answer in silence.
The default draws have each feature at least once, and PYSTEM_DRAWS=300 runs more of them.

A new feature joins as a function under `@feature`, which changes a `Case`. Features of one axis
exclude each other. A model may refuse a combination when it is built, with our own error.
"""

import contextlib
import io
import os
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

import pystem
from pystem.cli import main
from pystem.errors import PystemError, PystemWarning
from pystem.parts import AR, Common, Field, Graph, Group, Nugget, Site

SITES, TIMES, DRAWS = 6, 7, 400
FIGURES = ["mean", "mean_se"]
COVARIATES = ["rain", "gear", "depth", "hour", "net"]
FEATURES = {}


@dataclass
class Case:
    """A model, and a `table` with every site at every time. The last time is to be forecast.

    `inputs` are the columns that change in time, without which an observation is unknown. `layout`
    and `options` go to `from_formula`. With `fit`, the keywords of a fit, a few steps are taken;
    otherwise the parameters stay at their start. `refusing` names the routes that may refuse. A
    formula that `relearns` has another coding on the early data alone.
    """

    rng: np.random.Generator
    table: pd.DataFrame
    response: str = "y"
    terms: list = field(default_factory=lambda: ["height"])
    other_formulas: list = field(default_factory=list)
    parts: list = field(default_factory=lambda: [Field("ar1"), Site("permanent")])
    nugget: Nugget | None = field(default_factory=Nugget)
    layout: dict = field(default_factory=lambda: {"site": "station", "time": "date"})
    options: dict = field(default_factory=dict)
    fit: dict | None = None
    inputs: list = field(default_factory=list)
    refusing: set = field(default_factory=set)
    repeated: list = field(default_factory=list)
    known_beta: bool = False
    relearns: bool = False
    rtol: float = 1e-6

    def varying(self, name, values, needed=True):
        """Add a column that changes in time: random choices among `values`, or within a range."""
        count = len(self.table)
        is_range = isinstance(values, tuple)
        drawn = self.rng.uniform(*values, count) if is_range else np.resize(values, count)
        self.table[name] = self.rng.permutation(drawn)
        self.inputs += [name] * needed

    def family(self, name, values):
        """Observe the signal through another family."""
        self.options["family"], self.table["y"] = {"y": name}, values
        self.nugget, self.rtol = None, 2e-3

    def model(self, table):
        formulas = [f"{self.response} ~ {' + '.join(self.terms)}", *self.other_formulas]
        options = {"parts": [*self.parts, *filter(None, [self.nugget])], **self.options}
        if len(formulas) == 1:  # An option for the response y is then the model's.
            options = {k: v.get("y", v) if isinstance(v, dict) else v for k, v in options.items()}
        return pystem.SpaceTimeModel.from_formula(
            formulas, table, **{"coords": ["east", "north"], **self.layout}, **options
        )

    def results(self, table, params=None):
        model = self.model(table)
        start = pd.Series(model.start_params if params is None else params, model.param_names)
        beta = start.iloc[: len(model.__specification__.layout.template.beta) * self.known_beta]
        with model.fix_params(beta.to_dict()):
            if self.fit is None or params is not None:
                return model.smooth(start, includes_fixed=True, cov_type="none")
            return model.fit(maxiter=2, cov_type="none", **self.fit)

    def has_long_tail(self, scale):
        """Whether a transform is undone on top of a link: no sample then shows the variance."""
        has_link = self.options.get("family", {}).get("y", "student_t") != "student_t"
        return has_link and self.response != "y" and scale == "original"

    def asks(self, route):
        """Whether to take a route. Half of them keep a draw quick, unless PYSTEM_ROUTES=all."""
        return self.rng.random() < 0.5 or os.environ.get("PYSTEM_ROUTES") == "all"

    @property
    def which(self):
        """The keyword that chooses the response."""
        return {"response": "y"} if self.other_formulas else {}


def feature(axis, chance=0.4):
    """Register a feature. A draw has one of an axis with the `chance` that its first one gives."""

    def register(change):
        FEATURES.setdefault(axis, (chance, []))[1].append(change)
        return change

    return register


# The features, which are applied in this order.


@feature("sites", 0.6)
def numbered_sites(case):
    case.table["station"] = 100 + pd.factorize(case.table["station"])[0]


@feature("sites")
def sites_with_numbers_as_text(case):
    case.table["station"] = (100 + pd.factorize(case.table["station"])[0]).astype(str)


@feature("sites")
def sites_without_names(case):
    del case.table["station"], case.layout["site"]


@feature("times", 0.3)
def years(case):
    case.table["date"] = 2000 + case.table["date"].dt.day


@feature("clock", 0.25)
def continuous_time(case):
    """The last time, which is to be forecast, stays one step after the one before it."""
    dates = case.table["date"]
    later = np.minimum(pd.factorize(dates)[0], TIMES - 1) ** 2
    case.table["date"] = dates + (later if dates.dtype.kind == "i" else pd.to_timedelta(later, "D"))
    case.layout["time_step"] = "continuous"


@feature("duplicates", 0.25)
def replicates(case):
    case.layout["duplicates"], case.repeated = "keep", [0, 0, 2 * SITES + 1, 6 * SITES + 2]


@feature("transport", 0.2)
def moving_field(case):
    case.parts[0] = Field("ar1", velocity=(4.0, -9.0))


@feature("transport")
def field_with_estimated_velocity(case):
    case.parts.append(Field("permanent", velocity="estimate"))


@feature("family", 0.6)
def poisson_with_exposure(case):
    case.varying("hours", (2, 5))
    case.family("poisson", case.rng.poisson(case.table["y"] * case.table["hours"]))
    case.options["exposure"] = {"y": "hours"}


@feature("family")
def negative_binomial(case):
    case.family("negative_binomial", case.rng.poisson(3 * case.table["y"]))


@feature("family")
def binomial_with_trials(case):
    case.varying("tried", [10, 20, 30])
    case.family("binomial", case.rng.binomial(case.table["tried"], 1 / (1 + case.table["y"] / 4)))
    case.options["trials"] = {"y": "tried"}


@feature("family")
def gamma(case):
    case.family("gamma", case.table["y"])


@feature("family")
def student_t(case):
    case.family("student_t", case.table["y"])


@feature("family")
def tobit(case):
    case.family("tobit", (case.table["y"] - case.table["y"].quantile(0.3)).clip(lower=0))


@feature("family")
def delta_gamma_with_exposure(case):
    case.varying("hours", (2, 5))
    case.family("delta_gamma", case.table["y"] * (case.rng.random(len(case.table)) < 0.7))
    case.options["exposure"] = {"y": "hours"}


@feature("family")
def delta_lognormal(case):
    case.family("delta_lognormal", case.table["y"] * (case.rng.random(len(case.table)) < 0.7))


@feature("transform", 0.5)
def logarithm(case):
    case.response = "np.log1p(y)"


@feature("transform")
def square_root(case):
    case.response = "np.sqrt(y)"


@feature("transform")
def estimated_power(case):
    case.response = "boxcox(y, shift=1)"


@feature("censoring", 0.25)
def detection_limit(case):
    limit = case.table["y"].quantile(0.2)
    case.table["low"], case.table["y"] = case.table["y"] < limit, case.table["y"].clip(lower=limit)
    case.options["below_limit"], case.rtol = {"y": "low"}, 2e-3


@feature("censoring")
def upper_limit(case):
    limit = case.table["y"].quantile(0.8)
    case.table["high"], case.table["y"] = case.table["y"] > limit, case.table["y"].clip(upper=limit)
    case.options["above_limit"], case.rtol = {"y": "high"}, 2e-3


@feature("covariate")
def covariate_that_changes(case):
    case.varying("rain", (0, 1))
    case.terms.append("rain")


@feature("covariate")
def factor_that_changes(case):
    case.varying("gear", [1, 2])
    case.terms.append("C(gear)")


@feature("covariate")
def lagged_covariate(case):
    case.varying("snow", (0, 1), needed=False)  # The fit knows it one step before a forecast.
    case.terms.append("lag(snow)")
    case.table["snow"] = case.table.groupby("date")["snow"].transform("mean")


@feature("smooth", 0.3)
def smooth_that_changes(case):
    case.varying("depth", (1, 9))
    case.terms.append("s(np.log(depth), k=4)")
    case.relearns = True


@feature("smooth")
def cyclic_smooth_by_a_factor(case):
    case.varying("hour", (0, 24))
    case.varying("net", ["fine", "coarse"])
    case.terms.append("s(hour, k=4, cyclic=24, by=net)")
    case.relearns = True


@feature("smooth")
def smooth_of_labels(case):
    case.varying("observer", ["Cy", "Di", "Ed"], needed=False)
    case.terms.append("s(observer)")


@feature("offset", 0.3)
def offset_that_changes(case):
    case.varying("effort", (1, 1.5))
    case.terms.append("offset(np.log(effort))")


@feature("slope")
def common_slope(case):
    case.varying("wind", (1, 2))
    case.parts.append(Common("permanent", by="wind"))


@feature("slope")
def slope_at_each_site(case):
    case.varying("wind", (1, 2))
    case.parts.append(Site("ar1", by="np.log(wind)"))


@feature("group", 0.5)
def group_of_numbers(case):
    case.varying("vessel", [1, 2, 3], needed=False)  # Without it, the vessel is a new one.
    case.parts.append(Group("vessel"))


@feature("group")
def group_of_names(case):
    case.varying("vessel", ["Ann", "Bea", "07"], needed=False)
    case.parts.append(Group("vessel", "ar1"))


@feature("group")
def group_of_sites(case):
    case.table["valley"] = np.resize([1, 1, 2], len(case.table))
    case.parts.append(Group("valley"))


@feature("pattern", 0.3)
def graph_without_coordinates(case):
    if "site" in case.layout and not any(getattr(p, "velocity", None) for p in case.parts):
        names = case.table["station"].unique()
        pairs = [*zip(names, np.roll(names, 1), strict=True), (names[0], "Elsewhere")]
        case.parts[0] = Graph([*pairs, *(pair[::-1] for pair in pairs)], "ar1")
        case.layout["coords"] = None


@feature("pattern")
def estimated_smoothness(case):
    case.parts[0] = Field("ar1", correlation=pystem.Matern("estimate"))


@feature("pattern")
def autoregression(case):
    case.parts.append(Site(AR(2)))


@feature("nugget", 0.3)
def nugget_per_method(case):
    case.varying("method", ["filter", "beta"])
    case.nugget = Nugget(per="method")


@feature("variance", 0.3)
def variance_of_each_crew_and_by_swell(case):
    case.varying("swell", (0, 2))
    case.varying("crew", ["day", "night"], needed=False)  # Without it, the crew is a new one.
    case.options["dispformula"] = {"y": "~ swell + s(crew)"}
    case.parts.append(Site("ar1"))
    case.relearns = True


@feature("variance")
def known_standard_errors(case):
    case.varying("error", (0.05, 0.2))
    case.options["measurement_se"] = {"y": "error"}


@feature("sources", 0.3)
def sources(case):
    case.table["maker"] = np.resize([1, 2], len(case.table))
    case.options |= {"source": "maker", "reference": 1}
    case.parts.append(Site("permanent", source=2))


@feature("sources")
def source_with_gain_and_slope(case):
    case.table["maker"] = np.resize(["official", "cheap"], len(case.table))
    case.options |= {"source": "maker", "reference": "official", "gain": "estimate"}
    case.varying("humidity", (0.5, 1))
    case.parts.append(Common("permanent", by="humidity", source="cheap"))


@feature("responses", 0.3)
def second_response(case):
    case.table["z"] = np.log1p(case.table["y"]) + case.rng.normal(0, 0.2, len(case.table))
    case.other_formulas.append("z ~ 1")
    if case.nugget is None:
        case.nugget = Nugget(responses="z")


@feature("solver")
def dense_solver(case):
    case.options["solver"] = "dense"


@feature("solver")
def kalman_solver(case):
    case.options["solver"] = "kalman"


@feature("solver")
def block_solver(case):
    case.options["solver"] = pystem.Blocks(size=3, neighbors=3)


@feature("solver")
def blocks_in_space_and_time(case):
    case.options["solver"] = pystem.Blocks(size=12, neighbors=24, unit="cell")


@feature("beta", 0.5)
def known_coefficients(case):
    case.known_beta = True


@feature("estimates", 0.1)
def estimated(case):
    case.fit = {}


@feature("estimates")
def whittle(case):
    case.fit = {"method": "whittle"}


@feature("estimates")
def restricted_with_priors(case):
    case.fit = {"reml": True, "priors": "weak"}


EVERY = [change for _, changes in FEATURES.values() for change in changes]
FEWEST = max(-(-len(EVERY) // 3), *(len(changes) for _, changes in FEATURES.values()))


def draw_case(number):
    """A case whose model can be built, with its results, and the names of its features."""
    forced = EVERY[number % FEWEST :: FEWEST] if number < FEWEST else []
    for attempt in range(30):
        forced = forced if attempt < 20 else forced[:1]  # They may exclude each other.
        rng = np.random.default_rng([number, attempt])
        case, names = Case(rng, network(rng)), []
        for chance, changes in FEATURES.values():
            change = next((c for c in changes if c in forced), changes[rng.integers(len(changes))])
            if change in forced or rng.random() < chance:
                change(case)
                names.append(change.__name__)
        results, said = told(lambda case=case: case.results(Rows(case).data))
        if results is not None:
            return case, results, names
    pytest.fail(f"No model with {names} can be built. The last was {said}")


def network(rng):
    site, time = np.tile(np.arange(SITES), TIMES + 1), np.arange(TIMES + 1).repeat(SITES)
    east, north, height = rng.uniform(0, [[100], [100], [1]], (3, SITES)).round(3)[:, site]
    east = (
        10.0 + 12 * site + (east / 10).round()
    )  # Sites that are named by their places keep this order.
    signal = rng.normal(0, 0.3, SITES)[site] + rng.normal(0, 0.2, TIMES + 1)[time]
    return pd.DataFrame(
        {
            "station": np.array(list("ABCDEFGH"))[site],
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(time, "D"),
            "east": east,
            "north": north,
            "height": height,
            "y": np.exp(1.2 + 0.3 * height + signal + rng.normal(0, 0.15, len(site))),
        }
    )


class Rows:
    """The rows of a case: the `data` lack the response of the `gap`, and the row `absent`."""

    def __init__(self, case):
        table, cell = case.table, lambda time, site: [time * SITES + site]
        self.absent_cell, self.gap_cell = cell(2, 3)[0], cell(TIMES - 2, 1)[0]
        self.data = table.iloc[: TIMES * SITES].drop(index=self.absent_cell)
        self.data["y"] = self.data["y"].mask(self.data.index == self.gap_cell)
        self.data = pd.concat([self.data, self.data.loc[case.repeated]])
        self.early, self.late = (self.data[(self.data.index < 4 * SITES) == b] for b in (1, 0))
        inputs = table.drop(columns=["y", "z", "low", "high"], errors="ignore")
        self.gap, self.future = inputs.loc[[self.gap_cell]], inputs.iloc[TIMES * SITES :]
        self.elsewhere = self.gap.assign(east=50.0, north=50.0)
        if "station" in table:
            self.elsewhere["station"] = "Elsewhere"


def told(ask):
    """The answer, or None after a refusal; and the refusal or our warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            answer = ask()
        except PystemError as error:
            return None, f"refused: {error}"
    return answer, "; ".join(str(w.message) for w in seen if w.category is PystemWarning)


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as e:
        if main([str(word) for word in words]):
            raise PystemError(e.getvalue())


def respelt(table):
    """The table as a colleague might send it: names in capitals, and labels of another type."""
    labels = table.columns.intersection(["station", "vessel", "valley", "maker"])
    return table.astype(dict.fromkeys(labels, str)).rename(columns=str.upper)


class Routes:
    """Each method gives the mean and standard error in the gap, by one route."""

    def __init__(self, case, results, asked, folder):
        self.case, self.results, self.rows, self.folder = case, results, Rows(case), folder
        self.asked = asked | case.which

    def krige(self, results=None, rows=None):
        rows = self.rows.gap if rows is None else rows
        return (results or self.results).krige(rows, **self.asked)[FIGURES].iloc[0]

    def krige_respelt(self):
        return self.krige(rows=respelt(pd.concat([self.rows.gap, self.rows.elsewhere])))

    def krige_by_site(self):
        """The fit knows all else of that cell, but for the values of the formula's covariates."""
        gap = self.rows.gap
        site = ["station"] if "station" in gap else ["east", "north"]
        return self.krige(rows=gap[[*site, "date", *gap.columns.intersection(COVARIATES)]])

    def krige_at_times(self):
        gap = self.rows.gap
        table = self.results.krige(gap.drop(columns="date"), times=gap["date"], **self.asked)
        return table[FIGURES].iloc[0]

    def fill_gaps(self):
        replicates = sum(row < self.rows.gap_cell for row in self.case.repeated)
        return self.results.fill_gaps(**self.asked)[FIGURES].iloc[self.rows.gap_cell + replicates]

    def loaded(self):
        pystem.save(self.results, self.folder / "fit.pystem")
        return self.krige(pystem.load(self.folder / "fit.pystem"))

    def command_krige(self, fit=None):
        fit = fit or self.saved(self.results)
        places, out = self.folder / "places.csv", self.folder / "out.csv"
        pd.concat([self.rows.gap, self.rows.elsewhere]).to_csv(places, index=False)
        flags = [word for name, value in self.asked.items() for word in (f"--{name}", value)]
        command("krige", fit, places, "--out", out, *flags)
        return pd.read_csv(out)[FIGURES].iloc[0]

    def appended(self):
        return self.krige(self.early().append(respelt(self.rows.late)))

    def command_update(self):
        self.rows.late.to_csv(late := self.folder / "late.csv", index=False)
        command("update", fit := self.saved(self.early()), late)
        return self.command_krige(fit)

    def early(self):
        return self.case.results(self.rows.early, self.results.params)

    def saved(self, results):
        pystem.save(results, self.folder / "fit.pystem")
        return self.folder / "fit.pystem"


SAME_FIT = ["krige_respelt", "krige_by_site", "krige_at_times", "fill_gaps", "loaded"]
SAME_FIT += ["command_krige"]
# These have the error of β from the early data alone.
CONTINUED = ["appended", "command_update"]


def answer(case, route, ask):
    """What a route gives; None if it refuses, as only those that the case names may."""
    found, said = told(ask)
    assert found is not None or route in case.refusing, f"{route} {said}"
    return found


def check_routes(case, results, asked, folder):
    routes = Routes(case, results, asked, folder)
    expected = answer(case, "the first krige", routes.krige).to_numpy(float)
    assert np.isfinite(expected).all()
    is_linear = asked == {"kind": "signal", "scale": "fitted"}
    for route in filter(case.asks, SAME_FIT + CONTINUED * (not case.relearns)):
        if (found := answer(case, route, getattr(routes, route))) is not None:
            count = 2 if case.known_beta or route in SAME_FIT else int(is_linear)
            found = found.to_numpy(float)[:count]
            np.testing.assert_allclose(found, expected[:count], case.rtol, 1e-9, err_msg=route)


def check_draws(case, results, asked):
    """Within five Monte Carlo errors. Shares above a limit suit tails of any weight."""
    rows, asked = Rows(case), asked | case.which
    limit, error = told(lambda: results.krige(rows.gap, **asked))[0][FIGURES].iloc[0]
    chance = told(lambda: results.krige(rows.gap, exceed=limit, **asked))[0]["exceedance"].item()
    drawing, time = {"draws": DRAWS, "rng": case.rng, **asked}, rows.gap["date"]
    for newdata, times, site in ((rows.gap, None, 0), (None, time, rows.gap_cell % SITES)):
        drawing["times"] = times
        drawn = answer(case, "draws", lambda n=newdata: results.simulate_conditional(n, **drawing))
        if drawn is not None:
            share = (drawn.values[:, 0, site] > limit).mean()
            assert abs(share - chance) < 5 * 0.5 / np.sqrt(DRAWS), "draws"
        mean = answer(
            case, "aggregate", lambda n=newdata: results.aggregate(n, over="all", **drawing)
        )
        if mean is not None:
            assert abs(mean["mean"].iloc[site] - limit) < 5 * error / np.sqrt(DRAWS), "aggregate"
            ratio = mean["mean_se"].iloc[site] / error
            assert 0.6 < ratio < 1.6 or case.has_long_tail(asked["scale"]), "aggregate's error"


def check_forecast(case, results, scale):
    """A forecast takes β as known, so it is kriging where that is so, or where a mean is linear."""
    future, asked = Rows(case).future, {"scale": scale, **case.which}
    forecast = answer(case, "forecast", lambda: results.get_forecast(1, exog=future, **asked))
    is_linear = scale == "fitted" and "family" not in case.options
    if forecast is not None and (count := 2 if case.known_beta else int(is_linear)):
        kriged = told(lambda: results.krige(future, kind="observation", **asked))[0]
        found = np.vstack([forecast.predicted_mean, forecast.se_mean]).T[:, :count]
        expected = kriged[FIGURES].to_numpy()[:, :count]
        np.testing.assert_allclose(found, expected, case.rtol, 1e-9, err_msg="forecast")


def check_held_out(case, results, monkeypatch):
    """Without a refit, the shortcuts for small folds are a smooth of the rest."""
    by = ["site", "time", "future"][case.rng.integers(3)]
    design = {"origins": "spread"} if by == "future" else {}

    def ask():
        return results.cross_validate(by, "all", refit=False, **design, **case.which).predictions

    if "family" not in case.options and (found := told(ask)[0]) is not None:
        monkeypatch.setattr("pystem.assess.cross_validation.shortcuts", lambda *_: iter(()))
        expected = told(ask)[0][FIGURES].to_numpy()
        share = 0.5 if isinstance(case.options.get("solver"), pystem.Blocks) else 1e-4
        assert not (np.abs(found[FIGURES].to_numpy() - expected) > share * expected[:, 1:]).any(), (
            by
        )
        assert np.array_equal(found[FIGURES].isna(), np.isnan(expected)), by


def check_withheld(case, results):
    rows, asked = Rows(case), {"kind": "observation", **case.which}
    drawing = {"draws": 40, "rng": 0, **asked}
    routes = {
        "fill_gaps": lambda: results.fill_gaps(**asked)[FIGURES],
        "draws": lambda: results.simulate_conditional(None, **drawing).values,
        "aggregate": lambda: results.aggregate(None, over="all", **drawing)[FIGURES],
        "forecast": lambda: results.get_forecast(1, **case.which).se_mean,
        "simulate": lambda: results.simulate(TIMES, rng=0, **case.which),
    }
    routes = routes if case.inputs else {}
    for name in case.inputs:
        place, future = rows.elsewhere.drop(columns=name), rows.future.drop(columns=name)
        routes[f"krige without {name}"] = lambda p=place: results.krige(p, **asked)[FIGURES]
        routes[f"krige ahead without {name}"] = lambda f=future: results.krige(f, **asked)[FIGURES]
        routes[f"forecast without {name}"] = lambda f=future: (
            results.get_forecast(1, exog=f, **case.which).se_mean
        )
    for route in filter(case.asks, routes):
        found, said = told(routes[route])
        assert said or not np.isfinite(np.asarray(found, float)).all(), f"{route} is silent"


@pytest.mark.parametrize("number", range(int(os.environ.get("PYSTEM_DRAWS", FEWEST))))
def test_all_routes_agree_and_nothing_unknown_is_filled_in(number, tmp_path, monkeypatch):
    case, results, names = draw_case(number)
    asked = {
        "kind": str(case.rng.choice(["signal", "observation"])),
        "scale": str(case.rng.choice(["fitted", "original"])),
    }
    print(names, asked)  # Shown if it fails.
    check_routes(case, results, asked, tmp_path)
    check_draws(case, results, asked)
    check_forecast(case, results, asked["scale"])
    check_withheld(case, results)
    if case.asks("cross-validation"):
        check_held_out(case, results, monkeypatch)
