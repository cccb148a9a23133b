"""Checking the units of a model. It reads the recipe, so strata add no work and no findings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from compartmental.analysis.checks.report import UnitCheck
from compartmental.analysis.checks.unit_algebra import PURE, UNKNOWN, Algebra, Terms, multiplied
from compartmental.analysis.checks.unit_messages import Declared, advice, foreign_times, shown
from compartmental.analysis.checks.unit_terms import Term, fault_of, needless_conversion
from compartmental.analysis.checks.unit_text import (
    AMOUNT,
    UNDECLARED,
    UNREAD,
    Unit,
    duration,
    read_unit,
    unknown,
)
from compartmental.analysis.checks.unit_words import pint_registry
from compartmental.blocks.block import Block, kind_of
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Expression, Time, Value
from compartmental.blocks.flows import Flow
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import FlowReference, Place, whole_of
from compartmental.blocks.quantities import Compartment, Observable, Parameter, Tally
from compartmental.dates import DAYS_IN, Calendar, days_in
from compartmental.edits.recipe import Moves, Recipe, Split
from compartmental.equations.system import Given, System
from compartmental.errors import listed
from compartmental.network.blueprint import infects

_DOUBTS = "doubtful", "maybe needless"


def check_units(
    recipe: Recipe, places: Mapping[str, Place], calendar: Calendar, system: System, given: Given
) -> UnitCheck:
    """`system` is the one at the given values, which knows what still follows its definition."""
    if not (texts := _texts(recipe)):
        return UnitCheck("none declared")
    checks = _checkers(recipe, places, calendar, system, given)
    return min((check.result(texts) for check in checks), key=lambda found: len(found.mismatches))


def rates_in_other_times(
    recipe: Recipe,
    places: Mapping[str, Place],
    calendar: Calendar,
    system: System,
    given: Given,
    names: Iterable[str],
) -> list[str]:
    """A message for each of these that is to be integrated, but is per another unit of time."""
    blocks = [recipe.base.blocks.get(name) for name in dict.fromkeys(names)]
    rates = [block for block in blocks if isinstance(block, Parameter | Observable | Forcing)]
    if not (rates and _texts(recipe) and days_in(_stated(calendar))):
        return []
    [checker] = _checkers(recipe, places, calendar, system, given)
    return [message for block in rates if (message := checker.other_time(block))]


def _texts(recipe: Recipe) -> dict[str, str]:
    blocks = recipe.base.blocks
    return {n: text for n, b in blocks.items() if (text := getattr(b, "unit", None) or "").strip()}


def _stated(calendar: Calendar) -> str | None:
    return calendar.unit or ("days" if calendar.start else None)


def _checkers(
    recipe: Recipe, places: Mapping[str, Place], calendar: Calendar, system: System, given: Given
) -> list[_Checker]:
    """One for each unit of time that the model may have."""
    texts, stated = _texts(recipe), _stated(calendar)
    numbers = system.parameter_values(given)
    values = {places.get(name, Place(name)).root: value for name, value in numbers.items()}
    following = {places.get(name, Place(name)).root for name in system.blueprint.definitions}
    if days := days_in(stated):
        clocks = {days: str(stated)}
    else:  # whichever of those that its blocks use fits best
        units = [unit for _, unit in _declared(texts, None, Unit()).values() if unit.time_power]
        used = [unit.days ** (1 / unit.time_power) for unit in units]
        clocks = {days: _guessed_name(days) for days in used} or {1.0: stated or "its own unit"}
    return [
        _Checker(recipe, _declared(texts, stated, duration(days)), values, following, days, name)
        for days, name in clocks.items()
    ]


def _guessed_name(days: float) -> str:
    names = [f"{name}s" for name, size in DAYS_IN.items() if abs(days / size - 1) < 1e-9]
    return f"{names[0] if names else f'{days:g} days'} (a guess, as the model has no time_unit)"


def _declared(texts: Mapping[str, str], time_unit: str | None, time: Unit) -> Declared:
    own = dict.fromkeys(["time", (time_unit or "time").lower().removesuffix("s")], time)
    units = {text: read_unit(text, own) for text in set(texts.values())}
    return {name: (text, unit) for name, text in texts.items() if (unit := units[text])}


class _Checker:
    """Goes through the blocks once, with one unit of time, and collects what does not agree."""

    def __init__(
        self,
        recipe: Recipe,
        declared: Declared,
        values: Mapping[str, float],
        following: set[str],
        days: float,
        time_name: str,
    ) -> None:
        self._base, self._splits, self._following = recipe.base, recipe.splits, following
        self._made = recipe.made
        self._time, self._time_name = Term(duration(days)), time_name
        self._declared = {self._base.time_name: (time_name, self._time.unit), **declared}
        self._constants = {n: (declared[n][1], x) for n, x in values.items() if n in declared}
        self._algebra = Algebra(self._time.unit, self._leaf, self._agree)
        self._contacts = [
            cell for split in self._splits for row in split.mixing or () for cell in row
        ]
        self._by_stratum: dict[str, list[Value]] = defaultdict(list)
        for split in self._splits:
            assigned = [(place, [value]) for place, value in split.assigned.items()]
            for place, row in [*split.values.items(), *split.initial.items(), *assigned]:
                self._by_stratum[place.root] += row
        self._terms: dict[str, Terms] = {}
        self._within: list[Block] = []
        self._mismatches: dict[str, bool] = {}
        self._doubts: dict[str, str] = {}

    def result(self, texts: Mapping[str, str]) -> UnitCheck:
        for block in self._base.blocks.values():
            self._within = [block]
            self._check(block)
        skipped = [*_unread(texts, self._declared), *self._doubts.values()]
        units = [block for block in self._base.blocks.values() if hasattr(block, "unit")]
        if bare := [b.name for b in units if b.name not in texts and not self._values(b)]:
            skipped.append(f"No unit is declared for {listed(bare)}.")
        if not self._mismatches:
            return UnitCheck("consistent where checked" if skipped else "consistent", [], skipped)
        grave = [message for message, is_grave in self._mismatches.items() if is_grave]
        return UnitCheck("inconsistent", list(self._mismatches), skipped, grave)

    def other_time(self, block: Block) -> str | None:
        self._within, wanted = [block], self._time.to(-1)
        for term in self._leaf(block):
            rate = term._replace(unit=term.unit._replace(size=1.0))
            fault = fault_of(rate, wanted, self._constants)
            if rate.unit.time_power == -1 and fault in ("scale", "backwards"):
                return (
                    f"{block.name!r} is added up over time in {self._time_name}, but "
                    f"{shown(term, self._declared)} is per another unit of time. Total an "
                    "observable that converts it. "
                    + advice("scale", rate, wanted, self._declared, self._time.unit)
                )
        return None

    def _check(self, block: Block) -> None:
        algebra = self._algebra
        if isinstance(block, Compartment | Parameter | Observable | Forcing):
            own = self._leaf(block)
            if block.name in self._declared or isinstance(block, Compartment):
                for value in self._values(block):
                    # A forcing function's height of 1 has vanished from its formula.
                    is_shape = isinstance(block, Forcing)
                    terms = [x for x in algebra(value) if not is_shape or x.unit != Unit()]
                    algebra.require(terms, own, "{a} is given as the value of {b}")
        elif isinstance(block, Flow) and not isinstance(block, Moves):
            self._check_flow(block)
        elif isinstance(block, Event):
            for time in (*block.at, block.delay, block.every):
                algebra.require_time(0.0 if time is None else time)
            if block.when is not None:
                algebra(block.when)
            for target, value in block.set.items():
                algebra.require(algebra(value), algebra(target), "{a} is given as the value of {b}")
        elif isinstance(block, Conserved):
            algebra.joined([algebra(c * w) for c, w in block.compartments.items()], "added to")
        elif isinstance(block, Split) and not (block.strata and block.strata.year):
            for rate in block.moves.values():
                demand = "{a} is used as a rate, but time is in {time}"
                algebra.require(algebra(rate), [self._time.to(-1)], demand)

    def _check_flow(self, flow: Flow) -> None:
        flux = self._algebra(flow.formula)
        ends = [*flow.consumes.items(), *flow.produces.items()]
        if self._contacts and infects(flow):  # the matrix may be what makes it a rate
            contacts = [x for x in self._joined(self._contacts) if not x.is_bare]
            flux = [
                term
                for x in flux
                for term in ([x] if x.unit.time_power else multiplied([x], contacts))
            ]
        for end, amount in ends:
            wanted = [x.over(self._time) for x in self._algebra(end)]
            demand = "{a} is the rate of change of {b}, and time is in {time}"
            if not self._algebra.require(multiplied(flux, self._algebra(amount)), wanted, demand):
                return

    def _values(self, block: Any) -> list[Value]:
        """The formulae that give a block its value."""
        values = list(self._by_stratum.get(block.name, ()))
        if isinstance(block, Compartment):
            values += block.expressions()
        elif block.name in self._following and block.name in self._base.definitions:
            values.append(self._base.definitions[block.name])
        return [value for value in values if isinstance(value, Expression)]

    def _joined(self, values: Iterable[Value]) -> Terms:
        symbolic = [value for value in values if isinstance(value, Expression)]
        return self._algebra.joined(map(self._algebra, symbolic), "an alternative to")

    def _leaf(self, leaf: Any) -> Terms:
        if isinstance(leaf, Time):
            return [self._time._replace(blocks=((self._base.time_name, 1),))]
        if isinstance(leaf, FlowReference):
            return self._flux_of(leaf)
        if leaf.name not in self._terms:
            self._terms[leaf.name] = self._own_terms(self._base.blocks.get(leaf.name, leaf))
        return self._terms[leaf.name]

    def _own_terms(self, block: Any) -> Terms:
        name = block.name
        if name in self._declared:
            return [Term(self._declared[name][1], blocks=((name, 1),))]
        if isinstance(block, Compartment):
            return [Term(unknown(AMOUNT, name), blocks=((name, 1),))]
        self._within.append(block)
        terms = self._joined(self._values(block))
        self._within.pop()
        is_numbers = all(x.is_bare for x in terms) and terms != [PURE]
        if is_numbers or (block.unit or "").strip():
            return [Term(unknown(UNDECLARED, name), blocks=((name, 1),))]
        return terms

    def _flux_of(self, reference: FlowReference) -> Terms:
        """What it must be to fit its compartment. The flow's own check sees that it is."""
        flow = self._base.flows.get(reference.flow)
        for end, amount in [*flow.consumes.items(), *flow.produces.items()] if flow else ():
            if amount == 1.0 and not isinstance(whole_of(end), Tally):
                unit = self._algebra(end)[0].over(self._time).unit
                return [Term(unit, blocks=((repr(reference), 1),))]
        return UNKNOWN

    def _agree(self, a: Term, b: Term, demand: str) -> bool:
        if (fault := fault_of(a, b, self._constants)) is None:
            # Of two terms in a sum, either may be the one that is wrong.
            is_free = not (_is_joining(demand) or foreign_times(a, self._declared, self._time.unit))
            if not is_free or (fault := needless_conversion(a, b)) is None:
                return True
        block, declared, time = self._within[-1], self._declared, self._time.unit
        lacks_rate = fault == "dimension" and a.over(b).unit.powers == time.powers
        # exp(-t) is how a decay at a rate of 1 is held.
        is_only_time = all(name == self._base.time_name for name, _ in (*a.blocks, *b.blocks))
        if is_only_time or (lacks_rate and self._may_hide_a_rate(a, block)):
            return True
        is_swapped = _is_joining(demand)
        if is_swapped and (a.is_bare or foreign_times(b, declared, time)) and not b.is_bare:
            a, b = b, a
        where = f"{kind_of(block)} {getattr(block, 'axis', block.name)!r}"
        sides = {"a": shown(a, declared), "b": shown(b, declared), "time": self._time_name}
        message = f"In {where}, {demand.format(**sides)}. "
        if lacks_rate and isinstance(block, Flow) and "{time}" in demand:
            # Papers often leave out a rate of 1, and so does a product with 1.
            message += "It lacks a rate, so it is right only if one of 1 is understood."
            if self._was_given_a_one(block):
                self._doubts.setdefault(where, message)
            else:
                self._mismatches[message] = False
        elif fault in _DOUBTS:
            self._doubts.setdefault(where, message + advice(fault, a, b, declared, time))
        else:
            self._mismatches[message + advice(fault, a, b, declared, time)] = True
        return fault in _DOUBTS

    def _was_given_a_one(self, flow: Flow) -> bool:
        """Whether the intervention that added it has a setting of 1, which may be the rate."""
        if (use := self._made.get(flow.name)) is None:
            return False
        own = use.intervention
        fields = attrs.fields(type(own)) if attrs.has(type(own)) else ()
        settings = [getattr(own, field.name) for field in fields if field.default != 1]
        rows = [x.values() if isinstance(x, Mapping) else [x] for x in settings]
        return any(type(x) in (int, float) and x == 1 for row in rows for x in row)

    def _may_hide_a_rate(self, term: Term, block: Block) -> bool:
        """As S * I / N does with a rate of 1, or a force of infection with a contact matrix."""
        if isinstance(block, Observable):
            return bool(self._contacts)
        return isinstance(block, Flow) and not any(n in self._constants for n, _ in term.blocks)


def _is_joining(demand: str) -> bool:
    return demand.endswith("{b}") and "value" not in demand


def _unread(texts: Mapping[str, str], declared: Declared) -> Iterator[str]:
    users = defaultdict(list)
    for name, text in texts.items():
        users[text].append(name)
    for text, names in users.items():
        subject = f"The unit {text[:60]!r}, of {listed(names)},"
        if names[0] not in declared:
            yield f"{subject} cannot be read, and is skipped."
        elif words := declared[names[0]][1].unknowns(UNREAD):
            hint = "" if pint_registry() else ' Units such as mL need: pip install ".[units]"'
            yield f"{subject} is checked only for time: {listed(words)} is not known.{hint}"
