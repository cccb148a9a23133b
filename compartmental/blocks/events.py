"""Events, which change values at once, and claims about what never changes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import attrs

from compartmental.blocks.block import Block, FrozenMap, as_name, as_sequence, as_text
from compartmental.blocks.expressions import Condition, Value, as_condition, as_number, as_value
from compartmental.blocks.quantities import Compartment, Parameter, as_static
from compartmental.errors import ModelError


@attrs.frozen(init=False)
class Event(Block):
    """Assigns compartments or parameters at once, from the values just before it.

    Events that fall at the same moment act one after another, in the model's order. A result at
    that very time shows the values after them.

    Args:
        at: A time or several, which may be expressions of parameters.
        when: A condition. The event acts each time that it turns from false to true.
        set: `{compartment or parameter: new value}`.
        at_start: Whether a `when` that already holds at the start of a run acts then.
    """

    _kind: ClassVar[str] = "event"

    name: str
    at: tuple[Value, ...]
    when: Condition | None
    set: Mapping[Compartment | Parameter, Value]
    at_start: bool
    description: str

    def __init__(
        self,
        name: str,
        *,
        at: Value | Iterable[Value] | None = None,
        when: Condition | None = None,
        set: Mapping[Any, Value],
        at_start: bool = False,
        description: str = "",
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
        times = at if isinstance(at, Iterable) and not isinstance(at, str) else [at]
        self.__attrs_init__(
            name,
            () if at is None else tuple(as_static(time, f"A time of {what}") for time in times),
            None if when is None else as_condition(when, f"The condition of {what}"),
            FrozenMap((k, as_value(v, f"What {what} gives {k}")) for k, v in set.items()),
            bool(at_start),
            as_text(description),
        )

    @property
    def values_at_trigger(self) -> bool:
        """Whether its values are worked out before other events of the same moment act."""
        return False

    @property
    def persistent(self) -> bool:
        """Whether it still acts if another event of the same moment undoes its condition."""
        return True


@attrs.frozen
class TriggeredEvent(Event):
    """An event with SBML's further choices about events that fall together."""

    early: bool = True
    lasting: bool = True

    @classmethod
    def like(cls, event: Event, values_at_trigger: bool, persistent: bool) -> TriggeredEvent:
        return cls(
            **attrs.asdict(event, recurse=False), early=values_at_trigger, lasting=persistent
        )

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
