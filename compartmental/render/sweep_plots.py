"""Lines, contours and scatters of a measure against what was swept."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import AbstractPathEffect, withStroke
from matplotlib.ticker import LogLocator

from compartmental.equations.evaluation import Array
from compartmental.render.figures import add_legend, panels, plain, with_unit

_MOST_SCATTERED = 5000


class Axis(NamedTuple):
    name: str
    values: Array
    unit: str | None

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def scale(self) -> str:
        """Logarithmic if that is how its values are spaced."""
        values = np.unique(self.values)
        if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
            return "linear"
        ratios = np.diff(np.log(values))
        return "log" if np.allclose(ratios, ratios[0], rtol=0.01) else "linear"


def plot_lines(
    axes: Sequence[Axis], heights: Sequence[Axis], levels: list[float], log: bool, ax: Axes | None
) -> Figure:
    """Against the axis with more values, with a line for each value of the other."""
    swapped = len(axes) == 2 and len(axes[1].values) > len(axes[0].values)
    x, *others = axes[::-1] if swapped else axes
    order = np.argsort(x.values)
    with panels(len(heights), ax) as (figure, drawn):
        for panel, height in zip(drawn, heights, strict=True):
            table = (height.values.T if swapped else height.values).reshape(len(order), -1)
            for at, column in enumerate(table.T):
                label = plain(f"{others[0].name} = {others[0].values[at]:g}") if others else None
                panel.plot(
                    x.values[order], column[order], marker="o" * (len(order) < 13), label=label
                )
            panel.set_xscale(x.scale)
            _finish(panel, x, height, levels, log)
            if others:
                add_legend(panel)
    return figure


def plot_scatters(
    axes: Sequence[Axis], heights: Sequence[Axis], levels: list[float], log: bool
) -> Figure:
    pairs = [(x, height) for height in heights for x in axes]
    count = heights[0].values.size
    kept = np.random.default_rng(0).choice(count, min(count, _MOST_SCATTERED), replace=False)
    with panels(len(pairs)) as (figure, drawn):
        for panel, (x, height) in zip(drawn, pairs, strict=True):
            panel.plot(
                x.values.ravel()[kept], height.values.ravel()[kept], ".", markersize=3, alpha=0.5
            )
            _finish(panel, x, height, levels, log)
    return figure


def plot_contours(
    x: Axis, y: Axis, heights: Sequence[Axis], levels: list[float], log: bool, ax: Axes | None
) -> Figure:
    across, up = np.argsort(x.values), np.argsort(y.values)
    with panels(len(heights), ax, (5.2, 3.9)) as (figure, drawn):
        for panel, height in zip(drawn, heights, strict=True):
            table = np.ma.masked_invalid(height.values[np.ix_(across, up)].T)
            table = np.ma.masked_less_equal(table, 0) if log else table
            grid = x.values[across], y.values[up], table
            if table.count():
                # On a logarithmic scale, matplotlib's own bands are each a whole decade.
                bands = np.geomspace(0.99 * table.min(), 1.01 * table.max(), 21) if log else 14
                filled = panel.contourf(
                    *grid, levels=bands, norm=LogNorm() if log else None, cmap="viridis"
                )
                wide = log and table.max() > 100 * table.min()
                scale: Any = {"ticks": LogLocator()} if wide else {"format": "%.3g"} if log else {}
                figure.colorbar(filled, ax=panel, label=height.label, **scale)
            if inside := [
                level for level in levels if table.count() and table.min() < level < table.max()
            ]:
                outline: list[AbstractPathEffect] = [withStroke(linewidth=3, foreground="black")]
                marked = panel.contour(*grid, levels=inside, colors="white", linewidths=1.5)
                marked.set_path_effects(outline)
                for text in panel.clabel(marked, fmt="%g", fontsize=10):
                    text.set_path_effects(outline)
            panel.set(xlabel=x.label, ylabel=y.label, xscale=x.scale, yscale=y.scale)
    return figure


def _finish(panel: Axes, x: Axis, height: Axis, levels: list[float], log: bool) -> None:
    for level in levels:
        panel.axhline(level, color="black", linestyle=":", linewidth=1)
    panel.set(xlabel=x.label, ylabel=height.label, yscale="log" if log else "linear")
