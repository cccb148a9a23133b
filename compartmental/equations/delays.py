"""A model with fixed delays, in the other forms that tools need of it.

On the tape, a value from the past is a node "past" of (signal, delay, value before the start, slope
before the start, time). Only the engine can evaluate one. All who leave a member of a fixed stay
are a node "tagged", which is its first operand. `System.fluxes` holds both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from compartmental.blocks.block import Block, Quantity, altered
from compartmental.blocks.delays import Stay
from compartmental.blocks.expressions import (
    ZERO,
    Expression,
    Time,
    apply,
    as_expression,
    is_operation,
    t,
)
from compartmental.blocks.flows import Inflow
from compartmental.blocks.functions import exp, where
from compartmental.blocks.marks import FollowedFlux
from compartmental.blocks.quantities import UNBOUNDED, Parameter
from compartmental.blocks.traversal import Substitution
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import REGIME, STATE, TIME, Node, ordered, rewrite
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.imports import Emptied, draws_on_others
from compartmental.network.linking import transform
from compartmental.network.stays import Passage, passages_in

_ANY = 1e300


def has_delays(system: System) -> bool:
    """Whether any flow, event or output holds `cm.delayed`, or any stay is fixed."""
    return bool(system.cached(past_nodes))


def past_nodes(system: System) -> list[Node]:
    blueprint = system.blueprint
    held = [x for event in blueprint.events.values() for x in event.expressions()]
    outputs = [*blueprint.forcings.values(), *blueprint.observables.values(), *held]
    roots = [*system.derivatives, *system.fluxes.values(), *system.lower(outputs)]
    roots += [system.leaving(p, at) for p in system.passages for at in range(len(p.names))]
    return pasts_in(roots)


def pasts_in(nodes: Sequence[Node]) -> list[Node]:
    if not nodes or "past" not in nodes[0].tape.varying_ops:
        return []
    return [node for node in ordered(nodes, mask=TIME) if node.op == "past"]


def delayed_exits(system: System) -> set[int]:
    """The members of fixed stays, by place in the state, whose exits some `cm.delayed` holds."""
    return {
        int(node.args[1].value) for node in ordered(system.pasts.values()) if node.op == "tagged"
    }


def steady_twin(system: System, *, lagging: bool = True) -> System:
    """The ordinary system with the same equilibria and R0, but not their stability.

    It has the same compartments, flows and values. With no delays, it is the system itself.
    With `lagging`, a delayed function of time is as a run from time 0 would find it.
    """
    return system.cached(_steady, lagging) if has_delays(system) else system


def growing_twin(
    system: System, populations: tuple[tuple[str, ...], ...], stopped: frozenset[str]
) -> System:
    """The steady twin, if some populations grow at steady rates and some flows are stopped.

    Each rate of growth is a further parameter, after the others.
    """
    blueprint = system.blueprint
    rates = _stand_ins(blueprint, "growth", len(populations))
    growth = {name: rate for names, rate in zip(populations, rates, strict=True) for name in names}
    members = {name for passage in system.passages for name in passage.names}
    losses = {n for n in stopped if any(c.name in members for c in blueprint.flows[n].consumes)}
    acting = Blueprint(block for name, block in blueprint.blocks.items() if name not in losses)
    formulas = _exits(
        passages_in(acting), lambda p: p.leaving_in_growth(growth.get(p.names[0], ZERO))
    )
    blocks = _rewritten(blueprint, formulas, partial(_earlier, system, growth))
    return System(Blueprint([*blocks, *rates]))


def twin_given(system: System, pasts: tuple[Expression, ...]) -> System:
    """The steady twin, with a further parameter in place of each of some delayed values."""
    known = dict(zip(pasts, _stand_ins(system.blueprint, "past", len(pasts)), strict=True))
    formulas = _exits(system.passages, lambda passage: passage.leaving_steadily)
    blocks = _rewritten(
        system.blueprint, formulas, lambda x: known[x] if x in known else _earlier(system, {}, x)
    )
    return System(Blueprint([*blocks, *known.values()]))


def with_further(system: System, given: Given, values: Iterable[float]) -> list[float]:
    """The values of a system, with those of the further parameters of a twin."""
    count = len(system.blueprint.parameters)
    return [*given[:count], *values, *given[count:]]


def _stand_ins(blueprint: Blueprint, stem: str, count: int) -> list[Parameter]:
    names = [blueprint.unused_name(f"{stem} {at + 1}") for at in range(count)]
    return [Parameter(name, 0.0, bounds=UNBOUNDED) for name in names]


def without_delays(system: System) -> System:
    """The same, but with each exit of a fixed stay at the rate that it was given."""
    return system.cached(_undelayed) if has_delays(system) else system


def written_out(system: System) -> System:
    """For showing: each exit of a fixed stay in `cm.delayed`, with any clock as a compartment.

    It leaves out those who all end their stay at one moment, and so is not for solving.
    """
    return system.cached(_written_out) if system.passages else system


def with_clocks(system: System) -> System:
    """For a run that continues one with other values, whose past hazard only a clock can hold."""
    return system.cached(_clocked) if system.passages else system


def _clocked(system: System) -> System:
    return System(system.blueprint, timed=True)


class Hidden(NamedTuple):
    """The states that follow the compartments in a run: each clock, and then the newcomers.

    A member's *newcomers* are those who have entered since a given moment. One stay later they are
    all that it holds, which lets a run shed the error that a difference of two flows builds up.
    They are counted only while a switch is on. Stays of one length share one, and `switches` has
    its place from the end of a solver's inputs.
    """

    initial: list[float]
    rates: list[Node]
    newcomers: dict[str, int]
    switches: dict[Node, int]


def hidden_states(system: System) -> Hidden:
    tape, clocked = system.tape, [passage for passage in system.passages if passage.clock]
    names = [name for passage in system.passages for name in passage.names]
    places = {name: at for at, name in enumerate(names, len(system.states) + len(clocked))}
    rates = system.lower(passage.hazard for passage in clocked)
    switches: dict[Node, int] = {}
    for passage in system.passages:
        slot = switches.setdefault(system.node(passage.duration), -2 - len(switches))
        amounts = [tape.state(places[name]) for name in passage.names]
        hazard, is_on = system.node(passage.hazard), tape.given(slot, REGIME)
        rows = [[is_on * inflow] for inflow in system.lower(passage.inflows)]
        for (to, origin), rate in passage.rates.items():
            rows[to].append(system.node(rate) * amounts[origin])
        rates += [tape.sum(row) - hazard * own for row, own in zip(rows, amounts, strict=True)]
    return Hidden([1.0] * len(clocked) + [0.0] * len(names), rates, places, switches)


def entrants(system: System, event: str, name: str, fellows: tuple[str, ...]) -> list[Node]:
    """What an event would put in a member, were its whole stay empty, and were it alone empty.

    The third is how many of the present members it can keep.
    """
    blueprint = system.blueprint
    [value] = [x for target, x in blueprint.events[event].set.items() if target.name == name]
    most = blueprint.compartments[name] if draws_on_others(blueprint, value, fellows) else _ANY
    return system.lower([*(Emptied(e)(as_expression(value)) for e in (fellows, [name])), most])


def at_start(nodes: Sequence[Node]) -> list[Node]:
    """As a run sets off, when all that lies in the past is from before it."""

    def first(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "past":
            return args[0] if node.op == "tagged" else None
        _, delay, before, slope, _ = args
        return before - slope * node.tape.apply("min", delay, node.tape.constant(1e30))

    return rewrite(nodes, TIME, first)


def check_delays(system: System, given: Given) -> None:
    """Refuse values at which a delay is negative."""
    lags = [node.args[1] for node in system.cached(past_nodes)]
    for lag, value in zip(lags, evaluate_arrays(lags, 0.0, (), given), strict=True):
        if not value >= 0:
            raise ModelError(f"{system.lags[lag]} is {value:g}, but must not be negative.")


def _steady(system: System, lagging: bool) -> System:
    formulas = _exits(system.passages, lambda passage: passage.leaving_steadily)
    past = partial(_earlier, system, {}) if lagging else _present
    return System(Blueprint(_rewritten(system.blueprint, formulas, past)))


def _undelayed(system: System) -> System:
    return System(Blueprint(_rewritten(system.blueprint, {}, _present)))


def _present(delayed: Any) -> Any:
    return delayed.args[0]


def _earlier(system: System, growth: Mapping[str, Expression], delayed: Any) -> Expression:
    """A delayed value, where compartments are steady or grow steadily, but time goes on."""
    blueprint, (signal, lag, *before) = system.blueprint, delayed.args

    def then(leaf: Expression) -> Expression:
        if isinstance(leaf, Time):
            return apply("max", t - lag, apply("min", t, ZERO))
        if not isinstance(leaf, Quantity):
            return leaf
        if leaf.name in growth:
            return leaf * exp(-growth[leaf.name] * lag)
        definition = blueprint.definitions.get(leaf.name)
        if definition is None or not blueprint.varies(definition):
            return leaf
        return leaf if (moved := shift(definition)) is definition else moved

    shift = Substitution(then)
    if before and not system.node(signal).depends & STATE:
        return where(t < lag, before[0], shift(signal))
    return shift(signal)


def _written_out(system: System) -> System:
    formulas = _exits(system.passages, lambda passage: passage.leaving)
    clocks = [Inflow(p.clock, p.hazard) for p in system.passages if p.clock is not None]
    blueprint = Blueprint([*system.blueprint.blocks.values(), *clocks])
    return System(Blueprint(_rewritten(blueprint, formulas, None)))


def _exits(
    passages: list[Passage], leaving: Callable[[Passage], list[Expression]]
) -> dict[str, Expression]:
    return {
        flow: share * everyone
        for passage in passages
        for member, everyone in zip(passage.members, leaving(passage), strict=True)
        for flow, share in member.exits.items()
    }


def _rewritten(
    blueprint: Blueprint, formulas: Mapping[str, Expression], past: Callable[[Any], Any] | None
) -> list[Block]:
    """With other formulas for some flows, and with what `past` gives for each `cm.delayed`."""
    done: dict[str, Any] = {}

    def current(block: Any) -> Any:
        if (name := block.name) not in done:
            new = altered(block, formula=formulas[name]) if name in formulas else block
            done[name] = transform(new, change)
        return done[name]

    class Change(Substitution):
        def visit(self, x: Expression) -> Expression:
            if isinstance(x, FollowedFlux) and x.tag in formulas:
                return FollowedFlux(x.tag, current(blueprint.flows[x.tag]).formula)
            if is_operation(x, "delayed") and past is not None:
                return self(past(x))
            return super().visit(x)

    change = Change(lambda leaf: current(leaf) if isinstance(leaf, Quantity) else leaf)
    return [current(block) for block in blueprint.blocks.values() if not isinstance(block, Stay)]
