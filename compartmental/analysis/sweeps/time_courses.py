"""The result of a sweep that keeps a time course at each point."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from compartmental.analysis.sweeps.sweep import Sweep
from compartmental.blocks.expressions import as_number
from compartmental.dates import Calendar
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError, RunWarning, SolverError, warn
from compartmental.measures import TimeCourse

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Which = TimeCourse | str | None


@attrs.frozen(eq=False, repr=False)
class TimeCourses(Sweep):
    """What `Model.sweep` returns for a `TimeCourse`. The last axis of `values` runs over `t`.

    With a list of time courses, the axis before it runs over them, and `result["I"]` gives one.
    """

    t: Array
    _calendar: Calendar

    @property
    def dates(self) -> pd.DatetimeIndex:
        """The times as dates, if the model has a `start_date`."""
        return self._calendar.dates(self.t)

    def quantile(self, q: float | Iterable[float], measure: Which = None) -> Array:
        """Quantiles over the points, at each time; with a row for each if there are several.

        Points that failed are left out, with a warning.
        """
        levels = np.asarray(q, dtype=float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ModelError(f"A quantile must lie between 0 and 1, but got {q!r}.")
        if measure is None and len(self._labels) > 1:
            raise ModelError(f"Say which time course you mean, such as {self._labels[0]!r}.")
        courses = self[self._labels[0] if measure is None else measure].reshape(-1, len(self.t))
        failed: Any = np.isnan(courses).any(axis=1)
        if failed.any():
            reason = next(iter(self.failures.values()))
            if failed.all():
                raise SolverError(f"Every point failed. The first: {reason}")
            warn(
                f"{failed.sum():,} of {len(failed):,} points failed, and the quantiles leave them "
                f"out. The first: {reason}",
                RunWarning,
            )
        return np.asarray(np.quantile(courses[~failed], levels, axis=0))

    def to_frame(self) -> pd.DataFrame:
        """A row for each point and time, with a column that says why if any failed."""
        points = self._with_failures(self._points())
        table = points.loc[points.index.repeat(len(self.t))].reset_index(drop=True)
        columns = [np.tile(self.t, len(points)), *(self[label].ravel() for label in self._labels)]
        for at, name in enumerate([self._time_name, *self._labels]):
            table.insert(len(self.axes) + at, name, columns[at], allow_duplicates=True)
        return table

    def plot(
        self,
        measure: Any = None,
        *,
        level: float | Iterable[float] | None = None,
        log: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """The median over the points, with bands between quantiles.

        Args:
            level: The share of the points that each band holds. By default, 0.5 and 0.95.
            log: Whether the vertical scale is logarithmic.
        """
        from compartmental.render.bands import Fan, plot_fans
        from compartmental.render.figures import with_unit

        given = (0.5, 0.95) if level is None else level if isinstance(level, Iterable) else [level]
        shares = sorted({as_number(share, "level") for share in given})
        if not all(0 < share <= 1 for share in shares):
            raise ModelError(
                "For time courses, level is the share of the points that a band holds, above 0 and "
                f"at most 1, but got {level!r}."
            )
        levels = [0.5, *((1 + side * share) / 2 for share in shares for side in (-1, 1))]
        fans = []
        for label in self._labels if measure is None else [self._label_of(measure)]:
            median, *edges = self.quantile(levels, label)
            bands = dict(zip(shares, zip(edges[::2], edges[1::2], strict=True), strict=True))
            fans.append(Fan(with_unit(label, self._units[label]), median, bands))
        return plot_fans(self._calendar.shown(self.t), fans, self._calendar.label, log, ax)

    @property
    def _time_name(self) -> str:
        name = "t"
        while name in self.axes or name in self._labels:
            name += "_"
        return name

    @property
    def _inner_axes(self) -> dict[str, Array]:
        return {self._time_name: self.t}

    def __repr__(self) -> str:
        return f"{Sweep.__repr__(self)[:-1]}, at {len(self.t)} times>"
