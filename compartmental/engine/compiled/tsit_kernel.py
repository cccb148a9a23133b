"""The machine code that takes a large model through one smooth stretch, by Tsit5.

Here the lanes of a vector are neighbouring compartments. The rates are loops over the model's
layers, so the code's length follows its structure and not its number of strata.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np

from compartmental.engine.compiled import jit, recalling
from compartmental.engine.compiled.control import (
    POWERS,
    RUNNING,
    STIFF,
    History,
    Judge,
    Register,
    shown,
)
from compartmental.engine.compiled.crossings import WATCHED, Crossings
from compartmental.engine.compiled.elementary import apply
from compartmental.engine.compiled.emitter import (
    Code,
    Count,
    Memory,
    Real,
    Variable,
    dot,
    polynomial,
    total,
)
from compartmental.engine.compiled.pacing import Curve, OneRun, Pace, is_running
from compartmental.engine.compiled.packing import NO_WEIGHT, Fetch, Outputs, Packing
from compartmental.engine.compiled.reductions import Reductions
from compartmental.engine.compiled.tableaus import TSIT_A, TSIT_DENSE, TSIT_ERROR, TSIT_TIMES
from compartmental.engine.history import LOBATTO, PROBE, TERMS
from compartmental.engine.solution import GONE
from compartmental.engine.stepping import HELD
from compartmental.equations.evaluation import Array

SIGNATURE = "mmmcmmcm"
STAGES = len(TSIT_TIMES)
HEADER = 24
"""Room for each `Register` and two more. Arrays as long as the state follow."""
STATE, PEAK, SIDE, EARLIER, STAGE = range(5)
_STIFF_STEPS = len(Register)
TEDIOUS = _STIFF_STEPS + 1
"""How many more steps are too many for a stiff model, if not the usual number."""
_STABILITY_LIMIT, _PATIENCE, USUALLY_TEDIOUS = 3.0, 5, 20_000


def memory_size(packing: Packing, outputs: Outputs | None = None) -> int:
    """A row for each of the outputs comes after the rest, and then the slots that they need."""
    size = HEADER + (STAGE + STAGES) * packing.length + packing.slots
    return size + (outputs.room if outputs else 0)


def aligned_zeros(size: int) -> Array:
    """Starting on a cache line, so that no vector straddles two."""
    block = np.zeros(size + 8)
    return block[(-block.ctypes.data // 8) % 8 :][:size]


def tsit_kernel(
    packing: Packing, stepped: int, signals: int, outputs: Outputs | None = None
) -> Any:
    """`run(memory, weights, places, budget, record, times, count, output)`, as for small models.

    With delays, only the first places are `stepped`, and the `signals` follow them.
    """
    signature = SIGNATURE + (recalling.SIGNATURE if signals else "")

    def write(module: Any) -> None:
        code = Code(module, jit.ENTRY, signature, packing.width)
        _Writer(code, packing, stepped, signals, outputs)

    return jit.load(("large", _structure(packing, outputs), stepped, signals), signature, write)


def tsit_sweeper(packing: Packing, outputs: Outputs | None) -> Any:
    """`run(table, stride, points, budget, memory, places)`, for one point after another.

    `table` has a column for each point. Its rows are the header, the state, the peaks, the sides,
    the results and the weights. Each column in turn is copied to `memory`, and worked on there.
    """
    front, results = HEADER + EARLIER * packing.length, len(outputs.kinds) if outputs else 0
    first_weight, weights = memory_size(packing, outputs), packing.weight_count
    weights += outputs.packing.weight_count if outputs else 0
    parts = [(0, 0, front), (front, memory_size(packing), results)]

    def write(module: Any) -> None:
        one = Code(module, "one_point", SIGNATURE, jit.lane_width())
        _Writer(one, packing, packing.length, 0, outputs)
        code = Code(module, jit.ENTRY, "mcccmm", 1)
        table, stride, points, budget, memory, places = code.arguments
        with code.each(0, points) as point:
            column, nothing = table + point, (code.nowhere(), memory, code.count(0), memory)
            with code.when(column[Register.STATUS * stride].compare("==", RUNNING)):
                for row, place, size in [*parts, (front + results, first_weight, weights)]:
                    with code.each(0, size) as at:
                        memory[at + place] = column[(at + row) * stride]
                code.call(one, memory, memory + first_weight, places, budget, *nothing)
                for row, place, size in parts:
                    with code.each(0, size) as at:
                        column[(at + row) * stride] = memory[at + place]
        code.finish()

    structure = "points", _structure(packing, outputs), parts, weights, jit.lane_width()
    return jit.load(structure, "mcccmm", write)


def _structure(packing: Packing, outputs: Outputs | None) -> object:
    more = outputs and (outputs.structure, packing.slots, packing.weight_count)
    return packing.loops, packing.length, packing.width, more


def memories(code: Code) -> list[Memory]:
    return code.arguments


def _write_rates(module: Any, packing: Packing, name: str = "rates") -> Code:
    """`rates(slots, weights, places, output)`, with the state and time already in the slots."""
    code = Code(module, name, "mmmm", packing.width)
    slots, weights, places, output = memories(code)
    place, weight = Variable(code.count(0)), Variable(code.count(0))

    def read() -> Count:
        place.value += 1
        return places.count(place.value + -1)

    def fetch(kind: Fetch) -> Real:
        if kind != Fetch.SCATTERED:
            return slots[read()] if kind == Fetch.ADJACENT else slots.one(read())
        place.value += code.width
        return slots.gather(places, place.value + -code.width)

    for loop in packing.loops:
        with code.each(0, read()):
            target = (output if loop.is_output else slots) + read()
            if loop.op != "sums":
                target[0] = apply(code, loop.op, [fetch(kind) for kind in loop.operands])
                continue
            result = Variable(code.real(0))
            with code.each(0, read()):
                # A lane with no weight may look at a slot that is undefined.
                factor, operand = weights[weight.value], fetch(*loop.operands)
                result.value += factor * factor.is_exactly(NO_WEIGHT).select(0, operand)
                weight.value += code.width
            target[0] = result.value
    code.finish()
    return code


class _Writer(OneRun):
    def __init__(
        self, code: Code, packing: Packing, stepped: int, signals: int, outputs: Outputs | None
    ) -> None:
        self.code, self._packing, self._rates = code, packing, _write_rates(code.module, packing)
        self._kept = outputs
        if outputs:
            self._of_outputs = _write_rates(code.module, outputs.packing, "outputs")
        self._memory, self._weights, self._places, budget, *others = code.arguments
        self._outputs, self._stepped, self._signals = others[:4], stepped, signals
        self._tail = packing.length - stepped
        self._history = recalling.Recalling(code, signals, 1, self._tail) if signals else None
        self._unused = code.scratch(self._tail // packing.width + 1)
        self._y, self._peak, self._side, self._earlier, *rest = (
            self._memory + (HEADER + at * packing.length) for at in range(STAGE + STAGES + 1)
        )
        *self._k, self._slots = rest
        self._recorded = Variable(code.count(0))
        with self._each() as at:
            self._slots[at] = self._y[at]
        Pace(self, self._history)  # which finds its place in the history
        self._evaluate(self.get(Register.START) + self.get(Register.ELAPSED), self._k[0])
        tries = Variable(code.count(0))
        with code.loop(lambda: is_running(self).any() & (tries.value < budget)):
            pace = Pace(self, self._history)
            with code.when(pace.running):
                self._try_step(pace)
            tries.value += 1
        code.finish(self._recorded.value)

    @contextmanager
    def _each(self) -> Iterator[Count]:
        with self.code.each(0, self._stepped, self.code.width) as at:
            yield at

    def _evaluate(self, t: Real, output: Memory) -> None:
        if self._history:
            self._history.recall([t], self._slots + self._stepped, self._unused)
        self._slots.put_one(self._packing.length, t)
        self._slots.put_one(self._packing.length + 1, 1)
        self.code.call(self._rates, self._slots, self._weights, self._places, output)

    def _try_step(self, pace: Pace) -> None:
        code, get, y, k, new = self.code, self.get, self._y, self._k, self._slots
        t, h = pace.t, pace.h
        for i in range(1, STAGES):
            with self._each() as at:
                if i == STAGES - 1:
                    self._earlier[at] = new[at]
                value = y[at] + h * dot(TSIT_A[i], [stage[at] for stage in k[:i]])
                new[at] = (abs(value) < HELD).select(0, value)  # subnormal numbers are slow
            self._evaluate(t + TSIT_TIMES[i] * h, k[i])

        worst, spoilt, rise, run = (Variable(code.real(0)) for _ in range(4))
        judge = Judge(get, h)
        with self._each() as at:
            estimate = h * dot(TSIT_ERROR, [stage[at] for stage in k])
            weight = judge.weight(y[at], new[at], past := self._past(at))
            ratio = judge.error_ratio(y[at], new[at], estimate * weight, past)
            worst.value, spoilt.value = ratio.at_least(worst.value), spoilt.value + 0.0 * ratio
            # The last two stages are at one time, so their difference shows the fastest rate.
            rise.value = (abs(k[-1][at] - k[-2][at]) * weight).at_least(rise.value)
            run.value = (abs(new[at] - self._earlier[at]) * weight).at_least(run.value)
        error = worst.value.across(Real.at_least) + spoilt.value.across(Real.__add__)
        if self._history:
            powers, roughness = self._sample_signals(judge, t, h)
            error += roughness
        held_back = h * rise.value.across(Real.at_least) > _STABILITY_LIMIT * run.value.across(
            Real.at_least
        )

        part, crossings, first = code.real(1), None, memory_size(self._packing)
        kinds = self._kept.kinds if self._kept else ()

        def curve_of(chosen: Sequence[int]) -> Curve:
            return lambda fraction: self._outputs_at(pace, fraction * part, chosen)

        if WATCHED in kinds:
            crossings = Crossings(self, first, kinds, curve_of, pace, error <= 1)
            part, error = crossings.fraction, error + crossings.error
        with code.when(accepted := error <= 1):
            Reductions(self, first, kinds, curve_of, pace.taken).keep(accepted)
            if crossings:
                crossings.keep(accepted)
                with code.when(crossings.crossed):
                    self._interpolate(h, part, new, lambda value: value)
            self._write(pace, part)
            if self._history:
                self._history.keep(h, accepted, powers)
            self._advance(judge, t + pace.taken)
        self.put(
            _STIFF_STEPS,
            held_back.select(get(_STIFF_STEPS) + 1, 0.9 * get(_STIFF_STEPS)),
            accepted | held_back,
        )
        tedious = pace.left > (get(TEDIOUS) > 0).select(get(TEDIOUS), USUALLY_TEDIOUS) * h
        self.put(Register.STATUS, STIFF, (get(_STIFF_STEPS) > _PATIENCE) & tedious)
        pace.finish(error, accepted)

    def _outputs_at(self, pace: Pace, fraction: Real, chosen: Sequence[int]) -> list[Real]:
        assert self._kept is not None
        packing, kept = self._packing, self._kept
        values = self._memory + (memory_size(packing) + kept.length)
        slots = values + kept.length
        self._interpolate(pace.h, fraction, slots, lambda value: value, kept.used)
        slots.put_one(packing.length, pace.time_at(fraction))
        slots.put_one(packing.length + 1, 1)
        # Two places take the room of one double.
        tables = self._weights + packing.weight_count, self._places + kept.first_place // 2
        self.code.call(self._of_outputs, slots, *tables, values)
        return [values.one(at) for at in chosen]

    def _sample_signals(self, judge: Judge, t: Real, h: Real) -> tuple[Memory, Real]:
        """The polynomials that a step leaves in the history, and their error."""
        code, first, tail = self.code, self._stepped, self._tail
        table = code.scratch((TERMS + 1) * tail // code.width)
        rates = code.scratch(self._packing.length // code.width)
        fractions, error = code.table([*LOBATTO, PROBE]), Variable(code.real(0))
        with self._each() as at:
            self._earlier[at] = self._slots[at]
        with code.each(0, TERMS + 1) as n:
            self._interpolate(h, fractions.one(n), self._slots, lambda value: value)
            self._evaluate(t + fractions.one(n) * h, rates)
            with code.each(0, tail, code.width) as at:
                table[n * tail + at] = rates[at + first]
        with self._each() as at:
            self._slots[at] = self._earlier[at]
        with code.each(0, tail, code.width) as at:
            places = [at + n * tail for n in range(TERMS + 1)]
            powers, own = judge.signal_error([table[place] for place in places])
            error.value = own.at_least(error.value)
            for place, power in zip(places, powers, strict=False):
                table[place] = power
        return table, error.value.across(Real.at_least)

    def _interpolate(
        self,
        h: Real,
        fraction: Real,
        output: Memory,
        finish: Callable[[Real], Real],
        among: tuple[int, int] | None = None,
    ) -> None:
        columns = zip(*TSIT_DENSE, strict=True)
        weights = [h * fraction * polynomial(column, fraction) for column in columns]
        with self.code.each(*among or (0, self._stepped), self.code.width) as at:
            changes = [weight * stage[at] for weight, stage in zip(weights, self._k, strict=True)]
            output[at] = finish(self._y[at] + total(changes))

    def _past(self, at: Count) -> History:
        return History(self._peak[at], self._side[at])

    def _advance(self, judge: Judge, end: Real) -> None:
        least, back = Variable(self.get(Register.LEAST)), Variable(self.get(Register.RETURNED))
        stopped = Variable(self.code.real(0))
        with self._each() as at:
            old, new, past = self._y[at], self._slots[at], self._past(at)
            with self.code.when(~judge.is_aloft(old, new, past)):
                value, later, returned = judge.landed(old, new, past)
                stopped.value = (abs(value - new) > GONE).select(1, stopped.value)
                self._slots[at], self._side[at] = value, later.side
                least.value, back.value = value.at_most(least.value), returned.select(1, back.value)
            self._y[at] = value = self._slots[at]
            self._k[0][at], self._peak[at] = self._k[-1][at], abs(value).at_least(past.peak)
        with self.code.when(stopped.value > 0):  # at zero, where the last stage was not taken
            self._evaluate(end, self._k[0])
        self._memory.put_one(Register.LEAST, least.value.across(Real.at_most))
        self._memory.put_one(Register.RETURNED, back.value.across(Real.at_least))

    def _write(self, pace: Pace, part: Real) -> None:
        """Only a `part` of the step may have been taken."""
        code, length = self.code, self._packing.length
        record, times, count, output = self._outputs
        with code.when(record.exists()):
            entry = record + self._recorded.value * (1 + (POWERS + 1) * length)
            entry.put_one(0, pace.t)
            scales = list(accumulate([pace.taken, *[part] * (POWERS - 2)], mul))
            with self._each() as at:
                stages = [stage[at] for stage in self._k]
                changes = [x * dot(row, stages) for x, row in zip(scales, TSIT_DENSE, strict=True)]
                for power, value in enumerate([self._y[at], *changes, code.real(0)]):
                    (entry + at)[1 + power * length] = value
            self._recorded.value += 1

        def write(row: Count, fraction: Real) -> None:
            self._interpolate(pace.h, fraction, output + row * length, shown)

        pace.write_times(times, count, lambda: write)
