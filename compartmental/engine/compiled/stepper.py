"""The compiled engine, as the driver uses it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from compartmental.engine.compiled.control import DONE, RUNNING, STIFF, Register
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.depths import Lost
from compartmental.engine.scipy_stepper import SciPyStepper
from compartmental.engine.solution import Steps
from compartmental.engine.stepping import FALLEN, MOST_STEPS, Stalled, Stretch, Tolerances

_NO_TIMES = np.array([math.inf])
_NO_TIMES_ADDRESS = _NO_TIMES.ctypes.data


class CompiledStepper:
    def __init__(self, control: Control, scale: float) -> None:
        self._control, self._scale = control, scale
        self.runner: Runner | None = None
        self._sturdy: SciPyStepper | None = None

    @property
    def methods(self) -> dict[str, None]:
        return self.runner.methods if self.runner else {}

    @property
    def has_returned(self) -> bool:
        return any(part.has_returned for part in (self.runner, self._sturdy) if part)

    @property
    def lost(self) -> list[Lost]:
        return self._sturdy.lost if self._sturdy else []

    def steps(self, stretch: Stretch) -> Iterator[Steps]:
        machine = machine_for(stretch.regime.field)
        runner = self.runner = self.runner or Runner(self._control, stretch.longest_step)
        runner.begin(machine, stretch.inputs, stretch.start, stretch.end, stretch.state)
        runner.heed_seeds()
        runner.tighten(stretch.crossings)
        if (leeway := stretch.leeway) is not None:
            runner.sides[leeway > 0] = 0.0
            peaks = leeway / (self._control.rtol * FALLEN)  # which set the least error allowed
            np.maximum(runner.peaks, peaks, out=runner.peaks)
        tries = max(4, min(stretch.batch, machine.budget))
        for _ in range(0, MOST_STEPS, tries):
            if steps := runner.record(tries, stretch.start, stretch.end, _NO_TIMES_ADDRESS, 0, 0):
                yield steps
            if (status := runner.memory[Register.STATUS]) != RUNNING:
                break
        time = stretch.start + runner.memory[Register.ELAPSED]
        if status == STIFF:
            runner.methods["BDF"] = None
            rest = stretch._replace(start=float(time), state=runner.state.copy())
            tolerances = Tolerances(
                max(self._control.rtol / 30, 1e-13),
                None if self._control.floor else self._control.atol,
            )
            self._sturdy = self._sturdy or SciPyStepper(
                tolerances, self._scale, stiff=True, hold=self._control.hold
            )
            yield from self._sturdy.steps(rest, runner.peaks)
        elif status != DONE:
            raise Stalled(float(time), runner.state.copy())
