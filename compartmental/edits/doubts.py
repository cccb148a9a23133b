"""Where a stratified model can be read in two ways. Each message says how to write either."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from compartmental.blocks.expressions import ZERO, Condition, Constant, Expression, Operation, total
from compartmental.blocks.flows import rate_of
from compartmental.blocks.marks import OnTotals, whole_of
from compartmental.blocks.quantities import Level, Observable, Parameter, present_value
from compartmental.blocks.traversal import quantities
from compartmental.edits.contacts import Contacts, Force
from compartmental.edits.dividing import Divider
from compartmental.edits.recipe import Split, splits_of
from compartmental.errors import listed
from compartmental.network.blueprint import (
    Blueprint,
    definition_of,
    family_of,
    infects,
    is_internal,
)
from compartmental.network.graph import arrows, populations
from compartmental.network.probing import degree, generic, vanishing
from compartmental.network.tallies import head_counts, read_by_rates, sinks


class Doubts:
    def __init__(self, base: Blueprint, contacts: Contacts) -> None:
        self._base, self._contacts = base, contacts
        self.messages: list[str] = []

    def note(self, split: Split, divider: Divider, root_of: Callable[[str], str]) -> None:
        if split.strata is None:
            return
        found = [*self._overridden(split), *self._ageing_sinks(split)]
        found += self._lost_strains(split) if divider.breeds_true else []
        found += self._unmarked_reservoirs(split) if split.infectiousness else []
        if split.entry and not _is_always_one(total(split.entry)):
            found.append(
                f"The entry shares of {split.axis!r} add up to 1 only at the present values, so at "
                "others they would make or lose cases. Write one as 1 minus the rest."
            )
        if divider.was_mixed:
            found += [m for f in self._contacts.forces.values() for m in self._mixed(split, f)]
        if divider.inherited and not divider.breeds_true:
            found.append(
                f"In {split.axis!r}, each new case of {root_of(divider.inherited[0])!r} joins the "
                "stratum of the case that caused it, as strains do. If that is meant, write "
                "cm.Strains in place of cm.Strata. To divide new cases in fixed shares, as for "
                "severity, give entry=[...]."
            )
        for name, (divided, whole) in () if divider.breeds_true else divider.partly.items():
            if any(root_of(each) in self._contacts.drivers.susceptible for each in divided):
                found.append(
                    f"{root_of(name)!r} stays one mean for all strata of {split.axis!r}, because "
                    f"only= leaves out {root_of(whole)!r}. To give each its own level, divide all "
                    "of its people, or list only the divided in the level's of=."
                )
        for owner, term in divider.shared_again.items():
            varied = [root_of(n) for n in self._all_in(term) if n in divider.varied]
            own = {place.root for place in split.values}.intersection(varied) - self._rates()
            if own:
                found.append(
                    f"{root_of(owner)!r} is an amount for the whole model, so each stratum of "
                    f"{split.axis!r} gets only its share of it, although {listed(sorted(own))} has "
                    "a value for each. If that is meant, give scale= in place of values=. For a "
                    "full amount in each stratum, make the whole amount one parameter, with "
                    "values that differ from its own; or add it after stratify, with "
                    f"model.by_stratum({{{split.labels[0]!r}: ..., ...}}) in the parameter's place."
                )
        found += [
            f"{root_of(name)!r} acts at another time in each stratum of {split.axis!r}, but has "
            "one fixed amount, so each gets the part that shares= gives it. To choose each part, "
            "or to give each the full amount, give the amount by stratum too, as in "
            f"{{{split.labels[0]!r}: ..., ...}}."
            for name in divider.staggered
        ]
        self.messages += [
            message for message in dict.fromkeys(found) if message not in self.messages
        ]

    def _lost_strains(self, split: Split) -> Iterator[str]:
        for force in self._contacts.forces.values():
            used = self._base.depends_on([force.rate])
            is_driven = any(split.divides(n) and getattr(b, "infected", 0) for n, b in used.items())
            for target in map(whole_of, force.flow.produces if is_driven else ()):
                if target.infected and not split.divides(target.name):
                    yield (
                        f"{target.name!r} is not divided by {split.axis!r}, so whoever passes "
                        "through it loses the strain that infected them. Add it to only=."
                    )

    def _unmarked_reservoirs(self, split: Split) -> Iterator[str]:
        forces = self._contacts.forces.values()
        hosts = {n for n, c in self._base.compartments.items() if c.infected and split.divides(n)}
        for flow in self._base.flows.values():
            for end in () if flow.consumes else map(whole_of, flow.produces):
                if end.infected or split.divides(end.name) or isinstance(end, Level):
                    continue
                terms = [t.expression() for f in forces for t in self._contacts.forms.terms(f.rate)]
                if vanishing(hosts)(flow.formula) and any(map(vanishing({end.name}), terms)):
                    yield (
                        f"The infectiousness of {split.axis!r} does not act on {flow.name!r}, as "
                        f"{end.name!r} is not marked as infected. For a reservoir, give it "
                        "infected=True."
                    )

    def _all_in(self, x: Expression) -> Iterator[str]:
        for name, block in quantities([x]).items():
            yield name
            yield from self._all_in(definition_of(block) or ZERO)

    def _rates(self) -> set[str]:
        """The parameters that are known to be per head, since a flow or `entry` uses them so."""
        flows = [flow for flow in self._base.flows.values() if flow.consumes and flow.heads]
        rates = [rate for rate in map(rate_of, flows) if not self._base.varies(rate)]
        shares = [share for split in splits_of(self._base) for share in split.entry or ()]
        return set(self._base.depends_on([*rates, *shares]))

    def _overridden(self, split: Split) -> Iterator[str]:
        for earlier in splits_of(self._base):
            if earlier.axis == split.axis:
                return
            varied = {place.root for place in earlier.values}
            for place in split.values:
                if place.root not in self._base.parameters or place.pins:
                    continue
                follows = self._base.depends_on([self._base.parameters[place.root]]).keys()
                is_whole = place.root in self._base.depends_on(earlier.values.get(place, ()))
                if varied & follows and not is_whole:
                    yield (
                        f"The values of {place.root!r} by {split.axis!r} take the place of those "
                        f"by {earlier.axis!r}. To multiply the two, give scale= in place of "
                        f"values=. To set each pair, use with_values, as in {place.root}"
                        f"[{earlier.labels[0]},{split.labels[0]}]."
                    )

    def _mixed(self, split: Split, force: Force) -> Iterator[str]:
        if not split.divides(source := whole_of(force.source).name):
            return
        name, base, of_state = force.flow.name, self._base, self._contacts.forms.of_amounts
        parts = list(_contact_parts(force.rate))
        if any(
            isinstance(x, Condition)
            and x.op in ("lt", "le", "gt", "ge")
            and ZERO not in x.args
            and of_state(x)
            for x in parts
        ):
            yield (
                f"The condition in the rate of {name!r} is judged on the totals, for all strata of "
                f"{split.axis!r} at once. If that is meant, apply it with model.scale({name!r}, "
                "...). For a condition in each stratum, scale each by name, as in "
                f"model.scale('{name}[{split.labels[0]}]', ...)."
            )
        divisors = [x.args[1] for x in parts if x.op in ("div", "ratio")]
        divisors += [x.args[0] for x in parts if x.op == "pow" and x.args[1] == Constant(-1.0)]
        divisors += [f for x in divisors if getattr(x, "op", "") == "mul" for f in x.args]
        fixed = [x for x in divisors if not base.varies(x)]
        if fixed and degree(force.rate) == 1:
            sizes = [base.compartments[n].initial for n in populations(base)[source]]
            people = sum(map(present_value, sizes))
            for x in fixed:
                if (isinstance(x, Parameter) and present_value(x) == people == 1) or (
                    people > 2 and 0.5 < present_value(x) / people < 2
                ):
                    yield (
                        f"The rate of {name!r} divides by {x}, which stays the size of the whole "
                        f"population in each stratum of {split.axis!r}. If the matrix counts a "
                        "person's contacts, divide by the sum of the compartments, such as "
                        "S + I + R. If it holds rates for each pair of people, put the divisor "
                        "into the matrix."
                    )

    def _ageing_sinks(self, split: Split) -> Iterator[str]:
        if split.strata is not None and split.strata.movers is not None:
            return
        base = self._base
        movers = {
            whole_of(end).name
            for flow in base.flows.values()
            if getattr(flow, "axis", None) == split.axis or is_internal(flow)
            for end in flow.consumes
            if split.divides(whole_of(end).name)
        }
        for name in left_out(base, movers):
            yield (
                f"{name!r} makes the moves of {split.axis!r}, although nobody leaves it and no "
                "rate counts it, as for the dead. If it only counts, use an Outflow and a "
                "cm.Tally. If its members live, add it with with_compartment, or name all that "
                "move with movers=."
            )


def left_out(base: Blueprint, among: set[str]) -> list[str]:
    """Those that nobody leaves, and that the model does not treat as part of their population."""
    ends = [name for name in sinks(base) if name in among]
    if not ends or not (ends := [n for n in ends if n not in read_by_rates(base, set())]):
        return []
    groups, counted = populations(base), list(head_counts(base.flows.values()))
    dying = {
        whole_of(end).name
        for flow in base.flows.values()
        for end in flow.consumes
        if not flow.produces and not end.infected
    }
    susceptible = {family_of(c) for f in base.flows.values() if infects(f) for c in f.consumes}
    feeders: dict[str, set[str]] = {name: set() for name in ends}
    for source, target, _ in arrows(base):
        feeders.get(target, set()).update({source} - {target})
    found = []
    for name in ends:
        own, group = base.compartments[name].population, groups[name]
        families = {family_of(base.compartments[each]) for each in group}
        if feeders[name] and (
            any(base.compartments[each].population != own for each in feeders[name])
            or any(members & families & susceptible for members in counted)
            or (own is None and (group & dying or len(group.intersection(ends)) > 1))
        ):
            found.append(name)
    return found


def _is_always_one(x: Expression) -> bool:
    return abs(generic(lambda _: 1.0)(x) - 1) <= 1e-9


def _contact_parts(x: Expression) -> Iterator[Operation]:
    if isinstance(x, Observable | Parameter) and (definition := definition_of(x)) is not None:
        yield from _contact_parts(definition)
    elif isinstance(x, Operation) and not isinstance(x, OnTotals):
        yield x
        for arg in x.args:
            yield from _contact_parts(arg)
