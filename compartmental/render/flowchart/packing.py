"""Sets populations beside one another, and turns them so that the lines between them are short."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartmental.render.flowchart.geometry import bounds, cross, overlap, pierces
from compartmental.render.flowchart.sketch import Shape

_MOST_TO_REVISIT = 8
_MOST_PAIRS = 1e6


class Piece(NamedTuple):
    """Boxes that move as one, with the margin that their arrows and their frame need."""

    points: dict[Shape, complex]
    margin: complex
    may_turn: bool
    is_reversed: bool = False

    def space(self) -> tuple[complex, complex]:
        """Its centre and its size."""
        low, high = bounds(
            centre + sign * (box.size / 2 + self.margin)
            for box, centre in self.points.items()
            for sign in (1, -1)
        )
        return (low + high) / 2, high - low


class Pull(NamedTuple):
    """A line from the middle of some boxes to that of others."""

    tails: list[Any]
    heads: list[Any]
    is_flow: bool = False
    weight: float = 1.0


def packed(pieces: list[Piece], pulls: Sequence[Pull], is_upright: bool) -> dict[Shape, complex]:
    """The first piece keeps its direction. Each other takes the best place that is left."""
    onward = -1j if is_upright else 1
    results: list[tuple[float, list[Piece]]] = []
    is_few = 1 < len(pieces) <= _MOST_TO_REVISIT
    firsts = range(len(pieces) if is_few and len(pieces) > 2 else 1)
    for lead, first in [
        (at, turn) for at in firsts for turn in _turns(pieces[at], onward)[: 1 + (len(pieces) == 2)]
    ]:
        done, waiting, cost = [first], pieces[:lead] + pieces[lead + 1 :], 0.0
        while waiting:
            boxes = {box for piece in done for box in piece.points}
            near = {x for a, b, *_ in pulls if not boxes.isdisjoint(a + b) for x in a + b}
            at = next((at for at, piece in enumerate(waiting) if near & piece.points.keys()), 0)
            widths = (
                _widths(waiting.pop(at), first, onward) if len(pieces) == 2 else [waiting.pop(at)]
            )
            tried = [_beside(each, done, pulls, onward) for each in widths]
            cost, piece = min(tried, key=lambda pair: pair[0])
            done.append(piece)
        for at in [*range(1, len(done))] * 2 if is_few and len(done) > 2 else ():
            cost, done[at] = _beside(done[at], done[:at] + done[at + 1 :], pulls, onward)
        results.append((cost + 60 * bool(results), done))
    best = min(results, key=lambda pair: pair[0])[1]
    return {box: centre for piece in best for box, centre in piece.points.items()}


def _widths(piece: Piece, other: Piece, onward: complex) -> list[Piece]:
    """A short chain may be drawn out, so that each end faces its partner."""
    most = min(2.0, other.space()[1].real / piece.space()[1].real)
    if onward != 1 or not piece.may_turn or most < 1.1:
        return [piece]
    return [
        piece._replace(points={box: at + (by - 1) * at.real for box, at in piece.points.items()})
        for by in np.linspace(1, most, 4)
    ]


def _turns(piece: Piece, onward: complex) -> list[Piece]:
    """Its mirror images about its centre. The first two keep its direction."""
    centre = piece.space()[0]
    ways = [(1, 1), (1, -1), (-1, 1), (-1, -1)][: 4 if piece.may_turn else 1]
    ways = ways if onward == 1 else [(y, x) for x, y in ways]
    gaps = {box: point - centre for box, point in piece.points.items()}
    return [
        piece._replace(
            points={box: complex(x * at.real, y * at.imag) for box, at in gaps.items()},
            is_reversed=piece.is_reversed != (number > 1),
        )
        for number, (x, y) in enumerate(ways)
    ]


def _beside(
    piece: Piece, others: list[Piece], pulls: Sequence[Pull], onward: complex
) -> tuple[float, Piece]:
    """The piece at its best place, and the cost of the whole."""
    placed = {box: centre for other in others for box, centre in other.points.items()}
    number = {box: at for at, box in enumerate([*placed, *piece.points])}
    home = {box: at for at, each in enumerate([*others, piece]) for box in each.points}
    lines = [pull for pull in pulls if all(box in number for box in pull.tails + pull.heads)]
    is_between = np.array([len({home[x] for x in a + b}) > 1 for a, b, *_ in lines], dtype=bool)
    size, turns = piece.space()[1], _turns(piece, onward)
    centres, sizes = np.array([other.space() for other in others]).T
    spots = _spots(size, centres, sizes, fine=any(is_between) and len(others) < _MOST_TO_REVISIT)
    tried = np.concatenate([spots[:, None] + list(turn.points.values()) for turn in turns])
    turned, spots = np.repeat(np.arange(len(turns)), len(spots)), np.tile(spots, len(turns))
    low, high = bounds([*(centres - sizes / 2), *(centres + sizes / 2)])
    width, height = (
        np.maximum(part(high), part(spots + size / 2))
        - np.minimum(part(low), part(spots - size / 2))
        for part in (np.real, np.imag)
    )
    cost = 0.7 * np.maximum(width, 1.3 * height) + 0.25 * (width + height)
    cost += 30 * (spots.imag > centres[0].imag) + 0.05 * abs(spots - centres[0]) + turned
    cost += (25 if len(others) == 1 else 90) * (
        np.array([turn.is_reversed for turn in turns])[turned] + sum(x.is_reversed for x in others)
    )
    if is_between.any():
        every = np.hstack([np.tile(list(placed.values()), (len(tried), 1)), tried])
        a, b = (
            np.array([every[:, [number[x] for x in end]].mean(axis=1) for end in side]).T
            for side in zip(*(line[:2] for line in lines), strict=True)
        )
        is_flow = np.array([line.is_flow for line in lines]) & is_between
        step = (b - a)[:, is_flow]
        cost += abs(a - b) @ (is_between * [line.weight for line in lines]) + 0.3 * (
            -step / onward
        ).real.clip(0).sum(axis=1)
        cost += 25 * (np.minimum(abs(step.real), abs(step.imag)) > 1).sum(axis=1)
        if len(tried) * is_between.sum() * len(lines) < _MOST_PAIRS:
            start, end = a[:, is_between, None], b[:, is_between, None]
            reach = np.array([box.size + 14 + 14j for box in number])
            cost += 60 * cross(start, end, a[:, None], b[:, None]).sum(axis=(1, 2))
            cost += 120 * pierces(start, end, every[:, None], reach).sum(axis=(1, 2))
    best = cost.argmin()
    return cost[best], turns[turned[best]]._replace(
        points=dict(zip(piece.points, tried[best], strict=True))
    )


def _spots(size: complex, centres: Any, sizes: Any, *, fine: bool) -> Any:
    """Centres for a rectangle that touches one of the others, and overlaps none."""
    reach, found = (sizes + size) / 2 + 1 + 1j, []
    slides = [(sizes - size) / 2 * share for share in (0, -1, 1)]
    slides += [reach * share for share in np.linspace(-0.9, 0.9, 19)] if fine else []
    for slide, side in itertools.product(slides, (-1, 1)):
        found += [centres + slide.real + 1j * side * reach.imag]
        found += [centres - side * reach.real + 1j * slide.imag]
    spots = np.concatenate(found)
    return spots[~overlap(spots[:, None], size, centres, sizes).any(axis=1)]
