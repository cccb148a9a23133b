"""Making an ensemble of stochastic runs."""

from __future__ import annotations

import threading
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.runs.ensemble import Ensemble
from compartmental.blocks.expressions import as_count, as_seed
from compartmental.blocks.marks import names_in
from compartmental.engine.compiled.jit import batch_width
from compartmental.engine.stochastic.gillespie import ExactMover, Kernel
from compartmental.engine.stochastic.jumps import Jumps
from compartmental.engine.stochastic.replicates import Mover, Replicates
from compartmental.engine.trajectory import Request
from compartmental.engine.workers import Progress, share_out, thread_count, tracking
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, ordered
from compartmental.errors import ModelError

BLOCK = 256
"""Replicates that share a seed. It is fixed, so that no result depends on who does the work."""
MOST_NUMBERS = 500_000_000


class SeededGroup(NamedTuple):
    system: System
    given: Given
    request: Request
    method: str
    kept: list[int]
    seed: int
    first: int
    size: int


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
    labels: tuple[str, str | None],
) -> Ensemble:
    count = as_count(replicates, "The number of replicates")
    if method not in ("exact", "tau"):
        raise ModelError(f"The method must be 'exact' or 'tau', but got {method!r}.")
    if (entropy := as_seed(seed)) is None:
        entropy = int(np.random.default_rng().integers(2**63))
    system.cached(Jumps).check(given, request.start, request.end)
    kept = list(range(len(system.states)))
    if keep is not None:
        needed = ordered([system.observed(name) for name in names_in(keep)], mask=STATE)
        kept = sorted(int(node.value) for node in needed if node.op == "state")
    shape = count, len(request.times)
    if (numbers := count * shape[1] * max(len(kept), 1)) > MOST_NUMBERS:
        raise ModelError(
            f"That is {numbers:,} numbers to hold, and the limit is "
            f"{MOST_NUMBERS:,}. Ask for fewer "
            "times, or name the compartments that you need with keep=[...]."
        )
    states, settings = (
        np.empty((rows, *shape)) for rows in (len(kept), len(system.blueprint.reassigned))
    )
    blocks = [
        SeededGroup(system, given, request, method, kept, entropy, at, min(BLOCK, count - at))
        for at in range(0, count, BLOCK)
    ]
    # NumPy's steps hold the interpreter's lock, so threads would only take turns.
    workers = thread_count(threads) if method == "exact" or threads else 1
    results = share_out(run_block, blocks, executor, min(workers, len(blocks)))
    with tracking(progress, count, "Sampling") as advance, closing(results):  # type: ignore[type-var]
        for block, tables in results:
            for whole, part in zip((states, settings), tables, strict=True):
                whole[:, block.first : block.first + block.size] = part.transpose(1, 2, 0)
            advance(block.size)
    inputs: list[Any] = list(given)
    for slot, values in zip(
        sorted(system.slot[n] for n in system.blueprint.reassigned), settings, strict=True
    ):
        inputs[slot] = values
    return Ensemble(
        request.times,
        entropy,
        method,
        count,
        system,
        dict(zip(kept, states, strict=True)),
        inputs,
        *labels,
    )


def run_block(block: SeededGroup, stop: threading.Event) -> tuple[Array, Array]:
    random = np.random.default_rng(
        np.random.SeedSequence(block.seed, spawn_key=(block.first // BLOCK,))
    )
    replicates = Replicates(
        block.system.cached(Jumps), block.given, block.size, block.request.start, random
    )
    mover: Mover
    if block.method == "exact" and (kernel := block.system.cached(Kernel, batch_width())).run:
        mover = ExactMover(replicates, kernel, batch_width())
    else:
        from compartmental.engine.stochastic.tau_leap import Leaper

        mover = Leaper(replicates, exact=block.method == "exact")
    return replicates.run(mover, block.request.times, block.kept, stop)
