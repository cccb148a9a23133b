"""The machine code that takes small models through one smooth stretch, many lanes at a time.

Each lane has its own time and step size, so its result does not depend on its neighbours.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from compartmental.engine.compiled import jit, recalling
from compartmental.engine.compiled.control import (
    DONE,
    FAILED,
    FULL,
    POWERS,
    RUNNING,
    History,
    Judge,
    Register,
    fitted_step,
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
from compartmental.engine.compiled.tableaus import RODAS_TIMES
from compartmental.engine.compiled.time_courses import Recorder
from compartmental.engine.history import LOBATTO, PROBE, TERMS, TO_POWERS
from compartmental.engine.solution import GONE
from compartmental.equations.tape import STATE, Node, ordered

SIGNATURE = "mcccmmcm"
_STAGE_TIMES = sorted(set(RODAS_TIMES))
_AREA = (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)
_FAR = 1e-12
"""Above this share of its peak, logarithms cost a compartment more than they save."""
_SIMPSON = (1 / 6, 0, 2 / 3, 0, 1 / 6)
_TO_POWERS = TO_POWERS.round(13).tolist()


Curve = Callable[[Real], list[Real]]
"""Some nodes, as a function of the fraction of a step."""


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
        self._code = code = Code(module, jit.ENTRY, _signature(program), width)
        self._program, self._reductions, self._rows = program, reductions, rows_of(program)
        memory, stride, lanes, budget, *self._outputs = code.arguments[: len(SIGNATURE)]
        count = len(program.signals)
        self._history = recalling.Recalling(code, count, width, count) if count else None
        self._recorded = Variable(code.count(0))
        # A block's rows are copied side by side, where they share the cache and cannot alias.
        self._local = code.scratch(self._rows.end)
        self._formulas = Formulas(code, program, lambda at: self._get(self._rows.coefficient + at))
        with code.each(0, lanes, width) as first:
            if self._history:
                self._history.move_to(first)
            with code.each(0, self._rows.end) as row:
                self._local[row * width] = memory[row * stride + first]
            self._recorder = Recorder(self._outputs[1:], stride, first)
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
        elapsed, span = get(Register.ELAPSED), get(Register.SPAN)
        wanted = get(Register.STEP).at_most(get(Register.LONGEST))
        t, y = get(Register.START) + elapsed, [get(rows.state + at) for at in states]
        if self._history:
            reach = self._history.reach(t, running)
            self._set(Register.STATUS, FULL, running & (reach < 0))
            running = self._running()
            final, h = fitted_step(wanted, span - elapsed, reach)
        else:
            final, h = fitted_step(wanted, span - elapsed)
        h = running.select(h, 1)

        judge = Judge(get, h)
        choose, past = partial(self._choose, judge), self._past_by_stage(t, h)
        step = rodas_step(self._program, self._formulas, t, y, h, choose, past)
        error = step.sound.select(self._error(step, judge), math.inf)
        if self._history:
            powers, roughness = self._signals(step, judge, t, h)
            error += roughness
        curves = [self._curve([node], step, t, h) for node in self._program.outputs]
        samples = [[curve(self._code.real(x))[0] for x in LOBATTO] for curve in curves]
        for at, (kind, values) in enumerate(zip(self._reductions, samples, strict=True)):
            if kind == "course":
                continue
            so_far = get(rows.result + at) / h if kind == "integral" else get(rows.result + at)
            error += step.logarithms.any.select(self._coarseness(values, so_far), 0)
        accepted = running & (error <= 1)
        done = accepted & final

        with self._code.when(accepted):
            for at, kind in enumerate(self._reductions):
                if kind != "course":
                    self._reduce(kind, curves[at], samples[at], rows.result + at, h, accepted)
            if "course" in self._reductions:
                start = get(Register.START)
                end = start + final.select(span, elapsed + h)
                self._recorder.record(curves, start, (t, h, end), running, accepted)
            if self._code.width == 1 and not self._reductions:
                self._write(step, t, h, done)
            self._advance(judge, accepted)
            if self._history:
                self._history.keep(h, accepted, powers)
        self._set(Register.ELAPSED, final.select(span, elapsed + h), accepted)
        following = next_step(h, error, accepted)
        self._set(Register.STEP, done.select(following.at_least(wanted), following), running)
        self._set(Register.STATUS, FAILED, running & is_too_short(following, elapsed, span))
        self._set(Register.STATUS, DONE, done)

    def _recall(self, times: Sequence[Real]) -> Callable[[Count | int], list[Real]]:
        """The delayed values at each of some times, and after them those slopes at the first."""
        count, width = len(self._program.signals), self._code.width
        table = self._code.scratch(count * (len(times) + 1))
        if self._history:
            self._history.recall(times, table, table + count * len(times) * width)
        return lambda row: [table[(row * count + at) * width] for at in range(count)]

    def _past_by_stage(self, t: Real, h: Real) -> Callable[[Count | None], list[Real]]:
        if not self._history:
            return lambda _: []
        row = self._recall([t + fraction * h for fraction in _STAGE_TIMES])
        rows = self._code.table(map(_STAGE_TIMES.index, RODAS_TIMES))
        first = [*row(0), *row(len(_STAGE_TIMES))]
        return lambda stage: first if stage is None else row(self._code.rounded(rows.one(stage)))

    def _signals(self, step: TrialStep, judge: Judge, t: Real, h: Real) -> tuple[Memory, Real]:
        """The polynomials that a step leaves in the history, and their error."""
        code, count = self._code, len(self._program.signals)
        curve, table = self._curve(self._program.signals, step, t, h), code.scratch(6 * count)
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

    def _curve(self, nodes: Sequence[Node], step: TrialStep, t: Real, h: Real) -> Curve:
        used = {int(part.value) for part in ordered(nodes, mask=STATE) if part.op == "state"}
        polynomials = {at: step.dense(at) for at in sorted(used) if at < len(step.state)}

        def value_at(fraction: Real) -> list[Real]:
            time = t + fraction * h
            past = self._recall([time])(0) if len(polynomials) < len(used) else ()
            stepped = {at: polynomial(each, fraction) for at, each in polynomials.items()}
            amounts = step.logarithms.amounts(stepped)
            y = [amounts.get(at, fraction) for at in range(len(step.state))]
            return self._formulas.at(time, y, nodes, past)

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
        value_at: Curve,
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
        for fraction, sample in zip(LOBATTO[1:], samples[1:], strict=True):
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
            best.value = turning.select(value_at(place)[0].at_least(best.value), best.value)
        undefined = 0.0 * total(samples)
        self._set(row, best.value.at_least(so_far) + undefined, accepted)
