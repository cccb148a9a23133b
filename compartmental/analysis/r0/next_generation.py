"""The reproduction number, by the next-generation method of van den Driessche and Watmough."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.result import NextGeneration
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import Compartment
from compartmental.engine.diagnosis import Probe
from compartmental.engine.fields import dense
from compartmental.engine.points import as_moment, state_from
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.tape import TIME
from compartmental.equations.values import slots_of
from compartmental.errors import ModelError, SolverError, listed
from compartmental.network.tallies import idle_tallies, without_counting

_LARGEST_DENSE = 400


def transmission_of(system: System, infected: object = None, new: object = None) -> Transmission:
    blueprint = system.blueprint
    if infected is None:
        names = system.cached(marked_infected)
    else:
        chosen = [blueprint.select(name, "compartment", Compartment) for name in names_in(infected)]
        names = tuple(dict.fromkeys(block.name for group in chosen for block in group))
    if not names:
        raise ModelError(
            "No compartment is marked as infected. Mark them with Compartment(..., infected=True), "
            "or name them with infected=[...]."
        )
    flows = None
    if new is not None:
        flows = frozenset(flow.name for name in names_in(new) for flow in blueprint.passing(name))
    return system.cached(Transmission, names, flows)


def without_tallies(system: System) -> System:
    """A tally grows for ever, and would leave the model no state of rest. Here each stays put."""
    names = system.cached(_idle_tallies)
    return system.cached(_not_counting) if names else system


def _idle_tallies(system: System) -> set[str]:
    return idle_tallies(system.blueprint)


def _not_counting(system: System) -> System:
    return System(without_counting(system.blueprint, system.cached(_idle_tallies)))


def marked_infected(system: System) -> tuple[str, ...]:
    return tuple(name for name, block in system.blueprint.compartments.items() if block.infected)


def next_generation(
    system: System,
    given: Given,
    infected: object = None,
    new: object = None,
    at: Mapping[str, float] | None = None,
    time: object = 0.0,
) -> NextGeneration:
    system = without_tallies(system)
    transmission = transmission_of(system, infected, new)
    moment = as_moment(system, given, time)
    for state in _candidate_states(transmission, given, moment, at):
        F, V = transmission.matrices(given, moment, state)
        if np.isfinite(F.sum() + V.sum()):
            break
    else:
        cause = (
            Probe(system, given, moment, state).undefined_flow() or "A rate has no finite slope."
        )
        raise SolverError(f"R0 is undefined at the disease-free state. {cause}")
    if carriers := transmission.unmarked_carriers(given, moment, state):
        raise ModelError(
            f"The next-generation method does not apply, because infection passes through "
            f"{listed(carriers)} and back, outside the infected compartments. Mark what carries it "
            "with Compartment(..., infected=True), or name it in infected=[...]."
        )
    rows, K = generation_matrix(transmission.infected, F, V)
    r0 = spectral_radius(K)
    return NextGeneration(
        r0=r0,
        infected=list(transmission.infected),
        state=dict(zip(system.states, state.tolist(), strict=True)),
        matrices=(F, V),
        generation=([transmission.infected[row] for row in rows], K),
        notes=partial(_notes, transmission, given, moment, state, at is not None),
        formula=partial(_formula, transmission, given, moment, state, at is None, r0),
    )


def along(
    system: System, infected: object, new: object, points: list[tuple[Given, float, Array]]
) -> Array:
    transmission = transmission_of(system, infected, new)
    numbers = []
    for given, time, state in points:
        F, V = transmission.matrices(given, time, np.maximum(state, 0.0))
        try:
            if not np.isfinite(F.sum() + V.sum()):
                raise ModelError("A rate has no finite slope.")
            numbers.append(spectral_radius(generation_matrix(transmission.infected, F, V)[1]))
        except ModelError as error:
            raise ModelError(f"At t = {time:.6g}: {error}") from None
    return np.array(numbers)


def generation_matrix(names: tuple[str, ...], F: Any, V: Any) -> tuple[Any, Array]:
    """F V⁻¹ on the compartments that receive new infections, once its assumptions are checked."""
    if not isinstance(F, np.ndarray) and len(names) <= _LARGEST_DENSE:
        F, V = dense(F), dense(V)
    rounding = 1e-12 * max(abs(F).max(), abs(V).max())
    if F.min() < -rounding:
        row, column = divmod(int(F.argmin()), len(names))
        raise ModelError(
            f"The next-generation method does not apply, because F is not non-negative: new "
            f"infections in {names[row]!r} fall as {names[column]!r} rises."
        )
    for row, column in zip(*(rounding < V).nonzero(), strict=True):
        if row != column:
            raise ModelError(
                f"The next-generation method does not apply, because V is not an M-matrix: "
                f"{names[column]!r} drains {names[row]!r}."
            )
    rows = np.flatnonzero(abs(F).sum(axis=1))
    right = np.zeros((len(names), len(rows) + 1))
    right[rows, np.arange(len(rows))], right[:, -1] = 1.0, 1.0
    # A Z-matrix is a non-singular M-matrix exactly when V x = 1 has a positive solution.
    solution = _solve(V, right)
    stay = solution[:, -1]
    if not ((stay > 0).all() and (abs(V) @ stay < 1e14).all()):  # or the way out is only rounding
        stuck = [
            name for name, leaving in zip(names, V.sum(axis=0), strict=True) if leaving <= rounding
        ]
        raise ModelError(
            "The next-generation method does not apply, because V is not a non-singular M-matrix: "
            f"without new infections, the infected ({listed(stuck)}) would never all be gone. Give "
            "them a way out, or name the flows by which they multiply with new=[...]."
        )
    return rows, F[rows] @ solution[:, :-1]


def _solve(V: Any, right: Array) -> Array:
    try:
        if isinstance(V, np.ndarray):
            return np.asarray(np.linalg.solve(V, right), dtype=float)
        from scipy.sparse.linalg import splu

        return np.asarray(splu(V.tocsc()).solve(right))
    except (np.linalg.LinAlgError, RuntimeError):
        return np.zeros_like(right)


def spectral_radius(K: Array) -> float:
    return float(np.abs(np.linalg.eigvals(K)).max()) if K.size else 0.0


def _candidate_states(
    transmission: Transmission, given: Given, time: float, at: Mapping[str, float] | None
) -> tuple[Array, ...]:
    """Where a population dies out, R0 is its limit on the way there."""
    if at is None:
        return transmission.disease_free(given, time)
    system = transmission.system
    at = getattr(at, "state", at)  # an Equilibrium
    first = len(system.blueprint.parameters)
    chosen = state_from(system, given, at)
    named = [slot - first for name in at for slot in slots_of(system, name, Compartment)]
    state = np.zeros(len(chosen))
    if len({*named, *transmission.rows.tolist()}) < len(state):
        try:
            state = transmission.disease_free(given, time)[0].copy()
        except SolverError:
            state = transmission.handed_back(given)
    state[named] = chosen[named]
    return (state,)


def _notes(
    transmission: Transmission, given: Given, time: float, state: Array, set_: bool
) -> list[str]:
    system = transmission.system
    notes = []
    if imports := transmission.imports(given, time, state):
        notes.append(
            f"Imports of infection are left out ({listed(imports)}). With them there is no "
            "disease-free equilibrium, and infection persists even when R0 is below 1."
        )
    notes += frozen_notes(system, time)
    if not set_:
        start = transmission.handed_back(given)
        largest = np.abs(start).max()
        lost = [
            n
            for n, x, x0 in zip(system.states, state, start, strict=True)
            if x0 and abs(x) < 1e-11 * largest
        ]
        if lost:
            notes.append(f"With no infection, {listed(lost)} empty out, and R0 is for that limit.")
    return notes


def frozen_notes(system: System, time: float) -> list[str]:
    notes = []
    if any(node.depends & TIME for node in system.derivatives):
        notes.append(f"Time-dependent terms are frozen at t = {time:g}.")
    if system.blueprint.events:
        notes.append(f"Events are left out ({listed(system.blueprint.events)}).")
    return notes


def _formula(*arguments: Any) -> Any:
    from compartmental.analysis.r0.formula import closed_form

    return closed_form(*arguments)
