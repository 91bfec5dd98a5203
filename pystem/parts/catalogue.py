"""The parts that users name. Each is a frozen description that builds a process for the data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pystem._arrays import Array
from pystem.data.smooths import Coding
from pystem.errors import InputError
from pystem.parts.autoregression import AR, Autoregression
from pystem.parts.latent import LatentSeries
from pystem.parts.memories import (
    INSTANT,
    NON_MARKOV,
    PERMANENT,
    WALK,
    ContinuousFading,
    Cycle,
    Fading,
    Memory,
)
from pystem.parts.moving import Motion, Moving, checked_velocity
from pystem.parts.patterns import Distance, Levels, Pattern
from pystem.parts.process import Points, Process
from pystem.parts.separable import Reach, Separable, Variances
from pystem.parts.storable import ADDED, Storable
from pystem.spatial.correlation import CorrelationLike, Matern, resolve_correlation
from pystem.spatial.distance import distances

_MEMORY_WORDS = {
    None: "new at each time",
    "ar1": "fading in time",
    "permanent": "constant in time",
    "walk": "a random walk in time",
}
_SITES_FOR_SCALE = 300


@dataclass(frozen=True, eq=False)
class Setting:
    """What a part may know of the data when it builds its process.

    Attributes
    ----------
    variances : (r,)
        The variance that the regression leaves in each response, on the scale of the link.
    share
        The share of it at which this part starts.
    twins
        How many parts like this one came before. Their starts must differ, or they never part.
    times, step
        The number of time steps, and the length of one if the times are dates. In continuous time
        a step is a day, or the times' own unit.
    revisit
        In continuous time, the usual number of steps between two visits of a site; else None.
    responses, sources
        Their names, in the order of the points' numbers. A single response is called "".
    labels
        The levels of each factor column, and the series of each latent part, by name.
    correlations : (r, r)
        Those between the responses, to start from. One that no data determine must be 0.
    squares
        The mean squares of each latent part's loadings, where they must outlast a new site.
    motion
        What the data suggest of a field that moves, if any part `Needs` that.
    """

    points: Points
    distance: str = "euclidean"
    variances: Array = field(default_factory=lambda: np.ones(1))
    share: float = 1.0
    twins: int = 0
    times: float = 1
    step: pd.Timedelta | None = None
    revisit: float | None = None
    responses: tuple[str, ...] = ("",)
    sources: tuple[str, ...] = ()
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    squares: Mapping[str, Array] = field(default_factory=dict)
    correlations: Array | None = None
    motion: Motion | None = None


class Needs(NamedTuple):
    """What a part reads from the table, and finds in `Points`.

    Attributes
    ----------
    terms, axes
        Formula terms, whose values are in ``columns[term]``. An axis is constant at a site.
    factors, levels
        Columns whose codes are under `factor_key` and `level_key`. A factor admits new levels,
        and in the others each level has a parameter.
    loadings
        For a latent part, a tuple that holds its `loadings` option.
    motion
        Whether it reads `Setting.motion`.
    coded
        A tuple that holds a `Coding` of the part's own, whose columns are under `coded_key`.
    """

    terms: tuple[str, ...] = ()
    axes: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()
    loadings: tuple[Any, ...] = ()
    motion: bool = False
    coded: tuple[Coding, ...] = ()


def coded_key(part: str, column: int) -> str:
    """Where `Points.columns` keeps a column of the coding of the part with this key."""
    return f"column {column} of {part}"


def factor_key(column: str) -> str:
    """Where `Points.columns` keeps the codes of a column's levels."""
    return f"groups of {column}"


def level_key(column: str) -> str:
    """The same for a column whose levels have parameters."""
    return f"levels of {column}"


class Part(Protocol):
    """A description of one term of the model."""

    @property
    def key(self) -> str:
        """The name that it has in a list of parts."""

    @property
    def needs(self) -> Needs:
        """What it reads from the table."""

    @property
    def words(self) -> str:
        """What it is, for the summary."""

    @property
    def responses(self) -> Sequence[str] | None:
        """The responses that have it; None for all."""

    @property
    def source(self) -> Any:
        """The kind of instrument whose error it is; None if it is none's."""

    def process(self, name: str, setting: Setting) -> Process:
        """Its process on these data, with parameters named after `name`."""


@dataclass(frozen=True, repr=False, kw_only=True)
class _Confined(Storable):
    """The options that all parts share."""

    responses: Sequence[str] | str | None = None
    source: Any = None

    def __post_init__(self) -> None:
        if self.responses is not None:
            object.__setattr__(self, "responses", _names(self.responses, "responses"))

    def __repr__(self) -> str:
        shown = [
            f"{option.name}={value!r}" if option.kw_only else repr(value)
            for option in sorted(fields(self), key=lambda option: bool(option.kw_only))
            if repr(value := getattr(self, option.name)) != repr(option.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _key(self, *words: Any) -> str:
        words = (type(self).__name__.lower(), *words, *(self.responses or ()), self.source)
        text = "_".join(str(word) for word in words if word is not None)
        return re.sub(r"[\W_]+", "_", text).strip("_")

    def _words(self, text: str) -> str:
        text += f", for {' and '.join(self.responses)}" if self.responses else ""
        return text if self.source is None else f"{text}, in the source {self.source}"

    def _reach(self, setting: Setting, by: str | None = None, per: str | None = None) -> Reach:
        names = self.responses or setting.responses
        if unknown := [name for name in names if name not in setting.responses]:
            known = [name for name in setting.responses if name]
            have = f"The responses are {known}." if known else "The model has one response."
            raise InputError(f"there is no response {unknown[0]!r}. {have}")
        source = None
        if self.source is not None:
            if str(self.source) not in setting.sources:
                have = f"They are {list(setting.sources)}." if setting.sources else "Pass source=."
                raise InputError(f"{self.source!r} is none of the model's sources. {have}")
            source = setting.sources.index(str(self.source))
        return Reach(tuple(sorted(map(setting.responses.index, names))), source, by, per)


class SeparablePart(_Confined):
    """A pattern in space with a memory in time. A subclass gives `pattern` and its words."""

    memory: str | Cycle | AR | None
    by: str | None
    pattern_words: ClassVar[str]
    start_persistence: ClassVar[float] = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        named = isinstance(self.memory, str | None) and self.memory in _MEMORY_WORDS
        if not named and not isinstance(self.memory, Cycle | AR):
            raise InputError(
                'The memory of a part must be None, "ar1", "permanent", "walk", a '
                f"Cycle(period) or an AR(order); got {self.memory!r}."
            )
        if not isinstance(self.by, str | None):
            raise InputError(
                f'by must be a formula term as text, such as "center(altitude)"; got {self.by!r}.'
            )

    def pattern(self, setting: Setting) -> Pattern:
        """The correlation in space."""
        raise NotImplementedError

    @property
    def key(self) -> str:
        return self._key(self._memory_key, self.by)

    @property
    def needs(self) -> Needs:
        return Needs(terms=() if self.by is None else (self.by,))

    @property
    def words(self) -> str:
        if isinstance(self.memory, Cycle):
            memory = f"a cycle with the period {self.memory.period}"
        elif isinstance(self.memory, AR):
            memory = f"an autoregression of order {self.memory.order}"
        else:
            memory = _MEMORY_WORDS[self.memory]
        slope = "" if self.by is None else f"a slope on {self.by}: "
        return self._words(f"{slope}{self.pattern_words.format(self=self)}, {memory}")

    def process(self, name: str, setting: Setting) -> Process:
        reach = self._reach(setting, self.by)
        start = setting.share * setting.variances[list(reach.responses)]
        if self.by is not None:
            start = start / (np.nanmean(setting.points.columns[self.by] ** 2) or 1.0)
        if self.memory == "walk":
            start = start / setting.times
        variances = _variances(start, reach, setting)
        return Separable(name, variances, self.pattern(setting), self._memory(setting), reach)

    @property
    def _memory_key(self) -> str | None:
        if isinstance(self.memory, AR):
            return f"ar{self.memory.order}"
        return f"cycle_{self.memory.period}" if isinstance(self.memory, Cycle) else self.memory

    def _memory(self, setting: Setting) -> Memory:
        if isinstance(self.memory, Cycle):
            period = self.memory.steps(setting.step, setting.revisit is not None)
            return _fading(0.7, period * 3**setting.twins, setting, period)
        if isinstance(self.memory, AR):
            if setting.revisit is not None:
                raise InputError('AR needs a regular time step. In continuous time, use "ar1".')
            return Autoregression(
                self.memory.order, self.start_persistence ** (1 / 4**setting.twins)
            )
        if self.memory == "ar1":
            return _fading(
                self.start_persistence, (setting.revisit or 1) * 4**setting.twins, setting
            )
        return {None: INSTANT, "permanent": PERMANENT, "walk": WALK}[self.memory]


@dataclass(frozen=True, repr=False)
class Field(SeparablePart, tag="field_part"):
    """A part whose correlation falls with distance.

    Its parameters are ``var``, ``range`` and, with a fading memory, ``persistence``; in continuous
    time, ``timescale``.

    Parameters
    ----------
    memory : {None, "ar1", "permanent", "walk"}, Cycle or AR
        None is new at each time, and "ar1" fades. A walk is 0 at the first time, so it goes with a
        permanent part; its ``var`` is that of a step.
    by : str, optional
        A formula term that multiplies the part, which makes it a coefficient that varies.
    correlation : str, Matern or callable
        "exponential", "gaussian", "spherical", ``pystem.Matern(smoothness)``, or a function of the
        distance over the range. ``Matern("estimate")`` adds the parameter ``smoothness``.
    extra_axes : sequence of str
        Columns, constant at a site, that count as distance too. Each has a ``range.<column>``.
    anisotropic : bool
        Whether the range depends on the direction. ``range`` is then the long axis, ``angle`` its
        degrees clockwise from north, and ``ratio`` the short axis over the long. With great
        circles there is no angle, and ``ratio`` scales the Earth's polar axis.
    velocity : "estimate" or sequence of float, optional
        Lets the field move, so that two values h and τ apart have the memory's correlation at τ
        times the pattern's at h - velocity τ. It counts the coordinates' unit for each time step;
        with great circles, km east and north; in continuous time, for each day. "estimate" gives a
        ``velocity.<coordinate>`` for each coordinate. The memory must fade, or be "permanent".
    responses, source : optional
        Confine the part to these responses, or to this kind of instrument.
    """

    memory: str | Cycle | AR | None = None
    _: KW_ONLY
    by: str | None = None
    correlation: CorrelationLike = "exponential"
    extra_axes: Sequence[str] | str = ()
    anisotropic: bool = False
    velocity: str | Sequence[float] | None = field(default=None, metadata=ADDED)

    pattern_words = "correlated with distance{self._shape_words}"
    start_persistence = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        resolve_correlation(self._first_correlation, "euclidean")
        object.__setattr__(self, "extra_axes", _names(self.extra_axes, "extra_axes", least=0))
        if self.velocity is not None:
            object.__setattr__(self, "velocity", checked_velocity(self.velocity, self.memory))

    @property
    def needs(self) -> Needs:
        return super().needs._replace(axes=tuple(self.extra_axes), motion=bool(self.velocity))

    def pattern(self, setting: Setting) -> Pattern:
        points = setting.points
        if self.anisotropic and points.coords.shape[1] != 2:
            raise InputError(f"anisotropy needs two coordinates; got {points.coords.shape[1]}.")
        some = points.coords[:: 1 + len(points) // _SITES_FOR_SCALE]
        apart = distances(some, some, setting.distance)
        reach = apart.sum() / np.count_nonzero(apart) if apart.any() else 1.0
        axes = {axis: 4 * float(points.columns[axis].std()) or 1.0 for axis in self.extra_axes}
        shape = axes, self.anisotropic, self._estimates_smoothness
        if self.velocity is None or setting.motion is None:
            function = resolve_correlation(self._first_correlation, setting.distance)
            return Distance(function, setting.distance, reach / 2 / 4**setting.twins, *shape)
        motion = setting.motion._replace(range=setting.motion.range / 4**setting.twins)
        fixed = None if isinstance(self.velocity, str) else self.velocity
        fading = memory if isinstance(memory := super()._memory(setting), Fading) else None
        function = resolve_correlation(self._first_correlation, "euclidean")
        return Moving(function, *shape, motion, fixed, fading)

    def _memory(self, setting: Setting) -> Memory:
        # A moving field's pattern spans time too.
        return super()._memory(setting) if self.velocity is None else NON_MARKOV

    @property
    def _estimates_smoothness(self) -> bool:
        return isinstance(self.correlation, Matern) and self.correlation.smoothness == "estimate"

    @property
    def _first_correlation(self) -> CorrelationLike:
        return Matern(1.0) if self._estimates_smoothness else self.correlation

    @property
    def _shape_words(self) -> str:
        name = resolve_correlation(self._first_correlation, "euclidean").name
        words = ["Matern" if self._estimates_smoothness else name]
        words += ["anisotropic"] if self.anisotropic else []
        if self.velocity is not None:
            words.append("moving" if self.velocity == "estimate" else f"moving by {self.velocity}")
        return f" ({', '.join([*words, *(f'and with {axis}' for axis in self.extra_axes)])})"


@dataclass(frozen=True, repr=False)
class Site(SeparablePart, tag="site_part"):
    """A part that is independent at each site: how a station differs from its neighbours.

    It averages out over an area, unless it belongs to a `source` that measures areas. The
    arguments are those of `Field`.
    """

    memory: str | Cycle | AR | None = None
    _: KW_ONLY
    by: str | None = None

    pattern_words = "independent at each site"
    start_persistence = 0.93

    def pattern(self, setting: Setting) -> Pattern:
        return Levels(_point_sites if self.source is None else _sites)


@dataclass(frozen=True, repr=False)
class Common(SeparablePart, tag="common_part"):
    """A part with one value for all sites. The arguments are those of `Field`."""

    memory: str | Cycle | AR | None = None
    _: KW_ONLY
    by: str | None = None

    pattern_words = "common to all sites"

    def pattern(self, setting: Setting) -> Pattern:
        return Levels(_everywhere)


@dataclass(frozen=True, repr=False)
class Group(SeparablePart, tag="group_part"):
    """A random effect: a part that is independent for each level of `column`.

    A level that the fit has not seen gets an effect of its own, and so does each new place when
    `newdata` lacks the column. The other arguments are those of `Field`.
    """

    column: str
    memory: str | Cycle | AR | None = "permanent"
    _: KW_ONLY
    by: str | None = None

    pattern_words = "independent for each {self.column}"

    def __post_init__(self) -> None:
        super().__post_init__()
        _names([self.column], "The column of a Group")

    @property
    def key(self) -> str:
        return self._key(self.column, self._memory_key, self.by)

    @property
    def needs(self) -> Needs:
        return super().needs._replace(factors=(self.column,))

    def pattern(self, setting: Setting) -> Pattern:
        return Levels(partial(_column, factor_key(self.column)))


@dataclass(frozen=True, repr=False)
class Nugget(_Confined, tag="nugget_part"):
    """Measurement error. Only a prediction with ``kind="observation"`` includes it.

    Parameters
    ----------
    per : str, optional
        A column. Each of its levels then has its own ``var.<level>``.
    responses, source : optional
        Confine the part to these responses, or to this kind of instrument.
    """

    per: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _names(() if self.per is None else [self.per], "per", least=0)

    @property
    def key(self) -> str:
        return self._key()

    @property
    def needs(self) -> Needs:
        return Needs(levels=() if self.per is None else (self.per,))

    @property
    def words(self) -> str:
        per = "" if self.per is None else f", with a variance for each {self.per}"
        return self._words(f"measurement error{per}")

    def process(self, name: str, setting: Setting) -> Process:
        reach = self._reach(setting, per=None if self.per is None else level_key(self.per))
        levels = ("",) if self.per is None else setting.labels[level_key(self.per)]
        start = np.tile(setting.share * setting.variances[list(reach.responses)], len(levels))
        variances = _variances(start, reach, setting, levels)
        return Separable(name, variances, Levels(_sites), INSTANT, reach, measurement=True)


@dataclass(frozen=True, repr=False, eq=False)
class Latent(_Confined, tag="latent_part"):
    """A few series y_t = G y_{t-1} + η_t with known loadings, as in `StemModel`.

    Its parameters have `StemModel`'s names after the part's key.

    Parameters
    ----------
    loadings : optional
        None for one common series, a formula over site columns, ``pystem.EOF(p)``,
        ``pystem.Polynomial(degree)``, or an (n, p) array.
    transition, state_cov : {"diagonal", "full"} or (p, p)
        The structure of G and of η's covariance to be estimated, or a matrix to be held fixed.
    responses, source : optional
        Confine the part to these responses, or to this kind of instrument.
    """

    loadings: Any = None
    _: KW_ONLY
    transition: Any = "diagonal"
    state_cov: Any = "diagonal"

    @property
    def key(self) -> str:
        return self._key()

    @property
    def needs(self) -> Needs:
        return Needs(loadings=(self.loadings,))

    @property
    def words(self) -> str:
        return self._words("latent series with known loadings")

    def process(self, name: str, setting: Setting) -> Process:
        reach = self._reach(setting)
        variance = setting.variances[list(reach.responses)].mean()
        variances = variance / setting.squares.get(
            name, (setting.points.loadings[name] ** 2).mean(axis=0)
        )
        labels = setting.labels[name]
        return LatentSeries(name, labels, variances, self.transition, self.state_cov, reach)


def _fading(kept: float, steps: float, setting: Setting, period: float | None = None) -> Fading:
    """A fading memory that starts with the correlation `kept` after so many steps."""
    if setting.revisit is None:
        return Fading(kept ** (1 / steps), period)
    return ContinuousFading(-steps / np.log(kept), period)


def _variances(
    start: Array, reach: Reach, setting: Setting, levels: Sequence[str] = ("",)
) -> Variances:
    own, links = list(reach.responses), setting.correlations
    links = None if links is None else links[np.ix_(own, own)][np.tril_indices(len(own), -1)]
    return Variances(start, levels, [setting.responses[i] for i in own], links)


def _names(given: Any, what: str, least: int = 1) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if len(names) < least or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must name columns as text; got {given!r}.")
    return tuple(dict.fromkeys(names))


def _sites(points: Points) -> Array:
    return points.site


def _point_sites(points: Points) -> Array:
    return (
        points.site
        if points.rule is None
        else np.where(points.rule.counts > 1, np.nan, points.site)
    )


def _everywhere(points: Points) -> Array:
    return np.zeros(len(points))


def _column(key: str, points: Points) -> Array:
    return points.columns[key]
