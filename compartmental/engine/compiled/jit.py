"""Callable machine code for a kernel, through two caches.

Optimising a kernel takes far longer than a run or two of it. Within `hurried`, a kernel is compiled
without that, and is optimised once it has used enough time. Its numbers are the same either way.
"""

from __future__ import annotations

import hashlib
import os
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from compartmental.engine.compiled import back_ends
from compartmental.engine.compiled.back_ends import ENTRY as ENTRY
from compartmental.engine.compiled.back_ends import Effort as Effort
from compartmental.engine.compiled.back_ends import processor
from compartmental.errors import DataError, ModelError
from compartmental.files import write_file
from compartmental.forks import hold_across_forks, in_each_child

_MOST_IN_MEMORY, _MOST_ON_DISK = 128, 1000
_KEY = re.compile("[0-9a-f]{64}")
_lock = threading.RLock()
_loaded: OrderedDict[str, Any] = OrderedDict()
_PATIENCE = 1e-5
"""How long plain code may run, in seconds for each of its bytes. Optimising is nearly as slow."""
_INNER_PATIENCE = 4
"""The factor on that, once the inner functions are optimised and there is less to gain."""


_effort = ContextVar("effort", default=Effort.ALL)


class Declined(ModelError):
    """The compiled engine does not take this model, or cannot run on this system."""


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


# A fork need not wait for a whole compilation, only for the call into LLVM that is under way.
in_each_child(_renew_lock)
with suppress(AttributeError):  # llvmlite has no public name for its lock
    hold_across_forks(llvm.ffi.lib._lock)


def lane_width() -> int:
    """That of a register, unless COMPARTMENTAL_LANES overrides it."""
    if (chosen := os.environ.get("COMPARTMENTAL_LANES")) in ("1", "2", "4", "8"):
        return int(chosen)
    return back_ends.register_width()


def batch_width() -> int:
    """Two registers to a number, so that one can work while the other waits for a result."""
    return 1 if (width := lane_width()) == 1 else 2 * width


def cache_folder() -> Path | None:
    """None for a user with no home folder."""
    try:
        if chosen := os.environ.get("COMPARTMENTAL_CACHE"):
            return Path(chosen).expanduser() / "code"
        folder = platformdirs.user_cache_path("compartmental")
    except (RuntimeError, KeyError, OSError, ValueError):
        return None
    return folder / "code" if folder.is_absolute() else None  # older platformdirs leave the "~"


def hurried(is_hurried: bool = True) -> AbstractContextManager[None]:
    """For work that may never be done again."""
    return _with_effort(Effort.NONE if is_hurried else Effort.ALL)


def laden(is_laden: bool) -> AbstractContextManager[None]:
    """For a kernel with so much to do that even one run repays optimising its inner functions."""
    return _with_effort(max(_effort.get(), Effort.INNER if is_laden else Effort.NONE))


@contextmanager
def _with_effort(effort: Effort) -> Iterator[None]:
    token = _effort.set(effort)
    try:
        yield
    finally:
        _effort.reset(token)


def load(structure: object, signature: str, write: Callable[[Any], object]) -> Callable[..., int]:
    """The function that `write` puts in a module. `structure` must determine it completely.

    Raises `Declined` on a system that does not let new machine code run.
    """
    facts = structure, signature, processor(), __file__
    key = hashlib.sha256(repr(facts).encode()).hexdigest()
    function = _fetch(key, signature, write, _effort.get())

    def run(*args: int) -> int:
        nonlocal function
        plain = function
        if plain.patience is not None:
            if plain.patience > 0 and _effort.get() < Effort.ALL:
                began = time.thread_time()
                result = int(plain(*args))
                plain.patience -= time.thread_time() - began
                return result
            function = _fetch(key, signature, write, Effort.ALL)
        return int(function(*args))

    return function if function.patience is None else run


def _fetch(key: str, signature: str, write: Callable[[Any], object], effort: Effort) -> Any:
    """The best that is at hand, if it will do. Only fully optimised code has no `patience`."""
    with _lock:
        if key not in _loaded or _loaded[key].effort < effort:
            _check_execution()
            stored = _cached(key, write, effort)
            _loaded[key] = function = back_ends.link(stored[1:], signature)
            patience = _PATIENCE * len(stored) * (_INNER_PATIENCE if stored[0] else 1)
            function.effort = stored[0]
            function.patience = None if stored[0] == Effort.ALL else patience
            while len(_loaded) > _MOST_IN_MEMORY:
                _loaded.popitem(last=False)
        return _loaded[key]


def _cached(key: str, write: Callable[[Any], object], effort: Effort) -> bytes:
    """The effort as one byte, and then the code. Only LLVM's is worth keeping on disk."""
    folder = cache_folder()
    if folder and (found := _read(folder / key)) and found.startswith(_generator()):
        stored = found.removeprefix(_generator())
        if stored[0] >= effort:
            return stored
    stored = bytes([effort]) + back_ends.compiled(write, effort)
    if folder and not back_ends.is_own(effort):
        _store(folder / key, _generator() + stored)
    return stored


def forget() -> None:
    """Empty the cache in memory."""
    with _lock:
        _loaded.clear()


@cache
def _generator() -> bytes:
    """Changes with any source of the package, since a constant anywhere may reach a kernel."""
    stamps = sorted(_stamps(Path(__file__).parents[2]))
    facts = stamps, llvmlite.__version__, llvm.llvm_version_info, llvm.get_process_triple()
    return hashlib.sha256(repr(facts).encode()).digest()


def _stamps(folder: Path | str) -> Iterator[tuple[str, int, int, int]]:
    """Quicker than reading each source. An installer can set the first time, but not the second."""
    for entry in list(os.scandir(folder)):
        if entry.name.endswith(".py"):
            status = entry.stat()
            yield entry.path, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _stamps(entry.path)


def _check_execution() -> None:
    """LLVM would link the code all the same, and calling it would crash the process."""
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise Declined(
            "The compiled engine cannot run here: this system forbids executable memory, as "
            "SELinux or systemd's MemoryDenyWriteExecute can. Use engine='scipy'."
        ) from error


def _seal(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[32:] if content[:32] == _seal(path, content[32:]) else None


def _store(path: Path, code: bytes) -> None:
    """A cache that cannot be written only costs time."""
    with suppress(OSError, DataError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_file(path, _seal(path, code) + code)
        _prune(path.parent)


def _prune(folder: Path) -> None:
    """Only a file that bears our seal is ours to delete."""
    named = [file for file in folder.iterdir() if _KEY.fullmatch(file.name)]
    if len(named) > _MOST_ON_DISK:
        ours = [file for file in named if file.is_file() and _read(file) is not None]
        ours.sort(key=lambda file: file.stat().st_mtime, reverse=True)
        for old in ours[_MOST_ON_DISK * 3 // 4 :]:
            old.unlink(missing_ok=True)
