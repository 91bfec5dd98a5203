"""The regular grid of time steps on which a model runs."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pystem._arrays import Array, as_count
from pystem.data.time_scales import Calendar, Clock, Counter, Scale, choose_scale
from pystem.data.time_values import DAY, as_period, as_times, show_time
from pystem.errors import InputError

MAX_STEPS = 5_000_000
"""Over 500 years of hourly data."""

CONTINUOUS = "continuous"
"""The `time_step` of readings at any instant."""

_ALWAYS_ALLOWED_STEPS = 20_000
_MAX_STEPS_PER_TIME = 100
_MIN_SUSPECT_GAP = 50


class BeforeDataError(InputError):
    """A time that lies some `steps` before the first of the data."""

    steps: int = 0


@dataclass(frozen=True)
class TimeAxis:
    """`length` evenly spaced times: `start`, `start + step`, ... in the ticks of `scale`.

    Each time is one row of a panel. The subclasses in `time_rows` have rows at any instants, or
    several rows for one time.
    """

    continuous: ClassVar[bool] = False

    scale: Scale
    start: int
    step: int
    length: int
    name: str = "time"

    @classmethod
    def infer(cls, values: Any, name: str = "time", step: Any = None) -> "TimeAxis":
        """The grid from the first of `values` to the last, with absent steps filled in.

        Parameters
        ----------
        values
            Dates, ISO date strings, periods or whole numbers, in any order, with repeats.
        name
            What messages and the index call them.
        step
            A whole number for integers and periods. For dates, a Timedelta or text such as
            "6 hours", "day" or "month". By default it is the spacing of the values.
        """
        if isinstance(step, str) and step == CONTINUOUS:
            raise InputError(
                f"Only SpaceTimeModel takes time_step={CONTINUOUS!r}. Use that model, or put the "
                "times on a grid, as reading with average='month' does."
            )
        times = as_times(values, name).unique().sort_values()
        if not len(times):
            raise InputError(f"{name!r} holds no times. Give at least one row of data.")
        scale, size = choose_scale(times, step)
        if not (accepted := scale.accepts(times)).all():
            raise _stray_error(name, times[~accepted], "whole months")
        ticks = np.unique(scale.ticks(times))
        if size is None:
            refuse_dates_as_integers(times, name)
            size = _infer_step(ticks, scale, name)
            _refuse_far_times(ticks, size, scale, name)
        elif len(strays := _off_grid(ticks, size)):
            raise _stray_error(name, scale.labels(strays), scale.describe(size))
        axis = cls(scale, int(ticks[0]), size, (int(ticks[-1]) - int(ticks[0])) // size + 1, name)
        axis.check_filled(len(ticks))
        return axis

    @classmethod
    def counting(cls, length: int, name: str = "time") -> "TimeAxis":
        """The times 0, 1, ..., length - 1."""
        return cls(Counter(), 0, 1, length, name)

    def __len__(self) -> int:
        return self.length

    @cached_property
    def index(self) -> pd.Index:
        """The labels of all steps, with a frequency where pandas has one for them."""
        if self.scale == Counter():
            stop = self.start + self.step * self.length
            return pd.RangeIndex(self.start, stop, self.step, name=self.name)
        index = self.labels(np.arange(self.length))
        if len(index) and (freq := self._frequency()) is not None:
            with suppress(ValueError):
                return pd.DatetimeIndex(index, freq=freq)
        return index

    @property
    def step_text(self) -> str:
        """The step in words, such as "1 day". It is a valid `step` for `infer`."""
        return self.scale.describe(self.step)

    @property
    def step_length(self) -> pd.Timedelta | None:
        """The mean length of a step; None if the times are plain numbers."""
        if isinstance(self.scale, Clock):
            return pd.Timedelta(microseconds=self.step)
        freq = "M" if isinstance(self.scale, Calendar) else self.scale.freq
        if freq is None:
            return None
        # A multiple of both four years' months and a week's business days.
        first, last = pd.PeriodIndex.from_ordinals([0, 240], freq=freq).start_time
        return (last - first) / 240 * self.step

    @property
    def clock(self) -> Array:
        """The rows' times in the unit of the memories; empty where row t has the time t."""
        return np.zeros(0)

    @property
    def clock_unit(self) -> pd.Timedelta | None:
        """The length of that unit; None if the times are plain numbers."""
        return self.step_length

    @property
    def distinct(self) -> "TimeAxis":
        """The axis with one row for each time."""
        return self

    @property
    def first_rows(self) -> Array:
        """The first row of each distinct time."""
        return np.arange(self.length)

    @property
    def time_numbers(self) -> Array:
        """For each row, the position of its time in `distinct`."""
        return np.asarray(self.first_rows.searchsorted(np.arange(self.length), "right") - 1)

    def reading_rows(self, labels: Any, sites: Any) -> Array:
        """The rows of readings at these times and sites; outside the axis where it has none."""
        return self.positions(labels)

    def rows_of(self, other: "TimeAxis") -> Array:
        """For each row of another axis, the same row here; outside the axis where there is none."""
        return np.asarray(self.positions(other.labels(0))[0] + np.arange(len(other)))

    def earlier_rows(self, labels: Any) -> Array:
        """How many rows precede each of these times; negative for a time before the first."""
        return self.positions(labels)

    def joined(self, other: "TimeAxis") -> "TimeAxis":
        """The axis that has the rows of both, if the other does not start earlier."""
        stop = int(self.positions(other.labels(0))[0]) + len(other)
        return self.window(0, max(stop, len(self)))

    def between(self, start: Any, end: Any) -> pd.Index:
        """The times of all steps from one label to another. None is an end of the data."""
        first = 0 if start is None else min(self.span(start)[0], 0)
        wider = self.window(first, len(self))
        return wider.labels(wider.select(slice(start, end)))

    def select(self, times: Any) -> Array:
        """The positions that a user asks for: all for None, a range for a slice, or the listed.

        A range includes both ends, and each end covers the whole `span` of its label. Positions may
        lie beyond the end of the grid, but not before its start.
        """
        if times is None:
            return np.arange(len(self))
        if isinstance(times, slice):
            first = 0 if times.start is None else self.span(times.start)[0]
            last = len(self) - 1 if times.stop is None else self.span(times.stop)[1]
            self.window(first, max(first, last + 1))  # Refuses a mistyped year.
            positions = np.arange(first, last + 1, as_count(times.step or 1, "The slice's step"))
        else:
            positions = self.positions(times)
        if (positions < 0).any():
            error = BeforeDataError(
                f"{self.name} {self.describe(int(positions.min()))} lies before the data, which "
                f"begin at {self.describe(0)}. Ask for that time or a later one."
            )
            error.steps = -int(positions.min())
            raise error
        return positions

    def span(self, label: Any) -> tuple[int, int]:
        """The first and last position that one end of a range covers.

        As in pandas, "2005-02" covers February and "2005-02-07" all of that day. A timestamp or a
        number is one step. A label that reaches into the grid from before it starts at 0.
        """
        freq = self.scale.freq if isinstance(self.scale, Counter) else ""
        if freq is not None and (period := as_period(label, freq)) is not None:
            first = self._last_up_to(period.start_time - pd.Timedelta(microseconds=1)) + 1
            last = self._last_up_to(period.end_time.floor("us"))
            if first <= last:
                return (max(first, 0) if last >= 0 else first), last
        position = int(self.positions(label)[0])
        return position, position

    def positions(self, labels: Any) -> Array:
        """Where times lie on the grid: negative before its start, `len` or more after its end."""
        codes, times = pd.factorize(as_times(labels, self.name))
        if not len(times):
            return np.zeros(0, dtype=np.int64)
        times = self._comparable(times)
        positions, remainder = np.divmod(self.scale.ticks(times) - self.start, self.step)
        if (off := (remainder != 0) | ~self.scale.accepts(times)).any():
            raise InputError(
                f"The time {show_time(times[off][0])} is not one of the data's time steps, which "
                f"run from {self.describe(0)} in steps of {self.step_text}. Give one of those."
            )
        return np.asarray(positions[codes])

    def labels(self, positions: Any) -> pd.Index:
        """The times at positions on the grid, which may lie beyond either end."""
        steps = np.atleast_1d(np.asarray(positions, dtype=np.int64))
        return self.scale.labels(self.start + self.step * steps).rename(self.name)

    def window(self, start: int, stop: int) -> "TimeAxis":
        """The steps from position `start` up to `stop`, which may lie beyond the end."""
        if not 0 <= stop - start <= MAX_STEPS:
            raise InputError(
                f"A span of {stop - start:,} time steps was asked for; it must be between 0 and "
                f"{MAX_STEPS:,}. Look for a mistyped time."
            )
        return replace(self, start=self.start + self.step * int(start), length=int(stop - start))

    def describe(self, position: int) -> str:
        """One time, as a message prints it."""
        return show_time(self.labels(position)[0])

    def check_filled(self, distinct: int) -> None:
        """Refuse a grid that is too long, or nearly empty when only `distinct` steps have data."""
        limit = min(MAX_STEPS, max(_ALWAYS_ALLOWED_STEPS, _MAX_STEPS_PER_TIME * distinct))
        if self.length > limit:
            raise InputError(
                f"{self.name!r} runs from {self.describe(0)} to {self.describe(self.length - 1)}: "
                f"{self.length:,} steps of {self.step_text}, of which {distinct:,} have data (the "
                f"limit is {limit:,} steps). Look for a mistyped time, or use a longer time_step; "
                f"a SpaceTimeModel also takes time_step={CONTINUOUS!r}."
            )

    def refuse_far_times(self, positions: Array, counts: Array) -> None:
        """Refuse a mistyped year among new data, which have `counts` values at these positions.

        That is what `infer` would refuse of all the times; and a single time with few of the
        values, far beyond the other new ones, however long the old record is.
        """
        everything = self.start + self.step * np.union1d(np.arange(len(self)), positions)
        _refuse_far_times(everything, self.step, self.scale, self.name)
        if len(positions) > 1 and 2 * counts[-1] < counts[:-1].max():
            others = positions[-2] - positions[0]
            if (gap := int(positions[-1] - positions[-2])) > max(others, _MIN_SUSPECT_GAP):
                far, near = self.labels(positions[:-3:-1])
                raise _far_error(self.name, far, near, gap, self.step_text)

    def _last_up_to(self, clock_time: pd.Timestamp) -> int:
        """The position of the last step that begins no later than a time on the local clock."""
        times = pd.DatetimeIndex([clock_time])
        if (zone := getattr(self.scale, "zone", None)) is not None:
            times = times.tz_localize(zone, ambiguous=[False], nonexistent="shift_backward")
        position = (int(self.scale.ticks(times)[0]) - self.start) // self.step
        # A month's label may lie later in the month.
        return position - int(
            isinstance(self.scale, Calendar) and self.labels(position)[0] > times[0]
        )

    def _comparable(self, times: pd.Index) -> pd.Index:
        """The times in this axis' kind and time zone."""
        scale, dates = self.scale, isinstance(times, pd.DatetimeIndex)
        if isinstance(scale, Counter):
            freq = times.freqstr if isinstance(times, pd.PeriodIndex) else None
            date_for_period = dates and scale.freq is not None
            if date_for_period or (not dates and freq == scale.freq):
                return times
        elif dates and times.tz is None and scale.zone is None:
            return times
        elif dates and times.tz is None:
            local = times.tz_localize(scale.zone, ambiguous="NaT", nonexistent="NaT")
            if local.hasnans:
                raise InputError(
                    f"The clock time {times[local.isna()][0]} is skipped or repeated in "
                    f"{scale.zone}. Give it with its UTC offset."
                )
            return local
        elif dates and scale.zone is not None:
            return times.tz_convert(scale.zone)
        elif dates and (isinstance(scale, Calendar) or self.step % DAY == 0):
            return times.tz_localize(None)
        raise InputError(
            f"The time {times[0]} is not of the same kind as the data's times, such as "
            f"{self.labels(0)[0]}. Give times like those."
        )

    def _frequency(self) -> Any:
        scale, offsets = self.scale, pd.offsets
        if isinstance(scale, Clock):
            if scale.wall and self.step % (7 * DAY) == 0:
                return offsets.Week(self.step // (7 * DAY), weekday=self.labels(0)[0].weekday())
            if scale.wall and self.step % DAY == 0:
                return offsets.Day(self.step // DAY)
            return pd.Timedelta(microseconds=self.step)
        if isinstance(scale, Counter) or scale.day not in (1, 31):
            return None
        edge, month = "S" if scale.day == 1 else "E", self.labels(0)[0].month_name()[:3].upper()
        for months, code in ((12, "Y"), (3, "Q")):
            if self.step % months == 0:
                return f"{self.step // months}{code}{edge}-{month}"
        return f"{self.step}M{edge}"


def _infer_step(ticks: Array, scale: Scale, name: str) -> int:
    """The largest step that holds every time, unless a few strays or no pattern produce it."""
    if len(ticks) == 1:
        return scale.natural_step
    gaps, counts = np.unique(np.diff(ticks), return_counts=True)
    step, usual = int(np.gcd.reduce(gaps)), int(gaps[counts.argmax()])
    # A survey that runs every second or third year, and once in between, has no stray.
    is_year = step == (12 if isinstance(scale, Calendar) else 1) and not isinstance(scale, Clock)
    if step == usual or (is_year and usual <= 3 * step):
        return step
    strays = _off_grid(ticks, usual)
    if len(strays) <= max(1, len(ticks) // 10) and len(ticks) - len(strays) >= 4:
        raise _stray_error(name, scale.labels(strays), scale.describe(usual))
    filled = (len(ticks) - 1) * step / (int(ticks[-1]) - int(ticks[0]))
    if filled >= 0.2 and step in (gaps[0], scale.natural_step):
        return step
    raise InputError(
        f"The times in {name!r} are irregular: they are {scale.describe(int(gaps[0]))} to "
        f"{scale.describe(int(gaps[-1]))} apart. Fit them as they are, with a SpaceTimeModel and "
        f"time_step={CONTINUOUS!r}; or take means over a period, as reading with average='month' "
        f"does; or name the step (time_step={scale.describe(step)!r} holds them all, with the "
        "steps between as missing)."
    )


def _off_grid(ticks: Array, step: int) -> Array:
    """The ticks that miss the grid of this step on which most of them lie."""
    phases = (ticks - ticks[0]) % step
    distinct, counts = np.unique(phases, return_counts=True)
    return np.asarray(ticks[phases != distinct[counts.argmax()]])


def _stray_error(name: str, strays: pd.Index, step: str) -> InputError:
    return InputError(
        f"The times in {name!r} are in steps of {step}, except {len(strays)}, such as "
        f"{show_time(strays[0])}. Correct or drop those, or give a time_step that holds them all. "
        f"A SpaceTimeModel takes any times with time_step={CONTINUOUS!r}."
    )


def _refuse_far_times(ticks: Array, step: int, scale: Scale, name: str) -> None:
    """Refuse a few times that lie farther from the others than those span: a mistyped year."""
    if found := far_time(ticks, step):
        far, near = ticks[list(found)]
        steps = int(abs(far - near) // step)
        labels = scale.labels(np.array([far, near]))
        raise _far_error(name, labels[0], labels[1], steps, scale.describe(step))


def far_time(ticks: Array, step: float) -> tuple[int, int] | None:
    """Among ascending ticks, the positions of such a far time and of the nearest other."""
    few = max(1, len(ticks) // 50)
    if len(ticks) < 4:
        return None
    gaps = np.diff(ticks)
    widest = int(gaps.argmax())
    at_start, at_end = widest < few, widest >= len(gaps) - few
    bulk = ticks[-1 - few] - ticks[few] + 2 * few * step
    if (at_start or at_end) and gaps[widest] > max(bulk, _MIN_SUSPECT_GAP * step):
        return (widest, widest + 1) if at_start else (widest + 1, widest)
    return None


def _far_error(name: str, far: Any, near: Any, steps: int, step: str) -> InputError:
    return InputError(
        f"The time {show_time(far)} in {name!r} is {steps:,} steps from the nearest other, "
        f"{show_time(near)}. Correct it if it is mistyped; if it is right, confirm with "
        f"time_step={step!r}."
    )


def refuse_dates_as_integers(times: pd.Index, name: str) -> None:
    """20050131 and 20050201 are a day apart, not 70 steps."""
    if times.dtype.kind != "i" or times[-1] - times[0] < len(times):
        return
    for low, high, form in ((1800_01_01, 2200_00_00, "%Y%m%d"), (1800_01, 2200_00, "%Y%m")):
        if low <= times[0] and times[-1] < high:
            dates = pd.to_datetime(times.astype(str), format=form, errors="coerce")
            if not dates.hasnans:
                raise InputError(
                    f"{name!r} holds numbers such as {times[0]} that look like dates. Convert them "
                    f"with pandas.to_datetime(..., format={form!r}), or pass time_step=1 if they "
                    "count time steps."
                )
