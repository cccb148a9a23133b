"""A stratified model with each compartment's strata shown as one, for drawing."""

from __future__ import annotations

from typing import Any

from compartmental.blocks.block import Quantity, altered
from compartmental.blocks.expressions import (
    Constant,
    Expression,
    Operation,
    factors,
    product,
    total,
)
from compartmental.blocks.marks import Place
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.blocks.traversal import Substitution
from compartmental.network.blueprint import Blueprint, is_internal
from compartmental.network.linking import transform

_WEIGHTED_SUM = Parameter("Σc", 1.0)


def fold(blueprint: Blueprint) -> Blueprint:
    """Its rates are those of the first stratum, with a weighted sum over strata written as Σc."""
    folded: dict[str, Any] = {}

    def single(block: Any) -> Any:
        name = base_of(block.name)
        if name not in folded:
            own = blueprint.blocks.get(name)
            if isinstance(block, Compartment | Parameter) and name != block.name:
                field = "initial" if isinstance(block, Compartment) else "value"
                folded[name] = altered(block, name=name, **{field: 0.0})
            else:
                chosen = own if isinstance(own, type(block)) else block
                folded[name] = altered(transform(chosen, mentions), name=name)
        return folded[name]

    mentions = _Collapsing(lambda leaf: single(leaf) if isinstance(leaf, Quantity) else leaf)
    flows = [flow for flow in blueprint.flows.values() if not is_internal(flow)]
    stays = [
        altered(stay, compartments=_bases(stay.compartments), exits=_bases(stay.exits))
        for stay in blueprint.stays.values()
    ]
    blocks = [*blueprint.compartments.values(), *flows, *blueprint.events.values()]
    return Blueprint([*map(single, blocks), *stays])


def _bases(places: tuple[Place, ...]) -> tuple[Place, ...]:
    return tuple(dict.fromkeys(Place(base_of(place.root)) for place in places))


class _Collapsing(Substitution):
    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        if operation.op != "add":
            return super().rebuild(operation, args)
        alike: dict[Expression, list[Expression]] = {}
        for term in args:
            shape = product(f for f in factors(term) if not isinstance(f, Constant))
            alike.setdefault(shape, []).append(term)
        return total(
            terms[0] if len(set(terms)) == 1 else _WEIGHTED_SUM * shape
            for shape, terms in alike.items()
        )
