"""What `Switches` does for one run, for many at once. Surfaces that coincide are left to it."""

from __future__ import annotations

import weakref
from collections.abc import Iterator

import numpy as np

from compartmental.engine.discontinuities import Regime
from compartmental.engine.events import Course, Lanes
from compartmental.engine.switching import COINCIDENT, GRAZING, ROUNDING
from compartmental.equations.evaluation import Array
from compartmental.errors import SolverError


class LaneSwitches:
    """Keeps the sides among a course's inputs. Each table has a row for each surface."""

    def __init__(self, course: Course) -> None:
        self._course: Course = weakref.proxy(course)  # a cycle would keep its tables in memory
        self._dynamics = course.dynamics
        self._surfaces = course.dynamics.surfaces
        self._nodes = [surface.left - surface.right for surface in self._surfaces]
        self._gaps = np.full((len(self._surfaces), course.count), np.nan)
        self._sliding, self._leaving = np.zeros((2, *self._gaps.shape), dtype=bool)

    def regimes(self, who: Lanes) -> Iterator[tuple[Regime, Lanes]]:
        """Each set of equations that some of these runs are under, with those runs."""
        left, sliding = who.copy(), self._sliding.copy()
        while left.any():
            pattern = sliding[:, [left.argmax()]]
            alike = left & (sliding == pattern).all(axis=0)
            left &= ~alike
            yield self._dynamics.regime(tuple(np.flatnonzero(pattern).tolist())), alike

    def settle(self) -> None:
        for _ in self._surfaces:
            gaps = self._course.values(self._nodes)
            jumped, self._gaps = gaps != self._gaps, gaps
            if not jumped.any():
                break
            self._sliding &= ~jumped
            for at in np.flatnonzero(jumped.any(axis=1)).tolist():
                self._take_side(at, np.sign(gaps[at]), jumped[at])

    def depart(self, who: Lanes) -> Lanes:
        """The runs that have left a surface, because it no longer holds them."""
        left = np.zeros_like(who)
        for at, sliding in enumerate(self._sliding):
            for regime, lanes in self.regimes(who & sliding):
                below, above = self._course.values(regime.pushes(at))
                lanes &= ~((below > 0) & (above < 0))
                self._take_side(at, np.where(below > 0, 1.0, -1.0), lanes)
                sliding &= ~lanes
                self._leaving[at] |= lanes
                left |= lanes
        return left

    def watch(self, regime: Regime, rows: Array) -> None:
        """Fill in the limit and the slack of each margin."""
        if len(rows):
            surfaces, margins, _ = zip(*regime.margins, strict=True)
            rows[::2] = np.fmin(self._course.values(margins), 0.0)
            rows[1::2] = np.where(self._leaving[list(surfaces)], GRAZING, ROUNDING)

    def crossed(self, regime: Regime, rows: Array, who: Lanes) -> Lanes:
        """By surface and run, from the same rows once a kernel has been through them."""
        found = np.zeros_like(self._sliding)
        for (at, _, _), slack in zip(regime.margins, rows[1::2], strict=True):
            found[at] |= who & (slack < 0)
            self._leaving[at] &= ~who | (np.abs(slack) > ROUNDING)
        return found

    def arrive(self, crossed: Lanes) -> None:
        if not self._surfaces:
            return
        course, fresh = self._course, crossed & ~self._sliding
        met = np.flatnonzero(fresh.any(axis=1)).tolist()
        self._leaving &= ~fresh
        gaps = course.values(self._nodes)
        for at in met:
            before = course.inputs[self._dynamics.epoch_slot + 1 + at]
            self._take_side(at, np.where(before, -before, np.sign(gaps[at])), fresh[at])
            if (pin := self._surfaces[at].pin()) is not None:
                np.copyto(course.state[pin[0]], course.values([pin[1]])[0], where=fresh[at])
        self._gaps = course.values(self._nodes)
        for at in met if self._dynamics.may_slide else ():
            for regime, lanes in self.regimes(fresh[at]):
                self._refuse_twins(regime, at, lanes)
                below, above = course.values(regime.pushes(at))
                slides = (below > 0) & (above < 0)
                grazes = np.minimum(abs(below), abs(above)) < GRAZING * abs(below - above)
                self._sliding[at] |= lanes & slides
                self._leaving[at] |= lanes & grazes & ~slides

    def _refuse_twins(self, regime: Regime, at: int, who: Lanes) -> None:
        course = self._course
        for other, gap in enumerate(self._gaps):
            if other != at and self._dynamics.share_states(at, other):
                [speed] = course.values(regime.pushes(at, other)[:1])
                reach = COINCIDENT * abs(speed) * np.where(course.time, abs(course.time), 1.0)
                if (twins := who & (abs(gap) < reach)).any():
                    course.refuse(twins, lambda _: SolverError("Two surfaces coincide."))

    def _take_side(self, at: int, side: Array, who: Lanes) -> None:
        self._course.set_input(self._dynamics.epoch_slot + 1 + at, side, who)
