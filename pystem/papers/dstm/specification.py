"""The general linear dynamic spatio-temporal model, as fitting and prediction see it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pystem._arrays import Array
from pystem.data.panel import Panel
from pystem.data.recoding import relearnt_loadings
from pystem.errors import InputError
from pystem.fit.description import Description
from pystem.fit.maximize import check_method
from pystem.fit.options import FitOptions, Start
from pystem.fit.specification import Fit, RoleOf, Specification
from pystem.papers.dstm import by_time
from pystem.papers.dstm.checks import check_identified
from pystem.papers.dstm.form import DSTMParameters
from pystem.papers.dstm.instrument_tables import new_rows
from pystem.papers.dstm.moments import moment_estimates, starting_values
from pystem.papers.dstm.prediction import DSTMPrediction, by_moments
from pystem.papers.dstm.sensors import with_tracks
from pystem.papers.dstm.setup import DSTMSetup
from pystem.papers.latent import growth_remarks
from pystem.papers.m_steps import EMStep
from pystem.papers.statespace import (
    StateSpaceEstimator,
    StateSpaceLikelihood,
    StateSpaceRebuilder,
)
from pystem.parameters.layout import Masks
from pystem.solvers.statespace.smoothing import Smoothing
from pystem.spatial.basis import EOF, Polynomial


class DSTMLikelihood(StateSpaceLikelihood[DSTMParameters]):
    """The likelihood of a `DSTM`."""

    spec: DSTMSetup

    def matrix_gradients(
        self, parameters: DSTMParameters, smoothing: Smoothing
    ) -> Mapping[str, Array | float]:
        form, at = self.spec.form, parameters
        gradients = form.state.gradients(smoothing)
        gradients |= form.readings.gradients(at.offsets, at.gains, at.obs_cov, smoothing)
        if form.errors.structure != "fixed":
            gradients["obs_cov"] = form.errors.gradient(smoothing)
        if form.fine.block.names:
            gradients["fine_var"] = form.fine.gradient(smoothing)
        return gradients

    def next_parameters(self, parameters: DSTMParameters, em: EMStep) -> DSTMParameters:
        form, at = self.spec.form, parameters
        transition, state_cov, initial_mean = form.state.m_step(at, em)
        return DSTMParameters(
            em.errors.system.beta,
            transition,
            state_cov,
            form.errors.m_step(at.obs_cov, em),
            initial_mean,
            at.initial_cov,
            form.fine.m_step(at.fine_var, em),
            *form.readings.m_step(at.offsets, at.gains, at.obs_cov, em),
        )


class DSTMEstimator(StateSpaceEstimator[DSTMParameters]):
    """How a `DSTM` is fitted."""

    spec: DSTMSetup

    def start_parameters(self, free: Masks) -> DSTMParameters:
        return starting_values(self.spec.form)

    def maximize(
        self, start: Start, fixed: dict[str, float], options: FitOptions
    ) -> Fit[DSTMParameters]:
        check_method(options.method, "moments")
        layout = self.spec.layout
        free = layout.masks(layout.free(fixed))
        check_identified(self.spec.form, free)
        if options.method != "moments":
            return super().maximize(start, fixed, options)
        held = layout.unflatten(layout.named(layout.flatten(layout.template), fixed))
        with self.spec.likelihood.computing(held):
            params = layout.flatten(moment_estimates(self.spec.form, held, free))
        params = layout.valid(layout.named(params, fixed))
        posterior = self.spec.likelihood.posterior(params)
        report = {
            "converged": True,
            "iterations": 0,
            "llf_path": np.array([posterior.llf]),
            "reason": "the method of moments needs no iterations",
            "boundary": [],
        }
        return Fit(
            self.spec, params, fixed, "none", report, {"optimizer": "moments"}
        ).with_posterior(posterior)


class DSTMRebuilder(StateSpaceRebuilder[DSTMParameters]):
    """A `DSTM` on other data."""

    spec: DSTMSetup

    def read_panel(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        endog, tracks = new_rows(
            endog, self.spec.panel, self.spec.form.sensors.instruments, self.spec.form.cells
        )
        if tracks:
            options["track"] = tracks | options.get("track", {})
        return super().read_panel(endog, exog, options, **when)

    def fit_on_more_sites(self, fit: Fit[DSTMParameters], panel: Panel) -> Fit[DSTMParameters]:
        if not self.spec.form.cells_are_sites or self.spec.given_options["cells"] is not None:
            raise InputError("It was told how each of the old sites sees the cells.")
        if not isinstance(self.spec.given_options["basis"], str | EOF | Polynomial):
            raise InputError("It has a state, or a row of its basis, for each site.")
        return fit.moved_to(
            self.with_panel(panel, basis=self.spec.form.basis.widened(self.spec.panel, panel))
        )

    def recoded_options(self, panel: Panel) -> dict[str, Any]:
        basis = self.spec.form.basis
        on_sites = self.spec.given_options["cells"] is None and len(basis.matrix) == len(
            panel.sites
        )
        return relearnt_loadings("basis", basis, panel if on_sites else None)

    def learned_options(self) -> dict[str, Any]:
        learned: dict[str, Any] = {"initial_cov": self.spec.layout.template.initial_cov}
        return (
            learned
            if self.spec.form.basis_is_identity
            else learned | {"basis": self.spec.form.basis}
        )

    def with_panel(
        self, panel: Panel, *, relearn: bool = False, **changes: Any
    ) -> Specification[DSTMParameters]:
        return super().with_panel(panel, relearn=relearn, **self._restated(panel, changes))

    def with_later_times(self, panel: Panel, **future: Any) -> Specification[DSTMParameters]:
        later = panel.times.window(len(self.spec.panel.times), len(panel.times))
        return self.with_panel(panel, **self._joined(later, future))

    def continued(self, panel: Panel, **future: Any) -> Specification[DSTMParameters]:
        joined = self._joined(panel.times, future)
        joined |= by_time.shifted(joined, self.spec.panel.times, panel.times)
        return self.with_panel(panel, **joined)

    def _restated(self, panel: Panel, changes: dict[str, Any]) -> dict[str, Any]:
        """`changes`, and the options that vary in time, for a model on `panel`."""
        kept = {name: value for name, value in self.spec.options.items() if name not in changes}
        changes = by_time.shifted(kept, self.spec.panel.times, panel.times) | changes
        if "track" in changes:
            instruments, tracks = self.spec.options["instruments"], changes.pop("track")
            changes["instruments"] = with_tracks(
                instruments, tracks, self.spec.form.cells, panel, keep=False
            )
        return changes

    def _joined(self, later: Any, future: dict[str, Any]) -> dict[str, Any]:
        """The options that `future` continues, from this model's first time through `later`."""
        tracks = future.pop("track", None)
        joined: dict[str, Any] = by_time.continued(
            self.spec.options, self.spec.panel, later, future
        )
        if tracks is not None:
            instruments = self.spec.options["instruments"]
            joined["instruments"] = with_tracks(
                instruments, tracks, self.spec.form.cells, self.spec.panel, keep=True
            )
        return joined


class DSTMDescription(Description[DSTMParameters]):
    """A `DSTM` in words."""

    spec: DSTMSetup

    def summary_rows(self) -> list[tuple[str, str]]:
        form, basis = self.spec.form, self.spec.given_options["basis"]
        rows = [("State Series:", str(form.state.order))]
        if basis is not None:
            rule = form.basis.rule
            kind = "EOF" if form.eofs else "polynomial" if hasattr(rule, "degree") else "given"
            rows.append(("Basis:", kind))
        if not form.cells_are_sites:
            rows.append(("No. Cells:", f"{len(form.cells):,}"))
        if form.state.lag > 1:
            rows.append(("Lag:", str(form.state.lag)))
        return rows

    def explain_singularity(self, parameters: DSTMParameters) -> str:
        return (
            "The observation errors' covariance is not positive definite. Give obs_cov positive "
            'variances; if it is "full", there may be too few times for it, so try "diagonal".'
        )

    def remarks(self, fit: Fit[DSTMParameters]) -> list[str]:
        notes = []
        if by_moments(fit):
            notes.append("These are moment estimates. The bootstrap gives their standard errors.")
        if (eofs := self.spec.form.eofs) is not None and eofs.explained_share is not None:
            share = eofs.explained_share.sum()
            notes.append(f"The EOFs explain {share:.1%} of the variance, and count as known.")
            if self.spec.panel.exog_names:
                notes.append(
                    "So do the sites' means: a covariate that is constant in time gets far too "
                    "small a standard error."
                )
        if self._fine_scale_is_vague(fit):
            notes.append(
                "The data hardly tell fine_var from the errors' variances, and the field's "
                "intervals depend on that. Give one Instrument its known obs_cov."
            )
        return notes + growth_remarks(fit.parameters.transition)

    def _fine_scale_is_vague(self, fit: Fit[DSTMParameters]) -> bool:
        """Whether no error variance is known, and fine_var is not clearly inside its range."""
        free = fit.masks["fine_var"]
        if free.ndim or not free or not fit.masks["obs_cov"].all() or fit.cov_type == "none":
            return False
        (at,), at_zero = (
            self.spec.layout.positions("fine_var"),
            fit.boundary[self.spec.layout.positions("obs_cov")],
        )
        shared = at_zero.any() and len(at_zero) <= len(self.spec.form.sensors.instruments)
        return bool(shared or not np.sqrt(fit.cov_params[at, at]) < fit.params[at] / 2)


class DSTMSpecification(DSTMSetup):
    """The keywords are those of `DSTM`."""

    likelihood = RoleOf(DSTMLikelihood)
    estimator = RoleOf(DSTMEstimator)
    prediction = RoleOf(DSTMPrediction)
    rebuilder = RoleOf(DSTMRebuilder)
    description = RoleOf(DSTMDescription)
