"""A fit, and projections from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from compartmental.core import AnyModel, calendar_of
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError, listed, unknown_name
from compartmental.files import PathLike
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartmental.analysis.fitting.future_data import FutureData
    from compartmental.formats.tables.clock import Clock


@attrs.frozen(eq=False, repr=False)
class Projection:
    """A fitted model run on. `projection["deaths"]` is the best fit, or a posterior's median.

    Its bands show what the data leave open about the values. With `of="data"` they hold the
    noise of an observation too. Both take the model's structure to be right.

    Attributes:
        t: The times, as the data count them.
        draws: For each quantity, a path (row) for each set of values that the data allow.
        warnings: Those of the fit, and which fixed values the band depends on.
    """

    t: Any
    best: dict[str, Array]
    draws: dict[str, Array]
    level: float
    warnings: list[str]
    _observed: dict[str, tuple[Any, Array]]
    _time_name: str
    _future: dict[str, FutureData] = attrs.field(factory=dict)

    def __getitem__(self, name: str) -> Array:
        if name not in self.best:
            raise ModelError(unknown_name("projected quantity", name, self.best))
        return self.best[name]

    def band(self, name: str, *, of: str = "model", tested: Any = None) -> tuple[Array, Array]:
        """The low and high edges, between which `level` of the draws lie.

        Args:
            of: `"model"` for the expected value, or `"data"` for a future observation of a column.
            tested: For the data of a `Proportion`, how many will be tested: a number, or one for
                each time.
        """
        best = self[name]
        if of not in ("model", "data"):
            raise ModelError(f"of must be 'model' or 'data', but got {of!r}.")
        if of == "data":
            if name not in self._future:
                raise ModelError(
                    f"{name!r} was not observed, so its noise is not known. A band of data is for "
                    f"an observed column: {listed(self._future, 6)}."
                )
            return self._future[name].band(self.draws[name], self.level, tested)
        if tested is not None:
            raise ModelError("tested= is for a band of data. Pass of='data' too.")
        low, high = np.quantile(
            self.draws[name], [(1 - self.level) / 2, (1 + self.level) / 2], axis=0
        )
        return np.minimum(low, best), np.maximum(high, best)

    def to_frame(self, *, of: str = "model", tested: Any = None) -> pd.DataFrame:
        """Each quantity with the edges of its `band`."""
        import pandas as pd

        columns = {
            f"{name}{suffix}": values
            for name in self.best
            for suffix, values in zip(
                ("", "_low", "_high"),
                (self[name], *self.band(name, of=of, tested=tested)),
                strict=True,
            )
        }
        return pd.DataFrame(columns, pd.Index(self.t, name=self._time_name))

    def plot(
        self,
        *,
        ax: Axes | None = None,
        label: str = "projection",
        of: str = "model",
        tested: Any = None,
    ) -> Figure:
        """Each quantity with its band and data. Draw several scenarios on one `ax` by `label`."""
        from compartmental.render.bands import Band, plot_bands

        bands = [
            Band(n, self[n], *self.band(n, of=of, tested=tested), self._observed.get(n))
            for n in self.best
        ]
        label += f", {self.level:.0%} band" + " of data" * (of == "data")
        return plot_bands(self.t, bands, self._time_name, label, ax)

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf)."""
        return save_result(self, path)

    def __repr__(self) -> str:
        ending = self.to_frame().tail(1).to_string(float_format=lambda x: f"{x:.6g}")
        return "\n".join([ending, *[f"Warning: {warning}" for warning in self.warnings]])


@attrs.frozen(eq=False, repr=False)
class Fit:
    """What `Model.fit` returns. Print it to read it.

    Attributes:
        model: The model at the fitted values.
        intervals: A 95% confidence interval for each.
        correlations: Between the estimates, on the scales on which they were fitted.
        aic: Akaike's criterion, which counts the noise's own parameters too.
        noise: For each series, the standard deviation of its normal or relative errors, or its
            negative binomial size.
        warnings: Every reason not to take the fit at its word.
        residuals: A row for each observation, with its fitted value. A count has the time at which
            its interval ends.
        dates: The values of the parameters that were given as dates.
    """

    model: AnyModel
    values: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlations: pd.DataFrame
    log_likelihood: float
    aic: float
    noise: dict[str, float]
    converged: bool
    starts: int
    failed_starts: int
    warnings: list[str]
    residuals: pd.DataFrame
    dates: dict[str, pd.Timestamp]
    _clock: Clock
    _profile: Callable[[int], tuple[float, float]]
    _project: Callable[..., Projection]

    def model_time(self, time: Any) -> float:
        """The model's time at one of the data's, such as a year or a date."""
        return self._clock.to_model(time)

    def profile(self, *names: str) -> dict[str, tuple[float, float]]:
        """95% intervals by profile likelihood, which stay right where the likelihood is skewed."""
        order = list(self.values)
        for name in set(names) - set(order):
            raise ModelError(unknown_name("free value", name, order))
        return {name: self._profile(order.index(name)) for name in names or order}

    def project(
        self,
        until: Any = None,
        *,
        times: Iterable[Any] | None = None,
        scenario: Any = None,
        show: str | Iterable[str] | None = None,
        samples: int = 200,
        level: float = 0.95,
    ) -> Projection:
        """Run the fit on to `until`, in the data's time, with a band.

        Args:
            scenario: An intervention, a function from model to model, or a list of them. Their
                times are dates, or the model's: see `model_time`.
            show: Observed columns, or anything in the model. By default, the columns.
        """
        return self._project(until, times, scenario, show, samples, level)

    def to_frame(self) -> pd.DataFrame:
        """Each value with its interval."""
        import pandas as pd

        rows = {name: (value, *self.intervals[name]) for name, value in self.values.items()}
        return pd.DataFrame.from_dict(
            rows, orient="index", columns=["value", "low", "high"]
        ).rename_axis("name")

    def plot(self) -> Figure:
        """For each series, the data and the fit, above the standardised residuals."""
        from compartmental.render.bands import Band, plot_fit

        curves = self.project(samples=60)
        bands, misses = [], []
        for name, rows in self.residuals.groupby("series", sort=False):
            bands.append(Band(name, curves[name], *curves.band(name), curves._observed[name]))
            misses.append(rows["standardised"].to_numpy())
        return plot_fit(curves.t, bands, misses, self._clock.name)

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf)."""
        return save_result(self, path)

    def __repr__(self) -> str:
        table = self.to_frame().rename_axis(None).to_string(float_format=lambda x: f"{x:.6g}")
        summary = (
            f"95% intervals. {len(self.residuals)} observations from {self._clock.name} "
            f"{str(self._clock.start).removesuffix(' 00:00:00')} as time 0. Log-likelihood "
            f"{self.log_likelihood:.6g}, AIC {self.aic:.6g}."
        )
        for name, date in self.dates.items():
            ends = [x for x in self.intervals[name] if abs(x) < 1e5]
            span = " to ".join(f"{calendar_of(self.model).rounded(x):%Y-%m-%d}" for x in ends)
            table += f"\n{name} is {date:%Y-%m-%d}" + f" ({span})" * (len(ends) == 2)
        return "\n".join([table, summary, *[f"Warning: {warning}" for warning in self.warnings]])
