"""Finding the table in a sheet: its header, and its rows among titles, notes and blank lines."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from itertools import pairwise
from typing import Any

from compartmental.errors import DataError, DataWarning
from compartmental.formats.tables.cells import MISSING, is_value, may_be_label, tidy
from compartmental.formats.tables.sources import Row

_SAMPLE = 200


def find_table(raw: list[Row], header: int | None, row_names: bool) -> tuple[list[str], list[Row]]:
    """The columns' names, which are empty where there are none, and the rows below them."""
    rows = [Row(line, [tidy(cell) for cell in cells]) for line, cells in raw]
    rows = [row for row in rows if _filled(row) and (row.line == header or not _is_comment(row))]
    if not rows:
        raise DataError("it is empty")
    if header is None:
        first, has_names = _find_header(rows)
    else:
        first, has_names = (
            next((at for at, r in enumerate(rows) if r.line >= header), len(rows)),
            header > 0,
        )
    if len(rows) <= first + has_names:
        raise DataError("it has no rows of data")
    names = [_as_name(cell) for cell in rows[first].cells] if has_names else []
    headings = _spelling(rows[first]) if has_names else None  # files that were joined repeat them
    body = [row for row in rows[first + has_names :] if _spelling(row) != headings]
    if len(rows[first].cells) > 1:
        body = [row for row in body if not all(map(_is_void, row.cells))]
    body = _without_footer(body)
    if not body:
        raise DataError("it has no rows of data")
    width = len(names) or len(body[0].cells)
    if has_names and _has_row_names(body, width, row_names):
        names, width = ["", *names], width + 1  # R writes no heading over its row names
    exact = 2 * sum(len(row.cells) == width for row in body) > len(body)
    for line, cells in body:
        # An extra cell that is empty is harmless, unless a separator in a number pushed it there.
        shifted = exact and len(cells) > width and _is_shifted(cells)
        if shifted or any(cell != "" for cell in cells[width:]):
            raise DataError(
                f"line {line} has {len(cells)} cells, but the table has {width} columns. Put "
                "quotes round values that hold the separator, or set separator= or header="
            )
        cells[:] = cells[:width] + [""] * (width - len(cells))
    names = names or [""] * width
    kept = [at for at in range(width) if names[at] or any(row.cells[at] != "" for row in body)]
    if len(kept) < width:
        body = [Row(line, [cells[at] for at in kept]) for line, cells in body]
    return [names[at] for at in kept], body


def _has_row_names(body: list[Row], width: int, is_stated: bool) -> bool:
    """Whether every row begins with a cell that has no heading."""
    if any(len(row.cells) != width + 1 or row.cells[0] == "" for row in body):
        return False
    if is_stated or all(row.cells[-1] == "" for row in body):  # or each ends with a separator
        return is_stated
    if not any(is_value(row.cells[0]) for row in body):
        return True
    raise DataError(
        f"line {body[0].line} has {width + 1} cells, as has every row, but there are {width} "
        "headings. If the first cell is a row name, as R writes them, pass row_names=True. If "
        "not, add the heading that is missing, or put quotes round values that hold the separator"
    )


def _spelling(row: Row) -> list[str]:
    return [str(cell).casefold() for cell in row.cells if cell != ""]


def _is_void(cell: Any) -> bool:
    return str(cell).casefold() in MISSING and not may_be_label(cell)


def _filled(row: Row) -> list[int]:
    return [at for at, cell in enumerate(row.cells) if cell != ""]


def _is_comment(row: Row) -> bool:
    opening = str(row.cells[0])
    if opening.casefold().startswith("# of "):  # a count's heading
        return False
    return opening.startswith(("# ", "##", "//", "```")) and not any(map(is_value, row.cells[1:2]))


def _as_name(cell: Any) -> str:
    text = " ".join(str(cell).split())
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() not in MISSING and not is_value(cell)


def _find_header(rows: list[Row]) -> tuple[int, bool]:
    """Where the table begins, and whether with a row of names."""
    sample = rows[:_SAMPLE]
    later = sample[len(sample) // 2 :]
    values = Counter(at for row in later for at in _filled(row) if is_value(row.cells[at]))
    words = Counter(at for row in later for at in _filled(row) if _is_word(row.cells[at]))
    numeric = [at for at in values if values[at] >= words[at]]
    width = Counter(len(_filled(row)) for row in later).most_common(1)[0][0]

    def is_wide(row: Row) -> bool:
        return (
            len(_filled(row)) >= min(width, max(2, width - 1)) or _filled(row)[0] > 0 == 2 - width
        )

    def is_heading(row: Row) -> bool:
        cells = [row.cells[at] for at in numeric if at < len(row.cells)]
        return any(map(_is_word, cells)) and not any(map(is_value, cells))

    wide = [at for at, row in enumerate(sample) if is_wide(row)] or [0]
    body = next(
        (at for at in wide if not is_heading(sample[at]) and _has_values(sample[at], numeric)), None
    )
    above = [
        at
        for at in range(body or 0)
        if is_heading(sample[at]) and (at in wide or len(_filled(sample[at])) > 1)
    ]
    if not above:
        first = wide[0] if body is None else body
        while first and _continues_upwards(sample[first - 1], sample[first]):
            first -= 1
        has_words = any(map(_is_word, sample[first].cells))
        after_gaps = [b for a, b in pairwise(sample[first : first + 6]) if b.line > a.line + 1]
        headings = [r for r in after_gaps if is_wide(r) and all(map(_is_word, r.cells))]
        if has_words and headings and numeric and any(map(is_value, sample[first].cells)):
            return sample.index(headings[0]), True  # below details such as "Updated, 2020-04-01"
        unnamed = bool(numeric) and not words and not has_words
        return first, not (unnamed and _filled(sample[first])[0] == _filled(later[-1])[0])
    last = above[-1]
    rival = sample[last - 1] if last - 1 in above else None
    if (
        rival
        and rival.line + 1 == sample[last].line
        and _filled(rival) == _filled(sample[last])
        and width > 1
    ):
        is_prose = (
            sum(str(cell).count(" ") for cell in rival.cells)
            > sum(str(cell).count(" ") for cell in sample[last].cells) + 1
        )
        spoilt = [str(sample[last].cells[at]) for at in numeric if at < len(sample[last].cells)]
        if any(re.fullmatch(r"[<>≤≥~]=? ?[\d.,]+|[*†x]+", cell) for cell in spoilt) or (
            any(re.search(r"^#|^-?inf$|\d$", cell, re.IGNORECASE) for cell in spoilt)
            and not is_prose
        ):
            return last - 1, True  # the second is data with a bad value, which will be named
        if not is_prose:
            raise DataError(
                f"lines {rival.line} and {sample[last].line} both look like headings. Keep one, or "
                "give its line number with header="
            )
    return last, True


def _continues_upwards(above: Row, row: Row) -> bool:
    """Whether the line above the first full row is data with gaps."""
    return len(above.cells) == len(row.cells) and not any(map(_is_word, above.cells + row.cells))


def _is_shifted(cells: list[Any]) -> bool:
    """Whether two cells could be one number, cut at its thousands."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    return any(re.fullmatch(r"\d{1,3} \d{3}", f"{a} {b}") for a, b in pairwise(texts))


def _has_values(row: Row, numeric: list[int]) -> bool:
    cells = [row.cells[at] for at in numeric if at < len(row.cells)]
    return any(map(is_value, cells)) and (
        len(row.cells) > max(numeric) or not any(map(_is_word, cells))
    )


def _without_footer(body: list[Row]) -> list[Row]:
    """Notes and totals below the data are words in a first column that holds none."""
    left = min(_filled(row)[0] for row in body) if body else 0
    top = [row.cells[left] for row in body[: min(_SAMPLE, (len(body) + 1) // 2)]]
    wordless = any(map(is_value, top)) and not any(map(_is_word, top))
    end = len(body)
    while end > 1 and _is_word((row := body[end - 1]).cells[left]):
        opening = row.cells[left].casefold()
        is_total = opening.rstrip(":") in ("total", "totals", "sum")
        lone = len(_filled(row)) == 1 < len(_filled(body[0])) and (
            wordless or row.line > body[end - 2].line + 1
        )
        if not (is_total or lone or opening.startswith(("source:", "note:", "notes:", "*"))):
            break
        if is_total or " " not in opening:
            warnings.warn(
                f"Line {row.line}, {row.cells[left]!r}, is left out.", DataWarning, stacklevel=5
            )
        end -= 1
    return body[:end]
