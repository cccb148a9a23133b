"""What all plots share: a colour-blind-safe look, panels, and users' text kept as text."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import matplotlib.pyplot as plt
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import ScalarFormatter

from compartmental.dates import Calendar

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"]
_UNITS = {2: (1e6, "M"), 3: (1e9, "bn"), 4: (1e12, "tn")}  # by the power of a thousand
_STYLE: Any = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":", "-."]) * cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.title_fontsize": 9,
    "lines.linewidth": 1.6,
}


class _ShownOnce(Figure):
    """Jupyter would show a figure both as a cell's result and as one that is still open."""

    def _ipython_display_(self) -> None:
        from IPython.display import display

        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        display({"image/png": picture.getvalue(), "text/plain": repr(self)}, raw=True)
        plt.close(self)


@contextmanager
def panels(
    count: int = 1, ax: Axes | None = None, size: tuple[float, float] | None = None
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with `count` panels to draw in, or the user's own axes."""
    if ax is None:
        # Load the backend now, or leaving the context would undo the settings that it makes.
        plt.draw_if_interactive()  # type: ignore[no-untyped-call]
    with plt.rc_context(_STYLE):
        if ax is not None:
            yield cast(Figure, ax.figure), [ax]
            _shorten_ticks([ax])
            return
        columns = count if count < 3 else 2 if count == 4 else 3
        rows = math.ceil(count / columns)
        width, height = size or ((6.0, 3.8) if count == 1 else (3.7, 2.7))
        figure = plt.figure(
            figsize=(width * columns, height * rows), layout="constrained", FigureClass=_ShownOnce
        )
        yield figure, [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
        _shorten_ticks(figure.axes)


class _InMillions(ScalarFormatter):
    """Writes 150M on a tick, in place of 1.5 with a 1e8 in the corner that is easy to miss."""

    def _unit(self) -> tuple[float, str] | None:
        largest = max(map(abs, cast(Axis, self.axis).get_view_interval()))
        return _UNITS.get(int(math.log10(largest or 1) // 3))

    def __call__(self, x: float, pos: int | None = None) -> str:
        if (unit := self._unit()) is None:
            return super().__call__(x, pos)
        return self.fix_minus(f"{round(x / unit[0], 10):.12g}{unit[1]}") if x else "0"

    def get_offset(self) -> str:
        return "" if self._unit() else super().get_offset()


def _shorten_ticks(axes: Sequence[Axes]) -> None:
    for axis in (axis for panel in axes for axis in (panel.xaxis, panel.yaxis)):
        if type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(_InMillions())


def plain(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def with_unit(label: str, unit: str | None) -> str:
    return plain(f"{label} ({unit})" if unit else label)


def label_time(panel: Axes, calendar: Calendar) -> None:
    panel.set_xlabel(plain(calendar.label))
    if calendar.start:
        mark_dates(panel)


def mark_dates(panel: Axes) -> None:
    """Few and short ticks, which fit under a small panel."""
    locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def described(name: str, description: str) -> str:
    """Such as "I: infectious". A long description is cut short."""
    meaning = textwrap.shorten(description, 52, placeholder=" ...")
    return plain(f"{name}: {meaning}" if meaning not in ("", "...", name) else name)


def stratum_styles(count: int) -> list[dict[str, Any]]:
    """Strata beyond the palette are usually bands of age, so their colours run in order."""
    if count <= len(COLOURS):
        return [{}] * count
    shades = [colormaps["viridis"](0.92 * at / (count - 1)) for at in range(count)]
    return [{"color": shade, "linestyle": "-"} for shade in shades]


def add_legend(ax: Axes, texts: Sequence[str] = (), **options: Any) -> None:
    """`texts` take the place of the labels of the last lines."""
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    labels = [str(line.get_label()) for line in lines[: len(lines) - len(texts)]]
    ax.legend(lines, [*labels, *texts], **options)


def to_bytes(figure: Figure, kind: str) -> bytes:
    """Draw a figure as "svg", "png" or "pdf", and let it go."""
    picture = io.BytesIO()
    anonymous = {"Date": None, "Creator": None, "Format": None, "Type": None}
    with plt.rc_context({"svg.hashsalt": "compartmental"}):
        if (layout := figure.get_layout_engine()) is not None:
            layout.execute(figure)
            figure.set_layout_engine(None)  # or saving would draw everything twice
        figure.savefig(picture, format=kind, dpi=150, metadata=anonymous if kind == "svg" else None)
    plt.close(figure)
    return picture.getvalue()
