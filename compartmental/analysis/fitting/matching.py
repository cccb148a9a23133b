"""Matching the columns of a table with a model: all that a likelihood needs to know of the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from compartmental.analysis.fitting import intervals
from compartmental.analysis.fitting.noise import NOISES, Binomial, Noise
from compartmental.analysis.fitting.observations import Series
from compartmental.blocks.bands import matched
from compartmental.blocks.block import Block, Quantity, name_of
from compartmental.blocks.flows import Flow
from compartmental.blocks.names import join_name, strata_of, with_labels
from compartmental.core import Core, calendar_of, recipe_of, settling_of, system_of
from compartmental.edits.dating import dated_tables
from compartmental.equations.evaluation import Array
from compartmental.errors import DataError, ModelError, listed, unknown_name
from compartmental.formats.tables import spacing
from compartmental.formats.tables.clock import Clock, repeats
from compartmental.formats.tables.reader import as_table, column_of, numbers_in
from compartmental.measures import Cumulative, Incidence, Proportion
from compartmental.network.tallies import sinks

Target = Incidence | Cumulative | Proportion | str
_LONG_ENOUGH = 6
"""So many counts seldom rise all the way by chance."""


class Observed(NamedTuple):
    """A table, as a fit or a posterior takes it.

    Attributes:
        model: On the calendar of the data.
        notes: On the rows that are left out.
        doubts: What was assumed, which the caller must warn of.
    """

    model: Core
    clock: Clock
    series: list[Series]
    noises: list[Noise]
    notes: list[str]
    doubts: list[str]


def match(
    model: Core,
    data: Any,
    *,
    time: str | Sequence[str],
    observe: object,
    noise: str | Mapping[str, str],
    start: Any = None,
    by: str | Sequence[str] | None = None,
    period: str | None = None,
) -> Observed:
    """The arguments are those of `Model.fit`."""
    table, targets = as_table(data), _targets(model, observe)
    counted = not all(isinstance(target, str) for target in targets.values())
    clock = Clock(table, time, start, calendar_of(model), period, counted)
    has_tables = bool(dated_tables(recipe_of(model)))
    is_anchored = bool(model.start_date) or has_tables or start is not None
    if clock.calendar.start and (clock.has_dates or has_tables):
        model = model.with_details(start_date=clock.calendar.start, time_unit=clock.calendar.unit)
    reader = _Reader(model, table, clock, targets)
    reader.doubts += clock.notes + clock.start_notes + clock.date_notes * is_anchored
    # On its own, with no other dates, a column moved by half a period gives the same curve.
    has_points = any(
        isinstance(x, str) or (isinstance(x, Proportion) and clock.since is None)
        for x in targets.values()
    )
    is_mixed = counted and len(set(map(type, targets.values()))) > 1
    reader.doubts += clock.point_notes * (has_points and (is_anchored or is_mixed))
    by = [] if by is None else [by] if isinstance(by, str) else list(by)
    series, noises = [], []
    for column, target in targets.items():
        for labels, rows in _groups(model, table, by, target):
            if (each := reader.series(column, labels, rows, by)) is not None:
                series.append(each)
                noises.append(_noise_of(each, column, noise, clock))
        if not any(each.source == column for each in series):
            raise DataError(f"Column {column!r} has no values from the start on.")
    notes, doubts = (list(dict.fromkeys(said)) for said in (reader.notes, reader.doubts))
    return Observed(model, clock, series, noises, notes, doubts)


def _targets(model: Core, observe: object) -> dict[str, Target]:
    """With each flow as an `Incidence`."""
    if not isinstance(observe, Mapping) or not observe:
        raise ModelError(
            f'observe maps columns to the model, as in {{"cases": "I"}}, but got {observe!r}.'
        )
    targets: dict[str, Target] = {}
    for column, target in observe.items():
        if not isinstance(target, Target | Block):
            raise ModelError(
                f"Column {column!r} must be matched with one name, but got {target!r}. For a sum "
                "or a share of flows, add an Observable of their fluxes and observe "
                "cm.Incidence(name)."
            )
        target = name_of(target)
        first = _selected(model, target if isinstance(target, str) else target.name)[0]
        is_flow = isinstance(target, str) and isinstance(first, Flow)
        targets[column] = Incidence(target) if is_flow else target
    return targets


def _selected(model: Core, name: str) -> list[Any]:
    return system_of(model).blueprint.select(name, "quantity or flow", Quantity, Flow)


def _groups(
    model: Core, table: pd.DataFrame, by: list[str], target: Target
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The labels of each stratum, as the model spells them, and its rows."""
    name = target if isinstance(target, str) else target.name
    cells = [strata_of(block.name) for block in _selected(model, name)]
    axes = [
        list(dict.fromkeys(cell[at] for cell in cells if at < len(cell)))
        for at in range(max(map(len, cells)))
    ]
    spelt = [_labels(column_of(table, column), axes, name) for column in by]
    groups: dict[tuple[str, ...], list[int]] = {}
    for row in range(len(table)):
        groups.setdefault(tuple(labels[row] for labels in spelt), []).append(row)
    for labels, rows in groups.items():
        yield labels, np.array(rows)


def _labels(column: Any, axes: list[list[str]], name: str) -> list[str]:
    if column.isna().any():
        row = int(column.isna().to_numpy().argmax()) + 1
        raise DataError(f"Column {column.name!r} holds the strata, but has none in row {row}.")
    texts = [f"{x:.15g}" if isinstance(x, float) else str(x) for x in column]
    distinct = list(dict.fromkeys(texts))
    if not axes:
        raise ModelError(
            f"by={column.name!r} divides the rows among {listed(distinct, 4)}, but {name!r} has no "
            "strata. For parts of one population use stratify, and for separate places cm.sites."
        )
    found, labels = min(
        ((matched(distinct, labels), labels) for labels in axes), key=lambda x: x[0].count(None)
    )
    if None in found:
        raise DataError(
            f"In column {column.name!r}: "
            f"{unknown_name(f'stratum of {name!r}', distinct[found.index(None)], labels)} "
            "Leave out the rows that the model has no stratum for, such as totals."
        )
    spelling = dict(zip(distinct, found, strict=True))
    return [str(spelling[text]) for text in texts]


def _noise_of(series: Series, column: str, noise: str | Mapping[str, str], clock: Clock) -> Noise:
    name = noise.get(column) if isinstance(noise, Mapping) else noise
    if series.trials is not None and (not isinstance(noise, Mapping) or name in (None, "binomial")):
        return Binomial(series.trials)
    if name == "binomial":
        raise ModelError(
            f"Binomial noise for {column!r} needs those tested: cm.Proportion(name, of=column)."
        )
    if not isinstance(name, str) or name not in NOISES:
        raise ModelError(unknown_name(f"noise for {column!r}", name, NOISES))
    if objection := NOISES[name].objection(series.data):
        at = next(k for k, x in enumerate(series.data) if NOISES[name].objection(np.array([x])))
        raise DataError(
            f"Column {series.column!r} {objection}: {series.data[at]:g} for "
            f"{clock.row_at(series.rows[at])}. Leave that cell blank, or choose another noise "
            f"than {name!r}."
        )
    return NOISES[name]


def _delay_of(series: Series) -> str:
    """For advice on what to write, which must not lose the delay."""
    if series.delay is None:
        return ""
    return ", delay=..." if hasattr(series.delay, "cdf") else f", delay={series.delay:g}"


class _Reader:
    """Makes a series of some rows of a column, and keeps what there is to say about them."""

    def __init__(
        self,
        model: Core,
        table: pd.DataFrame,
        clock: Clock,
        targets: dict[str, Target],
    ) -> None:
        self._model, self._table, self._clock, self._targets = model, table, clock, targets
        self.notes: list[str] = []
        self.doubts: list[str] = []
        if early := int((clock.times < 0).sum()):
            self.notes.append(
                f"{early} of {len(table)} rows are before the start, and are left out."
            )

    def series(self, column: str, labels: Sequence[str], rows: Any, by: list[str]) -> Series | None:
        clock, target = self._clock, self._targets[column]
        clock.refuse_a_new_year(self._table, rows)
        rows = rows[np.argsort(clock.times[rows], kind="stable")]
        name = with_labels(target if isinstance(target, str) else target.name, labels)
        _selected(self._model, name)
        data = numbers_in(self._table, column)[rows]
        whole = Series(
            join_name(column, labels),
            name,
            (clock.middles if isinstance(target, Proportion) else clock.points)[rows],
            None,
            data,
            source=column,
            rows=rows,
        )
        present = ~np.isnan(data)
        if repeated := repeats(self._table, clock, rows[present], [*self._targets, *by]):
            advice = (
                "If they are strata or sites, name that column with by=; if parts, add them up."
            )
            if isinstance(target, Cumulative):
                raise DataError(f"The running total {whole.column!r} has {repeated}. {advice}")
            if not isinstance(target, Proportion) or "differ" in repeated:
                self.doubts.append(
                    f"Column {whole.column!r} has {repeated}. Each is fitted as a repeated "
                    f"measurement of the whole. {advice}"
                )
        if isinstance(target, Incidence):
            series = self._counts(whole, target)
        elif isinstance(target, Cumulative):
            series = self._increments(whole.where(present), target)
        else:
            series = whole.where(present & (whole.times >= 0))
            if isinstance(target, Proportion):
                series = self._positives(series, target)
            elif name in sinks(system_of(self._model).blueprint) and not (series.data % 1).any():
                self._doubt_a_total(series, "has errors that add up", "")
        self._doubt_the_time_before(series)
        return series if len(series.data) else None

    def _counts(self, whole: Series, target: Incidence) -> Series:
        clock, column = self._clock, whole.column
        times = clock.times[whole.rows]
        present = ~np.isnan(whole.data) & (times >= 0)
        if target.interval == "previous":
            since = intervals.rows_before(times)
        elif target.interval not in (None, "period"):
            since = intervals.before(times, float(target.interval or 0))
        elif clock.since is not None:
            since = clock.since[whole.rows]
        else:
            since = self._beginnings(whole._replace(times=times), present, target.interval is None)
        if target.interval is None and clock.may_run_on:
            self._doubt_the_gaps(whole._replace(times=times), times - since, present)
        if (cut := present & ((since < 0) | (since >= times))).any():
            self.notes.append(
                f"The first count in {column!r} is of a time before the start, and is left out."
            )
        series = whole._replace(times=times, since=since, delay=target.delay).where(present & ~cut)
        if target.interval is None:
            doubt = self._doubt_a_total(
                series,
                "is fitted as new counts",
                f" If they are new counts, say so: cm.Incidence({series.name!r}, "
                f"interval='period'{_delay_of(series)}).",
            )
            series = series._replace(doubt=doubt)
        return series

    def _beginnings(self, whole: Series, present: Any, is_assumed: bool) -> Array:
        """Each count runs from the row before it, unless rows are missing from a regular table."""
        times, column = whole.times, whole.column
        since = intervals.rows_before(times)
        step = spacing.usual_step(times) or spacing.usual_step(self._clock.times)
        if step is not None:
            # A start just one step before the first date shows that the counts end at their dates.
            is_long = self._clock.may_begin and step * self._clock.calendar.days > 6.5
            if is_assumed and is_long and abs(self._clock.times.min() / step - 1) > 0.11:
                self.doubts.append(
                    f"Each count in {whole.source!r} is taken to end at its date, but it may begin "
                    "there. Say which with period='ending' or period='starting'."
                )
            gaps = spacing.are_gaps(times - since, step)
            gaps |= (times == times[0]) & (times > spacing.LONG * step)
            since = np.where(gaps, intervals.before(times, step), since)
        used = present & (since >= 0) & (since < times)
        widths, short = (times - since)[used], step or spacing.short_step(times)
        if (long := used & (times > times[0]) & (times - since > spacing.LONG * short)).any():
            self.doubts.append(
                f"The rows are uneven, and the count in {whole.source!r} for "
                f"{self._clock.row_at(whole.rows[long.argmax()])} is taken to cover all "
                f"{(times - since)[long][0]:g} time units since the row before. Say so with "
                f"cm.Incidence(name, interval='previous'); or, if rows are missing, with "
                f"interval={short:g}."
            )
        if len(widths) > 2 and (np.diff(times[used]) > 1.5 * widths[1:]).all():
            self.doubts.append(
                f"Each count in {column!r} is taken to begin at the blank row before it. If it "
                "runs from the last count, use cm.Incidence(name, interval=...)."
            )
        if len(widths) > 1 and since[used][0] == 0 and widths[0] > 1.5 * widths[1:].max():
            self.doubts.append(
                f"The first count in {column!r} is taken to cover all {widths[0]:g} time units "
                "since the start. If it does not, use cm.Incidence(name, interval=...)."
            )
        return since

    def _doubt_the_gaps(self, counts: Series, widths: Array, present: Any) -> None:
        times = counts.times
        gaps = present & (times > times[0]) & (times - intervals.rows_before(times) > 1.01 * widths)
        if gaps.any():
            self.doubts.append(
                f"Rows are missing before {self._clock.row_at(counts.rows[gaps.argmax()])}, so "
                f"that count in {counts.source!r} is taken to cover the usual {widths[gaps][0]:g} "
                "time units only. Say so with cm.Incidence(name, interval='period'); or, if it "
                "covers all the time since the row before, with interval='previous'."
            )

    def _increments(self, totals: Series, target: Cumulative) -> Series:
        times, data = self._clock.times[totals.rows], totals.data
        since, rises = np.append(0.0, times)[:-1], np.diff(data, prepend=0.0)
        kept = intervals.consistent_totals(data)
        used = kept & np.append(True, kept)[:-1] & (since >= 0) & (since < times)
        if len(data) > 1:
            # The first total may hold a backlog from before the start. It then is only a baseline.
            is_near = times[0] <= 1.11 * (times[1] - times[0])
            used[0] &= used[1] and is_near and data[0] <= 2 * rises[1]
        if len(falls := np.flatnonzero(np.diff(data) < 0) + 1):
            if 4 * (~kept).sum() > len(data) and 4 * len(falls) > len(data):
                raise DataError(
                    f"Column {totals.column!r} falls {len(falls)} times in {len(data)} rows, so it "
                    "is no running total. For new counts, use cm.Incidence(name)."
                )
            self.doubts.append(
                f"The running total {totals.column!r} falls by {-rises[falls[0]]:g} at "
                f"{self._clock.row_at(totals.rows[falls[0]])}"
                f"{f', and {len(falls) - 1} more times' * (len(falls) > 1)}. That is taken as a "
                f"correction, and the {int((~kept | ~np.append(True, kept)[:-1]).sum())} rises "
                "around it are left out."
            )
        return totals._replace(times=times, since=since, data=rises, delay=target.delay).where(used)

    def _positives(self, series: Series, target: Proportion) -> Series:
        trials, data = numbers_in(self._table, target.of)[series.rows], series.data
        if (wrong := (data < 0) | (data > trials)).any():
            at = wrong.argmax()
            raise DataError(
                f"Column {series.column!r} has {data[at]:g} positives out of {trials[at]:g} for "
                f"{self._clock.row_at(series.rows[at])}. It must count from 0 to {target.of!r}."
            )
        if (data % 1).any() and data.max() <= 1:
            raise DataError(
                f"Column {series.column!r} holds shares, but cm.Proportion takes the number of "
                f"positives. Multiply it by {target.of!r}."
            )
        if unknown := int(np.isnan(trials).sum()):
            self.notes.append(f"{unknown} rows have no {target.of!r}, and are left out.")
        return series._replace(trials=trials).where(trials > 0)

    def _doubt_a_total(self, series: Series, fault: str, otherwise: str) -> str:
        rises = np.diff(series.data)
        if len(series.data) >= _LONG_ENOUGH and (rises >= 0).all() and (rises > 0).sum() > 2:
            self.doubts.append(
                f"Column {series.column!r} never falls, like a running total, but {fault}. For a "
                f"running total use cm.Cumulative({series.name!r}{_delay_of(series)}), which fits "
                f"its rises.{otherwise}"
            )
            return self.doubts[-1]
        return ""

    def _doubt_the_time_before(self, series: Series) -> None:
        """A run has no past, so early reports lack what happened before it."""
        if series.delay is None or series.since is None or not len(series.data):
            return
        lag = series.delay
        lacking = 1 - lag.cdf(series.since) if hasattr(lag, "cdf") else series.since < lag
        is_under_way = series.data[0] > series.data.max() / 4 or settling_of(self._model)
        if lacking[0] > 0.05 and is_under_way:
            self.doubts.append(
                f"With its delay, the first {int((lacking > 0.05).sum())} counts in "
                f"{series.column!r} include cases from before the start, which the model does not "
                "have. Start the model earlier, or leave those counts blank."
            )
