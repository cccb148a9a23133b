"""Events as a reader sees them: who moves at once, and from where to where."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from compartmental.blocks.block import Quantity
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Dated, Expression, Value, as_expression, total
from compartmental.blocks.marks import whole_of
from compartmental.blocks.quantities import Compartment, Level, Tally
from compartmental.network.blueprint import Blueprint
from compartmental.network.tallies import read_by_rates
from compartmental.network.terms import Forms, Term, per_head
from compartmental.render.tidying import tidied

_MOST_TIMES = 5


class Jump(NamedTuple):
    """Those whom an event moves. `amount` is a share of the source if `is_share`."""

    source: Quantity
    target: Quantity
    amount: Expression
    is_share: bool


def jumps_of(event: Event, blueprint: Blueprint) -> Iterator[Jump]:
    """Where all that one compartment loses is gained by others."""
    forms = Forms()
    changes = {
        end: _by_state(forms, as_expression(value) - end)
        for end, value in event.set.items()
        if isinstance(whole := whole_of(end), Compartment) and not isinstance(whole, Level | Tally)
    }
    counters = _idle(blueprint, {whole_of(end).name for end in changes})
    for source, change in changes.items():
        for key in (key for key, terms in change.items() if not _is_gain(terms)):
            loss = forms.shape(-_sum(change[key]))
            gains = {
                end: _sum(x[key]) for end, x in changes.items() if key in x and _is_gain(x[key])
            }
            holders = [end for end in gains if whole_of(end).name not in counters]
            for targets in (holders, list(gains), *([end] for end in holders or gains)):
                if forms.shape(total(gains[end] for end in targets)) == loss:
                    for end in targets:
                        share = per_head(gains[end], source)
                        yield Jump(source, end, tidied(share or gains[end]), share is not None)
                    break


def timing(event: Event, time: str, written: Callable[[Value], str]) -> str:
    times = [str(x) if isinstance(x, Dated) else written(x) for x in event.at]
    if len(times) > _MOST_TIMES:
        times[_MOST_TIMES - 2 : -1] = ["…"]
    text = (
        f"at {time} = {', '.join(times)}" if event.when is None else f"when {written(event.when)}"
    )
    text += "" if event.every is None else f", then every {written(event.every)}"
    return text + ("" if event.delay is None else f", with a delay of {written(event.delay)}")


def _by_state(forms: Forms, x: Expression) -> dict[Hashable, list[Term]]:
    """Its terms, with like ones added up, by the compartments that they hold."""
    sums: dict[Hashable, Term] = {}
    for term in forms.terms(x):
        first = sums.get(key := frozenset(forms.powers(term).items()), term._replace(number=0.0))
        sums[key] = first._replace(number=float(f"{first.number + term.number:.12g}"))
    found: dict[Hashable, list[Term]] = {}
    for term in (term for term in sums.values() if term.number):
        held = Term(1.0, *(tuple(filter(forms.of_state, side)) for side in term[1:]))
        found.setdefault(frozenset(forms.powers(held).items()), []).append(term)
    return found


def _is_gain(terms: list[Term]) -> bool:
    """The term with the fewest factors gives the sign, as the 1 does in 1 - p."""
    return min(terms, key=lambda term: len(term.above)).number > 0


def _sum(terms: list[Term]) -> Expression:
    return total(term.expression() for term in terms)


def _idle(blueprint: Blueprint, names: set[str]) -> set[str]:
    """Those that are in no population, and that no flow touches and no rate reads."""
    ends = {whole_of(x).name for f in blueprint.flows.values() for x in (*f.consumes, *f.produces)}
    apart = {name for name in names - ends if not blueprint.compartments[name].population}
    return apart - read_by_rates(blueprint, apart) if apart else apart
