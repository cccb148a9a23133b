"""The reference engine: SciPy's solvers, with no choice asked of the user."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from compartmental.engine.fields import BoundField
from compartmental.engine.solution import Steps, standing
from compartmental.engine.stepping import HAIR, MOST_STEPS, Stalled, Stretch, Tolerances
from compartmental.equations.evaluation import Array

_FRACTIONS = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2
_TO_POWERS = np.linalg.inv(np.vander(_FRACTIONS, increasing=True))
_REVIEW_EVERY = 5000
# A step this long, times the fastest rate, is held back by stability and not by accuracy.
_STABILITY_LIMITS = {"DOP853": 2.0, "LSODA": 0.5}


class SciPyStepper:
    """Tries a quick method first, and goes on with a sturdier one from wherever that one gives up.

    Small systems start with LSODA. Its matrix is dense, so large ones start with DOP853. Either
    hands over to BDF if it is stiff and has not noticed, as LSODA does not when the fast
    compartments are empty.
    """

    def __init__(self, tolerances: Tolerances, scale: float, *, stiff: bool = False) -> None:
        self._stiff = stiff
        self._rtol = tolerances.rtol or 1e-10
        self._atol = tolerances.atol
        self._scale = scale
        self._taken = 0
        self.methods: dict[str, None] = {}

    def steps(self, stretch: Stretch) -> Iterator[Steps]:
        from scipy import integrate

        large = stretch.regime.field.large
        # An epidemic can grow back from any trough, so the first try keeps even tiny amounts
        # accurate. Rounding noise can stall that, which the last try gets past.
        if self._stiff:
            ladder = [("BDF", 1e-14), ("Radau", 1e-14)]
        elif large:
            ladder = [("DOP853", 1e-20), ("BDF", 1e-14), ("Radau", 1e-14)]
        else:
            ladder = [("LSODA", 1e-30), ("BDF", 1e-14), ("Radau", 1e-14)]
        field = _Guarded(stretch)
        span = stretch.end - stretch.start
        elapsed, state = 0.0, stretch.state
        if not np.isfinite(field(0.0, state)).all():
            raise Stalled(stretch.start, state, state)
        for method, floor in ladder:
            options = {} if method == "DOP853" else {"jac": field.jacobian}
            with np.errstate(all="ignore"):
                solver = getattr(integrate, method)(
                    field,
                    elapsed,
                    state,
                    span,
                    rtol=self._rtol,
                    atol=self._atol or max(floor * self._scale, 1e-150),
                    max_step=stretch.longest_step,
                    **options,
                )
            self.methods[method] = None
            progress = _Progress(solver, field, _STABILITY_LIMITS.get(method))
            while not progress.stuck and elapsed < span and self._taken < MOST_STEPS:
                edges = [elapsed]
                polynomials: list[Array] = []
                with np.errstate(all="ignore"), warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # a failure is diagnosed by the driver
                    while len(polynomials) < stretch.batch and elapsed < span and progress.step():
                        polynomials.append(_polynomial(solver, elapsed, state))
                        elapsed, state = solver.t, solver.y.copy()
                        edges.append(elapsed)
                if polynomials:
                    self._taken += len(polynomials)
                    times = np.minimum(stretch.start + np.array(edges), stretch.end)
                    times[-1] = stretch.end if elapsed == span else times[-1]
                    yield Steps(times, np.array(polynomials), state)
            if elapsed == span:
                return
        if span - elapsed <= 16 * math.ulp(span):
            yield standing(stretch.start + elapsed, stretch.end, state)
        else:
            raise Stalled(stretch.start + elapsed, state, field.undefined)


class _Guarded:
    """The equations in time since the restart, which lets the first steps be as short as needed."""

    def __init__(self, stretch: Stretch) -> None:
        self._field: BoundField = stretch.regime.field.bind(stretch.inputs)
        self._start = stretch.start
        self.large = stretch.regime.field.large
        self.undefined: Array | None = None

    def __call__(self, elapsed: float, state: Array) -> Array:
        rates = self._field(self._start + elapsed, state)
        if not math.isfinite(rates.sum()) and np.isfinite(state).all():
            self.undefined = state.copy()
            # A trial step may dip a hair below zero, where a root or a power is undefined.
            hair = (state < 0) & (state > -HAIR)
            if hair.any():
                rates = self._field(self._start + elapsed, np.where(hair, 0.0, state))
        return rates

    def jacobian(self, elapsed: float, state: Array) -> Any:
        matrix = self._field.jacobian(self._start + elapsed, state)
        # It only steers Newton's method, so an infinite slope, as of a root at zero, can go.
        np.nan_to_num(matrix.data if self.large else matrix, copy=False, posinf=0, neginf=0)
        return matrix


class _Progress:
    """Takes a solver's steps, and notices when it has failed or is getting nowhere."""

    def __init__(self, solver: Any, field: _Guarded, stability_limit: float | None) -> None:
        self._solver, self._field, self._stability_limit = solver, field, stability_limit
        self._count = self._tiny = 0
        self._reviewed = solver.t
        self.stuck = False

    def step(self) -> bool:
        self.stuck = self.stuck or not self._advance()
        return not self.stuck

    def _advance(self) -> bool:
        solver, before = self._solver, self._solver.t
        try:
            solver.step()
        except (ValueError, RuntimeError):  # a matrix that is singular or not finite
            return False
        if solver.status == "failed" or not math.isfinite(solver.y.sum()):
            return False
        self._count += 1
        width, left = solver.t - before, solver.t_bound - solver.t
        self._tiny = self._tiny + 1 if width <= 100 * math.ulp(solver.t) else 0
        if self._count % _REVIEW_EVERY == 0:
            if (solver.t - self._reviewed) * MOST_STEPS < left * _REVIEW_EVERY:
                return False
            self._reviewed = solver.t
        explicit = self._stability_limit and not solver.njev
        if (
            explicit
            and self._count % 100 == 0
            and left > 1000 * width * (1 if self._field.large else 100)
        ):
            fastest = np.abs(self._field.jacobian(solver.t, solver.y).diagonal()).max()
            return bool(width * fastest < self._stability_limit)
        return self._tiny < 50


def _polynomial(solver: Any, start: float, state: Array) -> Array:
    changes = solver.dense_output()(start + (solver.t - start) * _FRACTIONS).T - state
    coefficients: Array = _TO_POWERS @ changes
    coefficients[0] = state
    return coefficients
