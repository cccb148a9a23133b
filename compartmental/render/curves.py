"""Time courses, in as many panels as their scales need."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental.equations.evaluation import Array
from compartmental.render.figures import add_legend, panels, plain, with_unit

_SIZE_RATIO, _LIFETIME_RATIO = 15.0, 8.0
_MOST_IN_PANEL, _MOST_PANELS = 7, 15


class Curve(NamedTuple):
    name: str
    values: Array
    population: str | None = None
    unit: str | None = None


def plot_curves(
    times: Array,
    curves: Sequence[Curve],
    title: str,
    time_unit: str | None,
    *,
    ax: Axes | None = None,
    log: bool = False,
) -> Figure:
    groups = [list(curves)] if ax is not None else _group(times, curves, log)
    with panels(len(groups), ax) as (figure, axes):
        for panel, group in zip(axes, groups, strict=True):
            for curve in group:
                panel.plot(times, curve.values, label=plain(curve.name))
            lifetime = max(_lifetime(times, curve) for curve in group)
            if lifetime > 0:
                panel.set_xlim(times[0], times[0] + lifetime if ax is None else times[-1])
            units = {curve.unit for curve in group}
            panel.set_xlabel(with_unit("time", time_unit))
            label = group[0].name if len(group) == 1 else "amount"
            panel.set_ylabel(with_unit(label, units.pop() if len(units) == 1 else None))
            if log and (top := max(np.nanmax(curve.values) for curve in group)) > 0:
                panel.set_yscale("log")
                panel.set_ylim(max(panel.get_ylim()[0], 1e-8 * top), 2 * top)
            if len(group) <= 28:
                add_legend(panel, ncols=1 + len(group) // 6)
            if ax is None and group[0].population:
                panel.set_title(plain(group[0].population), loc="left")
        if ax is None:
            figure.suptitle(plain(title))
    return figure


def _group(times: Array, curves: Sequence[Curve], log: bool) -> list[list[Curve]]:
    kinds: dict[object, list[Curve]] = {}
    for curve in curves:
        kinds.setdefault((curve.population, curve.unit), []).append(curve)
    groups = [
        alike[first : first + _MOST_IN_PANEL]
        for kind in kinds.values()
        for lasting in _split(kind, lambda curve: _lifetime(times, curve), _LIFETIME_RATIO)
        for alike in _split(lasting, _size, np.inf if log else _SIZE_RATIO)
        for first in range(0, len(alike), _MOST_IN_PANEL)
    ]
    if len(groups) > _MOST_PANELS:
        return list(kinds.values()) if len(kinds) <= _MOST_PANELS else [list(curves)]
    order = {curve.name: at for at, curve in enumerate(curves)}
    return sorted(groups, key=lambda group: order[group[0].name])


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


def _lifetime(times: Array, curve: Curve) -> float:
    """How much of the run to show: all of it, unless the curve is gone early on."""
    span = float(times[-1] - times[0])
    alive = np.flatnonzero(np.abs(curve.values) > 0.003 * _size(curve))
    lifetime = 1.15 * float(times[alive[-1]] - times[0]) if len(alive) else span
    return lifetime if 0 < lifetime < span / 5 else span


def plot_scenarios(
    times: Array, series: Mapping[str, Mapping[str, Array]], time_unit: str | None
) -> Figure:
    """A panel for each quantity, with a line for each scenario."""
    with panels(len(series)) as (figure, axes):
        for panel, (quantity, scenarios) in zip(axes, series.items(), strict=True):
            for title, values in scenarios.items():
                panel.plot(times, values, label=plain(str(title)))
            panel.set(xlabel=with_unit("time", time_unit), ylabel=plain(quantity))
        add_legend(axes[0])
    return figure
