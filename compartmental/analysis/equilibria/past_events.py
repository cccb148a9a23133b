"""The events that belong to the seasons, carried back over the periods before a run."""

from __future__ import annotations

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.block import FrozenMap, Quantity, altered
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Value
from compartmental.blocks.functions import ceil, maximum
from compartmental.blocks.traversal import quantities
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE
from compartmental.network.linking import link
from compartmental.network.stays import is_constant


def recurring(system: System, given: Given, time: float, phases: Array, period: float) -> Recurring:
    """One whose first turn is a repeat or more away is a later programme, and no season."""
    found, blueprint = Recurring([], [], []), system.blueprint
    for name, event in blueprint.events.items():
        if event.every is not None:
            nodes = system.at_outset(system.lower([event.every, *event.at]))
            every, *firsts = map(float, evaluate_arrays(nodes, time, (), given))
            if min(firsts) >= time + every:
                continue
            turns = period / every
            timing = [*event.at, 0.0 if event.delay is None else event.delay]
            is_plain = all(is_constant(blueprint, x) for x in timing)  # type: ignore[arg-type]
            is_plain &= event.delay is None or not event.values_at_trigger
            fits = is_plain and abs(turns - round(turns)) < 1e-9 * turns
            fits &= max(firsts) < time + every
            (found.unfit if not fits else found.old if min(firsts) < time else found.new).append(
                name
            )
        elif event.when is not None and not (node := system.node(event.when)).depends & STATE:
            times = time + (np.arange(-2, 1)[:, None] + phases) * period
            [holds] = evaluate_arrays([node], times, (), given)
            if np.ndim(holds) and holds[-1].min() < holds[-1].max() and (holds == holds[-1]).all():
                (found.old if event.delay is None else found.unfit).append(name)
    return found


class Recurring(NamedTuple):
    """Events that began before the run, that begin with it, and that the period cannot hold."""

    old: list[str]
    new: list[str]
    unfit: list[str]


def with_events(calm: System, whole: System, names: tuple[str, ...], since: float) -> System:
    """With some events of the whole model, from `since` on. What only counts stays as it is."""
    blueprint = calm.blueprint
    events = [_from(whole.blueprint.events[name], since) for name in names]
    held = [x for flow in blueprint.flows.values() for x in flow.expressions()]
    held += [x for e in events for own, value in e.set.items() for x in _others(own, value)]
    needed, blocks = whole.blueprint.depends_on(held), dict[str, Any](blueprint.blocks)
    for event in events:
        kept = FrozenMap(
            (target, value)
            for target, value in event.set.items()
            if target.name in needed or target.name not in whole.blueprint.depends_on([value])
        )
        blocks |= {event.name: altered(event, set=kept)} if kept else {}
    return System(link(blocks))


def going_on(system: System, names: Container[str], since: float) -> System:
    """With some events from their next turn on, since the cycle holds their earlier ones."""
    events = {n: _from(e, since) for n, e in system.blueprint.events.items() if n in names}
    return System(link(system.blueprint.blocks | events))


def _others(own: Quantity, value: Value) -> list[Quantity]:
    return [block for name, block in quantities([value]).items() if name != own.name]


def _from(event: Event, since: float) -> Event:
    """With the first time at which it acts, delay and all, in the repeat that starts at `since`."""
    if (every := event.every) is None:
        return event
    acts = [at if event.delay is None else at + event.delay for at in event.at]
    firsts = [maximum(x + every * ceil((since - x) / every - 1e-12), since) for x in acts]
    return altered(event, at=tuple(firsts), delay=None)
