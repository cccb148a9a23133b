"""The errors and warnings that users see."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_OWN = ("compartmental", "compartmental_plugins", "contextlib")


class CompartmentalError(Exception):
    """The base of every error that the framework raises on purpose."""


class ModelError(CompartmentalError):
    """A model, or a request made of it, is not valid."""


class DataError(CompartmentalError):
    """A file or table cannot be read or written as asked."""


class SolverError(CompartmentalError):
    """A numerical method could not reach a trustworthy answer."""


class RunWarning(UserWarning):
    """A result was computed, but something about it should not be taken on trust."""


class ModelWarning(UserWarning):
    """A model can be read in two ways. The message says which was taken, and how to write each."""


class DataWarning(UserWarning):
    """A file was read, with a guess or an omission that should be looked at."""


class FitWarning(UserWarning):
    """A fit was made, but the data do not bear all of it out."""


Held = list[tuple[str, type[Warning]]]
_holding: ContextVar[tuple[tuple[type[Warning], Held], ...]] = ContextVar("holding", default=())


@contextmanager
def held_warnings(category: type[Warning] = Warning) -> Iterator[Held]:
    """Collect what `warn` is given in this thread, in place of showing it."""
    held: Held = []
    token = _holding.set((*_holding.get(), (category, held)))
    try:
        yield held
    finally:
        _holding.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    for kind, held in reversed(_holding.get()):
        if issubclass(category, kind):
            held.append((message, category))
            return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listed(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that a name matches nothing, and suggest the nearest one that does."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        hint = f"Did you mean {by_folded[nearest[0]]!r}?"
    else:
        hint = f"Choose from {listed(by_folded.values())}." if by_folded else "There are none."
    return f"There is no {kind} called {name!r}. {hint}"


class MissingExtra(CompartmentalError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> Any:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"This needs {module.partition('.')[0]}, which is not installed. In the project's "
            f'folder, run: pip install ".[{extra}]"'
        ) from error
