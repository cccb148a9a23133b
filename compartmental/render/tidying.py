"""An expression as a person would write it."""

from __future__ import annotations

import math

import attrs

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    ZERO,
    Constant,
    Expression,
    Operation,
    is_operation,
    product,
    total,
)
from compartmental.blocks.traversal import Memo, with_args

_EXTREME = 1e150
"""Numbers beyond it, or beyond its inverse, are not gathered, as their product may overflow."""


def tidied(expression: Expression) -> Expression:
    """The same value, with nothing in it that cancels. Names and the order of factors stay.

    `Part` and `Within` stay too, since their value depends on the stratum.
    """

    def rule(x: Expression) -> Expression:
        if not isinstance(x, Operation):
            return x
        args = tuple(map(tidy, x.args))
        if x.op == "add":
            return _sum(args)
        if x.op in ("mul", "div", "ratio", "neg", "pow"):
            return Quotient.of(Operation(x.op, args)).expression()
        return with_args(x, args)

    tidy = Memo(rule)
    return tidy(expression)


@attrs.define
class Quotient:
    """A product, as the numbers and the other factors above and below one line.

    Attributes:
        op: "ratio" if it is 0 where its divisor is, and else "div".
    """

    top: float = 1.0
    bottom: float = 1.0
    above: list[Expression] = attrs.Factory(list)
    below: list[Expression] = attrs.Factory(list)
    op: str = "div"

    @classmethod
    def of(cls, x: Expression) -> Quotient:
        found = cls()
        found._take(x, is_above=True)
        return found

    def expression(self) -> Expression:
        if self.top == 0:
            return ZERO
        top, bottom = _reduced(abs(self.top), abs(self.bottom))
        size = product([top, *self.above])
        if self.below or bottom != 1:
            size = Operation(self.op, (size, product([bottom, *self.below])))
        return -size if (self.top < 0) != (self.bottom < 0) else size

    def _take(self, x: Expression, *, is_above: bool) -> None:
        op = x.op if isinstance(x, Operation) else None
        base, power = _as_power(x)
        if op in ("mul", "neg"):
            self.top *= -1 if op == "neg" else 1
            for factor in x.args:
                self._take(factor, is_above=is_above)
        elif op in ("div", "ratio"):
            self.op = "ratio" if op == "ratio" else self.op
            self._take(x.args[0], is_above=is_above)
            self._take(x.args[1], is_above=not is_above)
        elif op == "pow" and power in (1, -1) and base is not x:
            self._take(base, is_above=is_above == (power > 0))
        elif isinstance(x, Constant) and is_above and _is_ordinary(self.top, x.value or 1):
            self.top *= x.value
        elif isinstance(x, Constant) and not is_above and _is_ordinary(self.bottom, x.value):
            self.bottom *= x.value
        elif power:
            self._cancel(x, *((self.above, self.below) if is_above else (self.below, self.above)))

    def _cancel(self, x: Expression, own: list[Expression], opposite: list[Expression]) -> None:
        base, power = _as_power(x)
        for at, other in enumerate(opposite):
            other_base, other_power = _as_power(other)
            if not isinstance(base, Constant) and is_same(base, other_base):
                left = other_power - power
                opposite[at : at + 1] = [_raised(base, left)] * (left > 0)
                own += [_raised(base, -left)] * (left < 0)
                return
        own.append(x)


def is_same(a: Expression, b: Expression) -> bool:
    if isinstance(a, Quantity) or isinstance(b, Quantity):
        return getattr(a, "name", None) == getattr(b, "name", None)
    return a is b or (hash(a) == hash(b) and a == b)


def _sum(terms: tuple[Expression, ...]) -> Expression:
    """Its numbers are added up, in the place of the first."""
    flat = [x for term in terms for x in (term.args if is_operation(term, "add") else [term])]
    numbers = [at for at, x in enumerate(flat) if isinstance(x, Constant)]
    if len(numbers) > 1 and math.isfinite(whole := sum(float(flat[at]) for at in numbers)):
        for at in numbers:
            flat[at] = Constant(whole) if at == numbers[0] else ZERO
    return total(flat)


def _is_ordinary(*numbers: float) -> bool:
    return all(1 / _EXTREME < abs(number) < _EXTREME for number in numbers)


def _reduced(top: float, bottom: float) -> tuple[float, float]:
    """2/3 and 1/0.3 stay as they are, but 4/6 is 2/3, 0.6/3 is 0.2, and 1/0.1 is 10."""
    if top.is_integer() and bottom.is_integer() and max(top, bottom) < 1e15:
        shared = math.gcd(int(top), int(bottom))
        return top / shared, bottom / shared
    short = float(f"{top / bottom:.4g}")
    is_short = (top != 1 or short.is_integer()) and math.isclose(short, top / bottom, rel_tol=1e-15)
    return (short, 1.0) if is_short else (top, bottom)


def _as_power(x: Expression) -> tuple[Expression, float]:
    if is_operation(x, "pow") and isinstance(power := x.args[1], Constant):
        return x.args[0], power.value
    return x, 1.0


def _raised(base: Expression, power: float) -> Expression:
    return base if power == 1 else base**power
