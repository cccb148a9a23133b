"""A model's equations, arranged as a paper would: gains first, then losses gathered per head."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import ZERO, Expression, product, total
from compartmental.blocks.printing import negated
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.blocks.traversal import operations
from compartmental.equations.system import System
from compartmental.render.notation import Labels, block_of
from compartmental.render.printers import width_of
from compartmental.render.tidying import Quotient, is_same, tidied

_LONGEST_GATHERED = 40
_WIDEST_BRACKET = 60
"""No line breaks inside a bracket."""


class Equation(NamedTuple):
    """The rate of change of a compartment, or else a definition.

    Attributes:
        stages: If it has an index for stages, that index and the stages that it holds for.
    """

    left: Quantity
    terms: list[Expression]
    stages: tuple[str, Labels] | None = None

    @property
    def is_rate(self) -> bool:
        return isinstance(block_of(self.left), Compartment)


def terms_of(system: System, block: Quantity) -> list[Expression]:
    """The right side for one block, as the system has it."""
    blueprint = system.blueprint
    if not isinstance(block, Compartment):
        return [blueprint.definitions[block.name]]
    changes = system.stoichiometry[block.name].items()
    return [product([amount, blueprint.flows[name].formula]) for name, amount in changes]


def defined_in(system: System) -> list[Quantity]:
    """The observables and forcing functions, and any parameter that has been made to vary."""
    blueprint = system.blueprint
    named = [(blueprint.blocks[name], value) for name, value in blueprint.definitions.items()]
    return [
        block
        for block, value in named
        if isinstance(block, Quantity)
        and (not isinstance(block, Parameter) or blueprint.varies(value))
    ]


def arranged(left: Quantity, terms: Iterable[Expression]) -> Equation:
    tidy = [x for x in map(tidied, terms) if x != ZERO]
    if not isinstance(block_of(left), Compartment):
        return Equation(left, tidy or [ZERO])
    gains, losses, per_head = [], [], list[list[Expression]]()
    for term in tidy:
        if (size := negated(term)) is None:
            gains.append(term)
        elif (rate := _short_rate(size, left)) is None:
            losses.append(term)
        elif per_head and width_of(total([*per_head[-1], rate])) <= _WIDEST_BRACKET:
            per_head[-1].append(rate)
        else:
            per_head.append([rate])
    losses += [-product([total(rates), left]) for rates in per_head]
    return Equation(left, gains + losses or [ZERO])


def _short_rate(loss: Expression, head: Quantity) -> Expression | None:
    parts = Quotient.of(loss)
    places = [at for at, x in enumerate(parts.above) if is_same(x, head)]
    if not places:
        return None
    del parts.above[places[-1]]
    rate = parts.expression()
    is_tall = any(x.op in ("div", "ratio", "sum") for x in operations([rate]))
    return None if is_tall or len(str(rate)) >= _LONGEST_GATHERED else rate
