"""One run with plain events and switches, whose crossings and output come from the kernel.

Whatever is not plain goes to `driver.py`, which starts the run again: any error, too.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right

import numpy as np

from compartmental.engine.compiled.control import CROSSED, DONE, RUNNING, Register
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.compiled.stepper import recorded_steps
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.plain_events import NotPlain, PlainCourse, are_plain
from compartmental.engine.progress import run_reached
from compartmental.engine.solution import Segment, Solution, shown, standing
from compartmental.engine.stepping import FUTILE, MOST_CROSSINGS, MOST_STEPS
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System


def can_drive(system: System) -> bool:
    dynamics = system.cached(Discontinuities)
    is_watched = not dynamics.surfaces or dynamics.regime().field.watched
    return bool(is_watched) and not dynamics.pasts and are_plain(system)


class PlainDriver:
    """Gives either the `states` at some times or the whole `solution`, or raises `NotPlain`."""

    def __init__(
        self, system: System, given: Given, start: float, end: float, control: Control
    ) -> None:
        self._course = course = PlainCourse(system, given, start, end)
        self.runner = Runner(control, course.dynamics.longest_step(given, start, end))
        self._segments: list[Segment] | None = None
        self._start, self._span = start, end - start

    def states(self, times: Array) -> Array:
        self._length = machine_for(self._course.dynamics.regime().field).length
        self._times, count = times, len(times)
        block = np.empty(count + 1 + count * self._length)
        block[:count] = times
        self._listed, self._output = block.ctypes.data, block[count + 1 :].reshape(count, -1)
        self._drive()
        return self._output[:, : len(self._course.system.states)]

    def solution(self) -> Solution:
        self._segments, self._length = [], 0
        self._drive()
        return Solution(self._segments, [])

    def _drive(self) -> None:
        course, switches, futile = self._course, self._course.switches, 0
        for _ in range(MOST_CROSSINGS):
            course.arrive()
            if course.time >= course.end:
                return self._keep(self._standing())
            at_the_moment, applied = self._standing(), course.events_applied
            course.depart()
            while switches.depart(course.time, course.point):
                course.depart()
            began, acts_after = course.time, course.events_applied > applied
            crossed = self._stretch(at_the_moment if acts_after else None)
            switches.arrive(course.time, course.point, crossed)
            futile = futile + 1 if crossed and course.time - began < FUTILE * self._span else 0
            if futile > 1:
                break
        raise NotPlain

    def _standing(self) -> Segment | Array:
        """What a result at this very time shows."""
        course = self._course
        if self._segments is None:
            return course.point.copy()
        steps = standing(course.time, course.time, course.point.copy())
        return Segment(steps, course.time, course.switches.regime, course.inputs.copy())

    def _keep(self, moment: Segment | Array) -> None:
        if isinstance(moment, Segment):
            assert self._segments is not None
            self._segments.append(moment._replace(owns_its_time=moment.end < self._course.end))
            return
        first, last = (x(self._times, self._course.time) for x in (bisect_left, bisect_right))
        self._output[first:last, : len(moment)] = shown(moment)
        if len(self.runner.memory):
            self.runner.memory[Register.WRITTEN] = last

    def _stretch(self, before: Segment | Array | None) -> list[int]:
        """Go on to the next stop, or to a crossing. Gives the surfaces that were crossed."""
        course, runner, switches = self._course, self.runner, self._course.switches
        regime, began, stop = switches.regime, course.time, course.stop
        if course.dynamics.surfaces and not regime.field.watched:
            raise NotPlain
        machine = machine_for(regime.field)
        runner.begin(machine, course.inputs, began, stop, course.point)
        memory = runner.memory
        watch = memory[machine.watch_row : machine.watch_row + len(regime.field.watched)]
        watch[:] = switches.watch()
        if before is not None:
            self._keep(before)
        if self._segments is not None:
            inputs = course.inputs.copy()
            for steps in recorded_steps(runner, machine, began, stop, 4096):
                self._segments.append(Segment(steps, float(steps.edges[-1]), regime, inputs))
                run_reached(self._segments[-1].end, self._start, course.end)
        elif machine.length == self._length:
            due, output = bisect_left(self._times, stop), self._listed + 8 * (len(self._times) + 1)
            for _ in range(0, MOST_STEPS, machine.budget):
                runner.advance(machine.budget, 0, self._listed, due, output)
                run_reached(began + memory[Register.ELAPSED], self._start, course.end)
                if memory[Register.STATUS] != RUNNING:
                    break
        course.point = runner.part(0).copy()
        if (status := memory[Register.STATUS]) == DONE:
            course.time = stop
        elif status == CROSSED:
            course.time = min(began + float(memory[Register.ELAPSED]), stop)
        else:
            raise NotPlain
        return switches.crossed(watch[1::2].tolist())
