"""Gillespie's direct method in machine code, with a replicate in each vector lane.

Rates that change in time are thinned (Lewis and Shedler): candidates come at a rate that is an
upper bound over a window, and each is kept with the chance that its true rate gives it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

from compartmental.engine.compiled import jit
from compartmental.engine.compiled.control import DONE, FAILED, RUNNING
from compartmental.engine.compiled.elementary import UNSUPPORTED, Formulas
from compartmental.engine.compiled.emitter import Code, Mask, Real, Variable, total
from compartmental.engine.compiled.program import Listing
from compartmental.engine.compiled.randomness import STATE_WORDS, Stream
from compartmental.engine.stochastic.jumps import ROUNDING, Jumps
from compartmental.engine.stochastic.replicates import Replicates
from compartmental.engine.stochastic.watching import Listener, Path
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import System
from compartmental.equations.tape import Node

TIME, END, STATUS, WINDOW, LEAP, SEED = range(6)
STATE = SEED + STATE_WORDS
_SIGNATURE, _LARGEST = "mcc", 5000
_ENTRIES = 133
"""The length of a log. Each entry has the time, what kind of step led there, and some counts."""
_UNUSED, _JUMPED, _LEAPT = -1.0, 0.0, 1.0


class Kernel:
    """`run` is None if the model cannot be compiled.

    `writer` is the class that writes the code. `also` is whatever else that code depends on, with
    the nodes that it needs first. With `logged`, it writes those compartments down after each step,
    in rows that follow its own.
    """

    def __init__(
        self,
        system: System,
        width: int,
        logged: tuple[int, ...] | None = None,
        writer: type[Writer] | None = None,
        also: tuple[Sequence[Node], object] = ((), None),
    ) -> None:
        jumps, write = system.cached(Jumps), writer or Writer
        system = jumps.system
        roots = [*jumps.propensities, *jumps.highs, *jumps.yields, *jumps.triggers, *also[0]]
        self.listing = listing = Listing(system.tape, [*system.state_nodes, jumps.until], roots)
        self.holding = STATE + len(system.states)
        self.coefficients = self.holding + len(jumps.triggers)
        self.rows = self.coefficients + len(listing.inputs)
        self.budget = max(64, 200_000 // (listing.cost + 1)) // write.JUMPS_A_STEP
        self.logged, self.logged_steps = logged, (_ENTRIES - 1) // (write.JUMPS_A_STEP + 1)
        self.log_rows = 0 if logged is None else _ENTRIES * (2 + len(logged))
        self.run = None
        if (
            jumps.channels
            and listing.cost <= _LARGEST
            and listing.operations.isdisjoint(UNSUPPORTED)
        ):
            effects = [
                (
                    c.consumes,
                    {
                        row: jumps.yields.index(x) if isinstance(x, Node) else x
                        for row, x in c.produces.items()
                    },
                )
                for c in jumps.channels
            ]
            structure = (
                write.__name__,
                listing.structure,
                effects,
                len(jumps.triggers),
                width,
                also[1],
                logged,
            )
            with suppress(jit.Declined):  # NumPy then takes the same exact steps
                self.run = jit.load(
                    structure, _SIGNATURE, lambda module: write(module, jumps, self, width)
                )


class CompiledMover:
    def __init__(self, replicates: Replicates, kernel: Kernel, width: int) -> None:
        self._replicates, self._kernel = replicates, kernel
        self._whole = np.zeros(
            (kernel.rows + kernel.log_rows, -(-replicates.count // width) * width)
        )
        self._whole[STATUS] = DONE
        self._address = self._whole.ctypes.data
        self._memory = memory = self._whole[:, : replicates.count]
        memory[WINDOW] = memory[LEAP] = np.inf
        memory[SEED:STATE].view(np.uint64)[:] = replicates.random.bit_generator.random_raw(
            (STATE_WORDS, replicates.count)
        )
        # From here on, the replicate works in the kernel's memory.
        memory[TIME], memory[STATE : kernel.holding] = replicates.time, replicates.state
        replicates.time, replicates.state = memory[TIME], memory[STATE : kernel.holding]

    def renew(self) -> None:
        values = evaluate_arrays(self._kernel.listing.inputs, 0.0, (), self._replicates.inputs)
        for at, value in enumerate(values):
            self._memory[self._kernel.coefficients + at] = value

    def advance(self, ends: Array, listener: Listener | None = None) -> int:
        kernel, memory = self._kernel, self._memory
        memory[END], memory[STATUS] = ends, np.where(memory[TIME] < ends, RUNNING, DONE)
        memory[kernel.holding : kernel.coefficients] = self._replicates.holding
        # A listener changes no path: the same steps are taken, a log at a time.
        most = kernel.logged_steps if listener else kernel.budget
        for taken in range(0, kernel.budget, most):
            steps = min(most, kernel.budget - taken)
            kernel.run(self._address, self._whole.shape[1], steps)  # type: ignore[misc]
            if listener:
                listener(self._path())
                if not (memory[STATUS] == RUNNING).any():
                    break
        if (failed := memory[STATUS] == FAILED).any():
            raise self._replicates.failure(int(failed.argmax()))
        return kernel.budget if (memory[STATUS] == RUNNING).any() else 100

    def _path(self) -> Path:
        log = self._memory[self._kernel.rows :].reshape(_ENTRIES, -1, self._replicates.count)
        log = log[: max(2, np.count_nonzero(log[:, 1].max(axis=1) != _UNUSED))]
        states = {row: log[:, at] for at, row in enumerate(self._kernel.logged or (), 2)}
        return Path(log[:, 0], states, log[1:, 1] == _LEAPT)


class Writer:
    JUMPS_A_STEP = 1

    def __init__(self, module: Any, jumps: Jumps, kernel: Kernel, width: int) -> None:
        self._code = code = Code(module, jit.ENTRY, _SIGNATURE, width)
        self._jumps, self._kernel = jumps, kernel
        memory, lanes, budget = code.arguments
        with code.each(0, lanes, width) as first:
            self._rows = rows = [
                Variable(memory[row * lanes + first]) for row in range(kernel.rows)
            ]
            self._formulas = Formulas(
                code, kernel.listing, lambda at: rows[kernel.coefficients + at].value
            )
            tries, self._entries = Variable(code.count(0)), Variable(code.count(0))
            self._places = memory + (kernel.rows * lanes + first), lanes
            self._log(_JUMPED)
            with code.loop(lambda: self._running().any() & (tries.value < budget)):
                self._try_step()
                tries.value += 1
            if kernel.logged is not None:
                with code.loop(lambda: self._entries.value < _ENTRIES):
                    self._log(_UNUSED)
            for row in range(kernel.holding):
                memory[row * lanes + first] = rows[row].value
        code.finish()

    def _log(self, step: Real | float) -> None:
        if self._kernel.logged is not None:
            (log, lanes), rows = self._places, self._rows
            entry = [rows[TIME].value, step, *(rows[STATE + x].value for x in self._kernel.logged)]
            for at, value in enumerate(entry):
                log[(self._entries.value * len(entry) + at) * lanes] = value
            self._entries.value += 1

    def _running(self) -> Mask:
        running: Mask = self._rows[STATUS].value.compare("==", RUNNING)
        return running

    def _set(self, row: int, value: Real | float, where: Mask) -> None:
        self._rows[row].value = where.select(value, self._rows[row].value)

    def _at(self, t: Real, until: Real, nodes: Sequence[Node]) -> list[Real]:
        state = [row.value for row in self._rows[STATE : self._kernel.holding]]
        return self._formulas.at(t, [*state, until], nodes)

    def _try_step(self) -> None:
        self._try_jump(self._running())

    def _try_jump(self, running: Mask) -> None:
        jumps, rows = self._jumps, self._rows
        random = self._stream()
        t, end = rows[TIME].value, rows[END].value
        until = (t + rows[WINDOW].value).at_most(end) if jumps.is_timed else end
        highs = self._at(t, until, jumps.highs)
        ceiling = (
            total(high.at_least(0) + 0.0 * high for high in highs)
            if jumps.is_timed
            else total(highs)
        )
        candidate = t + random.exponential() / ceiling
        arrives = (candidate < until) & (ceiling > 0)
        moment, moving = arrives.select(candidate, until), running
        if jumps.is_timed:
            moving &= ceiling < math.inf
            moment = moving.select(moment, t)
        values = self._at(moment, until, [*jumps.propensities, *jumps.yields])
        rates, yields = values[: len(highs)], values[len(highs) :]
        valid = total(values) < math.inf
        for rate, high in zip(rates, highs, strict=True):
            valid &= rate >= -ROUNDING * high  # one that falls to zero may be rounded below it
        for value in yields:
            valid &= value >= 0
        mark, sums = random.uniform() * ceiling, list(accumulate(rates))
        self._fire(
            [moving & valid & arrives & (mark < running_sum) for running_sum in sums],
            yields,
            random,
        )

        self._set(TIME, moment, moving)
        if jumps.is_timed:
            # A window grows while its bound is close, and shrinks when candidates are wasted.
            wasted = ~moving | (arrives & (mark >= sums[-1]))
            window = (until - t) * wasted.select(0.5, arrives.select(1.05, 2))
            self._set(WINDOW, window, running & (wasted | (until < end)))
            valid &= t + rows[WINDOW].value > t
        self._judge(moment, valid, running)
        self._keep(random, running)

    def _judge(self, moment: Real, valid: Mask, moved: Mask, *, leapt: bool = False) -> None:
        """A replicate is done at its end, or as a trigger changes."""
        done = moment >= self._rows[END].value
        for at, holds in enumerate(self._at(moment, moment, self._jumps.triggers)):
            done |= holds.compare("!=", self._rows[self._kernel.holding + at].value)
        self._set(STATUS, valid.select(done.select(DONE, RUNNING), FAILED), moved)
        self._log(moved.select(_LEAPT, _JUMPED) if leapt else _JUMPED)

    def _stream(self) -> Stream:
        return Stream([row.value for row in self._rows[SEED:STATE]])

    def _keep(self, random: Stream, where: Mask) -> None:
        """Only a lane that used its numbers moves on, so that none depends on its neighbours."""
        for row, word in enumerate(random.words(), SEED):
            self._set(row, word, where)

    def _fire(self, reached: list[Mask], yields: list[Real], random: Stream) -> None:
        """The first channel whose running sum passes the mark is the one that fires."""
        channels = self._jumps.channels
        most = max(sum(isinstance(x, Node) for x in c.produces.values()) for c in channels)
        draws = [random.uniform() for _ in range(most)]
        for at, channel in enumerate(channels):
            fires, spare = reached[at] & ~reached[at - 1] if at else reached[0], iter(draws)
            changes: dict[int, Any] = {row: -amount for row, amount in channel.consumes.items()}
            for row, amount in channel.produces.items():
                gain: Any = amount
                if isinstance(amount, Node):
                    gain = self._code.intrinsic(
                        "floor", yields[self._jumps.yields.index(amount)] + next(spare)
                    )
                changes[row] = gain + changes.get(row, 0.0)
            for row, change in changes.items():
                self._set(STATE + row, self._rows[STATE + row].value + change, fires)
