"""The core of a model: what was said, the equations that follow, their values, and a run.

`restructuring.py` adds further edits to this, and `Model` the analyses. Those take a core, and
reach what they need of it through the functions at the end of this file.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeAlias, TypeVar

import attrs

from compartmental import mistaken_years
from compartmental.analysis.equilibria.stages import steady_stages
from compartmental.analysis.runs.run import Run
from compartmental.blocks.block import Block, altered, name_of
from compartmental.blocks.expressions import Value, as_number
from compartmental.blocks.marks import Place, names_in
from compartmental.blocks.quantities import Compartment, Parameter, as_static
from compartmental.contents import Contents
from compartmental.dates import Calendar, Moment
from compartmental.details import Details, Settling
from compartmental.directions import directions_of, with_start
from compartmental.edits import adding, editing
from compartmental.edits.assigning import follows_shares, with_assigned
from compartmental.edits.dating import on_calendar
from compartmental.edits.expanding import expand
from compartmental.edits.joining import Joiner, Unplaceable
from compartmental.edits.recipe import Recipe
from compartmental.engine.restarting import Stated
from compartmental.engine.trajectory import (
    DEFAULT_POINTS,
    Engine,
    Request,
    Trajectory,
    make_request,
)
from compartmental.engine.variational.solving import Sensitivities
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.values import Settable, assign
from compartmental.errors import ModelError, ModelWarning, RunWarning, listed, warn
from compartmental.history import History, recorded
from compartmental.memory import collector_paused
from compartmental.network.blueprint import Blueprint, flatten, same_block
from compartmental.render.layout import Layout
from compartmental.starts import read_source, without_dust

if TYPE_CHECKING:
    from compartmental.render.flowchart.subject import Source

Names = str | Block | Iterable[str | Block]
AnyModel: TypeAlias = Any
"""A `Model`, where it is passed to or from users' code by a module that lies below it."""
M = TypeVar("M", bound="Core")
_UNSETTLED = Settling()


class Core(Contents):
    """What a model holds, with the edits that make another, and a run."""

    _history: History | None = None

    def __init__(
        self,
        name: str,
        blocks: Iterable[Any],
        *,
        horizon: Moment | None = None,
        time_unit: str | None = None,
        description: str = "",
        source: str = "",
        notes: Iterable[str] = (),
        layout: Layout | None = None,
        start_date: str | dt.date | None = None,
    ) -> None:
        about = description, source, notes, layout or Layout()
        details = Details(name, horizon, time_unit, *about, start_date=start_date)
        recipe = adding.first_recipe(flatten(blocks))
        vars(self).update(vars(_assembled(type(self), recipe, details)))

    @property
    def initial(self) -> dict[str, float]:
        """Every initial value as a number. After `at_equilibrium`, the state that it starts at."""
        return initial_of(self, 0.0)

    # New values

    @recorded
    def with_values(self, values: Mapping[Any, Value] | None = None, /, **named: Value) -> Self:
        """Change parameters: `with_values(beta=0.4)`, or with a mapping for any name."""
        given = merged(values, named)
        return self._traced(self._assigned(Parameter, given), given)

    @recorded
    def with_initial(self, values: Any = None, /, **named: Value) -> Self:
        """Change initial values: `with_initial(I=5)`.

        Args:
            values: A mapping, an equilibrium, a run (for its last state), or a row of its table.
        """
        system, given = self._system, self._given
        found, is_whole, has_a_past, unstaged, is_row = read_source(system, given, values)
        named = without_dust(system, given, named)
        if is_whole:
            model = with_settling(self, None)._assigned(Compartment, found)
            model = model._spread()._staged_steadily(unstaged) if has_a_past else model
            model = with_a_past(model, has_a_past and not is_row)
            return model._assigned(Compartment, named) if named else model
        found |= named
        if (settling := self._details.settling) is None:
            return self._traced(self._assigned(Compartment, found), found)
        if formulas := assign(system, given, Compartment, found)[1]:
            raise ModelError(
                f"After at_equilibrium, an initial value must be a number, but {listed(formulas)} "
                "would follow a formula. Give it before at_equilibrium, or set it with an Event."
            )
        widest = sorted(found, key=lambda name: -len(system.blueprint.select(name)))
        numbers = {name_of(name): as_number(found[name], "An initial value") for name in widest}
        return with_settling(self, settling.setting(numbers))

    @recorded
    def at_equilibrium(self, *, time: Moment | None = None, period: float | None = None) -> Self:
        """Start every run at the stable state that the initial values lead to.

        It is found anew after each change of values and each edit, with the rates as they are just
        before the run starts. So an intervention with `start=0` acts on the settled baseline. A
        later `with_initial` changes the compartments that it names, once the model has settled.

        Args:
            time: When to freeze time-dependent terms, in place of just before the start.
            period: That of the seasons, to start on the cycle that the model settles into.

        Raises:
            SolverError: If no stable state is found.
        """
        from compartmental.analysis.equilibria.starting import other_rests

        has_a_past = starts_from_a_state(self)
        settling = Settling(calendar_of(self).time(time), period, has_a_past=has_a_past)
        model = with_settling(self, settling)._spread()
        ready_at(model, 0.0)
        for doubt in other_rests(model._system, model._given, settling):
            warn(doubt, ModelWarning)
        return model

    @recorded
    def with_details(self, **details: Any) -> Self:
        """Change any keyword of `Model`, such as `name`, `horizon` or `start_date`.

        With another `start_date`, what was given as a date stays on that date.
        """
        model = self._with(_details=self._details.updated(details))
        if (calendar := calendar_of(model)) == calendar_of(self):
            return model
        recipe = self._committed().recipe
        dated = on_calendar(recipe, calendar)
        return model if dated is recipe else _assembled(type(self), dated, model._details)

    # More blocks

    @recorded
    def __add__(self, other: Any) -> Self:
        """Add a block, a list of blocks or another model. Blocks join by name."""
        if not isinstance(other, Core):
            blocks = flatten(other)
            return self._edited(lambda joiner: adding.add(joiner, blocks))
        details = self._details.joined(other._details)

        def edit(joiner: Joiner) -> Recipe:
            theirs = other._committed()
            is_flat = bool(self._recipe.splits) and not joiner.recipe.splits
            return adding.merge(joiner, theirs.flattened() if is_flat else theirs)

        return self._with(_details=details)._edited(edit, known=other._expansion.doubts)

    # Running

    def simulate(
        self,
        until: Moment | None = None,
        *,
        times: Iterable[Moment] | None = None,
        points: int = DEFAULT_POINTS,
        start: Moment = 0.0,
        rtol: float | None = None,
        atol: float | None = None,
        engine: Engine = "auto",
        sensitivities: Names | None = None,
    ) -> Run:
        """Solve the equations from the initial state at `start` to `until`, or to the horizon.

        In a model with a `start_date`, each of these times may be a date.

        Args:
            times: The output times, in order. By default there are `points`, evenly spaced.
            rtol: The error allowed in each step, relative to each compartment. The defaults aim
                at a result that is right to a millionth.
            atol: The error allowed in each step, however small a compartment is.
            sensitivities: The parameters and initial values for `run.sensitivity`.
        """
        if until is None and times is None:
            until = self.horizon
        request = make_request(until, times, start, rtol, atol, engine, points, calendar_of(self))
        run = run_of(self, request, () if sensitivities is None else names_in(sensitivities))
        for message in run.warnings:
            warn(message, RunWarning)
        return run

    # Being a value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Core):
            return NotImplemented
        mine, theirs = self._written.blueprint.blocks, other._written.blueprint.blocks
        return (
            self._details == other._details
            and mine.keys() == theirs.keys()
            and all(same_block(block, theirs[name]) for name, block in mine.items())
        )

    def __hash__(self) -> int:
        return hash((self.name, frozenset(self._system.states)))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise attrs.exceptions.FrozenInstanceError

    def __delattr__(self, name: str) -> NoReturn:
        raise attrs.exceptions.FrozenInstanceError

    def __reduce__(self) -> tuple[Any, ...]:
        recipe = attrs.evolve(self._recipe, former={})
        return _unpickled, (type(self), recipe, self._details, self._given)

    def __repr__(self) -> str:
        blueprint = self._system.blueprint
        return (
            f"<Model {self.name!r}: {len(blueprint.compartments)} compartments, "
            f"{len(blueprint.flows)} flows, {len(blueprint.parameters)} parameters>"
        )

    def _committed(self) -> Joiner:
        """For an edit, which starts from the present values."""
        joiner, changed = self._joiner(), self._written.changed
        return joiner.on(with_assigned(joiner, changed)) if changed else joiner

    def _traced(self, edited: Self, selectors: Iterable[Any]) -> Self:
        """The edited model, knowing what an intervention changed in it, if one is being applied."""
        if not self._recipe.acting:
            return edited
        blocks = [block for each in selectors for block in self._system.blueprint.select(each)]
        roots = {self._expansion.place(block.name).root for block in blocks}
        return with_recipe(edited, editing.with_changes_traced(self._recipe, edited._recipe, roots))

    def _spread(self) -> Self:
        """With those in each fixed stay having come in steadily, as they have at an equilibrium."""
        base = self._recipe.base
        if all(stay.spread for stay in base.stays.values()):
            return self
        recipe = self._committed().recipe
        stays = {name: altered(stay, spread=True) for name, stay in recipe.base.stays.items()}
        spread = recipe.with_base(Blueprint((recipe.base.blocks | stays).values()))
        return _assembled(type(self), spread, self._details)

    def _stated(self) -> Stated:
        return Stated(self._system, self._given, (self._details.settling or _UNSETTLED).then)

    def _staged_steadily(self, wholes: Container[str]) -> Self:
        amounts = steady_stages(self._system, self._given, wholes) if wholes else {}
        return self._assigned(Compartment, amounts)

    def _assigned(self, kind: Settable, values: Mapping[Any, object]) -> Self:
        given, formulas = assign(self._system, self._given, kind, values)
        if kind is Compartment and (
            wholes := {
                name_of(name): as_static(value, "An initial value")
                for name, value in values.items()
                if follows_shares(self._recipe, name_of(name), self._written.changed)
            }
        ):
            rest = {name: x for name, x in values.items() if name_of(name) not in wholes}
            return self._edited(lambda joiner: with_assigned(joiner, wholes))._assigned(kind, rest)
        model = self._with(_given=given)
        if formulas:
            return model._edited(lambda joiner: with_assigned(joiner, formulas))
        self._system.validate(given)
        return model

    @collector_paused()
    def _edited(
        self,
        edit: Callable[[Joiner], Recipe],
        renamed: Mapping[str, str] | None = None,
        known: Iterable[str] = (),
    ) -> Self:
        joiner = self._committed()
        try:
            recipe = edit(joiner)
        except Unplaceable as cause:
            recipe = edit(joiner.flattened())
            recipe.warn(
                f"This edit treats {str(cause)!r} in a way that the undivided model cannot hold, "
                "so the strata are now kept only in the blocks' names, and later blocks inherit no "
                "mixing or births. Make this edit last, or make it before stratify."
            )
        model = _assembled(type(self), recipe, self._details)
        said = {*self._expansion.doubts, *known}
        for doubt in model._expansion.doubts if renamed is None else ():
            if doubt not in said:
                recipe.warn(doubt)
        model = model._with(
            _details=self._details.following(model._system.blueprint, renamed or {})
        )
        return model if self._details.settling is None else model._spread()

    def _with(self, **changes: Any) -> Self:
        model = object.__new__(type(self))
        vars(model).update(vars(self), **changes)
        vars(model).pop("_written", None)
        return model


def _assembled(kind: type[M], recipe: Recipe, details: Details) -> M:
    recipe = on_calendar(recipe, details.calendar)
    expansion = expand(recipe)
    if not expansion.blueprint.compartments:
        raise ModelError("A model needs at least one compartment: give it some flows.")
    system = System(expansion.blueprint)
    system.validate(system.defaults)
    parts = {"_recipe": recipe, "_expansion": expansion, "_system": system, "_details": details}
    return object.__new__(kind)._with(_given=system.defaults, **parts)


def _unpickled(kind: type[M], recipe: Recipe, details: Details, given: Given) -> M:
    return _assembled(kind, recipe, details)._with(_given=given)


def merged(values: Mapping[Any, Any] | None, named: dict[str, Any]) -> Mapping[Any, Any]:
    if values is None:
        return named
    if not hasattr(values, "items"):
        raise ModelError(f"Give values as name=value or in a mapping, but got {values!r}.")
    return {**dict(values.items()), **named}


# What analyses and interventions may ask of a model


def system_of(model: Core) -> System:
    return model._system


def given_of(model: Core) -> Given:
    return model._given


def calendar_of(model: Core) -> Calendar:
    return model._details.calendar


def settling_of(model: Core) -> Settling | None:
    return model._details.settling


def with_settling(model: M, settling: Settling | None) -> M:
    if settling is model._details.settling:
        return model
    return model._with(_details=attrs.evolve(model._details, settling=settling, has_a_past=False))


def starts_from_a_state(model: Core) -> bool:
    return (model._details.settling or model._details).has_a_past


def with_a_past(model: M, has_a_past: bool) -> M:
    return model._with(_details=attrs.evolve(model._details, has_a_past=has_a_past))


def start_of(model: Core, time: float) -> tuple[System, Given, tuple[str, ...]]:
    """What to solve for a run that starts at `time`, and any doubts about where it starts."""
    years = mistaken_years.of_model(model._system, model._given, calendar_of(model))
    if (settling := model._details.settling) is None:
        return model._system, model._given, years
    from compartmental.analysis.equilibria.starting import settled_start

    system, given, doubts = settled_start(model._system, model._given, settling, time)
    return system, given, (*doubts, *years)


def ready_at(model: Core, time: float) -> tuple[System, Given]:
    """The same, with a warning for each doubt."""
    system, given, doubts = start_of(model, time)
    for doubt in doubts:
        warn(doubt, ModelWarning)
    return system, given


def initial_of(model: Core, time: float) -> dict[str, float]:
    state = model._system.initial_state(start_of(model, time)[1])
    return dict(zip(model._system.states, state, strict=True))


def source_of(model: Core) -> Source:
    """For a diagram."""
    from compartmental.render.flowchart.subject import Source

    return Source(model._committed().recipe, model._expansion)


def recipe_of(model: Core) -> Recipe:
    return model._recipe


def places_of(model: Core) -> Mapping[str, Place]:
    return model._expansion.places


def history_of(model: Core) -> History | None:
    return model._history


def run_of(model: Core, request: Request, varied: Sequence[str] = ()) -> Run:
    """A run that keeps its warnings to itself."""
    system, given, doubts = start_of(model, request.start)
    trajectory = Trajectory(system, given, request)
    slopes = None
    if varied:
        slopes = sensitivities_of(model, request, directions_of(system, given, varied))
    calendar = calendar_of(model)
    run = Run(trajectory, model.name, calendar, places_of(model), [model._stated()], varied, slopes)
    run.warnings += doubts + mistaken_years.among([("this run", request.end)], calendar)
    return run


def sensitivities_of(
    model: Core, request: Request, directions: Array, integrated: tuple[str, ...] = ()
) -> Sensitivities:
    """A run, and how it changes as the model's values move along each of the directions."""
    system, given, _ = start_of(model, request.start)
    whole = with_start(model._system, model._given, settling_of(model), request.start, directions)
    return Sensitivities(system, given, request, whole, integrated)


def with_recipe(model: M, recipe: Recipe) -> M:
    """The model with another recipe, which is expanded unless it has the very same blocks."""
    if recipe.base is model._recipe.base:
        return model._with(_recipe=recipe)
    return _assembled(type(model), recipe, model._details)
