"""The reproduction number, by the next-generation method of van den Driessche and Watmough."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import networkx as nx
import numpy as np

from compartmental.analysis.r0.delays import (
    circumstances,
    in_growth,
    refuse_hand_written_stays,
    refuse_seasons,
)
from compartmental.analysis.r0.disease_free import demography_of
from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.matrix import generation_matrix, spectral_radius
from compartmental.analysis.r0.point import Point, point_at
from compartmental.analysis.r0.population_doubts import doubts_of_population, refuse_fast_growth
from compartmental.analysis.r0.result import NextGeneration
from compartmental.analysis.r0.strains import Contest
from compartmental.analysis.r0.time_doubts import doubts_of_time
from compartmental.blocks.expressions import Expression, as_number
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import Compartment, Level, as_static
from compartmental.engine.points import as_moment, state_from
from compartmental.engine.trajectory import Trajectory
from compartmental.equations.delays import (
    check_delays,
    has_delays,
    steady_twin,
    twin_given,
    with_further,
)
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import TIME
from compartmental.equations.values import slots_of
from compartmental.errors import ModelError, ModelWarning, listed, warn
from compartmental.memory import collector_paused
from compartmental.network.tallies import idle_tallies, without_counting

_MOST_IN_A_FORMULA = 60


def transmission_of(
    system: System, infected: object = None, new: object = None, contest: Contest | None = None
) -> Transmission:
    blueprint = system.blueprint
    if infected is None:
        names = system.cached(marked_infected)
    else:
        chosen = [blueprint.select(name, "compartment", Compartment) for name in names_in(infected)]
        if levels := [b.name for group in chosen for b in group if isinstance(b, Level)]:
            raise ModelError(
                f"A level is a mean per head, and cannot be infected: {listed(levels)}."
            )
        names = tuple(dict.fromkeys(block.name for group in chosen for block in group))
    if not names:
        raise ModelError(
            "No compartment is marked as infected. Mark them with Compartment(..., infected=True), "
            "or name them with infected=[...]."
        )
    flows = None
    if new is not None:
        flows = frozenset(flow.name for name in names_in(new) for flow in blueprint.passing(name))
    if contest is None:
        return system.cached(Transmission, names, flows)
    counted, *residents = (
        tuple(name for name in names if name in strain)
        for strain in map(set, (contest.strain, *contest.residents))
    )
    if not (counted and all(residents)):
        raise ModelError(
            "A strain that was named has no infected compartment. Mark them with "
            "Compartment(..., infected=True), or name them all in infected=[...]."
        )
    staying = {name for strain in residents for name in strain}
    if both := [name for name in counted if name in staying]:
        raise ModelError(f"A strain cannot invade itself, but both have {listed(both)}.")
    # What the strains share, such as a hospital, is filled by the resident.
    for name in list(staying):
        staying |= nx.descendants(system.cached(_among_infected, names), name) - contest.carried
    absent = tuple(name for name in names if name not in staying or name in counted)
    return system.cached(Transmission, absent, flows, counted, tuple(residents))


def _among_infected(system: System, names: tuple[str, ...]) -> Any:
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    for flow in system.blueprint.flows.values():
        ends = (
            [end.name for end in side if end.name in graph]
            for side in (flow.consumes, flow.produces)
        )
        graph.add_edges_from(product(*ends))
    return graph


def _length(system: System, given: Given, period: object) -> float:
    """A number, or a parameter's present value, so that the period may be swept."""
    if isinstance(period, str) and period in system.blueprint.parameters:
        period = system.blueprint.parameters[period]
    if isinstance(period, Expression):
        [period] = evaluate_arrays(
            system.at_outset([system.node(as_static(period, "The period"))]), 0.0, (), given
        )
        period = float(period)
    if not (length := as_number(period, "The period")) > 0:
        raise ModelError(f"The period must be positive, but got {length:g}.")
    return length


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


@collector_paused()
def next_generation(
    system: System,
    given: Given,
    infected: object = None,
    new: object = None,
    at: Mapping[str, float] | None = None,
    time: object = None,
    *,
    period: object = None,
    contest: Contest | None = None,
    doubting: bool = False,
) -> NextGeneration:
    """With `doubting`, it warns where the number rests on something that may be unexpected."""
    written, system = system, without_tallies(steady_twin(system))
    transmission = transmission_of(system, infected, new, contest)
    if has_delays(written):
        check_delays(written, given)
        refuse_hand_written_stays(written, (*transmission.infected, *transmission.residents))
    moment, chosen = _moment(system, given, time), _chosen_levels(system, given, at)
    if period is None:
        point = point_at(transmission, given, moment, chosen)
        if has_delays(written):
            subsystem = partial(transmission_of, infected=infected, new=new, contest=contest)
            point = in_growth(without_tallies(written), point, subsystem)
        of_time = doubts_of_time(point, time is not None)
    else:
        from compartmental.analysis.r0.seasons import periodic_point

        said = None if time is None else moment
        length = _length(system, given, period)
        if has_delays(written):
            refuse_seasons(without_tallies(written))
        point = periodic_point(transmission, given, length, said, chosen)
        of_time = point.doubts()
    if carriers := transmission.unmarked_carriers(given, moment, point.state):
        raise ModelError(
            f"The next-generation method does not apply, because infection passes through "
            f"{listed(carriers)} and back, outside the infected compartments. Mark what carries it "
            "with Compartment(..., infected=True), or name it in infected=[...]."
        )
    try:
        (rows, K), r0 = point.generation, point.r0
    except ModelError as error:
        if not has_delays(written) or written.passages:
            raise
        raise ModelError(f"{error} If cm.delayed ends a stay, use with_fixed_stay.") from None
    refuse_fast_growth(point)
    doubts = [*of_time, *doubts_of_population(point)] if doubting else []
    for doubt in doubts:
        warn(doubt, ModelWarning)
    return NextGeneration(
        r0=r0,
        infected=list(transmission.counted),
        state=dict(zip(system.states, point.mean_state.tolist(), strict=True)),
        matrices=(point.F, point.V),
        generation=([transmission.counted[row] for row in rows], K),
        notes=partial(_notes, point, doubts),
        formula=partial(_formula, point, period, point.transmission is not transmission),
    )


def _moment(system: System, given: Given, time: object) -> float:
    moment = 0.0 if time is None else as_number(time, "The time")
    try:
        return as_moment(system, given, moment)
    except ModelError as error:
        data = str(error).partition(", but is needed")
        if not data[1]:
            raise
        raise ModelError(
            f"{data[0]}, but R0 is taken at t = {moment:g}. Choose a moment within them with time=."
        ) from None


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


def along(trajectory: Trajectory, infected: object, new: object) -> Array:
    written, points = trajectory.system, trajectory.moments()
    system = steady_twin(written)
    transmission = transmission_of(system, infected, new)
    if has_delays(written):
        refuse_hand_written_stays(written, transmission.infected)
        if pasts := written.cached(circumstances, transmission.infected):
            transmission = transmission_of(written.cached(twin_given, pasts), infected, new)
            rows = np.transpose([trajectory.values(node) for node in written.lower(pasts)]).tolist()
            points = [
                (with_further(written, given, row), time, state)
                for (given, time, state), row in zip(points, rows, strict=True)
            ]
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
    notes += point.cycle_notes or frozen_notes(system, point.time)
    if rest is not None and not point.chosen:
        if rest.hold.stopped:
            notes.append(
                f"Nothing balances {listed(sorted(rest.hold.stopped))}, so the population is taken "
                "as it is before they have acted."
            )
        if piled := sorted(rest.hold.piled & demography_of(transmission).filling):
            notes.append(f"No rate uses {listed(piled)}, so the initial value is shown.")
        if sized := [name for names in rest.hold.sized for name in names]:
            notes.append(
                f"The total of {listed(sized)} grows or shrinks without end, so it is taken at its "
                "present size."
            )
        if not transmission.residents and (
            lost := [
                system.states[at] for at in np.flatnonzero((rest.start != 0) & (rest.state == 0))
            ]
        ):
            notes.append(f"With no infection, {listed(lost)} empty out, and R0 is for that limit.")
    return notes + doubts


def frozen_notes(system: System, time: float) -> list[str]:
    notes = []
    if any(node.depends & TIME for node in system.derivatives):
        notes.append(f"Time-dependent terms are frozen at t = {time:g}.")
    if system.blueprint.events:
        notes.append(f"Events are left out ({listed(system.blueprint.events)}).")
    return notes


def _formula(point: Point, period: object, is_growing: bool) -> Any:
    if is_growing:
        raise ModelError(
            "There is no closed formula for R0 with a delay in a population that grows or shrinks. "
            "Use .r0."
        )
    if period is not None:
        raise ModelError("There is no closed formula for R0 with period=. Use .r0.")
    if len(point.state) > _MOST_IN_A_FORMULA:
        raise ModelError(
            f"There is no closed formula for this model's R0: it has more than "
            f"{_MOST_IN_A_FORMULA} compartments. Use .r0."
        )
    from compartmental.analysis.r0.formula import closed_form

    return closed_form(point)
