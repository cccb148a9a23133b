"""Showing how far long work has come, and giving up a run that is no longer wanted."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from compartmental.errors import SolverError

Progress = bool | Callable[[int, int], object] | None
_QUIET_FOR = 0.5


def _on_a_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _open_bar(label: str, total: float, *, stays: bool = False) -> Any:
    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns()[:3], progress.TimeElapsedColumn()
    bar = progress.Progress(*columns, console=Console(stderr=True), transient=not stays)
    bar.add_task(label, total=total)
    bar.start()
    return bar


class Tracker:
    """Call it with each amount that is done. Slow work on a terminal has a bar."""

    def __init__(self, progress: Progress, total: int, label: str) -> None:
        self._progress, self._total, self._label = progress, total, label
        self._done = 0
        self._bar: Any = None
        self._begun: dict[object, float] = {}
        # A timer opens the bar, since the first piece of work may itself be long.
        self._timer = threading.Timer(_QUIET_FOR, self._open)

    def begin(self) -> None:
        if self._progress is True:
            self._open()
        elif self._progress is None and _on_a_terminal() and not _here.is_part:
            self._timer.start()

    def __call__(self, amount: int, piece: object = None) -> None:
        self._done += amount
        self._begun.pop(piece, None)
        if callable(self._progress):
            self._progress(self._done, self._total)
        self._show()

    def partly(self, piece: object, amount: float) -> None:
        """How much of an unfinished piece is done. Any thread may call it; only the bar hears."""
        self._begun[piece] = amount
        self._show()

    def close(self) -> None:
        self._timer.cancel()
        if self._timer.is_alive():
            self._timer.join()
        if self._bar is not None:
            self._bar.stop()

    def _open(self) -> None:
        self._bar = _open_bar(self._label, self._total, stays=self._progress is True)
        self._show()

    def _show(self) -> None:
        if self._bar is not None:
            self._bar.update(0, completed=self._done + sum(list(self._begun.values())))


@contextmanager
def tracking(progress: Progress, total: int, label: str) -> Iterator[Tracker]:
    tracker = Tracker(progress, total, label)
    try:
        tracker.begin()
        with as_part(_here.stop, _here.report):
            yield tracker
    finally:
        tracker.close()


class _Here(threading.local):
    """What this thread is doing."""

    is_part = False
    stop: threading.Event | None = None
    report: Callable[[float], object] | None = None
    run_began: float | None = None
    run_bar: Any = None


_here = _Here()


@contextmanager
def as_part(
    stop: threading.Event | None, report: Callable[[float], object] | None
) -> Iterator[None]:
    """Within a larger job, a run shows no bar of its own, and gives up once `stop` is set."""
    before = _here.is_part, _here.stop, _here.report
    _here.is_part, _here.stop, _here.report = True, stop, report
    try:
        yield
    finally:
        _here.is_part, _here.stop, _here.report = before


def piece_reached(amount: float) -> None:
    """So much of the piece that this thread works on is done."""
    if _here.report is not None:
        _here.report(amount)


def run_reached(moment: float, start: float, end: float) -> None:
    """Solvers call this now and then. A short run never does, and so pays nothing."""
    if _here.is_part:
        if _here.stop is not None and _here.stop.is_set():
            raise SolverError("The task was cancelled.")
    elif _here.run_bar is not None:
        _here.run_bar.update(0, completed=(moment - start) / (end - start))
    elif _here.run_began is None:
        _here.run_began = time.monotonic()
    elif time.monotonic() - _here.run_began > _QUIET_FOR and _on_a_terminal():
        _here.run_bar = _open_bar("Solving", 1.0)


def run_ended() -> None:
    if _here.run_began is not None:
        bar, _here.run_began, _here.run_bar = _here.run_bar, None, None
        if bar is not None:
            bar.stop()
