"""The model: an immutable value whose methods hand the work to the layers below.

Analyses are imported where they are used, so that a first simulation need not wait for them.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self, cast

import attrs

from compartmental.analysis.runs.run import Run
from compartmental.analysis.scenarios.difference import Difference
from compartmental.blocks.block import Block, FrozenMap, name_of
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Value
from compartmental.blocks.flows import Flow
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import Compartment, Observable, Parameter
from compartmental.blocks.strata import Strata
from compartmental.details import Details
from compartmental.edits import editing
from compartmental.edits.add_compartment import with_compartment
from compartmental.edits.joining import Joiner, stand_in
from compartmental.edits.stages import with_stages
from compartmental.edits.stratifying import stratify
from compartmental.engine.trajectory import (
    DEFAULT_POINTS,
    Engine,
    Request,
    Trajectory,
    make_request,
)
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.values import assign
from compartmental.errors import ModelError, RunWarning
from compartmental.files import PathLike, write_file
from compartmental.intervention import Intervention, warn_of_unused_window
from compartmental.memory import collector_paused
from compartmental.network.blueprint import Blueprint, flatten, same_block
from compartmental.network.linking import with_given
from compartmental.render.layout import Layout

if TYPE_CHECKING:
    from compartmental.analysis.checks.report import CheckReport, Outcome
    from compartmental.analysis.equilibria.bifurcation_diagram import Bifurcation
    from compartmental.analysis.equilibria.equilibrium import Equilibria
    from compartmental.analysis.fitting.result import Fit
    from compartmental.analysis.r0.result import NextGeneration
    from compartmental.analysis.runs.ensemble import Ensemble
    from compartmental.analysis.summary import Analysis
    from compartmental.analysis.sweeps.elasticities import Elasticities
    from compartmental.analysis.sweeps.indices import Sensitivity
    from compartmental.analysis.sweeps.sweep import Sweep
    from compartmental.engine.workers import Progress
    from compartmental.measures import Incidence, Measure
    from compartmental.render.diagram import Diagram


Names = str | Block | Iterable[str | Block]


class Model:
    """A compartmental model. It never changes: every edit returns a new one.

    Args:
        name: Its title in reports and plots.
        blocks: Flows, events, observables and claims, in any nesting of lists. Compartments,
            parameters and forcing functions are found through them; list them to set their order.
        horizon: How long it runs by default.
        time_unit: Such as `"days"`, for the axes of plots.
        source: Where it was published.
        notes: What a reader should know, such as which values are not the source's.
        layout: How its diagram is drawn by default.
    """

    _system: System
    _given: Given
    _details: Details

    def __init__(
        self,
        name: str,
        blocks: Iterable[Any],
        *,
        horizon: float | None = None,
        time_unit: str | None = None,
        description: str = "",
        source: str = "",
        notes: Iterable[str] = (),
        layout: Layout | None = None,
    ) -> None:
        details = Details(name, horizon, time_unit, description, source, notes, layout or Layout())
        system = _assembled(Blueprint(flatten(blocks)))
        vars(self).update(_system=system, _given=system.defaults, _details=details)

    # What it holds

    @property
    def name(self) -> str:
        return self._details.name

    @property
    def horizon(self) -> float | None:
        return self._details.horizon

    @property
    def time_unit(self) -> str | None:
        return self._details.time_unit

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
        """A read-only `networkx.MultiDiGraph`: a node per compartment, and edges keyed by flow.

        A node's `changes` maps every flow that touches it, births and deaths too, to the amount.
        """
        return self._written.graph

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

    @property
    def initial(self) -> dict[str, float]:
        """Every initial value as a number."""
        return dict(zip(self._system.states, self._system.initial_state(self._given), strict=True))

    def __getitem__(self, name: str) -> Any:
        """Any block, by name. For strata, one that stands for them all when building blocks."""
        blocks = self._written.blueprint.select(name)
        return blocks[0] if len(blocks) == 1 else stand_in(blocks, name)

    def select(self, selector: str) -> list[Any]:
        """Every block that a name stands for, such as `"I"` in each stratum."""
        return self._written.blueprint.select(selector)

    def unused_name(self, name: str) -> str:
        """The name itself if it is free, or else with a number added, as in `"V_2"`."""
        return self._system.blueprint.unused_name(name)

    def __contains__(self, name: str | Block) -> bool:
        blueprint = self._system.blueprint
        text = name_of(name)
        return text in blueprint.blocks or bool(blueprint.names.matching(text))

    __iter__ = None  # or Python would try to iterate through __getitem__

    # New values

    def with_values(self, values: Mapping[Any, Value] | None = None, /, **named: Value) -> Self:
        """Change parameters: `with_values(beta=0.4)`, or with a mapping for any name."""
        return self._with(*assign(self._system, self._given, Parameter, _merged(values, named)))

    def with_initial(self, values: Mapping[Any, Value] | None = None, /, **named: Value) -> Self:
        """Change initial values: `with_initial(I=5)`."""
        return self._with(*assign(self._system, self._given, Compartment, _merged(values, named)))

    def with_details(self, **details: Any) -> Self:
        """Change `name`, `horizon`, `time_unit`, `description`, `source`, `notes` or `layout`."""
        return self._with_details(self._details.updated(details))

    # Variants

    def __add__(self, other: Any) -> Self:
        """Add a block, a list of blocks or another model. Blocks join by name."""
        if isinstance(other, Intervention):
            return self.apply(other)
        if isinstance(other, Model):
            merged = editing.merge(self._written.blueprint, other._written.blueprint)
            return self._edited(merged)._with_details(self._details.joined(other._details))
        return self._edited(editing.add(self._joiner(), flatten(other)))

    def without(self, *names: Names) -> Self:
        """Remove blocks, and the parameters that only they used.

        A compartment takes its flows with it, and counts as zero in what is left.
        """
        selectors = [name for group in names for name in names_in(group)]
        return self._edited(editing.without(self._written.blueprint, selectors))

    def replace(self, name: str | Block, new: Any) -> Self:
        """Put an expression in the place of a named quantity, or other flows in that of a flow.

        The new one may use the old: `replace("b", Seasonal("season", model["b"], 0.5, 365))`.
        """
        return self._edited(editing.replace(self._joiner(), name, new))

    def scale(self, names: Names, factor: Value) -> Self:
        """Multiply flows, or every use of parameters, by a number or an expression."""
        return self._edited(editing.scale(self._joiner(), names, factor))

    def rename(self, names: Mapping[Any, str] | None = None, /, **named: str) -> Self:
        """Rename blocks. A flow's default name follows its ends: "S->I" becomes "Sh->I"."""
        return self._edited(*editing.rename(self._written.blueprint, _merged(names, named)))

    def with_stages(self, name: str | Block, stages: int, *, exits: Names | None = None) -> Self:
        """Give a compartment an Erlang dwell time with the same mean. All start in stage 1.

        Args:
            exits: The flows that end the stay. By default they are those that lead to another
                compartment, if any do. The others, such as deaths, act on every stage.
        """
        return self._edited(with_stages(self._written.blueprint, name, stages, exits))

    def with_compartment(
        self,
        new: Compartment,
        *,
        like: str | Block,
        infectious_as: str | Block | None = None,
        infectiousness: Value = 1.0,
    ) -> Self:
        """Add a compartment to the population of another, as for the vaccinated or the treated.

        It gets the strata, moves, deaths and births of `like`, and joins every claim and every
        sum, such as `S + I + R`, that adds `like` to other compartments.

        Args:
            infectious_as: A compartment beside which it drives infection.
            infectiousness: How strongly, relative to that one.
        """
        joiner = self._joiner()
        return self._edited(with_compartment(joiner, new, like, infectious_as, infectiousness))

    @collector_paused()
    def stratify(self, strata: Strata, *, only: Names | None = None) -> Self:
        """Divide compartments among strata. `only` is the same as that of `Strata`."""
        return self._edited(stratify(self._joiner(), strata, only))

    def apply(self, *interventions: Intervention | Iterable[Intervention]) -> Self:
        """Apply interventions, one after another."""
        model: Any = self
        for each in interventions:
            if isinstance(each, list | tuple):
                model = model.apply(*each)
            elif not isinstance(each, Intervention):
                raise ModelError(f"apply takes instances of Intervention, but got {each!r}.")
            elif isinstance(changed := each.apply(model), Model):
                warn_of_unused_window(each, model, changed)
                model = changed
            else:
                raise ModelError(f"{type(each).__name__}.apply must return the new model.")
        return cast(Self, model)

    def diff(self, other: Model) -> Difference:
        """What `other` adds to this model, removes from it and changes in it."""
        return Difference(self._written.blueprint, other._written.blueprint, other.layout)

    # Equations and pictures

    def equations(self, *, expand: bool = True) -> dict[str, Any]:
        """Each compartment's rate of change as a SymPy expression, in symbols named as the blocks.

        Observables and forcing functions are written out in full, unless `expand` is false.
        """
        from compartmental.equations.symbolic import equations

        return equations(self._written, expand=expand)

    def jacobian(self) -> Any:
        """The exact Jacobian as a SymPy matrix, in the order of `compartments`."""
        from compartmental.equations.symbolic import jacobian

        return self._written.cached(jacobian)

    def stoichiometry(self) -> Any:
        """The net change of each compartment (row) by each flow (column), as a SymPy matrix."""
        from compartmental.equations.symbolic import stoichiometry

        return self._written.cached(stoichiometry)

    def derivatives_at(self, state: Mapping[str, float] | None = None, time: float = 0) -> Array:
        """The right-hand side as numbers, at the initial state with any changes in `state`."""
        from compartmental.engine.points import derivatives_at

        return derivatives_at(self._system, self._given, state, time)

    def jacobian_at(self, state: Mapping[str, float] | None = None, time: float = 0) -> Array:
        """The exact Jacobian as numbers, at the initial state with any changes in `state`."""
        from compartmental.engine.points import jacobian_at

        return jacobian_at(self._system, self._given, state, time)

    def latex(self) -> str:
        """The equations as an `align*` environment, which needs `amsmath`."""
        from compartmental.render.equations import latex

        return latex(self._written)

    def diagram(self, **layout: Any) -> Diagram:
        """The flow diagram. Keywords are the fields of `Layout`, such as `labels=False`."""
        from compartmental.render.diagram import draw

        return draw(self._written, self.layout._updated(layout))

    def report(self, path: PathLike, *, until: float | None = None) -> Path:
        """Write one self-contained HTML page: diagram, equations, tables, checks and plots."""
        from compartmental.analysis.report import report_page

        return write_file(path, report_page(self, self._written, until))

    def to_sbml(self, path: PathLike) -> Path:
        """Store the model as SBML Level 3 Version 2, which `read_sbml` and other tools open."""
        from compartmental.formats.sbml.writer import to_sbml

        return write_file(path, to_sbml(self._written.blueprint, self._details.stored()))

    # Answers

    def simulate(
        self,
        until: float | None = None,
        *,
        times: Iterable[float] | None = None,
        points: int = DEFAULT_POINTS,
        start: float = 0.0,
        rtol: float | None = None,
        atol: float | None = None,
        engine: Engine = "auto",
    ) -> Run:
        """Solve the equations from the initial state at `start` to `until`, or to the horizon.

        Args:
            times: The output times, in order. By default there are `points`, evenly spaced.
            rtol: The error allowed in each step, relative to each compartment. The defaults aim
                at a result that is right to a millionth.
            atol: The error allowed in each step, however small a compartment is.
        """
        if until is None and times is None:
            until = self.horizon
        request = make_request(until, times, start, rtol, atol, engine, points)
        run = self._run(request)
        for message in run.warnings:
            warnings.warn(message, RunWarning, stacklevel=2)
        return run

    def sample(
        self,
        replicates: int,
        until: float | None = None,
        *,
        times: Iterable[float] | None = None,
        points: int = 101,
        start: float = 0.0,
        seed: int | None = None,
        method: str = "exact",
        keep: Names | None = None,
        executor: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Ensemble:
        """Run the model stochastically, with each flux as the rate of its jumps.

        Times are as for `simulate`, and `executor`, `threads` and `progress` as for `sweep`.

        Args:
            method: `"exact"`, or `"tau"` for tau-leaping, which is quicker with large counts.
            keep: The quantities that will be asked for, to save memory. By default, all.
        """
        from compartmental.analysis.runs.sampling import sample

        until = self.horizon if until is None and times is None else until
        request = make_request(until, times, start, points=points)
        return sample(
            self._system, self._given, request, replicates, method=method, seed=seed, keep=keep,
            executor=executor, threads=threads, progress=progress,
            labels=(self.name, self.time_unit),
        )  # fmt: skip

    def check(self) -> CheckReport:
        """Prove or refute positivity and the `Conserved` claims, and find what is conserved."""
        from compartmental.analysis.checks.checking import check

        return check(self._written, self._written.defaults)

    def r0(
        self,
        *,
        infected: Names | None = None,
        new: Names | None = None,
        at: Mapping[str, float] | None = None,
        time: float = 0.0,
    ) -> float:
        """The basic reproduction number. The arguments are those of `next_generation`."""
        return self.next_generation(infected=infected, new=new, at=at, time=time).r0

    def next_generation(
        self,
        *,
        infected: Names | None = None,
        new: Names | None = None,
        at: Mapping[str, float] | None = None,
        time: float = 0.0,
    ) -> NextGeneration:
        """The next-generation matrix, with R0, its formula, and notes on what was assumed.

        Args:
            infected: The compartments to count as infected, in place of those that are marked.
            new: The flows that make new infections. By default, each `Infection` and any flow that
                consumes an uninfected compartment.
            at: Levels to use in place of those of the disease-free state.
            time: When to freeze time-dependent terms.
        """
        from compartmental.analysis.r0.next_generation import next_generation

        return next_generation(self._system, self._given, infected, new, at, time)

    def equilibria(self, *, time: float = 0.0) -> Equilibria:
        """The non-negative steady states within the conserved totals, with their stability."""
        from compartmental.analysis.equilibria.finding import equilibria

        return equilibria(self._system, self._given, time)

    def cooperativity(self, among: Names | None = None) -> Outcome:
        """Prove or refute that no compartment ever slows another's growth, for any values.

        Args:
            among: The compartments of a subsystem. The others are held at any level.
        """
        from compartmental.analysis.equilibria.lyapunov import cooperativity

        return cooperativity(self._written, self._written.defaults, among)

    def bifurcation(
        self, parameter: str | Block, between: Iterable[float], *, time: float = 0.0
    ) -> Bifurcation:
        """Follow the equilibria as a parameter crosses a range, and find where they change."""
        from compartmental.analysis.equilibria.bifurcation import bifurcation

        return bifurcation(self._system, self._given, parameter, between, time)

    def elasticities(
        self, measure: Measure, parameters: Names | None = None, *, until: float | None = None
    ) -> Elasticities:
        """The relative change in a measure per relative change in each parameter.

        What is derived from a parameter moves with it. `parameters` may name initial values too.
        """
        from compartmental.analysis.sweeps.local_sensitivity import elasticities

        return elasticities(self, measure, parameters, until)

    def threshold(
        self,
        parameter: str | Block,
        measure: Measure,
        equals: float = 1.0,
        *,
        between: Iterable[float],
        until: float | None = None,
    ) -> float:
        """The value of a parameter, or an initial value, at which a measure meets a level."""
        from compartmental.analysis.sweeps.local_sensitivity import threshold

        return threshold(self, parameter, measure, equals, between, until)

    def analyse(self, *, time: float = 0.0) -> Analysis:
        """R0 with its formula and elasticities, and the equilibria: whatever applies."""
        from compartmental.analysis.overview import analyse

        return analyse(self, time)

    def sweep(
        self,
        points: Any,
        measure: Measure | Sequence[Measure],
        *,
        until: float | None = None,
        start: float = 0.0,
        rtol: float | None = None,
        atol: float | None = None,
        engine: Engine = "auto",
        executor: Any = None,
        threads: int | None = None,
        progress: Progress = None,
    ) -> Sweep:
        """Measure the model at many values of its parameters or initial values.

        A point that fails gives NaN, with its reason in `failures`.

        Args:
            points: `{name: values}` for every combination, or a table with a row for each point:
                a DataFrame or a list of mappings.
            executor: Any `concurrent.futures` executor or a Dask client, in place of threads.
            threads: How many. By default, one for each core.
            progress: Whether to show a bar, or a function to call with (done, total). By default,
                slow work on a terminal has a bar.
        """
        from compartmental.analysis.sweeps.sweeping import sweep

        options = {"start": start, "rtol": rtol, "atol": atol, "engine": engine}
        return sweep(self, points, measure, until, executor, threads, progress, options)

    def sensitivity(
        self,
        measure: Measure,
        method: str = "sobol",
        *,
        samples: int = 1024,
        seed: int | None = None,
        parameters: Any = None,
        **options: Any,
    ) -> Sensitivity:
        """Which parameters drive a measure, when each is uniform over its typical range.

        Args:
            method: `"sobol"` or `"morris"`, which need the `sensitivity` extra, or `"prcc"`.
            samples: For Sobol, the base sample, rounded up to a power of two; for Morris, the
                number of paths; for PRCC, the number of runs.
            parameters: Names, or `{name: (low, high)}`. By default, all with a typical range.
            options: Passed to `sweep`, such as `until` and `executor`.
        """
        from compartmental.analysis.sweeps.global_sensitivity import sensitivity

        return sensitivity(self, measure, method, samples, seed, parameters, options)

    def fit(
        self,
        data: Any,
        *,
        time: str,
        observe: Mapping[str, str | Block | Incidence],
        free: Names | Mapping[Any, Any],
        noise: str | Mapping[str, str] = "normal",
        start: Any = None,
        bounds: Mapping[Any, Any] | None = None,
        log: bool | Names = True,
        starts: int = 8,
        seed: int | None = 0,
        profile: bool = False,
        max_steps: int = 200,
        progress: Progress = None,
    ) -> Fit:
        """Fit parameters and initial values to data, by maximum likelihood.

        Args:
            data: A DataFrame, a mapping of columns, or a path for `read_table`.
            time: The column of times: numbers, calendar years or dates.
            observe: `{column: name}`. A quantity is compared at each time. A flow, or an
                `Incidence`, is counted over the interval that ends at each time.
            free: What to fit, or `{name: (low, high)}` to give `bounds` too.
            noise: `"normal"`, `"relative"`, `"poisson"` or `"negative_binomial"`; or one by column.
            start: The data's time at which the model starts, at its own time 0. By default it is 0
                for times that count from there, and the first time for years and dates.
            log: Whether, or which, positive values are fitted on a logarithmic scale.
            starts: How many starting points: the model's values, and others drawn by `seed`.
            profile: Whether `intervals` come from the profile likelihood.
        """
        from compartmental.analysis.fitting.fit import fit
        from compartmental.analysis.fitting.unknowns import Unknowns

        return fit(
            self, data, time=time, observe=observe, unknowns=Unknowns(self, free, bounds, log),
            noise=noise, start=start, starts=starts, seed=seed, profile=profile, patience=max_steps,
            progress=progress,
        )  # fmt: skip

    # Being a value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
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

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_written"}

    def __repr__(self) -> str:
        blueprint = self._system.blueprint
        return (
            f"<Model {self.name!r}: {len(blueprint.compartments)} compartments, "
            f"{len(blueprint.flows)} flows, {len(blueprint.parameters)} parameters>"
        )

    @cached_property
    def _written(self) -> System:
        """The system with this model's values written into its blocks, made only when needed."""
        blueprint = with_given(self._system, self._given)
        return self._system if blueprint is self._system.blueprint else System(blueprint)

    def _run(self, request: Request) -> Run:
        trajectory = Trajectory(self._system, self._given, request)
        return Run(trajectory, self._details.name, self._details.time_unit, _reproduction_along)

    def _joiner(self) -> Joiner:
        return Joiner(self._written.blueprint, self._system.blueprint)

    @collector_paused()
    def _edited(self, blueprint: Blueprint, renamed: Mapping[str, str] | None = None) -> Self:
        system = _assembled(blueprint)
        return self._with(
            system, system.defaults, self._details.following(blueprint, renamed or {})
        )

    def _with_details(self, details: Details) -> Self:
        return self._with(self._system, self._given, details)

    def _with(self, system: System, given: Given, details: Details | None = None) -> Self:
        model = object.__new__(type(self))
        vars(model).update(_system=system, _given=given, _details=details or self._details)
        return model


def read_sbml(path: PathLike) -> Model:
    """Read SBML Level 2 or 3 into ordinary blocks. Needs the `sbml` extra.

    A species becomes a compartment that holds its amount. A feature that cannot be simulated
    rightly raises a `ModelError` that names it.
    """
    from compartmental.formats.sbml.reader import read_blocks

    blocks, details = read_blocks(path)
    return Model(blocks=blocks, **Details.restored(details))


def _assembled(blueprint: Blueprint) -> System:
    if not blueprint.compartments:
        raise ModelError("A model needs at least one compartment: give it some flows.")
    system = System(blueprint)
    system.validate(system.defaults)
    return system


def _merged(values: Mapping[Any, Any] | None, named: dict[str, Any]) -> Mapping[Any, Any]:
    if values is None:
        return named
    if not hasattr(values, "items"):
        raise ModelError(f"Give values as name=value or in a mapping, but got {values!r}.")
    return {**dict(values.items()), **named}


def _reproduction_along(*arguments: Any) -> Array:
    from compartmental.analysis.r0.next_generation import along

    return along(*arguments)
