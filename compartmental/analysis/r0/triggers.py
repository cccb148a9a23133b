"""What sets each event off when nobody is infected."""

from __future__ import annotations

from functools import reduce
from operator import and_, or_
from typing import Any

import numpy as np

from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import is_operation, total
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import ordered
from compartmental.network.stays import is_constant

_TRIES = 600


def with_own_step(system: System, event: Event) -> Event:
    """With `every=`, if the event only puts its own time off by a fixed step."""
    blueprint = system.blueprint
    if len(event.at) != 1 or event.every is not None or event.delay is not None:
        return event
    [clock] = event.at
    value: Any = next((x for target, x in event.set.items() if target == clock), None)
    if value is None or not is_operation(value, "add"):
        return event
    steps = [x for x in value.args if x != clock]
    rest = FrozenMap(pair for pair in event.set.items() if pair[0] != clock)
    others = [x for e in blueprint.events.values() if e is not event for x in e.expressions()]
    read = ordered([*system.derivatives, *system.lower([*rest.values(), *others])])
    if (
        len(steps) != len(value.args) - 1
        or not is_constant(blueprint, total(steps))
        or sum(clock in each.set for each in blueprint.events.values()) > 1
        or system.node(clock) in read
    ):
        return event
    return altered(event, set=rest, every=total(steps))


class Triggers:
    """Tries conditions with no infection, at many times and in states of every make-up."""

    def __init__(self, transmission: Transmission, given: Given, period: float) -> None:
        self._system = system = transmission.system
        self._given = given
        self._infected = {system.state_nodes[row] for row in transmission.rows}
        random = np.random.default_rng(0)
        self._times = np.append(random.uniform(0, period, _TRIES), np.geomspace(1e-3, 1e5, _TRIES))
        self._states = 10 ** random.uniform(-6, 12, (len(system.states), len(self._times)))
        self._states[transmission.rows] = 0.0
        self._set_anyway = {
            system.tape.given(system.slot[target.name])
            for event in system.blueprint.events.values()
            if not self._reads_infected(event.when)
            for target in event.set
        }

    def without_infection(self, event: Event) -> Event | None:
        """With what is left of its condition. None if only the infected can set it off."""
        if not self._reads_infected(event.when):
            return event
        if isinstance(left := self._reduced(event.when), bool):
            return None
        system = self._system
        read = set(ordered([system.node(left)]))
        waits = any(system.tape.given(system.slot[n]) in read for n in system.blueprint.reassigned)
        if waits and read.isdisjoint(self._set_anyway) and self._verdict(left) is not None:
            return None  # as does the end of a lockdown that never began
        return altered(event, when=left)

    def is_rescheduled(self, event: Event) -> bool:
        """Whether an event that needs no infection changes its times."""
        timing = [x for x in (*event.at, event.every, event.delay) if x is not None]
        return not self._set_anyway.isdisjoint(ordered(self._system.lower(timing)))

    def _reads_infected(self, condition: Any) -> bool:
        return condition is not None and not self._infected.isdisjoint(
            ordered([self._system.node(condition)])
        )

    def _reduced(self, condition: Any) -> Any:
        if not self._reads_infected(condition):
            return condition
        if is_operation(condition, "not"):
            inner = self._reduced(condition.args[0])
            return not inner if isinstance(inner, bool) else ~inner
        for op, join, decisive in (("and", and_, False), ("or", or_, True)):
            if is_operation(condition, op):
                parts = list(map(self._reduced, condition.args))
                if any(part is decisive for part in parts):
                    return decisive
                parts = [part for part in parts if not isinstance(part, bool)]
                return reduce(join, parts) if parts else not decisive
        return condition if (verdict := self._verdict(condition)) is None else verdict

    def _verdict(self, condition: Any) -> bool | None:
        """None if it holds only at times."""
        with np.errstate(all="ignore"):
            [holds] = evaluate_arrays(
                self._system.lower([condition]), self._times, self._states, self._given
            )
        return True if np.all(holds) else None if np.any(holds) else False
