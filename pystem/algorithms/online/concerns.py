"""Signs that the online filter's estimates should not be trusted, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from pystem.algorithms.online.chains import Chains, OnlineSettings
from pystem.algorithms.online.summaries import StepSummary

# Before this the Bayes factors are so flat that their maximum means little.
_SETTLING_TIMES = 10
# The first data overturn a vague prior, and the Gibbs updates soon make up for the lost samples.
_OPENING_TIMES = 5
_FEWEST_ANCESTORS, _FEWEST_REWEIGHTED = 3.0, 10.0
# More samples raise the count of ancestors long before they remove the bias.
_SMALLEST_ANCESTOR_SHARE = 0.02
_LARGEST_ERROR_IN_SDS = 2.0
# Importance sampling needs exponentially more samples with each dimension. Beyond this many to an
# e-fold of n_samples, errors against exact answers reach the reported standard deviation.
_UNRESOLVED_PER_LOG_SAMPLE = 2.0


def concerns(
    summaries: Sequence[StepSummary], settings: OnlineSettings, chains: Chains
) -> Iterator[str]:
    """Warnings about a batch of times, the last of which rests on `chains`.

    Their text does not vary, so Python shows each once and a long stream is not flooded.
    """
    times = chains.times
    ranges, best = settings.grid.ranges, summaries[-1].log_factors.argmax()
    if times >= _SETTLING_TIMES and len(ranges) > 1:
        edge = f"The estimate of the range is at the edge of the grid, {ranges[best]:.4g}."
        if best == len(ranges) - 1:
            yield f"{edge} Start a filter with longer ranges."
        elif best == 0 and ranges[0] > 0:
            yield f"{edge} The sites may be independent; if not, use shorter ranges."
    # The range is left out: its error is a step of the grid, however narrow the curve.
    last, count = summaries[-1], len(chains.prior.beta_mean) + 2
    if (last.mc_error[:count] > _LARGEST_ERROR_IN_SDS * last.sd[:count]).any():
        yield (
            f"The samples degenerated: a parameter's mc_error is over {_LARGEST_ERROR_IN_SDS:g} "
            "times its posterior standard deviation, so its interval is mostly Monte Carlo error. "
            "Raise n_samples, or narrow the ranges."
        )
    if times <= _OPENING_TIMES:
        return
    # Once the samples share their past, their weights and mc_error can look healthy. This cannot.
    unresolved = chains.unresolved[np.abs(settings.grid.chains - best).argmin()] / times
    if unresolved > _UNRESOLVED_PER_LOG_SAMPLE * np.log(settings.n_samples):
        yield (
            "The data leave too much of the field unknown at each time: the counts are small, the "
            "noise is large or many sites are silent. The parameters may be biased by more than "
            "mc_error shows. Use fewer sites or longer time steps, or turn to FieldModel."
        )
    later = summaries[_OPENING_TIMES - times :]
    ancestors, _, reweighted = np.min([each.sizes for each in later], axis=0)
    fewest = max(_FEWEST_ANCESTORS, _SMALLEST_ANCESTOR_SHARE * settings.n_samples)
    if ancestors < fewest:
        yield (
            f"The weights degenerated: fewer than {fewest:.0f} samples of a chain predict "
            "the data (see the estimate's ess). The estimates may be biased. Look for an outlier; "
            "otherwise raise n_samples, use fewer sites, or turn to FieldModel."
        )
    if reweighted < _FEWEST_REWEIGHTED:
        yield (
            f"The weights degenerated: fewer than {_FEWEST_REWEIGHTED:g} samples suit the "
            "estimated range (see the estimate's ess). Use more coarse_ranges near it, or raise "
            "n_samples."
        )
