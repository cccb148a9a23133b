"""What an SBML model says of each identifier, before any formula is read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

from compartmental.errors import ModelError
from compartmental.formats.sbml.screening import unsupported


class Definitions:
    """Tables of libSBML's objects by identifier, which `Symbols` and each `Moment` read.

    Attributes:
        elements: Species, compartments, parameters and named species references.
        assigned: The formula of each assignment rule. `rates` and `initially` are alike.
        balanced: The formula of each algebraic rule, by the variable that it determines.
        references: Each change that a reaction makes to a species: the reaction's id, the species
            reference and its sign. `changed_by` has the same by species.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.reactions = {reaction.getId(): reaction for reaction in model.getListOfReactions()}
        references = [
            (identifier, reference, sign)
            for identifier, reaction in self.reactions.items()
            for sign, side in (
                (-1, reaction.getListOfReactants()),
                (1, reaction.getListOfProducts()),
            )
            for reference in side
        ]
        listed = [
            *model.getListOfSpecies(),
            *model.getListOfCompartments(),
            *model.getListOfParameters(),
            *[each for _, each, _ in references if each.isSetId() and model.getLevel() > 2],
        ]
        self.elements = {each.getId(): each for each in listed}
        if len({*self.elements, *self.reactions}) < len(listed) + model.getNumReactions():
            raise ModelError("two of its elements have the same id")
        self._species = {each.getId() for each in model.getListOfSpecies()}
        self.divisor = cache(self._divisor)
        self.references: list[tuple[str, Any, int]] = []
        self.changed_by: dict[str, list[tuple[str, Any, int]]] = defaultdict(list)
        for reaction, reference, sign in references:
            if not self.is_species(species := reference.getSpecies()):
                raise ModelError(f"the reaction {reaction!r} uses {species!r} as a species")
            if not self.elements[species].getBoundaryCondition():
                self.references.append((reaction, reference, sign))
                self.changed_by[species].append((reaction, reference, sign))
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        algebraic = [rule.getMath() for rule in rules if rule.isAlgebraic()]
        self.assigned = {r.getVariable(): r.getMath() for r in rules if r.isAssignment()}
        self.rates = {r.getVariable(): r.getMath() for r in rules if r.isRate()}
        self.initially = {
            a.getSymbol(): a.getMath() for a in model.getListOfInitialAssignments() if a.isSetMath()
        }
        if len(self.assigned | self.rates) + len(algebraic) < len(rules):
            raise ModelError("two of its rules set the same variable")
        self.set_by_events = {
            a.getVariable() for e in model.getListOfEvents() for a in e.getListOfEventAssignments()
        }
        for name in {*self.assigned, *self.rates, *self.initially} - self.elements.keys():
            raise ModelError(f"it assigns to {name!r}, which it does not define")
        self.balanced = self._matched(algebraic)

    def element(self, identifier: str) -> Any:
        if identifier not in self.elements:
            raise ModelError(f"it uses {identifier!r}, which it does not define")
        return self.elements[identifier]

    def is_species(self, identifier: str) -> bool:
        self.element(identifier)  # which refuses an unknown one
        return identifier in self._species

    def _divisor(self, identifier: str) -> str | None:
        """The compartment of a species whose symbol means its concentration."""
        element = self.element(identifier)
        if not self.is_species(identifier) or element.getHasOnlySubstanceUnits():
            return None
        home = self.element(element.getCompartment())
        return None if home.getSpatialDimensionsAsDouble() == 0 else str(home.getId())

    def is_ruled(self, identifier: str) -> bool:
        """Whether a formula gives its value at all times."""
        return identifier in self.assigned or identifier in self.balanced

    def changes(self, identifier: str) -> bool:
        """Whether it is a reaction's rate, or a rule or an event can change it."""
        tables = self.reactions, self.assigned, self.balanced, self.rates, self.set_by_events
        return any(identifier in table for table in tables)

    def _matched(self, formulas: list[Any]) -> dict[str, Any]:
        """An algebraic rule determines the one variable in it that nothing else determines."""
        if not formulas:
            return {}
        taken = {*self.assigned, *self.rates, *self.set_by_events, *self.changed_by}
        free = {name for name, each in self.elements.items() if not each.getConstant()} - taken
        pending = [(formula, _names_in(formula) & free) for formula in formulas]
        matched: dict[str, Any] = {}
        while pending:
            choices: Iterator[tuple[int, str]] = (
                (at, left.pop())
                for barred in (set[str](), set(self.initially))
                for at, (_, unknowns) in enumerate(pending)
                if len(left := unknowns - matched.keys() - barred) == 1
            )
            if (choice := next(choices, None)) is None:
                raise unsupported("an algebraic rule that does not determine exactly one variable")
            at, variable = choice
            matched[variable] = pending.pop(at)[0]
        return matched


def _names_in(formula: Any) -> set[str]:
    names, pending = set(), [formula]
    while pending:
        node = pending.pop()
        if node.isName() and not node.getDefinitionURLString():
            names.add(node.getName())
        pending += map(node.getChild, range(node.getNumChildren()))
    return names
