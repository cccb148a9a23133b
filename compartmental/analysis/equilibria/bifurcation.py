"""Branches of equilibria against one parameter, and the points at which they change."""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np

from compartmental.analysis.equilibria.bifurcation_diagram import (
    Bifurcation,
    BifurcationPoint,
    EquilibriumBranch,
)
from compartmental.analysis.equilibria.branch_switching import offshoot
from compartmental.analysis.equilibria.continuation import Point, Tracer
from compartmental.analysis.equilibria.crossings import Crossing, crossings
from compartmental.analysis.equilibria.delay_doubts import warn_of_delays
from compartmental.analysis.equilibria.delay_spectrum import steady_of
from compartmental.analysis.equilibria.finding import LARGEST_SEARCH, UNFINISHED, steady_states
from compartmental.analysis.equilibria.steady_state import Steady, able_to_rest, conserved_weights
from compartmental.analysis.r0.next_generation import (
    frozen_notes,
    marked_infected,
    next_generation,
    without_tallies,
)
from compartmental.blocks.block import Block, name_of
from compartmental.blocks.quantities import Parameter, as_interval
from compartmental.engine.points import as_moment
from compartmental.equations.delays import check_delays, steady_twin
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.values import slots_of, with_numbers
from compartmental.errors import CompartmentalError, ModelError, RunWarning, warn

_SEEDS = (1.0, 0.0, 0.5137, 0.2371, 0.7703, 0.0613)  # unlikely to fall on a special value
_MOST_BRANCHES = 64
_JUMP = "stability changes with a jump in a rate or its slope, which is not listed as a point."
_STEEP = "a branch starts on which a slope is infinite, so its stability is not known."
_UNDECIDED = "and perhaps beyond, the stability of the delay equations is undecided."
_UNCLEAR = "branches meet, but it is not clear that the point is transcritical and no pitchfork."


def bifurcation(
    system: System, given: Given, parameter: str | Block, between: object, time: object
) -> Bifurcation:
    name, system = name_of(parameter), able_to_rest(without_tallies(system))
    low, high = as_interval(between, f"The range of {name!r}")
    for end in (low, high):
        check_delays(system, with_numbers(system, given, Parameter, {name: end}))
    if len(system.states) > LARGEST_SEARCH:
        raise ModelError(f"Continuation is limited to {LARGEST_SEARCH} compartments.")
    moment = as_moment(system, given, 0.0 if time is None else time)
    warn_of_delays(system, given, time_is_chosen=time is not None)
    with_value = partial(_with_value, given, slots_of(system, name, Parameter))
    values = [high if share == 1 else low + share * (high - low) for share in _SEEDS]
    weights, others = (
        conserved_weights(system, with_value(value), moment) for value in values[2:4]
    )
    if weights.shape != others.shape or not np.allclose(weights, others, atol=0):
        raise ModelError(
            f"The conserved sums change with {name!r}, so equilibria cannot be compared."
        )

    @lru_cache(maxsize=8)
    def steady_at(value: float) -> Steady:
        return steady_of(system, with_value(float(value)), moment, weights)

    seeds, notes = [], frozen_notes(steady_twin(system), moment)
    unfinished = False
    present = system.parameter_values(given)[system.blueprint.select(name)[0].name]
    for value in dict.fromkeys([*values, *[present] * (low < present < high)]):
        states, continuum, is_unfinished = steady_states(steady_at(value), starts=50)
        unfinished |= is_unfinished
        # On a continuum, only the state that the model itself leads to is worth following.
        if not (continuum and value in (low, high)):
            seeds += [np.append(state, value) for state in (states[:1] if continuum else states)]
    sizes = steady_at(values[2]).sizes(*[seed[:-1] for seed in seeds])
    traced: list[tuple[Tracer, list[Point]]] = []
    special: list[tuple[str, Point]] = []
    onsets: list[tuple[float, float]] = []
    doubts: list[tuple[str, Point]] = []
    infected = [system.position[each] for each in marked_infected(system)]
    pending = list(seeds)
    while pending and len(traced) < _MOST_BRANCHES:
        seed = pending.pop(0)
        if any(tracer.passes_through(points, seed) for tracer, points in traced):
            continue
        tracer = Tracer(steady_at, (low, high), seed, np.maximum(sizes, np.abs(seed[:-1])))
        if len(points := tracer.trace()) < 2:
            continue
        # An earlier try may have taken a very low level for the end of this same branch.
        traced = [
            (earlier, part)
            for earlier, part in traced
            if not all(tracer.passes_through(points, end.where) for end in (part[0], part[-1]))
        ]
        traced.append((tracer, points))
        # From a continuum of equilibria there is no one branch to step onto.
        isolated = not all(point.spectrum.flat for point in points)
        if all(np.isnan(point.spectrum.values).any() for point in points[1:-1] or points):
            doubts.append((_STEEP, points[0]))
        elif steady_at(low).has_memory:
            unknown = [point for point in points if np.isnan(point.spectrum.values).any()]
            doubts += [(_UNDECIDED, point) for point in unknown[:1]]
        for crossing in crossings(tracer, points):
            kind, point = crossing.kind, crossing.point
            if steady_at(low).has_memory and _changes_nothing(crossing):
                continue
            if kind == "jump":
                doubts.append((_JUMP, point))
                continue
            if kind == "branching":
                new = offshoot(steady_at, (low, high), crossing, sizes) if isolated else None
                kind = "pitchfork" if new and new.order == 2 else "transcritical"
                if new and new.order is None:
                    doubts.append((_UNCLEAR, point))
                if new and low < new.seed[-1] < high:
                    pending.append(new.seed)
                if new and new.seed[infected].any() and not point.state[infected].any():
                    onsets.append((point.value, new.heading * _invasion(crossing)))
            special.append((kind, point))
    # Backward if the endemic branch leaves the onset on the side where there is no invasion.
    directions = ["forward" if lean > 0 else "backward" for _, lean in sorted(onsets) if lean]
    notes.append("Branches are followed from equilibria found by a search, so one may be missing.")
    unsure = [
        f"At {name} = {point.value:.7g}, {doubt}"
        for doubt, point in _distinct(doubts, high - low, sizes)
    ]
    if pending or not all(tracer.complete for tracer, _ in traced):
        unsure.append(
            "A branch could not be followed to its end, so a bifurcation may be missing. "
            "Try a narrower range, or compare equilibria() at a few values."
        )
    unsure += [UNFINISHED] * unfinished
    notes += unsure
    if unsure:
        warn(" ".join(unsure), RunWarning)

    r0_at = partial(_r0, system, with_value, moment)
    return Bifurcation(
        parameter=name,
        points=[
            BifurcationPoint(
                kind,
                0.0 if low <= 0 and abs(p.value) < 1e-15 * (high - low) else p.value,
                r0_at(p.value),
                dict(zip(system.states, p.state.tolist(), strict=True)),
            )
            for kind, p in _distinct(special, high - low, sizes)
        ],
        branches=[
            EquilibriumBranch(
                values=np.array([point.value for point in points]),
                states=dict(zip(system.states, np.array([p.state for p in points]).T, strict=True)),
                stable=np.array([not point.spectrum.growing for point in points]),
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


def _changes_nothing(crossing: Crossing) -> bool:
    """A delay has endless pairs of roots, which cross in turn even where a state runs away."""
    spectra = [side.spectrum for side in crossing.sides]
    if crossing.kind == "jump":
        return all(spectrum.growing for spectrum in spectra)
    return crossing.kind == "hopf" and all(
        ((spectrum.signs > 0) & (spectrum.values.imag == 0)).any() for spectrum in spectra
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


def _distinct(found: list[tuple[str, Point]], span: float, sizes: Array) -> list[tuple[str, Point]]:
    """In order, and once each. A pitchfork is one whichever of its branches it was met on."""
    kept: list[tuple[str, Point]] = []
    for kind, point in sorted(found, key=lambda each: each[0] != "pitchfork"):
        if not any(k in (kind, "pitchfork") and _coincide(point, p, span, sizes) for k, p in kept):
            kept.append((kind, point))
    return sorted(kept, key=lambda each: each[1].value)


def _coincide(a: Point, b: Point, span: float, sizes: Array) -> bool:
    near = 1e-3 * np.maximum(np.abs(a.state), np.abs(b.state)) + 1e-6 * sizes
    return abs(a.value - b.value) < 1e-6 * abs(a.value) + 1e-12 * span and bool(
        (np.abs(a.state - b.state) <= near).all()
    )


def _invasion(onset: Crossing) -> float:
    """Positive if the infection starts to grow as the parameter does, and 0 if it already could."""
    stable, unstable = sorted(onset.sides, key=lambda side: side.spectrum.growing)
    return 0.0 if stable.spectrum.growing else unstable.value - stable.value
