"""Equilibria with their stability, and what can be promised about them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from compartmental.analysis.checks.histories import AnyPast
from compartmental.analysis.equilibria.delay_doubts import warn_of_delays
from compartmental.analysis.equilibria.delay_spectrum import UNRESOLVED, steady_of
from compartmental.analysis.equilibria.equilibrium import Equilibria, Equilibrium
from compartmental.analysis.equilibria.lyapunov import lyapunov_function
from compartmental.analysis.equilibria.roots import search, search_between, search_blends
from compartmental.analysis.equilibria.steady_state import (
    Steady,
    able_to_rest,
    conserved_weights,
    piling_up,
    scaled_solve,
)
from compartmental.analysis.r0.infected_subsystem import is_linear
from compartmental.analysis.r0.next_generation import (
    frozen_notes,
    marked_infected,
    transmission_of,
    without_tallies,
)
from compartmental.analysis.r0.steady_limit import settle
from compartmental.engine.fields import right_hand_side
from compartmental.engine.points import as_moment
from compartmental.equations.delays import check_delays, steady_twin
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.errors import CompartmentalError, RunWarning, listed, warn
from compartmental.network.tallies import idle_tallies

LARGEST_SEARCH = 150
_MOST_BLENDINGS, _MOST_TRUSTED, _MOST_LISTED = 12, 100, 300
UNFINISHED = (
    "There are so many equilibria that the list is probably incomplete. To find the one near a "
    "state of interest, use with_initial(...).at_equilibrium()."
)
CONTINUUM = "The equilibria form a continuum, of which only some points are listed."
_SINGULAR = (
    "A rate jumps or is infinitely steep where a compartment is empty. Stability is judged just "
    "inside that edge, and not from the eigenvalues."
)


def equilibria(system: System, given: Given, time: object = None) -> Equilibria:
    counting, piles = system, without_tallies(system).cached(piling_up)
    system = able_to_rest(without_tallies(system))
    moment = as_moment(system, given, 0.0 if time is None else time)
    check_delays(counting, given)
    warn_of_delays(system, given, time_is_chosen=time is not None)
    steady = steady_of(system, given, moment, conserved_weights(system, given, moment))
    system = steady.system
    states, continuum, unfinished = steady_states(steady)
    linear = is_linear(system.derivatives)
    notes = frozen_notes(system, moment)
    autonomous = not notes
    if piles:
        notes.append(
            f"{listed(sorted(piles))} can only gain, and may grow for ever while the rest stands "
            "still. The initial value is shown."
        )
    if without_tallies(counting) is not counting:
        notes.append(
            "A tally is shown at its initial value, unless a conserved sum says how far it rises."
        )
    if steady.has_memory:
        notes.append(
            "With a delay there are infinitely many eigenvalues. Those that decide stability are "
            "given, and where they are out of reach it is undecided."
        )
    if continuum:
        notes.append(CONTINUUM)
    if len(system.states) > LARGEST_SEARCH and not linear:
        notes.append(
            "The list may be incomplete: in a model this large, only the states that it settles "
            "at, with and without infection, are sought."
        )
    elif not linear:
        notes.append(
            "The list may be incomplete: the model is not linear, so it comes from a numerical "
            "search, which cannot promise to have found every equilibrium."
        )
    infected = [system.position[name] for name in marked_infected(system)]
    counted = _counter(counting, steady)
    found, has_corners = [], system.cached(right_hand_side).has_corners
    for state in sorted(states, key=lambda x: (x[infected].sum(), x.sum())):
        spectrum = steady.spectrum(state)
        stability = spectrum.stability
        if not (linear or continuum or len(state) > LARGEST_SEARCH):
            # At a fold, the verdict would rest on which side rounding has left the state.
            shift = steady.blur(state)
            if any(steady.spectrum(state + s * shift).stability != stability for s in (1, -1)):
                stability = "neutral"
        inside = None
        may_be_singular = np.isnan(spectrum.values).any() or has_corners
        if (
            may_be_singular
            and len(state) <= LARGEST_SEARCH
            and (inside := steady.spectrum_inside(state))
        ):
            stability = inside.stability
            notes += [_SINGULAR] * (_SINGULAR not in notes and not steady.has_memory)
        values = spectrum.values
        if steady.has_memory:
            if np.isnan((inside or spectrum).values).any():
                stability, values = "undecided", values[:0]
            values = values[values.real > UNRESOLVED]
        certified = linear and autonomous and not steady.has_memory and stability == "stable"
        found.append(
            Equilibrium(
                state=dict(zip(system.states, counted(state).tolist(), strict=True)),
                eigenvalues=values,
                stability=stability,
                disease_free=not state[infected].any(),
                certificate=lyapunov_function(steady, state) if certified else None,
                system=steady_twin(counting),
                given=given,
                time=moment,
            )
        )
    if unfinished:
        notes.append(UNFINISHED)
        warn(UNFINISHED, RunWarning)
    attractors = sum(each.stable for each in found)
    if attractors > 1 and attractors == len(found):
        notes.append(
            f"{attractors} stable equilibria were found but no unstable one between them. One is "
            "missing, unless a jump in a rate parts them. To look for it, start the model near "
            "where it should be, with with_initial(...)."
        )
        if not has_corners:
            warn(notes[-1], RunWarning)
    return Equilibria(found, complete=linear and not continuum, notes=notes)


def _counter(counting: System, steady: Steady) -> Callable[[Array], Array]:
    """Gives a state with each tally that is tied to the others, as reports are to recoveries."""
    if without_tallies(counting) is counting:
        return lambda state: state
    idle = idle_tallies(counting.blueprint)
    tallies = np.array([name in idle for name in counting.states])
    past = counting.cached(AnyPast)
    weights = conserved_weights(past.system, past.values(steady.given), steady.time)
    weights = weights[:, : len(tallies)]
    inverse = np.linalg.pinv(weights[:, tallies])
    tied = np.isclose(np.diag(inverse @ weights[:, tallies]), 1, rtol=1e-12, atol=0)

    def counted(state: Array) -> Array:
        rises = inverse @ weights @ (steady.initial - state)
        rounding = 1e-12 * np.abs(inverse) @ np.abs(weights) @ np.abs(state)
        state = state.copy()
        state[tallies] += np.where(tied & (rises > rounding), rises, 0.0)
        return state

    return counted


class Found(NamedTuple):
    states: list[Array]
    continuum: bool
    """Whether any lies on one."""
    unfinished: bool
    """Whether new ones were still turning up when the search stopped."""


def steady_states(
    steady: Steady, starts: int = 120, known: list[Array] | None = None, *, thorough: bool = True
) -> Found:
    """The distinct ones that a search finds.

    Args:
        known: Where the initial state leads, if it has been followed already.
        thorough: Whether to try more than the likeliest sets of empty compartments.
    """
    system = steady.system
    steady = Steady(system, steady.given, steady.time, steady.weights)  # a delay moves none of them
    linear = is_linear(system.derivatives)
    candidates = []
    with suppress(CompartmentalError):
        candidates.append(transmission_of(system).disease_free(steady.given, steady.time)[0])
    if known is not None:
        candidates += known
    elif (rest := settle(steady.field, steady.time, steady.initial, linear=linear)) is not None:
        candidates.append(_drained(steady, rest))
    if linear:
        candidates.append(_drained(steady, _solved(steady)))
    known = [state for state in map(steady.refine, candidates) if state is not None]
    found = _Distinct(steady)
    found.add(known)
    unfinished = False
    if starts and (size := len(system.states)) <= LARGEST_SEARCH:
        starts = max(20, min(starts, starts * 40 // size))
        found.add(search(steady, known, starts, thorough, found.loose))
        for _ in range(3):
            if found.loose or not found.add(search_between(steady, found.states)):
                break
        if thorough and len(found.states) > 3 and not found.loose:
            unfinished = _add_blends(steady, found)
    return Found(found.states, bool(found.loose), unfinished)


def _add_blends(steady: Steady, found: _Distinct) -> bool:
    """Until two rounds on end find nothing new. True if it had to stop sooner."""
    random, idle = np.random.default_rng(0), 0
    for _ in range(_MOST_BLENDINGS):
        idle = 0 if found.add(search_blends(steady, found.states, random)) else idle + 1
        if idle == 2 or len(found.states) > _MOST_LISTED:
            break
    return idle < 2 or len(found.states) > _MOST_TRUSTED


class _Distinct:
    """Steady states without repeats, and with only one from each face of a continuum."""

    def __init__(self, steady: Steady) -> None:
        self._steady, self._sizes = steady, steady.initial_sizes
        self.states: list[Array] = []
        self.loose: set[bytes] = set()

    def add(self, states: Iterable[Array]) -> bool:
        """Whether any was new."""
        steady, count = self._steady, len(self.states)
        for state in states:
            if self._knows(state) or (state != 0).tobytes() in self.loose:
                continue
            state = _without_dust(steady, state, self._sizes)
            if (state[~steady.signed] < 0).any() or self._knows(state):
                continue
            if _lies_on_a_continuum(steady, state, self._sizes):
                face = (state != 0).tobytes()
                if face in self.loose or len(self.loose) >= 6:
                    continue
                self.loose.add(face)
            self.states.append(state)
        return len(self.states) > count

    def _knows(self, state: Array) -> bool:
        others = np.reshape(self.states, (-1, len(state)))
        gaps, levels = np.abs(state - others), np.maximum(np.abs(state), np.abs(others))
        if (gaps <= 1e-7 * levels).all(axis=1).any():
            return True
        for at in np.flatnonzero((gaps <= 1e-3 * levels).all(axis=1)):
            blurs = sum(np.abs(self._steady.blur(each)) for each in (state, others[at]))
            rough = not all(self._steady.holds(each, 1e-14) for each in (state, others[at]))
            if (gaps[at] <= (1e-5 if rough else 1e-7) * levels[at] + blurs).all():
                return True
        return False


def _solved(steady: Steady) -> Array:
    """The steady state of a linear model."""
    zero = np.zeros_like(steady.initial)
    sizes = steady.initial_sizes
    return sizes * scaled_solve(steady.slopes(zero) * sizes, -steady.residual(zero))


def _drained(steady: Steady, state: Array) -> Array:
    """With exact zeros for what is only on its way to nothing, and so is far from balance."""
    state = np.where(np.abs(state) < 1e-200, 0.0, state)
    faint = np.abs(state) < 1e-9 * steady.initial_sizes
    while (going := faint & (state != 0)).any():
        if not (going := going & (steady.misfit(state)[: len(state)] > 1e-6)).any():
            break
        state[going] = 0.0
    return state


def _without_dust(steady: Steady, state: Array, sizes: Array) -> Array:
    """With exact zeros for levels so low that no equation can tell them from half as much."""
    state = np.where(np.abs(state) < 1e-200, 0.0, state)
    dust = (state != 0) & (np.abs(state) < 1e-5 * sizes)
    while dust.any():
        felt = steady.misfit(np.where(dust, state / 2, state))[: len(state)] > 1e-12
        if not (dust & felt).any():
            clean = steady.refine(np.where(dust, 0.0, state))
            return state if clean is None else clean
        dust &= ~felt
    return state


def _lies_on_a_continuum(steady: Steady, state: Array, sizes: Array) -> bool:
    """Whether a step along a flat direction finds another steady state, unlike at a fold."""
    if len(state) > LARGEST_SEARCH:
        return steady.spectrum(state).stability == "neutral"
    scale = np.where(state != 0, np.abs(state), sizes)
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(steady.slopes(state) * scale, posinf=0, neginf=0)
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    _, singular, directions = np.linalg.svd(matrix / np.where(rows > 0, rows, 1))
    for direction in directions[singular < 1e-10]:
        for sign in (1, -1):
            shift = 1e-2 * sign * np.where(np.abs(direction) > 1e-9, direction, 0)
            other = steady.refine(state + shift * scale)
            if other is not None and np.abs((other - state) / scale - shift).max() < 5e-3:
                return True
    return False
