"""Mathematical functions of expressions."""

import math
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


def tan(x: Value) -> Expression:
    """The tangent of an angle in radians."""
    return apply("tan", x)


def asin(x: Value) -> Expression:
    """The angle, in radians, whose sine is `x`."""
    return apply("asin", x)


def acos(x: Value) -> Expression:
    """The angle, in radians, whose cosine is `x`."""
    return apply("acos", x)


def atan(x: Value) -> Expression:
    """The angle, in radians, whose tangent is `x`."""
    return apply("atan", x)


def sinh(x: Value) -> Expression:
    """The hyperbolic sine."""
    return apply("sinh", x)


def cosh(x: Value) -> Expression:
    """The hyperbolic cosine."""
    return apply("cosh", x)


def tanh(x: Value) -> Expression:
    """The hyperbolic tangent, a smooth step from -1 to 1."""
    return apply("tanh", x)


def erf(x: Value) -> Expression:
    """The error function. SBML has none, so a model that uses it cannot be stored there."""
    return apply("erf", x)


def log10(x: Value) -> Expression:
    """The logarithm to base 10."""
    return log(x) / math.log(10)


def log2(x: Value) -> Expression:
    """The logarithm to base 2."""
    return log(x) / math.log(2)


def ceil(x: Value) -> Expression:
    """The smallest whole number that is at least `x`."""
    return -floor(-x)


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
