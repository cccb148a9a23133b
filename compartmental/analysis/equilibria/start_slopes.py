"""How the state at which a settled model starts moves with its parameters."""

from __future__ import annotations

import attrs
import numpy as np

from compartmental.analysis.equilibria.attracting import end_of_lap
from compartmental.analysis.equilibria.frozen import starting_from, undisturbed
from compartmental.analysis.equilibria.past_seasons import with_past_seasons
from compartmental.analysis.equilibria.starting import frozen_moment, set_afterwards, settled_start
from compartmental.analysis.equilibria.steady_state import weights_under
from compartmental.blocks.block import FrozenMap
from compartmental.details import Settling
from compartmental.engine.trajectory import make_request
from compartmental.engine.variational.refusals import NoSensitivities
from compartmental.engine.variational.solving import Sensitivities
from compartmental.engine.variational.tangents import Linearised, initial_values, with_idle_inputs
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System

_SINGULAR, _MISFIT = 1e-11, 1e-7
_NONE = (
    "The state at which at_equilibrium starts the model has no exact sensitivities, because {}. "
    "To hold that state fixed, use with_initial(model.initial)."
)


def start_slopes(
    system: System, given: Given, settling: Settling, time: float, directions: Array
) -> Array:
    """The change in each compartment, with a row for each direction of the parameters."""
    settled = settled_start(system, given, attrs.evolve(settling, then={}), time)[1]
    state, size = np.array(system.initial_state(settled)), len(system.states)
    calm = system.cached(undisturbed)
    # First each compartment moves by itself, and then the parameters do.
    rows = np.vstack([np.eye(size, len(given), len(given) - size), directions])
    if settling.period is None:
        moment = frozen_moment(system, given, settling, time)
        rates = calm.cached(Linearised, tuple(calm.derivatives))
        by = rows[:, -size:], rows, np.zeros(len(rows))
        misfits = rates.changes(moment, state, with_idle_inputs(calm, settled), by).T
    else:
        calm = with_past_seasons(system, given, time, settling.period)[0]
        misfits = _over_a_lap(calm, settled, time, settling.period, rows) - rows[:, -size:].T

    initial = system.cached(initial_values)
    by = np.zeros((len(directions), size)), directions, np.zeros(len(directions))
    first = initial.changes(0.0, state, with_idle_inputs(system, given), by).T
    # What the flows conserve, and what nothing acts on, keep their first amounts.
    weights = np.vstack(
        [calm.cached(weights_under, FrozenMap()), np.eye(size)[~misfits.any(axis=1)]]
    )
    matrix = np.vstack([misfits[:, :size], weights])
    slopes = _solved(matrix, np.vstack([-misfits[:, size:], weights @ first]), state).T
    counts = [not block.signed for block in system.blueprint.compartments.values()]
    if (slopes[:, (state == 0) & counts] < 0).any():
        raise NoSensitivities(_NONE.format("a small change would bring in what is now absent"))
    if not settling.then:
        return slopes
    return np.array([_after_setting(system, settled, settling, row) for row in slopes])


def _over_a_lap(calm: System, settled: Given, time: float, period: float, rows: Array) -> Array:
    """How the state at the end of a period changes with each row, as `on_the_cycle` runs it."""
    events = calm.blueprint.events.values()
    repeats = calm.cached(Linearised, tuple(calm.node(event.every or 0.0) for event in events))
    by = rows[:, :0], rows, np.zeros(len(rows))
    if calm.blueprint.reassigned:
        raise NoSensitivities(_NONE.format("an event of its cycle sets a parameter"))
    if repeats.changes(time, np.zeros(0), with_idle_inputs(calm, settled), by).any():
        raise NoSensitivities(_NONE.format("another every= would not fit into its period"))
    request = make_request(None, [end_of_lap(calm, time, period)], time - period, 1e-11)
    ends = Sensitivities(calm, settled, request, rows).of(calm.states)
    if ends.corners:
        raise NoSensitivities(_NONE.format("its cycle has a corner at these values"))
    return ends.slopes[:, :, 0]


def _solved(matrix: Array, targets: Array, state: Array) -> Array:
    if not (np.isfinite(matrix).all() and np.isfinite(targets).all()):
        raise NoSensitivities(_NONE.format("a rate has no slope there"))
    sizes = np.where(state != 0, np.abs(state), np.abs(state).max() or 1.0)
    heights = np.abs(matrix * sizes).max(axis=1, keepdims=True).clip(1e-300)
    matrix, targets = matrix * sizes / heights, targets / heights
    found, _, rank, _ = np.linalg.lstsq(matrix, targets, rcond=_SINGULAR)
    if rank < len(state):
        raise NoSensitivities(_NONE.format("it is one of a continuum, or at a bifurcation"))
    largest = np.maximum(np.abs(found).max(axis=0), np.abs(targets).max(axis=0))
    if (np.abs(matrix @ found - targets) > _MISFIT * largest).any():
        raise NoSensitivities(_NONE.format("a small change would leave no equilibrium near it"))
    found[(state == 0)[:, None] & (np.abs(found) < 1e-9 * largest)] = 0.0
    return np.asarray(found * sizes[:, None])


def _after_setting(system: System, settled: Given, settling: Settling, slope: Array) -> Array:
    """A total that is set afterwards is shared as the strata then stand, so its parts move too."""
    state = np.array(system.initial_state(settled))
    step = 1e-5 / (np.abs(slope[state != 0] / state[state != 0]).max(initial=0.0) or 1.0)
    above, below = (
        system.initial_state(set_afterwards(system, starting_from(system, settled, x), settling))
        for x in (state + step * slope, state - step * slope * (state != 0))
    )
    gaps = np.subtract(above, below) / np.where(state != 0, 2 * step, step)
    is_set = [
        system.position[b.name] for name in settling.then for b in system.blueprint.select(name)
    ]
    slope = slope.copy()
    slope[is_set] = gaps[is_set]
    return slope
