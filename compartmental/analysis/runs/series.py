"""What a plot draws for some names: each one whole, or a series for each of its strata."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from compartmental.blocks.block import Quantity
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import Place
from compartmental.blocks.names import base_of, join_name, strata_of
from compartmental.blocks.quantities import Compartment
from compartmental.equations.system import System
from compartmental.equations.tape import Node
from compartmental.errors import ModelError, unknown_name
from compartmental.network.levels import combined

StrataChoice = bool | str | Iterable[str] | None
"""The names of some stratifications, or True for all."""


class Series(NamedTuple):
    """One curve.

    Attributes:
        block: The first of those that it stands for, for its unit and its description.
        whole: For a stratum, the name that was divided.
        stratum: Its labels.
    """

    name: str
    node: Node
    block: Any
    whole: str = ""
    stratum: str = ""


def series_of(
    system: System, places: Mapping[str, Place], names: Iterable[str], strata: StrataChoice
) -> list[Series]:
    """Stages, and any stratifications that were not chosen, are summed."""
    blueprint, axes, found = system.blueprint, _axes(system, places, strata), []
    for name in names:
        blocks = blueprint.select(name, "quantity or flow", Quantity, Flow)
        groups: dict[tuple[str, ...], list[Any]] = {}
        for block in blueprint.passing(name) if isinstance(blocks[0], Flow) else blocks:
            pins = dict(places[block.name].pins) if block.name in places else {}
            chosen = tuple(pins[axis] for axis in axes if axis in pins)
            groups.setdefault(strata_of(block.name) if strata is True else chosen, []).append(block)
        if len(groups) == 1:
            found.append(Series(name, system.observed(name), blocks[0]))
            continue
        for labels, members in groups.items():
            title = join_name(base_of(name), labels)
            if isinstance(members[0], Flow):
                node = system.tape.sum(system.fluxes[flow.name] for flow in members)
            elif len(members) == 1 or isinstance(members[0], Compartment):
                node = system.node(combined(members, blueprint.blocks))
            else:
                raise ModelError(
                    f"{title!r} differs by further strata and has no sum. To see each, give "
                    "strata=True."
                )
            found.append(Series(title, node, members[0], name, ", ".join(labels) or "undivided"))
    return found


def _axes(system: System, places: Mapping[str, Place], strata: Any) -> list[str]:
    if strata is None or strata is False:
        return []
    if strata is True:
        if not any(map(strata_of, system.states)):
            raise ModelError("The model has no strata to show. Leave strata= out.")
        return []
    known = list(dict.fromkeys(axis for place in places.values() for axis, _ in place.pins))
    given = list(strata) if isinstance(strata, list | tuple) else [strata]
    axes = [getattr(axis, "name", axis) for axis in given]
    for axis in axes:
        if axis not in known:
            raise ModelError(unknown_name("stratification", axis, known))
    return axes
