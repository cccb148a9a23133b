"""The model that a diagram draws: folded or not, and with what its boxes and notes should say."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs

from compartmental.blocks.block import altered
from compartmental.blocks.expressions import ZERO, Expression, total
from compartmental.blocks.flows import Flow, rate_of
from compartmental.blocks.marks import Place, whole_of
from compartmental.blocks.names import base_of, split_name
from compartmental.blocks.quantities import Level, Parameter, Tally
from compartmental.edits.expanding import Expansion, expand
from compartmental.edits.recipe import Applied, Moves, Recipe, Split
from compartmental.edits.reinfecting import with_reinfections
from compartmental.network.blueprint import Blueprint
from compartmental.network.levels import Carriage
from compartmental.network.tallies import tallies
from compartmental.render.flowchart.badges import Badges, idle_factors
from compartmental.render.flowchart.folding import fold
from compartmental.render.flowchart.lettering import Label, marked_up
from compartmental.render.flowchart.passages import Passage
from compartmental.render.flowchart.sketch import Badge, Note
from compartmental.render.flowchart.unfolding import productions, with_named_forces
from compartmental.render.tidying import tidied

_MOST_LABELS = 8


class Source(NamedTuple):
    """A model as it was said, at its present values, and what that expands to."""

    recipe: Recipe
    expansion: Expansion


@attrs.define
class Subject:
    """Blocks to draw, and by their names, what to show with them.

    Attributes:
        added: The blocks that interventions made.
        factors: What interventions multiply each flow by, which its label leaves out.
        stays: For each flow that ends a fixed stay, its length, and whether it is the only exit.
        parents: For an inflow that several compartments produce, the part of each.
    """

    blueprint: Blueprint
    badges: dict[str, tuple[Badge, ...]] = attrs.Factory(dict)
    added: set[str] = attrs.Factory(set)
    factors: dict[str, list[Expression]] = attrs.Factory(dict)
    details: dict[str, str] = attrs.Factory(dict)
    stacks: set[str] = attrs.Factory(set)
    stays: dict[str, tuple[Expression, bool]] = attrs.Factory(dict)
    notes: list[Note] = attrs.Factory(list)
    parents: dict[str, list[Passage]] = attrs.Factory(dict)

    @property
    def flows(self) -> list[Flow]:
        return [f for f in self.blueprint.flows.values() if not isinstance(f, Moves | Carriage)]


def subject_of(source: Source, *, folded: bool) -> Subject:
    recipe, expansion = source
    badges = Badges(recipe, expansion)
    parents = {}
    if folded:
        blueprint, _, reinfections, _ = with_reinfections(badges.bare)
        spared = 1 - Parameter(blueprint.unused_name("protection"), 0.0)
        again = [blueprint.flows[name] for name in reinfections]
        blocks = blueprint.blocks | {f.name: altered(f, formula=f._times(spared)) for f in again}
        roots = {name: expansion.place(name).root for name in expansion.blueprint.blocks}
        kept = set(roots.values())  # an edit may have removed every stratum of a flow
        blueprint = Blueprint(b for n, b in blocks.items() if n in kept or not isinstance(b, Flow))
    else:
        bare = expand(badges.bare) if recipe.applied else expansion
        blueprint = with_named_forces(badges.bare.base, bare)
        blueprint = _where_reached(blueprint, source, badges) if recipe.applied else blueprint
        parents = dict(productions(badges.bare.base, bare))
        roots = {name: name for name in expansion.blueprint.blocks}
    named = Counter(map(base_of, blueprint.compartments))
    by_hand = _labels_by_hand(blueprint) if folded else {}
    if by_hand and len(named) < len(blueprint.compartments):
        blueprint, roots = fold(blueprint), {name: base_of(root) for name, root in roots.items()}
    else:
        by_hand = {}

    subject, printer = Subject(blueprint, parents=parents), Label(blueprint)
    uses: dict[str, set[Applied]] = defaultdict(set)
    for name, root in roots.items():
        uses[root] |= badges.on.get(name, set())
        if (said := expansion.place(name).root) in recipe.made:
            subject.added.add(root)
        if recipe.applied and root not in subject.factors:
            subject.factors[root] = badges.factors_of(said)
    subject.badges = {root: badges.of(own) for root, own in uses.items() if own}
    copies = Counter(roots[name] for name in expansion.blueprint.compartments)
    subject.stacks = {root for root, count in copies.items() if count > 1}
    subject.notes += badges.legend(printer)
    for split in recipe.splits if folded else ():
        if split.strata is None:
            for place in split.divided:
                where = _in_strata(place)
                _add_detail(subject, place.root, f"{len(split.labels)} stages{where}")
        else:
            subject.notes.append(Note(_about(split, blueprint, printer)))
    for labels, names in by_hand.items():
        subject.notes.append(Note(f"{', '.join(map(printer.name, names))}: {listing(labels)}"))
    _add_stays(subject, printer)
    return subject


def _where_reached(blueprint: Blueprint, source: Source, badges: Badges) -> Blueprint:
    """An intervention that acts in some strata has no arrow and no badge in the others."""
    families, empty = defaultdict[str, list[Flow]](list), set[str]()
    for name, flow in source.expansion.blueprint.flows.items():
        families[source.expansion.place(name).root].append(flow)
    for root, flows in families.items():
        if root in source.recipe.made:
            still = {flow.name for flow in flows if tidied(flow.formula) == ZERO}
            empty |= still if len(still) < len(flows) else set()
        idle = {flow.name: idle_factors(flow) for flow in flows}
        kept = set.intersection(*idle.values()) | {source.recipe.made.get(root)}
        for name, uses in idle.items():
            badges.on[name] -= uses - kept
    return Blueprint(block for name, block in blueprint.blocks.items() if name not in empty)


def _in_strata(place: Place) -> str:
    return "".join(f" in {marked_up(label)}" for _, label in place.pins)


def _add_detail(subject: Subject, name: str, text: str) -> None:
    subject.details[name] = ", ".join(filter(None, [subject.details.get(name), text]))


def _add_stays(subject: Subject, printer: Label) -> None:
    flows = subject.blueprint.flows
    for stay in subject.blueprint.stays.values():
        exits = [flows[place.root] for place in stay.exits if place.root in flows]
        for place in stay.compartments:
            own = [f for f in exits if place.root in (whole_of(end).name for end in f.consumes)]
            length = 1 / total(map(rate_of, own))
            subject.stays |= {flow.name: (length, len(own) == 1) for flow in own}
            where = _in_strata(place)
            _add_detail(subject, place.root, f"fixed stay{where}")
            text = f"{printer.name(place.root)}{where}: a fixed stay of {printer.written(length)}"
            subject.notes.append(Note(text))


def _labels_by_hand(blueprint: Blueprint) -> Mapping[tuple[str, ...], list[str]]:
    """Strata that are kept only in the names of compartments, with those that have each set."""
    labels: dict[str, list[str]] = defaultdict(list)
    for base, own in map(split_name, blueprint.compartments):
        labels[base] += [" ".join(own)] * bool(own)
    found = defaultdict(list)
    for base, each in labels.items():
        if each:
            found[tuple(each)].append(base)
    return found


def _about(split: Split, blueprint: Blueprint, printer: Label) -> str:
    """Such as "age: 0-4, 5-14, 15+", and then what differs between them."""
    divided = list(dict.fromkeys(place.root for place in split.divided))
    text = f"{marked_up(split.axis)}: {listing(split.labels)}"
    if some := _some_of(divided, blueprint.compartments, blueprint, printer):
        text += f" (in {some})"
    return "; ".join([text, *_features(split, blueprint, printer)])


def _some_of(
    names: Sequence[str], among: Iterable[str], blueprint: Blueprint, printer: Label
) -> str:
    """Compartments by their populations if they make up whole ones. Empty if none is left out."""
    blocks = blueprint.compartments
    others = [
        blocks[x] for x in among if x not in names and not isinstance(blocks[x], Level | Tally)
    ]
    if not others:
        return ""
    populations = {blocks[name].population for name in names}
    if None in populations or any(other.population in populations for other in others):
        return ", ".join(map(printer.name, names))
    return marked_up(", ".join(sorted(map(str, populations))))


def movers_of(split: Split, blueprint: Blueprint, printer: Label) -> str:
    """Who moves between the strata. Empty if everyone does."""
    moves = [f for f in blueprint.flows.values() if isinstance(f, Moves) and f.axis == split.axis]
    movers = list(dict.fromkeys(whole_of(end).name for flow in moves for end in flow.consumes))
    counts = tallies(blueprint)
    divided = [place.root for place in split.divided if place.root not in counts]
    return _some_of(movers, divided, blueprint, printer)


def _features(split: Split, blueprint: Blueprint, printer: Label) -> Iterator[str]:
    if split.mixing:
        yield "infection passes through a contact matrix"
    if split.moves:
        text = "with ageing" if split.strata and split.strata.year else "with moves between them"
        movers = movers_of(split, blueprint, printer)
        yield text + f" (only in {movers})" * bool(movers)
    if split.protection:
        yield "protection depends on both strains"
    differing = [printer.name(place.root) for place in (*split.values, *split.scale)]
    if differing := list(
        dict.fromkeys(differing + ["infectiousness"] * bool(split.infectiousness))
    ):
        yield f"each has its own {', '.join(differing)}"


def listing(labels: Sequence[str]) -> str:
    if len(labels) > _MOST_LABELS:
        return marked_up(f"{', '.join(labels[:3])}, …, {labels[-1]} ({len(labels)} in all)")
    return marked_up(", ".join(labels))
