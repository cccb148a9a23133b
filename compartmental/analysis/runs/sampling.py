"""Making an ensemble of stochastic runs."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.runs.ensemble import Ensemble
from compartmental.analysis.runs.readings import Reading, for_jumps
from compartmental.blocks.expressions import as_count, as_seed
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import base_of
from compartmental.dates import Calendar
from compartmental.engine.compiled.jit import batch_width
from compartmental.engine.events import skipped_events
from compartmental.engine.progress import Progress, tracking
from compartmental.engine.stochastic.gillespie import CompiledMover, Kernel
from compartmental.engine.stochastic.jumps import Jumps
from compartmental.engine.stochastic.replicates import Mover, Replicates
from compartmental.engine.stochastic.watching import Watcher
from compartmental.engine.trajectory import Request
from compartmental.engine.workers import share_out, thread_count
from compartmental.equations.delays import check_delays
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, ordered
from compartmental.errors import ModelError, RunWarning, SolverError, listed, warn
from compartmental.network.graph import populations

BLOCK = 256
"""Replicates that share a seed. It is fixed, so that no result depends on who does the work."""
MOST_NUMBERS = 500_000_000
_FEWEST = 10


class SeededGroup(NamedTuple):
    system: System
    given: Given
    request: Request
    method: str
    kept: list[int]
    seed: int
    first: int
    size: int
    readings: Sequence[Reading] = ()


class Sampled(NamedTuple):
    """The kept states and the parameters that events set, each by row, replicate and time.

    Attributes:
        read: For each reading, what `Watcher.results` holds.
    """

    states: Array
    settings: Array
    read: list[Array]


def sample(
    system: System,
    given: Given,
    request: Request,
    replicates: object,
    *,
    method: str,
    seed: object,
    keep: object,
    executor: Any,
    threads: int | None,
    progress: Progress,
    labels: tuple[str, Calendar, Any],
) -> Ensemble:
    whole = planned(system, given, request, replicates, method, seed, keep)
    return ensemble_of(whole, run_all(whole, executor, threads, progress), threads, labels)


def planned(
    system: System,
    given: Given,
    request: Request,
    replicates: object,
    method: str,
    seed: object,
    keep: object,
) -> SeededGroup:
    """Check what a user asked for. The result is all the replicates as one group."""
    count = as_count(replicates, "The number of replicates")
    if method not in ("exact", "tau"):
        raise ModelError(f"The method must be 'exact' or 'tau', but got {method!r}.")
    if (entropy := as_seed(seed)) is None:
        entropy = int(np.random.default_rng().integers(2**63))
    if system.passages and method != "exact":
        raise ModelError(
            f"Tau-leaping cannot follow the fixed stay in {system.passages[0].names[0]!r}. Use "
            "method='exact', or with_stages in place of with_fixed_stay."
        )
    system.cached(Jumps).check(given, request.start, request.end)
    check_delays(system, given)
    for message in (*skipped_events(system, given, request.start), *_fractions(system, given)):
        warn(message, RunWarning)
    kept = list(range(len(system.states)))
    if keep is not None:
        needed = ordered([system.observed(name) for name in names_in(keep)], mask=STATE)
        kept = sorted(int(node.value) for node in needed if node.op == "state")
    if (numbers := count * len(request.times) * max(len(kept), 1)) > MOST_NUMBERS:
        raise ModelError(
            f"That is {numbers:,} numbers to hold, and the limit is "
            f"{MOST_NUMBERS:,}. Ask for fewer "
            "times, or name the compartments that you need with keep=[...]."
        )
    return SeededGroup(system, given, request, method, kept, entropy, 0, count)


def run_all(whole: SeededGroup, executor: Any, threads: int | None, progress: Progress) -> Sampled:
    system, count = whole.system, whole.size
    states, settings = (
        np.empty((rows, count, len(whole.request.times)))
        for rows in (len(whole.kept), len(system.blueprint.reassigned))
    )
    blocks = [
        whole._replace(first=at, size=min(BLOCK, count - at)) for at in range(0, count, BLOCK)
    ]
    read = {}
    # NumPy's steps hold the interpreter's lock, so threads would only take turns.
    workers = thread_count(threads) if threads or _parts(blocks[0])[2] else 1
    results = share_out(
        run_block,
        blocks,
        executor,
        min(workers, len(blocks)),
        lambda x, n: advance.partly(x.first, n),
    )
    with tracking(progress, count, "Sampling") as advance, closing(results):  # type: ignore[type-var]
        for block, (*tables, read[block.first]) in results:
            for table, part in zip((states, settings), tables, strict=True):
                table[:, block.first : block.first + block.size] = part.transpose(1, 2, 0)
            advance(block.size, block.first)
    joined = zip(*(read[block.first] for block in blocks), strict=True)
    return Sampled(states, settings, [np.hstack(parts) for parts in joined])


def ensemble_of(
    whole: SeededGroup, sampled: Sampled, threads: int | None, labels: tuple[str, Calendar, Any]
) -> Ensemble:
    system, inputs = whole.system, list[Any](whole.given)
    for slot, values in zip(
        sorted(system.slot[n] for n in system.blueprint.reassigned), sampled.settings, strict=True
    ):
        inputs[slot] = values
    return Ensemble(
        whole.request.times,
        whole.seed,
        whole.method,
        whole.size,
        system,
        dict(zip(whole.kept, sampled.states, strict=True)),
        inputs,
        Replay(whole, sampled.states, threads),
        *labels,
    )


class Replay:
    """Runs an ensemble's paths again to read them jump by jump, so that sampling pays nothing."""

    def __init__(self, whole: SeededGroup, states: Array, threads: int | None) -> None:
        self.request = whole.request
        self._whole, self._states, self._threads = whole, states, threads
        self._done: dict[object, Array] = {}

    def __call__(self, reading: Reading) -> Array:
        if (key := (reading.kind, reading.name, reading.after)) not in self._done:
            again = run_all(self._whole._replace(readings=[reading]), None, self._threads, None)
            if not np.array_equal(again.states, self._states):
                raise SolverError(
                    f"The {reading.kind} of {reading.name!r} needs the ensemble's paths, but its "
                    "seed gives other paths here, as it may on another machine. Sample it again."
                )
            [self._done[key]] = again.read
        return self._done[key].copy()


def _fractions(system: System, given: Given) -> list[str]:
    """A warning, if some population starts as so few that rounding it makes another model."""
    amounts: dict[str, float] = defaultdict(float)
    state = system.initial_state(given)
    for name, amount in zip(system.states, state, strict=True):
        amounts[base_of(name)] += amount
    seeds = _seeds(system, given, state)
    broken = {name: x for name, x in (*seeds, *amounts.items()) if abs(x - round(x)) > 1e-9}
    if not broken:
        return []
    sizes: dict[str, set[str]] = defaultdict(set)
    groups = populations(system.blueprint)
    for name, group in groups.items():
        sizes[base_of(name)].update(map(base_of, group))
    for event in system.blueprint.events.values():  # an event may move people too
        for target, value in event.set.items():
            for source in groups.keys() & system.blueprint.depends_on([value]):
                sizes[base_of(target.name)].update(map(base_of, groups[source]))
    totals = {
        name: round(max(sum(amounts[each] for each in sizes[name]), amount), 9)
        for name, amount in broken.items()
    }
    few = [name for name, n in totals.items() if n < (2 if n.is_integer() else _FEWEST)]
    message = (
        f"sample() counts individuals, but {listed(few)} start at "
        f"{', '.join(f'{broken[name]:.3g}' for name in few[:8])}, in a population of fewer than "
        f"{_FEWEST}, and are rounded at random. If these are fractions or densities, write the "
        "model in counts: scale the initial values and inflows, and divide contact rates by "
        "the size."
    )
    return [message] if few else []


def _seeds(system: System, given: Given, state: list[float]) -> list[tuple[str, float]]:
    """The first amounts that events give to empty compartments."""
    pairs = [
        (base_of(target.name), value)
        for event in system.blueprint.events.values()
        for target, value in event.set.items()
        if target.name in system.position and not state[system.position[target.name]]
    ]
    values = evaluate_arrays(system.lower(value for _, value in pairs), 0.0, state, given)
    return [(name, float(x)) for (name, _), x in zip(pairs, values, strict=True) if np.isfinite(x)]


def _parts(block: SeededGroup) -> tuple[System, Watcher | None, Kernel | None]:
    if not block.readings:
        return block.system, None, _kernel(block.system, block.method, None)
    system, watched = for_jumps(block.system, block.readings)
    watcher = Watcher(watched, block.request.times, block.request.start, block.size)
    return system, watcher, _kernel(system, block.method, watcher.rows)


def _kernel(system: System, method: str, logged: tuple[int, ...] | None) -> Kernel | None:
    if system.passages:
        return None
    kernel: Kernel | None
    if method == "exact" or system.cached(Jumps).has_timed_yields:  # a leap has one yield
        kernel = system.cached(Kernel, batch_width(), logged)
    else:
        from compartmental.engine.stochastic.leap_kernel import leap_kernel

        kernel = system.cached(leap_kernel, batch_width(), logged)
    return kernel if kernel and kernel.run else None


def run_block(block: SeededGroup, stop: threading.Event) -> tuple[Array, Array, list[Array]]:
    system, watcher, kernel = _parts(block)
    given = [*block.given, *[0.0] * (len(system.states) - len(block.system.states))]
    random = np.random.default_rng(
        np.random.SeedSequence(block.seed, spawn_key=(block.first // BLOCK,))
    )
    replicates = Replicates(
        system.cached(Jumps),
        given,
        block.size,
        block.request.times,
        block.request.start,
        random,
    )
    mover: Mover
    if system.passages:
        from compartmental.engine.stochastic.fixed_stays import StayingMover

        mover = StayingMover(replicates, given)
    elif kernel:
        mover = CompiledMover(replicates, kernel, batch_width())
    else:
        from compartmental.engine.stochastic.tau_leap import Leaper

        mover = Leaper(replicates, exact=block.method == "exact")
    if watcher is None:
        return *replicates.run(mover, block.kept, stop, None), []
    tables = replicates.run(
        mover, block.kept, stop, lambda path: watcher.follow(path, replicates.inputs)
    )
    watcher.finish(replicates.time, replicates.state, replicates.inputs)
    return *tables, watcher.results
