"""One of SciPy's solvers, taken a step at a time, and mended where it warns or leaks."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from compartmental.engine.stepping import HAIR, MOST_STEPS, Stretch
from compartmental.equations.evaluation import Array

_FRACTIONS = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2
_TO_POWERS = np.linalg.inv(np.vander(_FRACTIONS, increasing=True))
_REVIEW_EVERY = 5000
# A step this long, times the fastest rate, is held back by stability and not by accuracy.
_STABILITY_LIMITS = {"DOP853": 2.0, "LSODA": 0.5}


class Guarded:
    """The equations in time since `origin`, which lets the first steps be as short as needed."""

    def __init__(self, stretch: Stretch) -> None:
        self._field = stretch.regime.field.bind(stretch.inputs)
        self.origin = stretch.start
        self.large = stretch.regime.field.large
        self.undefined: Array | None = None

    def __call__(self, elapsed: float, state: Array) -> Array:
        rates = self._field(self.origin + elapsed, state)
        if not math.isfinite(rates.sum()) and np.isfinite(state).all():
            self.undefined = state.copy()
            # A trial step may dip a hair below zero, where a root or a power is undefined.
            hair = (state < 0) & (state > -HAIR)
            if hair.any():
                rates = self._field(self.origin + elapsed, np.where(hair, 0.0, state))
        return rates

    def jacobian(self, elapsed: float, state: Array) -> Any:
        matrix = self._field.jacobian(self.origin + elapsed, state)
        # It only steers Newton's method, so an infinite slope, as of a root at zero, can go.
        np.nan_to_num(matrix.data if self.large else matrix, copy=False, posinf=0, neginf=0)
        return matrix


class InLogarithms:
    """The same equations, with some compartments as the logarithm of their growth from `start`.

    A trickle into each holds it within the range of floats.
    """

    def __init__(self, field: Guarded, start: Array, chosen: Any, trickle: float) -> None:
        self._field, self.chosen, self.large = field, chosen, field.large
        self._logarithms, self._signs = np.log(np.abs(start[chosen])), np.sign(start[chosen])
        self._trickle = trickle * self._signs

    def amounts(self, variables: Array) -> Array:
        state = variables.copy()
        exponents = (self._logarithms + variables[self.chosen]).clip(-705, 300)
        state[self.chosen] = self._signs * np.exp(exponents)
        return state

    def __call__(self, elapsed: float, variables: Array) -> Array:
        state = self.amounts(variables)
        rates = np.array(self._field(elapsed, state))
        rates[self.chosen] = (rates[self.chosen] + self._trickle) / state[self.chosen]
        return rates

    def jacobian(self, elapsed: float, variables: Array) -> Any:
        from scipy import sparse

        state = self.amounts(variables)
        matrix, scales = self._field.jacobian(elapsed, state), np.where(self.chosen, state, 1.0)
        growth = np.where(self.chosen, self(elapsed, variables), 0.0)
        if not self.large:
            return matrix * scales / scales[:, None] - np.diag(growth)
        scaled = sparse.diags_array(1 / scales) @ (matrix @ sparse.diags_array(scales))
        return (scaled - sparse.diags_array(growth)).tocsc()


class Solver:
    """Takes steps from time 0 to `span`, and notices when it has failed or is getting nowhere.

    Attributes:
        failed: Whether it could not take a step.
        unsuited: Whether it takes steps, but another method should take over.
    """

    def __init__(
        self, method: str, field: Guarded | InLogarithms, state: Array, span: float, **options: Any
    ) -> None:
        from scipy import integrate

        if method != "DOP853":
            options["jac"] = field.jacobian
        self._state = state
        variables = np.where(field.chosen, 0.0, state) if isinstance(field, InLogarithms) else state
        self._solver = getattr(integrate, method)(field, 0.0, variables.copy(), span, **options)
        self._field, self._stability_limit = field, _STABILITY_LIMITS.get(method)
        self._count = self._tiny = 0
        self._reviewed = 0.0
        self.failed = self.unsuited = False
        # Warnings cannot be silenced for one thread, so these two raise errors instead.
        self._lsoda = getattr(getattr(self._solver, "_lsoda_solver", None), "_integrator", None)
        if self._lsoda is not None:
            self._lsoda.messages = _Failing()
        elif method != "DOP853" and not field.large:
            self._solver.lu = _factorise
        if method == "BDF":
            self._solver.solve_lu = partial(self._correction, self._solver.solve_lu)

    def step(self) -> tuple[float, Array, Array] | None:
        """The time and the state that it reaches, and the polynomial of the step."""
        solver, before, state = self._solver, self._solver.t, self._solver.y
        try:
            solver.step()
        except (ValueError, RuntimeError):  # also a matrix that is singular or not finite
            self.failed = True
        if self.failed or solver.status == "failed" or not math.isfinite(solver.y.sum()):
            self.failed = True
            return None
        self._review(solver.t - before)
        changes = solver.dense_output()(before + (solver.t - before) * _FRACTIONS).T - state
        coefficients: Array = _TO_POWERS @ changes
        coefficients[0] = self._state
        if isinstance(field := self._field, InLogarithms):
            coefficients[1:, field.chosen] *= self._state[field.chosen]
            self._state = field.amounts(solver.y)
        else:
            self._state = solver.y.copy()
        return solver.t, self._state, coefficients

    def release(self) -> None:
        _release(self._lsoda)
        self._solver = self._lsoda = None

    def _correction(self, solve: Callable[..., Array], *system: Any) -> Array:
        """None if it is mere rounding, which BDF would take for a Newton's method that diverges."""
        change, solver = solve(*system), self._solver
        is_rounding = np.abs(change) < 1e-3 * (solver.atol + solver.rtol * np.abs(solver.y))
        return 0 * change if is_rounding.all() else change

    def _review(self, width: float) -> None:
        solver = self._solver
        self._count += 1
        left = solver.t_bound - solver.t
        self._tiny = self._tiny + 1 if width <= 100 * math.ulp(solver.t) else 0
        self.failed = self._tiny >= 50
        if self._count % _REVIEW_EVERY == 0:
            self.unsuited = (solver.t - self._reviewed) * MOST_STEPS < left * _REVIEW_EVERY
            self._reviewed = solver.t
        is_explicit = self._stability_limit and not solver.njev
        is_long = left > 1000 * width * (1 if self._field.large else 100)
        if is_explicit and is_long and self._count % 100 == 0:
            fastest = np.abs(self._field.jacobian(solver.t, solver.y).diagonal()).max()
            self.unsuited |= bool(width * fastest >= self._stability_limit)


def lsoda_to(rates: Any, slopes: Any, state: Array, span: float, **options: Any) -> Array:
    """The state after `span`, in one call. A failure is a RuntimeError, and no warning."""
    from scipy.integrate import ode

    solver = ode(rates, slopes).set_integrator("lsoda", **options).set_initial_value(state.copy())
    solver._integrator.messages = _Failing()
    try:
        return np.array(solver.integrate(span))
    finally:
        _release(solver._integrator)


def _release(lsoda: Any) -> None:
    """Since SciPy 1.17, LSODA never lets go of its work arrays. This empties them."""
    for name in ("rwork", "iwork"):
        if isinstance(work := getattr(lsoda, name, None), np.ndarray) and work.base is None:
            work.resize(0, refcheck=False)


class _Failing:
    """Stands for LSODA's table of messages, which it reads only in order to warn."""

    def get(self, *_: object) -> str:
        raise RuntimeError("LSODA failed")


def _factorise(matrix: Array) -> tuple[Array, Array]:
    from scipy.linalg import get_lapack_funcs

    getrf: Callable[..., Any] = get_lapack_funcs("getrf", (matrix,))
    factors, pivots, singular = getrf(np.asarray_chkfinite(matrix), overwrite_a=True)
    if singular:
        raise RuntimeError("The matrix is singular")
    return factors, pivots
