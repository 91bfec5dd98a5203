"""A model's log-likelihood and its derivatives: all that an optimiser sees of the model."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import ClassVar, Generic, TypeVar

import numpy as np

from pystem._arrays import Array
from pystem.errors import InputError, NotApplicableError
from pystem.fit.specification import Role
from pystem.parameters.layout import Masks, MeanFactor, P
from pystem.solvers.protocols import Posterior

Q = TypeVar("Q", bound=Posterior)


class ModelLikelihood(Role[P], Generic[P, Q]):
    """A model's log-likelihood. `P` is the type of its parameters, and `Q` of its posterior.

    Attributes
    ----------
    profiled
        The fields of `P` that enter only the mean, and linearly, such as β. `condition` can solve
        for them by generalised least squares, so an optimiser need not.
    """

    profiled: ClassVar[tuple[str, ...]] = ("beta",)

    @property
    def exact_score(self) -> bool:
        """Whether `gradients` are the derivatives of the posterior's `llf`, and not just close."""
        return True

    @property
    def llf_noise(self) -> float:
        """The change of `llf` below which a step is better judged by the scores at its ends."""
        return 0.0 if self.exact_score else 1.0

    @abstractmethod
    def condition(self, parameters: P, free: Masks | None = None) -> Q:
        """The posterior given the data, with the log-likelihood; LinAlgError if there is none.

        The entries of the `profiled` fields that are flagged in `free` move to their maximum.
        """

    @abstractmethod
    def gradients(self, parameters: P, posterior: Q) -> Mapping[str, Array | float]:
        """The log-likelihood's derivative in each field of the parameters, in the field's shape."""

    @abstractmethod
    def profiled_means(self, posterior: Q) -> Mapping[str, Array]:
        """The values of the `profiled` fields that `condition` used or solved for, by field."""

    @abstractmethod
    def profiled_cov_factor(self, posterior: Q, free: Masks) -> MeanFactor:
        """B, with B B' the least-squares covariance of the `free` entries of `profiled_means`."""

    @abstractmethod
    def llf_by_time(self, posterior: Q) -> Array:
        """The log-density of each time's observations given the earlier ones, (T,)."""

    def average_information(self, posterior: Q) -> Array:
        """An estimate of minus the Hessian in the parameter vector, (m, m), for Newton steps."""
        raise NotApplicableError("This model has no average information. Fit it by EM.")

    def m_step(self, parameters: P, posterior: Q, free: Masks, profile: bool) -> P:
        """EM's next parameters. Without `profile`, the `profiled` fields take a step too."""
        raise NotApplicableError("This model has no M-step. Fit it by another method.")

    def posterior(self, params: Array) -> Q:
        """The posterior at a parameter vector; an error in the user's terms if there is none."""
        parameters = self.spec.layout.unflatten(params)
        with self.computing(parameters):
            return self.condition(parameters)

    def llf_by_time_at(self, params: Array) -> Array:
        """`llf_by_time` at a parameter vector."""
        return self.llf_by_time(self.posterior(params))

    def profile(self, params: Array, free: Masks) -> tuple[Array, Q]:
        """The vector with its `free` profiled entries at their maximum, and the posterior there."""
        layout = self.spec.layout
        posterior, params = self.condition(layout.unflatten(params), free), params.copy()
        means = self.profiled_means(posterior)
        for block, part in zip(layout.blocks, layout.slices, strict=True):
            if block.field in self.profiled and free[block.field].any():
                params[part] = block.take(means[block.field])
        return params, posterior

    def score(self, params: Array) -> Array:
        """The log-likelihood's derivative in the parameter vector, (m,)."""
        with self.spec.threads():
            gradients = self.gradients(self.spec.layout.unflatten(params), self.posterior(params))
        return self.spec.layout.flatten_gradient(gradients)

    @contextmanager
    def computing(self, parameters: P) -> Iterator[None]:
        """A context with the model's BLAS threads, where a singular matrix is an InputError."""
        try:
            with self.spec.threads():
                yield
        except np.linalg.LinAlgError:
            raise InputError(self.spec.description.explain_singularity(parameters)) from None
