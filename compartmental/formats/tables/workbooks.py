"""From an xlsx file's bytes to rows of cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from compartmental.errors import DataError, listed, require
from compartmental.formats.tables.sources import MOST_BYTES, Row, check_cells, composed

_STRICT = b"purl.oclc.org/ooxml/"
_ORDINARY = {
    b"spreadsheetml/main": b"spreadsheetml/2006/main",
    b"officeDocument/relationships": b"officeDocument/2006/relationships",
}


def workbook_rows(data: bytes, sheet: str | int | None) -> list[Row]:
    openpyxl = require("openpyxl", "excel")
    try:
        entries = (archive := zipfile.ZipFile(io.BytesIO(data))).infolist()
        if sum(entry.file_size for entry in entries) > 4 * MOST_BYTES:
            raise DataError(f"it unpacks to more than the limit of {4 * MOST_BYTES // 10**6} MB")
        if any(entry.compress_type not in (0, zipfile.ZIP_DEFLATED) for entry in entries):
            raise ValueError("it has an unusual compression")  # whose size zipfile cannot limit
        if any(_STRICT in archive.read(x) for x in entries if x.filename.endswith(".rels")):
            data = _as_ordinary(archive)
        with _openpyxl_silenced():
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=v)
                for v in (True, False)
            ]
            title = _choose_sheet(books[0], sheet)
            rows = _sheet_rows(books[0][title])
            has_gaps = any(None in row.cells for row in rows)
            formulas = _sheet_rows(books[1][title]) if has_gaps else []
    except DataError:
        raise
    except Exception as error:  # a damaged workbook can fail in any of openpyxl's parsers
        raise DataError(
            f"it is not a workbook that can be read ({error}). Save it as xlsx or CSV"
        ) from None
    for row, written in zip(rows, formulas, strict=False):
        if lost := [
            w for value, w in zip(row.cells, written.cells, strict=False) if value is None and w
        ]:
            raise DataError(
                f"line {row.line} has the formula {lost[0]} with no stored "
                "result. Open the workbook "
                "in a spreadsheet program and save it again"
            )
    return rows


def _as_ordinary(strict: zipfile.ZipFile) -> bytes:
    """Strict Open XML holds its cells in the same way, under namespaces that openpyxl lacks."""
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name in dict.fromkeys(strict.namelist()):
            part = strict.read(name)
            for old, new in _ORDINARY.items():
                part = part.replace(_STRICT + old, b"schemas.openxmlformats.org/" + new)
            archive.writestr(name, part)
    return packed.getvalue()


@contextmanager
def _openpyxl_silenced() -> Iterator[None]:
    """It warns of styles and other parts that are not read.

    One filter is put in and taken out, since restoring the whole list would undo other threads'.
    """
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", None, Warning, re.compile(r"openpyxl\b"), 0))
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


def _choose_sheet(book: Any, sheet: str | int | None) -> str:
    titles: list[str] = [each.title for each in book.worksheets]
    if sheet is not None:
        by_key = dict(enumerate(titles)) | {title.casefold(): title for title in titles}
        if (key := sheet.casefold() if isinstance(sheet, str) else sheet) not in by_key:
            raise DataError(f"it has no sheet {sheet!r}. Its sheets are {listed(titles)}")
        return by_key[key]

    def filled_rows(title: str) -> int:
        book[title].reset_dimensions()
        rows = islice(book[title].iter_rows(values_only=True), 100)
        return sum(any(re.fullmatch(r"[-+\d.,' e]+", str(cell)) for cell in row) for row in rows)

    with_data = [title for title in titles if filled_rows(title) > 1] or titles[:1]
    if len(with_data) > 1:
        raise DataError(f"several sheets hold data ({listed(with_data)}). Choose one with sheet=")
    return with_data[0]


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs write them wrongly
    rows, count = [], 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        check_cells(count := count + len(cells) + 1)
        rows.append(Row(line, list(map(_value, cells))))
    return rows


def _value(cell: Any) -> Any:
    """None is an empty cell, or a formula with no stored result. A result of "" is stored."""
    if cell.value is None:
        return "" if cell.data_type == "str" else None
    return composed(cell.value) if isinstance(cell.value, str) else cell.value
