"""What one cell can mean. Where it could be read two ways, both readings are kept."""

from __future__ import annotations

import datetime as dt
import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "nan", "null", "none", "nil", "missing", "<na>"}
    | {"-", "--", "–", "—", ".", "..", "...", "…", "?", "n.d.", "nd", "unknown", "\\n"}
)
_WORDS = frozenset({"nd", "nan", "none", "nil", "missing", "unknown"})
"""These mark a missing number, but are labels among labels: North Dakota, or Nan in Thailand."""
_INVISIBLE = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b\u200e\u200f\u2060\ufeff")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_SPELLINGS |= {0xFEE0 + ord(mark): mark for mark in "0123456789.,+-%"}  # their full-width forms


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<mark>[{other}' ])(?:\d{{3}}(?P=mark)|\d{{2}}(?P=mark)(?<=,))*\d{{3}}"
    )
    return re.compile(
        rf"(?P<sign>[-+]?) ?(?P<whole>{grouped}|\d*)(?:[{decimal}](?P<part>\d*))?"
        r"(?P<power>[eE][-+]?\d+)?(?P<percent> ?%)?",
        re.ASCII,
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLOCK = r"(?:[T ,]+(?P<clock>\d{1,2}:\d\d.*))?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})([-/.])(\d\d?)\2(\d\d?){_CLOCK}", re.ASCII)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_CLOCK}", re.ASCII)
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])")
_NAMED = re.compile(r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[-+]\d\d:?\d\d$)?")
_SPAN_OF_DAYS = re.compile(r"(?i)(?<![-/\d])\d\d?(st|nd|rd|th|\.)? ?[-–—/] ?\d\d?(?![-/\d])")


def may_be_label(cell: Any) -> bool:
    """Whether a mark of a missing value is also a word in its own right."""
    return str(cell).casefold() in _WORDS and cell not in ("NaN", "nan")


def tidy(cell: Any) -> Any:
    """Text without stray spaces. What a workbook holds as a number or a date stays one."""
    if cell is None:
        return ""
    if isinstance(cell, str):
        return cell.strip() if cell.isascii() else cell.translate(_INVISIBLE).strip()
    return (
        cell
        if isinstance(cell, int | float | dt.date) and not isinstance(cell, bool)
        else str(cell)
    )


def number_readings(cell: Any) -> dict[str, float]:
    """Its value under each decimal mark that it can be read with."""
    if not isinstance(cell, str):
        return {} if isinstance(cell, dt.date) else dict.fromkeys(".,", float(cell))
    if len(cell) > 60:
        return {}
    text = cell.translate(_SPELLINGS).removeprefix("'")
    readings = {}
    for decimal, pattern in _NUMBERS.items():
        if (match := pattern.fullmatch(text)) and (match["whole"] or match["part"]):
            whole = match["whole"].replace(match["mark"] or "_", "")
            power = int((match["power"] or "e0")[1:]) - 2 * bool(match["percent"])
            value = float(f"{match['sign']}{whole or 0}.{match['part'] or 0}e{power}")
            if math.isfinite(value):
                readings[decimal] = value
    return readings


@lru_cache(maxsize=4096)
def date_readings(cell: Any) -> dict[bool, dt.datetime]:
    """Its value if days come before months (True), and if they come after (False)."""
    if isinstance(cell, dt.date):
        moment = cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
        return {True: moment, False: moment}
    if not isinstance(cell, str) or len(cell) > 60:
        return {}
    orders: dict[bool, tuple[str, ...]] = {}
    if match := _YEAR_FIRST.fullmatch(f"{cell}-01" if _MONTH.fullmatch(cell) else cell):
        orders = dict.fromkeys((True, False), match.group(1, 3, 4))
    elif match := _YEAR_LAST.fullmatch(cell):
        orders = {True: match.group(4, 3, 1), False: match.group(4, 1, 3)}
    elif _NAMED.search(cell):
        return _with_month_name(cell)
    readings = {}
    for day_first, (year, month, day) in orders.items():
        with suppress(ValueError, OverflowError):
            century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
            date = dt.datetime(century + int(year), int(month), int(day))
            clock = match["clock"] if match else None
            readings[day_first] = _parse(clock, date) if clock else date
    return readings


def month_readings(cell: Any) -> dict[bool, dt.datetime]:
    """For a column of dates: 01.2020 and 1/2020 are the first of that month."""
    match = re.fullmatch(r"(0?[1-9]|1[0-2])[-/.]((?:19|20)\d\d)", str(cell), re.ASCII)
    return (
        dict.fromkeys((True, False), dt.datetime(int(match[2]), int(match[1]), 1)) if match else {}
    )


def _with_month_name(cell: str) -> dict[bool, dt.datetime]:
    # dateutil finds a use for every number, and would make 20:20 of the year in "6-12 Jan 2020".
    date = _TIME_OF_DAY.sub("", cell)
    if len(re.findall(r"\d+", date)) > 2 or _SPAN_OF_DAYS.search(date):
        return {}
    with suppress(ValueError, OverflowError):
        first, second = (_parse(cell, dt.datetime(year, 1, 1)) for year in (2000, 2004))
        if first == second:  # or it has no year of its own
            if not re.search(r"\d{4}", cell):
                first = first.replace(
                    year=first.year % 100 + (1900 if first.year % 100 >= 69 else 2000)
                )
            return {True: first, False: first}
    return {}


def _parse(text: str, default: dt.datetime) -> dt.datetime:
    from dateutil import parser

    moment: dt.datetime = parser.parse(text, default=default, dayfirst=True, ignoretz=True)
    return moment


def is_value(cell: Any) -> bool:
    return bool(number_readings(cell) or date_readings(cell))
