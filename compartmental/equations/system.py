"""The system of equations behind a model: its structure, apart from its values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar

from compartmental.blocks.arithmetic import split_table
from compartmental.blocks.block import Block, Quantity, kind_of, name_of
from compartmental.blocks.expressions import Constant, Expression, Operation, Value
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import FollowedFlux
from compartmental.blocks.names import ANY, join_name, split_name
from compartmental.blocks.quantities import (
    Compartment,
    Observable,
    Parameter,
    check_bounds,
    check_initial,
)
from compartmental.blocks.transits import SMALL
from compartmental.equations.cancellation import Refiner
from compartmental.equations.evaluation import PointFunction, point_function
from compartmental.equations.tape import TIME, Node, Tape, ordered, substitute
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.graph import Graph, stoichiometry, transfers
from compartmental.network.levels import combined
from compartmental.network.stays import Passage, passages_in

T = TypeVar("T")
Given = Sequence[float]
"""The values of a model: each parameter, then each initial value. NaN follows its definition."""


class System:
    """Equations on a tape, worked out when first needed and shared by all values of a model."""

    def __init__(self, blueprint: Blueprint, timed: bool = False) -> None:
        """With `timed`, each fixed stay keeps a clock, as a run that changes its model needs."""
        self.blueprint, self._timed = blueprint, timed
        self.passages = passages_in(blueprint, timed=timed) if blueprint.stays else []
        self.lags: dict[Node, str] = {}
        """Each delay on the tape, as a message would name it."""
        self.pasts: dict[Expression, Node] = {}
        """Each `cm.delayed` on the tape."""
        self._of_stays = {id(x) for each in self.passages for x in (*each.entered, each.clocked)}
        self.tape = Tape()
        self._refine = Refiner()
        self.states = tuple(blueprint.compartments)
        self.position = {name: at for at, name in enumerate(self.states)}
        self.settable: list[Parameter | Compartment] = [
            *blueprint.parameters.values(),
            *blueprint.compartments.values(),
        ]
        self.slot = {block.name: at for at, block in enumerate(self.settable)}
        declared = [b.value if isinstance(b, Parameter) else b.initial for b in self.settable]
        self.defaults = [value if isinstance(value, float) else math.nan for value in declared]
        clocks = [passage.clock.name for passage in self.passages if passage.clock]
        self._named = {
            name: self.tape.state(at) for at, name in enumerate(clocks, len(self.states))
        }
        self._exits = {
            flow: (passage, at)
            for passage in self.passages
            for at, member in enumerate(passage.members)
            for flow in member.exits
        }
        self._cache: dict[object, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return System, (self.blueprint, self._timed)

    def cached(self, make: Callable[..., T], *args: Any) -> T:
        """`make(self, *args)`, made once for this structure."""
        key = (make, *args)
        if key not in self._cache:
            self._cache.setdefault(key, make(self, *args))
        result: T = self._cache[key]
        return result

    @cached_property
    def graph(self) -> Graph:
        return transfers(self.blueprint)

    @cached_property
    def stoichiometry(self) -> dict[str, dict[str, Value]]:
        """The net change of each compartment by each flow."""
        return stoichiometry(self.blueprint)

    @cached_property
    def state_nodes(self) -> list[Node]:
        return [self.tape.state(at) for at in range(len(self.states))]

    @cached_property
    def fluxes(self) -> dict[str, Node]:
        flows = self.blueprint.flows
        nodes = dict(zip(flows, self.lower(flow.formula for flow in flows.values()), strict=True))
        return nodes | {name: self._exit(name) for name in self._exits}

    def leaving(self, passage: Passage, at: int) -> Node:
        """All who end their fixed stay in one member of a passage."""
        return self.cached(_leaving, passage)[at]

    def _exit(self, flow: str) -> Node:
        passage, at = self._exits[flow]
        return self.node(passage.members[at].exits[flow]) * self.leaving(passage, at)

    @cached_property
    def derivatives(self) -> list[Node]:
        """The right-hand side."""
        return [self.net_rate(row.items()) for row in self.stoichiometry.values()]

    def net_rate(self, changes: Iterable[tuple[str, Value]]) -> Node:
        """The sum of some flows' fluxes, each times an amount."""
        fluxes, terms = self.fluxes, []
        for flow, amount in changes:
            if amount == 1.0 or amount == -1.0:
                terms.append(fluxes[flow] if amount == 1.0 else -fluxes[flow])
            else:
                terms.append(self.node(amount) * fluxes[flow])
        return self.tape.sum(terms)

    def node(self, value: Value) -> Node:
        return self._lower(value, {})

    def lower(self, values: Iterable[Value]) -> list[Node]:
        """Put expressions on the tape."""
        values = list(values)
        done: dict[int, Node] = {}
        return [done.get(id(value)) or self._lower(value, done) for value in values]

    def output(self, selector: object) -> Node:
        """A named quantity, or the sum over the strata that a selector stands for."""
        kind = "compartment, observable, forcing function or parameter"
        blocks = self.blueprint.select(selector, kind, Quantity)
        if len(blocks) > 1 and not isinstance(blocks[0], Compartment):
            self._refuse_unasked_sum(name_of(selector), blocks)
        return self.node(combined(blocks, self.blueprint.blocks))

    def _refuse_unasked_sum(self, selector: str, blocks: list[Any]) -> None:
        """Only the user knows if an observable adds up, as a cost does, and says so: "cost[*]"."""
        base, labels = split_name(selector)
        advice = ""
        if isinstance(blocks[0], Observable) and base not in self.blueprint.blocks:
            # Finer strata would each count the whole of a value that does not differ among them.
            axes = min(map(len, self.blueprint.names.families[base]))
            if len(labels) == axes and ANY in map(str.strip, labels):
                return
            advice = f" If its strata add up, as costs do, write {join_name(base, [ANY] * axes)!r}."
        raise ModelError(
            f"{selector!r} differs by stratum and has no sum. Name one, such as "
            f"{blocks[0].name!r}.{advice}"
        )

    def observed(self, selector: object) -> Node:
        """A quantity, or else a flow's flux."""
        if type(selector) is str:  # a loop of runs asks again and again
            return self.cached(System._observed, selector)
        return self._observed(selector)

    def _observed(self, selector: object) -> Node:
        blocks = self.blueprint.select(selector, "quantity or flow", Quantity, Flow)
        return self.throughput(selector) if isinstance(blocks[0], Flow) else self.output(selector)

    def throughput(self, selector: object) -> Node:
        """The flux of a flow, summed over its strata."""
        flows = self.blueprint.passing(selector)
        return self.tape.sum(self.fluxes[flow.name] for flow in flows)

    @cached_property
    def initial_nodes(self) -> list[Node]:
        compartments = self.blueprint.compartments.values()
        done: dict[int, Node] = {}
        return self.at_outset([self._settable(c, c.initial, done) for c in compartments])

    def at_outset(self, nodes: list[Node]) -> list[Node]:
        """Static nodes: a parameter that was made to vary counts with its value at time 0."""
        if all(node.depends < TIME for node in nodes):
            return nodes
        nodes = substitute(nodes, {self.tape.time: self.tape.zero})
        if any(node.depends >= TIME for node in nodes):
            raise ModelError("An initial value or a time cannot depend on a compartment.")
        return nodes

    def initial_state(self, given: Given) -> list[float]:
        if self._initial is None:
            return list(given[len(self.blueprint.parameters) : len(self.settable)])
        return self._initial(0.0, (), given)

    def parameter_values(self, given: Given) -> dict[str, float]:
        numbers = self._parameters(0.0, self.initial_state(given), given)
        return dict(zip(self.blueprint.parameters, numbers, strict=True))

    @cached_property
    def requirements(self) -> list[tuple[Block, str, Node]]:
        """What blocks require of the values, each with its message."""
        return [
            (block, message, self.node(condition))
            for block in self.blueprint.blocks.values()
            for condition, message in block.requirements()
            if isinstance(condition, Expression)
        ]

    def validate(self, given: Given, *, running: bool = False) -> None:
        """Refuse values under which something derived from them is out of bounds.

        Once `running`, the initial values no longer matter.
        """
        derived, required, function = self._validation
        numbers = function(0.0, (), given)
        for block, value in zip(derived, numbers, strict=False):
            if not running or isinstance(block, Parameter):
                check_value(block, value)
        for (owner, message), holds in zip(required, numbers[len(derived) :], strict=True):
            if not holds:
                raise ModelError(
                    f"The {kind_of(owner)} {owner.name!r} is not valid at these values: {message}."
                )

    @cached_property
    def derived(self) -> list[tuple[Parameter | Compartment, Node]]:
        """The parameters and initial values that follow others, and hold through a run."""
        following = [b for b, v in zip(self.settable, self.defaults, strict=True) if math.isnan(v)]
        nodes = [
            self.node(b) if isinstance(b, Parameter) else self.initial_nodes[self.position[b.name]]
            for b in following
        ]
        return [pair for pair in zip(following, nodes, strict=True) if pair[1].depends < TIME]

    @cached_property
    def _validation(self) -> tuple[list[Any], list[tuple[Block, str]], PointFunction]:
        static = [entry for entry in self.requirements if entry[2].depends < TIME]
        nodes = [node for _, node in self.derived] + [entry[2] for entry in static]
        return [b for b, _ in self.derived], [entry[:2] for entry in static], point_function(nodes)

    @cached_property
    def _initial(self) -> PointFunction | None:
        plain = all(isinstance(c.initial, float) for c in self.blueprint.compartments.values())
        return None if plain else point_function(self.initial_nodes)

    @cached_property
    def _parameters(self) -> PointFunction:
        return point_function(self.lower(self.blueprint.parameters.values()))

    def _lower(self, value: Value, done: dict[int, Node]) -> Node:
        """What may be shared must be looked for in `done` first."""
        if type(value) is Operation and value._op == "mul" and len(value._args) == 2:
            (a, b), tape = value._args, self.tape  # most of a large model
            x, y = done.get(id(a)) or self._lower(a, done), done.get(id(b)) or self._lower(b, done)
            node = y if x is tape.one else x if y is tape.one else tape.apply("mul", x, y)
        elif isinstance(value, Operation):
            if self._exits and type(value) is FollowedFlux and value.tag in self._exits:
                return self._exit(value.tag)
            args = [done.get(id(arg)) or self._lower(arg, done) for arg in value._args]
            if (op := value._op) == "delayed":
                node = self._past(value, *args)
            else:
                node = _operation(self.tape, op, args)
                if op in ("add", "log"):
                    node = self._refine(node)
        elif type(value) is Constant:
            node = self.tape.constant(value.value)
        elif isinstance(value, Quantity):
            node = self._named.get(value.name) or self._quantity(value.name, done)
        elif isinstance(value, Expression):
            node = self.tape.time
        else:
            return self.tape.constant(value)
        done[id(value)] = node
        return node

    def _past(self, written: Operation, signal: Node, lag: Node, *before: Node) -> Node:
        tape, named = self.tape, f"The delay {written.args[1]}"
        if lag.depends >= TIME:
            raise ModelError(f"{named}, in cm.delayed, changes during a run, but must be fixed.")
        self.lags.setdefault(lag, named)
        earlier, slope = (*before, tape.zero)[:2] if before else (signal, tape.zero)
        if id(written) in self._of_stays:  # what begins with a run did not act on those in a stay
            sooner = tape.time - 1e-12 * tape.apply("max", tape.one, tape.apply("abs", tape.time))
            kept = {x: x for x in ordered([earlier, slope], mask=TIME) if x.op == "past"}
            earlier, slope = substitute([earlier, slope], kept | {tape.time: sooner})
        past = tape.apply("past", signal, lag, earlier, slope, tape.time)
        if id(written) not in self._of_stays:
            self.pasts[written] = past
        if lag.op == "div" and lag.args[0] is tape.one:
            return past
        return tape.apply("where", tape.apply("eq", lag, tape.zero), signal, past)

    def _quantity(self, name: str, done: dict[int, Node]) -> Node:
        [block] = (
            [self.blueprint.blocks[name]] if name in self.slot else self.blueprint.select(name)
        )
        if isinstance(block, Compartment):
            node = self.tape.state(self.position[name])
        elif isinstance(block, Parameter):
            node = self._settable(block, block.value, done)
        else:
            node = self._lower(self.blueprint.definitions[name], done)
        self._named[name] = node
        return node

    def _settable(self, block: Block, declared: Value, done: dict[int, Node]) -> Node:
        own = self.tape.given(self.slot[block.name])
        if isinstance(declared, float):
            return own
        is_set = self.tape.apply("eq", own, own)  # false for NaN alone
        return self.tape.apply("where", is_set, own, self._lower(declared, done))


def _leaving(system: System, passage: Passage) -> list[Node]:
    tape, places = system.tape, map(system.position.__getitem__, passage.names)
    nodes = system.lower(passage.leaving)
    return [tape.apply("tagged", x, tape.constant(at)) for x, at in zip(nodes, places, strict=True)]


def check_value(block: Parameter | Compartment, value: float) -> None:
    if isinstance(block, Parameter):
        check_bounds(block, value)
    else:
        check_initial(block, value)


def _operation(tape: Tape, op: str, args: list[Node]) -> Node:
    if op == "mul":
        kept = [arg for arg in args if arg is not tape.one]
        return tape.apply("mul", *kept) if len(kept) > 1 else kept[0] if kept else tape.one
    if op == "steady_exit":
        hazard, pace = args
        lost = tape.apply("ratio", hazard, pace)
        is_small = tape.apply("lt", tape.apply("abs", lost), tape.constant(SMALL))
        exact = hazard * tape.apply("ratio", tape.one, tape.apply("exp", lost) - 1)
        return tape.apply("where", is_small, pace * (1 - 0.5 * lost), exact)
    if op not in ("steps", "linear"):
        return tape.apply(op, *args)
    x, times, values = split_table(tuple(args))
    if op == "steps":
        return _lookup(x, times, values)
    slopes = [
        tape.apply("ratio", v1 - v0, t1 - t0)
        for t0, t1, v0, v1 in zip(times, times[1:], values, values[1:], strict=False)
    ]
    elapsed = x - _lookup(x, times, [times[0], *times])
    slope = _lookup(x, times, [tape.zero, *slopes, tape.zero])
    return _lookup(x, times, [values[0], *values]) + slope * elapsed


def _lookup(x: Node, times: Sequence[Node], values: Sequence[Node]) -> Node:
    """Only a table of static values stays a table, so that no solver's inner loop meets one."""
    if not times:
        return values[0]
    if x is x.tape.time and all(node.depends < TIME for node in (*times, *values)):
        return x.tape.apply("steps", x, *times, *values)
    middle = len(times) // 2
    before = _lookup(x, times[:middle], values[: middle + 1])
    after = _lookup(x, times[middle + 1 :], values[middle + 1 :])
    return x.tape.apply("where", x.tape.apply("lt", x, times[middle]), before, after)
