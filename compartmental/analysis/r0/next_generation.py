"""The reproduction number, by the next-generation method of van den Driessche and Watmough."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.matrix import generation_matrix, spectral_radius
from compartmental.analysis.r0.point import Point, point_at
from compartmental.analysis.r0.population_doubts import doubts_of_population, refuse_fast_growth
from compartmental.analysis.r0.result import NextGeneration
from compartmental.analysis.r0.time_doubts import doubts_of_time
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import Compartment
from compartmental.engine.points import as_moment, state_from
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.tape import TIME
from compartmental.equations.values import slots_of
from compartmental.errors import ModelError, ModelWarning, listed, warn
from compartmental.network.tallies import idle_tallies, without_counting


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
    time: object = None,
    *,
    doubting: bool = False,
) -> NextGeneration:
    """With `doubting`, it warns where the number rests on something that may be unexpected."""
    system = without_tallies(system)
    transmission = transmission_of(system, infected, new)
    moment = as_moment(system, given, 0.0 if time is None else time)
    point = point_at(transmission, given, moment, _chosen_levels(system, given, at))
    if carriers := transmission.unmarked_carriers(given, moment, point.state):
        raise ModelError(
            f"The next-generation method does not apply, because infection passes through "
            f"{listed(carriers)} and back, outside the infected compartments. Mark what carries it "
            "with Compartment(..., infected=True), or name it in infected=[...]."
        )
    rows, K = point.generation
    refuse_fast_growth(point)
    doubts = []
    if doubting:
        doubts = [*doubts_of_time(point, time is not None), *doubts_of_population(point)]
    for doubt in doubts:
        warn(doubt, ModelWarning)
    return NextGeneration(
        r0=point.r0,
        infected=list(transmission.infected),
        state=dict(zip(system.states, point.state.tolist(), strict=True)),
        matrices=(point.F, point.V),
        generation=([transmission.infected[row] for row in rows], K),
        notes=partial(_notes, point, doubts),
        formula=partial(_formula, point),
    )


def _chosen_levels(system: System, given: Given, at: object) -> dict[int, float]:
    if at is None:
        return {}
    levels: Any = getattr(at, "state", at)  # an Equilibrium
    if not hasattr(levels, "items"):
        raise ModelError(f"at= takes {{compartment: value}} or an equilibrium, but got {at!r}.")
    levels = dict(levels.items())
    state, first = state_from(system, given, levels), len(system.blueprint.parameters)
    rows = [slot - first for name in levels for slot in slots_of(system, name, Compartment)]
    return {row: float(state[row]) for row in rows}


def along(
    system: System, infected: object, new: object, points: list[tuple[Given, float, Array]]
) -> Array:
    transmission = transmission_of(system, infected, new)
    numbers = []
    lowest = [-np.inf if c.signed else 0.0 for c in system.blueprint.compartments.values()]
    for given, time, state in points:
        F, V = transmission.matrices(given, time, np.maximum(state, lowest))
        try:
            if not np.isfinite(F.sum() + V.sum()):
                raise ModelError("A rate has no finite slope.")
            numbers.append(spectral_radius(generation_matrix(transmission.infected, F, V)[1]))
        except ModelError as error:
            raise ModelError(f"At t = {time:.6g}: {error}") from None
    return np.array(numbers)


def _notes(point: Point, doubts: list[str]) -> list[str]:
    transmission, system, rest = point.transmission, point.transmission.system, point.rest
    notes = []
    if imports := transmission.imports(point.given, point.time, point.state):
        notes.append(
            f"Imports of infection are left out ({listed(imports)}). With them there is no "
            "disease-free equilibrium, and infection persists even when R0 is below 1."
        )
    notes += frozen_notes(system, point.time)
    if rest is not None and not point.chosen:
        if rest.hold.stopped:
            notes.append(
                f"Nothing balances {listed(sorted(rest.hold.stopped))}, so the population is taken "
                "as it is before they have acted."
            )
        if sized := [name for names in rest.hold.sized for name in names]:
            notes.append(
                f"The total of {listed(sized)} grows or shrinks without end, so it is taken at its "
                "present size."
            )
        if lost := [
            system.states[at] for at in np.flatnonzero((rest.start != 0) & (rest.state == 0))
        ]:
            notes.append(f"With no infection, {listed(lost)} empty out, and R0 is for that limit.")
    return notes + doubts


def frozen_notes(system: System, time: float) -> list[str]:
    notes = []
    if any(node.depends & TIME for node in system.derivatives):
        notes.append(f"Time-dependent terms are frozen at t = {time:g}.")
    if system.blueprint.events:
        notes.append(f"Events are left out ({listed(system.blueprint.events)}).")
    return notes


def _formula(point: Point) -> Any:
    from compartmental.analysis.r0.formula import closed_form

    return closed_form(point)
