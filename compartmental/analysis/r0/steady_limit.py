"""Where a system with frozen forcing ends up, to nearly full precision."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from compartmental.engine.fields import BoundField
from compartmental.equations.evaluation import Array

_AT_REST, _NEARLY_AT_REST, _NEGLIGIBLE = 1e-14, 1e-7, 1e-15


def settle(field: BoundField, time: float, state: Array, *, linear: bool = False) -> Array | None:
    """The limit of the solution from `state`, or None if it grows without end or keeps cycling.

    Implicit Euler steps keep every conserved sum, and for a linear system have the same limit as
    the solution. Any other may have several attractors, so it is first followed closely.
    """
    with np.errstate(all="ignore"):
        if not field(time, state).any():
            return state
        if linear and (rest := _relax(field, time, state, field.jacobian(time, state))) is not None:
            return rest
        near = _follow(field, time, state)
        return None if near is None else _relax(field, time, near)


def without_dust(state: Array, origin: Array) -> Array:
    """With exact zeros for what has decayed to nothing."""
    return np.where(np.abs(state) <= 1e3 * _NEGLIGIBLE * _scale(state, origin), 0.0, state)


def _scale(*states: Array) -> float:
    return max(float(np.abs(state).max()) for state in states)


def _is_at_rest(rates: Array, matrix: Any, state: Array, scale: float, tolerance: float) -> bool:
    gross = abs(matrix) @ (tolerance * np.abs(state) + 1e-3 * tolerance * _NEGLIGIBLE * scale)
    gone = (np.abs(state) <= _NEGLIGIBLE * scale) & (rates * state < 0)
    return bool(((np.abs(rates) <= gross) | gone).all())


def _relax(field: BoundField, time: float, state: Array, fixed: Any = None) -> Array | None:
    start, step = state, 0.0
    for _ in range(200):
        rates = field(time, state)
        matrix = field.jacobian(time, state) if fixed is None else fixed
        scale = _scale(state, start)
        if _is_at_rest(rates, matrix, state, scale, _AT_REST):
            return state
        fastest = float(abs(matrix).max())
        if not 0 < fastest < np.inf:
            return None
        step = min(30 * step, 1e25 / fastest) if step else 1 / fastest
        try:
            following = state + _implicit_step(matrix, rates, step)
        except (np.linalg.LinAlgError, RuntimeError):
            break
        # A long implicit step would jump through zero to a state that the solution runs from.
        if not np.isfinite(following).all() or (
            fixed is not None and ((following < -1e-9 * scale) & (state >= 0)).any()
        ):
            return None
        if fixed is not None and scale > 1e30 * (_scale(start) or 1):
            return None
        stalled = step * fastest > 1e6 and _is_at_rest(rates, matrix, state, scale, 100 * _AT_REST)
        if stalled:  # what is left is rounding, which longer steps would only magnify
            return state
        state = following
    return None


def _implicit_step(matrix: Any, rates: Array, step: float) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.linalg.solve(np.eye(len(rates)) / step - matrix, rates), dtype=float)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    return np.asarray(splu((sparse.eye_array(len(rates)) / step - matrix).tocsc()).solve(rates))


def _follow(field: BoundField, time: float, state: Array) -> Array | None:
    from scipy.integrate import odeint, solve_ivp

    start = state
    smallest = 1e-20 * np.abs(state[state != 0]).min(initial=1.0)
    matrix = field.jacobian(time, state)
    span = 100 / (float(np.nan_to_num(abs(matrix).max(), posinf=0)) or 1.0)
    for _ in range(16):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if isinstance(matrix, np.ndarray):
                path, report = odeint(
                    lambda y, _: field(time, y), state, [0, span],
                    Dfun=lambda y, _: field.jacobian(time, y),
                    rtol=1e-9, atol=smallest, mxstep=20_000, full_output=True,
                )  # fmt: skip
                succeeded, state = "success" in report["message"], path[-1]
            else:
                result = solve_ivp(
                    lambda _, y: field(time, y), (0, span), state, "BDF", [span],
                    jac=lambda _, y: field.jacobian(time, y), rtol=1e-6, atol=1e8 * smallest,
                )  # fmt: skip
                succeeded, state = result.success, result.y[:, -1] if result.success else state
        if not (succeeded and np.isfinite(state).all()) or _scale(state) > 1e30 * (
            _scale(start) or 1
        ):
            return None
        matrix = field.jacobian(time, state)
        if _is_at_rest(
            field(time, state), matrix, state, 1e6 * _scale(state, start), _NEARLY_AT_REST
        ):
            return state
        span *= 10
    return None
