"""What delayed signals have been so far in a run: a polynomial for each step that was taken.

The kernels read and write the same memory, through `compiled/recalling.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from compartmental.equations.evaluation import Array

LOBATTO = np.array([0, (1 - math.sqrt(3 / 7)) / 2, 0.5, (1 + math.sqrt(3 / 7)) / 2, 1])
TO_POWERS = np.linalg.inv(np.vander(LOBATTO, increasing=True))
PROBE = 0.33
"""Where in a step a polynomial through those five points is furthest from the truth."""
TERMS = len(LOBATTO)
NUDGE = 3e-13
"""More than the rounding in a time, so that a look at a jump lands on the side that is meant."""
FOREVER = 1e30
_FRACTIONS = np.append(LOBATTO, PROBE)
_AT_PROBE = PROBE ** np.arange(TERMS) @ TO_POWERS
_MOST_HALVINGS = 8


class Head(IntEnum):
    """The first numbers of a run's memory. Its taps follow, then the edges, then the pieces."""

    COUNT = 0
    START = 1
    END = 2
    KEEP = 3
    """How long a piece is needed. Until then the ring of pieces must not overwrite it."""


class Tap(IntEnum):
    """What is held for each signal."""

    DELAY = 0
    BEFORE = 1
    SLOPE = 2
    CURSOR = 3
    """The piece that the present step starts from."""


class History:
    """A row of memory for each run. Only that of a single run is read from Python.

    A piece starts at its edge. It holds one over its length, and then its coefficients by power
    and by signal.
    """

    def __init__(self, start: float, before: Array, slopes: Array, *, forgets: bool) -> None:
        self.signals, count = before.shape
        self._forgets, self.capacity = forgets, 16 if forgets else 256
        self._allocate(count)
        self.memory[:, : self._first] = 0.0
        self.start_at(start)
        self.taps[:, :, Tap.BEFORE], self.taps[:, :, Tap.SLOPE] = before.T, slopes.T

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("signals", "capacity", "_forgets", "memory")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._allocate(len(self.memory))
        self.memory[:] = state["memory"]

    @property
    def count(self) -> int:
        return int(self.memory[0, Head.COUNT])

    @property
    def start(self) -> float:
        return float(self.memory[0, Head.START])

    @property
    def end(self) -> float:
        return float(self.memory[0, Head.END])

    @property
    def shortest_delay(self) -> float:
        delays = self.taps[0, :, Tap.DELAY]
        return float(delays[delays > 0].min(initial=FOREVER))

    def start_at(self, start: float) -> None:
        self.memory[:, Head.START] = self.memory[:, Head.END] = start

    def set_delays(self, delays: Array) -> None:
        """By signal and run."""
        self.taps[:, :, Tap.DELAY] = np.minimum(delays, FOREVER).T
        self.memory[:, Head.KEEP] = delays.max(axis=0) if self._forgets else math.inf

    def grow(self) -> None:
        """With each ring twice over, a piece is still at its number modulo the capacity."""
        heads, edges, pieces = self.memory[:, : self._first], self.edges, self.pieces
        self.capacity *= 2
        self._allocate(len(heads))
        self.memory[:, : self._first] = heads
        for half in (slice(self.capacity // 2), slice(self.capacity // 2, None)):
            self.edges[:, half], self.pieces[:, half] = edges, pieces
        ages = (heads[:, [Head.COUNT]].astype(int) - 1 - np.arange(self.capacity)) % self.capacity
        self.edges[ages >= self.capacity // 2] = -math.inf  # which marks the copies as free

    def cut(self, time: float) -> None:
        """Forget what was recorded past a crossing."""
        count = int(self.edges[0, : self.count].searchsorted(time))
        self.memory[0, Head.COUNT], self.memory[0, Head.END] = count, time
        cursors = self.taps[0, :, Tap.CURSOR]
        cursors[:] = cursors.clip(max=max(count - 1, 0))

    def record(self, signals: Callable[[Array], Array], edges: Array, rtol: float) -> None:
        """For a solver that does not. A step is halved until a polynomial fits it."""
        lows, widths, kept = edges[:-1], np.diff(edges), []
        lows, widths = lows[widths > 0], widths[widths > 0]
        for halvings in range(_MOST_HALVINGS + 1):
            times = np.minimum(lows[:, None] + widths[:, None] * _FRACTIONS, edges[-1])
            values = signals(times.ravel()).reshape(self.signals, *times.shape)
            changes = values - values[:, :, :1]
            miss = np.abs(changes[:, :, :TERMS] @ _AT_PROBE - changes[:, :, TERMS])
            rough = (miss > rtol * np.abs(values).max(axis=2)).any(axis=0)
            rough &= halvings < _MOST_HALVINGS
            powers = changes[:, ~rough, :TERMS] @ TO_POWERS.T
            powers[:, :, 0] = values[:, ~rough, 0]
            flat = powers.transpose(1, 2, 0).reshape(-1, TERMS * self.signals)
            kept.append(np.column_stack([lows[~rough], 1 / widths[~rough], flat]))
            if not rough.any():
                break
            lows, widths = lows[rough], widths[rough] / 2
            lows, widths = np.append(lows, lows + widths), np.append(widths, widths)
        rows = np.concatenate(kept)
        rows = rows[rows[:, 0].argsort()]
        self.extend(rows[:, 0], rows[:, 1:], edges[-1])

    def extend(self, edges: Array, pieces: Array, end: float) -> None:
        first, last = self.count, self.count + len(edges)
        while last >= self.capacity:
            self.grow()
        self.edges[0, first:last], self.pieces[0, first:last] = edges, pieces
        self.memory[0, Head.COUNT], self.memory[0, Head.END] = last, end

    def recall(self, signal: Any, time: Any, epoch: Any, delay: Any) -> Any:
        """One delay before the time. At a jump, it takes the side on which the epoch lies."""
        return self._read(signal, time, epoch, delay, slope=False)

    def recall_slope(self, signal: Any, time: Any, epoch: Any, delay: Any) -> Any:
        return self._read(signal, time, epoch, delay, slope=True)

    def _read(self, signal: Any, time: Any, epoch: Any, delay: Any, *, slope: bool) -> Any:
        """Either the signal or the time may be an array."""
        signal = np.asarray(signal, dtype=int)
        (_, before, rise, _), delay = self.taps[0, signal].T, np.minimum(delay, FOREVER)
        then = time - delay
        aim = then + np.where(epoch < time, -NUDGE, NUDGE) * (np.abs(time) + delay)
        early = rise if slope else before + rise * (then - self.start)
        if count := self.count:
            at = self.edges[0, :count].searchsorted(aim, side="right") - 1
            at, pieces = np.maximum(at, 0), self.pieces[0]
            x = (np.clip(then, self.start, self.end) - self.edges[0, at]) * pieces[at, 0]
            value = 0.0
            for power in range(TERMS - 1, slope - 1, -1):
                weight = power * pieces[at, 0] if slope else 1.0
                value = value * x + weight * pieces[at, 1 + power * self.signals + signal]
            early = np.where(aim < self.start, early, value)
        return early if np.ndim(early) else float(early)

    def _allocate(self, count: int) -> None:
        self._first, size = len(Head) + len(Tap) * self.signals, 1 + TERMS * self.signals
        self.memory = np.empty((count, self._first + self.capacity * (1 + size)))
        self.address: int = self.memory.ctypes.data
        self.taps = self.memory[:, len(Head) : self._first].reshape(count, self.signals, -1)
        self.edges = self.memory[:, self._first : self._first + self.capacity]
        self.pieces = self.memory[:, self._first + self.capacity :].reshape(count, -1, size)
