"""Whether R0 rests on a population that is far from the present one.

Vaccination, waning and the birth of susceptibles are meant to settle first. A change in how many
there are, or in their ages, is in doubt if it matters and an outbreak would not wait for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from compartmental.analysis.r0.disease_free import Rest, demography_of, never_settles
from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.point import Point
from compartmental.analysis.r0.steady_limit import on_the_way
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, ordered
from compartmental.errors import listed

FAR, _FEW = 0.2, 1e-6
MATTERS = 0.05
GENERATIONS_TO_WAIT = 30
_FASTEST_GROWTH, _FASTEST_DRIFT = 0.02, 0.01
_FIX = "Say which state you mean with at={compartment: value}, or at=model.initial for the present."


def refuse_fast_growth(point: Point) -> None:
    """A population has no one size if it grows much within a generation of infection."""
    if point.rest is None or point.chosen or not point.rest.hold.sized:
        return
    change = _change_in_a_generation(point, point.rest)
    for rows in map(demography_of(point.transmission).rows_of, point.rest.hold.sized):
        if change[rows].sum() > _FASTEST_GROWTH * point.state[rows].sum():
            raise never_settles()


def doubts_of_population(point: Point) -> Iterator[str]:
    """At most one, since `at=` settles them all."""
    if doubt := _below_a_threshold(point):
        yield doubt
    if doubt or (rest := point.rest) is None:
        return
    has_moved = rest.state is not rest.start or rest.hold.matters
    checks = [_maybe_shed, *(_half_chosen, _emptied, _far_off, _drifting, _held_back) * has_moved]
    for check in [_not_endemic, _drifting] if point.transmission.residents else checks:
        if doubt := check(point, rest):
            yield doubt
            return


def _below_a_threshold(point: Point) -> str | None:
    transmission = point.transmission
    if point.r0 or not transmission.linearised.has_corners or point.chosen:
        return None
    state, few = point.state.copy(), _FEW * point.state.max()
    state[transmission.rows] = few
    if not (other := point.r0_in(state)) > 0:
        return None
    return (
        f"R0 is 0 because a condition stops infection while the infected are very few. With "
        f"{few:.3g} in each infected compartment it is {other:.4g}. {_FIX}"
    )


def _not_endemic(point: Point, rest: Rest) -> str | None:
    transmission = point.transmission
    rows = demography_of(transmission).rows_of(transmission.residents)
    if point.state[rows].any() or not point.chosen.keys().isdisjoint(rows):
        return None
    return (
        f"The resident ({listed(transmission.residents)}) does not persist, so {point.r0:.4g} is "
        "the invasion number once it has died out, with any immunity that it leaves. For the "
        f"strain's own R0, leave out resident=. {_FIX}"
    )


def _maybe_shed(point: Point, rest: Rest) -> str | None:
    """A last stage of illness and a reservoir can be written alike."""
    system, movements = point.transmission.system, point.transmission.movements
    if not movements.dead_ends:
        return None
    initial = system.initial_state(point.given)
    for name in movements.dead_ends:
        amount, origins = initial[system.position[name]], movements.origins[name]
        if amount > FAR * rest.start[[system.position[each] for each in origins]].sum():
            without = list(point.given)
            without[system.slot[name]] = 0.0
            if point.differs(other := point.r0_with(without, point.time), MATTERS):
                return (
                    f"R0 = {point.r0:.4g} counts the {amount:.4g} in {name!r} as hosts, and hands "
                    f"them back to {listed(origins)}. If they are a pathogen, R0 is {other:.4g}: "
                    f"write its release with cm.Production or cm.Burst. {_FIX}"
                )
    return None


def _half_chosen(point: Point, rest: Rest) -> str | None:
    """With at={"S": everyone}, those who would have left S are counted a second time."""
    if not point.chosen:
        return None
    demography, state = demography_of(point.transmission), point.state.copy()
    for rows in map(demography.rows_of, point.transmission.movements.populations):
        counted = point.state[rows].sum() / (1 + MATTERS)
        if counted > max(rest.state[rows].sum(), rest.start[rows].sum()):
            others = [row for row in rows if row not in point.chosen]
            state[others] = np.minimum(state[others], rest.start[others])
    moved = np.flatnonzero(state != point.state)
    if not len(moved) or not point.differs(other := point.r0_in(state), MATTERS):
        return None
    names = listed(point.transmission.system.states[row] for row in moved)
    return (
        f"R0 = {point.r0:.4g} takes {names} from the disease-free state, on top of the levels that "
        f"you gave. At the present levels it is {other:.4g}. Give these in at= too."
    )


def _emptied(point: Point, rest: Rest) -> str | None:
    demography = demography_of(point.transmission)
    position = point.transmission.system.position
    always = rest._replace(state=point.mean_state)
    drained = [name for name in demography.drained(always) if position[name] not in point.chosen]
    if not drained:
        return None
    present = point.r0_in(rest.start)
    if not point.differs(present, MATTERS):
        return None
    # While births go on, it is a fair result that control leaves nobody to infect.
    barren = demography.barren(point.given, point.time, rest.state)
    if point.r0 < present and all(set(hosts).isdisjoint(drained) for hosts in barren):
        return None
    return (
        f"R0 = {point.r0:.4g} is for the time when nobody is left in {listed(drained)}. For the "
        f"present population it is {present:.4g}. {_FIX}"
    )


def _far_off(point: Point, rest: Rest) -> str | None:
    system = point.transmission.system
    groups, cohorts = (system.cached(Groups, point.transmission, finer) for finer in (False, True))
    doubt = _far_off_in(groups, point, rest)
    # An empty one may be the vaccinated, who are meant to settle.
    if doubt or cohorts.names == groups.names or not cohorts.are_filled(rest.start):
        return doubt
    return _far_off_in(cohorts, point, rest)


def _far_off_in(groups: Groups, point: Point, rest: Rest) -> str | None:
    now, then = groups.totals(rest.start), groups.totals(rest.state)
    met = np.array([groups.totals(state) for state in point.course])
    near = now.clip(met.min(axis=0), met.max(axis=0))
    gaps = np.abs(now - near) / np.maximum(np.maximum(np.abs(now), np.abs(near)), 1e-300)
    transmission = point.transmission
    uncounted = (
        rest.hold.piled & demography_of(transmission).filling - transmission.movements.graves
    ) | point.renewed
    gaps *= [uncounted.isdisjoint(names) for names in groups.names]
    if gaps.max(initial=0.0) < FAR:
        return None
    present = point.r0_in(groups.resized(rest.state, rest.start))
    if not point.differs(present, MATTERS):
        return None
    wait = GENERATIONS_TO_WAIT * point.generation_time
    try:
        with np.errstate(all="ignore"):
            slopes = rest.field.jacobian(point.time, rest.unrounded)
            later = rest.state + on_the_way(slopes, rest.start - rest.state, wait)
    except (np.linalg.LinAlgError, RuntimeError):
        later = rest.start
    left = point.r0_in(groups.resized(rest.state, later)) - point.r0
    if abs(left) <= MATTERS * max(point.r0, MATTERS * present):
        return None
    undone = np.abs(groups.totals(later) - then) / np.maximum(np.abs(now - then), 1e-300)
    at = int(np.argmax(gaps * undone))
    return (
        f"R0 = {point.r0:.4g} is for a population that is far from the present one: with no "
        f"infection, the total of {listed(groups.names[at])} slowly goes from {now[at]:.4g} to "
        f"{then[at]:.4g}. At the present numbers R0 is {present:.4g}. {_FIX}"
    )


def _drifting(point: Point, rest: Rest) -> str | None:
    if not rest.hold.matters:
        return None
    soon = np.maximum(rest.state + _change_in_a_generation(point, rest), rest.state / 10)
    if not point.differs(later := point.r0_in(soon), _FASTEST_DRIFT):
        return None
    return (
        f"R0 = {point.r0:.4g} is for the present population, which keeps changing even with no "
        f"infection: one generation of infection later, it is about {later:.3g}. {_FIX}"
    )


def _held_back(point: Point, rest: Rest) -> str | None:
    """One-way moves are held as ageing is. Into an empty stratum, they may be vaccination."""
    transmission, stopped = point.transmission, rest.hold.stopped
    groups = transmission.system.cached(Groups, transmission, False)
    sizes = zip(groups.names, groups.totals(rest.start), strict=True)
    empty = {name for names, size in sizes if not size for name in names}
    movements = transmission.movements
    held = stopped & movements.regrouping
    opening = [m.flow.name for m in movements.moves if m.flow.name in held and m.target in empty]
    if not opening:
        return None
    hold = rest.hold._replace(stopped=stopped - held)
    end = demography_of(transmission).settled(hold, point.given, point.time, rest.start)
    if end is None or not point.differs(other := point.r0_in(end.state), MATTERS):
        return None
    return (
        f"R0 = {point.r0:.4g} is for the population before anyone has moved by {listed(opening, 3)}"
        f", since there is no way back and nobody is born. Once all have moved it is {other:.4g}. "
        f"{_FIX}"
    )


def _change_in_a_generation(point: Point, rest: Rest) -> Array:
    return point.generation_time * point.drift(rest)


class Groups:
    """The age groups, patches and species, without what the infection itself builds up.

    Acquired immunity is one such thing: it is meant to fade before R0 is taken.
    """

    def __init__(self, system: System, transmission: Transmission, finer: bool) -> None:
        movements, infected = transmission.movements, set(transmission.rows.tolist())

        def is_built_up(names: list[str]) -> bool:
            if not movements.susceptible.keys().isdisjoint(names):
                return False
            gains = [
                system.fluxes[flow]
                for name in names
                for flow in system.stoichiometry[name]
                if name in movements.gainers[flow]
            ]
            return any(n.op == "state" and n.value in infected for n in ordered(gains, mask=STATE))

        found = movements.cohorts if finer else movements.groups
        self.names = [names for names in found if not is_built_up(names)]
        self._hosts = [not movements.susceptible.keys().isdisjoint(names) for names in self.names]
        members = [(system.position[n], at) for at, names in enumerate(self.names) for n in names]
        self._rows, self._group = np.array(members, dtype=int).reshape(-1, 2).T

    def totals(self, state: Array) -> Array:
        """Here and below, `state` may have a column for each of many points."""
        totals = np.zeros((len(self.names), *state.shape[1:]))
        np.add.at(totals, self._group, state[self._rows])
        return totals

    def are_filled(self, state: Array) -> Any:
        return self.totals(state)[self._hosts].all(axis=0)

    def resized(self, state: Array, like: Array) -> Array:
        """With the make-up that each group has in `state`, and the size that it has in `like`."""
        own, wanted = self.totals(state)[self._group], self.totals(like)[self._group]
        scaled = state[self._rows] / np.where(own != 0, own, 1.0) * wanted
        result = state.copy()
        result[self._rows] = np.where(own != 0, scaled, like[self._rows])
        return result
