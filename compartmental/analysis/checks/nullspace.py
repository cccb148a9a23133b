"""The exact null space of a sparse matrix, in a basis that reads as sums of compartments."""

from __future__ import annotations

import heapq
from collections.abc import Iterable
from fractions import Fraction

from compartmental.analysis.checks.polynomials import Number

Vector = dict[int, Number]


def null_space(rows: Iterable[Vector], size: int) -> list[Vector]:
    """A basis of the vectors that every row annihilates."""
    solved: dict[int, Vector] = {}  # each unknown in terms of earlier ones
    for row in sorted(rows, key=len):
        if reduced := _reduce(row, solved):
            pivot = max(reduced)
            lead = reduced.pop(pivot)
            solved[pivot] = {at: _quotient(-c, lead) for at, c in reduced.items()}
    basis: dict[int, Vector] = {at: {at: 1} for at in range(size) if at not in solved}
    for pivot in sorted(solved):
        solved[pivot] = _reduce(solved[pivot], solved)
        for free, weight in solved[pivot].items():
            basis[free][pivot] = weight
    vectors = list(basis.values())
    _prefer_positive(vectors)
    return [_normalised(vector) for vector in vectors]


def _reduce(row: Vector, solved: dict[int, Vector]) -> Vector:
    result = dict(row)
    pending = [-at for at in row if at in solved]
    heapq.heapify(pending)
    while pending:
        at = -heapq.heappop(pending)
        if weight := result.pop(at, 0):
            _shorten(at, solved)
            for other, c in solved[at].items():
                if other in solved and other not in result:
                    heapq.heappush(pending, -other)
                result[other] = result.get(other, 0) + weight * c
    return {at: c for at, c in result.items() if c}


def _shorten(at: int, solved: dict[int, Vector]) -> None:
    """Point a chain of single substitutions straight at its end, so that no walk is repeated."""
    chain = []
    while len(solved.get(at, ())) == 1 and (following := next(iter(solved[at]))) in solved:
        chain.append(at)
        at = following
    for link in reversed(chain):
        [(following, weight)] = solved[link].items()
        solved[link] = {other: weight * c for other, c in solved[following].items()}


def _prefer_positive(vectors: list[Vector]) -> None:
    """Add other vectors to each for as long as that clears some of its negative weights."""

    def negatives(vector: Vector) -> int:
        return sum(weight < 0 for weight in vector.values())

    for index, vector in enumerate(vectors):
        while negatives(vector):
            mixtures = (
                _combined(vector, other, _quotient(-weight, other[at]))
                for at, weight in vector.items()
                if weight < 0
                for other in vectors
                if other is not vector and at in other
            )
            best = min(mixtures, key=negatives, default=vector)
            if negatives(best) >= negatives(vector):
                break
            vector = vectors[index] = best


def _combined(a: Vector, b: Vector, factor: Number) -> Vector:
    return {at: c for at in a | b if (c := a.get(at, 0) + factor * b.get(at, 0))}


def _normalised(vector: Vector) -> Vector:
    least = min(w if w > 0 else -w for w in vector.values())
    return {at: _quotient(vector[at], least) for at in sorted(vector)}


def _quotient(a: Number, b: Number) -> Number:
    return a * b if b in (1, -1) else Fraction(a) / b
