"""R0 at one set of values, one time and one state."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from compartmental.analysis.r0.disease_free import Rest, demography_of
from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.matrix import generation_matrix, generation_time, spectral_radius
from compartmental.analysis.r0.residents import endemic_rest
from compartmental.engine.diagnosis import Probe
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given
from compartmental.errors import CompartmentalError, SolverError


@attrs.frozen(slots=False, eq=False)
class Point:
    """All that one R0 rests on. The doubts, the notes and the formula start from it.

    Attributes:
        chosen: The levels that the user gave with `at=`, by row.
        rest: The disease-free state that gave the other levels, if one did.
    """

    transmission: Transmission
    given: Given
    time: float
    state: Array
    chosen: dict[int, float]
    rest: Rest | None
    F: Any
    V: Any

    @cached_property
    def generation(self) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            return generation_matrix(self.transmission.counted, self.F, self.V)

    @cached_property
    def r0(self) -> float:
        return spectral_radius(self.generation[1])

    @cached_property
    def generation_time(self) -> float:
        return generation_time(self.transmission.counted, self.F, self.V, self.r0)

    @cached_property
    def mean_state(self) -> Array:
        return self.state

    @property
    def cycle_notes(self) -> list[str]:
        return []

    @property
    def renewed(self) -> set[str]:
        """What repeating events keep up, apart from hosts. It is meant to settle first."""
        return set()

    @property
    def course(self) -> Array:
        """A row for each of some states that it passes through."""
        return (self.state if self.rest is None else self.rest.state)[None]

    def r0_in(self, state: Array, given: Given | None = None) -> float:
        """R0 in another state, apart from the chosen levels. NaN if there is none."""
        given = self.given if given is None else given
        state = with_levels(state, self.chosen)
        try:
            F, V = self.transmission.matrices(given, self.time, state)
            return attrs.evolve(self, F=F, V=V).r0 if _are_finite(F, V) else math.nan
        except CompartmentalError:
            return math.nan

    def r0_with(self, given: Given, time: float) -> float:
        """R0 at other values or another time. NaN if there is none."""
        try:
            return point_at(self.transmission, given, time, self.chosen).r0
        except CompartmentalError:
            return math.nan

    def drift(self, rest: Rest) -> Array:
        """How fast the state would change, were nothing held."""
        return self.transmission.disease_free_field[0].bind(self.given)(self.time, rest.state)

    def differs(self, other: float, tolerance: float) -> bool:
        return abs(other - self.r0) > tolerance * max(other, self.r0)


def _rest(transmission: Transmission, given: Given, time: float) -> Rest:
    if transmission.residents:
        return endemic_rest(transmission, given, time)
    return demography_of(transmission).rest(given, time)


def point_at(
    transmission: Transmission, given: Given, time: float, chosen: dict[int, float]
) -> Point:
    system, rest = transmission.system, None
    if not chosen or len({*chosen, *transmission.rows.tolist()}) < len(system.states):
        try:
            rest = _rest(transmission, given, time)
        except SolverError:
            if not chosen:
                raise
    # Where a population dies out, R0 is its limit on the way there.
    for levels in (rest.state, rest.unrounded) if rest else (transmission.handed_back(given),):
        state = with_levels(levels, chosen)
        F, V = transmission.matrices(given, time, state)
        if _are_finite(F, V):
            return Point(transmission, given, time, state, chosen, rest, F, V)
    cause = Probe(system, given, time, state).undefined_flow() or "A rate has no finite slope."
    raise SolverError(f"R0 is undefined at the disease-free state. {cause}")


def with_levels(state: Array, chosen: dict[int, float]) -> Array:
    if chosen:
        state = state.copy()
        state[list(chosen)] = list(chosen.values())
    return state


def _are_finite(F: Any, V: Any) -> bool:
    return math.isfinite(float(F.sum()) + float(V.sum()))
