"""Dividing an event among strata or stages."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping
from functools import partial
from typing import Any

from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.events import Event, retimed
from compartmental.blocks.expressions import (
    Constant,
    Expression,
    Value,
    as_value,
    product,
    total,
)
from compartmental.blocks.functions import maximum, minimum, where
from compartmental.blocks.marks import Share, whole_of
from compartmental.blocks.names import with_labels
from compartmental.blocks.quantities import Compartment, Level, Observable
from compartmental.blocks.traversal import Substitution, quantities
from compartmental.edits.dividing import Divider, is_bare
from compartmental.edits.splitting import AMOUNT, OWN, SETTING, wrapped
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.imports import draws_on_others
from compartmental.network.probing import degree, generic
from compartmental.network.terms import Term


class EventDivider(Divider):
    """A divider of events too. The expansion makes one for each split."""

    def events(self, event: Event) -> Iterator[tuple[Event, int | None]]:
        """One event for all strata, or one for each if they have times of their own."""
        timing = altered(event, set=FrozenMap())
        held = [self.holds(x) for x in timing.expressions()]
        # A threshold by stratum could be meant for the stratum or for the total, so it is refused.
        is_own = any(x & SETTING for x in held) and not any(x & AMOUNT for x in held)
        has_amounts = any(self.holds(value) & OWN for value in event.set.values())
        if not (is_own and (has_amounts or any(map(self.choices, event.set)))):
            yield self.event(event), None
            return
        timings = [retimed(timing, partial(self._time, at=at)) for at in self.strata]
        if all(own == timings[0] for own in timings):
            yield self.event(altered(timings[0], set=event.set)), None
            return
        kept = FrozenMap((c, x) for c, x in event.set.items() if self.choices(c))
        together = self.event(altered(timings[0], set=kept)).set
        for at, own in enumerate(timings):
            assignments = {}
            for target, value in event.set.items():
                member, is_scaled = self.member(target, at), whole_of(target).name in self.scaled
                if not self.choices(target) or (is_scaled and self.pinned(target) is None):
                    assignments[member] = self._gain_from(at, target, value, event)
                elif at in self.choices(target):
                    apart = self._apart(target, value, at)
                    assignments[member] = together[member] if apart is None else apart
            if assignments:
                name = with_labels(event.name, self.cells[at])
                yield altered(own, name=name, set=FrozenMap(assignments)), at

    def _time(self, x: Value, at: int) -> Any:
        seen = self.seen(x, at)
        return seen.value if isinstance(seen, Constant) else seen

    def _apart(self, target: Any, value: Value, at: int) -> Value | None:
        """What a stratum is set to at its own time, if that is not as when all act at once."""
        terms = [term.expression() for term in self._forms.terms(wrapped(value))]
        is_shared = whole_of(target).name in self.members and self.pinned(target) is None
        if not is_shared or not any(map(self._is_limited, terms)):
            return None
        return total(self._at_own_time(term, at) for term in terms)

    def _is_limited(self, term: Expression) -> bool:
        """Whether it is an amount for all strata that depends on their people: min(S, 100)."""
        if self.holds(term) & (AMOUNT | OWN) != AMOUNT or is_bare(term, self.counts):
            return False
        return self._carrier(term) is None or degree(term) == 0

    def _at_own_time(self, term: Expression, at: int) -> Value:
        """Fixed amounts go by `shares`, since what each stratum holds changes between the times."""
        if not self._is_limited(term):
            return self.part(term, at, lambda x, at: self._by_holding(x, at, ()))
        few, many = (generic(lambda _, n=n: n)(term) / n for n in (1e-9, 1e9))  # type: ignore[misc]
        if not math.isclose(few, many):
            self.staggered.append(self._owner)
        if (share := self.shares[at]) == 0.0:
            return 0.0

        def as_if_everyone(x: Expression) -> Expression:
            if isinstance(x, Observable):
                return enlarged(x.expression)
            return x / share if self.holds(x) & AMOUNT else x

        enlarged = Substitution(as_if_everyone)
        return share * self.local(enlarged(term), at)  # type: ignore[no-any-return]

    def _gain_from(self, at: int, target: Any, value: Value, event: Event) -> Value:
        """An undivided compartment, such as a count of doses, with one stratum's addition to it."""
        name, terms = whole_of(target).name, self._forms.terms(wrapped(value))
        rest = [term.expression() for term in terms if term != Term(1.0, (target,))]
        is_amount = isinstance(whole_of(target), Compartment) and not isinstance(
            whole_of(target), Level
        )
        if not is_amount or len(rest) != len(terms) - 1 or name in quantities(rest):
            raise ModelError(
                f"Event {event.name!r} acts at another time in each stratum of {self.axis!r}, but "
                f"sets {name!r}, which they share. Set that in an event of its own, with one time."
            )
        shares = self.shares
        self.shares = self.entry_for(name) or shares
        gains = [self._at_own_time(x, at) for x in rest]
        self.shares = shares
        return total([self.member(target, at), *gains])

    def event(self, event: Event) -> Event:
        self._owner = event.name
        drained = {whole_of(target).name for target in event.set}
        assignments: dict[Any, Value] = {}
        wholes = [whole_of(target) for target in event.set if not self.choices(target)]
        shares = self.shares
        has_source = any(isinstance(c, Compartment) and not isinstance(c, Level) for c in wholes)
        for target, value in event.set.items():
            is_entry = has_source or (self.entry_is_by_case and getattr(target, "infected", False))
            self.shares = (self.entry_for(whole_of(target).name) if is_entry else None) or shares
            if whole_of(target).name in self.scaled and self.pinned(target) is None:
                assignments[self.seen(target, None)] = self.seen(value, None)
                continue
            is_shared = whole_of(target).name in self.members and self.pinned(target) is None
            for at in self.choices(target):
                part = (
                    self.part(wrapped(value), at, lambda x, at: self._by_holding(x, at, drained))
                    if is_shared
                    else self.seen(value, at)
                )
                assignments[self.member(target, at)] = as_value(part, "A value")
            if is_shared and self.is_staged:
                assignments |= self._entering_first(target, value, assignments)
            if not self.choices(target):
                assignments[self.member(target, 0)] = self.whole(value, event.name)
        self.shares = shares
        timed = retimed(event, lambda x: self.whole(x, event.name))
        return altered(timed, set=FrozenMap(assignments))

    def _entering_first(self, target: Any, value: Value, parts: Mapping[Any, Value]) -> Any:
        """All whom E + 0.1 N adds are new, although N holds the later stages of E too."""
        first, *later = (self.member(target, at) for at in self.strata)
        used = Blueprint(quantities([value]).values())
        size = generic(lambda _: 1.0)
        grown = [c for c in later if size(wrapped(parts[c])) > size(c)]
        if not grown or not draws_on_others(used, value, self.members):
            return {}
        gains = [maximum(parts[c] - c, 0) for c in grown]
        return {first: total([parts[first], *gains])} | {c: minimum(parts[c], c) for c in grown}

    def _by_holding(self, term: Expression, at: int, drained: Container[str]) -> Value:
        """Divide a term as a compartment in it is divided, so that none is overdrawn."""
        names = [name for name in quantities([term]) if name in self.parts]
        if not names or self._is_count(term):
            return self._by_share(term, at)
        name = min(names, key=lambda name: name not in drained)
        everyone = self.totals[name]
        share = where(everyone > 0, self.parts[name][at] / everyone, self.shares[at])
        return product([Share(None, share), self.seen(term, at)])
