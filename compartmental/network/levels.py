"""Whose mean each level is, and the mean of several strata."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from compartmental.blocks.block import Block
from compartmental.blocks.expressions import Expression, Value, as_expression, total
from compartmental.blocks.flows import Flow
from compartmental.blocks.functions import where
from compartmental.blocks.marks import Place, whole_of
from compartmental.blocks.names import base_of, strata_of
from compartmental.blocks.quantities import Compartment, Level, Tally, groups_of
from compartmental.errors import ModelError, listed, unknown_name


class Carriage(Flow):
    """What arrivals do to a level. Each expansion makes these anew, so no recipe holds one."""

    __slots__ = ()


def level_of(flow: Flow) -> Level | None:
    """The level that a flow changes, if it changes one."""
    ends = (whole_of(end) for end in (*flow.consumes, *flow.produces))
    return next((end for end in ends if isinstance(end, Level)), None)


def people_of(level: Level, blocks: Iterable[Block]) -> list[Compartment]:
    """The compartments of a level's population, in all their strata."""
    people = [b for b in blocks if isinstance(b, Compartment) and not isinstance(b, Level | Tally)]
    found: dict[str, Compartment] = {}
    for name in groups_of(level):
        group = [c for c in people if c.population == name]
        if not (group := group or [c for c in people if base_of(c.name) == name]):
            known = dict.fromkeys(x for c in people for x in (c.population, base_of(c.name)) if x)
            raise ModelError(
                f"Level {base_of(level.name)!r} is a mean over {name!r}. "
                f"{unknown_name('population or compartment', name, known)} Label its compartments "
                "with population=, or list them in of=."
            )
        found |= {c.name: c for c in group}
    return list(found.values())


def holders_in(
    blocks: Sequence[Block], places: Mapping[str, Place]
) -> dict[str, list[Compartment]]:
    """For each level, the compartments of its population that lie in its own stratum."""
    families: dict[str, list[Level]] = {}
    for block in blocks:
        if isinstance(block, Level):
            families.setdefault(base_of(block.name), []).append(block)
    found: dict[str, list[Compartment]] = {m.name: [] for f in families.values() for m in f}
    for family in families.values():
        cells = [(level, places.get(level.name) or Place(level.name)) for level in family]
        people = {groups_of(level): level for level in family}
        for groups, first in people.items():
            for person in people_of(first, blocks):
                place = places.get(person.name) or Place(person.name)
                homes = [m for m, cell in cells if groups_of(m) == groups and _lies_in(place, cell)]
                homes = [m for m in homes if place.root in m.holders] or homes
                if len(homes) > 1:
                    raise ModelError(
                        f"{person.name!r} could belong to any of {listed(m.name for m in homes)}. "
                        "Give its strata labels that differ."
                    )
                for home in homes:
                    found[home.name].append(person)
    return found


def _lies_in(place: Place, cell: Place) -> bool:
    """Strata that were named by hand have no pins, and go by the order of their labels."""
    labels = iter(strata_of(place.root))
    return all(pin in place.pins for pin in cell.pins) and all(
        label in labels for label in strata_of(cell.root)
    )


def combined(blocks: Sequence[Any], named: Mapping[str, Block]) -> Expression:
    """What the strata of one quantity come to together: a sum, or for a level its mean."""
    if len(blocks) == 1 or not isinstance(blocks[0], Level):
        return total(blocks)
    sizes = [total(named[name] for name in level.holders) for level in blocks]  # type: ignore[misc]
    return mean(blocks, sizes)


def mean(values: Sequence[Value], sizes: Sequence[Value]) -> Expression:
    """Weighted by size. With nobody in any stratum, each counts alike."""
    if len(set(values)) == 1:
        return as_expression(values[0])
    everyone, held = total(sizes), total(x * n for x, n in zip(values, sizes, strict=True))
    return where(everyone > 0, held / everyone, total(values) / len(values))
