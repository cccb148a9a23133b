"""Branches of equilibria against one parameter, and the points at which they change."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from compartmental.analysis.continuation import Point, Tracer
from compartmental.analysis.equilibria import LARGEST_SEARCH, steady_states
from compartmental.analysis.reproduction import frozen_notes, marked_infected, next_generation
from compartmental.analysis.steady import Steady, conserved_weights, growing_modes, stability_of
from compartmental.assembly.evaluation import Array
from compartmental.assembly.system import Given, System
from compartmental.assembly.values import assign, slots_of
from compartmental.blocks.block import Block
from compartmental.blocks.quantities import Parameter, as_interval
from compartmental.engine.points import as_moment
from compartmental.errors import CompartmentalError, ModelError
from compartmental.results.bifurcation import Bifurcation, BifurcationPoint, EquilibriumBranch

_SEEDS = (1.0, 0.0, 0.5137, 0.2371, 0.7703, 0.0613)  # unlikely to fall on a special value


def bifurcation(
    system: System, given: Given, parameter: str | Block, between: object, time: object
) -> Bifurcation:
    name = parameter.name if isinstance(parameter, Block) else parameter
    low, high = as_interval(between, f"The range of {name!r}")
    for end in (low, high):
        assign(system, given, Parameter, {name: end})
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
    for seed in seeds:
        if not any(tracer.passes_through(points, seed) for tracer, points in traced):
            tracer = Tracer(
                steady_at, (low, high), seed, np.where(seed[:-1] != 0, np.abs(seed[:-1]), sizes)
            )
            if len(points := tracer.trace()) > 1:
                traced.append((tracer, points))
    notes.append("Branches are followed from equilibria found by a search, so one may be missing.")
    if not all(tracer.complete for tracer, _ in traced):
        notes.append("A branch could not be followed to its end.")

    r0_at = partial(_r0, system, with_value, moment)
    infected = [system.position[each] for each in marked_infected(system)]
    special = [found for tracer, points in traced for found in _special_points(tracer, points)]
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
        direction=_direction(distinct, [points for _, points in traced], infected, high - low),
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


def _direction(
    special: list[tuple[str, Point]], branches: list[list[Point]], infected: list[int], span: float
) -> str | None:
    """Backward if the endemic branch leaves the onset on the side where there is no invasion."""
    for kind, onset in special:
        if kind != "transcritical" or onset.state[infected].any():
            continue
        home = next(points for points in branches if any(point is onset for point in points))
        at = next(at for at, point in enumerate(home) if point is onset)
        sides = home[max(at - 2, 0)], home[min(at + 1, len(home) - 1)]
        if min(growing_modes(side.eigenvalues) for side in sides):
            continue  # the state was unstable already
        invasion = (
            max(sides, key=lambda side: growing_modes(side.eigenvalues)).value
            - min(sides, key=lambda side: growing_modes(side.eigenvalues)).value
        )
        for points in branches:
            for ordered in (points, points[::-1]):
                if (
                    ordered[0].state[infected].any()
                    and abs(ordered[0].value - onset.value) < 1e-4 * span
                ):
                    away = next(
                        (p for p in ordered if abs(p.value - onset.value) > 1e-7 * span), None
                    )
                    most = max(point.state[infected].sum() for point in points)
                    if away is not None and ordered[0].state[infected].sum() < 1e-3 * most:
                        return (
                            "forward" if (away.value - onset.value) * invasion > 0 else "backward"
                        )
    return None
