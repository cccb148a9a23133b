"""How a run responds to each piece of some piecewise-constant inputs.

As further states, the sensitivities to 200 pieces would be 200 copies of the model. But their
equations are linear, and alike for every piece. So they are solved once, along the finished run,
by Radau collocation: each step gives one matrix, which carries them all through it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from compartmental.blocks.events import Event
from compartmental.blocks.quantities import Compartment
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.driver import SingleCourse, solve
from compartmental.engine.events import Lanes
from compartmental.engine.extrema import guides, landmarks
from compartmental.engine.trajectory import Trajectory
from compartmental.engine.variational.refusals import NoSensitivities, refuse_unsuited
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, Node, ordered

_MOST_ENTRIES = 4_000_000
_INSIDE = 1e-9
"""The share of a step by which its last point stays short of any jump at its end."""


class Input(NamedTuple):
    """A node that holds one value from each edge until the next."""

    node: Node
    edges: tuple[float, ...]


class Wanted(NamedTuple):
    """A node at some times, or else its integral from the one time that is given."""

    node: Node
    times: Array
    is_integral: bool = False


def slopes_by_piece(
    trajectory: Trajectory, inputs: Sequence[Input], wanted: Sequence[Wanted]
) -> list[Array]:
    """For each that is wanted, a row for each of its times and a column for each piece.

    Raises:
        NoSensitivities: If differences must be taken instead.
    """
    system, nodes = trajectory.system, tuple(each.node for each in inputs)
    areas = [each for each in wanted if each.is_integral]
    system.cached(_refuse_unsuited, nodes, tuple(each.node for each in areas))
    path = _Path(trajectory, inputs)
    edges = path.edges(wanted)
    size, count = len(system.states), sum(len(each.edges) - 1 for each in inputs)
    moments = [time for each in wanted if not each.is_integral for time in each.times]
    is_read, jumps = np.isin(edges, moments).tolist(), path.jumps[::-1]
    steps = path.steps(edges, areas)
    # The changes in the state, and below them those in the inputs.
    changes, totals, read = np.zeros((size + len(inputs), count)), np.zeros((len(areas), count)), {}
    for time, acting, is_wanted in zip(edges.tolist(), path.acting(edges), is_read, strict=True):
        changes[size:] = acting
        while jumps and jumps[-1].time <= time:
            jump = jumps.pop()
            changes[jump.places] = jump.slopes @ changes
        if is_wanted:
            read[time] = changes.copy()
        if (step := next(steps, None)) is not None:
            moved = step @ changes
            changes[:size] = moved[:size]
            totals += moved[size:]
    found, sums = [], iter(totals)
    for node, times, is_integral in wanted:
        if is_integral:
            found.append(next(sums)[None])
        else:
            rows = path.slopes((node,), times) @ np.array([read[time] for time in times.tolist()])
            found.append(rows[:, 0])
    return found


def _refuse_unsuited(system: System, inputs: tuple[Node, ...], areas: tuple[Node, ...]) -> None:
    refuse_unsuited(system, areas)
    dynamics = system.cached(Discontinuities)
    sides = {surface.side for surface in dynamics.surfaces}
    if dynamics.triggered or sides & {*ordered([*dynamics.derivatives, *dynamics.freeze(areas)])}:
        raise NoSensitivities("The inputs may move the time at which a condition switches.")
    for event in system.blueprint.events.values():
        values = system.lower(x for k, x in event.set.items() if not isinstance(k, Compartment))
        if event.values_at_trigger or any(
            x.depends & STATE or x in inputs for x in ordered(values)
        ):
            raise NoSensitivities(f"Event {event.name!r} may hold on to what the inputs did.")


class _Jacobian:
    """Of some nodes, by the compartments and then the inputs."""

    def __init__(self, system: System, nodes: tuple[Node, ...], inputs: tuple[Node, ...]) -> None:
        rows = gradients(nodes, [*system.state_nodes, *inputs])
        self._shape = len(nodes), len(system.states) + len(inputs)
        self._places = [at * self._shape[1] + by for at, row in enumerate(rows) for by in row]
        self._entries = [entry for row in rows for entry in row.values()]

    def __call__(self, times: Array, states: Array, given: Sequence[Any]) -> Array:
        table = np.zeros((self._shape[0] * self._shape[1], len(times)))
        entries = evaluate_arrays(self._entries, times, np.ascontiguousarray(states.T), given)
        for place, entry in zip(self._places, entries, strict=True):
            table[place] = entry
        return np.ascontiguousarray(table.T).reshape(len(times), *self._shape)


class _Jump(NamedTuple):
    time: float
    places: list[int]
    slopes: Array


class _Watched(SingleCourse):
    """A run that notes how what each event assigns depends on the state and the inputs."""

    def __init__(self, trajectory: Trajectory, inputs: tuple[Node, ...]) -> None:
        start, end, *_ = trajectory.request
        super().__init__(trajectory.system.cached(Discontinuities), trajectory.given, start, end)
        self._by = inputs
        self.jumps: list[_Jump] = []

    def _apply(self, event: Event, who: Lanes, values: Array) -> None:
        amounts = {k.name: x for k, x in event.set.items() if isinstance(k, Compartment)}
        jacobian = self.system.cached(_Jacobian, (*self.system.lower(amounts.values()),), self._by)
        [slopes] = jacobian(np.array([self.now]), self.point[None], self.inputs)
        self.jumps.append(_Jump(self.now, [self.system.position[n] for n in amounts], slopes))
        super()._apply(event, who, values)


class _Path:
    """A finished run, along which the equations are linearised."""

    def __init__(self, trajectory: Trajectory, inputs: Sequence[Input]) -> None:
        self._system, self._given, self._inputs = trajectory.system, trajectory.given, inputs
        self._nodes = tuple(each.node for each in inputs)
        self.jumps: list[_Jump] = []
        solution = trajectory.solution
        if self._system.blueprint.events:
            course = _Watched(trajectory, self._nodes)
            solution, self.jumps = solve(course, trajectory.stepper()), course.jumps
        self._joined = solution.joined()

    def edges(self, wanted: Sequence[Wanted]) -> Array:
        """The solver's own steps, cut wherever something is read or an integrand has a corner."""
        found = [each.times for each in wanted]
        for segment in self._joined.segments:
            edges = segment.edges
            for each in wanted:
                if each.is_integral and edges[0] < edges[-1]:
                    for level in guides(segment.regime.convert([each.node])[0]):
                        edges = landmarks(segment.function(level), edges)
            found.append(edges)
        return np.unique(np.concatenate(found))

    def acting(self, times: Array) -> Array:
        """By time, input and piece: 1 where that piece gives that input its value."""
        pieces = [
            (at, low, high)
            for at, (_, edges) in enumerate(self._inputs)
            for low, high in pairwise(edges)
        ]
        owner, lows, highs = np.array(pieces).T
        is_now = (lows <= times[:, None]) & (times[:, None] < highs)
        return np.asarray(is_now[:, None] & (owner == np.arange(len(self._inputs))[:, None]))

    def slopes(self, nodes: tuple[Node, ...], times: Array) -> Array:
        """By time, node and variable. The times must be in order."""
        given: Any = self._given
        if self._system.blueprint.reassigned:
            given = np.array(self._joined.inputs(times)).T
        jacobian = self._system.cached(_Jacobian, nodes, self._nodes)
        return jacobian(times, self._joined.states(times), given)

    def steps(self, edges: Array, areas: Sequence[Wanted]) -> Iterator[Array]:
        """For each step, what gives the changes at its end, and in the areas, from the first."""
        size = len(self._system.states)
        fractions, weights = _radau(5 if size <= 8 else 3)
        stages, nodes = len(fractions), (*self._system.derivatives, *[x.node for x in areas])
        at_once = max(1, _MOST_ENTRIES // (stages * size) ** 2)
        for first in range(0, len(edges) - 1, at_once):
            part = edges[first : first + at_once + 1]
            lows, widths = part[:-1, None], np.diff(part)[:, None]
            times = lows + widths * np.minimum(fractions, 1 - _INSIDE)
            times = np.minimum(times, np.nextafter(part[1:, None], -np.inf))
            slopes = self.slopes(nodes, times.ravel()).reshape(*times.shape, len(nodes), -1)
            slopes *= widths[:, :, None, None]
            inner = _collocated(slopes[:, :, :size], weights)
            gains = slopes[:, :, size:, :size] @ inner
            gains[..., size:] += slopes[:, :, size:, size:]
            counts = lows >= np.array([each.times[0] for each in areas])
            added = np.tensordot(weights[-1], gains, (0, 1)) * counts[:, :, None]
            yield from np.concatenate([inner[:, -1], added], axis=1)


def _collocated(slopes: Array, weights: Array) -> Array:
    """By step and stage, the changes in the state for each change at the start and in an input."""
    steps, stages, size, variables = slopes.shape
    matrix = -weights[:, None, :, None] * slopes[..., :size].transpose(0, 2, 1, 3)[:, None]
    matrix = matrix.reshape(steps, stages * size, -1)
    matrix += np.eye(stages * size)
    right = np.empty(slopes.shape)
    right[..., :size] = np.eye(size)
    right[..., size:] = np.einsum("ij,sjnm->sinm", weights, slopes[..., size:])
    with np.errstate(all="ignore"):
        solved = np.linalg.solve(matrix, right.reshape(steps, -1, variables))
    return np.asarray(solved).reshape(slopes.shape)


@cache
def _radau(stages: int) -> tuple[Array, Array]:
    """The points of Radau IIA within a step, and the weights that integrate up to each."""
    points = (1 + np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]))) / 2
    powers = np.vander(points, stages, increasing=True)
    return points, (powers * points[:, None] / np.arange(1, stages + 1)) @ np.linalg.inv(powers)
