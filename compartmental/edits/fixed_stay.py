"""Giving a compartment a fixed stay, and finding that stay's members once strata are expanded."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from compartmental.blocks.block import altered
from compartmental.blocks.delays import Stay
from compartmental.blocks.marks import Place
from compartmental.blocks.names import is_stage, split_name
from compartmental.errors import ModelError, listed
from compartmental.network.blueprint import Blueprint
from compartmental.network.stays import passages_in


def with_stays(
    blueprint: Blueprint, places: Mapping[str, Place], stays: Iterable[Stay]
) -> tuple[Blueprint, list[str]]:
    """With each stay in terms of the expanded blocks; and a doubt for each that has no end."""

    def covered(wanted: tuple[Place, ...], names: Iterable[str]) -> list[str]:
        return [n for n in names if any(p.covers(places.get(n) or Place(n)) for p in wanted)]

    found, doubts, taken = [], [], set[str]()
    for stay in stays:
        title = listed(map(str, stay.compartments))
        members = covered(stay.compartments, blueprint.compartments)
        if any(is_stage(label) for name in members for label in split_name(name)[1]):
            raise ModelError(f"{title} cannot have both stages and a fixed stay.")
        if not taken.isdisjoint(members):
            raise ModelError(f"{title} has a fixed stay already.")
        taken.update(members)
        ends = {
            name: sources
            for name in covered(stay.exits, blueprint.flows)
            if (sources := {end.name for end in blueprint.flows[name].consumes} & set(members))
        }
        if not ends:
            doubts.append(
                f"The flows that ended the fixed stay in {title} are gone, so it is no longer "
                "fixed. Use with_fixed_stay again, after this edit."
            )
            continue
        compartments, exits = (tuple(map(Place, names)) for names in (members, ends))
        found.append(altered(stay, compartments=compartments, exits=exits))
    result = Blueprint([*blueprint.blocks.values(), *found], complete=True)
    passages_in(result)  # which refuses what cannot be fixed, at the edit that brings it about
    return result, doubts
