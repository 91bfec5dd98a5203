"""Small tables, random lists of parts, and their dense Gaussian written out from the formulas."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import pystem
from pystem.parts import Common, Cycle, Field, Group, Nugget, Site

COLUMNS = {"site": "station", "time": "day", "coords": ["x", "y"]}
FORMULA = "z ~ height + wind"


def table(seed=0, sites=6, times=7, kept=0.8):
    rng = np.random.default_rng(seed)
    stations = pd.DataFrame(rng.uniform(0, 10, (sites, 3)), columns=["x", "y", "height"])
    stations["station"] = [f"s{i}" for i in range(sites)]
    stations["kind"] = np.resize(["rural", "urban"], sites)
    data = pd.DataFrame({"day": np.arange(times)}).merge(stations, how="cross")
    data["wind"], data["z"] = rng.normal(size=(2, len(data)))
    data["crew"] = rng.choice(["a", "b", "c"], len(data))
    chosen = (rng.random(len(data)) < kept) | data.day.isin([0, times - 1])
    return data[chosen].reset_index(drop=True)


def random_parts(rng):
    parts = {}
    for number in range(rng.integers(1, 5)):
        memory = [None, "ar1", "permanent", "walk", Cycle(4.5)][rng.integers(5)]
        by = [None, None, "wind", "height"][rng.integers(4)]
        parts[f"p{number}"] = [
            Field(memory, by=by),
            Field(memory, by=by, extra_axes=["height"], anisotropic=True),
            Site(memory, by=by),
            Common(memory, by=by),
            Group("crew", memory, by=by),
        ][rng.integers(5)]
    return parts | {"noise": Nugget(per=[None, "kind"][rng.integers(2)])}


def random_params(model, rng):
    limits = {"var": (0.1, 1), "range": (2, 9), "persistence": (-0.5, 0.9), "angle": (0, 180)}
    kinds = [f"{name}.".split(".")[1] for name in model.param_names]
    return pd.Series([rng.uniform(*limits.get(k, (0.3, 1))) for k in kinds], model.param_names)


def random_case(seed, solver="auto"):
    rng, data = np.random.default_rng(seed), table(seed)
    parts = random_parts(rng)
    model = pystem.SpaceTimeModel.from_formula(FORMULA, data, **COLUMNS, parts=parts, solver=solver)
    params = random_params(model, rng)
    return model, params, Dense(data, parts)


class Dense:
    def __init__(self, data, parts):
        self.data, self.parts = data, parts

    @staticmethod
    def design(rows):
        return np.column_stack([np.ones(len(rows)), rows.height, rows.wind])

    def part_cov(self, key, params, a, b):
        part = self.parts[key]
        p = {name.partition(".")[2]: v for name, v in params.items() if name.startswith(f"{key}.")}

        def step(column):
            return np.subtract.outer(a[column].to_numpy(), b[column].to_numpy())

        def same(column):
            return a[column].to_numpy()[:, None] == b[column].to_numpy()

        lag = np.abs(step("day"))
        if isinstance(part, Nugget):
            variance = p["var"] if part.per is None else a.kind.map(lambda k: p[f"var.{k}"])
            return np.reshape(np.asarray(variance), (-1, 1)) * (same("station") & (lag == 0))
        if isinstance(part, Field):
            angle = np.radians(p.get("angle", 0))
            along = step("x") * np.sin(angle) + step("y") * np.cos(angle)
            across = (step("x") * np.cos(angle) - step("y") * np.sin(angle)) / p.get("ratio", 1)
            up = step("height") / p.get("range.height", np.inf)
            space = np.exp(-np.sqrt((along**2 + across**2) / p["range"] ** 2 + up**2))
        else:
            space = 1 if isinstance(part, Common) else same(getattr(part, "column", "station"))
        time = {
            None: lambda: lag == 0,
            "permanent": lambda: np.ones(lag.shape),
            "ar1": lambda: p["persistence"] ** lag,
            "walk": lambda: np.minimum.outer(a.day.to_numpy(), b.day.to_numpy()),
            Cycle(4.5): lambda: p["persistence"] ** lag * np.cos(2 * np.pi * lag / 4.5),
        }[part.memory]()
        return (
            p["var"] * space * time * (1 if part.by is None else np.outer(a[part.by], b[part.by]))
        )

    def cov(self, params, a, b, keys=None):
        keys = self.parts if keys is None else keys
        return sum((self.part_cov(key, params, a, b) for key in keys), np.zeros((len(a), len(b))))

    def llf(self, params, rows=None):
        rows = self.data if rows is None else rows
        mean = self.design(rows) @ params.iloc[:3]
        return multivariate_normal(mean, self.cov(params, rows, rows)).logpdf(rows.z)

    def predict(self, params, new, keys=None, regression=True, uncertain=True, given=None):
        """The mean and covariance of the signal, or of some parts, in the rows of `new`."""
        data = self.data if given is None else given
        keys = [key for key in self.parts if key != "noise"] if keys is None else keys
        precision = np.linalg.inv(self.cov(params, data, data))
        cross, ours, theirs = self.cov(params, new, data, keys), self.design(data), self.design(new)
        slope = regression * theirs - cross @ precision @ ours
        mean = slope @ params.iloc[:3] + cross @ precision @ data.z
        cov = self.cov(params, new, new, keys) - cross @ precision @ cross.T
        return mean, cov + uncertain * slope @ np.linalg.solve(ours.T @ precision @ ours, slope.T)


def new_rows(data, days=(0, 3, 9)):
    """Two new places and a fitted station, at times within the data and after them."""
    fitted = data.iloc[[1]][["station", "x", "y", "height", "kind"]]
    others = {"station": ["n1", "n2"], "x": [2, 7], "y": [3, 8], "height": [1, 5], "kind": "urban"}
    rows = pd.DataFrame({"day": days}).merge(pd.concat([pd.DataFrame(others), fitted]), how="cross")
    return rows.assign(wind=np.linspace(-1, 1, len(rows)), crew=np.resize(list("abzc"), len(rows)))
