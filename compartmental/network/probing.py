"""What a formula does, found by trying it at values that have nothing special about them."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Container

from compartmental.blocks.arithmetic import MEANING, split_table
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Constant, Expression, Marked, Operation
from compartmental.blocks.marks import OnTotals, Within
from compartmental.blocks.quantities import Compartment, Level, Observable, Parameter
from compartmental.blocks.traversal import Memo

_CROWD = 1e9


def generic(
    size: Callable[[Compartment], float],
    fixed: Callable[[Expression], bool] = lambda _: False,
    *,
    switching: bool = False,
) -> Memo[float]:
    """An evaluator in which each compartment is `size` times a number of its own.

    The parts that are `fixed` count as mere numbers. Unless `switching`, a choice is a blend of its
    branches, so that none is hidden by the moment.
    """

    def value(x: Expression) -> float:
        if isinstance(x, Constant):
            return x.value
        if isinstance(x, Observable):
            return of(x.expression)
        if isinstance(x, Parameter) and isinstance(x.value, Expression):
            return of(x.value)
        if not isinstance(x, Operation):
            name = x.name if isinstance(x, Quantity) else repr(x)
            own = 0.3 + zlib.crc32(name.encode(errors="replace")) % 997 / 2500
            is_amount = isinstance(x, Compartment) and not isinstance(x, Level)
            return own * size(x) if is_amount else own  # type: ignore[arg-type]
        if isinstance(x, Within):
            return sum(abs(of(arg)) for arg in x.args)
        if isinstance(x, Marked):
            is_number = fixed(x) or (isinstance(x, OnTotals) and not switching)
            return 0.9 if is_number else of(x.args[-1])
        if x.op == "entry":
            return 0.7
        args = tuple(map(of, x.args))
        if x.op in ("steps", "linear"):
            return sum(split_table(args)[2])
        if x.op == "where" and not switching:
            return 0.6 * args[1] + 0.4 * args[2]
        return float(MEANING[x.op](*args))

    of = Memo(value)
    return of


def vanishing(
    empty: Container[str], fixed: Callable[[Expression], bool] = lambda _: False
) -> Callable[[Expression], bool]:
    """A test of whether a formula comes to nothing when some compartments are empty."""
    without, usual = generic(lambda c: float(c.name not in empty), fixed), generic(lambda _: 1.0)
    return lambda x: not abs(without(x)) > 1e-13 * abs(usual(x)) and abs(usual(x)) > 0


def degree(x: Expression) -> float:
    """The power by which it grows with the size of a large population. It may be NaN."""
    small, large = (generic(lambda _, n=n: n * _CROWD)(x) for n in (1, 2))  # type: ignore[misc]
    return round(math.log2(large / small), 3) if small and large / small > 0 else math.nan
