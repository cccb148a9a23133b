"""The machine code that takes any model through one smooth stretch, by Rodas5P over its tables.

It takes the steps of `rosenbrock.py`, with loops where that writes the model out. The lanes of a
vector are neighbouring compartments, as they are for Tsit5.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from operator import mul
from typing import Any

from compartmental.engine.compiled import jit, sparse_algebra
from compartmental.engine.compiled.control import POWERS, History, Judge, Register, shown
from compartmental.engine.compiled.crossings import WATCHED, Crossings
from compartmental.engine.compiled.emitter import (
    Code,
    Count,
    Mask,
    Memory,
    Real,
    Variable,
    dot,
    polynomial,
    total,
)
from compartmental.engine.compiled.logarithms import write_conversion
from compartmental.engine.compiled.pacing import OneRun, Pace, is_running
from compartmental.engine.compiled.rosenbrock import STAGES, finite, stage_weights, with_dense_error
from compartmental.engine.compiled.sparse_tables import Size, SparseTables, Table
from compartmental.engine.compiled.tableaus import (
    RODAS_D,
    RODAS_DENSE,
    RODAS_GAMMA,
    RODAS_TIMES,
)
from compartmental.engine.compiled.tsit_kernel import HEADER

SIGNATURE = "mmmcmmcmm"
_ARRAYS = 14 + POWERS + STAGES


def work_size(tables: SparseTables) -> int:
    return _ARRAYS * tables.stride + tables.room


def sparse_kernel(width: int, watched: int, operations: Sequence[tuple[str, int]]) -> Any:
    """`run(memory, weights, tables, budget, record, times, count, output, work)`.

    It can take over the memory of a run from Tsit5. `work` must start as zeros.
    """
    structure = "sparse", width, watched, operations
    return jit.load(
        structure, SIGNATURE, lambda module: _Writer(module, width, watched, operations)
    )


class _Writer(OneRun):
    def __init__(
        self, module: Any, width: int, watched: int, operations: Sequence[tuple[str, int]]
    ) -> None:
        self.code = code = Code(module, jit.ENTRY, SIGNATURE, width)
        self._watched = watched
        self._tables: Memory
        self._memory, self._weights, self._tables, budget, *self._outputs, work = code.arguments
        self._layers = sparse_algebra.write_layers(module, operations)
        self._convert = write_conversion(code)
        self._factor = sparse_algebra.write_factoring(module)
        self._solve = sparse_algebra.write_solving(module)
        self._lay_out(work)
        self._recorded, tries = Variable(code.count(0)), Variable(code.count(0))
        with code.loop(lambda: is_running(self).any() & (tries.value < budget)):
            self._try_step()
            tries.value += 1
        code.finish(self._recorded.value)

    def _lay_out(self, work: Memory) -> None:
        size = self._tables.count
        self._length, self._stride = size(Size.LENGTH), size(Size.STRIDE)
        self._y, self._peak, self._side = (
            self._memory + (HEADER + at * self._length) for at in range(3)
        )
        arrays = [work + at * self._stride for at in range(_ARRAYS + 1)]
        self._first_rates, self._rates, self._stepped, self._new, self._right = arrays[:5]
        self._own_paced, self._origins, self._per_origin, self._shrunk = arrays[5:9]
        self._diagonal, self._inverses, self._row, self._x, self._doubted = arrays[9:14]
        self._powers, self._k = arrays[14 : 14 + POWERS], arrays[14 + POWERS : -1]
        self._slopes = arrays[-1]
        self._factors = self._slopes + size(Size.SLOPES)
        self._slots = self._factors + (size(Size.LOWER) + size(Size.UPPER))

    @contextmanager
    def _each(self) -> Iterator[Count]:
        with self.code.each(0, self._length, self.code.width) as at:
            yield at

    def _past(self, at: Count) -> History:
        return History(self._peak[at], self._side[at])

    def _place(self, t: Real, y: Memory) -> None:
        with self._each() as at:
            self._slots[at] = y[at]
        states = self._tables.count(Size.STATES)
        self._slots.put_one(states, t)
        self._slots.put_one(states + 1, 1)

    def _evaluate(self, table: Table, output: Memory) -> None:
        first = self._tables.count(table)
        self.code.call(self._layers, self._slots, self._weights, self._tables, first, output)

    def _to_amounts(self, values: Memory) -> None:
        with self.code.when(self._in_logarithms):
            arrays = values, values, self._origins, self._per_origin, self._shrunk
            self.code.call(self._convert, *arrays, self._length)

    def _try_step(self) -> None:
        code, pace = self.code, Pace(self, None)
        judge = Judge(self.get, pace.h)
        self._place(pace.t, self._y)
        self._evaluate(Table.RATES, self._first_rates)
        self._evaluate(Table.SLOPES, self._slopes)
        self._choose(judge)
        self._factor_matrix(1 / (RODAS_GAMMA * pace.h))
        self._take_stages(pace.t, pace.h)
        error = self._is_sound().select(self._error(judge), math.inf)
        part, crossings = code.real(1), None
        if self._watched:
            kinds, curve = [WATCHED] * self._watched, partial(self._watched_at, pace)
            first = self._tables.count(Size.WATCH_ROW)
            crossings = Crossings(self, first, kinds, lambda _: curve, pace, error <= 1)
            error, part = error + crossings.error, crossings.fraction
        with code.when(accepted := error <= 1):
            if crossings:
                crossings.keep(accepted)
                with code.when(crossings.crossed):
                    self._interpolate(part, self._new)
            self._write(pace, part)
            self._advance(judge)
        pace.listen(error)
        pace.finish(error, accepted)

    def _choose(self, judge: Judge) -> None:
        """Which compartments set their own pace, and which are stepped in logarithms."""
        any_far = Variable(self.code.real(0))
        with self._each() as at:
            self._slopes[at] = finite(self._slopes[at])
            slope = self._diagonal[at] = finite(self._slopes[at + self._length])
            y, rate, past = self._y[at], self._first_rates[at], self._past(at)
            self._own_paced[at] = judge.is_own_paced(y, rate, slope, past).select(1, 0)
            self._origins[at] = (suits := judge.suits_logarithms(y, rate, slope, past)).select(y, 0)
            any_far.value = (suits & judge.needs_logarithms(y, rate, slope, past)).select(
                1, any_far.value
            )
        self._in_logarithms = any_far.value.across(Real.at_least) > 0

    def _factor_matrix(self, shift: Real) -> None:
        with self._each() as at:
            origin = self._origins[at] = self._in_logarithms.select(self._origins[at], 0)
            per_origin = self._per_origin[at] = (abs(origin) > 0).select(1 / origin, 0)
            self._diagonal[at] = shift - (self._diagonal[at] - self._first_rates[at] * per_origin)
            self._shrunk[at] = 1
        given, least = self._slopes + 2 * self._length, self.code.scratch(1)
        least[0] = shift
        arrays = self._factors, self._inverses, self._row, self._diagonal, given, least
        self.code.call(self._factor, self._tables, *arrays, self._doubted)

    def _is_sound(self) -> Mask:
        """As `rosenbrock.Factors` has it."""
        code, moved = self.code, Variable(self.code.real(0))
        with (
            code.each(0, self._stride, code.width) as at,
            code.when(doubt := self._doubted[at] > 0),
        ):
            moved.value += doubt.select(total(abs(k[at]) for k in self._k), 0)
        return moved.value.across(Real.__add__) <= 0

    def _take_stages(self, t: Real, h: Real) -> None:
        """Leaves the amounts at the end of the step, and the stepped variables' polynomials."""
        code, per_h = self.code, 1 / h
        A, C = stage_weights(code)
        c, d = code.table(RODAS_TIMES), code.table(RODAS_D)
        with code.each(0, STAGES) as i:
            with self._each() as at:
                argument, carried = Variable(self._y[at]), Variable(code.real(0))
                with code.each(0, i) as j:
                    k_j = self._k[0][j * self._stride + at]
                    argument.value += A.one(i * STAGES + j) * k_j
                    carried.value += C.one(i * STAGES + j) * k_j
                self._stepped[at] = self._new[at] = argument.value
                self._right[at] = per_h * carried.value + d.one(i) * h * self._slopes[at]
                self._rates[at] = self._first_rates[at]
            with code.when(i > 0):
                self._to_amounts(self._new)
                self._place(t + c.one(i) * h, self._new)
                self._evaluate(Table.RATES, self._rates)
            with self._each() as at:
                self._right[at] += self._rates[at] * self._shrunk[at]
            arrays = self._factors, self._inverses, self._x, self._right
            code.call(self._solve, self._tables, *arrays, self._k[0] + i * self._stride)
        with self._each() as at:
            y, end = self._y[at], self._stepped[at] + self._k[-1][at]
            q1, q2, q3 = (dot(row, [k[at] for k in self._k]) for row in RODAS_DENSE)
            powers = y, end - y + q1, q2 - q1, q3 - q2, -q3
            for array, value in zip([self._new, *self._powers], [end, *powers], strict=True):
                array[at] = value
        self._to_amounts(self._new)

    def _interpolate(self, fraction: Real, output: Memory) -> None:
        with self._each() as at:
            output[at] = polynomial([array[at] for array in self._powers], fraction)
        self._to_amounts(output)

    def _watched_at(self, pace: Pace, fraction: Real) -> list[Real]:
        values = self.code.scratch(self._watched)
        self._interpolate(fraction, self._slots)
        self._place(pace.time_at(fraction), self._slots)
        self._evaluate(Table.WATCHED, values)
        return [values.one(at) for at in range(self._watched)]

    def _error(self, judge: Judge) -> Real:
        worst, spoilt = Variable(self.code.real(0)), Variable(self.code.real(0))
        with self._each() as at:
            y, new, past = self._y[at], self._new[at], self._past(at)
            own = with_dense_error(self._k[-1][at], self._powers[-1][at])
            # An error in a logarithm is in proportion to the start, not to the larger end.
            has_grown = (abs(self._origins[at]) > 0) & (abs(new) > abs(y))
            own = has_grown.select(own * self._per_origin[at] * new, own)
            weight = judge.weight(y, new, past, self._own_paced[at] > 0)
            ratio = judge.error_ratio(y, new, own * weight, past)
            worst.value, spoilt.value = ratio.at_least(worst.value), spoilt.value + 0.0 * ratio
        return worst.value.across(Real.at_least) + spoilt.value.across(Real.__add__)

    def _advance(self, judge: Judge) -> None:
        least, back = Variable(self.get(Register.LEAST)), Variable(self.get(Register.RETURNED))
        with self._each() as at:
            value, past, returned = judge.landed(self._y[at], self._new[at], self._past(at))
            self._y[at], (self._peak[at], self._side[at]) = value, past
            least.value, back.value = value.at_most(least.value), returned.select(1, back.value)
        self._memory.put_one(Register.LEAST, least.value.across(Real.at_most))
        self._memory.put_one(Register.RETURNED, back.value.across(Real.at_least))

    def _write(self, pace: Pace, part: Real) -> None:
        """Only a `part` of the step may have been taken."""
        code, length = self.code, self._length
        record, times, count, output = self._outputs
        with code.when(record.exists()):
            entry = record + self._recorded.value * (1 + (POWERS + 1) * length)
            entry.put_one(0, pace.t)
            scales = [*accumulate([code.real(1), *[part] * (POWERS - 1)], mul), code.real(1)]
            with self._each() as at:
                for row, array in enumerate([*self._powers, self._origins]):
                    (entry + at)[1 + row * length] = array[at] * scales[row]
            self._recorded.value += 1

        def write(row: Count, fraction: Real) -> None:
            self._interpolate(fraction, amounts := output + row * length)
            with self._each() as at:
                amounts[at] = shown(amounts[at])

        pace.write_times(times, count, lambda: write)
