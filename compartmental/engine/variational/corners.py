"""A twin of a system that stops at each corner, since the rates of sensitivities jump there."""

from __future__ import annotations

from typing import Any

from compartmental.blocks.expressions import Value
from compartmental.engine.discontinuities import Discontinuities
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered

_CORNERS = ("min", "max", "abs")


class _Cornered(System):
    def __reduce__(self) -> tuple[Any, ...]:
        return _Cornered, (self.blueprint,)

    def _lower(self, value: Value, done: dict[int, Node]) -> Node:
        node = super()._lower(value, done)
        if node.op in _CORNERS and node.depends >= TIME:
            a, b = node.args if node.op != "abs" else (node.args[0], -node.args[0])
            is_first = self.tape.apply("le" if node.op == "min" else "ge", a, b)
            node = done[id(value)] = self.tape.apply("where", is_first, a, b)
        return node


def stopping_at_corners(system: System) -> System:
    """The system itself, if its rates have none."""
    rates = ordered(system.cached(Discontinuities).derivatives, mask=TIME | STATE)
    return _Cornered(system.blueprint) if any(x.op in _CORNERS for x in rates) else system
