"""The measures at any point, and their slopes."""

from __future__ import annotations

import threading
from collections.abc import Collection
from contextlib import suppress
from functools import cache, cached_property, lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.optimising.choices import Choices
from compartmental.analysis.optimising.inputs import inputs_of
from compartmental.analysis.optimising.jumps import order_of_events, steps_in
from compartmental.analysis.runs.run import Run
from compartmental.analysis.scenarios.total_measure import Total, parts_of, running_total
from compartmental.analysis.sweeps.local_sensitivity import measured
from compartmental.analysis.sweeps.sweeping import (
    Done,
    Piece,
    has_lanes,
    measure_piece,
    reads_a_run,
)
from compartmental.core import (
    Core,
    calendar_of,
    given_of,
    run_of,
    sensitivities_of,
    start_of,
    system_of,
)
from compartmental.directions import directions_of
from compartmental.engine.highs import highs
from compartmental.engine.stepping import Tolerances
from compartmental.engine.trajectory import Request, burn_in
from compartmental.engine.variational.by_piece import Wanted, slopes_by_piece
from compartmental.engine.variational.refusals import NoSensitivities
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.errors import CompartmentalError, SolverError, held_warnings
from compartmental.gradients import beats_differences, refuse_entangled
from compartmental.measures import Final, Integral, Measure, Peak, as_measured

_RTOL = 1e-9
_WINDOWS = 24
_WATCHED = 80
"""The first runs, which are searched for a jump. They lie all over the bounds."""
_STEP, _PIECE_STEP = 1e-4, 1e-5
_WORTH_LANES = 16
"""With so many differences to take, it pays to compile the model for a sweep."""
_FAILURES = CompartmentalError, ArithmeticError, LookupError, ValueError


_Slopes = tuple[list[int], list[Array]]
"""Some places in a point, and for each measure its slopes by those."""


class _Trial(NamedTuple):
    model: Core
    run: Any
    rows: list[Array]
    times: dict[int, Array]
    """When each row of a peak is reached."""


class Measurer:
    """Slopes are exact for the built-in measures of a run, and otherwise from differences.

    Attributes:
        failures: Why each point that failed did, among the `count` that were tried.
    """

    def __init__(self, choices: Choices, measures: list[Measure], request: Request | None) -> None:
        self.choices, self.measures, self.request = choices, measures, request
        self.failures: list[str] = []
        self.count = 0
        self._sides: set[tuple[bytes, tuple[str, ...]]] = set()
        self._to_watch = _WATCHED
        self._fine: Any = request and request._replace(tolerances=Tolerances(_RTOL))
        # A subclass may mean something else.
        self._known: dict[int, Any] = {
            at: x for at, x in enumerate(measures) if type(x) in (Peak, Final, Integral)
        }
        self._totals = {
            at: parts_of(x, choices.searched, self._fine)
            for at, x in enumerate(measures)
            if type(x) is Total and self._fine
        }
        self._windows = {at: self._cut(x) for at, x in self._known.items() if type(x) is Peak}
        self._inputs_in = cache(partial(inputs_of, choices, has_peaks=bool(self._windows)))
        self._trial = lru_cache(maxsize=2)(self._try)

    @property
    def jumps(self) -> bool:
        """Whether two runs have been on different steps of a formula, or had different events."""
        return len(self._sides) > 1

    @cached_property
    def has_lanes(self) -> bool:
        return has_lanes(self.choices.searched, self.choices.used, (*self.measures,), self._fine)

    def screened(self, points: Array) -> Array:
        """By measure and point, with NaN for a failure. Its error is not that of `rows`."""
        done = self._swept(points, range(len(self.measures)))
        self.count += len(points)
        self.failures += done.failures.values()
        return done.values

    def rows(self, point: Array) -> list[Array] | None:
        """Those of each measure, or None where one fails."""
        trial = self._trial(point.tobytes())
        return None if trial is None else trial.rows

    def slopes(self, point: Array, places: Collection[int]) -> list[Array]:
        """For each measure, by row and by the numbers of a point. Only some are worked out."""
        trial, choices = self._trial(point.tobytes()), self.choices
        assert trial is not None
        slopes = [np.full((len(rows), len(point)), np.nan) for rows in trial.rows]
        known = {at: self._known[at] for at in places if at in self._known}
        totals = {at: self._totals[at] for at in places if at in self._totals}
        for exact, some in ((self._by_piece, known | totals), (self._by_constant, known)):
            if not some:
                continue
            with suppress(CompartmentalError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                columns, tables = exact(trial, some)
                for at, table in zip(some, tables, strict=True):
                    slopes[at][:, columns] = table * (choices.high - choices.low)[columns]
        if unknown := [at for at in places if not np.isfinite(slopes[at]).all()]:
            self._fill_in(point, trial.rows, {at: slopes[at] for at in unknown})
        return slopes

    def ordinary(self, model: Core) -> list[Array]:
        """The measures as the user would take them, with any warnings."""
        span = (self.request.end, self.request.start) if self.request else (None, 0.0)
        return [np.array([measured(measure, model, *span)]) for measure in self.measures]

    def _after(self, measure: Peak | Integral) -> float:
        after = calendar_of(self.choices.searched).time(measure.after, "The time in after=")
        return float(max(burn_in(after, self._fine), self._fine.start))

    def _cut(self, peak: Peak) -> Array:
        """The edges of its windows. Each piece of a control may hold a peak of its own."""
        after, end = self._after(peak), self._fine.end
        cuts = [x.edges for x in self.choices.all if x.edges is not None]
        edges = np.unique(np.concatenate([[after, end], *cuts]).clip(after, end))
        counts = np.ceil(np.diff(edges) * _WINDOWS / (end - after) - 1e-9).clip(1)
        places = np.append(0, counts.cumsum())
        return np.asarray(np.interp(np.arange(places[-1] + 1), places, edges))

    def _try(self, key: bytes, places: Collection[int] | None = None) -> _Trial | None:
        self.count += 1
        try:
            with held_warnings(), np.errstate(all="ignore"):
                return self._measure(self.choices.model_at(np.frombuffer(key)), places)
        except _FAILURES as error:
            self.failures.append(
                str(error) if isinstance(error, CompartmentalError) else repr(error)
            )
            return None

    def _measure(self, model: Core, places: Collection[int] | None) -> _Trial:
        run: Run | None = None
        rows, times = [np.zeros(1)] * len(self.measures), {}
        for at in range(len(rows)) if places is None else places:
            if not reads_a_run(measure := self.measures[at]) and at not in self._totals:
                span = (self._fine.end, self._fine.start) if self._fine else (None, 0.0)
                rows[at] = np.array([measured(measure, model, *span)])
                continue
            run = run_of(model, self._fine) if run is None else run
            if at in self._windows:
                node = run._system.observed(self._known[at].name)
                rows[at], times[at] = highs(run._trajectory.solution, node, self._windows[at])
                if not np.isfinite(rows[at]).all():
                    raise SolverError(f"The {measure.label} is {measure.of_run(run)}.")
            elif at in self._totals:
                rows[at] = running_total(run, self._totals[at])
            else:
                value = as_measured(measure.of_run(run), measure)
                rows[at] = np.array([value])
        if self._to_watch and places is None and not self.jumps:
            self._to_watch -= 1
            with suppress(CompartmentalError):
                self._sides.add(self._side(model, run))
        return _Trial(model, run, rows, times)

    def _side(self, model: Core, run: Run | None) -> tuple[bytes, tuple[str, ...]]:
        """What is the same for all points that have no jump between them."""
        system, choices = system_of(model), self.choices
        measured = tuple(each.name for each in self._known.values())
        measured += tuple(part.name for parts in self._totals.values() for part in parts)
        steps = system.cached(steps_in, tuple(choices.used), measured)
        times = np.concatenate([[0.0], *[x.edges[:-1] for x in choices.all if x.edges is not None]])
        levels = stacked(evaluate_arrays(steps, times, (), given_of(model)), len(times))
        may_differ = any(x.when is not None or choices.has_times for x in model.events.values())
        order = order_of_events(run._trajectory) if may_differ and run is not None else ()
        return (levels + 0.0).tobytes(), order

    def _by_constant(self, trial: _Trial, known: dict[int, Any]) -> _Slopes:
        columns = sorted(
            {*range(len(self.choices.names))} - {*self._inputs_in(trial.run._system).columns}
        )
        columns = [at for at in columns if not self.choices.is_piece[at]]
        names = [self.choices.names[at] for at in columns]
        if not (names and beats_differences(trial.model, len(names))):
            raise NoSensitivities("There is no constant, or differences cost less.")
        refuse_entangled(trial.model, names)
        directions = directions_of(*start_of(trial.model, self._fine.start)[:2], names)
        areas = tuple(dict.fromkeys(x.name for x in known.values() if type(x) is Integral))
        solved = sensitivities_of(trial.model, self._fine, directions, areas)
        return columns, [
            solved.of_highs(each.name, self._windows[at])
            if type(each) is Peak
            else solved.of_final(each.name)
            if type(each) is Final
            else solved.of_integral(areas.index(each.name), self._after(each))
            for at, each in known.items()
        ]

    def _by_piece(self, trial: _Trial, known: dict[int, Any]) -> _Slopes:
        system = trial.run._system
        inputs, columns = self._inputs_in(system)
        if not inputs:
            raise NoSensitivities("There is no control, or differences cost less.")
        groups = [self._wanted(trial, at) for at in known]
        own = np.unique(columns)
        found = iter(slopes_by_piece(trial.run._trajectory, inputs, [*chain(*groups)]))
        tables = [np.sum([next(found) for _ in group], axis=0) for group in groups]
        return own.tolist(), [table @ np.equal.outer(columns, own) for table in tables]

    def _wanted(self, trial: _Trial, at: int) -> list[Wanted]:
        """Those whose sum is the measure at a place."""
        start, end = np.array([self._fine.start]), np.array([self._fine.end])
        if at in self._totals:
            return [
                Wanted(node, start, is_integral=True) if x.kind == "integral" else Wanted(node, end)
                for x in self._totals[at]
                for node in [trial.run._discounted(x)]
            ]
        node = trial.run._system.observed((measure := self._known[at]).name)
        if type(measure) is Integral:
            return [Wanted(node, np.array([self._after(measure)]), is_integral=True)]
        return [Wanted(node, trial.times.get(at, end))]

    def _fill_in(self, point: Array, rows: list[Array], slopes: dict[int, Array]) -> None:
        """Central differences. They are one-sided at a bound, beside a failure, and for pieces."""
        choices = self.choices
        columns = np.flatnonzero(~np.isfinite(np.vstack(list(slopes.values()))).all(axis=0))
        sizes = np.abs(choices.values(point)) / (choices.high - choices.low)
        steps = np.where(choices.is_piece, _PIECE_STEP, _STEP * sizes.clip(0.01, 1))
        falls = steps * (~choices.is_piece | (point + steps > 1))
        moves = np.diag(steps)[columns], -np.diag(falls)[columns]
        tried = (point + np.vstack([0 * point, *moves])).clip(0, 1)
        for at, table in zip(slopes, self._at_each(tried, rows, list(slopes)), strict=True):
            is_lost = np.isnan(table.sum(axis=1))
            table[is_lost] = rows[at] if is_lost[0] else table[0]
            moved = np.where(is_lost, 0.0, (tried - point).sum(axis=1))
            (above, below), (up, down) = np.split(table[1:], 2), np.split(moved[1:], 2)
            found = (above - below).T / np.where(up > down, up - down, np.inf)
            exact = slopes[at][:, columns]
            slopes[at][:, columns] = np.where(np.isfinite(exact), exact, found)

    def _swept(self, points: Array, places: Collection[int]) -> Done:
        model, values = self.choices.searched, self.choices.values(points).T
        columns = {n: x for n, x in zip(self.choices.names, values, strict=True) if n in model}
        piece = Piece(model, tuple(self.measures[at] for at in places), self._fine, 0, columns)
        with held_warnings():
            return measure_piece(piece, threading.Event())

    def _at_each(self, points: Array, rows: list[Array], places: list[int]) -> list[Array]:
        """For some measures, the rows at each point. Only points unlike the first are needed."""
        tables = [np.full((len(points), len(rows[at])), np.nan) for at in places]
        turns = np.flatnonzero((points != points[0]).any(axis=1)).tolist()
        if len(turns) > _WORTH_LANES and self._windows.keys().isdisjoint(places):
            turns = [0, *turns]  # a sweep's error is not that of a single run
            done = self._swept(points[turns], places)
            for table, found in zip(tables, done.values, strict=True):
                table[turns, 0] = found
            return tables
        for turn in turns:
            if (trial := self._try(points[turn].tobytes(), places)) is not None:
                for table, at in zip(tables, places, strict=True):
                    table[turn] = trial.rows[at]
        return tables
