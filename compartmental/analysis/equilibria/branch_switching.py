"""Stepping onto the branch that crosses another, and telling from its shape how they meet."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compartmental.analysis.equilibria.continuation import Tracer
from compartmental.analysis.equilibria.crossings import Crossing
from compartmental.analysis.equilibria.steady_state import Steady
from compartmental.equations.evaluation import Array

# Relative to the compartments that move. What fills from empty is free of rounding at any level.
_FILLING_STEPS = (1e-2, *np.geomspace(1e-4, 1e-14, 6))
_INNER_STEPS = (1e-2, 1e-3, 1e-4)


class Offshoot(NamedTuple):
    seed: Array
    heading: float
    """Positive if the parameter grows along the new branch."""
    order: int | None
    """1 if the parameter moves in proportion to the step, 2 if as its square, 0 if in another
    clear way or not at all, and None if that could not be told."""


def offshoot(
    at: Callable[[float], Steady], between: tuple[float, float], crossing: Crossing, sizes: Array
) -> Offshoot | None:
    """Shorter and shorter steps are tried, since a fold may lie very close to the crossing."""
    onset, steady = crossing.point, at(crossing.point.value)
    state, empty = onset.state, (onset.state == 0) & ~steady.signed
    units = np.where(empty | steady.signed, sizes, np.abs(state))
    gross = sum(at(side.value).gross_slopes(side.state) for side in crossing.sides)
    if (mode := _free_direction(steady, state, units, np.asarray(gross))) is None:
        return None
    if filling := bool(mode[empty].any()):
        mode *= np.sign(mode[empty].sum())
        if (mode[empty] < 0).any():
            return None
    reach = Tracer(at, between, onset.where, sizes).scale(onset.where)[-1]
    scale = np.append(units, reach)
    across = np.append(np.where(empty, mode, 0.0) if filling else mode, 0.0)
    # A plane that is parallel to the branch we are on can only meet the other one.
    home = (crossing.sides[1].where - crossing.sides[0].where) / scale
    across -= home * (across @ home) / (home @ home or 1.0)

    def land(step: float) -> Array | None:
        guess = np.append(_filled(steady, state + step * mode * units), onset.value)
        tracer = Tracer(at, between, guess, sizes)
        point = tracer.land(guess, across / scale * tracer.scale(guess) ** 2)
        return None if point is None or (point[:-1][empty] < 0).any() else point

    best = None
    for step in _FILLING_STEPS if filling else _INNER_STEPS:
        landed = [point for times in (1, 2, 4) if (point := land(times * step)) is not None]
        if len(landed) < 3:
            continue
        # Differences between these are free of any error in the onset's own place.
        first, second = np.diff([point[-1] for point in landed])
        rounding = (1e-12 if filling else 1e-14 / step) * max(reach, abs(onset.value))
        if abs(first) < rounding:
            return best or Offshoot(landed[0], 0.0, 0)
        order = _order(second / first)
        shift = landed[0][-1] - onset.value
        if order == 1 and abs(shift - first) < 0.2 * abs(first) + 1e3 * rounding:
            return Offshoot(landed[0], float(first), order)
        if order is not None or best is None or best.order is None:
            seed = landed[0] if best is None or (filling and best.order != order) else best.seed
            best = Offshoot(seed, float(first), order)
    return best


def _order(ratio: float) -> int | None:
    """From how much more the parameter moves when the step doubles."""
    power = float(np.log2(ratio)) if ratio > 0 else 0.0
    if abs(power - 1) < 0.1:
        return 1
    if power < 0.4 or abs(power - round(2 * power) / 2) > 0.05:
        return None
    return 2 if round(2 * power) % 4 == 0 else 0


def _free_direction(steady: Steady, state: Array, units: Array, gross: Array) -> Array | None:
    """The direction in which the state is free to move, in `units` and of length 1."""
    matrix = np.vstack([steady.jacobian(state), steady.weights]) * units
    if not np.isfinite(matrix).all():
        return None
    rows = np.maximum(np.abs(matrix), np.vstack([gross, steady.weights]) * units).max(axis=1)
    mode: Array = np.linalg.svd(matrix / np.where(rows > 0, rows, 1.0)[:, None])[2][-1]
    mode /= np.abs(mode).max()
    mode[np.abs(mode) < 1e-7] = 0.0
    return mode


def _filled(steady: Steady, state: Array) -> Array:
    """With a first guess for what fills only at second order, such as the twice infected."""
    for _ in state:
        gains = steady.residual(state)[: len(state)]
        if not (filling := (state == 0) & (gains > 0) & ~steady.signed).any():
            break
        losses = np.abs(np.diag(steady.slopes(state)))
        state[filling] = gains[filling] / np.where(losses > 0, losses, 1.0)[filling]
    return state
