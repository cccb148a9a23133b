"""The model: an immutable value whose methods hand the work to the layers below."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self

import attrs

from compartmental.assembly.blueprint import Blueprint, flatten, same_block
from compartmental.assembly.evaluation import Array
from compartmental.assembly.linking import with_given
from compartmental.assembly.system import Given, System
from compartmental.assembly.values import assign
from compartmental.blocks.block import Block, as_label, as_name, as_sequence, as_text
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Value, as_number
from compartmental.blocks.flows import Flow
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.quantities import Compartment, Observable, Parameter
from compartmental.engine.trajectory import DEFAULT_POINTS, Engine, Trajectory, make_request
from compartmental.errors import ModelError, unknown_name
from compartmental.files import PathLike, write_file
from compartmental.render.layout import Layout
from compartmental.results.run import Run

if TYPE_CHECKING:
    from compartmental.render.diagram import Diagram
    from compartmental.results.checks import CheckReport


def _horizon(value: object) -> float | None:
    horizon = None if value is None else as_number(value, "The horizon")
    if horizon is not None and horizon <= 0:
        raise ModelError(f"The horizon must be positive, but got {horizon:g}.")
    return horizon


def _notes(notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(map(as_text, [notes] if isinstance(notes, str) else as_sequence(notes, "Notes")))


@attrs.frozen
class _Details:
    name: str = attrs.field(converter=as_name)
    horizon: float | None = attrs.field(converter=_horizon)
    time_unit: str | None = attrs.field(converter=as_label)
    description: str = attrs.field(converter=as_text)
    source: str = attrs.field(converter=as_text)
    notes: tuple[str, ...] = attrs.field(converter=_notes)
    layout: Layout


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
    _details: _Details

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
        details = _Details(name, horizon, time_unit, description, source, notes, layout or Layout())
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
        """Any block, by name."""
        [block] = self._written.blueprint.select(name)
        return block

    def __contains__(self, name: str | Block) -> bool:
        blueprint = self._system.blueprint
        text = name.name if isinstance(name, Block) else name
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
        return self._with(self._system, self._given, _evolved(self._details, details, "detail"))

    # Equations and pictures

    def equations(self, *, expand: bool = True) -> dict[str, Any]:
        """Each compartment's rate of change as a SymPy expression, in symbols named as the blocks.

        Observables and forcing functions are written out in full, unless `expand` is false.
        """
        from compartmental.assembly.symbolic import equations

        return equations(self._written, expand=expand)

    def jacobian(self) -> Any:
        """The exact Jacobian as a SymPy matrix, in the order of `compartments`."""
        from compartmental.assembly.symbolic import jacobian

        return self._written.cached(jacobian)

    def stoichiometry(self) -> Any:
        """The net change of each compartment (row) by each flow (column), as a SymPy matrix."""
        from compartmental.assembly.symbolic import stoichiometry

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

        if layout.keys() & {"direction", "align"}:  # these ask for the automatic layout
            layout.setdefault("positions", {})
        return draw(self._written, _evolved(self.layout, layout, "diagram option"))

    def report(self, path: PathLike, *, until: float | None = None) -> Path:
        """Write one self-contained HTML page: diagram, equations, tables, checks and plots."""
        from compartmental.report import report_page

        return write_file(path, report_page(self, self._written, until))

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
        return Run(Trajectory(self._system, self._given, request), self.name, self.time_unit)

    def check(self) -> CheckReport:
        """Prove or refute positivity and the `Conserved` claims, and find what is conserved."""
        from compartmental.analysis.checking import check

        return check(self._written, self._written.defaults)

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

    def _with(self, system: System, given: Given, details: _Details | None = None) -> Self:
        model = object.__new__(type(self))
        vars(model).update(_system=system, _given=given, _details=details or self._details)
        return model


def _assembled(blueprint: Blueprint) -> System:
    if not blueprint.compartments:
        raise ModelError("A model needs at least one compartment: give it some flows.")
    system = System(blueprint)
    system.validate(system.defaults)
    return system


def _merged(values: Mapping[Any, Value] | None, named: dict[str, Value]) -> Mapping[Any, Value]:
    if values is None:
        return named
    if not hasattr(values, "items"):
        raise ModelError(f"Give values as name=value or in a mapping, but got {values!r}.")
    return {**dict(values.items()), **named}


def _evolved(record: Any, changes: dict[str, Any], kind: str) -> Any:
    known = attrs.fields_dict(type(record))
    for name in changes:
        if name not in known:
            raise ModelError(unknown_name(kind, name, known))
    return attrs.evolve(record, **changes)
