"""The choices whose slopes can be found along a finished run, as nodes of the searched model."""

from __future__ import annotations

import math
from typing import NamedTuple

from compartmental.analysis.optimising.choices import Choices
from compartmental.analysis.optimising.control import leaves_of
from compartmental.core import settling_of
from compartmental.engine.variational.by_piece import Input
from compartmental.engine.variational.timing import sources_of_times
from compartmental.equations.system import System
from compartmental.equations.tape import ordered

_ALWAYS_SMALL = 64
_RUN_COST, _SINGLE_RUN_COST = 300, 1500
"""Dense matrices cost about as much as one run for each so many of their entries."""


class Inputs(NamedTuple):
    inputs: list[Input]
    columns: list[int]
    """For each of their pieces, its place in a point. The strata of one choice share theirs."""


def inputs_of(choices: Choices, system: System, *, has_peaks: bool) -> Inputs:
    """The controls, and beside them each constant that acts only through the rates."""
    found, size, pieces = Inputs([], []), len(system.states), int(choices.is_piece.sum())
    cost = _SINGLE_RUN_COST if has_peaks else _RUN_COST  # a sweep gives no windows of a peak
    if not pieces or (size > _ALWAYS_SMALL and size**2 > cost * pieces):
        return found
    forcings = ordered(system.lower(system.blueprint.forcings.values()))
    pairs = list(zip(choices.all, choices.places, strict=True))
    for choice, place in pairs:
        if choice.edges is not None:
            [piece] = leaves_of(system, choices.names[place.start])
            for node in (x for x in forcings if x.op == "steps" and piece in x.args):
                found.inputs.append(Input(node, tuple(choice.edges.tolist())))
                found.columns.extend(range(place.start, place.stop))
    elsewhere = {*ordered([*system.initial_nodes, *[each.node for each in found.inputs]])}
    elsewhere |= system.cached(sources_of_times)
    elsewhere |= {x for name in system.blueprint.reassigned for x in leaves_of(system, name)}
    for choice, place in pairs if settling_of(choices.searched) is None else ():
        is_constant = choice.edges is None and choice.target in choices.searched
        if is_constant and elsewhere.isdisjoint(leaves := leaves_of(system, choice.target)):
            found.inputs.extend(Input(leaf, (-math.inf, math.inf)) for leaf in leaves)
            found.columns.extend([place.start] * len(leaves))
    return found
