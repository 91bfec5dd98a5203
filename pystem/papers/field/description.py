"""A `FieldModel` in words: its rows and notes in a summary, and its errors."""

import numpy as np

from pystem._arrays import Array
from pystem.fit.description import Description
from pystem.fit.specification import Fit
from pystem.papers.field.counts import expansion_of, likelihood_error
from pystem.papers.field.parameters import FieldParameters
from pystem.papers.field.setup import FieldSetup

# Below this mean of the smaller of a cell's count and its complement, see docs/field.md.
_SPARSE_COUNT = 0.6
# For each cell that is not 0. Sound fits stay below 0.05, and those on a false peak pass 0.2.
_ERROR_PER_CELL = 0.1
# The diagonal, in ranges, at which the quadrature's error passes 2%.
_WIDEST_AREA = 6.0


class FieldDescription(Description[FieldParameters]):
    """A `FieldModel` in words."""

    spec: FieldSetup

    @property
    def family_approximation(self) -> str | None:
        return None if self.spec.counts is None else "Laplace"

    def summary_rows(self) -> list[tuple[str, str]]:
        laplace = "" if self.spec.counts is None else " (Laplace)"
        rows = [
            ("Family:", self.spec.distribution.name + laplace),
            ("Correlation:", self.spec.geometry.correlation.name),
            ("Distance:", self.spec.geometry.distance),
            ("Start:", self.spec.first_state),
        ]
        if areas := int((~self.spec.sites.is_point).sum()):
            rows.append(("Areas:", f"{areas:,} of the sites"))
        if len(self.spec.sources) > 1:
            rows.append(("Reference Source:", str(self.spec.sources.names[0])))
        return rows

    def remarks(self, fit: Fit[FieldParameters]) -> list[str]:
        notes = []
        if self.spec.counts is not None:
            error = self.likelihood_error(fit)
            notes.append(
                "The likelihood is approximate (Laplace), and so are AIC and BIC. Its error is "
                f"roughly {error:+.1f}."
            )
            notes += (failures := self.failures(error))
            if not failures and self._rarer().sum() < _SPARSE_COUNT * self.spec.count:
                notes.append(
                    "The counts are sparse, so the approximation may bias the variances. Check "
                    "them with the model's sample(), pool sites or times, or use "
                    "pystem.SpaceTimeModel, whose approximation holds there."
                )
        if (areas := self.spec.sites.areas) is not None:
            ranges = areas.diagonals(self.spec.geometry.distance).max() / fit.parameters.range
            if ranges > _WIDEST_AREA:
                notes.append(
                    f"An observed area is {ranges:.0f} ranges across, so the variance of its "
                    "average is overstated."
                )
        if abs(fit.parameters.persistence) > 1:
            notes.append("The persistence exceeds 1 in size, so forecasts will grow.")
        return notes

    def likelihood_error(self, fit: Fit[FieldParameters]) -> float:
        """For counts, an estimate of the Laplace log-likelihood less the true one."""
        expansion = expansion_of(fit.posterior)
        return likelihood_error(expansion, self.spec.distribution)

    def _rarer(self) -> Array:
        """The counts; or the failures, if those are the rarer outcome of trials."""
        assert self.spec.counts is not None
        values, size = self.spec.counts.data.endog, self.spec.counts.size
        flipped = 2 * values.sum() > self.spec.distribution.most(size).sum()
        return np.asarray(size - values) if flipped else values

    def failures(self, error: float) -> list[str]:
        """What to say if the Laplace likelihood, whose `error` this is, cannot be trusted."""
        if not abs(error) > max(_ERROR_PER_CELL * np.count_nonzero(self._rarer()), 1.0):
            return []
        return [
            "The Laplace approximation fails on these counts: its log-likelihood is off by about "
            f"{error:+.0f}, so the estimates may be far off too. Pool sites or times into larger "
            "counts, or use pystem.SpaceTimeModel, or the model's sample(), which is exact."
        ]

    def explain_singularity(self, parameters: FieldParameters) -> str:
        if self.spec.counts is not None:
            return (
                "The counts have no most likely rates at these parameters. Look for a covariate, "
                "factor level or source whose counts are all 0 (or all equal to their trials), and "
                "merge or drop it; or leave start_params out."
            )
        remedy = "Let nugget_var be estimated, or hold it at a larger value"
        exact = self.spec.sources.by_site(parameters.nugget_var) == 0
        if (pair := self.spec.sites.coincident(exact)) is not None:
            first, second = self.spec.panel.sites[list(pair)].tolist()
            return (
                f"The sites {first!r} and {second!r} are at the same place, so without a nugget "
                f"their covariance is singular. {remedy}, or merge the two."
            )
        return f"The data's covariance is not positive definite at these parameters. {remedy}."
