"""What it means to move a named value, as a direction among a model's given values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartmental.blocks.quantities import Compartment, Level
from compartmental.details import Settling
from compartmental.engine.variational.refusals import NoSensitivities, refuse_unsuited
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.tape import TIME
from compartmental.equations.values import assign


def directions_of(system: System, start: Given, names: Sequence[str]) -> Array:
    """A row for each name: how the values at the `start` move as it rises by one.

    Each stratum of a parameter rises by one. A total is shared as `with_initial` shares it.
    """
    rows = np.zeros((len(names), len(start)))
    for row, name in zip(rows, names, strict=True):
        blocks = system.blueprint.settable(name)
        slots = [system.slot[block.name] for block in blocks]
        row[slots] = 1.0
        if isinstance(blocks[0], Compartment):
            if len(slots) > 1:
                amount = 1e-100 if isinstance(blocks[0], Level) else 1.0  # which any bounds allow
                shared, _ = assign(system, start, Compartment, {name: amount})
                row[slots] = np.array(shared)[slots] / amount
        elif any(system.node(block).depends >= TIME for block in blocks):
            raise NoSensitivities(
                f"{name!r} changes during a run, so it has no one value to move. Name a parameter "
                "that it is made from."
            )
    return rows


def with_start(
    system: System, given: Given, settling: Settling | None, time: float, directions: Array
) -> Array:
    """The directions, with what the parameters do to a start at equilibrium."""
    size = len(system.states)
    if settling is None or not directions[:, :-size].any():
        return directions
    from compartmental.analysis.equilibria.start_slopes import start_slopes

    system.cached(refuse_unsuited, ())
    parameters, whole = directions.copy(), directions.copy()
    parameters[:, -size:] = 0.0
    whole[:, -size:] += start_slopes(system, given, settling, time, parameters)
    return whole
