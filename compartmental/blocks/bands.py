"""Bands of age, and the many ways in which their labels are written."""

from __future__ import annotations

import math


def band_label(start: float, end: float) -> str:
    """The label of the ages from `start` up to `end`. Whole years are named by first and last."""
    if end == math.inf:
        return f"{start:g}+"
    if not (start.is_integer() and end.is_integer()):
        return f"{start:g}-{end:g}"
    return f"{start:g}" if end == start + 1 else f"{start:g}-{end - 1:g}"
