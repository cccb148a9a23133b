"""The labels of strata, and the many ways in which a band of ages is written."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_OLDEST = 100
"""A last band that reaches this age leaves nobody out, and so is the same as one with no end."""
_A, _B = r"(?P<a>-?\d+(?:\.\d+)?)", r"(?P<b>\d+(?:\.\d+)?|inf)"
_WORDS = re.compile(r"^(?:age ?group|aged|ages?|y)[ :.]*|(?<=[\d+]) ?(?:years?|yrs?|y)\b(?: old)?")
_FORMS = {
    "single": [_A],
    "range": [
        rf"{_A} ?(?:-+|to|\.\.| ) ?{_B}",
        r"x(?P<a>\d+)\.(?P<b>\d+)",  # as R rewrites a heading
    ],
    "[)": [
        rf"\[{_A} ?[,;-] ?{_B}[)\[]",
        rf"{_A} ?(?:-|to) ?(?:<|under) ?{_B}",
        rf"(?:<|under|below|less than) ?{_B}",
        rf"{_A} ?(?:\+|-|plus|(?:and|or|&) ?(?:over|older|above|more|up))",
        rf"(?:>=|≥|ge) ?{_A}",
        r"x(?P<a>\d+)\.",
    ],
    "[]": [rf"\[{_A} ?[,;-] ?{_B}\]", rf"(?:<=|≤) ?{_B}"],
    "(]": [rf"\({_A} ?[,;-] ?{_B}[)\]]", rf"(?:>|over|above) ?{_A}"],
}
_PATTERNS = [(form, re.compile(text)) for form, texts in _FORMS.items() for text in texts]

Band = tuple[float, float]
"""From one age up to, but not including, another."""


class _Written(NamedTuple):
    form: str
    low: float
    high: float


def band_label(start: float, end: float) -> str:
    """The label of the ages from `start` up to `end`. Whole years are named by first and last."""
    if end == math.inf:
        return f"{start:g}+"
    if not (start.is_integer() and end.is_integer()):
        return f"{start:g}-{end:g}"
    return f"{start:g}" if end == start + 1 else f"{start:g}-{end - 1:g}"


def without_brackets(label: str) -> str:
    """An interval such as [0,5) as 0-4, which can stand in a name. Any other label is kept."""
    written = _written(label) if label.startswith("[") else None
    return band_label(written.low, written.high) if written and written.form == "[)" else label


def matched(given: Sequence[object], labels: Sequence[str]) -> list[str | None]:
    """The label that each of `given` stands for, or None where it stands for none."""
    texts = [str(each).strip() for each in given]
    found: list[str | None] = [text if text in labels else None for text in texts]
    for theirs, ours in _readings(texts, labels) if None in found else ():
        known = {
            key: label
            for key, label in zip(ours, labels, strict=True)
            if key is not None and ours.count(key) == 1
        }
        tried = [t if t in labels else known.get(key) for t, key in zip(texts, theirs, strict=True)]
        # One reading must fit them all: 0-5 may end at 5 or at 6, but not both in one table.
        found = min(found, tried, key=lambda each: each.count(None))
    return found


def _readings(
    texts: Sequence[str], labels: Sequence[str]
) -> Iterator[tuple[Sequence[object], Sequence[object]]]:
    """Keys that are equal where two labels mean the same, from the plainest reading on."""
    yield [*map(_folded, texts)], [*map(_folded, labels)]
    theirs, ours = [*map(_written, texts)], [*map(_written, labels)]
    yield (
        [written or _folded(text) for written, text in zip(theirs, texts, strict=True)],
        [written or _folded(label) for written, label in zip(ours, labels, strict=True)],
    )
    own = _bands(ours, shift=0)
    for shift in (0, 1):
        bands = _bands(theirs, shift)
        yield bands, own
        yield _opened(bands, own), _opened(own, bands)
    are_numbers = [all(x and x.form == "single" for x in side) for side in (theirs, ours)]
    if len(texts) == len(labels) and any(are_numbers):  # each band is named by its start
        yield [band and band[0] for band in _bands(theirs, 0)], [band and band[0] for band in own]


def _folded(label: str) -> str:
    text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", label).casefold())
    return " ".join(text.replace("_", " ").split())


def _written(label: str) -> _Written | None:
    text = _WORDS.sub("", _folded(label)).strip()
    for form, pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            ends = match.groupdict()
            low, high = float(ends.get("a", 0)), float(ends.get("b", math.inf))
            return _Written(form, low, high) if low <= high else None
    return None


def _bands(labels: Sequence[_Written | None], shift: int) -> list[Band | None]:
    """With a `shift` of 1, (4, 14] is the whole years 5 to 14; with 0, it is from 4 up to 14."""
    starts = {x.low for x in labels if x and x.form != "(]"}
    ranges = [x for x in labels if x and x.form == "range" and x.low < x.high]
    share_ends = any(x.high in starts for x in ranges if x.low % 1 == x.high % 1 == 0)

    def band(form: str, low: float, high: float) -> Band:
        if form == "single":
            return low, low + 1
        if form == "(]":  # pandas.cut starts a little below 0, to include it
            return max(low + shift, 0), high + shift
        is_whole = low.is_integer() and high.is_integer()
        has_last = form == "[]" or (form == "range" and not share_ends)
        return low, high + (is_whole and has_last)

    return [x and band(*x) for x in labels]


def _opened(bands: Sequence[Band | None], others: Sequence[Band | None]) -> list[Band | None]:
    endless = {band[0] for band in others if band and band[1] == math.inf}
    return [(b[0], math.inf) if b and b[0] in endless and b[1] >= _OLDEST else b for b in bands]
