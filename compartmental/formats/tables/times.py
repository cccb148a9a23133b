"""The one reading of a table's times, which counts, proportions, quantities and weather share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

FREQUENCIES = {
    "hour": "h", "day": "D", "week": "W-SUN", "iso_week": "W-SUN", "cdc_week": "W-SAT",
    "month": "M", "quarter": "Q", "year": "Y",
}  # fmt: skip
PERIODS = (*FREQUENCIES, "starting", "ending", "instant")
DAY = pd.Timedelta(days=1)


class Times(NamedTuple):
    """The time of each row, as dates or as numbers.

    Attributes:
        points: When a quantity was measured.
        begins: With `ends`, the period that a count covers. None if the rows are only moments.
        unit: What the numbers count, or the kind of period, if that is known.
        doubts: What was assumed.
        date_doubts: The same, where it matters only if other dates are set beside these.
        count_doubts: The same, where it matters only to what is counted over a period.
        point_doubts: The same, where it matters only to what is measured at `points`.
        are_implied: Whether the periods were only guessed from plain dates or numbers.
        may_begin: Whether nothing says if a count's interval ends at its date or begins there.
        may_run_on: Whether a count might cover the missing rows before it.
    """

    points: Any
    begins: Any = None
    ends: Any = None
    unit: str | None = None
    doubts: tuple[str, ...] = ()
    date_doubts: tuple[str, ...] = ()
    count_doubts: tuple[str, ...] = ()
    point_doubts: tuple[str, ...] = ()
    are_implied: bool = False
    may_begin: bool = False
    may_run_on: bool = False

    @property
    def are_dates(self) -> bool:
        return bool(self.points.dtype.kind == "M")


def of_periods(periods: Any) -> Times:
    return spanning(periods.start_time, (periods + 1).start_time)


def spanning(begins: Any, ends: Any) -> Times:
    return Times(begins + (ends - begins) / 2, begins, ends)


def index_of(dates: Sequence[Any]) -> Any:
    return pd.DatetimeIndex([pd.Timestamp(date).tz_localize(None) for date in dates]).as_unit("us")
