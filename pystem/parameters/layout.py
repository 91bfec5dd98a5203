"""The one place where a model's named parameters meet statsmodels' flat vector."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from pystem._arrays import Array, as_floats
from pystem.errors import InputError
from pystem.linalg.stacks import is_covariance
from pystem.parameters.autoregression import to_partials

P = TypeVar("P")

Masks = Mapping[str, Array]
"""For each field of the parameters, flags in its shape for the entries that are estimated."""

Kind = Literal[
    "real",
    "variance",
    "positive",
    "correlation",
    "power",
    "covariance",
    "correlations",
    "share",
    "autoregression",
]
"""What values a block admits: any; 0 or more; above 0; within (-1, 1); within (1, 2); the lower
triangle of a covariance matrix, by rows; the same of a correlation matrix, without its
diagonal; within (0, 1); the coefficients of a stationary autoregression."""


@dataclass(frozen=True)
class Block:
    """The entries of one field of a parameter class that are parameters.

    Attributes
    ----------
    index
        Picks those entries from the field's array; None takes all of it.
    scale
        Their typical size in the data's units, which makes a fit independent of units. For a
        "covariance" (its lower triangle, by rows), the typical variance of each series.
    symmetric
        Whether an entry stands for its mirror image too.
    tied
        Whether all the picked entries are one parameter, as in a multiple of the identity.
    """

    field: str
    kind: Kind
    names: tuple[str, ...]
    index: tuple[Array, ...] | None = None
    scale: Array | float = 1.0
    symmetric: bool = False
    tied: bool = False

    def take(self, value: Any) -> Array:
        """The block's entries of the field's value."""
        entries = np.ravel(value) if self.index is None else np.asarray(value[self.index])
        return entries[:1] if self.tied else entries

    def put(self, value: Any, entries: Array) -> Any:
        """A copy of the field's value with these entries."""
        if self.index is None:
            return entries.reshape(np.shape(value)).copy() if np.ndim(value) else entries[0].item()
        filled = np.array(value, dtype=entries.dtype)
        filled[self.index] = entries
        if self.symmetric:
            filled[self.index[::-1]] = entries
        return filled


class Layout(Generic[P]):
    """Flattens a frozen dataclass of parameters. What no block covers stays as in `template`."""

    def __init__(self, template: P, blocks: Sequence[Block]) -> None:
        self.template = template
        self.blocks = tuple(block for block in blocks if block.names)
        ends = np.cumsum([len(block.names) for block in self.blocks])
        self.slices = [
            slice(end - len(block.names), end) for block, end in zip(self.blocks, ends, strict=True)
        ]
        everything = [name for block in self.blocks for name in block.names]
        # A covariate may be called "range" too.
        self.names = [
            f"beta.{name}" if block.field == "beta" and everything.count(name) > 1 else name
            for block in self.blocks
            for name in block.names
        ]

    def flatten(self, parameters: P) -> Array:
        """The vector of the parameters."""
        parts = [block.take(getattr(parameters, block.field)) for block in self.blocks]
        return np.concatenate([[], *parts])

    def unflatten(self, params: Array) -> P:
        """The parameters of a vector."""
        template: Any = self.template
        fields: dict[str, Any] = {}
        for block, part in zip(self.blocks, self.slices, strict=True):
            before = fields.get(block.field, getattr(template, block.field))
            fields[block.field] = block.put(before, params[part])
        parameters: P = replace(template, **fields)
        return parameters

    def flatten_gradient(self, gradients: Mapping[str, Any]) -> Array:
        """The derivative in the vector, from the derivatives in each field's separate entries."""
        parts = []
        for block in self.blocks:
            gradient = gradients[block.field]
            if block.symmetric:
                gradient = gradient + gradient.T - np.diag(gradient.diagonal())
            if block.tied:
                gradient = np.full(gradient.shape, gradient[block.index].sum())
            parts.append(block.take(gradient))
        return np.concatenate([[], *parts])

    def masks(self, flags: Array) -> dict[str, Array]:
        """Flags on the vector, in the shape of each field. What is no parameter is False."""
        masks = {
            name: np.zeros(np.shape(value), bool) for name, value in vars(self.template).items()
        }
        for block, part in zip(self.blocks, self.slices, strict=True):
            masks[block.field] = np.asarray(block.put(masks[block.field], flags[part]))
        return masks

    def positions(self, *fields: str) -> Array:
        """Where these fields' entries lie in the vector."""
        owners = [block.field for block in self.blocks for _ in block.names]
        return np.array([i for field in fields for i, o in enumerate(owners) if o == field], int)

    def kinds(self) -> Array:
        """The kind of each entry. In a covariance matrix they are variances and reals."""
        kinds = np.empty(len(self.names), dtype=object)
        for block, part in zip(self.blocks, self.slices, strict=True):
            kinds[part] = block.kind
            if block.kind == "covariance":
                kinds[part] = np.where(np.equal(*triangle(len(block.names))), "variance", "real")
        return kinds

    def violation(self, params: Array) -> str | None:
        """In words, why `params` is no valid model; None if it is one."""
        for block, part in zip(self.blocks, self.slices, strict=True):
            values = params[part]
            if block.kind in ("covariance", "correlations"):
                matrix = symmetric(values, unit_diagonal=block.kind == "correlations")
                if not is_covariance(matrix):
                    name = block.field if block.symmetric else f"The matrix of {block.names[0]}"
                    return f"{name} must be positive semi-definite, not {matrix.tolist()}"
            elif block.kind == "autoregression":
                if not (np.abs(to_partials(values)) < 1).all():
                    return f"{', '.join(block.names)} must be stationary, not {values.tolist()}"
            elif block.kind != "real":
                admits, rule = _RULES[block.kind]
                if not admits(values).all():
                    first = int(np.argmin(admits(values)))
                    return f"{block.names[first]} must be {rule}, not {values[first]:g}"
        return None

    def valid(self, params: Array) -> Array:
        """`params`, unless they are no valid model."""
        if violation := self.violation(params):
            raise InputError(f"Invalid parameters: {violation}.")
        return params

    def free(self, fixed: Collection[str]) -> Array:
        """Flags the entries that are not named in `fixed`."""
        return np.array([name not in fixed for name in self.names], dtype=bool)

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse a name that is no parameter's."""
        for name in set(names) - set(self.names):
            near = get_close_matches(str(name), self.names, n=8, cutoff=0.4)
            raise InputError(
                f"There is no parameter {name!r}. "
                + (f"Similar ones are {near}." if near else "See the model's param_names.")
            )

    def named(self, params: Array, values: Mapping[str, Any]) -> Array:
        """A copy of `params` with some entries set by name."""
        self.check_names(values)
        params = params.copy()
        for name, value in values.items():
            number = as_floats(value, name)
            if number.size != 1:
                raise InputError(f"{name} must be one number; got shape {number.shape}.")
            params[self.names.index(name)] = number.item()
        return params

    def repaired(self, params: Array, free: Array) -> Array:
        """Starting values whose free variances leave room for covariances that are held fixed."""
        params = params.copy()
        variances = free & (self.kinds() == "variance")
        for block, part in zip(self.blocks, self.slices, strict=True):
            if block.kind != "covariance" or free[part].all():
                continue
            params[part] = np.where(free[part] & ~variances[part], 0.0, params[part])
            for _ in range(60):
                if is_covariance(symmetric(params[part])):
                    break
                params[part] *= np.where(variances[part], 2.0, 1.0)
        return params


_RULES: dict[str, tuple[Any, str]] = {
    "variance": (lambda values: values >= 0, "0 or more"),
    "positive": (lambda values: values > 0, "above 0"),
    "correlation": (lambda values: np.abs(values) < 1, "between -1 and 1"),
    "power": (lambda values: (values > 1) & (values < 2), "between 1 and 2"),
    "share": (lambda values: (values > 0) & (values < 1), "between 0 and 1"),
}


def triangle(entries: int) -> tuple[Array, Array]:
    """The rows and columns of a lower triangle with this many entries."""
    rows, columns = np.tril_indices(int(np.sqrt(2 * entries)))
    return rows, columns


def symmetric(entries: Array, unit_diagonal: bool = False) -> Array:
    """The symmetric matrix with this lower triangle, which may leave out a diagonal of ones."""
    rows, columns = triangle(len(entries))
    rows = rows + unit_diagonal
    matrix = np.eye(rows[-1] + 1)
    matrix[rows, columns] = matrix[columns, rows] = entries
    return matrix


def labelled(field: str, labels: Sequence[Any]) -> tuple[str, ...]:
    """Parameter names such as "initial_mean.eof1"."""
    return tuple(f"{field}.{label}" for label in labels)


def transition_block(option: Any, labels: Sequence[str], spread: Array) -> tuple[Array, Block]:
    """The template and block for `transition=`: "diagonal", "full", or a matrix to hold fixed.

    `spread` is the typical standard deviation of each series.
    """
    order = len(labels)
    if not isinstance(option, str):
        return square_matrix(option, "transition", order), Block("transition", "real", ())
    rows, columns = np.nonzero(_structure(option, "transition", order))
    names = _entry_names("transition", labels, rows, columns, option)
    block = Block("transition", "real", names, (rows, columns), spread[rows] / spread[columns])
    return np.zeros((order, order)), block


def covariance_block(
    option: Any, field: str, labels: Sequence[str], variances: Array
) -> tuple[Array, Block]:
    """The template and block for a covariance: "diagonal", "full", or a matrix to hold fixed."""
    order = len(labels)
    if not isinstance(option, str):
        return covariance_matrix(option, field, order), Block(field, "variance", ())
    rows, columns = np.nonzero(np.tril(_structure(option, field, order)))
    names = _entry_names(field, labels, rows, columns, option)
    full = len(rows) > order
    kind: Kind = "covariance" if full else "variance"
    return np.zeros((order, order)), Block(field, kind, names, (rows, columns), variances, full)


def scalar_block(field: str, kind: Kind, order: int, scale: float = 1.0) -> tuple[Array, Block]:
    """The template and block for a matrix that is one parameter times the identity."""
    block = Block(field, kind, (field,), np.diag_indices(order), scale, tied=True)
    return np.zeros((order, order)), block


def square_matrix(value: Any, name: str, order: int) -> Array:
    """A user's (order, order) matrix. A number or a vector stands for a diagonal matrix."""
    matrix = as_floats(value, name)
    if matrix.shape in ((), (order,)):
        return np.diag(np.broadcast_to(matrix, order))
    if matrix.shape != (order, order):
        raise InputError(
            f"{name} must be a number, {order} diagonal entries or a {order} x {order} matrix; "
            f"got shape {matrix.shape}."
        )
    return matrix


def covariance_matrix(value: Any, name: str, order: int) -> Array:
    """As `square_matrix`, for a matrix that must be symmetric and positive semi-definite."""
    matrix = square_matrix(value, name, order)
    size = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    if (np.abs(matrix - matrix.T) > 1e-8 * size).any() or not is_covariance(matrix):
        raise InputError(
            f"{name} must be a covariance matrix: symmetric, with no negative eigenvalue. "
            f"Got {np.array2string(matrix, threshold=16)}."
        )
    result: Array = (matrix + matrix.T) / 2
    return result


def _structure(option: str, name: str, order: int) -> Array:
    if option not in ("diagonal", "full"):
        raise InputError(
            f'{name} must be "diagonal", "full" or a matrix to hold fixed; got {option!r}.'
        )
    return np.ones((order, order), bool) if option == "full" else np.eye(order, dtype=bool)


def _entry_names(
    field: str, labels: Sequence[str], rows: Array, columns: Array, option: str
) -> tuple[str, ...]:
    if option == "diagonal" or len(labels) == 1:
        return labelled(field, labels)
    return labelled(field, [f"{labels[i]}.{labels[j]}" for i, j in zip(rows, columns, strict=True)])


@dataclass(frozen=True)
class FreeMeans:
    """Flags for the entries of β, (k,), and of the initial mean, (p,), that are estimated."""

    beta: Array
    initial_mean: Array


@dataclass(frozen=True)
class MeanFactor:
    """A factor B of the joint covariance B B' of the estimated means, in blocks of rows.

    Attributes
    ----------
    beta : (k, f)
    initial_mean : (p, f)
        For the state before the first time.
    offsets : (n, f) or None
        For what each site's instrument adds, where that is estimated.
    """

    beta: Array
    initial_mean: Array
    offsets: Array | None = None
