"""The highest point of a run in each of several windows of time."""

from __future__ import annotations

import numpy as np

from compartmental.engine.solution import Solution
from compartmental.equations.evaluation import Array
from compartmental.equations.tape import Node


def highs(solution: Solution, node: Node, edges: Array) -> tuple[Array, Array]:
    """A value and a time for each window. A high that comes just before a jump is timed so."""
    found, after = [], float(edges[0])
    for segment in solution.joined().segments:
        begins = segment.steps.edges[0]
        if segment.end < after or begins < segment.end == after:
            continue
        [converted] = segment.regime.convert([node])
        inside = edges[(edges > begins) & (edges < segment.end)]
        samples = segment.samples(converted, inside if len(inside) else None, after)
        [times], [heights] = samples.maxima()
        if segment.joined:  # no polynomial fits across a join
            heights[np.isin(samples.highs, segment.joined[0])] = -np.inf
        last = max(begins, np.nextafter(segment.end, -np.inf))
        found.append(np.array([samples.lows, heights, np.minimum(times, last)]))
    lows, heights, times = np.hstack(found)
    windows = np.digitize(lows, edges[1:-1])
    order = np.lexsort((heights, windows))
    tops = order[windows[order].searchsorted(np.arange(len(edges) - 1), "right") - 1]
    return heights[tops], times[tops]
