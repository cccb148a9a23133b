"""Posteriors beside their priors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from compartmental.equations.evaluation import Array
from compartmental.render.figures import COLOURS, panels, plain

_BARS = 40


class Density(NamedTuple):
    name: str
    draws: Array
    grid: Array
    prior: Array


def plot_densities(densities: Sequence[Density]) -> Figure:
    with panels(len(densities), size=(3.2, 2.3) if len(densities) > 1 else None) as (figure, axes):
        for panel, (name, draws, grid, prior) in zip(axes, densities, strict=True):
            counts, edges = np.histogram(draws, _BARS, tuple(np.quantile(draws, [0.001, 0.995])))
            heights = counts / (len(draws) * np.diff(edges))
            panel.stairs(heights, edges, fill=True, color=COLOURS[0], alpha=0.6, label="posterior")
            panel.plot(grid, prior, color=COLOURS[1], label="prior")
            panel.set(xlabel=plain(name), ylabel="density", yticks=[])
            panel.set_ylim(0, 1.1 * max(heights.max(), float(np.quantile(prior, 0.95))))
            panel.xaxis.set_major_locator(MaxNLocator(5))
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure
