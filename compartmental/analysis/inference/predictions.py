"""What a model predicts for the data at many sets of values, side by side where it can."""

from __future__ import annotations

import threading
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from compartmental.analysis.fitting.likelihood import Problem
from compartmental.blocks.quantities import Compartment
from compartmental.core import given_of, settling_of, system_of
from compartmental.engine.compiled.course_batch import CourseBatch, courses_for
from compartmental.engine.compiled.jit import Declined
from compartmental.engine.stepping import Tolerances
from compartmental.equations.delays import past_nodes
from compartmental.equations.evaluation import Array
from compartmental.equations.values import slots_by_name
from compartmental.errors import CompartmentalError, ModelWarning, held_warnings

_TOLERANCES = Tolerances(1e-6)
_AGREE = 1e-4


class Predictor:
    """The rows of `values` are sets of values. `in_lanes` says whether they are run together."""

    def __init__(self, problem: Problem, trials: Array) -> None:
        """Lanes are used only if they agree with single runs at the values in `trials`."""
        self.problem = problem
        self.in_lanes = False
        if (together := self._together(trials)) is not None:
            alone = self(trials)[0]
            with np.errstate(all="ignore"):
                self.in_lanes = not any(
                    (np.abs(a - b) > _AGREE * np.abs(a).max(axis=1, keepdims=True)).any()
                    for a, b in zip(alone, together, strict=True)
                )

    def __call__(self, values: Array) -> tuple[list[Array], list[str]]:
        """For each series a row for each set, with NaN where a run fails; and why each failed."""
        means = self._together(values) if self.in_lanes else None
        if means is None:
            means = [np.full((len(values), len(each.data)), np.nan) for each in self.problem.series]
        reasons = []
        for at in np.flatnonzero(np.isnan(sum(mean.sum(axis=1) for mean in means))):
            try:
                with held_warnings(ModelWarning):
                    for mean, row in zip(means, self.problem.predict(values[at]), strict=True):
                        mean[at] = row
            except CompartmentalError as error:
                reasons.append(str(error))
        return means, reasons

    def _together(self, values: Array) -> list[Array] | None:
        observer, names = self.problem.observer, self.problem.unknowns.names
        if (batch := self._batch) is None:
            return None
        system, times = system_of(observer.model), observer.times
        given: list[Any] = list(given_of(observer.model))
        for name, slots in slots_by_name(system, names).items():
            for slot in slots:
                given[slot] = values[:, names.index(name)].copy()
        span = 0.0, float(times[-1])
        outcome = batch.run(given, len(values), span, _TOLERANCES, threading.Event())
        paths = outcome.values.reshape(-1, len(times), len(values))
        means = [observer.read(at, path).T for at, path in enumerate(paths)]
        for each, mean in zip(self.problem.series, means, strict=True):
            if each.trials is not None:  # a single run says why a share is above 1
                mean[(mean > each.trials).any(axis=1)] = np.nan
        return means

    def __getstate__(self) -> dict[str, Any]:
        """Machine code stays behind."""
        return {key: value for key, value in vars(self).items() if key != "_batch"}

    @cached_property
    def _batch(self) -> CourseBatch | None:
        observer = self.problem.observer
        system = system_of(observer.model)
        groups = map(system.blueprint.settable, self.problem.unknowns.names)
        if (
            observer.request.engine == "scipy"
            or settling_of(observer.model) is not None
            or system.cached(past_nodes)
            or any(len(group) > 1 and isinstance(group[0], Compartment) for group in groups)
        ):
            return None
        with suppress(Declined):
            return courses_for(system, list(map(system.observed, observer.outputs)), observer.times)
        return None
