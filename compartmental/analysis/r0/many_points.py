"""R0 at many sets of values at once.

It follows the steps of `next_generation` on arrays, whose last axis runs over the points. A point
that is not plain gets NaN, and is left for `next_generation`, which alone words errors and doubts.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from compartmental.analysis.r0 import population_doubts as doubts
from compartmental.analysis.r0.disease_free import Hold, Rest, demography_of
from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.linearising import NEGLIGIBLE, NUDGE
from compartmental.analysis.r0.next_generation import transmission_of, without_tallies
from compartmental.analysis.r0.signals import signals_in
from compartmental.analysis.r0.stacks import (
    Stack,
    by_columns,
    is_z_matrix,
    settle_linear,
    slopes_of,
    solve_m_matrices,
)
from compartmental.blocks.expressions import as_number
from compartmental.engine.events import is_valid
from compartmental.engine.fields import Field
from compartmental.equations.delays import has_delays
from compartmental.equations.evaluation import Array, at_points, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, Node, static_inputs

_MOST_STATES, _MOST_NUMBERS = 150, 2**20
_SURE = 0.999
"""A point is doubted, or cleared of a doubt, only by a margin, so that rounding never decides."""


def many_points(
    system: System, infected: object, new: object, at: Any, time: object
) -> ManyPoints | None:
    """None where every point needs a look of its own."""
    if len(system.states) > _MOST_STATES or has_delays(system) or system.blueprint.events:
        return None
    system = without_tallies(system)
    transmission = transmission_of(system, infected, new)
    if time is None and signals_in(system.derivatives):
        return None
    if any(node.depends & STATE for node in transmission.arrivals[1].outputs):
        return None
    if at is not None and not (
        isinstance(at, Mapping)
        and set(system.states) - set(transmission.infected) <= at.keys() <= set(system.states)
    ):
        return None
    levels = (
        [as_number(at.get(x, 0.0), f"The level of {x!r}") for x in system.states] if at else None
    )
    return ManyPoints(transmission, levels, 0.0 if time is None else as_number(time, "The time"))


class ManyPoints:
    def __init__(self, transmission: Transmission, levels: list[float] | None, time: float) -> None:
        self._transmission, self._levels, self._time = transmission, levels, time

    def __call__(self, given: Sequence[Any], count: int) -> tuple[Array, Any]:
        """R0, and whether it is in doubt. Each of `given` is a number, or an array by point."""
        doubted = np.empty(count, dtype=bool)
        values, size = np.empty(count), _MOST_NUMBERS // len(self._transmission.system.states) ** 2
        for first in range(0, count, size):
            part = slice(first, first + size)
            some = at_points(given, part)
            with np.errstate(all="ignore"):
                points = _Points(self._transmission, some, len(values[part]), self._time)
                values[part], doubted[part] = points.r0(self._levels)
        return values, doubted


class _Points:
    def __init__(self, transmission: Transmission, given: list[Any], count: int, time: float):
        self._transmission, self._system = transmission, transmission.system
        self._given, self._count, self._time = given, count, time

    def r0(self, levels: list[float] | None) -> tuple[Array, Any]:
        system, demography = self._system, demography_of(self._transmission)
        initial = self._values(system.initial_nodes)
        plain = is_valid(system, self._given, running=False) & (initial >= 0).all(axis=0)
        plain &= np.isfinite(initial).all(axis=0)
        for forcing in system.blueprint.forcings.values():
            if domain := forcing.domain():
                first, last = self._values(system.at_outset(system.lower(domain)))
                plain &= (first <= self._time) & (self._time <= last)
        if levels is not None:
            plain &= min(levels) >= 0
            r0 = self._r0_of(*self._matrices(stacked(levels, self._count)))
            return np.where(plain, r0, np.nan), False
        start = self._handed_back(initial)
        field, linear = demography.held_field(Hold(piled=self._transmission.movements.graves))
        state, slopes = start, None
        if (moving := self._values(field.outputs, start).any(axis=0)).any():
            if linear:
                slopes = slopes_of(field, self._time, start, self._given)
                state = settle_linear(lambda x: self._values(field.outputs, x), slopes, start)
            elif rest := self._shared_rest(field, start):
                state = stacked(rest.state.tolist(), self._count)
                slopes = slopes_of(
                    field, self._time, stacked(rest.unrounded.tolist(), self._count), self._given
                )
            else:
                plain &= ~moving
        rows = demography.rows_of(list(self._transmission.movements.susceptible))
        plain &= ((state[rows] > 0) | (start[rows] == 0)).all(axis=0)
        plain &= ~self._may_be_shed(initial, start)
        F, V = self._matrices(state)
        r0 = self._r0_of(F, V)
        if self._transmission.linearised.has_corners:
            plain &= r0 > 0
        score = 0.0 if slopes is None else self._far_off(start, state, slopes, (F, V), r0)
        plain &= np.isfinite(state).all(axis=0) & ((score < _SURE) | (score > 1 / _SURE))
        return np.where(plain, r0, np.nan), score > 1

    def _values(self, nodes: Sequence[Node], state: Any = ()) -> Array:
        return stacked(evaluate_arrays(nodes, self._time, state, self._given), self._count)

    def _shared_rest(self, field: Field, start: Array) -> Rest | None:
        """Equations that are not linear are followed once, if no point differs in them."""
        inputs = np.vstack([self._values(static_inputs(field.outputs)), start])
        if (inputs != inputs[:, :1]).any():
            return None
        given = [float(x[0]) if isinstance(x, np.ndarray) else x for x in self._given]
        hold = Hold(piled=self._transmission.movements.graves)
        return demography_of(self._transmission).settled(
            hold, given, self._time, start[:, 0].copy()
        )

    def _handed_back(self, initial: Array) -> Array:
        state, position = initial.copy(), self._system.position
        state[self._transmission.rows] = 0.0
        for name, origins in self._transmission.movements.origins.items():
            sizes = initial[rows := [position[origin] for origin in origins]]
            shares = np.where(sizes.any(axis=0), sizes / sizes.sum(axis=0), 1 / max(len(rows), 1))
            state[rows] += initial[position[name]] * shares
        return state

    def _matrices(self, state: Array) -> tuple[Stack, Stack]:
        field, rows = self._transmission.linearised, self._transmission.rows
        extended = np.vstack([state, np.zeros((len(rows), self._count))])
        if field.has_corners:
            extended[rows] = np.where(state[rows] == 0, NUDGE, state[rows])
        both = slopes_of(field, self._time, extended, self._given, first=len(state))
        if field.has_corners:
            both[np.abs(both) < NEGLIGIBLE] = 0.0
            both[np.abs(both) > 1 / NEGLIGIBLE] = np.nan
        return both[: len(rows)], -both[len(rows) :]

    def _r0_of(self, F: Stack, V: Stack) -> Array:
        rows = np.flatnonzero(F.any(axis=(1, 2)))
        right = np.zeros((len(V), len(rows) + 1, self._count))
        right[rows, np.arange(len(rows))], right[:, -1] = 1.0, 1.0
        solution = solve_m_matrices(V, right)
        K = np.einsum("ijp,jkp->pik", F[rows], solution[:, :-1])
        plain = is_z_matrix(V) & (F >= 0).all(axis=(0, 1)) & np.isfinite(K).all(axis=(1, 2))
        plain &= (by_columns(np.abs(V), solution[:, -1]) < 1e10).all(axis=0)
        r0 = np.full(self._count, np.nan)
        r0[plain] = np.abs(np.linalg.eigvals(K[plain])).max(axis=1, initial=0.0)
        return r0

    def _may_be_shed(self, initial: Array, start: Array) -> Any:
        movements, position = self._transmission.movements, self._system.position
        found = np.zeros(self._count, dtype=bool)
        for name in movements.dead_ends:
            hosts = start[[position[each] for each in movements.origins[name]]].sum(axis=0)
            found |= initial[position[name]] > _SURE * doubts.FAR * hosts
        return found

    def _far_off(
        self, start: Array, state: Array, slopes: Stack, matrices: tuple[Stack, Stack], r0: Array
    ) -> Array:
        """Above 1 where `doubts_of_population` finds the population far off, and else below."""
        worst, later = np.zeros(self._count), None
        coarse, fine = (
            self._system.cached(doubts.Groups, self._transmission, x) for x in (False, True)
        )
        for groups in [coarse] if fine.names == coarse.names else [coarse, fine]:
            now, then = groups.totals(start), groups.totals(state)
            gaps = np.abs(now - then) / np.maximum(np.maximum(now, then), 1e-300)
            score = gaps.max(axis=0, initial=0.0) / doubts.FAR
            score *= groups is coarse or groups.are_filled(start)
            if (score > _SURE).any():
                present = self._r0_of(*self._matrices(groups.resized(state, start)))
                allowed = doubts.MATTERS * np.maximum(present, r0) + 1e-300
                score = np.where(score < _SURE, 0, np.minimum(score, abs(present - r0) / allowed))
            if (score > _SURE).any():
                if later is None:
                    later = state + self._left_after_waiting(start - state, slopes, *matrices, r0)
                left = self._r0_of(*self._matrices(groups.resized(state, later))) - r0
                allowed = doubts.MATTERS * np.maximum(r0, doubts.MATTERS * present)
                score = np.where(score < _SURE, 0, np.minimum(score, abs(left) / allowed))
            worst = np.maximum(worst, score)
        return worst

    def _left_after_waiting(self, gap: Array, slopes: Stack, F: Stack, V: Stack, r0: Array) -> Any:
        """`on_the_way`, for some of the generations of `generation_time`."""
        leaving = np.einsum("iip->ip", V)
        hazard = 1e-5 * leaving.min(axis=0)
        lower = self._r0_of(F, V + hazard * np.eye(len(V))[..., None])
        generation = np.maximum(np.log(r0 / lower) / hazard, 1 / leaving.max(axis=0))
        generation = np.where(r0 == 0, 1 / leaving.min(axis=0), generation)
        identity, steps = np.eye(len(gap))[..., None], 8
        matrix = identity - doubts.GENERATIONS_TO_WAIT * generation / steps * slopes
        inverse = solve_m_matrices(matrix, np.broadcast_to(identity, matrix.shape))
        for _ in range(steps):
            gap = by_columns(inverse, gap)
        return gap
