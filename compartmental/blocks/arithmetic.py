"""What each operation means on plain floats. Undefined results are NaN or infinite, as in NumPy."""

import math
import operator
from bisect import bisect_right
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

from compartmental.blocks.expressions import Constant, Expression, Marked, Operation, Value
from compartmental.blocks.function_table import NEAR_ZERO, ON_TAPE
from compartmental.blocks.transits import entry_of, steady_exit, transits

T = TypeVar("T")


def divide(a: float, b: float) -> float:
    return a / b if b else a * math.copysign(math.inf, b)


def as_fraction(value: float) -> Fraction | int:
    """The number that a float was meant to be: 0.1 is a tenth, and 1 - 2/3 is a third."""
    if value == int(value):
        return int(value)
    simple = Fraction(value).limit_denominator(10**6)
    return simple if abs(simple - value) <= 4 * math.ulp(value) else Fraction(repr(value))


def _total(function: Callable[..., float]) -> Callable[..., float]:
    def guarded(*args: float) -> float:
        try:
            return function(*args)
        except OverflowError:
            return math.inf
        except ValueError:
            if args[0] != 0:
                return math.nan
            return -math.inf if function is math.log else math.inf

    return guarded


def split_table(args: tuple[T, ...]) -> tuple[T, tuple[T, ...], tuple[T, ...]]:
    """The operands of "steps" or "linear": where to look, the table's times, and its values."""
    count = (len(args) - 1) // 2
    return args[0], args[1 : 1 + count], args[1 + count :]


def _steps(*args: float) -> float:
    x, times, values = split_table(args)
    return float(values[bisect_right(times, x)])


def _linear(*args: float) -> float:
    x, times, values = split_table(args)
    after = bisect_right(times, x)
    if after in (0, len(times)):
        return float(values[-1 if after else 0])
    share = (x - times[after - 1]) / (times[after] - times[after - 1])
    return float(values[after - 1] + share * (values[after] - values[after - 1]))


def _refined(plain: float, exact: float, *small: float) -> float:
    return exact if all(abs(x) < NEAR_ZERO for x in small) else plain


MEANING: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: sum(terms),
    "mul": lambda *factors: math.prod(factors),
    "neg": operator.neg,
    "div": divide,
    "ratio": lambda a, b: a / b if b else 0.0,  # a share of nobody is nothing
    "pow": _total(math.pow),
    "abs": abs,
    "factorial": _total(lambda x: math.gamma(x + 1)),
    "min": lambda a, b: a if a <= b or a != a else b,
    "max": lambda a, b: a if a >= b or a != a else b,
    "where": lambda condition, a, b: a if condition else b,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": operator.eq,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "not": operator.not_,
    "steps": _steps,
    "linear": _linear,
    "delayed": lambda value, *_: value,  # as at a steady state
    "steady_exit": steady_exit,
    "transits": transits,
    "entry": entry_of,
    "refined": _refined,
    "magnitude": lambda x: math.log(min(1e300, math.hypot(x, 2))),  # finite even for NaN
    **{name: _total(function.value) for name, function in ON_TAPE.items()},
}


def evaluate(value: Value, of_leaf: Callable[[Expression], float], done: dict[int, float]) -> float:
    """Work out an expression once. `done` holds the parts already worked out, by identity."""
    if not isinstance(value, Expression):
        return value
    if id(value) not in done:
        if isinstance(value, Marked):
            result = evaluate(value.args[-1], of_leaf, done)
        elif isinstance(value, Operation):
            result = MEANING[value.op](*[evaluate(arg, of_leaf, done) for arg in value.args])
        else:
            result = value.value if isinstance(value, Constant) else of_leaf(value)
        done[id(value)] = result
    return done[id(value)]
