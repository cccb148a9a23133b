"""The seasons before a run that starts on its cycle, and whether they have the period given."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from compartmental.analysis.equilibria.frozen import time_terms, undisturbed
from compartmental.analysis.equilibria.past_events import recurring, with_events
from compartmental.blocks.block import altered
from compartmental.blocks.expressions import as_expression
from compartmental.blocks.forcing import Pulse
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import Given, System
from compartmental.errors import listed
from compartmental.network.linking import link

_PHASES = (np.arange(1, 1001) * (math.sqrt(5) - 1) / 2) % 1
"""Spread evenly over a period, and on no round time at which a rate may jump."""


def with_past_seasons(
    whole: System, given: Given, time: float, period: float
) -> tuple[System, tuple[str, ...], list[str]]:
    """What acts in the periods before `time`, the events among that, and any doubts.

    A repeating pulse or event that only begins with the run is the season if nothing else is.
    """
    calm, (old, new, unfit) = (
        whole.cached(undisturbed),
        recurring(whole, given, time, _PHASES, period),
    )
    system, is_alone, doubts = _with_past_pulses(calm, given, time, period, bool(old))
    names = tuple(n for n in whole.blueprint.events if n in old or (is_alone and n in new))
    if new and not is_alone:
        doubts.append(
            f"The cycle that the model starts on is without {listed(new)}, whose turns have not "
            f"begun before t = {time:g}. If they belong to the seasons, start them one repeat "
            "earlier."
        )
    events, settings = whole.blueprint.events, whole.blueprint.reassigned
    set_here = {target.name for name in names for target in events[name].set} & settings
    unfit += [
        name
        for name, event in events.items()
        if event.every is not None and name not in (*old, *new, *unfit)
        if any(target.name in set_here for target in event.set)
    ]
    if unfit:
        doubts.append(
            f"The cycle that the model starts on is without {listed(unfit)}. To be part of it, an "
            f"event needs fixed times within its first repeat, an every= that divides "
            f"period={period:g}, and no delay that runs past the start. For any other, go on from "
            "a burn-in with run.resume(until)."
        )
    if names:
        system = system.cached(with_events, whole, names, time - period)
    return system, names, doubts


def _with_past_pulses(
    system: System, given: Given, time: float, period: float, has_seasons: bool
) -> tuple[System, bool, list[str]]:
    """The truth says whether what begins with the run is alone in making the seasons."""

    def course(of: System, periods: int) -> Array:
        times = time + (periods + _PHASES) * period
        return stacked(evaluate_arrays(of.cached(time_terms), times, (), given), len(times))

    if not system.cached(time_terms):
        return system, not has_seasons, []
    repeats, new, doubts = {}, [], []
    for name, pulse in system.blueprint.forcings.items():
        if isinstance(pulse, Pulse) and pulse.every is not None:
            nodes = [system.node(as_expression(x)) for x in (pulse.start, pulse.every)]
            start, every = map(float, evaluate_arrays(nodes, time, (), given))
            if time - 2 * period < start < time + every:
                repeats[name] = math.ceil(2 * period / every) + 1
                new += [name] * (start >= time)
    has_seasons = has_seasons or not _is_flat(course(system, -1))
    if new and has_seasons:
        repeats = {name: count for name, count in repeats.items() if name not in new}
        doubts.append(
            f"The cycle that the model starts on is without {listed(new)}, whose pulses have not "
            f"begun before t = {time:g}. If they belong to the seasons, start them one repeat "
            "earlier."
        )
    if repeats:
        system = system.cached(_begun_earlier, tuple(repeats.items()))
    last, coming = course(system, -1), course(system, 0)
    if not _alike(last, course(system, -2)):
        doubts.append(
            f"The rates do not repeat every {period:g} before t = {time:g}, so the model starts on "
            "no cycle of its own. Give period= that of the seasons, in the model's unit of time."
        )
    elif _is_flat(last) and not _is_flat(coming) and _alike(coming, course(system, 1)):
        doubts.append(
            f"The seasons only begin at t = {time:g}, so the model starts at the equilibrium that "
            "it has without them. To start on their cycle, let them begin two periods earlier."
        )
    return system, not has_seasons, doubts


def _begun_earlier(system: System, repeats: tuple[tuple[str, int], ...]) -> System:
    blocks: dict[str, Any] = system.blueprint.blocks.copy()
    for name, count in repeats:
        blocks[name] = altered(blocks[name], start=blocks[name].start - count * blocks[name].every)
    return System(link(blocks))


def _alike(a: Array, b: Array) -> bool:
    return not (np.abs(a - b) > 1e-6 * np.abs(a).max(axis=1, keepdims=True)).any()


def _is_flat(course: Array) -> bool:
    return _alike(course, course[:, :1])
