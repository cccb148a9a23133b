"""Measuring a model at many sets of values."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial
from itertools import count as counting
from typing import Any, NamedTuple, cast

import numpy as np

from compartmental.analysis.r0.next_generation import transmission_of
from compartmental.analysis.sweeps.local_sensitivity import measured
from compartmental.analysis.sweeps.sweep import Sweep
from compartmental.analysis.sweeps.time_courses import TimeCourses
from compartmental.analysis.sweeps.together import Together, together
from compartmental.blocks.block import as_sequence
from compartmental.blocks.expressions import as_number
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import Compartment
from compartmental.core import Core, calendar_of, given_of, ready_at, run_of, settling_of, system_of
from compartmental.engine.compiled.batch import Batch, Output, batch_for
from compartmental.engine.compiled.course_batch import CourseBatch, courses_for
from compartmental.engine.compiled.jit import Declined, batch_width
from compartmental.engine.events import skipped_events
from compartmental.engine.progress import Progress, piece_reached, tracking
from compartmental.engine.spare_threads import spare_threads
from compartmental.engine.trajectory import Request, burn_in, make_request
from compartmental.engine.workers import share_out, thread_count
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System, check_value
from compartmental.equations.values import slots_by_name
from compartmental.erasing import warn_of_erasure
from compartmental.errors import (
    CompartmentalError,
    ModelError,
    ModelWarning,
    RunWarning,
    SolverError,
    held_warnings,
    warn,
)
from compartmental.gradients import with_settings
from compartmental.measures import (
    R0,
    Final,
    Integral,
    Measure,
    Peak,
    TimeCourse,
    as_measure,
    as_measured,
)

MOST_POINTS = 200_000_000
_KINDS: dict[type, str] = {Peak: "peak", Integral: "integral", Final: "final", TimeCourse: "course"}
_LANES_AT_ONCE, _FEWEST_SHARED = 4096, 128
_SLOW_AT_ONCE = 32
"""Points in a cluster's task, where each is run alone. Small tasks keep every worker busy."""
_MOST_ALONE = 64
"""The same with no threads, where it only sets how often `progress` is called."""
Measures = tuple[Measure | TimeCourse, ...]


class Piece(NamedTuple):
    """Some consecutive points, with all that a worker needs to measure them."""

    model: Core
    measures: Measures
    request: Request | None
    first: int
    columns: dict[str, Array]


class Done(NamedTuple):
    values: Array
    failures: dict[int, str]
    negative: int
    doubts: dict[int, str]


def sweep(
    model: Core,
    points: Any,
    measures: Any,
    until: float | None,
    executor: Any,
    threads: int | None,
    progress: Progress,
    options: dict[str, Any],
) -> Sweep:
    several = isinstance(measures, list | tuple)
    chosen = _read_measures(measures if several and measures else [measures], options)
    axes, is_grid = _read_points(system_of(model), points)
    shape = tuple(map(len, axes.values()))[: None if is_grid else 1]
    if (count := math.prod(shape)) > MOST_POINTS:
        raise ModelError(f"That is {count:,} points, and the limit is {MOST_POINTS:,}.")
    request = None
    if isinstance(chosen[0], TimeCourse):
        end = model.horizon if until is None and options["times"] is None else until
        request = make_request(end, **options)
    elif any(cast(Any, type(measure)).of_model is Measure.of_model for measure in chosen):
        request = make_request(model.horizon if until is None else until, points=2, **options)
    inner = _inner_shape(chosen, request)
    if inner and (numbers := count * len(chosen) * inner[0]) > MOST_POINTS:
        raise ModelError(
            f"That is {numbers:,} numbers to hold, and the limit is {MOST_POINTS:,}. Ask for fewer "
            "points or times."
        )
    for measure in chosen:
        check_measure(measure, model)
    erased = warn_of_erasure(model, axes, "Each value of", "vary")
    quick = has_lanes(model, axes, chosen, request)
    workers, spare = thread_count(threads), 0
    if executor is not None:
        size = max(min(-(-count // 64), 2**16 if quick else _SLOW_AT_ONCE), 64 if quick else 1)
    elif quick and _is_one_batch(_batch(model, chosen, request), count):
        size, spare = count, min(workers - 1, count // _FEWEST_SHARED)
    elif quick:
        size = -(-count // (workers * -(-count // (workers * _LANES_AT_ONCE))))
        size = max(-(-size // 16) * 16, _FEWEST_SHARED)
    else:
        workers = workers if len(system_of(model).states) > 150 or threads else 1
        size = max(8, min(count // 8, _MOST_ALONE)) if workers == 1 else 8

    def pieces() -> Iterator[Piece]:
        for first in range(0, count, size):
            flat = np.arange(first, min(first + size, count))
            places = np.unravel_index(flat, shape) if is_grid else [flat] * len(axes)
            columns = {
                name: axis[at] for (name, axis), at in zip(axes.items(), places, strict=True)
            }
            yield Piece(model, chosen, request, first, columns)

    values = np.empty((count, len(chosen) * math.prod(inner)))
    failures: dict[int, str] = {}
    negative = doubted = 0
    first_doubt = count, ""
    workers = 1 if count <= size else workers
    results = share_out(
        measure_piece, pieces(), executor, workers, lambda x, n: advance.partly(x.first, n)
    )
    with tracking(progress, count, "Sweeping") as advance, spare_threads(spare), closing(results):  # type: ignore[type-var]
        for piece, done in results:
            values[piece.first : piece.first + done.values.shape[1]] = done.values.T
            failures |= done.failures
            negative += done.negative
            doubted += len(done.doubts)
            first_doubt = min([first_doubt, *done.doubts.items()])
            advance(done.values.shape[1], piece.first)
    for measure, column in zip(chosen, values.T, strict=not inner):
        if (
            isinstance(measure, R0)
            and (measure.period, measure.strain, measure.resident) != 3 * (None,)
            and np.isnan(column).all()
        ):
            with suppress(SolverError):  # a wrong period or strain is a mistake, and no result
                measure(with_settings(model, {name: axis[0] for name, axis in axes.items()}))
    notes = _skipped(model, axes, request) + _never_measured(chosen, values, failures)
    if negative:
        notes.append(
            f"At {negative:,} of {count:,} points a run went negative, broke a claim, or grew back "
            "from further down than the solver can follow. simulate() at such a point says more."
        )
    for note in notes:
        warn(note, RunWarning)
    if doubted:
        notes.append(
            f"At {doubted:,} of {count:,} points there is a doubt. The first: {first_doubt[1]}"
        )
        warn(notes[-1], ModelWarning)
    places = zip(
        *(axis.tolist() for axis in np.unravel_index(np.array(sorted(failures), dtype=int), shape)),
        strict=True,
    )
    blueprint, labels = system_of(model).blueprint, _labels(chosen, axes)
    result: Callable[..., Sweep] = Sweep
    if inner and request:
        result = partial(TimeCourses, t=request.times, calendar=calendar_of(model))
    return result(
        axes=axes,
        values=values.reshape(*shape, *[len(chosen)] * several, *inner),
        failures=dict(zip(places, map(failures.get, sorted(failures)), strict=True)),
        warnings=erased + notes,
        labels=labels,
        measures=chosen,
        is_grid=is_grid,
        units={name: blueprint.select(name)[0].unit for name in axes}
        | {label: _unit(m, model) for label, m in zip(labels, chosen, strict=True)},
    )


def measure_piece(piece: Piece, stop: threading.Event) -> Done:
    model, measures, request, first, columns = piece
    count = len(next(iter(columns.values())))
    rows = len(measures) * math.prod(_inner_shape(measures, request))
    values, negative = np.full((rows, count), np.nan), 0
    system, failures, doubts = system_of(model), dict[int, str](), dict[int, str]()
    slots = slots_by_name(system, columns)
    if not _divides(system, columns) and (batch := _batch(model, measures, request)):
        asked = request or make_request(1.0, points=2)  # R0 needs no run
        for part in (slice(at, at + _LANES_AT_ONCE) for at in range(0, count, _LANES_AT_ONCE)):
            given: list[Any] = list(given_of(model))
            for name, group in slots.items():
                for slot in group:
                    given[slot] = columns[name][part]
            outcome = batch.run(
                given, len(values[0, part]), (asked.start, asked.end), asked.tolerances, stop
            )
            values[:, part] = outcome.values
            negative += int((outcome.negative & ~np.isnan(outcome.values[0])).sum())
            doubts |= {first + part.start + at: "" for at in getattr(outcome, "doubted", ())}
    if request and not _inner_shape(measures, request):  # a measure may read the run at its times
        request = make_request(
            request.end, None, request.start, *request.tolerances, request.engine
        )
    with held_warnings(ModelWarning) as held:
        for at in np.flatnonzero(np.isnan(values[0])).tolist():
            if stop.is_set():
                break
            piece_reached(at)
            setting = {name: column.item(at) for name, column in columns.items()}
            reason, warned = _measure_alone(model, setting, measures, request, values[:, at])
            if held:
                doubts[first + at] = held[0][0]
                held.clear()
            negative += warned
            if reason:
                failures[first + at] = sys.intern(reason)
    return Done(values, failures, negative, doubts)


def _read_measures(measures: Any, options: dict[str, Any]) -> Measures:
    courses = [isinstance(measure, TimeCourse) for measure in measures]
    if all(courses):
        return tuple(measures)
    if any(courses):
        raise ModelError("A TimeCourse cannot share a sweep with single numbers. Make two sweeps.")
    if options["times"] is not None:
        raise ModelError("times= is for a cm.TimeCourse. To say when a run ends, use until=.")
    return tuple(map(as_measure, measures))


def _inner_shape(measures: Measures, request: Request | None) -> tuple[int, ...]:
    """That of one measure at one point."""
    return request.times.shape if request and isinstance(measures[0], TimeCourse) else ()


def has_lanes(
    model: Core, names: Iterable[str], measures: Measures, request: Request | None
) -> bool:
    """Whether many points can be run at once, at a small cost for each."""
    return not _divides(system_of(model), names) and _batch(model, measures, request) is not None


def _is_one_batch(batch: object, count: int) -> bool:
    return count <= _LANES_AT_ONCE and getattr(batch, "uses_spare_threads", False)


def _divides(system: System, names: Iterable[str]) -> bool:
    """Whether a swept initial value is shared among strata, which is done point by point."""
    groups = map(system.blueprint.settable, names)
    return any(len(group) > 1 and isinstance(group[0], Compartment) for group in groups)


def _skipped(model: Core, axes: Mapping[str, Array], request: Request | None) -> list[str]:
    system, given = system_of(model), list[Any](given_of(model))
    if request is None or not system.blueprint.events:
        return []
    for name, axis in axes.items():
        for block in system.blueprint.settable(name):
            given[system.slot[block.name]] = np.array([axis.min(), axis.max()])
    is_periodic = getattr(settling_of(model), "period", None) is not None
    cyclic = [n for n, e in system.blueprint.events.items() if is_periodic and e.every is not None]
    return skipped_events(system, given, request.start, cyclic)


def _never_measured(measures: Measures, values: Array, failures: dict[int, str]) -> list[str]:
    """A user's own measure that fails everywhere most likely has a mistake in it."""
    return [
        f"{measure.label} failed at every point, so it is NaN throughout. The first: {failures[0]}"
        for measure, column in zip(measures, values.T, strict=False)
        if not isinstance(measure, (R0, *_KINDS)) and 0 in failures and np.isnan(column).all()
    ]


def _measure_alone(
    model: Core, setting: dict[str, float], measures: Measures, request: Request | None, out: Array
) -> tuple[str, bool]:
    """Gives why it failed, and whether the run warns. A measure that fails leaves the others."""
    inner, reasons = _inner_shape(measures, request), dict[str, None]()
    values = out.reshape(-1, *inner) if inner else out
    varied = run = None
    for at, measure in enumerate(cast(Any, measures)):
        try:
            varied = with_settings(model, setting) if varied is None else varied
            if request is None or not (inner or reads_a_run(measure)):
                span = (None, 0.0) if request is None else (request.end, request.start)
                value = measured(measure, varied, *span)
            else:
                if run is None:
                    ready_at(varied, request.start)  # for its doubts
                    run = run_of(varied, request)
                value = measure.of_run(run)
            is_ready = inner or (isinstance(value, float) and math.isfinite(value))
            values[at] = value if is_ready else as_measured(value, measure)
        except (CompartmentalError, ArithmeticError, LookupError, ValueError) as error:
            if isinstance(error, Declined):
                raise
            values[at] = np.nan
            reasons[str(error) if isinstance(error, CompartmentalError) else repr(error)] = None
    return " ".join(reasons), run is not None and bool(run._findings)


def reads_a_run(measure: Measure) -> bool:
    return type(measure).of_model is Measure.of_model and type(measure).__call__ is Measure.__call__


def _batch(
    model: Core, measures: Measures, request: Request | None
) -> Batch | CourseBatch | Together | None:
    if len(others := tuple(m for m in measures if type(m) is not R0)) < len(measures):
        runs = _batch(model, others, request) if others else None
        return together(system_of(model), measures, runs) if runs or not others else None
    if request is None or request.engine == "scipy" or any(type(m) not in _KINDS for m in measures):
        return None
    if settling_of(model) is not None:  # each point has a start of its own to be found
        return None
    system = system_of(model)
    outputs = [
        Output(
            _KINDS[type(m)],
            system.observed(m.name),
            burn_in(calendar_of(model).time(getattr(m, "after", None)), request),
        )
        for m in cast(Any, measures)
    ]
    try:
        if _inner_shape(measures, request):
            return courses_for(system, [output.node for output in outputs], request.times)
        return system.cached(batch_for, tuple(outputs), batch_width())
    except Declined:
        return None


def check_measure(measure: Measure | TimeCourse, model: Core) -> None:
    """A mistake that would fail at every point is reported once, and at once."""
    if isinstance(measure, Peak | Final | Integral | TimeCourse):
        system_of(model).observed(measure.name)
    elif isinstance(measure, R0):
        transmission_of(system_of(model), measure.infected, measure.new)
    elif reads_a_run(measure) and type(measure).of_run is Measure.of_run:
        measure.of_run(None)  # type: ignore[arg-type]


def _labels(measures: Measures, axes: Mapping[str, Array]) -> list[str]:
    """Each names a column, so a repeat is numbered."""
    labels = list(axes)
    for measure in measures:
        candidates = (f"{measure.label} ({n})" if n > 1 else measure.label for n in counting(1))
        labels.append(next(label for label in candidates if label not in labels))
    return labels[len(axes) :]


def _unit(measure: Measure | TimeCourse, model: Core) -> str | None:
    if not isinstance(measure, Peak | Final | TimeCourse):
        return None
    return getattr(system_of(model).blueprint.select(measure.name)[0], "unit", None)


def _read_points(system: System, points: Any) -> tuple[dict[str, Array], bool]:
    """A mapping is a grid. A DataFrame, or a list of mappings, has a row for each point."""
    is_grid = isinstance(points, Mapping)
    if (
        isinstance(points, list | tuple)
        and points
        and all(isinstance(row, Mapping) for row in points)
    ):
        if any(row.keys() != points[0].keys() for row in points):
            raise ModelError("Every row of a table of values must name the same parameters.")
        points = {name: [row[name] for row in points] for name in points[0]}
    if not hasattr(points, "items") or not len(points.keys()):
        raise ModelError(f"Sweep over {{name: values}}, or over a table, but not over {points!r}.")
    axes = {}
    written = getattr(points, "attrs", {}).get("written", {})  # read_table lowers the case
    for key, entries in points.items():
        [name] = names_in(written.get(key, key))
        blocks = system.blueprint.settable(name)
        column = np.asarray(entries)
        if column.ndim != 1 or column.dtype.kind not in "iuf":
            listed = as_sequence(entries, f"The values of {name!r}")
            column = np.array([as_number(x, f"Each value of {name!r}") for x in listed])
        if not len(column):
            raise ModelError(f"There are no values of {name!r} to sweep over.")
        axes[name] = column.astype(float)
        for block in blocks:
            check_value(block, float(column.min()))
            check_value(block, float(column.max()))
    return axes, is_grid
