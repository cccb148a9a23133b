"""The picture of an optimum."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartmental.analysis.optimising.choices import Choice
from compartmental.analysis.optimising.goals import Goal
from compartmental.core import Core, calendar_of, run_of
from compartmental.dates import Calendar
from compartmental.engine.trajectory import Request
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError
from compartmental.measures import Final, Integral, Measure, Peak
from compartmental.render.figures import COLOURS, label_time, panels, plain

_GREY = "#999999"


def plot_optimum(
    chosen: list[tuple[Choice, Array]],
    models: Mapping[str, Core],
    measures: list[Measure],
    limits: list[Goal],
    request: Request | None,
) -> Figure:
    """`models` has the one that was given, and then the best, by their labels."""
    *_, best = models.values()
    calendar, runs = calendar_of(best), {}
    constants = [(choice, float(values[0])) for choice, values in chosen if choice.edges is None]
    controls = [(choice, values) for choice, values in chosen if choice.edges is not None]
    shown = {at: x for at, x in enumerate(measures) if isinstance(x, Peak | Final | Integral)}
    for label, model in models.items() if shown and request else ():
        with suppress(CompartmentalError):  # the given values may be ones that fail
            runs[label] = run_of(model, request)  # type: ignore[arg-type]
    with panels(bool(constants) + len(controls) + len(shown)) as (figure, axes):
        free = iter(axes)
        if constants:
            _draw_constants(next(free), constants, calendar)
        for (choice, values), ax in zip(controls, free, strict=False):
            assert choice.edges is not None
            assert request is not None
            times = calendar.shown(np.minimum(choice.edges, request.end))
            ax.step(times, np.append(values, values[-1]), where="post")
            for bound in (choice.low, choice.high):
                ax.axhline(bound, color=_GREY, linestyle=":", linewidth=1, zorder=0)
            ax.set_title(plain(choice.name))
            label_time(ax, calendar)
        for (at, measure), ax in zip(shown.items(), free, strict=True):
            for (label, run), colour in zip(
                runs.items(), [_GREY, COLOURS[0]][-len(runs) :], strict=True
            ):
                with suppress(CompartmentalError):
                    curve = (
                        run.cumulative(measure.name)
                        if isinstance(measure, Integral)
                        else run[measure.name]
                    )
                    if isinstance(measure, Integral) and measure.after is not None:
                        curve -= np.interp(
                            np.maximum(run.t.clip(None, calendar.time(measure.after)), run.t[0]),
                            run.t,
                            curve,
                        )
                    ax.plot(calendar.shown(run.t), curve, color=colour, label=label)
            for turn, goal in enumerate(x for x in limits if x.place == at):
                label = "_limit" if turn else "limit"
                ax.axhline(
                    goal.sign * goal.most,
                    color=COLOURS[1],
                    linestyle="--",
                    linewidth=1,
                    label=label,
                )
            ax.set_title(plain(measure.label if isinstance(measure, Integral) else measure.name))
            ax.legend()
            label_time(ax, calendar)
    return figure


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
            small = {"color": "#666666", "fontsize": 7.5, "ha": side, "va": "top"}
            ax.annotate(text(bound), (end, row), (0, -5), textcoords="offset points", **small)  # type: ignore[arg-type]
    ax.set_yticks(range(len(constants)), [plain(choice.name) for choice, _ in constants])
    ax.set(xticks=[], ylim=(len(constants) - 0.4, -0.6), title="best values, within their bounds")
    ax.tick_params(left=False)
    ax.spines[["left", "bottom"]].set_visible(False)
