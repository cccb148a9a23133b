"""Mathematical functions of expressions."""

import warnings
from functools import reduce

from compartmental.blocks.expressions import (
    Condition,
    Expression,
    Operation,
    Value,
    apply,
    as_condition,
    as_expression,
)


def exp(x: Value) -> Expression:
    """e to the power of `x`."""
    return apply("exp", x)


def log(x: Value) -> Expression:
    """The natural logarithm."""
    return apply("log", x)


def sqrt(x: Value) -> Expression:
    """The square root."""
    return apply("sqrt", x)


def sin(x: Value) -> Expression:
    """The sine of an angle in radians."""
    return apply("sin", x)


def cos(x: Value) -> Expression:
    """The cosine of an angle in radians."""
    return apply("cos", x)


def floor(x: Value) -> Expression:
    """The largest whole number that is at most `x`."""
    return apply("floor", x)


def minimum(first: Value, *others: Value) -> Expression:
    """The least of the arguments."""
    return reduce(lambda a, b: apply("min", a, b), others, as_expression(first))


def maximum(first: Value, *others: Value) -> Expression:
    """The greatest of the arguments."""
    return reduce(lambda a, b: apply("max", a, b), others, as_expression(first))


def where(condition: Condition | bool, a: Value, b: Value) -> Expression:
    """`a` while the condition holds, otherwise `b`. Solvers stop exactly where it switches."""
    if isinstance(condition, bool):
        warnings.warn(
            f"The condition of where is plain {condition}, and will never "
            "change. == and != compare "
            "how expressions are written: use <, >, <= or >=, or Python's if for a fixed choice.",
            stacklevel=2,
        )
    test = as_condition(condition, "The first argument of where")
    return Operation("where", (test, as_expression(a), as_expression(b)))
