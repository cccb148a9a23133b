"""Eigenvalues, each judged beside the rates that make it up and no others."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from compartmental.equations.evaluation import Array

_ROUNDING = 1e-13  # the share of its own rates below which an eigenvalue may be zero
_CLEAR = 1e-7  # above this share of the fastest rate, an eigenvalue's sign is beyond doubt


class Spectrum(NamedTuple):
    values: Any
    """The least stable first. NaN where a slope is infinite."""
    margins: Array
    """How far from zero each real part must be for its sign to count."""
    exact: bool = False
    """Whether to take each sign as it is."""

    @property
    def signs(self) -> Any:
        """1 for a mode that grows, -1 for one that decays, and 0 where rounding hides which."""
        real, margins = self.values.real, 0.0 if self.exact else self.margins
        return (real > 10 * margins).astype(int) - (real < -margins)

    @property
    def growing(self) -> int:
        return int((self.signs > 0).sum())

    @property
    def flat(self) -> int:
        """How many eigenvalues cannot be told from zero."""
        return int((np.abs(self.values) <= 10 * self.margins).sum())

    @property
    def stability(self) -> str:
        return "unstable" if self.growing else "stable" if (self.signs < 0).all() else "neutral"


def spectrum_of(matrix: Array, gross: Array) -> Spectrum:
    """`gross` is what each entry would be if gains and losses did not cancel.

    Groups of compartments that do not act on each other in both directions have their own
    eigenvalues, so each group is solved alone.
    """
    if not (len(matrix) and np.isfinite(matrix).all()):
        return Spectrum(np.full(len(matrix), np.nan), np.zeros(len(matrix)))
    values, sizes = np.diag(matrix).astype(complex), np.diag(gross).copy()
    for group in _groups(np.packbits(matrix != 0).tobytes(), len(matrix)):
        cells = np.ix_(group, group)
        values[group], sizes[group] = _of_group(matrix[cells], gross[cells])
    order = np.argsort(-values.real, kind="stable")
    return Spectrum((values if values.imag.any() else values.real)[order], _ROUNDING * sizes[order])


@lru_cache(maxsize=16)
def _groups(pattern: bytes, size: int) -> list[Any]:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    links = np.unpackbits(np.frombuffer(pattern, np.uint8), count=size * size).reshape(size, size)
    labels = connected_components(csr_array(links), connection="strong")[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def _of_group(matrix: Array, gross: Array) -> tuple[Any, Any]:
    """The eigenvalues, and the size of the rates that each rests on."""
    from scipy.linalg import eig, matrix_balance

    values = np.linalg.eigvals(matrix)
    fastest = max(np.abs(values).max(), np.sqrt(gross * gross.T).max())
    if (np.abs(values.real) > _CLEAR * fastest).all():
        return values, fastest
    matrix, (units, _) = matrix_balance(matrix, permute=False, separate=True)
    values, left, right = eig(matrix, left=True)
    left = left.conj()
    with np.errstate(all="ignore"):
        overlap = (left * right).sum(axis=0)
        gross = gross * units / units[:, None]
        sizes = (np.abs(left) * (gross @ np.abs(right))).sum(axis=0) / np.abs(overlap)
        # A Rayleigh quotient removes the rounding that fast modes leave in a slow one.
        sharper = (left * (matrix @ right)).sum(axis=0) / overlap
    slow = sizes < 0.01 * fastest
    return np.where(slow, sharper, values), np.where(slow, sizes + 1e-14 * fastest, fastest)


def counterparts(first: Spectrum, second: Spectrum) -> Any:
    """For each eigenvalue of one state, its position among those of a state nearby."""
    from scipy.optimize import linear_sum_assignment

    a, b = np.nan_to_num(first.values)[:, None], np.nan_to_num(second.values)
    # The root makes it cheaper to keep equal values together than to shift a whole row of them.
    return linear_sum_assignment(np.sqrt(np.abs(a - b) / (np.abs(a) + np.abs(b) + 1e-300)))[1]
