"""Forcing functions: named quantities that depend on time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import attrs

from compartmental.blocks.block import (
    RECORD,
    Quantity,
    Requirement,
    as_label,
    as_name,
    as_sequence,
    as_text,
)
from compartmental.blocks.expressions import Expression, Value, apply, as_expression, as_value
from compartmental.blocks.functions import cos, exp, where
from compartmental.blocks.quantities import as_static, as_time
from compartmental.dates import date_text
from compartmental.errors import ModelError


@attrs.frozen(order=False)
class Forcing(Quantity):
    """A named function of time.

    To add one, subclass this with `attrs.frozen`, declare its arguments as fields, and write
    `expression`. Jumps that are written with `where` are found without help.
    """

    _kind: ClassVar[str] = "forcing function"

    name: str = attrs.field(converter=as_name)
    unit: str | None = attrs.field(default=None, kw_only=True, converter=as_label)
    description: str = attrs.field(default="", kw_only=True, converter=as_text)

    def __attrs_post_init__(self) -> None:
        for condition, message in self.requirements():
            if condition is False:
                raise ModelError(f"Forcing function {self.name!r} is not valid: {message}.")

    def expression(self, t: Expression) -> Value:
        """The value at the symbolic time `t`."""
        raise ModelError(f"{type(self).__name__} must define expression(self, t).")

    def breakpoints(self) -> Iterable[Value]:
        """The times at which it jumps or bends, where solvers stop and restart."""
        return ()

    def domain(self) -> tuple[Value, Value] | None:
        """The first and last time at which it is defined, if it has such limits."""
        return None


def _argument(convert: Any, *, many: bool = False, **options: Any) -> Any:
    """A field whose errors name both the forcing function and the argument."""

    def checked(value: object, block: Any, field: Any) -> object:
        what = f"The {field.name} of forcing function {block.name!r}"
        if many:
            return tuple(convert(item, what) for item in as_sequence(value, what))
        return None if value is None and field.default is None else convert(value, what)

    converter = attrs.Converter(checked, takes_self=True, takes_field=True)
    return attrs.field(converter=converter, **options)


def _increasing(times: Iterable[Value]) -> Iterable[Requirement]:
    for earlier, later in pairwise(times):
        yield Requirement(earlier < later, f"its times must increase, from {earlier} to {later}")


@attrs.frozen(order=False)
class ExponentialDecay(Forcing):
    """`initial * exp(-rate * t)`."""

    initial: Value = _argument(as_value)
    rate: Value = _argument(as_value)

    def expression(self, t: Expression) -> Value:
        return self.initial * exp(-self.rate * t)


@attrs.frozen(order=False)
class Step(Forcing):
    """`before` until `at`, and `after` from then on."""

    at: Value = _argument(as_time)
    before: Value = _argument(as_value)
    after: Value = _argument(as_value)

    def expression(self, t: Expression) -> Value:
        return where(t < self.at, self.before, self.after)

    def breakpoints(self) -> Iterable[Value]:
        return (self.at,)


@attrs.frozen(order=False)
class Ramp(Forcing):
    """`before` until `start`, `after` from `end` on, and a straight line between."""

    start: Value = _argument(as_time)
    end: Value = _argument(as_time)
    before: Value = _argument(as_value)
    after: Value = _argument(as_value)

    def expression(self, t: Expression) -> Value:
        return apply("linear", t, self.start, self.end, self.before, self.after)

    def breakpoints(self) -> Iterable[Value]:
        return self.start, self.end

    def requirements(self) -> Iterable[Requirement]:
        yield Requirement(self.start <= self.end, "it must not end before it starts")


@attrs.frozen(order=False)
class Pulse(Forcing):
    """`height` for `duration` from `start`, again `every` so often if given, and otherwise 0."""

    start: Value = _argument(as_time)
    duration: Value = _argument(as_static)
    height: Value = _argument(as_value)
    every: Value | None = _argument(as_static, default=None)

    def expression(self, t: Expression) -> Value:
        if self.every is None:
            within = t < self.start + self.duration
        else:
            within = (t - self.start) % self.every < self.duration
        return where((t >= self.start) & within, self.height, 0)

    def breakpoints(self) -> Iterable[Value]:
        return self.start, self.start + self.duration  # the repeats are found in the expression

    def requirements(self) -> Iterable[Requirement]:
        yield Requirement(self.duration >= 0, "its duration must not be negative")
        if self.every is not None:
            yield Requirement(self.every > 0, "the time between pulses must be positive")
            yield Requirement(self.duration <= self.every, "a pulse must end before the next")


@attrs.frozen(order=False)
class Seasonal(Forcing):
    """`mean * (1 + amplitude * cos(2π (t - peak) / period))`."""

    mean: Value = _argument(as_value)
    amplitude: Value = _argument(as_value)
    period: Value = _argument(as_static)
    peak: Value = _argument(as_time, default=0.0)

    def expression(self, t: Expression) -> Value:
        return self.mean * (1 + self.amplitude * cos(math.tau * (t - self.peak) / self.period))

    def requirements(self) -> Iterable[Requirement]:
        yield Requirement(self.period > 0, "its period must be positive")


@attrs.frozen(order=False)
class Piecewise(Forcing):
    """`values[0]` until `times[0]`, then each value until the next time: one more than times.

    Args:
        every: Starts again from `values[0]` so often, as school terms do each year. The times must
            then lie between 0 and `every`.
    """

    times: Iterable[Value] = _argument(as_time, many=True)
    values: Iterable[Value] = _argument(as_value, many=True)
    every: Value | None = _argument(as_static, default=None)

    def expression(self, t: Expression) -> Value:
        clock = t if self.every is None else t % self.every
        return apply("steps", clock, *self.times, *self.values)

    def breakpoints(self) -> Iterable[Value]:
        return self.times  # any repeats are found in the expression

    def requirements(self) -> Iterable[Requirement]:
        times, values = len(tuple(self.times)), len(tuple(self.values))
        yield Requirement(
            values == times + 1, f"{times} times need {times + 1} values, but it has {values}"
        )
        yield from _increasing(self.times)
        if self.every is not None:
            yield Requirement(self.every > 0, f"every={self.every} must be positive")
            for time in self.times:
                within = f"its times must lie between 0 and every={self.every}, but one is {time}"
                yield Requirement((time >= 0) & (time <= self.every), within)


class TableTimes(NamedTuple):
    """The times of a table as they were read, from which each model works out its own."""

    unit: str | None
    start: str | None
    start_was_given: bool
    times: tuple[float, ...]
    limits: tuple[float, float]
    part_of_year: str | None = None
    """Such as "week", for bare numbers, until a model with dates has warned of them."""


@attrs.frozen(order=False, eq=False)
class Interpolated(Forcing):
    """Straight lines through data. A run that leaves the range of `times` is an error.

    Attributes:
        limits: A wider range, within which the first and the last value are held.
    """

    times: Iterable[Value] = _argument(as_time, many=True)
    values: Iterable[Value] = _argument(as_value, many=True)
    limits: tuple[float, float] | None = attrs.field(default=None, kw_only=True, repr=False)
    read_as: tuple[Any, ...] = attrs.field(default=(), kw_only=True, repr=False, metadata=RECORD)

    @classmethod
    def from_table(
        cls,
        name: str,
        data: Any,
        *,
        time: str | Sequence[str],
        value: str,
        start: Any = None,
        time_unit: str | None = None,
        period: str | None = None,
    ) -> Self:
        """From a DataFrame, or from a file for `read_table`. Gaps are bridged.

        It keeps its dates, and each model that uses it puts them on its own calendar. The value
        for a week, a month or a quarter lies at the middle of it.

        Args:
            time: The column of times, or several, as for `Model.fit`. So is `period`.
            start: The data's time at which a model with no `start_date` starts.
            time_unit: That of a model that names none. By default, dates are counted in days.
        """
        from compartmental.formats.tables.clock import table_of_values

        read = table_of_values(data, time, value, start, time_unit, period)
        (unit, origin), times, values, limits, part = read
        if unit is None:
            return cls(name, times, values)
        table = TableTimes(
            unit, date_text(origin) if origin else None, start is not None, times, limits, part
        )
        return cls(name, times, values, limits=limits, read_as=tuple(table))

    def __eq__(self, other: object) -> bool:
        """A table is the same table on any calendar."""
        if not isinstance(other, Interpolated) or type(other) is not type(self):
            return NotImplemented
        if self.read_as[:5] != other.read_as[:5]:  # all but `part_of_year`
            return False
        placed = ("times", "limits", "read_as") if self.read_as else ()
        fields = [name for name in attrs.fields_dict(type(self)) if name not in placed]
        return all(getattr(self, name) == getattr(other, name) for name in fields)

    def __hash__(self) -> int:
        return hash(self.name)

    def expression(self, t: Expression) -> Value:
        return apply("linear", t, *self.times, *self.values)

    def breakpoints(self) -> Iterable[Value]:
        return self.times

    def domain(self) -> tuple[Value, Value]:
        first, *_, last = self.times
        return self.limits or (first, last)

    def requirements(self) -> Iterable[Requirement]:
        times, values = len(tuple(self.times)), len(tuple(self.values))
        yield Requirement(times >= 2, "it needs at least two points")
        yield Requirement(values == times, f"it has {times} times but {values} values")
        yield from _increasing(self.times)


@attrs.frozen(order=False)
class Formula(Forcing):
    """A forcing function that is held as its expression, and not as the class that wrote it."""

    formula: Expression = attrs.field(converter=as_expression)
    times: tuple[Value, ...] = ()
    limits: tuple[Value, Value] | None = None

    def expression(self, t: Expression) -> Value:
        return self.formula

    def breakpoints(self) -> Iterable[Value]:
        return self.times

    def domain(self) -> tuple[Value, Value] | None:
        return self.limits
