"""The model: an immutable value whose methods hand the work to the layers below.

Analyses are imported where they are used, so that a first simulation need not wait for them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from compartmental.analysis.scenarios.difference import Difference
from compartmental.applying import applied, revived
from compartmental.blocks.block import Block, name_of
from compartmental.blocks.expressions import Value
from compartmental.core import Names, calendar_of, ready_at, source_of, start_of, with_recipe
from compartmental.dates import Moment
from compartmental.details import Details
from compartmental.engine.trajectory import (
    Engine,
    make_request,
)
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.values import structure_at
from compartmental.erasing import warn_of_erasure
from compartmental.files import PathLike, write_file
from compartmental.history import recorded
from compartmental.intervention import Intervention
from compartmental.memory import collector_paused
from compartmental.render.layout import Layout
from compartmental.restructuring import Restructuring
from compartmental.settled import as_stored, for_storing

if TYPE_CHECKING:
    from compartmental.analysis.checks.report import CheckReport, Outcome
    from compartmental.analysis.equilibria.bifurcation_diagram import Bifurcation
    from compartmental.analysis.equilibria.equilibrium import Equilibria
    from compartmental.analysis.exploring.explorer import Explorer
    from compartmental.analysis.fitting.result import Fit
    from compartmental.analysis.inference.posterior import Posterior
    from compartmental.analysis.optimising.result import Optimum
    from compartmental.analysis.r0.result import NextGeneration
    from compartmental.analysis.runs.ensemble import Ensemble
    from compartmental.analysis.runs.series import StrataChoice
    from compartmental.analysis.summary import Analysis
    from compartmental.analysis.sweeps.elasticities import Elasticities
    from compartmental.analysis.sweeps.indices import Sensitivity
    from compartmental.analysis.sweeps.sweep import Sweep
    from compartmental.engine.progress import Progress
    from compartmental.measures import Cumulative, Incidence, Measure, Proportion, TimeCourse
    from compartmental.render.diagram import Diagram


class Model(Restructuring):
    """A compartmental model. It never changes: every edit returns a new one.

    Args:
        name: Its title in reports and plots.
        blocks: Flows, events, observables and claims, in any nesting of lists. Compartments,
            parameters and forcing functions are found through them; list them to set their order.
        horizon: How long it runs by default, or until which date.
        time_unit: Such as `"days"`. Dates and the times of data are converted to it.
        start_date: The date of time 0, such as `"2021-03-01"`. Any time may then be a date.
        source: Where it was published.
        notes: What a reader should know, such as which values are not the source's.
        layout: How its diagram is drawn by default.
    """

    def __add__(self, other: Any) -> Self:
        """Add a block, a list of blocks, an intervention or another model. Blocks join by name."""
        return self.apply(other) if isinstance(other, Intervention) else super().__add__(other)

    @recorded
    def apply(self, *interventions: Intervention | Iterable[Intervention]) -> Self:
        """Apply interventions, one after another."""
        return applied(self, interventions)

    def diff(self, other: Model) -> Difference:
        """What `other` adds to this model, removes from it and changes in it."""
        before, after = self._written.blueprint, other._written.blueprint
        return Difference(before, after, other.layout, (self, other))

    # Equations and pictures

    def equations(self, *, expand: bool = True) -> dict[str, Any]:
        """Each compartment's rate of change as a SymPy expression, in symbols named as the blocks.

        Observables and forcing functions are written out in full, unless `expand` is false.
        """
        from compartmental.equations.symbolic import equations

        return equations(self._structure, expand=expand)

    def jacobian(self) -> Any:
        """The exact Jacobian as a SymPy matrix, in the order of `compartments`."""
        from compartmental.equations.symbolic import jacobian

        return self._structure.cached(jacobian)

    def stoichiometry(self) -> Any:
        """The net change of each compartment (row) by each flow (column), as a SymPy matrix."""
        from compartmental.equations.symbolic import stoichiometry

        return self._structure.cached(stoichiometry)

    def derivatives_at(self, state: Mapping[str, float] | None = None, time: Moment = 0) -> Array:
        """The right-hand side as numbers, at the initial state with any changes in `state`."""
        from compartmental.engine.points import derivatives_at

        return derivatives_at(*start_of(self, 0.0)[:2], state, self.time_of(time))

    def jacobian_at(self, state: Mapping[str, float] | None = None, time: Moment = 0) -> Array:
        """The exact Jacobian as numbers, at the initial state with any changes in `state`."""
        from compartmental.engine.points import jacobian_at

        return jacobian_at(*start_of(self, 0.0)[:2], state, self.time_of(time))

    def latex(self, *, indexed: bool = True) -> str:
        """The equations as an `align*` environment, which needs `amsmath`.

        Strata are written once, with indices. Without `indexed`, each has equations of its own.
        """
        from compartmental.render.equations import latex

        return latex(self._structure, self._recipe if indexed else None, self.values)

    def diagram(self, *, strata: str | None = None, **layout: Any) -> Diagram:
        """The flow diagram. Keywords are the fields of `Layout`, such as `labels=False`.

        Args:
            strata: The name of a stratification, to draw its moves and its mixing instead.
        """
        from compartmental.render.diagram import draw, draw_strata

        if strata is not None:
            return draw_strata(source_of(self), strata, Layout()._updated(layout))
        return draw(source_of(self), self.layout._updated(layout))

    def report(self, path: PathLike, *, until: Moment | None = None) -> Path:
        """Write one self-contained HTML page: headline numbers, diagram, run and analyses."""
        with collector_paused():  # over the import of matplotlib too
            from compartmental.analysis.report import report_page

            return write_file(path, report_page(self, self._time(until)))

    def explore(
        self,
        *what: Any,
        show: Names | None = None,
        strata: StrataChoice = None,
        until: Moment | None = None,
    ) -> Explorer:
        """Sliders in a notebook, beside a plot that follows them. Needs the `notebook` extra.

        Args:
            what: Parameters; compartments, for their initial values; interventions, by the name of
                their class or as objects; one setting, as in `"BedNets.coverage"`; or a mapping
                `{name: (low, high)}`. By default, up to 12 parameters and every intervention.
            show: What to plot. By default all compartments, or the infected ones of a large model.
            strata: As for `Run.plot`.
        """
        from compartmental.analysis.exploring.explorer import Explorer

        return Explorer(self, what, show, strata, self._time(until))

    def to_sbml(self, path: PathLike) -> Path:
        """Store the model as SBML Level 3 Version 2, which `read_sbml` and other tools open."""
        from compartmental.formats.sbml.storing import store

        model, note = for_storing(self)
        recipe, details = model._committed().recipe, self._details.stored() | note
        return write_file(path, store(recipe, model._written.blueprint, details))

    # Answers

    def sample(
        self,
        replicates: int,
        until: Moment | None = None,
        *,
        times: Iterable[Moment] | None = None,
        points: int = 101,
        start: Moment = 0.0,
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
        request = make_request(until, times, start, points=points, calendar=calendar_of(self))
        return sample(
            *ready_at(self, request.start), request, replicates, method=method, seed=seed,
            keep=keep, executor=executor, threads=threads, progress=progress,
            labels=(self.name, calendar_of(self), self._expansion.places),
        )  # fmt: skip

    def check(self) -> CheckReport:
        """Prove or refute positivity and `Conserved` claims, find conserved sums, check units."""
        from compartmental.analysis.checking import check

        return check(self)

    def r0(
        self,
        *,
        infected: Names | None = None,
        new: Names | None = None,
        at: Mapping[str, float] | None = None,
        time: Moment | None = None,
        period: Value | str | None = None,
        strain: Names | None = None,
        resident: Names | None = None,
    ) -> float:
        """The basic reproduction number. The arguments are those of `next_generation`."""
        chosen: dict[str, Any] = {"period": period, "strain": strain, "resident": resident}
        return self.next_generation(infected=infected, new=new, at=at, time=time, **chosen).r0

    def next_generation(
        self,
        *,
        infected: Names | None = None,
        new: Names | None = None,
        at: Mapping[str, float] | None = None,
        time: Moment | None = None,
        period: Value | str | None = None,
        strain: Names | None = None,
        resident: Names | None = None,
    ) -> NextGeneration:
        """The next-generation matrix, with R0, its formula, and notes on what was assumed.

        Args:
            infected: The compartments to count as infected, in place of those that are marked.
            new: The flows that make new infections. By default, each `Infection` and any flow that
                consumes an uninfected compartment.
            at: Levels to use in place of those of the disease-free state.
            time: When to freeze time-dependent terms. By default, at 0.
            period: How often the model repeats, for the R0 of its whole cycle of seasons and
                events. It may be a parameter. `time` then freezes only what does not repeat.
            strain: A label of `Strains`, for that strain's own R0. For strains that were written
                by hand, give the infected compartments of one.
            resident: One or more strains that are already endemic, for the invasion number.

        Warns:
            ModelWarning: If R0 rests on a season, an event or a population that you may not
                expect. It names the argument that settles the matter.
        """
        from compartmental.analysis.r0.next_generation import next_generation
        from compartmental.analysis.r0.strains import contest_in

        time = self._time(time)
        contest = contest_in(self._recipe, self._expansion, strain, resident)
        found = next_generation(
            self._system, self._given, infected, new, at, time,
            period=period, contest=contest, doubting=True,
        )  # fmt: skip
        if resident is not None and at is None and period is None:
            from compartmental.analysis.equilibria.delay_doubts import refuse_cycling_resident

            refuse_cycling_resident(self._system, self._given, time or 0.0, found)
        return found

    def equilibria(self, *, time: Moment | None = None) -> Equilibria:
        """The non-negative steady states within the conserved totals, with their stability."""
        from compartmental.analysis.equilibria.finding import equilibria

        return equilibria(self._system, self._given, self._time(time))

    def cooperativity(self, among: Names | None = None) -> Outcome:
        """Prove or refute that no compartment ever slows another's growth, for any values.

        Args:
            among: The compartments of a subsystem. The others are held at any level.
        """
        from compartmental.analysis.equilibria.lyapunov import cooperativity

        return cooperativity(self._structure, self._given, among)

    def bifurcation(
        self, parameter: str | Block, between: Iterable[float], *, time: Moment | None = None
    ) -> Bifurcation:
        """Follow the equilibria as a parameter crosses a range, and find where they change."""
        from compartmental.analysis.equilibria.bifurcation import bifurcation

        warn_of_erasure(self, [name_of(parameter)], "Each value of", "follow")
        return bifurcation(self._system, self._given, parameter, between, self._time(time))

    def elasticities(
        self,
        measure: Measure,
        parameters: Names | None = None,
        *,
        until: Moment | None = None,
        start: Moment = 0.0,
    ) -> Elasticities:
        """The relative change in a measure per relative change in each parameter.

        What is derived from a parameter moves with it. `parameters` may name initial values too.
        """
        from compartmental.analysis.sweeps.local_sensitivity import elasticities

        return elasticities(self, measure, parameters, self._time(until), self._time(start))

    def threshold(
        self,
        parameter: str | Block,
        measure: Measure,
        equals: float = 1.0,
        *,
        between: Iterable[Any],
        until: Moment | None = None,
        start: Moment = 0.0,
    ) -> float:
        """The value of a parameter, or an initial value, at which a measure meets a level."""
        from compartmental.analysis.sweeps.local_sensitivity import threshold

        between = calendar_of(self).times(between)
        return threshold(
            self, parameter, measure, equals, between, self._time(until), self._time(start)
        )

    def analyse(self, *, time: Moment | None = None) -> Analysis:
        """R0 with its formula and elasticities, and the equilibria: whatever applies."""
        from compartmental.analysis.overview import analyse

        return analyse(self, self._time(time))

    def sweep(
        self,
        points: Any,
        measure: Measure | Sequence[Measure] | TimeCourse | Sequence[TimeCourse],
        *,
        until: Moment | None = None,
        times: Iterable[Moment] | None = None,
        start: Moment = 0.0,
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
            times: Those of a `TimeCourse`, as for `simulate`. The result is then a `TimeCourses`.
            executor: Any `concurrent.futures` executor or a Dask client, in place of threads.
            threads: How many. By default, one for each core.
            progress: Whether to show a bar, or a function to call with (done, total). By default,
                slow work on a terminal has a bar.
        """
        from compartmental.analysis.sweeps.sweeping import sweep

        options = {"start": self._time(start), "rtol": rtol, "atol": atol, "engine": engine}
        options |= {"times": times, "calendar": calendar_of(self)}
        if isinstance(points, Mapping):
            points = {name: calendar_of(self).times(axis) for name, axis in points.items()}
        return sweep(self, points, measure, self._time(until), executor, threads, progress, options)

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
        """Which parameters drive a measure, when each is drawn from a range or a distribution.

        Args:
            method: `"sobol"` or `"morris"`, which need the `sensitivity` extra, or `"prcc"`.
            samples: For Sobol, the base sample, rounded up to a power of two; for Morris, the
                number of paths; for PRCC, the number of runs.
            parameters: Names, or `{name: (low, high)}`. By default, all with a typical range. In
                place of a range, give a frozen distribution from `scipy.stats`. It is cut off at
                the parameter's bounds.
            options: Passed to `sweep`, such as `until` and `executor`.
        """
        from compartmental.analysis.sweeps.global_sensitivity import sensitivity

        return sensitivity(self, measure, method, samples, seed, parameters, options)

    def fit(
        self,
        data: Any,
        *,
        time: str | Sequence[str],
        observe: Mapping[str, str | Block | Incidence | Cumulative | Proportion],
        free: Names | Mapping[Any, Any],
        noise: str | Mapping[str, str] = "normal",
        start: Any = None,
        by: str | Sequence[str] | None = None,
        period: str | None = None,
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
            time: The column of times: numbers, dates, or periods such as weeks and months. Or
                several, such as `["year", "week"]`.
            observe: `{column: name}`. A quantity is compared at each time. A flow, or an
                `Incidence`, is counted over each period, or the interval that ends at each time.
                See also `Cumulative` and `Proportion`.
            free: What to fit, or `{name: (low, high)}` to give `bounds` too.
            noise: `"normal"`, `"relative"`, `"poisson"` or `"negative_binomial"`; or one by column.
            start: The data's time at which the model starts, at its own time 0. By default, its
                `start_date`; or else 0 for times that count from there, and the first time for
                years and dates.
            by: A column, or several, whose labels match each row with a stratum or a site.
            period: What the times mean, where the table leaves it open: `"hour"`, `"day"`,
                `"week"`, `"iso_week"`, `"cdc_week"`, `"month"`, `"quarter"` or `"year"`. Or that
                each date is the first day of a period (`"starting"`), its last day (`"ending"`), or
                an `"instant"`, at which counts end and quantities are measured.
            log: Whether, or which, positive values are fitted on a logarithmic scale.
            starts: How many starting points: the model's values, and others drawn by `seed`.
            profile: Whether `intervals` come from the profile likelihood.
        """
        from compartmental.analysis.fitting.fit import fit
        from compartmental.analysis.fitting.matching import match
        from compartmental.analysis.fitting.unknowns import Unknowns

        observed = match(
            self, data, time=time, observe=observe, noise=noise, start=start, by=by, period=period
        )
        return fit(
            observed, unknowns=Unknowns(observed.model, free, bounds, log), starts=starts,
            seed=seed, profile=profile, patience=max_steps, progress=progress,
        )  # fmt: skip

    def infer(
        self,
        data: Any,
        *,
        time: str | Sequence[str],
        observe: Mapping[str, str | Block | Incidence | Cumulative | Proportion],
        priors: Mapping[Any, Any],
        noise: str | Mapping[str, str] = "normal",
        noise_priors: Mapping[str, Any] | None = None,
        start: Any = None,
        by: str | Sequence[str] | None = None,
        period: str | None = None,
        draws: int = 2000,
        chains: int = 4,
        thin: int | None = None,
        seed: int | None = 0,
        executor: Any = None,
        progress: Progress = None,
    ) -> Posterior:
        """Draw from the posterior of parameters and initial values. Needs the `bayes` extra.

        The data, and the arguments that describe them, are as for `fit`.

        Args:
            priors: `{name: distribution}` for each unknown, from `scipy.stats`. A prior is cut off
                at its parameter's bounds.
            noise_priors: `{column: distribution}`, on the standard deviation, or on 1/size for the
                negative binomial. The default is exponential, and wide.
            draws: The least number to keep from each chain.
            chains: Each is an ensemble of walkers, which starts from its own draws from the priors.
            thin: A walker's steps from one draw to the next. By default, the warm-up measures it.
            executor: Any `concurrent.futures` executor or a Dask client, to run the chains on.
        """
        from compartmental.analysis.fitting.matching import match
        from compartmental.analysis.inference.infer import infer

        observed = match(
            self, data, time=time, observe=observe, noise=noise, start=start, by=by, period=period
        )
        return infer(
            observed, priors=priors, noise_priors=noise_priors, draws=draws, chains=chains,
            thin=thin, seed=seed, executor=executor, progress=progress,
        )  # fmt: skip

    def optimise(
        self,
        measure: Measure,
        over: Mapping[Any, Any],
        *,
        subject_to: Any = None,
        until: Moment | None = None,
        start: Moment = 0.0,
        maximise: bool = False,
        starts: int = 4,
        seed: int = 0,
        progress: Progress = None,
    ) -> Optimum:
        """Find the values, or the courses in time, that make a measure least.

        Args:
            over: `{name: (low, high)}` for a constant, and `{name: Control(low, high)}` for a
                course. A name is that of a parameter, of a compartment (for its initial value), or
                of a setting such as `"BedNets.coverage"`. The bounds of a time may be dates.
            subject_to: `{measure: at_most}` or `{measure: (at_least, at_most)}`, with None for an
                open end. A list of such pairs does too.
            maximise: Makes the measure greatest instead.
            starts: How many local searches to make. `seed` decides where they may begin.
            progress: As for `sweep`.

        Raises:
            SolverError: If no point is found within a limit. It says how near the search came.
        """
        from compartmental.analysis.optimising.optimise import Effort, optimise

        end = self.horizon if until is None else until
        span = self._time(start), self._time(end)
        effort = Effort(starts, seed, progress)
        return optimise(self, measure, over, subject_to, span, maximise, effort)

    def _time(self, moment: Moment | None) -> Any:
        return calendar_of(self).time(moment)

    @property
    def _structure(self) -> System:
        return structure_at(self._system, self._given)


def read_sbml(path: PathLike) -> Model:
    """Read SBML Level 2 or 3 into ordinary blocks. Needs the `sbml` extra.

    A species becomes a compartment that holds its amount. A feature that cannot be simulated
    rightly raises a `ModelError` that names it.
    """
    from compartmental.formats.sbml.storing import restore

    blocks, details, recipe = restore(path, revived)
    settling = details.pop("settling", None)
    model = Model(blocks=blocks, **Details.restored(details))
    return as_stored(model if recipe is None else with_recipe(model, recipe), settling, path)
