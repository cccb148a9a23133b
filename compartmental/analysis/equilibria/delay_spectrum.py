"""The stability of an equilibrium of delay equations, by a pseudospectral method.

The past of each delayed signal is a polynomial through Chebyshev points (Breda, Maset and
Vermiglio, 2005), which turns the linearised equations into ordinary ones. A member of a fixed stay
is the integral of those who have entered and lasted. Its own differential equation would add a
mode that no run has.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.equilibria.spectrum import Spectrum, spectrum_of
from compartmental.analysis.equilibria.steady_state import Steady, fullest
from compartmental.equations.delays import pasts_in, steady_twin
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import Node, substitute

_FEWEST_POINTS, _MOST_POINTS, _LARGEST = 18, 200, 2000
_SPARE = 24
UNRESOLVED = -1e30
"""Stands for the endless roots further left, so that each spectrum on a branch is as long."""


def has_memory(system: System) -> bool:
    """Whether the rates, and not only outputs or events, depend on the past."""
    return bool(pasts_in(system.derivatives))


def steady_of(system: System, given: Given, time: float, weights: Array) -> Steady:
    if system.cached(has_memory):
        return DelayedSteady(system, given, time, weights)
    return Steady(steady_twin(system), given, time, weights)


class _Stay(NamedTuple):
    """A passage, by the places of its members, of their inflows' signals, and of its clock's."""

    members: list[int]
    entered: list[int]
    clock: int | None
    rates: dict[tuple[int, int], Node]


class _Linearisation:
    """The rates and the signals as functions of the state and of each value from the past.

    The signal of a clock is its hazard, and its past value is counted from its present one.
    """

    def __init__(self, system: System) -> None:
        tape, size, passages = system.tape, len(system.states), system.passages
        entered = [[_outermost(node) for node in system.lower(p.entered)] for p in passages]
        clocks = {_outermost(system.node(p.clocked)): p for p in passages if p.clocked is not None}
        pasts = pasts_in([*system.derivatives, *clocks, *(x for row in entered for x in row)])
        variables = [tape.state(size + at) for at in range(len(pasts))]
        swaps = {past.args[0]: tape.zero for past in clocks} | dict(
            zip(pasts, variables, strict=True)
        )
        signals = [system.node(clocks[x].hazard) if x in clocks else x.args[0] for x in pasts]
        self.signals = substitute(signals, swaps)
        own, now = set(system.pasts.values()), tape.time
        for at, past in enumerate(pasts):
            if past in own:  # as in the steady twin
                then = tape.apply("max", now - past.args[1], tape.apply("min", now, tape.zero))
                [self.signals[at]] = substitute([self.signals[at]], {now: then})
        self.lags = [past.args[1] for past in pasts]
        self.is_clock = np.array([past in clocks for past in pasts])
        rows = gradients(
            [*substitute(system.derivatives, swaps), *self.signals],
            [*system.state_nodes, *variables],
        )
        self._cells = [(row, column) for row, entries in enumerate(rows) for column in entries]
        self._slopes = [entry for entries in rows for entry in entries.values()]
        clock_of = {passage: pasts.index(past) for past, passage in clocks.items()}
        self.stays = [
            _Stay(
                [system.position[name] for name in passage.names],
                [pasts.index(past) for past in row],
                clock_of.get(passage),
                dict(zip(passage.rates, system.lower(passage.rates.values()), strict=True)),
            )
            for passage, row in zip(passages, entered, strict=True)
        ]

    def at(self, state: Array, time: float, given: Given) -> tuple[Array, Array, Array]:
        """The lags, the signals, and the slopes of the rates and then the signals."""
        lags = np.array(evaluate_arrays(self.lags, time, state, np.array(given)), dtype=float)
        point, levels = np.append(state, np.zeros(len(lags))), np.zeros(len(lags))
        for _ in range(len(lags) + 1):  # one signal may hold another
            before = levels
            levels = np.array(evaluate_arrays(self.signals, time, point, given), dtype=float)
            point[len(state) :] = np.where(self.is_clock, -levels * lags.clip(0, 1e30), levels)
            if (levels == before).all():
                break
        slopes = np.zeros((len(point), len(point)))
        if self._cells:
            slopes[*np.transpose(self._cells)] = evaluate_arrays(self._slopes, time, point, given)
        return lags, levels, slopes


def _outermost(node: Node) -> Node:
    return pasts_in([node])[-1]


class DelayedSteady(Steady):
    """The steady states are those of the ordinary twin, and only their stability differs."""

    has_memory = True

    def __init__(self, system: System, given: Given, time: float, weights: Array) -> None:
        super().__init__(steady_twin(system), given, time, weights)
        self._linear = system.cached(_Linearisation)

    def spectrum(self, state: Array, slopes: Array | None = None) -> Spectrum:
        """The roots nearest to the imaginary axis, and all to its right. NaN if out of reach."""
        if slopes is not None:  # from just inside a jump, where the past has no slope
            return self._unknown(state)
        return self.spectrum_without(state, np.zeros(len(state), dtype=bool))

    def spectrum_without(self, state: Array, absent: Any) -> Spectrum:
        """With some empty compartments held so."""
        with np.errstate(all="ignore"):
            inside = np.where((state == 0) & ~self.signed, 1e-100, state)
            lags, levels, slopes = self._linear.at(inside, self.time, self.given)
            if not (np.abs(slopes) < 1e30).all():
                return self._unknown(state)
            slopes[np.abs(slopes) < 1e-60] = 0.0
            slopes[np.flatnonzero(absent)] = slopes[:, np.flatnonzero(absent)] = 0.0
            # A delay of zero is not read from the past, and an endless one never ends.
            live = (lags > 0) & np.isfinite(lags)
            lags = np.where(live, lags, 0.0)
            slopes[:, len(state) + np.flatnonzero(~live)] = 0.0
            stays = [(s, self._during(s, levels)) for s in self._linear.stays if live[s.entered[0]]]
            fastest = _highest_frequency(slopes, len(state), self._linear.is_clock)
            swings = lags * max([fastest, *(np.abs(rates).max() for _, rates in stays)])
            wanted = np.where(live, _FEWEST_POINTS + np.ceil(0.7 * swings.clip(0, 1e6)), 0)
            most = min(_MOST_POINTS, _LARGEST // max(live.sum(), 1))
            if most < _FEWEST_POINTS:
                return self._unknown(state)
            past = _Past(slopes, lags, wanted.clip(0, most).astype(int), self._linear.is_clock)
            ties = [past.occupants(stay, rates, levels) for stay, rates in stays]
            members = [at for stay, _ in stays for at in stay.members]
            values, margins, _ = self._within(past, ties, members, state, slopes)
            reach = (0.8 * past.counts[live] / lags[live]).min(initial=np.inf)
        kept = (np.abs(values) <= reach) | (values.real > 0)
        values, margins = values[kept], margins[kept]
        spare = max(len(state) + _SPARE - len(values), 0)
        values, margins = np.append(values, [UNRESOLVED] * spare), np.append(margins, [0.0] * spare)
        found = Spectrum(values[: len(state) + _SPARE], margins[: len(state) + _SPARE])
        return found if found.growing or (wanted <= most).all() else self._unknown(state)

    def _during(self, stay: _Stay, levels: Array) -> Array:
        """The flows per head among the members of a stay, with losses negative."""
        rates = np.zeros((len(stay.members),) * 2)
        numbers = evaluate_arrays(list(stay.rates.values()), self.time, (), self.given)
        rates[*np.transpose(list(stay.rates))] = numbers
        return rates - np.eye(len(rates)) * (0.0 if stay.clock is None else levels[stay.clock])

    def _within(
        self, past: _Past, ties: list[Array], members: list[int], state: Array, slopes: Array
    ) -> Spectrum:
        """With the members of stays, and one compartment of each sum, in terms of the rest."""
        size = len(state)
        drift, gross = self.weights @ slopes[:size], np.abs(self.weights) @ np.abs(slopes[:size])
        sums = self.weights[(np.abs(drift) <= 1e-12 * gross).all(axis=1)]
        free = np.setdiff1d(np.arange(size), members)
        if len(sums) and np.linalg.matrix_rank(sums[:, free]) < len(sums):
            sums = sums[:0]
        gone = np.array([*members, *free[fullest(sums[:, free], state[free])[0]]], dtype=int)
        matrix = past.matrix
        if len(gone):
            kept = np.setdiff1d(np.arange(len(matrix)), gone)
            rows = np.vstack([*ties, np.pad(sums, ((0, 0), (0, len(matrix) - size)))])
            through = np.linalg.solve(rows[:, gone], rows[:, kept])
            matrix = matrix[np.ix_(kept, kept)] - matrix[np.ix_(kept, gone)] @ through
        values, margins, _ = spectrum_of(matrix, np.abs(matrix))
        # A sum that is conserved only together with what is on its way leaves a root at zero.
        others = np.sort(np.argsort(np.abs(values))[len(self.weights) - len(sums) :])
        return Spectrum(values[others], margins[others])

    def _unknown(self, state: Array) -> Spectrum:
        return Spectrum(np.full(len(state) + _SPARE, np.nan), np.zeros(len(state) + _SPARE))


class _Past:
    """The linear equations of the state, followed by each signal at its points in the past."""

    def __init__(self, slopes: Array, lags: Array, counts: Any, is_clock: Any) -> None:
        size = len(slopes) - len(lags)
        self.counts, self._lags, ends = counts, lags, size + np.cumsum(counts)
        self._points = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]
        live = np.flatnonzero(counts)
        wide = np.zeros((len(slopes), ends[-1]))
        wide[:, :size], wide[:, ends[live] - 1] = slopes[:, :size], slopes[:, size + live]
        self._signals = wide[size:]
        self.matrix = np.zeros((ends[-1], ends[-1]))
        self.matrix[:size] = wide[:size]
        for at in live:
            own, ageing = self._points[at], _chebyshev(counts[at])[1][1:] / lags[at]
            entering = -np.ones(counts[at]) if is_clock[at] else ageing[:, 0]
            self.matrix[own] = np.outer(entering, self._signals[at])
            self.matrix[own, own] += ageing[:, 1:]

    def occupants(self, stay: _Stay, rates: Array, levels: Array) -> Array:
        """Rows that are zero when each member holds those who have entered and lasted."""
        from scipy.linalg import expm

        first = stay.entered[0]
        ages, _, shares = _chebyshev(self.counts[first])
        lasting = expm(rates * (ages * self._lags[first])[:, None, None])
        lasting *= (shares * self._lags[first])[:, None, None]
        rows = lasting[0] @ self._signals[stay.entered]
        for origin, signal in enumerate(stay.entered):
            rows[:, self._points[signal]] += lasting[1:, :, origin].T
        if stay.clock is not None:
            rows[:, self._points[stay.clock]] += (lasting[1:] @ levels[stay.entered]).T
        rows[np.arange(len(rows)), stay.members] -= 1
        return np.asarray(rows)


@lru_cache(maxsize=64)
def _chebyshev(count: int) -> tuple[Array, Array, Array]:
    """Ages from 0 to 1, the derivative by time of values at those ages, and quadrature weights."""
    from numpy.polynomial import chebyshev

    x = np.cos(math.pi * np.arange(count + 1) / count)
    inverse = np.linalg.inv(chebyshev.chebvander(x, count))
    derivative = 2 * chebyshev.chebvander(x, count - 1) @ chebyshev.chebder(inverse)
    derivative -= np.diag(derivative.sum(axis=1))  # so that a constant has none, to the last digit
    areas = chebyshev.chebval(1.0, chebyshev.chebint(inverse, lbnd=-1))
    return (1 - x) / 2, np.asarray(derivative, dtype=float), areas / 2


def _highest_frequency(slopes: Array, size: int, is_clock: Any) -> float:
    """Above it, a signal comes back too weak round its loop for any root to cross the axis."""
    from scipy.linalg import schur, solve_triangular

    direct, reading = slopes[:size, :size], slopes[:size, size:]
    triangle, basis = schur(direct, output="complex")
    into, out_of = basis.conj().T @ reading, slopes[size:, :size] @ basis
    top = 4 * np.abs(np.linalg.eigvals(np.abs(slopes[:size]) @ _paths(slopes, size))).max()
    ringing = np.abs(np.diag(triangle).imag) * (1 + 1e-6)
    for speed in sorted([*top * 0.7 ** np.arange(40), *ringing[ringing > 0]], reverse=True):
        if speed > 0:
            answer = solve_triangular(1j * speed * np.eye(size) - triangle, into)
            gains = np.abs(out_of @ answer + slopes[size:, size:])
            gains[is_clock] *= 2 / speed
            if not np.isfinite(gains).all() or np.abs(np.linalg.eigvals(gains)).max() > 0.7:
                return float(speed)
    return 0.0


def _paths(slopes: Array, size: int) -> Array:
    """How strongly the state and each value from the past can answer to the state."""
    nested = np.abs(slopes[size:, size:])
    signals = np.linalg.solve(np.eye(len(nested)) - nested, np.abs(slopes[size:, :size]))
    return np.vstack([np.eye(size), signals])
