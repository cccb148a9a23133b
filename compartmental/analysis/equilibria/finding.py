"""Equilibria with their stability, and what can be promised about them."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from compartmental.analysis.equilibria.equilibrium import Equilibria, Equilibrium
from compartmental.analysis.equilibria.lyapunov import lyapunov_function
from compartmental.analysis.equilibria.roots import search
from compartmental.analysis.equilibria.steady_state import (
    Steady,
    conserved_weights,
    scaled_solve,
    stability_of,
)
from compartmental.analysis.r0.infected_subsystem import is_linear
from compartmental.analysis.r0.next_generation import (
    frozen_notes,
    marked_infected,
    transmission_of,
    without_tallies,
)
from compartmental.analysis.r0.steady_limit import settle, without_dust
from compartmental.engine.points import as_moment
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.errors import CompartmentalError

LARGEST_SEARCH = 150


def equilibria(system: System, given: Given, time: object = 0.0) -> Equilibria:
    counting, system = system, without_tallies(system)
    moment = as_moment(system, given, time)
    steady = Steady(system, given, moment, conserved_weights(system, given))
    states, continuum = steady_states(steady)
    linear = is_linear(system.derivatives)
    notes = frozen_notes(system, moment)
    autonomous = not notes
    if system is not counting:
        notes.append("Tallies never come to rest, so each is shown at its initial value.")
    if continuum:
        notes.append("The equilibria form a continuum, of which only some points are listed.")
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
    found = []
    for state in sorted(states, key=lambda x: (x[infected].sum(), x.sum())):
        eigenvalues = steady.eigenvalues(state)
        stability = stability_of(eigenvalues)
        certified = linear and autonomous and stability == "stable"
        found.append(
            Equilibrium(
                state=dict(zip(system.states, state.tolist(), strict=True)),
                eigenvalues=eigenvalues,
                stability=stability,
                disease_free=not state[infected].any(),
                certificate=lyapunov_function(steady, state) if certified else None,
            )
        )
    return Equilibria(found, complete=linear and not continuum, notes=notes)


def steady_states(steady: Steady, starts: int = 120) -> tuple[list[Array], bool]:
    """The distinct ones found, and whether any lies on a continuum."""
    system = steady.system
    linear = is_linear(system.derivatives)
    candidates = []
    with suppress(CompartmentalError):
        candidates.append(transmission_of(system).disease_free(steady.given, steady.time)[0])
    if (rest := settle(steady.field, steady.time, steady.initial, linear=linear)) is not None:
        candidates.append(without_dust(rest, steady.initial))
    if linear:
        zero = np.zeros_like(steady.initial)
        solved = scaled_solve(steady.slopes(zero), -steady.residual(zero))
        candidates.append(without_dust(solved, solved))
    known = [state for state in map(steady.refine, candidates) if state is not None]
    if len(system.states) <= LARGEST_SEARCH:
        known += search(steady, known, max(20, min(starts, starts * 40 // len(system.states))))
    signed = steady.signed
    states: list[Array] = []
    loose: set[bytes] = set()
    for state in known:
        state = np.where(np.abs(state) < 1e-40 * np.abs(state).max(), 0.0, state)
        if (state[~signed] < 0).any() or any(is_same(state, other) for other in states):
            continue
        if _lies_on_a_continuum(steady, state):
            face = (state != 0).tobytes()
            if face in loose or len(loose) >= 6:
                continue
            loose.add(face)
        states.append(state)
    return states, bool(loose)


def is_same(a: Array, b: Array, tolerance: float = 1e-5) -> bool:
    size = np.maximum(np.abs(a), np.abs(b))
    return bool((np.abs(a - b) <= tolerance * size + 1e-11 * size.max()).all())


def _lies_on_a_continuum(steady: Steady, state: Array) -> bool:
    """Whether a step along a flat direction finds another steady state, unlike at a fold."""
    if len(state) > LARGEST_SEARCH:
        return stability_of(steady.eigenvalues(state)) == "neutral"
    scale = np.where(state != 0, np.abs(state), np.abs(state).max() or 1.0)
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(steady.slopes(state) * scale, posinf=0, neginf=0)
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    _, singular, directions = np.linalg.svd(matrix / np.where(sizes > 0, sizes, 1))
    for direction in directions[singular < 1e-10]:
        for sign in (1, -1):
            shift = 1e-2 * sign * scale * np.where(np.abs(direction) > 1e-9, direction, 0)
            other = steady.refine(state + shift)
            if other is not None and not is_same(state, other, 1e-3):
                return True
    return False
