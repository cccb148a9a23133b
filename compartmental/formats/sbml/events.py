"""SBML's events as blocks, and the triggers that stand for `at=` and `every=`."""

from __future__ import annotations

from collections import Counter
from itertools import pairwise
from typing import Any

from compartmental.blocks.block import altered
from compartmental.blocks.events import Event, TriggeredEvent
from compartmental.blocks.expressions import (
    Condition,
    Expression,
    Value,
    as_expression,
    as_value,
    is_operation,
    t,
    total,
)
from compartmental.blocks.functions import floor, maximum
from compartmental.blocks.quantities import present_value
from compartmental.blocks.traversal import leaves
from compartmental.formats.sbml.annotations import decode, note_on
from compartmental.formats.sbml.math_reader import truth
from compartmental.formats.sbml.math_writer import is_written_alike
from compartmental.formats.sbml.moments import is_static
from compartmental.formats.sbml.screening import unsupported
from compartmental.formats.sbml.symbols import Symbols


def at_time(at: Value) -> Condition:
    """A time before 0 is never reached, where `t >= at` alone would act at the start."""
    return (t >= at) & (as_expression(at) >= 0)


def next_turn(at: Value, every: Value, turns: Expression) -> Condition:
    """Other tools repeat an event by counting its turns, in a parameter of its own."""
    return t >= at + turns * every


def first_turn(at: Value, every: Value) -> Expression:
    """The count starts past the turns that lie before time 0."""
    return maximum(0, -floor(as_expression(at) / every))


class EventReader:
    """Reads each event as it stands, and joins those that were written for one of ours.

    Attributes:
        ties: The names of events that have the same priority as another.
    """

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._listed = [
            (event, note_on(event))
            for event in symbols.file.model.getListOfEvents()
            if _math(event.getTrigger()) is not None
        ]
        self._is_reordered = self._were_priorities_edited()
        self.events = self._read()
        ranks = {e.name: e.priority for e in self.events if e.priority is not None}
        counts = Counter(ranks.values())
        self.ties = [name for name, rank in ranks.items() if counts[rank] > 1]

    def _read(self) -> list[Event]:
        events: dict[str, Event] = {}
        absorbed: set[str | None] = set()
        for number, (source, note) in enumerate(self._listed, 1):
            # A count of turns comes after its event, and is needed only if that was edited.
            if note.get("helper") and note.get("turns") in (None, *absorbed):
                continue
            if (event := self._event(source, note)) is None:
                continue
            if timed := self._timed(event, note):
                earlier = events.get(timed.name)
                if earlier is None or altered(earlier, at=timed.at) == timed:
                    events[timed.name] = altered(timed, at=(*getattr(earlier, "at", ()), *timed.at))
                    absorbed.add(note.get("turns"))
                    continue
            name = note.get("name")
            if name is None or note.get("timed"):
                name = self._symbols.fresh(source.getId() or f"event {number}")
            events[name] = altered(event, name=name)
        return list(events.values())

    def _event(self, source: Any, note: dict[str, Any]) -> Event | None:
        symbols, trigger = self._symbols, source.getTrigger()
        formulas = {
            a.getVariable(): as_expression(symbols.formula(a.getMath()))
            for a in source.getListOfEventAssignments()
            if a.isSetMath()
        }
        if not formulas:
            return None
        delay = self._value(source.getDelay()) or None
        # Our own priorities only keep the model's order, unless the note says that it had one.
        has_own = not note or note.get("ranked") or self._is_reordered
        priority = self._value(source.getPriority()) if has_own else None
        early, persistent = source.getUseValuesFromTriggerTime(), trigger.getPersistent()
        resized = set().union(*map(symbols.size_follows, formulas))
        if resized & formulas.keys():
            raise unsupported("an event that sets a concentration and its non-constant compartment")
        if early and delay is None and priority is not None:
            resized &= symbols.file.set_by_events
        if early and resized and (delay is not None or priority is not None):
            if not all(map(self._is_fixed, formulas.values())):
                raise unsupported(
                    "an event with a delay or a priority, that works out a concentration before "
                    "its non-constant compartment changes"
                )
            early = False  # the amount depends on the size when the event acts
        event = Event(
            note.get("name", source.getId() or "event"),
            when=truth(symbols.formula(trigger.getMath())),
            set={symbols.block(i): value * symbols.size(i) for i, value in formulas.items()},
            at_start=not trigger.getInitialValue(),
            description=note.get("description", "" if note else source.getName()),
            delay=delay,
        )
        is_plain = persistent and not early and priority is None
        return event if is_plain else TriggeredEvent.like(event, early, persistent, priority)

    def _timed(self, event: Event, note: dict[str, Any]) -> Event | None:
        """The event with `at=`, if it was written from one and its trigger still says so."""
        if (when := event.when) is None or not note.get("timed"):
            return None
        if "turns" in note:
            at, every = (decode(note[key], self._symbols.value) for key in ("at", "every"))
            expected = next_turn(at[0], every, self._symbols.value(note["turns"]))
            if not is_written_alike(when, expected) or not self._counts(
                note["turns"], at[0], every
            ):
                return None
            return altered(event, at=at, every=every, when=None, at_start=False)
        if not (is_operation(when, "and") and is_operation(when.args[0], "ge")):
            return None
        at = as_value(when.args[0].args[1], "A time")
        if not is_written_alike(when, at_time(at)) or not is_static(when.args[0].args[1]):
            return None
        return altered(event, at=(at,), when=None, at_start=False)

    def _counts(self, counter: str, at: Value, every: Value) -> bool:
        """Whether the count of an event's turns still runs as it was written."""
        turns = self._symbols.value(counter)
        setters = [
            self._event(source, note)
            for source, note in self._listed
            if any(each.getVariable() == counter for each in source.getListOfEventAssignments())
        ]
        if len(setters) != 1 or (count := setters[0]) is None or count.when is None:
            return False
        return (
            present_value(turns) == present_value(first_turn(at, every))
            and (count.at_start, count.delay, len(count.set)) == (True, None, 1)
            and is_written_alike(count.when, next_turn(at, every, turns))
            and is_written_alike(total(count.set.values()), turns + 1)
        )

    def _value(self, part: Any) -> Value | None:
        node = _math(part)
        return None if node is None else as_value(self._symbols.formula(node), "A formula")

    def _is_fixed(self, value: Expression) -> bool:
        changing = self._symbols.file.set_by_events
        return is_static(value) and not any(
            getattr(leaf, "name", None) in changing for leaf in leaves([value])
        )

    def _were_priorities_edited(self) -> bool:
        ranks = [
            (note, self._value(event.getPriority()))
            for event, note in self._listed
            if not note.get("helper") and not note.get("ranked")
        ]
        ours = [rank for note, rank in ranks if note and rank is not None]
        return any(not note and rank is not None for note, rank in ranks) or not (
            all(isinstance(rank, float) for rank in ours) and all(a >= b for a, b in pairwise(ours))
        )


def _math(part: Any) -> Any:
    return part.getMath() if part is not None and part.isSetMath() else None
