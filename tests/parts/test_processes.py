"""Each part's covariance against its formula, and its derivatives against differences."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pystem import Matern
from pystem.errors import InputError
from pystem.parameters.coordinates import Coordinates
from pystem.parameters.layout import Block, Layout
from pystem.parts import Common, Cycle, Field, Group, Latent, Nugget, Site
from pystem.parts.catalogue import Setting, factor_key, level_key
from pystem.parts.process import Points, start_of
from pystem.spatial.areas import Areas

N, T = 7, 4


def setting(distance="euclidean", responses=("",), areas=False):
    rng = np.random.default_rng(0)
    coords = rng.uniform(5, 15, (N, 2))
    columns = {
        "height": rng.normal(size=N),
        "wind": rng.normal(size=(T, N)),
        factor_key("ship"): rng.integers(0, 3, (T, N)).astype(float),
    }
    columns[level_key("ship")] = columns[factor_key("ship")]
    points = Points.at(coords, columns=columns, loadings={"part": rng.normal(size=(N, 2))})
    points = replace(points, response=np.arange(N) % len(responses))
    if areas:
        upper = coords + (np.arange(N) < 2)[:, None]
        rule = Areas(coords, upper, np.full(N, None)).quadrature(4, distance)
        points = replace(points, rule=rule)
    labels = {level_key("ship"): ("a", "b", "c"), "part": ("one", "two")}
    return Setting(points, distance, np.ones(len(responses)), responses=responses, labels=labels)


PARTS = [
    Field("ar1"),
    Field(Cycle(5), by="wind", correlation=Matern(1.5)),
    Field(extra_axes="height", anisotropic=True),
    Site("walk"),
    Common("ar1", by="height"),
    Group("ship"),
    Nugget("ship"),
    Latent(transition="full", state_cov="full"),
    Latent(transition=[0.5, 0.2]),
]
SETTINGS = {
    "plane": setting(),
    "sphere": setting("great_circle"),
    "responses": setting(responses=("a", "b", "c")),
    "areas": setting(areas=True),
}


@pytest.mark.parametrize("where", SETTINGS)
@pytest.mark.parametrize("part", PARTS, ids=repr)
def test_slopes_equal_differences(part, where):
    process = pickle.loads(pickle.dumps(part.process("part", SETTINGS[where])))
    theta = start_of([process])
    theta = theta * np.linspace(0.8, 1.0, len(theta)) + 0.01
    knots = process.place(SETTINGS[where].points).knots
    in_space, in_time = process.cov_derivatives(theta, knots), process.dynamics_derivatives(theta)
    assert_allclose(process.variances(theta, knots), process.cov(theta, knots, knots).diagonal())
    for j, step in enumerate(np.diag(1e-5 * theta)):
        up, down = theta + step, theta - step
        change = process.cov(up, knots, knots) - process.cov(down, knots, knots)
        assert_allclose(change / (2 * step[j]), in_space.get(j, 0), rtol=1e-6, atol=1e-8)
        if process.diagonal and j in in_space:
            assert_allclose(np.diag(process.variance_derivatives(theta, knots)[j]), in_space[j])
        for i, (a, b) in enumerate(zip(process.dynamics(up), process.dynamics(down), strict=True)):
            expected = in_time[j][i] if j in in_time else 0
            assert_allclose((a - b) / (2 * step[j]), expected, rtol=1e-6, atol=1e-8)


def test_the_angle_runs_clockwise_from_north_along_the_long_axis():
    coords = np.array([[0, 0], [np.sin(np.pi / 6), np.cos(np.pi / 6)], [np.cos(np.pi / 6), -0.5]])
    points = Points.at(coords)
    process = Field(anisotropic=True).process("f", Setting(points))
    knots = process.place(points).knots
    theta = np.array([3.0, 2.0, 0.25, 30.0])
    assert_allclose(process.cov(theta, knots, knots)[0], 3 * np.exp([0, -1 / 2, -1 / 0.5]))
    assert_allclose(process.canonical(np.array([3.0, 0.5, 4.0, 120.0])), theta)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Field("ar2"), "memory of a part"),
        (lambda: Site(by=3), "by must be a formula term"),
        (lambda: Cycle("often"), "period of a Cycle"),
        (lambda: Group(None), "column of a Group"),
        (lambda: Common(Cycle(1.5)).process("c", setting()), "two time steps or more"),
        (lambda: Common(Cycle("24h")).process("c", setting()), "not dates"),
        (lambda: Site(responses="no2").process("s", setting()), "no response 'no2'"),
        (lambda: Site(source="cheap").process("s", setting()), "none of the model's sources"),
    ],
)
def test_a_bad_option_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_keys_and_reprs():
    assert Field("ar1").key == "field_ar1"
    assert Common("ar1", by="center(altitude_m)").key == "common_ar1_center_altitude_m"
    assert repr(Group("ship", by="x")) == "Group('ship', by='x')"
    assert Field("ar1", extra_axes=["a"]) == Field("ar1", extra_axes="a")


@dataclass(frozen=True)
class Links:
    values: np.ndarray


def test_any_coordinates_give_a_valid_correlation_matrix():
    layout = Layout(Links(np.zeros(6)), [Block("values", "correlations", tuple("abcdef"))])
    coordinates = Coordinates(layout, np.zeros(6), np.ones(6, bool))
    rng = np.random.default_rng(1)
    for x in rng.normal(0, 2, (20, 6)):
        params, gradient = coordinates.to_params(x), rng.normal(size=6)
        assert layout.violation(params) is None
        assert_allclose(coordinates.to_params(coordinates.to_x(params)), params, atol=1e-7)
        change = [
            coordinates.to_params(x + h) - coordinates.to_params(x - h) for h in 1e-6 * np.eye(6)
        ]
        assert_allclose(
            coordinates.pull_back(x, gradient), np.dot(change, gradient) / 2e-6, atol=1e-7
        )
    assert "positive semi-definite" in layout.violation(np.array([0.9, 0.9, -0.9, 0, 0, 0]))
