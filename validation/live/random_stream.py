"""The random stream against R's runif and rnorm, and the draws against MASS::mvrnorm."""

import numpy as np

from pystem.compat import mvrnorm, rnorm, runif, set_seed
from pystem.compat._comparison import relative_difference
from pystem.compat._r_session import call
from validation.report import Difference

PACKAGES = ("MASS",)
_SEEDS = (0, 1, -5, 20090127, 2**31 - 1, -(2**31) + 1)
_COUNT = 20_000


def check():
    uniform, normal, joint = np.max([_differences(seed) for seed in _SEEDS], axis=0)
    yield Difference("random stream", "runif", uniform, tolerance=0.0)
    yield Difference("random stream", "rnorm", normal, tolerance=1e-14)
    yield Difference("random stream", "MASS::mvrnorm", joint, tolerance=1e-11)


def _differences(seed):
    rng = np.random.default_rng(abs(seed))
    mean, root = rng.normal(size=6), rng.normal(size=(6, 9))
    cov = root @ root.T
    uniforms, normals, draws = call(
        """function(seed, n, mean, cov) {
          set.seed(seed)
          list(runif(n), rnorm(n), MASS::mvrnorm(50, mean, cov))
        }""",
        *(seed, _COUNT, mean, cov),
    )
    set_seed(seed)
    our_uniforms, our_normals, our_draws = runif(_COUNT), rnorm(_COUNT), mvrnorm(50, mean, cov)
    # Each eigenvector's sign is taken from the first draw.
    axes = np.linalg.eigh(cov)[1]
    ours, theirs = (our_draws - mean) @ axes, (draws - mean) @ axes
    return (
        relative_difference(our_uniforms, uniforms),
        relative_difference(our_normals, normals),
        relative_difference(ours * np.sign(ours[0] * theirs[0]), theirs),
    )
