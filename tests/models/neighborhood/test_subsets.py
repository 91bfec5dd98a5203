import numpy as np
import pytest

from pystem.papers.neighborhood_search import Quadratic
from tests.oracles import random_covariance


def criterion(problem, subset):
    pull = problem.pull[subset]
    explained = pull @ np.linalg.solve(problem.information[np.ix_(subset, subset)], pull)
    return problem.penalty * subset.sum() - explained


@pytest.mark.parametrize("seed", range(6))
def test_moves_are_all_those_that_help_in_order_and_descent_ends_where_none_does(seed):
    rng = np.random.default_rng(seed)
    kept = np.arange(7) < seed % 2
    problem = Quadratic(random_covariance(rng, 7), rng.normal(size=7), 1.0, kept)
    start = kept | (rng.random(7) < seed / 5)
    everything = (np.arange(128)[:, None] >> np.arange(7) & 1).astype(bool)

    def helpful(subset):
        near = [
            other
            for other in everything
            if max((other > subset).sum(), (other < subset).sum()) == 1 and other[kept].all()
        ]
        better = [s for s in near if criterion(problem, s) < criterion(problem, subset)]
        return [s.tolist() for s in sorted(better, key=lambda s: criterion(problem, s))]

    assert [move.tolist() for move in problem.moves(start)] == helpful(start)
    assert helpful([start, *problem.descend(start)][-1]) == []
