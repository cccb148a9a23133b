"""The state that a strain invades: where the model settles with the resident strains alone."""

from __future__ import annotations

import numpy as np

from compartmental.analysis.r0.disease_free import Hold, Rest, demography_of
from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.movements import Movements
from compartmental.analysis.r0.steady_limit import balanced, settle_damped, with_zeros
from compartmental.engine.fields import BoundField, dense
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.errors import SolverError, listed

_SEED = 1e-6


def seeded(transmission: Transmission, given: Given) -> Array:
    """The initial state with no invader, and with a few cases of each resident that has none."""
    system, state = transmission.system, transmission.handed_back(given)
    if not transmission.residents:
        return state
    origins = system.cached(_origins, transmission)
    for strain in transmission.resident_strains:
        if state[[system.position[name] for name in strain]].any():
            continue
        for name in strain:
            sources = [system.position[origin] for origin in origins.get(name, ())]
            state[system.position[name]] = _SEED * state[sources].sum()
            state[sources] *= 1 - _SEED
        if not state[rows := [system.position[name] for name in strain]].any():
            state[rows] = _SEED * (state.max() or 1.0)
    return state


def _origins(system: System, transmission: Transmission) -> dict[str, list[str]]:
    infected = dict.fromkeys((*transmission.infected, *transmission.residents))
    return Movements(system, infected).origins


def endemic_rest(transmission: Transmission, given: Given, time: float) -> Rest:
    demography, start = demography_of(transmission), seeded(transmission, given)
    hold = Hold(piled=transmission.movements.piles)
    rest = _limit(transmission, hold, given, time, start)
    living = [tuple(n for n in hosts if n not in hold.piled) for hosts in demography.hosts]
    # Hosts that would die out or multiply for ever keep their size, as they do for R0.
    if rest is None:
        rates = transmission.disease_free_field[0].bind(given)
        unsteady = [h for h in living if _is_unchecked(rates, time, start, demography.rows_of(h))]
    else:
        unsteady = [h for h in living if not rest.state[demography.rows_of(h)].any()]
    if sized := tuple(hosts for hosts in unsteady if start[demography.rows_of(hosts)].any()):
        rest = _limit(transmission, hold._replace(sized=sized), given, time, start)
    if rest is None:
        raise SolverError(
            f"With the resident alone ({listed(transmission.residents)}) the model does not "
            "settle: it keeps cycling, or a population grows without end. Say which state is "
            "invaded with at=, as {compartment: value} or an equilibrium."
        )
    return rest


def _is_unchecked(rates: BoundField, time: float, state: Array, rows: list[int]) -> bool:
    """Whether a population grows at the same rate per head when it is far larger."""
    larger = state.copy()
    larger[rows] *= 1e6
    now, then = (rates(time, x)[rows].sum() / (x[rows].sum() or 1.0) for x in (state, larger))
    return bool(now > 0 and then > 0.5 * now)


def _limit(
    transmission: Transmission, hold: Hold, given: Given, time: float, start: Array
) -> Rest | None:
    demography = demography_of(transmission)
    field = balanced(demography.held_field(hold)[0], given, time, start)
    state = settle_damped(field, time, start, demography.rows_of(transmission.residents))
    if state is not None:
        state = with_zeros(field, time, state, start)
        filled = np.flatnonzero(state)
        slopes = dense(field.jacobian(time, state))[np.ix_(filled, filled)]
        if np.isfinite(slopes).all() and (
            np.linalg.eigvals(slopes).real.max() <= 1e-9 * np.abs(slopes.diagonal()).max()
        ):
            return Rest(state, state, start, field, hold)
    return demography.settled(hold, given, time, start)
