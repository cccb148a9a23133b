"""Renaming blocks, in all that a recipe says of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from compartmental.blocks.block import FrozenMap, Quantity, altered, as_name
from compartmental.blocks.delays import Stay
from compartmental.blocks.expressions import Expression
from compartmental.blocks.flows import arrow_name
from compartmental.blocks.marks import FlowReference, Place, names_in, whole_of
from compartmental.blocks.names import base_of, join_name, split_name
from compartmental.blocks.quantities import Compartment, Level, Tally, groups_of
from compartmental.blocks.traversal import Substitution
from compartmental.edits.joining import Joiner, Unplaceable
from compartmental.edits.recipe import Moves, Recipe, Split
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.linking import transform


def new_names(joiner: Joiner, names: Mapping[Any, str]) -> dict[str, str]:
    """Every name that changes. Default flow names follow their ends."""
    base, new = joiner.base, dict[str, str]()
    for key, name in names.items():
        [old] = names_in(key)
        as_name(name, f"{old!r}")
        joiner.select(old)
        family = base.names.families.get(old, {})
        if old not in base.blocks and not family:
            if old in joiner.final.blocks:
                raise Unplaceable(old)
            raise ModelError(f"Rename all strata of {base_of(old)!r}, or one, but not {old!r}.")
        new |= {old: name} | {member: join_name(name, labels) for labels, member in family.items()}

    def bases(ends: Iterable[Any], renamed: Mapping[str, str]) -> list[Compartment]:
        return [Compartment(base_of(renamed.get(n, n))) for n in (whole_of(e).name for e in ends)]

    for name, flow in base.flows.items():
        stem, labels = split_name(name)
        if isinstance(flow, Moves) and name not in new:
            [was], [now] = bases(flow.consumes, {}), bases(flow.consumes, new)
            if stem.startswith(f"{was.name}:"):
                new[name] = now.name + name.removeprefix(was.name)
        for sources in (flow.consumes, flow.heads):
            if name not in new and stem == arrow_name(bases(sources, {}), bases(flow.produces, {})):
                after = arrow_name(bases(sources, new), bases(flow.produces, new))
                family = base.names.families.get(stem, {}) | {labels: name, (): stem}
                new |= {n: join_name(after, cell) for cell, n in family.items() if n not in new}
    taken: dict[str, str] = {}
    for name in base.blocks:
        if (other := taken.setdefault(new.get(name, name), name)) != name:
            raise ModelError(
                f"Renaming would give {other!r} and {name!r} the same name, "
                f"{new.get(name, name)!r}. Choose another."
            )
    return new


def rename(recipe: Recipe, new: Mapping[str, str]) -> Recipe:
    done: dict[str, Any] = {}
    labels = {block.population for block in recipe.base.compartments.values()}

    def renamed(block: Any) -> Any:
        if block.name not in done:
            twin = altered(transform(block, mentions), name=new.get(block.name, block.name))
            if isinstance(twin, Tally):
                twin = altered(twin, flows=tuple(_selector(flow, new) for flow in twin.flows))
            if isinstance(twin, Level):
                of = tuple(
                    name if name in labels else new.get(name, name) for name in groups_of(twin)
                )
                twin = altered(twin, of=of[0] if isinstance(twin.of, str) else of)
            if isinstance(twin, Stay):
                twin = stay_renamed(twin, new)
            done[block.name] = with_places(twin, new) if isinstance(twin, Split) else twin
        return done[block.name]

    def leaf(x: Expression) -> Expression:
        if isinstance(x, FlowReference):
            return FlowReference(new.get(x.flow, x.flow), x.pins)
        return renamed(x) if isinstance(x, Quantity) else x

    mentions = Substitution(leaf)
    return attrs.evolve(
        recipe,
        base=Blueprint(map(renamed, recipe.base.blocks.values())),
        removed=tuple(_place(place, new) for place in recipe.removed),
        made={new.get(name, name): by for name, by in recipe.made.items()},
        changed={new.get(name, name): by for name, by in recipe.changed.items()},
        copies={new.get(n, n): new.get(first, first) for n, first in recipe.copies.items()},
        former={
            n: versions for n, versions in recipe.former.items() if n not in (*new, *new.values())
        },
    )


def stay_renamed(stay: Stay, new: Mapping[str, str]) -> Stay:
    return altered(
        stay,
        compartments=tuple(_place(place, new) for place in stay.compartments),
        exits=tuple(_place(place, new) for place in stay.exits),
    )


def with_places(split: Split, new: Mapping[str, str]) -> Split:
    def keyed(rows: Mapping[Any, Any], key: Any) -> FrozenMap[Any, Any]:
        return FrozenMap((key(each, new), row) for each, row in rows.items())

    changes: dict[str, Any] = {
        field: tuple(_place(place, new) for place in getattr(split, field))
        for field in ("divided", "exits")
    }
    for field in ("values", "scale", "initial", "assigned"):
        changes[field] = keyed(getattr(split, field), _place)
    if (said := split.strata) is not None:
        changes["strata"] = altered(
            said,
            **{f: keyed(getattr(said, f), _selector) for f in ("values", "scale", "initial")},
            **{
                field: tuple(_selector(name, new) for name in getattr(said, field))
                for field in ("only", "movers", "recovered", "susceptible")
                if getattr(said, field, None) is not None
            },
        )
    return altered(split, **changes)


def _place(place: Place, new: Mapping[str, str]) -> Place:
    return Place(new.get(place.root, place.root), place.pins)


def _selector(text: str, new: Mapping[str, str]) -> str:
    stem, labels = split_name(text)
    return new.get(text) or join_name(new.get(stem, stem), labels)
