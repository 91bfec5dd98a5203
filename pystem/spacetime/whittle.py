"""Where a `SpaceTimeModel` uses the Whittle likelihood: to start a fit, to guide it, or to end it.

For a quick fit of any model, call ``spec.estimator.maximize({}, {}, FitOptions(WHITTLE))``. The
`Fit` `is_whittle`, unless the Whittle likelihood cannot state the model and the fit is an exact
one. Two Whittle likelihoods of the same data can be compared, to within a few units.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pystem.fit.maximize import QUASI_NEWTON, maximize
from pystem.fit.objective import Objective
from pystem.fit.options import FitOptions, Start
from pystem.fit.specification import Fit
from pystem.fit.surrogate import Surrogate
from pystem.solvers.blocks.solver import BlockSolver
from pystem.solvers.whittle.blocks import WhittleBlockSolver
from pystem.solvers.whittle.solver import WhittleSolver
from pystem.solvers.whittle.spectra import UnstatedError
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup

WHITTLE = "whittle"
# With fewer times, or cells, an exact run is about as cheap. With more gaps, they are the cost.
_LEAST_TIMES, _LEAST_CELLS, _MOST_GAPS = 50, 2000, 0.5
_DRAWS_PER_GAP_SHARE, _MOST_DRAWS = 60, 16

AnyWhittleSolver = WhittleSolver | WhittleBlockSolver


def whittle_solver(spec: SpaceTimeSetup, asked: bool = False) -> AnyWhittleSolver:
    """The solver of the model's Whittle likelihood, on blocks if the model is.

    It raises `UnstatedError` if there is none, or if it gains little and was not `asked` for.
    """
    assembly, design = spec.assembly, spec.assembly.design()
    if assembly.families.approximation is not None:
        raise UnstatedError("the data are not plain Gaussian ones")
    if assembly.instruments.gain_names:
        raise UnstatedError("a source has a gain")
    if not asked and assembly.dispersion.terms:
        raise UnstatedError("a derivative for each site's variance costs as much as an exact run")
    times, cells = design.observed.any(axis=1).sum(), design.observed.sum()
    if times < 2 or (not asked and (times < _LEAST_TIMES or cells < _LEAST_CELLS)):
        raise UnstatedError("the record is too short")
    own = assembly.gaussian_solver
    blocks = own if isinstance(own, BlockSolver) and not own.exact else None
    if not (own.exact or blocks):
        raise UnstatedError("its blocks are not blocks of sites")
    solver = WhittleSolver(design.take(blocks.partition.typical) if blocks else design)
    if solver.basis.gap_share > _MOST_GAPS:
        raise UnstatedError("most of the table of times by sites is gaps")
    if blocks:
        return WhittleBlockSolver(blocks)
    if not asked:
        return solver
    # The random signs then move an estimate by about a sixth of its standard error.
    draws = int(np.clip(_DRAWS_PER_GAP_SHARE * solver.basis.gap_share, 2, _MOST_DRAWS))
    return WhittleSolver(design, solver.basis.cuts, draws, solver.spectra)


def on_solver(spec: SpaceTimeSetup, solver: Any) -> SpaceTimeSetup:
    """A copy of the model with a Whittle solver. It has a likelihood, and makes no predictions."""
    return spec.with_assembly(spec.assembly.for_search(solver, 0.0, 0.0))


def why_unused(spec: SpaceTimeSetup) -> str:
    """Why a fit that asked for the Whittle likelihood did without it."""
    try:
        on_solver(spec, whittle_solver(spec, asked=True)).likelihood.posterior(
            spec.estimator.start({})
        )
    except UnstatedError as error:
        return str(error)
    return "it had no value at the start"


def surrogate_of(spec: SpaceTimeSetup, asked: bool = False) -> Surrogate | None:
    """The Whittle likelihood and EM's bounds on it, for a model that is not on blocks."""
    try:
        solver = whittle_solver(spec, asked)
    except UnstatedError:
        return None
    if not isinstance(solver, WhittleSolver):
        return None
    return Surrogate(
        on_solver(spec, solver.for_steps()).likelihood,
        lambda: on_solver(spec, solver.for_steps(holding=True)).likelihood,
    )


def stops_at_whittle(spec: SpaceTimeSetup, options: FitOptions) -> bool:
    """Whether a fit ends on the Whittle likelihood: if asked to, or on blocks at their tolerance.

    One pass over the blocks that is exact in time would cost more than the whole fit.
    """
    solver = spec.assembly.gaussian_solver
    return options.method == WHITTLE or (not solver.exact and options.tol >= solver.tolerance)


def maximize_whittle(
    spec: SpaceTimeSetup,
    start: Start,
    fixed: dict[str, float],
    options: FitOptions,
    objective: Objective[Any],
) -> Fit[SpaceTimeParameters] | None:
    """The maximum of the Whittle likelihood, if it is asked for or the model is on blocks."""
    asked, on_blocks = options.method == WHITTLE, not spec.assembly.gaussian_solver.exact
    if not (asked or (on_blocks and options.method == QUASI_NEWTON)):
        return None
    final = stops_at_whittle(spec, options)
    if not final and not isinstance(start, Mapping):
        return None
    with suppress(UnstatedError), warnings.catch_warnings():
        if not final:
            warnings.simplefilter("ignore", ConvergenceWarning)
        solver = whittle_solver(spec, asked)
        options = replace(options, method=QUASI_NEWTON, tol=max(options.tol, solver.tolerance))
        if isinstance(solver, WhittleSolver):
            model, surrogate = on_solver(spec, solver.for_steps()), surrogate_of(spec, asked)
            return maximize(model, start, fixed, options, None, (), objective, surrogate, True)
        with solver.for_steps().searching(spec.assembly.gaussian_values) as (*samples, whole):
            samples = [] if spec.assembly.boxcox.names else samples  # A Jacobian needs every cell.
            rough = [(on_solver(spec, each).likelihood, each.tolerance) for each in samples]
            model = on_solver(spec, whole)
            return maximize(model, start, fixed, options, None, rough, objective, None, True)
    return None
