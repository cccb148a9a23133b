"""The edits that a model has had since its first intervention, so that they can be made again.

An intervention works its settings into the rates. To change one, `analysis/exploring/` starts from
the model before it. A history is no part of a model's value: it is not compared, pickled or stored.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any, NamedTuple, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class Edit(NamedTuple):
    """One call of a method of a model."""

    method: str
    args: tuple[Any, ...]
    keywords: dict[str, Any]


class History(NamedTuple):
    origin: Any
    edits: tuple[Edit, ...] = ()
    last_set: set[Any] | None = None
    """The parameters that the last edit gave numbers, if it did nothing else."""

    def then(self, edit: Edit) -> History:
        """A loop that sets the same parameters again and again leaves one edit."""
        names = _numbers_set(edit)
        is_repeat = names is not None and names == self.last_set
        return History(self.origin, (*(self.edits[:-1] if is_repeat else self.edits), edit), names)


def recorded(method: F) -> F:
    """For a method that returns an edited model. The record starts at the first `apply`."""

    @functools.wraps(method)
    def recording(self: Any, /, *args: Any, **keywords: Any) -> Any:
        if self._history is None and method.__name__ != "apply":
            return method(self, *args, **keywords)
        edit = Edit(method.__name__, _copied(args), _copied(keywords))
        model = method(self, *edit.args, **edit.keywords)
        return model._with(_history=(self._history or History(self)).then(edit))

    return cast(F, recording)


def _copied(value: Any) -> Any:
    """The caller may go on to change a list, and a generator can be read only once."""
    if type(value) is dict:
        return {key: item if type(item) is float else _copied(item) for key, item in value.items()}
    if type(value) is list or isinstance(value, Iterator):
        return list(map(_copied, value))
    return tuple(map(_copied, value)) if type(value) is tuple else value


def _numbers_set(edit: Edit) -> set[Any] | None:
    if edit.method != "with_values":
        return None
    names: set[Any] = set()
    for each in (*edit.args, edit.keywords):
        if type(each) is not dict or not all(map(isinstance, each.values(), repeat((int, float)))):
            return None
        names.update(each)
    return names
