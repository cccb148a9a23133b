"""Whether a name is a rate, or already a sum over time. Totals, cases and deaths all ask here."""

from __future__ import annotations

from typing import Any

import numpy as np

from compartmental.analysis.checks.unit_text import read_unit
from compartmental.analysis.runs.readings import formula_of
from compartmental.blocks.expressions import TESTS, Expression, total
from compartmental.blocks.flows import Flow
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Tally
from compartmental.core import Core, given_of, starts_from_a_state, system_of
from compartmental.equations.delays import without_delays
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered
from compartmental.errors import ModelError, ModelWarning, listed, warn
from compartmental.network.blueprint import family_of
from compartmental.network.tallies import rate_counted, read_by_rates, sinks, tallies
from compartmental.network.terms import Forms


def is_running(model: Core, name: str, *, is_count: bool) -> bool:
    """A count of cases or deaths is no person-time, so there all who arrive for good add up."""
    system = system_of(model)
    blueprint = system.blueprint
    if isinstance(block := blueprint.select(name)[0], Flow):
        return False
    counters, unclear = system.cached(_counters)
    node = system.observed(name)
    used = _states(system, parts := _sizing(node))
    if not used & counters:
        unit = read_unit(getattr(block, "unit", None) or "", {}) if used else None
        if unit and unit.time_power < 0 and not isinstance(block, Compartment):
            return False
        if is_count and used <= set(sinks(blueprint)):
            terms = Forms().terms(formula_of(system, name))
            is_heads = all(isinstance(x.expression(), Compartment) for x in terms)
            counters, unclear = (used, unclear) if is_heads else (counters, used)
    spellings = (
        f"In its place, write cm.Final({name!r}) if it is a running total, or "
        f"cm.Integral({name!r}) if it is a rate or person-time."
    )
    if not used & counters:
        if doubtful := used if used <= unclear else _weighed_apart(system, name, used & unclear):
            warn(
                f"The total of {name!r} is the area under it, as for person-time, but nothing "
                f"leaves {_families(doubtful)}. {spellings} For an amount that falls once for "
                "each who enters, use cm.flux(...).",
                ModelWarning,
            )
        return False
    # A weight that changes would be applied to all that was counted before.
    changing = _states(system, ordered([node], mask=STATE)) - counters - unclear
    weights = blueprint.depends_on([formula_of(system, name)]).keys() & blueprint.parameters.keys()
    changing |= weights.intersection(blueprint.reassigned)
    if changing or system.tape.time in parts:
        message = (
            f"{name!r} combines the running total {_families(used & counters)} with "
            f"{_families(changing) or 'time'}, which changes, so it may be a rate or a sum over "
            "time. Build it of rates alone, with cm.flux(...) in place of each tally, or list its "
            f"parts, as in totals={{{name!r}: [tally, rate]}}. Or say which it is. {spellings}"
        )
        if not is_count:
            raise ModelError(message)
        warn(message, ModelWarning)
        return False
    _check_events(model, name, used, is_count=is_count)
    if not is_count and starts_from_a_state(model):
        _warn_of_a_burn_in(model, name, used)
    return True


def counters_in(system: System, name: str) -> set[str]:
    """The running totals that a name adds up, each with a weight that does not change."""
    block = system.blueprint.select(name)[0]
    unit = read_unit(getattr(block, "unit", None) or "", {})
    if isinstance(block, Flow) or (unit and unit.time_power < 0):
        return set()
    counters, forms, found = system.cached(_counters)[0], Forms(), set()
    for term in forms.terms(formula_of(system, name)):
        varying = [x for x in (*term.above, *term.below) if forms.of_state(x)]
        if len(varying) == 1 and isinstance(held := varying[0], Compartment):
            parts = ordered([system.node(term.expression())], mask=STATE | TIME)
            if system.tape.time not in parts and any(x is held for x in term.above):
                found |= {held.name} & counters
    return {name for name in found if not _is_stock(system, name)}


def _is_stock(system: System, name: str) -> bool:
    """One that breeds, or that an event empties, holds an amount and is no mere count."""
    blueprint = system.blueprint
    if isinstance(block := blueprint.compartments[name], Tally):
        return False
    inflows = [flow.formula for flow in blueprint.flows.values() if block in flow.produces]
    events = [title for title, event in blueprint.events.items() if block in event.set]
    changes = [[_changes(system, x, system.defaults, y)[name] for y in ("", name)] for x in events]
    return name in blueprint.depends_on(inflows) or not all(np.isclose(a, b) for a, b in changes)


def rate_of_rise(system: System, name: str) -> Expression | None:
    """How fast flows add to a running total. None unless it is a weighted sum of compartments."""
    if isinstance(system.blueprint.select(name)[0], Compartment):
        return rate_counted(system.blueprint, name)
    forms, rates = Forms(), []
    for term in forms.terms(formula_of(system, name)):
        varying = [x for x in (*term.above, *term.below) if forms.of_state(x)]
        if not varying:
            continue
        if len(varying) > 1 or not isinstance(held := varying[0], Compartment):
            return None
        if len(rest := tuple(x for x in term.above if x is not held)) == len(term.above):
            return None
        rates.append(term._replace(above=rest).expression() * rate_counted(system.blueprint, held))
    return total(rates)


def _weighed_apart(system: System, name: str, ends: set[str]) -> set[str]:
    """Those with a weight that no other compartment has, and so are in no count of heads."""
    if not ends:
        return ends
    forms, sharing = Forms(), dict[object, set[str]]()
    for term in forms.terms(formula_of(system, name)):
        varying = [x for x in term.above if forms.of_state(x)]
        if len(varying) == 1 and isinstance(held := varying[0], Compartment):
            weight = term._replace(above=tuple(x for x in term.above if x is not held))
            sharing.setdefault(forms.shape(weight.expression()), set()).add(held.name)
    return {x for names in sharing.values() if names <= ends for x in names}


def _warn_of_a_burn_in(model: Core, name: str, used: set[str]) -> None:
    if carried := [x for x in sorted(used) if model.initial[x]]:
        warn(
            f"{carried[0]!r} starts at {model.initial[carried[0]]:.6g}, as an earlier run left it, "
            f"and the total of {name!r} includes that. To count from the start of this run, give "
            f"with_initial({{{base_of(carried[0])!r}: 0}}). To keep it, write cm.Final({name!r}).",
            ModelWarning,
        )


def _states(system: System, nodes: list[Node]) -> set[str]:
    return {system.states[int(node.value)] for node in nodes if node.op == "state"}


def _families(names: set[str]) -> str:
    return listed(sorted(set(map(base_of, names))))


def _sizing(node: Node) -> list[Node]:
    """What varies in a formula, but for conditions, which only switch it."""
    tests = {x for x in ordered([node], mask=STATE) if x.op in TESTS}
    return ordered([node], mask=STATE | TIME, stop=tests)


def _counters(system: System) -> tuple[set[str], set[str]]:
    """The compartments that only add things up, and those that may do so or may hold people."""
    blueprint = system.blueprint
    counters, compartments = tallies(blueprint), blueprint.compartments
    ends = {name for name in sinks(blueprint) if not compartments[name].infected} - counters
    read = read_by_rates(blueprint, ends | counters)
    fed, entered = set[str](), set[str]()
    for flow in blueprint.flows.values():
        sources = set(map(family_of, flow.consumes))
        (entered if sources else fed).update(set(map(family_of, flow.produces)) - sources)
    apart = {x for x in ends - read if base_of(x) not in entered and not compartments[x].population}
    for name in blueprint.events:
        changes = _changes(system, name, system.defaults)
        losses = [-x for x in changes.values() if x < 0]
        # If all who leave arrive elsewhere, a compartment that stands apart can only count them.
        arrivals = sum(x for to, x in changes.items() if x > 0 and to not in apart | counters)
        all_arrive = np.isclose(arrivals, sum(losses), rtol=1e-9)
        for target, gain in changes.items():
            is_moved = gain > 0 and np.isclose(gain, [*losses, sum(losses)], rtol=1e-9).any()
            only_counts = all_arrive and target in apart
            (entered if is_moved and not only_counts else fed).add(base_of(target))
    people = {x for x in ends if base_of(x) in entered or compartments[x].population}
    plain = ends - people - read
    return counters | plain, (people - read) | {
        x for x in ends - people if base_of(x) in fed
    } - plain


def _changes(system: System, event: str, given: Any, raised: str = "") -> dict[str, float]:
    """What an event adds to each compartment, at an ordinary state."""
    system = without_delays(system)
    state = np.random.default_rng(0).uniform(100, 200, len(system.states))
    if raised:
        state[system.position[raised]] += 100
    sets = system.blueprint.events[event].set
    new = {target.name: x for target, x in sets.items() if target.name in system.position}
    values = evaluate_arrays(system.lower(new.values()), 1.0, state, given)
    pairs = zip(new, values, strict=True)
    return {name: float(value - state[system.position[name]]) for name, value in pairs}


def _check_events(model: Core, name: str, used: set[str], *, is_count: bool) -> None:
    """A total would lose what an event resets. A count follows flows, and misses what one adds."""
    system, given = system_of(model), given_of(model)
    for title, event in system.blueprint.events.items():
        for target in sorted(used.intersection(each.name for each in event.set)):
            changes = [_changes(system, title, given, raised) for raised in ("", target)]
            kept = [sum(x for each, x in change.items() if each in used) for change in changes]
            is_reset = kept[1] < kept[0] - 1e-6 * (1 + abs(kept[0]))
            if is_reset and not is_count:
                raise ModelError(
                    f"Event {title!r} resets {target!r}, so {name!r} is no running total of the "
                    f"whole run. Total the flows that it counts, or write cm.Final({name!r}) to "
                    "count each reset as a loss."
                )
            if is_count and not is_reset and kept[0] > 1e-6:
                warn(
                    f"Event {title!r} adds to {target!r}, but only what flows add to {name!r} is "
                    f"counted. To count all that it holds at the end, write cm.Final({name!r}).",
                    ModelWarning,
                )
                return
