"""Names that a diagram makes up, such as N for a long sum of compartments."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from compartmental.blocks.expressions import Expression, Operation, is_operation
from compartmental.blocks.names import join_name, strata_of
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import Substitution
from compartmental.network.blueprint import Blueprint
from compartmental.render.symbols import typeset
from compartmental.render.tidying import tidied

_FEWEST_TERMS = 4


def unused_symbol(
    stem: str, names: Iterable[str], labels: Sequence[str] = (), first: int = 0
) -> str:
    """The stem, or else with a number, so that it is not typeset as any of the names is."""
    taken = set(map(typeset, names))
    tried = (join_name(stem + str(n) * bool(n), labels) for n in itertools.count(first))
    return next(name for name in tried if typeset(name) not in taken)


def is_total(x: Expression) -> bool:
    return is_operation(x, "add") and all(isinstance(term, Compartment) for term in x.args)


class NamedTotals(Substitution):
    """A sum gets the name that the model has for it, or else a new one."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(lambda leaf: leaf)
        self._blueprint = blueprint
        self._named = {
            _members(flat): block
            for block in blueprint.observables.values()
            if is_total(flat := tidied(block.expression))
        }

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        are_cases = all(getattr(term, "infected", False) for term in args)  # which N would misname
        if not is_total(operation) or len(args) < _FEWEST_TERMS or are_cases:
            return super().rebuild(operation, args)
        if (members := _members(operation)) not in self._named:
            shared = [x for x in strata_of(members[0]) if all(x in strata_of(m) for m in members)]
            taken = [*self._blueprint.blocks, *(block.name for block in self._named.values())]
            name = unused_symbol("N", taken, shared)
            self._named[members] = Observable(name, operation)
        return self._named[members]


def _members(total: Expression) -> tuple[str, ...]:
    return tuple(sorted(str(term) for term in total.args))
