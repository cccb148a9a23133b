"""Sharing out pieces of work among threads, or among the workers of any executor."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from itertools import islice
from pickle import PicklingError
from typing import Any, TypeVar

from compartmental.blocks.expressions import as_count
from compartmental.errors import ModelError, SolverError

Piece = TypeVar("Piece")
Result = TypeVar("Result")
Progress = bool | Callable[[int, int], object] | None
_MOST_IN_FLIGHT, _QUIET_FOR = 128, 0.5


def thread_count(threads: object) -> int:
    if threads is not None:
        return as_count(threads, "threads")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_out(
    work: Callable[[Piece, threading.Event], Result],
    pieces: Iterable[Piece],
    executor: Any,
    threads: int,
) -> Iterator[tuple[Piece, Result]]:
    """Each piece with its result, as they finish. `work` should give up once its event is set."""
    stop = threading.Event()
    if executor is None and threads == 1:
        yield from ((piece, work(piece, stop)) for piece in pieces)
        return
    submit: Callable[[Piece], Future[Result]]
    with ExitStack() as stack:
        if executor is None:
            pool = stack.enter_context(ThreadPoolExecutor(threads))
            limit, submit = 2 * threads, lambda piece: pool.submit(work, piece, stop)
        else:
            remote = _as_executor(executor)
            limit, submit = _MOST_IN_FLIGHT, lambda piece: remote.submit(_unstoppable, work, piece)
        queue = iter(pieces)
        running: dict[Future[Result], Piece] = {}
        try:
            while running := running | {submit(p): p for p in islice(queue, limit - len(running))}:
                # With no timeout, Windows would not deliver an interrupt.
                for future in wait(running, 0.25, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except BrokenExecutor as error:
            raise SolverError(
                f"The executor's workers stopped before the work was done: {error}"
            ) from error
        except (PicklingError, AttributeError, TypeError) as error:
            if executor is None or "pickle" not in str(error):
                raise
            raise ModelError(
                f"The work cannot be sent to the executor: {error}. Define your own classes at the "
                "top level of a module, or leave out executor= to use threads."
            ) from error
        finally:
            stop.set()
            for future in running:
                future.cancel()


def _unstoppable(work: Callable[[Piece, threading.Event], Result], piece: Piece) -> Result:
    return work(piece, threading.Event())


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client, which reruns what a lost worker held
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ModelError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    return executor


@contextmanager
def tracking(progress: Progress, total: int, label: str) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount done. Slow work on a terminal has a bar."""
    began, done = time.monotonic(), 0
    shown = progress is True or (
        progress is None and sys.stderr is not None and sys.stderr.isatty()
    )
    bars: list[Any] = []

    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        if callable(progress):
            progress(done, total)
        elif shown and not bars and (progress or time.monotonic() - began > _QUIET_FOR):
            from rich.console import Console
            from rich.progress import Progress as Bar

            bars.append(
                stack.enter_context(Bar(console=Console(stderr=True), transient=not progress))
            )
            bars[0].add_task(label, total=total)
        for bar in bars:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield advance
