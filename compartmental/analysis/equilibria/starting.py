"""Where a model that starts at equilibrium starts, and what may be unexpected about it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from compartmental.analysis.checks.balances import populations
from compartmental.analysis.equilibria.attracting import Attraction, on_the_cycle
from compartmental.analysis.equilibria.finding import steady_states
from compartmental.analysis.equilibria.frozen import (
    frozen_at,
    starting_from,
    time_terms,
    undisturbed,
)
from compartmental.analysis.equilibria.turnover import sides
from compartmental.analysis.r0.next_generation import marked_infected
from compartmental.blocks.quantities import Compartment
from compartmental.details import Settling
from compartmental.engine.points import as_moment
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import Given, System
from compartmental.equations.tape import substitute
from compartmental.equations.values import assign
from compartmental.errors import ModelError, SolverError, listed

_LARGEST_SURVEY = 30
_EARLIER = np.append(0.0, 0.937 * np.geomspace(1e-3, 1e4, 40))


def settled_values(
    system: System, given: Given, settling: Settling, time: float
) -> tuple[Given, tuple[str, ...]]:
    """The values with the state for a run that starts at `time` as the initial ones, and doubts."""
    state, doubts = system.cached(_recent)(np.array(given).tobytes(), settling, time)
    settled = starting_from(system, given, state)
    for name, value in settling.then.items():
        settled, _ = assign(system, settled, Compartment, {name: value})
    return settled, doubts


def other_rests(system: System, given: Given, settling: Settling) -> list[str]:
    """A doubt if other initial values would lead elsewhere. It takes a search, so it is slow."""
    if settling.period is not None:
        return []
    state, _ = system.cached(_recent)(np.array(given).tobytes(), settling, 0.0)
    attraction = _attraction(system, given, settling, _moment(system, given, settling, 0.0))
    steady = attraction.within_totals()
    found, continuum = steady_states(steady, 60 * (len(state) <= _LARGEST_SURVEY), [state])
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


def _recent(system: System) -> Callable[[bytes, Settling, float], tuple[Array, tuple[str, ...]]]:
    @lru_cache(maxsize=8)
    def settled(values: bytes, settling: Settling, time: float) -> tuple[Array, tuple[str, ...]]:
        return _settled(system, np.frombuffer(values).tolist(), settling, time)

    return settled


def _settled(
    system: System, given: Given, settling: Settling, time: float
) -> tuple[Array, tuple[str, ...]]:
    calm, doubts = system.cached(undisturbed), []
    initial = dict(zip(system.states, system.initial_state(given), strict=True))
    if settling.period is not None:
        if (state := on_the_cycle(calm, given, time, settling.period)) is None:
            raise SolverError(
                f"The model does not settle into a cycle of period {settling.period:g}. If it "
                "repeats only every second or third period, give that multiple as period=."
            )
        infected = [system.position[name] for name in marked_infected(system)]
        if infected and not (
            state[infected].any() or any(initial[n] for n in marked_infected(system))
        ):
            if not set(infected) & _awaited(system, given, settling):
                doubts.append(
                    "The initial values hold no infection, so the model starts on its disease-free "
                    "cycle, which may be unstable. Add some with with_initial before at_equilibrium."
                )
    else:
        moment = _moment(system, given, settling, time)
        if (state := _attraction(system, given, settling, moment).limit()) is None:
            raise SolverError(
                "The model has no stable equilibrium to start at, or none was found: it may cycle, "
                "grow without end or die out. equilibria() says more. To start after a burn-in, use "
                "with_initial(run)."
            )
        if settling.time is None and _was_changing(calm, given, moment, state):
            doubts.append(
                f"The rates change with time before t = {time:g}, so the model has no equilibrium "
                "there. It starts at the one that it would have if they stayed as they then are. "
                "For seasons, use at_equilibrium(period=...). To freeze the rates at a time that "
                "you choose, use at_equilibrium(time=...)."
            )
    for members in system.cached(populations).values():
        if any(map(initial.get, members)) and not any(state[system.position[n]] for n in members):
            if not all(system.blueprint.compartments[name].infected for name in members):
                doubts.append(
                    f"At equilibrium {listed(members)} have all died out, so they start empty. "
                    "Add births that balance the deaths."
                )
    return state, tuple(doubts)


def _moment(system: System, given: Given, settling: Settling, start: float) -> float:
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
    return Attraction(*frozen_at(calm, numbers, moment), _awaited(system, given, settling))


def _awaited(system: System, given: Given, settling: Settling) -> set[int]:
    """What is brought in later: by `with_initial`, by an event, or by an import that begins."""
    blueprint, calm = system.blueprint, system.cached(undisturbed)
    names = [block.name for name in settling.then for block in blueprint.select(name)]
    found = {system.position[name] for name in names}
    state = np.array(system.initial_state(given))
    filled = np.where([c.infected for c in blueprint.compartments.values()], state, state + 1.0)
    for event in blueprint.events.values():
        for target, value in event.set.items():
            if isinstance(target, Compartment):
                if evaluate_arrays([system.node(value)], 0.0, filled, given)[0] > 0:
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
