"""What the driver asks of an engine: to take steps through one smooth stretch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from compartmental.engine.discontinuities import Regime
from compartmental.engine.solution import Steps
from compartmental.equations.evaluation import Array

MOST_STEPS, MOST_CROSSINGS = 1_000_000, 100_000
FUTILE = 1e-9
"""A crossing that comes within this share of the run after the last has gained nothing."""
HAIR = 1e-10
"""How far below zero a trial step may stray and still have its root taken as that of zero."""
FALLEN = 1e-3
"""Below this share of its peak so far, a compartment has fallen."""
HELD = 1e-290
"""Where a vanishing amount is held, below `GONE`, so that any return is seen."""
NEGLIGIBLE = 1e-11
"""The share of its peak by which a step may take a compartment past zero."""
BRIEF = 1e-7
"""The share of a stretch in which a rise from nothing need not be right in proportion."""


class Tolerances(NamedTuple):
    """What the user asked for. None leaves the choice to the engine."""

    rtol: float | None = None
    atol: float | None = None


class Stretch(NamedTuple):
    regime: Regime
    inputs: list[float]
    start: float
    end: float
    state: Array
    longest_step: float
    batch: int
    """How many steps to take before the driver looks at them."""
    leeway: Array | None = None
    """Where positive, a state is no amount: it may change sign freely, and be this far wrong."""
    crossings: int = 0
    """How many the run has made so far."""


class Stalled(Exception):
    """An engine could go no further than this time and state."""

    def __init__(self, time: float, state: Array, undefined: Array | None = None) -> None:
        self.time = time
        self.state = state
        self.undefined = undefined
        """A state just ahead at which the equations gave no number."""


class Stepper(Protocol):
    def steps(self, stretch: Stretch) -> Iterator[Steps]:
        """Yield batches of steps to the end of the stretch. Yield what there is before stalling."""


def sides_of(state: Any, peaks: Any, atol: Any) -> Any:
    """With which sign to follow each compartment, as a stretch starts."""
    return np.where(state < -10 * (atol + NEGLIGIBLE * peaks), -1.0, 1.0)


def are_alike(held: Array, dropped: Array) -> Any:
    """Whether results agree, with vanishing amounts held at the limit and with them dropped."""
    return np.isclose(held, dropped, rtol=1e-4, atol=1e20 * HELD)


def smallest_scale(state: Sequence[float]) -> float:
    """The size of the smallest amount in play, and at most 1, on which absolute errors rest."""
    return min([1.0, *map(abs, filter(None, state))])
