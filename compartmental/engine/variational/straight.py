"""Sensitivities of a run in which nothing jumps, which need no driver and so take half the time."""

from __future__ import annotations

from collections import deque
from contextlib import suppress

import numpy as np

from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.schedule import Scheduler
from compartmental.engine.stepping import Stalled, Stepper, Stretch
from compartmental.engine.variational.stepper import Shape, VariationalStepper
from compartmental.engine.variational.tangents import initial_values
from compartmental.engine.variational.timing import corners_of
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System


def straight_run(
    system: System,
    given: Given,
    span: tuple[float, float],
    directions: Array,
    shape: Shape,
    inner: Stepper,
) -> VariationalStepper | None:
    """None if the driver must take the run, or explain why it fails."""
    dynamics, (start, end) = system.cached(Discontinuities), span
    if system.blueprint.events or dynamics.surfaces or dynamics.clocks:
        return None
    state, inputs = np.array([*system.initial_state(given), *dynamics.hidden]), [*given, start]
    corners = system.cached(corners_of)
    if corners.nodes and not corners.values(start, state, inputs).all():
        return None
    if len(system.cached(Scheduler).plan(given, start, end).stops) != 2:
        return None
    slopes = np.zeros((len(directions), len(state) + len(shape.integrands)))
    by = slopes, directions, np.zeros(len(directions))
    slopes[:, : len(system.states)] = system.cached(initial_values).changes(
        start, state, inputs, by
    )
    stepper = VariationalStepper(system, shape, inner, slopes, directions)
    longest = dynamics.longest_step(given, start, end)
    with suppress(Stalled):
        deque(stepper.steps(Stretch(dynamics.regime(), inputs, start, end, state, longest, 512)), 0)
        return stepper
    return None
