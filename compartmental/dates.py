"""A model's calendar: the date of its time 0, and the length of its unit of time."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from compartmental.errors import ModelError, listed

Moment = float | str | dt.date
"""A time as users give it: a number, or a date."""
DAY = dt.timedelta(days=1)
DAYS_IN = {
    "second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0,
    "fortnight": 14.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25,
}  # fmt: skip
_SHORT = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}
_SHORT |= {"wk": "week", "mo": "month", "y": "year", "yr": "year"}
_MULTIPLE = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?) (\w+)", re.ASCII)
_DATE_LIKE = re.compile(r"\d[-/.]\d+[-/.]\d|\d{4}-\w|[A-Za-z],? \d{4}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d.*)?", re.ASCII)


def days_in(unit: str | None) -> float | None:
    """The length of a unit such as "weeks" or "10 days", if it is one of time."""
    text = (unit or "").strip().lower()
    count, word = match.groups() if (match := _MULTIPLE.fullmatch(text)) else ("1", text)
    word = word.removesuffix("s") or word
    return float(count) * DAYS_IN.get(_SHORT.get(word, word), 0.0) or None


def is_date(value: object) -> bool:
    """Whether it is meant as one. Text such as "03/04/2020" is, and `as_date` then refuses it."""
    if isinstance(value, str):
        return bool(_DATE_LIKE.search(value))
    return isinstance(value, dt.date) or _is_numpy_date(value) or hasattr(type(value), "start_time")


def _is_numpy_date(value: object) -> bool:
    """By name, since the command line loads this file and starts faster without NumPy."""
    return type(value).__name__ == "datetime64"


def as_date(value: Any, what: str) -> dt.datetime:
    """Only the ISO spelling is taken, since 03/04/2020 has two readings. A zone is dropped."""
    moment = getattr(value, "start_time", value)  # a pandas period
    try:
        if _is_numpy_date(moment):
            moment = moment.astype("datetime64[us]").item()
        if isinstance(moment, dt.date):
            moment = moment.isoformat()
        if isinstance(moment, str) and _ISO.fullmatch(moment := moment.strip()):
            return dt.datetime.fromisoformat(moment).replace(tzinfo=None)
    except ValueError:
        pass
    raise ModelError(f'{what} is not a date written as "2021-03-31": {value!r}.')


def date_text(moment: dt.datetime) -> str:
    return moment.isoformat(" ").removesuffix(" 00:00:00")


class DatedBound(float):
    """A bound that was given as a date. It is infinite until a model gives it its number."""

    date: str

    @classmethod
    def at(cls, date: str, time: float) -> DatedBound:
        bound = cls(time)
        bound.date = date
        return bound

    def __eq__(self, other: object) -> bool:
        return self.date == other.date if isinstance(other, DatedBound) else float(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.date)


class Calendar(NamedTuple):
    """Turns dates into a model's times and back. A model that names no unit counts in days."""

    unit: str | None = None
    start: dt.datetime | None = None

    @property
    def days(self) -> float:
        """In one unit of time."""
        if (days := days_in(self.unit or "days")) is None:
            raise ModelError(
                f"Dates cannot be turned into the model's unit of time, {self.unit!r}. Give it a "
                f"time_unit that is one of {listed(f'{unit}s' for unit in DAYS_IN)}."
            )
        return days

    def time(self, value: Any, what: str = "A time") -> Any:
        """The model's time at a date. Anything else is passed on, for the caller to check."""
        if value is None or type(value) is float or not is_date(value):
            return value
        moment = as_date(value, what)
        if self.start is None:
            raise ModelError(
                f"{what} is a date, {date_text(moment)}, but the model has no start_date. Give it "
                'one first, as in with_details(start_date="2021-03-01").'
            )
        return (moment - self.start) / DAY / self.days

    def times(self, values: Any) -> Any:
        """The same, for a list."""
        if values is None:
            return None
        is_numeric = getattr(getattr(values, "dtype", None), "kind", "O") in "iuf"
        if is_numeric or isinstance(values, str) or not isinstance(values, Iterable):
            return values
        items = values if isinstance(values, Collection) else list(values)
        return [self.time(item) for item in items] if any(map(is_date, items)) else items

    def dates(self, times: Any) -> Any:
        """A pandas `Timestamp` for one time, and a `DatetimeIndex` for several."""
        import numpy as np
        import pandas as pd

        if self.start is None:
            raise ModelError(
                'The model has no dates. Give it one, as in with_details(start_date="2021-03-01").'
            )
        # To the millisecond, so that a seventh of a week ends at midnight and not just before it.
        elapsed = np.round(np.asarray(times, dtype=float) * self.days * 86_400_000)
        moments = np.datetime64(self.start, "us") + elapsed.astype("timedelta64[ms]")
        return pd.DatetimeIndex(moments) if moments.ndim else pd.Timestamp(moments)

    def rounded(self, time: float) -> Any:
        """The date of an estimate, to the hour, so that 18.9999 days do not fall a day early."""
        return self.dates(time).round("h" if self.days >= 1 else "s")

    def shown(self, times: Any) -> Any:
        """For the axis of a plot: dates if there are any, and else the times."""
        return times if self.start is None else self.dates(times)

    @property
    def label(self) -> str:
        return "date" if self.start else f"time ({self.unit})" if self.unit else "time"


NO_CALENDAR = Calendar()
