"""Random problems, and their answers from one dense Gaussian that is built the slow way."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import multivariate_normal

from pystem.parts import Common, Cycle, Field, Group, Latent, Nugget, Site
from pystem.parts.catalogue import Setting, factor_key, level_key
from pystem.parts.process import Points, split, start_of
from pystem.solvers.protocols import Design, Targets

SHIP = factor_key("ship")


def random_points(rng, places, times, first_site=0, responses=1):
    columns = {
        "height": rng.normal(size=places),
        "wind": rng.normal(size=(times, places)),
        SHIP: rng.integers(0, 3, (times, places)).astype(float),
    }
    columns[level_key("ship")] = columns[SHIP]
    loadings = {f"p{i}": rng.normal(size=(places, 2)) for i in range(9)}
    points = Points.at(
        rng.uniform(0, 10, (places, 2)), first_site, columns=columns, loadings=loadings
    )
    return replace(points, response=np.arange(places) % responses)


def random_parts(rng):
    def one():
        memory = [None, "ar1", "permanent", "walk", Cycle(4.5)][rng.integers(5)]
        by = [None, None, "height", "wind"][rng.integers(4)]
        return [
            Field(memory, by=by),
            Field(memory, by=by, extra_axes="height", anisotropic=True),
            Site(memory, by=by),
            Common(memory, by=by),
            Group("ship", memory, by=by),
            Latent(transition="full", state_cov="full"),
        ][rng.integers(6)]

    return [*(one() for _ in range(rng.integers(2, 6))), Nugget([None, "ship"][rng.integers(2)])]


def random_case(
    seed, parts=None, places=6, times=7, responses=1, gaps=0.25, noise=False, edit=None
):
    rng = np.random.default_rng(seed)
    points = random_points(rng, places, times, responses=responses)
    points = edit(points) if edit else points
    labels = {level_key("ship"): ("a", "b", "c")} | dict.fromkeys(points.loadings, ("one", "two"))
    names = ("",) if responses == 1 else tuple("xyz"[:responses])
    setting = Setting(points, variances=np.ones(responses), responses=names, labels=labels)
    parts = random_parts(rng) if parts is None else parts
    processes = [part.process(f"p{i}", setting) for i, part in enumerate(parts)]
    theta = start_of(processes)
    theta = theta * rng.uniform(0.6, 1, len(theta)) + 0.01
    observed = rng.random((times, places)) >= gaps
    if gaps and times > 3:
        observed[rng.integers(times)] = observed[:, rng.integers(places)] = False
    exog = np.dstack([np.ones((times, places)), rng.normal(size=(times, places))])
    exog[~observed & (rng.random(observed.shape) < 0.3)] = np.nan
    values = np.where(observed, rng.normal(1, 2, observed.shape), np.nan)
    noise_var = rng.uniform(0.1, 1, observed.shape) if noise else None
    return Case(Design(processes, points, observed, exog), values, theta, noise_var)


def random_targets(case, seed, own_times=False, only=None):
    """Two fitted sites and two new ones, in the data's span and beyond it."""
    rng = np.random.default_rng(seed)
    fitted, last = case.design.points, len(case.values) - 1
    times = np.unique([0, last // 2, last, last + 1, last + 6])[:, None]
    if own_times:
        times = rng.integers(0, last + 3, (2, 4))
    new = random_points(rng, 4, len(times), 100, fitted.response.max() + 1)
    new.coords[:2], new.site[:2] = fitted.coords[:2], fitted.site[:2]
    new.columns["height"][:2] = fitted.columns["height"][:2]
    if only is None:
        new.columns[SHIP][0, -1] = 7  # A level that the fit has not seen.
    return Targets(new, times, rng.normal(size=(len(times), 4, 2)), only)


@dataclass
class Case:
    design: Design
    values: np.ndarray
    theta: np.ndarray
    noise_var: np.ndarray | None = None

    def condition(self, solver, profile=(True, True)):
        return solver(self.design).condition(
            self.values,
            self.theta,
            np.array([0.3, -0.2]),
            profile=np.array(profile),
            noise_var=self.noise_var,
        )

    @cached_property
    def everywhere(self):
        return Targets(self.design.points, np.arange(len(self.values))[:, None], self.design.exog)

    @cached_property
    def seen(self):
        return self.design.observed.ravel()

    @cached_property
    def exog(self):
        return self.design.exog[self.design.observed]

    def clock(self, count):
        known = self.design.times if len(self.design.times) else np.zeros(1)
        return np.append(known, known[-1] + 1 + np.arange(count))[:count]

    def prior(self, ours, theirs, theta=None, names=None):
        """The mean of `ours` and its covariance with `theirs`, with a cell for each target."""
        processes, sizes = (
            self.design.processes,
            [len(x.times) * len(x.points) for x in (ours, theirs)],
        )
        mean, cov = np.zeros(sizes[0]), np.zeros(sizes)
        thetas = split(processes, self.theta if theta is None else theta)
        for process, own in zip(processes, thetas, strict=True):
            if names is not None and process.name not in names:
                continue
            clock = self.clock(max(ours.times.max(), theirs.times.max()) + 1)
            (a, left, t), (b, right, s) = (_cells(process, own, x, clock) for x in (ours, theirs))
            _, _, first, first_mean = process.dynamics(own)
            steps = [process.dynamics(own, step) for step in np.diff(clock)]
            # All states as a linear map of the first state and the shocks.
            end, size = len(clock), len(first)
            paths = np.zeros((end, size, end, size))
            for time in range(end):
                if time:
                    paths[time] = np.tensordot(steps[time - 1].transition, paths[time - 1], 1)
                paths[time, :, time] = np.eye(size)
            shocks = np.array([first] + [step.shock_cov for step in steps])
            in_space = np.pad(process.cov(own, a, b), (0, 1))
            for i, u in left:
                u = np.einsum("ia,iatb->itb", u, paths[t])
                mean = mean + u[:, 0] @ first_mean
                u = np.einsum("ita,tab->itb", u, shocks)
                for j, v in right:
                    v = np.einsum("ia,iatb->itb", v, paths[s])
                    cov = cov + np.tensordot(u, v, ([1, 2], [1, 2])) * in_space[np.ix_(i, j)]
        return mean, cov

    def table_prior(self, theta=None):
        mean, cov = self.prior(self.everywhere, self.everywhere, theta)
        return mean, cov if self.noise_var is None else cov + np.diag(self.noise_var.ravel())

    def data_prior(self, theta=None):
        mean, cov = self.table_prior(theta)
        return mean[self.seen], cov[np.ix_(self.seen, self.seen)]

    def residual(self, beta, mean):
        return self.values[self.design.observed] - self.exog @ beta - mean

    def llf(self, beta):
        mean, cov = self.data_prior()
        return multivariate_normal.logpdf(self.residual(beta, mean), cov=cov)

    def slopes(self):
        """The derivatives of the data's mean and covariance, by differences."""
        for j, step in enumerate(np.diag(1e-5 * np.maximum(np.abs(self.theta), 0.1))):
            ends = [
                self.data_prior(self.theta + k * step)
                for k in ((1, -1) if self.theta[j] else (2, 0))
            ]
            yield [(up - down) / (2 * step[j]) for up, down in zip(*ends, strict=True)]

    def kriging(self, targets, beta, beta_factor=None):
        names = targets.only
        if names is None:
            names = [process.name for process in self.design.processes if not process.measurement]
        mean, cov = self.data_prior()
        own_mean, own = self.prior(targets, targets, names=names)
        cross = self.prior(targets, self.everywhere, names=names)[1][:, self.seen]
        weights, exog = np.linalg.solve(cov, cross.T).T, targets.exog.reshape(len(own), -1)
        own = own - weights @ cross.T
        if beta_factor is not None:
            spread = (exog - weights @ self.exog) @ beta_factor
            own = own + spread @ spread.T
        return own_mean + exog @ beta + weights @ self.residual(beta, mean), own


def _cells(process, theta, targets, clock):
    """The knots; each cell's knot and weights, for each knot that it reads; and its time."""
    shape = len(targets.times), len(targets.points)
    knots, knot, weight, basis, scaling = process.place(
        replace(targets.points, times=clock[targets.times])
    )
    knot, basis = (knot[..., None], 1.0) if basis is None else (knot, basis)
    basis = basis * (knot >= 0) * (1.0 if scaling is None else scaling(theta).values)
    knot, basis, weight = (
        np.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1])
        for x in (knot, basis, weight)
    )
    reads = [(k, b[:, None] * weight) for k, b in zip(knot.T, basis.T, strict=True)]
    return knots, reads, np.broadcast_to(targets.times, shape).ravel()
