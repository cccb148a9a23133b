"""Keeps SciPy's solvers right in proportion as compartments fall, and from jumping across zero.

These are the rules of `compiled/control.py`, for solvers whose tolerances are fixed as they start.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from compartmental.engine.extrema import first_time
from compartmental.engine.solution import GONE
from compartmental.engine.stepping import FALLEN, NEGLIGIBLE, sides_of
from compartmental.equations.evaluation import Array

_STRICT_ATOL = 1e-298


class Lost(NamedTuple):
    """A compartment that fell out of a solver's reach, and later grew back."""

    state: int
    time: float
    level: float


class Depths:
    """Each compartment's peak and side of zero through a run, and its tolerance in this leg."""

    def __init__(self, rtol: float, hold: float) -> None:
        self._rtol, self._hold = rtol, hold
        self._peaks: Array | float = 0.0
        self._unseen_since: dict[int, float] = {}
        self.has_returned = False
        self.lost: list[Lost] = []

    def begin(self, state: Array, peaks: Array | None) -> None:
        self._peaks = np.maximum(self._peaks, np.abs(state if peaks is None else peaks))
        self._sides = sides_of(state, self._peaks, 0.0)

    def start_leg(self, state: Array, loose: float, *, follows: bool) -> None:
        self._loose, self._follows = loose, follows
        self._low = 1e3 * loose / self._rtol if follows else 1e4 * loose
        heights = state * self._sides
        is_out_of_reach = follows and self._is_fallen(heights, self._low).any()
        self._strict = is_out_of_reach & self._is_fallen(heights, np.inf)
        self.is_strict = bool(is_out_of_reach)
        self.tolerances = np.where(self._strict, _STRICT_ATOL, loose) if self.is_strict else loose

    def is_swamped(self, state: Array, rates: Array, within: float) -> bool:
        return bool((self._strict & (np.abs(rates) * within > 2 * np.abs(state))).any())

    def trickle(self, span: float) -> Array | None:
        return self._strict * self._sides * (1e5 * self._hold / span) if self.is_strict else None

    def review(self, time: float, polynomial: Array, new: Array) -> tuple[float, Array] | None:
        """If the leg must end in this step: the share of it to keep, and the state there."""
        self._peaks = peaks = np.maximum(self._peaks, np.abs(new))
        after = new * self._sides
        if after.min() > self._low and not self._unseen_since:
            return None
        before = polynomial[0] * self._sides
        if after.min() < 0:
            is_seen = peaks > 1e6 * self._loose
            if (crossing := (before > GONE) & (after < 0) & is_seen).any():
                return self._short_of_zero(polynomial, crossing)
            if (beyond := after < -10 * (1e3 * self._loose + NEGLIGIBLE * peaks)).any():
                self._sides = np.where(beyond, 0.0, self._sides)
                if (beyond & self._strict).any():
                    return 1.0, new
        if not self._follows:
            self._note_losses(time, after)
            return None
        if self.is_strict:
            creeping = self._strict & (before <= GONE) & (after > GONE) & (after < 1e30 * GONE)
            self.has_returned |= bool(creeping.any())
        return (1.0, new) if (self._is_fallen(after, self._low) & ~self._strict).any() else None

    def _is_fallen(self, heights: Array, below: float) -> Array:
        is_seen = self._peaks > 1e6 * self._loose
        return (heights > 0) & (heights < np.minimum(below, FALLEN * self._peaks)) & is_seen

    def _short_of_zero(self, polynomial: Array, crossing: Array) -> tuple[float, Array]:
        """Nearly all the way, since a rate may stop within a hair of zero; at last, to zero."""
        start = polynomial[0]
        is_near = np.abs(start) <= self._loose + NEGLIGIBLE * self._peaks
        targets = np.where(is_near, 0.0, 0.01)[crossing, None]
        shares = polynomial[:, crossing] / start[crossing]
        share = first_time(lambda x: (polyval(x, shares) <= targets).any(axis=0), 0.0, 1.0)
        state = polyval(share, polynomial)
        is_down = crossing & (state / start <= 1e-9)
        return share, np.where(is_down, self._hold * self._sides, state)

    def _note_losses(self, time: float, heights: Array) -> None:
        is_low = (np.abs(heights) < self._low) & (self._peaks > 1e3 * self._low) & (heights != 0)
        for at in np.flatnonzero(is_low).tolist():
            self._unseen_since.setdefault(at, time)
        for at in [at for at in self._unseen_since if abs(heights[at]) > 1e3 * self._low]:
            self.lost.append(Lost(at, self._unseen_since.pop(at), self._low))
