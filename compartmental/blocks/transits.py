"""What a fixed stay does to those who die or change strata during it, as operations on numbers."""

from __future__ import annotations

import math
from typing import Any

SURVIVAL, ENTRY, EXIT = range(3)
"""The matrices of `transits`: who leaves, per entrant; and at a steady state, how fast people
enter and how fast they leave, per occupant."""
SMALL = 1e-6
"""Below this chance of dying in a stay, a series takes the place of a quotient that is 0/0."""


def steady_exit(hazard: float, pace: float) -> float:
    """The rate per head at which a stay of 1/pace ends, when its inflow is steady."""
    lost = hazard / pace if pace else 0.0
    return pace * (1 - lost / 2) if abs(lost) < SMALL else hazard / math.expm1(min(lost, 700))


def transits(pace: Any, *rates: Any) -> Any:
    """From the matrix A, row by row, of the flows during a stay of 1/pace. Any may be an array."""
    import numpy as np
    from scipy.linalg import expm

    pace, *rates = np.broadcast_arrays(pace, *rates)  # type: ignore[assignment]
    size, pace = math.isqrt(len(rates)), pace[..., None, None]
    # The upper right of this exponential is the mean of exp(A s) over the stay.
    block = np.zeros((*pace.shape[:-2], 2 * size, 2 * size))
    matrix = np.stack(rates, axis=-1).reshape(*pace.shape[:-2], size, size)
    block[..., :size, :size] = np.nan_to_num(matrix) / np.where(pace > 0, pace, np.inf)
    block[..., :size, size:] = np.eye(size)
    both = expm(block)
    survival, entry = both[..., :size, :size], pace * np.linalg.inv(both[..., :size, size:])
    return np.stack([survival.clip(0), entry, survival @ entry])


def entry_of(matrices: Any, which: float, row: float, column: float) -> Any:
    value = matrices[int(which), ..., int(row), int(column)]
    return value if value.ndim else float(value)
