"""Takes the sensitivities through a smooth stretch, as further states for any engine.

Engines keep a fallen compartment right in proportion, but cannot do so for a state that may change
sign, as a sensitivity s does. So while a compartment x is far below its peak, what is solved for is
s + c x, with a *shift* c that keeps it positive and of the same shape as x.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from compartmental.engine.discontinuities import Regime
from compartmental.engine.fields import Field
from compartmental.engine.solution import GONE, Segment, Solution, Steps, standing
from compartmental.engine.stepping import FALLEN, Stepper, Stretch, smallest_scale
from compartmental.engine.variational.tangents import first_free_input, tangents
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import Node

_SHORT_BATCH = 128
"""The steps after a change of shifts are taken in vain, so few are taken at once."""
_NOISE = 1e-13
_DEEP = 1e-5
"""Below this share of its peak, a compartment's sensitivities must be shifted."""
_ROOM, _MOST_ROOM, _LEAST_RATIO = 32.0, 4096.0, 1e-4


class Shape(NamedTuple):
    """What decides the equations, apart from the model."""

    moved: tuple[tuple[int, ...], ...]
    """For each direction, the parameters that it may move."""
    integrands: tuple[Node, ...]
    """Their running totals follow the compartments in the state."""


def rates_in(system: System, regime: Regime, integrands: tuple[Node, ...]) -> tuple[Node, ...]:
    return (*regime.field.outputs, *regime.convert(integrands))


def _augmented(system: System, regime: Regime, shape: Shape) -> Regime:
    """After the ordinary inputs come the changes in the parameters, and then the shifts."""
    tape, rates = system.tape, system.cached(rates_in, regime, shape.integrands)
    size, free = len(rates), first_free_input(system)
    states = [tape.state(at) for at in range(size * (1 + len(shape.moved)))]
    outputs, first_shift = list(rates), free + sum(map(len, shape.moved))
    hidden = range(len(system.states), len(regime.field.outputs))  # which no formula reads
    wanted = [tape.zero if at in hidden else rate for at, rate in enumerate(rates)]
    for turn, slots in enumerate(shape.moved):
        shifts = [tape.given(first_shift + turn * size + at) for at in range(size)]
        direction = {
            x: z - shift * x
            for x, z, shift in zip(states, states[(1 + turn) * size :], shifts, strict=False)
        }
        direction |= {tape.given(slot): tape.given(at) for at, slot in enumerate(slots, free)}
        free += len(slots)
        changes = zip(tangents(wanted, direction), shifts, rates, strict=True)
        outputs += [change + shift * rate for change, shift, rate in changes]
    augmented = copy.copy(regime)
    augmented.field = Field(outputs, states)
    return augmented


class Piece(NamedTuple):
    """Steps of the state and its sensitivities. They hold until the next piece begins."""

    since: float
    steps: Steps
    shifts: Array
    regime: Regime
    inputs: list[float]
    given: Array
    """The changes in the given values, by direction."""

    def at(self, times: Array) -> tuple[Array, Array]:
        """The state by place and time, and its sensitivities by direction, place and time."""
        return _unshifted(self.steps.states(times), self.shifts)


def _unshifted(rows: Array, shifts: Array) -> tuple[Array, Array]:
    table = rows.T.reshape(1 + len(shifts), -1, len(rows))
    return table[0], table[1:] - shifts[:, :, None] * table[0]


class VariationalStepper:
    """Shows the driver only the compartments, and keeps the rest.

    Attributes:
        totals: The running totals as the next stretch starts.
        slopes: The sensitivities then, by direction and place, and `given` those of the values.
    """

    def __init__(
        self, system: System, shape: Shape, inner: Stepper, slopes: Array, given: Array
    ) -> None:
        self._system, self.shape, self._inner = system, shape, inner
        self.totals, self.slopes, self.given = np.zeros(len(shape.integrands)), slopes, given
        self.pieces: list[Piece] = []
        self.peaks = np.zeros(len(system.states))

    def stand(self, time: float, state: Array, regime: Regime, inputs: list[float]) -> None:
        """Record what holds at one moment."""
        whole = np.concatenate([state, self.totals, self.slopes.ravel()])
        steps, shifts = standing(time, time, whole), np.zeros_like(self.slopes)
        self.pieces.append(Piece(time, steps, shifts, regime, inputs, self.given))

    def solution(self) -> Solution:
        """For finding peaks. Its states go on with the shifted sensitivities."""
        ends = [*[x.steps.edges[0] for x in self.pieces[1:]], self.pieces[-1].steps.edges[-1]]
        pairs = zip(self.pieces, ends, strict=True)
        return Solution([Segment(x.steps, end, x.regime, x.inputs) for x, end in pairs], [])

    def steps(self, stretch: Stretch) -> Iterator[Steps]:
        regime, size = stretch.regime, len(stretch.state)
        augmented = self._system.cached(_augmented, regime, self.shape)
        rows = zip(self.given.tolist(), self.shape.moved, strict=True)
        inputs = [*stretch.inputs, *[row[slot] for row, slots in rows for slot in slots]]
        time, state, slopes = (
            stretch.start,
            np.concatenate([stretch.state, self.totals]),
            self.slopes,
        )
        shifts, may_refuse_all = np.zeros(slopes.shape), True
        while time < stretch.end:
            leg = stretch._replace(
                regime=augmented,
                inputs=inputs + shifts.ravel().tolist(),
                start=time,
                leeway=self._leeway(state, shifts),
                batch=min(stretch.batch, _SHORT_BATCH if shifts.any() else 4 * _SHORT_BATCH),
                state=np.concatenate([state, (slopes + shifts * state).ravel()]),
            )
            for steps in self._inner.steps(leg):
                kept, wanted = self._review(steps, shifts, may_refuse_all=may_refuse_all)
                may_refuse_all = bool(len(kept.coefficients))  # but not twice running
                if len(kept.coefficients):
                    since = float(kept.edges[0])
                    self.pieces.append(
                        Piece(since, kept, shifts, regime, stretch.inputs, self.given)
                    )
                    yield _leading(kept, size)
                if wanted is not None:
                    states, changes = _unshifted(kept.final[None], shifts)
                    time, state, slopes = float(kept.edges[-1]), states[:, 0], changes[:, :, 0]
                    shifts = wanted
                    break
            else:
                return

    def _leeway(self, state: Array, shifts: Array) -> Array:
        """A sensitivity that should be zero is rounding noise, of the size of its compartment's."""
        sizes = np.abs(state)
        sizes[: len(self.peaks)] = np.maximum(sizes[: len(self.peaks)], self.peaks)
        sizes[sizes == 0] = smallest_scale(sizes.tolist())
        return np.concatenate([0 * state, (_NOISE * sizes * (shifts == 0)).ravel()])

    def _review(
        self, steps: Steps, shifts: Array, *, may_refuse_all: bool
    ) -> tuple[Steps, Array | None]:
        """The steps for which these shifts will do, and any new shifts for those that follow."""
        count = len(self.peaks)
        amounts = np.concatenate([steps.coefficients[:, 0, :count], steps.final[None, :count]]).T
        peaks = np.maximum(np.maximum.accumulate(amounts, axis=1), self.peaks[:, None])
        self.peaks, is_there = peaks[:, -1], amounts > 1e6 * GONE
        is_deep = is_there & (amounts < _DEEP * peaks)
        if not (is_deep.any() or shifts.any()):
            return steps, None
        rows = np.concatenate([steps.coefficients[:, 0], steps.final[None]])
        ratios = np.abs(_unshifted(rows, shifts)[1][:, :count]) / np.where(
            is_there, amounts, np.inf
        )
        ratios = np.maximum(np.maximum(ratios[..., :-1], ratios[..., 1:]), _LEAST_RATIO)
        room = shifts[:, :count, None] / ratios
        matters = is_there[:, :-1] & (is_deep[:, 1:] | (room > 0) & is_there[:, 1:])
        is_wrong: Any = (matters & ((room < 2) | (room > _MOST_ROOM))).any(axis=(0, 1))
        is_wrong[0] &= may_refuse_all
        if not is_wrong.any():
            return steps, None
        cut, wanted = int(is_wrong.argmax()), np.zeros(shifts.shape)
        self.peaks = peaks[:, cut]
        has_fallen = is_there[:, cut] & (amounts[:, cut + 1] < FALLEN * self.peaks)
        wanted[:, :count] = np.where(has_fallen, _ROOM * ratios[..., cut], 0.0)
        logarithmic = None if steps.logarithmic is None else steps.logarithmic[:cut]
        return Steps(
            steps.edges[: cut + 1], steps.coefficients[:cut], rows[cut], logarithmic
        ), wanted


def _leading(steps: Steps, size: int) -> Steps:
    logarithmic = None if steps.logarithmic is None else steps.logarithmic[:, :size]
    return Steps(steps.edges, steps.coefficients[:, :, :size], steps.final[:size], logarithmic)
