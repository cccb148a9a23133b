"""Dividing a model's compartments among strata."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

from compartmental.blocks.block import Block, FrozenMap, Quantity, altered, rewritten
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Operation, Value, as_expression, as_value, total
from compartmental.blocks.flows import Flow, Transition
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import join_name, split_name, with_labels
from compartmental.blocks.quantities import Compartment, Parameter, check_bounds, present_value
from compartmental.blocks.strata import Strata
from compartmental.blocks.traversal import quantities
from compartmental.edits.contacts import mark_incidence
from compartmental.edits.joining import Joiner
from compartmental.edits.splitting import (
    AMOUNT,
    VARIED,
    Splitter,
    split_claim,
    split_event,
)
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, definition_of
from compartmental.network.linking import transform


def stratify(joiner: Joiner, strata: Strata, only: object) -> Blueprint:
    if not isinstance(strata, Strata):
        raise ModelError(f"stratify takes a cm.Strata, but got {strata!r}.")
    if only is not None:
        strata = altered(strata, only=names_in(only))
    adopted = rewritten(strata, lambda x: joiner.expression(x, strata.name))  # type: ignore[type-var, arg-type, return-value]
    return Blueprint(_Stratifier(joiner.blueprint, adopted).blocks())


class _Stratifier:
    def __init__(self, blueprint: Blueprint, strata: Strata) -> None:
        self._blueprint, self._strata = blueprint, strata
        self._range = range(len(strata.labels))
        self._split = split = Splitter([(label,) for label in strata.labels], strata.shares)
        split.keep_single()
        split.births, split.mixing, split.infectiousness = (
            strata.births,
            strata.mixing,
            strata.infectiousness,
        )
        self._divided = self._chosen()
        self._incidence: dict[str, Flow] = {}
        if strata.mixing or strata.infectiousness:
            blueprint, self._incidence = mark_incidence(blueprint, self._divided)
            self._blueprint = blueprint
        # What is divided must be known before any expression is looked at.
        split.totals.update(dict.fromkeys([*self._divided, *self._incidence], as_expression(0.0)))
        for selector, row in strata.values.items():
            for parameter in blueprint.select(selector, "parameter", Parameter):
                split.varied[parameter.name] = [
                    self._with_value(parameter, at, value) for at, value in enumerate(row)
                ]
        self._visited: set[str] = set()
        for block in blueprint.parameters.values():
            self._follow(block)
        counts = self._counts()
        for name, compartment in self._divided.items():
            members = [self._member(compartment, at, counts.get(name)) for at in self._range]
            split.members[name] = split.parts[name] = members
            split.totals[name] = (
                Operation("add", tuple(members)) if len(members) > 1 else members[0]
            )
        for token, infection in self._incidence.items():
            for driver in quantities([infection.formula]).values():
                self._follow(driver)
            split.parts[token] = [part.formula for part in split.flows(infection)]
            split.totals[token] = total(split.parts[token])
        for other in (*blueprint.forcings.values(), *blueprint.observables.values()):
            self._follow(other)

    def blocks(self) -> Iterator[Block]:
        split = self._split
        for name, block in self._blueprint.blocks.items():
            if isinstance(block, Flow):
                yield from split.flows(block)
            elif isinstance(block, Event):
                yield split_event(block, split)
            elif isinstance(block, Conserved):
                yield split_claim(block, split)
            elif name in split.members or name in split.varied:
                yield from split.members.get(name) or split.varied[name]  # type: ignore[misc]
            elif isinstance(block, Quantity) and name not in self._incidence:
                if name not in split.locals:
                    yield split.shared(block)
                    continue
                with suppress(ModelError):  # it has a value in each stratum, and no total
                    yield split.shared(block)
                yield from split.locals[name]  # type: ignore[misc]
        yield from self._moves()
        self._refuse_idle_options()

    def _chosen(self) -> dict[str, Compartment]:
        compartments = self._blueprint.compartments
        if self._strata.only is None:
            return dict(compartments)
        chosen: set[str] = set()
        for selector in self._strata.only:
            group = [name for name, c in compartments.items() if c.population == selector]
            found = group or [
                c.name for c in self._blueprint.select(selector, "compartment", Compartment)
            ]
            chosen.update(found)
        if not chosen:
            raise ModelError(f"The strata {self._strata.name!r} apply to nothing: only= is empty.")
        return {name: block for name, block in compartments.items() if name in chosen}

    def _counts(self) -> dict[str, Sequence[Value]]:
        """Counts for a compartment that has strata already are spread as it now stands."""
        counts: dict[str, Sequence[Value]] = {}
        for selector, row in self._strata.initial.items():
            group = self._blueprint.select(selector, "compartment", Compartment)
            sizes = [present_value(member.initial) for member in group]
            for member, size in zip(group, sizes, strict=True):
                if member.name not in self._divided:
                    raise ModelError(
                        f"{member.name!r} has initial counts, but only= leaves it out."
                    )
                share = size / sum(sizes) if any(sizes) else 1 / len(group)
                counts[member.name] = [count * share for count in row]
        return counts

    def _member(self, whole: Compartment, at: int, counts: Sequence[Value] | None) -> Compartment:
        if counts is not None:
            initial = counts[at]
        elif whole.initial == 0.0:
            initial = 0.0
        else:
            initial = self._strata.shares[at] * self._split.seen(whole.initial, at)
        return whole._rebuilt(self._name(whole, at), as_value(initial, "An initial value"))

    def _with_value(self, parameter: Parameter, at: int, value: Value) -> Parameter:
        member = altered(parameter, name=self._name(parameter, at), value=value)
        if isinstance(value, float):
            check_bounds(member, value)
        return member

    def _follow(self, block: Quantity) -> None:
        """Give each stratum its own copy of what is defined by something divided."""
        split, definition = self._split, definition_of(block)
        if block.name in self._visited or block.name in split.varied or definition is None:
            return
        self._visited.add(block.name)
        for inner in quantities([definition]).values():
            self._follow(inner)
        is_observable = block.name in self._blueprint.observables
        if not split.holds(definition) & (VARIED | AMOUNT if is_observable else VARIED):
            return
        names = [self._name(block, at) for at in self._range]
        if is_observable and any(name in self._blueprint.blocks for name in names):
            return  # earlier strata have the same labels
        view = split.local if is_observable else split.seen
        copies = [
            altered(transform(block, lambda x, at=at: view(x, at)), name=name)  # type: ignore[misc, arg-type]
            for at, name in enumerate(names)
        ]
        (split.locals if is_observable else split.varied)[block.name] = copies

    def _moves(self) -> Iterator[Flow]:
        position = {label: at for at, label in enumerate(self._strata.labels)}
        template = Transition(Compartment("from"), Compartment("to"), 1)
        for (origin, destination), rate in self._strata.moves.items():
            start, end = position[origin], position[destination]
            seen = as_expression(self._split.seen(rate, start))
            for name, members in self._split.members.items():
                base, earlier = split_name(name)
                yield template._rebuilt(
                    FrozenMap({members[start]: 1.0}),
                    FrozenMap({members[end]: 1.0}),
                    Operation("mul", (seen, members[start])),
                    join_name(
                        f"{base}:{self._strata.name}", (*earlier, f"{origin}->{destination}")
                    ),
                )

    def _refuse_idle_options(self) -> None:
        strata, split = self._strata, self._split
        infections = [flow for flow in self._blueprint.flows.values() if split.transmits(flow)]
        if strata.mixing and not any(
            c.name in split.members for f in infections for c in f.consumes
        ):
            raise ModelError(
                f"The mixing matrix of {strata.name!r} would do nothing: no Infection starts from "
                "a compartment that is divided."
            )
        drivers = self._blueprint.depends_on(flow.formula for flow in infections)
        if strata.infectiousness and not any(
            self._divided[n].infected for n in drivers if n in self._divided
        ):
            raise ModelError(
                f"The infectiousness of {strata.name!r} would do nothing: no Infection depends on "
                "a divided compartment that is marked infected."
            )

    def _name(self, block: Block, at: int) -> str:
        return with_labels(block.name, self._split.cells[at])
