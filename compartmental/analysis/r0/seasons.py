"""The R0 of a periodic model (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from compartmental.analysis.r0.cycle import Calendar, Cycle, after
from compartmental.analysis.r0.disease_free import Hold, Rest, demography_of
from compartmental.analysis.r0.floquet import Periodic, periodic_r0
from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.linearising import NEGLIGIBLE, NUDGE
from compartmental.analysis.r0.matrix import check_signs
from compartmental.analysis.r0.orbit import Lap, Slopes, first_lap, settled
from compartmental.analysis.r0.point import Point, point_at, with_levels
from compartmental.analysis.r0.residents import seeded
from compartmental.blocks.events import Event
from compartmental.engine.diagnosis import Probe
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import Given, System
from compartmental.equations.tape import TIME, ordered
from compartmental.errors import CompartmentalError, ModelError, SolverError, listed

States = Callable[[Array], Array]


@attrs.frozen(slots=False, eq=False)
class PeriodicPoint(Point):
    """A whole cycle. Its `state` is that at the start of one, and `F` and `V` are means.

    Attributes:
        moment: The user's `time=`.
        left_out: The events that have no part in it.
    """

    lap: Lap
    states: States
    equations: Periodic
    moment: float | None
    left_out: tuple[str, ...] = ()

    @cached_property
    def r0(self) -> float:
        return _r0(self.transmission, self.equations)

    @cached_property
    def generation(self) -> tuple[Any, Array]:
        return [], np.zeros((0, 0))

    @cached_property
    def generation_time(self) -> float:
        try:
            fields = attrs.asdict(self, recurse=False)
            return Point(*[fields[each.name] for each in attrs.fields(Point)]).generation_time
        except ModelError:  # only events remove the infected
            return self.lap.cycle.period

    @cached_property
    def mean_state(self) -> Array:
        return attrs.evolve(self.equations, entries=self.states).means

    @property
    def renewed(self) -> set[str]:
        targets = {target.name for event in self.lap.cycle.events for target in event.set}
        return targets - {n for hosts in demography_of(self.transmission).hosts for n in hosts}

    @property
    def course(self) -> Array:
        return self.lap.samples if self.lap.cycle.events else super().course

    def doubts(self) -> Iterator[str]:
        if self.equations.jumps and self.F.any() and self.equations.growth(1.0) == -math.inf:
            yield (
                "R0 is 0 because an event sets the infected to a number of its own in each period. "
                "To bring in cases, add to what is there, as in set={I: I + 1}."
            )

    @property
    def cycle_notes(self) -> list[str]:
        notes = [f"R0 is for a period of {self.lap.cycle.period:g}. F, V and the state are means."]
        if self.moment is not None:
            notes.append(f"What does not repeat is frozen at t = {self.moment:g}.")
        if self.left_out:
            notes.append(f"Events that do not repeat are left out ({listed(self.left_out)}).")
        return notes

    def r0_in(self, state: Array, given: Given | None = None) -> float:
        """Each compartment keeps its seasons, around another level."""
        gap = with_levels(state, self.chosen) - self.state
        size = np.maximum(np.abs(self.state), np.abs(self.mean_state))

        def states(times: Array) -> Array:
            levels = self.states(times)
            return levels + gap * np.where(size > 0, levels / np.where(size, size, 1.0), 1.0)

        try:
            return _r0(self.transmission, _linearised(self.lap, states))
        except CompartmentalError:
            return math.nan

    def r0_with(self, given: Given, time: float) -> float:
        try:
            period = self.lap.cycle.period
            return periodic_point(self.transmission, given, period, self.moment, self.chosen).r0
        except CompartmentalError:
            return math.nan

    def drift(self, rest: Rest) -> Array:
        lap, full = self.lap, self.transmission.disease_free_field[0].outputs
        held = demography_of(self.transmission).held_field(rest.hold._replace(sized=()))[0].outputs
        if not lap.cycle.events and not any(
            rate.depends & TIME for rate in lap.cycle.convert(full)
        ):
            return super().drift(rest)
        times = np.linspace(lap.start, lap.end, 101)[:-1] + lap.cycle.period / 200
        nodes = lap.cycle.convert([a - b for a, b in zip(full, held, strict=True)])
        values = evaluate_arrays(nodes, times, self.states(times).T, lap.values(times))
        return np.asarray(
            stacked(values, len(times)).mean(axis=1) + _trend(lap, rest.hold) * rest.state
        )


def periodic_point(
    transmission: Transmission,
    given: Given,
    period: float,
    moment: float | None,
    chosen: dict[int, float],
) -> PeriodicPoint:
    calendar = Calendar(transmission, given, period, moment)
    done = [pair for pair in calendar.once if 0 <= pair[0] <= (moment or 0.0)]
    later = [pair for pair in calendar.once if pair[0] > (moment or 0.0)]
    point = _point(transmission, given, calendar, done, moment, chosen)
    names = tuple(dict.fromkeys(event.name for _, event in later))
    if later and moment is None:
        other = _point(transmission, given, calendar, done + later, moment, chosen).r0
        if point.differs(other, 1e-6):
            raise ModelError(
                f"The model does not have a period of {period:g}: R0 is {point.r0:.4g} before "
                f"{listed(names)}, and {other:.4g} from t = {later[-1][0]:g} on. Say which you "
                "mean with time=, or repeat an event with every=."
            )
    return attrs.evolve(point, left_out=(*names, *calendar.responses))


def _point(
    transmission: Transmission,
    given: Given,
    calendar: Calendar,
    done: list[tuple[float, Event]],
    moment: float | None,
    chosen: dict[int, float],
) -> PeriodicPoint:
    system, rest = transmission.system, None
    start = seeded(transmission, given)
    for time, event in done:
        start, given = after(system, event, time, start, given)
        start[transmission.rows] = 0.0
    given = [*given[: len(system.blueprint.parameters)], *start.tolist()] if done else given
    rates = (
        demography_of(transmission).held_field(Hold(piled=transmission.movements.piles))[0].outputs
    )
    is_needed = not chosen or len({*chosen, *transmission.rows.tolist()}) < len(system.states)
    slopes = system.cached(_infection_slopes, transmission)
    cycle = calendar.cycle_of([*slopes.nodes, *(rates if is_needed else ())], given)
    still = [system.tape.zero] * len(rates)
    lap = None
    try:
        if is_needed and _moves_the_state(transmission, cycle, rates):
            lap, rest = _orbit(transmission, given, cycle, start)
        elif is_needed:
            frozen = point_at(transmission, given, moment or 0.0, chosen)
            rest, start = frozen.rest, frozen.state
    except SolverError:
        if not chosen:
            raise
    if lap is None:
        lap, repeats = settled(first_lap(transmission, cycle, still, given, start), [], linear=True)
        if not repeats:
            raise _no_cycle(transmission, cycle)
    trend, orbit = _trend(lap, rest.hold if rest else Hold()), lap

    def states(times: Array) -> Array:
        levels = orbit.states(times) * np.exp(-np.outer(times - orbit.start, trend))
        levels[:, list(chosen)] = list(chosen.values())
        return levels

    equations = _linearised(lap, states)
    fresh, means = equations.cells.fresh, equations.means
    F, V = equations.matrix(means * fresh), -equations.matrix(means * ~fresh)
    state = with_levels(lap.first, chosen)
    return PeriodicPoint(
        transmission,
        given,
        moment or 0.0,
        state,
        chosen,
        rest,
        F,
        V,
        lap,
        states,
        equations,
        moment,
    )


def _moves_the_state(transmission: Transmission, cycle: Cycle, rates: Any) -> bool:
    """Whether the state with no infection changes through the period."""
    system, infected = transmission.system, set(transmission.infected)
    targets = [x for event in cycle.events for x in event.set if x.name not in infected]
    if any(x.name in system.position for x in targets):
        return True
    read = set(ordered(rates)) if targets else set()
    return any(system.tape.given(system.slot[x.name]) in read for x in targets) or any(
        rate.depends & TIME for rate in cycle.convert(rates)
    )


def _orbit(
    transmission: Transmission, given: Given, cycle: Cycle, start: Array
) -> tuple[Lap, Rest]:
    """Hosts with no steady numbers keep their present ones, as they do without seasons."""
    demography, piles = demography_of(transmission), transmission.movements.piles

    def attempt(hold: Hold) -> tuple[Lap, Rest, bool]:
        field, linear = demography.held_field(hold._replace(sized=()))
        sized = list(map(demography.rows_of, hold.sized))
        first = first_lap(transmission, cycle, field.outputs, given, start, sized)
        lap, repeats = settled(first, sized, linear=linear)
        return lap, Rest(lap.first, lap.first, start, _Averaged(lap), hold), repeats  # type: ignore[arg-type]

    lap, rest, repeats = attempt(Hold(piled=piles))
    drained = set(demography.drained(rest._replace(state=np.abs(lap.samples).max(axis=0))))
    if drained or not repeats:
        stopped, sized = set(() if repeats else demography.counting), []
        for hosts in demography.hosts:
            living = tuple(name for name in hosts if name not in piles)
            rows = demography.rows_of(living)
            before, then = lap.first[rows].sum(), lap.last[rows].sum()
            if not start[rows].any() or (
                drained.isdisjoint(hosts) and math.isclose(before, then, rel_tol=1e-8)
            ):
                continue
            if _is_closed(lap, hosts, start):
                stopped |= demography.losses(hosts)
            elif demography.alone(living)[1] and not (repeats and then):
                sized.append(living)
        hold = Hold(frozenset(stopped), tuple(sized), piles)
        if hold.matters and (held := attempt(hold))[2]:
            lap, rest, repeats = held
    if not repeats:
        raise _no_cycle(transmission, cycle)
    return lap, rest


def _is_closed(lap: Lap, hosts: list[str], start: Array) -> bool:
    """Whether nobody is born into them at any time, by a flow or by an event."""
    system, demography = lap.transmission.system, demography_of(lap.transmission)
    rows, anywhere = demography.rows_of(hosts), np.where(start > 0, start, 1.0)
    for event in lap.cycle.events:
        gained = after(system, event, lap.start, anywhere, lap.given)[0][rows] - anywhere[rows]
        if gained.sum() > 1e-12 * np.abs(gained).sum():
            return False
    times = np.union1d(np.linspace(lap.start, lap.end, 50), (lap.edges[1:] + lap.edges[:-1]) / 2)
    given = stacked(lap.values(times), len(times)).T.tolist()
    return all(hosts in demography.closed(x, t, start) for x, t in zip(given, times, strict=True))


class _Averaged:
    """The mean Jacobian, which tells how slowly the cycle is reached."""

    def __init__(self, lap: Lap) -> None:
        self._lap = lap

    def jacobian(self, t: float, y: Array) -> Array:
        equations = self._lap.response.resolved()
        return equations.matrix(equations.means)


def _trend(lap: Lap, hold: Hold) -> Array:
    """The mean rate of growth of each population that is kept at its size."""
    trend = np.zeros(len(lap.first))
    for rows in map(demography_of(lap.transmission).rows_of, hold.sized):
        if (ratio := lap.last[rows].sum() / lap.first[rows].sum()) > 0:
            trend[rows] = math.log(ratio) / lap.cycle.period
    return trend


def _no_cycle(transmission: Transmission, cycle: Cycle) -> SolverError:
    who = "With the resident alone" if transmission.residents else "With no infection"
    return SolverError(
        f"{who} the model does not settle on a cycle with a period of {cycle.period:g}. If it "
        "repeats only after several, give that multiple as period=. If a population grows without "
        "end, say which levels to use with at={compartment: value}."
    )


def _infection_slopes(system: System, transmission: Transmission) -> Slopes:
    field, places, count = transmission.linearised, transmission.places, len(transmission.rows)
    tracers = [field.states[len(system.states) + at] for at in places]
    others, gains = ([field.outputs[first + at] for at in places] for first in (count, 0))
    return Slopes(others, tracers, gains)


def _linearised(lap: Lap, states: States) -> Periodic:
    transmission = lap.transmission
    system, rows = transmission.system, transmission.rows
    has_corners = transmission.linearised.has_corners

    def inside(times: Array) -> Array:
        levels = states(times)
        if has_corners:
            levels[:, rows] = np.where(levels[:, rows] == 0, NUDGE, levels[:, rows])
        return levels

    slopes = system.cached(_infection_slopes, transmission)
    plain = lap.linearised(slopes, rows[transmission.places].tolist(), inside)

    def entries(times: Array) -> Array:
        values = plain.entries(times)
        if (wrong := ~(np.abs(values) < (1 / NEGLIGIBLE if has_corners else math.inf))).any():
            time = times[wrong.any(axis=1)][:1]
            cause = Probe(system, lap.given, float(time[0]), states(time)[0]).undefined_flow()
            raise SolverError(
                f"R0 is undefined at the disease-free state of t = {time[0]:.6g}. "
                f"{cause or 'A rate has no finite slope.'}"
            )
        return np.where(np.abs(values) < NEGLIGIBLE * has_corners, 0.0, values)

    return attrs.evolve(plain, entries=entries).resolved()


def _r0(transmission: Transmission, equations: Periodic) -> float:
    fresh, lowest = equations.cells.fresh, equations.values.min(axis=(0, 1))
    names = transmission.counted
    check_signs(
        names,
        equations.matrix(lowest * fresh),
        -equations.matrix(lowest * ~fresh),
        np.abs(equations.values).max(initial=0.0),
    )
    try:
        return periodic_r0(names, equations)
    except (np.linalg.LinAlgError, RuntimeError, OverflowError):
        raise SolverError("R0 over the period is beyond floating point. Check the rates.") from None
