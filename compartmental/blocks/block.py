"""What all blocks share: a name, the expressions they hold, and what they require of values."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, wraps
from types import MemberDescriptorType
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import attrs

from compartmental.blocks.expressions import Condition, Expression
from compartmental.errors import ModelError, listed

K = TypeVar("K")
V = TypeVar("V")
_OURS = "compartmental."


class FrozenMap(dict[K, V]):
    """A dictionary that hashes and pickles, and cannot be changed."""

    __slots__ = ()

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("Models and blocks are immutable: each change returns a new one.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


class Requirement(NamedTuple):
    """A condition that a block's values must meet, and what to say when they do not."""

    condition: Condition | bool
    message: str


DERIVED, RECORD = {"role": "derived"}, {"role": "record"}
"""Metadata of fields that edits leave alone: one worked out from the others, and one only kept."""


class DeclaredByFields:
    """A frozen class that users subclass. It says what to write when `self.x = ...` fails."""

    __slots__ = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        if "__init__" not in own or "__attrs_attrs__" in own or cls.__module__.startswith(_OURS):
            return
        construct = own["__init__"]

        @wraps(construct)
        def explained(self: Any, *args: Any, **named: Any) -> None:
            try:
                construct(self, *args, **named)
            except attrs.exceptions.FrozenInstanceError as error:
                error.add_note(
                    f"{cls.__name__} is frozen, so self.x = ... cannot work. Put @attrs.frozen on "
                    "the class, and declare each setting as a field, such as 'coverage: cm.Value'."
                )
                raise

        cls.__init__ = explained  # type: ignore[method-assign]


class Block(DeclaredByFields):
    """A named part of a model."""

    __slots__ = ()
    name: str

    def expressions(self) -> Iterable[Expression]:
        """Every expression that the block holds, through which a model finds other blocks."""
        return list(_held([getattr(self, name) for name in _live_fields(type(self))]))

    def requirements(self) -> Iterable[Requirement]:
        """What must hold of the block's values. A model tests it whenever a value changes."""
        return ()


class Quantity(Block, Expression):
    """A block with a value, which takes part in arithmetic."""

    __slots__ = ()


B = TypeVar("B", bound=Block)


def altered(block: V, **fields: object) -> V:
    """A copy with some fields changed. It keeps any subclass, whatever its constructor takes."""
    twin = object.__new__(kind := type(block))
    if kind.__dictoffset__:
        twin.__dict__.update(block.__dict__)
    for name, assign in _setters(cast(Any, kind)):
        assign(twin, fields[name] if name in fields else getattr(block, name))
    return twin


@cache
def _setters(kind: Any) -> list[tuple[str, Callable[[Any, Any], None]]]:
    """A slot's own is quicker than the general one, and a large model is mostly copies."""

    def setter(name: str) -> Callable[[Any, Any], None]:
        if isinstance(slot := getattr(kind, name, None), MemberDescriptorType):
            return slot.__set__
        return lambda block, value: object.__setattr__(block, name, value)

    return [(name, setter(name)) for name in stored_fields(kind)]


def rewritten(block: V, change: Callable[[Expression], Expression]) -> V:
    """The block with `change` applied to each expression in its fields."""
    changed = {}
    for name in _live_fields(type(block)):
        old = getattr(block, name)
        if (new := _mapped(old, change)) is not old:
            changed[name] = new
    return altered(block, **changed) if changed else block


def name_of(item: Any) -> Any:
    """A block's name. Anything else is passed on, for the lookup to accept or refuse."""
    return item.name if isinstance(item, Block) else item


def kind_of(block: Block) -> str:
    """The word for a block in messages, such as "flow" or "parameter"."""
    return str(getattr(block, "_kind", "block"))


def as_name(name: object, kind: str = "A block or model") -> str:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"{kind} needs a name made of text, but got {name!r}.")
    if not name.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise ModelError(f"The name {name!r} holds a line break or another control character.")
    return str(name)


def as_text(text: object) -> str:
    if not isinstance(text, str):
        raise ModelError(f"A description, unit or label must be text, but got {text!r}.")
    return text


def as_label(text: object) -> str | None:
    return None if text is None else as_text(text)


def as_sequence(items: object, what: str) -> tuple[Any, ...]:
    if isinstance(items, str | Mapping) or not isinstance(items, Iterable):
        raise ModelError(f"{what} must be a list, but got {items!r}.")
    return tuple(items)


def _fields_but(*roles: dict[str, str]) -> Callable[[Any], list[str]]:
    return cache(lambda kind: [f.name for f in attrs.fields(kind) if f.metadata not in roles])


stored_fields, _live_fields = _fields_but(DERIVED), _fields_but(DERIVED, RECORD)


def _held(value: object) -> Iterator[Expression]:
    if isinstance(value, Expression):
        yield value
    elif isinstance(value, dict):
        yield from _held([*value, *value.values()])
    elif isinstance(value, tuple | list):
        for item in value:
            if type(item) is not float:
                yield from _held(item)


def _mapped(value: Any, change: Callable[[Expression], Expression]) -> Any:
    if isinstance(value, Expression):
        return change(value)
    if isinstance(value, dict):
        pairs = tuple(value.items())
        new_pairs = _mapped(pairs, change)
        if new_pairs is pairs:
            return value
        if len(changed := FrozenMap(new_pairs)) < len(pairs):
            raise ModelError(
                f"{listed(map(str, value))} are named together in one block, so two of them cannot "
                "become one. Replace that block first."
            )
        return changed
    if isinstance(value, tuple | list):
        items = tuple([_mapped(item, change) for item in value])
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    return value
