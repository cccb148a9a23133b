"""The blocks of a model, found, checked against each other and filed by name."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypeVar

from compartmental.blocks.block import Block, FrozenMap, Quantity, kind_of, name_of, stored_fields
from compartmental.blocks.delays import Stay
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Expression, Time, Value, as_expression, t
from compartmental.blocks.flows import Flow
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import FlowReference, whole_of
from compartmental.blocks.names import (
    NameIndex,
    base_of,
    is_stage,
    join_name,
    split_name,
    strata_of,
    without_stage,
)
from compartmental.blocks.quantities import Compartment, Level, Observable, Parameter
from compartmental.blocks.traversal import leaves, quantities
from compartmental.errors import ModelError, ModelWarning, listed, unknown_name, warn

B = TypeVar("B", bound=Block)


class Blueprint:
    """Every block that the given ones mention, directly or not, with one definition per name.

    Args:
        complete: Whether they are known to mention no others, which spares a search of them all.
    """

    def __init__(self, given: Iterable[Block], *, complete: bool = False) -> None:
        self.blocks: dict[str, Block] = {}
        self.definitions: dict[str, Expression] = {}
        """The expression behind each observable, forcing function and derived parameter."""
        self.follows_flows = False
        """Whether any block holds a `FlowReference`, which only an unexpanded model does."""
        self._seen: set[int] | None = None if complete else set()
        self._alive: list[object] = []
        given = list(given)
        for block in given:
            self._add(block, ())
        if not complete:  # listed blocks keep their order, wherever else they are mentioned first
            listed = dict.fromkeys(block.name for block in given)
            self.blocks = {name: self.blocks[name] for name in listed | self.blocks}
        del self._seen, self._alive

        self._types = list(map(type, self.blocks.values()))
        self.compartments = self._all(Compartment)
        self.levels = self._all(Level)
        self.parameters = self._all(Parameter)
        self.observables = self._all(Observable)
        self.forcings = self._all(Forcing)
        self.flows = self._all(Flow)
        self.events = self._all(Event)
        self.claims = self._all(Conserved)
        self.stays = self._all(Stay)

    def __reduce__(self) -> tuple[Any, ...]:
        return Blueprint, (list(self.blocks.values()),)

    @cached_property
    def names(self) -> NameIndex:
        return NameIndex(self.blocks)

    @property
    def time_name(self) -> str:
        """What to call time, since a block may be called t."""
        return self.unused_name("time" if "t" in self.blocks else "t")

    def unused_name(self, name: str) -> str:
        """The name itself if it is free, or else with the first number that makes it so."""
        candidates = (f"{name}_{n}" if n > 1 else name for n in itertools.count(1))
        return next(c for c in candidates if c not in self.blocks and not self.names.matching(c))

    @cached_property
    def reassigned(self) -> frozenset[str]:
        """The parameters that events set."""
        targets = [target.name for event in self.events.values() for target in event.set]
        return frozenset(name for name in targets if name in self.parameters)

    def idle(self) -> list[str]:
        """The parameters and forcing functions on which nothing else in the model depends."""
        roots = [
            expression
            for block in self.blocks.values()
            if not isinstance(block, Parameter | Forcing)
            for expression in expressions_of(block)
        ]
        used = self.depends_on(roots)
        held = [e for name in used if name in self.forcings for e in expressions_of(used[name])]
        used |= self.depends_on(held)
        return [name for name in (*self.parameters, *self.forcings) if name not in used]

    def select(self, selector: object, kind: str = "block", *types: type) -> list[Any]:
        """The block of that name, or all that a selector such as "I" or "I[young]" stands for."""
        name = name_of(selector)
        wanted = types or (Block,)
        if isinstance(name, str):
            names = [name] if name in self.blocks else self._matching(name)
            found = [self.blocks[each] for each in names]
            if found and all(isinstance(block, wanted) for block in found):
                return found
            if found:
                raise ModelError(f"Expected a {kind}, but {name!r} is a {kind_of(found[0])}.")
        if isinstance(name, str) and issubclass(Flow, wanted) and (named := self._joining(name)):
            raise ModelError(f"There is no {kind} called {name!r}. Did you mean {listed(named)}?")
        known = [each for each, block in self.blocks.items() if isinstance(block, wanted)]
        raise ModelError(unknown_name(kind, name, NameIndex(known).selectors()))

    def settable(self, selector: object) -> list[Any]:
        """The parameters or the compartments that a selector stands for."""
        blocks = self.select(selector, "parameter or compartment", Parameter, Compartment)
        return leading(blocks) if isinstance(blocks[0], Parameter) else blocks

    def summed(self, names: Iterable[str]) -> list[str]:
        """The names, with one for each compartment of which all the strata are among them."""
        given = dict.fromkeys(names)
        families = self.names.families
        whole = {
            b
            for b, f in families.items()
            if b not in self.blocks and set(f.values()) <= given.keys()
        }
        return list(
            dict.fromkeys(base_of(name) if base_of(name) in whole else name for name in given)
        )

    def passing(self, selector: object) -> list[Flow]:
        """The flows that a selector counts: with stages, only the one out of the last."""
        flows = self.select(selector, "flow", Flow)
        leaving = [flow for flow in flows if not is_internal(flow)]
        if not leaving and isinstance(selector, str):
            self._warn_of_progression(selector, flows[0])
        return leaving or flows

    def _warn_of_progression(self, selector: str, flow: Flow) -> None:
        """The steps between stages have the name of the exit, but are no part of its count."""
        whole, labels = split_name(selector)
        family = [self.flows.get(name) for name in self.names.families.get(whole, {}).values()]
        if any(map(is_stage, labels)) and any(f and not is_internal(f) for f in family):
            strata = strata_of(selector)
            step = "->".join(
                join_name(stem, [x for x in own if is_stage(x) or x in strata])
                for stem, own in (split_name(end.name) for end in (*flow.consumes, *flow.produces))
            )
            warn(
                f"{selector!r} counts those who move on to the next stage, and is no part of "
                f"{whole!r}, by which people leave only from the last stage. Write {step!r} for "
                f"those who move on, or {without_stage(selector)!r} for those who leave.",
                ModelWarning,
            )

    def _joining(self, arrow: str) -> list[str]:
        """The flows that have these ends, whatever they are called."""
        source, _, target = arrow.partition("->")
        return [
            name
            for name, flow in self.flows.items()
            if any(c.name == source for c in flow.consumes)
            and any(c.name == target for c in flow.produces)
        ]

    def _matching(self, selector: str) -> list[str]:
        """A flow in some strata may also be written by its ends, as in "S[young]->I[young]".

        Flows that were added one by one, and named so, are together "S->I".
        """
        if (names := self.names.matching(selector)) or "->" not in selector:
            return names
        if "]->" not in selector + "->":
            return [name for name, flow in self.flows.items() if joint_name(flow) == selector]
        source, arrow, target = selector.partition("]->")
        ends = [source + "]", target] if arrow else selector.split("->", 1)
        wanted = [{end} | set(self.names.matching(end)) if end else set() for end in ends]
        return [
            name
            for name, flow in self.flows.items()
            if len(wanted) == 2
            and all(
                {c.name for c in side} <= names and bool(side) == bool(names)
                for side, names in zip((flow.consumes, flow.produces), wanted, strict=True)
            )
        ]

    def depends_on(self, expressions: Iterable[Value]) -> dict[str, Block]:
        """The named blocks in the expressions, and all that those are defined by in turn."""
        found: dict[str, Block] = {}
        seen: set[int] = set()
        pending = list(expressions)
        while pending:
            names = [leaf.name for leaf in leaves(pending, seen) if isinstance(leaf, Quantity)]
            fresh = [name for name in names if name not in found]
            found.update((name, self.blocks[name]) for name in fresh)
            pending = [self.definitions[name] for name in fresh if name in self.definitions]
        return found

    def varies(self, expression: Value) -> bool:
        """Whether it depends on time or on the state."""
        used = self.depends_on([expression])
        written = [expression, *(self.definitions[n] for n in used if n in self.definitions)]
        return any(isinstance(leaf, Time | Compartment | FlowReference) for leaf in leaves(written))

    def _all(self, kind: type[B]) -> Mapping[str, B]:
        types = {each for each in set(self._types) if issubclass(each, kind)}
        is_wanted = map(types.__contains__, self._types) if types else ()
        return FrozenMap(itertools.compress(self.blocks.items(), is_wanted))  # type: ignore[arg-type]

    def _add(self, block: Block, within: tuple[str, ...]) -> None:
        name = block.name
        known = self.blocks.get(name)
        if known is not None:
            if name in within:
                raise circular(within, name)
            if known is not block and not same_block(known, block):
                raise conflict(known, block)
            return
        self.blocks[name] = block
        if (definition := definition_of(block)) is not None:
            self.definitions[name] = definition
        if self._seen is not None and (held := expressions_of(block, definition)):
            self._alive.append(held)
            path = (*within, name)
            for leaf in leaves(held, self._seen):
                if isinstance(leaf, Quantity):
                    self._add(leaf, path)
                elif type(leaf) is FlowReference:
                    self.follows_flows = True


def is_internal(flow: Flow) -> bool:
    """Whether it only moves between strata or stages of one compartment."""
    if len(flow.consumes) != 1 or len(flow.produces) != 1:
        return False
    [source], [target] = flow.consumes, flow.produces
    return source.name != target.name and family_of(source) == family_of(target)


def joint_name(flow: Flow) -> str | None:
    """For a flow that is named after single strata or stages, its ends without their labels."""
    if "]->" not in flow.name:
        return None
    return "->".join("+".join(map(family_of, side)) for side in (flow.consumes, flow.produces))


def leading(parameters: list[Any]) -> list[Any]:
    """Without those that follow another of them, as the parts of a scaled parameter do."""
    names = {parameter.name for parameter in parameters}
    return [p for p in parameters if names.isdisjoint(quantities([p.value]))]


def family_of(end: Expression) -> str:
    """The name of a compartment, or of a part of one, with no strata."""
    return base_of(whole_of(end).name)


def infects(flow: Flow) -> bool:
    """Whether it is an Infection, or turns something uninfected into something infected."""
    return flow.infects or (
        any(not source.infected for source in flow.consumes)
        and any(target.infected for target in flow.produces)
    )


def definition_of(block: Block) -> Expression | None:
    if not isinstance(block, Quantity):
        return None
    if isinstance(block, Parameter):
        return block.value if isinstance(block.value, Expression) else None
    if isinstance(block, Observable):
        return block.expression
    if isinstance(block, Forcing):
        return as_expression(block.expression(t), f"The expression of {block.name!r}")
    return None


def expressions_of(block: Block, definition: Expression | None = None) -> list[Value]:
    """What a block holds. A forcing function may also use blocks that are not in its fields."""
    if not isinstance(block, Forcing):
        return list(block.expressions())
    formula = block.expression(t) if definition is None else definition
    return [*block.expressions(), formula, *block.breakpoints()]


def same_block(a: Block, b: Block) -> bool:
    try:
        return a is b or bool(a == b)
    except ValueError:  # a subclass holds an array
        return type(a) is type(b) and definition_of(a) == definition_of(b)


def conflict(known: Block, other: Block) -> ModelError:
    """The error for two different definitions of one name, saying where they differ."""
    detail = "; ".join(differences(known, other, " against ")) or "the blocks that they use differ"
    fix = "Give one a name of its own with name=" if isinstance(other, Flow) else "Rename one"
    return ModelError(
        f"The name {known.name!r} is repeated, with two different definitions ({detail}). "
        f"{fix}, or use the same block in both places."
    )


def differences(old: Block, new: Block, joiner: str) -> list[str]:
    """The fields in which two blocks are written differently."""
    if type(old) is not type(new):
        return [f"a {type(old).__name__}{joiner}a {type(new).__name__}"]

    def show(value: object) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{show(k)}: {show(v)}" for k, v in value.items()) + "}"
        if isinstance(value, tuple):
            return "(" + ", ".join(map(show, value)) + ")"
        if isinstance(value, float):
            return repr(value).removesuffix(".0")
        return str(value) if isinstance(value, Expression) else repr(value)

    found = []
    for field in stored_fields(type(old)):
        before, after = show(getattr(old, field)), show(getattr(new, field))
        if before != after:
            word = "flux" if isinstance(old, Flow) and field == "formula" else field
            found.append(f"{word} {before}{joiner}{after}")
    return found


def circular(within: tuple[str, ...], name: str) -> ModelError:
    cycle = " -> ".join([*within[within.index(name) :], name])
    return ModelError(
        f"{name!r} is defined in terms of itself, in the cycle {cycle}. Give one of them a "
        "number to end the cyclic definition."
    )


def flatten(blocks: object) -> list[Block]:
    """The blocks in any nesting of lists. A flow or event that is listed twice is an error."""
    found: list[Block] = []

    def gather(item: object) -> None:
        if isinstance(item, Block):
            if not hasattr(item, "formula" if isinstance(item, Flow) else "name"):
                raise ModelError(
                    f"{type(item).__name__} is not set up. Its __init__ must call "
                    "super().__init__, and any __attrs_post_init__ must call that of super()."
                )
            found.append(item)
        elif isinstance(item, Iterable) and not isinstance(item, str | Mapping):
            for each in item:
                gather(each)
        elif isinstance(item, Mapping):
            raise ModelError("A model is made of blocks, but got a mapping. Give its .values().")
        else:
            raise ModelError(f"A model is made of blocks such as flows, but got {item!r}.")

    gather(blocks)
    actions: set[str] = set()
    for block in found:
        if isinstance(block, Flow | Event):
            if block.name in actions:
                raise ModelError(
                    f"The name {block.name!r} is repeated: two {kind_of(block)}s have it. Give "
                    "one a name of its own with name=."
                )
            actions.add(block.name)
    return found
