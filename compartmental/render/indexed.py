"""The flows and equations of a stratified model, each written once with indices.

Nothing here knows what strata mean. The recipe is expanded as usual, but with its tables marked,
and `lifting.py` reads the pattern from the result. A pattern is kept only if it comes to the same
numbers as the model's own formula in every stratum.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from compartmental.blocks.block import Quantity, altered
from compartmental.blocks.expressions import ZERO, Expression, product, total
from compartmental.blocks.flows import ROUNDING, Flow, rate_of
from compartmental.blocks.functions import maximum
from compartmental.blocks.marks import Part, Pins, Place, Within
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import by_name, operations, quantities
from compartmental.edits.expanding import expand
from compartmental.edits.recipe import Recipe
from compartmental.equations.delays import written_out
from compartmental.equations.system import System
from compartmental.network.levels import holders_in
from compartmental.network.terms import Forms
from compartmental.render.agreement import Agreement
from compartmental.render.entries import is_chain, with_entries
from compartmental.render.lifting import Family, Lifter, MisfitError
from compartmental.render.notation import BEFORE, Labels, Notation
from compartmental.render.tidying import tidied


class Change(NamedTuple):
    """What one flow adds to one compartment. `ends` are the compartments that the flow joins."""

    kind: Hashable
    flow: Flow
    ends: Sequence[Compartment]
    own: Compartment
    amount: Expression


class Indexer:
    """Writes the parts of one system with indices. What does not fit comes back as None."""

    def __init__(self, recipe: Recipe, system: System, notation: Notation) -> None:
        expansion = expand(with_entries(recipe), carrying=False)
        marked, places = System(expansion.blueprint), dict(expansion.places)
        for passage in marked.passages:
            if passage.clock and len(passage.names) == 1 and passage.names[0] in places:
                root, pins = places[passage.names[0]]
                for arrow in ("", "->"):  # the clock, and the flow that advances it
                    places[arrow + passage.clock.name] = Place(f"{arrow}hazard in {root}", pins)
        self.notation, self.lifter = notation, Lifter(notation, places)
        self.agrees = Agreement(notation, system.blueprint)
        self._real, self._marked = system.blueprint, written_out(marked).blueprint
        self._chains = {split.axis for split in recipe.splits if is_chain(split)}
        self._flows: dict[str, list[Flow]] = defaultdict(list)
        self._changes: dict[str, list[Change]] = defaultdict(list)
        self._base = recipe.base
        self._holders = holders_in(list(self._marked.blocks.values()), places)
        self._at: dict[Place, Any] = {self.lifter.place(b): b for b in self._real.blocks.values()}
        for flow in self._marked.flows.values():
            self._flows[self.lifter.place(flow).root].append(flow)
        for root, group in self._flows.items():
            if root in self._base.flows:
                real = [getattr(self._real.flows.get(f.name), "formula", ZERO) for f in group]
                said = self._as_said(self._base.flows[root].formula, group, real)
                group[: len(said)] = [altered(group[k], formula=x) for k, x in enumerate(said)]
        flows = [flow for group in self._flows.values() for flow in group]
        for change in (*(c for flow in flows for c in self._made(flow)), *self._carried(flows)):
            self._changes[change.own.name].append(change)

    def terms(self, members: Sequence[Compartment]) -> list[Expression] | None:
        """The terms in the equation of some compartments, which differ only in their strata."""
        groups: dict[Hashable, list[Change]] = defaultdict(list)
        for change in (change for member in members for change in self._changes[member.name]):
            groups[change.kind, *map(self.row_of, change.ends)].append(change)
        with suppress(MisfitError):
            return list(map(self._term, groups.values()))
        return None

    def definition(self, members: Sequence[Quantity]) -> Expression | None:
        """What defines some quantities, which differ only in their strata."""
        formulas = [self._marked.definitions.get(block.name, ZERO) for block in members]
        if whole := self._base.definitions.get(self.lifter.place(members[0]).root):
            real = [self._real.definitions[block.name] for block in members]
            formulas = self._as_said(whole, members, real) or formulas
        strata = list(map(self.strata_of, members))
        subscripts = tuple(strata[0])
        keyed = {tuple(at.values()): x for at, x in zip(strata, formulas, strict=True)}
        with suppress(MisfitError):
            return tidied(self.lifter.lifted(Family(subscripts, keyed, frozenset(subscripts))))
        return None

    def row_of(self, block: Any) -> Hashable:
        """Equal for the blocks that differ only in their strata, and not in their stage."""
        root, pins = self.lifter.place(block)
        return root, *((axis, axis in self.notation.stages and label) for axis, label in pins)

    def strata_of(self, block: Any) -> dict[str, str]:
        """Its label, by the index of each stratification that divides it."""
        pins, notation = self.lifter.place(block).pins, self.notation
        return {notation.index(axis): label for axis, label in pins if axis not in notation.stages}

    def left_side(self, block: Quantity) -> Quantity:
        pins, notation = self.lifter.place(block).pins, self.notation
        return self.lifter.indexed(
            block, [k if axis in notation.stages else notation.index(axis) for axis, k in pins]
        )

    def _as_said(
        self, whole: Expression, members: Sequence[Any], real: Sequence[Expression]
    ) -> list[Expression]:
        """The undivided formula in each member's own terms, or nothing if that is not what it has.

        An expansion writes out the observables, which a reader would rather have by name.
        """
        named = quantities([whole]).values()
        is_pinned = any(isinstance(x, Part | Within) for x in operations([whole]))
        if is_pinned or not any(isinstance(block, Observable) for block in named):
            return []
        found = []
        for member, formula in zip(members, real, strict=True):
            found.append(by_name(partial(self._within, self.lifter.place(member).pins))(whole))
            if not self.agrees(found[-1:], {}, [formula]):
                return []
        return found

    def _within(self, pins: Pins, whole: Quantity) -> Expression:
        """The smallest part of a block that covers some strata."""
        subsets = (c for n in range(len(pins), -1, -1) for c in itertools.combinations(pins, n))
        places = (Place(whole.name, subset) for subset in subsets)
        return next((self._at[place] for place in places if place in self._at), whole)

    def _moving(self, flow: Flow) -> set[str]:
        """The axis along which it is a move, whose label is no stratum."""
        return {
            axis for axis, k in self.lifter.place(flow).pins if k not in self.notation.labels[axis]
        }

    def _made(self, flow: Flow) -> Iterator[Change]:
        ends, root = _ends(flow), self.lifter.place(flow).root
        for at, end in enumerate(ends):
            gain, loss = flow.produces.get(end, 0.0), flow.consumes.get(end, 0.0)
            if gain != loss:
                amount = total([gain, -loss])
                yield Change((root, at), flow, ends, end, product([amount, flow.formula]))

    def _carried(self, flows: Iterable[Flow]) -> Iterator[Change]:
        """Arrivals at rate f add f (their level - its level) / N."""
        homes: dict[str, dict[str, Any]] = defaultdict(dict)
        for name, own in self._marked.levels.items():
            homes[self.lifter.place(own).root] |= {c.name: own for c in self._holders[name]}
        for home in homes.values():
            arrivals: dict[Hashable, list[tuple[Flow, Compartment]]] = defaultdict(list)
            for flow in flows:
                origin = next((home[c.name] for c in flow.consumes if c.name in home), None)
                for end in flow.produces:
                    level = home.get(end.name)
                    if level is not None and level is not origin and end not in flow.consumes:
                        # The moves of all its people, at one rate, make one term.
                        is_move = origin is not None and self._moving(flow)
                        alike = rate_of(flow) if is_move else (flow.name, end.name)
                        arrivals[level, origin, alike].append((flow, end))
            for (level, origin, _), group in arrivals.items():  # type: ignore[misc]
                yield self._arrival(level, origin, group)

    def _arrival(self, level: Any, origin: Any, group: list[tuple[Flow, Compartment]]) -> Change:
        flow, end = group[0]
        signs: Any = () if flow.consumes else Forms().shape(flow.formula)
        is_net = any(number < -ROUNDING for _, number in signs)  # as K - N is; it may remove people
        people = product([flow.produces[end], maximum(flow.formula, 0) if is_net else flow.formula])
        if len(group) > 1:
            people = product([rate_of(flow), total(c for each, _ in group for c in each.consumes)])
        size = total(self._holders[level.name])
        amount = people * ((level.at_birth if origin is None else origin) - level) / size
        kind = tuple((self.lifter.place(each).root, self.row_of(to)) for each, to in group)
        return Change(kind, flow, [*flow.consumes, end], level, amount)

    def _term(self, changes: list[Change]) -> Expression:
        family, notation = self._family(changes), self.notation
        term = self.lifter.confined(family)
        for index in reversed(family.subscripts[len(self.strata_of(changes[0].own)) :]):
            term = notation.summed(index, term)
        return tidied(term)

    def _family(self, changes: list[Change]) -> Family:
        """Its subscripts are the compartment's own indices, and one for each other free label."""
        notation, first = self.notation, changes[0]
        moving = self._moving(first.flow)
        rows = [
            [pin for end in (change.own, *change.ends) for pin in self.lifter.place(end).pins]
            for change in changes
        ]
        columns: dict[str, Labels] = {}
        seen = set()
        for at, pins in enumerate(zip(*rows, strict=True)):
            axis, labels = pins[0][0], tuple(label for _, label in pins)
            if axis in notation.stages or pins in seen:
                continue
            seen.add(pins)
            index = notation.index(axis)
            if at < len(self.lifter.place(first.own).pins):
                columns[index] = labels
            elif axis in moving & self._chains and index in columns:
                order = notation.labels[axis].index
                if order(labels[0]) < order(columns[index][0]):
                    columns = {index + BEFORE if s == index else s: c for s, c in columns.items()}
                    columns[index + BEFORE] = labels
            elif axis in moving or len(set(labels)) > 1:
                columns[notation.index(axis, columns)] = labels
        keys = list(zip(*columns.values(), strict=True)) or [()]
        if len(set(keys)) < len(changes):
            raise MisfitError
        members = {key: change.amount for key, change in zip(keys, changes, strict=True)}
        return Family(tuple(columns), members, frozenset(columns))


def _ends(flow: Flow) -> list[Compartment]:
    return list(dict.fromkeys([*flow.consumes, *flow.produces]))
