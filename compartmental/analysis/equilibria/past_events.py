"""The events that belong to the seasons, carried back over the periods before a run."""

from __future__ import annotations

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.block import FrozenMap, Quantity, altered
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Value, as_expression
from compartmental.blocks.flows import Flow
from compartmental.blocks.functions import ceil, maximum
from compartmental.blocks.traversal import quantities
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE
from compartmental.network.linking import link
from compartmental.network.probing import generic
from compartmental.network.stays import is_constant


def recurring(system: System, given: Given, time: float, phases: Array, period: float) -> Recurring:
    """One whose first turn is a repeat or more away is a later programme, and no season."""
    found = Recurring([], [], [])
    for name, event in system.blueprint.events.items():
        if event.every is not None:
            nodes = system.at_outset(system.lower([event.every, *event.at]))
            every, *firsts = map(float, evaluate_arrays(nodes, time, (), given))
            if min(firsts) >= time + every:
                continue
            if not _fits(system, given, event, time, period):
                found.unfit.append(name)
            else:
                (found.old if min(firsts) < time else found.new).append(name)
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


def _fits(system: System, given: Given, event: Event, time: float, period: float) -> bool:
    """Whether each period holds the same turns, with none still waiting at its end."""
    timing = [as_expression(0.0 if x is None else x) for x in (event.every, event.delay, *event.at)]
    if not all(is_constant(system.blueprint, x) for x in timing):
        return False
    every, delay, *firsts = map(float, evaluate_arrays(system.lower(timing), time, (), given))
    turns = period / every
    return (
        abs(turns - round(turns)) < 1e-9 * turns
        and max(firsts) < time + every
        and (not delay or all((first - time) % every + delay < every for first in firsts))
    )


def with_events(calm: System, whole: System, names: tuple[str, ...], since: float) -> System:
    """With some events of the whole model, from `since` on. What only counts stays as it is."""
    blocks = dict[str, Any](calm.blueprint.blocks)
    events = [_from(whole.blueprint.events[name], since) for name in names]
    # What only events take from does not pile up after all.
    drained = {own.name for e in events for own, value in e.set.items() if _drains(own, value)}
    for name, flow in whole.blueprint.flows.items():
        if fed := {end: n for end, n in flow.produces.items() if end.name in drained}:
            others = blocks[name].produces if name in blocks else {}
            blocks[name] = altered(flow, produces=FrozenMap({**others, **fed}))
    held = [x for block in blocks.values() if isinstance(block, Flow) for x in block.expressions()]
    held += [x for e in events for own, value in e.set.items() for x in _others(own, value)]
    needed = whole.blueprint.depends_on(held)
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


def _drains(own: Quantity, value: Value) -> bool:
    full = generic(lambda c: 1e6 if c.name == own.name else 1e-6, switching=True)
    return full(as_expression(value)) < full(own)


def _others(own: Quantity, value: Value) -> list[Quantity]:
    return [block for name, block in quantities([value]).items() if name != own.name]


def _from(event: Event, since: float) -> Event:
    """With its first turn in the repeat that starts at `since`."""
    if (every := event.every) is None:
        return event
    firsts = [maximum(x + every * ceil((since - x) / every - 1e-12), since) for x in event.at]
    return altered(event, at=tuple(firsts))
