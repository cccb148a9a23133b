"""Bifurcation diagrams and bar plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from compartmental.render.figures import COLOURS, panels, plain, with_unit

_LINES: dict[bool, Any] = {
    True: {"color": COLOURS[0], "linestyle": "-", "label": "stable"},
    False: {"color": COLOURS[1], "linestyle": "--", "label": "unstable"},
}
_MARKERS = {"fold": "o", "transcritical": "s", "pitchfork": "^", "hopf": "D"}


def plot_branches(
    curves: Sequence[tuple[Any, Any, Any]],
    marks: Sequence[tuple[str, float, float]],
    x_label: tuple[str, str | None],
    y_label: str,
    ax: Axes | None,
) -> Figure:
    with panels(1, ax) as (figure, [panel]):
        shown: dict[str, Line2D] = {}
        for x, y, stable in curves:
            for attracts, run in groupby(range(len(x)), key=stable.__getitem__):
                part = list(run)
                [line] = panel.plot(x[part], y[part], **_LINES[bool(attracts)])
                shown[str(line.get_label())] = line
        for kind, x, y in marks:
            [shown[kind]] = panel.plot(
                x, y, _MARKERS[kind], color="black", markersize=5, label=kind
            )
        panel.legend(shown.values(), shown.keys())
        panel.set(xlabel=with_unit(*x_label), ylabel=plain(y_label))
    return figure


def plot_bars(
    names: Sequence[str],
    series: Mapping[str, tuple[Any, Any]],
    label: str,
    ax: Axes | None = None,
) -> Figure:
    """Bars from the top down. Each series has its values, and its (low, high) or None."""
    height = 1.0 + 0.22 * len(names) * (1 + len(series)) / 2
    with panels(1, ax, (6.0, max(height, 2.0))) as (figure, [panel]):
        thickness = 0.8 / len(series)
        for at, (title, (values, limits)) in enumerate(series.items()):
            places = np.arange(len(names)) - 0.4 + thickness * (at + 0.5)
            reach = None if limits is None else np.abs(np.asarray(limits) - values)
            signs = [COLOURS[int(value < 0)] for value in values]
            colour = COLOURS[2 * at] if len(series) > 1 else signs
            panel.barh(
                places, values, thickness, xerr=reach, color=colour, label=title, error_kw={"lw": 1}
            )
        panel.set_yticks(range(len(names)), [plain(name) for name in names])
        panel.set(ylim=(len(names) - 0.4, -0.6), xlabel=plain(label))
        panel.axvline(0, color="black", linewidth=0.8)
        if len(series) > 1:
            panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(series))
    return figure
