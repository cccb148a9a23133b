"""Running a fitted model on, with bands from the values that the data allow."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from compartmental.analysis.fitting.future_data import FutureData, likely_spreads
from compartmental.analysis.fitting.likelihood import Optimum, Problem, differences
from compartmental.analysis.fitting.observations import Observer, Series
from compartmental.analysis.fitting.result import Projection
from compartmental.analysis.fitting.unknowns import Unknowns
from compartmental.applying import applied
from compartmental.blocks.block import as_sequence
from compartmental.blocks.expressions import as_count, as_number
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import base_of
from compartmental.core import Core
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError, ModelError, SolverError, listed
from compartmental.formats.tables.clock import Clock
from compartmental.intervention import Intervention

_WIDER, _MOST_ASSUMED = 5.0, 100
_MONTHS = 1, 3, 12  # in a month, a quarter and a year


class Allowed(Protocol):
    """The values that the data allow: a fit's `Uncertainty`, or the draws of a posterior."""

    problem: Problem
    best: Optimum
    vague: Any

    def draws(self, count: int, random: np.random.Generator) -> list[Array]: ...

    def warnings(self) -> list[str]: ...


class Projector:
    def __init__(self, uncertainty: Allowed, clock: Clock, seed: int | None) -> None:
        self._uncertainty, self._clock, self._seed = uncertainty, clock, seed
        self._draws: dict[int, list[Array]] = {}
        self.spreads: Callable[[int], Array] = partial(
            likely_spreads, uncertainty.problem, uncertainty.best
        )
        """For so many draws, a row each with the size of every series' noise."""

    def __call__(
        self,
        until: Any,
        times: Iterable[Any] | None,
        scenario: Any,
        show: Any,
        samples: object,
        level: object,
    ) -> Projection:
        problem, clock = self._uncertainty.problem, self._clock
        if not 0 < (share := as_number(level, "level")) < 1:
            raise ModelError(f"level must lie between 0 and 1, but got {share:g}.")
        has_counts = any(
            each.since is not None and (show is None or each.column in names_in(show))
            for each in problem.series
        )
        moment = clock.end_of if has_counts else clock.to_model
        if times is not None:
            grid = np.array([moment(time) for time in as_sequence(times, "times")])
        else:
            grid = np.linspace(0, clock.times.max() if until is None else moment(until), 201)
        if not len(grid) or grid.min() < 0 or grid.max() <= 0:
            raise ModelError(
                f"A projection must run on from the start, {clock.start}, in the data's time."
            )
        fitted = problem.unknowns.applied(problem.model, self._uncertainty.best.values)
        model = _under(fitted, scenario, grid.max())
        shown = self._series(model, grid, show)
        observer = Observer(model, shown)

        if lost := [name for name in problem.unknowns.names if name not in model]:
            raise ModelError(f"The scenario removes {listed(lost)}, and with it what was fitted.")
        # Values are put into a model that the scenario has changed only if that comes to the same.
        commutes = self._commutes(scenario, model, grid.max())

        def predict(values: Array) -> list[Array]:
            if commutes:
                return observer(problem.unknowns.applied(observer.model, values))
            own = Observer(
                _under(problem.unknowns.applied(problem.model, values), scenario, grid.max()), shown
            )
            return own(own.model)

        # Scenarios share their draws, so that a difference between two is not noise.
        if (count := as_count(samples, "samples", least=10)) not in self._draws:
            self._draws[count] = self._uncertainty.draws(count, np.random.default_rng(self._seed))
        paths, kept = [], []
        for at, values in enumerate(self._draws[count]):
            with suppress(CompartmentalError):
                paths.append(predict(values))
                kept.append(at)
        if 2 * len(paths) < count:
            raise SolverError(
                f"Only {len(paths)} of {count} draws could be run, too few for a band."
            )
        columns = [each.column for each in shown]
        warnings = self._uncertainty.warnings()
        if commutes and not self._uncertainty.vague.any() and (loose := self._assumed(observer)):
            warnings.append(
                f"The band takes the fixed values as known, but the data do not pin down "
                f"{listed(loose, 6)}. Freeing any one of them would fit as well and make the band "
                f"over {_WIDER:g} times as wide."
            )
        return Projection(
            t=clock.to_data(grid),
            best=dict(zip(columns, predict(self._uncertainty.best.values), strict=True)),
            draws=dict(zip(columns, np.array(paths).swapaxes(0, 1), strict=True)),
            level=share,
            warnings=warnings
            + [f"{count - len(paths)} of {count} draws failed."] * (len(paths) < count),
            observed={
                each.column: (clock.to_data(each.times), each.plotted) for each in problem.series
            },
            time_name=clock.name,
            future={
                each.column: FutureData(each, noise, spreads, self._seed)
                for each, noise, spreads in zip(
                    problem.series, problem.noises, self.spreads(count)[kept].T, strict=True
                )
            },
        )

    def _commutes(self, scenario: Any, changed: Core, end: float) -> bool:
        problem, best = self._uncertainty.problem, self._uncertainty.best.values
        unknowns = problem.unknowns
        try:
            return scenario is None or all(
                unknowns.applied(changed, values)
                == _under(unknowns.applied(problem.model, values), scenario, end)
                for values in (
                    best,
                    (best + self._uncertainty.draws(1, np.random.default_rng(0))[0]) / 2,
                )
            )
        except CompartmentalError:
            return False

    def _assumed(self, observer: Observer) -> list[str]:
        """The fixed parameters that the projection rests on and the data cannot vouch for.

        Each is freed in turn, to first order, and the end of the projection's variance compared.
        """
        problem, best = self._uncertainty.problem, self._uncertainty.best
        present = problem.unknowns.applied(problem.model, best.values).values
        fixed = [n for n, p in problem.model.parameters.items() if isinstance(p.value, float)]
        fixed = [
            n
            for n in fixed
            if n not in problem.unknowns.names and base_of(n) not in problem.unknowns.names
        ]
        if not fixed or len(fixed) > _MOST_ASSUMED:
            return []
        wider = Unknowns(problem.model, [*problem.unknowns.names, *fixed], None, log=False)
        values = np.append(best.values, [present[name] for name in fixed])
        # A value at or near zero is moved as far as the others are, or it would seem to do nothing.
        wider.size = np.maximum(np.abs(values), 0.1 * np.median(np.abs(best.values)) or 1.0)
        twin = copy.copy(problem)
        twin.unknowns = wider
        slopes = twin.sensitivities(best._replace(values=values))

        def ends(point: Array) -> Array:
            varied = wider.applied(observer.model, wider.values(point), where_present=True)
            return np.array([path[-1] for path in observer(varied)])

        effects = differences(ends, wider.point(values), wider.limits, 2)

        def spread(columns: list[int]) -> Array:
            sizes = np.linalg.norm(slopes[:, columns], axis=0).clip(1e-6)
            _, singular, axes = np.linalg.svd(slopes[:, columns] / sizes, full_matrices=False)
            return np.asarray(
                np.linalg.norm(effects[:, columns] / sizes @ axes.T / singular.clip(1e-4), axis=1)
            )

        free = list(range(len(best.values)))
        base = spread(free).clip(1e-100)
        ratios = {
            name: (spread([*free, at]) / base).max() for at, name in enumerate(fixed, len(free))
        }
        return sorted((name for name in fixed if ratios[name] > _WIDER), key=lambda n: -ratios[n])

    def _series(self, model: Core, grid: Array, show: Any) -> list[Series]:
        """A count is projected over its usual interval, ending at each time."""
        fitted = {each.column: each for each in self._uncertainty.problem.series}
        series = []
        for name in fitted if show is None else names_in(show):
            each, since = fitted.get(name), None
            if each is not None and each.since is not None:
                since = np.maximum(self._beginnings(each.since, each.times, grid), 0)
            elif each is None and isinstance(model.select(name)[0], Flow):
                since = np.zeros_like(grid)  # a flow that was not observed is a running total
            source, delay = (name, None) if each is None else (each.name, each.delay)
            series.append(Series(name, source, grid, since, grid, delay))
        return series

    def _beginnings(self, since: Array, times: Array, grid: Array) -> Array:
        """Where counts cover calendar months, the count up to 1 March covers February alone."""
        clock = self._clock
        for months in _MONTHS if clock.has_dates else ():
            length = pd.DateOffset(months=months)
            firsts, lasts = (clock.to_data(x).round("s") for x in (since, times))
            if (firsts + length == lasts).all():
                begun = clock.to_data(grid).round("s") - length
                return np.array([clock.to_model(date) for date in begun])
        return grid - float(np.median(times - since))


def _under(model: Core, scenario: Any, end: float) -> Core:
    for change in (
        scenario if isinstance(scenario, list | tuple) else [] if scenario is None else [scenario]
    ):
        if not isinstance(change, Intervention):
            if not callable(change):
                raise ModelError(
                    f"A scenario is an intervention or a function of a model, not {change!r}."
                )
            if not hasattr(model := change(model), "simulate"):
                raise ModelError(f"A scenario must return the changed model, but gave {model!r}.")
        elif isinstance(change.start, float) and change.start > end:
            raise ModelError(
                f"{type(change).__name__} starts at {change.start:g}, after the projection ends at "
                f"{end:g} in the model's time, which counts from the start. Use fit.model_time."
            )
        else:
            model = applied(model, [change])
    return model
