"""Why a run could not go on, in the model's own names."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Expression, Operation, Value, is_operation
from compartmental.engine.fields import right_hand_side
from compartmental.engine.stepping import Stalled
from compartmental.equations.delays import without_delays
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.errors import SolverError

_HUGE = 1e100


class Inconclusive(SolverError):
    """A solver gave up on equations that another might get through."""


class Probe:
    """Evaluates a model's expressions at one moment, to find which part of one is undefined."""

    def __init__(self, system: System, given: Given, time: float, state: Sequence[float] | Array):
        self._system, self._given, self._time = without_delays(system), given, np.float64(time)
        self._state = np.asarray(state, dtype=float)

    def values(self, expressions: Sequence[Value]) -> list[float]:
        nodes = self._system.lower(expressions)
        return [float(v) for v in evaluate_arrays(nodes, self._time, self._state, self._given)]

    def undefined_flow(self) -> str | None:
        for name, flow in self._system.blueprint.flows.items():
            if fault := self.fault(*flow.expressions()):
                return f"Flow {name!r} {fault}"
        return None

    def fault(self, *expressions: Expression) -> str | None:
        """What goes wrong in the first of them that has no finite value."""
        for expression, value in zip(expressions, self.values(expressions), strict=True):
            if not math.isfinite(value):
                return self._inner_fault(expression) or self._own_fault(expression, value)
        return None

    def _inner_fault(self, expression: Expression) -> str | None:
        definitions = self._system.blueprint.definitions
        if isinstance(expression, Quantity) and expression.name in definitions:
            return self.fault(definitions[expression.name])
        if is_operation(expression, "where"):
            condition, then, otherwise = expression.args
            return self.fault(then if self.values([condition])[0] else otherwise)
        return self.fault(*expression.args)

    def _own_fault(self, expression: Expression, value: float) -> str:
        when = f"at t = {self._time:.6g}"
        operands = self.values(expression.args)
        if is_operation(expression, "div") and operands[1] == 0:
            divisor = expression.args[1]
            return (
                f"has a division by zero {when}: {divisor} is 0 in {expression}. If that can "
                f"happen, write cm.where({divisor} > 0, ..., 0)."
            )
        op = expression.op if isinstance(expression, Operation) else "it"
        shown = ", ".join(f"{operand:.6g}" for operand in operands)
        return f"is undefined {when}: {expression} gives {value}, as {op} is applied to {shown}."


def explain(system: System, given: Given, stall: Stalled) -> SolverError:
    system, count = without_delays(system), len(system.states)
    stall.state = stall.state[:count]
    size = np.abs(stall.state)
    if size.max() < _HUGE:
        ahead = stall.time + 1e-12 * abs(stall.time)
        for time, state in (
            (stall.time, stall.state),
            (ahead, stall.undefined),
            (ahead, stall.state),
        ):
            if state is not None and (cause := Probe(system, given, time, state).undefined_flow()):
                return SolverError(cause)
    with np.errstate(all="ignore"):
        rates = system.cached(right_hand_side).bind(given)(stall.time, stall.state)
        haste = np.nan_to_num(np.abs(rates) / (size + 1e-6 * size.max() + 1e-300), nan=np.inf)
        at = int(np.argmax(size if size.max() >= _HUGE else haste))
        growing = not rates[at] * stall.state[at] <= 0
    name, value = system.states[at], stall.state[at]
    where = f"at t = {stall.time:.6g}"
    if size[at] >= _HUGE or (growing and haste[at] * abs(stall.time) > 1e8):
        flows = ", ".join(map(repr, list(system.stoichiometry[name])[:6]))
        return SolverError(
            f"The solution blows up {where}: {name!r} has reached {value:.3g} and grows without "
            f"bound. Check its flows ({flows}), or end the run sooner."
        )
    return Inconclusive(
        f"The solver can get no further {where}, where {name!r} is {value:.6g} and changes at "
        f"{rates[at]:.3g} per unit time. Its steps became too short or too many: look for a rate "
        "that is singular there or oscillates very fast, or loosen rtol and atol."
    )
