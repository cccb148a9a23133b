"""What a finished run must own up to: negative amounts, drifting sums and broken requirements."""

from __future__ import annotations

import numpy as np

from compartmental.blocks.block import kind_of
from compartmental.engine.trajectory import DUST, Trajectory
from compartmental.equations.delays import delayed_exits
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import TIME
from compartmental.errors import listed

NOTICEABLE = 1e-7
"""Less than this share of a compartment's own size is the solver's error, and no finding."""


def audit(trajectory: Trajectory) -> list[str]:
    system = trajectory.system
    findings = []
    if trajectory.lost:
        first = min(trajectory.lost, key=lambda lost: lost.time)
        others = [system.states[x.state] for x in trajectory.lost if x.state != first.state]
        also = f" So did {listed(dict.fromkeys(others))}, then or later." if others else ""
        findings.append(
            f"{system.states[first.state]!r} fell below {first.level:.0e} by t = {first.time:.6g}, "
            f"further than the solver can follow, and grew back.{also} What comes after that time "
            "is not reliable. End the run sooner, or add a small inflow if the infection is meant "
            "to persist."
        )
    if trajectory.least < -1e-3 * NOTICEABLE * trajectory.scale:
        findings += _negatives(system, *trajectory.checkpoints())
    if system.passages and system.pasts:
        findings += _unrecorded(trajectory)
    if system.blueprint.claims:
        findings += _drifts(trajectory, trajectory.request.times, trajectory.states)
    for block, message, node in system.requirements:
        if node.depends >= TIME and not (holds := trajectory.values(node)).all():
            time = trajectory.request.times[np.argmin(holds)]
            findings.append(
                f"The {kind_of(block)} {block.name!r} fails at t = {time:.6g}: {message}."
            )
    return findings


def _negatives(system: System, times: Array, states: Array) -> list[str]:
    lowest, highest = states.min(axis=0), states.max(axis=0)
    limits = -NOTICEABLE * np.maximum(highest, 1e-6 * min(1.0, highest.max()))
    limits[[system.position[name] for p in system.passages for name in p.names]] *= (
        DUST / NOTICEABLE
    )
    found = [
        f"{system.states[at]!r} went negative by t = {times[states[:, at] < limits[at]].min():.6g} "
        f"and fell to {lowest[at]:.6g}. model.check() looks for the flow to blame."
        for at in np.flatnonzero(lowest < limits)
        if not system.blueprint.compartments[system.states[at]].signed
    ]
    return found if len(found) <= 5 else [*found[:4], f"{len(found) - 4} others went negative too."]


def _unrecorded(trajectory: Trajectory) -> list[str]:
    """A history holds rates, and so nothing of those who leave a fixed stay at one moment."""
    system = trajectory.system
    exits = delayed_exits(system)
    left = {
        int(node.args[1].value)
        for exodus in (trajectory.solution.departed if exits else ())
        for node, amount in zip(exodus.leaving, exodus.amounts[:, 0], strict=True)
        if amount > 0
    }
    return [
        f"Those who started in {system.states[at]!r}, or were put there by an event, left it at "
        "one moment, and cm.delayed of that flux misses them. Delay a cm.Tally of the flow, "
        "or use with_fixed_stay(spread=True)."
        for at in sorted(exits & left)[:1]
    ]


def _drifts(trajectory: Trajectory, times: Array, states: Array) -> list[str]:
    system = trajectory.system
    weights = system.cached(claim_weights)
    initial = np.array(system.initial_state(trajectory.given))
    gaps = np.abs((states - initial) @ weights)
    found = []
    for at, (name, worst) in enumerate(zip(system.blueprint.claims, gaps.max(axis=0), strict=True)):
        column = weights[:, at]
        if worst > NOTICEABLE * np.abs(initial) @ np.abs(column):
            row = int(np.argmax(gaps[:, at]))
            if worst > NOTICEABLE * np.abs(states[row]) @ np.abs(column):
                found.append(
                    f"The conserved sum {name!r} drifted from {initial @ column:.9g} to "
                    f"{states[row] @ column:.9g} by t = {times[row]:.6g}. model.check() names the "
                    "flow to blame."
                )
    return found


def claim_weights(system: System) -> Array:
    """A column for each claim."""
    weights = np.zeros((len(system.states), len(system.blueprint.claims)))
    for column, claim in enumerate(system.blueprint.claims.values()):
        for compartment, weight in claim.compartments.items():
            weights[system.position[compartment.name], column] = weight
    return weights
