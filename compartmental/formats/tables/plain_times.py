"""The periods that plain dates and numbers stand for, by `period=`, their name or their spacing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from compartmental.formats.tables.labels import units_named, words_in
from compartmental.formats.tables.spacing import LONG, are_gaps, short_step
from compartmental.formats.tables.times import DAY, FREQUENCIES, Times, of_periods, spanning

_STARTING, _ENDING = ("start", "begin", "commenc"), ("end", "ends", "ended", "ending")


def periods_of(plain: Times, name: str, period: str | None, origin: Any) -> Times:
    """`origin` is the date on which the model starts, or None if it starts with the table."""
    if period == "instant":
        return plain._replace(may_run_on=True)
    if not plain.are_dates:
        return _of_numbers(plain, name, period)
    dates, side = plain.points, _side_named(name)
    if period == "week" and side:
        return _beside(dates, name, side, 7.0)
    if period in FREQUENCIES:
        return _holding(dates, name, period, side)
    if period is None:
        return _implied(dates, name, side, origin)
    return _whole_months(dates, period) or _beside(dates, name, period)


def _side_named(name: str) -> str | None:
    words = words_in(name)
    if any(word.startswith(_STARTING) for word in words):
        return "starting"
    return "ending" if any(word in _ENDING or word == "enddate" for word in words) else None


def _of_numbers(plain: Times, name: str, period: str | None) -> Times:
    numbers = plain.points
    are_years = plain.unit == "year" and numbers.min() >= 1500 and (numbers % 1 == 0).all()
    if period in ("starting", "ending"):
        return _stretched(numbers, name, period, 1.0 if are_years else None)._replace(
            unit=plain.unit
        )
    if are_years:
        return plain._replace(begins=numbers, ends=numbers + 1, are_implied=True)
    return plain._replace(may_run_on=True)


def _holding(dates: Any, name: str, period: str, side: str | None) -> Times:
    """The day, the week or the month in which each date lies."""
    times = of_periods(dates.to_period(FREQUENCIES[period]))._replace(unit=period)
    edges = times.begins if side == "starting" else times.ends - DAY
    belies_name = side and period not in ("hour", "day") and (edges != dates.normalize()).all()
    if not (belies_name or (period == "week" and dates.day_of_week.any())):
        return times
    doubt = (
        f"{dates[0]:%A %Y-%m-%d} in {name!r} is taken to stand for {times.begins[0]:%Y-%m-%d} to "
        f"{times.ends[0] - DAY:%Y-%m-%d}. If it is the first or the last day of its period, pass "
        "period='starting' or 'ending'."
    )
    weeks = " ISO weeks begin on Monday ('iso_week'), and CDC weeks on Sunday ('cdc_week')."
    return times._replace(doubts=(doubt + weeks * (period == "week"),))


def _implied(dates: Any, name: str, side: str | None, origin: Any) -> Times:
    """With no `period=`, a quantity stays on its date, as it does where no period is implied."""
    moments = Times(dates, may_begin=side is None, may_run_on=True)
    step, first = short_step(_days(dates)), f"{dates[0]:%Y-%m-%d} in {name!r}"
    times = _whole_months(dates, side)
    if times is None and (dates.nunique() < 2 or (side != "starting" and step < 2)):
        return moments
    option = repr(times.unit if times else side) if times or side else "'starting' or 'ending'"
    at_date = (
        f"The value dated {first} is taken as measured at that moment, but it may stand for a "
        f"whole {times.unit if times else 'period'}, and lie at the middle of it. Say which with "
        f"period='instant', or period={option}."
    )
    if times is None and side is None:
        is_named = {"week", "fortnight", "month", "quarter"} & {*units_named(name)}
        return moments._replace(point_doubts=(at_date,) * bool(is_named))
    if times is None:
        times = _beside(dates, name, str(side))
        # A start that is in step with the dates, as the first of them is, reads them as moments.
        is_in_step = origin is None or (dates.min() - origin) / DAY % step == 0
        if side == "ending" and is_in_step:
            doubt = (
                f"The period that ends on {first} is taken to end at the midnight before that day, "
                "in step with the model's start. Say so with period='instant'; or, if it includes "
                "that day, with period='ending'."
            )
            is_in_doubt = bool((times.ends != dates).any())
            times = moments._replace(date_doubts=(doubt,) * is_in_doubt)
    elif side is None and (times.begins == dates).all():
        doubt = (
            f"The count dated {first} is taken to be that of the {times.unit} that begins then, "
            f"and not of the {times.unit} before. Say which with period={option} or "
            "period='ending'."
        )
        times = times._replace(count_doubts=(doubt,))
    elif origin is None and (times.begins != dates).all():
        dates = times.ends  # a model starts at the first row, whose month is then over
    return times._replace(points=dates, point_doubts=(at_date,), are_implied=True)


def _whole_months(dates: Any, side: str | None) -> Times | None:
    """Months, quarters or years, if each date is the first day of one or each is the last."""
    steps = np.diff(np.unique(dates.to_period("M").asi8))
    if unit := {1: "month", 3: "quarter", 12: "year"}.get(min(steps, default=0)):
        periods = dates.to_period(FREQUENCIES[unit])
        if (periods.start_time == dates).all():
            return of_periods(periods - int(side == "ending"))._replace(unit=unit)
        if side != "starting" and ((periods + 1).start_time - DAY == dates).all():
            return of_periods(periods)._replace(unit=unit)
    return None


def _beside(dates: Any, name: str, side: str, step: float | None = None) -> Times:
    """The periods that have these dates as their first days, or as their last."""
    if side == "ending" and (dates == dates.normalize()).all():
        dates = dates + DAY
    if step is None and "week" in units_named(name):
        step = 7.0
    days = _stretched(_days(dates), name, side, step)
    begins, ends = (
        (dates.min() + pd.to_timedelta(x, unit="D")).round("ms") for x in (days.begins, days.ends)
    )
    return days._replace(points=begins + (ends - begins) / 2, begins=begins, ends=ends)


def _stretched(times: Any, name: str, side: str, step: float | None) -> Times:
    """Each period reaches the next row, unless rows are missing. It then has the usual length."""
    distinct, usual = np.unique(times), step or short_step(times)
    steps = np.diff(distinct)
    is_near = (steps <= LONG * usual) & (steps >= usual / LONG)
    is_uneven = ~is_near & ~are_gaps(steps, usual) & (step is None)
    lengths, at = np.where(is_near | is_uneven, steps, usual), distinct.searchsorted(times)
    doubt = (
        f"The times in {name!r} are uneven, so the length of each period is a guess: up to the "
        'next row, unless whole rows seem to be missing. Give both ends, as in time=["from", "to"].'
    )
    if side == "starting":
        found = spanning(times, times + np.append(lengths, usual)[at])
    else:
        found = spanning(times - np.append(usual, lengths)[at], times)
    return found._replace(doubts=(doubt,) * bool(is_uneven.any()), may_run_on=side == "ending")


def _days(dates: Any) -> Any:
    return ((dates - dates.min()) / DAY).to_numpy(float)
