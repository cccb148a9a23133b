"""Events, which change values at once, and claims about what never changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import attrs

from compartmental.blocks.block import (
    Block,
    FrozenMap,
    Requirement,
    altered,
    as_name,
    as_sequence,
    as_text,
)
from compartmental.blocks.expressions import (
    Condition,
    Constant,
    Expression,
    Value,
    as_condition,
    as_number,
    as_value,
)
from compartmental.blocks.quantities import Compartment, Parameter, as_static, as_time
from compartmental.blocks.traversal import leaves
from compartmental.dates import Moment
from compartmental.errors import ModelError


@attrs.frozen(init=False)
class Event(Block):
    """Assigns compartments or parameters at once, from the values just before it.

    Events that fall at the same moment act one after another, in the model's order. A result at
    that very time shows the values after them.

    Args:
        at: A time or several, which may be dates or expressions of parameters.
        when: A condition. The event acts each time that it turns from false to true.
        set: `{compartment or parameter: new value}`.
        at_start: Whether a `when` that already holds at the start of a run acts then.
        delay: How long after its time, or after its condition turns true, it acts. The new values
            are worked out when it acts, and it acts even if the condition no longer holds.
        every: Repeats each time in `at` so often, for as long as a run lasts.
    """

    _kind: ClassVar[str] = "event"

    name: str
    at: tuple[Value, ...]
    when: Condition | None
    set: Mapping[Compartment | Parameter, Value]
    at_start: bool
    description: str
    delay: Value | None = attrs.field(default=None, kw_only=True)
    every: Value | None = attrs.field(default=None, kw_only=True)

    def __init__(
        self,
        name: str,
        *,
        at: Value | Moment | Iterable[Value | Moment] | None = None,
        when: Condition | None = None,
        set: Mapping[Any, Value],
        at_start: bool = False,
        description: str = "",
        delay: Value | None = None,
        every: Value | None = None,
    ) -> None:
        what = f"event {as_name(name, 'An event')!r}"
        at = None if when is not None and isinstance(at, tuple) and not at else at
        if (at is None) == (when is None):
            raise ModelError(f"Give {what} either a time with at= or a condition with when=.")
        if not isinstance(set, Mapping) or not set:
            raise ModelError(f"Give {what} set={{compartment or parameter: value}}, not {set!r}.")
        for target in set:
            if not isinstance(target, Compartment | Parameter):
                raise ModelError(
                    f"Only a Compartment or Parameter can be set by {what}: {target!r}."
                )
        if isinstance(when, bool):
            raise ModelError(
                f"The condition of {what} is plain {when}. == and != compare how expressions are "
                "written: use at= for a time, and >= or <= for a level."
            )
        if every is not None and at is None:
            raise ModelError(f"To repeat {what} with every=, give its first time with at=.")
        times = at if isinstance(at, Iterable) and not isinstance(at, str) else [at]
        self.__attrs_init__(
            name,
            () if at is None else tuple(as_time(time, f"A time of {what}") for time in times),
            None if when is None else as_condition(when, f"The condition of {what}"),
            FrozenMap((k, as_value(v, f"What {what} gives {k}")) for k, v in set.items()),
            bool(at_start),
            as_text(description),
            delay=None if delay is None else as_value(delay, f"The delay of {what}"),
            every=None if every is None else as_static(every, f"The time between turns of {what}"),
        )
        for condition, message in Event.requirements(self):
            if condition is False:
                raise ModelError(f"Event {name!r} is not valid: {message}.")

    def requirements(self) -> Iterable[Requirement]:
        held = leaves([] if self.delay is None else [self.delay])
        if self.delay is not None and all(isinstance(x, Constant | Parameter) for x in held):
            yield Requirement(self.delay >= 0, f"its delay, {self.delay}, must not be negative")
        if self.every is not None:
            yield Requirement(self.every > 0, f"every={self.every} must be positive")

    @property
    def priority(self) -> Value | None:
        """Of the events of one moment, the one with the highest acts first."""
        return None

    @property
    def values_at_trigger(self) -> bool:
        """Whether its values are worked out as it is set off, and not when it acts."""
        return False

    @property
    def persistent(self) -> bool:
        """Whether it still acts if its condition is undone before its turn comes."""
        return True


def retimed(event: Event, change: Callable[[Any], Any]) -> Event:
    """With `change` applied to each expression that says when it acts."""
    timing = {
        field: change(value)
        for field in ("when", "delay", "every", "rank")
        if isinstance(value := getattr(event, field, None), Expression)
    }
    return altered(event, at=tuple(map(change, event.at)), **timing)


def timing_in_words(event: Event) -> str:
    times = ", ".join(map(_shown, event.at))
    text = f"at t = {times}" if event.when is None else f"when {event.when}"
    text += "" if event.every is None else f", and again every {_shown(event.every)}"
    return text + ("" if event.delay is None else f", with a delay of {_shown(event.delay)}")


def _shown(value: Value) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


@attrs.frozen
class TriggeredEvent(Event):
    """An event with SBML's further choices about events that fall together."""

    early: bool = True
    lasting: bool = True
    rank: Value | None = None

    @classmethod
    def like(
        cls, event: Event, values_at_trigger: bool, persistent: bool, priority: Value | None = None
    ) -> TriggeredEvent:
        fields = attrs.asdict(event, recurse=False)
        return cls(**fields, early=values_at_trigger, lasting=persistent, rank=priority)

    @property
    def priority(self) -> Value | None:
        return self.rank

    @property
    def values_at_trigger(self) -> bool:
        return self.early

    @property
    def persistent(self) -> bool:
        return self.lasting


@attrs.frozen(init=False)
class Conserved(Block):
    """A claim that a sum of compartments is constant, which `check` and every run test.

    Args:
        compartments: A list, or `{compartment: weight}` for a weighted sum.
    """

    _kind: ClassVar[str] = "conservation claim"

    name: str
    compartments: Mapping[Compartment, float]
    description: str

    def __init__(
        self,
        name: str,
        compartments: Iterable[Compartment] | Mapping[Compartment, float],
        *,
        description: str = "",
    ) -> None:
        what = f"The compartments of claim {as_name(name, 'A claim')!r}"
        if isinstance(compartments, Mapping):
            weights = [(c, as_number(w, f"The weight of {c}")) for c, w in compartments.items()]
        else:
            weights = [(c, 1.0) for c in as_sequence(compartments, what)]
        if not weights or not all(isinstance(c, Compartment) for c, _ in weights):
            raise ModelError(f"{what} must be Compartment blocks, but got {compartments!r}.")
        if len(dict(weights)) < len(weights):
            raise ModelError(f"{what} repeat one. For weights, give {{compartment: weight}}.")
        self.__attrs_init__(name, FrozenMap(weights), as_text(description))
