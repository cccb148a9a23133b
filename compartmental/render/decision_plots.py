"""The cost-effectiveness plane, acceptability curves, and differences with their intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from compartmental.equations.evaluation import Array
from compartmental.render.figures import COLOURS, add_legend, panels, plain

if TYPE_CHECKING:
    import pandas as pd

_MARKERS = {"efficient": "o", "dominated": "X", "extendedly dominated": "v"}
_MOST_DOTS = 1000
_DOT_LOOKS = (28, 14, 7), (0.8, 0.55, 0.3)
_AXIS: Any = {"color": "0.75", "linewidth": 0.8, "zorder": 0}


def plot_plane(
    clouds: Mapping[str, Array], frontier: pd.DataFrame, names: tuple[str, str], ax: Axes | None
) -> Figure:
    """Each cloud has a row of effects and a row of costs."""
    means = {title: cloud.mean(axis=1) for title, cloud in clouds.items()}
    with panels(1, ax, (7.2, 4.0)) as (figure, [panel]):
        panel.axhline(0, **_AXIS)
        panel.axvline(0, **_AXIS)
        for at, (title, cloud) in enumerate(clouds.items()):
            colour, (ratio, status) = COLOURS[at % len(COLOURS)], frontier.loc[title].iloc[[-3, -1]]
            if cloud.shape[1] > 1:
                dots = cloud[:, :: -(-cloud.shape[1] // _MOST_DOTS)]
                count = dots.shape[1]  # the fewer they are, the more each must show
                size, alpha = (np.interp(count, [10, 100, 500], x) for x in _DOT_LOOKS)
                panel.scatter(
                    dots[0], dots[1], s=size, color=colour, alpha=float(alpha), linewidths=0
                )
            verdict = status if status != "efficient" else "cheapest"
            panel.plot(
                *means[title],
                _MARKERS[status],
                color=colour,
                markersize=9,
                markeredgecolor="black",
                markeredgewidth=0.7,
                zorder=3,
                label=plain(f"{title}: {verdict if np.isnan(ratio) else _price(ratio)}"),
            )
        corners = [means[title] for title in frontier.index[frontier["status"] == "efficient"]]
        if len(corners) > 1:
            panel.plot(*np.transpose(corners), "-", color="0.25", linewidth=1.1, label="frontier")
        panel.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if ax is None else {}
        add_legend(panel, **beside)
    return figure


def _price(ratio: float) -> str:
    return f"ICER {ratio:,.0f}" if 100 <= ratio < 1e9 else f"ICER {ratio:.3g}"


def plot_acceptability(table: pd.DataFrame, unit: str, ax: Axes | None) -> Figure:
    with panels(1, ax) as (figure, [panel]):
        for title, chances in table.sort_index().items():
            panel.plot(chances, label=plain(str(title)), marker="o" if len(table) == 1 else "")
        panel.set(xlabel=plain(f"willingness to pay ({unit})"), ylabel="chance of being best")
        panel.set_ylim(-0.02, 1.02)
        add_legend(panel)
    return figure


def plot_differences(differences: pd.DataFrame) -> Figure:
    """A panel for each outcome, with each scenario's mean and interval."""
    outcomes = differences.index.unique(0)
    height = 1.0 + 0.3 * len(differences) / len(outcomes)
    with panels(len(outcomes), size=(3.7, height)) as (figure, axes):
        for panel, outcome in zip(axes, outcomes, strict=True):
            rows = differences.loc[outcome]
            places = np.arange(len(rows))
            colours = [COLOURS[at % len(COLOURS)] for at in places]
            panel.axvline(0, **_AXIS)
            panel.hlines(places, rows["low"], rows["high"], colours)
            panel.scatter(rows["mean"], places, color=colours, s=22)
            panel.set_yticks(places, [plain(str(title)) for title in rows.index])
            panel.set(xlabel=plain(f"difference in {outcome}"), ylim=(len(rows) - 0.5, -0.5))
            panel.xaxis.set_major_locator(MaxNLocator(4))
        figure.suptitle("Means and 95% intervals, against the baseline", fontsize=10)
    return figure
