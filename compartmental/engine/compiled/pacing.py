"""The step control that the kernels share: how long a step is, and what follows from its error."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

from compartmental.engine.compiled.control import (
    CROSSED,
    DONE,
    FAILED,
    FULL,
    RUNNING,
    Register,
    fitted_step,
    is_too_short,
    next_noise,
    next_step,
)
from compartmental.engine.compiled.emitter import Code, Count, Mask, Memory, Real, Variable
from compartmental.engine.compiled.recalling import Recalling

Curve = Callable[[Real], list[Real]]
"""Some nodes, as a function of the fraction of a step."""


class Registers(Protocol):
    """The rows of a run's memory, however a kernel lays them out."""

    code: Code

    def get(self, row: int | Count) -> Real: ...

    def put(self, row: int | Count, value: Real | float, where: Mask) -> None: ...


class OneRun:
    """The registers of a kernel whose lanes share one run: a single number to a row."""

    _memory: Memory

    def get(self, row: int | Count) -> Real:
        return self._memory.one(row)

    def put(self, row: int | Count, value: Real | float, where: Mask) -> None:
        self._memory.put_one(row, where.select(value, self.get(row)))


def is_running(registers: Registers) -> Mask:
    return registers.get(Register.STATUS).compare("==", RUNNING)


class Pace:
    """One trial step, from `t` and of length `h`, in the lanes that are `running`."""

    def __init__(self, registers: Registers, history: Recalling | None) -> None:
        self._registers, get = registers, registers.get
        self.start, self._elapsed = get(Register.START), get(Register.ELAPSED)
        self._span, self._wanted = get(Register.SPAN), get(Register.STEP)
        self._wanted = self._wanted.at_most(get(Register.LONGEST))
        self.t, self.left = self.start + self._elapsed, self._span - self._elapsed
        self.running, reach = is_running(registers), None
        if history:
            reach = history.reach(self.t, self.running)
            registers.put(Register.STATUS, FULL, self.running & (reach < 0))
            self.running = is_running(registers)
        self._is_final, h = fitted_step(self._wanted, self.left, reach)
        self.h = self.taken = self.running.select(h, 1)
        self._crossed: Mask | None = None

    def time_at(self, fraction: Real) -> Real:
        """Rounded as the time of a crossing will be."""
        return self.start + (self._elapsed + fraction * self.h)

    def cut(self, fraction: Real, crossed: Mask) -> None:
        """End the step early, at a crossing. `taken` is the length that is left of it."""
        self.taken, self._crossed = fraction * self.h, crossed
        self._is_final &= ~crossed

    @property
    def end(self) -> Real:
        return self.start + self._reached

    @property
    def _reached(self) -> Real:
        return self._is_final.select(self._span, self._elapsed + self.taken)

    def finish(self, error: Real, accepted: Mask) -> None:
        """Move on, choose the next step and set the status. `error` is squared and weighted."""
        put, done = self._registers.put, accepted & self._is_final
        following = next_step(self.h, error, accepted)
        put(Register.ELAPSED, self._reached, accepted)
        put(Register.STEP, done.select(following.at_least(self._wanted), following), self.running)
        is_stuck = self.running & is_too_short(following, self._elapsed, self._span)
        put(Register.STATUS, FAILED, is_stuck)
        put(Register.STATUS, DONE, done)
        if self._crossed is not None:
            put(Register.STATUS, CROSSED, accepted & self._crossed)

    def listen(self, error: Real) -> None:
        """For a stiff method alone. An explicit one fails often at the limit of its stability."""
        noise = next_noise(self._registers.get, self.h, error)
        self._registers.put(Register.NOISE, noise, self.running)

    def write_times(
        self, times: Memory, count: Count, writer: Callable[[], Callable[[Count, Real], None]]
    ) -> None:
        """For one run: write a row for each of the first `count` times that the step has passed.

        `writer` does what the rows share, and gives a function of a row and a fraction of `h`.
        """
        registers, code = self._registers, self._registers.code
        written = Variable(code.rounded(registers.get(Register.WRITTEN)))
        end = self._is_final.select(math.inf, self.t + self.taken)

        def is_due() -> Mask:  # `times` has one entry more than `count`, so this read is safe
            return (times.one(written.value) < end).any() & (written.value < count)

        with code.when(is_due()):
            write, per_h = writer(), 1 / self.h
            with code.loop(is_due):
                write(written.value, (times.one(written.value) - self.t) * per_h)
                written.value += 1
            registers.put(Register.WRITTEN, code.widened(written.value), self.running)
