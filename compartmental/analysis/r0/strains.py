"""Which infected compartments belong to a strain."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from compartmental.blocks.block import Block, name_of
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.strains import Strains
from compartmental.edits.expanding import Expansion
from compartmental.edits.recipe import Recipe
from compartmental.errors import ModelError, listed, unknown_name


class Contest(NamedTuple):
    """The compartments of the strain that is counted, and those of each resident.

    Attributes:
        carried: All the compartments that belong to some strain.
    """

    strain: tuple[str, ...]
    residents: tuple[tuple[str, ...], ...]
    carried: frozenset[str]


def contest_in(
    recipe: Recipe, expansion: Expansion, strain: object, resident: object
) -> Contest | None:
    """Each is given by labels of `Strains`, or else by the names of its compartments."""
    if strain is None:
        if resident is not None:
            raise ModelError("Say which strain invades the resident, with strain=.")
        return None
    blueprint, places = expansion.blueprint, expansion.places
    splits = [split for split in recipe.splits if isinstance(split.strata, Strains)]

    def groups(given: object, argument: str) -> list[tuple[str, ...]]:
        is_one = isinstance(given, str | Block) or not isinstance(given, Iterable)
        found, named = [], list[str]()
        for item in [given] if is_one else list(given):  # type: ignore[call-overload]
            label = str(name_of(item)).strip()
            pins = [(split.axis, label) for split in splits if label in split.labels]
            if len(pins) > 1:
                raise ModelError(
                    f"{label!r} is a strain of both {listed(axis for axis, _ in pins)}. Name its "
                    f"compartments with {argument}=[...]."
                )
            if pins:
                members = (n for n in blueprint.compartments if n in places)
                found.append(tuple(n for n in members if pins[0] in places[n].pins))
            elif label in blueprint.blocks or blueprint.names.matching(label):
                named += [c.name for c in blueprint.select(label, "compartment", Compartment)]
            elif splits:
                known = [each for split in splits for each in split.labels]
                raise ModelError(unknown_name("strain", label, known))
            else:
                raise ModelError(
                    f"There is no strain called {label!r}, as the model has none. Divide it with "
                    f"cm.Strains, or name the strain's infected compartments with {argument}=[...]."
                )
        if not (found or named):
            raise ModelError(f"{argument}= names no strain.")
        return [*found, tuple(named)] if named else found

    counted = tuple(name for group in groups(strain, "strain") for name in group)
    residents = () if resident is None else tuple(groups(resident, "resident"))
    axes = {split.axis for split in splits}
    carried = {name for name, place in places.items() if not axes.isdisjoint(dict(place.pins))}
    return Contest(counted, residents, frozenset({*carried, *counted}))
