"""Which of those whom an event leaves in a compartment were not there before."""

from __future__ import annotations

from collections.abc import Container

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import ZERO, Constant, Expression, Operation, Value
from compartmental.blocks.quantities import Observable
from compartmental.blocks.traversal import Substitution, with_args
from compartmental.network.blueprint import Blueprint


class Emptied(Substitution):
    """A value as it would be if some compartments were empty, but for divisors and the past."""

    def __init__(self, names: Container[str]) -> None:
        super().__init__(lambda x: ZERO if isinstance(x, Quantity) and x.name in names else x)

    def visit(self, x: Expression) -> Expression:
        if isinstance(x, Observable):
            return x if (inner := self(x.expression)) is x.expression else inner
        if not isinstance(x, Operation):
            return super().visit(x)
        if x.op in ("div", "ratio"):
            return with_args(x, (self(x.args[0]), x.args[1]))
        is_inverse = x.op == "pow" and isinstance(x.args[1], Constant) and x.args[1].value < 0
        return x if is_inverse or x.op == "delayed" else super().visit(x)


def draws_on_others(blueprint: Blueprint, value: Value, own: Container[str]) -> bool:
    """If it does, as E + 0.1 N does, all that it adds is new. If not, as 2 E, it multiplies."""
    used = blueprint.depends_on([value]).keys() & blueprint.compartments.keys()
    return any(name not in own and name not in blueprint.levels for name in used)
