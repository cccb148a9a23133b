"""Flows. `Flow` is the one primitive; each of the others only fills in its three arguments.

A flow stores what it consumes, what it produces and its formula, and edits change only those. Its
other fields, such as `source` and `rate`, are read back from them, so they are never stale.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar, Self

import attrs

from compartmental.blocks.block import (
    DERIVED,
    Block,
    FrozenMap,
    Requirement,
    altered,
    as_name,
    as_sequence,
    as_text,
    stored_fields,
)
from compartmental.blocks.expressions import (
    ONE,
    Constant,
    Expression,
    Marked,
    Operation,
    Value,
    as_expression,
    as_value,
    factors,
    product,
    total,
)
from compartmental.blocks.marks import Factor, Flux, Part, Within, whole_of
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.traversal import operations
from compartmental.errors import ModelError

Amounts = Mapping[Compartment, Value]
ROUNDING = 1e-12
_assign = object.__setattr__


@attrs.frozen(repr=False)
class Flow(Block):
    """A column of the stoichiometry matrix with its rate law.

    Every flow is an attrs class whose fields are its arguments, so `attrs.evolve` changes any of
    them, and an `@attrs.frozen` subclass can add more. A subclass with other arguments calls
    `super().__init__`.

    Args:
        consumes: How many leave each compartment each time the flow acts.
        produces: How many enter each compartment. Either may hold expressions.
        flux: How often it acts, as a count per unit time. Read from a flow, it remembers the flow,
            so an observable or a counter that is made from it follows later edits.
        name: By default it reads `"S->I"`, `"->S"`, `"I->"` or `"GM+GF->Z"`. `attrs.evolve`
            keeps it, so give `name=None` with new ends.
        factors: What `Model.scale` has multiplied it by. `flux` and `rate` include them, and a
            new rate that is given to `attrs.evolve` is multiplied by any that it lacks.

    Attributes:
        formula: The flux as a plain expression, which follows nothing.
        infects: Whether the flow is marked as a new infection.
        branches: Whether `produces` holds the chances of alternatives, and not amounts.
    """

    _kind: ClassVar[str] = "flow"
    infects: ClassVar[bool] = False
    branches: ClassVar[bool] = False

    consumes: Amounts
    produces: Amounts
    flux: Value = attrs.field(eq=False, metadata=DERIVED)
    name: str = attrs.field(default=None, kw_only=True)
    description: str = attrs.field(default="", kw_only=True, converter=as_text)
    factors: tuple[Expression, ...] = attrs.field(
        default=(), kw_only=True, eq=False, repr=False, metadata=DERIVED
    )
    formula: Expression = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        consumes, produces, flux = self._primitive()
        _assign(self, "consumes", _amounts(consumes))
        _assign(self, "produces", _amounts(produces))
        if not consumes and not produces:
            raise ModelError("A flow must consume or produce at least one compartment.")
        name = self._default_name() if self.name is None else as_name(self.name, "A flow")
        _assign(self, "name", name)
        if isinstance(flux, Flux) and flux.tag == name:
            flux = flux.args[0]
        _assign(self, "formula", as_expression(flux, f"The flux of {name!r}"))
        missing = list(self.factors)
        held = [*_factors_in(self.formula), *operations([self.formula])] if missing else []
        for present in {id(x): x for x in held}.values():
            with suppress(ValueError):
                missing.remove(present)
        for factor in missing[::-1]:
            mark = (
                factor
                if isinstance(factor, Factor | Within)
                else Factor(None, as_expression(factor))
            )
            _assign(self, "formula", self._times(mark))
        for field in attrs.fields(type(self)):
            if field.init and field.metadata == DERIVED:
                object.__delattr__(self, field.name)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if (read := _ARGUMENTS.get(name)) and name in attrs.fields_dict(type(self)):
                return read(self)
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def heads(self) -> list[Compartment]:
        """The compartments that `rate` is per head of: the sources, or else a parent."""
        return self._per_head()[0]

    @property
    def rate(self) -> Value:
        """The flux per head of each of `heads`. With no heads it is the flux."""
        return self._per_head()[1]

    def _per_head(self) -> tuple[list[Compartment], Expression]:
        heads, rate = [], self.formula
        for source, amount in self.consumes.items():
            for _ in range(self._times_consumed(amount)):
                if (rest := without_factor(rate, source.name)) is not None:
                    heads.append(source)
                    rate = rest
        if not self.consumes:
            parents: list[Any] = [x for x in factors(rate) if isinstance(whole_of(x), Compartment)]
            for parent in parents[::-1]:
                if (rest := without_factor(rate, parent.name)) is not None:
                    return [parent], rest
        return heads, rate

    def expressions(self) -> Iterable[Expression]:
        amounts = (*self.consumes.values(), *self.produces.values())
        symbolic = [amount for amount in amounts if isinstance(amount, Expression)]
        return (*self.consumes, *self.produces, self.formula, *symbolic)

    def _primitive(self) -> tuple[Amounts, Amounts, Value]:
        return self.consumes, self.produces, self.flux

    def _default_name(self) -> str:
        return arrow_name(self.consumes, self.produces)

    def _times_consumed(self, amount: Value) -> int:
        return 2 if amount == 2.0 else 1

    def _times(self, factor: Expression) -> Expression:
        """The formula with one more factor, which joins the rate and leaves the heads last."""
        heads, rate = self._per_head()
        return times_heads(product([factor, rate]), heads)

    def _rebuilt(self, consumes: Amounts, produces: Amounts, flux: Expression, name: str) -> Self:
        """The same kind of flow, from parts that are known to be valid."""
        return altered(self, consumes=consumes, produces=produces, formula=flux, name=name)

    def _as(self, kind: type[Flow]) -> Flow:
        return _restored(kind, {name: getattr(self, name) for name in stored_fields(kind)})

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {name: getattr(self, name) for name in stored_fields(type(self))}
        return _restored, (type(self), fields | getattr(self, "__dict__", {}))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}, flux {self.formula}>"


@attrs.frozen(repr=False)
class _PerHead(Flow):
    """A flow whose own arguments take the place of the three."""

    consumes: Amounts = attrs.field(init=False, repr=False)
    produces: Amounts = attrs.field(init=False, repr=False)
    flux: Expression = attrs.field(init=False, repr=False, eq=False, metadata=DERIVED)


@attrs.frozen(repr=False)
class Transition(_PerHead):
    """One moves from `source` to `target`, at `rate` per head."""

    source: Compartment = attrs.field(eq=False, metadata=DERIVED)
    target: Compartment = attrs.field(eq=False, metadata=DERIVED)
    rate: Value = attrs.field(eq=False, metadata=DERIVED)

    def _primitive(self) -> tuple[Amounts, Amounts, Value]:
        if _compartment(self.source).name == _compartment(self.target).name:
            raise ModelError(f"A transition from {self.source.name!r} to itself changes nothing.")
        return {self.source: 1.0}, {self.target: 1.0}, _mass_action(self.rate, self.source)


@attrs.frozen(repr=False)
class Infection(Transition):
    """A transition that counts as a new infection. `rate` is the force of infection."""

    infects: ClassVar[bool] = True


@attrs.frozen(repr=False)
class Inflow(_PerHead):
    """One enters `target`, `flux` times per unit time."""

    target: Compartment = attrs.field(eq=False, metadata=DERIVED)
    flux: Value = attrs.field(eq=False, metadata=DERIVED)  # type: ignore[assignment]

    def _primitive(self) -> tuple[Amounts, Amounts, Value]:
        flux = _non_negative(self.flux, f"The flux into {_compartment(self.target).name!r}")
        return {}, {self.target: 1.0}, flux


@attrs.frozen(repr=False)
class Outflow(_PerHead):
    """One leaves `source`, at `rate` per head."""

    source: Compartment = attrs.field(eq=False, metadata=DERIVED)
    rate: Value = attrs.field(eq=False, metadata=DERIVED)

    def _primitive(self) -> tuple[Amounts, Amounts, Value]:
        flux = _mass_action(self.rate, self.source)
        return {self.source: 1.0}, {}, flux


@attrs.frozen(repr=False)
class _ToSeveral(_PerHead):
    source: Compartment = attrs.field(eq=False, metadata=DERIVED)
    targets: Amounts = attrs.field(eq=False, metadata=DERIVED)
    rate: Value = attrs.field(eq=False, metadata=DERIVED)

    def _primitive(self) -> tuple[Amounts, Amounts, Value]:
        flux = _mass_action(self.rate, self.source)
        return {self.source: 1.0}, self.targets, flux


@attrs.frozen(repr=False)
class Branch(_ToSeveral):
    """One leaves `source` for one of `targets`, which maps each to its probability.

    What the probabilities leave over is lost.
    """

    branches: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        chances = [chance for chance in self.produces.values() if isinstance(chance, float)]
        if sum(chances) > 1 + ROUNDING:
            raise ModelError(
                f"The probabilities of branch {self.name!r} add up to {sum(chances):g}, which is "
                "more than 1. For yields, use a Burst."
            )

    def requirements(self) -> Iterable[Requirement]:
        chances = self.produces.values()
        if any(isinstance(chance, Expression) for chance in chances):
            yield Requirement(
                total(chances) <= 1 + ROUNDING, "its probabilities must add up to at most 1"
            )


@attrs.frozen(repr=False)
class Burst(_ToSeveral):
    """One leaves `source` and many appear: `targets` maps each to its yield."""


@attrs.frozen(repr=False)
class Fusion(_PerHead):
    """One of each of `sources` leaves and one `target` appears, at `rate` times their product."""

    sources: Iterable[Compartment] = attrs.field(eq=False, metadata=DERIVED)
    target: Compartment = attrs.field(eq=False, metadata=DERIVED)
    rate: Value = attrs.field(eq=False, metadata=DERIVED)

    def _primitive(self) -> tuple[Amounts, Amounts, Value]:
        partners = [_compartment(s) for s in as_sequence(self.sources, "The sources of a Fusion")]
        if len(partners) < 2:
            raise ModelError("A Fusion needs at least two sources. For one, use a Transition.")
        _assign(self, "sources", partners)
        consumes = {partner: partners.count(partner) for partner in partners}
        return consumes, {_compartment(self.target): 1.0}, _mass_action(self.rate, *partners)

    def _default_name(self) -> str:
        return arrow_name(self.sources, self.produces)

    def _times_consumed(self, amount: Value) -> int:
        return int(amount) if isinstance(amount, float) else 1


@attrs.frozen(repr=False)
class Production(_PerHead):
    """One `target` appears, at `rate` per head of `parent`, which stays."""

    parent: Compartment = attrs.field(eq=False, metadata=DERIVED)
    target: Compartment = attrs.field(eq=False, metadata=DERIVED)
    rate: Value = attrs.field(eq=False, metadata=DERIVED)

    def _primitive(self) -> tuple[Amounts, Amounts, Value]:
        flux = _mass_action(self.rate, self.parent)
        return {}, {_compartment(self.target): 1.0}, flux

    def _default_name(self) -> str:
        return arrow_name([self.parent], self.produces)


_ARGUMENTS: dict[str, Any] = {
    "flux": lambda flow: Flux(flow.name, flow.formula),
    "factors": lambda flow: tuple(_factors_in(flow.formula)),
    "rate": lambda flow: rate.value if type(rate := rate_of(flow)) is Constant else rate,
    "source": lambda flow: next(iter(flow.consumes), None),
    "sources": lambda flow: tuple(flow.heads),
    "parent": lambda flow: next(iter(flow.heads), None),
    "target": lambda flow: next(iter(flow.produces), None),
    "targets": lambda flow: flow.produces,
}


def rate_of(flow: Flow) -> Expression:
    """`rate`, always as an expression, and whatever a subclass means by that name."""
    return flow._per_head()[1]


def times_heads(rate: Value, heads: Iterable[Expression]) -> Expression:
    parts = rate if isinstance(rate, (Operation, Constant)) else as_expression(rate), *heads
    return Operation("mul", parts) if len(parts) > 1 else parts[0]


def _factors_in(formula: Expression) -> Iterator[Expression]:
    if isinstance(formula, Factor) or (isinstance(formula, Within) and formula.args[1] == ONE):
        yield formula
    elif type(formula) in (Operation, Flux) and formula.op in ("mul", "div", "ratio"):  # type: ignore[attr-defined]
        for arg in formula.args if formula.op == "mul" else formula.args[:1]:  # type: ignore[attr-defined]
            yield from _factors_in(arg)


def _restored(kind: type[Flow], fields: dict[str, Any]) -> Flow:
    flow = object.__new__(kind)
    for name, value in fields.items():
        _assign(flow, name, value)
    return flow


def without_factor(expression: Expression, name: str) -> Expression | None:
    """What the named compartment is multiplied by, if it is a factor of the expression."""
    if isinstance(expression, Compartment | Part):
        return ONE if getattr(expression, "name", None) == name else None
    if not isinstance(expression, Operation) or (
        isinstance(expression, Marked) and type(expression) is not Flux
    ):
        return None
    args = expression.args
    if expression.op == "mul":
        for at in reversed(range(len(args))):
            if (rest := without_factor(args[at], name)) is not None:
                return product([*args[:at], rest, *args[at + 1 :]])
    elif expression.op in ("div", "ratio") and (rest := without_factor(args[0], name)) is not None:
        return Operation(expression.op, (rest, args[1]))
    return None


def arrow_name(sources: Iterable[Compartment], targets: Iterable[Compartment]) -> str:
    return "+".join([c.name for c in sources]) + "->" + "+".join([c.name for c in targets])


def _compartment(value: object) -> Compartment:
    if not isinstance(whole_of(value), Compartment):
        raise ModelError(
            f"A flow joins Compartment blocks, but got {value!r}. To take one from a model by "
            'its name, write model["name"].'
        )
    return value  # type: ignore[return-value]


def _amounts(amounts: object) -> Amounts:
    if not isinstance(amounts, Mapping):
        raise ModelError(f"A flow takes a {{compartment: amount}} mapping, but got {amounts!r}.")
    return FrozenMap(
        (compartment, _non_negative(amount, f"The amount of {_compartment(compartment).name!r}"))
        for compartment, amount in amounts.items()
    )


def _non_negative(value: object, what: str) -> Value:
    result = as_value(value, what)
    if isinstance(result, float) and result < 0:
        raise ModelError(f"{what} cannot be negative, but got {result:g}.")
    return result


def _mass_action(rate: object, *heads: Compartment) -> Expression:
    checked = _non_negative(rate, f"The rate out of {_compartment(heads[0]).name!r}")
    return times_heads(checked, heads)
