"""What a model holds, and the ways to look it up. `Core` adds the edits."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from compartmental.blocks.block import Block, FrozenMap, name_of
from compartmental.blocks.by_stratum import by_stratum
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Expression, Value, as_number
from compartmental.blocks.flows import Flow
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import Factor
from compartmental.blocks.quantities import Compartment, Observable, Parameter
from compartmental.blocks.strata import Strata
from compartmental.blocks.traversal import operations
from compartmental.dates import Moment
from compartmental.details import Details
from compartmental.edits.expanding import Expansion
from compartmental.edits.joining import Joiner, stand_in
from compartmental.edits.recipe import Recipe
from compartmental.equations.system import Given, System
from compartmental.equations.values import Written
from compartmental.network.graph import compartment_graph, network
from compartmental.render.layout import Layout


class Contents:
    """Holds a recipe, its expansion, the system of equations of that, and the present values."""

    _recipe: Recipe
    _expansion: Expansion
    _system: System
    _given: Given
    _details: Details

    @property
    def name(self) -> str:
        return self._details.name

    @property
    def horizon(self) -> float | None:
        return self._details.end

    @property
    def time_unit(self) -> str | None:
        return self._details.time_unit

    @property
    def start_date(self) -> dt.date | None:
        """The date of time 0, with its time of day if that is not midnight."""
        start = self._details.start_date
        return start.date() if start and start.time() == dt.time() else start

    def time_of(self, date: Moment) -> float:
        """The model's time at a date."""
        return as_number(self._details.calendar.time(date), "A time")

    def date_of(self, time: Any) -> Any:
        """The date at one of the model's times, or at each of several, as pandas holds them."""
        return self._details.calendar.dates(time)

    @property
    def description(self) -> str:
        return self._details.description

    @property
    def source(self) -> str:
        return self._details.source

    @property
    def notes(self) -> tuple[str, ...]:
        return self._details.notes

    @property
    def layout(self) -> Layout:
        return self._details.layout

    @property
    def graph(self) -> Any:
        """A new `networkx.MultiDiGraph`: a node per compartment, and edges keyed by flow.

        A node's `changes` maps every flow that touches it, births and deaths too, to the amount.
        """
        return compartment_graph(self._written.blueprint)

    @property
    def network(self) -> Any:
        """A new bipartite `networkx.DiGraph` of compartments and forcing functions, and flows.

        Each node has its `kind` and its `block`. An edge's `kind` is `"consumes"` or `"influences"`
        into a flow, and `"produces"` out of it. The first and the last have an `amount`.
        """
        return network(self._written.blueprint)

    @property
    def strata(self) -> Mapping[str, Strata]:
        """Each stratification, by name and in order."""
        return FrozenMap((s.axis, s.strata) for s in self._recipe.splits if s.strata is not None)

    @property
    def stages(self) -> Mapping[str, int]:
        """How many stages each compartment has, of those that were given any."""
        staged = [split for split in self._recipe.splits if split.strata is None]
        return FrozenMap((str(p), len(split.labels)) for split in staged for p in split.divided)

    @property
    def interventions(self) -> tuple[Any, ...]:
        """Those that were applied, in order."""
        return tuple(each.intervention for each in self._recipe.applied)

    @property
    def blocks(self) -> Mapping[str, Block]:
        return FrozenMap(self._written.blueprint.blocks)

    @property
    def compartments(self) -> Mapping[str, Compartment]:
        return self._written.blueprint.compartments

    @property
    def flows(self) -> Mapping[str, Flow]:
        return self._written.blueprint.flows

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self._written.blueprint.parameters

    @property
    def observables(self) -> Mapping[str, Observable]:
        return self._written.blueprint.observables

    @property
    def forcings(self) -> Mapping[str, Forcing]:
        return self._written.blueprint.forcings

    @property
    def events(self) -> Mapping[str, Event]:
        return self._written.blueprint.events

    @property
    def claims(self) -> Mapping[str, Conserved]:
        return self._written.blueprint.claims

    @property
    def values(self) -> dict[str, float]:
        """Every parameter as a number, with derived ones worked out."""
        return self._system.parameter_values(self._given)

    def __getitem__(self, name: str) -> Any:
        """Any block, by name. For strata, one that stands for them all when building blocks."""
        blocks = self._system.blueprint.select(name)
        if len(blocks) == 1:
            return self._written.of(blocks[0])
        return stand_in(self._joiner(), name, self._written.of)

    def select(self, selector: str) -> list[Any]:
        """Every block that a name stands for, such as `"I"` in each stratum."""
        return list(map(self._written.of, self._system.blueprint.select(selector)))

    def interventions_on(self, name: str) -> tuple[Any, ...]:
        """The interventions that added a block or scaled a part of it, in order."""
        blocks = self._system.blueprint.select(name)
        found = {self._recipe.made.get(self._expansion.place(block.name).root) for block in blocks}
        held = [x for block in blocks for x in block.expressions()]
        definitions = self._system.blueprint.definitions
        held += [
            definitions[n] for n in self._system.blueprint.depends_on(held) if n in definitions
        ]
        found |= {part.tag for part in operations(held) if isinstance(part, Factor)}
        return tuple(each.intervention for each in self._recipe.applied if each in found)

    def by_stratum(self, values: Mapping[Any, Value], others: Value | None = 0.0) -> Expression:
        """An expression with a value in each stratum, for rates and factors: `{"old": 0.5}`.

        Args:
            values: By label, or by a tuple of labels from several stratifications.
            others: The value in the strata that are not named. With None, all must be.
        """
        return by_stratum(self.strata, values, others, "A value")

    def unused_name(self, name: str) -> str:
        """The name itself if it is free, or else with a number added, as in `"V_2"`."""
        return self._system.blueprint.unused_name(name)

    def __contains__(self, name: str | Block) -> bool:
        blueprint = self._system.blueprint
        text = name_of(name)
        return text in blueprint.blocks or bool(blueprint.names.matching(text))

    __iter__ = None  # or Python would try to iterate through __getitem__

    @cached_property
    def _written(self) -> Written:
        return Written(self._system, self._given)

    def _joiner(self) -> Joiner:
        return Joiner(self._recipe, self._expansion, self._written)
