"""Adding a split to a recipe: strata, or the stages of an Erlang stay."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

from compartmental.blocks.block import FrozenMap, altered, rewritten
from compartmental.blocks.delays import Stay
from compartmental.blocks.expressions import ONE, ZERO, as_count
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import Place, Within, names_in, pinned, place_of, whole_of
from compartmental.blocks.names import is_later_stage, is_stage, join_name, split_name, stage_label
from compartmental.blocks.quantities import Compartment, Level, Parameter, present_value
from compartmental.blocks.strains import Strains
from compartmental.blocks.strata import ByStratum, Strata
from compartmental.edits.adding import with_linked
from compartmental.edits.contacts import Contacts, survivors_of
from compartmental.edits.expanding import Expansion
from compartmental.edits.joining import Joiner
from compartmental.edits.labelled import Labelled
from compartmental.edits.outputs import warn_of_formulae
from compartmental.edits.recipe import Moves, Recipe, Split
from compartmental.errors import ModelError, listed
from compartmental.network.blueprint import Blueprint, family_of, infects, is_internal
from compartmental.network.netting import netted
from compartmental.network.tallies import sinks, tallies
from compartmental.network.terms import per_head

_IN_A_YEAR = {"day": 365, "week": 52, "month": 12, "year": 1}


def stratify(joiner: Joiner, strata: Strata, only: object) -> Recipe:
    if not isinstance(strata, Strata):
        raise ModelError(f"stratify takes a cm.Strata, but got {strata!r}.")
    if only is not None:
        strata = altered(strata, only=names_in(only))
    base, labelled = joiner.base, Labelled(joiner.base)
    divided = _compartments(joiner, strata.only)
    if not divided:
        raise ModelError(f"The strata {strata.name!r} apply to nothing: only= is empty of people.")
    split = Split(
        _unused_axis(base, strata.name),
        strata.labels,
        tuple(divided),
        strata.shares,
        strata,
        mixing=strata.mixing,
        settings=strata.settings,
        infectiousness=strata.infectiousness,
        births=strata.births,
        entry=strata.entry,
        moves=strata.moves,
        protection=strata.cross_protection if isinstance(strata, Strains) else None,
        values=_by_parameter(joiner, strata.values),
        scale=_by_parameter(joiner, strata.scale),
        initial=FrozenMap(_counts(joiner, strata, divided)),
    )
    split = rewritten(split, lambda x: labelled.expression(joiner.expression(x), strata.name))
    counts, moves = tallies(base), []
    movers = _compartments(joiner, strata.movers)
    for root in dict.fromkeys(place.root for place in movers) if strata.moves else ():
        if strata.movers is not None and not split.divides(root):
            raise ModelError(f"{root!r} is among the movers, but only= leaves it out.")
        if split.divides(root) and root not in counts:
            stem, labels = split_name(root)
            title = join_name(f"{stem}:{strata.name}", labels)
            title = join_name(f"{stem}:{split.axis}", labels) if title in base.blocks else title
            pins = tuple(p.pins for p in movers if p.root == root)
            end = pinned(pins[0] if len(pins) == 1 else (), base.compartments[root])
            who = Within(pins, ONE, ZERO) if len(pins) > 1 and all(pins) else ONE
            moves.append(Moves.of(end, split, title, who))
    base = Blueprint([*base.blocks.values(), split, *moves])
    return joiner.recipe.with_base(with_linked(base, split, sorted(counts)) if counts else base)


def warn_of_another_year(recipe: Recipe, strata: Strata, time_unit: str | None) -> None:
    expected = _IN_A_YEAR.get((time_unit or "").lower().removesuffix("s"))
    if expected and strata.year and not 0.9 < (year := present_value(strata.year)) / expected < 1.1:
        recipe.warn(
            f"The model's time is in {time_unit}, but {strata.name!r} ages people as if a year had "
            f"{year:g} of them. Give Strata.ages year={expected}."
        )


def refuse_idle_options(recipe: Recipe, expansion: Expansion) -> None:
    """Say so if the newest strata have a matrix or an infectiousness that comes to nothing."""
    split = recipe.splits[-1]
    infections = [flow for flow in recipe.base.flows.values() if infects(flow)]
    for option in (option for axis, option in expansion.idle if axis == split.axis):
        if option == "mixing":
            ends = [whole_of(end).name for flow in infections for end in flow.consumes]
            problem = f"The mixing matrix of {split.axis!r} would do nothing: no Infection "
            if not any(map(split.divides, ends)):
                raise ModelError(f"{problem}starts from a compartment that is divided.")
            recipe.warn(
                f"{problem}of the divided is driven by the divided. A constant hazard, or a shared "
                "vector or reservoir, is not mixed. Divide what carries the infection too, or give "
                "each stratum's exposure with values=."
            )
            continue
        used = recipe.base.depends_on(flow.formula for flow in infections)
        problem = (
            f"The infectiousness of {split.axis!r} would do nothing: no Infection depends on a "
            "divided compartment that is marked infected."
        )
        if not any(split.divides(n) and getattr(b, "infected", False) for n, b in used.items()):
            raise ModelError(problem)
        recipe.warn(problem.replace("depends on", "is driven by"))


def with_stages(joiner: Joiner, selector: object, count: object, exits: object) -> Recipe:
    members = joiner.final.select(selector, "compartment", Compartment)
    stages = range(as_count(count, f"The number of stages of {selector!r}"))
    if any(is_stage(label) for member in members for label in split_name(member.name)[1]):
        raise ModelError(f"{selector!r} has stages already.")
    chosen = joiner.places([selector], "compartment", Compartment)
    timed = _exits(joiner, chosen, exits)
    if len(stages) == 1:
        return joiner.recipe
    warn_of_formulae(joiner.recipe, [joiner.base.flows[place.root] for place in timed])
    first = tuple(float(at == 0) for at in stages)
    split = Split(
        _unused_axis(joiner.base, f"stages of {chosen[0]}"),
        tuple(stage_label(at + 1) for at in stages),
        tuple(chosen),
        first,
        births=first,
        exits=tuple(timed),
    )
    return joiner.recipe.with_base(Blueprint([*joiner.base.blocks.values(), split]))


def with_fixed_stay(joiner: Joiner, selector: object, exits: object, spread: bool) -> Recipe:
    chosen = joiner.places([selector], "compartment", Compartment)
    timed = _exits(joiner, chosen, exits)
    if not timed:
        return joiner.recipe
    warn_of_formulae(joiner.recipe, [joiner.base.flows[place.root] for place in timed])
    name = joiner.base.unused_name(f"stay in {str(chosen[0]).replace('[', ' ').rstrip(']')}")
    stay = Stay(name, tuple(chosen), tuple(timed), bool(spread))
    return joiner.recipe.with_base(Blueprint([*joiner.base.blocks.values(), stay]))


def _exits(joiner: Joiner, chosen: list[Place], named: object) -> list[Place]:
    """The flows that end a stay: those that lead somewhere, or else all that leave.

    An infection is none of them unless it is named: it strikes at any stage.
    """
    base, made = joiner.base, joiner.recipe.made
    if chosen[0].root in base.levels:
        raise ModelError(f"{chosen[0].root!r} is a level, so nobody stays in it.")
    leaving: dict[str, list[Flow]] = {place.root: [] for place in chosen}
    for flow in map(netted, base.flows.values()):
        if len(flow.consumes) == 1 and not (is_internal(flow) or survivors_of(flow)):
            [source] = flow.consumes
            if per_head(flow.formula, source) is not None:
                leaving.get(place_of(source).root, []).append(flow)
    if named is not None:
        exits = joiner.places(names_in(named), "flow", Flow)
        for place in exits:
            joiner.refuse_derived(place.root)
        if others := {p.root for p in exits} - {f.name for fs in leaving.values() for f in fs}:
            raise ModelError(f"{min(others)!r} does not leave the compartment at a rate per head.")
        return exits
    contacts, exits = Contacts(base), []
    for name, flows in leaving.items():
        if not flows:
            raise ModelError(
                f"Nothing leaves {name!r} at a rate per head, so it has no dwell time."
            )
        clocks = [
            flow
            for flow in flows
            if not (flow.infects or flow.name in contacts.forces)
            and not contacts.drivers.vanishes(per_head(flow.formula, *flow.consumes) or ZERO)
        ]
        if not clocks:
            joiner.recipe.warn(
                f"Only infection takes anyone out of {name!r}, and it strikes at any stage, so the "
                f"stages change nothing. To time the stay by it, give exits=[{flows[0].name!r}]."
            )
        clocks = [flow for flow in clocks if flow.produces] or clocks
        added = [flow.name for flow in clocks if made.get(flow.name) not in (None, made.get(name))]
        if 0 < len(added) < len(clocks):
            joiner.recipe.warn(
                f"{listed(added)}, from an intervention, is taken to end the stay in {name!r}, and "
                "so acts only on the last stage. Name the flows that do end it with exits=; any "
                "other acts on every stage."
            )
        elif deaths := _doubtful_deaths(base, contacts, clocks, flows):
            rest = [flow.name for flow in flows if flow not in deaths and not flow.infects]
            joiner.recipe.warn(
                f"The stay in {name!r} is taken to end by {listed(f.name for f in clocks)}, so "
                f"nobody leaves by {listed(f.name for f in deaths)} before its end. If that is "
                f"meant, give exits={[flow.name for flow in clocks]}. For a death that goes on "
                "throughout the stay, leave it out, as in "
                f"exits={rest or [clocks[-1].name]}."
            )
        exits += [Place(flow.name) for flow in clocks]
    return exits


def _doubtful_deaths(
    base: Blueprint, contacts: Contacts, clocks: list[Flow], leaving: list[Flow]
) -> list[Flow]:
    """Those of the default exits that may be meant as deaths, since there is another way out."""
    shape, ends = contacts.forms.shape, set(sinks(base))

    def fate(flow: Flow) -> object:
        return set(map(family_of, flow.produces)), shape(
            per_head(flow.formula, *flow.consumes) or ZERO
        )

    def has_rival(flow: Flow) -> bool:
        own = dict(place_of(*flow.consumes).pins)
        return any(
            all(own.get(axis, label) == label for axis, label in place_of(*other.consumes).pins)
            for other in leaving
            if other is not flow and not other.infects
        )

    others = set(contacts.drivers.susceptible) - {whole_of(*f.consumes).name for f in leaving}  # type: ignore[call-overload]
    background = [
        fate(flow)
        for flow in base.flows.values()
        if len(flow.consumes) == 1
        and whole_of(*flow.consumes).name in others
        and all(whole_of(end).name in ends and not end.infected for end in flow.produces)
    ]
    rivals = [flow for flow in clocks if has_rival(flow)]
    shared = [flow for flow in rivals if fate(flow) in background]
    return shared or [flow for flow in rivals if len(rivals) > 1 and not flow.produces]


def _unused_axis(base: Blueprint, name: str) -> str:
    candidates = (f"{name}_{n}" if n > 1 else name for n in itertools.count(1))
    return next(axis for axis in candidates if f"<{axis}>" not in base.blocks)


def _compartments(joiner: Joiner, selectors: tuple[str, ...] | None) -> list[Place]:
    """Those that some names of compartments or populations stand for; by default, all."""
    compartments = joiner.base.compartments
    if selectors is None:
        return [Place(name) for name in compartments if name not in joiner.base.levels]
    found = []
    for selector in selectors:
        group = [Place(name) for name, c in compartments.items() if c.population == selector]
        found += group or joiner.places([selector], "compartment", Compartment)
    for name, like in joiner.recipe.copies.items():  # what was added like one of them goes with it
        found += [Place(name, place.pins) for place in found if place.root == like]
    # A level goes with its people, named or not.
    return [place for place in dict.fromkeys(found) if place.root not in joiner.base.levels]


def _by_parameter(joiner: Joiner, rows: Mapping[str, ByStratum]) -> FrozenMap[Place, ByStratum]:
    return FrozenMap(
        (place, row)
        for selector, row in rows.items()
        for place in joiner.places([selector], "parameter", Parameter)
    )


def _counts(
    joiner: Joiner, strata: Strata, divided: list[Place]
) -> Iterator[tuple[Place, ByStratum]]:
    """Counts for a compartment that has strata already are spread as it now stands."""
    for selector, row in strata.initial.items():
        group = joiner.final.select(selector, "compartment", Compartment)
        if isinstance(group[0], Level):
            yield from ((joiner.expansion.place(member.name), row) for member in group)
            continue
        sizes = [present_value(joiner.now(member.name).initial) for member in group]
        if not any(sizes):
            sizes = [float(not is_later_stage(member.name)) for member in group]
        for member, size in zip(group, sizes, strict=True):
            place = joiner.expansion.place(member.name)
            if not any(each.covers(place) for each in divided):
                raise ModelError(f"{member.name!r} has initial counts, but only= leaves it out.")
            yield place, tuple(count * (size / (sum(sizes) or 1)) for count in row)
