"""What makes a measure jump as the choices move, so that its slopes mislead."""

from __future__ import annotations

from collections.abc import Iterable

from compartmental.analysis.optimising.control import leaves_of
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import COMPARISONS
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.driver import SingleCourse, solve
from compartmental.engine.events import Lanes
from compartmental.engine.trajectory import Trajectory
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import Node, ordered

_JUMPING = COMPARISONS | {"floor"}


def steps_in(system: System, names: Iterable[str], measured: Iterable[str]) -> list[Node]:
    """A condition that also holds time or the state only moves a switch, and so makes no step."""
    events = system.blueprint.events.values()
    roots = [*system.derivatives, *system.initial_nodes, *map(system.observed, measured)]
    roots += system.lower(x for event in events for x in event.expressions())
    chosen = {leaf for name in names for leaf in leaves_of(system, name)}
    running, steps = set[Node](), []
    for node in ordered(roots):
        # A course is level between its edges, whatever the time does.
        args = node.args[1:] if node.op == "steps" else node.args
        if node.op in ("time", "state") or not running.isdisjoint(args):
            running.add(node)
        elif not chosen.isdisjoint(args):
            chosen.add(node)
            steps += [node] * (node.op in _JUMPING)
    return steps


class _Noted(SingleCourse):
    acted: list[str]

    def _apply(self, event: Event, who: Lanes, values: Array) -> None:
        self.acted.append(event.name)
        super()._apply(event, who, values)


def order_of_events(run: Trajectory) -> tuple[str, ...]:
    """Those that acted. Where this differs between two runs, a jump may lie between them."""
    course = _Noted(run.system.cached(Discontinuities), run.given, *run.request[:2])
    course.acted = []
    solve(course, run.stepper())
    return tuple(course.acted)
