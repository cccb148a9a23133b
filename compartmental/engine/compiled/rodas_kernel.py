"""The machine code that takes small models through one smooth stretch, many lanes at a time.

Each lane has its own time and step size, so its result does not depend on its neighbours.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from compartmental.engine.compiled import jit
from compartmental.engine.compiled.control import (
    DONE,
    FAILED,
    POWERS,
    RUNNING,
    History,
    Judge,
    Register,
    is_too_short,
    next_step,
    shown,
)
from compartmental.engine.compiled.elementary import Formulas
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
from compartmental.engine.compiled.logarithms import Logarithms
from compartmental.engine.compiled.program import Program
from compartmental.engine.compiled.rosenbrock import TrialStep, rodas_step
from compartmental.engine.solution import GONE
from compartmental.equations.tape import STATE, Node, ordered

SIGNATURE = "mcccmmcm"
_LOBATTO = np.array([0, (1 - math.sqrt(3 / 7)) / 2, 0.5, (1 + math.sqrt(3 / 7)) / 2, 1])
_AREA = (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)
_FAR = 1e-12
"""Above this share of its peak, logarithms cost a compartment more than they save."""
_SIMPSON = (1 / 6, 0, 2 / 3, 0, 1 / 6)
_TO_POWERS = np.linalg.inv(np.vander(_LOBATTO, increasing=True)).round(13).tolist()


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
    """`run(memory, stride, lanes, budget, record, times, count, output)`: the steps it recorded.

    Each block of lanes takes at most `budget` tries, and the next call carries on. `reductions`
    says for each of the program's outputs whether its "peak" or its "integral" is kept. With one
    lane and none of those, it writes the state at `times`; or, given no times, records each step.
    """
    structure = "small", program.structure, tuple(reductions), width
    return jit.load(
        structure, SIGNATURE, lambda module: _Writer(module, program, reductions, width)
    )


class _Writer:
    def __init__(
        self, module: Any, program: Program, reductions: Sequence[str], width: int
    ) -> None:
        self._code = code = Code(module, jit.ENTRY, SIGNATURE, width)
        self._program, self._reductions, self._rows = program, reductions, rows_of(program)
        memory, stride, lanes, budget, *self._outputs = code.arguments
        self._recorded = Variable(code.count(0))
        # A block's rows are copied side by side, where they share the cache and cannot alias.
        self._local = code.scratch(self._rows.end)
        self._formulas = Formulas(code, program, lambda at: self._get(self._rows.coefficient + at))
        with code.each(0, lanes, width) as first:
            with code.each(0, self._rows.end) as row:
                self._local[row * width] = memory[row * stride + first]
            tries = Variable(code.count(0))
            with code.loop(lambda: self._running().any() & (tries.value < budget)):
                self._try_step()
                tries.value += 1
            self._find_faintest()
            with code.each(0, self._rows.coefficient) as row:
                memory[row * stride + first] = self._local[row * width]
        code.finish(self._recorded.value)

    def _get(self, row: int | Count) -> Real:
        return self._local[row * self._code.width]

    def _set(self, row: int | Count, value: Real | float, where: Mask) -> None:
        self._local[row * self._code.width] = where.select(value, self._get(row))

    def _running(self) -> Mask:
        return self._get(Register.STATUS).compare("==", RUNNING)

    def _try_step(self) -> None:
        get, rows, running = self._get, self._rows, self._running()
        states = range(len(self._program.states))
        elapsed, span, wanted = (
            get(Register.ELAPSED),
            get(Register.SPAN),
            get(Register.STEP).at_most(get(Register.LONGEST)),
        )
        final = 1.01 * wanted >= span - elapsed
        h = running.select(final.select(span - elapsed, wanted), 1)
        t, y = get(Register.START) + elapsed, [get(rows.state + at) for at in states]

        judge = Judge(get, h)
        step = rodas_step(self._program, self._formulas, t, y, h, partial(self._choose, judge))
        error = step.sound.select(self._error(step, judge), math.inf)
        curves = [self._curve(node, step, t, h) for node in self._program.outputs]
        samples = [[curve(self._code.real(x)) for x in _LOBATTO] for curve in curves]
        for at, (kind, values) in enumerate(zip(self._reductions, samples, strict=True)):
            so_far = get(rows.result + at) / h if kind == "integral" else get(rows.result + at)
            error += step.logarithms.any.select(self._coarseness(values, so_far), 0)
        accepted = running & (error <= 1)
        done = accepted & final

        with self._code.when(accepted):
            for at, kind in enumerate(self._reductions):
                self._reduce(kind, curves[at], samples[at], rows.result + at, h, accepted)
            if self._code.width == 1 and not self._reductions:
                self._write(step, t, h, done)
            self._advance(judge, accepted)
        self._set(Register.ELAPSED, final.select(span, elapsed + h), accepted)
        following = next_step(h, error, accepted)
        self._set(Register.STEP, done.select(following.at_least(wanted), following), running)
        self._set(Register.STATUS, FAILED, running & is_too_short(following, elapsed, span))
        self._set(Register.STATUS, DONE, done)

    # The rules for each compartment are loops over tables, which halves the time to compile.

    def _tables(self, *columns: Sequence[Real]) -> list[Memory]:
        tables = [self._code.scratch(len(column)) for column in columns]
        for table, column in zip(tables, columns, strict=True):
            for at, value in enumerate(column):
                table[at * self._code.width] = value
        return tables

    def _compartments(self) -> Iterator[tuple[Count, Count, Real, History]]:
        """A loop, with each one's number, place in a table, value and past."""
        get, rows = self._get, self._rows
        with self._code.each(0, len(self._program.states)) as at:
            past = History(get(rows.peak + at), get(rows.side + at))
            yield at, at * self._code.width, get(rows.state + at), past

    def _choose(self, judge: Judge, rates: Sequence[Real], slopes: Sequence[Real]) -> Logarithms:
        code = self._code
        tables = self._tables(rates, slopes)
        self._own_paced, deep = code.scratch(len(rates)), code.scratch(len(rates))
        any_far = Variable(code.real(0))
        for _, place, y, past in self._compartments():
            rate, slope = (table[place] for table in tables)
            self._own_paced[place] = judge.is_own_paced(y, rate, slope, past).select(1, 0)
            deep[place] = (suits := judge.suits_logarithms(y, rate, slope, past)).select(y, 0)
            any_far.value = (suits & (abs(y) < _FAR * past.peak)).select(1, any_far.value)
        # They change over together, since a logarithm fed by a plain amount needs short steps.
        return Logarithms(deep, len(rates), any_far.value > 0)

    def _error(self, step: TrialStep, judge: Judge) -> Real:
        self._new, errors = self._tables(step.state, step.error)
        error = Variable(self._code.real(0))
        for _, place, y, past in self._compartments():
            new, own = self._new[place], errors[place]
            with self._code.when(step.logarithms.any):
                # An error in a logarithm is in proportion to the start, not to the larger end.
                has_grown = step.logarithms.holds(place) & (abs(new) > abs(y))
                errors[place] = has_grown.select(own / y * new, own)
            weight = judge.weight(y, new, past, self._own_paced[place] > 0)
            error.value += judge.error_ratio(y, new, errors[place] * weight, past)
        return error.value

    def _advance(self, judge: Judge, accepted: Mask) -> None:
        rows = self._rows
        for at, place, y, past in self._compartments():
            new, past, returned = judge.landed(y, self._new[place], past)
            for row, entry in ((rows.state, new), (rows.peak, past.peak), (rows.side, past.side)):
                self._set(row + at, entry, accepted)
            self._set(Register.RETURNED, 1, accepted & returned)
            self._set(Register.LEAST, new, accepted & (new < self._get(Register.LEAST)))

    def _find_faintest(self) -> None:
        faintest = self._code.real(math.inf)
        for peak in map(self._get, range(self._rows.peak, self._rows.side)):
            faintest = (peak > GONE).select(peak, math.inf).at_most(faintest)
        self._local[Register.FAINTEST * self._code.width] = faintest

    def _write(self, step: TrialStep, t: Real, h: Real, done: Mask) -> None:
        code, n = self._code, len(step.state)
        record, times, count, output = self._outputs
        with code.when(count < 0):
            entry = record + self._recorded.value * (1 + (POWERS + 1) * n)
            entry[0] = t
            for at in range(n):
                for power, coefficient in enumerate(step.dense(at)):
                    entry[1 + power * n + at] = coefficient
                entry[1 + POWERS * n + at] = step.logarithms.holds(at).select(1, 0)
            self._recorded.value += 1
        written = Variable(code.rounded(self._get(Register.WRITTEN)))
        end = done.select(math.inf, t + h)

        def is_due() -> Mask:  # `times` has one entry more than `count`, so this read is safe
            reached: Mask = times[written.value] < end
            listed: Mask = written.value < count
            return reached & listed

        with code.when(is_due()):
            polynomials = [step.dense(at) for at in range(n)]
            per_h = 1 / h
            with code.loop(is_due):
                fraction = (times[written.value] - t) * per_h
                stepped = {at: polynomial(each, fraction) for at, each in enumerate(polynomials)}
                for at, amount in step.logarithms.amounts(stepped).items():
                    (output + written.value * n)[at] = shown(amount)
                written.value += 1
            self._local[Register.WRITTEN] = code.widened(written.value)

    def _curve(self, node: Node, step: TrialStep, t: Real, h: Real) -> Callable[[Real], Real]:
        """A node as a function of the fraction of the step."""
        used = {int(part.value) for part in ordered([node], mask=STATE) if part.op == "state"}
        polynomials = {at: step.dense(at) for at in sorted(used)}

        def value_at(fraction: Real) -> Real:
            stepped = {at: polynomial(each, fraction) for at, each in polynomials.items()}
            amounts = step.logarithms.amounts(stepped)
            y = [amounts.get(at, fraction) for at in range(len(step.state))]
            return self._formulas.at(t + fraction * h, y, [node])[0]

        return value_at

    def _coarseness(self, samples: list[Real], so_far: Real) -> Real:
        """Whether a step that is easy in logarithms is too long for five samples of an output.

        Lobatto's rule errs by about the square of its gap to Simpson's, which is of half its order.
        """
        mean = abs(dot(_AREA, samples)) + GONE
        gap = dot(_AREA, samples) - dot(_SIMPSON, samples)
        allowed = 10 * self._get(Register.RTOL) * (mean + so_far.at_least(0))
        ratio = gap / mean * (gap / allowed)
        return ratio.at_least(0)

    def _reduce(
        self,
        kind: str,
        value_at: Callable[[Real], Real],
        samples: list[Real],
        row: int,
        h: Real,
        accepted: Mask,
    ) -> None:
        so_far = self._get(row)
        if kind == "integral":
            self._set(row, so_far + h * dot(_AREA, samples), accepted)
            return
        best, place = Variable(samples[0]), self._code.real(0)
        for fraction, sample in zip(_LOBATTO[1:], samples[1:], strict=True):
            place = (sample > best.value).select(fraction, place)
            best.value = sample.at_least(best.value)
        powers = [dot(weights, samples) for weights in _TO_POWERS]
        slope = [power * c for power, c in enumerate(powers)][1:]
        bend = [power * c for power, c in enumerate(slope)][1:]
        rising_at_end, falling_at_start = (
            (place >= 1) & (total(slope) >= 0),
            (place <= 0) & (slope[0] <= 0),
        )
        with self._code.when(turning := accepted & ~(rising_at_end | falling_at_start)):
            for _ in range(4):
                turn = polynomial(bend, place)
                place = (
                    (turn < 0)
                    .select(place - polynomial(slope, place) / turn, place)
                    .at_least(0)
                    .at_most(1)
                )
            best.value = turning.select(value_at(place).at_least(best.value), best.value)
        undefined = 0.0 * total(samples)
        self._set(row, best.value.at_least(so_far) + undefined, accepted)
