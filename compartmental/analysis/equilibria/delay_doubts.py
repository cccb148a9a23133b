"""What the ordinary twin of a model with delays would hide."""

from __future__ import annotations

import networkx as nx
import numpy as np

from compartmental.analysis.equilibria.delay_spectrum import UNRESOLVED, DelayedSteady, has_memory
from compartmental.analysis.r0.next_generation import without_tallies
from compartmental.analysis.r0.result import NextGeneration
from compartmental.analysis.r0.signals import signals_in
from compartmental.equations.delays import pasts_in, steady_twin
from compartmental.equations.evaluation import evaluate_arrays, stacked
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, ordered
from compartmental.errors import ModelWarning, SolverError, listed, warn
from compartmental.network.tallies import sinks


def warn_of_delays(system: System, given: Given, *, time_is_chosen: bool) -> None:
    if not system.cached(has_memory):
        return
    if counters := system.cached(_looked_back_on):
        warn(
            f"The equilibria leave out any state in which {listed(counters)} keeps rising, because "
            "a rate reads it through cm.delayed. For a count over the last T days, use a "
            "compartment with the same inflow, cm.Outflow(recent, 1 / T) and with_fixed_stay.",
            ModelWarning,
        )
    if not time_is_chosen and (lag := _last_switch(system, given)):
        warn(
            f"The equilibria are for t = 0, but a rate switches at t = {lag:g}, when a delay has "
            "passed. For the long run, give a later time=. For the start, write time=0.",
            ModelWarning,
        )


def _looked_back_on(system: System) -> list[str]:
    """What can rise for ever, and has a past that a rate reads."""
    blueprint, used = system.blueprint, set(pasts_in(system.derivatives))
    read = set(ordered([x for x in system.pasts.values() if x in used], mask=STATE))
    ends, flows = sinks(blueprint), blueprint.flows.values()
    moves = nx.DiGraph(
        (a.name, b.name) for flow in flows for a in flow.consumes for b in flow.produces if a != b
    )
    fed = {end.name for flow in flows if not flow.consumes for end in flow.produces}
    if fed <= set(ends) and nx.is_directed_acyclic_graph(moves):
        return []  # every flow runs dry
    fed |= {name for start in fed & set(moves) for name in nx.descendants(moves, start)}
    return [n for n in ends if n in fed and system.state_nodes[system.position[n]] in read]


def _last_switch(system: System, given: Given) -> float:
    """The longest delay at whose end a function of time jumps, or 0."""
    if not (signals := signals_in(steady_twin(system).derivatives)):
        return 0.0
    lags = evaluate_arrays(
        [x.args[1] for x in pasts_in(system.derivatives)], 0.0, (), np.array(given)
    )
    with np.errstate(all="ignore"):
        for lag in sorted({float(lag) for lag in lags if 0 < lag < np.inf}, reverse=True):
            sides = evaluate_arrays(signals, lag * (1 + np.array([-1e-12, 1e-12])), (), given)
            before, after = stacked(sides, 2).T
            if not np.allclose(before, after, rtol=1e-6, atol=1e-10, equal_nan=True):
                return lag
    return 0.0


def refuse_cycling_resident(
    system: System, given: Given, time: float, found: NextGeneration
) -> None:
    """A delay can set a state cycling. A root that grows without turning shows in the twin too."""
    if not system.cached(has_memory):
        return
    state = np.array(list(found.state.values()))
    infected = np.array([c.infected for c in system.blueprint.compartments.values()])
    absent = (state == 0) & (infected | np.isin(system.states, found.infected))
    steady = DelayedSteady(without_tallies(system), given, time, np.zeros((0, len(state))))
    spectrum = steady.spectrum_without(state, absent)
    values, fix = spectrum.values, "Say which state is invaded with at=, or simulate the invasion."
    if np.isnan(values).any():
        warn(f"It is undecided whether the delays let the resident settle. {fix}", ModelWarning)
        return
    fastest = np.abs(values[values.real > UNRESOLVED]).max(initial=0.0)
    if ((spectrum.signs > 0) & (np.abs(values.imag) > 1e-6 * fastest)).any():
        raise SolverError(
            f"With the resident alone the model does not settle: a delay keeps it cycling. {fix}"
        )
