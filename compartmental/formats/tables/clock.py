"""The times of a table, in the model's terms."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from compartmental.dates import DAYS_IN, Calendar, as_date, date_text, days_in, is_date
from compartmental.errors import DataError, DataWarning, ModelError, listed, warn
from compartmental.formats.tables.labels import units_named
from compartmental.formats.tables.periods import read_times, span_of
from compartmental.formats.tables.plain_times import periods_of
from compartmental.formats.tables.reader import as_table, column_of, numbers_in

_FIRST_YEAR, _LAST_YEAR = 1000, 2300
_LAST_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4, "day": 365}


class Clock:
    """Turns the data's times, which may be numbers, dates or periods, into the model's and back.

    Attributes:
        start: The data's time at which the model's is 0.
        calendar: The model's, with the start that the data give it if it had none.
        points: When each row's quantities were measured.
        middles: The middle of each row's period, or else its moment.
        times: When each row's counts end.
        since: When they begin, if the rows are periods.
        unit: What the data's numbers count, or their kind of period, if that is known.
        may_begin: Whether the counts might as well begin at `times` as end there.
        may_run_on: Whether a count might cover the missing rows before it.
        may_be_of_a_year: Whether the numbers might be weeks, months or quarters of some year.
        notes: What was assumed.
        start_notes: The same, about where the model starts.
        date_notes: The same, where it matters only if other dates are set beside these.
        point_notes: The same, where it matters only to what is measured at `points`.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        time: str | Sequence[str],
        start: Any,
        calendar: Calendar,
        period: str | None = None,
        counted: bool = False,
    ) -> None:
        names: list[Any] = list(time) if isinstance(time, list | tuple) else [time]
        if not names:
            raise DataError("time must name the column of times, or several.")
        self.columns = [column_of(table, name).name for name in names]
        self.name = " and ".join(map(str, names))
        read = written = read_times(table, names, period)
        if written.begins is None:
            given = None if start is None else span_of(start, None)
            read = periods_of(written, self.name, period, given[0] if given else calendar.start)
        self.notes = [*read.doubts, *read.count_doubts * counted]
        self.date_notes, self.point_notes = list(read.date_doubts), list(read.point_doubts)
        if read.are_implied and not counted:
            read, self.notes, self.date_notes = written, [], []
        self.start_notes: list[str] = []
        self.may_be_of_a_year = False
        self.unit, self._scale, self.calendar = read.unit, 1.0, calendar
        earliest = (read.points if read.begins is None or read.are_implied else read.begins).min()
        self.in_years = read.unit == "year" and not read.are_dates and earliest >= _FIRST_YEAR
        in_own_years = days_in(calendar.unit or "years") == DAYS_IN["year"] and not calendar.start
        self.has_dates = read.are_dates or (self.in_years and (is_date(start) or not in_own_years))
        if self.has_dates:
            if days_in(calendar.unit or "days") is None:
                raise DataError(
                    f"Dates cannot be turned into the model's unit of time, {calendar.unit!r}."
                )
            origin = self._date((calendar.start or earliest) if start is None else start)
            self.calendar = calendar._replace(start=origin)
            self.start: Any = pd.Timestamp(origin)
        else:
            self._doubt_the_year(written.points, period, start)
            firsts = read.begins if period == "ending" else written.points
            self._count_from(start, firsts, period is not None)
        self.points = self._in_model(read.points)
        self.times = self.points if read.ends is None else self._in_model(read.ends)
        self.since = None if read.begins is None else self._in_model(read.begins)
        self.middles = self.points if self.since is None else (self.since + self.times) / 2
        self.may_begin, self.may_run_on = read.may_begin, read.may_run_on
        self._written = self._in_model(written.points if written.begins is None else written.begins)

    def to_model(self, moment: Any) -> float:
        if self.has_dates:
            return float(self.calendar.time(self._date(moment)))
        if self.calendar.start and is_date(moment):
            return float(self.calendar.time(moment))
        return float((self._number(moment) - self.start) * self._scale)

    def end_of(self, moment: Any) -> float:
        """As `to_model`, but a period such as "2021-03" gives its end, where its count lies."""
        if self.since is None:
            return self.to_model(moment)
        if self.in_years and isinstance(moment, int | np.integer):
            return self.to_model(moment + 1)
        span = span_of(moment, self.unit) if self.has_dates else None
        return self.to_model(span[1] if span else moment)

    def to_data(self, times: Any) -> Any:
        return self.calendar.dates(times) if self.has_dates else self.start + times / self._scale

    def row_at(self, row: int) -> str:
        """A row's time, for a message."""
        moment = self.to_data(self._written[row])
        return date_text(moment) if self.has_dates else f"{self.name} {moment:g}"

    def refuse_a_new_year(self, table: pd.DataFrame, rows: Any) -> None:
        """Weeks that begin again at 1 would be sorted with spring before the autumn before it."""
        last = _LAST_IN_A_YEAR.get(self.unit or "")
        if self.has_dates or last is None:
            return
        numbers = self.to_data(self._written[rows])
        falls = np.flatnonzero(np.diff(numbers) < 0)
        wraps = (
            len(falls) and (numbers[falls] >= last - 1e-6).all() and numbers[falls + 1].max() < 2
        )
        years = [
            name
            for name in table.columns
            if units_named(str(name)) == ["year"] and table[name].iloc[rows].nunique() > 1
        ]
        if numbers.max() < last + 1.5 and (wraps or years):
            raise DataError(
                f"The {self.unit}s in {self.name!r} begin again in a new year. Name the column of "
                f"years too, as in time={[str(years[0]) if years else 'year', self.name]}. If the "
                "rows are of several places or groups, name that column with by=."
            )

    def _doubt_the_year(self, numbers: Any, period: str | None, start: Any) -> None:
        """Week 5 is the fifth since the model's start, or the fifth of a year that is not given."""
        with_year = f'name the column of years too, as in time=["year", "{self.name}"]'
        if period in ("iso_week", "cdc_week"):
            raise DataError(
                f"period={period!r} is for weeks of a year, but {self.name!r} has no year. Either "
                f"{with_year}, or pass period='week' to count weeks from the model's start."
            )
        is_part = self.unit in ("week", "month", "quarter") and period is None and start is None
        last = _LAST_IN_A_YEAR.get(self.unit or "", 0) + (self.unit == "week")
        self.may_be_of_a_year = bool(is_part and 1 <= numbers.min() <= numbers.max() <= last)
        if self.may_be_of_a_year and self.calendar.start:
            self.notes.append(
                f"The numbers in {self.name!r} are taken as {self.unit}s since the start, "
                f"{date_text(self.calendar.start)}. Say so with period={self.unit!r}; or, if "
                f"they are {self.unit}s of a year, {with_year}."
            )

    def _count_from(self, start: Any, numbers: Any, unit_is_stated: bool) -> None:
        """For times that are numbers."""
        first, span, unit = float(numbers.min()), float(np.ptp(numbers)), self.calendar.unit
        own, models = DAYS_IN.get(self.unit or ""), days_in(unit)
        if own and (models or self.calendar.start):
            self._scale = own / self.calendar.days
        elif own and unit:
            self.notes.append(
                f"The times in {self.name!r} cannot be converted from {self.unit}s to the model's "
                f"unit, {unit!r}, whose length is not known. They are taken as they stand."
            )
        steps = np.diff(np.unique(numbers))
        if self._scale > 1 and not unit_is_stated and np.allclose(steps[:3], self._scale):
            self.notes.append(
                f"The times in {self.name!r} are taken as {self.unit}s, but rise as {unit} would. "
                f"Say which with period={self.unit!r} or {(unit or 'day').removesuffix('s')!r}."
            )
        if not own and models and models != DAYS_IN["year"] and 1800 < first < _LAST_YEAR - span:
            self.notes.append(
                f"The times in {self.name!r}, such as {first:g}, are taken as {unit}. If they are "
                f"calendar years, pass period='year'; if not, period={unit.removesuffix('s')!r}."  # type: ignore[union-attr]
            )
        if start is None:
            is_far = first < 0 or first >= max(_FIRST_YEAR, span)
            start = first if is_far and not self.calendar.start else 0.0
            if start != first > span:
                self.start_notes.append(
                    f"The model starts at {self.name} 0, well before the data begin at {first:g}. "
                    f"If it should start with them, pass start={first:g}."
                )
        self.start = self._number(start)
        if self.in_years:
            self.calendar = Calendar(unit or "years", _in_year(self.start))
        elif own and not unit and not self.calendar.start:
            self.calendar = Calendar(f"{self.unit}s")

    def _in_model(self, moments: Any) -> Any:
        if not self.has_dates:
            return (moments - self.start) * self._scale
        dates = pd.DatetimeIndex(list(map(_in_year, moments))) if self.in_years else moments
        return ((dates - self.start) / pd.Timedelta(days=1)).to_numpy(float) / self.calendar.days

    def _number(self, value: Any) -> float:
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise DataError(
                f"The times in {self.name!r} are numbers, so {value!r} must be one too."
            )
        return float(value)

    def _date(self, value: Any) -> dt.datetime:
        if isinstance(value, int | float | np.number):
            if self.unit == "year" and _FIRST_YEAR <= float(value) < 10_000:
                return _in_year(float(value))
        elif is_date(value) and not isinstance(value, str):
            return as_date(value, "A time")
        if (span := span_of(value, self.unit)) is None:
            raise DataError(
                f"The times in {self.name!r} are dates, so write {value!r} as one: 2020-04-03."
            )
        return as_date(span[0], "A time")


def _in_year(year: float) -> dt.datetime:
    """2020.5 is halfway through 2020."""
    if not 1 <= year < 9999:
        raise DataError(f"{year:g} is not a calendar year.")
    first, following = (dt.datetime(math.floor(year) + more, 1, 1) for more in (0, 1))
    return first + (following - first) * (year % 1)


def repeats(table: pd.DataFrame, clock: Clock, rows: Any, apart: Sequence[str]) -> str | None:
    """If some of these rows have one time: which, and the columns that tell them apart."""
    times = pd.Series(clock.times[rows])
    if not (again := times.duplicated().to_numpy()).any():
        return None
    part, taken = table.iloc[rows], {column_of(table, name).name for name in apart}
    labels = [
        str(name)
        for name, column in part.items()
        if name not in (*taken, *clock.columns)
        and 1 < column.nunique() <= len(part) / 2
        and column.groupby(times.to_numpy()).nunique().max() > 1
    ]
    row = rows[again.argmax()]
    count = int((times == clock.times[row]).sum())
    return (
        f"{count} rows for {clock.row_at(row)}"
        + f", which differ in {listed(labels, 3)}" * bool(labels)
    )


def table_of_values(
    data: Any, time: Any, value: str, start: Any, unit: str | None, period: str | None
) -> tuple[Calendar, tuple[float, ...], tuple[float, ...], tuple[float, float], str | None]:
    """For a forcing function: its calendar, its times and values in order, and the span covered.

    Last comes what its numbers count, if they might be parts of a year.
    """
    table = as_table(data)
    clock, values = Clock(table, time, start, Calendar(unit), period), numbers_in(table, value)
    rows = np.flatnonzero(~np.isnan(values))
    if len(rows) < 2:
        raise ModelError(f"Column {value!r} needs at least two values, to draw a line through.")
    clock.refuse_a_new_year(table, rows)
    if repeated := repeats(table, clock, rows, [value]):
        raise DataError(
            f"Column {value!r} has {repeated}. Pick the rows of one, or take their mean."
        )
    for note in clock.notes + clock.date_notes + clock.point_notes:
        warn(note, DataWarning)
    rows = rows[np.argsort(clock.points[rows])]
    first, last = (
        (clock.points if clock.since is None else clock.since)[rows[0]],
        clock.times[rows[-1]],
    )
    calendar = Calendar(clock.calendar.unit or "days", clock.calendar.start)
    if not (clock.has_dates or clock.unit):
        calendar = Calendar()
    if clock.in_years:  # the last value holds for the whole of its year
        last += DAYS_IN["year"] / calendar.days
    points, levels = clock.points[rows].tolist(), values[rows].tolist()
    part = clock.unit if clock.may_be_of_a_year else None
    return calendar, tuple(points), tuple(levels), (float(first), float(last)), part
