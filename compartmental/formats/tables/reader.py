"""`read_table`, and finding a table's columns."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from compartmental.errors import DataError, DataWarning, listed, unknown_name, warn
from compartmental.files import PathLike, read_file
from compartmental.formats.tables.columns import Column
from compartmental.formats.tables.layout import find_table
from compartmental.formats.tables.sources import MOST_BYTES, text_rows
from compartmental.formats.tables.workbooks import workbook_rows


class Table(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame whose columns can be asked for in any letter case."""

    @property
    def _constructor(self) -> type[Table]:
        return Table  # so that a selection of its rows is one too

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(
            [*map(self._known, key)] if isinstance(key, list) else self._known(key)
        )

    def __contains__(self, key: Any) -> bool:
        return self._known(key) in self.columns

    def _known(self, key: Any) -> Any:
        differs = isinstance(key, str) and key not in self.columns and _folded(key) in self.columns
        return _folded(key) if differs else key


def read_table(
    path: PathLike,
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    missing: Iterable[str | float] = (),
    text: Iterable[str] = (),
    keep_case: bool = False,
    row_names: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file of up to 50 MB and 5 million cells, however it was saved.

    Whatever the file itself settles is worked out. Where it could be read in two ways, a
    `DataError` names the line and the option that settles it.

    Args:
        decimal: `"."` or `","`.
        dayfirst: Whether 03/04/2020 is in April.
        header: The line number of the column names, or 0 if there are none.
        sheet: A workbook's sheet, by name or from 0.
        missing: More marks of a missing value, such as -999.
        text: Columns to keep as text.
        keep_case: Column names are put in lower case, and found in any, unless this is true.
        row_names: Whether each row begins with a name that has no heading, as R writes them.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', but got {decimal!r}.")
    if header is not None and (type(header) is not int or header < 0):
        raise DataError(f"header must be a line number, or 0 for none, but got {header!r}.")
    data = read_file(path, MOST_BYTES)
    try:
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError("it is an old .xls workbook, or has a password. Save it as xlsx or CSV")
        if data.startswith(b"\x1f\x8b"):
            raise DataError("it is compressed with gzip. Unpack it first")
        if data.startswith(b"PK\x03\x04"):
            rows, separator = workbook_rows(data, sheet), ""
        else:
            rows, separator = text_rows(data, encoding, separator)
        written, body = find_table(rows, header, row_names)
        written = _distinct([name or f"column {at + 1}" for at, name in enumerate(written)])
        absent = frozenset(str(mark).casefold() for mark in _several(missing))
        lines, by_column = (
            [row.line for row in body],
            zip(*[row.cells for row in body], strict=True),
        )
        columns = [
            Column(n, cells, lines, absent) for n, cells in zip(written, by_column, strict=True)
        ]
        series = _interpret(
            columns, {_folded(n) for n in _several(text)}, decimal, dayfirst, separator
        )
    except DataError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error}.") from None
    uses = Counter(map(_folded, written))
    names = [name if keep_case or uses[_folded(name)] > 1 else _folded(name) for name in written]
    table = Table(dict(zip(names, series, strict=True)))
    table.attrs["written"] = dict(zip(names, written, strict=True))
    table.attrs["months"] = [n for n, c in zip(names, columns, strict=True) if c.names_months]
    return table


def _distinct(names: list[str]) -> list[str]:
    """Each use of a repeated name is numbered, so that the bare name picks none of them."""
    uses, taken = Counter(names), set(names)
    distinct, changed = [], []
    for name in names:
        if uses[name] > 1:
            name = next(new for k in count(1) if (new := f"{name} ({k})") not in taken)
            taken.add(name)
            changed.append(name)
        distinct.append(name)
    if changed:
        warn(f"Some columns share a name, so they are called {listed(changed, 6)}.", DataWarning)
    return distinct


def _interpret(
    columns: list[Column],
    text: set[str],
    decimal: str | None,
    dayfirst: bool | None,
    separator: str,
) -> list[Any]:
    hints: dict[str, set[Any]] = {"number": set(), "date": set(), "text": set()}
    for column in columns:
        if _folded(column.name) not in text and len(allowed := column.conventions) == 1:
            hints[column.kind] |= allowed
    series = []
    for column in columns:
        hint = hints[column.kind]
        if separator == "," and not hint and column.kind == "number" and not column.holds(","):
            hint = {"."}  # where commas separate cells, a lone point is a decimal point
        chosen = decimal if column.kind == "number" else dayfirst
        series.append(
            column.as_text() if _folded(column.name) in text else column.values(chosen, hint)
        )
    return series


def _several(items: Any) -> list[Any]:
    return [items] if isinstance(items, str | int | float) else list(items)


def _folded(name: object) -> str:
    return unicodedata.normalize("NFC", " ".join(str(name).split())).lower()


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame, from one, from a mapping of columns, or from a file."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        return read_table(data)
    try:
        table = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The data must be a DataFrame, a mapping of columns or a path: {error}"
        ) from None
    return table.reset_index() if table.index.name and table.index.name not in table else table


def column_of(table: pd.DataFrame, name: str) -> Any:
    """By its name, in any letter case and with spaces for underscores."""
    key = _folded(name).replace(" ", "_")
    loose = [each for each in table.columns if _folded(each).replace(" ", "_") == key]
    if name not in table.columns and len(loose) != 1:
        raise DataError(unknown_name("column", name, map(str, table.columns)))
    column = table[name if name in table.columns else loose[0]]
    if column.ndim > 1:
        raise DataError(f"More than one column is called {name!r}.")
    return column


def numbers_in(table: pd.DataFrame, name: str) -> Any:
    column = column_of(table, name)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = (column.notna().to_numpy() & ~np.isfinite(numbers)) | (column.dtype.kind in "mM")
    if wrong.any():
        at = int(wrong.argmax())
        raise DataError(
            f"Column {name!r} must hold numbers, but row {at + 1} has {column.iloc[at]!r}."
        )
    return numbers
