"""A plot that is laid out once, and then drawn again and again with new numbers."""

from __future__ import annotations

import io
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imsave

from compartmental.dates import Calendar
from compartmental.equations.evaluation import Array
from compartmental.render.curves import Curve, lifetime_of, plot_curves
from compartmental.render.figures import plain

_DPI = 110


class LivePlot:
    """The first curves stay as faint lines, to show what has changed."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar
        self._first: dict[str, float] = {}

    def _lay_out(self, times: Array, curves: Sequence[Curve]) -> None:
        self.figure = plot_curves(times, curves, "", self._calendar)
        plt.close(self.figure)  # or a notebook would show it a second time
        self._canvas = FigureCanvasAgg(self.figure)
        self._first = {plain(curve.name): lifetime_of(times, curve) for curve in curves}
        self._lines = [(ax, list(ax.lines)) for ax in self.figure.axes]
        for ax, lines in self._lines:
            for line in lines:
                ax.plot(*line.get_data(), "-", color=line.get_color(), alpha=0.3, linewidth=1)
            ax.ticklabel_format(axis="y", scilimits=(-3, 5))
            ax.locator_params("y" if self._calendar.start else "both", nbins=5)
        self.figure.set_dpi(_DPI)
        self.figure.set_layout_engine("constrained", w_pad=0.16, h_pad=0.08)  # for longer ticks
        self.figure.draw_without_rendering()
        self.figure.set_layout_engine("none")

    def redrawn(self, times: Array, curves: Sequence[Curve]) -> bytes:
        """As PNG. A curve that is missing is left blank."""
        now = {plain(curve.name): curve for curve in curves}
        if now.keys() - self._first.keys():
            self._lay_out(times, curves)
        shown = self._calendar.shown(times)
        for ax, lines in self._lines:
            spans = []
            for line in lines:
                curve = now.get(name := str(line.get_label()))
                line.set_data(shown, times * np.nan if curve is None else curve.values)
                spans += [self._first[name], 0.0 if curve is None else lifetime_of(times, curve)]
            ax.relim()
            ax.autoscale_view(scalex=False)
            ax.set_xlim(*self._calendar.shown([times[0], times[0] + max(spans)]))
        self._canvas.draw()  # type: ignore[no-untyped-call]
        picture = io.BytesIO()
        pixels = np.asarray(self._canvas.buffer_rgba())  # type: ignore[no-untyped-call]
        imsave(picture, pixels, format="png", pil_kwargs={"compress_level": 1})
        return picture.getvalue()
