"""The mathematical functions of one argument. Every back end reads a function from its row here."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

ENDLESS = -math.inf, math.inf
NEAR_ZERO = 0.01
"""Below this, the exact form of a difference that cancels is used. See `cancellation.py`."""


class Function(NamedTuple):
    """What is known of one function.

    Attributes:
        value: Its value on a float.
        slope: `slope(f, x, y, dx)` is the change in y = function(x) for a change dx, where
            `f(name, x)` applies any function.
        rises: Whether it never falls, wherever it is defined.
        range: Limits of its values.
        least: The lowest argument for which it is defined.
        array: The module and the name of its version for arrays.
        mathml: Its tag in SBML, if it has one.
        llvm: Its name in machine code: an intrinsic, or else a function of the C library.
    """

    value: Callable[[float], float]
    slope: Callable[[Callable[..., Any], Any, Any, Any], Any]
    rises: bool
    range: tuple[float, float]
    least: float
    array: tuple[str, str]
    mathml: str | None
    llvm: str


def _row(name: str, slope: Any, *, rises: bool = True, **known: Any) -> tuple[str, Function]:
    """Most libraries call a function what `math` does. SymPy always does."""
    spelt_out = f"arc{name[1:]}" if name in ("asin", "acos", "atan") else name
    usual: dict[str, Any] = {
        "value": getattr(math, name, None),
        "range": ENDLESS,
        "least": -math.inf,
        "array": ("numpy", spelt_out),
        "mathml": spelt_out,
        "llvm": f"llvm.{name}",
    }
    return name, Function(slope=slope, rises=rises, **usual | known)


FUNCTIONS = dict([
    _row("exp", lambda f, x, y, dx: y * dx),
    _row("log", lambda f, x, y, dx: dx / x, least=0.0, mathml="ln"),
    _row("sqrt", lambda f, x, y, dx: dx / (2 * y), least=0.0, mathml="root"),
    _row("sin", lambda f, x, y, dx: f("cos", x) * dx, rises=False, range=(-1.0, 1.0)),
    _row("cos", lambda f, x, y, dx: -(f("sin", x) * dx), rises=False, range=(-1.0, 1.0)),
    _row("tan", lambda f, x, y, dx: (1 + y * y) * dx, rises=False),
    _row("asin", lambda f, x, y, dx: dx / f("sqrt", 1 - x * x), rises=False, range=(-2.0, 2.0)),
    _row("acos", lambda f, x, y, dx: -dx / f("sqrt", 1 - x * x), rises=False, range=(0.0, 4.0)),
    _row("atan", lambda f, x, y, dx: dx / (1 + x * x)),
    _row("sinh", lambda f, x, y, dx: f("cosh", x) * dx,
         value=lambda x: math.sinh(x) if not abs(x) > 710 else x * math.inf),
    _row("cosh", lambda f, x, y, dx: f("sinh", x) * dx, rises=False, range=(1.0, math.inf)),
    _row("tanh", lambda f, x, y, dx: (1 - y * y) * dx),
    _row("erf", lambda f, x, y, dx: 2 / math.sqrt(math.pi) * f("exp", -(x * x)) * dx,
         array=("scipy.special", "erf"), mathml=None, llvm="erf"),
    _row("floor", lambda f, x, y, dx: 0 * dx,
         value=lambda x: float(math.floor(x)) if math.isfinite(x) else x),
])  # fmt: skip

ON_TAPE = FUNCTIONS | dict([
    _row("expm1", lambda f, x, y, dx: (y + 1) * dx),
    _row("log1p", lambda f, x, y, dx: dx / (1 + x), least=-1.0),
    _row("expit", lambda f, x, y, dx: y * (1 - y) * dx, array=("scipy.special", "expit"),
         value=lambda x: 1 / (1 + math.exp(-x)) if x > -700 else math.exp(x)),
    _row("ndtr", lambda f, x, y, dx: f("exp", -0.5 * x * x) * dx / math.sqrt(math.tau),
         array=("scipy.special", "ndtr"), value=lambda x: math.erfc(-x * math.sqrt(0.5)) / 2),
])  # fmt: skip
"""With those that no user writes, and whose values count only within `NEAR_ZERO`."""
