"""Fixed stays in terms that SBML has: delays, and events with a delay.

Those who flow in leave by the delay equation of `network/stays.py`. Those who are there at the
start, or whom an event puts there, are a *cohort*. An event takes it out one stay later.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

from compartmental.blocks.block import Block, FrozenMap, altered
from compartmental.blocks.events import Event, TriggeredEvent
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Condition,
    Expression,
    Value,
    as_condition,
    as_expression,
    is_operation,
    total,
)
from compartmental.blocks.functions import exp, log, maximum, minimum, where
from compartmental.blocks.marks import FollowedFlux
from compartmental.blocks.quantities import UNBOUNDED, Observable, Parameter
from compartmental.blocks.traversal import Substitution, by_name, quantities
from compartmental.equations.delays import written_out
from compartmental.equations.system import System
from compartmental.errors import ModelError, listed
from compartmental.network.blueprint import Blueprint
from compartmental.network.imports import Emptied, draws_on_others
from compartmental.network.stays import Passage

_FIRST = 1e12  # the priority of the first of these events, which all act before the model's own
_EMPTIED = 1e-300  # the share that counts as nobody, whose logarithm is still finite


def without_stays(blueprint: Blueprint) -> tuple[Blueprint, list[str]]:
    """Ordinary blocks that give the same numbers, and a doubt wherever they only come near."""
    if not blueprint.stays:
        return blueprint, []
    cohorts = _Cohorts(System(blueprint))
    return Blueprint(list(cohorts.blocks())), cohorts.doubts


class _Cohorts:
    def __init__(self, system: System) -> None:
        self._passages, self._plain = system.passages, written_out(system).blueprint
        self._current = by_name(lambda block: self._plain.blocks.get(block.name, block))  # type: ignore[arg-type, return-value]
        self._entered = {
            name: self._variable(f"just entered {name}")
            for passage in self._passages
            for name in passage.names
        }
        self._ranks = count(_FIRST, -1)
        self.doubts: list[str] = []
        is_set = {target.name for event in self._plain.events.values() for target in event.set}
        self._has_cohorts = any(
            name in is_set
            or not (passage.stay.spread or self._plain.compartments[name].initial == 0)
            for passage in self._passages
            for name in passage.names
        )

    def blocks(self) -> Iterator[Block]:
        for block in self._plain.blocks.values():
            yield self._watched(block) if isinstance(block, Event) else block
        present = {
            self._entered[name]: self._plain.compartments[name]
            for passage in self._passages
            for name in passage.names
            if not passage.stay.spread
        }
        if present:
            yield self._event("first cohorts", as_condition(True), present)
        for passage in self._passages:
            yield from self._events(passage)

    def _events(self, passage: Passage) -> Iterator[Event]:
        """A cohort's size is read as it enters and used as it leaves, which takes two events."""
        title, entered = passage.names[0], [self._entered[name] for name in passage.names]
        due = [self._variable(f"due to leave {name}") for name in passage.names]
        carried: dict[Any, Value] = dict(zip(due, entered, strict=True))
        lasting: Expression = ONE
        if (clock := passage.clock) is not None:
            carried[then := self._variable(f"{clock.name} at entry")] = clock
            lasting = exp(then - clock)
        rows: list[list[Expression]] = [[] for _ in due]
        for (to, origin), share in passage.survival.items():
            rows[to].append(share * due[origin])
        leaving = {
            flow: share * lasting * total(row)
            for member, row in zip(passage.members, rows, strict=True)
            for flow, share in member.exits.items()
        }
        changes: dict[Any, Value] = dict.fromkeys(due, 0.0)
        gains = self._gains(leaving)
        used = Blueprint(quantities(map(self._current, gains.values())).values()).compartments
        if self._has_cohorts and (circular := sorted(gains.keys() & used.keys())):
            self.doubts.append(
                f"Those who end the fixed stay in {title!r} all at once change {listed(circular)} "
                "by an amount that changes as they leave. SBML can only give that as one step, so "
                "other tools will get other numbers. To avoid this, give the stay spread=True."
            )
        for name, gain in gains.items():
            compartment = self._plain.compartments[name]
            changes[compartment] = compartment + gain
            if name in passage.names:
                changes[compartment] = maximum(changes[compartment], 0)  # but for rounding
            elif name in self._entered:
                changes[self._entered[name]] = self._entered[name] + maximum(gain, 0)
        has_entered = total(entered) > 0
        yield self._event(f"cohort enters {title}", has_entered, dict.fromkeys(entered, 0.0))
        yield self._event(f"cohort leaves {title}", total(due) > 0, changes)
        yield self._event(f"cohort waits in {title}", has_entered, carried, passage.duration)

    def _gains(self, leaving: Mapping[str, Expression]) -> dict[str, Expression]:
        """What each compartment gains when so many take each exit, with all that counts them."""
        taken, untaken = _WithFluxes(leaving), _WithFluxes(dict.fromkeys(leaving, ZERO))
        gains = defaultdict(list)
        for name, flow in self._plain.flows.items():
            if name in leaving:
                flux = leaving[name]
            elif (flux := taken(flow.formula)) is flow.formula:
                continue
            else:
                flux -= untaken(flow.formula)
            for sign, amounts in ((-1, flow.consumes), (1, flow.produces)):
                for compartment, amount in amounts.items():
                    gains[compartment.name].append(sign * flux * amount)
        return {name: total(terms) for name, terms in gains.items()}

    def _watched(self, event: Event) -> Event:
        """What an event keeps of a member is thinned alike at every age. What it adds is new."""
        new = {target.name: as_expression(value) for target, value in event.set.items()}
        changes: dict[Any, Value] = {}
        for passage in self._passages:
            if (clock := passage.clock) is None or new.keys().isdisjoint(passage.names):
                continue
            if event.values_at_trigger and event.delay is not None:
                raise ModelError(
                    f"SBML cannot say how event {event.name!r}, whose values are worked out before "
                    f"its delay, acts on the fixed stay in {passage.names[0]!r}."
                )
            fellows = {place.root for place in passage.stay.compartments}
            old, kept = [self._plain.compartments[name] for name in passage.names], []
            for member in old:
                after = new.get(member.name, member)
                added = maximum(0, minimum(Emptied(fellows)(after), after))
                if draws_on_others(self._plain, after, fellows):
                    added = maximum(added, after - member)
                changes[self._entered[member.name]] = self._entered[member.name] + added
                kept.append(after - added)
            share = where(total(old) > 0, total(kept) / total(old), 1)
            changes[clock] = clock - log(maximum(share, _EMPTIED))
        return altered(event, set=FrozenMap({**event.set, **changes})) if changes else event

    def _event(
        self, name: str, when: Condition, changes: Mapping[Any, Value], delay: Value | None = None
    ) -> Event:
        event = Event(
            self._plain.unused_name(name),
            when=when,
            set={target: self._current(as_expression(x)) for target, x in changes.items()},
            at_start=True,
            delay=None if delay is None else self._current(as_expression(delay)),
        )
        return TriggeredEvent.like(event, delay is not None, True, next(self._ranks))

    def _variable(self, name: str) -> Parameter:
        return Parameter(self._plain.unused_name(name), 0.0, bounds=UNBOUNDED)


class _WithFluxes(Substitution):
    """It looks inside observables, but leaves values from the past alone."""

    def __init__(self, fluxes: Mapping[str, Expression]) -> None:
        super().__init__(lambda leaf: leaf)
        self._fluxes = fluxes

    def visit(self, x: Expression) -> Expression:
        if isinstance(x, FollowedFlux) and x.tag in self._fluxes:
            return self._fluxes[x.tag]
        if isinstance(x, Observable):
            return x if (inner := self(x.expression)) is x.expression else inner
        return x if is_operation(x, "delayed") else super().visit(x)
