"""A bifurcation diagram."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from compartmental.analysis.equilibria.equilibrium import members_of
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError
from compartmental.files import PathLike
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen
class BifurcationPoint:
    """Where stability changes.

    Attributes:
        kind: `"fold"`, `"transcritical"` (two branches cross), `"pitchfork"` (one of the two
            turns back as they cross) or `"hopf"`.
        value: The parameter's value there.
        r0: R0 at that value, if the model has one.
    """

    kind: str
    value: float
    r0: float | None
    state: dict[str, float] = attrs.field(repr=False)


@attrs.frozen(eq=False, repr=False)
class EquilibriumBranch:
    """Equilibria in order along a curve: the parameter, each compartment, and where it attracts."""

    values: Array
    states: dict[str, Array]
    stable: Any
    disease_free: bool


@attrs.frozen(eq=False, repr=False)
class Bifurcation:
    """What `Model.bifurcation` returns.

    Attributes:
        points: The folds, crossings and Hopf points, in order of the parameter.
        direction: `"backward"` if endemic states leave the onset towards R0 < 1, `"forward"` if
            towards R0 > 1, and None if the range holds no onset.
    """

    parameter: str
    points: list[BifurcationPoint]
    branches: list[EquilibriumBranch]
    direction: str | None
    notes: list[str]
    _shown: list[str]
    _unit: str | None
    _r0_at: Callable[[float], float | None]

    def to_frame(self) -> pd.DataFrame:
        """A row for each point of each branch."""
        import pandas as pd

        tables = [
            pd.DataFrame({self.parameter: branch.values, **branch.states}).set_index(
                pd.MultiIndex.from_product([[at], branch.stable], names=["branch", "stable"])
            )
            for at, branch in enumerate(self.branches)
        ]
        return pd.concat(tables) if tables else pd.DataFrame()

    def plot(
        self, name: str | None = None, *, against: str = "parameter", ax: Axes | None = None
    ) -> Figure:
        """Draw a compartment (by default all the infected) against the `"parameter"` or `"r0"`."""
        from compartmental.render.analysis_plots import plot_branches

        by_r0 = against.lower() == "r0"
        if not by_r0 and against not in ("parameter", self.parameter):
            raise ModelError(f"against must be 'parameter' or 'r0', but got {against!r}.")
        if not self.branches:
            raise ModelError("There is nothing to draw: no equilibrium was found in the range.")
        shown = self._shown if name is None else members_of(name, self.branches[0].states)
        across = self._as_r0 if by_r0 else np.asarray
        curves = [
            (across(b.values), sum(b.states[n] for n in shown), b.stable) for b in self.branches
        ]
        marks = [
            (p.kind, across([p.value])[0], sum(p.state[n] for n in shown)) for p in self.points
        ]
        height = name or (shown[0] if len(shown) == 1 else "all infected")
        label = ("R0", None) if by_r0 else (self.parameter, self._unit)
        return plot_branches(curves, marks, label, f"{height} at equilibrium", ax)

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf)."""
        return save_result(self, path)

    def _as_r0(self, values: Any) -> Any:
        numbers = [self._r0_at(float(value)) for value in values]
        if all(number is None for number in numbers):
            raise ModelError("This model has no R0 to draw against. model.r0() says why.")
        return np.array(numbers, dtype=float)

    def __repr__(self) -> str:
        lines = [f"The onset is {self.direction}."] * bool(self.direction)
        for point in self.points:
            r0 = "" if point.r0 is None else f", where R0 = {point.r0:.6g}"
            lines.append(f"{point.kind} at {self.parameter} = {point.value:.7g}{r0}")
        return "\n".join([*(lines or ["No bifurcation was found."]), *self.notes])
