"""The reference engine: SciPy's solvers, with no choice asked of the user."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from compartmental.engine.depths import Depths, Lost
from compartmental.engine.history import History
from compartmental.engine.scipy_solvers import Guarded, InLogarithms, Solver
from compartmental.engine.solution import Steps, standing
from compartmental.engine.stepping import (
    BRIEF,
    HELD,
    MOST_STEPS,
    Stalled,
    Stretch,
    Tolerances,
    smallest_scale,
)
from compartmental.equations.evaluation import Array

_MOST_FUTILE_LEGS = 20


class Rung(NamedTuple):
    method: str
    floor: float
    """The absolute tolerance, over the model's scale, of a compartment that has not fallen."""
    follows: bool = True
    """Whether one that has fallen is kept right in proportion, which rounding noise can stall."""


_STURDY = [Rung("BDF", 1e-14), Rung("BDF", 1e-14, False), Rung("Radau", 1e-14, False)]


class SciPyStepper:
    """Tries a quick method first, and goes on with a sturdier one from wherever that one gives up.

    Small systems start with LSODA. Its matrix is dense, so large ones start with DOP853. Either
    hands over to BDF if it is stiff and has not noticed, as LSODA does not when the fast
    compartments are empty. A stretch is taken in legs, each with a solver of its own, because
    SciPy's tolerances cannot change on the way.
    """

    def __init__(
        self, tolerances: Tolerances, scale: float, *, stiff: bool = False, hold: float = HELD
    ) -> None:
        self._stiff, self._scale, self._atol = stiff, scale, tolerances.atol
        self._rtol = tolerances.rtol or 1e-10
        self._depths = Depths(self._rtol)
        self._hold = hold
        self._taken = 0
        self.methods: dict[str, None] = {}

    @property
    def has_returned(self) -> bool:
        return self._depths.has_returned

    @property
    def lost(self) -> list[Lost]:
        return [] if self._atol else self._depths.lost

    def steps(self, stretch: Stretch, peaks: Array | None = None) -> Iterator[Steps]:
        field, self._reach = Guarded(stretch), math.inf
        if isinstance(history := stretch.inputs[-1], History):
            # No step may need what is not yet recorded, nor jump a brief peak in what is.
            delay = history.shortest_delay
            longest = min(delay / 2, max(delay / 20, (stretch.end - history.start) / 1000))
            stretch = stretch._replace(longest_step=min(longest, stretch.longest_step))
            self._reach = delay - stretch.longest_step
        first = Rung("DOP853", 1e-20) if field.large else Rung("LSODA", 1e-30)
        self._span, self._elapsed = stretch.end - stretch.start, 0.0
        if not np.isfinite(rates := field(0.0, stretch.state)).all():
            raise Stalled(stretch.start, stretch.state, stretch.state)
        if peaks is None:
            self._scale = min(
                self._scale, self._smallest_seed(stretch.state, rates, field, stretch.leeway)
            )
        self._state = stretch.state
        self._depths.begin(stretch.state, peaks, self._span, stretch.leeway)
        for rung in _STURDY if self._stiff else [first, *_STURDY]:
            began, size = self._elapsed, np.abs(self._state).max()
            if rung.follows or not self._atol or rung.method != "BDF":
                yield from self._climb(rung, stretch, field)
            if self._elapsed == self._span:
                return
            if self._elapsed - began < 1e-10 * began and np.abs(self._state).max() / 1e6 > size:
                break  # it blows up, which no other method would get past
        if self._span - self._elapsed <= 16 * math.ulp(self._span):
            yield standing(stretch.start + self._elapsed, stretch.end, self._state)
        else:
            raise Stalled(stretch.start + self._elapsed, self._state, field.undefined)

    def _smallest_seed(
        self, state: Array, rates: Array, field: Guarded, leeway: Array | None
    ) -> float:
        """What an event has put in an empty compartment, or a flow in one that then multiplies."""
        is_empty = (self._depths.peaks == 0) & (True if leeway is None else leeway == 0)
        seeds = np.where(state == 0, rates * self._span, state) * is_empty
        if (is_faint := (state == 0) & (seeds != 0) & (np.abs(seeds) < self._scale)).any():
            seeds[is_faint] *= field.jacobian(0.0, state).diagonal()[is_faint] > 0
        return smallest_scale(seeds.tolist())

    def _climb(self, rung: Rung, stretch: Stretch, field: Guarded) -> Iterator[Steps]:
        """Legs by one method. A brief, loose one gets past a rise from next to nothing."""
        depths, brief = self._depths, BRIEF * self._span
        loose = self._atol or max(rung.floor * self._scale, 1e-150)
        was_brief = needs_rescue = False
        futile = 0
        self.methods[rung.method] = None
        while self._elapsed < self._span and self._taken < MOST_STEPS:
            began, state, field.origin = self._elapsed, self._state, stretch.start + self._elapsed
            with np.errstate(all="ignore"):
                follows = rung.follows and not self._atol
                depths.start_leg(state, loose, partial(field.jacobian, 0.0), follows=follows)
                is_brief = needs_rescue
                if depths.deep.any() and not was_brief:
                    is_swamped = field(0.0, state) / state * brief > 2
                    is_brief |= bool((depths.deep & is_swamped).any())
                if is_brief:
                    depths.stay_plain()
                length = min(self._span - began, brief if is_brief else math.inf)
                trickle = (1e5 if self._hold else 1e-3) * HELD / self._span
                solver = Solver(
                    rung.method,
                    InLogarithms(field, state, depths.deep, trickle)
                    if depths.deep.any()
                    else field,
                    state,
                    length,
                    rtol=self._rtol,
                    atol=depths.tolerances,
                    max_step=stretch.longest_step,
                )
            try:
                yield from self._leg(solver, stretch, length)
            finally:
                solver.release()
            if solver.failed:
                futile = futile + 1 if self._elapsed - began < 1e-4 * self._span else 0
            can_rescue = depths.deep.any() and futile < _MOST_FUTILE_LEGS
            if solver.unsuited or (solver.failed and not can_rescue):
                return
            was_brief, needs_rescue = is_brief, solver.failed

    def _leg(self, solver: Solver, stretch: Stretch, length: float) -> Iterator[Steps]:
        began, reached, goes_on = self._elapsed, 0.0, True
        while goes_on:
            edges = [self._elapsed]
            polynomials: list[Array] = []
            with np.errstate(all="ignore"):
                while goes_on and len(polynomials) < stretch.batch:
                    if edges[-1] - edges[0] > self._reach:
                        break
                    if (step := solver.step()) is None:
                        goes_on = False
                        break
                    time, state, polynomial = step
                    now = stretch.start + self._elapsed
                    if (cut := self._depths.review(now, polynomial, state)) is not None:
                        share, state = cut
                        time = time if share == 1 else reached + share * (time - reached)
                        polynomial *= share ** np.arange(len(polynomial))[:, None]
                    is_last = time == self._span - began
                    reached, self._state = time, state
                    self._elapsed = self._span if is_last else min(began + time, self._span)
                    polynomials.append(polynomial)
                    edges.append(self._elapsed)
                    goes_on = cut is None and time < length and self._elapsed < self._span
                    goes_on &= not (solver.failed or solver.unsuited)
            if polynomials:
                self._taken += len(polynomials)
                goes_on &= self._taken < MOST_STEPS
                times = np.minimum(stretch.start + np.array(edges), stretch.end)
                times[-1] = stretch.end if self._elapsed == self._span else times[-1]
                deep = self._depths.deep
                logarithmic = np.tile(deep, (len(polynomials), 1)) if deep.any() else None
                yield Steps(times, np.array(polynomials), self._state, logarithmic)
