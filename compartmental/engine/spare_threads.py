"""Threads that share the lanes of one batch, while a single thread does all its Python.

Splitting the batch would repeat that Python, and the parts would seldom take equally long.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_PARTS_A_THREAD = 16
_spare = ContextVar[tuple[ThreadPoolExecutor, int] | None]("spare", default=None)


@contextmanager
def spare_threads(count: int) -> Iterator[None]:
    """For `in_parts`, in this thread."""
    with ThreadPoolExecutor(max(count, 1)) as pool:
        token = _spare.set((pool, count) if count else None)
        try:
            yield
        finally:
            _spare.reset(token)


def in_parts(work: Callable[[int, int], object], size: int, unit: int) -> None:
    """Cover 0 to `size` with calls of `work(first, stop)`, each for some whole units."""
    if (spare := _spare.get()) is None:
        work(0, size)
        return
    pool, helpers = spare
    step = unit * -(-size // (unit * _PARTS_A_THREAD * (helpers + 1)))
    firsts = deque(range(0, size, step))

    def take_turns() -> None:
        while True:
            try:
                first = firsts.popleft()
            except IndexError:
                return
            work(first, min(first + step, size))

    others = [pool.submit(take_turns) for _ in range(min(helpers, len(firsts) - 1))]
    try:
        take_turns()
    finally:
        firsts.clear()
        for other in others:
            if not other.cancel():
                other.result()
