"""Putting a labelled series or table in the order of some strata."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from compartmental.blocks.bands import matched
from compartmental.errors import ModelError, listed

_UNNAMED = re.compile(r"(?:v|x|column |unnamed: )?(\d+)", re.IGNORECASE)
_MAKERS = re.compile(r"contactor|participant|respondent|part_age|from\b", re.IGNORECASE)


def is_labelled(given: object) -> bool:
    """Whether it is a pandas table or series, or can turn itself into one."""
    return hasattr(given, "iloc") or hasattr(given, "to_pandas")


def series_by_label(given: Any, labels: Sequence[str], what: str) -> dict[str, Any] | list[Any]:
    """A series, or a table of labels and values. One that has no labels gives a list."""
    series = _as_pandas(given)
    if series.ndim == 2:
        series = series.set_index(series.columns[0]) if series.shape[1] == 2 else series
        if series.shape[1] != 1:
            raise ModelError(f"{what} must be one column, but got {listed(series.columns)}.")
        series = series.iloc[:, 0]
    own = _labels_of(series.index, labels, what)
    return series.tolist() if own is None else dict(zip(own, series.tolist(), strict=True))


def matrix_rows(given: Any, labels: Sequence[str], what: str) -> Any:
    """The rows of a table, a file or a mapping by pair. Anything else is taken to be in order."""
    if isinstance(given, str | os.PathLike):
        from compartmental.formats.tables.reader import read_table

        given = read_table(given)
    if isinstance(given, Mapping):
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in given):
            raise ModelError(f"{what} must be a table or a list of rows, but got {given!r}.")
        return _from_pairs([(*pair, x) for pair, x in given.items()], labels, what)
    if not is_labelled(given):
        return given.tolist() if getattr(given, "ndim", None) == 2 else given
    table = _as_pandas(given)
    if table.ndim == 1 or table.index.nlevels > 1:
        table = table.reset_index(allow_duplicates=True)
    if table.shape[0] > len(labels) and (pairs := _pairs_in(table, labels, what)):
        return _from_pairs(pairs, labels, what)
    height, width = table.shape
    if width > height:
        table = _with_row_labels(table, labels)
    if table.shape != (size := len(labels), size):
        raise ModelError(
            f"{what} must have shape {size} by {size}, or a row for each pair of strata, but has "
            f"{height} rows and {width} columns."
        )
    rows, columns = (_labels_of(side, labels, what) for side in table.axes)
    # A side with no labels is in the order of the other.
    rows, columns = rows or columns or list(labels), columns or rows or list(labels)
    cells = table.to_numpy(dtype=object)
    return [[cells[rows.index(a), columns.index(b)] for b in labels] for a in labels]


def _as_pandas(given: Any) -> Any:
    return given if hasattr(given, "iloc") else given.to_pandas()


def _with_row_labels(table: Any, labels: Sequence[str]) -> Any:
    """With its column of labels as the index, and without columns of notes."""
    columns = [table.iloc[:, at].tolist() for at in range(table.shape[1])]
    texts = [at for at, cells in enumerate(columns) if any(isinstance(x, str) for x in cells)]
    named = matched(list(table.columns), labels)
    heading = min([*texts, 0], key=lambda at: matched(columns[at], labels).count(None))
    kept = [at for at in range(len(columns)) if at != heading and (named[at] or at not in texts)]
    return table.iloc[:, kept].set_axis(columns[heading])


def _labels_of(index: Iterable[Any], labels: Sequence[str], what: str) -> list[str] | None:
    """None if the headings only count the rows or columns."""
    given = list(index)
    texts = [str(each).strip() for each in given]
    if sorted(texts) != sorted(labels) and _only_counts(texts, labels):
        return None
    own = _resolved(given, labels, what)
    if repeated := [label for label, count in Counter(own).items() if count > 1]:
        raise ModelError(f"{what} must name each stratum once, but repeats {listed(repeated)}.")
    return own


def _only_counts(texts: Sequence[str], labels: Sequence[str]) -> bool:
    numbers = [int(match[1]) for text in texts if (match := _UNNAMED.fullmatch(text))]
    if not numbers or numbers != list(range(numbers[0], numbers[0] + len(texts))):
        return False
    if None not in matched(texts, labels):  # a short series must not pass for the first strata
        return numbers[0] == 0 and len(texts) != len(labels)
    return numbers[0] == 0 or not all(text.isdigit() for text in (*texts, *labels))


def _resolved(given: Sequence[Any], labels: Sequence[str], what: str) -> list[str]:
    distinct = list(dict.fromkeys(given))
    found = dict(zip(distinct, matched(distinct, labels), strict=True))
    if unknown := [str(each) for each, label in found.items() if label is None]:
        raise ModelError(
            f"{what} must be labelled {listed(labels)}, and none of those matches "
            f"{listed(unknown)}. Change the labels; or, if the numbers are in the order of the "
            "strata, give them without labels, as .to_numpy() does."
        )
    return [str(found[each]) for each in given]


def _pairs_in(table: Any, labels: Sequence[str], what: str) -> list[tuple[Any, ...]]:
    """Each (row, column, value), if the table has two columns of labels."""
    columns = [table.iloc[:, at].tolist() for at in range(table.shape[1])]
    distinct = [list(dict.fromkeys(column)) for column in columns]
    ends = [at for at, each in enumerate(distinct) if any(matched(each, labels))]
    # Numbers may look like labels by chance, so the columns that fit best are taken.
    ends = sorted(sorted(ends, key=lambda at: matched(distinct[at], labels).count(None))[:2])
    if len(ends) < 2:
        if len(columns) != 3:
            return []
        ends = [0, 1]
    rest = [at for at in range(len(columns)) if at not in ends]
    rest = [at for at in rest if not _UNNAMED.fullmatch(str(table.columns[at]))] or rest
    varied = [at for at in rest if len(distinct[at]) > 1] or rest[-1:]
    if len(varied) != 1:
        raise ModelError(
            f"{what} has a row for each pair, so it needs one column of contacts beside the two "
            f"of labels, but has {listed(table.columns[varied]) or 'none'}. Keep the rows and "
            "columns that you mean. For a matrix for each setting, give "
            'dict(list(table.groupby("setting"))).'
        )
    first, second = (str(table.columns[at]) for at in ends)
    if _MAKERS.search(second) and not _MAKERS.search(first):
        raise ModelError(
            f"{what} has a row for each pair, in which those who make the contacts must come "
            f"first, but {first!r} comes before {second!r}. Swap those columns, or pivot the table."
        )
    return list(zip(*(columns[at] for at in (*ends, *varied)), strict=True))


def _from_pairs(pairs: Sequence[tuple[Any, ...]], labels: Sequence[str], what: str) -> Any:
    sides = [_resolved([pair[at] for pair in pairs], labels, what) for at in (0, 1)]
    keys = list(zip(*sides, strict=True))
    counts = Counter(keys)
    for key in ((a, b) for a in labels for b in labels):
        if counts[key] != 1:
            raise ModelError(
                f"{what} must have one entry for each pair, but has {counts[key]} for {key}."
            )
    cells = dict(zip(keys, (pair[2] for pair in pairs), strict=True))
    return [[cells[a, b] for b in labels] for a in labels]
