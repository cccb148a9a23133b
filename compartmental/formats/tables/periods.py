"""Reading a column of times as it is written: as moments, or as periods with two ends."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from epiweeks import Week

from compartmental.errors import DataError, listed, unknown_name
from compartmental.formats.tables.cells import date_readings
from compartmental.formats.tables.labels import (
    Label,
    dates_of,
    ends_of,
    label_of,
    units_named,
    words_in,
)
from compartmental.formats.tables.reader import column_of, numbers_in
from compartmental.formats.tables.times import (
    DAY,
    FREQUENCIES,
    PERIODS,
    Times,
    index_of,
    of_periods,
    spanning,
)

_MONTH_OR_WEEK = 'Settle it with period="month", "iso_week" or "cdc_week".'
_WEEK_NAMES = {"iso": "ISO weeks", "cdc": "CDC weeks"}


def read_times(table: pd.DataFrame, names: Sequence[str], period: str | None) -> Times:
    """Plain dates and numbers come back as moments, for `periods_of` to read further."""
    if period is not None and period not in PERIODS:
        raise DataError(unknown_name("period", period, PERIODS))
    columns = [column_of(table, name) for name in names]
    for name, column in zip(names, columns, strict=True):
        if column.isna().any() or not len(column):
            row = int(column.isna().to_numpy().argmax()) + 1 if len(column) else 1
            raise DataError(f"Column {name!r} holds the times, but has none in row {row}.")
        if column.dtype.kind == "m":
            raise DataError(
                f"Column {name!r} holds durations. Divide it by pandas.Timedelta(days=1), "
                "or by the model's unit of time."
            )
    names = list(map(str, names))
    if len(names) > 1:
        return _from_several(columns, names, period)
    [name], [column], cells = names, columns, columns[0].tolist()
    if all(isinstance(cell, pd.Period) for cell in cells):
        return of_periods(pd.PeriodIndex(cells))
    if all(isinstance(cell, pd.Interval) and isinstance(cell.left, dt.date) for cell in cells):
        return _of_ranges([x.left for x in cells], [x.right for x in cells], name)
    if all(isinstance(cell, dt.date) for cell in cells):
        are_months = column.name in table.attrs.get("months", ())
        return _of_dates(index_of(cells), name, period, are_months)
    labels = [label_of(cell) for cell in cells]
    complete = [label for label in labels if label and label.year and label.part is not None]
    numbers = pd.to_numeric(column, errors="coerce")
    if numbers.notna().all():
        if len(complete) < len(cells) or numbers.min() < 1e5 or period in ("hour", "day"):
            return _of_numbers(numbers_in(table, column.name), name, period)
    elif len(complete) < len(cells):
        return _of_text(cells, labels, name, period)
    return _of_labels(complete, cells, name, period)


def _of_text(cells: list[Any], labels: list[Label | None], name: str, period: str | None) -> Times:
    if all(label and not label.year for label in labels):
        if all(label and label.unit == "week" for label in labels):
            weeks = np.array([label.part for label in labels if label], dtype=float)
            return Times(weeks, unit="week")
        raise DataError(
            f"The times in {name!r}, such as {cells[0]!r}, have no year. Name its column too, as "
            f'in time=["year", {name!r}].'
        )
    ranges = [found for cell in cells if (found := ends_of(cell))]
    if len(ranges) == len(cells):
        ends = dates_of([end for pair in ranges for end in pair], name)
        return _of_ranges(ends[::2], ends[1::2], name)
    if any(labels) or ranges:
        is_usual = [bool(x and x.year and x.part) for x in labels]
        is_usual = [bool(ends_of(cell)) for cell in cells] if ranges else is_usual
        row = is_usual.index(2 * sum(is_usual) < len(cells))
        raise DataError(
            f"Column {name!r} holds the times, but {cells[row]!r} in row {row + 1} is not written "
            "like the rest. Mend that row, or leave it out."
        )
    return _of_dates(index_of(dates_of(cells, name)), name, period, False)


def _from_several(columns: list[Any], names: Sequence[str], period: str | None) -> Times:
    """A year and a part of it; a year, a month and a day; or a first and a last day."""
    cells, heading = [column.tolist() for column in columns], ", ".join(names)
    labels = [[label_of(cell) for cell in column] for column in cells]
    years = [[x.year for x in each if x and x.year and not x.part] for each in labels]
    parts = [[x for x in each if x and x.part is not None and not x.year] for each in labels]
    year_at = [at for at, each in enumerate(years) if len(each) == len(cells[0])]
    part_at = [at for at, each in enumerate(parts) if len(each) == len(cells[0])]
    if len(year_at) == 1 and len(part_at) == len(names) - 1 == 1:
        [at], pairs = part_at, zip(years[year_at[0]], parts[part_at[0]], strict=True)
        joined = [part._replace(year=year) for year, part in pairs]
        return _of_labels(joined, [f"{x.year} {x.part}" for x in joined], names[at], period)
    if len(year_at) == 1 and len(part_at) == len(names) - 1 == 2:
        months, days = sorted(part_at, key=lambda at: "day" in units_named(names[at]))
        rows = zip(years[year_at[0]], parts[months], parts[days], strict=True)
        written = [f"{year}-{month.part}-{day.part}" for year, month, day in rows]
        if "week" not in units_named(heading):
            return _of_dates(index_of(dates_of(written, heading)), heading, period, False)
    if len(names) == 2 and all(date_readings(column[0]) for column in cells):
        ends = dates_of(cells[0] + cells[1], heading)
        return _of_ranges(ends[: len(cells[0])], ends[len(cells[0]) :], heading)
    raise DataError(
        f"The columns {listed(names)} do not make a time. Give a year with a week, a month or a "
        "quarter; a year, a month and a day; or the first and the last day of each period."
    )


def _of_labels(labels: list[Label], cells: list[Any], name: str, period: str | None) -> Times:
    years, parts = np.array([(label.year, label.part) for label in labels]).T
    written = {label.unit for label in labels} - {None}
    unit = period and period.rpartition("_")[2]
    if len(written | {unit} - {None}) > 1 or unit not in (None, "week", "month", "quarter"):
        given = f"period={period!r}" if len(written) < 2 and period else "one kind of period"
        raise DataError(f"The times in {name!r}, such as {cells[0]!r}, do not fit {given}.")
    doubts: tuple[str, ...] = ()
    if not (unit := unit or next(iter(written), None)):
        unit, doubts = _unit_of_parts(years, parts, cells[0], name)
    if unit == "week":
        is_iso = bool(written) and "sun" not in str(cells[0]).lower()
        return _of_weeks(years, parts, name if is_iso or not written else "cdc", period, is_iso)
    if (wrong := (parts < 1) | (parts > (12 if unit == "month" else 4))).any():
        raise DataError(f"In column {name!r}, {cells[wrong.argmax()]!r} is not a {unit}.")
    months = parts if unit == "month" else 3 * parts
    index = pd.PeriodIndex.from_fields(year=years, month=months, freq="M")
    steps = np.diff(np.unique(index.asi8))
    if len(steps) and np.median(steps) >= 12 and not any(str(years[0]) in str(x) for x in cells):
        raise DataError(
            f"In column {name!r}, {cells[0]!r} could be {index[0].strftime('%B %Y')}, or a day of "
            "that month in a year that is not given. Write the year with four digits."
        )
    return of_periods(index.asfreq(FREQUENCIES[unit]))._replace(unit=unit, doubts=doubts)


def _unit_of_parts(years: Any, parts: Any, first: Any, name: str) -> tuple[str, tuple[str, ...]]:
    """202005 is a week or a month. The numbers may settle it, and else the column's name."""
    _refuse_seasons(years, parts, first, name)
    named = {*units_named(name)} & {"week", "month", "quarter"}
    if parts.max() > 12:
        return "month" if named == {"month"} else "week", ()
    if len(named) == 1:
        return named.pop(), ()
    if (years[parts == 12] < years.max()).any():  # a new year follows the 12th
        return "month", ()
    both = f"In column {name!r}, {first!r} could be month {parts[0]} or week {parts[0]} of "
    if str(first).replace(" ", "").replace(".0", "").isdigit():
        raise DataError(f"{both}{years[0]}. {_MONTH_OR_WEEK}")
    return "month", (f"{both}{years[0]}, and is taken as the month. {_MONTH_OR_WEEK}",)


def _refuse_seasons(years: Any, parts: Any, first: Any, name: str) -> None:
    if len(set(years)) > 1 and ((years + 1) % 100 == parts).all():
        raise DataError(
            f"In column {name!r}, {first!r} looks like the season from {years[0]} to "
            f"{years[0] + 1}. Give the first and the last day of each season, as in "
            f'time=["from", "to"]. Or is it a month or a week of {years[0]}? {_MONTH_OR_WEEK}'
        )


def _of_weeks(years: Any, weeks: Any, name: str, period: str | None, is_iso: bool) -> Times:
    """ISO weeks begin on Monday and the CDC's on Sunday, and their 53rd weeks differ."""
    words = "".join(words_in(name))
    stated = "cdc" if "mmwr" in words or "cdc" in words else "iso" if words[:3] == "iso" else None
    stated = period[:3] if period in ("iso_week", "cdc_week") else stated
    pairs, readings = list(zip(years.tolist(), weeks.tolist(), strict=True)), {}
    for system in [stated] if stated else _WEEK_NAMES:
        try:
            firsts = {pair: Week(*pair, system=system).startdate() for pair in set(pairs)}
            readings[system] = index_of([firsts[pair] for pair in pairs])
        except ValueError as error:
            fault = str(error)
    if not readings:
        raise DataError(
            f"Column {name!r} does not hold {_WEEK_NAMES.get(stated or '', 'ISO or CDC weeks')}: "
            f'{fault}. Mend that row, or choose with period="iso_week" or "cdc_week".'
        )
    # The wrong system leaves a hole where it expects a 53rd week.
    spans = {system: days.max() - days.min() for system, days in readings.items()}
    system = min(spans, key=spans.__getitem__)
    begins, doubts = readings[system], []
    if len(spans) == 2 and spans["iso"] == spans["cdc"] and not is_iso:
        doubts.append(
            f"Week {weeks[0]} of {years[0]} in {name!r} is taken as an ISO week, from "
            f"{begins[0]:%Y-%m-%d}. As a CDC week it would begin on {readings['cdc'][0]:%Y-%m-%d}. "
            'Say which with period="iso_week" or "cdc_week".'
        )
    times = spanning(begins, begins + 7 * DAY)
    return times._replace(unit=f"{system}_week", date_doubts=tuple(doubts))


def _of_dates(dates: Any, name: str, period: str | None, are_months: bool) -> Times:
    on_firsts = bool((dates.is_month_start & (dates == dates.normalize())).all())
    steps = np.diff(np.unique(dates.to_period("M").asi8))
    step = int(steps.min()) if len(steps) else 0
    # read_table has taken 2020-05 for the first of May.
    if are_months and (period or "").endswith("week"):
        return _of_weeks(dates.year, dates.month, name, period, False)
    if on_firsts and step == 1 and period is None and "week" in units_named(name):
        raise DataError(
            f"In column {name!r}, {dates[0]:%Y-%m} could be month {dates[0].month} or week "
            f"{dates[0].month} of that year. {_MONTH_OR_WEEK}"
        )
    if are_months and period is None:
        _refuse_seasons(dates.year, dates.month, f"{dates[0]:%Y-%m}", name)
    if are_months and period in (None, "month", "starting"):
        return of_periods(dates.to_period("M"))._replace(unit="month")
    return Times(dates)


def _of_numbers(numbers: Any, name: str, period: str | None) -> Times:
    if all(date_readings(f"{x // 1e4:.0f}-{x // 100 % 100:.0f}-{x % 100:g}") for x in numbers):
        raise DataError(
            f"The times in {name!r} look like dates, such as {numbers[0]:.0f}. Turn them into "
            "dates, with pandas.to_datetime(column, format='%Y%m%d')."
        )
    named = next(iter(units := units_named(name)), None)
    parts = [unit for unit in units if unit in ("week", "month", "quarter")]
    if parts and period is None and numbers.min() > 1900:
        raise DataError(
            f"The times in {name!r}, such as {numbers[0]:.10g}, could hold a year and a "
            f"{parts[0]}, or count {parts[0]}s. Write them as 202005, or pass period={parts[0]!r} "
            "for a count."
        )
    unit = period.rpartition("_")[2] if period in FREQUENCIES else named
    return Times(numbers, unit=unit)


def _of_ranges(firsts: Sequence[Any], lasts: Sequence[Any], name: str) -> Times:
    begins, ends = index_of(firsts), index_of(lasts)
    if (backward := ends < begins).any():
        raise DataError(
            f"In {name!r}, the period in row {backward.argmax() + 1} ends before it begins."
        )
    # The last day belongs to the period, unless the next one begins on it.
    are_touching = (ends > begins).all() and 2 * ends.isin(begins).sum() >= len(ends)
    is_rolling = len(distinct := begins.unique().sort_values()) > 1 and (distinct[1] < ends.min())
    in_days = (ends == ends.normalize()).all()
    return spanning(begins, ends + DAY if in_days and (is_rolling or not are_touching) else ends)


def span_of(value: Any, unit: str | None) -> tuple[Any, Any] | None:
    """The beginning and the end of one time that is written as the data's are, if it is one."""
    with suppress(DataError):
        is_label = label_of(value) is not None
        times = read_times(pd.DataFrame({"t": [value]}), ["t"], unit if is_label else None)
        if times.are_dates:
            return (
                (times.points[0],) * 2 if times.ends is None else (times.begins[0], times.ends[0])
            )
    with suppress(DataError):
        return (index_of(dates_of([value], ""))[0],) * 2 if isinstance(value, str) else None
    return None
