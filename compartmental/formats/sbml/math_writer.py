"""Expressions as content MathML, with every digit of every number."""

from __future__ import annotations

import math
from collections.abc import Callable
from xml.etree.ElementTree import Element, tostring

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    ZERO,
    Condition,
    Constant,
    Expression,
    Marked,
    Operation,
    Value,
    is_operation,
)
from compartmental.blocks.function_table import FUNCTIONS
from compartmental.blocks.printing import as_cases
from compartmental.errors import ModelError

MATHML = "http://www.w3.org/1998/Math/MathML"
PLAIN_DELAY = "csymbol delay"
"""The operation of SBML's own delay, in which time runs on before the start."""
_TAGS: dict[str, str | None] = {
    "add": "plus", "mul": "times", "neg": "minus", "div": "divide", "pow": "power",
    "le": "leq", "ge": "geq", **{name: function.mathml for name, function in FUNCTIONS.items()},
}  # fmt: skip


def element(tag: str, *children: Element, text: str | None = None, **attributes: object) -> Element:
    written = {
        name: str(x).lower() if isinstance(x, bool) else str(x)
        for name, x in attributes.items()
        if x is not None
    }
    made = Element(tag, written)
    made.extend(children)
    made.text = text
    return made


class MathWriter:
    """Writes formulae for one document.

    Args:
        identify: Gives a name's id.
        shared: Gives the id of a part that is written elsewhere, or None.
        respelt: Gives an operation in other terms, where SBML's own would mean something else.
    """

    def __init__(
        self,
        identify: Callable[[str], str],
        shared: Callable[[Expression], str | None] = lambda _: None,
        respelt: Callable[[Operation], Expression] = lambda operation: operation,
    ) -> None:
        self._identify, self._shared, self._respelt = identify, shared, respelt

    def math(self, value: Value) -> Element:
        return element("math", self.write(value, whole=True), xmlns=MATHML)

    def write(self, value: Value, *, whole: bool = False) -> Element:
        if isinstance(value, Quantity):
            return element("ci", text=self._identify(value.name))
        if isinstance(value, Constant | float | int):
            return _number(float(value))
        if not isinstance(value, Operation):
            return _symbol("time")
        if isinstance(value, Marked):
            return self.write(value.args[0], whole=whole)
        if not whole and (identifier := self._shared(value)):
            return element("ci", text=identifier)
        if (other := self._respelt(value)) is not value:
            return self.write(other)
        if value.op == PLAIN_DELAY:
            return element("apply", _symbol("delay"), *map(self.write, value.args))
        if value.op == "ratio":
            is_empty = Condition("eq", (value.args[1], ZERO))
            return self._piecewise([(is_empty, ZERO)], Operation("div", value.args))
        if value.op in ("where", "steps", "linear"):
            return self._piecewise(*as_cases(value))
        if (tag := _TAGS.get(value.op, value.op)) is None:
            raise ModelError(f"SBML has no {value.op} function, so it cannot hold {value}.")
        return element("apply", element(tag), *map(self.write, self._operands(value)))

    def _operands(self, operation: Operation) -> list[Expression]:
        flat: list[Expression] = []
        for arg in operation.args:
            nested = operation.op in ("add", "mul") and is_operation(arg, operation.op)
            flat += self._operands(arg) if nested and not self._shared(arg) else [arg]  # type: ignore[arg-type]
        return flat

    def _piecewise(
        self, branches: list[tuple[Expression, Expression]], otherwise: Expression
    ) -> Element:
        pieces = [element("piece", self.write(value), self.write(test)) for test, value in branches]
        return element("piecewise", *pieces, element("otherwise", self.write(otherwise)))


def is_written_alike(a: Value, b: Value) -> bool:
    write = MathWriter(str).math
    return tostring(write(a)) == tostring(write(b))


def _symbol(name: str) -> Element:
    url = f"http://www.sbml.org/sbml/symbols/{name}"
    return element("csymbol", text=name, encoding="text", definitionURL=url)


def _number(value: float) -> Element:
    if not math.isfinite(value):
        symbol = element("notanumber" if math.isnan(value) else "infinity")
        return element("apply", element("minus"), symbol) if value < 0 else symbol
    mantissa, _, exponent = repr(value).partition("e")
    if not exponent:
        return element("cn", text=mantissa)
    separator = element("sep")
    separator.tail = str(int(exponent))
    return element("cn", separator, text=mantissa, type="e-notation")
