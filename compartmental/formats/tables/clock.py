"""The times of a table, in the model's terms."""

from __future__ import annotations

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from compartmental.errors import DataError
from compartmental.formats.tables.cells import date_readings
from compartmental.formats.tables.reader import column_of, numbers_in

_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_FIRST_YEAR = 1000


class Clock:
    """Turns the data's times, which may be calendar years or dates, into the model's and back.

    Attributes:
        start: The data's time at which the model's is 0.
        notes: What was assumed.
    """

    def __init__(self, table: pd.DataFrame, name: str, start: Any, time_unit: str | None) -> None:
        column = column_of(table, name)
        if column.isna().any() or not len(column):
            row = int(column.isna().to_numpy().argmax()) + 1 if len(column) else 1
            raise DataError(f"Column {name!r} holds the times, but has none in row {row}.")
        if column.dtype.kind == "m":
            raise DataError(
                f"Column {name!r} holds durations. Divide it by pandas.Timedelta(days=1), "
                "or by the model's unit of time."
            )
        self.name = name
        self.has_dates = column.dtype.kind == "M" or bool(date_readings(column.iloc[0]))
        days = _DAYS_IN.get((time_unit or "day").lower().removesuffix("s"))
        if self.has_dates and days is None:
            raise DataError(f"Dates cannot be turned into the model's unit of time, {time_unit!r}.")
        self._unit = pd.Timedelta(days=days or 1)
        moments = (
            [self._moment(x) for x in column]
            if self.has_dates
            else numbers_in(table, name).tolist()
        )
        if not self.has_dates and all(
            date_readings(f"{x // 1e4:.0f}-{x // 100 % 100:.0f}-{x % 100:g}") for x in moments
        ):
            raise DataError(
                f"The times in {name!r} look like dates, such as {moments[0]:.0f}. Turn them into "
                "dates, with pandas.to_datetime(column, format='%Y%m%d')."
            )
        self.notes = []
        if start is None:
            first, span = min(moments), max(moments) - min(moments)
            start = first if self.has_dates or first < 0 or first >= max(_FIRST_YEAR, span) else 0.0
            if not self.has_dates and start != first > span:
                self.notes.append(
                    f"The model starts at {name} 0, well before the data begin at {first:g}. If it "
                    f"should start with them, pass start={first:g}."
                )
        self.start = self._moment(start)
        self.times = np.array([self.to_model(moment) for moment in moments])

    def to_model(self, moment: Any) -> float:
        elapsed = self._moment(moment) - self.start
        return float(elapsed / self._unit if self.has_dates else elapsed)

    def to_data(self, times: Any) -> Any:
        return self.start + (pd.to_timedelta(times * self._unit) if self.has_dates else times)

    def _moment(self, value: Any) -> Any:
        if not self.has_dates:
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise DataError(
                    f"The times in {self.name!r} are numbers, so {value!r} must be one too."
                )
            return float(value)
        if isinstance(value, dt.date | np.datetime64):
            return pd.Timestamp(value).tz_localize(None)
        if len(readings := set(date_readings(value).values())) != 1:
            raise DataError(
                f"The times in {self.name!r} are dates, so write {value!r} as one: 2020-04-03."
            )
        return pd.Timestamp(readings.pop())
