"""Stepping onto the branch that leaves a transcritical point, where empty compartments fill."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compartmental.analysis.equilibria.continuation import Point, Tracer
from compartmental.analysis.equilibria.steady_state import Steady
from compartmental.equations.evaluation import Array

_FIRST_STEP = 1e-4  # relative to the compartments that it moves


class Offshoot(NamedTuple):
    seed: Array
    sizes: Array
    heading: float
    """Positive if the parameter grows along the new branch."""


def offshoot(
    at: Callable[[float], Steady], between: tuple[float, float], onset: Point
) -> Offshoot | None:
    steady, state = at(onset.value), onset.state
    if (mode := _growing_mode(steady, state)) is None:
        return None
    sizes = np.where(state != 0, np.abs(state), np.abs(mode))
    across, landed = np.append(np.where(state == 0, mode, 0.0), 0.0), []
    # Two points give the heading free of any error in the onset's own place.
    for step in (_FIRST_STEP, 2 * _FIRST_STEP):
        guess = np.append(_filled(steady, state + step * mode), onset.value)
        sizes = np.maximum(sizes, np.abs(guess[:-1]))
        point = Tracer(at, between, guess, sizes).land(guess, across)
        if point is None or (point[:-1][state == 0] < 0).any():
            return None
        landed.append(point)
    return Offshoot(landed[0], sizes, float(landed[1][-1] - landed[0][-1]))


def _growing_mode(steady: Steady, state: Array) -> Array | None:
    """The direction in which the state is free to move, as large as the state itself."""
    empty = state == 0
    sizes = np.where(empty, np.abs([state, steady.initial]).max() or 1.0, np.abs(state))
    matrix = np.vstack([steady.jacobian(state), steady.weights]) * sizes
    if not (empty.any() and np.isfinite(matrix).all()):
        return None
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    mode = np.linalg.svd(matrix / np.maximum(rows, 1e-6 * rows.max() or 1.0))[2][-1]
    mode *= np.sign(mode[empty].sum()) / np.abs(mode).max()
    mode[np.abs(mode) < 1e-7] = 0.0
    return mode * sizes if mode[empty].any() and (mode[empty] >= 0).all() else None


def _filled(steady: Steady, state: Array) -> Array:
    """With a first guess for what fills only at second order, such as the twice infected."""
    for _ in state:
        gains = steady.residual(state)[: len(state)]
        if not (filling := (state == 0) & (gains > 0)).any():
            break
        losses = np.abs(np.diag(steady.slopes(state)))
        state[filling] = gains[filling] / np.where(losses > 0, losses, 1.0)[filling]
    return state
