"""A posterior, and what follows from its draws."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from compartmental.analysis.fitting.result import Projection
from compartmental.analysis.inference.projecting import projected
from compartmental.analysis.inference.target import Target
from compartmental.analysis.sweeps.sweeping import sweep
from compartmental.blocks.expressions import as_number
from compartmental.blocks.marks import names_in
from compartmental.core import AnyModel, calendar_of
from compartmental.engine.progress import Progress
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError, RunWarning, require, unknown_name, warn
from compartmental.files import PathLike
from compartmental.formats.tables.clock import Clock
from compartmental.measures import Measure, as_measure
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_ONCE = 1024


@attrs.frozen(eq=False, repr=False)
class Posterior:
    """What `Model.infer` returns. Print it to read it.

    Attributes:
        draws: A row for each draw, one chain after another, and a column for each unknown. The
            noise of the column `cases` is `cases_sd`, or `cases_dispersion` for 1/size.
        model: The model at the draw that lies nearest the middle.
        converged: Whether the chains agree, have stopped drifting and hold enough draws.
        divergences: At how many of the values proposed after the warm-up the model failed to run.
        warnings: Every reason not to take the draws at their word.
    """

    draws: pd.DataFrame
    model: AnyModel
    chains: int
    converged: bool
    divergences: int
    warnings: list[str]
    _diagnostics: pd.DataFrame
    _target: Target
    _clock: Clock

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each unknown: the mean, deviation, median, central interval and diagnostics."""
        if not 0 < (share := as_number(level, "level")) < 1:
            raise ModelError(f"level must lie between 0 and 1, but got {share:g}.")
        columns = {
            "mean": self.draws.mean(),
            "sd": self.draws.std(),
            "median": self.draws.median(),
            "low": self.draws.quantile((1 - share) / 2),
            "high": self.draws.quantile((1 + share) / 2),
        }
        return pd.DataFrame(columns).join(self._diagnostics).rename_axis("name")

    def measure(
        self,
        measure: Measure,
        until: Any = None,
        *,
        executor: Any = None,
        progress: Progress = None,
    ) -> Array:
        """A measure at each draw, such as `cm.R0()`. It is NaN, with a warning, where it fails.

        Args:
            until: Where a run ends, in the data's time. By default, with the data.
        """
        problem = self._target.problem
        end = problem.request.end if until is None else self.model_time(until)
        points = self.draws[problem.unknowns.names]
        chosen, options = as_measure(measure), {"times": None}
        found = sweep(self.model, points, chosen, end, executor, None, progress, options)
        if found.failures:
            warn(
                f"{measure.label} failed at {len(found.failures):,} of {len(points):,} draws, and "
                f"is NaN there. The first: {next(iter(found.failures.values()))}",
                RunWarning,
            )
        return found.values

    def model_time(self, time: Any) -> float:
        """The model's time at one of the data's, such as a year or a date."""
        return self._clock.to_model(time)

    def project(
        self,
        until: Any = None,
        *,
        times: Iterable[Any] | None = None,
        scenario: Any = None,
        show: str | Iterable[str] | None = None,
        samples: int = 400,
        level: float = 0.95,
    ) -> Projection:
        """Run the model on at `samples` of the draws. The arguments are those of `Fit.project`.

        The projection's own path is the median at each time. Every scenario takes the same draws.
        """
        asked = until, times, scenario, show, samples, level
        return projected(self._target, self.draws.to_numpy(), self._clock, self.warnings, asked)

    def plot(self, names: str | Iterable[str] | None = None) -> Figure:
        """For each unknown, a histogram of its draws under the curve of its prior."""
        from compartmental.render.densities import Density, plot_densities

        priors = {prior.name: prior for prior in self._target.priors}
        shown = []
        for name in priors if names is None else names_in(names):
            if name not in priors:
                raise ModelError(unknown_name("unknown", name, priors))
            prior, draws = priors[name], self.draws[name].to_numpy()
            first, last = np.quantile(draws, [0.001, 0.995])
            least, most = prior.quantile([0.01, 0.95])
            reach = last - first  # a vague prior would squeeze the draws into one bar
            low, high = np.clip([least, most], [first - reach, last], [first, last + reach])
            grid = np.linspace(max(low, prior.low), min(high, prior.high), 300)
            shown.append(Density(name, draws, grid, prior.density(grid)))
        return plot_densities(shown)

    def to_arviz(self) -> Any:
        """The draws, the data and each observation's log likelihood, as ArviZ takes them."""
        arviz, target = require("arviz", "bayes"), self._target
        values, series = self.draws.to_numpy(), target.problem.series
        with np.errstate(all="ignore"):
            parts = [
                target.log_densities(values[at : at + _AT_ONCE])[0]
                for at in range(0, len(values), _AT_ONCE)
            ]
        # NetCDF keeps the slash for its own groups.
        unknowns = [name.replace("/", "_") for name in self.draws]
        columns = [each.column.replace("/", "_") for each in series]
        groups = {
            "posterior": dict(
                zip(unknowns, values.T.reshape(len(unknowns), self.chains, -1), strict=True)
            ),
            "log_likelihood": {
                column: np.concatenate(rows).reshape(self.chains, len(values) // self.chains, -1)
                for column, rows in zip(columns, zip(*parts, strict=True), strict=True)
            },
            "observed_data": {c: each.data for c, each in zip(columns, series, strict=True)},
        }
        dims = {column: [f"{column}_time"] for column in columns}
        coords = {
            dims[column][0]: self._clock.to_data(each.times)
            for column, each in zip(columns, series, strict=True)
        }
        if set(columns) & set(unknowns):  # ArviZ would give both the same dimensions
            dims = coords = {}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims, coords=coords)
        return arviz.from_dict(groups, dims=dims, coords=coords)

    def to_frame(self) -> pd.DataFrame:
        """The draws, by chain and number."""
        numbers = [range(self.chains), range(len(self.draws) // self.chains)]
        return self.draws.set_axis(pd.MultiIndex.from_product(numbers, names=["chain", "draw"]))

    def save(self, path: PathLike) -> Path:
        """Write the draws (.csv) or the plot (.png, .svg or .pdf)."""
        return save_result(self, path)

    def __repr__(self) -> str:
        whole = "{:.0f}".format
        formats = {"ess_bulk": whole, "ess_tail": whole, "r_hat": "{:.3f}".format}
        table = self.summary().rename_axis(None)
        lines = [
            table.to_string(float_format="{:.4g}".format, formatters=formats),
            f"95% intervals, from {len(self.draws):,} draws in {self.chains} chains. "
            f"{self._target.problem.count} observations from {self._clock.name} "
            f"{self._clock.start} as time 0.",
        ]
        for name in self._target.problem.unknowns.dates:
            days = map(calendar_of(self.model).rounded, table.loc[name, ["median", "low", "high"]])
            lines.append("{} is {:%Y-%m-%d} ({:%Y-%m-%d} to {:%Y-%m-%d})".format(name, *days))
        return "\n".join([*lines, *[f"Warning: {warning}" for warning in self.warnings]])
