"""The likelihood against mvtnorm's density of all the observations as one Gaussian vector."""

import numpy as np

import pystem
from pystem.compat._comparison import relative_difference
from pystem.compat._r_session import call
from validation.report import Difference

PACKAGES = ("mvtnorm",)

# The states are a linear map of y_0 and the shocks, so no filter is involved.
_DENSE_DENSITY = """function(z, trend, coords, K, G, Q, m0, C0, spatial_var, nugget_var, range) {
  times <- nrow(z); p <- ncol(K)
  block <- function(t) t * p + seq_len(p)
  map <- diag((times + 1) * p)
  for (t in seq_len(times)) map[block(t), ] <- map[block(t), ] + G %*% map[block(t - 1), ]
  map <- kronecker(diag(times), K) %*% map[-block(0), ]
  inputs <- kronecker(diag(times + 1), Q)
  inputs[block(0), block(0)] <- C0
  errors <- spatial_var * exp(-as.matrix(dist(coords)) / range) + nugget_var * diag(ncol(z))
  cov <- map %*% inputs %*% t(map) + kronecker(diag(times), errors)
  mean <- c(t(trend)) + c(map[, block(0)] %*% m0)
  seen <- !is.na(c(t(z)))
  mvtnorm::dmvnorm(c(t(z))[seen], mean[seen], cov[seen, seen], log = TRUE)
}"""


def check():
    worst = max(_difference(np.random.default_rng(seed)) for seed in range(5))
    yield Difference("likelihood with gaps", "mvtnorm::dmvnorm", worst)


def _difference(rng, times=15, sites=8, order=2):
    z, exog = rng.normal(size=(times, sites)), rng.normal(size=(times, sites, 2))
    z[rng.random(z.shape) < 0.2] = np.nan
    z[3] = np.nan
    coords, loadings = rng.uniform(0, 10, (sites, 2)), rng.normal(size=(sites, order))
    shocks, start = rng.normal(size=(2, order, order + 1))
    truth = pystem.StemParameters(
        beta=rng.normal(size=2),
        spatial_var=rng.uniform(0.5, 2),
        nugget_var=rng.uniform(0.1, 1),
        range=rng.uniform(1, 8),
        transition=0.4 * rng.normal(size=(order, order)),
        state_cov=shocks @ shocks.T,
        initial_mean=rng.normal(size=order),
        initial_cov=start @ start.T,
    )
    options = {"transition": "full", "state_cov": "full", "initial_cov": truth.initial_cov}
    model = pystem.StemModel(z, exog, coords=coords, loadings=loadings, **options)
    expected = call(
        _DENSE_DENSITY,
        *(z, exog @ truth.beta, coords, loadings),
        *(truth.transition, truth.state_cov, truth.initial_mean, truth.initial_cov),
        *(truth.spatial_var, truth.nugget_var, truth.range),
    )
    return relative_difference(model.loglike(truth), expected)
