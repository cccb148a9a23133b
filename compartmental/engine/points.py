"""The equations and their Jacobian at one state."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from compartmental.blocks.expressions import as_number
from compartmental.blocks.quantities import Compartment
from compartmental.engine.diagnosis import Probe
from compartmental.engine.fields import dense, right_hand_side
from compartmental.engine.schedule import Scheduler
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.values import with_numbers
from compartmental.errors import SolverError


def state_from(system: System, given: Given, changes: Mapping[str, float] | None) -> Array:
    """The initial state, with some compartments changed."""
    given = with_numbers(system, given, Compartment, changes or {})
    return np.array(system.initial_state(given), dtype=float)


def as_moment(system: System, given: Given, time: object) -> float:
    """A time at which every forcing function is defined."""
    moment = as_number(time, "The time")
    if system.blueprint.forcings:
        system.cached(Scheduler).plan(given, moment, moment)
    return moment


def derivatives_at(
    system: System, given: Given, changes: Mapping[str, float] | None, time: object
) -> Array:
    moment, state = as_moment(system, given, time), state_from(system, given, changes)
    rates = system.cached(right_hand_side).bind(given)(moment, state)
    return require_finite(rates, system, given, moment, state)


def jacobian_at(
    system: System, given: Given, changes: Mapping[str, float] | None, time: object
) -> Array:
    moment, state = as_moment(system, given, time), state_from(system, given, changes)
    matrix = dense(system.cached(right_hand_side).bind(given).jacobian(moment, state))
    return require_finite(matrix, system, given, moment, state)


def require_finite(values: Array, system: System, given: Given, time: float, state: Array) -> Array:
    if not np.isfinite(values).all():
        cause = Probe(system, given, time, state).undefined_flow()
        raise SolverError(
            cause or "A rate has an infinite slope at this state, as a root has at 0."
        )
    return values
