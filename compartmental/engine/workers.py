"""Sharing out pieces of work among threads, or among the workers of any executor."""

from __future__ import annotations

import os
import pickle
import re
import sys
import textwrap
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from compartmental.blocks.expressions import as_count
from compartmental.engine.progress import as_part
from compartmental.errors import CompartmentalError, ModelError, SolverError, require

Piece = TypeVar("Piece")
Result = TypeVar("Result")
_MOST_IN_FLIGHT = 128
_OF_THE_WORK = "_raised_by_the_work"
_STOPPED = "The executor's workers stopped before the work was done"


def thread_count(threads: object) -> int:
    if threads is not None:
        return as_count(threads, "threads")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_out(
    work: Callable[[Piece, threading.Event], Result],
    pieces: Iterable[Piece],
    executor: Any,
    threads: int,
    partly: Callable[[Piece, float], object] | None = None,
) -> Iterator[tuple[Piece, Result]]:
    """Each piece with its result, as they finish. `work` should give up once its event is set.

    `partly` hears what `work` tells `piece_reached`, unless an executor does the work.
    """
    stop = threading.Event()

    def here(piece: Piece) -> Result:
        with as_part(stop, partly and partial(partly, piece)):
            return work(piece, stop)

    if executor is None and threads == 1:
        yield from ((piece, here(piece)) for piece in pieces)
        return
    submit: Callable[[Piece], Future[Result]]
    with ExitStack() as stack:
        if executor is None:
            pool = stack.enter_context(ThreadPoolExecutor(threads))
            limit, submit = 2 * threads, lambda piece: pool.submit(here, piece)
        else:
            limit, submit = _MOST_IN_FLIGHT, _submitter(executor, work, stop)
        explained = nullcontext if executor is None else _explained
        queue = iter(pieces)
        running: dict[Future[Result], Piece] = {}
        try:
            while True:
                for piece in islice(queue, limit - len(running)):
                    with explained():
                        running[submit(piece)] = piece
                if not running:
                    return
                # With no timeout, Windows would not deliver an interrupt.
                wait(running, 0.25, FIRST_COMPLETED)
                # `wait` overlooks futures that their executor cancelled as it shut down.
                finished = [future for future in running if future.done()]
                if not finished and getattr(executor, "status", None) == "closed":
                    raise SolverError(f"{_STOPPED}: its client was closed.")
                for future in finished:
                    with explained():
                        result = future.result()
                    yield running.pop(future), result
        finally:
            for future in reversed(running):  # or a worker set free would take up the next
                future.cancel()
            stop.set()


def _submitter(
    executor: Any, work: Callable[[Piece, threading.Event], Result], stop: threading.Event
) -> Callable[[Piece], Future[Result]]:
    if isinstance(executor, type):
        raise ModelError(f"executor must be an instance, as in {executor.__name__}(), not a class.")
    if hasattr(executor, "get_executor"):  # a Dask client, which reruns what a lost worker held
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ModelError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    if type(executor).__module__.startswith("distributed."):
        dumps = require("cloudpickle", "dask").dumps
        return lambda piece: executor.submit(pickle.loads, dumps(_Parcel(work, piece)))
    shared = stop if type(executor) is ThreadPoolExecutor else None
    return lambda piece: executor.submit(_as_task, work, piece, shared)


class _Parcel:
    """A task that runs as it is unpickled, so that a failed import is the task's own error.

    A Dask worker that cannot unpickle a message drops its connection, and the client waits forever.
    """

    def __init__(self, work: object, piece: object) -> None:
        self._arguments = work, piece, None

    def __reduce__(self) -> tuple[Any, ...]:
        return _as_task, self._arguments


def _as_task(
    work: Callable[[Piece, threading.Event], Result], piece: Piece, stop: threading.Event | None
) -> Result:
    """Runs on the executor's worker, and marks the work's own errors as such."""
    stop = stop or _DaskCancellation()
    try:
        with as_part(stop, None):
            result = work(piece, stop)
    except Exception as error:
        vars(error)[_OF_THE_WORK] = True
        raise
    if stop.is_set():  # Dask may want a cancelled task after all, and must not get half of it
        raise SolverError("The task was cancelled.")
    return result


class _DaskCancellation(threading.Event):
    """Set once Dask cancels this thread's task, which Dask itself would let run to its end."""

    def __init__(self) -> None:
        super().__init__()
        self._task: Any = None
        with suppress(KeyError, ValueError, AttributeError):  # not a task of Dask's
            worker = sys.modules["distributed"].get_worker()
            self._task = worker.state.tasks[worker.get_current_task()]

    def is_set(self) -> bool:
        if getattr(self._task, "state", None) == "cancelled":
            self.set()
        return super().is_set()


@contextmanager
def _explained() -> Iterator[None]:
    """Every executor has errors of its own, so any that the work did not raise is put into ours."""
    try:
        yield
    except Exception as error:
        if isinstance(error, CompartmentalError) or vars(error).pop(_OF_THE_WORK, False):
            raise
        first_line = str(error).partition("\n")[0]  # Dask can go on to print the whole task
        said = textwrap.shorten(f"{type(error).__name__}: {first_line}", 400).rstrip(".:")
        unsendable = pickle.PickleError, ImportError, AttributeError
        if isinstance(error, unsendable) or re.search("pickl|serializ", said):
            raise ModelError(
                f"The work cannot be sent to the executor: {said}. Define your own classes "
                "at the top level of a module that the workers can import, with no open files or "
                "locks in them, or leave out executor= to use threads."
            ) from error
        raise SolverError(f"{_STOPPED} ({said}).") from error
