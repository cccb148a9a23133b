"""Searching for a concrete state, with values in bounds, at which a claim fails."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.events import Event
from compartmental.blocks.quantities import Range
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import TIME, Node, ordered
from compartmental.errors import ModelError

_TRIALS = 600
_ROUNDING = 1e-9
_NEARLY_EMPTY = 1e-200


class Witness(NamedTuple):
    values: dict[str, float]
    """Every compartment; and any parameter that differs from the model's, and time if it counts."""
    relevant: list[str]
    """Those of the names that bear on the failure."""
    terms: Array

    def __str__(self) -> str:
        shown = [f"{name} = {self.values[name]:.6g}" for name in self.relevant[:12]]
        return ", ".join(shown) + (", ..." if len(self.relevant) > 12 else "") or "any state"


def as_it_acts(system: System, event: Event) -> Node | None:
    """What is known to hold as an event acts. After a delay, its condition need not."""
    if event.delay is not None or event.every is not None:
        return None
    if event.when is not None:
        return system.node(event.when)
    tape = system.tape
    if not any(node.depends & TIME for node in system.lower(event.set.values())):
        return None
    moments = [tape.apply("eq", tape.time, at) for at in system.at_outset(system.lower(event.at))]
    return reduce(partial(tape.apply, "or"), moments, tape.zero)


def find_witness(
    system: System,
    given: Given,
    terms: Sequence[Node],
    fails: Callable[[Array], Any],
    *,
    empty: str | None = None,
    within: Node | None = None,
    plain: bool = False,
) -> Witness | None:
    """A point at which the sum of `terms` `fails` by more than rounding, simplest points first.

    With `plain`, the parameters keep their values, and no other compartment is empty.
    """
    nodes = [within or system.tape.one, _magnitude(system.tape.sum(terms)), *terms]
    used = ordered(nodes)
    states = [int(node.value) for node in used if node.op == "state"]
    slots = [int(n.value) for n in used if n.op == "given" and not math.isnan(given[int(n.value)])]
    timed = any(node.depends & TIME for node in nodes)
    for time, state, values in _trials(system, given, states, [] if plain else slots):
        if plain:
            state = {at: np.where(column == 0, 1.0, column) for at, column in state.items()}
        # A rate that is undefined at zero itself is judged by its limit.
        for edge in (0.0, _NEARLY_EMPTY) if empty else (0.0,):
            if empty:
                state[system.position[empty]] = np.full(_TRIALS, edge)
            allowed, size, *parts = (
                np.broadcast_to(value, _TRIALS)
                for value in evaluate_arrays(nodes, time, state, values)
            )
            with np.errstate(all="ignore"):
                total = np.sum(parts, axis=0)
                clear = (np.abs(total) > _ROUNDING * size) & (size > 1e60 * math.sqrt(edge))
            for at in np.flatnonzero((allowed != 0) & clear & fails(total))[:20]:
                trial = [float(v[at]) if isinstance(v, np.ndarray) else v for v in values]
                if not _is_valid(system, trial):
                    continue
                point = dict(zip(system.states, system.initial_state(given), strict=True))
                chosen = {system.states[i]: float(column[at]) for i, column in state.items()}
                chosen |= {system.settable[s].name: trial[s] for s in slots if trial[s] != given[s]}
                if timed:
                    chosen[system.blueprint.time_name] = float(time[at])
                return Witness(point | chosen, list(chosen), np.array([part[at] for part in parts]))
    return None


def _magnitude(root: Node) -> Node:
    """How large it would be if nothing cancelled, which is what its rounding scales with."""
    sizes: dict[Node, Node] = {}
    call = root.tape.apply
    for node in ordered([root]):
        inner = [sizes[arg] for arg in node.args]
        if node.op in ("add", "mul"):
            sizes[node] = call(node.op, *inner)
        elif node.op in ("div", "ratio"):
            sizes[node] = call(node.op, inner[0], call("abs", node.args[1]))
        elif node.op == "where":
            sizes[node] = call("where", node.args[0], *inner[1:])
        else:
            sizes[node] = inner[0] if node.op == "neg" else call("abs", node)
    return sizes[root]


def _is_valid(system: System, given: Given) -> bool:
    try:
        system.validate(given)
    except ModelError:
        return False
    return True


def _trials(
    system: System, given: Given, states: list[int], slots: list[int]
) -> Iterator[tuple[Array, dict[int, Array], list[Any]]]:
    random = np.random.default_rng(0)
    initial = system.initial_state(given)
    blocks: list[Any] = system.settable
    marks = _landmarks(system, given)
    for vary_parameters in (False, True, True):
        time = np.where(random.random(_TRIALS) < 0.5, random.choice(marks, _TRIALS), _sizes(random))
        time[:2] = 0.0
        state = {}
        for at in states:
            low = -math.inf if system.blueprint.compartments[system.states[at]].signed else 0.0
            state[at] = _within(random, (low, math.inf), initial[at])
            state[at][:2] = initial[at], initial[at] or 1.0
        values: list[Any] = list(given)
        if vary_parameters:
            for slot in slots:
                values[slot] = _within(random, blocks[slot].bounds, given[slot])
        yield time, state, values


def _landmarks(system: System, given: Given) -> Array:
    """Times at, and between, those at which something switches."""
    blueprint = system.blueprint
    times = [time for forcing in blueprint.forcings.values() for time in forcing.breakpoints()]
    times += [time for event in blueprint.events.values() for time in event.at]
    marks = np.unique(
        [0.0, *evaluate_arrays(system.at_outset(system.lower(times)), 0.0, (), given)]
    )
    marks = marks[marks >= 0]
    return np.concatenate([marks, (marks[1:] + marks[:-1]) / 2, marks[-1:] + 1])


def _sizes(random: np.random.Generator) -> Array:
    """Round numbers, from modest ones at first to extreme ones at last."""
    spread = np.linspace(1, 10, _TRIALS) * random.uniform(-0.6, 1, _TRIALS)
    return random.integers(1, 10, _TRIALS) * 10.0 ** np.round(spread)


def _within(random: np.random.Generator, bounds: Range, present: float) -> Array:
    low, high = bounds
    if math.isfinite(high - low):
        inside = low + (high - low) * random.integers(0, 101, _TRIALS) / 100
    elif math.isfinite(low) or math.isfinite(high):
        inside = low + _sizes(random) if math.isfinite(low) else high - _sizes(random)
    else:
        inside = _sizes(random) * random.choice([-1, 1], _TRIALS)
    special = random.choice([present, present, *filter(math.isfinite, bounds)], _TRIALS)
    return np.where(random.random(_TRIALS) < 0.5, special, inside)
