"""The result of a simulation."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from compartmental.analysis.runs.readings import Reading
from compartmental.analysis.runs.series import Series, StrataChoice, series_of
from compartmental.blocks.block import Block, FrozenMap, Quantity, name_of
from compartmental.blocks.expressions import Constant, total
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import Place
from compartmental.dates import Calendar, Moment
from compartmental.engine.audit import audit
from compartmental.engine.diagnosis import Probe
from compartmental.engine.events import skipped_events
from compartmental.engine.restarting import Stated, with_new_amounts
from compartmental.engine.solution import Unbounded
from compartmental.engine.trajectory import DEFAULT_POINTS, Trajectory, burn_in, make_request
from compartmental.engine.variational.solving import Sensitivities
from compartmental.equations.delays import with_clocks
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import Node
from compartmental.errors import ModelError, RunWarning, SolverError, listed, warn
from compartmental.files import PathLike
from compartmental.network.tallies import rate_counted
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartmental.render.curves import Curve

Name = str | Block


class Maximum(NamedTuple):
    """The greatest value in a run, and the first time at which it is reached."""

    value: float
    time: float


class Run:
    """A solution. `run["I"]` gives any compartment, observable, forcing function or parameter.

    A flow's name gives its flux.

    Attributes:
        warnings: What went wrong without stopping the run: a compartment that went negative or
            fell out of reach, a `Conserved` sum that drifted, or an event that was skipped.
            Each is also issued as a `RunWarning`.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        title: str,
        calendar: Calendar,
        places: Mapping[str, Place] = FrozenMap(),
        stated: Sequence[Stated] = (),
        varied: Sequence[str] = (),
        sensitivities: Sensitivities | None = None,
    ) -> None:
        self._stated = tuple(stated)
        self._varied, self._sensitivities = list(varied), sensitivities
        self._trajectory = trajectory
        self._system = trajectory.system
        self._title, self._calendar, self._places = title, calendar, places
        self._findings = audit(trajectory)
        self.warnings = list(self._findings)
        if self._system.blueprint.events:
            done = () if trajectory.earlier is None else trajectory.earlier.events
            start = trajectory.request.start
            self.warnings += skipped_events(self._system, trajectory.given, start, done)

    @property
    def t(self) -> Array:
        """The output times."""
        return self._trajectory.request.times.copy()

    @property
    def dates(self) -> pd.DatetimeIndex:
        """The output times as dates, if the model has a `start_date`."""
        return self._calendar.dates(self.t)

    @property
    def states(self) -> Array:
        """Every compartment, read-only: a row for each time and a column for each compartment."""
        view = self._trajectory.states.view()
        view.flags.writeable = False
        return view

    @property
    def engine(self) -> str:
        """Which engine ran: `"scipy"` or `"compiled"`."""
        return self._trajectory.engine

    @property
    def methods(self) -> list[str]:
        """The integration methods that it used, in order, such as `["Rodas5P"]`."""
        return list(self._trajectory.methods)

    def __getitem__(self, name: Name) -> Array:
        if isinstance(name, str) and name in self._system.position:
            return self._trajectory.states[:, self._system.position[name]].copy()
        values = self._trajectory.values(self._system.observed(name))
        stated = isinstance(self._system.blueprint.definitions.get(str(name)), Constant)
        return values if stated else self._defined(name, values)  # SBML can state infinity or NaN

    def __iter__(self) -> Iterator[str]:
        blueprint = self._system.blueprint
        return iter([*blueprint.compartments, *blueprint.observables, *blueprint.forcings])

    def __contains__(self, name: str) -> bool:
        blueprint = self._system.blueprint
        names = [name] if name in blueprint.blocks else blueprint.names.matching(name)
        return bool(names) and isinstance(blueprint.blocks[names[0]], Quantity)

    def peak(self, name: Name, *, after: Moment | None = None) -> Maximum:
        """The highest point of the solution itself, wherever the output times fall.

        `after` leaves out the run before that time, such as a burn-in.
        """
        since = burn_in(self._calendar.time(after), self._trajectory.request)
        with _About(name):
            value, time = self._trajectory.solution.peak(self._system.observed(name), since)
        if not math.isfinite(value):
            self._undefined(name, time)
        return Maximum(value, time)

    def integral(self, name: Name, *, after: Moment | None = None) -> float:
        """The area under a quantity, or under a flow's flux, over the run or from `after` on."""
        since = burn_in(self._calendar.time(after), self._trajectory.request)
        solution, node = self._trajectory.solution, self._system.observed(name)
        with _About(name):
            area = solution.integral(node, since)
            if not math.isfinite(area):
                self._undefined(name, solution.peak(node, since)[1])
        return area

    def cumulative(self, name: Name) -> Array:
        """How much has passed through a flow by each output time, or a quantity's running area."""
        times = self._trajectory.request.times
        with _About(name):
            areas = self._trajectory.solution.integrals(self._system.observed(name), times)
        return self._defined(name, areas)

    def sensitivity(self, name: Name, to: Name) -> Array:
        """The derivative of a quantity or a flux at each output time.

        Args:
            to: A value that was named in `simulate(sensitivities=...)`. A compartment stands for
                its initial value.
        """
        if self._sensitivities is None or (value := name_of(to)) not in self._varied:
            raise ModelError(
                f"This run has no sensitivities to {name_of(to)!r}. Ask for them with "
                f"simulate(sensitivities={[*self._varied, name_of(to)]})."
            )
        at = self._varied.index(value)
        reading = self._sensitivities.of((name_of(name),))
        slopes: Array = reading.slopes[0, at]
        if not (finite := np.isfinite(slopes)).all():
            self._defined(name, reading.values[0])
            raise SolverError(
                f"{name_of(name)!r} has no finite sensitivity to {value!r} at "
                f"t = {self.t[np.argmin(finite)]:.6g}."
            )
        if at in reading.corners:
            warn(
                f"{name_of(name)!r} has a corner or a jump at this value of {value!r}, because two "
                f"times or levels coincide at t = {reading.corners[at]:.6g}. The sensitivity is "
                f"that just above the value. For one side or the other, move {value!r} a little.",
                RunWarning,
            )
        return slopes

    def resume(
        self,
        until: Moment | None = None,
        model: Any = None,
        *,
        times: Iterable[Moment] | None = None,
        points: int = DEFAULT_POINTS,
    ) -> Run:
        """Go on from the end of this run: from its time, its state and what its events have set.

        Delays keep their history, and delayed events still act. The result starts at that time.

        Args:
            model: A changed model to go on with. A parameter that it changes takes its new value,
                and a compartment that it adds starts at its initial value. So does one that is
                empty and that it seeds. For other new amounts, give `model.with_initial(run, ...)`.
        """
        old, labels = self._trajectory, (self._title, self._calendar, self._places)
        _, end, _, tolerances, engine = old.request
        request = make_request(until, times, end, *tolerances, engine, points, self._calendar)
        handover, system = old.handover(), old.system
        given, stated = handover.given, self._stated
        if model is not None:
            if not isinstance(getattr(model, "_system", None), System):
                raise ModelError(f"A run is resumed with a Model, but got {model!r}.")
            if len({self._calendar.start, model._details.start_date} - {None}) > 1:
                raise ModelError("A run is resumed with a model that has the same start_date.")
            given = handover.given_for(model._system, model._given)
            system = with_clocks(with_new_amounts(own := model._stated(), stated, handover))
            labels, stated = (
                (model.name, model._details.calendar, model._expansion.places),
                (*stated, own),
            )
        run = Run(Trajectory(system, given, request, handover), *labels, stated)
        for message in run.warnings:
            warn(message, RunWarning)
        return run

    def reproduction_number(
        self, *, infected: Iterable[Name] | None = None, new: Iterable[Name] | None = None
    ) -> Array:
        """At each output time, the reproduction number if everything were to stay as it is then.

        For SIR it is R0 × S / N. The arguments are those of `Model.next_generation`.
        """
        from compartmental.analysis.r0.next_generation import along

        return along(self._trajectory, infected, new)

    def to_frame(self, names: Iterable[Name] | None = None) -> pd.DataFrame:
        """A table indexed by time: by default, compartments, observables and forcing functions."""
        import pandas as pd

        chosen = list(self) if names is None else _texts(names)
        index = pd.Index(self.t, name="time" if "t" in chosen else "t")
        return pd.DataFrame({name: self[name] for name in chosen}, index=index)

    def summary(self) -> pd.DataFrame:
        """The peak, its time and the final value of each compartment, with strata summed.

        A final value below a millionth of a millionth of the peak is noise, and is shown as 0.
        """
        import pandas as pd

        names = self._system.blueprint.summed(self._system.states)
        rows = {each.name: self._summary(each) for each in self._series(names)}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["peak", "peak_time", "final"])

    def to_csv(self, path: PathLike, names: Iterable[Name] | None = None) -> Path:
        """Write `to_frame` as CSV, with a column of dates if the model has a `start_date`."""
        from compartmental.formats.csv_writer import write_csv

        table = self.to_frame(names)
        if self._calendar.start and "date" not in table:
            table.insert(0, "date", self.dates)
        return write_csv(table, path)

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf), as the file's ending says."""
        return save_result(self, path)

    def plot(
        self,
        *names: Name | Iterable[Name],
        ax: Axes | None = None,
        log: bool = False,
        strata: StrataChoice = None,
    ) -> Figure:
        """Draw the named quantities, or all compartments, with their strata summed.

        Curves share a panel only if they are alike in population, size and lifetime. With `ax`,
        all are drawn there. `log` makes the vertical axes logarithmic.

        Args:
            strata: The name of a stratification, a list of them, or True for all. Each quantity
                then has a panel, with a curve for each stratum.
        """
        from compartmental.render.curves import plot_curves

        chosen = [text for name in names for text in _texts(name)]
        chosen = chosen or self._system.blueprint.summed(self._system.states)
        times, curves = self._curves(self._series(chosen, strata))
        return plot_curves(times, curves, self._title, self._calendar, ax=ax, log=log)

    def __repr__(self) -> str:
        request = self._trajectory.request
        return (
            f"<Run of {self._title!r} from t = {request.start:g} to {request.end:g}, "
            f"{len(request.times)} times, {self.engine} engine>"
        )

    def _series(self, names: Iterable[str], strata: StrataChoice = None) -> list[Series]:
        return series_of(self._system, self._places, names, strata)

    def _summary(self, series: Series) -> tuple[float, float, float]:
        """Its peak, the time of that, and its final value."""
        peak, time = self._trajectory.solution.peak(series.node)
        if not math.isfinite(peak):
            self._undefined(series.whole or series.name, time)
        final = self._defined(series.whole or series.name, self._trajectory.values(series.node))[-1]
        return peak, time, final if abs(final) > 1e-12 * abs(peak) else 0.0

    def _curves(self, series: Iterable[Series]) -> tuple[Array, list[Curve]]:
        """At times that show the whole solution, whichever were asked for."""
        from compartmental.render.curves import Curve

        solution, request = self._trajectory.solution, self._trajectory.request
        times = np.union1d(solution.sample_times(3), np.linspace(request.start, request.end, 600))
        return times, [
            Curve(
                name,
                solution.values(node, times),
                getattr(block, "population", None),
                getattr(block, "unit", None),
                getattr(block, "description", ""),
                *division,
            )
            for name, node, block, *division in series
        ]

    def _total(self, names: Sequence[Name]) -> tuple[Array, float]:
        """The sum of several quantities at the output times, and its peak."""
        node = self._system.tape.sum(map(self._system.observed, names))
        values = self._defined(names, self._trajectory.values(node))
        with _About(names):
            return values, self._trajectory.solution.peak(node)[0]

    def _running_total(self, names: Sequence[Name]) -> Array:
        blueprint = self._system.blueprint
        for name in names:
            self._system.observed(name)  # which refuses what has no sum
        node = self._system.node(total(rate_counted(blueprint, name) for name in names))
        with _About(names):
            areas = self._trajectory.solution.integrals(node, self._trajectory.request.times)
        return self._defined(names, areas)

    def _discounted(self, reading: Reading) -> Node:
        node, tape = self._system.node(reading.formula), self._system.tape
        if reading.discount:
            elapsed = tape.time - self._trajectory.request.start
            node *= tape.apply("exp", -reading.discount * elapsed)
        return node

    def _read(self, reading: Reading, times: Array) -> Array:
        """As if the run ended at each of these times, but for a peak, which is of the whole run."""
        solution, node = self._trajectory.solution, self._discounted(reading)
        with _About(reading.name):
            if reading.kind == "peak":
                values = np.full(len(times), solution.peak(node)[0])
            else:
                values = (solution.values if reading.kind == "final" else solution.integrals)(
                    node, times
                )
            if not np.isfinite(values).all():
                self._undefined(reading.name, solution.peak(node)[1])
        return values

    def _defined(self, names: Name | Sequence[Name], values: Array) -> Array:
        if not (finite := np.isfinite(values)).all():
            self._undefined(names, float(self._trajectory.request.times[np.argmin(finite)]))
        return values

    def _undefined(self, names: Name | Sequence[Name], time: float) -> NoReturn:
        [state] = self._trajectory.solution.states(np.array([time]))
        blocks = [block for name in _texts(names) for block in self._system.blueprint.select(name)]
        probe = Probe(self._system, self._trajectory.given, time, state)
        fault = probe.fault(
            *[block.formula if isinstance(block, Flow) else block for block in blocks]
        )
        raise SolverError(
            f"{listed(_texts(names))} {fault or f'is undefined near t = {time:.6g}.'}"
        )


class _About:
    """Names the quantity that has a pole, and keeps NumPy quiet about infinities."""

    def __init__(self, names: Name | Sequence[Name]) -> None:
        self._names, self._quiet = names, np.errstate(all="ignore")

    def __enter__(self) -> None:
        self._quiet.__enter__()

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._quiet.__exit__(None, None, None)
        if isinstance(error, Unbounded):
            raise SolverError(f"{listed(_texts(self._names))} {error}") from None


def _texts(names: Name | Iterable[Name]) -> list[str]:
    each = [names] if isinstance(names, str | Block) else names
    return [name_of(name) for name in each]
