"""A system as solvers see it: smooth between restarts, with every switch held still.

A condition that is linear in time has its switching times worked out ahead, and is judged at the
*epoch*, a time in the middle of the stretch being solved. Any other condition compares two values
across a *surface*, and is judged by which side the run is on until the run is seen to cross.
Where both sides push the run onto a surface, it *slides* along it (Filippov's solution).

A value from the past is *recalled* from the run's history, and so is a known function of time.

A solver's inputs are the given values, then the epoch, then the side of each surface, and, with
delays, the switches of the fixed stays and last the history.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.expressions import COMPARISONS
from compartmental.engine.extrema import guides
from compartmental.engine.fields import CORNERS, DelayedField, Field
from compartmental.engine.time_scale import TimeScale
from compartmental.engine.windows import lookout_rates
from compartmental.equations.delays import hidden_states, past_nodes
from compartmental.equations.derivatives import derivative_along
from compartmental.equations.evaluation import PointFunction, evaluate_arrays, point_function
from compartmental.equations.system import System
from compartmental.equations.tape import REGIME, STATE, TIME, Node, ordered, rewrite, substitute
from compartmental.memory import collector_paused

_FEWEST_FORCED_STEPS, _MOST_FORCED_STEPS = 50, 1000
_STEPS_PER_FEATURE, _STEPS_PER_PERIOD = 4, 100
PARALLEL = 1e-6
"""How nearly two gaps must grow in proportion, on both sides, to be those of one surface."""
LINEAR_OPS = frozenset({"time", "add", "neg", "mul", "div", "ratio", "where"})
_RESTATING = ("refined", "expm1", "log1p", "expit", "ndtr")
"""These only give more digits of a formula that stands beside them."""


class TimedSwitch(NamedTuple):
    """A switch that acts when `offset + slope * t` reaches one of some levels."""

    offset: Node
    slope: Node
    levels: tuple[Node, ...] | None
    """None stands for every whole number."""


class Tie(NamedTuple):
    """A surface that is another in a different spelling, and so has its side, times `sign`."""

    follower: int
    leader: int
    sign: float


class Surface(NamedTuple):
    left: Node
    right: Node
    side: Node
    """The sign of `left - right`."""

    def pin(self) -> tuple[int, Node] | None:
        """The state and its level, if the surface is simply one state at a fixed level."""
        for state, level in ((self.left, self.right), (self.right, self.left)):
            if state.op == "state" and level.depends < TIME:
                return int(state.value), level
        return None

    def held(self) -> int | None:
        """The state that stands still in a slide, if nothing else moves the gap."""
        states = _states_in([self.left, self.right])
        is_timed = (self.left.depends | self.right.depends) & TIME
        return int(states.pop().value) if len(states) == 1 and not is_timed else None


class Discontinuities:
    @collector_paused()
    def __init__(self, system: System, stops_at_floors: bool = False) -> None:
        """A floor of the state may jump very often, so it is a surface only if that is asked."""
        self.system, self._stops_at_floors = system, stops_at_floors
        self.epoch_slot = len(system.settable)
        self.epoch = system.tape.given(self.epoch_slot, REGIME)
        self.clocks: list[TimedSwitch] = []
        self.surfaces: list[Surface] = []
        self._sides: dict[tuple[Node, Node], Node] = {}
        self._frozen: dict[Node, Node] = {}
        self._regimes: dict[tuple[object, ...], Regime] = {}
        self._functions: dict[tuple[Node, ...], PointFunction] = {}
        blueprint = system.blueprint

        self.turn = {name: at for at, name in enumerate(blueprint.events)}
        """The order in which events of one moment act, however each is set off."""

        self._watched: set[Node] | None = None
        self.pasts = system.cached(past_nodes)
        self._recalls = {
            past: system.tape.apply(
                "recall",
                system.tape.given(-1, REGIME),
                system.tape.constant(at),
                system.tape.time,
                self.epoch,
                past.args[1],
            )
            for at, past in enumerate(self.pasts)
        }
        self._frozen |= self._recalls
        signals = self.freeze([past.args[0] for past in self.pasts])
        self.taps = dict(zip(self._recalls.values(), signals, strict=True))
        """For each of `pasts`, the node that recalls it, and the signal that is recorded."""
        hidden = system.cached(hidden_states)
        self.derivatives = self.freeze([*system.derivatives, *hidden.rates])
        self.states = [system.tape.state(at) for at in range(len(self.derivatives))]
        """The compartments, and then the states that fixed stays need."""
        self.hidden = list(hidden.initial)
        self.triggered = [event for event in blueprint.events.values() if event.when is not None]
        self.triggers = self.freeze(
            system.lower(e.when for e in self.triggered if e.when is not None)
        )
        sides = [x for surface in self.surfaces for x in surface[:2]]
        self.lookouts = lookout_rates([*self.derivatives, *signals, *sides])
        """The rate of one more hidden state, if the model may have a window."""
        self.states += [system.tape.state(len(self.states)) for _ in self.lookouts]
        self.hidden += [0.0] * len(self.lookouts)
        # An output's condition need not stop the solver, unless the run may slide along it.
        self._watched = _states_in(sides)
        self.freeze(system.lower([*blueprint.forcings.values(), *blueprint.observables.values()]))
        self._watched = set()
        if self._may_hide_features:
            self._stop_at_centres()
        self.clocks = list(dict.fromkeys(self.clocks))
        self.crests = self._crests([*self.derivatives, *signals]) if self._may_hide_features else []
        """Stops at which nothing switches, so that no step passes over a brief season."""

    def freeze(self, nodes: Sequence[Node]) -> list[Node]:
        if self.system.tape.varying_ops.isdisjoint({*CORNERS, "steps", "past"}):
            return list(nodes)
        return rewrite(nodes, TIME | STATE, self._hold, self._frozen)

    def recalling(self, nodes: Sequence[Node]) -> Sequence[Node]:
        """With the past read from the history, and nothing else held still."""
        return substitute(nodes, self._recalls) if self.pasts else nodes

    def share_states(self, a: int, b: int) -> bool:
        """Whether two surfaces depend on some of the same compartments."""
        return not self._surface_states[a].isdisjoint(self._surface_states[b])

    @cached_property
    def _surface_states(self) -> list[set[Node]]:
        return [_states_in(surface[:2]) for surface in self.surfaces]

    def regime(self, sliding: tuple[int, ...] = (), ties: tuple[Tie, ...] = ()) -> Regime:
        """The equations while sliding along the listed surfaces."""
        if (sliding, ties) not in self._regimes:
            self._regimes[sliding, ties] = Regime(self, sliding, ties)
        return self._regimes[sliding, ties]

    def function(self, *nodes: Node) -> PointFunction:
        if nodes not in self._functions:
            self._functions[nodes] = point_function(nodes)
        return self._functions[nodes]

    @cached_property
    def may_slide(self) -> bool:
        """Not if the surfaces only set off events, and so push alike on both sides."""
        parts = [*self.derivatives, *(x for surface in self.surfaces for x in surface[:2])]
        return not {surface.side for surface in self.surfaces}.isdisjoint(ordered(parts))

    @cached_property
    def is_watchable(self) -> bool:
        """Whether a few samples of each step show every crossing, so that a kernel can find it."""
        gaps = [surface.left - surface.right for surface in self.surfaces]
        has_jumps = any(x.op in ("steps", "factorial") for x in ordered(gaps, mask=TIME | STATE))
        return not (self.pasts or has_jumps or any(map(guides, gaps)))

    @cached_property
    def gaps(self) -> PointFunction:
        return point_function([surface.left - surface.right for surface in self.surfaces])

    @cached_property
    def conditions(self) -> PointFunction:
        return point_function(self.triggers)

    def longest_step(self, given: Sequence[Any], start: float, end: float) -> Any:
        """Short enough to notice a bump in time. Any of `given` may be an array, as in a batch."""
        longest: Any = math.inf
        if self._may_hide_features:
            scale = self._time_scale.shortest(given, start, end) if self._time_scale else 0.0
            longest = max(scale / _STEPS_PER_FEATURE, (end - start) / _MOST_FORCED_STEPS)
            longest = min(longest, (end - start) / _FEWEST_FORCED_STEPS)
        if self._frequencies:
            with np.errstate(all="ignore"):
                for turn in evaluate_arrays(self._frequencies, start, (), [*given, start]):
                    longest = np.fmin(longest, math.tau / _STEPS_PER_PERIOD / np.abs(turn))
        return longest

    @cached_property
    def _time_scale(self) -> TimeScale | None:
        """None if a bump might come from the state or from the past, which cannot be foreseen."""
        if self.pasts or any(x.op in CORNERS for x in ordered(self.derivatives, mask=STATE)):
            return None
        changing = [self.system.slot[name] for name in self.system.blueprint.reassigned]
        return TimeScale(self.derivatives, self.epoch_slot, changing)

    @cached_property
    def _frequencies(self) -> list[Node]:
        """Of the waves that may be clipped or sharpened, so that error control cannot see them."""
        tape = self.system.tape
        clipped = self.derivatives if self._may_hide_features else []
        watched = [side for surface in self.surfaces for side in (surface.left, surface.right)]
        angles = [wave.args[0] for wave in self._waves([*clipped, *watched])]
        return derivative_along(angles, {tape.time: tape.one})

    @cached_property
    def _may_hide_features(self) -> bool:
        """Whether time, or a corner in a rate, could hide a bump between two long steps."""

        def could_bump(part: Node) -> bool:
            if part.op == "exp":  # a logistic step has its time inside the exponent
                return any(inner.op == "add" for inner in ordered(part.args, mask=TIME))
            return part.op == "mul" and sum(bool(arg.depends & TIME) for arg in part.args) > 1

        def is_plain(node: Node) -> bool:
            if node.op in ("exp", "sin", "cos"):
                return self._is_linear(node.args[0])
            if node.op in ("div", "ratio"):
                return not any(map(could_bump, ordered(node.args[1:], mask=TIME)))
            return node.op in LINEAR_OPS or node.op in _RESTATING

        # A history limits the steps by itself, so what is recalled counts as a compartment.
        rates = [*self.derivatives, *self.taps.values()]
        is_timed = any(rate.depends & TIME for rate in rates)
        if not is_timed and self.system.tape.varying_ops.isdisjoint(CORNERS):
            return False
        rates = substitute(rates, dict.fromkeys(self.taps, self.states[0])) if self.taps else rates
        return not all(
            node.op not in CORNERS if node.depends & STATE else is_plain(node)
            for node in ordered(rates, mask=TIME | STATE)
        )

    def _stop_at_centres(self) -> None:
        """A bump or a window in time lies at or between the zeros of the lines that make it."""
        tape = self.system.tape
        nodes = [n for n in ordered(self.derivatives, mask=TIME) if not n.depends & STATE]
        for node in nodes:
            is_curved = node.op not in (*LINEAR_OPS, *_RESTATING, "sin", "cos", "floor", "recall")
            if is_curved or (node.op == "mul" and sum(x.depends >= TIME for x in node.args) > 1):
                for line in filter(self._is_linear, node.args):
                    if any(part.op == "add" for part in ordered([line], mask=TIME)):
                        self._add_clock(line, (tape.zero,))

    def _crests(self, rates: Sequence[Node]) -> list[TimedSwitch]:
        """What clipping leaves of a wave, however brief, lies at a crest, a trough or a zero."""
        corners = [x for x in ordered(rates, mask=TIME) if x.op in ("min", "max", "abs")]
        angles = [wave.args[0] for wave in self._waves(corners)]
        for part in (arg for corner in corners for arg in corner.args) if angles else ():
            is_sum = all(x.op in (*LINEAR_OPS, "sin", "cos") for x in ordered([part], mask=TIME))
            if is_sum and not part.depends & STATE and len(waves := self._waves([part])) > 1:
                angles.append(_joint_angle(part, waves[0].args[0]))
        quarters = [angle * (4 / math.tau) for angle in dict.fromkeys(angles)]
        return [_timed_switch(level, None) for level in quarters if self._is_linear(level)]

    def _waves(self, nodes: Sequence[Node]) -> list[Node]:
        """Those that have a steady period."""
        waves = [node for node in ordered(nodes, mask=TIME) if node.op in ("sin", "cos")]
        return [wave for wave in waves if self._is_linear(wave.args[0])]

    def _hold(self, node: Node, args: tuple[Node, ...]) -> Node | None:
        tape, op = node.tape, node.op
        if op in COMPARISONS:
            return self._comparison(op, *args)
        if op in ("floor", "steps") and self._add_clock(
            args[0], None if op == "floor" else args[1 : len(args) // 2]
        ):
            return tape.apply(op, *self._at_epoch(args[:1]), *args[1:])
        if op == "floor" and node.depends & STATE and self._stops_at_floors:
            return self._floor(args[0])
        if op in ("min", "max", "abs") and not node.depends & STATE:
            a, b = args if op != "abs" else (args[0], -args[0])
            if self._add_clock(a - b, (tape.zero,)):
                first = tape.apply("le" if op == "min" else "ge", *self._at_epoch([a, b]))
                return tape.apply("where", first, a, b)
        return None

    def _floor(self, x: Node) -> Node | None:
        """One surface lies at every whole number, and its side says if the floor is even."""
        call, zero = x.tape.apply, x.tape.zero
        nearest = call("floor", x + 0.5)
        is_odd = nearest - 2 * call("floor", 0.5 * nearest)
        wave = (1 - 2 * is_odd) * call("sin", math.pi * (x - nearest))  # exactly 0 at each
        falls, rises = (self._comparison(op, wave, zero) for op in ("lt", "gt"))
        if falls is None or rises is None:
            return None
        below_even, below_odd = (call("where", test, x.tape.one, zero) for test in (falls, rises))
        return nearest - (below_even + is_odd * (below_odd - below_even))

    def _comparison(self, op: str, left: Node, right: Node) -> Node | None:
        tape = left.tape
        if left.depends < TIME and right.depends < TIME:
            return None
        if self._add_clock(left - right, (tape.zero,)):
            return tape.apply(op, *self._at_epoch([left, right]))
        if (right, left) in self._sides:
            return tape.apply(op, tape.zero, self._sides[right, left])
        if (left, right) not in self._sides:
            if self._watched is not None and self._watched.isdisjoint(_states_in([left, right])):
                return None
            side = tape.given(self.epoch_slot + 1 + len(self.surfaces), REGIME)
            self._sides[left, right] = side
            self.surfaces.append(Surface(left, right, side))
        return tape.apply(op, self._sides[left, right], tape.zero)

    def _add_clock(self, level: Node, levels: tuple[Node, ...] | None) -> bool:
        if not self._is_linear(level):
            return False
        self.clocks.append(_timed_switch(level, levels))
        return True

    def _is_linear(self, node: Node) -> bool:
        tape = node.tape
        if node.depends & STATE or not node.depends & TIME:
            return False
        if any(part.op not in LINEAR_OPS for part in ordered([node], mask=TIME)):
            return False
        if any(part.op == "given" and part.value > self.epoch_slot for part in ordered([node])):
            return False  # it changes with the side of a surface, so it cannot be planned ahead
        return derivative_along([node], {tape.time: tape.one})[0].depends < TIME

    def _at_epoch(self, nodes: Sequence[Node]) -> list[Node]:
        return substitute(nodes, {self.system.tape.time: self.epoch})


def _timed_switch(line: Node, levels: tuple[Node, ...] | None) -> TimedSwitch:
    tape = line.tape
    [offset] = substitute([line], {tape.time: tape.zero})
    [slope] = derivative_along([line], {tape.time: tape.one})
    return TimedSwitch(offset, slope, levels)


def _joint_angle(waves: Node, angle: Node) -> Node:
    """Waves with the period of this angle, such as `a cos + b sin`, add up to one. Its angle."""
    tape = waves.tape
    frequency, rise = derivative_along([angle, waves], {tape.time: tape.one})
    [bend] = derivative_along([rise], {tape.time: tape.one})
    [tangent] = substitute([tape.apply("ratio", frequency * rise, bend)], {tape.time: tape.zero})
    return frequency * tape.time + tape.apply("atan", tangent)


def _states_in(nodes: Sequence[Node]) -> set[Node]:
    return {node for node in ordered(nodes, mask=STATE) if node.op == "state"}


def _size_of_terms(gap: Node) -> Node:
    """What it would be if none of its terms cancelled."""
    call, sizes = gap.tape.apply, dict[Node, Node]()
    for node in ordered([gap], mask=TIME | STATE):
        parts = [sizes[x] if x in sizes else call("abs", x) for x in node.args]
        if node.op in ("add", "mul"):
            sizes[node] = call(node.op, *parts)
        elif node.op in ("div", "ratio"):
            sizes[node] = call("ratio", parts[0], call("abs", node.args[1]))
        elif node.op == "where":
            sizes[node] = call("where", node.args[0], *parts[1:])
        elif node.op in ("min", "max"):
            sizes[node] = call(
                "where", call("le" if node.op == "min" else "ge", *node.args), *parts
            )
        elif node.op in ("neg", "abs", "tanh", "atan", "erf", "sinh"):  # lines, near their zero
            sizes[node] = parts[0]
    return sizes[gap] if gap in sizes else call("abs", gap)


class Regime:
    """The smooth equations that hold between two restarts."""

    def __init__(self, dynamics: Discontinuities, sliding: tuple[int, ...], ties: tuple[Tie, ...]):
        self.dynamics = dynamics
        self.sliding, self._ties = sliding, ties
        self._smooth: dict[Node, tuple[Node | None, list[int]]] = {}
        self._pushes: dict[tuple[int, int], tuple[Node, Node]] = {}
        derivatives = self._blend([*dynamics.derivatives, *dynamics.lookouts])
        for surface in sliding:
            if (held := dynamics.surfaces[surface].held()) is not None:
                # It stands still exactly, and not by cancellation.
                derivatives[held] = dynamics.system.tape.zero
        taps = dict(zip(dynamics.taps, self._blend(list(dynamics.taps.values())), strict=True))
        self.field = (
            DelayedField(derivatives, dynamics.states, taps)
            if taps
            else Field(derivatives, dynamics.states)
        )
        self.field.echoes = bool(dynamics.system.pasts)
        if dynamics.is_watchable and not ties:
            self.field.watched = [node for _, *pair in self.margins for node in pair]

    def convert(self, nodes: Sequence[Node]) -> list[Node]:
        """Any of the system's nodes, as they stand in this regime."""
        return self._blend(self.dynamics.freeze(nodes))

    def smooth(self, node: Node) -> tuple[Node | None, list[int]]:
        """A node converted, or None if it may have a brief feature; and the states that it uses."""
        if node not in self._smooth:
            [converted] = self.convert([node])
            used = sorted(int(state.value) for state in _states_in([converted]))
            self._smooth[node] = None if guides(converted) else converted, used
        return self._smooth[node]

    def pushes(self, surface: int, of: int | None = None) -> tuple[Node, Node]:
        """How fast its gap, or that `of` another, grows just below a surface and just above it."""
        key = surface, surface if of is None else of
        if surface in self.sliding:
            others = tuple(each for each in self.sliding if each != surface)
            return self.dynamics.regime(others, self._ties).pushes(surface, of)
        if key not in self._pushes:
            left, right, _ = self.dynamics.surfaces[key[1]]
            self._pushes[key] = self._growth(left - right, surface)
        return self._pushes[key]

    def _growth(self, node: Node, surface: int) -> tuple[Node, Node]:
        motion = dict(zip(self.dynamics.states, self.field.outputs, strict=True))
        growth = derivative_along([node], motion | {node.tape.time: node.tape.one})
        [below], [above] = self._on_each_side(growth, surface)
        return below, above

    @cached_property
    def margins(self) -> list[tuple[int, Node, Node]]:
        """What must stay at or above zero: its surface, itself, and the size of its rounding."""
        tape = self.dynamics.system.tape
        found = []
        for at, (left, right, side) in enumerate(self.dynamics.surfaces):
            if at in self.sliding:
                below, above = self.pushes(at)
                size = tape.apply("abs", below - above)
                found += [(at, below, size), (at, -above, size)]
            elif leaders := [tie.leader for tie in self._ties if tie.follower == at]:
                # Twins part when the slide no longer holds the follower's gap still.
                (a, b), (c, d) = self.pushes(leaders[0]), self.pushes(leaders[0], at)
                drift, size = tape.apply("abs", a * d - b * c), tape.apply("abs", (a - b) * (c - d))
                found.append((at, 10 * PARALLEL * size - drift, tape.zero))
            else:
                gap = left - right
                margin = tape.apply("where", side, side * gap, -tape.apply("abs", gap))
                found.append((at, margin, tape.apply("abs", left) + tape.apply("abs", right)))
        return found

    def _on_each_side(self, nodes: Sequence[Node], surface: int) -> tuple[list[Node], list[Node]]:
        side, one = self.dynamics.surfaces[surface].side, self.dynamics.system.tape.one
        return substitute(nodes, {side: -one}), substitute(nodes, {side: one})

    def _blend(self, nodes: Sequence[Node]) -> list[Node]:
        if not self.sliding:
            surfaces = self.dynamics.surfaces
            tied = {surfaces[at].side: sign * surfaces[to].side for at, to, sign in self._ties}
            return substitute(nodes, tied) if tied else list(nodes)
        sides = zip(*self._on_each_side(self._before._blend(nodes), self.sliding[-1]), strict=True)
        return [low if low is high else low + self._share * (high - low) for low, high in sides]

    @property
    def _before(self) -> Regime:
        return self.dynamics.regime(self.sliding[:-1], self._ties)

    @cached_property
    def _share(self) -> Node:
        """Of the time spent above the last surface.

        The gap is only an error. Were it held still, it would swamp terms that fall far, so it
        shrinks with them. It does not grow with them, since they may be rising from zero.
        """
        tape, surface = self.dynamics.system.tape, self.sliding[-1]
        rising, falling = self._before.pushes(surface)
        share = tape.apply("ratio", rising, rising - falling)
        left, right, _ = self.dynamics.surfaces[surface]
        if self.dynamics.surfaces[surface].held() is not None:
            return share
        size = _size_of_terms(left - right)
        low, high = self._before._growth(size, surface)
        fall = tape.apply("min", low + share * (high - low), tape.zero)
        closing = tape.apply("ratio", left - right, size) * fall
        return tape.apply("ratio", rising - closing, rising - falling)
