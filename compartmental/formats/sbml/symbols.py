"""What each identifier of an SBML model becomes, and what it means in a formula.

A species is held as an amount. Something with a rate rule becomes a compartment, and something with
an assignment rule an observable.
"""

from __future__ import annotations

import math
from typing import Any

from compartmental.blocks.arithmetic import evaluate
from compartmental.blocks.block import altered
from compartmental.blocks.expressions import (
    ZERO,
    Constant,
    Expression,
    Value,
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
from compartmental.formats.sbml.math_writer import is_written_alike
from compartmental.formats.sbml.moments import Present, Start
from compartmental.network.blueprint import Blueprint, definition_of


class Symbols(Present):
    """Makes the block of each identifier when a formula first names it."""

    def __init__(self, libsbml: Any, model: Any) -> None:
        super().__init__(libsbml, model)
        self._names = {*self.file.elements, *self.file.reactions}
        self._before_events = _BeforeEvents(self, ZERO)

    def block(self, identifier: str) -> Any:
        return self._once("block", identifier, lambda: self._make(identifier))

    def local(self, reaction: str, parameter: Any) -> Expression:
        def make() -> Expression:
            value = parameter.getValue() if parameter.isSetValue() else math.nan
            name = self.fresh(f"{reaction}_{parameter.getId()}")
            if math.isfinite(value):
                return Parameter(name, value)
            return Observable(name, Constant(value))

        return self._once("local", f"{reaction} {parameter.getId()}", make)

    def size_follows(self, identifier: str) -> set[str]:
        """What changes the size of a species' compartment: rules, events, or time."""
        size = self.size(identifier)
        used = Blueprint(quantities([size]).values())
        timed = any(leaf is t for leaf in leaves([size, *used.definitions.values()]))
        changing = {*used.compartments, *self.file.set_by_events} & used.blocks.keys()
        return changing | {"(time)"} if timed else changing

    def fresh(self, name: str) -> str:
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name

    def _make(self, identifier: str) -> Any:
        file, start = self.file, self.start
        element, is_species = file.element(identifier), file.is_species(identifier)
        note = note_on(element)
        name = note.get("name", identifier)
        label = element.getName() if element.getName() != identifier else ""
        about = {
            "unit": note.get("unit"),
            "description": note.get("description", "" if note else label),
        }
        if file.is_ruled(identifier):
            value = self._by_formula(identifier)
            value = value * self.size(identifier) if is_species else value
            return value if note.get("helper") else self._defined(name, value, note, about)
        if not is_species:
            first = start.first_value(identifier)
        elif identifier in file.initially:
            first = self._before_events.first_value(identifier) * start.size(identifier)
        else:
            first = start.stated_amount(element)
        present = present_value(first)
        if is_species or identifier in file.rates:
            if not math.isfinite(present):
                raise ModelError(f"the initial value of {identifier!r} is {present}")
            several = is_species and file.model.getNumCompartments() > 1 and not note
            return Compartment(
                name, _folded(first), infected=note.get("infected", False),
                population=element.getCompartment() if several else note.get("population"),
                signed=note.get("signed", False) or present < 0 or not is_species, **about,
            )  # fmt: skip
        if not math.isfinite(present):
            if identifier in file.set_by_events:
                raise ModelError(f"the initial value of {identifier!r} is {present}")
            return Observable(name, Constant(present), **about)
        loose = identifier in file.set_by_events or not isinstance(first, Constant)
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
            arguments = {key: decode(each, self.value) for key, each in note["arguments"].items()}
            forcing = FORCINGS[kind](name, **arguments, **about)
            if is_written_alike(definition_of(forcing) or 0.0, value):
                return forcing
            # Its rule has been edited since it was stored, and the rule is what counts.
        return Formula(
            name,
            value,
            decode(note.get("times", []), self.value),
            decode(note.get("limits"), self.value),
            **about,
        )


class _BeforeEvents(Start):
    """For a compartment's initial value, which may follow a parameter that is set later."""

    def value(self, identifier: str) -> Expression:
        file = self.file
        if identifier in file.assigned:
            if isinstance(derived := self.now.value(identifier), Parameter):
                return derived
        elif (
            identifier in file.set_by_events
            and identifier not in file.rates
            and file.element(identifier).getElementName() == "parameter"
        ):
            return self.now.value(identifier)
        return self.now.start.value(identifier)


def _folded(value: Expression) -> Value:
    if quantities([value]):
        return as_value(value, "A value")
    return float(evaluate(value, lambda _: math.nan, {}))
