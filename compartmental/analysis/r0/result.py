"""The next-generation matrix and what follows from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any

import attrs
import networkx as nx

from compartmental.engine.fields import dense
from compartmental.equations.evaluation import Array

_MOST_CYCLES = 200


@attrs.frozen(slots=False, repr=False, eq=False)
class NextGeneration:
    """What `Model.next_generation` returns.

    Attributes:
        r0: The spectral radius of F V⁻¹. Where infection passes through a vector, it is the
            square root of the number of cases that one case causes.
        infected: The compartments, in the order of the rows and columns of `F` and `V`.
        state: The state at which they were worked out. With `period=`, this, `F` and `V` are means
            over the cycle, and `r0` does not follow from them.
    """

    r0: float
    infected: list[str]
    state: dict[str, float]
    _matrices: tuple[Any, Any]
    _generation: tuple[list[str], Array]
    _notes: Callable[[], list[str]]
    _formula: Callable[[], Any]

    @property
    def F(self) -> Array:
        """The rate at which one in each compartment (column) causes new infections (row)."""
        return dense(self._matrices[0]) + 0.0

    @property
    def V(self) -> Array:
        """The rates of all other changes among the infected, with departures positive."""
        return dense(self._matrices[1]) + 0.0

    @cached_property
    def notes(self) -> list[str]:
        """What was left out or held still."""
        return self._notes()

    @cached_property
    def terms(self) -> dict[tuple[str, ...], float]:
        """What each cycle of infection contributes, if they all meet and are equally long.

        For cycles of n generations, the terms add up to R0 to the power n. Otherwise it is empty.
        """
        names, K = self._generation
        if len(names) > _MOST_CYCLES:
            return {}
        cycles = equal_cycles(nx.DiGraph(list(zip(*K.T.nonzero(), strict=True))))
        return {
            tuple(names[at] for at in cycle): float(
                math.prod(K[to, at] for at, to in nx.utils.pairwise(cycle, cyclic=True))
            )
            for cycle in cycles
        }

    def formula(self) -> Any:
        """R0 as a SymPy expression, or a `ModelError` that says why there is none.

        A compartment's name in it stands for its level in `state`.
        """
        return self._closed_form

    def latex(self) -> str:
        """The formula as LaTeX."""
        from compartmental.render.formulas import formula_latex

        return rf"\mathcal{{R}}_0 = {formula_latex(self.formula())}"

    @cached_property
    def _closed_form(self) -> Any:
        return self._formula()

    def __repr__(self) -> str:
        return "\n".join([f"R0 = {self.r0:.7g}", *self.notes])


def equal_cycles(graph: Any) -> list[list[int]]:
    """All of a graph's cycles, if they are few, are equally long and share a node; or else none."""
    cycles = list(islice(nx.simple_cycles(graph), _MOST_CYCLES + 1))
    if not 0 < len(cycles) <= _MOST_CYCLES or len(set(map(len, cycles))) > 1:
        return []
    if not (shared := set.intersection(*map(set, cycles))):
        return []
    starts = [cycle.index(min(shared)) for cycle in cycles]
    return sorted(cycle[at:] + cycle[:at] for cycle, at in zip(cycles, starts, strict=True))
