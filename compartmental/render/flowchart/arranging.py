"""Where each box goes: populations are laid out apart, and then set to face one another."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from compartmental.render.flowchart.geometry import bounds, overlap
from compartmental.render.flowchart.grid import Cells, Link, Untidiness, improved, on_grid
from compartmental.render.flowchart.lettering import extent
from compartmental.render.flowchart.packing import Piece, Pull, packed
from compartmental.render.flowchart.sketch import BADGE, BOXES, PASSAGES, RATE_SIZE, Shape, Sketch
from compartmental.render.layout import Layout

COLUMN, ROW = 118.0, 84.0
"""The size in points of a cell of `Layout.positions`."""


class Group(NamedTuple):
    cells: Cells
    is_hinted: bool = False
    may_turn: bool = True


class Arrangement:
    def __init__(self, sketch: Sketch, layout: Layout) -> None:
        self._sketch, self._layout = sketch, layout
        self._links = list(_links(sketch))
        self._is_upright = layout.direction == "TB"
        self._stubs = {
            end
            for arrow in sketch.arrows
            if arrow.kind in ("stub", "offshoot")
            for end in (arrow.tail, arrow.head)
        }
        self._groups = sorted(self._grouped(), key=lambda group: -len(group.cells))

    def apply(self, room: complex, gap: float) -> None:
        """Gives each box its centre. `room` stretches the grid, and `gap` parts the groups."""
        pieces = [
            Piece(self._spaced(group, room), gap * self._margin(group), group.may_turn)
            for group in self._groups
        ]
        for box, centre in packed(pieces, list(self._pulls()), self._is_upright).items():
            box.centre = centre

    def _margin(self, group: Group) -> complex:
        is_framed = any(box.population for box in group.cells)
        has_stubs = not self._stubs.isdisjoint(group.cells)
        return complex(34, 24 + 26 * has_stubs + 12 * is_framed)

    def _grouped(self) -> Iterator[Group]:
        """A group is a population, or boxes of none that flows join."""
        boxes, together = self._sketch.boxes, nx.Graph()
        named = {box.name: box for box in boxes}
        together.add_nodes_from(boxes)
        together.add_edges_from((box, box.population) for box in boxes if box.population)
        together.add_edges_from(
            (a, b) for a, b, _ in self._links if a.population is None and b.population is None
        )
        parts = [
            [box for box in boxes if box in part] for part in nx.connected_components(together)
        ]
        if hints := {named[n]: 2 * complex(x, -y) for n, (x, y) in self._layout.positions.items()}:
            yield self._hinted([b for part in parts if hints.keys() & part for b in part], hints)
            parts = [part for part in parts if not hints.keys() & part]
        elif align := [[named[name] for name in each] for each in self._layout.align if each]:
            tied = [part for part in parts if any(box in each for each in align for box in part)]
            yield self._turned(self._aligned(tied, align), may_turn=False)
            parts = [part for part in parts if part not in tied]
        for part in parts:
            yield self._turned(self._stratified(part))

    def _turned(self, cells: Cells, *, may_turn: bool = True) -> Group:
        if self._is_upright:
            cells = {box: complex(cell.imag, -cell.real) for box, cell in cells.items()}
        return Group(cells, may_turn=may_turn)

    def _among(self, boxes: Sequence[Shape]) -> list[Link]:
        inside = set(boxes)
        return [link for link in self._links if link.tail in inside and link.head in inside]

    def _stratified(self, boxes: list[Shape]) -> Cells:
        """Each stratum has a copy of one layout. What several share stands in their middle."""
        strata = list(dict.fromkeys(box.stratum for box in boxes))
        rows = [own for own in strata if not any(set(own) < set(other) for other in strata)]
        links: Any = self._among(boxes)
        if len(rows) == 1 or len({box.family for box in boxes}) == 1:
            return on_grid({box: box.kind for box in boxes}, links)
        first = on_grid(
            {box.family: box.kind for box in boxes},
            [Link(tail.family, head.family, infects) for tail, head, infects in links],
        )
        low, high = bounds(first.values())
        span = high - low + 2 + 2j
        is_tall = len(rows) * span.imag > 2.8 * span.real
        cells = {}
        for box in boxes:
            own = [at for at, row in enumerate(rows) if set(box.stratum) <= set(row)]
            at = rows.index(box.stratum) if box.stratum in rows else sum(own) / len(own)
            cell = first[box.family] - 1j * at * span.imag
            cells[box] = complex(-cell.imag, -cell.real) if is_tall else cell
        points = np.array(list(cells.values()))
        if overlap(points[:, None], 1.9 + 1.9j, points, 1.9 + 1.9j).sum() > len(points):
            return on_grid({box: box.kind for box in boxes}, links)
        return cells

    def _aligned(self, parts: list[list[Shape]], align: list[list[Shape]]) -> Cells:
        boxes = [box for part in parts for box in part]
        cells = on_grid({box: box.kind for box in boxes}, self._among(boxes), align)
        top = 0.0
        for part in parts if len(parts) > 1 else ():
            depth = 0
            order = sorted((cells[box].real, cells[box].imag, at) for at, box in enumerate(part))
            for column, group in itertools.groupby(order, lambda entry: entry[0]):
                own = [part[at] for *_, at in group]
                cells |= {box: complex(column, top - 2 * at) for at, box in enumerate(own[::-1])}
                depth = max(depth, len(own))
            top -= 2 * depth + 2
        return cells

    def _hinted(self, boxes: list[Shape], hints: Cells) -> Group:
        """A box with no hint goes beside its neighbours, with its frame clear of the others."""
        cells, links = dict(hints), self._among(boxes)
        graph = nx.Graph([(tail, head) for tail, head, _ in links])
        graph.add_nodes_from(boxes)
        while waiting := [box for box in boxes if box not in cells]:
            box = max(waiting, key=lambda box: len(cells.keys() & graph[box]))
            kin = [x for x in cells if x.population == box.population]
            peer = next(iter([x for x in graph[box] if x in kin] or kin or cells))
            cells[box] = cells[peer]
            cells = improved(cells, [box], _framed_cost(list(cells), graph.subgraph(cells).edges))
        return Group(cells, is_hinted=True, may_turn=False)

    def _spaced(self, group: Group, room: complex) -> Cells:
        """From cells to points, with each column as wide as its boxes and labels need."""
        cells = group.cells
        if group.is_hinted:
            wide = room.real * max(COLUMN, max(box.size.real for box in cells) + 40)
            return {
                box: complex(c.real * wide, c.imag * ROW * room.imag) / 2
                for box, c in cells.items()
            }
        tallest = max(box.size.imag for box in cells)
        is_plain = 4 * len(self._stubs & cells.keys()) < len(cells) and not self._is_upright
        has_upright = any(cells[a].real == cells[b].real for a, b, _ in self._among(list(cells)))
        row = (
            room.imag
            * (tallest + (60 if not is_plain else 40 if has_upright or len(cells) < 20 else 16))
            / 2
        )
        needs = [
            (a, b, 24.0)
            for a, b in itertools.combinations(cells, 2)
            if abs(cells[a].imag - cells[b].imag) < 2 <= abs(cells[a].real - cells[b].real) <= 4
        ]
        pairs = {link[:2] for link in self._links}
        for arrow in self._sketch.arrows:
            label = extent(arrow.label, RATE_SIZE).real + (BADGE + 2) * len(arrow.badges)
            ends = [
                [end] if end.kind in BOXES else self._ends_of(end)
                for end in (arrow.tail, arrow.head)
            ]
            is_split = arrow.joint or "junction" in (arrow.tail.kind, arrow.head.kind)
            for a, b in itertools.product(*ends) if arrow.kind != "influence" else ():
                step = cells[a] - cells[b] if a in cells and b in cells else 0j
                if abs(step.real) >= 2:
                    steep = max(0.45 * row, 17) * abs(step.imag)
                    needs.append((a, b, max(54, steep, label + (54 if is_split else 28))))
                elif step.real:
                    needs.append((a, b, 0.75 * label + 42 * ((b, a) in pairs)))
        xs = sorted({cell.real for cell in cells.values()})
        gaps = 48.0 * np.diff(xs)
        for a, b, need in sorted(needs, key=lambda n: abs(cells[n[0]].real - cells[n[1]].real)):
            span = gaps[slice(*sorted(xs.index(cells[box].real) for box in (a, b)))]
            span *= max(1, (need + (a.size + b.size).real / 2) / span.sum())
        x = dict(zip(xs, room.real * np.append(0, np.cumsum(gaps)), strict=True))
        return {box: complex(x[cell.real], cell.imag * row) for box, cell in cells.items()}

    def _ends_of(self, shape: Shape) -> list[Shape]:
        solid = [arrow for arrow in self._sketch.arrows if arrow.kind != "influence"]
        pairs = [(a.tail, a.head) for a in solid] if shape.kind == "junction" else []
        return [end for pair in pairs if shape in pair for end in pair if end is not shape]

    def _pulls(self) -> Iterator[Pull]:
        arrows = self._sketch.arrows
        for tail, head in dict.fromkeys(link[:2] for link in self._links):
            yield Pull([tail], [head], is_flow=True)
        for shape in (shape for shape in self._sketch.shapes if shape.kind == "junction"):
            sources = [a.tail for a in arrows if a.head is shape and a.kind == "feed"]
            targets = [a.head for a in arrows if a.tail is shape and a.head.kind in BOXES]
            for side in (sources, targets):
                yield from (Pull([a], [b], weight=0.5) for a, b in itertools.pairwise(side))
        landing = Counter(arrow.head for arrow in arrows if arrow.kind == "influence")
        joints = {arrow.joint: [arrow.tail, arrow.tail, arrow.head] for arrow in arrows}
        for arrow in (arrow for arrow in arrows if arrow.kind == "influence"):
            heads = [a.head for a in arrows if a.tail is arrow.head and a.kind == "influence"]
            for head in (heads or [arrow.head]) if arrow.tail.kind in BOXES else ():
                if ends := joints.get(head) or self._ends_of(head):
                    yield Pull([arrow.tail], ends, weight=1 / landing[arrow.head])


def _links(sketch: Sketch) -> Iterator[Link]:
    """Each way from one box to another, directly or through a junction."""
    solid = [arrow for arrow in sketch.arrows if arrow.kind in PASSAGES]
    for arrow in solid:
        if arrow.tail.kind in BOXES and arrow.head.kind in BOXES:
            yield Link(arrow.tail, arrow.head, arrow.infects)
        elif arrow.tail.kind in BOXES:
            onward = [each for each in solid if each.tail is arrow.head and each.head.kind in BOXES]
            yield from (Link(arrow.tail, each.head, each.infects) for each in onward)


def _framed_cost(boxes: list[Shape], arrows: Iterable[Any]) -> Callable[[Any], Any]:
    """Untidiness, and much more for each pair of populations that would overlap."""
    untidiness, members = Untidiness(boxes, arrows), defaultdict(list)
    for at, box in enumerate(boxes):
        members[box.population or box].append(at)

    def cost(cells: Any) -> Any:
        frames = []
        for name, own in members.items():
            x, y = cells[:, own].real, cells[:, own].imag
            low, high = x.min(axis=1) + 1j * y.min(axis=1), x.max(axis=1) + 1j * y.max(axis=1)
            frames.append(((low + high) / 2, high - low + (1.9 + 3j) * isinstance(name, str)))
        meetings = sum(overlap(*a, *b) for a, b in itertools.combinations(frames, 2))
        return untidiness(cells) + 100 * meetings

    return cost
