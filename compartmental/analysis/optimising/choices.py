"""What may be chosen. A *point* has a number from 0 to 1 for each constant and each piece."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.optimising.control import (
    Control,
    edges_of,
    leaves_of,
    ready_for_course,
    refuse_forcing,
    refuse_lost_course,
    unbracketed,
    with_course,
)
from compartmental.analysis.optimising.one_stratum import with_parameters_divided
from compartmental.analysis.optimising.settings import (
    Settings,
    check_setting,
    settings_called,
    with_interventions,
)
from compartmental.blocks.block import name_of
from compartmental.blocks.expressions import Dated
from compartmental.blocks.quantities import (
    UNBOUNDED,
    Level,
    Parameter,
    as_interval,
    bounds_of,
    present_value,
)
from compartmental.core import Core, calendar_of, system_of
from compartmental.dates import is_date
from compartmental.engine.trajectory import Request
from compartmental.engine.variational.timing import sources_of_times
from compartmental.equations.evaluation import Array
from compartmental.erasing import warn_of_erasure
from compartmental.errors import CompartmentalError, ModelError, held_warnings
from compartmental.gradients import with_settings


class Choice(NamedTuple):
    """One entry of `over`.

    Attributes:
        target: The name that stands for it in the model that is searched.
        own: The value that it has in the user's model.
        edges: Those of the pieces, if it is a control.
        settings: Where it lies, if that is in an intervention.
    """

    name: str
    target: str
    low: float
    high: float
    own: float
    is_date: bool
    edges: Array | None = None
    settings: Settings | None = None

    @property
    def size(self) -> int:
        return 1 if self.edges is None else len(self.edges) - 1


class Choices:
    """Gives the model at any point.

    Attributes:
        searched: The model with a parameter for each piece and each setting, so that one compiled
            system serves every point. `names` has what to set in it for each number of a point.
        places: Where each choice lies in a point.
    """

    def __init__(self, model: Core, over: Any, request: Request | None) -> None:
        if not isinstance(over, Mapping) or not over:
            raise ModelError(
                f"over must be {{name: (low, high) or cm.Control(low, high)}}, but got {over!r}."
            )
        model = with_parameters_divided(model, map(name_of, over), request)
        self._model, self._start = model, request.start if request else 0.0
        self.all = [_read(model, name_of(key), given, request) for key, given in over.items()]
        _refuse_overlaps(model, self.all)
        counts = [each.size for each in self.all]
        ends = np.cumsum(counts).tolist()
        self.places = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]
        rows = np.repeat([(x.low, x.high, x.own) for x in self.all], counts, axis=0)
        self.low, self.high, own = rows.T
        self.own: Array = ((own - self.low) / (self.high - self.low)).clip(0, 1)
        self.is_piece = np.repeat([each.edges is not None for each in self.all], counts)
        self.names = [
            model.unused_name(f"piece {at} of {unbracketed(each.name)}")
            if each.edges is not None
            else each.target
            for each in self.all
            for at in range(each.size)
        ]
        pieces = zip(self.names, self.low.tolist(), strict=True)
        stand_ins = [Parameter(name, x, bounds=UNBOUNDED) for name, x in pieces]
        self.searched = self._with_courses(self._with_stand_ins({}), stand_ins)
        self.used = [name for name in self.names if name in self.searched]

    @cached_property
    def has_times(self) -> bool:
        """Whether some are times, which may matter only within a brief window."""
        system = system_of(self.searched)
        leaves = [leaf for name in self.used for leaf in leaves_of(system, name)]
        return not system.cached(sources_of_times).isdisjoint(leaves)

    def values(self, point: Array) -> Array:
        return np.asarray(((1 - point) * self.low + point * self.high).clip(self.low, self.high))

    def model_at(self, point: Array) -> Core:
        values = zip(self.names, self.values(point).tolist(), strict=True)
        return with_settings(self.searched, {n: x for n, x in values if n in self.searched})

    def finished(self, point: Array) -> Core:
        """The model at a point, as it would be written by hand: with numbers, and with dates."""
        values = self.values(point).tolist()
        constants = {
            each.name: self._model.date_of(values[at.start]) if each.is_date else values[at.start]
            for each, at in zip(self.all, self.places, strict=True)
            if each.edges is None
        }
        with held_warnings():  # they were raised as the searched model was made
            model = self._with_stand_ins({})
            with suppress(ModelError):  # such as an end before the start, which never acts
                model = self._with_stand_ins(constants)
            model = self._with_courses(model, values)
            left = {x.target: constants[x.name] for x in self.all if x.name in constants}
            return with_settings(model, {name: x for name, x in left.items() if name in model})

    def _with_stand_ins(self, numbers: Mapping[str, Any]) -> Core:
        """With a parameter for each setting, but for those that are given numbers."""
        values = {
            each.settings: numbers.get(each.name, _stand_in(each))
            for each in self.all
            if each.settings
        }
        try:
            return with_interventions(self._model, values)
        except TypeError as error:
            raise ModelError(
                "To be optimised, a setting must be able to take a cm.Parameter, but apply failed "
                f"with one: {error}"
            ) from error

    def _with_courses(self, model: Core, values: list[Any]) -> Core:
        for each, place in zip(self.all, self.places, strict=True):
            if each.edges is not None:
                model = ready_for_course(model, each.target, float(each.edges[0]))
                before = model
                model = with_course(model, each.target, each.edges, values[place], self._start)
                refuse_lost_course(before, model, each.name)
        return model


def _stand_in(choice: Choice) -> Parameter:
    bounds = min(choice.low, choice.own), max(choice.high, choice.own)
    return Parameter(choice.target, choice.own, bounds=bounds)


def _read(model: Core, name: Any, given: Any, request: Request | None) -> Choice:
    if not isinstance(name, str):
        raise ModelError(f"The keys of over must be names, but one is {name!r}.")
    calendar, edges = calendar_of(model), None
    if isinstance(given, Control):
        if request is None:
            raise ModelError(f"The Control of {name!r} needs until=, or a model with a horizon.")
        given, edges = (given.low, given.high), edges_of(given, request, calendar)
    low, high = as_interval(calendar.times(given), f"The bounds of {name!r}")
    has_dates = any(map(is_date, given))
    if name not in model:
        settings = settings_called(model, name, request)
        for bound in (low, high):
            check_setting(model, settings, bound)
        present = settings.present
        if was_dated := isinstance(present, Dated):
            present = calendar.time(str(present))
        own = (low + high) / 2 if present is None else present_value(present)
        target = model.unused_name(unbracketed(name))
        return Choice(name, target, low, high, own, has_dates or was_dated, edges, settings)
    refuse_forcing(model, name)
    warn_of_erasure(model, [name], "The choice of", "let over name")
    blocks = [model[block.name] for block in system_of(model).blueprint.settable(name)]
    for block in blocks:
        least, most = bounds_of(block)
        if low < least or high > most:
            raise ModelError(
                f"The bounds of {name!r}, {low:g} to {high:g}, must lie within its own, {least:g} "
                f"to {most:g}. Narrow them, or give it wider bounds in the model."
            )
    if isinstance(first := blocks[0], Parameter):
        own = float(np.mean([model.values[block.name] for block in blocks]))
        return Choice(
            name, name, low, high, own, has_dates or isinstance(first.value, Dated), edges
        )
    own = low
    with suppress(CompartmentalError):  # the present values may have no equilibrium to start at
        initial = model.initial
        own = math.fsum(initial[block.name] for block in blocks)
    own /= len(blocks) if isinstance(first, Level) else 1
    return Choice(name, name, low, high, own, False, edges)


def _refuse_overlaps(model: Core, choices: list[Choice]) -> None:
    owners: dict[object, str] = {}
    wholes: dict[object, str] = {
        (x.settings.place, path): x.name
        for x in choices
        if x.settings
        for path, _ in x.settings.spread
    }
    for each in choices:
        if each.settings:
            parts: list[object] = [(each.settings.place, path) for path in each.settings.paths]
        else:
            parts = [block.name for block in system_of(model).blueprint.settable(each.name)]
        for part in parts:
            if owner := owners.get(part) or wholes.get(part):
                raise ModelError(
                    f"{owner!r} and {each.name!r} set the same value. In over, name the "
                    "whole or its strata, but not both."
                )
            owners[part] = each.name
