"""Solving an algebraic rule that is linear in its variable."""

from __future__ import annotations

from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Expression,
    Operation,
    apply,
    product,
    total,
)
from compartmental.blocks.traversal import Memo

Line = tuple[Expression, Expression]
"""The slope and the intercept. The slope is `ZERO` itself where the variable is absent."""


class _NotLinearError(Exception):
    pass


def root_of(formula: Expression, variable: Expression) -> Expression | None:
    """The value of `variable` that makes the formula zero, or None if it is not linear in it."""

    def split(part: Expression) -> Line:
        if not isinstance(part, Operation):
            return (ONE, ZERO) if part is variable else (ZERO, part)
        slopes, intercepts = zip(*map(line, part.args), strict=True)
        sloping = [at for at, slope in enumerate(slopes) if slope is not ZERO]
        if not sloping:
            return ZERO, part
        if part.op == "add":
            return total(slopes), total(intercepts)
        if part.op == "where" and 0 not in sloping:
            return tuple(Operation("where", (part.args[0], *x[1:])) for x in (slopes, intercepts))  # type: ignore[return-value]
        if part.op == "neg":
            return -slopes[0], -intercepts[0]
        if part.op == "mul" and len(sloping) == 1:
            [at] = sloping
            others = [*part.args[:at], *part.args[at + 1 :]]
            return product([slopes[at], *others]), product([intercepts[at], *others])
        if part.op == "div" and sloping == [0]:
            return slopes[0] / part.args[1], intercepts[0] / part.args[1]
        raise _NotLinearError

    line = Memo(split)
    try:
        slope, intercept = line(formula)
    except _NotLinearError:
        return None
    if slope in (ZERO, ONE, -ONE):
        return None if slope == ZERO else -intercept if slope == ONE else intercept
    return apply("div", -intercept, slope)
