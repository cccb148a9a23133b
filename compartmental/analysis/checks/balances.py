"""How each population's size changes, and the level that it cannot stay above."""

from __future__ import annotations

import math
from collections import defaultdict

from compartmental.analysis.checks.conservation import fixed_values, jumps, weighted_changes
from compartmental.analysis.checks.intervals import Intervals, multiply, power
from compartmental.analysis.checks.polynomials import Algebra, Polynomial
from compartmental.analysis.checks.positivity import contribution
from compartmental.blocks.expressions import Expression, total
from compartmental.blocks.quantities import Compartment
from compartmental.equations.system import Given, System
from compartmental.network.tallies import tallies


def populations(system: System) -> dict[str, list[str]]:
    """The members of each labelled population. A model with no labels is one, called "total"."""
    found: dict[str, list[str]] = {}
    counts = tallies(system.blueprint) | system.blueprint.levels.keys()
    people = [block for name, block in system.blueprint.compartments.items() if name not in counts]
    for block in people:
        if block.population is not None:
            found.setdefault(block.population, []).append(block.name)
    return found or {"total": [block.name for block in people] or list(system.states)}


def balance(system: System, members: list[str]) -> Expression:
    changes = weighted_changes(system, dict.fromkeys(members, 1.0))
    return total(contribution(n, system.blueprint.flows[f].formula) for f, n in changes.items())


class Bounds:
    """Bounds a population N through N' <= c + a N - q N², at the model's present values."""

    def __init__(self, system: System, given: Given) -> None:
        self._system = system
        self._initial = dict(zip(system.states, system.initial_state(given), strict=True))
        values = fixed_values(system, given)
        # Reducing quotients shows more cancellation, but can hide a term's sign: try both.
        self._algebras = [Algebra(system.blueprint, values, reduce=r) for r in (False, True)]
        self._intervals = Intervals(system.blueprint, {n: (v, v) for n, v in values.items()})

    def __call__(self, members: list[str], rate: Expression) -> float | None:
        blueprint = self._system.blueprint
        inside = set(members)
        if any(blueprint.compartments[name].signed for name in members):
            return None
        for event in blueprint.events.values():
            jump = total(change for name, change in jumps(event).items() if name in inside)
            rises = self._by_members(self._algebras[0], jump, inside)
            if any(rise > 0 for rise in rises.values()):
                return None
        levels = [self._level(self._by_members(a, rate, inside), members) for a in self._algebras]
        return min((level for level in levels if level is not None), default=None)

    def _by_members(
        self, algebra: Algebra, rate: Expression, inside: set[str]
    ) -> dict[tuple[str, ...], float]:
        """The greatest coefficient that each product of members can have."""
        form: Polynomial = algebra(rate)
        highest: dict[tuple[str, ...], float] = defaultdict(float)
        for monomial, coefficient in form.items():
            names: list[str] = []
            rest = float(coefficient), float(coefficient)
            for variable, exponent in monomial:
                meaning = algebra.variables[variable]
                if isinstance(meaning, Compartment) and meaning.name in inside and exponent > 0:
                    names += [meaning.name] * exponent
                else:
                    rest = multiply(rest, power(self._intervals(meaning), exponent))
            highest[tuple(sorted(names))] += rest[1]
        return highest

    def _level(self, highest: dict[tuple[str, ...], float], members: list[str]) -> float | None:
        if any(c == math.inf or (c > 0 and len(names) > 1) for names, c in highest.items()):
            return None
        supply = max(highest.get((), 0.0), 0.0)
        growth = max(highest.get((name,), 0.0) for name in members)
        pairs = [-c / len(set(names)) for names, c in highest.items() if len(names) == 2]
        crowding = min(pairs) if len(pairs) == math.comb(len(members) + 1, 2) else 0.0
        if crowding > 0:
            root = math.sqrt(growth**2 + 4 * crowding * supply)
            return (growth + root) / (2 * crowding) if growth >= 0 else 2 * supply / (root - growth)
        if growth < 0:
            return supply / -growth
        if growth == 0 and supply == 0:
            return math.fsum(self._initial[name] for name in members)
        return None
