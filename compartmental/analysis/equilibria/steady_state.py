"""The equations of a steady state, within the conserved totals, at one set of values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from compartmental.analysis.checks.conservation import invariants
from compartmental.analysis.r0.linearising import jacobian_from_inside
from compartmental.engine.fields import dense, right_hand_side
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System

ZERO_RATE = 1e-11
"""An eigenvalue below this share of the largest cannot be told from zero."""


def conserved_weights(system: System, given: Given) -> Array:
    """A row for each sum that the flows conserve at these very values."""
    names = system.blueprint.parameters
    values = {name: x for name, x in zip(names, given, strict=False) if not math.isnan(x)}
    sums = invariants(system, values, events=False)
    weights = np.zeros((len(sums), len(system.states)))
    for row, vector in enumerate(sums):
        weights[row, list(vector)] = [float(weight) for weight in vector.values()]
    return weights


def _signed(system: System) -> Any:
    return np.array([block.signed for block in system.blueprint.compartments.values()])


def _invaders(system: System) -> list[int]:
    blocks = system.blueprint.compartments.values()
    infected = [at for at, block in enumerate(blocks) if block.infected]
    return infected or [at for at, block in enumerate(blocks) if not block.signed]


class Steady:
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
        return dense(jacobian_from_inside(field, self.given, self.time, state, rows))

    def holds(self, state: Array, tolerance: float = 1e-9) -> bool:
        """Whether every rate is rounding, beside the flows that make it up."""
        with np.errstate(all="ignore"):
            gross = np.abs(np.nan_to_num(self.slopes(state), posinf=0, neginf=0)) @ np.abs(state)
            return bool((np.abs(self.residual(state)) <= tolerance * gross).all())

    def refine(self, state: Array, steps: int = 12) -> Array | None:
        """Newton's method on the compartments that are not empty."""
        state, present = state.copy(), np.flatnonzero(state)
        with np.errstate(all="ignore"):
            for _ in range(steps):
                if self.holds(state, 1e-14) or not len(present):
                    break
                matrix, gaps = (
                    self.slopes(state)[:, present] * np.abs(state[present]),
                    self.residual(state),
                )
                if not np.isfinite(matrix.sum() + gaps.sum()):
                    return None
                state[present] -= np.abs(state[present]) * scaled_solve(matrix, gaps)
        return state if self.holds(state) else None

    def reduced_jacobian(self, state: Array) -> Array:
        """With the fullest compartment of each conserved sum written in terms of the others.

        That keeps the zeros of the empty ones in place, and so their eigenvalues exact.
        """
        from scipy.linalg import qr

        matrix = self.jacobian(state)
        if not len(self.weights):
            return matrix
        fullness = np.abs(state) + 1e-6 * (np.abs(state).max() or 1.0)
        gone, kept = np.split(
            qr(self.weights * fullness, mode="r", pivoting=True)[1], [len(self.weights)]
        )
        through = np.linalg.solve(self.weights[:, gone], self.weights[:, kept])
        return np.asarray(matrix[np.ix_(kept, kept)] - matrix[np.ix_(kept, gone)] @ through)

    def eigenvalues(self, state: Array) -> Array:
        """Of the reduced system, the least stable first. NaN where a slope is infinite."""
        with np.errstate(all="ignore"):
            matrix = self.reduced_jacobian(state)
        if not np.isfinite(matrix).all():
            return np.full(len(matrix), np.nan)
        values = np.linalg.eigvals(matrix)
        return np.asarray(values[np.argsort(-values.real, kind="stable")])


def scaled_solve(matrix: Array, right: Array) -> Array:
    """Least squares with the rows brought to one size; the shortest answer if there are many."""
    sizes = np.abs(matrix).max(axis=1)
    sizes[sizes == 0] = 1.0
    return np.asarray(np.linalg.lstsq(matrix / sizes[:, None], right / sizes, rcond=1e-13)[0])


def growing_modes(eigenvalues: Array) -> int:
    return int((eigenvalues.real > ZERO_RATE * np.abs(eigenvalues).max(initial=0.0)).sum())


def stability_of(eigenvalues: Array) -> str:
    if growing_modes(eigenvalues):
        return "unstable"
    limit = -0.01 * ZERO_RATE * np.abs(eigenvalues).max(initial=0.0)
    return "stable" if (eigenvalues.real < limit).all() else "neutral"
