"""Either kernel, as a batch uses it: on a table with a column for each run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from compartmental.engine.compiled import tsit_kernel as large
from compartmental.engine.compiled.control import FAILED, Register
from compartmental.engine.compiled.crossings import WATCHED
from compartmental.engine.compiled.jit import Declined, lane_width
from compartmental.engine.compiled.machines import (
    LARGEST_UNROLLED,
    mixes_widely,
    refuse_unsupported,
)
from compartmental.engine.compiled.packing import Outputs, widest_packing
from compartmental.engine.compiled.program import Program
from compartmental.engine.compiled.rodas_kernel import Rows, rodas_kernel, rows_of
from compartmental.engine.fields import Field
from compartmental.engine.spare_threads import in_parts
from compartmental.equations.evaluation import Array, at_points, stacked
from compartmental.equations.lookups import Lookups
from compartmental.equations.tape import Node

_TRIES_PER_CALL = 1000
_TEDIOUS = 1000
"""A stiff point with more steps of Tsit5 to go is run alone, where a stiff method may take over."""


class LaneKernel:
    """Rodas5P with a run in each lane, or Tsit5 with a large model's runs one after another."""

    def __init__(
        self, field: Field, nodes: Sequence[Node], kinds: Sequence[str], width: int
    ) -> None:
        self.size, self.reduced, self.width = len(field.states), len(nodes), width
        nodes, kinds = [*nodes, *field.watched], [*kinds, *[WATCHED] * len(field.watched)]
        refuse_unsupported([*field.outputs, *field.signals, *nodes])
        needs_lanes = bool(field.signals) or "course" in kinds
        is_large = field.large or (not needs_lanes and mixes_widely(field))
        program = None if is_large else Program(field, nodes)
        self.program = program if program and program.cost <= LARGEST_UNROLLED else None
        if self.program:
            self.rows, self._kernel = (
                rows_of(self.program),
                rodas_kernel(self.program, kinds, width),
            )
            self._inputs = [Lookups(self.program.inputs)]
            return
        if needs_lanes:
            raise Declined("A large model's batch can keep no history and no time course.")
        packing, self.width = widest_packing(field.layers, lane_width()), 1
        outputs = Outputs(nodes, kinds, packing, lane_width()) if nodes else None
        self._parts = [(field.layers, packing)]
        self._parts += [(outputs.layers, outputs.packing)] if outputs else []
        self._inputs = [Lookups(layers.inputs) for layers, _ in self._parts]
        weights = sum(part.weight_count for _, part in self._parts)
        sizes = [large.HEADER, *[packing.length] * 3, len(nodes), weights]
        self.rows = Rows(*np.cumsum(sizes).tolist())
        self._kernel = large.tsit_sweeper(packing, outputs)
        self._places = (outputs or packing).places
        self._room = large.memory_size(packing, outputs) + weights

    def fill(self, coefficients: Array, inputs: Sequence[Any], who: Any) -> None:
        if self.program:
            for at, value in enumerate(self._inputs[0](inputs)):
                coefficients[at] = value
            return
        lanes = slice(None) if who.all() else who
        inputs = at_points(inputs, lanes)
        for (layers, packing), lookups in zip(self._parts, self._inputs, strict=True):
            values = stacked(lookups(inputs), int(who.sum()))
            weights = packing.weights(layers.coefficient_table(values))
            coefficients[: packing.weight_count, lanes] = weights
            coefficients = coefficients[packing.weight_count :]

    def advance(self, whole: Array, records: Sequence[int], past: Sequence[int]) -> None:
        address, lanes = whole.ctypes.data, whole.shape[1]
        if self.program:
            rest = _TRIES_PER_CALL, 0, *records, *past
            in_parts(lambda *part: self._kernel(address, lanes, *part, *rest), lanes, self.width)
        else:
            memory = large.aligned_zeros(self._room)
            tables = memory.ctypes.data, self._places.ctypes.data
            self._kernel(address, lanes, lanes, _TRIES_PER_CALL, *tables)


class Table:
    """A kernel's memory for some runs, and its groups of rows."""

    def __init__(self, kernel: LaneKernel, count: int) -> None:
        self.kernel, rows = kernel, kernel.rows
        self.whole = np.zeros((rows.end, -(-count // kernel.width) * kernel.width))
        self.whole[Register.STATUS] = FAILED
        memory, watch = self.whole[:, :count], rows.result + kernel.reduced
        self.registers = memory[: len(Register)]
        self.state, self.peaks, self.sides = (memory[at : at + kernel.size] for at in rows[:3])
        self.results, self.watch = memory[rows.result : watch], memory[watch : rows.coefficient]
        self.coefficients = memory[rows.coefficient :]
        if not kernel.program:
            memory[large.TEDIOUS] = _TEDIOUS

    def take(self, other: Table, who: Any) -> None:
        """The place that some runs have reached there."""
        for part in ("registers", "state", "peaks", "sides", "results"):
            np.copyto(getattr(self, part), getattr(other, part), where=who)
