"""`STEM_control`: the stopping rule of Stem 2.0."""

from collections.abc import Mapping
from typing import Any

from pystem.compat._arguments import as_choice, as_whole, as_within, components
from pystem.compat._rlist import RList
from pystem.errors import InputError


class STEM_control(RList):
    """Stem 2.0's ``STEM_control``: a list of these settings, for `STEM_Fit`'s `control`.

    Parameters
    ----------
    algorithm : {"SQUAREM", "EM", "ECME", "SQUAREM-ECME"}
        They share one maximum, so each runs `StemModel`'s own algorithm.
    em_tol_par : float
        `conv_par` holds when every parameter's relative change is below this.
    em_tol_loglik : float
        `conv_log` holds when the log-likelihood's absolute change is below this.
    em_maxit : int
        The most iterations.
    em_stop : {"any", "all"}
        Whether one of the two criteria ends the run, or only both.
    alt_em_tol_par, alt_em_tol_loglik, alt_em_maxit, alt_maxit, alt_abs_tol, alt_rel_tol, nr_maxit
        These concern several regimes or R's Newton steps. They are kept, and have no effect.
    """

    def __init__(
        self,
        algorithm: str = "SQUAREM",
        em_tol_par: float = 1e-3,
        em_tol_loglik: float = 1e-3,
        em_maxit: int = 500,
        em_stop: str = "any",
        alt_em_tol_par: float = 0.01,
        alt_em_tol_loglik: float = 1,
        alt_em_maxit: int = 50,
        alt_maxit: int = 10,
        alt_abs_tol: float = 1e-5,
        alt_rel_tol: float = 1e-6,
        nr_maxit: int = 50,
    ) -> None:
        super().__init__(
            algorithm=as_choice(algorithm, "algorithm", "SQUAREM", "EM", "ECME", "SQUAREM-ECME"),
            em_tol_par=as_within(em_tol_par, "em_tol_par", 0),
            em_tol_loglik=as_within(em_tol_loglik, "em_tol_loglik", 0),
            em_maxit=as_whole(em_maxit, "em_maxit", 1),
            em_stop=as_choice(em_stop, "em_stop", "any", "all"),
            alt_em_tol_par=as_within(alt_em_tol_par, "alt_em_tol_par", 0),
            alt_em_tol_loglik=as_within(alt_em_tol_loglik, "alt_em_tol_loglik", 0),
            alt_em_maxit=as_whole(alt_em_maxit, "alt_em_maxit", 1),
            alt_maxit=as_whole(alt_maxit, "alt_maxit", 1),
            alt_abs_tol=as_within(alt_abs_tol, "alt_abs_tol", 0),
            alt_rel_tol=as_within(alt_rel_tol, "alt_rel_tol", 0),
            nr_maxit=as_whole(nr_maxit, "nr_maxit", 1),
        )


def as_control(control: Mapping[str, Any] | None, precision: Any, max_iter: Any) -> STEM_control:
    """A whole control from a partial one or None. `precision` and `max_iter` override it."""
    given = dict(components({} if control is None else control, "control", ()))
    if unknown := sorted(given.keys() - STEM_control().keys()):
        raise InputError(f"control has no {unknown}; its names are {list(STEM_control())}.")
    overrides = {"em_tol_par": precision, "em_maxit": max_iter}
    return STEM_control(**given | {k: v for k, v in overrides.items() if v is not None})


def control_from_items(items: RList) -> STEM_control:
    """A control exactly as it was saved. It is checked when a fit uses it."""
    control = STEM_control()
    control.clear()
    control.update(items)
    return control
