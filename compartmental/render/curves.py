"""Time courses, in as many panels as their scales need."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental.dates import Calendar
from compartmental.equations.evaluation import Array
from compartmental.render.figures import (
    add_legend,
    described,
    label_time,
    panels,
    plain,
    stratum_styles,
    with_unit,
)

_SIZE_RATIO, _LIFETIME_RATIO = 15.0, 8.0
_MOST_IN_PANEL, _MOST_PANELS, _MOST_IN_LEGEND = 7, 15, 28
_HEADING: Any = {"weight": "bold", "size": 9}
_COMPACT: Any = {
    "handlelength": 1.4,
    "handletextpad": 0.5,
    "columnspacing": 1.2,
    "labelspacing": 0.3,
}


class Curve(NamedTuple):
    name: str
    values: Array
    population: str | None = None
    unit: str | None = None
    description: str = ""
    whole: str = ""
    """For a stratum, the name that was divided. Its strata share a panel."""
    stratum: str = ""


def plot_curves(
    times: Array,
    curves: Sequence[Curve],
    title: str,
    calendar: Calendar,
    *,
    ax: Axes | None = None,
    log: bool = False,
) -> Figure:
    groups = [list(curves)] if ax is not None else _group(times, curves, log)
    rows = [0]
    keys = {tuple(curve.stratum for curve in group) for group in groups}
    is_shared = len(groups) > 1 and len(keys) == 1 and all(curve.whole for curve in curves)
    with panels(len(groups), ax) as (figure, axes):
        for panel, group in zip(axes, groups, strict=True):
            wholes = {curve.whole for curve in group}
            whole = wholes.pop() if len(wholes) == 1 else ""
            styles = stratum_styles(len(group)) if whole else [{}] * len(group)
            for curve, style in zip(group, styles, strict=True):
                panel.plot(calendar.shown(times), curve.values, label=plain(curve.name), **style)
            lifetime = max(lifetime_of(times, curve) for curve in group)
            if lifetime > 0:
                last = times[0] + lifetime if ax is None else times[-1]
                panel.set_xlim(*calendar.shown([times[0], last]))
            units = {curve.unit for curve in group}
            label_time(panel, calendar)
            unit = units.pop() if len(units) == 1 else None
            label = group[0].name if len(group) == 1 else whole or ("amount" if unit else "value")
            panel.set_ylabel(with_unit(label, unit))
            if log and (top := max(np.nanmax(curve.values) for curve in group)) > 0:
                panel.set_yscale("log")
                panel.set_ylim(max(panel.get_ylim()[0], 1e-8 * top), 2 * top)
            if len(group) > _MOST_IN_LEGEND:
                continue
            if ax is None:  # a factor such as 1e6 makes way for the heading
                panel.yaxis.get_offset_text().set(horizontalalignment="right", x=-0.03)
            if is_shared:
                panel.set_title(_heading(group[0], whole), loc="left", y=1, **_HEADING)
                rows.append(1)
            elif ax is None:
                rows.append(_add_key(panel, group, whole, 44 if len(groups) > 1 else 84))
            else:
                texts = [described(c.name, "" if c.whole else c.description) for c in group]
                add_legend(panel, texts, ncols=1 + len(group) // 6)
        if ax is None:
            lines = axes[0].get_gridspec().nrows * max(rows)  # type: ignore[union-attr]
            if is_shared and len(groups[0]) <= _MOST_IN_LEGEND:
                lines += _add_shared_key(figure, groups[0])
            figure.set_figheight(figure.get_figheight() + 0.15 * lines)
            figure.set_layout_engine("constrained", hspace=0.07, wspace=0.05)
            if title:
                figure.suptitle(plain(title))
    return figure


def _add_key(panel: Axes, group: list[Curve], whole: str, width: int) -> int:
    """A legend above a panel that is `width` letters wide, where it hides no curve.

    Gives the number of its rows.
    """
    if whole:
        texts = [plain(curve.stratum) for curve in group]
    else:
        texts = [described(c.name, "" if c.whole else c.description) for c in group]
    columns = max(1, width // (max(map(len, texts)) + 5))
    add_legend(
        panel, texts, title=_heading(group[0], whole) or None, title_fontproperties=_HEADING,
        alignment="left", loc="lower left", bbox_to_anchor=(0, 1.02), borderaxespad=0, borderpad=0,
        ncols=columns, **_COMPACT,
    )  # fmt: skip
    return -(-len(texts) // columns)


def _add_shared_key(figure: Figure, group: list[Curve]) -> int:
    """One legend under panels that all show the same strata. Gives the number of its rows."""
    texts = [plain(curve.stratum) for curve in group]
    fitting = max(1, int(12 * figure.get_figwidth()) // (max(map(len, texts)) + 5))
    rows = -(-len(texts) // fitting)
    columns = -(-len(texts) // rows)
    figure.legend(
        figure.axes[0].lines, texts, loc="outside lower center", ncols=columns, **_COMPACT
    )
    return rows


def _heading(first: Curve, whole: str) -> str:
    population = plain(first.population or "")
    if not whole:
        return population
    return described(whole, first.description) + f" ({population})" * bool(population)


def _group(times: Array, curves: Sequence[Curve], log: bool) -> list[list[Curve]]:
    kinds: dict[object, list[Curve]] = {}
    divided: dict[str, list[Curve]] = {}
    for curve in curves:
        if curve.whole:
            divided.setdefault(curve.whole, []).append(curve)
        else:
            kinds.setdefault((curve.population, curve.unit), []).append(curve)
    groups = [
        alike[first : first + _MOST_IN_PANEL]
        for kind in kinds.values()
        for lasting in _split(kind, lambda curve: lifetime_of(times, curve), _LIFETIME_RATIO)
        for alike in _split(lasting, _size, np.inf if log else _SIZE_RATIO)
        for first in range(0, len(alike), _MOST_IN_PANEL)
    ]
    if len(groups) > _MOST_PANELS:
        whole = [curve for curve in curves if not curve.whole]
        groups = list(kinds.values()) if len(kinds) <= _MOST_PANELS else [whole]
    order = {curve.name: at for at, curve in enumerate(curves)}
    return sorted([*groups, *divided.values()], key=lambda group: order[group[0].name])


def _split(
    curves: list[Curve], measure: Callable[[Curve], float], ratio: float
) -> list[list[Curve]]:
    """Groups within which the measure differs by less than the ratio, each in the given order."""
    sizes = [measure(curve) for curve in curves]
    leaders: list[float] = []
    for size in sorted(sizes, reverse=True):
        if not leaders or 0 < size * ratio < leaders[-1]:
            leaders.append(size)
    groups: dict[float, list[Curve]] = {}
    for curve, size in zip(curves, sizes, strict=True):
        groups.setdefault(min(each for each in leaders if each >= size), []).append(curve)
    return list(groups.values())


def _size(curve: Curve) -> float:
    return float(np.nan_to_num(np.abs(curve.values)).max())


def lifetime_of(times: Array, curve: Curve) -> float:
    """How much of the run to show: all of it, unless the curve is gone early on."""
    span = float(times[-1] - times[0])
    alive = np.flatnonzero(np.abs(curve.values) > 0.003 * _size(curve))
    lifetime = 1.15 * float(times[alive[-1]] - times[0]) if len(alive) else span
    return lifetime if 0 < lifetime < span / 5 else span


def plot_scenarios(
    times: Array, series: Mapping[str, Mapping[str, Array]], calendar: Calendar
) -> Figure:
    """A panel for each quantity, with a line for each scenario."""
    with panels(len(series)) as (figure, axes):
        for panel, (quantity, scenarios) in zip(axes, series.items(), strict=True):
            for title, values in scenarios.items():
                panel.plot(calendar.shown(times), values, label=plain(str(title)))
            panel.set_ylabel(plain(quantity))
            label_time(panel, calendar)
        add_legend(axes[0])
    return figure
