"""How the time of a stop moves with the values, and where a model has a corner in them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartmental.engine.discontinuities import Discontinuities, Regime, TimedSwitch
from compartmental.engine.fields import CORNERS
from compartmental.engine.variational.tangents import Linearised
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import TIME, Node, ordered

NEAR = 1e-11
"""Times that differ by less than this share are one."""


class Timetable:
    """The planned stops. Each falls where a line in time reaches a level."""

    def __init__(self, system: System) -> None:
        tape, clocks = system.tape, list(system.cached(Discontinuities).clocks)
        for event in system.blueprint.events.values():
            times = system.at_outset(system.lower(event.at))
            if event.every is None:
                clocks += [TimedSwitch(tape.zero, tape.one, tuple(times))] if times else []
            else:
                [every] = system.at_outset([system.node(event.every)])
                clocks += [TimedSwitch(-first / every, tape.one / every, None) for first in times]
        entries = [
            (o, s, x) for o, s, levels in clocks for x in ([None] if levels is None else levels)
        ]
        self._repeats = np.array([level is None for _, _, level in entries])
        offsets = [offset - (level or 0.0) for offset, _, level in entries]
        self._lines = Linearised(system, (*offsets, *[slope for _, slope, _ in entries]))

    def lags(self, time: float, inputs: Sequence[float], given: Array) -> list[Array]:
        """For each that falls at this time, how much later it comes in each direction."""
        if not self._lines.nodes:
            return []
        nothing = np.zeros((len(given), 0))
        offsets, slopes = self._lines.values(time, nothing[0], inputs).reshape(2, -1)
        gaps = offsets + slopes * time
        gaps = np.where(self._repeats, gaps - np.rint(gaps), gaps)
        is_now = (np.abs(gaps) <= NEAR * np.abs(slopes * time)) & (slopes != 0)
        if not is_now.any():
            return []
        changes = self._lines.changes(
            time, nothing[0], inputs, (nothing, given, np.zeros(len(given)))
        )
        by_offset, by_slope = np.split(changes.T, 2)
        return list(-(by_offset + time * by_slope)[is_now] / slopes[is_now, None])


def sources_of_times(system: System) -> set[Node]:
    """All that the planned stops, the delays of events and the model's own delays rest on."""
    events, clocks = system.blueprint.events.values(), system.cached(Discontinuities).clocks
    times = system.lower(x for e in events for x in (*e.at, e.every, e.delay) if x is not None)
    times += [x for clock in clocks for x in (clock.offset, clock.slope, *(clock.levels or ()))]
    return set(ordered([*times, *system.lags]))


def margins_of(system: System, regime: Regime) -> Linearised:
    """What reaches zero where a run meets or leaves a surface, and then the rounding of each."""
    _, margins, sizes = zip(*regime.margins, strict=True)
    return Linearised(system, (*margins, *sizes))


def formulae_of(system: System) -> list[Node]:
    """All that a run may work out, with each switch that stops the solver held still."""
    blueprint, dynamics = system.blueprint, system.cached(Discontinuities)
    held = [x for event in blueprint.events.values() for x in event.expressions()]
    outputs = dynamics.freeze(
        system.lower([*blueprint.forcings.values(), *blueprint.observables.values()])
    )
    sides = [x for surface in dynamics.surfaces for x in (surface.left, surface.right)]
    others = [*system.lower([*held, *blueprint.parameters.values()]), *system.initial_nodes]
    return [*dynamics.derivatives, *outputs, *sides, *others]


def corners_of(system: System) -> Linearised:
    """What is zero where a formula has a corner or a jump, other than at a planned stop."""
    dynamics = system.cached(Discontinuities)
    gaps = [surface.left - surface.right for surface in dynamics.surfaces]
    for node in ordered(formulae_of(system)):
        if node.op in CORNERS and node.args[:1] != node.args[1:]:
            other = node if node.op == "floor" else (*node.args, system.tape.zero)[1]
            gaps.append(node.args[0] - other)
    held = {dynamics.epoch, *[surface.side for surface in dynamics.surfaces]}
    kept = [
        gap for gap in dict.fromkeys(gaps) if gap.depends >= TIME or held.isdisjoint(ordered([gap]))
    ]
    return Linearised(system, tuple(kept))
