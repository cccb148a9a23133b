"""The steps between the rows of a table, and which of them hide missing rows."""

from __future__ import annotations

from typing import Any

import numpy as np

_MOSTLY, _UNEVEN = 0.6, 0.11  # months differ in length by a tenth
LONG = 1.5
"""A step of more than so many usual ones is not a report that came late."""


def usual_step(times: Any) -> float | None:
    """The step between rows, if most have it or are a little early or late."""
    if len(steps := np.diff(np.unique(times))) < 2:
        return None
    usual = float(np.quantile(steps, 0.5, method="lower"))
    return usual if (np.abs(steps / usual - 1) <= 0.3).mean() >= _MOSTLY else None


def short_step(times: Any) -> float:
    """The usual step, or else one of the shorter ones."""
    steps = np.diff(np.unique(times))
    return usual_step(times) or float(np.quantile(steps, 0.25, method="lower") if len(steps) else 1)


def are_gaps(steps: Any, usual: float) -> Any:
    """Which steps are two or more whole usual ones."""
    whole = np.round(steps / usual)
    return (steps > LONG * usual) & (np.abs(steps / usual - whole) <= _UNEVEN * whole)
