"""A short name, such as N, for a long sum of compartments in a label."""

from __future__ import annotations

import itertools

from compartmental.blocks.expressions import Expression, Operation, is_operation
from compartmental.blocks.names import join_name, strata_of
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import Substitution
from compartmental.network.blueprint import Blueprint

_FEWEST_TERMS = 4


def is_total(x: Expression) -> bool:
    return is_operation(x, "add") and all(isinstance(term, Compartment) for term in x.args)


class NamedTotals(Substitution):
    """A sum gets the name that the model has for it, or else a new one."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(lambda leaf: leaf)
        self._blueprint = blueprint
        self._named = {
            _members(block.expression): block
            for block in blueprint.observables.values()
            if is_total(block.expression)
        }

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        if not is_total(operation) or len(args) < _FEWEST_TERMS:
            return super().rebuild(operation, args)
        if (members := _members(operation)) not in self._named:
            shared = [x for x in strata_of(members[0]) if all(x in strata_of(m) for m in members)]
            taken = {*self._blueprint.blocks, *(block.name for block in self._named.values())}
            stems = (
                self._blueprint.unused_name("N" + str(n) * (n > 1)) for n in itertools.count(1)
            )
            name = next(x for stem in stems if (x := join_name(stem, shared)) not in taken)
            self._named[members] = Observable(name, operation)
        return self._named[members]


def _members(total: Expression) -> tuple[str, ...]:
    return tuple(sorted(str(term) for term in total.args))
