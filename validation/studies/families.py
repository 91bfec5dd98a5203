"""SpaceTimeModel's families: against glmmTMB, in simulations, and on real data.

Name some of the studies to run only those: ``python -m validation.studies.families cod flu``.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from scipy import optimize

import pystem
from benchmarks.families import glmmtmb, log_score
from benchmarks.timing import print_table, shared_table
from pystem.families.additive import StudentT
from pystem.families.amounts import Gamma, Tweedie
from pystem.families.base import Family
from pystem.families.catalogue import FAMILIES
from pystem.families.counts import Binomial, NegativeBinomial, Poisson
from pystem.parts import Common, Field, Nugget, Site

KEYS = {"site": "site", "time": "time", "coords": ["x", "y"]}
GERMAN = {"site": "station", "time": "date", "coords": ["x_km", "y_km"]}
COD = "density ~ C(year) + I(np.log(depth) - 5) + I((np.log(depth) - 5) ** 2)"
COD_PARTS = {"lasting": Field("permanent"), "yearly": Field()}
VARIANCE, RANGE, PERSISTENCE, SLOPE = 0.6, 30.0, 0.7, 0.5


def simulated(
    family: Family, level: float, sites: int, times: int, seed: int, variance: float = VARIANCE
) -> pd.DataFrame:
    """A persistent field and one covariate, drawn here and not by the model."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (sites, 2))
    space = np.exp(-np.linalg.norm(places - places[:, None], axis=-1) / RANGE)
    memory = PERSISTENCE ** np.abs(np.arange(times) - np.arange(times)[:, None])
    field, wind = rng.standard_normal((2, times, sites))
    field = np.linalg.cholesky(variance * memory) @ field @ np.linalg.cholesky(space).T
    when, site = np.indices((times, sites)).reshape(2, -1)
    z = family.draw(level + SLOPE * wind + field, 1.0, rng).ravel()
    columns = {"x": places[site, 0], "y": places[site, 1], "wind": wind.ravel(), "z": z}
    return pd.DataFrame({"site": site, "time": when} | columns)


def fitted(table: pd.DataFrame, family: Family, parts: dict | None = None, **options):
    parts = parts or {"field": Field("ar1")}
    return pystem.SpaceTimeModel.from_formula(
        "z ~ wind", table, **KEYS, family=family.name, parts=parts, **options
    ).fit(cov_type="oim", progress=False)


def against_glmmtmb() -> None:
    """A field that is new at each time, and a level for each site."""
    rows = []
    for family, name in [
        (NegativeBinomial(0.5), "nbinom2"),
        (Gamma(0.4), 'Gamma("log")'),
        (Tweedie(2.0, 1.4), "tweedie"),
    ]:
        table = simulated(family, 1.0, 15, 20, 0)
        parts = {"field": Field(), "site": Site("permanent")}
        ours = fitted(table, family, parts, approximation="laplace")
        terms = "z ~ wind + exp(place + 0 | year) + (1 | site)"
        if (theirs := glmmtmb(table, terms, name)) is None:
            return
        sigma, (sd, scale, site_sd) = theirs["sigma"], np.exp(theirs["theta"])
        dispersion = {"nbinom2": 1 / sigma, "tweedie": sigma}.get(name, sigma**2)
        estimates = [*theirs["beta"], sd**2, scale, site_sd**2, dispersion, *theirs["power"]]
        gap = np.abs((ours.params - estimates) / ours.bse).max()
        rows.append([family.name, f"{ours.llf:.5f}", f"{theirs['llf']:.5f}", f"{gap:.4f}"])
    print_table(["Family", "pystem", "glmmTMB", "Largest difference, in standard errors"], rows)


def sparse() -> None:
    """The estimate of the field's variance over the truth."""
    rows, low = [], np.log(0.1) - (VARIANCE + SLOPE**2) / 2
    for name, family, level, variance, sites, times, replicates in [
        ("0 or 1", Binomial(), 0.0, 2.0, 20, 40, 100),
        ("0 or 1", Binomial(), 0.0, 2.0, 30, 100, 50),
        ("0 or 1", Binomial(), 0.0, VARIANCE, 30, 60, 100),
        ("0 or 1", Binomial(), 0.0, VARIANCE, 40, 250, 20),
        ("Poisson, mean 0.1", Poisson(), low, VARIANCE, 30, 60, 100),
    ]:
        rows.append([name, variance, f"{sites} by {times}", replicates])
        # Laplace's method is slow on its false peak, so it gets few replicates.
        for approximation, count in (("ep", replicates), ("laplace", 10)):
            tables = (simulated(family, level, sites, times, i, variance) for i in range(count))
            fits = [fitted(table, family, approximation=approximation) for table in tables]
            ratios = pd.Series([fit.params["field.var"] for fit in fits]) / variance
            rows[-1].append(f"{ratios.mean():.2f} ± {ratios.sem():.2f}; {ratios.median():.2f}")
    headers = ["Data", "Variance", "Sites by times", "Replicates", "EP: mean; median", "Laplace"]
    print_table(headers, rows)


def coverage(replicates: int = 200) -> None:
    """Of the slope's 95% interval, at 12 sites and 20 times."""
    rows = []
    for family in (
        StudentT(0.5, 4.0),
        Poisson(),
        NegativeBinomial(0.5),
        Binomial(),
        Gamma(0.4),
        Tweedie(2.0, 1.4),
    ):
        tables = (simulated(family, 0.0, 12, 20, seed) for seed in range(replicates))
        with warnings.catch_warnings(action="ignore"):
            fits = [fitted(table, family) for table in tables]
        low, high = np.array([fit.conf_int().loc["wind"] for fit in fits]).T
        covered = (low < SLOPE) & (high > SLOPE)
        converged = np.array([fit.mle_retvals["converged"] for fit in fits])
        shares = [f"{each.mean():.1%}" for each in (covered, covered[converged])]
        rows.append([family.name, shares[0], converged.sum(), shares[1]])
    print_table(["Family", "Coverage", f"Converged, of {replicates}", "Coverage of those"], rows)


def german(table: pd.DataFrame, **options):
    parts = {
        "weather": Field("ar1"),
        "national": Common("ar1"),
        "station": Site("permanent"),
    }
    if "family" not in options:
        parts["noise"] = Nugget()
    return pystem.SpaceTimeModel.from_formula(
        "np.log1p(pm10) ~ altitude_m", table, **GERMAN, parts=parts, **options
    ).fit(progress=False)


def spikes() -> None:
    """Every fifth station is held out. In the others, 0.5% of the values are multiplied by 20."""
    data = pystem.datasets.german_pm10()
    out = data["station"].isin(data["station"].unique()[::5])
    held, clean = data[out], data[~out]
    spiked = np.random.default_rng(0).permutation(len(clean)) < 0.005 * len(clean)
    dirty = clean.assign(pm10=clean["pm10"] * np.where(spiked, 20, 1))
    fits = {
        "Gaussian, clean data": german(clean),
        "Gaussian, spikes": german(dirty),
        "Student's t, spikes": (robust := german(dirty, family="student_t")),
    }
    rows = []
    for name, fit in fits.items():
        errors = fit.krige(held, scale="original", kind="observation")["mean"] - held["pm10"]
        rows.append([name, f"{np.sqrt(np.mean(errors**2)):.2f}", fit.mle_retvals["converged"]])
    print_table(["Fit", "RMSE at held-out stations", "Converged"], rows)
    listed = robust.outliers(spiked.sum()).merge(dirty[spiked], on=["station", "date"])
    print(f"{len(listed)} of the first {spiked.sum()} outliers are spikes.\n")


def censoring() -> None:
    """The lowest 30% of the German values."""
    data = pystem.datasets.german_pm10()
    limit = data["pm10"].quantile(0.3)
    low = data["pm10"] < limit
    fits = {
        "Uncensored": german(data),
        "`below_limit`": german(
            data.assign(pm10=data["pm10"].mask(low, limit), low=low), below_limit="low"
        ),
        "Half the limit": german(data.assign(pm10=data["pm10"].mask(low, limit / 2))),
    }
    table = pd.DataFrame({name: fit.params for name, fit in fits.items()}).map("{:.4g}".format)
    full = fits["Uncensored"]
    losses = [f"{full.llf - full.model.loglike(fit.params):.0f}" for fit in fits.values()]
    table.loc["Loss of the uncensored log-likelihood"] = losses
    print_table(["Parameter", *table], table.reset_index().to_numpy())


def glm_log_score(formula: str, train: pd.DataFrame, test: pd.DataFrame, family: Family) -> float:
    """Of a regression by statsmodels, with the family's own parameters at their maximum."""
    y, exog = model_matrix(formula, train)
    new_y, new_exog = y.model_spec.get_model_matrix(test), exog.model_spec.get_model_matrix(test)
    y, new_y = y.to_numpy().ravel(), new_y.to_numpy().ravel()
    bounds = [(1e-3, 1e3), (1.05, 1.95)][: len(family.values)]
    for _ in range(3):
        own = family.values[-1]
        kind = sm.families.NegativeBinomial(alpha=own) if family.discrete else None
        beta = sm.GLM(y, exog, kind or sm.families.Tweedie(var_power=own)).fit().params

        def loss(values: np.ndarray, at: Family = family, x: pd.Series = exog @ beta) -> float:
            return -at.at(values).log_density(y, x.to_numpy()).sum()

        family = family.at(optimize.minimize(loss, family.values, bounds=bounds).x)
    return -family.log_density(new_y, (new_exog @ beta).to_numpy()).mean()


def survey(table: pd.DataFrame, parts: dict | None = COD_PARTS, formula: str = COD):
    keys = {"time": "year", "coords": ["x_km", "y_km"], "family": "tweedie"}
    return pystem.SpaceTimeModel.from_formula(formula, table, **keys, parts=parts).fit(
        progress=False
    )


def held_out(fit, test: pd.DataFrame, response: str) -> float:
    """The log score of new rows."""
    family = FAMILIES[fit.model.family]
    link, family = fit.krige(test), family.at(fit.params[list(family.kinds)].to_numpy())
    return log_score(family, link["mean"], link["mean_se"], test[response])


def fifth(data: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Four rows in five, and the others."""
    out = np.random.default_rng(0).permutation(len(data)) % 5 == 0
    return data[~out], data[out]


def cod() -> None:
    """One tow in five is held out."""
    if (data := shared_table("pacific_cod.csv")) is not None:
        train, test = fifth(data)
        scores = (
            held_out(survey(train), test, "density"),
            glm_log_score(COD, train, test, Tweedie()),
        )
        print_table(["Log score", "Tweedie GLM"], [[f"{score:.3f}" for score in scores]])


def cod_index() -> None:
    """The biomass in tonnes on the survey's cells of 4 km², from densities in kg per km²."""
    if (data := shared_table("pacific_cod.csv")) is None:
        return
    start, fit = time.process_time(), survey(data)
    print(f"The fit took {time.process_time() - start:.0f} s of processor time.\n")
    grid, years = shared_table("pacific_cod_grid.csv"), sorted(data["year"].unique())
    start, index = (
        time.process_time(),
        fit.aggregate(
            grid.assign(area=4e-3), times=years, regions="all", weights="area", total=True, rng=0
        ),
    )
    print(f"The index took {time.process_time() - start:.0f} s.\n")
    print_table(list(index), index.round().astype(int).to_numpy())


def flu() -> None:
    """The default parts. A fit to the first seven years forecasts each week of the eighth."""
    if (data := shared_table("german_flu.csv.gz")) is None:
        return
    angle = 2 * np.pi * data["week"] / 52
    data = data.assign(sine=np.sin(angle), cosine=np.cos(angle), size=np.log(data["pop_frac"]))
    train, test = data[data["week"] <= 364], data[data["week"] > 364]
    formula = "cases ~ sine + cosine + size"
    keys = {"site": "district", "time": "week", "coords": ["x", "y"], "family": "negative_binomial"}
    for table in (data, train):
        start = time.process_time()
        fit = pystem.SpaceTimeModel.from_formula(formula, table, **keys).fit(progress=False)
        seconds, reason = time.process_time() - start, fit.mle_retvals["reason"]
        print(f"{table['week'].max()} weeks took {seconds:.0f} s of processor time: {reason}.\n")
    # Each forecast needs a new posterior, so the half year before it stands for all of its past.
    scores, weeks = [], np.arange(365, 417)
    for week in weeks:
        past, now = data[data["week"].between(week - 26, week - 1)], data[data["week"] == week]
        scores.append(held_out(fit.apply(past), now, "cases"))
    theirs = glm_log_score(formula, train, test[test["week"].isin(weeks)], NegativeBinomial())
    print_table(["Log score", "Seasonal GLM"], [[f"{np.mean(scores):.3f}", f"{theirs:.3f}"]])


def defaults() -> None:
    """The default parts beside simpler ones, with one row in five held out."""
    names = ("pacific_cod.csv", "missouri_wrens.csv", "german_flu.csv.gz")
    tows, wrens, cases = (shared_table(name) for name in names)
    if tows is None:
        return
    wrens = wrens.dropna(subset="count").assign(present=lambda it: 1.0 * (it["count"] > 5))
    pm10 = pystem.datasets.german_pm10().query("date < '2005-02-01' and pm10 > 0")
    routes = {"site": "route", "time": "year", "coords": ["lon", "lat"], "distance": "great_circle"}
    districts = {"site": "district", "time": "week", "coords": ["x", "y"]}
    cases = cases[cases["week"].between(361, 380) & (cases["district"] > 9000)]
    places = {"time": "year", "coords": ["x_km", "y_km"]}
    rows = []
    for name, formula, data, keys, family in [
        ("Cod, 2003 to 2007", COD, tows.query("year <= 2007"), places, "tweedie"),
        ("Wrens", "count ~ 1", wrens, routes, "negative_binomial"),
        ("Wrens", "count ~ 1", wrens, routes, "poisson"),
        ("Wrens, more than 5", "present ~ 1", wrens, routes, "binomial"),
        ("Influenza in Bavaria, 20 weeks", "cases ~ 1", cases, districts, "negative_binomial"),
        ("PM10, January", "pm10 ~ altitude_m", pm10, GERMAN, "gamma"),
        ("PM10, January", "pm10 ~ altitude_m", pm10, GERMAN, "student_t"),
    ]:
        (train, test), scores = fifth(data), []
        for parts in (None, [Field("ar1")], [Field("permanent"), Field()]):
            fit = pystem.SpaceTimeModel.from_formula(
                formula, train, **keys, family=family, parts=parts
            ).fit(progress=False)
            scores.append(f"{held_out(fit, test, formula.split()[0]):.3f}")
        rows.append([name, family, *scores])
    print_table(["Data", "Family", "Default", "A fading field", "A lasting and a new field"], rows)


STUDIES = [against_glmmtmb, sparse, coverage, spikes, censoring, cod, cod_index, flu, defaults]

if __name__ == "__main__":
    for study in STUDIES:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"### {study.__name__}\n", flush=True)
            study()
