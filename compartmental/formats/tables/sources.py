"""From a text file's bytes to rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from itertools import dropwhile, islice, takewhile
from typing import Any, NamedTuple

from compartmental.errors import DataError, DataWarning, warn
from compartmental.formats.tables.cells import number_readings

MOST_BYTES, MOST_CELLS = 50_000_000, 5_000_000
_SEPARATORS = "\t;|,"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What Western European text does not hold, and other code pages turn into when read as if it were.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}|[^\W\d_][¡-¬®-³¶-¹¼-¿‡ˆ‰ƒ˜™¤][^\W\d_]|[a-z][À-ÞŠŽŒŸ]|[ðþÐÞ‡ˆ˜¤¦¨¬¯¸]"
)


class Row(NamedTuple):
    line: int
    cells: list[Any]


def text_rows(data: bytes, encoding: str | None, separator: str | None) -> tuple[list[Row], str]:
    """The rows of a text file, and what separates their cells."""
    text = composed(_decode(data, encoding).lstrip("\ufeff").rstrip("\x1a"))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"line {line} holds a NUL character, so it is not text. If the file is in an unusual "
            "encoding, name that with encoding="
        )
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    if separator is not None and len(separator) != 1:
        raise DataError(f"separator must be one character, but got {separator!r}")
    separator = separator or _separator(text[:200_000])
    check_cells(text.count(separator) + max(text.count("\n"), text.count("\r")))
    reader = _reader(text, separator)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            spread = [cell.split("\n") for cell in cells if "\n" in cell]
            if spread and (
                text.count('"') % 2 or any(_holds_rows(x, separator, len(cells)) for x in spread)
            ):
                raise csv.Error("a quotation mark is never closed")
            rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line} cannot be split into cells: {error}") from None
    _head_row_names(rows, text)
    return rows, separator


def _head_row_names(rows: list[Row], text: str) -> None:
    """R writes its row names in quotes, with no heading. They are given an empty one."""
    filled = [row for row in rows if row.cells]
    body = list(takewhile(lambda row: len(row.cells) == len(filled[-1].cells), filled[::-1]))
    if len(body) == len(filled) or len(head := filled[-len(body) - 1].cells) + 1 != len(
        body[0].cells
    ):
        return
    lines, first = re.split(r"\r\n?|\n", text), body[-1]
    # Below a title, the first of these rows is the heading, which may have years in quotes.
    is_data = first.cells[0].isdigit() or any(
        (cell == "NA" or number_readings(cell)) and f'"{cell}"' not in lines[first.line - 1]
        for cell in first.cells
    )
    if is_data and all(lines[row.line - 1].startswith('"') and row.cells[-1] for row in body):
        head.insert(0, "")


def composed(text: str) -> str:
    """macOS can store an accent apart from its letter, where a typed name has them as one."""
    return unicodedata.normalize("NFC", text)


def _holds_rows(lines: list[str], separator: str, width: int) -> bool:
    """Whether the later lines of a quoted cell are themselves rows that begin with a number."""
    return width > 1 and all(
        line.count(separator) == width - 1 and line[:1].isdigit() for line in lines[1:]
    )


def _reader(text: str, separator: str) -> Any:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
        text = re.sub(r'\\"(?![ \r\n])|\\"(?=[^"\r\n]*[^ "\r\n]")', '""', text)  # R's escape
    return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)


def _separator(sample: str) -> str:
    """The one that gives the most rows of one width; of equals, the rarest inside a value."""

    def widths(separator: str) -> list[int]:
        try:
            return [len(row) for row in islice(_reader(sample, separator), 200) if any(row)]
        except csv.Error:
            return []

    def agreement(separator: str) -> int:
        return max(Counter(w for w in widths(separator) if w > 1).values(), default=0)

    if re.match(r'\s*"[^"\r\n]*"( +"[^"\r\n]*")+ *[\r\n]', sample):
        return " "  # R's write.table, whatever its labels hold
    best, lines = max(_SEPARATORS, key=agreement), len(widths("\t"))
    if best == ",":
        # Decimal commas can be more regular than the real separator, if there is a title.
        best = next((s for s in _SEPARATORS if 2 * agreement(s) > lines), best)
    if best == "," and widths(",")[:1] == [1] and max(widths(",")) > 1:
        body = dropwhile(_is_title, sample.strip().splitlines()[1:200])
        if all(re.fullmatch(r"\s*([-+]?[\d.' ]+(,\d+)*)?\s*", line) for line in body):
            return "\v"  # one column of numbers, whose commas are their own
    if agreement(best) <= (lines > 2):
        first, *later = widths(" ") or [0]
        has_row_names = set(later) == {first + 1} and (first > 1 or sample.startswith('"'))
        spaced = agreement(" ") == lines > 1 or has_row_names
        if spaced and not _is_aligned(sample):
            raise DataError(
                "its spaces are ambiguous: they could separate columns or thousands. Pass "
                "separator=' ' for columns, or separator=',' for one column"
            )
        return " " if spaced else ","
    return best


def _is_title(line: str) -> bool:
    return "," not in line and any(map(str.isalpha, line))


def _is_aligned(sample: str) -> bool:
    """Whether spaces separate columns, and are not those of one heading and its thousands."""
    body = sample.strip().splitlines()[1:200]
    return not all(re.fullmatch(r"\s*\d{1,3}( \d{3})*\s*", line) for line in body)


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in (start := data[:400]):
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 8:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"there is no encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise DataError(
                f"line {line} is not valid {encoding}. Name the right one with encoding="
            ) from None
    text = data.decode("cp1252", errors="replace")
    if "\ufffd" in text or _NOT_WESTERN.search(text):
        raise DataError(
            f"line {line} is neither UTF-8 nor Western European text, and a file does not say "
            'which code page it uses. Name it, as in encoding="cp1250" or encoding="cp1251"'
        )
    if word := re.search(r"\w*[^\W\x00-\x7f]\w*", text):
        message = f"The file is not UTF-8, and was read as Windows-1252, which gives {word[0]!r}."
        warn(f"{message} If that is wrong, pass encoding=.", DataWarning)
    return text


def check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise DataError(f"it has more than the limit of {MOST_CELLS:,} cells")
