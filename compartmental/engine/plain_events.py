"""The case of `events.py` that needs few rules: one run, whose events simply act in turn.

Plain floats make it many times quicker. It never reports a fault, but leaves that to `Course`,
which `WholeCourse` offers in the same terms.
"""

from __future__ import annotations

import math

import numpy as np

from compartmental.blocks.events import Event
from compartmental.blocks.quantities import Parameter
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.driver import SingleCourse
from compartmental.engine.events import assignments, is_within, outset
from compartmental.engine.schedule import Scheduler
from compartmental.engine.switching import Switches
from compartmental.equations.evaluation import Array, PointFunction, point_function
from compartmental.equations.system import Given, System
from compartmental.errors import ModelError

_MOST_CASCADES = 20


class NotPlain(Exception):
    """The run needs the whole of `Course`."""


class PlainCourse:
    """Its names mean what they do in `Course`."""

    def __init__(self, system: System, given: Given, start: float, end: float) -> None:
        if any(event.delay is not None for event in system.blueprint.events.values()):
            raise NotPlain
        self.system, self.dynamics = system, (dynamics := system.cached(Discontinuities))
        self._scheduler = system.cached(Scheduler)
        self.point = np.array([*system.initial_state(given), *dynamics.hidden], dtype=float)
        self.inputs, self._holding = outset(dynamics, given, start)
        self.switches = Switches(dynamics, self.inputs)
        self.time, self.stop, self.end, self.events_applied = start, start, end, 0
        self._acted_at: dict[str, float] = {}
        self._replan()

    def arrive(self) -> None:
        self.inputs[self.dynamics.epoch_slot] = self.time
        self._respond(self._due(), is_leaving=False)

    def depart(self) -> None:
        self._look_ahead(is_leaving=True)
        self._respond([], is_leaving=True)

    def move(self, time: float, point: Array) -> None:
        self.time, self.point = time, point.copy()

    def _respond(self, due: list[Event], *, is_leaving: bool) -> None:
        queue: list[tuple[Event, list[float] | None]] = []
        for _ in range(_MOST_CASCADES + len(self.dynamics.turn)):
            for event in sorted(due + self._set_off(), key=lambda x: self.dynamics.turn[x.name]):
                queue.append((event, self._assigned(event) if event.values_at_trigger else None))
            if not queue:
                return
            if len(queue) > 1 and any(x.priority is not None or not x.persistent for x, _ in queue):
                break
            event, values = queue.pop(0)
            self._apply(event, self._assigned(event) if values is None else values)
            due = []
            if self._scheduler.is_moved_by(event):
                self._replan()
                self._look_ahead(is_leaving=is_leaving)
                due = self._due()
        raise NotPlain

    def _set_off(self) -> list[Event]:
        self.switches.settle(self.time, self.point)
        if not (held := self._holding):
            return []
        holding = self.dynamics.conditions(self.time, self.point.tolist(), self.inputs)
        self._holding = list(map(bool, holding))
        changes = zip(self.dynamics.triggered, self._holding, held, strict=True)
        return [event for event, now, before in changes if now > before]

    def _due(self) -> list[Event]:
        listed = self._plan.events.get(self.time, ())
        due = [event for event in listed if self._acted_at.get(event.name) != self.time]
        self._acted_at |= {event.name: self.time for event in due}
        return due

    def _assigned(self, event: Event) -> list[float]:
        assigner = self.system.cached(_assigner, event.name)
        return assigner(self.time, self.point.tolist(), self.inputs)

    def _apply(self, event: Event, values: list[float]) -> None:
        system, self.events_applied = self.system, self.events_applied + 1
        for target, value in zip(event.set, values, strict=True):
            if not math.isfinite(value):
                raise NotPlain
            if not isinstance(target, Parameter):
                self.point[system.position[target.name]] = value
            elif is_within(target, value):
                self.inputs[system.slot[target.name]] = float(value)
            else:
                raise NotPlain
        try:
            system.validate(self.inputs, running=True)
        except ModelError:
            raise NotPlain from None

    def _replan(self) -> None:
        self._plan = self._scheduler.plan(self.inputs, self.time, self.end)

    def _look_ahead(self, *, is_leaving: bool) -> None:
        self.stop = self._plan.stop_after(self.time)
        if is_leaving:
            self.inputs[self.dynamics.epoch_slot] = (self.time + self.stop) / 2


class WholeCourse:
    """For events that are delayed, ranked or may be undone, and for reporting their faults."""

    def __init__(self, system: System, given: Given, start: float, end: float) -> None:
        self._course = course = SingleCourse(system.cached(Discontinuities), given, start, end)
        self.dynamics, self.switches, self.end = course.dynamics, course.switches, end
        self.inputs, self.point = course.inputs, course.point
        self._take_note()

    def arrive(self) -> None:
        self._course.arrive(self._course.everyone)
        self._take_note()

    def depart(self) -> None:
        self._course.depart(self._course.everyone)
        self._take_note()

    def move(self, time: float, point: Array) -> None:
        self.time, self._course.time[0], self.point[:] = time, time, point

    def _take_note(self) -> None:
        self.time, self.stop = self._course.now, float(self._course.stop[0])
        self.events_applied = self._course.events_applied


def _assigner(system: System, event: str) -> PointFunction:
    return point_function(system.cached(assignments, event))
