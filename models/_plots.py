"""The one kind of figure that most studies share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import compartmental as cm


def family(
    study: cm.Study,
    model: cm.Model,
    parameter: str,
    values: Iterable[float],
    shown: Sequence[str],
    caption: str,
) -> None:
    """A panel for each shown quantity, with a line for each value of the parameter."""
    with study.panels(caption, len(shown), (4.6, 3.0)) as axes:
        for value in values:
            run = model.with_values({parameter: value}).simulate(points=1401)
            for ax, name in zip(axes, shown, strict=True):
                ax.plot(run.t, run[name], label=f"{parameter} = {value:g}")
        for ax, name in zip(axes, shown, strict=True):
            block = model[name]
            ax.set(xlabel=f"time ({model.time_unit})", ylabel=f"{name} ({block.unit})")
            ax.set_title(block.description, loc="left")
        axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
