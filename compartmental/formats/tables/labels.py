"""The spellings of a period: "2020-W05", "March 2020", "Q1 2020", "6-12 Jan 2020"."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from dateutil.parser import parserinfo

from compartmental.errors import DataError
from compartmental.formats.tables.cells import date_readings

_WORDS = {
    "week": "w wk wks week weeks kw woche meldewoche semana semaine se ew sunw epiweek isoweek "
    "yearweek mmwrweek weekno",
    "fortnight": "fortnight fortnights biweek biweeks",
    "month": "m month months mes mois monat yearmonth",
    "quarter": "q qtr quarter quarters quartal trimestre",
    "year": "yr year years año ano année annee jahr",
    "day": "d day days doy dayofyear dia día jour tag",
    "hour": "h hr hrs hour hours",
    "minute": "minute minutes",
}
UNIT_OF_WORD = {word: unit for unit, words in _WORDS.items() for word in words.split()}
_MONTHS = parserinfo()
_BETWEEN = re.compile(r"\s*(?:--|[-–—/]|\bto\b|\bbis\b)\s*")
_DAY_NAME_YEAR = re.compile(r"(\d\d?)?\.?\s*([^\W\d]+)?\.?\s*(\d\d?)?(?!\d),?\s*(\d{4})?")


class Label(NamedTuple):
    """A year and a numbered part of it. Either may be absent, as may the word for the part."""

    year: int | None
    part: int | None
    unit: str | None


def words_in(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower())


def units_named(heading: str) -> list[str]:
    """The units of time in a column's name, in order. One letter counts only in brackets."""
    words = [w for w in words_in(heading) if len(w) > 2 or w in ("wk", "kw", "yr", "hr")]
    words += re.findall(r"[(\[]([dh])[)\]]", heading)
    return [UNIT_OF_WORD[word] for word in words if word in UNIT_OF_WORD]


def label_of(cell: Any) -> Label | None:
    """None if it names a day, or anything else that is no year and no part of one."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip().removeprefix("'")
    numbers, words = re.findall(r"\d+", text, re.ASCII), words_in(text)
    if len(numbers) == 1 and len(numbers[0]) == 6:
        numbers = [numbers[0][:4], numbers[0][4:]]
    years = [int(n) for n in numbers if len(n) == 4 and 1500 < int(n) < 2300]
    parts = [int(n) for n in numbers if len(n) < 3]
    if len(years) > 1 or len(parts) > 1 or len(years) + len(parts) < len(numbers):
        return None
    if len(words) == 1 and (month := _MONTHS.month(words[0])):
        if parts and years:
            return None
        short = [part + (1900 if part >= 69 else 2000) for part in parts]
        return Label(next(iter(years + short), None), month, "month")
    units = {UNIT_OF_WORD.get(word) for word in words if word not in ("epi", "iso", "of")}
    if not numbers or len(units) > 1 or not units <= {"week", "month", "quarter"}:
        return None
    return Label(next(iter(years), None), next(iter(parts), None), next(iter(units), None))


def ends_of(cell: Any) -> tuple[str, str] | None:
    """The first and the last day of a range, each written in full."""
    text = str(cell).strip()
    for mark in _BETWEEN.finditer(text):
        first, last = text[: mark.start()], text[mark.end() :]
        if completed := _completed(first, last):
            return completed
        if all(date_readings(end) and not label_of(end) for end in (first, last)):
            return first, last
    return None


def _completed(first: str, last: str) -> tuple[str, str] | None:
    """In "6-12 Jan 2020" and "Dec 30 - Jan 5, 2020", each end is completed by the other."""
    early, late = (_DAY_NAME_YEAR.fullmatch(end) for end in (first, last))
    if not (early and late and late[4]) or any(bool(x[1]) == bool(x[3]) for x in (early, late)):
        return None
    months = [_MONTHS.month(a[2] or b[2] or "") for a, b in ((early, late), (late, early))]
    if not (months[0] and months[1]):
        return None
    year = int(early[4] or int(late[4]) - (months[0] > months[1]))
    days = [int(x[1] or x[3]) for x in (early, late)]
    if not early[2] and days[0] > days[1]:  # as in "27-2 Feb 2020"
        year, months[0] = year - (months[0] == 1), (months[0] - 2) % 12 + 1
    return f"{year}-{months[0]}-{days[0]}", f"{late[4]}-{months[1]}-{days[1]}"


def dates_of(cells: Sequence[Any], heading: str) -> list[dt.datetime]:
    """All in one order of day and month, which any of them may settle."""
    readings = [date_readings(cell) for cell in cells]
    orders = {True, False}
    for cell, each in zip(cells, readings, strict=True):
        if not (orders := orders & each.keys()):
            raise DataError(
                f"Column {heading!r} holds the times, but {cell!r} is not a date or a period like "
                "the rest. Write them as 2020-04-03, 2020-W14, 2020-04, 2020Q2 or 2020."
            )
    for cell, each in zip(cells, readings, strict=True):
        if len({each[order] for order in orders}) > 1 and not re.match(r"\d\d?\. ?\d\d?\.", cell):
            raise DataError(
                f"In column {heading!r}, {cell!r} could be {each[True]:%d %B %Y} or "
                f"{each[False]:%d %B %Y}. Settle it with dayfirst=True or False, in read_table or "
                "pandas.to_datetime."
            )
    return [each[max(orders)] for each in readings]
