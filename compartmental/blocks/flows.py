"""Flows. `Flow` is the one primitive; each of the others only fills in its three arguments."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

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
    ONE,
    Expression,
    Operation,
    Value,
    as_expression,
    as_value,
    factors,
    product,
    total,
)
from compartmental.blocks.quantities import Compartment
from compartmental.errors import ModelError

Amounts = Mapping[Compartment, Value]
ROUNDING = 1e-12


@attrs.frozen(init=False, repr=False)
class Flow(Block):
    """A column of the stoichiometry matrix with its rate law.

    To add a kind of flow, subclass this and call `super().__init__` with the three arguments.

    Args:
        consumes: How many leave each compartment each time the flow acts.
        produces: How many enter each compartment. Either may hold expressions.
        flux: How often it acts, as a count per unit time.
        name: By default it reads `"S->I"`, `"->S"`, `"I->"` or `"GM+GF->Z"`.

    Attributes:
        infects: Whether the flow is marked as a new infection.
        branches: Whether `produces` holds the chances of alternatives, and not amounts.
    """

    _kind: ClassVar[str] = "flow"
    infects: ClassVar[bool] = False
    branches: ClassVar[bool] = False

    consumes: Amounts
    produces: Amounts
    flux: Expression
    name: str
    description: str

    def __init__(
        self,
        consumes: Amounts,
        produces: Amounts,
        flux: Value,
        *,
        name: str | None = None,
        description: str = "",
    ) -> None:
        consumes, produces = _amounts(consumes), _amounts(produces)
        if not consumes and not produces:
            raise ModelError("A flow must consume or produce at least one compartment.")
        name = arrow_name(consumes, produces) if name is None else as_name(name, "A flow")
        assign = object.__setattr__
        assign(self, "consumes", consumes)
        assign(self, "produces", produces)
        assign(self, "flux", as_expression(flux, f"The flux of {name!r}"))
        assign(self, "name", name)
        assign(self, "description", as_text(description))

    @property
    def heads(self) -> list[Compartment]:
        """The compartments that `rate` is per head of: the sources, or else a parent."""
        return self._per_head()[0]

    @property
    def rate(self) -> Expression:
        """The flux per head of each of `heads`. With no heads it is the flux."""
        return self._per_head()[1]

    def _per_head(self) -> tuple[list[Compartment], Expression]:
        heads, rate = [], self.flux
        for source, amount in self.consumes.items():
            for _ in range(2 if amount == 2.0 else 1):
                if (rest := without_factor(rate, source.name)) is not None:
                    heads.append(source)
                    rate = rest
        if not self.consumes:
            parts = factors(rate)
            if parents := [part for part in parts if isinstance(part, Compartment)]:
                return parents[-1:], without_factor(rate, parents[-1].name) or rate
        return heads, rate

    def expressions(self) -> Iterable[Expression]:
        amounts = (*self.consumes.values(), *self.produces.values())
        symbolic = [amount for amount in amounts if isinstance(amount, Expression)]
        return (*self.consumes, *self.produces, self.flux, *symbolic)

    def _rebuilt(self, consumes: Amounts, produces: Amounts, flux: Expression, name: str) -> Self:
        """The same kind of flow, from parts that are known to be valid."""
        return altered(self, consumes=consumes, produces=produces, flux=flux, name=name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}, flux {self.flux}>"


class Transition(Flow):
    """One moves from `source` to `target`, at `rate` per head."""

    __slots__ = ()

    def __init__(
        self,
        source: Compartment,
        target: Compartment,
        rate: Value,
        *,
        name: str | None = None,
        description: str = "",
    ) -> None:
        if _compartment(source).name == _compartment(target).name:
            raise ModelError(f"A transition from {source.name!r} to itself changes nothing.")
        flux = _mass_action(rate, source)
        super().__init__({source: 1.0}, {target: 1.0}, flux, name=name, description=description)


class Infection(Transition):
    """A transition that counts as a new infection. `rate` is the force of infection."""

    __slots__ = ()
    infects = True


class Inflow(Flow):
    """One enters `target`, `flux` times per unit time."""

    __slots__ = ()

    def __init__(
        self, target: Compartment, flux: Value, *, name: str | None = None, description: str = ""
    ) -> None:
        flux = _non_negative(flux, f"The flux into {_compartment(target).name!r}")
        super().__init__({}, {target: 1.0}, flux, name=name, description=description)


class Outflow(Flow):
    """One leaves `source`, at `rate` per head."""

    __slots__ = ()

    def __init__(
        self, source: Compartment, rate: Value, *, name: str | None = None, description: str = ""
    ) -> None:
        flux = _mass_action(rate, source)
        super().__init__({source: 1.0}, {}, flux, name=name, description=description)


class Branch(Flow):
    """One leaves `source` for one of `targets`, which maps each to its probability.

    What the probabilities leave over is lost.
    """

    __slots__ = ()
    branches = True

    def __init__(
        self,
        source: Compartment,
        targets: Amounts,
        rate: Value,
        *,
        name: str | None = None,
        description: str = "",
    ) -> None:
        flux = _mass_action(rate, source)
        super().__init__({source: 1.0}, targets, flux, name=name, description=description)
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


class Burst(Flow):
    """One leaves `source` and many appear: `targets` maps each to its yield."""

    __slots__ = ()

    def __init__(
        self,
        source: Compartment,
        targets: Amounts,
        rate: Value,
        *,
        name: str | None = None,
        description: str = "",
    ) -> None:
        flux = _mass_action(rate, source)
        super().__init__({source: 1.0}, targets, flux, name=name, description=description)


class Fusion(Flow):
    """One of each of `sources` leaves and one `target` appears, at `rate` times their product."""

    __slots__ = ()

    def __init__(
        self,
        sources: Iterable[Compartment],
        target: Compartment,
        rate: Value,
        *,
        name: str | None = None,
        description: str = "",
    ) -> None:
        partners = [_compartment(s) for s in as_sequence(sources, "The sources of a Fusion")]
        if len(partners) < 2:
            raise ModelError("A Fusion needs at least two sources. For one, use a Transition.")
        super().__init__(
            {partner: partners.count(partner) for partner in partners},
            {_compartment(target): 1.0},
            _mass_action(rate, *partners),
            name=arrow_name(partners, [target]) if name is None else name,
            description=description,
        )


class Production(Flow):
    """One `target` appears, at `rate` per head of `parent`, which stays."""

    __slots__ = ()

    def __init__(
        self,
        parent: Compartment,
        target: Compartment,
        rate: Value,
        *,
        name: str | None = None,
        description: str = "",
    ) -> None:
        flux = _mass_action(rate, parent)
        name = arrow_name([parent], [_compartment(target)]) if name is None else name
        super().__init__({}, {target: 1.0}, flux, name=name, description=description)


def without_factor(expression: Expression, name: str) -> Expression | None:
    """What the named compartment is multiplied by, if it is a factor of the expression."""
    if isinstance(expression, Compartment):
        return ONE if expression.name == name else None
    if not isinstance(expression, Operation):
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
    if not isinstance(value, Compartment):
        raise ModelError(
            f"A flow joins Compartment blocks, but got {value!r}. To take one from a model by "
            'its name, write model["name"].'
        )
    return value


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
    return Operation("mul", (as_expression(checked), *heads))
