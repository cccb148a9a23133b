"""One chain: an ensemble of emcee's walkers, led from the prior to the posterior and then kept."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from compartmental.analysis.inference.laplace import Normal, around, at_peak
from compartmental.analysis.inference.proposals import Halves, Jumps
from compartmental.analysis.inference.target import Target
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError, SolverError, require

TICKS = 100
"""The progress that one chain reports in all."""
_LEAST_RECORDS, _MOST_STAGES, _MOST_TRIES = 4, 200, 20
_STAGE_STEPS, _LEAST_ROUNDS, _MOST_SETTLING, _LONGEST_GAP, _POOLED = 4, 3, 600, 100, 16
_LEAST_GAP_IN_LANES = 4
"""Such steps cost little beside the warm-up, and leave the draws close to independent."""
_FIRST_GAINS, _FAR_AHEAD = (1.0, 0.2, 0.05), 2.0
_TRIED_AT_PEAKS = 8
"""Points for each walker, from which the walkers are chosen by weight."""
_STRIDES = (1.0, 0.2)
"""Of the moves by differential evolution, as shares of the best stride for a normal density."""


class Task(NamedTuple):
    target: Target
    number: int
    seed: np.random.SeedSequence
    draws: int
    thin: int | None
    report: Callable[[int], None] | None
    peaks: tuple[Normal, ...] = ()
    """If there are any, the walkers start at them, and not from the priors."""


class Chain(NamedTuple):
    """What came after the warm-up. For each record and walker, a point and its log density."""

    records: Array
    settled: bool
    thin: int
    proposals: int
    divergences: int
    reason: str


def run_chain(task: Task, stop: threading.Event) -> Chain:
    with np.errstate(all="ignore"):
        ensemble = _Ensemble(task, stop)
        gap = ensemble.settle(ensemble.start_at_peaks() if task.peaks else ensemble.anneal())
        return ensemble.sample(task.thin or gap)


class _Ensemble:
    """The walkers follow the prior times the likelihood to a `power`, which rises from 0 to 1."""

    def __init__(self, task: Task, stop: threading.Event) -> None:
        self._task, self._target, self._stop = task, task.target, stop
        self._emcee, self._random = require("emcee", "bayes"), np.random.default_rng(task.seed)
        self._size = len(self._target.priors)
        least = 256 if self._target.predictor.in_lanes else 64
        self._walkers = max(least, 16 * self._size)
        self._power, self._ticks, self._settled = 0.0, 0, False
        self._proposals, self._reasons = 0, list[str]()
        self._mixture = Halves(self._target.free)
        moves, stride = self._emcee.moves, 2.38 / math.sqrt(2 * self._size)
        self._moves = [moves.MHMove(self._mixture.propose)]
        self._moves += [moves.DEMove(gamma0=share * stride, sigma=0.2) for share in _STRIDES]
        # What a move asks of a sampler. `EnsembleSampler` would check each density in Python.
        self._model = self._emcee.model.Model(
            log_prob_fn=None,
            compute_log_prob_fn=self._with_likelihoods,
            map_fn=map,
            random=np.random.RandomState(self._random.integers(2**32)),
        )
        self._gains = np.array(_FIRST_GAINS)  # how far each move has lately taken a walker
        self._turns = np.zeros(len(self._moves))  # how many steps each is owed
        self._state: Any = None
        self._jump: Any = None

    def anneal(self) -> list[Array]:
        """Raise the power so that half the weight is kept, drop the worst walkers, and mix.

        Gives any further draws to tune the moves on.
        """
        points, likelihoods = self._workable()
        for stage in range(_MOST_STAGES):
            rise = _next_rise(likelihoods, 1 - self._power)
            self._power = 1.0 if rise == 1 - self._power else self._power + rise
            self._resample(points, likelihoods, rise * likelihoods)
            self._mixture.fit(self._state.coords[None], self._random)
            self._mix(0.6, _STAGE_STEPS)
            self._reach(0.4 * (1 - 0.85 ** (stage + 1)))
            if self._power == 1:
                return self._catch_up()
            points, likelihoods = self._state.coords, self._state.blobs
        raise SolverError(
            "The sampler found no way from the priors to the data. Check that the model can follow "
            "the data with fit(), and give priors that hold its values."
        )

    def start_at_peaks(self) -> list[Array]:
        """Share the walkers among the peaks by importance, and let them jump between those."""
        jumps, self._power = Jumps(self._task.peaks), 1.0
        points = jumps.draw(_TRIED_AT_PEAKS * self._walkers, self._model.random)
        densities, likelihoods = self._with_likelihoods(points)
        self._resample(points, likelihoods, densities - jumps.log_density(points))
        self._jump = self._emcee.moves.MHMove(jumps.propose)
        return []

    def _resample(self, points: Array, likelihoods: Array, log_weights: Array) -> None:
        marks = (np.arange(self._walkers) + self._random.random()) / self._walkers
        kept = special.softmax(log_weights).cumsum().searchsorted(marks).clip(max=len(points) - 1)
        points, likelihoods = points[kept], likelihoods[kept]
        densities = self._target.log_prior(points) + self._power * likelihoods
        self._state = self._emcee.State(points, densities, blobs=likelihoods)

    def settle(self, approximate: list[Array]) -> int:
        """Tune the moves until the walkers stop drifting. Gives the steps between two draws."""
        seen, gaps = [self._position], list[int]()
        while not self._settled and len(seen) < max(_MOST_SETTLING, 50 * (self._task.thin or 0)):
            known = [*approximate, *(position[:, :-1] for position in seen)]
            recent = known[len(known) // 2 :]
            self._mixture.fit(np.array(recent[:: -(-len(recent) // _POOLED)]), self._random)
            seen += (added := self._mix(0.3, _LONGEST_GAP))
            gaps.append(len(added))
            self._reach(0.6 - 0.2 * 0.7 ** len(gaps))
            moved = abs(drift(seen[len(seen) // 3], seen[-1])[-1])
            self._settled = len(gaps) >= _LEAST_ROUNDS and moved < 2
        return max(*gaps[-2:], _LEAST_GAP_IN_LANES * self._target.predictor.in_lanes)

    def _catch_up(self) -> list[Array]:
        """With many unknowns, the walkers lag behind the power. Move them to the peak ahead.

        If they are moved, gives further draws from the approximation there, to tune the moves on.
        """
        points, densities = self._state.coords, self._state.log_prob
        present = around(points, densities)
        peak = at_peak(self._log_density, present._replace(centre=points[densities.argmax()]))
        if peak is None or peak.log_mass < present.log_mass + _FAR_AHEAD:
            return []
        drawn = peak.centre + self._random.normal(size=(2 * _POOLED, *points.shape)) @ peak.root.T
        found, likelihoods = self._with_likelihoods(drawn[0])
        if np.median(found) < np.median(densities):  # the peak is too far from normal
            return []
        works = np.flatnonzero(found > -np.inf)
        kept = np.sort(np.resize(works, len(points)))
        self._state = self._emcee.State(drawn[0, kept], found[kept], blobs=likelihoods[kept])
        self._gains = np.array(_FIRST_GAINS)
        return list(drawn[1:])

    def sample(self, thin: int) -> Chain:
        """Nothing is tuned from here on, so each step leaves the posterior as it is."""
        self._proposals, self._reasons = 0, []
        records, count = [], max(-(-self._task.draws // self._walkers), _LEAST_RECORDS)
        for _ in range(thin if self._task.thin else 0):  # a longer run has a longer warm-up too
            self._step()
        for done in range(count):
            for _ in range(thin):
                self._step()
            records.append(self._position)
            self._reach(0.6 + 0.4 * (done + 1) / count)
        reason = self._reasons[0] if self._reasons else ""
        return Chain(
            np.array(records), self._settled, thin, self._proposals, len(self._reasons), reason
        )

    def _workable(self) -> tuple[Array, Array]:
        """Draws from the prior at which the model runs, with their log likelihoods."""
        points, likelihoods = np.empty((0, self._size)), np.empty(0)
        for _ in range(_MOST_TRIES):
            drawn = self._target.from_prior(self._walkers, self._random)
            found = self._log_likelihood(drawn, self._target.log_prior(drawn))
            points = np.concatenate([points, drawn[found > -np.inf]])
            likelihoods = np.concatenate([likelihoods, found[found > -np.inf]])
            if 2 * len(points) >= self._walkers:
                return points, likelihoods
        if len(points) > 2 * self._size + 2:
            return points, likelihoods
        cause = self._reasons[0] if self._reasons else "The data are impossible at these values."
        raise ModelError(
            f"The priors exclude {'nearly ' * bool(len(points))}every workable value: the model "
            f"fails at {_MOST_TRIES * self._walkers - len(points):,} of "
            f"{_MOST_TRIES * self._walkers:,} draws from them. The first: {cause}"
        )

    @property
    def _position(self) -> Array:
        """Each walker's point, and last its log density, which is often the slowest to change."""
        return np.column_stack([self._state.coords, self._state.log_prob])

    def _mix(self, correlation: float, most: int) -> list[Array]:
        """Step until no column of the position is more correlated than this with where it began."""
        first, seen = self._position, list[Array]()
        spread = first.std(axis=0)
        while len(seen) < most:
            before, move = self._position, self._step()
            seen.append(now := self._position)
            gain = np.mean(((now - before) / spread) ** 2)
            self._gains[move] += (np.nan_to_num(gain, posinf=0.0) - self._gains[move]) / 2
            products = (first - first.mean(axis=0)) * (now - now.mean(axis=0))
            if (products.mean(axis=0) / (spread * now.std(axis=0))).max() < correlation:
                break
        return seen

    def _step(self) -> int:
        if self._stop.is_set():
            raise SolverError("The chain was cancelled.")
        odds = self._gains + 0.1 * self._gains.sum() + 1e-12
        # Independent draws would gain 2. The local moves are there for what the mixture misses.
        odds[0] /= max(1 - self._gains[0] / 2, 0.2)
        # Moves take turns, since by chance the best would now and then miss a whole gap.
        self._turns += odds / odds.sum()
        move = int(self._turns.argmax())
        self._turns[move] -= 1
        self._state, _ = self._moves[move].propose(self._model, self._state)
        if self._jump is not None:  # at every step, since a slight peak adds little to the gains
            counted = self._proposals, self._reasons.copy()
            self._state, _ = self._jump.propose(self._model, self._state)
            self._proposals, self._reasons = counted  # a jump may land far from any draw
        return move

    def _log_density(self, points: Array) -> Array:
        return self._with_likelihoods(points)[0]

    def _with_likelihoods(self, points: Array) -> tuple[Array, Array]:
        """The log densities too. At a tiny power, rounding leaves no trace of one in the other."""
        priors = self._target.log_prior(points)
        likelihoods = self._log_likelihood(points, priors)
        return priors + self._power * likelihoods, likelihoods

    def _log_likelihood(self, points: Array, priors: Array) -> Array:
        """The model is not run where the prior rules a point out."""
        found, allowed = np.full(len(points), -np.inf), priors > -np.inf
        if allowed.any():
            found[allowed], reasons = self._target.log_likelihood(points[allowed])
            self._reasons += reasons
        self._proposals += len(points)
        return found

    def _reach(self, share: float) -> None:
        before, self._ticks = self._ticks, round(TICKS * share)
        if self._task.report is not None:
            self._task.report(self._ticks - before)


def _next_rise(likelihoods: Array, room: float) -> float:
    """The rise in power at which the weights are worth half the walkers."""

    def surplus(log_rise: float) -> float:
        weights = special.softmax(math.exp(log_rise) * (likelihoods - likelihoods.max()))
        return float(1 / (weights @ weights) - len(weights) / 2)

    if surplus(math.log(room)) >= 0:
        return room
    return math.exp(optimize.brentq(surplus, -740, math.log(room), xtol=0.01))


def drift(early: Array, late: Array) -> Array:
    """How far the walkers have moved on the whole, in standard errors, for each column."""
    change = late - early
    return np.asarray(change.mean(axis=0) * math.sqrt(len(change)) / (change.std(axis=0) + 1e-300))
