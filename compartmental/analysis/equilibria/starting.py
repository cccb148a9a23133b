"""Where a model that starts at equilibrium starts, and what may be unexpected about it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from compartmental.analysis.checks.balances import populations
from compartmental.analysis.equilibria.attracting import Attraction, on_the_cycle
from compartmental.analysis.equilibria.delay_spectrum import DelayedSteady, has_memory
from compartmental.analysis.equilibria.finding import steady_states
from compartmental.analysis.equilibria.frozen import (
    WithSteadyPast,
    frozen_at,
    starting_from,
    time_terms,
    undisturbed,
)
from compartmental.analysis.equilibria.past_events import going_on
from compartmental.analysis.equilibria.past_seasons import with_past_seasons
from compartmental.analysis.equilibria.steady_state import conserved_weights
from compartmental.analysis.equilibria.turnover import sides
from compartmental.analysis.r0.next_generation import marked_infected
from compartmental.blocks.quantities import Compartment
from compartmental.details import Settling
from compartmental.engine.points import as_moment
from compartmental.equations.delays import (
    at_start,
    check_delays,
    has_delays,
    past_nodes,
    steady_twin,
)
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import Given, System
from compartmental.equations.tape import TIME, substitute
from compartmental.equations.values import assign
from compartmental.errors import ModelError, SolverError, listed

_LARGEST_SURVEY = 60
_NONE = (
    "The model has no stable equilibrium to start at, or none was found: {}. equilibria() says "
    "more. To start after a burn-in, use run.resume(until, model)."
)
_EARLIER = np.append(0.0, 0.937 * np.geomspace(1e-3, 1e4, 40))


class _Start(NamedTuple):
    """The values to start with, the events that have been acting until then, and any doubts."""

    given: Given
    events: tuple[str, ...]
    doubts: list[str]


def settled_start(
    system: System, given: Given, settling: Settling, time: float
) -> tuple[System, Given, tuple[str, ...]]:
    """What to solve for a run that starts at `time`, and any doubts about where it starts."""
    settled, events, doubts = system.cached(_recent)(np.array(given).tobytes(), settling, time)
    settled = set_afterwards(system, settled, settling)
    if has_delays(system) and system.cached(_has_a_timed_past):
        system = system.cached(WithSteadyPast, frozen_moment(system, given, settling, time))
    return system.cached(going_on, events, time) if events else system, settled, tuple(doubts)


def set_afterwards(system: System, settled: Given, settling: Settling) -> Given:
    for name, value in settling.then.items():
        settled, _ = assign(system, settled, Compartment, {name: value})
    return settled


def _has_a_timed_past(system: System) -> bool:
    before = at_start([arg for past in system.cached(past_nodes) for arg in past.args[2:4]])
    return any(node.depends & TIME for node in before)


def other_rests(system: System, given: Given, settling: Settling) -> list[str]:
    """A doubt if other initial values would lead elsewhere. It takes a search, so it is slow."""
    if settling.period is not None:
        return []
    found_at = system.cached(_recent)(np.array(given).tobytes(), settling, 0.0).given
    state = np.array(system.initial_state(found_at))
    attraction = _attraction(system, given, settling, frozen_moment(system, given, settling, 0.0))
    steady = attraction.within_totals()
    starts = 30 if len(state) <= _LARGEST_SURVEY else 0
    found, continuum, _ = steady_states(steady, starts, [state], thorough=False)
    others = [x for x in found if not np.allclose(x, state, rtol=1e-4, atol=0)]
    if any(attraction.admits(x) and not steady.spectrum(x).flat for x in others):
        cause = "The model has several stable states."
    elif continuum and steady.spectrum(state).flat:
        cause = "The model's equilibria form a continuum, as when an epidemic burns out."
    else:
        return []
    return [
        f"{cause} It starts at the one that its initial values lead to, with "
        f"{_shown(system, state)}. To choose one, use with_initial(model.equilibria()[...])."
    ]


def _recent(system: System) -> Callable[[bytes, Settling, float], _Start]:
    @lru_cache(maxsize=8)
    def settled(values: bytes, settling: Settling, time: float) -> _Start:
        return _settled(system, np.frombuffer(values).tolist(), settling, time)

    return settled


def _settled(system: System, given: Given, settling: Settling, time: float) -> _Start:
    check_delays(system, given)
    find = _at_rest if settling.period is None else _on_the_cycle
    start = find(system, given, settling, time)
    state = system.initial_state(start.given)
    initial, blocks = np.array(system.initial_state(given)), system.blueprint.compartments
    for members in system.cached(populations).values():
        places = [system.position[name] for name in members if not blocks[name].infected]
        if initial[places].any() and not any(state[system.position[name]] for name in members):
            start.doubts.append(
                f"At equilibrium nothing is left in {listed(members)}, and so the run starts "
                "without them. To keep them, add an inflow that balances what they lose."
            )
    return start


def _at_rest(system: System, given: Given, settling: Settling, time: float) -> _Start:
    calm, doubts = system.cached(undisturbed), []
    moment = frozen_moment(system, given, settling, time)
    weights = conserved_weights(calm, given, moment) if calm.cached(has_memory) else None
    attraction = _attraction(system, given, settling, moment)
    if (state := attraction.limit()) is None:
        raise SolverError(
            _NONE.format("it may cycle, grow without end, die out or stick at a jump")
        )
    if weights is not None:
        steady = DelayedSteady(calm, given, moment, weights)
        spectrum = steady.spectrum_without(state, attraction.later)
        if spectrum.growing:
            raise SolverError(_NONE.format("its delays make the one that it would have unstable"))
        if np.isnan(spectrum.values).any():
            doubts.append("It is undecided whether the delays leave the equilibrium stable.")
    doubts += unsteady_pasts(system, given, state, moment)
    if settling.time is None and _was_changing(steady_twin(calm), given, moment, state):
        doubts.append(
            f"The rates change with time before t = {time:g}, so the model has no equilibrium "
            "there. It starts at the one that it would have if they stayed as they then are. "
            "For seasons, use at_equilibrium(period=...). To freeze the rates at a time that "
            "you choose, use at_equilibrium(time=...)."
        )
    return _Start(starting_from(system, given, state), (), doubts)


def _on_the_cycle(system: System, given: Given, settling: Settling, time: float) -> _Start:
    if has_delays(system):
        raise ModelError(
            "at_equilibrium(period=...) cannot hand on the past that cm.delayed and "
            "with_fixed_stay need. Run a burn-in, and go on from it with run.resume(until, model)."
        )
    period = cast(float, settling.period)
    calm, events, doubts = with_past_seasons(system, given, time, period)
    if (settled := on_the_cycle(calm, given, time, period)) is None:
        raise SolverError(
            f"The model does not settle into a cycle of period {period:g}. If it repeats only "
            "every second or third period, give that multiple as period=."
        )
    state = np.array(system.initial_state(settled))
    infected = [system.position[name] for name in marked_infected(system)]
    is_absent = not (state[infected].any() or np.array(system.initial_state(given))[infected].any())
    if infected and is_absent and _awaited(system, given, settling).isdisjoint(infected):
        doubts.append(
            "The initial values hold no infection, so the model starts on its disease-free cycle, "
            "which may be unstable. Add some with with_initial, before at_equilibrium."
        )
    return _Start(settled, events, doubts)


def unsteady_pasts(system: System, given: Given, state: Array, moment: float) -> list[str]:
    """A doubt for each `before=` of a delayed value that is not its value at this equilibrium."""
    doubts = []
    for written in [x for x in system.pasts if len(x.args) > 2]:
        level, before = evaluate_arrays(
            at_start(system.lower(written.args[::2])), moment, state, given
        )
        if not np.isclose(level, before, rtol=1e-9, atol=0):
            doubts.append(
                f"{written.args[0]} is {level:.6g} at equilibrium, but its before= makes it "
                f"{before:.6g} before the start. For a steady past, leave before= out."
            )
    return doubts


def frozen_moment(system: System, given: Given, settling: Settling, start: float) -> float:
    """Just before the start, so that what begins with the run has not yet acted."""
    if settling.time is not None:
        return as_moment(system, given, settling.time)
    before = start - 1e-12 * max(1.0, abs(start))
    terms = evaluate_arrays(system.cached(undisturbed).cached(time_terms), before, (), given)
    return before if np.isfinite(terms).all() else start


def _attraction(system: System, given: Given, settling: Settling, moment: float) -> Attraction:
    calm = system.cached(undisturbed)
    # An initial value that follows a forcing function keeps the number that it has in a run.
    numbers = starting_from(system, given, np.array(system.initial_state(given)))
    lagging = settling.time is not None  # a run that starts at the moment has no other past
    return Attraction(*frozen_at(calm, numbers, moment, lagging), _awaited(system, given, settling))


def _awaited(system: System, given: Given, settling: Settling) -> set[int]:
    """What is brought in later: by `with_initial`, by an event, or by an import that begins."""
    blueprint, calm = system.blueprint, steady_twin(system.cached(undisturbed))
    state, count = np.array(system.initial_state(given)), len(blueprint.parameters)
    groups = [[system.position[b.name] for b in blueprint.select(name)] for name in settling.then]
    found = {at for group in groups if not state[group].any() for at in group}
    # An event that brings in nobody is the baseline of one that brings in some.
    some = [*(x or 1.0 for x in given[:count]), *given[count:]]
    filled = np.where([c.infected for c in blueprint.compartments.values()], state, state + 1.0)
    for target, value in (pair for e in blueprint.events.values() for pair in e.set.items()):
        nodes = at_start([system.node(value)])
        levels = [evaluate_arrays(nodes, 0.0, filled, each)[0] for each in (given, some)]
        if isinstance(target, Compartment) and any(level > 0 for level in levels):
            found.add(system.position[target.name])
    if terms := calm.cached(time_terms):
        for level in (calm.tape.zero, calm.tape.one):
            rates = substitute(calm.derivatives, dict.fromkeys(terms, level))
            found.update(np.flatnonzero(np.array(evaluate_arrays(rates, 0.0, filled, given)) > 0))
    return {int(at) for at in found if not state[at]}


def _was_changing(system: System, given: Given, moment: float, state: Array) -> bool:
    times = moment - _EARLIER
    terms = stacked(evaluate_arrays(system.cached(time_terms), times, (), given), len(times))
    if (terms == terms[:, :1]).all():
        return False
    # A season that acts only on an absent infection still decides whether it is absent.
    inside = np.where(state != 0, state, 1e-6 * (np.abs(state[state != 0]).min(initial=1.0)))
    gains, losses = (
        stacked(evaluate_arrays(nodes, times, inside, given), len(times))
        for nodes in zip(*system.cached(sides), strict=True)
    )
    with np.errstate(all="ignore"):
        change = np.abs(gains - gains[:, :1]) + np.abs(losses - losses[:, :1])
        return bool((change > 1e-6 * (gains + losses)[:, :1]).any())


def _shown(system: System, state: Array) -> str:
    names = system.blueprint.summed(marked_infected(system) or system.states)[:4]
    levels = evaluate_arrays(list(map(system.output, names)), 0.0, state, system.defaults)
    return ", ".join(f"{name} = {level:.6g}" for name, level in zip(names, levels, strict=True))
