"""How strata share the value that a delayed expression is given for before the start."""

from __future__ import annotations

from compartmental.blocks.expressions import ZERO, Expression, Operation, is_operation
from compartmental.blocks.marks import OnTotals
from compartmental.blocks.traversal import Substitution, operations
from compartmental.network.blueprint import Blueprint
from compartmental.network.linking import link, transform
from compartmental.network.terms import Forms


def with_shared_pasts(base: Blueprint) -> Blueprint:
    """Each such value as a multiple of the expression itself, which every split then divides."""
    forms = Forms()

    def is_fixed(x: Expression) -> bool:
        if not is_operation(x, "delayed") or len(x.args) != 3 or x.args[2] == ZERO:
            return False
        return forms.of_state(x.args[0]) and not forms.of_state(x.args[2])

    class Sharing(Substitution):
        def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
            if is_fixed(operation):
                signal, by, before = args
                args = signal, by, Operation("mul", (OnTotals(None, before / signal), signal))
            return super().rebuild(operation, args)

    held = (x for block in base.blocks.values() for x in block.expressions())
    if not any(map(is_fixed, operations(held))):
        return base
    sharing = Sharing(lambda leaf: leaf)
    return link({name: transform(block, sharing) for name, block in base.blocks.items()})
