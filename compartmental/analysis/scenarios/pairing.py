"""Running every scenario at the same draws, or with the same random numbers."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.runs.ensemble import Ensemble
from compartmental.analysis.runs.readings import Reading
from compartmental.analysis.runs.sampling import SeededGroup, ensemble_of, planned, run_all
from compartmental.blocks.flows import Flow, Outflow
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment
from compartmental.core import (
    Core,
    calendar_of,
    given_of,
    places_of,
    ready_at,
    run_of,
    settling_of,
    system_of,
)
from compartmental.engine.compiled.batch import Batch, Output, batch_for
from compartmental.engine.compiled.jit import Declined, batch_width
from compartmental.engine.events import skipped_events
from compartmental.engine.progress import Progress, piece_reached, tracking
from compartmental.engine.stochastic.jumps import Jumps
from compartmental.engine.trajectory import Request
from compartmental.engine.workers import share_out, thread_count
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import Node
from compartmental.equations.values import slots_by_name
from compartmental.errors import CompartmentalError, ModelWarning, held_warnings, listed, warn
from compartmental.gradients import with_settings
from compartmental.network.blueprint import Blueprint
from compartmental.network.tallies import idle_tallies

_IN_LANES, _ALONE = 1024, 16
"""The draws in one piece of work."""


class Chance(NamedTuple):
    """The arguments of `Model.sample`."""

    replicates: int
    method: str
    seed: int
    keep: Any = ()


class Job(NamedTuple):
    """One scenario, at some consecutive draws."""

    title: str
    model: Core
    readings: list[Reading]
    request: Request
    chance: Chance | None
    columns: dict[str, Array]
    rows: range = range(0)


class Done(NamedTuple):
    """The values by reading, draw and replicate; and by draw, why it failed or is in doubt."""

    values: Array
    failures: dict[int, str]
    doubts: dict[int, str]


def warn_of_unpaired_tallies(rounded: Mapping[str, set[str]]) -> None:
    """Each scenario comes with its `rounded_tallies`."""
    for name in sorted(set.union(*rounded.values()) - set.intersection(*rounded.values())):
        having = [title for title, names in rounded.items() if name in names]
        warn(
            f"{name!r} counts a share of each jump in {listed(having)}, but not in "
            f"{listed(x for x in rounded if x not in having)}. That draws random numbers, so the "
            "replicates lose their pairing, and their differences are noisier. Give every "
            "scenario that tally. Or count whole jumps, with no share=, and multiply the tally by "
            "the share in an Observable.",
            ModelWarning,
        )


def rounded_tallies(model: Core) -> set[str]:
    """Those that change no rate, and yet draw a random number at a jump."""
    jumps = system_of(model).cached(Jumps)
    gains = (pair for channel in jumps.channels for pair in channel.produces.items())
    names = {jumps.system.states[row] for row, amount in gains if isinstance(amount, Node)}
    return set(map(base_of, names and names & idle_tallies(jumps.system.blueprint)))


def sampled(
    job: Job, chance: Chance, executor: Any, threads: int | None, progress: Progress
) -> tuple[Ensemble, Array]:
    """A scenario's ensemble, and its values by reading and replicate."""
    model, request = job.model, job.request
    whole: SeededGroup = planned(*ready_at(model, request.start), request, *chance)
    result = run_all(whole._replace(readings=job.readings), executor, threads, progress)
    values = [
        read[0] if reading.kind == "peak" else read.sum(axis=0)
        for reading, read in zip(job.readings, result.read, strict=True)
    ]
    labels = model.name, calendar_of(model), places_of(model)
    return ensemble_of(whole, result, threads, labels), np.reshape(values, (-1, whole.size))


def at_draws(
    jobs: Mapping[str, Job], count: int, executor: Any, threads: int | None, progress: Progress
) -> dict[str, Done]:
    sizes = {title: _ALONE if _lanes(job) is None else _IN_LANES for title, job in jobs.items()}

    def pieces() -> Iterator[Job]:
        for title, job in jobs.items():
            for first in range(0, count, sizes[title]):
                rows = range(count)[first : first + sizes[title]]
                columns = {name: x[rows] for name, x in job.columns.items()}
                yield job._replace(columns=columns, rows=rows)

    whole = {title: Done(_unknown(job, count), {}, {}) for title, job in jobs.items()}
    # Single runs hold the interpreter's lock, so threads would only take turns.
    workers = thread_count(threads) if threads or _ALONE not in sizes.values() else 1
    results = share_out(
        run_job, pieces(), executor, workers, lambda x, n: advance.partly((x.title, x.rows), n)
    )
    with tracking(progress, count * len(jobs), "Comparing") as advance, closing(results):  # type: ignore[type-var]
        for piece, (values, failures, doubts) in results:
            done = whole[piece.title]
            done.values[:, piece.rows] = values
            done.failures.update(failures)
            done.doubts.update(doubts)
            advance(len(piece.rows), (piece.title, piece.rows))
    return whole


def run_job(job: Job, stop: threading.Event) -> Done:
    columns, rows = job.columns, job.rows
    done = Done(_unknown(job, len(rows)), {}, {})
    is_alone = np.ones(len(rows), dtype=bool)
    if lanes := _lanes(job):
        batch, given = lanes
        for name, slots in slots_by_name(system_of(job.model), columns).items():
            for slot in slots:
                given[slot] = columns[name]
        span = job.request.start, job.request.end
        outcome = batch.run(given, len(rows), span, job.request.tolerances, stop)
        done.values[..., 0] = outcome.values
        # Only a single run can say what is wrong, so the first draw is run alone too.
        is_alone = np.isnan(outcome.values[0]) | outcome.negative | np.equal(rows, 0)
        system = system_of(job.model)
        is_alone |= bool(skipped_events(system, given[: len(system.settable)], job.request.start))
    for at in np.flatnonzero(is_alone).tolist():
        if stop.is_set():
            break
        piece_reached(at)
        with held_warnings() as held:
            try:
                model = with_settings(job.model, {n: float(x[at]) for n, x in columns.items()})
                done.values[:, at], doubts = _alone(job._replace(model=model), rows[at])
            except Declined:
                raise
            except CompartmentalError as error:
                done.values[:, at], done.failures[rows[at]] = np.nan, str(error)
                continue
        if doubts := [*doubts, *(message for message, _ in held)]:
            done.doubts[rows[at]] = doubts[0]
    return done


def _unknown(job: Job, count: int) -> Array:
    return np.full((len(job.readings), count, job.chance.replicates if job.chance else 1), np.nan)


def _alone(job: Job, row: int) -> tuple[Array, list[str]]:
    if job.chance:
        [seed] = np.random.SeedSequence(job.chance.seed, spawn_key=(row,)).generate_state(1, "u8")
        return sampled(job, job.chance._replace(seed=int(seed), keep=()), None, 1, False)[1], []
    run, end = run_of(job.model, job.request), np.array([job.request.end])
    return np.reshape([run._read(x, end) for x in job.readings], (-1, 1)), run.warnings


def _lanes(job: Job) -> tuple[Batch, list[Any]] | None:
    """A batch and its values, unless each draw must be run alone."""
    system = system_of(job.model)
    groups = map(system.blueprint.settable, job.columns)
    if (
        job.chance
        or not job.readings
        or job.request.engine == "scipy"
        or settling_of(job.model) is not None
        or any(len(group) > 1 and isinstance(group[0], Compartment) for group in groups)
    ):
        return None
    rates = tuple(dict.fromkeys(x.discount for x in job.readings if x.discount))
    wider = system.cached(_with_weights, rates) if rates else system
    weights = dict(zip(rates, wider.state_nodes[len(system.states) :], strict=True))
    outputs = tuple(
        Output(x.kind, wider.node(x.formula) * weights.get(x.discount, wider.tape.one))
        for x in job.readings
    )
    with suppress(Declined):
        if batch := wider.cached(batch_for, outputs, batch_width()):
            return batch, [*given_of(job.model), *[1.0] * len(rates)]
    return None


def _with_weights(system: System, rates: tuple[float, ...]) -> System:
    """Each discount as a compartment that decays, so that the solver's steps follow it."""
    blueprint, added = system.blueprint, list[Compartment | Flow]()
    for at, rate in enumerate(rates):
        weight = Compartment(blueprint.unused_name(f"weight {at}"), 1.0)
        added += [weight, Outflow(weight, rate, name=blueprint.unused_name(f"discount {at}"))]
    return System(Blueprint([*blueprint.blocks.values(), *added], complete=True))
