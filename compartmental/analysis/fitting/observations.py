"""The observed series, and what a model predicts for them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.block import Block, Quantity
from compartmental.blocks.flows import Flow
from compartmental.blocks.quantities import Compartment
from compartmental.core import Core, given_of, run_of, system_of, with_recipe
from compartmental.edits.recipe import Recipe
from compartmental.engine.stepping import Tolerances
from compartmental.engine.trajectory import make_request
from compartmental.engine.variational.solving import Reading
from compartmental.equations.delays import past_nodes
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.values import Written
from compartmental.errors import CompartmentalError, DataError, ModelError
from compartmental.formats.tables.clock import Clock
from compartmental.formats.tables.reader import numbers_in
from compartmental.gradients import Gradients, beats_differences
from compartmental.measures import Incidence
from compartmental.network.blueprint import Blueprint
from compartmental.network.tallies import rate_counted

RTOL = 1e-9
_MOST_DELAYS = 1000
"""In the span of the data. A start that drifts to a far shorter delay would take minutes."""


class Series(NamedTuple):
    """One column: a quantity at `times`, or a count from each of `since` to each of `times`."""

    column: str
    name: str
    times: Array
    since: Array | None
    data: Array


def read_series(
    model: Core, table: Any, clock: Clock, observe: object
) -> tuple[list[Series], list[str], list[str]]:
    """The series, notes on the rows that are left out, and doubts about what was assumed."""
    if not isinstance(observe, Mapping) or not observe:
        raise ModelError(
            f'observe maps columns to the model, as in {{"cases": "I"}}, but got {observe!r}.'
        )
    order = np.argsort(clock.times, kind="stable")
    times = clock.times[order]
    notes, doubts = [], list(clock.notes)
    if early := int((times < 0).sum()):
        notes.append(f"{early} of {len(times)} rows are before the start, and are left out.")
    found = []
    for column, target in observe.items():
        if not isinstance(target, str | Block | Incidence):
            raise ModelError(
                f"Column {column!r} must be matched with one name, but got "
                f"{target!r}. For a sum or "
                "a share of flows, add an Observable of their fluxes and "
                "observe cm.Incidence(name)."
            )
        name = target.name if isinstance(target, Block | Incidence) else target
        blocks = system_of(model).blueprint.select(name, "quantity or flow", Quantity, Flow)
        data, since = numbers_in(table, column)[order], None
        used = ~np.isnan(data) & (times >= 0)
        if isinstance(target, Incidence) or isinstance(blocks[0], Flow):
            since = _interval_starts(times, getattr(target, "interval", None))
            if (cut := used & ((since < 0) | (since >= times))).any():
                notes.append(
                    f"The first count in {column!r} is of a time before the start, and is left out."
                )
            used &= ~cut
            widths = (times - since)[used]
            if (
                len(widths) > 2
                and (np.diff(times[used]) > 1.5 * widths[1:]).all()
                and getattr(target, "interval", None) is None
            ):
                doubts.append(
                    f"Each count in {column!r} is taken to begin at the blank row before it. If it "
                    "runs from the last count, use cm.Incidence(name, interval=...)."
                )
            if len(widths) > 1 and since[used][0] == 0 and widths[0] > 1.5 * widths[1:].max():
                doubts.append(
                    f"The first count in {column!r} is taken to cover all {widths[0]:g} time units "
                    "since the start. If it does not, use cm.Incidence(name, interval=...)."
                )
        if not used.any():
            raise DataError(f"Column {column!r} has no values from the start on.")
        found.append(
            Series(column, name, times[used], None if since is None else since[used], data[used])
        )
    return found, notes, doubts


def _interval_starts(times: Array, interval: float | None) -> Array:
    """Each count runs from the row before it, whether or not that row has a value."""
    if interval is not None:
        return np.where(np.abs(times - interval) < 1e-9 * interval, 0.0, times - interval)
    distinct = np.unique(times)
    return np.append(0.0, distinct)[np.searchsorted(distinct, times)]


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
        moments = [s.times for s in series] + [s.since for s in series if s.since is not None]
        self.times = np.unique(np.concatenate([[0.0], *moments]))
        self.request = make_request(None, self.times, rtol=RTOL)
        first = _shortest_delay(model)
        self._least_delay = min(first / 10, self.times[-1] / _MOST_DELAYS) if first < np.inf else 0

    def __call__(self, model: Core) -> list[Array]:
        """The prediction for each series, from a model made from `self.model`."""
        if self._least_delay and _shortest_delay(model) < self._least_delay:
            raise ModelError(f"A fit tries no delay below {self._least_delay:.3g}.")
        run = run_of(model, self.request)
        return self._observed(run[output] for output in self._outputs)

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
                return self._observed(means), np.hstack(self._observed(slopes)).T
        return None

    def _observed(self, outputs: Iterable[Array]) -> list[Array]:
        """Each output has time as its last axis."""
        predictions = []
        for each, values in zip(self._series, outputs, strict=True):
            at_end = values[..., self.times.searchsorted(each.times)]
            predictions.append(
                at_end
                if each.since is None
                else at_end - values[..., self.times.searchsorted(each.since)]
            )
        return predictions

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_gradients": {}}
