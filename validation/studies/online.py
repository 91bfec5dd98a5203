"""The online filter against exact quadrature, in the paper's simulations, and on real counts.

Name parts to run only those: ``python -m validation.studies.online exact wrens``.
"""

import sys
import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

import pystem
from benchmarks.timing import print_table, shared_table
from pystem.errors import PystemWarning
from pystem.parallel.executors import Executor
from validation.field_quadrature import (
    SITES,
    TRUTH,
    exact_posterior,
    exposure_for,
    simulate_field,
)
from validation.online_shortcut import last_estimate

SEEDS, TIMES = 10, 100
PAPER_RANGES = np.append(0, 10 ** -(2 - 0.015 * np.arange(101)))
PAPER = {
    "ranges": PAPER_RANGES,
    "coarse_ranges": PAPER_RANGES[3::8],
    "prior": pystem.FieldPrior.paper(),
    "n_samples": 50,
}
SCENARIOS = {
    "Gaussian, τ = 1000": {"family": "gaussian", "nugget_var": 1e-3} | PAPER,
    "Poisson, τ = 1000": {"family": "poisson", "exposure": 1000} | PAPER,
    "Poisson, mean 5": {"family": "poisson", "exposure": exposure_for(5)},
}
SCENARIOS["Poisson, mean 5, 1,200 samples"] = SCENARIOS["Poisson, mean 5"] | {"n_samples": 1200}
REPLICATES = dict(zip(SCENARIOS, (100, 100, 50, 30), strict=True))
EXACT_SAMPLES = {1000: 300, 2: 8000}
OFFLINE_HEADERS = ["t", "Method", *(f"`{name}`" for name in TRUTH)]
MEANS = ["const", "persistence", "innovation_var"]


def observe(field: np.ndarray, options: dict, rng: np.random.Generator) -> np.ndarray:
    if options["family"] == "poisson":
        return rng.poisson(options["exposure"] * np.exp(field)).astype(float)
    return rng.normal(field, np.sqrt(options["nugget_var"]))


def beside_quadrature(tau: float, seeds: int, **settings) -> tuple[list, np.ndarray, object]:
    """Each seed's last estimate, the exact log Bayes factors, and the posterior at their peak."""
    options, rng = {"family": "gaussian", "nugget_var": 1 / tau}, np.random.default_rng(8)
    y = observe(simulate_field(TIMES, rng), options, rng)
    options |= {"prior": pystem.FieldPrior.paper(), **settings}
    estimates = [
        last_estimate(pystem.OnlineFilter(SITES, rng=seed, **options), y) for seed in range(seeds)
    ]
    ranges = estimates[0].log_bayes_factors.index
    exact = [exact_posterior(y, SITES, range_, 1 / tau) for range_ in ranges]
    curve = np.array([each.log_evidence for each in exact])
    return estimates, curve, exact


def exact_rows(tau: float) -> list[list[str]]:
    grids = {"ranges": np.geomspace(0.025, 0.1, 15), "coarse_ranges": 8}
    (estimate,), curve, exact = beside_quadrature(tau, 1, n_samples=EXACT_SAMPLES[tau], **grids)
    best = estimate.log_bayes_factors.to_numpy().argmax()
    found = np.append(estimate.params[MEANS], estimate.state_mean)
    errors = np.append(estimate.mc_error[MEANS], estimate.state_mc_error)
    mean, sd = exact[best].mean, exact[best].sd
    worst_site = 3 + np.abs((found - mean) / sd)[3:].argmax()
    names = {i: f"`{name}`" for i, name in enumerate(MEANS)} | {worst_site: "Field, worst site"}
    rows = [
        [name, f"{mean[i]:.4f}", f"{found[i]:.4f}", f"{errors[i]:.4f}", f"{errors[i] / sd[i]:.2f}"]
        for i, name in names.items()
    ]
    factors, curve = estimate.log_bayes_factors.to_numpy(), curve - curve[best]
    worst = np.abs(factors - curve).argmax()
    figures = (curve[worst], factors[worst], estimate.log_bayes_factor_errors.iloc[worst])
    rows.append(["Log Bayes factor, worst range", *(f"{each:.3f}" for each in figures), ""])
    figures = (
        grids["ranges"][curve.argmax()],
        estimate.params["range"],
        estimate.mc_error["range"],
    )
    rows.append(["`range`", *(f"{each:.4f}" for each in figures), ""])
    return [[f"{tau:g}", *row] for row in rows]


def exact() -> None:
    print_table(
        ["τ", "Quantity", "Exact", "Filter", "`mc_error`", "`mc_error` / posterior sd"],
        [row for tau in EXACT_SAMPLES for row in exact_rows(tau)],
    )


def error_rows(tau: float) -> list[list[str]]:
    estimates, curve, exact = beside_quadrature(tau, SEEDS)
    truth = exact[curve.argmax()]
    actual = np.array([each.params[MEANS] for each in estimates]) - truth.mean[:3]
    reported = np.array([each.mc_error[MEANS] for each in estimates])
    return [
        [f"{tau:g}", name, *(f"{each:.2f}" for each in np.sqrt(np.mean(errors**2, axis=0)))]
        for name, errors in (
            ("Actual", actual / truth.sd[:3]),
            ("Reported", reported / truth.sd[:3]),
        )
    ]


def errors() -> None:
    """With the default sizes: the root mean square error over seeds, in posterior sds."""
    print_table(
        ["τ", "Error", *(f"`{name}`" for name in MEANS)],
        [row for tau in EXACT_SAMPLES for row in error_rows(tau)],
    )


@dataclass(frozen=True)
class Replicate:
    """One simulated series of a scenario: the last estimate's errors, and which intervals hold."""

    scenario: str

    def __call__(self, number: int) -> pd.DataFrame:
        options = SCENARIOS[self.scenario]
        rng = np.random.default_rng([list(SCENARIOS).index(self.scenario), number])
        field = simulate_field(TIMES, rng)
        online = pystem.OnlineFilter(SITES, rng=rng, **options)
        estimate = last_estimate(online, observe(field, options, rng))
        truth, limits, state = pd.Series(TRUTH), estimate.conf_int(), estimate.state_conf_int()
        error, missed = estimate.params - truth, estimate.state_mean - field[-1]
        table = pd.DataFrame({"error": error, "square": error**2})
        table["held"] = 1.0 * truth.between(limits[0], limits[1])
        held = (state[0] <= field[-1]) & (field[-1] <= state[1])
        table.loc["state_mean"] = missed.mean(), np.mean(missed**2), held.mean()
        return table


def replicate_rows(scenario: str, tables: list[pd.DataFrame]) -> list[list[str]]:
    return [
        [
            scenario,
            f"`{name}`",
            f"{rows['error'].mean():+.4f} ± {rows['error'].sem():.4f}",
            f"{np.sqrt(rows['square'].mean()):.4f}",
            f"{rows['held'].mean():.0%}",
        ]
        for name, rows in pd.concat(tables).groupby(level=0, sort=False)
    ]


def section4() -> None:
    rows = []
    for scenario, count in REPLICATES.items():
        tables: dict[int, pd.DataFrame] = {}
        Executor(-1).run(Replicate(scenario), range(count), tables.__setitem__, scenario)
        rows += replicate_rows(scenario, list(tables.values()))
    print_table(["Data", "Quantity", "Bias", "RMSE", "Coverage"], rows)


def with_intervals(fit, alpha: float, form: str = ".3f") -> list[str]:
    table = fit.conf_int(alpha).assign(value=fit.params)
    return [f"{v:{form}} ({low:{form}}, {high:{form}})" for low, high, v in table.to_numpy()]


def offline_rows(scenario: str, times: tuple[int, ...]) -> list[list[str]]:
    options, rng = SCENARIOS[scenario] | {"n_samples": 300}, np.random.default_rng(5)
    y = observe(simulate_field(times[-1], rng), options, rng)
    online, rows = pystem.OnlineFilter(SITES, rng=1, **options), []
    for start, t in pairwise((0, *times)):
        model = pystem.FieldModel(
            y[:t], np.ones((t, len(SITES), 1)), coords=SITES, family="poisson",
            exposure=options["exposure"],
        )  # fmt: skip
        draws = model.sample(
            400, chains=2, warmup=100, prior=options.get("prior"), rng=1, progress=False
        )
        assert draws.r_hat.max() < 1.05
        rows.append([str(t), "Online", *with_intervals(last_estimate(online, y[start:t]), 0.01)])
        rows.append(["", "MCMC", *with_intervals(draws, 0.01)])
    return rows


def section5() -> None:
    print_table(OFFLINE_HEADERS, offline_rows("Poisson, τ = 1000", (50, 100, 250, 500)))


def small_counts() -> None:
    print_table(OFFLINE_HEADERS, offline_rows("Poisson, mean 5", (50, 500)))


def error_at(count: int, tau: float) -> str:
    """The persistence's error after 30 times with the default sizes, in posterior sds."""
    coords, rng = np.arange(count) / 10, np.random.default_rng(count)
    y = rng.normal(simulate_field(30, rng, coords), tau**-0.5)
    options = {"family": "gaussian", "nugget_var": 1 / tau, "prior": pystem.FieldPrior.paper()}
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = last_estimate(pystem.OnlineFilter(coords, rng=1, **options), y)
    mark = "!" * any("field unknown" in str(each.message) for each in caught)
    truth = exact_posterior(y, coords, estimate.params["range"], 1 / tau)
    actual = (estimate.params["persistence"] - truth.mean[1]) / truth.sd[1]
    return f"{actual:+.2f} ({estimate.mc_error['persistence'] / truth.sd[1]:.2f}) {mark}".strip()


def sites() -> None:
    taus = (1000, 50, 5)
    print_table(
        ["Sites", *(f"τ = {tau}" for tau in taus)],
        [[count, *(error_at(count, tau) for tau in taus)] for count in (11, 25, 50, 100)],
    )


def wrens() -> None:
    """Each year is forecast before the filter sees it, from the third on."""
    if (data := shared_table("missouri_wrens.csv")) is None:
        return
    layout = {"site": "route", "time": "year", "coords": ["lon", "lat"]}
    layout |= {"family": "poisson", "distance": "great_circle"}
    rows = []
    for samples in (300, 1500):
        online = pystem.OnlineFilter.from_formula(
            "count ~ 1", data, n_samples=samples, history=True, rng=1, **layout
        )
        held = []
        for _, year in data.groupby("year"):
            if online.nobs >= 2:
                both = year.dropna().merge(online.forecast(kind="observation"), on="route")
                held += both["count"].between(both["mean_ci_lower"], both["mean_ci_upper"]).tolist()
            online.update(year)
        ancestors = online.history.ess["ancestors"].iloc[5:].min()
        cells = with_intervals(online.estimate, 0.05, ".3g")
        rows.append([f"Online, {samples:,}", *cells, f"{ancestors:.1f}", f"{np.mean(held):.1%}"])
    model = pystem.FieldModel.from_formula("count ~ 1", data, **layout)
    draws = model.sample(400, chains=2, warmup=100, rng=1, progress=False)
    assert draws.r_hat.max() < 1.05
    rows.append(["MCMC", *with_intervals(draws, 0.05, ".3g"), "", ""])
    names = [f"`{name}`" for name in draws.params.index]
    print_table(["Method", *names, "Fewest ancestors after year 5", "Forecast coverage"], rows)


def main() -> None:
    studies = (exact, errors, sites, section4, section5, small_counts, wrens)
    parts = {part.__name__: part for part in studies}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PystemWarning)
        for name in sys.argv[1:] or parts:
            parts[name]()


if __name__ == "__main__":
    main()
