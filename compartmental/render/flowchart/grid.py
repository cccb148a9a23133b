"""The boxes of one population on a grid: its main chain on row 0, and the rest beside it.

A cell is a complex number, in half columns and half rows, with rows counted upwards.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from compartmental.render.flowchart.geometry import cross, overlap, pierces
from compartmental.render.flowchart.running import laid_out

Cells = dict[Any, complex]
_LONGEST_ROW = 12  # columns
_MOST_TO_IMPROVE = 900  # boxes times arrows


class Link(NamedTuple):
    tail: Any
    head: Any
    infects: bool = False


def on_grid(
    kinds: Mapping[Any, str], links: Sequence[Link], align: Sequence[Sequence[Any]] = ()
) -> Cells:
    """`kinds` has each box, and `links` each arrow, in the order in which they were written."""
    graph = nx.DiGraph()
    graph.add_nodes_from((box, {"kind": kind}) for box, kind in kinds.items())
    for tail, head, infects in links:
        if tail != head and not graph.has_edge(tail, head):
            graph.add_edge(tail, head, infects=infects)
    twins = _twins(graph)
    chains = {tuple(_main_chain(graph, twins, eager=eager)): None for eager in (True, False)}
    drafts = {}
    for chain, direct in itertools.product(chains, (False, True)):
        forward = _acyclic(graph, chain, twins, direct=direct)
        drafts[chain, frozenset(forward.edges)] = forward
    results = []
    for at, ((chain, _), forward) in enumerate(drafts.items()):
        cells = _layered(forward, chain, twins, align)
        if len(graph) * len(graph.edges) > _MOST_TO_IMPROVE:
            results.append((max(cell.real for cell in cells.values()), cells))
            continue
        fixed = {x for group in (*align, *(twins[box] for box in chain)) for x in group}
        strands = _strands(forward, chain)
        level = [
            pair for strand in strands[1:] if len(strand) > 2 for pair in itertools.pairwise(strand)
        ]
        # A side class that people only visit, such as the vaccinated, may stand anywhere.
        onward = [
            (a, b) for a, b in forward.edges if list(graph[b]) != [a] or graph.in_degree(b) > 1
        ]
        cost = Untidiness(list(cells), graph.edges, onward, level)
        is_plain = not align and all(len(twins[box]) == 1 for box in chain)
        for start in [cells, *([_in_rows(cells, strands)] if level and is_plain else [])]:
            found = improved(start, [box for box in cells if box not in fixed], cost, stretch=True)
            results.append((cost(np.array([list(found.values())]))[0] + 0.6 * at, found))
    return _wrapped(min(results, key=lambda pair: pair[0])[1])


def _main_chain(graph: Any, twins: Mapping[Any, list[Any]], *, eager: bool) -> list[Any]:
    """From where people start, along the first flow that was written out of each box.

    Later edits add flows after those, so a variant keeps the chain of the model that it came from.
    An `eager` chain takes an infection wherever it can.
    """
    exposed = [tail for tail, _, infects in graph.edges(data="infects") if infects]
    chain = [next(iter(exposed or [box for box in graph if graph[box]] or graph))]
    while ways := [box for box in graph[chain[-1]] if set(twins[box]).isdisjoint(chain)]:
        is_first = len(chain) == 1
        chain.append(
            min(ways, key=lambda x: (eager or is_first) and not graph[chain[-1]][x]["infects"])
        )
    later = nx.descendants(graph, chain[0]) | {chain[0]}
    while earlier := [box for box in graph.pred[chain[0]] if box not in later]:
        chain.insert(0, earlier[0])
        later.update(twins[earlier[0]])
    return chain


def _twins(graph: Any) -> dict[Any, list[Any]]:
    """For each box, those that play the same part in parallel branches, itself included."""
    colours: dict[Any, Any] = dict(graph.nodes(data="kind"))
    for _ in graph:
        seen: dict[Any, int] = {}
        finer = {
            box: seen.setdefault(
                (
                    colours[box],
                    *(tuple(sorted(colours[x] for x in side[box])) for side in (graph, graph.pred)),
                ),
                len(seen),
            )
            for box in graph
        }
        is_done, colours = len(seen) == len(set(colours.values())), finer
        if is_done:
            break
    alike: dict[Any, list[Any]] = {}
    for box, colour in colours.items():
        alike.setdefault(colour, []).append(box)
    # The boxes of a ring are alike too, but they follow one another.
    is_ring = len(alike) == 1
    return {box: [box] if is_ring else alike[colour] for box, colour in colours.items()}


def _acyclic(
    graph: Any, chain: Sequence[Any], twins: Mapping[Any, list[Any]], *, direct: bool
) -> Any:
    """Without the return flows. If `direct`, any that is on no shortest way counts as one."""
    forward = nx.DiGraph()
    forward.add_nodes_from(graph)
    nx.add_path(forward, chain)
    steps = nx.single_source_shortest_path_length(graph, chain[0])
    for tail, head in sorted(graph.edges, key=lambda edge: steps.get(edge[0], len(graph))):
        is_detour = direct and tail in steps and steps[head] <= steps[tail]
        if not (is_detour or head in twins[tail] or nx.has_path(forward, head, tail)):
            forward.add_edge(tail, head)
    return forward


def _layered(
    forward: Any,
    chain: Sequence[Any],
    twins: Mapping[Any, list[Any]],
    align: Sequence[Sequence[Any]],
) -> Cells:
    """Graphviz finds the columns, and an order within each that has few crossings."""
    number = {box: at for at, box in enumerate(forward)}
    main = set(itertools.pairwise(box if len(twins[box]) == 1 else None for box in chain))
    lines = [f"{at};" for at in number.values()]
    lines += [
        f"{number[a]} -> {number[b]} [weight={20 if (a, b) in main else 1}];"
        for a, b in forward.edges
    ]
    lines += [f"{{rank=same; {' '.join(str(number[box]) for box in each)}}}" for each in align]
    points = laid_out(
        'digraph { nodesep=0.2; ranksep=0.2; node [label="", shape=box, width=0.8, height=0.8];'
        + "\n".join(lines)
        + "}"
    )
    columns: dict[int, dict[Any, float]] = {}
    for box, at in number.items():
        point = points[str(at)] / 72
        columns.setdefault(round(-point.imag - 0.6), {})[box] = -point.real
    cells: Cells = {}
    middle, tallest = 0.0, max(map(len, columns.values()))
    for column, (_, rows) in enumerate(sorted(columns.items())):
        order = sorted(rows, key=rows.__getitem__)
        axis = next((box for box in chain if box in rows), None)
        even = [box for box in order if axis in twins[box]]
        if even:
            # Parallel branches stand evenly about row 0, and what is beside them further out.
            middle = float(np.mean([rows[box] for box in even]))
            pitch = max(1, round(0.75 * tallest / len(even)))
            heights = {box: pitch * (2 * at - len(even) + 1) for at, box in enumerate(even)}
        else:
            nearest = min(order, key=lambda box: abs(rows[box] - middle))
            heights = {nearest: 2 * round(rows[nearest] - middle)}
        for side in (1, -1):
            edge = max(side * height for height in heights.values())
            centre = np.mean([order.index(box) for box in heights])
            for box in order[::side]:
                if box not in heights and side * (order.index(box) - centre) >= 0:
                    edge = max(edge + 2, 2 * int(side * (rows[box] - middle) + 0.2))
                    heights[box] = side * edge
        cells |= {box: complex(2 * column, height) for box, height in heights.items()}
    return {box: cells[box] for box in forward}


def _strands(forward: Any, chain: Sequence[Any]) -> list[list[Any]]:
    """The main chain, and then the rest cut into side chains."""
    strands, taken = [list(chain)], set(chain)
    for box in nx.topological_sort(forward):
        ways = [box]
        strands += [[]] * (box not in taken)
        while ways := [each for each in ways if each not in taken]:
            strands[-1] = [*strands[-1], ways[0]]
            taken.add(ways[0])
            ways = list(forward[ways[0]])
    return strands


def _in_rows(cells: Cells, strands: list[list[Any]]) -> Cells:
    """Each side chain on a row below. Those that branch off later are nearer, so none cross."""
    found = {box: complex(cells[box].real, 0) for box in strands[0]}
    for strand in sorted(strands[1:], key=lambda strand: -cells[strand[0]].real):
        left, right = cells[strand[0]].real, cells[strand[-1]].real
        row = min([0, *(cell.imag for cell in found.values() if left <= cell.real <= right)]) - 2
        found |= {box: complex(cells[box].real, row) for box in strand}
    return {box: found[box] for box in cells}


def _wrapped(cells: Cells) -> Cells:
    """A very long chain winds back and forth."""
    left = min(cell.real for cell in cells.values())
    columns = int(max(cell.real for cell in cells.values()) - left) // 2 + 1
    if columns <= _LONGEST_ROW:
        return cells
    height = np.ptp([cell.imag for cell in cells.values()]) + 2
    width = max(8, round((columns * height / 2) ** 0.5))
    found = {}
    for box, cell in cells.items():
        band, x = divmod(
            cell.real - left, 2 * width + 1 - all(c.real % 2 == 0 for c in cells.values())
        )
        found[box] = complex(2 * width - 2 - x if band % 2 else x, cell.imag - band * height)
    return found


class Untidiness:
    """A cost for many layouts at once. Each is a row of cells, with a column for each box.

    Args:
        forward: The arrows that should point to the right.
        level: Those that should keep to their row.
    """

    def __init__(
        self,
        boxes: list[Any],
        arrows: Iterable[tuple[Any, Any]],
        forward: Iterable[Any] = (),
        level: Iterable[Any] = (),
    ) -> None:
        number = {box: at for at, box in enumerate(boxes)}
        pairs = sorted({tuple(sorted(number[end] for end in arrow)) for arrow in arrows})
        self._ends = np.array(pairs, dtype=int).reshape(-1, 2).T
        self._forward, self._level = (
            np.array([number[end] for arrow in own for end in arrow], dtype=int).reshape(-1, 2).T
            for own in (forward, level)
        )
        forks = [
            (a if a in other else b, b if a in other else a, sum(other) - (a if a in other else b))
            for (a, b), other in itertools.combinations(pairs, 2)
            if a in other or b in other
        ]
        self._forks = np.array(forks, dtype=int).reshape(-1, 3).T
        self._is_other = (self._ends[:, :, None] != np.arange(len(boxes))).all(axis=0)

    def __call__(self, cells: Any) -> Any:
        a, b = (cells[:, end] for end in self._ends)
        step = b - a
        blocked = pierces(a[..., None], b[..., None], cells[:, None], 1.1 + 1.3j)
        is_blocked = (blocked & self._is_other).any(axis=2)
        is_arc = is_blocked & (step.imag == 0)  # a return flow can arc over its own row
        crossings = cross(a[..., None], b[..., None], a[:, None], b[:, None]).sum(axis=(1, 2)) / 2
        arrows = (
            np.hypot(step.real, 0.8 * step.imag) / 2
            + 0.25 * (step.imag != 0)
            + np.where(is_arc, 1.3, 3.0 * is_blocked)
        )
        tails, heads = (cells[:, end].real for end in self._forward)
        clashes = overlap(cells[..., None], 1.9 + 1.9j, cells[:, None], 1.9 + 1.9j).sum(axis=(1, 2))
        corner, first, second = (cells[:, end] for end in self._forks)
        angles = abs(np.angle((first - corner) * np.conj(second - corner)))
        width = np.ptp(cells.real, axis=1)
        rows = np.count_nonzero(np.diff(np.sort(cells.imag)), axis=1)
        return (
            0.25 * rows
            + 1.5 * np.where(angles > 1e-6, 0.6 - angles, 0).clip(0).sum(axis=1)
            + arrows.sum(axis=1)
            + 2.5 * crossings
            + 2 * (cells[:, self._level[0]].imag != cells[:, self._level[1]].imag).sum(axis=1)
            + 0.3 * (heads <= tails).sum(axis=1)
            + 0.3 * np.ptp(cells.imag, axis=1)
            + 0.1 * width
            + 0.5 * (width - 16).clip(0)
            + 0.2 * (cells.imag < 0).sum(axis=1)
            + 1e3 * (clashes - cells.shape[1])
        )


def improved(
    cells: Cells, movable: Sequence[Any], cost: Callable[[Any], Any], *, stretch: bool = False
) -> Cells:
    """Moves one box at a time to its best cell. With `stretch`, columns may open and close too."""
    boxes, start = list(cells), np.array(list(cells.values()))
    own = [boxes.index(box) for box in movable]
    reach = 6 if len(boxes) < 12 else 3

    def moves(now: Any, at: int) -> Any:
        rows = np.unique([*now.imag, now[at].imag + 2, now[at].imag - 2, now.imag.max() + 2])
        rows = rows[abs(rows - now[at].imag) <= 6]
        near = np.add.outer(now[at].real + np.arange(-reach, reach + 1), 1j * rows).ravel()
        tried = np.tile(now, (len(near), 1))
        tried[:, at] = near
        return tried

    def stretches(now: Any) -> Any:
        beyond = now.real > np.unique(now.real)[:, None]
        return np.concatenate([[now], now + beyond, now - beyond])

    def descend(now: Any) -> tuple[float, Any]:
        least = float(cost(now[None])[0])
        for _ in range(6):
            before = least
            for at in [*own, *([None] if stretch else [])]:
                costs = cost(tried := stretches(now) if at is None else moves(now, at))
                if costs.min() < least - 1e-9:
                    least, now = float(costs.min()), tried[costs.argmin()]
            if least == before:
                break
        return least, now

    starts = [start]
    if stretch and len(own) <= 8:
        starts += [start.copy(), start.conj()]
        starts[1][own] = start[own].real + 1j * abs(start[own].imag)
        starts.append(starts[1].real * 1.5 // 1 + 1j * starts[1].imag)
    best = min(map(descend, starts), key=lambda pair: round(pair[0], 6))[1]
    return dict(zip(boxes, map(complex, best), strict=True))
