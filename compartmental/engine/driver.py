"""Takes a run from restart to restart: breakpoints, crossings and events, on any engine."""

from __future__ import annotations

import math
from bisect import bisect_right

import numpy as np

from compartmental.blocks.events import Event
from compartmental.blocks.expressions import as_expression
from compartmental.blocks.quantities import Compartment, check_bounds
from compartmental.engine.diagnosis import Probe, explain
from compartmental.engine.discontinuities import MOST_CASCADES, Discontinuities
from compartmental.engine.schedule import Scheduler
from compartmental.engine.solution import Segment, Solution, standing
from compartmental.engine.stepping import Stalled, Stepper, Stretch
from compartmental.engine.switching import Switches
from compartmental.equations.evaluation import PointFunction, point_function
from compartmental.equations.system import Given, System
from compartmental.errors import ModelError, SolverError, listed

_MOST_CROSSINGS, _MOST_FUTILE_CROSSINGS = 100_000, 200


class Course:
    """The time, state and values of a run in progress, and the events that change them."""

    def __init__(self, system: System, given: Given, start: float, end: float) -> None:
        self.system = system
        self.dynamics = system.cached(Discontinuities)
        self.time, self.end = start, end
        self.state = np.array(system.initial_state(given), dtype=float)
        self.inputs = [*given, start, *[0.0] * len(self.dynamics.surfaces)]
        self.switches = Switches(self.dynamics, self.inputs)
        self._schedule = system.cached(Scheduler).plan(given, start, end)
        self._holding = [not event.at_start for event in self.dynamics.triggered]
        self._handled = -math.inf
        self.events_applied = 0

    def arrive(self) -> None:
        """Apply what happens at this very moment."""
        if self.time > self._handled:
            self._handled = self.time
            self._respond(self.time, self._schedule.events.get(self.time, []))

    def depart(self) -> float:
        """Apply what happens just after it, as on `t > 5`. Returns the next planned stop."""
        for _ in range(MOST_CASCADES):
            stops = self._schedule.stops
            stop = stops[min(bisect_right(stops, self.time), len(stops) - 1)]
            schedule = self._schedule
            self._respond((self.time + stop) / 2, [])
            if schedule is self._schedule:
                break
        self.switches.depart(self.time, self.state)
        return stop

    def standing(self) -> Segment:
        steps = standing(self.time, self.time, self.state.copy())
        return Segment(steps, self.time, self.switches.regime, self.inputs.copy())

    def _respond(self, epoch: float, due: list[Event]) -> None:
        self.inputs[self.dynamics.epoch_slot] = epoch
        acting = sorted([*due, *self._newly_triggered()], key=lambda e: self.dynamics.turn[e.name])
        queue = [self._queued(event) for event in acting]
        for _ in range(MOST_CASCADES + 10 * len(self.system.blueprint.events)):
            if not queue:
                return
            event, values = queue.pop(0)
            self._apply(event, values or self._values(event))
            queue += map(self._queued, self._newly_triggered())
            undone = {
                e.name
                for e, holds in zip(self.dynamics.triggered, self._holding, strict=True)
                if not holds
            }
            queue = [entry for entry in queue if entry[0].persistent or entry[0].name not in undone]
        names = listed(dict.fromkeys([event.name, *[entry[0].name for entry in queue]]))
        raise SolverError(f"Events keep triggering each other at t = {self.time:.6g}: {names}.")

    def _queued(self, event: Event) -> tuple[Event, list[float] | None]:
        return event, self._values(event) if event.values_at_trigger else None

    def _values(self, event: Event) -> list[float]:
        system = self.system
        values = system.cached(assignments, event.name)(self.time, self.state.tolist(), self.inputs)
        if not all(map(math.isfinite, values)):
            probe = Probe(system, self.inputs, self.time, self.state)
            raise SolverError(
                f"Event {event.name!r} {probe.fault(*map(as_expression, event.set.values()))}"
            )
        return values

    def _newly_triggered(self) -> list[Event]:
        self.switches.settle(self.time, self.state)
        if not self._holding:
            return []
        held = self._holding
        self._holding = [
            bool(holds)
            for holds in self.dynamics.conditions(self.time, self.state.tolist(), self.inputs)
        ]
        changes = zip(self.dynamics.triggered, held, self._holding, strict=True)
        return [event for event, before, now in changes if now and not before]

    def _apply(self, event: Event, values: list[float]) -> None:
        system = self.system
        self.events_applied += 1
        try:
            for target, value in zip(event.set, values, strict=True):
                if isinstance(target, Compartment):
                    self.state[system.position[target.name]] = value
                else:
                    check_bounds(target, value)
                    self.inputs[system.slot[target.name]] = value
            if not all(isinstance(target, Compartment) for target in event.set):
                system.validate(self.inputs, running=True)
                self._schedule = system.cached(Scheduler).plan(self.inputs, self.time, self.end)
        except ModelError as error:
            raise ModelError(f"Event {event.name!r}, at t = {self.time:.6g}: {error}") from None


def assignments(system: System, event: str) -> PointFunction:
    return point_function(system.lower(system.blueprint.events[event].set.values()))


def solve(system: System, given: Given, start: float, end: float, stepper: Stepper) -> Solution:
    course = Course(system, given, start, end)
    dynamics, switches = course.dynamics, course.switches
    longest = dynamics.longest_step(given, start, end)
    batch = 48 if dynamics.surfaces else 4096
    segments: list[Segment] = []
    crossings = futile = 0
    while True:
        course.arrive()
        at_the_moment, applied = course.standing(), course.events_applied
        if course.time >= end:
            return Solution([*segments, at_the_moment])
        stop = course.depart()
        if course.events_applied > applied:
            segments.append(at_the_moment._replace(owns_its_time=True))
        regime, inputs, began = switches.regime, course.inputs.copy(), course.time
        crossed: list[int] = []
        stretch = Stretch(regime, inputs, began, stop, course.state, longest, batch)
        try:
            for steps in stepper.steps(stretch):
                segment = Segment(steps, float(steps.edges[-1]), regime, inputs)
                state = steps.final
                if crossing := switches.first_crossing(segment):
                    time, crossed = crossing
                    segment, state = segment._replace(end=time), steps.states(np.array([time]))[0]
                segments.append(segment)
                course.time, course.state = segment.end, state.copy()
                if crossing:
                    crossings += 1
                    break
        except Stalled as stall:
            raise explain(system, inputs, stall) from None
        switches.arrive(course.time, course.state, crossed)
        futile = futile + 1 if crossed and course.time - began < 1e-9 * (end - start) else 0
        if futile > _MOST_FUTILE_CROSSINGS or crossings > _MOST_CROSSINGS:
            events = listed(event.name for event in dynamics.triggered)
            raise SolverError(
                f"A condition switches back and forth without end near t = {course.time:.6g}. "
                f"Leave a gap between the level that sets off {events or 'the switch'} and the "
                "level that undoes it."
            )
