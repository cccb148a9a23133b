"""Searching for every steady state, face by face.

A face is a set of compartments that can stay empty. Within each, many starts at once are led to
where the logarithm of each gain equals that of each loss. For products of powers that is nearly
linear, so Newton's method finds unstable states as readily as stable ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from compartmental.analysis.equilibria.steady_state import Steady
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, Node, ordered

_MOST_FACES, _ITERATIONS = 48, 60
Face = frozenset[int]


class GainsAndLosses:
    """What enters and what leaves each compartment, for many states at once."""

    def __init__(self, system: System) -> None:
        sides = _sides(system.derivatives)
        self._nodes = [pair[which] for which in (0, 1) for pair in sides]
        partials = gradients(self._nodes, system.state_nodes)
        self._cells = [(row, column) for row, entries in enumerate(partials) for column in entries]
        self._slopes = [entry for entries in partials for entry in entries.values()]

    def values(self, steady: Steady, states: Array) -> Array:
        """By state, then gains followed by losses."""
        return _table(self._nodes, steady, states)

    def with_slopes(self, steady: Steady, states: Array) -> tuple[Array, Array]:
        table = _table([*self._nodes, *self._slopes], steady, states)
        slopes = np.zeros((len(states), len(self._nodes), states.shape[1]))
        if self._cells:
            slopes[:, *np.transpose(self._cells)] = table[:, len(self._nodes) :]
        return table[:, : len(self._nodes)], slopes


def _sides(rates: Sequence[Node]) -> list[tuple[Node, Node]]:
    """Each rate as a difference of two parts that are never negative, with brackets opened."""
    tape = rates[0].tape
    parts: dict[Node, tuple[Node, Node]] = {}
    for node in ordered(rates):
        inner = [parts[arg] for arg in node.args]
        if not node.depends & STATE or node.op not in (
            "state",
            "add",
            "neg",
            "mul",
            "div",
            "ratio",
        ):
            up, down = (tape.apply("max", side, tape.zero) for side in (node, -node))
        elif node.op == "state":
            up, down = node, tape.zero
        elif node.op == "add":
            up, down = (tape.sum(side) for side in zip(*inner, strict=True))
        elif node.op == "neg":
            down, up = inner[0]
        else:
            if node.op != "mul":
                inverse = tape.apply(node.op, tape.one, node.args[1])
                inner[1] = (
                    tape.apply("max", inverse, tape.zero),
                    tape.apply("max", -inverse, tape.zero),
                )
            up, down = inner[0]
            for plus, minus in inner[1:]:
                up, down = up * plus + down * minus, up * minus + down * plus
        parts[node] = up, down
    return [parts[rate] for rate in rates]


def _table(nodes: Sequence[Node], steady: Steady, states: Array) -> Array:
    rows = evaluate_arrays(nodes, steady.time, states.T.copy(), steady.given)
    return stacked(rows, len(states)).T


def search(steady: Steady, known: Sequence[Array], starts: int) -> Iterator[Array]:
    """Steady states, those with the most empty compartments first. Some may be repeated."""
    flows = steady.system.cached(GainsAndLosses)
    random = np.random.default_rng(0)
    sizes = np.abs([steady.initial, *known]).max(axis=0)
    typical = np.log(
        np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
    )
    signed = steady.signed
    for face in sorted(_faces(steady, flows, np.exp(typical)), key=len):
        present = np.array(sorted(face), dtype=int)
        spread = np.linspace(0.1, 6, starts)[:, None]
        noise = random.normal(size=(starts, 1)) + random.normal(size=(starts, len(present)))
        guesses = np.zeros((starts, len(sizes)))
        guesses[:, present] = np.exp(typical[present] + spread * noise)
        if signed.any():  # logarithms cannot change sign, so these go straight to Newton's method
            guesses *= np.where(signed, random.choice([-1, 1], guesses.shape), 1)
            found = guesses[: starts // 2]
        else:
            found = _balance(steady, flows, guesses, present) if len(present) else guesses[:1]
        for guess in found:
            if (state := steady.refine(guess, 60 if signed.any() else 12)) is not None:
                yield state


def _faces(steady: Steady, flows: GainsAndLosses, typical: Array) -> list[Face]:
    """The sets of compartments that can be the occupied ones at a steady state."""
    size = len(typical)
    levels = typical * np.random.default_rng(0).lognormal(0, 4, (6, size))

    def rates(faces: list[Face]) -> tuple[Any, Any]:
        occupied = np.array([[at in face for at in range(size)] for face in faces])
        table = flows.values(steady, (occupied[:, None] * levels).reshape(-1, size))
        active: Any = (table > 0).reshape(len(faces), len(levels), -1).any(axis=1)
        return active[:, :size], active[:, size:]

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
        if len(faces) < 4 * _MOST_FACES and len(face) < size:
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
    return [face for face, filling in pairs if not filling.any()][:_MOST_FACES]


def _balance(steady: Steady, flows: GainsAndLosses, states: Array, present: Any) -> Array:
    size = states.shape[1]
    found = []
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            values, slopes = flows.with_slopes(steady, states)
            # A conserved sum is one more balance, of its positive against its negative side.
            sides = [np.maximum(sign * steady.weights, 0) for sign in (1, -1)]
            levels = [
                states @ side.T + np.maximum(-sign * steady.totals, 0)
                for side, sign in zip(sides, (1, -1), strict=True)
            ]
            gaps, matrix = np.zeros(1), np.zeros(1)
            for sign, rows, side, level in zip(
                (1, -1), (present, present + size), sides, levels, strict=True
            ):
                amounts = np.hstack([values[:, rows], level]) + 1e-300
                rises = np.hstack(
                    [slopes[:, rows], np.broadcast_to(side, (len(states), *side.shape))]
                )
                gaps = gaps + sign * np.log(amounts)
                matrix = (
                    matrix
                    + sign * rises[:, :, present] * states[:, None, present] / amounts[:, :, None]
                )
            misfit = np.abs(gaps).max(axis=1)
            found.append(states[misfit < 1e-11])
            going = (misfit >= 1e-11) & np.isfinite(matrix.sum(axis=(1, 2)) + misfit)
            states, gaps, matrix, misfit = states[going], gaps[going], matrix[going], misfit[going]
            if not len(states):
                break
            across = matrix.transpose(0, 2, 1)
            damping = (1e-15 + 1e-9 * np.minimum(misfit, 1))[:, None, None] * np.eye(len(present))
            try:
                step = np.linalg.solve(across @ matrix + damping, across @ gaps[:, :, None])[
                    :, :, 0
                ]
            except np.linalg.LinAlgError:
                step = (np.linalg.pinv(matrix) @ gaps[:, :, None])[:, :, 0]
            step *= np.minimum(1, 3 / np.abs(step).max(axis=1, keepdims=True).clip(1e-300))
            states[:, present] *= np.exp(-step)
        else:
            found.append(states[misfit < 1e-7])
        candidates = np.concatenate(found)
        _, firsts = np.unique(np.log(candidates[:, present]).round(4), axis=0, return_index=True)
    return candidates[np.sort(firsts)[:24]]
