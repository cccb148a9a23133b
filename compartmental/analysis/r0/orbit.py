"""The cycle on which a periodic model settles with no infection."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from compartmental.analysis.r0.cycle import Cycle, Cycling, after, with_targets
from compartmental.analysis.r0.floquet import EDGE, Cells, Periodic
from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.blocks.events import Event
from compartmental.engine.schedule import Scheduler
from compartmental.engine.trajectory import Trajectory, make_request
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import Given, System
from compartmental.equations.tape import Node

_RTOL, _NEUTRAL, _SETTLED, _GONE = 1e-12, 1e-8, 1e-8, 1e-13
_MOST_FOLLOWED, _MOST_ROUNDS, _FOR_EVER = 150, 120, 1e17


class Lap:
    """One period with no infection, from one state.

    Attributes:
        first: The state at its start, and `last` that at its end.
        given: The values at its start, and `final_given` those at its end.
    """

    def __init__(
        self,
        transmission: Transmission,
        cycle: Cycle,
        rates: Sequence[Node],
        given: Given,
        state: Array,
    ) -> None:
        self.transmission, self.cycle, self.rates = transmission, cycle, tuple(rates)
        untimed = cycle._replace(period=0.0, start=0.0, lead=())  # so that a sweep shares one
        self.system = system = transmission.system.cached(
            Cycling, transmission, untimed, self.rates
        )
        count = len(system.blueprint.parameters)
        self.first, self.given = state, [*given[:count], *state.tolist()]
        # It sets off a hair early, so that an event at the turn of the period acts once.
        hair = EDGE * (abs(cycle.start) + cycle.period) * bool(cycle.events)
        limits = [f.domain() for f in system.blueprint.forcings.values()]
        lows = system.at_outset(system.lower(pair[0] for pair in limits if pair))
        self.start = float(max([cycle.start - hair, *evaluate_arrays(lows, 0.0, (), given)]))
        self.end = cycle.start + cycle.period - hair
        self._is_still = not cycle.events and all(rate is system.tape.zero for rate in rates)
        self.last, self.final_given = state, self.given
        if not self._is_still:
            request = make_request(self.end, None, self.start, _RTOL, points=2)
            self._run = Trajectory(system, self.given, request)
            self.last = self._run.states[-1]
            self.final_given = list(self._run.moments()[-1][0][: len(self.given)])

    def following(self, state: Array) -> Lap:
        return Lap(self.transmission, self.cycle, self.rates, self.final_given, state)

    def states(self, times: Array) -> Array:
        """A row for each time."""
        if self._is_still:
            return np.tile(self.first, (len(times), 1))
        order = np.argsort(times)
        return np.asarray(self._run.solution.states(times[order])[np.argsort(order)])

    def values(self, times: Array) -> list[Any]:
        """The given values. Those that events set are arrays."""
        given: list[Any] = list(self.given)
        for name in self.system.blueprint.reassigned:
            segments, slot = self._run.solution.segments, self.system.slot[name]
            at = np.searchsorted([segment.steps.edges[0] for segment in segments], times, "right")
            given[slot] = np.array([segment.inputs[slot] for segment in segments])[at - 1]
        return given

    @cached_property
    def samples(self) -> Array:
        return self.states(np.union1d(np.linspace(self.start, self.end, 50), self._middles))

    @cached_property
    def edges(self) -> Array:
        """The times at which anything is known to jump."""
        plans = (self.system, self.transmission.system)
        times = [s.cached(Scheduler).plan(self.given, self.start, self.end).stops for s in plans]
        if not self._is_still:
            ends = self._run.solution.segments
            times.append([a.end for a, b in pairwise(ends) if a.inputs != b.inputs])
        edges = np.unique(np.concatenate(times))
        edges = edges[np.append(True, np.diff(edges) > 10 * EDGE * np.abs(edges).max())]
        edges[[0, -1]] = max(self.cycle.start, self.start), self.end
        return np.asarray(edges, dtype=float)

    @cached_property
    def _middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def jumps(self, rows: Sequence[int]) -> list[tuple[float, Array]]:
        """What each event does to a small change in some compartments."""
        system, found = self.transmission.system, []
        place = {system.states[row]: at for at, row in enumerate(rows)}
        if all(place.keys().isdisjoint(x.name for x in e.set) for e in self.cycle.events):
            return []
        healthy = system.slot.keys() - set(self.transmission.infected)
        for time, events in self._firings():
            before = np.array([max(time - EDGE * abs(self.end), self.start)])
            state = self.first if before[0] == self.start else self.states(before)[0]
            given = [float(np.ravel(x)[0]) for x in self.values(before)]
            given = self.given if before[0] == self.start else given
            for event in events:
                own, jump = with_targets(event, set(place)), np.eye(len(rows))
                values = self.system.lower(own.set.values())
                slopes = gradients(values, [system.state_nodes[row] for row in rows])
                for target, row in zip(own.set, slopes, strict=True):
                    numbers = evaluate_arrays(list(row.values()), time, state, given)
                    jump[place[target.name]] = 0.0
                    jump[place[target.name], list(row)] = numbers
                found.append((time, jump))
                state, given = after(self.system, with_targets(event, healthy), time, state, given)
        return found

    def _firings(self) -> list[tuple[float, list[Event]]]:
        plan = self.system.cached(Scheduler).plan(self.given, self.start, self.end)
        names = {time: [event.name for event in events] for time, events in plan.events.items()}
        for event in self.cycle.events:
            if event.when is not None:
                middles, condition = self._middles, self.system.lower([event.when])
                [holds] = stacked(
                    evaluate_arrays(condition, middles, (), self.values(middles)), len(middles)
                )
                for time in self.edges[:-1][holds > np.roll(holds, 1)].tolist():
                    names.setdefault(time, []).append(event.name)
        events = self.cycle.events
        return [(t, [e for e in events for n in names[t] if n == e.name]) for t in sorted(names)]

    def linearised(
        self, slopes: Slopes, rows: Sequence[int], states: Callable[[Array], Array]
    ) -> Periodic:
        """The equations for a small change in some compartments, around `states`."""

        def entries(times: Array) -> Array:
            values = evaluate_arrays(nodes, times, states(times).T, self.values(times))
            return stacked(values, len(times)).T

        nodes = self.cycle.convert(slopes.nodes)
        return Periodic(len(rows), slopes.cells, entries, self.edges, self.jumps(rows))

    @cached_property
    def response(self) -> Periodic:
        """How a small change in the state carries on."""
        slopes = self.transmission.system.cached(_own_slopes, self.rates)
        equations = self.linearised(slopes, range(len(self.first)), self.states)
        # These only steer, so an infinite slope, as of a root at zero, can go.
        finite = lambda t: np.nan_to_num(equations.entries(t), posinf=0, neginf=0)  # noqa: E731
        return Periodic(equations.size, slopes.cells, finite, self.edges, equations.jumps)


class Slopes:
    """The entries of a Jacobian that are not zero. The outputs in `fresh` are those of F."""

    def __init__(
        self, outputs: Sequence[Node], variables: Sequence[Node], fresh: Sequence[Node] = ()
    ) -> None:
        found = [
            (row, column, is_fresh, node)
            for is_fresh, group in ((False, outputs), (True, fresh))
            for row, partials in enumerate(gradients(group, variables))
            for column, node in partials.items()
        ]
        rows, columns, kinds = np.array([cell[:3] for cell in found], dtype=int).reshape(-1, 3).T
        self.cells, self.nodes = Cells(rows, columns, kinds > 0), [cell[3] for cell in found]


def _own_slopes(system: System, rates: tuple[Node, ...]) -> Slopes:
    return Slopes(rates, system.state_nodes)


def first_lap(
    transmission: Transmission,
    cycle: Cycle,
    rates: Sequence[Node],
    given: Given,
    start: Array,
    sized: Sequence[list[int]] = (),
) -> Lap:
    """The first in which every event has begun. The rows in `sized` keep their total until then."""
    state = start
    for count, events in cycle.lead:
        for _ in range(min(count, _MOST_FOLLOWED)):
            lap = Lap(transmission, cycle._replace(events=events), rates, given, state)
            state, given = _rescaled(lap, sized, start), lap.final_given
    return Lap(transmission, cycle, rates, given, state)


def _rescaled(lap: Lap, sized: Sequence[list[int]], start: Array) -> Array:
    end = lap.last.copy()
    for rows in sized:
        end[rows] *= start[rows].sum() / (end[rows].sum() or 1.0)
    return end


def settled(lap: Lap, sized: Sequence[list[int]], *, linear: bool) -> tuple[Lap, bool]:
    """A lap that ends where it began, and whether one was found.

    It takes ever longer implicit steps in the number of periods, which keep each conserved sum and
    end as Newton's method. The rows in `sized` are brought back to their total after each lap.
    """
    start = lap.first
    sizes = np.where(start != 0, np.abs(start), np.abs(start[start != 0]).min(initial=1.0))
    signed = np.array([c.signed for c in lap.system.blueprint.compartments.values()])
    for _ in range(1 if linear else _MOST_FOLLOWED):  # there may be several attractors
        end = _rescaled(lap, sized, start)
        if (
            np.allclose(end, lap.first, rtol=1e-4, atol=0)
            or (np.abs(end) > 1e12 * sizes.max()).any()
        ):
            break
        lap = lap.following(end)
    stride, has_leapt = _FOR_EVER if linear else 4.0, False
    for _ in range(_MOST_ROUNDS):
        end, highest = _rescaled(lap, sized, start), np.abs(lap.samples).max(axis=0)
        if highest.max() > 1e12 * sizes.max():
            break
        repeats = np.allclose(
            lap.given[: -len(end)], lap.final_given[: -len(end)], _SETTLED, 0, True
        )
        gone = (highest == 0) | ((highest <= _GONE * sizes) & (np.abs(end) < np.abs(lap.first)))
        live = np.flatnonzero(~gone)
        scale = np.maximum(np.abs(end), np.abs(lap.first))
        scale = np.where(scale > 0, scale, highest)[live]
        gap = (end - lap.first)[live] / scale
        if repeats and np.abs(gap).max(initial=0.0) <= (10 * _RTOL if has_leapt else 1e-15):
            return lap.following(np.where(gone, 0.0, end)) if highest[gone].any() else lap, True
        matrix = _monodromy(lap, sized, end)[np.ix_(live, live)] * scale / scale[:, None]
        if not np.isfinite(matrix).all():
            break
        multipliers = np.linalg.eigvals(matrix)
        excess = np.abs(multipliers).max(initial=0.0) - 1
        stride = min(8 * stride, 0.5 / excess if excess > _NEUTRAL else _FOR_EVER)
        lag = np.eye(len(live)) - matrix
        kept = np.linalg.svd(lag)[0][:, len(live) - (np.abs(multipliers - 1) < _NEUTRAL).sum() :]
        drift, state = kept @ (kept.T @ gap), end.copy()
        while stride > 1:
            step = np.linalg.solve(lag + np.eye(len(live)) / stride + kept @ kept.T, gap - drift)
            trial = lap.first[live] + step * scale
            if (signed[live] | (trial >= -1e-9 * scale)).all():
                state[live] = np.where(signed[live], trial, np.maximum(trial, 1e-12 * end[live]))
                if repeats and stride > 1e8 and np.abs(step).max(initial=0.0) <= _SETTLED:
                    state[gone] = 0.0
                    return lap.following(state), bool(np.abs(drift).max(initial=0) <= _SETTLED)
                break
            stride /= 4
        stride, has_leapt, lap = max(stride, 1.0), stride > 1e8, lap.following(state)
    return lap, False


def _monodromy(lap: Lap, sized: Sequence[list[int]], end: Array) -> Array:
    equations = lap.response.resolved()
    if len(equations.cells.rows):
        equations = equations.following(1.0, 0.5)
    matrix, scale = equations.monodromy()
    matrix = matrix * math.exp(min(scale, 600.0))
    for rows in sized:
        if total := lap.last[rows].sum():
            own = matrix[rows] * end[rows].sum() / total
            matrix[rows] = own - np.outer(end[rows], own.sum(axis=0)) / end[rows].sum()
    return np.asarray(matrix)
