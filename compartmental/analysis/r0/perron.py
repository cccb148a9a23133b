"""The spectral radius of F V⁻¹ for large sparse matrices, without forming the product."""

from __future__ import annotations

from typing import Any

import numpy as np

from compartmental.equations.evaluation import Array

_PRECISION, _LEAST_ENTRY = 1e-13, 1e-60


def perron_root(F: Any, V: Any) -> float:
    """For a non-negative F and a non-singular M-matrix V.

    A number r is above the radius exactly when (r V - F) y = x has a positive solution for a
    positive x. That y also gives a closer upper bound (Noda, Numer. Math. 17, 382, 1971). So the
    answer is bracketed throughout, even where many weakly linked patches have nearly equal
    eigenvalues, which defeats the power method and Arnoldi's.
    """
    from scipy.sparse import diags_array

    F, V = F.maximum(0), V.minimum(0) + diags_array(V.diagonal())  # without rounding's wrong signs
    x = np.ones(F.shape[0])
    low, high = 0.0, float((F @ _solved(V, x)).max())
    nothing, is_halving = 1e-30 * high, False
    while high - low > 2 * _PRECISION * high and high > nothing:
        trial = (low + high) / 2 if is_halving else high * (1 - _PRECISION)
        y = _solved(trial * V - F, x)
        if (y > 0).all() and np.isfinite(y).all():
            gains = F @ y
            x = (x + gains) / trial  # this is V y, with nothing to cancel
            high = min(trial, float((gains / x).max()))
            x = (x / x.max()).clip(_LEAST_ENTRY)
        else:
            low = trial
        is_halving = not is_halving
    return high if high > nothing else 0.0


def _solved(matrix: Any, right: Array) -> Array:
    """With no exchange of rows, an M-matrix keeps its signs, and even tiny entries are right."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return np.zeros_like(right)
    return np.asarray(factors.solve(right))
