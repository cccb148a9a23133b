"""One term of a formula with its unit, and whether two terms agree.

A bare number has no declared unit. It may hide one, as 0.1 does in a rate, or convert one, as 365
does. So a term keeps the product of its numbers, and is judged by that and not by its spelling.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from compartmental.analysis.checks.unit_text import UNDECLARED, Powers, Unit, combined
from compartmental.dates import DAYS_IN

_ROUGHLY = 0.025  # a year of 360 days, or a month of 30 or 31
_LARGEST_PLAIN_FACTOR = 30
Fault = Literal["dimension", "scale", "backwards", "doubtful", "needless", "maybe needless"]
_YEARS = 365, 365.25
_TWICE = [a * b for a in _YEARS for b in _YEARS]
_CALENDAR = *_YEARS, 52, 30, 24, 12, 7
"""The numbers with which people convert times. Only those of a year are seldom anything else."""


class Term(NamedTuple):
    """A number times powers of blocks."""

    unit: Unit = Unit()
    number: float = 1.0
    blocks: Powers = ()

    def times(self, other: Term) -> Term:
        blocks = combined(self.blocks, other.blocks)
        return Term(self.unit.times(other.unit), self.number * other.number, blocks)

    def to(self, power: float) -> Term:
        blocks = combined((name, own * power) for name, own in self.blocks)
        return Term(self.unit.to(power), self.number**power, blocks)

    def over(self, other: Term) -> Term:
        return self.times(other.to(-1))

    @property
    def has_number(self) -> bool:
        return not math.isclose(self.number, 1)

    @property
    def is_bare(self) -> bool:
        return not self.blocks and self.unit == Unit()


def roughly(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=_ROUGHLY)


def needed_factor(ratio: Unit) -> float:
    """What converts one side to the other. Where a dimension is left over, only time counts."""
    return ratio.days * (1.0 if ratio.powers else ratio.size)


def fault_of(a: Term, b: Term, constants: Mapping[str, tuple[Unit, float]]) -> Fault | None:
    """Why two terms cannot be added. `constants` has the unit and the value of parameters."""
    ratio = a.over(b)
    if ratio.unit.unknowns(UNDECLARED):
        return None
    fault: Fault | None = None
    if ratio.unit.powers and not (ratio.unit.unknowns() or a.has_number or b.has_number):
        fault = "dimension"
    elif not ratio.unit.time_power:  # what else is left over may be hidden in a number, or unknown
        fault = _fault_of_scale(ratio.unit, ratio.number)
    if fault and any(_converts(ratio, *constants[n], p) for n, p in ratio.blocks if n in constants):
        return None
    return fault


def needless_conversion(a: Term, b: Term) -> Fault | None:
    """Of a rate or a time that has the unit of `b` already, and yet holds a number such as 365."""
    ratio = a.over(b)
    if not a.unit.time_power or ratio.unit.time_power or ratio.unit.unknowns(UNDECLARED):
        return None
    if not (roughly(needed_factor(ratio.unit), 1) and _is_among(ratio.number, _CALENDAR)):
        return None
    # Where a dimension is left over, the number may be a price or the like.
    return (
        "needless"
        if _is_among(ratio.number, _YEARS) and not ratio.unit.powers
        else "maybe needless"
    )


def is_calendar_ratio(number: float) -> bool:
    return _is_among(number, [*_CALENDAR, *_TWICE])


def _is_among(number: float, factors: Iterable[float]) -> bool:
    return any(math.isclose(max(number, 1 / number), factor) for factor in factors)


def _converts(ratio: Term, unit: Unit, value: float, power: float) -> bool:
    """Whether a parameter serves as the number that converts, as `year`, of 365 days, may."""
    rest = ratio.unit.over(unit.to(power))
    if rest.time_power or roughly(needed := needed_factor(rest), 1) or value <= 0:
        return False
    return abs(power * math.log(value) + math.log(ratio.number / needed)) < _ROUGHLY


def _fault_of_scale(ratio: Unit, number: float) -> Fault | None:
    needed = needed_factor(ratio)
    number = min(number, number / math.tau, number * math.tau, number / math.log(2), key=_digits)
    if roughly(needed, 1) or roughly(number, needed):
        return None
    if math.isclose(number, 1) or any(
        roughly(number, half) and not roughly(half, 1) for half in (ratio.days, needed / ratio.days)
    ):
        return "scale"
    # Either it is a plain factor, as in 0.5 * mu, or it holds one and converts too, as in
    # 0.5 / 365 * mu. The reading that leaves the rounder plain factor is the likelier.
    large, power = (needed, 1) if needed > 1 else (1 / needed, -1)
    customary = large, round(large), large * 365 / DAYS_IN["year"]
    if_converted = min(_digits(number / factor**power) for factor in customary)
    if roughly(number, 1 / needed) and if_converted >= min(_digits(number), 3):
        return "backwards"
    if (number > 1) == (needed > 1):
        if _is_among(number, _TWICE):
            return "scale"
        if _is_among(number, [*_CALENDAR, round(large) ** 2]):
            return "scale" if if_converted > 3 else "doubtful"
    if if_converted < _digits(number) or _distance(number / needed) < _distance(number) / 2:
        return None
    is_far = _distance(number / needed) > max(_distance(number), math.log(_LARGEST_PLAIN_FACTOR))
    return "scale" if is_far and _digits(number) < if_converted else "doubtful"


def _distance(factor: float) -> float:
    return abs(math.log(factor))


def _digits(x: float) -> int:
    """How many significant digits it takes to write a number or its reciprocal, up to 7."""
    exact = (n for n in range(1, 7) for y in (x, 1 / x) if math.isclose(float(f"{y:.{n}g}"), y))
    return next(exact, 7)
