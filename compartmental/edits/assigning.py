"""Writing values into a recipe, when the model that holds them beside its structure is edited."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.expressions import Expression, Value
from compartmental.blocks.marks import Place, pinned
from compartmental.blocks.names import base_of
from compartmental.edits.joining import Joiner
from compartmental.edits.labelled import Labelled
from compartmental.edits.recipe import Recipe
from compartmental.network.linking import link, with_value


def with_assigned(joiner: Joiner, values: Mapping[str, Value]) -> Recipe:
    """A member's value stays with the split that made the member, so that later ones divide it."""
    blocks: dict[str, Any] = joiner.base.blocks.copy()
    labelled, by_axis = Labelled(joiner.base), dict[str, dict[Place, Value]]()
    for name, value in values.items():
        root, pins = place = joiner.expansion.place(name)
        if isinstance(value, Expression):
            value = pinned(pins[:-1], labelled.expression(joiner.expression(value), root))
        if pins:
            by_axis.setdefault(pins[-1][0], {})[place] = value
        else:
            blocks[root] = with_value(blocks[root], value)
    for split in joiner.recipe.splits:
        if split.axis in by_axis:
            blocks[split.name] = altered(
                split, assigned=FrozenMap({**split.assigned, **by_axis[split.axis]})
            )
    members = [name for name in values if name not in joiner.base.blocks]
    versions = [block for n in members for block in (joiner.final.blocks[n], joiner.now(n))]
    return joiner.recipe.remembering(versions).with_base(link(blocks))


def follows_shares(recipe: Recipe, name: object, changed: Iterable[str]) -> bool:
    """Whether a name is a whole compartment that shares alone divide, and some are formulae."""
    if not isinstance(name, str) or name not in recipe.base.compartments:
        return False
    splits = [split for split in recipe.splits if split.divides(name)]
    return (
        any(isinstance(share, Expression) for split in splits for share in split.shares)
        and all(p.root != name for split in splits for p in (*split.initial, *split.assigned))
        and name not in map(base_of, changed)
    )
