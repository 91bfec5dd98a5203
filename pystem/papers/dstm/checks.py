"""Refusing a DSTM whose parameters the data cannot determine."""

from collections.abc import Mapping

import numpy as np

from pystem._arrays import Array
from pystem.data.columns import listing
from pystem.errors import InputError
from pystem.papers.dstm.fine_scale import is_separable
from pystem.papers.dstm.form import DSTMForm
from pystem.papers.dstm.instruments import is_reference

_EXPLAINED = 1e-12


def check_identified(form: DSTMForm, free: Mapping[str, Array]) -> None:
    """Refuse the entries flagged in `free` if two values of them give the same likelihood."""
    observed = ~np.isnan(form.panel.endog)
    if not observed.any():
        raise InputError(f"Every value of {form.panel.response_name} is missing. Fit needs data.")
    if free["offsets"].any() or free["gains"].any():
        _check_instruments(form, observed, free)
    _check_state_is_seen(form, observed, free)
    groups, per_cell = form.error_groups(free["obs_cov"]), free["fine_var"].ndim > 0
    if free["fine_var"].any() and not is_separable(form.sensors, observed, groups, per_cell):
        raise InputError(
            "fine_var and obs_cov are identified only as a sum here: no error variance is known, "
            "and no two sites with independent errors see one cell at the same time. Give one of "
            "them a known value, such as fine_var=0."
        )


def _check_state_is_seen(form: DSTMForm, observed: Array, free: Mapping[str, Array]) -> None:
    """Refuse dynamics of their own for patterns that no reading depends on."""
    transition, state_cov = (form.free_entries(free, name) for name in ("transition", "state_cov"))
    names, full = np.array(form.basis.names), transition.flags.all() and not transition.tied
    remedy = 'Use a smaller basis, such as pystem.Polynomial(1), or "scalar" or known dynamics.'
    if full and not form.basis_is_identity and _rank(form.basis.matrix) < len(names):
        raise InputError("The columns of basis are collinear. Drop those that add nothing.")
    if not form.sensors.instruments:
        return
    seen = form.sensors.seen(form.basis.matrix)
    seen = seen[observed if seen.ndim == 3 else observed.any(axis=0)]
    if full and (rank := _rank(seen)) < len(names):
        raise InputError(
            f"The instruments tell apart only {rank} of the state's {len(names)} patterns, so a "
            f"full transition leaves the others arbitrary. {remedy}"
        )
    own = [
        one.flags.diagonal()
        for one in (transition, state_cov)
        if one.flags.ndim == 2 and not one.tied
    ]
    if (unseen := np.any(own, axis=0) & ~seen.any(axis=0)).any() and transition.flags.any():
        raise InputError(
            f"No instrument sees {listing(names[unseen])}, so their dynamics cannot be estimated. "
            f"{remedy}"
        )


def _rank(matrix: Array) -> int:
    sizes = np.linalg.norm(matrix, axis=0)
    return int(np.linalg.matrix_rank(matrix / np.where(sizes > 0, sizes, 1.0), rtol=1e-10))


def _check_instruments(form: DSTMForm, observed: Array, free: Mapping[str, Array]) -> None:
    sensors, names = form.sensors, list(form.sensors.instruments)
    if not observed[:, sensors.is_reference].any():
        references = [name for name in names if is_reference(sensors.instruments[name])]
        raise InputError(
            f"The reference instrument(s) {references} have no data, so nothing fixes the level "
            "and the scale of the process. Make an instrument with data the reference."
        )
    for number in np.flatnonzero(free["offsets"] | free["gains"]):
        readings = form.panel.endog[observed & (sensors.owners == number)]
        if len(np.unique(readings)) < 3:
            raise InputError(
                f"Instrument {names[number]!r} has {len(np.unique(readings))} distinct reading(s), "
                "too few for its offset or gain. Give those known values, or leave it out."
            )
    if (estimated := np.flatnonzero(free["offsets"])).size and free["beta"].any():
        _check_offsets_apart(form, observed, estimated, free["beta"])


def _check_offsets_apart(
    form: DSTMForm, observed: Array, estimated: Array, free_beta: Array
) -> None:
    """Refuse covariates that reproduce the indicators of instruments with unknown offsets."""
    owners = form.sensors.by_site(np.arange(len(form.sensors.instruments)), 0)
    indicators = (owners[np.nonzero(observed)[1], None] == estimated) * 1.0
    indicators /= np.linalg.norm(indicators, axis=0)
    span = np.linalg.qr(form.panel.exog[observed][:, free_beta])[0]
    rest = indicators - span @ (span.T @ indicators)
    values, vectors = np.linalg.eigh(rest.T @ rest)
    if values[0] < _EXPLAINED:
        names = np.array(list(form.sensors.instruments))[estimated[np.abs(vectors[:, 0]) > 1e-6]]
        raise InputError(
            f"The covariates already give {names.tolist()} a level of their own, so the offset "
            "cannot be estimated too. Drop the covariate that marks the instrument or its sites."
        )
