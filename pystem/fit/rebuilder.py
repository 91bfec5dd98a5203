"""The same model on other data: for forecasts, updates, folds, the bootstrap and stored files."""

from collections.abc import Callable
from typing import Any

from pystem._arrays import Array
from pystem.data import new_data
from pystem.data.panel import Panel
from pystem.fit.specification import Fit, Role, Specification
from pystem.parameters.layout import P


class Rebuilder(Role[P]):
    """Builds a model again on other data. No method changes the model that it belongs to.

    `future` holds the later values of the options that vary in time, such as an exposure.
    """

    def learned_options(self) -> dict[str, Any]:
        """Keywords for the constructor that pin what it derived from the data, such as loadings."""
        return {}

    def stored_options(self) -> dict[str, Any]:
        """The keywords from which a stored file rebuilds this model."""
        return self.spec.options | self.learned_options()

    def read_panel(self, endog: Any, exog: Any, options: dict[str, Any], **when: Any) -> Panel:
        """A user's new data as a panel with this model's sites and coding; see `new_data.like`.

        Whatever else those data hold, such as other responses, is added to `options`.
        """
        return new_data.like(self.spec.panel, endog, exog, **when)

    def panel_with_new_sites(self, data: Any) -> Panel:
        """The model's panel, with blank columns for any sites that only `data` have."""
        return new_data.with_new_sites(self.spec.panel, data)

    def with_panel(
        self, panel: Panel, *, relearn: bool = False, **changes: Any
    ) -> Specification[P]:
        """This model on another panel, with some `changes` to its options.

        It keeps its `learned_options`, unless it is to `relearn` them from the new data.
        """
        spec = self.spec
        options = spec.given_options if relearn else spec.options | self.learned_options()
        build: Callable[..., Specification[P]] = type(spec)
        other = build(panel, **(options | changes))
        if not relearn:
            other.given_options = spec.given_options | changes
        if spec.carried is not None and panel.times.labels(0) == spec.panel.times.labels(0):
            other.carried = spec.carried
        return other

    def with_endog(self, endog: Array) -> Specification[P]:
        """This model on simulated values of its r responses, which lie side by side: (T, r n)."""
        return self.with_panel(self.spec.panel.with_endog(endog))

    def truncated_at(self, stop: int) -> Specification[P]:
        """This model, such that one rebuilt from it sees no other response from time `stop` on."""
        return self.spec

    def from_scratch(self, panel: Panel) -> Specification[P]:
        """The model that the user would have built from this panel alone, for a fold."""
        other = self.with_panel(panel, relearn=True)
        other.carried = None
        return other

    def with_later_times(self, panel: Panel, **future: Any) -> Specification[P]:
        """This model on a panel that has its own times and then later ones."""
        if future:
            raise TypeError(f"Unexpected keyword arguments: {sorted(future)}.")
        return self.with_panel(panel)

    def fit_on_later_times(self, fit: Fit[P], panel: Panel, **future: Any) -> Fit[P]:
        """The estimates of `fit` on a panel that follows its own, given the earlier data."""
        return fit.moved_to(self.with_later_times(self.spec.panel.concat(panel), **future))

    def fit_on_more_sites(self, fit: Fit[P], panel: Panel) -> Fit[P]:
        """The estimates of `fit` on a `panel_with_new_sites`, or an InputError with the reason."""
        return fit.moved_to(self.with_panel(panel))

    def fit_on_fewer_sites(self, fit: Fit[P]) -> Fit[P]:
        """`fit` on a sample of its sites, if it has too many for a matrix of all their pairs."""
        return fit
