"""People carry their levels with them. This reads who goes where from the expanded blocks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

from compartmental.blocks.block import Block, FrozenMap, altered
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Expression,
    Value,
    apply,
    as_expression,
    product,
    total,
)
from compartmental.blocks.flows import ROUNDING, Flow, times_heads
from compartmental.blocks.functions import maximum, where
from compartmental.blocks.marks import FollowedFlux, Place
from compartmental.blocks.names import base_of, join_name, split_name
from compartmental.blocks.quantities import Compartment, Level
from compartmental.edits.per_head import Unmarking
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.levels import Carriage, holders_in
from compartmental.network.linking import link, transform
from compartmental.network.probing import generic
from compartmental.network.terms import Forms, Term

_INSTANT = 1e-10
"""The time in which arrivals renew the level of an empty stratum, so that no rate is infinite."""
Changes = dict[Level, Value]
"""How many each stratum gains."""


class Arrival(NamedTuple):
    """Some people, the stratum that they enter, and the level that they bring."""

    people: Expression
    home: Level
    level: Value


def with_levels_carried(
    blueprint: Blueprint, places: Mapping[str, Place]
) -> tuple[Blueprint, dict[str, Place]]:
    """With two flows for each stratum that people enter, and with events that mix levels too."""
    holders = holders_in(list(blueprint.blocks.values()), places)
    plain = Unmarking()
    blocks: dict[str, Any] = {n: transform(b, plain) for n, b in blueprint.blocks.items()}
    families: dict[str, dict[Level, list[Compartment]]] = defaultdict(dict)
    for name, people in holders.items():
        blocks[name] = altered(blocks[name], holders=tuple(c.name for c in people))
        families[base_of(name)][blocks[name]] = people
    flows, places = [blocks[name] for name in blueprint.flows], dict(places)
    for family in map(_Family, families.values()):
        for flow, level in family.carriage(flows):
            if flow.name in blocks:
                raise ModelError(f"Level {level.name!r} needs the name {flow.name!r} for itself.")
            blocks[flow.name] = flow
            pins = places[level.name].pins if level.name in places else ()
            places[flow.name] = Place(base_of(flow.name), pins)
        blocks |= {name: family.in_event(blocks[name]) for name in blueprint.events}
    return link(blocks), places


class _Family:
    """One level in all its strata. Each stratum goes by its own member of the level."""

    def __init__(self, holders: Mapping[Level, list[Compartment]]) -> None:
        self._holders, self._forms = holders, Forms()
        self._home = {c.name: level for level, people in holders.items() for c in people}
        self._sizes = {level: total(people) for level, people in holders.items()}

    def carriage(self, flows: list[Flow]) -> Iterator[tuple[Block, Level]]:
        """Arrivals at rate f add f (their level - its level) / N, as a gain and a loss."""
        arrivals = [each for flow in flows for each in self._through(flow)]
        for level, (count, brought) in _by_home(arrivals).items():
            size = maximum(self._sizes[level], _INSTANT * count)
            stem, labels = split_name(level.name)
            if brought is not ZERO:
                gain, name = apply("ratio", brought, size), join_name(f"{stem}:brought", labels)
                yield Carriage({}, {level: 1.0}, gain, name=name), level
            loss = times_heads(apply("ratio", count, size), [level])
            yield Carriage({level: 1.0}, {}, loss, name=join_name(f"{stem}:diluted", labels)), level

    def in_event(self, event: Event) -> Event:
        """A level that the event sets itself gets just that value."""
        mixed: dict[Any, Value] = {}
        for level, (count, brought) in _by_home(list(self._jumps(event))).items():
            after = total(event.set.get(c, c) for c in self._holders[level])
            stayed = maximum(after - count, 0.0)
            new = (stayed * level + brought) / (stayed + count)
            mixed[level] = where(count > 0, new, level)
        return altered(event, set=FrozenMap({**mixed, **event.set})) if mixed else event

    def _through(self, flow: Flow) -> Iterator[Arrival]:
        changes: Changes = defaultdict(float)
        for sign, side in ((1.0, flow.produces), (-1.0, flow.consumes)):
            for end, amount in side.items():
                if end.name in self._home:
                    changes[self._home[end.name]] += sign * amount
        flux = FollowedFlux(flow.name, flow.formula)  # which a fixed stay makes a delayed one
        if flow.branches and (source := self._home.get(next(iter(flow.consumes)).name)):
            for home in (home for home in changes if home is not source):
                yield Arrival(changes[home] * flux, home, source)
        elif any(map(self._forms.shape, map(as_expression, changes.values()))):
            # A net flux, as in d (A - B), moves people the other way when it is negative.
            is_net = self._positive(-flow.formula) is not ZERO
            for sign in (1.0, -1.0) if is_net else (1.0,):
                unit = maximum(sign * flux, 0.0) if is_net else flux
                moved, left = self._matched({k: sign * n for k, n in changes.items()}, unit)
                yield from (*moved, *self._born(left))

    def _jumps(self, event: Event) -> Iterator[Arrival]:
        """What one stratum loses and another gains in the same term has moved between them."""
        forms = self._forms
        groups: dict[Hashable, tuple[Expression, Changes]] = {}
        unsaid: dict[Expression, Level] = {}
        for target, value in event.set.items():
            if (home := self._home.get(target.name)) is None:
                continue
            own = [self._apart(term)[0] for term in forms.terms(as_expression(value))]
            if Term(1.0, (target,)) not in own:
                unsaid[target] = home  # as in X = 100, which does not say who came and went
            for born in self._offspring(as_expression(value), home):
                yield Arrival(born, home, home.at_birth)
                value -= born
            for of_state, static in map(self._apart, forms.terms(value - target)):
                key = frozenset(forms.powers(of_state).items())
                _, changes = groups.setdefault(key, (of_state.expression(), defaultdict(float)))
                changes[home] += static
        rest: list[Changes] = []
        for unit, changes in groups.values():
            moved, left = self._matched(changes, unit)
            yield from moved
            rest.append(left)
            if moved:
                unsaid.pop(unit, None)
        net: Changes = {
            home: total(left[home] for left in rest if home in left)
            for home in self._sizes
            if any(home in left for left in rest)
        }
        if _cancel(list(net.values())):
            yield from self._matched(net, ONE)[0] if len(net) > 1 else ()
            return
        recounted = set(unsaid.values())
        yield from self._born({home: n for home, n in net.items() if home in recounted})
        for left in rest:
            yield from self._born({home: n for home, n in left.items() if home not in recounted})

    def _offspring(self, value: Expression, home: Level) -> Iterator[Expression]:
        """A multiple of all the people of another stratum, whatever their state, is births."""
        weights: dict[Hashable, tuple[Expression, set[Any]]] = {}
        for of_state, static in map(self._apart, self._forms.terms(value)):
            if len(of_state.above) == 1 and not of_state.below and self._positive(static) is static:
                weights.setdefault(self._forms.shape(static), (static, set()))[1].update(
                    of_state.above
                )
        for static, named in weights.values():
            parents = [
                level
                for level, people in self._holders.items()
                if named.issuperset(people) and len({base_of(c.name) for c in people}) > 1
            ]
            if set(parents) - {home}:
                yield static * total(self._sizes[level] for level in parents)

    def _matched(self, changes: Changes, unit: Expression) -> tuple[list[Arrival], Changes]:
        """Gains are drawn from the losses as far as those go. The rest are births, or deaths."""
        gains, losses = (
            {
                home: part
                for home, n in changes.items()
                if (part := self._positive(sign * as_expression(n))) is not ZERO
            }
            for sign in (1.0, -1.0)
        )
        if not gains or not losses or len(gains | losses) == 1:
            return [], {home: changes[home] * unit for home in gains | losses}
        gained, lost = total(gains.values()), total(losses.values())
        born, died = self._positive(gained - lost), self._positive(lost - gained)
        most = gained if died is ZERO else lost if born is ZERO else maximum(gained, lost)
        moved = [
            Arrival(product([self._share(gain, most), loss, unit]), home, source)
            for home, gain in gains.items()
            for source, loss in losses.items()
            if source is not home
        ]
        left: Changes = defaultdict(float)
        for parts, whole, excess in ((gains, gained, born), (losses, lost, -died)):
            for home, part in parts.items() if excess != ZERO else ():
                left[home] += product([self._share(part, whole), excess, unit])
        return moved, left

    def _born(self, changes: Changes) -> Iterator[Arrival]:
        for home, n in changes.items():
            if (count := self._positive(as_expression(n))) is not ZERO:
                yield Arrival(count, home, home.at_birth)

    def _positive(self, x: Expression) -> Expression:
        """The greater of it and zero, in plain form where its terms all have one sign."""
        numbers = [n for _, n in self._forms.shape(x) if abs(n) > ROUNDING]  # type: ignore[attr-defined]
        if all(n < 0 for n in numbers):
            return ZERO
        return x if all(n > 0 for n in numbers) else maximum(x, 0.0)

    def _share(self, part: Expression, whole: Expression) -> Expression:
        is_all = self._forms.shape(part) == self._forms.shape(whole)
        return ONE if is_all else apply("ratio", part, whole)

    def _apart(self, term: Term) -> tuple[Term, Expression]:
        """The factors that depend on the state, and the product of the others."""
        of_state, static = (
            [tuple(x for x in side if self._forms.of_state(x) == wanted) for side in term[1:]]
            for wanted in (True, False)
        )
        return Term(1.0, *of_state), Term(term.number, *static).expression()


def _by_home(arrivals: list[Arrival]) -> dict[Level, tuple[Expression, Expression]]:
    """For each stratum, how many arrive, and the sum of their levels."""
    counts: dict[Level, dict[Value, list[Expression]]] = defaultdict(lambda: defaultdict(list))
    for count, home, level in arrivals:
        counts[home][level].append(count)
    found = {}
    for home, by_level in counts.items():
        sums = {level: total(parts) for level, parts in by_level.items()}
        brought = total(level * n for level, n in sums.items() if level != 0.0)
        found[home] = total(sums.values()), brought
    return found


def _cancel(changes: list[Value]) -> bool:
    """Whether they add up to nothing in small populations and large, however they are spelt."""
    for size in (1e-6, 1.0, 1e9):
        value = generic(lambda _, size=size: size, switching=True)  # type: ignore[misc]
        parts = [value(as_expression(x)) for x in changes]
        if not abs(sum(parts)) <= ROUNDING * (size + sum(map(abs, parts))):
            return False
    return True
