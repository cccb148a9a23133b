"""Projections over the draws of a posterior, made as those of a fit are."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from compartmental.analysis.fitting.likelihood import Optimum
from compartmental.analysis.fitting.projecting import Projector
from compartmental.analysis.fitting.result import Projection
from compartmental.analysis.inference.diagnostics import most_central
from compartmental.analysis.inference.target import Target
from compartmental.equations.evaluation import Array
from compartmental.formats.tables.clock import Clock


class _Drawn:
    """The values that the data allow, in the place of a fit's `Uncertainty`."""

    def __init__(self, target: Target, values: Array, doubts: list[str]) -> None:
        self.problem, self._target = target.problem, target
        self._values, self._doubts = values, doubts
        middle = most_central(values)
        spreads = target.spreads(middle[None])[0].tolist()
        self.best = Optimum(middle[: target.free], spreads, np.nan, True)
        # Priors can hold what the data do not, so a fit's test of the fixed values is left out.
        self.vague = np.ones(target.free, dtype=bool)

    def draws(self, count: int, random: np.random.Generator) -> list[Array]:
        return list(self._rows(count)[:, : self._target.free])

    def spreads(self, count: int) -> Array:
        """The noise that goes with each of those draws."""
        return self._target.spreads(self._rows(count))

    def warnings(self) -> list[str]:
        return list(self._doubts)

    def _rows(self, count: int) -> Array:
        rows = np.linspace(0, len(self._values) - 1, count).round().astype(int)
        return np.asarray(self._values[rows])


def projected(
    target: Target, values: Array, clock: Clock, doubts: list[str], asked: tuple[Any, ...]
) -> Projection:
    drawn = _Drawn(target, values, doubts)
    projector = Projector(drawn, clock, 0)
    projector.spreads = drawn.spreads
    projection = projector(*asked)
    medians = {name: np.median(paths, axis=0) for name, paths in projection.draws.items()}
    return attrs.evolve(projection, best=medians)
