"""Linear algebra on many small matrices at once. The last axis runs over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compartmental.analysis.r0.steady_limit import AT_REST, NEGLIGIBLE
from compartmental.engine.fields import Field
from compartmental.equations.evaluation import Array, evaluate_arrays

Stack = Array
_MOST_STEPS = 9


def slopes_of(
    field: Field, time: float, state: Array, given: Sequence[Any], first: int = 0
) -> Stack:
    """The Jacobian, from column `first` on."""
    cells = {
        (row, column - first): slope
        for row, entries in enumerate(field.partials)
        for column, slope in entries.items()
        if column >= first
    }
    slopes = np.zeros((len(field.outputs), len(state) - first, state.shape[1]))
    values = evaluate_arrays(list(cells.values()), time, state, given)
    for cell, value in zip(cells, values, strict=True):
        slopes[cell] = value
    return slopes


def by_columns(matrices: Stack, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return np.asarray(np.einsum("ijp,jp->ip", matrices, vectors))


def is_z_matrix(matrices: Stack) -> Any:
    """Whether nothing off the diagonal is positive."""
    return (matrices[~np.eye(len(matrices), dtype=bool)] <= 0).all(axis=0)


def solve_m_matrices(matrices: Stack, right: Stack) -> Stack:
    """NaN for a Z-matrix that is not a non-singular M-matrix, which shows in a pivot.

    The others need no exchange of rows. LAPACK would take longer to call than to solve each, and
    gives up on all of them if one is singular.
    """
    size = len(matrices)
    whole = np.concatenate([matrices, right], axis=1)
    for at in range(size):
        whole[at, at:] /= np.where(whole[at, at] > 0, whole[at, at], np.nan)
        for row in np.flatnonzero(whole[:, at].any(axis=1)):
            if row != at:
                whole[row, at:] -= whole[row, at] * whole[at, at:]
    return np.where(np.isnan(whole[:, size:]).any(axis=(0, 1)), np.nan, whole[:, size:])


def settle_linear(rates_at: Callable[[Array], Array], slopes: Stack, start: Array) -> Array:
    """`settle` and `with_zeros` for linear equations. NaN where the limit is not plain."""
    smallest = np.where(start > 0, start, np.inf).min(axis=0)
    sizes = np.where(start > 0, start, np.where(smallest < np.inf, smallest, 1.0))
    rows = np.flatnonzero(slopes.any(axis=(1, 2)) | rates_at(start).any(axis=1))
    gross, inner, identity = np.abs(slopes), slopes[rows][:, rows], np.eye(len(rows))[..., None]
    state, step = start.copy(), 30 / gross.max(axis=(0, 1))
    for _ in range(_MOST_STEPS):
        rates, nothing = rates_at(state), NEGLIGIBLE * sizes
        resting: Any = np.abs(rates) <= by_columns(
            gross, AT_REST * (np.abs(state) + 1e-3 * nothing)
        )
        resting = (resting | ((np.abs(state) <= nothing) & (rates * state < 0))).all(axis=0)
        if resting.all():
            break
        change = solve_m_matrices(identity / step - inner, rates[rows, None])[:, 0]
        state[rows] += np.where(resting, 0.0, change)
        step *= 30
    gone = (np.abs(state) <= 1e3 * NEGLIGIBLE * sizes) & (state != 0)
    state[gone] = 0.0
    plain = resting & is_z_matrix(-slopes) & (state >= 0).all(axis=0)
    plain &= ~(gone & (rates_at(state) > 0)).any(axis=0)
    plain &= state.max(axis=0) <= 1e6 * sizes.max(axis=0)  # or rounding may hide a steady gain
    return np.where(plain, state, np.nan)
