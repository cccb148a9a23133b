"""The compiled engine, as the driver uses it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from compartmental.engine.compiled.control import DONE, POWERS, RUNNING, STIFF, Register
from compartmental.engine.compiled.machines import Control, Machine, Runner, machine_for
from compartmental.engine.depths import Lost
from compartmental.engine.scipy_stepper import SciPyStepper
from compartmental.engine.solution import Steps
from compartmental.engine.stepping import FALLEN, MOST_STEPS, Stalled, Stretch, Tolerances

_LARGEST_RECORD = 2**21  # numbers per call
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
        if (leeway := stretch.leeway) is not None:
            runner.part(2)[leeway > 0] = 0.0
            peaks = leeway / (self._control.rtol * FALLEN)  # which set the least error allowed
            np.maximum(runner.part(1), peaks, out=runner.part(1))
        yield from recorded_steps(runner, machine, stretch.start, stretch.end, stretch.batch)
        status = runner.memory[Register.STATUS]
        time = stretch.start + runner.memory[Register.ELAPSED]
        if status == STIFF:
            runner.methods["BDF"] = None
            rest = stretch._replace(start=float(time), state=runner.part(0).copy())
            tolerances = Tolerances(
                max(self._control.rtol / 30, 1e-13),
                None if self._control.floor else self._control.atol,
            )
            self._sturdy = self._sturdy or SciPyStepper(
                tolerances, self._scale, stiff=True, hold=self._control.hold
            )
            yield from self._sturdy.steps(rest, runner.part(1))
        elif status != DONE:
            raise Stalled(float(time), runner.part(0).copy())


def recorded_steps(
    runner: Runner, machine: Machine, start: float, end: float, batch: int
) -> Iterator[Steps]:
    """The steps of a stretch that has been begun, until its status changes or it is too long."""
    entry = 1 + machine.recorded * machine.length
    tries = max(4, min(batch, machine.budget, _LARGEST_RECORD // entry, 512))
    for _ in range(0, MOST_STEPS, tries):
        record = np.empty((tries, entry))
        count = runner.advance(tries, record.ctypes.data, _NO_TIMES_ADDRESS, -1, 0)
        status = runner.memory[Register.STATUS]
        if count:
            rows = record[:count, 1:].reshape(count, machine.recorded, -1)[:, :, : machine.size]
            logarithmic = rows[:, -1] != 0 if rows[:, POWERS:].any() else None
            edges = np.empty(count + 1)
            edges[:-1] = record[:count, 0]
            edges[-1] = end if status == DONE else start + runner.memory[Register.ELAPSED]
            coefficients, final = rows[:, :POWERS].copy(), runner.part(0).copy()
            yield Steps(np.minimum(edges, end), coefficients, final, logarithmic)
        if status != RUNNING:
            return
