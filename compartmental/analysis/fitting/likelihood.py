"""Maximum likelihood, as least squares on deviance residuals by SciPy's trust-region method."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from compartmental.analysis.fitting.noise import Noise
from compartmental.analysis.fitting.observations import RTOL, Observer, Series
from compartmental.analysis.fitting.unknowns import Unknowns
from compartmental.core import Core, run_of
from compartmental.engine.trajectory import Request
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError, SolverError

_MOST_ROUNDS, _ROUGH_PATIENCE = 12, 30
_ROUGH_RTOL = 1e-7
"""For the slopes that only steer the search."""


class Optimum(NamedTuple):
    values: Array
    spreads: list[float]
    log_likelihood: float
    converged: bool


class Problem:
    def __init__(
        self,
        model: Core,
        series: list[Series],
        noises: list[Noise],
        unknowns: Unknowns,
        patience: int,
    ) -> None:
        self.model, self.series, self.noises, self.unknowns = model, series, noises, unknowns
        self._observer, self._patience = Observer(model, series), patience
        self.count = sum(len(each.data) for each in series)
        self.freedom = self.count - len(unknowns.names)

    @property
    def observer(self) -> Observer:
        return self._observer

    @property
    def request(self) -> Request:
        return self._observer.request

    def settle_engine(self) -> None:
        """Keep to the compiled engine if it takes the model, so that wild guesses fail quickly."""
        observer = self._observer
        with suppress(SolverError):
            observer.request = self.request._replace(
                engine=run_of(observer.model, self.request).engine
            )

    def with_data(self, columns: list[Array]) -> Problem:
        twin = copy.copy(self)
        twin.series = [
            each._replace(data=data) for each, data in zip(self.series, columns, strict=True)
        ]
        return twin

    def predict(self, values: Array) -> list[Array]:
        return self._observer(self.unknowns.applied(self._observer.model, values))

    def parts(
        self, means: list[Array], spreads: list[float]
    ) -> list[tuple[Noise, Array, Array, float]]:
        return list(
            zip(self.noises, means, [each.data for each in self.series], spreads, strict=True)
        )

    def assess(self, values: Array, converged: bool = True) -> Optimum:
        """The likelihood at these values, with each series' noise at its best."""
        means = self.predict(values)
        spreads = [
            n.best_spread(m, s.data)
            for n, m, s in zip(self.noises, means, self.series, strict=True)
        ]
        score = sum(noise.log_likelihood(m, d, s) for noise, m, d, s in self.parts(means, spreads))
        return Optimum(values, spreads, score, converged)

    def optimise(self, values: Array, held: int | None = None, *, roughly: bool = False) -> Optimum:
        """From these values, with one of them held still if asked."""
        patience = _ROUGH_PATIENCE if roughly else None
        with np.errstate(all="ignore"):
            best = self._climb(self.unknowns, values, held, patience)
            # On a log scale, a value near zero has no pull on the fit, however much it should rise.
            plain = copy.copy(self.unknowns)
            plain.logged = np.zeros_like(plain.logged)
            plain.size = np.maximum(np.abs(best.values), plain.size)
            if held is None and not roughly and (faint := self._faint(best)).any():
                plain.size = np.where(faint, np.maximum(1e3 * plain.size, 1e-2), plain.size)
                lifted = self._climb(plain, best.values, held, 10)
                if lifted.log_likelihood > best.log_likelihood + 0.01:
                    best = self._climb(self.unknowns, lifted.values, held, patience)
        return best

    def sensitivities(self, optimum: Optimum, order: int = 2) -> Array:
        """How many standard deviations each prediction moves per unit of each unknown's scale."""
        unknowns = self.unknowns
        if exact := self._observer.with_slopes(
            unknowns.names, optimum.values, RTOL if order == 2 else _ROUGH_RTOL
        ):
            return exact[1] * unknowns.stretch(optimum.values) / self._deviations(optimum)[:, None]
        return self.sensitivities_by_differences(optimum, order)

    def sensitivities_by_differences(self, optimum: Optimum, order: int = 2) -> Array:
        """For a single use, these are quicker than compiling the exact ones."""
        unknowns, deviations = self.unknowns, self._deviations(optimum)

        def scaled(point: Array) -> Array:
            return np.asarray(np.concatenate(self.predict(unknowns.values(point))) / deviations)

        return differences(scaled, unknowns.point(optimum.values), unknowns.limits, order)

    def _deviations(self, optimum: Optimum) -> Array:
        parts = self.parts(self.predict(optimum.values), optimum.spreads)
        return np.concatenate([noise.deviation(m, d, s) for noise, m, d, s in parts])

    def _faint(self, optimum: Optimum) -> Any:
        return self.unknowns.logged & (
            np.linalg.norm(self.sensitivities(optimum, order=1), axis=0) < 0.1
        )

    def _climb(
        self, unknowns: Unknowns, values: Array, held: int | None, patience: int | None
    ) -> Optimum:
        point = unknowns.point(values)
        moving = np.array([at for at in range(len(point)) if at != held], dtype=int)
        low, high = (limit[moving] for limit in unknowns.limits)
        best = self.assess(values)
        spreads = [
            s if n.is_gaussian else n.first_spread
            for n, s in zip(self.noises, best.spreads, strict=True)
        ]
        # One series of normal errors has the same best fit whatever its spread.
        settled_at_once = all(not n.has_spread for n in self.noises) or (
            len(spreads) == 1 and self.noises[0].is_gaussian
        )

        def residuals(part: Array) -> Array:
            point[moving] = part
            parts = self.parts(self.predict(unknowns.values(point)), spreads)
            return np.concatenate([noise.residuals(m, d, s) for noise, m, d, s in parts])

        def guarded(part: Array) -> Array:
            try:
                return residuals(part)
            except CompartmentalError:
                return np.full(self.count, np.inf)  # the method then takes a shorter step

        def jacobian(part: Array) -> Array:
            point[moving] = part
            values = unknowns.values(point)
            if (exact := self._observer.with_slopes(unknowns.names, values, _ROUGH_RTOL)) is None:
                return differences(residuals, part, (low, high), 1)
            by_mean = [noise.slopes(m, d, s) for noise, m, d, s in self.parts(exact[0], spreads)]
            slopes = np.concatenate(by_mean)[:, None] * exact[1] * unknowns.stretch(values)
            return np.asarray(slopes[:, moving])

        for _ in range(_MOST_ROUNDS if len(moving) else 0):
            found = least_squares(
                guarded,
                point[moving].clip(low, high),
                jacobian,
                bounds=(low, high),
                ftol=1e-3 if patience == _ROUGH_PATIENCE else 1e-10,
                xtol=1e-9,
                gtol=1e-14,
                max_nfev=patience or self._patience,
            )
            point[moving] = found.x
            before, best = best, self.assess(unknowns.values(point), found.status > 0)
            spreads = best.spreads
            if (
                settled_at_once
                or not best.converged
                or abs(best.log_likelihood - before.log_likelihood) < 1e-6
            ):
                break
        return best


def differences(
    function: Callable[[Array], Array], point: Array, limits: tuple[Array, Array], order: int
) -> Array:
    """By differences, on whichever sides the bounds and the model allow."""
    centre, columns = function(point), []
    for at, step in enumerate((1e-6 if order == 1 else 1e-4) * np.maximum(1, np.abs(point))):
        step = min(step, (limits[1][at] - limits[0][at]) / 2)
        slopes: list[Array] = []
        for shift in (step, -step):
            moved = point.copy()
            moved[at] += shift
            if limits[0][at] <= moved[at] <= limits[1][at] and len(slopes) < order:
                with suppress(CompartmentalError):
                    slopes.append((function(moved) - centre) / shift)
        columns.append(np.mean(slopes, axis=0) if slopes else np.zeros_like(centre))
    return np.transpose(columns)
