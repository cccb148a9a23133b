"""Global stability: a Lyapunov function for a linear model, and the test for a cooperative one."""

from __future__ import annotations

from typing import Any

import numpy as np

from compartmental.analysis.checks.counterexamples import find_witness
from compartmental.analysis.checks.histories import AnyPast
from compartmental.analysis.checks.prover import Prover
from compartmental.analysis.checks.report import Finding, Outcome
from compartmental.analysis.equilibria.steady_state import Steady
from compartmental.blocks.expressions import TESTS, Condition, Constant, Expression, Operation, t
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import Compartment
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.tape import Node, ordered

_LARGEST_CERTIFIED = 400


def lyapunov_function(steady: Steady, state: Array) -> Array | None:
    """P such that (x - x*)ᵀ P (x - x*) is positive and falls along every solution.

    It solves Aᵀ P + P A = -I within the conserved totals. Both signs are then checked with margins
    far wider than rounding, so that the claim does not rest on the solver.
    """
    from scipy.linalg import null_space, solve_continuous_lyapunov

    if not len(steady.weights) < len(state) <= _LARGEST_CERTIFIED:
        return None
    directions = null_space(steady.weights) if len(steady.weights) else np.eye(len(state))
    A = directions.T @ steady.slopes(state)[: len(state)] @ directions
    P = solve_continuous_lyapunov(A.T, -np.eye(len(A)))
    P = (P + P.T) / 2
    rounding = 100 * len(A) * np.finfo(float).eps * np.linalg.norm(P)
    falls = np.linalg.eigvalsh(A.T @ P + P @ A).max() + rounding * np.linalg.norm(A) < 0
    if not (falls and np.linalg.eigvalsh(P).min() > rounding):
        return None
    return np.asarray(directions @ P @ directions.T)


def cooperativity(system: System, given: Given, among: object) -> Outcome:
    """Whether more of one compartment never slows the growth of another."""
    names = list(system.states)
    if among is not None:
        groups = [
            system.blueprint.select(name, "compartment", Compartment) for name in names_in(among)
        ]
        names = [block.name for group in groups for block in group]
    past = system.cached(AnyPast)
    system, given = past.system, past.values(given)
    rows = [system.position[name] for name in names]
    slopes = gradients(
        [system.derivatives[at] for at in rows], [system.state_nodes[at] for at in rows]
    )
    prover, written = Prover(system.blueprint), _Expressions(system)
    findings = _delayed_effects(past, rows, lambda node: prover.non_negative(written(node)))
    for row, name in enumerate(names):
        for column, slope in slopes[row].items():
            if column == row or prover.intervals(written(slope))[0] >= 0:
                continue
            # A counterexample is found in less time than SymPy takes to load, let alone to fail.
            pair = f"{names[column]!r} on {name!r}"
            witness = find_witness(system, given, [slope], lambda value: value < 0)
            if witness is not None:
                message = f"The effect of {pair} is {witness.terms[0]:.6g} at {witness}."
                return Outcome([Finding("violated", message, None, name, witness.values)])
            if not prover.non_negative(written(slope)):
                message = f"The sign of the effect of {pair} is open."
                findings.append(Finding("undecided", message, None, name))
    return Outcome(findings)


def _delayed_effects(past: AnyPast, rows: list[int], is_positive: Any) -> list[Finding]:
    """From the past, even a compartment's effect on itself must not be negative."""
    system = past.system
    names, present = list(past.signals), [system.state_nodes[at] for at in rows]
    pasts = [system.state_nodes[system.position[name]] for name in names]

    def sign(slope: Node) -> int | None:
        return 1 if is_positive(slope) else -1 if is_positive(-slope) else None

    def signs(node: Node, own: bool) -> set[int | None]:
        """Those of each path from the chosen compartments, and with `own` of the direct ones."""
        found = set(map(sign, gradients([node], present)[0].values())) if own else set()
        for at, slope in gradients([node], pasts)[0].items():
            signal, outer = past.signals[names[at]], sign(slope)
            inner = {None} if signal is None else signs(system.node(signal), own=True)
            found |= {outer and each and outer * each for each in inner}
        return found

    message = "Through a delay, more of a compartment may slow the growth of {!r}."
    return [
        Finding("undecided", message.format(system.states[at]), None, system.states[at])
        for at in (rows if names else ())
        if signs(system.derivatives[at], own=False) - {1}
    ]


class _Expressions:
    """Nodes of the tape as expressions again, for the prover."""

    def __init__(self, system: System) -> None:
        blueprint = system.blueprint
        named: list[Any] = [*blueprint.parameters.values(), *blueprint.compartments.values()]
        named += blueprint.forcings.values()
        self._done: dict[Node, Expression] = dict(zip(system.lower(named), named, strict=True))
        self._done[system.tape.time] = t

    def __call__(self, root: Node) -> Expression:
        for node in ordered([root], stop=self._done):
            args = tuple(self._done[arg] for arg in node.args)
            kind = Condition if node.op in TESTS else Operation
            if node.op == "refined":
                self._done[node] = args[0]
            else:
                self._done[node] = kind(node.op, args) if args else Constant(node.value)
        return self._done[root]
