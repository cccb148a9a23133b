"""What an SBML identifier means at one time or another: now, at the start, or before it.

Before time 0 nothing flows and no event acts, but rules and initial assignments hold, and they
may use the time (SBML Level 3 Version 2, "Initial conditions and special considerations").
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar, cast

from compartmental.blocks.delays import delayed
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Constant,
    Expression,
    as_expression,
    as_value,
    t,
    total,
)
from compartmental.blocks.functions import where
from compartmental.blocks.marks import RateOf
from compartmental.blocks.quantities import Compartment, Observable, Parameter
from compartmental.blocks.traversal import Substitution, leaves
from compartmental.errors import ModelError
from compartmental.formats.sbml.algebra import root_of
from compartmental.formats.sbml.definitions import Definitions
from compartmental.formats.sbml.math_reader import Local, MathReader, Scope
from compartmental.formats.sbml.screening import unsupported

T = TypeVar("T")
_MOST_DELAYS = 10_000


class Moment(ABC):
    """A time at which formulae are read. Rules, reactions and `rateOf` read alike at any."""

    file: Definitions

    def __init__(self, now: Present, time: Expression) -> None:
        self.now, self.file, self.time = now, now.file, time
        self._done: dict[tuple[str, str], Any] = {}

    @abstractmethod
    def value(self, identifier: str) -> Expression:
        """What an identifier stands for in a formula: for a species, often its concentration."""

    @abstractmethod
    def earlier(self, by: Expression) -> Scope: ...

    def formula(self, node: Any, names: dict[str, Local] | None = None) -> Expression:
        return self.now.math.read(node, self, names)

    def size(self, identifier: str) -> Expression:
        """What a symbol must be multiplied by to give its block."""
        home = self.file.divisor(identifier)
        return ONE if home is None else self.value(home)

    def stoichiometry(self, reference: Any) -> Expression:
        """How much of its species one turn of the reaction takes or makes."""
        species = self.file.elements[reference.getSpecies()]
        if reference.getId() in self.file.elements:
            amount = self.value(reference.getId())
        elif reference.isSetStoichiometryMath():
            amount = as_expression(self.formula(reference.getStoichiometryMath().getMath()))
        else:
            what = f"the stoichiometry of {species.getId()!r}"
            amount = as_expression(as_value(reference.getStoichiometry(), what))
        factor = species.getConversionFactor() or self.file.model.getConversionFactor()
        return amount * self.value(factor) if factor else amount

    def rate(self, identifier: str) -> Expression:
        """SBML's `rateOf`."""
        return self.stated_rate(identifier)

    def stated_rate(self, identifier: str) -> Expression:
        """By the file's own rules and reactions."""
        file = self.file

        def make() -> Expression:
            if identifier in file.reactions or file.is_ruled(identifier):
                raise unsupported(f"rateOf for {identifier!r}, whose value is given by a formula")
            if identifier in file.rates:
                return as_expression(self.formula(file.rates[identifier]))
            gain = total(
                sign * self.stoichiometry(reference) * self.value(reaction)
                for reaction, reference, sign in file.changed_by.get(identifier, ())
            )
            if (home := file.divisor(identifier)) is None:
                return gain
            if (growth := self.rate(home)) != ZERO:
                if file.element(identifier).getConstant():
                    raise unsupported("rateOf for a constant species in a growing compartment")
                gain -= self.value(identifier) * growth
            return gain if gain == ZERO else gain / self.value(home)

        return self._once("rate", identifier, make)

    def _once(self, purpose: str, identifier: str, make: Callable[[], T]) -> T:
        if (key := (purpose, identifier)) not in self._done:
            begun = self.now.begun
            if key in begun:
                if any(name in self.file.balanced for _, name in begun[begun.index(key) :]):
                    raise unsupported(f"an algebraic rule in a loop through {identifier!r}")
                raise ModelError(f"{identifier!r} is defined in terms of itself")
            begun.append(key)
            self._done[key] = make()
            begun.pop()
        return cast(T, self._done[key])

    def _has_formula(self, identifier: str) -> bool:
        return identifier in self.file.reactions or self.file.is_ruled(identifier)

    def _by_formula(self, identifier: str) -> Expression:
        """The value that its kinetic law, assignment rule or algebraic rule gives it."""
        if identifier in self.file.reactions:
            return self._law(identifier)
        if identifier in self.file.assigned:
            return as_expression(self.formula(self.file.assigned[identifier]))
        unknown = Parameter(identifier, 0.0)
        refusal = unsupported(f"an algebraic rule that is not linear in {identifier!r}")

        def value(scope: Scope | None) -> Expression:
            if scope is not self:
                raise refusal
            return unknown

        names = {identifier: Local(value, rate=lambda _: value(None))}
        formula = as_expression(self.formula(self.file.balanced[identifier], names))
        if (root := root_of(formula, unknown)) is None:
            raise refusal
        return root

    def _law(self, reaction: str) -> Expression:
        law = self.file.reactions[reaction].getKineticLaw()
        if law is None or not law.isSetMath():
            raise ModelError(
                f"the reaction {reaction!r} has no kinetic law, so it cannot be simulated"
            )

        def local(parameter: Any) -> Local:
            return Local(lambda _: self.now.local(reaction, parameter), rate=lambda _: ZERO)

        own = (*law.getListOfParameters(), *law.getListOfLocalParameters())
        return as_expression(self.formula(law.getMath(), {p.getId(): local(p) for p in own}))

    def first_value(self, identifier: str) -> Expression:
        """What its symbol is until the run begins."""
        if self._has_formula(identifier):
            return self._by_formula(identifier)
        if identifier in self.file.initially:
            return as_expression(self.formula(self.file.initially[identifier]))
        element = self.file.element(identifier)
        match element.getElementName():
            case "species":
                size, amount = self.size(identifier), self.stated_amount(element)
                if size is ONE or not element.isSetInitialConcentration():
                    return amount if size is ONE else amount / size
                return Constant(element.getInitialConcentration())
            case "compartment":
                return Constant(element.getSize() if element.isSetSize() else 1.0)
            case "parameter":
                return Constant(element.getValue() if element.isSetValue() else math.nan)
        return Constant(element.getStoichiometry())

    def stated_amount(self, species: Any) -> Expression:
        if species.isSetInitialConcentration():
            size = self.value(species.getCompartment())
            return Constant(species.getInitialConcentration()) * size
        if not species.isSetInitialAmount():
            raise ModelError(f"the species {species.getId()!r} has no initial value")
        return Constant(species.getInitialAmount())


class Present(Moment):
    """Any time during a run, at which an identifier means its block. It holds the other moments.

    Attributes:
        begun: What is being worked out, by which a circle of definitions is found.
    """

    def __init__(self, libsbml: Any, model: Any) -> None:
        self.file = Definitions(model)
        super().__init__(self, t)
        functions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self.math = MathReader(libsbml, functions)
        self.begun: list[tuple[str, str]] = []
        self.start, self.history = Start(self, ZERO), History(self, t)
        self._pasts: dict[Expression, Past] = {}

    @abstractmethod
    def block(self, identifier: str) -> Any: ...

    @abstractmethod
    def local(self, reaction: str, parameter: Any) -> Expression: ...

    def value(self, identifier: str) -> Expression:
        if identifier in self.file.reactions:
            return self._once("flux", identifier, lambda: self._law(identifier))
        block: Expression = self.block(identifier)
        if (size := self.size(identifier)) is ONE:
            return block
        return self._once("concentration", identifier, lambda: block / size)

    def rate(self, identifier: str) -> Expression:
        """It follows the flows that the model has after later edits."""
        stated, home = self.stated_rate(identifier), self.file.divisor(identifier)
        block = self.block(identifier)
        if not isinstance(block, Compartment) or (home and self.file.is_ruled(home)):
            return stated
        gain: Expression = RateOf(None, block)
        if home is None:
            return gain
        if (growth := self.rate(home)) != ZERO:
            gain -= self.value(identifier) * growth
        return gain / self.value(home)

    def earlier(self, by: Expression) -> Scope:
        if (by := _inlined(by)) not in self._pasts:
            if len(self._pasts) >= _MOST_DELAYS:
                raise unsupported(f"more than {_MOST_DELAYS:,} different delays")
            self._pasts[by] = Past(self, by)
        return self if by == ZERO else self._pasts[by]


class Start(Moment):
    """Time 0, before any event, in terms of parameters that never change."""

    def value(self, identifier: str) -> Expression:
        def make() -> Expression:
            file = self.file
            if file.changes(identifier) or file.is_species(identifier):
                return self.first_value(identifier)
            block: Expression = self.now.block(identifier)
            return block.expression if isinstance(block, Observable) else block

        return self._once("start", identifier, make)

    def earlier(self, by: Expression) -> Scope:
        return self if by == ZERO else History(self.now, -by)


class History(Moment):
    """A time before 0. Each value is worked out once, for a time `t`, and then moved."""

    def value(self, identifier: str) -> Expression:
        def make() -> Expression:
            value = self.first_value(identifier)
            return value if _uses_time(value) else self.now.start.value(identifier)

        if self is self.now.history:
            return self._once("history", identifier, make)
        moved = Substitution(lambda leaf: self.time if leaf is t else leaf)
        return moved(self.now.history.value(identifier))

    def earlier(self, by: Expression) -> Scope:
        return History(self.now, self.time - by)

    def rate(self, identifier: str) -> Expression:
        raise unsupported("the delay of a rateOf, which has no defined value before time 0")


class Past(Moment):
    """The time `by` ago, which may lie before 0. A delay is taken through to the states."""

    def __init__(self, now: Present, by: Expression) -> None:
        super().__init__(now, t - by)
        self._by, self._history = by, History(now, t - by)

    def value(self, identifier: str) -> Expression:
        make = self._by_formula if self._has_formula(identifier) else self._recalled
        return self._once("past", identifier, lambda: make(identifier))

    def _recalled(self, identifier: str) -> Expression:
        value: Expression = self.now.block(identifier)
        if isinstance(value, Compartment) or identifier in self.file.set_by_events:
            if not is_static(self._by):
                raise unsupported(f"a delay that varies during a run (csymbol delay), {self._by}")
            value = delayed(value, self._by)
        if (size := self.size(identifier)) is not ONE:
            value /= size
        # `delayed` holds the first amount through all earlier time, but a formula may not.
        held = [identifier]
        if self.file.is_species(identifier):
            held.append(self.file.element(identifier).getCompartment())
        if any(_uses_time(self.now.history.value(name)) for name in held):
            return where(t < self._by, self._history.value(identifier), value)
        return value

    def earlier(self, by: Expression) -> Scope:
        return self.now.earlier(self._by + by)

    def rate(self, identifier: str) -> Expression:
        return self._history.rate(identifier)


def is_static(value: Expression) -> bool:
    return all(isinstance(leaf, Constant | Parameter) for leaf in leaves([value]))


def _inlined(value: Expression) -> Expression:
    """With each rule written out, since a rule may well be a constant."""
    inline: Substitution = Substitution(
        lambda leaf: inline(leaf.expression) if isinstance(leaf, Observable) else leaf
    )
    return inline(value)


def _uses_time(value: Expression) -> bool:
    return any(leaf is t for leaf in leaves([value]))
