"""Searching for every steady state, face by face.

A face is a set of compartments that can stay empty. Within each, many starts at once are led to
where the logarithm of each gain equals that of each loss. For products of powers that is nearly
linear, so Newton's method finds unstable states as readily as stable ones.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from compartmental.analysis.equilibria.steady_state import Steady
from compartmental.analysis.equilibria.turnover import sides
from compartmental.blocks.names import strata_of
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import Node

_MOST_FACES, _MOST_ROOTS, _MOST_PAIRS, _ITERATIONS = 48, 64, 12, 60
_SHARES = np.array([0.5, 0.25, 0.1, 0.03, *np.geomspace(1e-2, 1e-14, 7)])[:, None]
_BEYOND = np.array([1e-4, 0.01, 0.3, 3, 10, 100, 1e4, 1e7])[:, None]
Face = frozenset[int]


class GainsAndLosses:
    """What enters and what leaves each compartment, for many states at once."""

    def __init__(self, system: System) -> None:
        self._nodes = [pair[which] for which in (0, 1) for pair in system.cached(sides)]
        self._partials = gradients(self._nodes, system.state_nodes)

    def values(self, steady: Steady, states: Array) -> Array:
        """By state, then gains followed by losses."""
        return _table(self._nodes, steady, states)

    def within(self, steady: Steady, present: Any) -> Callable[[Array], tuple[Array, Array]]:
        """Gives the values of these compartments alone, and their slopes by each other."""
        rows = [*present, *(present + len(self._nodes) // 2)]
        columns = {column: at for at, column in enumerate(present.tolist())}
        entries = {
            at * len(columns) + columns[column]: entry
            for at, row in enumerate(rows)
            for column, entry in self._partials[row].items()
            if column in columns
        }
        nodes = [*(self._nodes[row] for row in rows), *entries.values()]
        cells = np.array(list(entries), dtype=int)

        def with_slopes(states: Array) -> tuple[Array, Array]:
            table = _table(nodes, steady, states)
            slopes = np.zeros((len(states), len(rows) * len(columns)))
            slopes[:, cells] = table[:, len(rows) :]
            return table[:, : len(rows)], slopes.reshape(len(states), len(rows), len(columns))

        return with_slopes


def _table(nodes: Sequence[Node], steady: Steady, states: Array) -> Array:
    rows = evaluate_arrays(nodes, steady.time, states.T.copy(), steady.given)
    return stacked(rows, len(states)).T


def search(
    steady: Steady, known: Sequence[Array], starts: int, thorough: bool, loose: Container[bytes]
) -> Iterator[Array]:
    """Steady states, those with the most empty compartments first. Some may be repeated.

    `loose` has the mask of each face on which one point of a continuum is known, which is enough.
    """
    flows = steady.system.cached(GainsAndLosses)
    random = np.random.default_rng(0)
    typical, signed = steady.sizes(*known), steady.signed
    for face in sorted(_faces(steady, flows, typical, _MOST_FACES if thorough else 4), key=len):
        present = np.array(sorted(face), dtype=int)
        spread = np.linspace(0.1, 6, starts)[:, None]
        noise = random.normal(size=(starts, 1)) + random.normal(size=(starts, len(present)))
        guesses = np.zeros((starts, len(typical)))
        guesses[:, present] = typical[present] * np.exp(spread * noise)
        if signed[present].any():
            guesses *= np.where(signed, random.choice([-1, 1], guesses.shape), 1)
            # Logarithms cannot change sign, so some also go straight to Newton's method.
            yield from _refined(steady, guesses[: starts // 2 : 3], 60)
        found = _balance(steady, flows, guesses, present) if len(present) else guesses[:1]
        yield from _refined(steady, (x for x in found if (x != 0).tobytes() not in loose))


def search_between(steady: Steady, states: Sequence[Array]) -> Iterator[Array]:
    """Steady states from starts on the lines that join known ones.

    A saddle lies between the states that it parts, and may be very close to one of them. If only
    one of those is known, the other lies beyond, however far.
    """
    flows = steady.system.cached(GainsAndLosses)
    stable = [steady.spectrum(state).stability == "stable" for state in states]
    pairs = sorted(combinations(range(len(states)), 2), key=lambda p: -stable[p[0]] - stable[p[1]])
    by_face: dict[tuple[int, ...], list[Array]] = {}
    for first, second in pairs[: max(3, min(_MOST_PAIRS, 240 // len(steady.initial)))]:
        a, b = states[first], states[second]
        face = tuple(np.flatnonzero((a != 0) | (b != 0)).tolist())
        by_face.setdefault(face, []).extend([a + _SHARES * (b - a), b + _SHARES[1:] * (a - b)])
    for state in [x for x, rests in zip(states, stable, strict=True) if x.any() and not rests][:6]:
        by_face.setdefault(tuple(np.flatnonzero(state).tolist()), []).append(state * _BEYOND)
    for face, guesses in by_face.items():
        found = _balance(steady, flows, np.vstack(guesses), np.array(face), _ITERATIONS // 3)
        yield from _refined(steady, found)


def search_blends(
    steady: Steady, states: Sequence[Array], random: np.random.Generator
) -> Iterator[Array]:
    """Steady states from starts that are one known state in some parts and another elsewhere.

    Patches or species that barely touch have one for nearly every choice of a state for each.
    """
    flows, known = steady.system.cached(GainsAndLosses), np.array(states)
    count, size = min(8 * len(known), 600), known.shape[1]
    _, strata = np.unique([str(strata_of(n)) for n in steady.system.states], return_inverse=True)
    # A part is a stratum, a compartment or a run of them, as a patch written by hand is.
    first, last = np.sort(random.integers(size, size=(2, count, 1)), axis=0)
    kinds = strata == strata[first], np.arange(size) == first, np.arange(size) >= last
    parts = np.choose(random.integers(strata.max() == 0, 3, size=(count, 1)), kinds)
    pairs = random.integers(len(known), size=(2, count))
    guesses: Any = np.where(parts, known[pairs[0]], known[pairs[1]])
    # What is empty may be filled from its new neighbours.
    for _ in range(size):
        gains = flows.values(steady, guesses)[:, :size]
        if not (filling := (guesses == 0) & (gains > 0)).any():
            break
        guesses = np.where(filling, 1e-4 * np.abs(known).max(axis=0), guesses)
    guesses = np.unique(guesses, axis=0)
    faces, places = np.unique(guesses != 0, axis=0, return_inverse=True)
    for at, face in enumerate(faces):
        if face.any():
            chosen, present = guesses[places.ravel() == at], np.flatnonzero(face)
            found = _balance(steady, flows, chosen, present, _ITERATIONS // 3, count)
            alike: Any = np.isclose(found[:, None], known, rtol=1e-9, atol=0)
            yield from _refined(steady, found[~alike.all(axis=2).any(axis=1)])


def _refined(steady: Steady, guesses: Iterable[Array], steps: int = 12) -> Iterator[Array]:
    return (state for guess in guesses if (state := steady.refine(guess, steps)) is not None)


def _faces(steady: Steady, flows: GainsAndLosses, typical: Array, most: int) -> list[Face]:
    """The sets of compartments that can be the occupied ones at a steady state."""
    size = len(typical)
    random = np.random.default_rng(0)
    levels = typical * random.lognormal(0, 4, (6, size))
    if steady.signed.any():
        signs = random.choice([-1, 1], levels.shape)
        levels = np.vstack([levels * np.where(steady.signed, s, 1) for s in (signs, -signs)])

    def rates(faces: list[Face]) -> tuple[Any, Any]:
        occupied = np.zeros((len(faces), size), dtype=bool)
        for row, face in zip(occupied, faces, strict=True):
            row[list(face)] = True
        table = flows.values(steady, (occupied[:, None] * levels).reshape(-1, size))
        active: Any = (table > 0).reshape(len(faces), len(levels), -1).any(axis=1)
        gains, losses = active[:, :size], active[:, size:]
        either = (gains | losses) & steady.signed  # a loss, too, moves these away from zero
        return gains | either, losses | either

    def closed(faces: list[Face]) -> list[Face]:
        while True:
            grown = [
                f.union(np.flatnonzero(g).tolist())
                for f, g in zip(faces, rates(faces)[0], strict=True)
            ]
            if grown == faces:
                return list(dict.fromkeys(faces))
            faces = list(dict.fromkeys(grown))

    blocks = steady.system.blueprint.compartments.values()
    healthy = frozenset(at for at, block in enumerate(blocks) if not block.infected)
    seeds = [
        frozenset(),
        frozenset(range(size)),
        healthy,
        frozenset(np.flatnonzero(steady.initial).tolist()),
    ]
    faces = closed(seeds)
    for face in faces:
        if most > 4 and len(faces) < 4 * most and len(face) < size:
            larger = closed([face | {at} for at in range(size) if at not in face])
            faces += [each for each in larger if each not in faces]
    # What only ever loses must be empty, and then so must what it alone was feeding.
    while True:
        gains, losses = rates(faces)
        pairs = zip(faces, losses & ~gains, strict=True)
        shrunk = [face.difference(np.flatnonzero(doomed).tolist()) for face, doomed in pairs]
        if shrunk == faces:
            break
        faces = list(dict.fromkeys(shrunk))
    pairs = zip(faces, gains & ~losses, strict=True)
    possible = [face for face, filling in pairs if not filling.any() and _has_room(steady, face)]
    return possible[:most]


def _has_room(steady: Steady, face: Face) -> bool:
    """Whether each conserved total that is not zero has a compartment to hold it."""
    holds = (steady.weights.T * steady.totals > 0) | ((steady.weights != 0) & steady.signed).T
    return bool((holds[list(face)].any(axis=0) | (steady.totals == 0)).all())


def _balance(
    steady: Steady,
    flows: GainsAndLosses,
    states: Array,
    present: Any,
    steps: int = _ITERATIONS,
    most: int = _MOST_ROOTS,
) -> Array:
    size, with_slopes = len(present), flows.within(steady, present)
    found = []
    with np.errstate(all="ignore"):
        for _ in range(steps):
            values, slopes = with_slopes(states)
            # A conserved sum is one more balance, of its positive against its negative side.
            terms = steady.weights * states[:, None]
            gaps, matrix = np.zeros(1), np.zeros(1)
            for sign, rows in ((1, slice(size)), (-1, slice(size, None))):
                side = np.maximum(sign * terms, 0)
                level = side.sum(axis=2) + np.maximum(-sign * steady.totals, 0)
                amounts = np.hstack([values[:, rows], level]) + 1e-300
                rises = np.hstack([slopes[:, rows] * states[:, None, present], side[:, :, present]])
                gaps = gaps + sign * np.log(amounts)
                matrix = matrix + sign * rises / amounts[:, :, None]
            misfit = np.abs(gaps).max(axis=1)
            found.append(states[misfit < 1e-13])
            going = (misfit >= 1e-13) & np.isfinite(matrix.sum(axis=(1, 2)) + misfit)
            states, gaps, matrix, misfit = states[going], gaps[going], matrix[going], misfit[going]
            if not len(states):
                break
            step = _damped_step(matrix, gaps, 1e-13 + 3e-5 * np.minimum(misfit, 1))
            step *= np.minimum(1, 3 / np.abs(step).max(axis=1, keepdims=True).clip(1e-300))
            states[:, present] *= np.exp(-step)
        else:
            found.append(states[misfit < 1e-7])
        candidates = np.concatenate(found)
        levels = candidates[:, present]
        keys = np.hstack([np.log(np.abs(levels)).round(4), np.sign(levels)])
        _, firsts = np.unique(keys, axis=0, return_index=True)
    return candidates[np.sort(firsts)[:most]]


def _damped_step(matrix: Array, gaps: Array, damping: Array) -> Array:
    """Least squares by QR: the normal equations would lose a slow flow beside a fast exchange."""
    size = matrix.shape[2]
    brakes = damping[:, None, None] * np.eye(size, size + 1)
    whole = np.hstack([np.dstack([matrix, gaps]), brakes])
    triangle = np.asarray(np.linalg.qr(whole, mode="r"))[:, :size]
    try:
        return np.asarray(np.linalg.solve(triangle[:, :, :size], triangle[:, :, size:])[:, :, 0])
    except np.linalg.LinAlgError:
        return np.asarray((np.linalg.pinv(matrix) @ gaps[:, :, None])[:, :, 0])
