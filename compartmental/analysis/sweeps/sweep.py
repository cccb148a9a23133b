"""The result of a sweep."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError, require, unknown_name
from compartmental.files import PathLike
from compartmental.measures import Measure, TimeCourse
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_FOR_CONTOURS = 7


@attrs.frozen(eq=False, repr=False)
class Sweep:
    """What `Model.sweep` returns. `sweep[measure]` gives one of several measures.

    Attributes:
        axes: The values that were swept, by name.
        values: An axis for each name of a grid, or one for the rows of a table. With a list of
            measures, a last axis runs over them.
        failures: Why a value is NaN, by its index in `values`.
        warnings: Whether any runs went negative.
    """

    axes: dict[str, Array]
    values: Array
    failures: dict[tuple[int, ...], str]
    warnings: list[str]
    _labels: list[str]
    _measures: tuple[Measure | TimeCourse, ...]
    _is_grid: bool
    _units: dict[str, str | None]

    def __getitem__(self, measure: Measure | TimeCourse | str) -> Array:
        label = self._label_of(measure)
        if label not in self._labels:
            raise ModelError(unknown_name("measure in this sweep", label, self._labels))
        return self._by_measure()[self._labels.index(label)]  # type: ignore[no-any-return]

    def to_frame(self) -> pd.DataFrame:
        """A row for each point, with a column that says why if any failed."""
        table = self._points()
        for label, values in zip(self._labels, self._by_measure(), strict=True):
            table[label] = values.ravel()
        return self._with_failures(table)

    def _points(self) -> pd.DataFrame:
        import pandas as pd

        axes = (
            np.meshgrid(*self.axes.values(), indexing="ij") if self._is_grid else self.axes.values()
        )
        return pd.DataFrame({name: x.ravel() for name, x in zip(self.axes, axes, strict=True)})

    def _with_failures(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.failures:
            reasons = np.full(self._shape, "", dtype=object)
            for place, reason in self.failures.items():
                reasons[place] = reason
            table.insert(table.shape[1], "failure", reasons.ravel(), allow_duplicates=True)
        return table

    def to_xarray(self) -> Any:
        """A `DataArray`, or a `Dataset` for a list of measures. Needs the `xarray` extra."""
        xarray = require("xarray", "xarray")
        dims = [*(self.axes if self._is_grid else ["point"]), *self._inner_axes]
        coords = {
            name: (name if self._is_grid else "point", axis) for name, axis in self.axes.items()
        } | {name: (name, axis) for name, axis in self._inner_axes.items()}
        arrays = {
            label: xarray.DataArray(self[label], coords, dims, name=label) for label in self._labels
        }
        return arrays[self._labels[0]] if self.values.ndim == len(dims) else xarray.Dataset(arrays)

    def plot(
        self,
        measure: Measure | str | None = None,
        *,
        level: float | Iterable[float] | None = None,
        log: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Lines over one name, contours over two, and a scatter against each name otherwise.

        Args:
            level: A value of the measure to mark, such as 1 for R0.
            log: Whether the measure's scale is logarithmic.
        """
        from compartmental.render.sweep_plots import Axis, plot_contours, plot_lines, plot_scatters

        labels = self._labels if measure is None else [self._label_of(measure)]
        axes = [Axis(name, values, self._units[name]) for name, values in self.axes.items()]
        heights = [Axis(label, self[label], self._units[label]) for label in labels]
        levels = (
            [] if level is None else sorted(np.atleast_1d(np.asarray(level, dtype=float)).tolist())
        )
        if self._is_grid:
            axes = [axis for axis in axes if len(axis.values) > 1] or axes[:1]
            heights = [
                h._replace(values=h.values.reshape([len(a.values) for a in axes])) for h in heights
            ]
        if ax is not None and len(heights) > 1:
            raise ModelError("To draw on given axes, say which measure to draw.")
        if (
            self._is_grid
            and len(axes) == 2
            and min(len(a.values) for a in axes) >= _FEWEST_FOR_CONTOURS
        ):
            return plot_contours(*axes, heights, levels, log, ax)  # type: ignore[call-arg, arg-type]
        if len(axes) == 1 or (self._is_grid and len(axes) == 2):
            return plot_lines(axes, heights, levels, log, ax)
        if self._is_grid:
            grids = np.meshgrid(*[axis.values for axis in axes], indexing="ij")
            axes = [axis._replace(values=grid) for axis, grid in zip(axes, grids, strict=True)]
        return plot_scatters(axes, heights, levels, log)

    def save(self, path: PathLike, **drawing: Any) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf), with the options of `plot`."""
        return save_result(self, path, **drawing)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))[: None if self._is_grid else 1]

    @property
    def _inner_axes(self) -> dict[str, Array]:
        """Those of one measure at one point."""
        return {}

    def _label_of(self, measure: Measure | TimeCourse | str) -> str:
        if measure in self._measures:
            return self._labels[self._measures.index(measure)]
        return measure.label if isinstance(measure, Measure | TimeCourse) else measure

    def _by_measure(self) -> Array:
        inner = map(len, self._inner_axes.values())
        return np.moveaxis(self.values.reshape(*self._shape, -1, *inner), len(self._shape), 0)

    def __repr__(self) -> str:
        size = " × ".join(map(str, self._shape))
        failed = f", {len(self.failures)} failed" if self.failures else ""
        measures, names = ", ".join(self._labels), ", ".join(self.axes)
        return f"<Sweep of {measures} over {names}: {size} points{failed}>"
