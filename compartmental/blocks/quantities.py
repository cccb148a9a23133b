"""Compartments, tallies, levels, parameters and observables."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import ClassVar, Self

import attrs

from compartmental.blocks.arithmetic import evaluate
from compartmental.blocks.block import (
    RECORD,
    Quantity,
    altered,
    as_label,
    as_name,
    as_sequence,
    as_text,
)
from compartmental.blocks.expressions import (
    Constant,
    Dated,
    Expression,
    Value,
    as_expression,
    as_value,
    dated,
)
from compartmental.blocks.marks import names_in
from compartmental.blocks.traversal import leaves
from compartmental.dates import DatedBound, as_date, date_text, is_date
from compartmental.errors import ModelError

Range = tuple[float, float]
NON_NEGATIVE: Range = (0.0, math.inf)
UNBOUNDED: Range = (-math.inf, math.inf)


@attrs.frozen(order=False, unsafe_hash=False)
class Compartment(Quantity):
    """An amount that changes through flows: one state of the system.

    Args:
        name: Any text.
        initial: A number, or an expression of parameters, which it follows.
        infected: Marks it for R0 and in diagrams.
        population: A label such as `"humans"`, for balances, diagrams and plots.
        signed: Allows negative values, for a state that is no count, such as a temperature.
    """

    _kind: ClassVar[str] = "compartment"

    name: str = attrs.field(converter=as_name)
    initial: Value = 0.0
    infected: bool = attrs.field(default=False, kw_only=True, converter=bool)
    population: str | None = attrs.field(default=None, kw_only=True, converter=as_label)
    unit: str | None = attrs.field(default=None, kw_only=True, converter=as_label)
    description: str = attrs.field(default="", kw_only=True, converter=as_text)
    signed: bool = attrs.field(default=False, kw_only=True, converter=bool)

    def __attrs_post_init__(self) -> None:
        initial = as_static(self.initial, f"The initial value of {self.name!r}")
        object.__setattr__(self, "initial", initial)
        if isinstance(initial, float):
            check_initial(self, initial)

    def __hash__(self) -> int:
        return hash(self.name)

    def _rebuilt(self, name: str, initial: Value) -> Self:
        """The same kind of compartment, from parts that are known to be valid."""
        return altered(self, name=name, initial=initial)

    def expressions(self) -> Iterable[Expression]:
        return (self.initial,) if isinstance(self.initial, Expression) else ()


@attrs.frozen(order=False, unsafe_hash=False)
class Tally(Compartment):
    """A running count of what passes through a flow, or through several.

    It follows them through every edit, and is divided as they are. It is in no population: it does
    not age, move or die, and R0 and equilibria leave it out.

    Args:
        flows: The flows, or their names.
        share: How much of each passage counts, such as the share of cases that is reported.
    """

    _kind: ClassVar[str] = "tally"

    flows: tuple[str, ...] = attrs.field(converter=names_in)
    share: Value = attrs.field(default=1.0, eq=False, metadata=RECORD)
    initial: Value = attrs.field(default=0.0, kw_only=True)
    infected: bool = attrs.field(default=False, init=False, repr=False)
    population: str | None = attrs.field(default=None, init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        share = as_value(self.share, f"The share of tally {self.name!r}")
        if isinstance(share, float) and share < 0 and not self.signed:
            raise ModelError(f"The share of tally {self.name!r} cannot be negative: {share:g}.")
        if not self.flows or not all(isinstance(flow, str) for flow in self.flows):
            raise ModelError(f"Tally {self.name!r} counts flows, but got {self.flows!r}.")
        object.__setattr__(self, "share", share)

    def __hash__(self) -> int:
        return hash(self.name)


def _as_people(given: object) -> str | tuple[str, ...]:
    if isinstance(given, str):
        return as_name(given, "The population of a level")
    names = names_in(given) if isinstance(given, Compartment | Iterable) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(
            f"A level is of a population, such as of='humans', or of some compartments: {given!r}."
        )
    return names


@attrs.frozen(order=False, unsafe_hash=False)
class Level(Compartment):
    """A mean per head, such as immunity. An `Inflow` or an `Outflow` changes it.

    It is divided whenever its population is, and people carry it with them: arrivals at rate f
    into a stratum of size N add f (their level - its level) / N. Its name stands for the mean over
    its strata, weighted by their sizes.

    Args:
        of: A population, or a list of compartments.
        initial: Its value in every stratum at the start.
        at_birth: The level of all who come from outside the population. It may be any expression.

    Attributes:
        holders: In a model, the compartments whose mean it is.
    """

    _kind: ClassVar[str] = "level"

    of: str | tuple[str, ...] = attrs.field(converter=_as_people)
    initial: Value = attrs.field(default=0.0, kw_only=True)
    at_birth: Value = attrs.field(default=0.0, kw_only=True)
    infected: bool = attrs.field(default=False, init=False, repr=False)
    population: str | None = attrs.field(default=None, init=False, repr=False)
    holders: tuple[str, ...] = attrs.field(
        default=(), init=False, repr=False, eq=False, metadata=RECORD
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        at_birth = as_value(self.at_birth, f"The value of level {self.name!r} at birth")
        if isinstance(at_birth, float) and at_birth < 0 and not self.signed:
            raise ModelError(f"Level {self.name!r} cannot be negative at birth: {at_birth:g}.")
        object.__setattr__(self, "at_birth", at_birth)

    def __hash__(self) -> int:
        return hash(self.name)

    def expressions(self) -> Iterable[Expression]:
        return [x for x in (self.initial, self.at_birth) if isinstance(x, Expression)]


def groups_of(level: Level) -> tuple[str, ...]:
    """The names in its `of`."""
    return (level.of,) if isinstance(level.of, str) else level.of


@attrs.frozen(order=False, unsafe_hash=False)
class Parameter(Quantity):
    """A named constant.

    Args:
        name: Any text.
        value: A number, or an expression of other parameters, which it follows until it is given
            a number of its own. For a time, such as that of an event, it may be a date.
        bounds: The hard domain `(low, high)`, with `None` for an open end. Values outside it are
            refused, and proofs hold within it. By default non-negative, unless the value is
            negative or a date. The bounds of a date may be dates.
        typical: A plausible range `(low, high)`, for sensitivity studies. Its ends may be dates.
    """

    _kind: ClassVar[str] = "parameter"

    name: str = attrs.field(converter=as_name)
    value: Value
    bounds: Range = attrs.field(default=None, kw_only=True)
    typical: Range | None = attrs.field(default=None, kw_only=True)
    unit: str | None = attrs.field(default=None, kw_only=True, converter=as_label)
    description: str = attrs.field(default="", kw_only=True, converter=as_text)

    def __attrs_post_init__(self) -> None:
        value = as_time(self.value, f"The value of parameter {self.name!r}")
        object.__setattr__(self, "value", value)
        if self.bounds is None:
            is_signed = isinstance(value, Dated) or present_value(value) < 0
            bounds = UNBOUNDED if is_signed else NON_NEGATIVE
        else:
            bounds = _as_bounds(self.bounds, f"The bounds of {self.name!r}")
        object.__setattr__(self, "bounds", bounds)
        if self.typical is not None:
            typical = _as_bounds(self.typical, f"The typical range of {self.name!r}")
            object.__setattr__(self, "typical", typical)
            if not any(isinstance(end, DatedBound) for end in typical):  # or a model checks it
                check_typical(self)
        if isinstance(value, float):
            check_bounds(self, value)

    def __hash__(self) -> int:
        return hash(self.name)

    def expressions(self) -> Iterable[Expression]:
        return (self.value,) if isinstance(self.value, Expression) else ()


@attrs.frozen(order=False)
class Observable(Quantity):
    """A named output, such as a total or an incidence, which rates may use too."""

    _kind: ClassVar[str] = "observable"

    name: str = attrs.field(converter=as_name)
    expression: Expression
    unit: str | None = attrs.field(default=None, kw_only=True, converter=as_label)
    description: str = attrs.field(default="", kw_only=True, converter=as_text)

    def __attrs_post_init__(self) -> None:
        what = f"The expression of observable {self.name!r}"
        object.__setattr__(self, "expression", as_expression(self.expression, what))


def parameters(**values: Value) -> tuple[Parameter, ...]:
    """Make several parameters at once: `beta, gamma = parameters(beta=0.3, gamma=0.1)`."""
    return tuple(Parameter(name, value) for name, value in values.items())


def check_typical(parameter: Parameter) -> None:
    if parameter.typical is None:
        return
    (low, high), (least, most) = parameter.typical, parameter.bounds
    if not (least <= low <= high <= most and math.isfinite(high - low)):
        raise ModelError(
            f"The typical range of {parameter.name!r}, {low:g} to {high:g}, must be finite and "
            f"lie within its bounds, {least:g} to {most:g}."
        )


def check_bounds(parameter: Parameter, value: float) -> None:
    low, high = parameter.bounds
    if not (low <= value <= high and math.isfinite(value)):
        raise ModelError(
            f"Parameter {parameter.name!r} must be a finite number within its bounds, {low:g} to "
            f"{high:g}, but got {value:.10g}{_origin(parameter.value)}. Change the value, or give "
            "the parameter wider bounds."
        )


def check_initial(compartment: Compartment, value: float) -> None:
    if not math.isfinite(value) or (value < 0 and not compartment.signed):
        raise ModelError(
            f"The initial value of {compartment.name!r} must be finite and not negative, but got "
            f"{value:.10g}{_origin(compartment.initial)}."
        )


def as_static(value: object, what: str) -> Value:
    """A number, or an expression of parameters alone."""
    result = as_value(value, what)
    if isinstance(result, Expression):
        for leaf in leaves([result]):
            if not isinstance(leaf, Constant | Parameter):
                raise ModelError(
                    f"{what} may depend on parameters only, but uses {leaf}. For a rate or an "
                    "output that changes during a run, use an Observable or a forcing function."
                )
    return result


def as_time(value: object, what: str) -> Value:
    """The same, or a date."""
    return dated(value, what) if is_date(value) else as_static(value, what)


def as_range(pair: object, what: str) -> Range:
    ends = as_sequence(pair, what)
    if len(ends) == 2 and all(end is None or isinstance(end, numbers.Real) for end in ends):
        low = -math.inf if ends[0] is None else float(ends[0])
        high = math.inf if ends[1] is None else float(ends[1])
        if low <= high:
            return low, high
    raise ModelError(f"{what} must be two numbers (low, high) in order, but got {pair!r}.")


def _as_bounds(pair: object, what: str) -> Range:
    """A range, whose ends may be dates."""
    ends = as_sequence(pair, what)
    dates = [date_text(as_date(x, what)) if is_date(x) else getattr(x, "date", "") for x in ends]
    if not any(dates) or len(ends) != 2:
        return as_range(pair, what)
    if all(dates) and dates[0] > dates[1]:
        raise ModelError(f"{what} must be two dates (first, last) in order, but got {pair!r}.")
    numbers = as_range([None if is_date(end) else end for end in ends], what)
    low, high = (DatedBound.at(d, x) if d else x for d, x in zip(dates, numbers, strict=True))
    return low, high


def bounds_of(block: Parameter | Compartment) -> Range:
    if isinstance(block, Parameter):
        return block.bounds
    return UNBOUNDED if block.signed else NON_NEGATIVE


def as_interval(pair: object, what: str) -> Range:
    low, high = as_range(pair, what)
    if not 0 < high - low < math.inf:
        raise ModelError(f"{what} must be two different finite numbers, but got {pair!r}.")
    return low, high


def _origin(definition: Value) -> str:
    return f" (by default it follows {definition})" if isinstance(definition, Expression) else ""


def present_value(value: Value) -> float:
    """What an expression of parameters comes to, at the values that its blocks hold."""
    done: dict[int, float] = {}

    def of_parameter(leaf: Expression) -> float:
        return evaluate(getattr(leaf, "value", math.nan), of_parameter, done)

    return evaluate(value, of_parameter, done)
