"""What a fit of a `SpaceTimeModel` says of unobserved values, and of each observed one."""

from collections.abc import Sequence

import numpy as np

from pystem._arrays import Array
from pystem.data.boxcox_panel import at_power
from pystem.data.panel import Panel
from pystem.data.requests import Grid
from pystem.errors import InputError
from pystem.families.base import Family
from pystem.fit.approximations import ApproximatePosterior
from pystem.fit.prediction import ModelPrediction, Shocks
from pystem.fit.predictor import Predictor
from pystem.fit.specification import Fit
from pystem.solvers.boxcox import BoxCoxPosterior
from pystem.solvers.gains import GainPosterior
from pystem.solvers.wrappers import find_layer
from pystem.spacetime.grid_reader import PartsReader
from pystem.spacetime.setup import SpaceTimeParameters, SpaceTimeSetup


class SpaceTimePrediction(ModelPrediction[SpaceTimeParameters]):
    """Predictions for the response that the model is `viewing`."""

    spec: SpaceTimeSetup
    ranked_variogram = True

    @property
    def place_columns(self) -> Sequence[str]:
        assembly = self.spec.assembly
        axes = [axis for part in assembly.parts.values() for axis in part.needs.axes]
        return axes + [name for each in assembly.reader.loadings.values() for name in each.names]

    def fitted_panel(self, params: Array) -> Panel:
        return at_power(self.spec.panel, self.spec.assembly.boxcox.power(params, self.spec.own))

    def as_data(self, parameters: SpaceTimeParameters, drawn: Array) -> Array:
        return self.spec.assembly.boxcox.as_data(parameters.theta, drawn)

    def on_scale_of(self, fit: Fit[SpaceTimeParameters], params: Array) -> Array:
        if not self.spec.assembly.boxcox.names:
            return params
        posterior = find_layer(fit.posterior, BoxCoxPosterior)
        assert posterior is not None
        beta, theta = np.split(params, [len(fit.parameters.beta)])
        return np.append(beta, posterior.at_own_powers(theta))

    def family(self, parameters: SpaceTimeParameters) -> Family | None:
        spec = self.spec
        return spec.assembly.family(parameters.theta, spec.own) if spec.viewed else None

    def families(self, parameters: SpaceTimeParameters) -> Sequence[Family | None]:
        assembly = self.spec.assembly
        return [assembly.family(parameters.theta, j) for j in range(len(assembly.responses.panels))]

    def predictor(self, fit: Fit[SpaceTimeParameters]) -> Predictor:
        return Predictor(self.reader(fit))

    def reader(self, fit: Fit[SpaceTimeParameters]) -> PartsReader:
        """What puts questions to the posterior of `fit`, and tells of its parts."""
        spec, theta, beta = self.spec, fit.parameters.theta, fit.parameters.beta
        answers = (lambda: fit.posterior, lambda: fit.mean_cov_factor.beta)
        return PartsReader(spec.assembly, theta, beta, *answers, spec.hidden, spec.response)

    def left_out(self, fit: Fit[SpaceTimeParameters]) -> tuple[Array, Array]:
        """The mean and variance of each observed cell's linear predictor, given all the others.

        They are flat arrays, in the order of ``panel.endog[observed]``.
        """
        spec, responses = self.spec, self.spec.assembly.boxcox.responses_at(fit.params)
        seen = ~np.isnan(responses.endog)
        time, column = np.nonzero(seen)
        with fit.computing():
            posterior = fit.posterior
            if approximate := find_layer(posterior, ApproximatePosterior):  # type: ignore[type-abstract]
                mean, variance = approximate.cavity
            else:
                gains = spec.assembly.gains(fit.parameters.theta)
                gain = gains[:, responses.sources.of_site].ravel()[column]
                scaled = 1 / posterior.precisions[seen]
                mean = responses.endog[seen] - gain * posterior.weights[seen] * scaled
                variance = gain**2 * scaled
        own = (column // len(spec.panel.sites) == spec.own) & (time >= spec.hidden)
        return mean[own], variance[own]

    def calibrated(self, fit: Fit[SpaceTimeParameters]) -> tuple[Array, Array]:
        """Each reading less its instrument's systematic errors, and that correction's variance.

        Both are (T, n), on the reference's scale.
        """
        panel, assembly, theta = fit.panel, self.spec.assembly, fit.parameters.theta
        cells, instruments = (
            (self.spec.own, assembly.responses.sources.of_site),
            assembly.instruments,
        )
        gain, pair = assembly.gains(theta)[cells], instruments.pairs[cells]
        with fit.computing():
            grid = Grid(np.arange(len(panel.times)))
            error, variance = self.reader(fit).instrument_errors(grid)
            mean = panel.endog / gain - error
            if fit.cov_type != "none" and (
                found := find_layer(fit.source.posterior, GainPosterior)
            ):
                # A larger gain goes with a smaller offset, so the line turns about its middle.
                count = len(instruments.gain_names)
                follows = found.profiled(fit.masks["beta"])[1][-count:, -count:].diagonal()
                gains = np.isin(self.spec.layout.names, instruments.gain_names)
                spread = np.where(fit.free, fit.cov_params.diagonal(), 0)[gains]
                turned = (mean + follows[pair]) / gain
                variance = variance + turned**2 * np.append(spread, 0)[pair]
        return mean, variance

    def simulate(
        self,
        fit: Fit[SpaceTimeParameters],
        rows: slice,
        count: int,
        rng: np.random.Generator,
        shocks: Shocks,
    ) -> Array:
        if any(given is not None for given in shocks):
            raise InputError(
                "A SpaceTimeModel has no single state vector, so simulate takes no shocks and no "
                "initial_state. Pass rng to make its draws repeatable."
            )
        draws, assembly = self.reader(fit).simulate(rows, count, rng), self.spec.assembly
        for j, panel in enumerate(() if self.spec.viewed else self.spec.panels):
            if (family := assembly.family(fit.parameters.theta, j)) is not None:
                own, sizes = (
                    assembly.responses.columns(j),
                    assembly.families.observings[j].sizes(panel),
                )
                draws[:, own] = family.draw(draws[:, own], sizes[rows, :, None], rng)
        return draws
