"""The machine code that takes small models through one smooth stretch, many lanes at a time.

Each lane has its own time and step size, so its result does not depend on its neighbours.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from compartmental.engine.compiled import jit, recalling
from compartmental.engine.compiled.control import POWERS, History, Judge, Register, shown
from compartmental.engine.compiled.crossings import WATCHED, Crossings
from compartmental.engine.compiled.elementary import Formulas
from compartmental.engine.compiled.emitter import (
    Code,
    Count,
    Mask,
    Memory,
    Real,
    Variable,
    Vectors,
    polynomial,
    total,
)
from compartmental.engine.compiled.logarithms import Logarithms
from compartmental.engine.compiled.pacing import Curve, Pace, is_running
from compartmental.engine.compiled.program import Program
from compartmental.engine.compiled.reductions import KINDS, Reductions
from compartmental.engine.compiled.rosenbrock import TrialStep, rodas_step
from compartmental.engine.compiled.tableaus import RODAS_TIMES
from compartmental.engine.compiled.time_courses import Recorder
from compartmental.engine.history import LOBATTO, PROBE, TERMS
from compartmental.engine.solution import GONE
from compartmental.equations.tape import STATE, Node, ordered

SIGNATURE = "mccccmmcm"
_STAGE_TIMES = sorted(set(RODAS_TIMES))


class Rows(NamedTuple):
    """Where each group of rows begins."""

    state: int
    peak: int
    side: int
    result: int
    coefficient: int
    end: int


def rows_of(program: Program) -> Rows:
    sizes = [len(Register), *[len(program.states)] * 3, len(program.outputs), len(program.inputs)]
    return Rows(*np.cumsum(sizes).tolist())


def rodas_kernel(program: Program, reductions: Sequence[str], width: int) -> Any:
    """`run(memory, stride, first, stop, budget, record, times, count, output)`, for some lanes.

    It gives the number of steps that it recorded.
    Each block of lanes takes at most `budget` tries, and the next call carries on. `reductions`
    says for each of the program's outputs whether its "peak" or its "integral" is kept, or whether
    it is watched for a crossing. With one lane and nothing to keep, it writes the state at `times`,
    and each step to `record` unless that is null.
    A "course" is written to `output` at `times`, in every lane: see `time_courses.py`.
    With delays it takes a history too, and stops with the status `FULL` if that must grow.
    """
    structure = "small", program.structure, tuple(reductions), width
    return jit.load(
        structure, _signature(program), lambda module: _Writer(module, program, reductions, width)
    )


def _signature(program: Program) -> str:
    return SIGNATURE + (recalling.SIGNATURE if program.signals else "")


class _Writer:
    def __init__(
        self, module: Any, program: Program, reductions: Sequence[str], width: int
    ) -> None:
        self.code = code = Code(module, jit.ENTRY, _signature(program), width)
        self._program, self._reductions, self._rows = program, reductions, rows_of(program)
        memory, stride, start, stop, budget, *self._outputs = code.arguments[: len(SIGNATURE)]
        count = len(program.signals)
        self._history = recalling.Recalling(code, count, width, count) if count else None
        self._recorded = Variable(code.count(0))
        # A block's rows are copied side by side, where they share the cache and cannot alias.
        self._local = code.scratch(self._rows.end)
        self._formulas = Formulas(code, program, lambda at: self.get(self._rows.coefficient + at))
        with code.each(start, stop, width) as first:
            if self._history:
                self._history.move_to(first)
            with code.each(0, self._rows.end) as row:
                self._local[row * width] = memory[row * stride + first]
            self._recorder = Recorder(self._outputs[1:], stride, first)
            tries = Variable(code.count(0))
            with code.loop(lambda: is_running(self).any() & (tries.value < budget)):
                self._try_step()
                tries.value += 1
            self._find_faintest()
            with code.each(0, self._rows.coefficient) as row:
                memory[row * stride + first] = self._local[row * width]
        code.finish(self._recorded.value)

    def get(self, row: int | Count) -> Real:
        return self._local[row * self.code.width]

    def put(self, row: int | Count, value: Real | float, where: Mask) -> None:
        # Adding 0 keeps LLVM from making this a masked store, which is slow on many processors.
        self._local[row * self.code.width] = where.select(value, self.get(row) + 0.0)

    def _try_step(self) -> None:
        program, rows, kinds = self._program, self._rows, self._reductions
        pace = Pace(self, self._history)
        t, h, y = pace.t, pace.h, self._local + rows.state * self.code.width
        judge = Judge(self.get, h)
        choose, past = partial(self._choose, judge), self._past_by_stage(t, h)
        step = rodas_step(program, self._formulas, t, y, h, choose, past)
        error = step.sound.select(self._error(step, judge), math.inf)
        if self._history:
            powers, roughness = self._signals(step, judge, pace)
            error += roughness
        part, crossings = self.code.real(1), None

        def curve_of(chosen: Sequence[int]) -> Curve:
            curve = self._curve([program.outputs[at] for at in chosen], step, pace)
            return lambda fraction: curve(fraction * part)

        if WATCHED in kinds:
            sound = pace.running & (error <= 1)
            crossings = Crossings(self, rows.result, kinds, curve_of, pace, sound)
            part, error = crossings.fraction, error + crossings.error
            self._new = self._table(step.cut(part, crossings.crossed))
        reductions = Reductions(self, rows.result, kinds, curve_of, pace.taken)
        if not set(kinds).isdisjoint(KINDS):
            with_coarseness = Variable(error)
            with self.code.when(in_logarithms := step.logarithms.any):
                with_coarseness.value += in_logarithms.select(total(reductions.coarseness()), 0)
            error = with_coarseness.value

        with self.code.when(accepted := pace.running & (error <= 1)):
            reductions.keep(accepted)
            if crossings:
                crossings.keep(accepted)
            if courses := [curve_of([at]) for at, kind in enumerate(kinds) if kind == "course"]:
                taken = t, pace.taken, pace.end
                self._recorder.record(courses, pace.start, taken, pace.running, accepted)
            if self.code.width == 1 and set(kinds) <= {WATCHED}:
                self._write(step, pace, part)
            self._advance(judge, accepted)
            if self._history:
                self._history.keep(h, accepted, powers)
        pace.listen(error)
        pace.finish(error, accepted)

    def _recall(self, times: Sequence[Real]) -> Callable[[Count | int], list[Real]]:
        """The delayed values at each of some times, and after them those slopes at the first."""
        count, width = len(self._program.signals), self.code.width
        table = self.code.scratch(count * (len(times) + 1))
        if self._history:
            self._history.recall(times, table, table + count * len(times) * width)
        return lambda row: [table[(row * count + at) * width] for at in range(count)]

    def _past_by_stage(self, t: Real, h: Real) -> Callable[[Count | None], list[Real]]:
        if not self._history:
            return lambda _: []
        row = self._recall([t + fraction * h for fraction in _STAGE_TIMES])
        rows = self.code.table(map(_STAGE_TIMES.index, RODAS_TIMES))
        first = [*row(0), *row(len(_STAGE_TIMES))]
        return lambda stage: first if stage is None else row(self.code.rounded(rows.one(stage)))

    def _signals(self, step: TrialStep, judge: Judge, pace: Pace) -> tuple[Memory, Real]:
        """The polynomials that a step leaves in the history, and their error."""
        code, count = self.code, len(self._program.signals)
        curve, table = self._curve(self._program.signals, step, pace), code.scratch(6 * count)
        fractions, error = code.table([*LOBATTO, PROBE]), Variable(code.real(0))
        with code.each(0, TERMS + 1) as n:
            for at, value in enumerate(curve(fractions.one(n))):
                table[(n * count + at) * code.width] = value
        with code.each(0, count) as signal:
            places = [(signal + n * count) * code.width for n in range(TERMS + 1)]
            powers, own = judge.signal_error([table[place] for place in places])
            error.value += own
            for place, power in zip(places, powers, strict=False):
                table[place] = power
        return table, error.value

    # The rules for each compartment are loops over tables, which halves the time to compile.

    def _table(self, column: Sequence[Real]) -> Vectors:
        table = Vectors(self.code.scratch(len(column)))
        for at, value in enumerate(column):
            table[at] = value
        return table

    def _before(self, at: Count) -> tuple[Real, History]:
        """A compartment's value and past. A rare branch reads them anew, to spare registers."""
        get, rows = self.get, self._rows
        return get(rows.state + at), History(get(rows.peak + at), get(rows.side + at))

    def _choose(self, judge: Judge, rates: Vectors, slopes: Vectors) -> Logarithms:
        code, size = self.code, len(self._program.states)
        self._own_paced, deep = Vectors(code.scratch(size)), Vectors(code.scratch(size))
        any_far = Variable(code.real(0))
        with code.each(0, size) as at:
            self._own_paced[at], deep[at] = 1, 0
            with code.when(~judge.is_ample(*self._before(at))):
                (y, past), rate, slope = self._before(at), rates[at], slopes[at]
                is_faint = ~judge.is_ample(y, past)
                is_strict = ~is_faint | judge.is_own_paced(y, rate, slope, past)
                suits = is_faint & judge.suits_logarithms(y, rate, slope, past)
                self._own_paced[at], deep[at] = is_strict.select(1, 0), suits.select(y, 0)
                with code.when(suits):
                    (y, past), rate, slope = self._before(at), rates[at], slopes[at]
                    is_far = suits & judge.needs_logarithms(y, rate, slope, past)
                    any_far.value = is_far.select(1, any_far.value)
        # They change over together, since a logarithm fed by a plain amount needs short steps.
        return Logarithms(deep.memory, size, any_far.value > 0)

    def _error(self, step: TrialStep, judge: Judge) -> Real:
        code, errors, error = self.code, Vectors(step.error), Variable(self.code.real(0))
        self._new = self._table(step.state)
        with code.each(0, len(step.state)) as at:
            (y, past), new = self._before(at), self._new[at]
            ratio = Variable(judge.ample_error(y, new, errors[at]))
            with code.when(~judge.stays_ample(y, new, past)):
                # An error in a logarithm is in proportion to the start, not to the larger end.
                with code.when(step.logarithms.any):
                    y, new, own = self._before(at)[0], self._new[at], errors[at]
                    has_grown = step.logarithms.holds(at * code.width) & (abs(new) > abs(y))
                    errors[at] = has_grown.select(own / y * new, own)
                (y, past), new = self._before(at), self._new[at]
                weight = judge.weight(y, new, past, self._own_paced[at] > 0)
                careful = judge.error_ratio(y, new, errors[at] * weight, past)
                ratio.value = judge.stays_ample(y, new, past).select(ratio.value, careful)
            error.value += ratio.value
        return error.value

    def _advance(self, judge: Judge, accepted: Mask) -> None:
        rows, code, taken = self._rows, self.code, accepted.select(1, 0)
        with code.each(0, len(self._program.states)) as at:
            (y, past), accepted = self._before(at), taken > 0
            new = Variable(accepted.select(self._new[at], y))
            with code.when(~judge.is_aloft(y, new.value, past)):
                (y, past), accepted = self._before(at), taken > 0
                kept, later, returned = judge.landed(y, new.value, past)
                new.value = accepted.select(kept, y)
                self.put(rows.side + at, later.side, accepted)
                self.put(Register.RETURNED, 1, accepted & returned)
                self.put(Register.LEAST, kept, accepted & (kept < self.get(Register.LEAST)))
            self._local[(rows.state + at) * code.width] = new.value
            self.put(rows.peak + at, abs(new.value).at_least(self.get(rows.peak + at)), taken > 0)

    def _find_faintest(self) -> None:
        faintest = Variable(self.code.real(math.inf))
        with self.code.each(self._rows.peak, self._rows.side) as row:
            peak = self.get(row)
            faintest.value = (peak > GONE).select(peak, math.inf).at_most(faintest.value)
        self._local[Register.FAINTEST * self.code.width] = faintest.value

    def _write(self, step: TrialStep, pace: Pace, part: Real) -> None:
        """Only a `part` of the step may have been taken."""
        code, n = self.code, len(step.state)
        record, times, count, output = self._outputs
        with code.when(record.exists()):
            entry = record + self._recorded.value * (1 + (POWERS + 1) * n)
            entry[0], scales = pace.t, [code.real(1), *accumulate([part] * (POWERS - 1), mul)]
            with code.each(0, n) as at:
                for power, coefficient in enumerate(step.dense(at)):
                    (entry + at)[1 + power * n] = coefficient * scales[power]
                (entry + at)[1 + POWERS * n] = step.logarithms.holds(at).select(1, 0)
            self._recorded.value += 1

        def prepare() -> Callable[[Count, Real], None]:
            with code.each(0, n) as at:
                for power, coefficient in enumerate(step.dense(at)):
                    (powers + at)[power * n] = coefficient
            return write

        def write(row: Count, fraction: Real) -> None:
            amounts = output + row * n
            with code.each(0, n) as at:
                amounts[at] = polynomial([(powers + at)[k * n] for k in range(POWERS)], fraction)
            step.logarithms.to_amounts(amounts)
            with code.each(0, n) as at:
                amounts[at] = shown(amounts[at])

        powers = code.scratch(POWERS * n)
        pace.write_times(times, count, prepare)

    def _curve(self, nodes: Sequence[Node], step: TrialStep, pace: Pace) -> Curve:
        used = {int(part.value) for part in ordered(nodes, mask=STATE) if part.op == "state"}
        polynomials = {at: step.dense(at) for at in sorted(used) if at < len(step.state)}

        def value_at(fraction: Real) -> list[Real]:
            time = pace.time_at(fraction)
            past = self._recall([time])(0) if len(polynomials) < len(used) else ()
            stepped = {at: polynomial(each, fraction) for at, each in polynomials.items()}
            amounts = step.logarithms.amounts(stepped)
            y = [amounts.get(at, fraction) for at in range(len(step.state))]
            return self._formulas.at(time, y, nodes, past)

        return value_at
