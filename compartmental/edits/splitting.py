"""An expression as each stratum sees it, and divided so that the parts add up to the whole."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from functools import cache
from typing import Any

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Constant,
    Expression,
    Marked,
    Operation,
    Value,
    as_expression,
    is_operation,
    product,
    total,
)
from compartmental.blocks.marks import (
    Contact,
    FlowReference,
    OnTotals,
    Part,
    Setting,
    Share,
    Within,
    pinned,
    whole_of,
)
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import Memo, Substitution, with_args
from compartmental.errors import ModelError
from compartmental.network.blueprint import definition_of
from compartmental.network.linking import transform
from compartmental.network.terms import Forms

AMOUNT, VARIED, MIXED = 1, 2, 4
"""What an expression holds: something divided, a value per stratum, a force that is mixed."""
LEVEL, SETTING = 8, 16
"""Which kind of value per stratum: a level, which has a mean, or any other, which has none."""
OWN = 32
"""A term that is marked as each stratum's own."""
Otherwise = Callable[[Expression, int], Value]


class Borne(Marked):
    """Some people times a function of their own level. Over strata it adds up, as they do."""

    __slots__ = ()


class Own(Marked):
    """Worked out on the people of the stratum that asks, if the level in its tag is divided."""

    __slots__ = ()


class Local(Marked):
    """Each stratum's own, on the axes in its tag: worked out on its people, and not shared out."""

    __slots__ = ()


class Splitter:
    """Strata are numbered. A name that is in none of the mappings is the same for all of them.

    Attributes:
        members: For a compartment, the one that each stratum's flows start and end at.
        parts: For a compartment, the amount in each stratum.
        totals: For a compartment, the amount in all of them.
        varied: For a parameter or forcing function, what stands for it in each stratum.
        holders: For a level, which is among the varied, the compartments whose mean it is.
        levels: The undivided names of those levels.
        locals: For an observable, what stands for it when worked out on each stratum alone.
        is_divided: Whether the flow that a reference follows has a part in each stratum.
    """

    def __init__(self, axis: str, cells: Sequence[tuple[str, ...]], shares: Sequence[Value]):
        self.axis, self.cells, self.shares = axis, cells, shares
        self.strata = range(len(cells))
        self.members: dict[str, Sequence[Compartment]] = {}
        self.parts: dict[str, Sequence[Expression]] = {}
        self.totals: dict[str, Expression] = {}
        self.varied: dict[str, Sequence[Expression]] = {}
        self.holders: dict[str, Sequence[Compartment]] = {}
        self.levels: Container[str] = ()
        self.locals: dict[str, Sequence[Expression]] = {}
        self.is_divided: Callable[[FlowReference], bool] = lambda _: False
        self.forget()
        self._ranks: dict[str, int] = {}
        self._forms = Forms()
        self._single: dict[str, Any] = {}
        self._position = {cell: at for at, cell in enumerate(cells)}

    def forget(self) -> None:
        """What was worked out before a name became one of the varied no longer holds."""
        self.view = cache(lambda amounts, values: _View(self, amounts, values))
        self.flags = Memo(self._holds)

    def holds(self, value: Value) -> int:
        return self.flags(value) if isinstance(value, Expression) else 0

    def is_own(self, x: Expression) -> bool:
        """Whether every term is marked as each stratum's own."""
        terms = self._forms.terms(x) if self.holds(x) & OWN else []
        return bool(terms) and all(self.holds(term.expression()) & OWN for term in terms)

    def seen(self, value: Value, at: int | None) -> Any:
        """As one stratum sees it: everyone's compartments, and its own values."""
        return self.view(None, at)(value) if isinstance(value, Expression) else value

    def local(self, value: Value, at: int) -> Any:
        """Worked out on one stratum alone."""
        return self.view(at, at)(value) if isinstance(value, Expression) else value

    def whole(self, value: Value, owner: str) -> Any:
        """For a block that belongs to no stratum."""
        if not isinstance(value, Expression) or not self.holds(value) & (VARIED | MIXED):
            return self.seen(value, None)

        def refuse(term: Expression, at: int) -> Value:
            if not self.holds(term) & SETTING:
                return self.seen(term, None) if at == 0 else 0.0
            raise ModelError(
                f"{owner!r} belongs to no stratum, but uses {term}, which differs by stratum. "
                "Divide its compartments too, or give it a parameter of its own. For an amount to "
                "add up over the strata, write it with model.by_stratum. For a condition in each "
                "stratum, add one event for each, and name the stratum in it."
            )

        if isinstance(value, OnTotals) and self.holds(value.args[0]) & OWN:
            refuse(value, 0)
        if self.holds(value) & OWN:
            return total(self.part(value, at, refuse) for at in self.strata)
        if isinstance(value, Operation) and not isinstance(value, Within | Contact):
            is_factored = value.op in ("mul", "div", "ratio")
            if value.op != "add" and not (is_factored and self._carrier(value) is not None):
                return with_args(value, tuple(self.whole(x, owner) for x in value.args))
        return total(self.part(value, at, refuse) for at in self.strata)

    def mean(self, name: str) -> Expression:
        """A level over all these strata."""
        people = self.holders[name]
        held = [
            Borne(None, level * total(self.parts[c.name][at] for c in people))
            for at, level in enumerate(self.varied[name])
        ]
        return Operation("ratio", (total(held), total(self.totals[c.name] for c in people)))

    def shared(self, block: Any) -> Any:
        """A block that stays single, in terms of the totals."""
        if block.name not in self._single:
            self._single[block.name] = transform(block, lambda x: self.whole(x, block.name))
        return self._single[block.name]

    def pinned(self, x: object) -> int | None:
        """The stratum that a part is held to, if it names one of these."""
        label = dict(x.tag).get(self.axis) if isinstance(x, Part) else None
        return None if label is None else self._position[label,]

    def choices(self, end: Any) -> Sequence[int]:
        """The strata that an end of a flow, or a target of an event, can be in."""
        if (name := whole_of(end).name) not in self.members and name not in self.varied:
            return ()
        return self.strata if (at := self.pinned(end)) is None else (at,)

    def member(self, end: Any, at: int) -> Any:
        if isinstance(end, Part):
            own = self.pinned(end)
            return self.unpinned(end, self.member(end.args[0], at if own is None else own))
        members = self.members.get(end.name) or self.varied.get(end.name)
        return members[at] if members else self.shared(end)

    def unpinned(self, part: Part, inner: Expression) -> Any:
        return pinned(tuple(pin for pin in part.tag if pin[0] != self.axis), inner)

    def part(
        self, x: Expression, at: int, otherwise: Otherwise, among: Container[str] | None = None
    ) -> Value:
        """One stratum's part. A term that is proportional to no compartment goes to `otherwise`.

        With `among`, only those compartments count.
        """
        if self.is_own(x):
            return self.local(x, at)  # type: ignore[no-any-return]
        if self.holds(x) & OWN and len(terms := self._forms.terms(x)) > 1:
            each = [term.expression() for term in terms]
            return total(self.part(term, at, otherwise, among) for term in each)
        carried: Expression | None = self.carried(x, at, among)
        if carried is not None:
            return carried
        if is_operation(x, "add"):
            return total(self.part(term, at, otherwise, among) for term in x.args)
        if is_operation(x, "neg"):
            return -as_expression(self.part(x.args[0], at, otherwise, among))
        if not self.holds(x) & AMOUNT or isinstance(x, Share):
            return otherwise(x, at)
        if isinstance(x, Observable):
            return self.part(x.expression, at, otherwise, among)
        terms = self._forms.terms(self.opened(x))
        if any(self._carrier(factor, among) for term in terms for factor in term.above) and (
            len(terms) > 1 or terms[0].above != (x,)
        ):
            return total(self._part_of(term.expression(), at, otherwise, among) for term in terms)
        return otherwise(x, at)

    def _part_of(self, x: Expression, at: int, otherwise: Otherwise, among: Any) -> Value:
        carried: Expression | None = self.carried(x, at, among)
        return otherwise(x, at) if carried is None else carried

    def opened(self, x: Expression) -> Expression:
        """A product in which each force of infection is a sum of forces, term by term."""
        if isinstance(x, Contact):
            return total(x._with((term.expression(),)) for term in self._forms.terms(x.args[0]))
        return (
            with_args(x, tuple(map(self.opened, x.args)))
            if type(x) is Operation and x.op == "mul"
            else x
        )

    def carried(self, x: Expression, at: int, among: Container[str] | None = None) -> Any:
        """The stratum's part, if the expression is proportional to something that is divided."""
        if self._carrier(x, among) is None:
            return None
        if isinstance(x, Compartment | FlowReference):
            return self.local(x, at)
        if isinstance(x, Observable):
            inner, named = self.carried(x.expression, at, among), self.locals.get(x.name)
            return named[at] if named and inner == self.local(x.expression, at) else inner
        assert isinstance(x, Operation)
        if isinstance(x, Contact):
            return self.remarked(x, self.carried(self.weighted(x), at, among))
        if x.op == "delayed":
            before = [self.carried(arg, at) or self.local(arg, at) for arg in x.args[2:]]
            return x._with((self.carried(x.args[0], at), self.seen(x.args[1], at), *before))
        if x.op == "where":
            branches = [self.carried(arg, at, among) or arg for arg in x.args[1:]]
            return x._with((self.seen(x.args[0], at), *branches))
        if x.op in ("add", "neg", "part"):
            return x._with(tuple(self.carried(arg, at, among) for arg in x.args))
        ranks = [self._carrier(arg, among) for arg in (x.args if x.op == "mul" else x.args[:1])]
        best = ranks.index(min(rank for rank in ranks if rank is not None))
        rest = [None if k == best else self.seen(arg, at) for k, arg in enumerate(x.args)]
        rest[best] = self.carried(x.args[best], at, among)
        return x._with(tuple(rest))  # type: ignore[arg-type]

    def force(self, contact: Contact, amounts: int | None, values: int | None) -> Expression:
        """A force of infection in one view. Only strata give it a meaning of its own."""
        return self.view(amounts, values)(contact.args[0])

    def weighted(self, contact: Contact) -> Expression:
        return contact.args[0]

    def remarked(self, contact: Contact, force: Expression) -> Expression:
        return contact._with((force,))

    def _carrier(
        self, x: Expression, among: Container[str] | None = None
    ) -> tuple[int, int] | None:
        """How good a claim the expression has to say whose a product is; None if it has none.

        Those who are infected come before those who infect, whatever the order of the factors.
        """
        if not self.holds(x) & AMOUNT or isinstance(x, Share):
            return None
        if isinstance(x, FlowReference):
            return 0, 0
        if isinstance(x, Compartment):
            return (1, self._order(x.name)) if among is None or x.name in among else None
        if is_operation(x, "delayed"):  # those whom it counted then need not be where they are now
            return self._carrier(x.args[0])
        args = (x.expression,) if isinstance(x, Observable) else x.args
        op = x.op if isinstance(x, Operation) else "part"
        if op == "where":
            op, args = "add", tuple(arg for arg in args[1:] if arg != ZERO)
        ranks = [
            self._carrier(arg, among) for arg in (args[:1] if op in ("div", "ratio") else args)
        ]
        known = [rank for rank in ranks if rank is not None]
        if not known or op not in ("mul", "div", "ratio", "add", "neg", "part"):
            return None
        if op == "add":
            return max((2, 0), *known) if len(known) == len(args) else None
        return (3, 0) if isinstance(x, Contact) else min(known)

    def _order(self, name: str) -> int:
        if name not in self._ranks:
            self._ranks = {each: at for at, each in enumerate(self.totals)}
        return self._ranks[name]

    def _holds(self, x: Expression) -> int:
        if isinstance(x, Quantity):
            if x.name in self.holders:
                return VARIED | LEVEL
            flags = AMOUNT * (x.name in self.totals) | (VARIED | SETTING) * (x.name in self.varied)
            return flags or self.holds(definition_of(x) or 0.0)
        if isinstance(x, FlowReference):
            return AMOUNT * self.is_divided(x)
        flags = 0
        for arg in x.args:
            flags |= self.flags(arg)
        if not isinstance(x, Marked):
            return flags
        if isinstance(x, Within) and any(self.axis in dict(pins) for pins in x.tag):
            return flags | VARIED | SETTING
        if isinstance(x, Borne) and flags & LEVEL and flags & AMOUNT:
            return AMOUNT
        if isinstance(x, Own) and x.tag in self.levels and flags & AMOUNT:
            return flags & ~AMOUNT | VARIED
        if isinstance(x, Local) and self.axis in x.tag:
            return flags | VARIED | SETTING | OWN
        if isinstance(x, OnTotals):
            return flags & ~(AMOUNT | OWN)
        return 0 if self.pinned(x) is not None else flags


class _View(Substitution):
    """Compartments from one stratum, or from all; values from one stratum, or from none."""

    def __init__(self, split: Splitter, amounts: int | None, values: int | None) -> None:
        super().__init__(self._leaf)
        self._split, self._amounts, self._values = split, amounts, values
        self._own = AMOUNT * (amounts is not None) | (VARIED | MIXED) * (values is not None)

    def visit(self, x: Expression) -> Expression:
        split = self._split
        if type(x) is Constant:
            return x
        if self._own and not split.flags(x) & self._own:
            return split.view(None, None)(x)  # all strata then share it
        if type(x) is Operation and x.op == "add":
            return with_args(x, self._terms(x.args))
        if isinstance(x, Marked):
            if (at := split.pinned(x)) is not None:
                return split.unpinned(x, split.local(x.args[0], at))  # type: ignore[no-any-return, arg-type]
            if isinstance(x, Contact):
                return split.remarked(x, split.force(x, self._amounts, self._values))
            if isinstance(x, Borne) and split.flags(x) != split.flags(x.args[0]):
                strata = split.strata if self._amounts is None else [self._amounts]
                return total(x._with((split.local(x.args[0], at),)) for at in strata)
            if isinstance(x, Own) and x.tag in split.levels and self._values is not None:
                return x._with((split.local(x.args[0], self._values),))
            if isinstance(x, Local) and split.axis in x.tag and self._values is not None:
                own: Expression = split.local(x.args[0], self._values)
                return Local(axes, own) if (axes := x.tag - {split.axis}) else own
            if isinstance(x, OnTotals):
                return with_args(x, (split.seen(x.args[0], self._values),))
            if isinstance(x, Within) and self._values is not None:
                return chosen(x, split.axis, split.cells[self._values][0], self)
        if isinstance(x, Operation):
            return self.rebuild(x, tuple(map(self, x.args)))
        return self._leaf(x)

    def _terms(self, terms: Sequence[Expression]) -> tuple[Expression, ...]:
        """With a short way for the entries of a contact matrix, which are most of a large model."""
        found, done = list[Expression](), self._done
        for x in terms:
            if type(x) is Operation and x._op == "mul" and len(x._args) == 2:
                weight, met = x._args
                if type(weight) is Constant and not isinstance(met, Within):
                    seen = known[1] if (known := done.get(id(met))) else self(met)
                    found.append(x if seen is met else Operation("mul", (weight, seen)))
                    continue
            found.append(self(x))
        return tuple(found)

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        """In a stratum with nobody in it, a share of its people is 0 and not undefined."""
        op, holds = operation.op, self._split.holds
        is_product = op == "mul" and type(operation) is Operation
        if is_product and not {Within, Setting}.isdisjoint(map(type, operation.args)):
            return product(args)
        if self._amounts is not None:
            if op == "div" and holds(operation.args[1]) & AMOUNT:
                return Operation("ratio", args)
            if op == "pow" and isinstance(power := args[1], Constant) and power.value < 0:
                inverse = args[0] if power.value == -1 else args[0] ** -power.value
                return Operation("ratio", (ONE, inverse))
        return with_args(operation, args)

    def _leaf(self, leaf: Expression) -> Expression:
        split, amounts, values = self._split, self._amounts, self._values
        if isinstance(leaf, FlowReference) and amounts is not None:
            return FlowReference(leaf.flow, (*leaf.pins, (split.axis, split.cells[amounts][0])))
        if not isinstance(leaf, Quantity):
            return leaf
        name = leaf.name
        if name in split.varied and values is not None:
            return split.varied[name][values]
        if name in split.holders:
            return split.mean(name) if amounts is None else split.varied[name][amounts]
        if name in split.totals:
            return split.totals[name] if amounts is None else split.parts[name][amounts]
        if not self._own:
            return split.shared(leaf)  # type: ignore[no-any-return]
        is_local = amounts == values or not split.holds(leaf) & (VARIED | MIXED)
        if name in split.locals and amounts is not None and is_local:
            return split.locals[name][amounts]
        return self(definition_of(leaf) or ZERO)


class AtLabel(Substitution):
    """Settles each choice between the labels of one axis."""

    def __init__(self, axis: str, label: str) -> None:
        super().__init__(lambda leaf: leaf)
        self._axis, self._label = axis, label

    def visit(self, x: Any) -> Any:
        is_choice = getattr(x, "op", None) == "within"
        return chosen(x, self._axis, self._label, self) if is_choice else super().visit(x)


def chosen(
    x: Within, axis: str, label: str, then: Callable[[Expression], Expression]
) -> Expression:
    """What is left of a choice between strata, once the label on one axis is known."""
    fitting = [pins for pins in x.tag if dict(pins).get(axis, label) == label]
    rest = tuple(tuple(pin for pin in pins if pin[0] != axis) for pins in fitting)
    if rest and all(rest):
        return type(x)(rest, *map(then, x.args))
    return then(x.args[0 if rest else 1])


def wrapped(value: Value) -> Expression:
    """An expression, in which a condition stays one."""
    return value if isinstance(value, Expression) else as_expression(value)
