"""Compiled code for one set of equations, and the memory in which one run of it keeps its place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartmental.engine.compiled import tsit_kernel as large
from compartmental.engine.compiled.control import FULL, POWERS, RUNNING, Register
from compartmental.engine.compiled.crossings import WATCHED
from compartmental.engine.compiled.elementary import UNSUPPORTED
from compartmental.engine.compiled.jit import Declined, lane_width
from compartmental.engine.compiled.packing import Outputs, Packing
from compartmental.engine.compiled.program import Program
from compartmental.engine.compiled.rodas_kernel import rodas_kernel, rows_of
from compartmental.engine.fields import DelayedField, Field
from compartmental.engine.history import History
from compartmental.engine.stepping import FALLEN, HELD, Tolerances, sides_of
from compartmental.equations.evaluation import Array, point_function
from compartmental.equations.tape import STATE, TIME, Node, ordered
from compartmental.memory import collector_paused

LARGEST_UNROLLED = 4000
"""Above this many operations, unrolled code takes longer to compile than it is likely to save."""
_DEFAULT_RTOL = 1e-7
TINY = 1e-60
AMONG_STRATA = 1e-6
"""How much finer the absolute tolerance of a large model is, since it gets no second attempt."""


class Control(NamedTuple):
    """The tolerances of one attempt, as `control.Register` describes them."""

    rtol: float
    atol: float
    floor: float
    hold: float = HELD

    @classmethod
    def first(cls, asked: Tolerances, scale: float, field: Field, hold: float = HELD) -> Control:
        # A step across a corner is wrong by more than its estimate says.
        # Delayed feedback makes waves, in which errors add up.
        rtol = asked.rtol or _DEFAULT_RTOL / (
            100 if field.has_corners else 10 if field.echoes else 1
        )
        if asked.atol is not None:
            return cls(rtol, asked.atol, 0.0, hold)
        return cls(rtol, 0.1 * FALLEN * rtol * scale, FALLEN, hold)

    def fitted_to(self, faintest: Any) -> Control:
        """For a second attempt, once the lowest peak of any compartment is known."""
        return self._replace(atol=np.maximum(0.1 * FALLEN * self.rtol * faintest, TINY))

    def is_too_coarse_for(self, faintest: Any) -> Any:
        is_coarse = self.atol > 10 * FALLEN * self.rtol * faintest
        return is_coarse & (self.atol > TINY) & (self.floor > 0)


class Machine:
    """Rodas5P written out for a small model, or Tsit5 over the layers of a large one."""

    def __init__(self, field: Field) -> None:
        self._field = field.opened if isinstance(field, DelayedField) else field
        refuse_unsupported(self._field.outputs)
        self.size = len(field.states)
        kinds = [WATCHED] * len(field.watched)
        self.program = None if field.large else Program(field, field.watched)
        if self.program is not None and self.program.cost > LARGEST_UNROLLED:
            self.program = None
        if self.program is not None:
            self.method, self.length, self.state_row = "Rodas5P", self.size, len(Register)
            self._rows = rows_of(self.program)
            self._coefficients = point_function(self.program.inputs)
            self._kernel = rodas_kernel(self.program, kinds, 1)
            self.watch_row = self._rows.result
        else:
            self._packing = Packing(self._field.layers, lane_width())
            self.method, self.length, self.state_row = "Tsit5", self._packing.length, large.HEADER
            places = (field.first, len(field.signals)) if isinstance(field, DelayedField) else None
            self._outputs = outputs = (
                Outputs(field.watched, kinds, self._packing) if kinds else None
            )
            self._kernel = large.tsit_kernel(self._packing, *places or (self.length, 0), outputs)
            self._places = (outputs or self._packing).places.ctypes.data
            self.watch_row = large.memory_size(self._packing)
        self.recorded = POWERS + (self.program is not None)
        """Rows in the record of a step: its polynomial, and which are logarithms if any can be."""
        self.budget = max(
            16, 2_000_000 // (self.program.cost if self.program else 3 * self._packing.slots)
        )
        """Tries per call, few enough that an interrupt is soon heard."""


class Runner:
    """One run in progress. It may pass from machine to machine as the equations switch."""

    def __init__(self, control: Control, longest: float) -> None:
        self._control, self._longest = control, longest
        self._machine: Machine | None = None
        self._history: History | None = None
        self.memory: Array = np.empty(0)

    def begin(
        self, machine: Machine, inputs: Sequence[Any], start: float, end: float, state: Any = None
    ) -> None:
        """Start a stretch, from `state` or from where the last one ended."""
        if machine is not self._machine:
            self._move_to(machine, state, end - start)
        memory = self.memory
        self._history = inputs[-1] if isinstance(inputs[-1], History) else None
        if state is not None:
            self.place(state)
        if machine.program is not None:
            memory[machine._rows.coefficient :] = machine._coefficients(0.0, (), inputs)
        else:
            self._weights = machine._packing.weights(machine._field.layer_coefficients(inputs))
            if machine._outputs:
                self._weights = np.append(self._weights, machine._outputs.weights(inputs))
            self._first = self._weights.ctypes.data, machine._places
        self.go_on(start, end)

    def go_on(self, start: float, end: float) -> None:
        """Start a stretch with the same inputs."""
        self.memory[: Register.STEP] = start, end - start, 0.0, 0.0

    def place(self, state: Any) -> None:
        self.part(0)[:] = state
        self.part(2)[:] = (
            1.0 if min(state) >= 0 else sides_of(self.part(0), self.part(1), self._control.atol)
        )

    def advance(self, tries: int, record: int, times: int, count: int, output: int) -> int:
        """The other arguments are addresses, and are those of the kernels."""
        history = self._history
        past = () if history is None else (history.address, history.capacity)
        recorded: int = self._kernel(
            self._address, *self._first, tries, record, times, count, output, *past
        )
        if history is not None and self.memory[Register.STATUS] == FULL:
            history.grow()
            self.memory[Register.STATUS] = RUNNING
        return recorded

    def part(self, which: int) -> Array:
        """The state (0), the peaks (1) or the sides (2)."""
        assert self._machine is not None
        first = self._machine.state_row + which * self._machine.length
        return self.memory[first : first + self._machine.size]

    @property
    def faintest(self) -> float:
        """The lowest peak. Among the many strata of a large model, a faint one is no surprise."""
        is_small = self._machine is not None and self._machine.program is not None
        return float(self.memory[Register.FAINTEST]) if is_small else math.inf

    @property
    def has_returned(self) -> bool:
        return bool(self.memory[Register.RETURNED] and self._control.floor)

    def _move_to(self, machine: Machine, state: Any, span: float) -> None:
        rtol, atol, floor, hold = self._control
        if machine.program is None and floor:
            atol *= AMONG_STRATA
        carried = (
            None
            if self._machine is None
            else (self.memory[: len(Register)], self.part(1), self.part(2))
        )
        size = (
            machine._rows.end
            if machine.program is not None
            else large.memory_size(machine._packing, machine._outputs)
        )
        self._machine, self._kernel, self._first = machine, machine._kernel, (1, 1)
        self.memory = memory = (np.zeros if machine.program else large.aligned_zeros)(size)
        self._address = memory.ctypes.data
        if carried is None:
            settings = 1e-4 * span, self._longest, rtol, atol, floor, hold
            memory[Register.STEP : Register.RETURNED] = settings
            self.part(1)[:] = np.abs(state)
        else:
            memory[: len(Register)], self.part(1)[:], self.part(2)[:] = carried


@collector_paused()
def machine_for(field: Field) -> Machine:
    if field.machine is None:
        field.machine = Machine(field)
    machine: Machine = field.machine
    return machine


def refuse_unsupported(nodes: Sequence[Node]) -> None:
    for node in ordered(nodes, mask=STATE | TIME):
        if node.op in UNSUPPORTED:
            raise Declined(f"The compiled engine has no {node.op} function. Use engine='scipy'.")
