"""NumPy's functions and operators on expressions, so that `np.exp(-k * t)` is `cm.exp(-k * t)`."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from compartmental.blocks import functions
from compartmental.blocks.expressions import Expression
from compartmental.blocks.function_table import FUNCTIONS
from compartmental.errors import ModelError

_OPERATORS = {
    "add": ("__add__", "__radd__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__rmul__"),
    "divide": ("__truediv__", "__rtruediv__"),
    "power": ("__pow__", "__rpow__"),
    "remainder": ("__mod__", "__rmod__"),
    "less": ("__lt__", "__gt__"),
    "less_equal": ("__le__", "__ge__"),
    "greater": ("__gt__", "__lt__"),
    "greater_equal": ("__ge__", "__le__"),
    "bitwise_and": ("__and__", "__rand__"),
    "bitwise_or": ("__or__", "__ror__"),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{row.array[1]: getattr(functions, name) for name, row in FUNCTIONS.items()},
    **{name: getattr(functions, name) for name in ("log2", "log10", "ceil", "minimum", "maximum")},
    "absolute": abs,
    "negative": operator.neg,
    "square": lambda x: x**2,
    "expm1": lambda x: functions.exp(x) - 1,
    "log1p": lambda x: functions.log(1 + x),
}


def answer(expression: Expression, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
    """The `__array_ufunc__` of an expression. A NumPy value on the left of an operator calls it."""
    name = ufunc.__name__
    args = tuple(x.item() if getattr(x, "ndim", None) == 0 else x for x in args)
    if method == "__call__" and not options:
        if name in ("equal", "not_equal"):
            is_same = all(isinstance(x, Expression) for x in args) and args[0] == args[1]
            return is_same == (name == "equal")
        if name in _OPERATORS:
            is_right = args[0] is not expression
            own = getattr(expression, _OPERATORS[name][is_right], None)
            return NotImplemented if own is None else own(args[not is_right])
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*args)
    raise ModelError(
        f"{expression} is symbolic, and NumPy's {name} cannot take it"
        f"{' in place' * ('out' in options)}. Write the formula with operators, cm.where, cm.exp "
        "and the like."
    )
