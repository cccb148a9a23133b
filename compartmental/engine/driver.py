"""Takes a run from restart to restart: breakpoints, crossings and events, on any engine."""

from __future__ import annotations

import numpy as np

from compartmental.engine.diagnosis import explain
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.events import Course, Lanes
from compartmental.engine.history import History
from compartmental.engine.progress import run_reached
from compartmental.engine.solution import Segment, Solution, standing
from compartmental.engine.stepping import FUTILE, MOST_CROSSINGS, Stalled, Stepper, Stretch
from compartmental.engine.switching import Switches
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given
from compartmental.errors import SolverError, listed

_MOST_FUTILE_CROSSINGS = 200
_SIGNAL_RTOL = 1e-10


class SingleCourse(Course):
    """One run, which keeps track of its side of each surface."""

    def __init__(self, dynamics: Discontinuities, given: Given, start: float, end: float) -> None:
        state = np.array([*dynamics.system.initial_state(given), *dynamics.hidden], dtype=float)
        super().__init__(dynamics.system, given, state[:, None], start, end, dynamics=dynamics)
        self.switches = Switches(self.dynamics, self.inputs)

    @property
    def now(self) -> float:
        return float(self.time[0])

    @property
    def point(self) -> Array:
        return self.state[:, 0]

    def conditions(self) -> Lanes:
        self.switches.settle(self.now, self.point)
        holding = self.dynamics.conditions(self.now, self.point.tolist(), self.inputs)
        return np.array(holding, dtype=bool)[:, None]

    def standing(self) -> Segment:
        steps = standing(self.now, self.now, self.point.copy())
        return Segment(steps, self.now, self.switches.regime, self.inputs.copy())


def solve(course: SingleCourse, stepper: Stepper) -> Solution:
    dynamics, switches, delays = course.dynamics, course.switches, course.delays
    start, end = course.now, course.end
    longest = dynamics.longest_step(course.inputs[: dynamics.epoch_slot], start, end)
    batch = 48 if dynamics.surfaces else 4096
    segments: list[Segment] = []
    crossings = futile = 0
    while True:
        course.arrive(course.everyone)
        at_the_moment, applied = course.standing(), course.events_applied
        if course.now >= end:
            return Solution([*segments, at_the_moment], delays.departed if delays else [])
        course.depart(course.everyone)
        while switches.depart(course.now, course.point):
            course.depart(course.everyone)  # the end of a slide may set off an event
        if course.events_applied > applied:
            segments.append(at_the_moment._replace(owns_its_time=True))
        regime, inputs, began = switches.regime, course.inputs.copy(), course.now
        crossed: list[int] = []
        stop = float(course.stop[0])
        if futile > 1:  # the error of a long step can seem to cross a surface that it has just left
            stop = min(stop, began + (end - start) * 0.1 ** min(futile, 7))
        point = course.point.copy()
        stretch = Stretch(regime, inputs, began, stop, point, longest, batch, crossings=crossings)
        try:
            for steps in stepper.steps(stretch):
                segment = Segment(steps, float(steps.edges[-1]), regime, inputs)
                state = steps.final
                if crossing := switches.first_crossing(segment):
                    time, crossed = crossing
                    segment, state = segment._replace(end=time), steps.states(np.array([time]))[0]
                segments.append(segment)
                if delays is not None:
                    _remember(delays.history, segment)
                course.time[0], course.point[:] = segment.end, state
                run_reached(segment.end, start, end)
                if crossing:
                    crossings += 1
                    break
        except Stalled as stall:
            raise explain(course.system, inputs, stall) from None
        switches.arrive(course.now, course.point, crossed)
        futile = futile + 1 if crossed and course.now - began < FUTILE * (end - start) else 0
        if futile > _MOST_FUTILE_CROSSINGS or crossings > MOST_CROSSINGS:
            events = listed(event.name for event in dynamics.triggered)
            raise SolverError(
                f"A condition switches back and forth without end near t = {course.now:.6g}. "
                f"Leave a gap between the level that sets off {events or 'the switch'} and the "
                "level that undoes it."
            )


def _remember(history: History, segment: Segment) -> None:
    """A kernel has recorded its own steps, and may have gone on past a crossing."""
    began = segment.steps.edges[0]
    if history.end - began > (segment.end - began) / 2:
        history.cut(segment.end)
    elif began < segment.end:
        signals = segment.function(segment.regime.field.signals)
        history.record(signals, segment.edges, _SIGNAL_RTOL)
