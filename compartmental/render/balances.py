"""The balance of a population and a conserved sum, as rows of MathML."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from compartmental.blocks.expressions import (
    ZERO,
    Expression,
    Operation,
    is_operation,
    product,
    total,
)
from compartmental.blocks.flows import without_factor
from compartmental.blocks.marks import Share
from compartmental.blocks.names import join_name, split_name
from compartmental.blocks.printing import Binding, negated
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.traversal import Substitution, quantities
from compartmental.network.blueprint import Blueprint
from compartmental.network.terms import Forms, Term
from compartmental.render.printers import MathML
from compartmental.render.symbols import Symbol

_MOST_TERMS = 32
Row = tuple[str, list[str]]


def balance_row(
    printer: MathML, blueprint: Blueprint, label: str, members: Sequence[str], rate: Expression
) -> Row:
    """Members that gain or lose at one rate are gathered, as in −μ (S + I + R)."""
    name = printer.bracket(printer.symbol(Symbol(label)))
    left = printer.fraction(f"<mi>d</mi>{name}", f"<mi>d</mi>{printer.time()}")
    groups: dict[tuple[bool, Expression], list[str]] = {}
    terms, own = [], set(members)
    for term in _added_up(rate.args if is_operation(rate, "add") else [rate]):
        size = term if (loss := negated(term)) is None else loss
        heads = [name for name in quantities([size]) if name in own]
        per_head = without_factor(size, heads[0]) if len(heads) == 1 else None
        if per_head is None or heads[0] in groups.get((loss is not None, per_head), ()):
            terms.append(term)
        else:
            groups.setdefault((loss is not None, per_head), []).append(heads[0])
    terms = _added_up(terms)
    for (is_loss, per_head), heads in groups.items():
        size = product([per_head, total(_wholes(blueprint, heads))])
        terms.append(-size if is_loss else size)
    return left, _terms(printer, sorted(terms, key=lambda term: negated(term) is not None))


def sum_row(printer: MathML, blueprint: Blueprint, weights: Mapping[str, float]) -> Row:
    terms = [
        product([weight, whole])
        for weight in dict.fromkeys(weights.values())
        for whole in _wholes(blueprint, [name for name, x in weights.items() if x == weight])
    ]
    return "<mtext>constant</mtext>", _terms(printer, terms)


class _Unmarked(Substitution):
    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        return args[0] if isinstance(operation, Share) else super().rebuild(operation, args)


def _added_up(terms: Sequence[Expression]) -> list[Expression]:
    """Multiplied out, if that is shorter: as where births that strata share make up for deaths."""
    forms, alike = Forms(), dict[object, list[Term]]()
    for term in forms.terms(_Unmarked(lambda leaf: leaf)(total(terms))):
        alike.setdefault(frozenset(forms.powers(term).items()), []).append(term)
    added = [
        group[0]._replace(number=float(f"{number:.14g}")).expression()
        for group in alike.values()
        if abs(number := sum(term.number for term in group)) > 1e-14 * abs(group[0].number)
    ]
    return min(list(terms), added, key=len)


def _wholes(blueprint: Blueprint, names: Sequence[str]) -> list[Compartment]:
    """As in a selector, "I" is the sum of all strata, and "I[old]" of those with that label."""
    families: dict[str, list[str]] = {}
    for name in blueprint.summed(names):
        families.setdefault(split_name(name)[0], []).append(name)
    found = []
    for base, members in families.items():
        shared = [
            x for x in split_name(members[0])[1] if all(x in split_name(m)[1] for m in members)
        ]
        every = [
            n for at, n in blueprint.names.families.get(base, {}).items() if {*shared} <= {*at}
        ]
        found += [join_name(base, shared)] if shared and {*every} == {*members} else members
    return list(map(Compartment, found))


def _terms(printer: MathML, terms: Sequence[Expression]) -> list[str]:
    pieces = [printer.show(terms[0] if terms else ZERO, Binding.SUM)]
    for term in terms[1:_MOST_TERMS]:
        size = negated(term)
        sign = printer.signs["add" if size is None else "sub"]
        pieces.append(sign + printer.show(term if size is None else size, Binding.QUOTIENT))
    rest = len(terms) - _MOST_TERMS
    return pieces + [f"{printer.signs['add']}<mtext>{rest:,} more terms</mtext>"] * (rest > 0)
