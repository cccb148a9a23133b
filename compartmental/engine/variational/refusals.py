"""The models that have no exact sensitivities."""

from __future__ import annotations

from collections.abc import Sequence

from compartmental.blocks.expressions import COMPARISONS
from compartmental.engine.discontinuities import Discontinuities
from compartmental.equations.delays import has_delays
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered
from compartmental.errors import ModelError


class NoSensitivities(ModelError):
    """They cannot be worked out exactly for this model, though differences may serve."""


def refuse_unsuited(system: System, integrands: Sequence[Node]) -> None:
    if has_delays(system):
        feature = "a fixed stay (with_fixed_stay)" if system.passages else "cm.delayed"
        raise NoSensitivities(
            f"Exact sensitivities are not available for a model with {feature}. Use with_stages "
            "for the delay, or use elasticities, which then takes differences."
        )
    dynamics = system.cached(Discontinuities)
    rates = [*dynamics.derivatives, *dynamics.triggers, *dynamics.freeze(integrands)]
    rates += [x for surface in dynamics.surfaces for x in (surface.left, surface.right)]
    for node in ordered(rates, mask=TIME | STATE):
        if node.op in COMPARISONS or (node.op in ("floor", "factorial") and node.depends != TIME):
            raise NoSensitivities(
                f"Exact sensitivities are not available, because a rate or a condition holds "
                f"cm.{node.op} of something that changes in a run, and the solver does not stop "
                "where that jumps. Write the jumps with cm.where."
            )
