"""Positivity: a compartment that is empty must not fall, and no event may make one negative."""

from __future__ import annotations

from compartmental.analysis.checks.counterexamples import as_it_acts, find_witness
from compartmental.analysis.checks.prover import Prover
from compartmental.analysis.checks.report import Finding, Outcome
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Expression, Value, as_expression, total
from compartmental.blocks.quantities import Compartment
from compartmental.equations.system import Given, System
from compartmental.equations.tape import ordered

_ENOUGH_FINDINGS = 50


def check_positivity(system: System, given: Given) -> Outcome:
    blueprint = system.blueprint
    prover = Prover(blueprint)
    findings, bare = [], _bare_divisors(system, given)
    for name, row in system.stoichiometry.items():
        if not blueprint.compartments[name].signed:
            findings += _check_compartment(system, given, prover, name, row, name in bare)
        if len(findings) >= _ENOUGH_FINDINGS and Outcome(findings).verdict == "violated":
            break
    for event in blueprint.events.values():
        for target, value in event.set.items():
            if isinstance(target, Compartment) and not target.signed:
                findings += _check_event(system, given, prover, event, target.name, value)
    return Outcome(findings)


def contribution(amount: Value, flux: Expression) -> Expression:
    return -flux if amount == -1.0 else amount * flux


def _bare_divisors(system: System, given: Given) -> set[str]:
    """The compartments in a divisor beside a parameter that is now zero, as X is in K + X.

    A proof holds where the rates are defined, so for these the limit must be looked at too.
    """
    zeros = {system.tape.given(slot) for slot, value in enumerate(given) if value == 0}
    if not zeros:
        return set()
    touched, divisors = set(zeros), []
    for node in ordered(system.derivatives):
        if not touched.isdisjoint(node.args):
            touched.add(node)
            if node.op in ("div", "ratio") and node.args[1] in touched:
                divisors.append(node.args[1])
    return {system.states[int(n.value)] for n in ordered(divisors) if n.op == "state"}


def _check_compartment(
    system: System, given: Given, prover: Prover, name: str, row: dict[str, Value], bare: bool
) -> list[Finding]:
    terms = {flow: contribution(n, system.blueprint.flows[flow].formula) for flow, n in row.items()}
    doubtful = [flow for flow, term in terms.items() if not prover.non_negative(term, empty=name)]
    proved = not doubtful or (
        len(terms) > 1 and prover.non_negative(total(terms.values()), empty=name)
    )
    if proved and not bare:
        return []
    nodes = system.lower(terms.values())
    witness = find_witness(system, given, nodes, lambda rate: rate < 0, empty=name, plain=proved)
    if witness is None:
        if proved:
            return []
        message = (
            f"Flow {doubtful[0]!r} could not be shown to leave {name!r} alone once it is empty, "
            f"and no counterexample was found. It contributes {terms[doubtful[0]]}."
        )
        return [Finding("undecided", message, doubtful[0], name)]
    flow = list(terms)[witness.terms.argmin()]
    message = (
        f"Flow {flow!r} drains {name!r} when it is empty: at {witness}, {name!r} changes at "
        f"{witness.terms.sum():.6g} per unit time. Make the flux vanish with {name!r}, as a rate "
        "per head does, or narrow the parameters' bounds."
    )
    return [Finding("violated", message, flow, name, witness.values)]


def _check_event(
    system: System, given: Given, prover: Prover, event: Event, name: str, value: Value
) -> list[Finding]:
    new = as_expression(value)
    # Another event at the same moment may undo the condition before this one acts.
    setters = [e for e in system.blueprint.events.values() if e is not event]
    holding = event.when if event.delay is None else None
    watched = system.blueprint.depends_on([] if holding is None else [holding])
    undone = any(target.name in watched for other in setters for target in other.set)
    if prover.non_negative(new, given=None if undone else holding):
        return []
    within = as_it_acts(system, event)
    witness = find_witness(system, given, [system.node(new)], lambda x: x < 0, within=within)
    if witness is None:
        message = f"Event {event.name!r} sets {name!r} to {new}, which may be negative."
        return [Finding("undecided", message, event.name, name)]
    message = (
        f"Event {event.name!r} sets {name!r} to {witness.terms[0]:.6g} at {witness}. Use "
        "cm.minimum to take no more than there is."
    )
    return [Finding("violated", message, event.name, name, witness.values)]
