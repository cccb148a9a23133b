"""What each identifier of an SBML model becomes, and what it means in a formula.

A species is held as an amount. Something with a rate rule becomes a compartment, and something with
an assignment rule an observable.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast
from xml.etree.ElementTree import tostring

from compartmental.blocks.arithmetic import evaluate
from compartmental.blocks.block import altered
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Constant,
    Expression,
    Value,
    as_expression,
    as_value,
    t,
)
from compartmental.blocks.forcing import Formula
from compartmental.blocks.quantities import (
    UNBOUNDED,
    Compartment,
    Observable,
    Parameter,
    as_range,
    present_value,
)
from compartmental.blocks.traversal import leaves, quantities
from compartmental.errors import ModelError
from compartmental.formats.sbml.annotations import FORCINGS, decode, note_on
from compartmental.formats.sbml.math_reader import MathReader
from compartmental.formats.sbml.math_writer import MathWriter
from compartmental.formats.sbml.screening import unsupported
from compartmental.network.blueprint import Blueprint, definition_of

T = TypeVar("T")


class Symbols:
    def __init__(self, libsbml: Any, model: Any) -> None:
        self._model = model
        self.math = MathReader(
            libsbml, {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        )
        self.reactions = {reaction.getId(): reaction for reaction in model.getListOfReactions()}
        references = [
            reference
            for reaction in self.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId() and model.getLevel() > 2
        ]
        listed = [
            *model.getListOfSpecies(),
            *model.getListOfCompartments(),
            *model.getListOfParameters(),
            *references,
        ]
        self.elements = {each.getId(): each for each in listed}
        if len({*self.elements, *self.reactions}) < len(listed) + model.getNumReactions():
            raise ModelError("two of its elements have the same id")
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        if any(rule.isAlgebraic() for rule in rules):
            raise unsupported("an algebraic rule")
        self.assigned = {
            rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()
        }
        self.rates = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        self._initially = {
            a.getSymbol(): a.getMath() for a in model.getListOfInitialAssignments() if a.isSetMath()
        }
        if len(self.assigned | self.rates) < len(rules):
            raise ModelError("two of its rules set the same variable")
        self._set_by_events = {
            a.getVariable() for e in model.getListOfEvents() for a in e.getListOfEventAssignments()
        }
        for name in {*self.assigned, *self.rates, *self._initially} - self.elements.keys():
            raise ModelError(f"it assigns to {name!r}, which it does not define")
        self._names = {*self.elements, *self.reactions}
        self._done: dict[tuple[str, ...], Any] = {}
        self._open: list[tuple[str, ...]] = []

    def formula(self, node: Any) -> Expression:
        return self.math.read(node, self.meaning)

    def meaning(self, identifier: str) -> Expression:
        """What an identifier stands for in a formula: for a species, often its concentration."""
        if identifier in self.reactions:
            return self._once("flux", identifier, lambda: self._law(identifier, self.meaning, t))
        block: Expression = self.block(identifier)
        size = self.size(identifier, self.meaning)
        return (
            block if size is ONE else self._once("concentration", identifier, lambda: block / size)
        )

    def size(
        self, identifier: str, lookup: Callable[[str], Expression] | None = None
    ) -> Expression:
        """What its symbol must be multiplied by to give its block."""
        element = self._element(identifier)
        if element.getElementName() != "species" or element.getHasOnlySubstanceUnits():
            return ONE
        home = self._element(element.getCompartment())
        return (
            ONE
            if home.getSpatialDimensionsAsDouble() == 0
            else (lookup or self.meaning)(home.getId())
        )

    def changes(self, identifier: str) -> bool:
        return (
            identifier in self.assigned
            or identifier in self.rates
            or identifier in self._set_by_events
        )

    def size_follows(self, identifier: str) -> set[str]:
        """What changes the size of a species' compartment: rules, events, or time."""
        size = self.size(identifier)
        used = Blueprint(quantities([size]).values())
        timed = any(leaf is t for leaf in leaves([size, *used.definitions.values()]))
        changing = {*used.compartments, *self._set_by_events} & used.blocks.keys()
        return changing | {"(time)"} if timed else changing

    def block(self, identifier: str) -> Any:
        return self._once("block", identifier, lambda: self._make(identifier))

    def fresh(self, name: str) -> str:
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name

    def _element(self, identifier: str) -> Any:
        if identifier not in self.elements:
            raise ModelError(f"it uses {identifier!r}, which it does not define")
        return self.elements[identifier]

    def _once(self, purpose: str, identifier: str, make: Callable[[], T]) -> T:
        if (key := (purpose, identifier)) not in self._done:
            if key in self._open:
                raise ModelError(f"{identifier!r} is defined in terms of itself")
            self._open.append(key)
            self._done[key] = make()
            self._open.pop()
        return cast(T, self._done[key])

    def _law(
        self, reaction: str, lookup: Callable[[str], Expression], time: Expression
    ) -> Expression:
        law = self.reactions[reaction].getKineticLaw()
        if law is None or not law.isSetMath():
            raise ModelError(
                f"the reaction {reaction!r} has no kinetic law, so it cannot be simulated"
            )
        own = {p.getId(): p for p in (*law.getListOfParameters(), *law.getListOfLocalParameters())}

        def local_first(identifier: str) -> Expression:
            if identifier not in own:
                return lookup(identifier)

            def make() -> Expression:
                value = own[identifier].getValue() if own[identifier].isSetValue() else math.nan
                name = self.fresh(f"{reaction}_{identifier}")
                return (
                    Parameter(name, value)
                    if math.isfinite(value)
                    else Observable(name, Constant(value))
                )

            return self._once("local", f"{reaction} {identifier}", make)

        return as_expression(self.math.read(law.getMath(), local_first, time))

    def _at_start(self, identifier: str) -> Expression:
        """Its meaning at time 0, in terms of parameters that never change."""

        def make() -> Expression:
            if identifier in self.reactions:
                return self._law(identifier, self._at_start, ZERO)
            if self._element(identifier).getElementName() != "species" and not self.changes(
                identifier
            ):
                block: Expression = self.block(identifier)
                return block.expression if isinstance(block, Observable) else block
            return self._first_value(identifier, self._at_start)

        return self._once("start", identifier, make)

    def _first_value(self, identifier: str, lookup: Callable[[str], Expression]) -> Expression:
        """What its symbol starts as."""
        if (
            formula := self.assigned.get(identifier) or self._initially.get(identifier)
        ) is not None:
            return as_expression(self.math.read(formula, lookup, ZERO))
        element = self._element(identifier)
        match element.getElementName():
            case "species":
                size = self.size(identifier, lookup)
                amount = self._stated_amount(element, lookup)
                if size is ONE or not element.isSetInitialConcentration():
                    return amount if size is ONE else amount / size
                return Constant(element.getInitialConcentration())
            case "compartment":
                return Constant(element.getSize() if element.isSetSize() else 1.0)
            case "parameter":
                return Constant(element.getValue() if element.isSetValue() else math.nan)
        return Constant(element.getStoichiometry())

    def _stated_amount(self, species: Any, lookup: Callable[[str], Expression]) -> Expression:
        if species.isSetInitialConcentration():
            return Constant(species.getInitialConcentration()) * lookup(species.getCompartment())
        if not species.isSetInitialAmount():
            raise ModelError(f"the species {species.getId()!r} has no initial value")
        return Constant(species.getInitialAmount())

    def _before_events(self, identifier: str) -> Expression:
        """For a compartment's initial value, which may follow a parameter that is set later."""
        kept = (
            identifier in self._set_by_events
            and identifier not in self.assigned
            and identifier not in self.rates
        )
        if (
            kept
            and identifier in self.elements
            and self._element(identifier).getElementName() == "parameter"
        ):
            return self.meaning(identifier)
        if identifier in self.assigned and isinstance(
            derived := self.meaning(identifier), Parameter
        ):
            return derived
        return self._at_start(identifier)

    def _make(self, identifier: str) -> Any:
        element = self._element(identifier)
        note, is_species = note_on(element), element.getElementName() == "species"
        name = note.get("name", identifier)
        label = element.getName() if element.getName() != identifier else ""
        about = {
            "unit": note.get("unit"),
            "description": note.get("description", "" if note else label),
        }
        if identifier in self.assigned:
            value = as_expression(self.formula(self.assigned[identifier]))
            value = value * self.size(identifier) if is_species else value
            return value if note.get("helper") else self._defined(name, value, note, about)
        if is_species and identifier not in self._initially:
            first = self._stated_amount(element, self._at_start)
        else:
            first = self._first_value(
                identifier, self._before_events if is_species else self._at_start
            )
            first = first * self.size(identifier, self._at_start) if is_species else first
        present = present_value(first)
        if is_species or identifier in self.rates:
            if not math.isfinite(present):
                raise ModelError(f"the initial value of {identifier!r} is {present}")
            several = is_species and self._model.getNumCompartments() > 1 and not note
            return Compartment(
                name, _folded(first), infected=note.get("infected", False),
                population=element.getCompartment() if several else note.get("population"),
                signed=note.get("signed", False) or present < 0 or not is_species, **about,
            )  # fmt: skip
        if not math.isfinite(present):
            if identifier in self._set_by_events:
                raise ModelError(f"the initial value of {identifier!r} is {present}")
            return Observable(name, Constant(present), **about)
        loose = identifier in self._set_by_events or not isinstance(first, Constant)
        bounds: Any = note.get("bounds", UNBOUNDED if loose else None)
        return Parameter(name, _folded(first), bounds=bounds, typical=note.get("typical"), **about)

    def _defined(
        self, name: str, value: Expression, note: dict[str, Any], about: dict[str, Any]
    ) -> Any:
        kind = note.get("kind", "Observable")
        if kind == "Observable":
            return Observable(name, value, **about)
        if kind == "Parameter":
            free = Parameter(name, 0.0, bounds=UNBOUNDED, typical=note.get("typical"), **about)
            return altered(
                free, value=value, bounds=as_range(note["bounds"], f"The bounds of {name!r}")
            )
        if kind in FORCINGS:
            arguments = {key: decode(each, self.meaning) for key, each in note["arguments"].items()}
            forcing = FORCINGS[kind](name, **arguments, **about)
            write = MathWriter(str).math
            if tostring(write(definition_of(forcing) or 0.0)) == tostring(write(value)):
                return forcing
            # Its rule has been edited since it was stored, and the rule is what counts.
        return Formula(
            name,
            value,
            decode(note.get("times", []), self.meaning),
            decode(note.get("limits"), self.meaning),
            **about,
        )


def _folded(value: Expression) -> Value:
    if quantities([value]):
        return as_value(value, "A value")
    return float(evaluate(value, lambda _: math.nan, {}))
