"""Equilibria, with their stability."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from compartmental.blocks.block import Block, Quantity, name_of
from compartmental.blocks.flows import Flow
from compartmental.blocks.names import NameIndex
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.errors import ModelError, SolverError, unknown_name

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(repr=False, eq=False)
class Equilibrium:
    """A steady state. `equilibrium["I"]` gives a compartment, summed over its strata.

    As with a run, a name may also be that of an observable, a parameter, or a flow for its flux.

    Attributes:
        state: Each compartment's level.
        eigenvalues: Of the Jacobian within the conserved totals, the least stable first.
            With a delay, the leading roots of the characteristic equation.
        stability: `"stable"`, `"unstable"`, or `"neutral"` where the eigenvalues cannot tell.
            With a delay it is `"undecided"` if they could not be worked out.
        disease_free: Whether every infected compartment is empty.
    """

    state: dict[str, float]
    eigenvalues: Array
    stability: str
    disease_free: bool
    _certificate: Array | None
    _system: System
    _given: Given
    _time: float

    @property
    def stable(self) -> bool:
        """Whether every small disturbance dies away."""
        return self.stability == "stable"

    @property
    def globally_stable(self) -> bool | None:
        """True where `lyapunov` proves it, False if it is unstable, and otherwise None."""
        return (
            True
            if self._certificate is not None
            else False
            if self.stability == "unstable"
            else None
        )

    @property
    def lyapunov(self) -> Any:
        """For a linear model, a SymPy function that is 0 here and falls along solutions."""
        if self._certificate is None:
            return None
        import sympy

        gaps = [sympy.Symbol(name) - level for name, level in self.state.items()]
        return sympy.Add(
            *[
                sympy.Mul(
                    (1 + (i != j)) * float(self._certificate[i, j]),
                    gaps[i] * gaps[j],
                    evaluate=False,
                )
                for i in range(len(gaps))
                for j in range(i, len(gaps))
            ]
        )

    def __getitem__(self, name: str | Block) -> float:
        if isinstance(name, str) and name in self.state:
            return self.state[name]
        node, state = self._system.observed(name), np.array(list(self.state.values()))
        [value] = evaluate_arrays([node], np.float64(self._time), state, np.array(self._given))
        if not np.isfinite(value):
            raise SolverError(f"{name_of(name)!r} is undefined at this equilibrium.")
        return float(value)

    def __contains__(self, name: str | Block) -> bool:
        blueprint, text = self._system.blueprint, name_of(name)
        names = [text] if text in blueprint.blocks else blueprint.names.matching(text)
        return bool(names) and isinstance(blueprint.blocks[names[0]], Quantity | Flow)

    __iter__ = None  # or Python would try to iterate through __getitem__

    def __repr__(self) -> str:
        levels = [f"{name}={level:.6g}" for name, level in list(self.state.items())[:30]]
        levels += ["..."] * (len(self.state) > 30)
        return f"<Equilibrium, {self.stability}: {', '.join(levels)}>"


class Equilibria(list[Equilibrium]):
    """A list of equilibria, in order of how much infection they hold.

    Attributes:
        complete: Whether it is certain that there are no others.
        notes: Why not, and what was left out or held still.
    """

    def __init__(self, found: Iterable[Equilibrium], complete: bool, notes: list[str]) -> None:
        super().__init__(found)
        self.complete, self.notes = complete, notes

    def to_frame(self) -> pd.DataFrame:
        """A row for each equilibrium."""
        import pandas as pd

        return pd.DataFrame(
            [each.state for each in self], pd.Index([e.stability for e in self], name="stability")
        )

    def __repr__(self) -> str:
        return "\n".join(
            [*map(repr, self), *["No equilibrium was found."] * (not self), *self.notes]
        )


def members_of(name: str, compartments: Iterable[str]) -> list[str]:
    known = list(compartments)
    if not (members := [name] if name in known else NameIndex(known).matching(name)):
        raise ModelError(unknown_name("compartment", name, NameIndex(known).selectors()))
    return members
