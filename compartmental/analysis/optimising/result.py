"""The best choice that was found."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from compartmental.analysis.optimising.choices import Choice
from compartmental.analysis.optimising.goals import Goal
from compartmental.core import AnyModel, calendar_of
from compartmental.engine.trajectory import Request
from compartmental.equations.evaluation import Array
from compartmental.files import PathLike
from compartmental.measures import Measure
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@attrs.frozen(eq=False, repr=False)
class Optimum:
    """What `Model.optimise` found.

    Attributes:
        model: The model with the best values, and with a `Piecewise` for each `Control`.
        value: The measure of that model.
        limits: What each limited measure comes to in it, by the measure's label.
        warnings: Why this may not be the best, and those of the model's run. Each is also issued.
    """

    model: AnyModel
    value: float
    limits: dict[str, float]
    warnings: list[str]
    _chosen: list[tuple[Choice, Array]]
    _measures: list[Measure]
    _goals: list[Goal]
    _request: Request | None
    _before: AnyModel

    @property
    def values(self) -> dict[str, Any]:
        """A number for each constant. A `Control` has a Series, by the start of each piece."""
        return {
            choice.name: float(values[0]) if choice.edges is None else _series(choice, values)
            for choice, values in self._chosen
        }

    @property
    def dates(self) -> dict[str, Any]:
        """Those of the values that are dates, to the hour."""
        calendar = calendar_of(self.model)
        return {x.name: calendar.rounded(values[0]) for x, values in self._chosen if x.is_date}

    def to_frame(self) -> pd.DataFrame:
        """A row for each constant and each piece, with the `time` at which a piece starts."""
        import pandas as pd

        rows = [
            (choice.name, np.nan if choice.edges is None else choice.edges[at], value)
            for choice, values in self._chosen
            for at, value in enumerate(values.tolist())
        ]
        return pd.DataFrame(rows, columns=["name", "time", "value"]).set_index("name")

    def plot(self) -> Figure:
        """Draw the choices within their bounds, and what was measured, before and after."""
        from compartmental.analysis.optimising.plotting import plot_optimum

        models = self._before, self.model
        return plot_optimum(self._chosen, models, self._measures, self._goals, self._request)

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf), as the file's ending says."""
        return save_result(self, path)

    def __repr__(self) -> str:
        lines, dates = [f"{self._measures[0].label}: {self.value:.6g}"], self.dates
        for choice, values in self._chosen:
            text = str(dates.get(choice.name, f"{values[0]:.4g}")).removesuffix(" 00:00:00")
            if len(values) > 1:
                text = f"{len(values)} pieces, between {values.min():.4g} and {values.max():.4g}"
            lines.append(f"  {choice.name} = {text}")
        for goal in self._goals:
            reached = self.limits[self._measures[goal.place].label]
            lines.append(f"{goal.describe(self._measures)}: {reached:.6g}")
        return "\n".join([*lines, *[f"Warning: {message}" for message in self.warnings]])


def _series(choice: Choice, values: Array) -> pd.Series:
    import pandas as pd

    assert choice.edges is not None
    return pd.Series(values, pd.Index(choice.edges[:-1], name="t"), name=choice.name, copy=True)
