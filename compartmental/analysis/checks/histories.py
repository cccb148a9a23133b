"""A model with delays as an ordinary one, in which the past is any that it could have been.

What holds for that model holds with the delays. A counterexample may need a past that no run has.
"""

from __future__ import annotations

import math
from contextlib import suppress

import attrs
import numpy as np

from compartmental.analysis.checks.intervals import Intervals
from compartmental.analysis.checks.positivity import check_positivity
from compartmental.analysis.checks.prover import Prover
from compartmental.analysis.checks.report import Finding, Outcome
from compartmental.blocks.block import altered
from compartmental.blocks.expressions import Expression, is_operation
from compartmental.blocks.functions import minimum
from compartmental.blocks.marks import FollowedFlux
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.traversal import Substitution
from compartmental.engine.audit import NOTICEABLE
from compartmental.engine.trajectory import Trajectory, make_request
from compartmental.equations.delays import has_delays, past_nodes, without_delays
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.errors import CompartmentalError
from compartmental.network.linking import link, transform

_DELAYS_TRIED = 30


class AnyPast(Substitution):
    """Each value from the past is one more compartment, after the model's own, with no flows.

    So is the rate per head at which each fixed stay ends, since nobody leaves an empty one.

    Attributes:
        system: The ordinary system.
        signals: For each new compartment, what it is the past of, or None for a stay.
    """

    def __init__(self, system: System) -> None:
        super().__init__(lambda leaf: leaf)
        self._blueprint, self._intervals = system.blueprint, Intervals(system.blueprint)
        self.signals: dict[str, Expression | None] = {}
        self._pasts: dict[Expression, Expression] = {}
        self._new: list[Compartment] = []
        self._exits: dict[str, Expression] = {}
        self.system = system
        if not has_delays(system):
            return
        for member in (member for passage in system.passages for member in passage.members):
            own = member.compartment
            leaving = self._unknown(f"the rate of leaving {own.name!r}", None) * own
            self._exits |= {flow: share * leaving for flow, share in member.exits.items()}
        blocks = {
            name: transform(
                altered(block, formula=self._exits[name]) if name in self._exits else block, self
            )
            for name, block in system.blueprint.blocks.items()
            if name not in system.blueprint.stays
        }
        self.system = System(link(blocks | {block.name: block for block in self._new}))

    def values(self, given: Given) -> Given:
        return [*given, *[1.0] * len(self.signals)]

    def visit(self, x: Expression) -> Expression:
        if isinstance(x, FollowedFlux) and x.tag in self._exits:
            return self(self._exits[x.tag])
        if not is_operation(x, "delayed"):
            return super().visit(x)
        if x not in self._pasts:
            low, high = self._intervals(x)
            past = self._unknown(str(x), self(x.args[0]), signed=low == -math.inf)
            past = past + low if math.isfinite(low) and low else past
            self._pasts[x] = minimum(past, high) if math.isfinite(high) else past
        return self._pasts[x]

    def _unknown(self, name: str, signal: Expression | None, signed: bool = False) -> Expression:
        while name in self.signals or name in self._blueprint.blocks:
            name += "'"
        self.signals[name] = signal
        self._new.append(Compartment(name, 1.0, signed=signed))
        return self._new[-1]


def positivity_with_delays(system: System, given: Given) -> Outcome:
    past = system.cached(AnyPast)
    findings = check_positivity(past.system, past.values(given)).findings
    if past.system is system:
        return Outcome(findings)
    if any(finding.verdict == "violated" for finding in findings):
        anyway = check_positivity(without_delays(system), given).findings
        certain = {f.compartment: f for f in anyway if f.verdict == "violated"}
        negative = _gone_negative(system, given)
        findings = [
            f if f.verdict != "violated" else certain.get(f.compartment) or _judged(f, negative)
            for f in findings
        ]
    return Outcome([*findings, *_running_backwards(system, past)])


def _judged(finding: Finding, negative: set[str]) -> Finding:
    if finding.compartment in negative:
        return finding
    message = (
        f"{finding.flow!r} may make {finding.compartment!r} negative, because it does not vanish "
        f"with it, but follows the past. No run that does so was found. If it ends a stay in "
        f"{finding.compartment!r}, use with_fixed_stay, which cannot."
    )
    return attrs.evolve(finding, verdict="undecided", message=message, witness=None)


def _gone_negative(system: System, given: Given) -> set[str]:
    """The compartments that do so in a run of some delays' length, at the model's own values."""
    lags = evaluate_arrays([past.args[1] for past in system.cached(past_nodes)], 0.0, (), given)
    with suppress(CompartmentalError):
        end = _DELAYS_TRIED * max(filter(math.isfinite, lags), default=0.0)
        _, states = Trajectory(system, given, make_request(end, points=2)).checkpoints()
        below = states.min(axis=0) < -NOTICEABLE * states.max(axis=0).clip(1e-6)
        return {system.states[at] for at in np.flatnonzero(below)}
    return set()


def _running_backwards(system: System, past: AnyPast) -> list[Finding]:
    """A fixed stay keeps its compartment positive only if what enters it is positive."""
    prover, flows = Prover(past.system.blueprint), past.system.blueprint.flows
    return [
        Finding(
            "undecided",
            f"Flow {name!r} may run backwards, and take from the fixed stay in "
            f"{member.compartment.name!r} some who later leave it all the same.",
            name,
            member.compartment.name,
        )
        for passage in system.passages
        for member in passage.members
        for name, amount in member.feeders.items()
        if not prover.non_negative(past(amount) * flows[name].formula)
    ]
