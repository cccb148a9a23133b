"""Deciding what a column holds, and how its numbers or dates are written."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from compartmental.errors import DataError, DataWarning, warn
from compartmental.formats.tables.cells import (
    MISSING,
    date_readings,
    may_be_label,
    month_readings,
    number_readings,
)
from compartmental.formats.tables.labels import ends_of, label_of

_EXCEL_EPOCH = dt.datetime(1899, 12, 30)
_PLAIN = re.compile(r"-?\d{1,15}|-?(0|\d{4,})\.\d+|-?\d+\.(\d{1,2}|\d{4,})", re.ASCII)
_NAMES_A_DATE = re.compile(r"(?i)(?<![a-z])(?<!to[ _-])(?<!by[ _-])date(?![a-z])")
_NINES = re.compile(r"-9{2,}(\.9+)?|9{4,}(\.9+)?|999\.9+")
_CODE = re.compile(r"[A-Z]{2,5}")
_RANGE = re.compile(r"\d+ ?([-–] ?\d+|\+)")


class Column:
    """Its readings are, for each distinct cell, its value under each convention that allows it.

    `missing` holds the marks of a missing value that the user gave, beside the usual ones.
    """

    def __init__(
        self, name: str, cells: Sequence[Any], lines: Sequence[int], missing: frozenset[str]
    ):
        self.name, self._cells, self._lines = name, cells, lines
        codes = {value for mark in missing for value in number_readings(mark).values()}
        written = [
            cell
            for cell in dict.fromkeys(cells)
            if str(cell).casefold() not in missing and not _is_code(cell, codes)
        ]
        self._marks = [cell for cell in written if str(cell).casefold() in MISSING]
        self._present = [cell for cell in written if str(cell).casefold() not in MISSING]
        self.kind, self._readings = "number", {cell: _as_number(cell) for cell in self._present}
        if _NAMES_A_DATE.search(name) or name.casefold() == "month":
            months = {cell: month_readings(cell) for cell in self._present}
            if months and all(months.values()):
                self.kind, self._readings = "date", months
        if not all(self._readings.values()):
            dates = {cell: date_readings(cell) for cell in self._present}
            if sum(map(bool, dates.values())) >= sum(map(bool, self._readings.values())):
                self.kind, self._readings = "date", dates
            if 2 * sum(map(bool, self._readings.values())) < len(self._present) or any(
                _RANGE.fullmatch(str(cell)) for cell in self._present if self.kind == "number"
            ):
                self.kind, self._readings = "text", {}
        are_weeks = self.names_months and not all(self._readings.values())  # such as 2020-13
        if are_weeks or (self.kind == "date" and any(map(ends_of, self._present[:10]))):
            self.kind, self._readings = "text", {}
        if not self._present and any(map(may_be_label, self._marks)):
            self.kind = "text"

    @property
    def conventions(self) -> set[Any]:
        """Those under which every cell that is a value can be read."""
        possible: set[Any] = {".", ","} if self.kind == "number" else {True, False}
        return possible.intersection(*[set(each) for each in self._readings.values() if each])

    @property
    def names_months(self) -> bool:
        """Whether its dates were written with no day, and so stand for whole months."""
        return self.kind == "date" and all(map(label_of, self._present))

    def holds(self, mark: str) -> bool:
        return any(mark in str(cell) for cell in self._present)

    def as_text(self) -> Any:
        present = {*self._present, *filter(may_be_label, self._marks)}
        codes = [bool(_CODE.fullmatch(str(cell))) for cell in present]
        if "NA" in self._marks and 2 * sum(codes) >= len(codes):  # Namibia, or North America
            present.add("NA")
        return pd.Series([str(cell) if cell in present else np.nan for cell in self._cells])

    def values(self, chosen: Any, hints: set[Any]) -> Any:
        """By the convention that was `chosen`, the only one it allows, or the file's."""
        if self.kind == "text":
            return self.as_text()
        option = (
            "decimal='.' or decimal=','"
            if self.kind == "number"
            else "dayfirst=True or dayfirst=False"
        )
        for cell, readings in self._readings.items():
            if not readings:
                fix = (
                    f"If it marks a missing value, pass missing=[{cell!r}]; if the column holds "
                    f"labels, pass text=[{self.name!r}]"
                )
                raise DataError(f"{self._where(cell)} is not a {self.kind} like the rest. {fix}")
        possible = self.conventions if chosen is None else {chosen}
        if len(possible) > 1 and len(hints) == 1:
            possible = hints
        elif len(possible) > 1 and self.kind == "date" and all(map(_is_dotted, self._present)):
            possible = {True}  # with dots, the day is nearly always first
        if self.kind == "date" and chosen is None and (cell := _year_may_lead(self._present)):
            raise DataError(
                f"{self._where(cell)} is ambiguous: its year could be first or last. Write years "
                f"with four digits or, if they are last, settle it with {option}"
            )
        by_cell = {}
        first = next(iter(possible or next(set(r) for r in self._readings.values() if len(r) == 1)))
        for cell, readings in self._readings.items():
            if first not in readings:
                clash = (
                    "the other values in its column"
                    if chosen is None
                    else f"the option given ({chosen!r})"
                )
                raise DataError(
                    f"{self._where(cell)} is written in a way that disagrees with {clash}"
                )
            if len(meanings := {readings[each] for each in possible or [first]}) > 1:
                either = " or ".join(
                    f"{x:%d %B %Y}" if self.kind == "date" else f"{x:.12g}"
                    for x in sorted(meanings)
                )
                raise DataError(
                    f"{self._where(cell)} is ambiguous: it could be {either}. "
                    f"Settle it with {option}"
                )
            by_cell[cell] = meanings.pop()
        if self.kind == "number":
            by_cell = self._without_codes(by_cell)
        return self._series(by_cell)

    def _without_codes(self, numbers: dict[Any, float]) -> dict[Any, float]:
        """Nines that lie far from every other value, as -999 does, stand for a missing one."""
        for cell in self._marks:
            if cell.casefold() in ("nil", "none") and cell != "None":  # which is Python's
                advice = f"If it means 0, write 0; if not, pass missing=[{cell!r}]"
                self._doubt(cell, f"is read as missing. {advice}")
        nines = {cell: x for cell, x in numbers.items() if _NINES.fullmatch(f"{x:.12g}")}
        rest = [x for cell, x in numbers.items() if cell not in nines] if nines else []
        for cell, x in nines.items():
            if x < 3 * min([0, *rest]):
                del numbers[cell]
                self._doubt(
                    cell,
                    f"is read as missing. Say so with missing=[{x:.12g}]; or, if it is a real "
                    f"value, pass text=[{self.name!r}] and convert the column yourself",
                )
            elif len(rest) > 2 and x > 10 * max(map(abs, rest)):
                self._doubt(
                    cell,
                    "is read as a number, but is far above the rest. If it marks a missing "
                    f"value, pass missing=[{x:.12g}]",
                )
        return numbers

    def _doubt(self, cell: Any, reading: str) -> None:
        warn(f"On {self._where(cell)} {reading}.", DataWarning)

    def _series(self, by_cell: Mapping[Any, Any]) -> Any:
        if self.kind == "number" and by_cell and _NAMES_A_DATE.search(self.name):
            by_cell = _as_dates(by_cell) or by_cell
        if any(isinstance(value, dt.datetime) for value in by_cell.values()):
            return pd.Series([by_cell.get(cell) for cell in self._cells], dtype="datetime64[us]")
        numbers = np.array([by_cell.get(cell, np.nan) for cell in self._cells], dtype=float)
        is_whole = bool(((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)).all())
        return pd.Series(numbers.astype(np.int64) if is_whole else numbers)

    def _where(self, cell: Any) -> str:
        return f"line {self._lines[self._cells.index(cell)]}, column {self.name!r}: {cell!r}"


def _is_code(cell: Any, codes: set[float]) -> bool:
    """Whether it is one of the numbers that mark a missing value, however it is written."""
    return bool(codes) and bool(values := set(_as_number(cell).values())) and values <= codes


def _as_number(cell: Any) -> dict[Any, Any]:
    if isinstance(cell, str) and _PLAIN.fullmatch(cell):  # most cells, and much quicker
        return dict.fromkeys("." if "." in cell else ".,", float(cell))
    return number_readings(cell)


def _is_dotted(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(re.match(r"\d\d?\. ?\d\d?\.", cell))


def _year_may_lead(cells: Sequence[Any]) -> Any:
    """The first cell, if as in 20/03/01, 20/03/02 the last field moves and the first does not."""
    fields = [
        re.match(r"(\d\d)([-/.])(?:0\d|1[0-2])\2([0-2]\d|3[01])(?!\d)", str(cell)) for cell in cells
    ]
    found = [match for match in fields if match]
    if len(found) < len(cells) or len({match[1] for match in found}) >= len(
        {match[3] for match in found}
    ):
        return None
    return cells[0] if min(match[1] for match in found) > "12" else None


def _as_dates(numbers: Mapping[Any, float]) -> dict[Any, dt.datetime] | None:
    """A column that is called a date may hold 20200403, or a spreadsheet's count of days."""
    if all(20_000 < value < 80_000 for value in numbers.values()):
        return {cell: _EXCEL_EPOCH + dt.timedelta(days=value) for cell, value in numbers.items()}
    try:
        if all(1.8e7 < value < 2.2e7 for value in numbers.values()):
            return {cell: dt.datetime.strptime(f"{x:.0f}", "%Y%m%d") for cell, x in numbers.items()}
    except ValueError:
        pass
    return None
