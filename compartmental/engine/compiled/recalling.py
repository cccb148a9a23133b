"""Reading and writing a `History` in machine code, for both kernels.

Each lane has a history of its own, so the three functions here take one lane at a time. Their
tables hold a vector of lanes for each entry.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from compartmental.engine.compiled.emitter import (
    Code,
    Count,
    Mask,
    Memory,
    Real,
    Variable,
    dot,
    polynomial,
)
from compartmental.engine.history import NUDGE, PROBE, TERMS, TO_POWERS, Head, Tap

SIGNATURE = "mc"
"""What a kernel with delays takes besides: the history, and its capacity."""
_MOST_PIECES = 8
"""That one step may span, so that it cannot jump a peak that took many steps."""


class Recalling:
    """Calls from a kernel. `stride` is the number of entries between two rows of a table."""

    def __init__(self, code: Code, signals: int, lanes: int, stride: int) -> None:
        self._code, self._lanes = code, lanes
        self._history, self._capacity = code.arguments[-2:]
        self._size = self._capacity * (2 + TERMS * signals) + (len(Head) + len(Tap) * signals)
        self._first: Count | int = 0
        writer = _Functions(code, signals, lanes, stride)
        self._reach, self._recall, self._keep = writer.reach(), writer.recall(), writer.keep()
        self._now, self._spare = code.scratch(1), code.scratch(1)

    def move_to(self, first: Count) -> None:
        """To the block of lanes that starts with this one."""
        self._first = first

    def reach(self, t: Real, running: Mask) -> Real:
        """Start a step: the longest that the history allows, or -1 if it has no room for one."""
        self._now[0] = running.select(t, -math.inf)
        self._call(self._reach, self._spare)
        return self._spare[0] if self._lanes > 1 else self._spare.one(0)

    def recall(self, times: Sequence[Real], values: Memory, slopes: Memory) -> None:
        """Fill a row of `values` for each time in the step, and `slopes` for the first."""
        table = self._code.scratch(len(times))
        for at, time in enumerate(times):
            table[at * self._lanes] = time
        self._call(self._recall, table, self._code.count(len(times)), values, slopes)

    def keep(self, h: Real, accepted: Mask, powers: Memory) -> None:
        self._spare[0] = accepted.select(h, 0)
        self._call(self._keep, self._spare, powers)

    def _call(self, function: Code, *args: Memory | Count) -> None:
        history = self._history + self._size * self._first
        self._code.call(function, history, self._capacity, self._size, self._now, *args)


def fitted(samples: Sequence[Real], rtol: Real, atol: Real) -> tuple[list[Real], Real]:
    """The polynomial through a signal's first five samples, and its squared error at the sixth."""
    first, *others, probe = samples
    changes = [sample - first for sample in others]
    powers = [first, *[dot(row[1:], changes) for row in TO_POWERS[1:].tolist()]]
    size = abs(first).at_least(abs(others[-1])).at_least(abs(probe))
    allowed = 3 * rtol * size + first.compare("==", 0).select(atol, 1e-280)
    ratio = (polynomial(powers, first.code.real(PROBE)) - probe) / allowed
    return powers, (ratio * ratio).at_least(0)


class _Functions:
    def __init__(self, caller: Code, signals: int, lanes: int, stride: int) -> None:
        self._module, self._signals = caller.module, signals
        self._lanes, self._stride = lanes, stride

    def reach(self) -> Code:
        code, [longest] = self._begin("reach", "m")
        with self._each_lane() as lane:
            count, now, keep = self._count, self._now, self._own[Head.KEEP]
            limit = Variable(code.real(math.inf))
            with self._each_tap() as (_, tap):
                cursor, delay = Variable(code.rounded(tap[Tap.CURSOR])), tap[Tap.DELAY]
                with code.when(count > 0):
                    self._seek_back(cursor, now - delay)
                    self._seek(cursor, now - delay)
                tap[Tap.CURSOR], ahead = code.widened(cursor.value), cursor.value + _MOST_PIECES
                with code.when(delay > 0):
                    limit.value = delay.at_most(limit.value)
                    with code.when(ahead < count):
                        room = (self._edge(ahead) + delay - now).at_least(1e-6 * delay)
                        limit.value = room.at_most(limit.value)
            with code.when(~(count < self._capacity)):
                is_needed = self._edge(count + 1) >= now - keep - NUDGE * (abs(now) + keep)
                limit.value = is_needed.select(-1, limit.value)
            longest[lane] = limit.value
        code.finish()
        return code

    def recall(self) -> Code:
        code, [times, entries, values, slopes] = self._begin("recall", "mcmm")
        with self._each_lane() as lane, self._each_tap() as (signal, tap):
            delay, start, rise = tap[Tap.DELAY], self._own[Head.START], tap[Tap.SLOPE]
            nudge, place = NUDGE * (abs(self._now) + delay), signal * self._lanes + lane
            cursor, slopes[place] = Variable(code.rounded(tap[Tap.CURSOR])), rise
            with code.each(0, entries) as entry:
                time = times[entry * self._lanes + lane]
                then = time - delay
                aim = then + (time > self._now).select(-nudge, nudge)
                value = Variable(tap[Tap.BEFORE] + rise * (then - start))
                with code.when((aim >= start) & (self._count > 0)):
                    self._seek(cursor, aim)
                    piece = self._piece(cursor.value)
                    powers = [piece[signal + (1 + n * self._signals)] for n in range(TERMS)]
                    x = ((then - self._edge(cursor.value)) * piece[0]).at_most(2)
                    value.value = polynomial(powers, x)
                    with code.when(entry < 1):
                        slope = polynomial([n * c for n, c in enumerate(powers)][1:], x)
                        slopes[place] = slope * piece[0]
                values[entry * (self._stride * self._lanes) + place] = value.value
        code.finish()
        return code

    def keep(self) -> Code:
        code, [lengths, powers] = self._begin("keep", "mm")
        with self._each_lane() as lane, code.when((h := lengths[lane]) > 0):
            piece = self._piece(self._count)
            self._edges[self._wrapped(self._count)], piece[0] = self._now, 1 / h
            with code.each(0, self._signals) as signal:
                for n in range(TERMS):
                    entry = (signal + n * self._stride) * self._lanes + lane
                    piece[signal + (1 + n * self._signals)] = powers[entry]
            self._own[Head.COUNT] = code.widened(self._count + 1)
            self._own[Head.END] = self._now + h
        code.finish()
        return code

    def _begin(self, name: str, rest: str) -> tuple[Code, list[Any]]:
        self._code = Code(self._module, name, "mccm" + rest, 1)
        self._history, self._capacity, self._size, self._nows, *others = self._code.arguments
        return self._code, others

    @contextmanager
    def _each_lane(self) -> Iterator[Count]:
        """Those that are running."""
        code = self._code
        with code.each(0, self._lanes) as lane, code.when((now := self._nows[lane]) > -math.inf):
            self._now: Real = now
            self._own: Memory = self._history + lane * self._size
            self._count = code.rounded(self._own[Head.COUNT])
            self._edges: Memory = self._own + (len(Head) + len(Tap) * self._signals)
            yield lane

    @contextmanager
    def _each_tap(self) -> Iterator[tuple[Count, Memory]]:
        with self._code.each(0, self._signals) as signal:
            yield signal, self._own + (signal * len(Tap) + len(Head))

    def _seek(self, cursor: Variable[Count], aim: Real) -> None:
        code, count = self._code, self._count
        with code.loop(lambda: (cursor.value + 1 < count) & (self._edge(cursor.value + 1) <= aim)):
            cursor.value += 1

    def _seek_back(self, cursor: Variable[Count], aim: Real) -> None:
        """After an event has made a delay longer."""
        code, oldest = self._code, self._count + self._capacity * -1
        with code.loop(
            lambda: (cursor.value > 0) & (cursor.value > oldest) & (self._edge(cursor.value) > aim)
        ):
            cursor.value += -1

    def _wrapped(self, number: Count) -> Count:
        mask: Count = self._capacity + -1
        return number & mask

    def _edge(self, number: Count) -> Real:
        return self._edges[self._wrapped(number)]

    def _piece(self, number: Count) -> Memory:
        offset: Count = self._capacity + self._wrapped(number) * (1 + TERMS * self._signals)
        return self._edges + offset
