"""Branches of equilibria against one parameter, and the points at which they change."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from compartmental.analysis.equilibria.bifurcation_diagram import (
    Bifurcation,
    BifurcationPoint,
    EquilibriumBranch,
)
from compartmental.analysis.equilibria.branch_switching import offshoot
from compartmental.analysis.equilibria.continuation import Point, Tracer
from compartmental.analysis.equilibria.finding import LARGEST_SEARCH, steady_states
from compartmental.analysis.equilibria.steady_state import (
    ZERO_RATE,
    Steady,
    conserved_weights,
    growing_modes,
    stability_of,
)
from compartmental.analysis.r0.next_generation import (
    frozen_notes,
    marked_infected,
    next_generation,
    without_tallies,
)
from compartmental.blocks.block import Block, name_of
from compartmental.blocks.quantities import Parameter, as_interval
from compartmental.engine.points import as_moment
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.values import slots_of, with_numbers
from compartmental.errors import CompartmentalError, ModelError

_SEEDS = (1.0, 0.0, 0.5137, 0.2371, 0.7703, 0.0613)  # unlikely to fall on a special value
_MOST_BRANCHES = 64


def bifurcation(
    system: System, given: Given, parameter: str | Block, between: object, time: object
) -> Bifurcation:
    name, system = name_of(parameter), without_tallies(system)
    low, high = as_interval(between, f"The range of {name!r}")
    for end in (low, high):
        with_numbers(system, given, Parameter, {name: end})
    if len(system.states) > LARGEST_SEARCH:
        raise ModelError(f"Continuation is limited to {LARGEST_SEARCH} compartments.")
    moment = as_moment(system, given, time)
    with_value = partial(_with_value, given, slots_of(system, name, Parameter))
    values = [high if share == 1 else low + share * (high - low) for share in _SEEDS]
    weights, others = (conserved_weights(system, with_value(value)) for value in values[2:4])
    if weights.shape != others.shape or not np.allclose(weights, others):
        raise ModelError(
            f"The conserved sums change with {name!r}, so equilibria cannot be compared."
        )

    @lru_cache(maxsize=8)
    def steady_at(value: float) -> Steady:
        return Steady(system, with_value(float(value)), moment, weights)

    seeds, notes = [], frozen_notes(system, moment)
    for value in values:
        states, continuum = steady_states(steady_at(value), starts=50)
        # On a continuum, only the state that the model itself leads to is worth following.
        if not (continuum and value in (low, high)):
            seeds += [np.append(state, value) for state in (states[:1] if continuum else states)]
    sizes = np.abs([seed[:-1] for seed in seeds]).max(axis=0) if seeds else np.empty(0)
    traced: list[tuple[Tracer, list[Point]]] = []
    special: list[tuple[str, Point]] = []
    onsets: list[tuple[float, float]] = []
    infected = [system.position[each] for each in marked_infected(system)]
    pending = [(seed, np.where(seed[:-1] != 0, np.abs(seed[:-1]), sizes)) for seed in seeds]
    while pending and len(traced) < _MOST_BRANCHES:
        seed, scale = pending.pop(0)
        if any(tracer.passes_through(points, seed) for tracer, points in traced):
            continue
        tracer = Tracer(steady_at, (low, high), seed, scale)
        if len(points := tracer.trace()) < 2:
            continue
        traced.append((tracer, points))
        # From a continuum of equilibria there is no one branch to step onto.
        rates = np.abs([point.eigenvalues for point in points])
        isolated = rates.size and (rates.min(axis=1) > ZERO_RATE * rates.max(axis=1)).any()
        for kind, point in list(_special_points(tracer, points)):
            special.append((kind, point))
            if (
                kind == "transcritical"
                and isolated
                and (new := offshoot(steady_at, (low, high), point))
            ):
                if low < new.seed[-1] < high:
                    pending.append((new.seed, new.sizes))
                if new.seed[infected].any() and not point.state[infected].any():
                    onsets.append((point.value, new.heading * _invasion(point, points)))
    # Backward if the endemic branch leaves the onset on the side where there is no invasion.
    directions = ["forward" if lean > 0 else "backward" for _, lean in sorted(onsets) if lean]
    notes.append("Branches are followed from equilibria found by a search, so one may be missing.")
    if pending or not all(tracer.complete for tracer, _ in traced):
        notes.append("A branch could not be followed to its end.")

    r0_at = partial(_r0, system, with_value, moment)
    distinct: list[tuple[str, Point]] = []
    for kind, point in sorted(special, key=lambda found: found[1].value):
        if not any(k == kind and _coincide(point, p, high - low, sizes) for k, p in distinct):
            distinct.append((kind, point))
    return Bifurcation(
        parameter=name,
        points=[
            BifurcationPoint(
                kind,
                p.value,
                r0_at(p.value),
                dict(zip(system.states, p.state.tolist(), strict=True)),
            )
            for kind, p in distinct
        ],
        branches=[
            EquilibriumBranch(
                values=np.array([point.value for point in points]),
                states=dict(zip(system.states, np.array([p.state for p in points]).T, strict=True)),
                stable=np.array(
                    [stability_of(point.eigenvalues) != "unstable" for point in points]
                ),
                disease_free=not any(point.state[infected].any() for point in points),
            )
            for _, points in traced
        ],
        direction=directions[0] if directions else None,
        notes=notes,
        shown=list(marked_infected(system)) or list(system.states[:1]),
        unit=getattr(system.blueprint.select(name)[0], "unit", None),
        r0_at=r0_at,
    )


def _with_value(given: Given, slots: list[int], value: float) -> list[float]:
    changed = list(given)
    for slot in slots:
        changed[slot] = value
    return changed


def _r0(
    system: System, with_value: partial[list[float]], time: float, value: float
) -> float | None:
    try:
        return next_generation(system, with_value(value), time=time).r0
    except CompartmentalError:
        return None


def _special_points(tracer: Tracer, points: list[Point]) -> Iterator[tuple[str, Point]]:
    """Find each change of stability, and put it into the branch so that a plot changes there."""
    for at, (first, last) in reversed(list(enumerate(pairwise(points)))):
        inserted: list[Point] = []
        while (modes := growing_modes(first.eigenvalues)) != growing_modes(last.eigenvalues):
            before, after = tracer.between(first, last, partial(_differs, modes))
            unstable = max(before, after, key=lambda point: growing_modes(point.eigenvalues))
            crossing = unstable.eigenvalues[growing_modes(unstable.eigenvalues) - 1]
            size = np.abs([first.eigenvalues, last.eigenvalues]).max()
            # An eigenvalue that jumps, at a switch in a rate, does not pass through zero.
            if crossing.real < 1e-5 * size:
                if abs(crossing.imag) > max(1e-7 * size, 10 * crossing.real):
                    yield "hopf", after
                elif first.direction[-1] * last.direction[-1] < 0:
                    yield "fold", after
                else:
                    yield "transcritical", after
            inserted += before, after
            if after is last or len(inserted) > 12:
                break
            first = after
        points[at + 1 : at + 1] = inserted


def _differs(modes: int, point: Point) -> bool:
    return growing_modes(point.eigenvalues) != modes


def _coincide(a: Point, b: Point, span: float, sizes: Array) -> bool:
    return abs(a.value - b.value) < 1e-6 * span and bool(
        (np.abs(a.state - b.state) <= 1e-3 * sizes).all()
    )


def _invasion(onset: Point, home: list[Point]) -> float:
    """Positive if stability is lost as the parameter grows, and 0 if there was none to lose."""
    at = next(at for at, point in enumerate(home) if point is onset)
    sides = home[max(at - 2, 0)], home[min(at + 1, len(home) - 1)]
    stable, unstable = sorted(sides, key=lambda side: growing_modes(side.eigenvalues))
    return 0.0 if growing_modes(stable.eigenvalues) else unstable.value - stable.value
