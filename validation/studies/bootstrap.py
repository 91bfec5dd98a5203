"""The bootstrap study of Fassò and Cameletti, rerun, with their Tables 1 and 2 beside ours."""

from typing import Any

from benchmarks.timing import print_table
from pystem.assess import bootstrap as statistics
from validation.paper_design import Design, paper_fit

REPLICATES = 500

# From "A general spatio-temporal model for environmental data": estimate, standard error,
# interval, Jarque-Bera p-value and δ.
TABLE_1 = {
    "spatial_var": (0.09822, 0.00518, 0.09003, 0.10932, 0.00338, 0.00064),
    "1 / range": (0.01026, 0.00072, 0.00888, 0.01171, 0.00003, 0.00009),
    "nugget_var": (0.00955, 0.00073, 0.00831, 0.01104, 0.29876, 0.00009),
    "Intercept": (3.92176, 0.04544, 3.82501, 4.00270, 0.20689, 0.00566),
    "PE25": (0.00312, 0.00011, 0.00292, 0.00333, 0.02227, 0.00001),
    "PE10": (0.05225, 0.00155, 0.04933, 0.05559, 0.47062, 0.00019),
    "MH": (-1.12573, 0.04007, -1.21955, -1.05404, 0.08181, 0.00499),
    "UL": (-0.28341, 0.00972, -0.30232, -0.26355, 0.26641, 0.00121),
    "A": (-0.65517, 0.03499, -0.71378, -0.58916, 0.00684, 0.00436),
    "transition.k1": (0.95992, 0.02163, 0.90575, 0.98126, 0.00000, 0.00269),
    "transition.k2": (0.95955, 0.01775, 0.91197, 0.97825, 0.00000, 0.00221),
    "transition.k3": (0.69868, 0.04257, 0.61156, 0.77008, 0.00001, 0.00530),
    "transition.k4": (0.95449, 0.01782, 0.89981, 0.97508, 0.00000, 0.00222),
    "state_cov.k1": (0.08022, 0.02134, 0.04716, 0.12966, 0.00121, 0.00266),
    "state_cov.k2": (0.15302, 0.01575, 0.12233, 0.18702, 0.06784, 0.00196),
    "state_cov.k3": (0.19784, 0.01622, 0.16269, 0.23065, 0.36686, 0.00202),
    "state_cov.k4": (0.15813, 0.01518, 0.13166, 0.19034, 0.18700, 0.00189),
    "initial_mean.k1": (1.87361, 1.17414, -2.42291, 2.10978, 0.02022, 0.14621),
    "initial_mean.k2": (2.46252, 1.09549, -2.09878, 2.16162, 0.00199, 0.13642),
    "initial_mean.k3": (0.01116, 1.22953, -2.31542, 2.55819, 0.17976, 0.15311),
    "initial_mean.k4": (0.57224, 1.09835, -2.38474, 2.06554, 0.06271, 0.13677),
}
# Percent not converged; iterations' mean, upper quartile and maximum.
TABLE_2 = {4: (0.6, 8.6, 10, 14), 6: (2.2, 9.96, 11, 19), 8: (3, 13.5, 15, 23)}


def print_estimates(design: Design, results: Any, replicates: Any) -> None:
    """Table 1. The paper's θ is 1 / range, whose analytic error comes from the delta method."""
    inverse = {"1 / range": lambda table: 1 / table["range"]}
    draws = replicates.draws[replicates.replicates["converged"]].assign(**inverse)[list(TABLE_1)]
    estimates, truth, analytic = dict(results.params), design.truth, dict(results.bse)
    analytic["1 / range"] = analytic["range"] / estimates["range"] ** 2
    estimates["1 / range"], truth["1 / range"] = 1 / estimates["range"], 1 / truth["range"]
    errors = statistics.standard_errors(draws.to_numpy())
    limits = statistics.percentile_intervals(draws.to_numpy(), 0.05)
    pvalues = statistics.jarque_bera_pvalues(draws.to_numpy())
    deltas = statistics.accuracy(errors, len(draws))
    rows = []
    for i, (name, paper) in enumerate(TABLE_1.items()):
        ours = (estimates[name], errors[i], *limits[i], pvalues[i], deltas[i])
        for source, (estimate, error, lower, upper, pvalue, delta) in (
            ("", ours),
            ("paper", paper),
        ):
            first = [f"*{source}*", ""] if source else [f"`{name}`", f"{truth[name]:.4g}"]
            second = [f"{estimate:.4g}", f"{error:.3g}", "" if source else f"{analytic[name]:.3g}"]
            third = [f"{lower:.4g} to {upper:.4g}", f"{pvalue:.3f}", f"{delta:.2g}"]
            rows.append(first + second + third)
    headers = ["Parameter", "True", "Estimate", "Bootstrap s.e.", "Analytic s.e.", "95% interval"]
    print_table([*headers, "Jarque-Bera p", "δ"], rows)


def effort(order: int, replicates: Any) -> list[str]:
    """A row of Table 2, with the paper's figures in brackets."""
    table = replicates.replicates
    counts = table["iterations"]
    ours = (100 * (~table["converged"]).mean(), counts.mean(), counts.quantile(0.75), counts.max())
    return [str(order), *(f"{a:.3g} ({b:.3g})" for a, b in zip(ours, TABLE_2[order], strict=True))]


def main() -> None:
    efforts = []
    for order in TABLE_2:
        design, results = paper_fit(order)
        replicates = results.bootstrap(REPLICATES, rng=order, n_jobs=-1, progress=False)
        if order == 4:
            print_estimates(design, results, replicates)
        efforts.append(effort(order, replicates))
    headers = ["p", "Not converged, %", "Iterations: mean", "Upper quartile", "Maximum"]
    print_table(headers, efforts)


if __name__ == "__main__":
    main()
