"""Scenarios side by side."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from compartmental.analysis.runs.run import Run
from compartmental.dates import Calendar
from compartmental.files import PathLike
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from compartmental.equations.evaluation import Array


@attrs.frozen(repr=False, eq=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        table: A row per scenario. What is averted is counted against the first.
        runs: The run of each scenario.
    """

    table: pd.DataFrame
    runs: dict[str, Run]
    _series: dict[str, dict[str, Array]]
    _calendar: Calendar

    def to_frame(self) -> pd.DataFrame:
        """A copy of `table`."""
        return self.table.copy()

    def plot(self) -> Figure:
        """A panel for each outcome, with a line for each scenario."""
        from compartmental.render.curves import plot_scenarios

        return plot_scenarios(next(iter(self.runs.values())).t, self._series, self._calendar)

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf)."""
        return save_result(self, path)

    def __repr__(self) -> str:
        return str(self.table.to_string(float_format=lambda value: f"{value:.6g}"))

    def _repr_html_(self) -> str:
        return str(self.table.to_html(float_format=lambda value: f"{value:.6g}"))
