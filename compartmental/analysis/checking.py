"""All the checks of a model, gathered into one report."""

from __future__ import annotations

from compartmental.analysis.checks.balances import Bounds, balance, populations
from compartmental.analysis.checks.conservation import check_claims, conserved_sums, jumps
from compartmental.analysis.checks.histories import AnyPast, positivity_with_delays
from compartmental.analysis.checks.report import CheckReport
from compartmental.analysis.checks.units import check_units
from compartmental.blocks.block import kind_of
from compartmental.blocks.flows import rate_of, without_factor
from compartmental.core import Core, calendar_of, given_of, places_of, recipe_of, system_of
from compartmental.equations.delays import check_delays, written_out
from compartmental.equations.system import Given, System
from compartmental.equations.values import structure_at
from compartmental.errors import ModelWarning, warn
from compartmental.memory import collector_paused


@collector_paused()
def check(model: Core) -> CheckReport:
    given = given_of(model)
    system = structure_at(system_of(model), given)  # which knows what follows what
    check_delays(system, given)
    groups = populations(system)
    past, shown = system.cached(AnyPast), written_out(system)
    plain, values = past.system, past.values(given)
    balances = {label: balance(shown, members) for label, members in groups.items()}
    bound, positivity = Bounds(plain, values), positivity_with_delays(system, given)
    bounds = {
        label: bound(members, balances[label] if plain is shown else balance(plain, members))
        for label, members in groups.items()
        # Each rests on positivity, and a delay that breaks that can make swings grow for ever.
        if plain is system or positivity.verdict == "proved"
    }
    warnings = [
        f"Compartment {name!r} is unreachable: it starts empty, and nothing can flow into it."
        for name in _unreachable(system, given)
    ]
    warnings += [
        f"The {kind_of(system.blueprint.blocks[name])} {name!r} is unused: nothing depends on it."
        for name in system.blueprint.idle()
    ]
    warnings += [
        f"The rate of {name!r} is itself proportional to {flow.heads[0].name!r}. A rate is per "
        "head, so the flux has that factor twice."
        for name, flow in system.blueprint.flows.items()
        if flow.infects
        and len(flow.heads) == 1
        and without_factor(rate_of(flow), flow.heads[0].name)
    ]
    units = check_units(recipe_of(model), places_of(model), calendar_of(model), system, given)
    if units.warnings:
        more = len(units.warnings) - 1
        rest = f" model.check().units.mismatches lists {more} more." * bool(more)
        warn(units.warnings[0] + rest, ModelWarning)
    return CheckReport(
        positivity=positivity,
        conservation=check_claims(plain, values),
        conserved=[s for s in conserved_sums(plain, values) if s.keys().isdisjoint(past.signals)],
        bounds={label: level for label, level in bounds.items() if level is not None},
        warnings=units.warnings + warnings,
        units=units,
        system=shown,
        rates=balances,
    )


def _unreachable(system: System, given: Given) -> list[str]:
    blueprint, graph = system.blueprint, system.graph
    pending = [n for n, x in zip(system.states, system.initial_state(given), strict=True) if x]
    pending += [name for event in blueprint.events.values() for name in jumps(event)]
    for flow in blueprint.flows.values():
        if not flow.heads:  # it acts whatever its sources hold, and may even run backwards
            pending += [target.name for target in flow.produces]
            pending += [s.name for s in flow.consumes if blueprint.varies(flow.formula)]
    reached: set[str] = set()
    while pending:
        if (name := pending.pop()) not in reached:
            reached.add(name)
            for each in graph.successors(name):
                if all(head.name in reached for head in blueprint.flows[each].heads):
                    pending += graph.successors(each)
    return [name for name in system.states if name not in reached]
