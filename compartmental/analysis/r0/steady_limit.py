"""Where a system with frozen forcing ends up, to nearly full precision."""

from __future__ import annotations

from typing import Any

import numpy as np

from compartmental.engine.fields import BoundField, Field
from compartmental.engine.scipy_solvers import lsoda_to
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given

AT_REST, _NEARLY_AT_REST, NEGLIGIBLE = 1e-14, 1e-7, 1e-15
_MOST_EVALUATIONS, _MOST_DAMPED_STEPS = 40_000, 3000
_ROUNDING, _TRACE = 2e-15, 1e-13


def settle(field: BoundField, time: float, state: Array, *, linear: bool = False) -> Array | None:
    """The limit of the solution from `state`, or None if it grows without end or keeps cycling.

    Implicit Euler steps keep every conserved sum, and for a linear system have the same limit as
    the solution. Any other may have several attractors, so it is first followed closely.
    """
    with np.errstate(all="ignore"):
        if not field(time, state).any():
            return state
        sizes = _sizes(state)
        if linear:
            rest = _relax(field, time, state, sizes, field.jacobian(time, state))
            if rest is not None:
                return rest
        else:
            field = _FromAbove(field)
        near = _follow(field, time, state, sizes)
        return None if near is None else _relax(field, time, near, sizes)


def settle_damped(field: BoundField, time: float, state: Array, rows: list[int]) -> Array | None:
    """A state of rest in which `rows` are not all empty, or None. It may be unstable.

    Implicit steps damp the centuries of epidemics that a run would go through, and a trace is kept
    in `rows` so that no trough is deep.
    """
    sizes, trace = _sizes(state), _TRACE * _scale(state) * (state[rows] > 0)
    signed, step, traces = state < 0, 0.0, 0
    with np.errstate(all="ignore"):
        for _ in range(_MOST_DAMPED_STEPS):
            rates, matrix = field(time, state), field.jacobian(time, state)
            if _is_at_rest(rates, matrix, state, sizes, 10 * AT_REST):
                return state if (state[rows] > 10 * trace).any() else None
            if not 0 < (fastest := float(abs(matrix).max())) < np.inf or traces > 200:
                return None
            step = min(2 * step, 1e12 / fastest) if step else 0.1 / fastest
            for _ in range(60):
                try:
                    following = state + _implicit_step(matrix, rates, step)
                except (np.linalg.LinAlgError, RuntimeError):
                    return None
                if (signed | (following >= -NEGLIGIBLE * sizes)).all():
                    break
                step /= 3
            else:
                return None
            state = np.where(signed, following, np.maximum(following, 0.0))
            traces += bool((state[rows] <= trace).all())
            state[rows] = np.maximum(state[rows], trace)
    return None


def balanced(field: Field, given: Given, time: float, state: Array) -> BoundField:
    """The equations, in which births and deaths that differ only by rounding are equal."""
    bound = field.bind(given)
    with np.errstate(all="ignore"):
        rates = np.abs(bound(time, state))
    rows = np.flatnonzero((rates > 0) & (rates < 1e-9 * np.abs(state)))
    return _Balanced(field, bound, given, rows) if len(rows) else bound


class _Balanced:
    def __init__(self, field: Field, bound: BoundField, given: Given, rows: Any) -> None:
        self._bound, self._given, self._rows = bound, given, rows
        self._gross = [
            node.tape.sum(node.tape.apply("abs", x) for x in node.args if node.op == "add")
            for node in (field.outputs[row] for row in rows)
        ]

    def __call__(self, t: float, y: Array) -> Array:
        rates, gross = self._bound(t, y), np.array(evaluate_arrays(self._gross, t, y, self._given))
        rates[self._rows[np.abs(rates[self._rows]) <= _ROUNDING * gross]] = 0.0
        return rates

    def jacobian(self, t: float, y: Array) -> Any:
        return self._bound.jacobian(t, y)


def with_zeros(field: BoundField, time: float, state: Array, origin: Array) -> Array:
    """With exact zeros for what has decayed to nothing beside its own start, and has no supply."""
    gone = (np.abs(state) <= 1e3 * NEGLIGIBLE * _sizes(origin)) & (state != 0)
    while gone.any():
        cleared = np.where(gone, 0.0, state)
        supplied = gone & (field(time, cleared) > 0)
        if not supplied.any():
            return cleared
        gone &= ~supplied
    return state


def on_the_way(matrix: Any, gap: Array, span: float, steps: int = 8) -> Array:
    """What is left after `span` of a gap from a state of rest, whose Jacobian is `matrix`."""
    for _ in range(steps):
        gap = _implicit_step(matrix, gap * steps / span, span / steps)
    return gap


class _FromAbove:
    """A solver may overshoot zero by a little, where a fractional power has no value."""

    def __init__(self, field: BoundField) -> None:
        self._field = field

    def __call__(self, t: float, y: Array) -> Array:
        rates = self._field(t, y)
        if (total := rates.sum()) == total:
            return rates
        return np.where(np.isnan(rates), self._field(t, np.maximum(y, 0.0)), rates)

    def jacobian(self, t: float, y: Array) -> Any:
        matrix = self._field.jacobian(t, y)
        if not np.isfinite(matrix.sum()):
            matrix = self._field.jacobian(t, np.maximum(y, 0.0))
            entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
            entries[~np.isfinite(entries)] = 0.0
        return matrix


def _scale(*states: Array) -> float:
    return max(float(np.abs(state).max()) for state in states)


def _sizes(start: Array) -> Array:
    """What each amount is measured against: its own start, or else the smallest there is."""
    sizes = np.abs(start)
    filled = sizes > 0
    return np.where(filled, sizes, sizes[filled].min() if filled.any() else 1.0)


def _is_at_rest(rates: Array, matrix: Any, state: Array, sizes: Array, tolerance: float) -> bool:
    amounts, nothing = np.abs(state), NEGLIGIBLE * sizes
    gross = abs(matrix) @ (tolerance * (amounts + 1e-3 * nothing))
    gone = (amounts <= nothing) & (rates * state < 0)
    return bool(((np.abs(rates) <= gross) | gone).all())


def _relax(
    field: BoundField, time: float, state: Array, sizes: Array, fixed: Any = None
) -> Array | None:
    start, step, is_soaring = state, 0.0, False
    for _ in range(200):
        rates = field(time, state)
        matrix = field.jacobian(time, state) if fixed is None else fixed
        if is_soaring and _is_at_rest(rates, matrix, state, sizes, 100 * AT_REST):
            return None  # a steady gain has been lost in the rounding of its sum
        if _is_at_rest(rates, matrix, state, sizes, AT_REST):
            return state
        fastest = float(abs(matrix).max())
        if not 0 < fastest < np.inf:
            return None
        step = min(30 * step, 1e25 / fastest) if step else 1 / fastest
        try:
            following = state + _implicit_step(matrix, rates, step)
        except (np.linalg.LinAlgError, RuntimeError):
            break
        if not np.isfinite(following).all():
            return None
        if fixed is not None:
            # A long implicit step would jump through zero to a state that the solution runs from.
            scale = _scale(state, start)
            if following.min() < 0:
                own = np.where(start != 0, np.maximum(sizes, state), scale)
                if ((following < -1e-9 * own) & (state >= 0)).any():
                    return None
            if scale > 1e30 * sizes.max():
                return None
        stalled = step * fastest > 1e6 and _is_at_rest(rates, matrix, state, sizes, 100 * AT_REST)
        if stalled:  # what is left is rounding, which longer steps would only magnify
            return state
        is_soaring = _scale(following) > max(2 * _scale(state), 1e6 * sizes.max())
        state = following
    return None


def _implicit_step(matrix: Any, rates: Array, step: float) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.linalg.solve(np.eye(len(rates)) / step - matrix, rates), dtype=float)
    from scipy import sparse
    from scipy.sparse.linalg import splu

    return np.asarray(splu((sparse.eye_array(len(rates)) / step - matrix).tocsc()).solve(rates))


class _NoLimit(Exception):
    """Stops a solver that is getting nowhere."""


def _follow(field: BoundField, time: float, state: Array, sizes: Array) -> Array | None:
    smallest, largest = 1e-20 * min(sizes.min(), 1.0), 1e30 * sizes.max()
    matrix = field.jacobian(time, state)
    span = 100 / (float(np.nan_to_num(abs(matrix).max(), posinf=0)) or 1.0)
    for _ in range(20):
        try:
            state = _solved(field, time, state, span, smallest, isinstance(matrix, np.ndarray))
        except (_NoLimit, np.linalg.LinAlgError, RuntimeError, ValueError):
            return None
        if not _scale(state) <= largest:
            return None
        matrix = field.jacobian(time, state)
        if _is_at_rest(field(time, state), matrix, state, 1e6 * sizes, _NEARLY_AT_REST):
            return state
        span *= 10
    return None


def _solved(
    field: BoundField, time: float, state: Array, span: float, atol: float, small: bool
) -> Array:
    from scipy.integrate import solve_ivp

    calls = 0

    def rates(_: float, y: Array) -> Array:
        nonlocal calls
        calls += 1
        values = field(time, y)
        if calls > _MOST_EVALUATIONS or not values.dot(values) < 1e200:
            raise _NoLimit
        return values

    def slopes(_: float, y: Array) -> Any:
        return field.jacobian(time, y)

    if small:
        return lsoda_to(rates, slopes, state, span, rtol=1e-9, atol=atol, nsteps=_MOST_EVALUATIONS)
    result = solve_ivp(
        rates, (0, span), state, "BDF", [span], jac=slopes, rtol=1e-6, atol=1e8 * atol
    )
    if not result.success:
        raise _NoLimit
    return np.asarray(result.y[:, -1])
