"""Parts of an expression that remember what the user said of them.

A mark leaves the value of what it holds unchanged, so equations and printers look straight through
it. Only edits read it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs

from compartmental.blocks.block import Block, as_sequence, name_of
from compartmental.blocks.expressions import Constant, Expression, Marked, total
from compartmental.errors import ModelError

Pins = tuple[tuple[str, str], ...]
"""Which strata are meant, as (axis, label) pairs. An axis is one stratification or one staging."""


class Place(NamedTuple):
    """An undivided block, in some of its strata."""

    root: str
    pins: Pins = ()

    def covers(self, other: Place) -> bool:
        return self.root == other.root and all(pin in other.pins for pin in self.pins)

    def __str__(self) -> str:
        labels = ",".join(label for _, label in self.pins)
        return f"{self.root}[{labels}]" if labels else self.root


class OnTotals(Marked):
    """Worked out on everyone, whichever stratum asks, and never through a contact matrix."""

    __slots__ = ()


class Factor(OnTotals):
    """What `scale` multiplied by. Its tag says which intervention did so, if one did."""

    __slots__ = ()

    def _identity(self) -> object:
        return None


class OnArrival(Factor):
    """A factor of an inflow that has the values of the stratum entered, and not of the parent."""

    __slots__ = ()


class Share(Marked):
    """One stratum's share of a flux that is proportional to no compartment."""

    __slots__ = ()


class Contact(Marked):
    """A force of infection. Its tag is the name of the compartment that it acts on."""

    __slots__ = ()


class Part(Marked):
    """What it holds, within the strata that its tag pins. It may be an end of a flow."""

    __slots__ = ()
    _OP = "part"

    @property
    def name(self) -> str:
        pins = ",".join(f"{axis}={label}" for axis, label in self.tag)
        return f"{self.args[0].name}[{pins}]"  # type: ignore[attr-defined]

    @property
    def infected(self) -> bool:
        return bool(getattr(self.args[0], "infected", False))


class Within(Marked):
    """Its first operand in the strata that any of its tag's pins select, and else its second."""

    __slots__ = ()
    _OP = "within"


class Setting(Within):
    """A value that the user gave by stratum. As a number of people, it is that stratum's own."""

    __slots__ = ()


class RateOf(Marked):
    """SBML's `rateOf`. Edits treat it as the compartment that it holds, so it follows that.

    Unlike other marks it has another value, the net flow, which each expansion puts in its place.
    """

    __slots__ = ()


class Flux(Marked):
    """A flow's formula, tagged with the flow's name. It compares as the formula does."""

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        mine = self.args[0]
        return bool(mine == (Constant(other) if isinstance(other, int | float) else other))

    def __hash__(self) -> int:
        return hash(self.args[0])


class FollowedFlux(Flux):
    """What a `FlowReference` comes to at present."""

    __slots__ = ()


@attrs.frozen(order=False, repr=False)
class FlowReference(Expression):
    """The flux of a flow, whatever it becomes."""

    flow: str
    pins: Pins = ()

    def __repr__(self) -> str:
        return f"flux({str(Place(self.flow, self.pins))!r})"


def flux(*flows: Any) -> Expression:
    """The flux of a flow, or the sum for several, given by name: `0.9 * flux("S->I")`.

    It follows the flow through every later edit, and in each stratum it is that stratum's flux.
    """
    names = [name for group in flows for name in names_in(group)]
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f'flux takes the names of flows, such as "S->I", but got {flows!r}.')
    return total(map(FlowReference, dict.fromkeys(names)))


def names_in(items: object) -> tuple[str, ...]:
    """One name or block, or several."""
    each = [items] if isinstance(items, str | Block) else as_sequence(items, "The names")
    return tuple(name_of(item) for item in each)


def pinned(pins: Pins, value: Any) -> Any:
    if isinstance(value, Part):
        pins, value = tuple(dict([*pins, *value.tag]).items()), value.args[0]
    return Part(pins, value) if pins and not isinstance(value, Constant) else value


def whole_of(end: Any) -> Any:
    return end.args[0] if isinstance(end, Part) else end


def place_of(end: Any) -> Place:
    return Place(whole_of(end).name, end.tag if isinstance(end, Part) else ())
