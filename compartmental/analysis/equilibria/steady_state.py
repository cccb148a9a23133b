"""The equations of a steady state, within the conserved totals, at one set of values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from compartmental.analysis.checks.conservation import invariants
from compartmental.analysis.equilibria.spectrum import Spectrum, spectrum_of
from compartmental.analysis.equilibria.turnover import turnover
from compartmental.analysis.r0.linearising import jacobian_from_inside
from compartmental.engine.fields import BoundField, dense, right_hand_side
from compartmental.equations.delays import has_delays, steady_twin, without_delays
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE
from compartmental.errors import ModelError, listed
from compartmental.network.tallies import read_by_rates, sinks, without_counting

_MOST_ROUNDS = 8
_TRACE = 1e-100  # stands in for zero, to be on the positive side of a corner


def conserved_weights(system: System, given: Given, time: float) -> Array:
    """A row for each sum that the flows conserve at these very values, and at this time."""
    original, system = system, steady_twin(system)
    names = system.blueprint.parameters
    values = {name: x for name, x in zip(names, given, strict=False) if not math.isnan(x)}
    for name, forcing in system.blueprint.forcings.items():
        node = system.node(forcing)
        if node.depends < STATE and evaluate_arrays([node], time, (), given)[0] == 0:
            values[name] = 0.0
    if has_delays(original):
        _refuse_hidden_totals(original, values)
    return weights_under(system, values)


def _refuse_hidden_totals(system: System, values: Mapping[str, float]) -> None:
    """A sum may be conserved only with what is on its way, which no compartment holds."""
    sums = [invariants(each, values, events=False) for each in (system, without_delays(system))]
    if len(sums[0]) < len(sums[1]):
        names = {system.states[at] for each in sums[1] if each not in sums[0] for at in each}
        raise ModelError(
            f"What {listed(sorted(names))} gain and lose differs only by cm.delayed, so their "
            "equilibrium depends on the past before the start. Give the wait a compartment of "
            "its own with with_fixed_stay, or take the end of a long run."
        )


def weights_under(system: System, values: Mapping[str, float]) -> Array:
    """A row for each sum that the flows conserve at these values, whatever the others are."""
    sums = invariants(system, values, events=False)
    weights = np.zeros((len(sums), len(system.states)))
    for row, vector in enumerate(sums):
        weights[row, list(vector)] = [float(weight) for weight in vector.values()]
    return weights


def piling_up(system: System) -> set[str]:
    """Where newcomers end up for good, as the dead do, and which nothing else depends on."""
    blueprint, graph = system.blueprint, system.graph
    flows, blocks = blueprint.flows, blueprint.compartments
    ends = {n for n in sinks(blueprint) if not (blocks[n].infected or blocks[n].signed)}
    ends = {n for n in ends if all(flows[flow].consumes for flow in graph.predecessors(n))}
    inflows = [name for name, flow in flows.items() if not flow.consumes]
    if not (ends and inflows):
        return set()
    reached = {name for layer in nx.bfs_layers(graph, inflows) for name in layer}
    return (ends & reached) - read_by_rates(blueprint, ends)


def able_to_rest(system: System) -> System:
    """What piles up for ever would leave the rest no equilibrium. Here it stays put."""
    return system.cached(_not_piling) if system.cached(piling_up) else system


def _not_piling(system: System) -> System:
    return System(without_counting(system.blueprint, system.cached(piling_up)))


def _signed(system: System) -> Any:
    return np.array([block.signed for block in system.blueprint.compartments.values()])


def _invaders(system: System) -> list[int]:
    blocks = system.blueprint.compartments.values()
    infected = [at for at, block in enumerate(blocks) if block.infected]
    return infected or [at for at, block in enumerate(blocks) if not block.signed]


class Steady:
    """No test here compares one compartment's level or rate with that of another."""

    has_memory = False

    def __init__(self, system: System, given: Given, time: float, weights: Array) -> None:
        self.system, self.given, self.time, self.weights = system, given, time, weights
        self.field = system.cached(right_hand_side).bind(given)
        self.initial = np.array(system.initial_state(given), dtype=float)
        self.totals = weights @ self.initial
        self.signed = system.cached(_signed)

    def residual(self, state: Array) -> Array:
        return np.concatenate([self.field(self.time, state), self.weights @ state - self.totals])

    def slopes(self, state: Array) -> Array:
        return np.vstack([dense(self.field.jacobian(self.time, state)), self.weights])

    def jacobian(self, state: Array) -> Array:
        """As a few more of the infected would find it, or a few more of anything if none are."""
        field, rows = self.system.cached(right_hand_side), self.system.cached(_invaders)
        matrix = dense(jacobian_from_inside(field, self.given, self.time, state, rows))
        if np.isnan(matrix).any():  # I * sqrt(I) has the slope 0 * inf at zero, but a limit there
            near = dense(self.field.jacobian(self.time, np.where(state == 0, _TRACE, state)))
            near = np.where(np.abs(near) < 1e-30, 0.0, np.where(np.abs(near) < 1e30, near, np.nan))
            matrix = np.where(np.isnan(matrix), near, matrix)
        return matrix

    @cached_property
    def _turnover(self) -> BoundField:
        return self.system.cached(turnover).bind(self.given)

    def gross_slopes(self, state: Array) -> Array:
        """How large each entry of the Jacobian would be if gains and losses did not cancel."""
        inside = np.where(self.signed & (state == 0), _TRACE, state)
        return _sizes(dense(self._turnover.jacobian(self.time, inside)))

    def _gross(self, state: Array) -> Array:
        gross = _sizes(self.slopes(state)) @ np.abs(state)
        gross[: len(state)] += _sizes(self._turnover(self.time, state))
        return gross

    def blur(self, state: Array) -> Array:
        """The largest shift of a steady state that rounding could hide, as at a multiple root."""
        shift, present = np.zeros_like(state), np.flatnonzero(state)
        with np.errstate(all="ignore"):
            matrix = (self.slopes(state) * state)[:, present] / self._gross(state)[:, None]
        if len(present):
            matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
            _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
            shift[present] = 3e-14 / max(singular[-1], 3e-10) * directions[-1] * state[present]
        return shift

    def misfit(self, state: Array) -> Array:
        """Each residual as a share of the flows that make it up. NaN counts as infinite."""
        with np.errstate(all="ignore"):
            gaps, gross = np.abs(self.residual(state)), self._gross(state)
            return np.where(gaps == 0, 0.0, np.where(np.isnan(gaps), np.inf, gaps / gross))

    def holds(self, state: Array, tolerance: float = 1e-9) -> bool:
        """Whether every rate is rounding, beside the flows that make it up."""
        return bool((self.misfit(state) <= tolerance).all())

    def refine(self, state: Array, steps: int = 12) -> Array | None:
        """Newton's method on the compartments that are not empty."""
        state, present, step = state.copy(), np.flatnonzero(state), np.zeros(1)
        with np.errstate(all="ignore"):
            for _ in range(steps if len(present) else 0):
                if self.holds(state, 1e-15 if step.any() else 1e-16):
                    return state
                matrix = self.slopes(state)[:, present] * np.abs(state[present])
                gaps = self.residual(state)
                if not np.isfinite(matrix.sum() + gaps.sum()):
                    return None
                step = scaled_solve(matrix, gaps)
                state[present] -= np.abs(state[present]) * step
                if np.abs(step).max() < 1e-12:
                    break
        # Beside a fast exchange, a state can nearly balance and still be far from rest.
        return state if self.holds(state, 1e-9 if np.abs(step).max() < 1e-6 else 1e-14) else None

    def sizes(self, *states: Array) -> Array:
        """A typical level for each compartment, in its own unit, given some states of interest."""
        sizes: Array = np.abs([*states, self.initial]).max(axis=0)
        with np.errstate(all="ignore"):
            for rounds_left in reversed(range(_MOST_ROUNDS)):
                if sizes.all():
                    break
                slopes = self.gross_slopes(sizes)
                flows = _sizes(self._turnover(self.time, sizes))
                # The level that its inflow would keep up, or that a conserved sum has room for.
                room = (np.abs(self.weights) @ sizes)[:, None] / np.abs(self.weights)
                found = _least(np.vstack([flows / np.diag(slopes), room]))
                if not found[sizes == 0].any():  # the level at which it would matter to others
                    found = _least(flows[:, None] / slopes)
                if not found[sizes == 0].any():
                    found = np.ones_like(sizes)
                if not rounds_left:  # the rest of a long chain is taken to be like its last link
                    found = np.where(found > 0, found, found[sizes == 0].max())
                sizes = np.where(sizes > 0, sizes, found)
        return sizes

    @cached_property
    def initial_sizes(self) -> Array:
        return self.sizes()

    def spectrum_inside(self, state: Array) -> Spectrum | None:
        """Just inside the edge, if a rate jumps or is infinitely steep as a compartment empties."""
        if state.all():
            return None
        matrix, is_singular = self.slopes_inside(state)
        return self.spectrum(state, matrix) if is_singular else None

    def slopes_inside(self, state: Array) -> tuple[Array, bool]:
        """The Jacobian, and whether any column had to be taken from just inside the edge."""
        with np.errstate(all="ignore"):
            matrix, rates = self.jacobian(state), self.field(self.time, state)
            is_singular = False
            if np.isfinite(matrix).all() and not self.system.cached(right_hand_side).has_corners:
                return matrix, False
            for at in np.flatnonzero((state == 0) & ~self.signed).tolist():
                unit = np.eye(1, len(state), at)[0] * self.initial_sizes[at]
                jumps = abs(self.field(self.time, state + _TRACE * unit)[at]) > 1e-30 * unit[at]
                if jumps or not np.isfinite(matrix[:, at]).all():
                    change = self.field(self.time, state + 1e-12 * unit) - rates
                    matrix[:, at], is_singular = change / (1e-12 * unit[at]), True
        return matrix, is_singular

    def spectrum(self, state: Array, slopes: Array | None = None) -> Spectrum:
        """With the fullest compartment of each conserved sum written in terms of the others.

        That keeps the zeros of the empty ones in place, and so their eigenvalues exact.
        """
        with np.errstate(all="ignore"):
            matrix = self.jacobian(state) if slopes is None else slopes
            gross = np.maximum(np.abs(matrix), self.gross_slopes(state))
            if len(self.weights):
                gone, kept = fullest(self.weights, state)
                through = np.linalg.solve(self.weights[:, gone], self.weights[:, kept])
                direct, indirect = np.ix_(kept, kept), np.ix_(kept, gone)
                matrix = matrix[direct] - matrix[indirect] @ through
                gross = gross[direct] + gross[indirect] @ np.abs(through)
            return spectrum_of(matrix, gross)


def fullest(weights: Array, state: Array) -> list[Any]:
    """The places of a different compartment for each sum, as full as can be, and of the rest."""
    from scipy.linalg import qr

    if not len(weights):
        return np.split(np.arange(len(state)), [0])
    parts = np.abs(weights * state)
    shares = (parts / parts.max(axis=1, keepdims=True).clip(1e-300)).max(axis=0)
    weights = weights / np.abs(weights).max(axis=0).clip(1e-300)
    return np.split(qr(weights * (shares + 1e-6), mode="r", pivoting=True)[1], [len(weights)])


def _sizes(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _least(table: Array) -> Array:
    """The least positive entry of each column, or 0."""
    return _sizes(np.where(table > 0, table, np.inf).min(axis=0))


def scaled_solve(matrix: Array, right: Array) -> Array:
    """Least squares with the rows brought to one size; the shortest answer if there are many."""
    sizes = np.abs(matrix).max(axis=1)
    sizes[sizes == 0] = 1.0
    return np.asarray(np.linalg.lstsq(matrix / sizes[:, None], right / sizes, rcond=1e-13)[0])
