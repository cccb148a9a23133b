"""The objective and the limits, each as something that should be low."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.expressions import as_number
from compartmental.blocks.quantities import as_range
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError
from compartmental.measures import Measure, as_measure


class Goal(NamedTuple):
    """`sign` times the measure at a place should be low, and at most `most`.

    A measure comes as *rows*, and is the greatest of them. A peak has a row for each window of
    time, and each row is smooth where the peak is not.
    """

    place: int
    sign: float
    most: float = math.inf

    def rows(self, measured: list[Array]) -> Array:
        own = measured[self.place]
        return own if self.sign > 0 else -own.max(keepdims=True)

    def slopes(self, measured: list[Array], slopes: list[Array]) -> Array:
        own = slopes[self.place]
        return own if self.sign > 0 else -own[[np.argmax(measured[self.place])]]

    def of(self, measured: list[Array]) -> float:
        return self.sign * float(measured[self.place].max())

    def describe(self, measures: list[Measure]) -> str:
        side = "most" if self.sign > 0 else "least"
        return f"{measures[self.place].label} at {side} {self.sign * self.most:.7g}"


def read_goals(measure: Any, maximise: Any, limits: Any) -> tuple[list[Measure], Goal, list[Goal]]:
    """Each different measure, the objective and the limits."""
    if not isinstance(maximise, bool | np.bool_):
        raise ModelError(f"maximise must be True or False, but got {maximise!r}.")
    pairs = limits.items() if isinstance(limits, Mapping) else () if limits is None else limits
    pairs = list(pairs) if isinstance(pairs, Iterable) else [pairs]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise ModelError(f"subject_to must be {{measure: at_most}}, but got {limits!r}.")
    measures, goals = [as_measure(measure)], []
    for each, limit in pairs:
        if as_measure(each) not in measures:
            measures.append(each)
        what = f"The limit on {each.label}"
        is_pair = isinstance(limit, Iterable) and not isinstance(limit, str)
        low, high = as_range(limit, what) if is_pair else (-math.inf, as_number(limit, what))
        sides = [Goal(measures.index(each), 1.0, high), Goal(measures.index(each), -1.0, -low)]
        goals += [side for side in sides if side.most < math.inf]
    return measures, Goal(0, -1.0 if maximise else 1.0), goals
