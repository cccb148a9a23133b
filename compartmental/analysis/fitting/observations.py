"""The observed series, and what a model predicts for them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.fitting.readout import readout
from compartmental.blocks.flows import Flow
from compartmental.blocks.quantities import Compartment
from compartmental.core import Core, given_of, run_of, system_of, with_recipe
from compartmental.edits.recipe import Recipe
from compartmental.engine.stepping import Tolerances
from compartmental.engine.trajectory import make_request
from compartmental.engine.variational.solving import Reading
from compartmental.equations.delays import past_nodes
from compartmental.equations.evaluation import Array, at_points, evaluate_arrays
from compartmental.equations.values import Written
from compartmental.errors import CompartmentalError, ModelError
from compartmental.gradients import Gradients, beats_differences
from compartmental.network.blueprint import Blueprint
from compartmental.network.tallies import rate_counted

RTOL = 1e-9
_MOST_DELAYS = 1000
"""In the span of the data. A start that drifts to a far shorter delay would take minutes."""


class Series(NamedTuple):
    """One column: a quantity at `times`, or a count from each of `since` to each of `times`.

    Attributes:
        column: Its title, with the labels of its stratum if it has one.
        delay: From an event to its report, as a time or a distribution.
        trials: For a proportion, how many were tested. It is then predicted as a number.
        source: The column of the table, whose `rows` it holds.
        doubt: The warning that these counts may be a running total, which a fit may settle.
    """

    column: str
    name: str
    times: Array
    since: Array | None
    data: Array
    delay: Any = None
    trials: Array | None = None
    source: str = ""
    rows: Any = None
    doubt: str = ""

    @property
    def plotted(self) -> Array:
        """The data on the scale of a projection, which gives a proportion as a share."""
        return self.data if self.trials is None else self.data / self.trials

    def where(self, kept: Any) -> Series:
        return Series(*at_points(self, kept))


def _shortest_delay(model: Core) -> float:
    lags = [past.args[1] for past in system_of(model).cached(past_nodes)]
    return float(min(filter(None, evaluate_arrays(lags, 0.0, (), given_of(model))), default=np.inf))


class Observer:
    """A model with a running total for each counted series, so that one solve gives all."""

    def __init__(self, model: Core, series: list[Series]) -> None:
        blueprint = system_of(model).blueprint
        self._series, self._outputs = series, []
        self._gradients: dict[object, Callable[[tuple[float, ...]], Reading]] = {}
        counters = []
        written = Written(system_of(model), given_of(model)).blueprint
        for at, each in enumerate(series):
            self._outputs.append(
                each.name if each.since is None else blueprint.unused_name(f"count {at}")
            )
            if each.since is not None:
                rate = rate_counted(written, each.name)
                counters.append(Flow({}, {Compartment(self._outputs[-1], signed=True): 1}, rate))
        self.model = model
        if counters:
            self.model = with_recipe(
                model, Recipe(Blueprint([*written.blocks.values(), *counters]))
            )
        readouts = [readout(each.times, each.since, each.delay) for each in series]
        self.times = np.unique(np.concatenate([[0.0], *(moments for moments, _ in readouts)]))
        self._readouts = [(self.times.searchsorted(moments), sums) for moments, sums in readouts]
        self.request = make_request(None, self.times, rtol=RTOL)
        first = _shortest_delay(model)
        self._least_delay = min(first / 10, self.times[-1] / _MOST_DELAYS) if first < np.inf else 0

    def __call__(self, model: Core) -> list[Array]:
        """The prediction for each series, from a model made from `self.model`."""
        if self._least_delay and _shortest_delay(model) < self._least_delay:
            raise ModelError(f"A fit tries no delay below {self._least_delay:.3g}.")
        run = run_of(model, self.request)
        outputs = [run[output] for output in self._outputs]
        for each, values, (places, _) in zip(self._series, outputs, self._readouts, strict=True):
            if each.trials is not None and (most := values[places].max()) > 1 + 1e-6:
                raise ModelError(
                    f"cm.Proportion needs a share from 0 to 1, but {each.name!r} reaches "
                    f"{most:.4g}. Add an Observable that divides it by the population."
                )
        return [self.read(at, values) for at, values in enumerate(outputs)]

    @property
    def outputs(self) -> list[str]:
        """For each series, what `read` takes from a run of `model`."""
        return self._outputs

    def read(self, at: int, values: Array) -> Array:
        """A series, from its output at each of `times`. It is linear, so it takes slopes too."""
        (places, sums), trials = self._readouts[at], self._series[at].trials
        predicted = np.asarray(sums @ values[places])
        return predicted if trials is None else (predicted.T * trials).T

    def with_slopes(
        self, names: list[str], values: Array, rtol: float
    ) -> tuple[list[Array], Array] | None:
        """The predictions, and their Jacobian with a column for each name, if it can be exact."""
        if not beats_differences(self.model, len(names)):
            return None
        key = *names, self.request.engine, rtol
        with suppress(CompartmentalError):
            if key not in self._gradients:
                request = self.request._replace(tolerances=Tolerances(rtol))
                # A search ends by asking again where it has just asked.
                self._gradients[key] = lru_cache(1)(
                    Gradients(self.model, names, self._outputs, request)
                )
            means, slopes, _ = self._gradients[key](tuple(values.tolist()))
            if np.isfinite(slopes).all():
                rows = [self.read(at, each.T) for at, each in enumerate(slopes)]
                return [self.read(at, each) for at, each in enumerate(means)], np.vstack(rows)
        return None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_gradients": {}}
