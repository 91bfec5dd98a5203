"""What a model says of itself in words, in a summary or an error."""

from pystem.fit.specification import Fit, Role
from pystem.parameters.layout import P


class Description(Role[P]):
    """A model's own words."""

    @property
    def family_approximation(self) -> str | None:
        """What stands in for a family's likelihood, such as "Laplace"; None for Gaussian data."""
        return None

    @property
    def solver_approximation(self) -> str | None:
        """The name of the solver, if it only approximates a Gaussian likelihood; otherwise None."""
        return None

    def summary_rows(self) -> list[tuple[str, str]]:
        """The labels and values of the model's own rows at the top of the summary."""
        return []

    def remarks(self, fit: Fit[P]) -> list[str]:
        """The model's own notes under the summary."""
        return []

    def explain_singularity(self, parameters: P) -> str:
        """Why there is no likelihood at these parameters, and the remedy."""
        return "A covariance matrix is not positive definite. Give the errors a positive variance."
