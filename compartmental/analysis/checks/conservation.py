"""Conserved sums: finding all of them, and testing those that a user claims."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping

from compartmental.analysis.checks.counterexamples import as_it_acts, find_witness
from compartmental.analysis.checks.nullspace import Vector, null_space
from compartmental.analysis.checks.polynomials import Algebra, Monomial, Polynomial, add
from compartmental.analysis.checks.report import Finding, Outcome
from compartmental.blocks.arithmetic import as_fraction
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Expression, Value, total
from compartmental.blocks.quantities import Compartment
from compartmental.equations.system import Given, System


def fixed_values(system: System, given: Given) -> dict[str, float]:
    """The values of the parameters that hold through a whole run."""
    blueprint = system.blueprint
    return {
        name: value
        for name, value in system.parameter_values(given).items()
        if name not in blueprint.definitions and name not in blueprint.reassigned
    }


def conserved_sums(system: System, given: Given) -> list[dict[str, float]]:
    """A basis of the sums that no rate can change. A weight that is a parameter has its value."""
    basis = invariants(system, {})
    if present := fixed_values(system, given):
        # Values with nothing special about them show whether there are such sums at all.
        generic = random.Random(0)
        anywhere = {name: generic.randrange(1, 999_983) / 999_983 for name in present}
        if len(invariants(system, anywhere)) > len(basis):
            basis = invariants(system, present)
    return [{system.states[at]: float(w) for at, w in vector.items()} for vector in basis]


def invariants(system: System, values: Mapping[str, float], *, events: bool = True) -> list[Vector]:
    """The weights under which every term of the equations cancels."""
    algebra = Algebra(system.blueprint, values)
    terms: dict[tuple[str, Monomial], Vector] = {}
    for group, name, change in _changes(system, algebra, events):
        at = system.position[name]
        for monomial, coefficient in change.items():
            row = terms.setdefault((group, monomial), {})
            row[at] = row.get(at, 0) + coefficient
    rows = {tuple((at, c) for at, c in row.items() if c) for row in terms.values()}
    return null_space(map(dict, sorted(rows)), len(system.states))


def _changes(
    system: System, algebra: Algebra, events: bool
) -> Iterator[tuple[str, str, Polynomial]]:
    """What is added to each compartment. Flows act together, but each event acts alone."""
    for name, row in system.stoichiometry.items():
        for flow, amount in row.items():
            flux = algebra(system.blueprint.flows[flow].formula)
            yield "", name, algebra.multiply(flux, algebra(amount))
    for event in system.blueprint.events.values() if events else ():
        for name, jump in jumps(event).items():
            yield event.name, name, algebra(jump)


def jumps(event: Event) -> dict[str, Expression]:
    return {c.name: new - c for c, new in event.set.items() if isinstance(c, Compartment)}


def weighted_changes(system: System, weights: Mapping[str, float]) -> dict[str, Value]:
    """By how much each flow changes a weighted sum, leaving out those that plainly do not."""
    parts: dict[str, list[Value]] = {}
    for name, weight in weights.items():
        for flow, amount in system.stoichiometry[name].items():
            parts.setdefault(flow, []).append(weight * amount)
    net: dict[str, Value] = {}
    for flow, amounts in parts.items():
        number = float(sum(as_fraction(a) for a in amounts if isinstance(a, float)))
        symbolic = [amount for amount in amounts if isinstance(amount, Expression)]
        if symbolic or number:
            net[flow] = total([*symbolic, number]) if symbolic else number
    return net


def check_claims(system: System, given: Given) -> Outcome:
    algebra = Algebra(system.blueprint)
    flows = system.blueprint.flows
    findings = []
    for claim in system.blueprint.claims.values():
        weights = {compartment.name: w for compartment, w in claim.compartments.items()}
        changes = weighted_changes(system, weights)
        groups = [{flow: amount * flows[flow].formula for flow, amount in changes.items()}]
        for event in system.blueprint.events.values():
            parts = [weights[n] * jump for n, jump in jumps(event).items() if n in weights]
            groups.append({event.name: total(parts)})
        for terms in groups:
            findings += _leaks(system, given, algebra, claim, terms)
    return Outcome(findings)


def _leaks(
    system: System, given: Given, algebra: Algebra, claim: Conserved, terms: dict[str, Expression]
) -> list[Finding]:
    forms = {name: algebra(term) for name, term in terms.items()}
    if not (residue := add(forms.values())):
        return []
    blamed = [name for name, form in forms.items() if _adds_to(form, residue)]
    event = system.blueprint.events.get(blamed[0])
    within = None if event is None else as_it_acts(system, event)
    nodes = system.lower(terms.values())
    witness = find_witness(system, given, nodes, lambda change: change != 0, within=within)
    kind = "Flow" if event is None else "Event"
    if witness is None:
        if _simplifies_to_zero(system, total(terms.values())):
            return []
        doubt = f"may change {claim.name!r}: no proof and no counterexample was found."
        return [Finding("undecided", f"{kind} {name!r} {doubt}", name) for name in blamed]
    effect = f"changes by {witness.terms.sum():.6g}" + (" per unit time" if event is None else "")
    return [
        Finding(
            "violated",
            f"{kind} {name!r} breaks the claim {claim.name!r}: at {witness}, the sum {effect}.",
            name,
            next(
                (c.name for c in claim.compartments if name in system.stoichiometry[c.name]), None
            ),
            witness.values,
        )
        for name in blamed
    ]


def _adds_to(form: Polynomial, residue: Polynomial) -> bool:
    return any(c * residue.get(monomial, 0) > 0 for monomial, c in form.items())


def _simplifies_to_zero(system: System, expression: Expression) -> bool:
    """For identities between functions, such as sin² + cos² = 1, which the normal form misses."""
    import sympy

    from compartmental.equations.symbolic import OverBudget, Translator

    blueprint = system.blueprint
    followed = {n: d for n, d in blueprint.definitions.items() if n not in blueprint.reassigned}
    try:
        form = Translator(followed, time=blueprint.time_name, exact=True, budget=600)(expression)
    except OverBudget:
        return False
    return bool(sympy.count_ops(form) < 200 and sympy.simplify(form) == 0)
