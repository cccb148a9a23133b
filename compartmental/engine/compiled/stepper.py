"""The compiled engine, as the driver uses it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from compartmental.engine.compiled.control import DONE, POWERS, RUNNING, STIFF, Register
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.depths import Lost
from compartmental.engine.scipy_stepper import SciPyStepper
from compartmental.engine.solution import Steps
from compartmental.engine.stepping import FALLEN, MOST_STEPS, Stalled, Stretch, Tolerances

_LARGEST_RECORD = 2**21  # numbers per call
_NO_TIMES = np.array([math.inf])


class CompiledStepper:
    def __init__(self, control: Control, scale: float) -> None:
        self._control, self._scale = control, scale
        self.runner: Runner | None = None
        self.methods: dict[str, None] = {}
        self._tries = 0
        self._sturdy: SciPyStepper | None = None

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
        self.methods[machine.method] = None
        entry = 1 + machine.recorded * machine.length
        tries = max(4, min(stretch.batch, machine.budget, _LARGEST_RECORD // entry, 512))
        status, time, most = RUNNING, stretch.start, self._tries + MOST_STEPS
        while status == RUNNING and self._tries < most:
            record = np.empty((tries, entry))
            count = runner.advance(tries, record.ctypes.data, _NO_TIMES.ctypes.data, -1, 0)
            self._tries += tries
            status = runner.memory[Register.STATUS]
            time = (
                stretch.end if status == DONE else stretch.start + runner.memory[Register.ELAPSED]
            )
            if count:
                rows = record[:count, 1:].reshape(count, machine.recorded, -1)[:, :, : machine.size]
                logarithmic = rows[:, -1] != 0 if rows[:, POWERS:].any() else None
                edges = np.minimum(np.append(record[:count, 0], time), stretch.end)
                yield Steps(edges, rows[:, :POWERS].copy(), runner.part(0).copy(), logarithmic)
        if status == STIFF:
            self.methods["BDF"] = None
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
