"""A model's outputs and their exact Jacobian, as a function of some of its values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from compartmental.blocks.quantities import Compartment, Level
from compartmental.core import Core, given_of, sensitivities_of, settling_of, start_of, system_of
from compartmental.directions import directions_of
from compartmental.engine.trajectory import Request
from compartmental.engine.variational.refusals import NoSensitivities, refuse_unsuited
from compartmental.engine.variational.solving import Reading
from compartmental.equations.system import System

_MOST_STATES = 2000


def beats_differences(model: Core, count: int) -> bool:
    """For so many values. Past some size, writing out and recording the equations costs more."""
    return len(system_of(model).states) * (1 + count) <= _MOST_STATES


def with_settings(model: Core, values: Mapping[str, float]) -> Core:
    """Set parameters and initial values alike."""
    initial = {n: x for n, x in values.items() if system_of(model).cached(_is_initial, n)}
    if others := {name: value for name, value in values.items() if name not in initial}:
        model = model.with_values(others)
    return model.with_initial(initial) if initial else model


def _is_initial(system: System, name: str) -> bool:
    return isinstance(system.blueprint.settable(name)[0], Compartment)


class Gradients:
    """For samplers and optimisers. Make it once, and call it with a number for each name.

    A call gives the outputs by output and time, and their slopes by output, name and time. It
    raises what a run at those values would, and issues no warning.

    Raises:
        NoSensitivities: If differences must be taken instead. A call may raise it too.
    """

    def __init__(
        self, model: Core, names: Sequence[str], outputs: Sequence[str], request: Request
    ) -> None:
        system = system_of(model)
        system.cached(refuse_unsuited, ())
        refuse_entangled(model, names)
        self._model, self._names, self._request = model, names, request
        self._outputs = tuple(outputs)
        self._directions = directions_of(system, given_of(model), names)

    def __call__(self, values: Iterable[float]) -> Reading:
        model = with_settings(self._model, dict(zip(self._names, map(float, values), strict=True)))
        directions = self._directions
        if settling_of(model) is not None:  # a total is shared as the settled strata stand
            directions = directions_of(*start_of(model, self._request.start)[:2], self._names)
        return sensitivities_of(model, self._request, directions).of(self._outputs)


def refuse_entangled(model: Core, names: Sequence[str]) -> None:
    """Each name must set its own values, in a way that the others do not change."""
    system, given = system_of(model), given_of(model)
    groups = [system.blueprint.settable(name) for name in names]
    members = [block.name for group in groups for block in group]
    if len(set(members)) < len(members):
        raise NoSensitivities("One of the names stands for a part of another.")
    amounts = [group for group in groups if isinstance(group[0], Compartment)]
    for group in amounts:
        weights = [given[system.slot[block.name]] for block in group]
        if isinstance(group[0], Level) or not any(weights):  # the populations then weigh them
            weights = [math.nan] if len(amounts) > 1 else list(given[-len(system.states) :])
        if len(group) > 1 and np.isnan(weights).any():
            raise NoSensitivities("Other values may change how a total is shared among strata.")
