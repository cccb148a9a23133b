"""What a kernel writes down of one run: its states at some times, and perhaps its steps."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from typing import Any

import numpy as np

from compartmental.engine.compiled.control import RUNNING, Register
from compartmental.engine.compiled.machines import Runner, address
from compartmental.engine.discontinuities import Regime
from compartmental.engine.progress import run_reached
from compartmental.engine.solution import Segment, Solution, shown, standing
from compartmental.engine.stepping import MOST_STEPS
from compartmental.equations.evaluation import Array

_UPKEEP = 200
"""What a segment takes up besides its steps."""


class Transcript:
    """`shortcut.py` and `plain_driver.py` fill it, a stretch at a time.

    Args:
        room: How many numbers the steps may take up. If they need more, none are kept.

    Attributes:
        states: A row for each time, as long as the kernel's state.
    """

    def __init__(
        self,
        runner: Runner,
        length: int,
        times: Array,
        span: tuple[float, float],
        room: float,
    ) -> None:
        self.runner, self.times, self._span, count = runner, times, span, len(times)
        block = np.empty(count + 1 + count * length)
        block[:count] = times
        self._listed, self.states = address(block), block[count + 1 :].reshape(count, length)
        self._segments: list[Segment] | None = [] if room else None
        self._room = room

    @property
    def solution(self) -> Solution | None:
        return None if self._segments is None else Solution(self._segments, [])

    def follow(self, regime: Regime, inputs: list[Any], start: float, stop: float) -> float:
        """Take the runner through a stretch that it has begun. Gives its status."""
        runner, count = self.runner, len(self.times)
        # A result at the very end is written too, though an event may then replace it.
        due = count if stop == self._span[1] else bisect_left(self.times, stop)
        outputs, tries = (self._listed, due, self._listed + 8 * (count + 1)), runner.machine.budget
        for _ in range(0, MOST_STEPS, tries):
            if self._segments is None:
                runner.advance(tries, 0, *outputs)
            elif steps := runner.record(tries, start, stop, *outputs):
                self._segments.append(Segment(steps, float(steps.edges[-1]), regime, inputs.copy()))
                self._room -= steps.coefficients.size + _UPKEEP
                if self._room < 0:
                    self._segments = None
            if (status := runner.memory.item(Register.STATUS)) != RUNNING:
                break
            run_reached(start + runner.memory[Register.ELAPSED], *self._span)
        return status

    def write(self, time: float, state: Array) -> None:
        """The result at this very time, in place of the kernel's."""
        first, last = bisect_left(self.times, time), bisect_right(self.times, time)
        if first < last:
            self.states[first:last, : len(state)] = shown(state)
        if len(self.runner.memory):
            self.runner.memory[Register.WRITTEN] = last

    def stand(self, regime: Regime, inputs: list[Any], time: float, state: Array) -> None:
        """The same for the solution: at the end, or before an event that acts just after a time.

        The state must not be changed afterwards.
        """
        if self._segments is not None:
            steps = standing(time, time, state)
            self._segments.append(Segment(steps, time, regime, inputs.copy(), time < self._span[1]))
