"""From F and V to the next-generation matrix and its spectral radius."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.r0.perron import perron_root
from compartmental.engine.fields import dense
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError, SolverError, listed

_LARGEST_DENSE = 400


class Factored(NamedTuple):
    """F V⁻¹ as its two sparse factors, where the product would be too large to hold."""

    F: Any
    V: Any


def generation_matrix(names: tuple[str, ...], F: Any, V: Any) -> tuple[Any, Any]:
    """F V⁻¹ on the compartments that receive new infections, once its assumptions are checked."""
    if not isinstance(F, np.ndarray) and len(names) <= _LARGEST_DENSE:
        F, V = dense(F), dense(V)
    check_signs(names, F, V, largest := max(abs(F).max(), abs(V).max()))
    rounding = 1e-12 * largest
    rows = np.flatnonzero(abs(F).sum(axis=1))
    sources = rows if len(rows) <= _LARGEST_DENSE or isinstance(F, np.ndarray) else rows[:0]
    right = np.zeros((len(names), len(sources) + 1))
    right[sources, np.arange(len(sources))], right[:, -1] = 1.0, 1.0
    # A Z-matrix is a non-singular M-matrix exactly when V x = 1 has a positive solution.
    solution = _solve(V, right)
    stay = solution[:, -1]
    if not ((stay > 0).all() and (abs(V) @ stay < 1e14).all()):  # or the way out is only rounding
        stuck = [
            name for name, leaving in zip(names, V.sum(axis=0), strict=True) if leaving <= rounding
        ]
        raise ModelError(
            "The next-generation method does not apply, because V is not a non-singular M-matrix: "
            f"without new infections, the infected ({listed(stuck)}) would never all be gone. Give "
            "them a way out, or name the flows by which they multiply with new=[...]."
        )
    return rows, F[rows] @ solution[:, :-1] if sources is rows else Factored(F, V)


def check_signs(names: tuple[str, ...], F: Any, V: Any, largest: float) -> None:
    rounding = 1e-12 * largest
    if F.min() < -rounding:
        row, column = divmod(int(F.argmin()), len(names))
        raise ModelError(
            f"The next-generation method does not apply, because F is not non-negative: new "
            f"infections in {names[row]!r} fall as {names[column]!r} rises."
        )
    for row, column in zip(*(rounding < V).nonzero(), strict=True):
        if row != column:
            raise ModelError(
                f"The next-generation method does not apply, because V is not an M-matrix: "
                f"{names[column]!r} drains {names[row]!r}."
            )


def _solve(V: Any, right: Array) -> Array:
    try:
        if isinstance(V, np.ndarray):
            return np.asarray(np.linalg.solve(V, right), dtype=float)
        from scipy.sparse.linalg import splu

        return np.asarray(splu(V.tocsc()).solve(right))
    except (np.linalg.LinAlgError, RuntimeError):
        return np.zeros_like(right)


def spectral_radius(K: Array | Factored) -> float:
    if isinstance(K, Factored):
        return perron_root(*K)
    if not np.isfinite(K).all():
        raise SolverError("R0 is too large for a floating-point number. Check the rates.")
    return float(np.abs(np.linalg.eigvals(K)).max()) if K.size else 0.0


def generation_time(names: tuple[str, ...], F: Any, V: Any, r0: float) -> float:
    """The mean time from one infection to the next: how fast a hazard for all would lower R0."""
    slowest = float(V.diagonal().min())
    if r0 == 0:
        return 1 / slowest
    if isinstance(V, np.ndarray):
        identity = np.eye(len(names))
    else:
        from scipy.sparse import eye_array

        identity = eye_array(len(names))
    hazard = 1e-5 * slowest
    lower = spectral_radius(generation_matrix(names, F, V + hazard * identity)[1])
    return max(float(np.log(r0 / lower)) / hazard, 1 / float(V.diagonal().max()))
