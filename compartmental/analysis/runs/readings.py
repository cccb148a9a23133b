"""Numbers to read from a run, said once for single runs, lanes and stochastic replicates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from compartmental.blocks.expressions import Expression, as_expression, total
from compartmental.blocks.flows import Flow, Inflow
from compartmental.blocks.marks import FollowedFlux
from compartmental.blocks.quantities import Compartment
from compartmental.engine.stochastic.watching import Watched
from compartmental.equations.delays import pasts_in
from compartmental.equations.system import System
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.levels import combined
from compartmental.network.tallies import counts_in
from compartmental.network.terms import Forms


class Reading(NamedTuple):
    """The "peak", the "integral" or the "final" value of a formula, or its "gain" in jumps.

    Attributes:
        name: What to call it in a message.
        discount: Each moment weighs exp(-discount × the time since the start).
    """

    kind: str
    name: str
    formula: Expression
    discount: float = 0.0
    after: float = -math.inf


def formula_of(system: System, name: object) -> Expression:
    """A quantity or a flow's flux, summed over its strata."""
    system.observed(name)  # which refuses what has no sum
    blueprint = system.blueprint
    if isinstance((blocks := blueprint.select(name))[0], Flow):
        return as_expression(total(_flux(flow) for flow in blueprint.passing(name)))
    return combined(blocks, blueprint.blocks)


def for_jumps(system: System, readings: Sequence[Reading]) -> tuple[System, list[Watched]]:
    """What to watch in a stochastic run, and the system with a counter for the flows in that.

    A counter draws no random number and no rate reads it, so a seed gives the same paths.
    """
    parts = [
        _apart(system, x.formula) if x.kind == "integral" else (x.formula, []) for x in readings
    ]
    groups = tuple(dict.fromkeys(flows for _, counted in parts for _, flows in counted))
    counting = system.cached(_with_counters, groups) if groups else system
    counters = dict(zip(groups, counting.state_nodes[len(system.states) :], strict=True))
    watched, tape = [], counting.tape
    for reading, (rest, counted) in zip(readings, parts, strict=True):
        kind, node = reading.kind, counting.node(rest)
        gains = [(counting.node(weight), counters[flows]) for weight, flows in counted]
        if pasts_in([node, *(weight for weight, _ in gains)]):
            raise ModelError(
                f"{reading.name!r} depends on the past, through cm.delayed or the flux out of a "
                f"fixed stay, so a stochastic run cannot give its {kind}."
            )
        if kind == "gain":
            kind, node, gains = "integral", tape.zero, [(tape.one, node)]
        watched.append(Watched(kind, node, gains, reading.discount, reading.after))
    return counting, watched


def _flux(flow: Flow) -> Expression:
    return FollowedFlux(flow.name, flow.formula)


def _apart(
    system: System, rate: Expression
) -> tuple[Expression, list[tuple[Expression, tuple[str, ...]]]]:
    """The part of a rate that is no flux, and each weight with the flows whose jumps it weighs."""
    forms, counts, rest = Forms(), system.cached(_counts), []
    groups: dict[object, tuple[Expression, list[str]]] = {}
    for term in forms.terms(rate):
        fluxes = [x for x in term.above if isinstance(x, FollowedFlux)]
        if len(fluxes) != 1 or fluxes[0].tag not in system.blueprint.flows:
            rest.append(term.expression())
            continue
        weight = term._replace(above=tuple(x for x in term.above if x is not fluxes[0]))
        for flow, share in counts.get(fluxes[0].tag, [(fluxes[0].tag, 1.0)]):
            each = as_expression(weight.expression() * share)
            groups.setdefault(system.node(each), (each, []))[1].append(flow)
    counted = [(weight, tuple(flows)) for weight, flows in groups.values()]
    return as_expression(total(rest)) if counted else rate, counted


def _counts(system: System) -> dict[str, list[tuple[str, Expression]]]:
    return counts_in(system.blueprint)


def _with_counters(system: System, groups: tuple[tuple[str, ...], ...]) -> System:
    blueprint, added = system.blueprint, list[Compartment | Flow]()
    for at, flows in enumerate(groups):
        counter = Compartment(blueprint.unused_name(f"counter {at}"))
        passing = total(_flux(blueprint.flows[name]) for name in flows)
        added += [counter, Inflow(counter, passing, name=blueprint.unused_name(f"counting {at}"))]
    return System(Blueprint([*blueprint.blocks.values(), *added], complete=True))
