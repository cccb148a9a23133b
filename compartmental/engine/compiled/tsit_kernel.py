"""The machine code that takes a large model through one smooth stretch, by Tsit5.

Here the lanes of a vector are neighbouring compartments. The rates are loops over the model's
layers, so the code's length follows its structure and not its number of strata.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from compartmental.engine.compiled import jit, recalling
from compartmental.engine.compiled.control import (
    DONE,
    FAILED,
    FULL,
    POWERS,
    RUNNING,
    STIFF,
    History,
    Judge,
    Register,
    fitted_step,
    is_too_short,
    next_step,
    shown,
)
from compartmental.engine.compiled.elementary import apply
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
from compartmental.engine.compiled.packing import Fetch, Packing
from compartmental.engine.compiled.tableaus import TSIT_A, TSIT_DENSE, TSIT_ERROR, TSIT_TIMES
from compartmental.engine.history import LOBATTO, PROBE, TERMS
from compartmental.engine.solution import GONE
from compartmental.engine.stepping import HELD

SIGNATURE = "mmmcmmcm"
STAGES = len(TSIT_TIMES)
HEADER = 16
"""Room for each `Register` and a count of stiff steps. Arrays as long as the state follow."""
STATE, PEAK, SIDE, EARLIER, STAGE = range(5)
_STIFF_STEPS = len(Register)
_STABILITY_LIMIT, _PATIENCE, _WORTH_SWITCHING = 3.0, 5, 20_000


def memory_size(packing: Packing) -> int:
    return HEADER + (STAGE + STAGES) * packing.length + packing.slots


def tsit_kernel(packing: Packing, stepped: int, signals: int) -> Any:
    """`run(memory, weights, places, budget, record, times, count, output)`, as for small models.

    With delays, only the first places are `stepped`, and the `signals` follow them.
    """
    structure = "large", packing.loops, packing.length, packing.width, stepped, signals
    signature = SIGNATURE + (recalling.SIGNATURE if signals else "")
    return jit.load(
        structure, signature, lambda module: _Writer(module, signature, packing, stepped, signals)
    )


def memories(code: Code) -> list[Memory]:
    return code.arguments


def _write_rates(module: Any, packing: Packing) -> Code:
    """`rates(slots, weights, places, output)`, with the state and time already in the slots."""
    code = Code(module, "rates", "mmmm", packing.width)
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
                factor, so_far = weights[weight.value], result.value
                result.value = factor.compare("==", 0).select(
                    so_far, so_far + factor * fetch(*loop.operands)
                )
                weight.value += code.width
            target[0] = result.value
    code.finish()
    return code


class _Writer:
    def __init__(self, module: Any, signature: str, packing: Packing, stepped: int, signals: int):
        self._packing, self._rates = packing, _write_rates(module, packing)
        self._code = code = Code(module, jit.ENTRY, signature, packing.width)
        self._memory: Memory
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
        self._is_running()
        self._evaluate(self._get(Register.START) + self._get(Register.ELAPSED), self._k[0])
        tries = Variable(code.count(0))
        with code.loop(lambda: self._is_running() & (tries.value < budget)):
            self._try_step()
            tries.value += 1
        code.finish(self._recorded.value)

    def _is_running(self) -> Mask:
        self._reach = None
        if self._history:
            running = self._get(Register.STATUS).compare("==", RUNNING)
            t = self._get(Register.START) + self._get(Register.ELAPSED)
            self._reach = self._history.reach(t, running)
            self._set(Register.STATUS, FULL, running & (self._reach < 0))
        return self._get(Register.STATUS).compare("==", RUNNING).any()

    def _get(self, row: int) -> Real:
        return self._memory.one(row)

    def _set(self, row: int, value: Real | float, where: Mask) -> None:
        self._memory.put_one(row, where.select(value, self._get(row)))

    @contextmanager
    def _each(self) -> Iterator[Count]:
        with self._code.each(0, self._stepped, self._code.width) as at:
            yield at

    def _evaluate(self, t: Real, output: Memory) -> None:
        if self._history:
            self._history.recall([t], self._slots + self._stepped, self._unused)
        self._slots.put_one(self._packing.length, t)
        self._slots.put_one(self._packing.length + 1, 1)
        self._code.call(self._rates, self._slots, self._weights, self._places, output)

    def _try_step(self) -> None:
        code, get, y, k, new = self._code, self._get, self._y, self._k, self._slots
        elapsed, span, wanted = (
            get(Register.ELAPSED),
            get(Register.SPAN),
            get(Register.STEP).at_most(get(Register.LONGEST)),
        )
        t, (final, h) = (
            get(Register.START) + elapsed,
            fitted_step(wanted, span - elapsed, self._reach),
        )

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
        accepted = error <= 1
        held_back = h * rise.value.across(Real.at_least) > _STABILITY_LIMIT * run.value.across(
            Real.at_least
        )

        with code.when(accepted):
            self._write(t, h, final)
            if self._history:
                self._history.keep(h, accepted, powers)
            self._advance(judge, t + h)
        self._set(Register.ELAPSED, final.select(span, elapsed + h), accepted)
        following = next_step(h, error, accepted)
        self._memory.put_one(
            Register.STEP, (accepted & final).select(following.at_least(wanted), following)
        )
        self._set(
            _STIFF_STEPS,
            held_back.select(get(_STIFF_STEPS) + 1, 0.9 * get(_STIFF_STEPS)),
            accepted | held_back,
        )
        tedious = span - elapsed > _WORTH_SWITCHING * h
        self._set(Register.STATUS, STIFF, (get(_STIFF_STEPS) > _PATIENCE) & tedious)
        self._set(Register.STATUS, FAILED, is_too_short(following, elapsed, span))
        self._set(Register.STATUS, DONE, accepted & final)

    def _sample_signals(self, judge: Judge, t: Real, h: Real) -> tuple[Memory, Real]:
        """The polynomials that a step leaves in the history, and their error."""
        code, first, tail = self._code, self._stepped, self._tail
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
        self, h: Real, fraction: Real, output: Memory, finish: Callable[[Real], Real]
    ) -> None:
        columns = zip(*TSIT_DENSE, strict=True)
        weights = [h * fraction * polynomial(column, fraction) for column in columns]
        with self._each() as at:
            changes = [weight * stage[at] for weight, stage in zip(weights, self._k, strict=True)]
            output[at] = finish(self._y[at] + total(changes))

    def _past(self, at: Count) -> History:
        return History(self._peak[at], self._side[at])

    def _advance(self, judge: Judge, end: Real) -> None:
        least, back = Variable(self._get(Register.LEAST)), Variable(self._get(Register.RETURNED))
        stopped = Variable(self._code.real(0))
        with self._each() as at:
            value, past, returned = judge.landed(self._y[at], self._slots[at], self._past(at))
            stopped.value = (abs(value - self._slots[at]) > GONE).select(1, stopped.value)
            self._y[at] = self._slots[at] = value
            self._k[0][at], (self._peak[at], self._side[at]) = self._k[-1][at], past
            least.value, back.value = value.at_most(least.value), returned.select(1, back.value)
        with self._code.when(stopped.value > 0):  # at zero, where the last stage was not taken
            self._evaluate(end, self._k[0])
        self._memory.put_one(Register.LEAST, least.value.across(Real.at_most))
        self._memory.put_one(Register.RETURNED, back.value.across(Real.at_least))

    def _write(self, t: Real, h: Real, final: Mask) -> None:
        code, length = self._code, self._packing.length
        record, times, count, output = self._outputs
        with code.when(count < 0):
            entry = record + self._recorded.value * (1 + POWERS * length)
            entry.put_one(0, t)
            with self._each() as at:
                stages = [stage[at] for stage in self._k]
                for power, value in enumerate(
                    [self._y[at], *[h * dot(row, stages) for row in TSIT_DENSE]]
                ):
                    (entry + at)[1 + power * length] = value
            self._recorded.value += 1
        written = Variable(code.rounded(self._get(Register.WRITTEN)))
        end = final.select(math.inf, t + h)
        with code.loop(lambda: (written.value < count) & (times.one(written.value) < end).any()):
            fraction = (times.one(written.value) - t) / h
            self._interpolate(h, fraction, output + written.value * length, shown)
            written.value += 1
        self._memory.put_one(Register.WRITTEN, code.widened(written.value))
