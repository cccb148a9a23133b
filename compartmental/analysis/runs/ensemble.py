"""An ensemble of stochastic runs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import attrs
import numpy as np

from compartmental.analysis.runs.readings import Reading, formula_of
from compartmental.analysis.runs.series import StrataChoice, series_of
from compartmental.blocks.block import Block, FrozenMap, name_of
from compartmental.blocks.marks import Place, names_in
from compartmental.dates import Calendar, Moment
from compartmental.engine.trajectory import Request, burn_in
from compartmental.equations.delays import pasts_in
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import System
from compartmental.equations.tape import Node
from compartmental.errors import ModelError
from compartmental.files import PathLike
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Name = str | Block


class Maxima(NamedTuple):
    """By replicate, the greatest value and the first time at which it is reached."""

    value: Array
    time: Array


class Paths(Protocol):
    """Reads the replicates jump by jump."""

    request: Request

    def __call__(self, reading: Reading) -> Array: ...


@attrs.frozen(eq=False, repr=False)
class Ensemble:
    """What `Model.sample` returns. `ensemble["I"]` has a row per replicate and a column per time.

    An observable is NaN in a replicate where it is undefined, such as a share of nobody.

    Attributes:
        seed: The one that was given or drawn. With the same times, it makes the same ensemble.
    """

    t: Array
    seed: int
    method: str
    replicates: int
    _system: System
    _states: dict[int, Array]
    _inputs: list[Any]
    _paths: Paths
    _title: str
    _calendar: Calendar
    _places: Mapping[str, Place] = FrozenMap()

    @property
    def dates(self) -> pd.DatetimeIndex:
        """The output times as dates, if the model has a `start_date`."""
        return self._calendar.dates(self.t)

    def __getitem__(self, name: Name) -> Array:
        return self._values(self._system.observed(name), name)

    def _values(self, node: Node, name: Name) -> Array:
        if pasts_in([node]):
            raise ModelError(
                f"{str(name)!r} depends on the past, through cm.delayed or the flux out of a fixed "
                "stay, and an ensemble keeps no history. To count a flow, use cumulative()."
            )
        try:
            [values] = evaluate_arrays([node], self.t, self._states, self._inputs)
        except KeyError:
            raise ModelError(f"{str(name)!r} was not kept. Add it to keep=[...].") from None
        return np.broadcast_to(values, (self.replicates, len(self.t))).astype(float)

    def __iter__(self) -> Iterator[str]:
        """The compartments that were kept, with strata summed."""
        return iter(self._system.blueprint.summed([self._system.states[at] for at in self._states]))

    def peak(self, name: Name, *, after: Moment | None = None) -> Maxima:
        """Each replicate's highest `value` and its first `time`, wherever the output times fall.

        This, `integral` and `cumulative` run the same paths again, and look at every jump. So they
        take any name, kept or not. `after` leaves out the run before that time.
        """
        return Maxima(*self._read("peak", name, after))

    def integral(self, name: Name, *, after: Moment | None = None) -> Array:
        """In each replicate, how many passed through a flow, or the area under a quantity."""
        return np.asarray(self._read("integral", name, after).sum(axis=0))

    def cumulative(self, name: Name) -> Array:
        """The same by each output time, with a row for each replicate."""
        return self._read("integral", name, None).cumsum(axis=0).T

    def _read(self, kind: str, name: Name, after: Moment | None) -> Array:
        request = self._paths.request._replace(end=float(self.t[-1]))
        since = burn_in(self._calendar.time(after), request)
        formula = formula_of(self._system, name)
        return self._paths(Reading(kind, name_of(name), formula, after=since))

    def mean(self, name: Name) -> Array:
        """The mean over replicates, at each time."""
        return np.asarray(self[name].mean(axis=0))

    def quantile(self, name: Name, q: float | Iterable[float]) -> Array:
        """Quantiles over replicates, at each time; with a row for each if there are several."""
        return _quantiles(self[name], q)

    def band(self, name: Name, level: float = 0.95) -> tuple[Array, Array]:
        """The low and high edges, between which `level` of the replicates lie."""
        low, high = self.quantile(name, [(1 - level) / 2, (1 + level) / 2])
        return low, high

    def extinction(self, names: Name | Iterable[Name] | None = None) -> Array:
        """At each time, the share of replicates in which these, or all the infected, are empty."""
        compartments = self._system.blueprint.compartments
        chosen = (
            [n for n, c in compartments.items() if c.infected] if names is None else names_in(names)
        )
        if not chosen:
            raise ModelError("No compartment is marked as infected. Name those that may die out.")
        return np.asarray(np.all([self[name] == 0 for name in chosen], axis=0).mean(axis=0))

    def extinction_probability(self, names: Name | Iterable[Name] | None = None) -> float:
        """The same, at the last time."""
        return float(self.extinction(names)[-1])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The mean, median and band of each compartment, by time."""
        import pandas as pd

        columns: dict[str, Array] = {}
        for name in self:
            statistics = self.mean(name), self.quantile(name, 0.5), *self.band(name, level)
            columns |= {
                f"{name}_{k}": x
                for k, x in zip(("mean", "median", "low", "high"), statistics, strict=True)
            }
        return pd.DataFrame(columns, pd.Index(self.t, name="t"))

    def to_frame(self) -> pd.DataFrame:
        """A row for each replicate and time."""
        import pandas as pd

        index = pd.MultiIndex.from_product(
            [range(self.replicates), self.t], names=["replicate", "t"]
        )
        return pd.DataFrame(
            {self._system.states[at]: x.ravel() for at, x in self._states.items()}, index
        )

    def plot(
        self,
        *names: Name,
        level: float = 0.95,
        ax: Axes | None = None,
        strata: StrataChoice = None,
    ) -> Figure:
        """The median of each quantity, with a band. `strata` is as for `Run.plot`."""
        from compartmental.render.bands import Band, plot_bands

        shown, levels = names_in(names) or list(self)[:30], [0.5, (1 - level) / 2, (1 + level) / 2]
        bands = []
        for each in series_of(self._system, self._places, shown, strata):
            name = each.whole or each.name
            middle, low, high = _quantiles(self._values(each.node, name), levels)
            meaning = getattr(each.block, "description", "")
            bands.append(Band(name, middle, low, high, None, meaning, each.stratum))
        return plot_bands(
            self._calendar.shown(self.t),
            bands,
            self._calendar.label,
            f"median, {level:.0%} band",
            ax,
        )

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf)."""
        return save_result(self, path)

    def __repr__(self) -> str:
        return (
            f"<Ensemble of {self._title!r}: {self.replicates} replicates at {len(self.t)} times, "
            f"{self.method} method, seed {self.seed}>"
        )


def _quantiles(values: Array, q: float | Iterable[float]) -> Array:
    levels = np.asarray(q, dtype=float)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ModelError(f"A quantile must lie between 0 and 1, but got {q!r}.")
    return np.asarray(np.quantile(values, levels, axis=0))
