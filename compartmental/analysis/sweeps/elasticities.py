"""Elasticities, by name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Elasticities(dict[str, float]):
    """`{parameter name: (p / y) dy/dp}`.

    Attributes:
        failures: For each that is NaN, why the measure has no derivative there.
    """

    def __init__(self, values: Mapping[str, float], measure: str, failures: dict[str, str]) -> None:
        super().__init__(values)
        self._measure, self.failures = measure, failures

    def ranked(self) -> dict[str, float]:
        """Those that are defined and not zero, the strongest first."""
        kept = [(name, x) for name, x in self.items() if x and not math.isnan(x)]
        return dict(sorted(kept, key=lambda pair: -round(abs(pair[1]), 7)))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame({"elasticity": dict(self)}).rename_axis("parameter")

    def plot(self, most: int = 25, *, ax: Axes | None = None) -> Figure:
        """Bars for the strongest."""
        from compartmental.render.analysis_plots import plot_bars

        shown = list(self.ranked().items())[:most]
        series = {"elasticity": ([value for _, value in shown], None)}
        return plot_bars([name for name, _ in shown], series, f"elasticity of {self._measure}", ax)
