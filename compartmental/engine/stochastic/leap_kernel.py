"""Tau-leaping in machine code, with a replicate in each vector lane.

The rules are those of `tau_leap.py`. Where a leap would cost more than the jumps that it covers,
a replicate takes those jumps exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate, product

from compartmental.engine.compiled.emitter import Mask, Real, Variable, total
from compartmental.engine.compiled.poisson import poisson
from compartmental.engine.stochastic.gillespie import END, LEAP, STATE, TIME, Kernel, Writer
from compartmental.engine.stochastic.guards import OF_RELAXATION
from compartmental.engine.stochastic.jumps import Channel, Jumps
from compartmental.engine.stochastic.replicates import LARGEST_COUNT
from compartmental.engine.stochastic.tau_leap import CHANGE, CRITICAL, OF_A_STAY, Tables
from compartmental.equations.system import System
from compartmental.equations.tape import Node

_WORTH_LEAPING = 12.0
"""About as many exact jumps take as long as one leap."""
_HEADROOM = 1.25
"""How far the rate of a critical channel may rise in a leap, as the large counts change."""
_MOST_RANDOM_YIELDS = 4
Change = dict[int, Real]


def leap_kernel(system: System, width: int, logged: tuple[int, ...] | None) -> Kernel | None:
    jumps = system.cached(Jumps)
    if not jumps.channels or max(len(_random(c)) for c in jumps.channels) > _MOST_RANDOM_YIELDS:
        return None
    guards = system.cached(Tables).guards[0]
    rules = guards.cells, guards.shares.tolist(), guards.own.tolist()
    return Kernel(system, width, logged, LeapWriter, ([*jumps.lows, *guards.nodes], rules))


def _random(channel: Channel) -> list[int]:
    return [row for row, amount in channel.produces.items() if isinstance(amount, Node)]


class LeapWriter(Writer):
    JUMPS_A_STEP = 32

    def _try_step(self) -> None:
        code, jumps, rows, running = self._code, self._jumps, self._rows, self._running()
        t, end = rows[TIME].value, rows[END].value
        values = self._at(t, t, [*jumps.propensities, *jumps.yields])
        rates, yields = values[: len(jumps.channels)], values[len(jumps.channels) :]
        critical = [self._is_critical(channel, yields) for channel in jumps.channels]
        leaping = [rare.select(0, rate) for rare, rate in zip(critical, rates, strict=True)]
        window = self._longest(t, leaping, yields).at_most(rows[LEAP].value).at_most(end - t)
        pace = total(leaping)
        # An exact jump also says what is wrong with a rate that is negative or not finite.
        leaps = running & (total(values) < math.inf) & (self._least(values) >= 0)
        leaps &= (pace * window > _WORTH_LEAPING) & (pace > _WORTH_LEAPING * (total(rates) - pace))
        with code.when(leaps):
            self._try_leap(leaps, critical, rates, yields, leaps.select(window, 0))
        self._set(LEAP, 2 * rows[LEAP].value, running & ~leaps)
        taken = Variable(code.count(0))
        with code.loop(
            lambda: (self._running() & ~leaps).any() & (taken.value < self.JUMPS_A_STEP)
        ):
            self._try_jump(self._running() & ~leaps)
            taken.value += 1

    def _count(self, row: int) -> Real:
        count: Real = self._rows[STATE + row].value
        return count

    def _least(self, values: Iterable[Real]) -> Real:
        """NaN is passed over."""
        least: Real = reduce(lambda low, x: x.at_most(low), values, self._code.real(math.inf))
        return least

    def _change(self, channel: Channel, yields: Sequence[Real]) -> Change:
        """That of one firing, on average."""
        change = {row: self._code.real(-amount) for row, amount in channel.consumes.items()}
        for row, amount in channel.produces.items():
            gain = yields[self._jumps.yields.index(amount)] if isinstance(amount, Node) else amount
            change[row] = change.get(row, self._code.real(0)) + gain
        return change

    def _is_critical(self, channel: Channel, yields: Sequence[Real]) -> Mask:
        """Whether it would change a small count that it can exhaust, or that some rate reads."""
        drivers, margins = self._jumps.source.cached(Tables).drivers, []
        for row, change in self._change(channel, yields).items():
            if row in drivers or row in channel.consumes:
                reserve = CRITICAL * self._code.intrinsic("ceil", abs(change))
                margins.append(self._count(row) - reserve)
        return self._least(margins) < 0

    def _longest(self, t: Real, leaping: Sequence[Real], yields: Sequence[Real]) -> Real:
        tables, zero = self._jumps.source.cached(Tables), self._code.real(0)
        drift, variance, loss = (dict.fromkeys(tables.drivers, zero) for _ in range(3))
        for channel, rate in zip(self._jumps.channels, leaping, strict=True):
            for row, change in self._change(channel, yields).items():
                if row in drift:
                    drift[row] += rate * change
                    variance[row] += rate * change * change
                    loss[row] += rate * (-change).at_least(0)
        limits = []
        for row in drift:
            room, stay = (CHANGE / 2 * self._count(row)).at_least(1), self._count(row).at_least(1)
            limits += [room / abs(drift[row]), room * room / abs(variance[row])]
            limits.append(OF_A_STAY * stay / abs(loss[row]))
        guards = tables.guards[0]
        values = self._at(t, t, guards.nodes) if guards.nodes else []
        slopes = [(abs(x) < math.inf).select(x, 0) for x in values[len(guards.shares) :]]
        for at, (share, value) in enumerate(zip(guards.shares.tolist(), values, strict=False)):
            pace = spread = relaxation = zero
            for (guard, row), slope, own in zip(guards.cells, slopes, guards.own, strict=True):
                if guard == at:
                    pace += slope * drift[row]
                    spread += abs(slope) * self._code.intrinsic("sqrt", variance[row])
                    relaxation += slope * float(own)
            room = share * abs(value)
            limits += [room / abs(pace), room * room / (spread * spread)]
            limits.append(OF_RELAXATION / abs(relaxation))
        return self._least(limits)

    def _try_leap(
        self, leaps: Mask, critical: list[Mask], rates: list[Real], yields: list[Real], window: Real
    ) -> None:
        jumps, rows = self._jumps, self._rows
        t, end = rows[TIME].value, rows[END].value
        before = [row.value for row in rows[STATE : self._kernel.holding]]
        highs, moving = rates, leaps
        if jumps.is_timed:
            bounds = self._at(t, t + window, [*jumps.highs, *jumps.lows])
            highs = [high.at_least(0) for high in bounds[: len(rates)]]
            for at, (rare, rate) in enumerate(zip(critical, rates, strict=True)):
                allowed = rare.select(1, 0.001) + rare.select(0.5, 3 * CHANGE) * rate * window
                moving &= (bounds[at] - bounds[len(rates) + at]) * window <= allowed
        waiting = _HEADROOM * total(c.select(x, 0) for c, x in zip(critical, highs, strict=True))
        random = self._stream()
        wait, mark = random.exponential() / waiting, random.uniform() * waiting
        self._keep(random, leaps)
        arrives = (wait < window) & (waiting > 0)
        step = moving.select(arrives.select(wait, window), 0)

        first = [rare.select(0, rate) for rare, rate in zip(critical, rates, strict=True)]
        self._leap([rate * step * 0.5 for rate in first], yields)
        halfway = [row.value.at_least(0) for row in rows[STATE : self._kernel.holding]]
        later = self._formulas.at(t + 0.5 * step, [*halfway, t], jumps.propensities)
        onward = zip(critical, later, first, strict=True)
        self._leap([c.select(0, (2 * x - x0) * step * 0.5) for c, x, x0 in onward], yields)

        after = [row.value for row in rows[STATE : self._kernel.holding]]
        accepted = moving & (self._least(after) >= 0)
        moment = accepted.select((step >= end - t).select(end, t + step), t)
        with self._code.when(fires := accepted & arrives):
            # Thinning: the mark may fall past every channel, and then nothing happens.
            now = self._at(moment, moment, [*jumps.propensities, *jumps.yields])
            chances = (c.select(x.at_least(0), 0) for c, x in zip(critical, now, strict=False))
            random = self._stream()
            reached = [fires & (mark < so_far) for so_far in accumulate(chances)]
            self._fire(reached, [x.at_least(0) for x in now[len(rates) :]], random)
            self._keep(random, fires)
        for row, count in enumerate(before, STATE):
            self._set(row, count, ~accepted)
        self._set(TIME, moment, accepted)
        shorter = moving.select(0.5 * step, 0.25 * window)
        self._set(LEAP, accepted.select((2 * window).at_least(rows[LEAP].value), shorter), leaps)
        self._judge(moment, -self._least(-x for x in after) < LARGEST_COUNT, accepted, leapt=True)

    def _leap(self, means: Sequence[Real], yields: Sequence[Real]) -> None:
        """A yield is rounded up or down, and each outcome has a Poisson number of its own."""
        code, outcomes = self._code, list[tuple[Real, Change]]()
        for channel, mean in zip(self._jumps.channels, means, strict=True):
            average, random = self._change(channel, yields), _random(channel)
            for ups in product((0, 1), repeat=len(random)):
                share, change = mean, dict(average)
                for row, up in zip(random, ups, strict=True):
                    whole = code.intrinsic("floor", average[row])
                    share *= average[row] - whole if up else 1 - (average[row] - whole)
                    change[row] = whole + up
                outcomes.append((share, change))
        table = code.scratch(len(outcomes))
        for at, (mean, _) in enumerate(outcomes):
            table[at * code.width] = mean
        with code.each(0, len(outcomes) * code.width, code.width) as place:
            table[place] = poisson(table[place], self._uniform)
        for at, (_, change) in enumerate(outcomes):
            firings = table[at * code.width]
            for row, amount in change.items():
                self._set(STATE + row, self._count(row) + firings * amount, firings > 0)

    def _uniform(self, lanes: Mask) -> Real:
        number = (random := self._stream()).uniform()
        self._keep(random, lanes)
        return number
