"""Models, interventions and studies that installed packages register through entry points."""

from __future__ import annotations

import inspect
import os
import sys
from collections import Counter
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from compartmental.errors import CompartmentalError, ModelError, unknown_name
from compartmental.memory import collector_paused

if TYPE_CHECKING:
    from importlib import metadata

    from compartmental.files import PathLike
    from compartmental.intervention import Intervention
    from compartmental.model import Model
    from compartmental.study import Study

_MODELS, _INTERVENTIONS = "compartmental.models", "compartmental.interventions"
_STUDIES = "compartmental.studies"
_OWN_DISTRIBUTION = "compartmental-framework"
_SBML_ENDINGS = (".xml", ".sbml", ".omex", ".gz", ".bz2", ".zip")


class Entry(NamedTuple):
    """Something registered. `error` says why it cannot be loaded, if it cannot."""

    name: str
    summary: str
    package: str
    error: str | None = None


def registered_models() -> list[Entry]:
    """Every model that `load` knows."""
    return _entries(_MODELS)


def registered_interventions() -> list[Entry]:
    """Every intervention that an installed package registers."""
    return _entries(_INTERVENTIONS)


def load(name: PathLike, /, **options: Any) -> Model:
    """A registered model, or the model in an SBML file, as `read_sbml` reads it.

    Keywords go to a registered model's builder: `load("gonotrophic", cycles=4)`.
    """
    with collector_paused():
        from compartmental.model import Model, read_sbml

    if _is_file(name):
        if options:
            raise ModelError("Options are for a model's builder, and an SBML file has none.")
        return read_sbml(name)
    target = _target(_MODELS, "registered model", name)
    if callable(target):
        try:
            inspect.signature(target).bind(**options)
        except TypeError as error:
            known = ", ".join(inspect.signature(target).parameters) or "none"
            raise ModelError(
                f"Cannot build {name!r}: {error}. Its options are: {known}. To change a parameter, "
                "use with_values."
            ) from None
        try:
            target = target(**options)
        except CompartmentalError:
            raise
        except Exception as error:
            raise ModelError(f"Building {name!r} failed: {_describe(error)}") from error
    elif options:
        raise ModelError(f"The model {name!r} takes no options. Use with_values.")
    if not isinstance(target, Model):
        raise ModelError(f"{name!r} is registered as a model, but gives {target!r}.")
    return target


def load_intervention(name: str, /, *settings: Any, **named: Any) -> Intervention:
    """A registered intervention: `load_intervention("bed_nets", coverage=0.6)`."""
    kind = _target(_INTERVENTIONS, "registered intervention", name)
    try:
        intervention: Intervention = kind(*settings, **named)
    except TypeError as error:
        raise ModelError(f"Cannot set up {name!r}: {error}.") from None
    return intervention


def registered_studies() -> list[Entry]:
    """Every study that `reproduce` knows."""
    return _entries(_STUDIES)


def reproduce(name: str, data: PathLike | None = None) -> Study:
    """Run the registered study of a paper. `data` is a file, for a study that takes one."""
    make = _target(_STUDIES, "registered study", name)
    study: Study = make(data=data) if "data" in inspect.signature(make).parameters else make()
    return study


def _is_file(name: object) -> bool:
    """A registered name comes first, so that no file in the working folder can stand in for it."""
    if not isinstance(name, str):
        return isinstance(name, os.PathLike)
    ending = os.path.splitext(name)[1].lower()
    return (ending in _SBML_ENDINGS or bool(ending and os.path.isfile(name))) and all(
        point.name != name for point in _points(_MODELS)
    )


def _points(group: str) -> list[metadata.EntryPoint]:
    from importlib import metadata

    # The framework's own come first, so that another package cannot take over their names.
    found = metadata.entry_points(group=group)
    counts = Counter(point.name for point in found)

    def rank(point: metadata.EntryPoint) -> tuple[str, bool]:  # a package's name is slow to read
        return point.name, counts[point.name] > 1 and _package(point) != _OWN_DISTRIBUTION

    return sorted(found, key=rank)


def _own_target(group: str, name: object) -> Any:
    """Or None. Importing importlib.metadata takes longer than loading a model and running it."""
    pattern = f"{_OWN_DISTRIBUTION.replace('-', '_')}*-info/entry_points.txt"
    with suppress(Exception):  # the general way then says what is wrong
        file = next(file for folder in sys.path for file in Path(folder).glob(pattern))
        lines = file.read_text("utf-8").partition(f"[{group}]\n")[2].partition("[")[0].splitlines()
        module, attribute = dict(x.split(" = ") for x in lines if x)[str(name)].split(":")
        return getattr(import_module(module), attribute)
    return None


def _package(point: metadata.EntryPoint) -> str:
    return point.dist.name if point.dist else ""


def _target(group: str, kind: str, name: object) -> Any:
    if (own := _own_target(group, name)) is not None:
        return own
    point = next((point for point in _points(group) if point.name == name), None)
    if point is None:
        raise ModelError(unknown_name(kind, name, [point.name for point in _points(group)]))
    try:
        return point.load()
    except (Exception, SystemExit) as error:
        raise ModelError(
            f"{name!r}, from the package {_package(point)}, cannot be loaded: {_describe(error)}"
        ) from error


def _entries(group: str) -> list[Entry]:
    entries: list[Entry] = []
    for point in _points(group):
        summary, problem = "", None
        if entries and entries[-1].name == point.name:
            problem = f"the name is taken by {entries[-1].package}"
        else:
            try:
                target = point.load()
                text = inspect.getdoc(target) if callable(target) else target.description
                summary = (text or "").partition("\n")[0]
            except (Exception, SystemExit) as error:  # one broken package must not hide the rest
                problem = _describe(error)
        entries.append(Entry(point.name, summary, _package(point), problem))
    return entries


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
