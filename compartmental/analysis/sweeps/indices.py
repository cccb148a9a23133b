"""Global sensitivity indices."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from compartmental.analysis.sweeps.sweep import Sweep
from compartmental.errors import ModelError, unknown_name
from compartmental.files import PathLike
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLOTTED = {
    "sobol": (["total", "first_order"], "share of the variance of {}"),
    "morris": (["mu_star", "sigma"], "change in {} across a parameter's range"),
    "prcc": (["prcc"], "partial rank correlation with {}"),
}


@attrs.frozen(eq=False, repr=False)
class Sensitivity:
    """What `Model.sensitivity` returns. `result["total"]` gives one column by parameter name.

    Attributes:
        table: A row per parameter. Sobol's indices are `first_order` and `total`; Morris's are
            `mu_star`, `mu` and `sigma`; and there is `prcc`. Each has a 95% interval, as in
            `total_low` and `total_high`.
        runs: The sweep behind them.
    """

    method: str
    table: pd.DataFrame
    runs: Sweep
    _measure: str

    def __getitem__(self, index: str) -> dict[str, float]:
        if index not in self.table:
            raise ModelError(unknown_name("index", index, self.table.columns))
        return dict(self.table[index].to_dict())

    def to_frame(self) -> pd.DataFrame:
        """A copy of `table`."""
        return self.table.copy()

    def plot(self, most: int = 25, *, ax: Axes | None = None) -> Figure:
        """Bars with their intervals, the most influential first."""
        from compartmental.render.analysis_plots import plot_bars

        kinds, label = _PLOTTED[self.method]
        table = self.table.sort_values(kinds[0], key=abs, ascending=False).head(most)
        series = {
            kind.replace("first_", "first "): (
                table[kind].to_numpy(),
                table[[f"{kind}_low", f"{kind}_high"]].to_numpy().T,
            )
            for kind in kinds
        }
        return plot_bars(list(table.index), series, label.format(self._measure), ax)

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf)."""
        return save_result(self, path)

    def __repr__(self) -> str:
        return str(self.table.round(4).to_string())
