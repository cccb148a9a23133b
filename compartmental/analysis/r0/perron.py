"""The spectral radius of F V⁻¹ for large sparse matrices, without forming the product."""

from __future__ import annotations

from typing import Any

import numpy as np

_PRECISION, _LEAST_ENTRY = 1e-13, 1e-60


def perron_root(F: Any, V: Any) -> float:
    """For a non-negative F and a non-singular M-matrix V.

    A number r is above the radius exactly when r V - F is a non-singular M-matrix. Solving
    (r V - F) y = x then gives a closer upper bound (Noda, Numer. Math. 17, 382, 1971). So the
    answer is bracketed throughout, even where many weakly linked patches have nearly equal
    eigenvalues, which defeats the power method and Arnoldi's.
    """
    from scipy.sparse import diags_array

    F, V = F.maximum(0), V.minimum(0) + diags_array(V.diagonal())  # without rounding's wrong signs
    x = np.ones(F.shape[0])
    low, high = 0.0, float((F @ _factors(V).solve(x)).max())
    nothing, is_halving = 1e-30 * high, False
    while high - low > 2 * _PRECISION * high and high > nothing:
        trial = (low + high) / 2 if is_halving else high * (1 - _PRECISION)
        if (factors := _factors(trial * V - F)) is None:
            low = trial
        else:
            high, gains = trial, F @ factors.solve(x)
            if gains.max() < 1e200:  # it overflows along a chain of equal patches
                x = (x + gains) / trial  # this is V y, with nothing to cancel
                high = min(high, float((gains / x).max()))
                x = (x / x.max()).clip(_LEAST_ENTRY)
        is_halving = not is_halving
    return high if high > nothing else 0.0


def _factors(matrix: Any) -> Any:
    """None unless it is a non-singular M-matrix, whose pivots are all positive."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    in_order = (factors.perm_r == factors.perm_c).all()
    return factors if in_order and (factors.U.diagonal() > 0).all() else None
