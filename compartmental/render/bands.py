"""Curves with bands of uncertainty, with or without their data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError
from compartmental.render.figures import (
    add_legend,
    described,
    mark_dates,
    panels,
    plain,
    stratum_styles,
)


class Band(NamedTuple):
    name: str
    middle: Array
    low: Array
    high: Array
    observed: tuple[Any, Array] | None = None
    description: str = ""
    stratum: str = ""
    """The strata of one name share a panel."""


class Fan(NamedTuple):
    name: str
    median: Array
    bands: dict[float, tuple[Array, Array]]
    """The low and high edges, by the share that lies between them."""


def plot_fans(
    times: Any, fans: Sequence[Fan], time_label: str, log: bool, ax: Axes | None
) -> Figure:
    if ax is not None and len(fans) > 1:
        raise ModelError("To draw on given axes, show one quantity.")
    with panels(len(fans), ax) as (figure, axes):
        for panel, fan in zip(axes, fans, strict=True):
            [line] = panel.plot(times, fan.median, label="median")
            for at, (share, edges) in enumerate(sorted(fan.bands.items())):
                style: Any = {"color": line.get_color(), "alpha": 0.32 / (at + 1), "linewidth": 0}
                panel.fill_between(times, *edges, label=f"{100 * share:g}% of points", **style)
            panel.set(xlabel=plain(time_label), ylabel=fan.name, yscale="log" if log else "linear")
            if np.asarray(times).dtype.kind == "M":
                mark_dates(panel)
        axes[0].legend()
    return figure


def plot_bands(
    times: Any, bands: Sequence[Band], time_label: str, label: str, ax: Axes | None
) -> Figure:
    groups: dict[str, list[Band]] = {}
    for band in bands:
        groups.setdefault(band.name, []).append(band)
    if ax is not None and len(groups) > 1:
        raise ModelError("To draw on given axes, show one quantity.")
    with panels(len(groups), ax) as (figure, axes):
        for panel, group in zip(axes, groups.values(), strict=True):
            for band, style in zip(group, stratum_styles(len(group)), strict=True):
                _draw(panel, times, band, band.stratum or label, **style)
            panel.set_xlabel(plain(time_label))
            if group[0].description and ax is None:
                panel.set_title(described(group[0].name, group[0].description), loc="left")
            if group[0].stratum:
                add_legend(panel, title=plain(label), ncols=1 + len(group) // 7)
            elif panel is axes[0]:
                add_legend(panel)
    return figure


def plot_fit(
    times: Any, bands: Sequence[Band], residuals: Sequence[Array], time_label: str
) -> Figure:
    with panels(1, size=(1.2 + 4.6 * len(bands), 4.8)) as (figure, [placeholder]):
        placeholder.remove()
        grid = figure.subplots(2, len(bands), sharex=True, squeeze=False, height_ratios=[3, 1])
        for (top, bottom), band, misses in zip(grid.T, bands, residuals, strict=True):
            _draw(top, times, band, "fit, 95% band")
            bottom.axhline(0, color="grey", linewidth=0.8)
            bottom.plot(
                band.observed[0] if band.observed else [],
                misses,
                "o",
                color="black",
                markersize=3.5,
            )
            # On a scale of their own, harmless residuals would look like a pattern.
            reach = 1.15 * np.max(np.abs(misses), where=np.isfinite(misses), initial=2)
            bottom.set(xlabel=plain(time_label), ylabel="residual (s.d.)", ylim=(-reach, reach))
        add_legend(grid[0, 0])
    return figure


def _draw(panel: Axes, times: Any, band: Band, label: str, **style: Any) -> None:
    if band.observed is not None and not any(line.get_label() == "data" for line in panel.lines):
        panel.plot(
            *band.observed,
            "o",
            color="black",
            linestyle="none",
            markersize=3.5,
            label="data",
            zorder=3,
        )
    [line] = panel.plot(times, band.middle, label=plain(label), **style)
    panel.fill_between(times, band.low, band.high, color=line.get_color(), alpha=0.22, linewidth=0)
    panel.set_ylabel(plain(band.name))
    if np.asarray(times).dtype.kind == "M":
        mark_dates(panel)
    elif np.ptp(times) > 5:
        panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
