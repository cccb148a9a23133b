"""Taking blocks out, with whatever has no meaning or no use without them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from compartmental.blocks.block import Block, FrozenMap, altered, kind_of
from compartmental.blocks.delays import Stay
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import ZERO, Expression, Operation, total
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import Place, whole_of
from compartmental.blocks.quantities import Compartment, Level, Observable
from compartmental.blocks.traversal import Substitution, quantities
from compartmental.edits.recipe import Recipe, Split
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.linking import link, transform


def without_blocks(blueprint: Blueprint, names: Iterable[str]) -> Blueprint:
    gone = {name: blueprint.blocks[name] for name in names}
    emptied = {name for name, block in gone.items() if isinstance(block, Compartment)}
    as_zero = _Emptying(lambda leaf: ZERO if getattr(leaf, "name", None) in emptied else leaf)
    kept: list[Block] = []
    for name, block in blueprint.blocks.items():
        if name not in gone and (rest := _without_ends(block, emptied)) is not None:
            rest = transform(rest, as_zero) if emptied else rest
            if not (isinstance(rest, Flow) and rest.formula is ZERO and emptied):
                kept.append(rest)
    result = link({block.name: block for block in kept})
    for name in gone.keys() & result.blocks.keys():
        user = next(n for n, b in result.blocks.items() if name in quantities(b.expressions()))
        raise ModelError(
            f"The {kind_of(gone[name])} {name!r} cannot be removed, because {user!r} uses it. "
            "Remove that too, or use replace."
        )
    return pruned(result, blueprint)


def without_members(blueprint: Blueprint, places: Mapping[str, Place], recipe: Recipe) -> Blueprint:
    """Flows are left out as they are divided. This takes out the rest, and the values left idle."""
    gone = [
        name
        for name, block in blueprint.blocks.items()
        if isinstance(block, Compartment | Observable)
        and any(place.covers(places[name]) for place in recipe.removed)
    ]
    blueprint = without_blocks(blueprint, gone) if gone else blueprint
    unused = set(recipe.base.idle())
    idle = {name for name in blueprint.idle() if name in places and places[name].root not in unused}
    return Blueprint(block for name, block in blueprint.blocks.items() if name not in idle)


def pruned(result: Blueprint, before: Blueprint) -> Blueprint:
    """Drop the parameters and forcing functions that an edit has left with no use."""
    idle = (set(result.idle()) & before.blocks.keys()) - set(before.idle())
    return Blueprint(b for name, b in result.blocks.items() if name not in idle) if idle else result


def forgetting(split: Split, roots: set[str]) -> Split:
    """Without the values that it holds for some blocks."""
    return altered(
        split,
        **{
            field: FrozenMap(
                (p, x) for p, x in getattr(split, field).items() if p.root not in roots
            )
            for field in ("values", "scale", "initial", "assigned")
        },
    )


def _without_ends(block: Block, emptied: set[str]) -> Block | None:
    """What is left of a block when some compartments go."""

    def others(mapping: Mapping[Any, Any]) -> FrozenMap[Any, Any]:
        return FrozenMap(
            (end, x) for end, x in mapping.items() if whole_of(end).name not in emptied
        )

    if isinstance(block, Flow):
        produces = others(block.produces)
        if len(others(block.consumes)) < len(block.consumes) or (block.produces and not produces):
            return None
        return block if len(produces) == len(block.produces) else altered(block, produces=produces)
    if isinstance(block, Event):
        return altered(block, set=others(block.set)) if others(block.set) else None
    if isinstance(block, Conserved):
        rest = others(block.compartments)
        return altered(block, compartments=rest) if rest else None
    if isinstance(block, Level) and not isinstance(block.of, str):
        return altered(block, of=tuple(n for n in block.of if n not in emptied) or block.of)
    if isinstance(block, Stay):
        kept = tuple(place for place in block.compartments if place.root not in emptied)
        return altered(block, compartments=kept) if kept else None
    if isinstance(block, Split):
        divided = tuple(place for place in block.divided if place.root not in emptied)
        return altered(forgetting(block, emptied), divided=divided)
    return block


class _Emptying(Substitution):
    """Drops the terms in which a removed compartment was a factor."""

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        zeros = [
            arg is ZERO and old is not ZERO for arg, old in zip(args, operation.args, strict=True)
        ]
        if operation.op == "add" and any(zeros):
            return total(args)
        if (operation.op == "mul" and any(zeros)) or (
            operation.op in ("div", "ratio", "neg", "part") and zeros[0]
        ):
            return ZERO
        return super().rebuild(operation, args)
