"""Compiled code for one set of equations, and the memory in which one run of it keeps its place."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from compartmental.engine.compiled import jit
from compartmental.engine.compiled import sparse_kernel as sparse
from compartmental.engine.compiled import tsit_kernel as large
from compartmental.engine.compiled.control import DONE, FULL, POWERS, RUNNING, STIFF, Register
from compartmental.engine.compiled.crossings import WATCHED
from compartmental.engine.compiled.elementary import UNSUPPORTED
from compartmental.engine.compiled.jit import Declined, lane_width
from compartmental.engine.compiled.packing import Outputs, Packing
from compartmental.engine.compiled.program import Program
from compartmental.engine.compiled.rodas_kernel import rodas_kernel, rows_of
from compartmental.engine.compiled.sparse_tables import Linearised, SparseTables
from compartmental.engine.fields import DelayedField, Field
from compartmental.engine.history import History
from compartmental.engine.layers import Sums
from compartmental.engine.solution import GONE, Steps
from compartmental.engine.stepping import FALLEN, HELD, Tolerances, sides_of
from compartmental.equations.evaluation import Array, point_function
from compartmental.equations.tape import STATE, TIME, Node, ordered
from compartmental.memory import collector_paused

LARGEST_UNROLLED = 4000
"""Above this many operations, unrolled code takes longer to compile than it is likely to save."""
_LARGEST_SMALL = 100
"""The operations in the rates of a model that is written out for single runs."""
_LADEN = 12_000
"""With more operations in a step, even one run repays some optimising."""
_LARGEST_MIDDLING, _MOST_FACTORING = 6000, 1e7
"""The work in a factoring, for Rodas5P to take a run from its start, and to take one at all."""
_FIRST_TEDIOUS, _STIFF_STEPS = 1000, 100
"""The steps of Tsit5 that are worth making tables for, and those that Rodas5P is hoped to need."""
_VERY_TEDIOUS = 200_000
"""The steps of Tsit5 that are still quicker than SciPy's BDF, where the factors are dense."""
_WIDE = 6
_LARGEST_RECORD = 2**21  # numbers per call
_NO_MEMORY: Array = np.empty(0)
_DEFAULT_RTOL, _FINEST_RTOL, _FEW_CROSSINGS = 1e-7, 1e-11, 2
TINY = 1e-60
OPENING = 1e-3
"""The share of a run for the first step after a stop, at which a brief pulse may begin."""
AMONG_STRATA = 1e-6
"""How much finer the absolute tolerance of a large model is, since it gets no second attempt."""
_AHEAD_OF_TIME = 1e-10
"""The same for a middling model. A few more steps spare it a second attempt, as a rule."""


def _atol_at(amount: Any, rtol: float) -> Any:
    """The absolute tolerance where this is the smallest amount that matters."""
    return 0.1 * FALLEN * rtol * amount


class Control(NamedTuple):
    """The tolerances of one attempt, as `control.Register` describes them."""

    rtol: float
    atol: float
    floor: float
    hold: float = HELD
    excused: float = 0.0

    @classmethod
    def first(cls, asked: Tolerances, scale: float, field: Field, hold: float = HELD) -> Control:
        # A step across a corner is wrong by more than its estimate says.
        # Delayed feedback makes waves, in which errors add up.
        rtol = asked.rtol or _DEFAULT_RTOL / (
            100 if field.has_corners else 10 if field.echoes else 1
        )
        if asked.atol is not None:
            return cls(rtol, asked.atol, 0.0, hold)
        atol = _atol_at(scale, rtol)
        return cls(rtol, atol, FALLEN, hold, excused=atol)

    def fitted_to(self, faintest: Any) -> Control:
        """For a second attempt, once the lowest peak of any compartment is known."""
        return self._replace(atol=np.maximum(_atol_at(faintest, self.rtol), TINY))

    def atol_for(self, seed: Any) -> Any:
        """Once an event has put this amount in a compartment that was always empty."""
        return _atol_at(seed, self.rtol) if self.floor else math.inf

    def rtol_after(self, crossings: Any) -> Any:
        """An error in the time of a crossing is never forgotten, so their sum must be bounded."""
        finer = self.rtol * (_FEW_CROSSINGS / np.maximum(crossings, _FEW_CROSSINGS)) ** 1.5
        return np.maximum(finer, min(self.rtol, _FINEST_RTOL))

    def is_too_coarse_for(self, faintest: Any) -> Any:
        is_coarse = self.atol > 10 * FALLEN * self.rtol * faintest
        return is_coarse & (self.atol > TINY) & (self.floor > 0)


class Machine:
    """Rodas5P written out for a small model, or over tables for a middling one.

    A large one takes Tsit5 over its layers, and Rodas5P over tables once it proves stiff.
    """

    def __init__(self, field: Field) -> None:
        self._is_delayed = isinstance(field, DelayedField)
        self._field = field.opened if isinstance(field, DelayedField) else field
        refuse_unsupported(self._field.outputs)
        self.size, self._watched = len(field.states), field.watched
        kinds, width = [WATCHED] * len(field.watched), lane_width()
        self._width = width
        is_small = not field.large and (self._is_delayed or field.operations <= _LARGEST_SMALL)
        self.program = Program(field, field.watched) if is_small else None
        if self.program is not None and self.program.cost > LARGEST_UNROLLED:
            self.program = None
        self.method, self.state_row, self.is_tabled = "Rodas5P", large.HEADER, False
        self.fineness = 1.0
        """Its factor on the default absolute tolerance."""
        if self.program is not None:
            self.length, self.state_row, self.cost = self.size, len(Register), self.program.cost
            self._rows = rows_of(self.program)
            self._coefficients = point_function(self.program.inputs)
            self._kernel = rodas_kernel(self.program, kinds, 1)
            self.watch_row, self._room = self._rows.result, self._rows.end
        elif (
            not (field.large or self._is_delayed or mixes_widely(field))
            and self._linearised.work <= _LARGEST_MIDDLING
        ):
            self.length, self.is_tabled = -(-self.size // width) * width, True
            self.watch_row = large.HEADER + 3 * self.length
            self.fineness = _AHEAD_OF_TIME
            self._room, self.cost = (
                self.watch_row + len(kinds),
                cast(SparseTables, self.tables).cost,
            )
        else:
            self._packing = Packing(self._field.layers, width)
            self.method, self.length, self.fineness = "Tsit5", self._packing.length, AMONG_STRATA
            places = (field.first, len(field.signals)) if isinstance(field, DelayedField) else None
            self._outputs = outputs = (
                Outputs(field.watched, kinds, self._packing, width) if kinds else None
            )
            with jit.laden(3 * self._packing.slots > _LADEN):
                self._kernel = large.tsit_kernel(
                    self._packing, *places or (self.length, 0), outputs
                )
            self._places = (outputs or self._packing).places.ctypes.data
            self.watch_row = large.memory_size(self._packing)
            self._room, self.cost = (
                large.memory_size(self._packing, outputs),
                3 * self._packing.slots,
            )
        firsts = [self.state_row + at * self.length for at in range(3)]
        self.parts = [slice(first, first + self.size) for first in firsts]
        """Where the state, the peaks and the sides lie."""
        self.entry = 1 + (POWERS + 1) * self.length
        """The record of a step: its time, its polynomial, and which are logarithms."""
        self.budget = max(
            4, min(max(16, 2_000_000 // self.cost), _LARGEST_RECORD // self.entry, 512)
        )
        """Tries per call, few enough that an interrupt is soon heard and a record is small."""

    @cached_property
    def _linearised(self) -> Linearised:
        return Linearised(self._field, _MOST_FACTORING)

    @cached_property
    @collector_paused()
    def tables(self) -> SparseTables | None:
        """None for a model with delays, or one whose factors would be too dense."""
        if self._is_delayed or self._linearised.work > _MOST_FACTORING:
            return None
        tables = SparseTables(self._linearised, self._width, self.watch_row)
        with jit.laden(tables.cost > _LADEN):
            self._sparse_kernel = sparse.sparse_kernel(
                self._width, len(self._watched), tables.operations
            )
        return tables

    @property
    def tedious(self) -> float:
        """How many more steps of Tsit5 make it worth changing to a stiff method."""
        if self.tables is None:
            return large.USUALLY_TEDIOUS if self._is_delayed else _VERY_TEDIOUS
        return _STIFF_STEPS * self.tables.cost / self.cost


def mixes_widely(field: Field) -> bool:
    """As through a contact matrix, which fills the factors but costs Tsit5 little."""
    sums = [layer for layer in field.layers.layers[:-1] if isinstance(layer, Sums)]
    return any((np.diff(layer.starts) >= _WIDE).sum() >= _WIDE for layer in sums)


def address(array: Any) -> int:
    """As `array.ctypes.data`, in a third of the time."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array))


class Runner:
    """One run in progress. It may pass from machine to machine as the equations switch."""

    machine: Machine
    state: Array
    peaks: Array
    sides: Array
    """Those of `control.History`. These three are views of the memory."""

    def __init__(self, control: Control, longest: float) -> None:
        self._control, self._longest = control, longest
        self._history: History | None = None
        self._tables: SparseTables | None = None
        self._is_stiff = self._has_begun = False
        self._first: tuple[int, ...]
        self.memory = _NO_MEMORY
        self.methods: dict[str, None] = {}

    def begin(
        self, machine: Machine, inputs: Sequence[Any], start: float, end: float, state: Any = None
    ) -> None:
        """Start a stretch, from `state` or from where the last one ended."""
        if is_first := self.memory is _NO_MEMORY:
            self._origin = start
        if is_first or machine is not self.machine:
            self._move_to(machine, state, end - start)
        memory, self._inputs = self.memory, inputs
        self._history = inputs[-1] if isinstance(inputs[-1], History) else None
        if state is not None:
            self.place(state)
        if machine._field.has_late_decay:
            memory[Register.STEP] = min(memory[Register.STEP], OPENING * (end - self._origin))
        if machine.program is not None:
            memory[machine._rows.coefficient :] = machine._coefficients(0.0, (), inputs)
        elif self._tables is not None:
            self._weigh(self._tables)
        else:
            self._inputs = list(inputs)  # in case Rodas5P takes over
            self._weights = machine._packing.weights(machine._field.layer_coefficients(inputs))
            if machine._outputs:
                self._weights = np.append(self._weights, machine._outputs.weights(inputs))
            self._first = self._weights.ctypes.data, machine._places
        self.go_on(start, end)

    def heed_seeds(self) -> None:
        """For the stretch that has been begun, if events may have acted just before it."""
        seeds = self.state[self.peaks <= GONE] if self._has_begun else self.state
        self._has_begun = True
        if sizes := [size for size in map(abs, seeds.tolist()) if GONE < size < 1]:
            finer = self._control.atol_for(min(sizes)) * self.machine.fineness
            self.memory[Register.ATOL] = min(self.memory.item(Register.ATOL), finer)

    def go_on(self, start: float, end: float) -> None:
        """Start a stretch with the same inputs."""
        self.memory[: Register.STEP] = start, end - start, 0.0, 0.0

    def tighten(self, crossings: int) -> None:
        """For the stretch that has been begun, after so many crossings."""
        if crossings > _FEW_CROSSINGS:
            self.memory[Register.RTOL] = self._control.rtol_after(crossings)

    def place(self, state: Any) -> None:
        self.state[:] = state
        if min(state) >= 0:
            self.sides.fill(1.0)
        else:
            self.sides[:] = sides_of(self.state, self.peaks, self._control.atol)

    def advance(self, tries: int, record: int, times: int, count: int, output: int) -> int:
        """The other arguments are addresses, and are those of the kernels."""
        history = self._history
        last = self._last if history is None else (history.address, history.capacity)
        recorded: int = self._kernel(
            self._address, *self._first, tries, record, times, count, output, *last
        )
        status = self.memory.item(Register.STATUS)
        if history is not None and status == FULL:
            history.grow()
            self.memory[Register.STATUS] = RUNNING
        elif status == STIFF:
            self._stiffen()
        return recorded

    def record(self, tries: int, start: float, end: float, *outputs: int) -> Steps | None:
        """Advance through the stretch from `start` to `end`, and give the steps that were taken."""
        machine, memory = self.machine, self.memory
        record = np.empty((tries + 1, machine.entry))
        if not (count := self.advance(tries, address(record), *outputs)):
            return None
        is_done = memory.item(Register.STATUS) == DONE
        record[count, 0] = end if is_done else start + memory.item(Register.ELAPSED)
        rows = record[:count, 1:].reshape(count, POWERS + 1, -1)[:, :, : machine.size]
        logarithmic = rows[:, POWERS] != 0 if np.count_nonzero(rows[:, POWERS]) else None
        edges = np.minimum(record[: count + 1, 0], end)
        return Steps(edges, rows[:, :POWERS].copy(), self.state.copy(), logarithmic)

    def _stiffen(self) -> None:
        """Rodas5P takes over if Tsit5 has enough left to do. Without tables, SciPy must."""
        machine, memory = self.machine, self.memory
        if memory[large.TEDIOUS] < machine.tedious:
            memory[large.TEDIOUS], memory[Register.STATUS] = machine.tedious, RUNNING
        elif machine.tables is not None:
            self._take_up(machine, machine.tables)
            self._weigh(machine.tables)
            memory[Register.STATUS] = RUNNING

    def _take_up(self, machine: Machine, tables: SparseTables) -> None:
        self._tables, self._kernel, self._is_stiff = tables, machine._sparse_kernel, True
        self._work, self.methods["Rodas5P"] = large.aligned_zeros(sparse.work_size(tables)), None
        self._last: tuple[int, ...] = (self._work.ctypes.data,)

    def _weigh(self, tables: SparseTables) -> None:
        self._weights = tables.weights(self._inputs)
        self._first = self._weights.ctypes.data, tables.places.ctypes.data

    @property
    def faintest(self) -> float:
        """The lowest peak, for `Control` to judge. Among strata, a faint one is no surprise."""
        if self.memory is _NO_MEMORY or self.machine.method == "Tsit5":
            return math.inf
        if self.machine.is_tabled:
            lowest = self.peaks.min(where=self.peaks > GONE, initial=math.inf)
            return float(lowest) / self.machine.fineness
        return float(self.memory[Register.FAINTEST])

    @property
    def has_returned(self) -> bool:
        return bool(self.memory[Register.RETURNED] and self._control.floor)

    def _move_to(self, machine: Machine, state: Any, span: float) -> None:
        rtol, atol, floor, hold, excused = self._control
        if floor:
            atol *= machine.fineness
        carried = None
        if self.memory is not _NO_MEMORY:
            carried = self.memory[: len(Register)], self.peaks, self.sides
        self.machine, self._first, self._last, self._tables = machine, (1, 0, 1), (), None
        self.memory = memory = (np.zeros if machine.program else large.aligned_zeros)(machine._room)
        if machine.program is None and (machine.is_tabled or self._is_stiff) and machine.tables:
            self._take_up(machine, machine.tables)
        else:
            self._kernel, self.methods[machine.method] = machine._kernel, None
            if machine.program is None:
                memory[large.TEDIOUS] = _FIRST_TEDIOUS
        self._address = address(memory)
        self.state, self.peaks, self.sides = map(memory.__getitem__, machine.parts)
        if carried is None:
            settings = 1e-4 * span, self._longest, rtol, atol, floor, hold, excused
            memory[Register.STEP : Register.RETURNED] = settings
            np.abs(state, out=self.peaks)
        else:
            memory[: len(Register)], self.peaks[:], self.sides[:] = carried


@collector_paused()
def machine_for(field: Field) -> Machine:
    if field.machine is None:
        field.machine = Machine(field)
    machine: Machine = field.machine
    return machine


def refuse_unsupported(nodes: Sequence[Node]) -> None:
    if not nodes or nodes[0].tape.varying_ops.isdisjoint(UNSUPPORTED):
        return
    for node in ordered(nodes, mask=STATE | TIME):
        if node.op in UNSUPPORTED:
            raise Declined(f"The compiled engine has no {node.op} function. Use engine='scipy'.")
