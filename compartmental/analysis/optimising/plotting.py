"""The picture of an optimum."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental.analysis.optimising.choices import Choice
from compartmental.analysis.optimising.goals import Goal
from compartmental.analysis.runs.run import Run
from compartmental.analysis.scenarios.total_measure import Total, parts_of, running_total
from compartmental.core import Core, calendar_of, run_of
from compartmental.dates import Calendar
from compartmental.engine.trajectory import Request
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError, held_warnings
from compartmental.measures import Final, Integral, Measure, Peak
from compartmental.render.figures import COLOURS, label_time, panels, plain

_Drawn = Peak | Final | Integral | Total
_GREY = "#999999"
_STYLES: Any = {"label": "as given", "color": _GREY}, {"label": "optimised", "color": COLOURS[0]}
_LIMIT: Any = {"color": COLOURS[1], "linestyle": "--", "linewidth": 1}


def plot_optimum(
    chosen: list[tuple[Choice, Array]],
    models: tuple[Core, Core],
    measures: list[Measure],
    limits: list[Goal],
    request: Request | None,
) -> Figure:
    """`models` has the one that was given, and then the best."""
    calendar, runs = calendar_of(models[1]), []
    constants = [(choice, float(values[0])) for choice, values in chosen if choice.edges is None]
    controls = [(x, x.edges, values) for x, values in chosen if x.edges is not None]
    shown = {at: x for at, x in enumerate(measures) if isinstance(x, _Drawn)}
    for model, style in zip(models, _STYLES, strict=True):
        with suppress(CompartmentalError):  # the given values may be ones that fail
            runs += [(model, run_of(model, request), style)] if shown and request else []
    with panels(bool(constants) + len(controls) + len(shown)) as (figure, axes):
        if constants:
            _draw_constants(axes.pop(0), constants, calendar)
        for (choice, edges, values), ax in zip(controls, axes, strict=False):
            times = calendar.shown(edges.clip(None, request.end if request else np.inf))
            ax.step(times, np.append(values, values[-1]), where="post")
            for bound in (choice.low, choice.high):
                ax.axhline(bound, color=_GREY, linestyle=":", linewidth=1, zorder=0)
            ax.set_title(plain(choice.name))
        for (at, measure), ax in zip(shown.items(), axes[len(controls) :], strict=True):
            for model, run, style in runs:
                with suppress(CompartmentalError):
                    ax.plot(calendar.shown(run.t), _curve(model, run, measure), **style)
            for turn, goal in enumerate(x for x in limits if x.place == at and request):
                times = calendar.shown(request and request.times)  # which the legend keeps clear of
                level = np.full(len(times), goal.sign * goal.most)
                ax.plot(times, level, label=None if turn else "limit", **_LIMIT)
            ax.set_title(plain(measure.label))
            ax.legend()
        for ax in axes:
            label_time(ax, calendar)
    return figure


def _curve(model: Core, run: Run, measure: _Drawn) -> Array:
    if isinstance(measure, Total):
        with held_warnings():  # which optimise has given
            parts = parts_of(measure, model, run._trajectory.request)
        return running_total(run, parts, run.t)[:-1]
    if not isinstance(measure, Integral):
        return run[measure.name]
    totals = run.cumulative(measure.name)
    if measure.after is None:
        return totals
    left_out = totals[-1] - measure.of_run(run)
    return np.where(run.t > calendar_of(model).time(measure.after), totals - left_out, 0.0)


def _draw_constants(ax: Axes, constants: list[tuple[Choice, float]], calendar: Calendar) -> None:
    """Each on a line from its low bound to its high one."""
    for row, (choice, value) in enumerate(constants):

        def text(x: float, is_date: bool = choice.is_date) -> str:
            return str(calendar.rounded(x).date()) if is_date else f"{x:.3g}"

        share = (value - choice.low) / (choice.high - choice.low)
        ax.plot([0, 1], [row, row], color="#dddddd", linewidth=4, linestyle="-")
        ax.plot(share, row, "o", color=COLOURS[0])
        side = "left" if share < 0.15 else "right" if share > 0.85 else "center"
        ax.annotate(text(value), (share, row), (0, 6), textcoords="offset points", ha=side)
        for end, bound, side in ((0, choice.low, "left"), (1, choice.high, "right")):
            small: Any = {"color": "#666666", "fontsize": 7.5, "ha": side, "va": "top"}
            ax.annotate(text(bound), (end, row), (0, -5), textcoords="offset points", **small)
    ax.set_yticks(range(len(constants)), [plain(choice.name) for choice, _ in constants])
    ax.set(xticks=[], ylim=(len(constants) - 0.4, -0.6), title="best values, within their bounds")
    ax.tick_params(left=False)
    ax.spines[["left", "bottom"]].set_visible(False)
