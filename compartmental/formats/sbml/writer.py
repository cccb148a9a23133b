"""A model as SBML Level 3 Version 2.

The XML is written directly, because libSBML rounds numbers to 15 digits.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import attrs

from compartmental.blocks.arithmetic import split_table
from compartmental.blocks.block import Block, Quantity, altered
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import (
    Condition,
    Expression,
    Value,
    apply,
    as_expression,
)
from compartmental.blocks.flows import Flow
from compartmental.blocks.forcing import Forcing, Interpolated
from compartmental.blocks.quantities import Compartment, Observable, Parameter
from compartmental.blocks.traversal import leaves, operations
from compartmental.errors import ModelError
from compartmental.formats.sbml.annotations import (
    FORCINGS,
    NAMESPACE,
    TAG,
    VERSION,
    encode,
    flow_kind,
)
from compartmental.formats.sbml.events import at_time, first_turn, next_turn
from compartmental.formats.sbml.math_writer import MATHML, MathWriter, element
from compartmental.formats.sbml.respelling import Respelling
from compartmental.formats.sbml.time_units import unit_definitions
from compartmental.network.blueprint import Blueprint, expressions_of

_LISTS = (
    "Compartments",
    "Species",
    "Parameters",
    "InitialAssignments",
    "Rules",
    "Reactions",
    "Events",
)
_WORTH_SHARING = 12
_BELOW_ANY = 1e12  # events with no priority act after those that have one
_RESERVED = ("time", "avogadro", "delay", "rateOf")


def to_sbml(blueprint: Blueprint, details: dict[str, Any]) -> bytes:
    return _Writer(blueprint).document(details)


def _note(**facts: object) -> Element:
    kept = {key: fact for key, fact in facts.items() if fact not in (None, "", False)}
    return element("annotation", element(TAG, text=json.dumps(kept), xmlns=NAMESPACE))


class _Writer:
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self._lists = {name: element(f"listOf{name}") for name in _LISTS}
        self._taken = set(_RESERVED)
        plain_first = sorted(
            blueprint.blocks, key=lambda name: not (name.isascii() and name.isidentifier())
        )
        self._ids = {name: self._fresh(name) for name in plain_first}
        self._space = self._fresh("space")
        self._roots = [e for block in blueprint.blocks.values() for e in expressions_of(block)]
        self._uses = Counter(id(arg) for part in operations(self._roots) for arg in part.args)
        self._helpers: dict[int, str] = {}
        respelt = Respelling(blueprint, lambda x: self._variable("at_start", x, constant=True))
        self._math = MathWriter(self._ids.__getitem__, self._shared, respelt)

    def document(self, details: dict[str, Any]) -> bytes:
        blueprint = self._blueprint
        self._add(
            "Compartments",
            "compartment",
            _note(helper=True),
            id=self._space,
            size=1,
            spatialDimensions=3,
            constant=True,
        )
        for block in blueprint.blocks.values():
            if isinstance(block, Compartment):
                self._species(block)
            elif isinstance(block, Quantity):
                self._quantity(block)
            elif isinstance(block, Flow):
                self._reactions(block)
            elif isinstance(block, Event):
                self._events(block)
        for switch in dict.fromkeys(self._switches()):
            self._watch(switch)
        claims = [
            {"name": name, "description": claim.description}
            | {"weights": {self._ids[c.name]: weight for c, weight in claim.compartments.items()}}
            for name, claim in blueprint.claims.items()
        ]
        note = _note(version=VERSION, claims=claims, order=list(blueprint.blocks), **details)
        lists = [each for each in self._lists.values() if len(each)]
        attributes = {"id": self._fresh(details["name"]), "name": details["name"]}
        if units := unit_definitions("time_unit", details.get("time_unit")):
            attributes["timeUnits"] = "time_unit"
        model = element("model", note, *units, *lists, **attributes)
        root = element(
            "sbml", model, xmlns="http://www.sbml.org/sbml/level3/version2/core", level=3, version=2
        )
        ElementTree.indent(root, " ")
        return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True)) + b"\n"

    def _fresh(self, name: str) -> str:
        stem = re.sub(r"[^A-Za-z0-9_]+", "_", name.replace("->", "_to_").removesuffix("]"))
        stem = candidate = stem if re.match("[A-Za-z_]", stem) else f"_{stem}"
        number = 1
        while candidate in self._taken:
            candidate = f"{stem}_{(number := number + 1)}"
        self._taken.add(candidate)
        return candidate

    def _add(self, group: str, tag: str, *children: Element, **attributes: Any) -> None:
        self._lists[group].append(element(tag, *children, **attributes))

    def _initially(self, symbol: str, value: Value) -> None:
        self._add("InitialAssignments", "initialAssignment", self._math.math(value), symbol=symbol)

    def _facts(self, block: Block, *fields: str, **more: object) -> Element:
        facts = {field: encode(getattr(block, field), self._ids.__getitem__) for field in fields}
        return _note(
            name=block.name, description=getattr(block, "description", ""), **facts, **more
        )

    def _species(self, block: Compartment) -> None:
        identifier, is_number = self._ids[block.name], isinstance(block.initial, float)
        self._add(
            "Species", "species", self._facts(block, "infected", "population", "unit", "signed"),
            id=identifier, name=block.name, compartment=self._space,
            initialAmount=block.initial if is_number else None,
            hasOnlySubstanceUnits=True, boundaryCondition=False, constant=False,
        )  # fmt: skip
        if not is_number:
            self._initially(identifier, block.initial)

    def _quantity(self, block: Any) -> None:
        blueprint, identifier = self._blueprint, self._ids[block.name]
        definition = blueprint.definitions.get(block.name)
        is_rule, is_set = not isinstance(block, Parameter), block.name in blueprint.reassigned
        if isinstance(block, Parameter):
            note = self._facts(block, "unit", "bounds", "typical", kind="Parameter")
            if definition is not None:
                follows = blueprint.reassigned & blueprint.depends_on([definition]).keys()
                is_rule = bool(follows) or blueprint.varies(definition)
            if is_rule and is_set:
                raise ModelError(
                    f"SBML cannot say that {block.name!r} both follows something that "
                    "changes and is set by an event."
                )
        elif isinstance(block, Observable):
            note = self._facts(block, "unit", kind="Observable")
        else:
            note = self._forcing_note(block)
        value = block.value if definition is None else None
        self._add(
            "Parameters",
            "parameter",
            note,
            id=identifier,
            name=block.name,
            value=value,
            constant=not (is_rule or is_set),
        )
        if definition is not None and is_rule:
            self._add("Rules", "assignmentRule", self._math.math(definition), variable=identifier)
        elif definition is not None:
            self._initially(identifier, definition)

    def _forcing_note(self, block: Forcing) -> Element:
        identify = self._ids.__getitem__
        if type(block) in FORCINGS.values():
            fields = attrs.fields_dict(type(block)).keys() - attrs.fields_dict(Forcing).keys()
            arguments = {field: encode(getattr(block, field), identify) for field in sorted(fields)}
            if isinstance(block, Interpolated):  # only if set, so that earlier releases can read it
                arguments = {field: x for field, x in arguments.items() if x}
            return self._facts(block, "unit", kind=type(block).__name__, arguments=arguments)
        times, limits = (
            encode(tuple(block.breakpoints()), identify),
            encode(block.domain(), identify),
        )
        return self._facts(block, "unit", kind="Formula", times=times, limits=limits)

    def _reactions(self, flow: Flow) -> None:
        """Few tools take a stoichiometry that is a formula, so each such amount is a reaction."""
        identifier = self._ids[flow.name]
        sides = {"Reactants": flow.consumes, "Products": flow.produces}
        plain = {
            side: {c: n for c, n in amounts.items() if isinstance(n, float)}
            for side, amounts in sides.items()
        }
        self._reaction(
            identifier,
            flow.name,
            self._facts(flow, kind=flow_kind(flow)),
            plain,
            flow.formula,
            self._math.write(flow.formula),
        )
        for side, amounts in sides.items():
            for compartment, amount in amounts.items():
                if isinstance(amount, Expression):
                    law = element(
                        "apply",
                        element("times"),
                        self._math.write(amount),
                        element("ci", text=identifier),
                    )
                    own = self._fresh(f"{identifier}_{self._ids[compartment.name]}")
                    self._reaction(
                        own,
                        None,
                        _note(part_of=identifier),
                        {side: {compartment: 1.0}},
                        amount,
                        law,
                    )

    def _reaction(
        self,
        identifier: str,
        name: str | None,
        note: Element,
        sides: Any,
        uses: Expression,
        law: Element,
    ) -> None:
        lists, involved = [], set()
        for side, amounts in sides.items():
            involved |= {self._ids[compartment.name] for compartment in amounts}
            references = [
                element(
                    "speciesReference",
                    species=self._ids[c.name],
                    stoichiometry=amount,
                    constant=True,
                )
                for c, amount in amounts.items()
            ]
            lists += [element(f"listOf{side}", *references)] * bool(references)
        species = {self._ids[leaf.name] for leaf in leaves([uses]) if isinstance(leaf, Compartment)}
        written = dict.fromkeys(ci.text for ci in law.iter("ci"))
        if modifiers := [each for each in written if each in species and each not in involved]:
            lists.append(
                element(
                    "listOfModifiers",
                    *[element("modifierSpeciesReference", species=m) for m in modifiers],
                )
            )
        kinetics = element("kineticLaw", element("math", law, xmlns=MATHML))
        self._add(
            "Reactions",
            "reaction",
            note,
            *lists,
            kinetics,
            id=identifier,
            name=name,
            reversible=False,
        )

    def _events(self, event: Event) -> None:
        """An event for each time. Priorities keep the model's order where two fall together."""
        events, rank = self._blueprint.events, event.priority
        if not (is_ranked := rank is not None) and len(events) > 1:
            rank = float(len(events) - list(events).index(event.name))
            rank -= _BELOW_ANY * any(each.priority is not None for each in events.values())
        assignments = {self._ids[target.name]: value for target, value in event.set.items()}
        for at in event.at or [None]:
            trigger, timing = event.when if at is None else at_time(at), {}
            if at is not None and event.every is not None:
                turns = self._turns(event, at, event.every)
                trigger, counter = next_turn(at, event.every, turns), self._ids[turns.name]
                at_and_every = encode([[at], event.every], self._ids.__getitem__)
                timing = {"at": at_and_every[0], "every": at_and_every[1], "turns": counter}
            if trigger is None:
                continue
            self._event(
                self._fresh(f"{event.name}_at") if len(event.at) > 1 else self._ids[event.name],
                self._facts(event, timed=at is not None, ranked=is_ranked, **timing),
                trigger, assignments, priority=rank, delay=event.delay,
                at_start=event.at_start or at is not None, early=event.values_at_trigger,
                persistent=event.persistent or at is not None,
            )  # fmt: skip
            if timing:
                note, count = _note(helper=True, turns=counter), {counter: turns + 1}
                self._event(self._fresh("count"), note, trigger, count, at_start=True)

    def _turns(self, event: Event, at: Value, every: Value) -> Parameter:
        """A count of an event's turns."""
        if moved := self._blueprint.reassigned & self._blueprint.depends_on([at, every]).keys():
            raise ModelError(
                f"SBML cannot say that {event.name!r} repeats with every=, while an event changes "
                f"{min(moved)!r}, which its times depend on."
            )
        return self._variable(f"{event.name}_turns", first_turn(at, every))

    def _variable(self, stem: str, initial: Value, *, constant: bool = False) -> Parameter:
        """A parameter of the file that is no block of the model."""
        identifier = self._fresh(stem)
        self._ids[name := f"\0{identifier}"] = identifier
        self._add("Parameters", "parameter", _note(helper=True), id=identifier, constant=constant)
        self._initially(identifier, initial)
        return altered(Parameter("helper", 0.0), name=name)

    def _event(
        self,
        identifier: str,
        note: Element,
        trigger: Condition,
        assignments: Mapping[str, Value],
        *,
        priority: Value | None = None,
        delay: Value | None = None,
        at_start: bool = False,
        early: bool = False,
        persistent: bool = True,
    ) -> None:
        parts = [
            element(
                "trigger",
                self._math.math(trigger),
                initialValue=not at_start,
                persistent=persistent,
            )
        ]
        for tag, value in (("priority", priority), ("delay", delay)):
            if value is not None:
                parts.append(element(tag, self._math.math(value)))
        changes = [
            element("eventAssignment", self._math.math(x), variable=name)
            for name, x in assignments.items()
        ]
        parts.append(element("listOfEventAssignments", *changes))
        self._add("Events", "event", note, *parts, id=identifier, useValuesFromTriggerTime=early)

    def _switches(self) -> Iterator[Expression]:
        """Whole numbers that change wherever a function of time alone jumps or bends."""
        blueprint = self._blueprint
        rates = [e for flow in blueprint.flows.values() for e in flow.expressions()]
        triggers = [event.when for event in blueprint.events.values() if event.when is not None]
        rates += [side for trigger in triggers for side in trigger.args]
        used = blueprint.depends_on(rates)
        for part in operations(
            [*rates, *[blueprint.definitions[n] for n in used if n in blueprint.definitions]]
        ):
            op, args = part.op, part.args
            if op not in ("lt", "le", "gt", "ge", "floor", "steps", "linear", "min", "max", "abs"):
                continue
            if op in ("steps", "linear"):
                x, times, _ = split_table(args)
                part = apply("steps", x, *times, *range(len(times) + 1))  # type: ignore[assignment]
            elif op in ("min", "max", "abs"):
                part = args[0] < (0 if op == "abs" else args[1])
            if (
                blueprint.varies(part)
                and not blueprint.compartments.keys() & blueprint.depends_on([part]).keys()
            ):
                yield as_expression(part)

    def _watch(self, switch: Expression) -> None:
        """An event that changes nothing in the model, but makes any solver stop and restart."""
        seen = self._variable("switch", switch)
        changes = {self._ids[seen.name]: switch}
        self._event(self._fresh("restart"), _note(helper=True), abs(switch - seen) > 0.5, changes)

    def _shared(self, part: Expression) -> str | None:
        """A long part that strata share, such as a total, is written once, as a rule."""
        if isinstance(part, Condition) or self._uses[id(part)] < 2:
            return None
        if id(part) not in self._helpers:
            if (
                len(part.args) < _WORTH_SHARING
                and sum(len(p.args) for p in operations([part])) < 4 * _WORTH_SHARING
            ):
                self._uses[id(part)] = 0
                return None
            identifier = self._helpers[id(part)] = self._fresh("shared")
            self._add("Parameters", "parameter", _note(helper=True), id=identifier, constant=False)
            self._add("Rules", "assignmentRule", self._math.math(part), variable=identifier)
        return self._helpers[id(part)]
