"""The arguments that the commands share, and finding the model that they name."""

from __future__ import annotations

import contextlib
import re
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import compartmental as cm
from compartmental.cli.console import complain
from compartmental.dates import is_date
from compartmental.errors import require

ModelName = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A registered name, file.py:variable or an SBML file."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial value."),
]
Options = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="NAME=VALUE", help="Pass a keyword to the model's builder."),
]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="A file or folder to write.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, for machines.")]
Until = Annotated[
    str | None,
    typer.Option(metavar="TIME|DATE", help="When the run ends. By default, the horizon."),
]
StartDate = Annotated[
    str | None, typer.Option(metavar="DATE", help="The date of time 0, such as 2021-03-01.")
]
Engine = Annotated[str, typer.Option(help="auto, scipy or compiled.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Share the work out through a Dask scheduler.")
]


@contextlib.contextmanager
def executor_at(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise cm.DataError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        if not client.nthreads():
            complain("The scheduler has no workers yet. Waiting for one.")
        yield client


def find_model(
    name: str, settings: list[str] | None, options: list[str] | None, start_date: str | None = None
) -> cm.Model:
    keywords = {key: literal(text) for key, text in pairs(options, "--option")}
    path, _, variable = name.rpartition(":")
    if name.endswith(".py") or path.endswith(".py"):
        model = _from_script(*((name, "") if name.endswith(".py") else (path, variable)), keywords)
    else:
        model = cm.load(name, **keywords)
    model = model if start_date is None else model.with_details(start_date=start_date)
    changes = {key: moment(text, f"--set {key}") for key, text in pairs(settings, "--set")}
    initial = {
        key: value
        for key, value in changes.items()
        if key in model and isinstance(model[key], cm.Compartment)
    }
    values = {key: value for key, value in changes.items() if key not in initial}
    return model.with_values(values).with_initial(initial)


def pairs(items: list[str] | None, flag: str) -> list[tuple[str, str]]:
    found = []
    for item in items or ():
        name, _, value = item.rpartition("=")
        if not name.strip():
            raise cm.ModelError(f"{flag} takes NAME=VALUE, but got {item!r}.")
        found.append((name.strip(), value.strip()))
    return found


def number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise cm.ModelError(f"{what} needs a number, but got {text!r}.") from None


def moment(text: str | None, what: str) -> Any:
    """A number, or a date for the model to read."""
    return text if text is None or is_date(text) else number(text, what)


def numbers(text: str, what: str) -> list[float]:
    return [number(part, what) for part in text.split(":")]


def output_file(output: Path | None, model: cm.Model, ending: str) -> Path:
    """The file that was named, or one named after the model in the folder that was."""
    if output is not None and output.suffix and not output.is_dir():
        return output
    stem = re.sub(r"[^\w-]+", "_", model.name).strip("_")[:100] or "model"
    return output_folder(output) / f"{stem}{ending}"


def output_folder(output: Path | None) -> Path:
    folder = output or Path()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cm.DataError(f"Cannot make the folder {str(folder)!r}: {error.strerror}.") from None
    return folder


def literal(text: str) -> object:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _from_script(path: str, variable: str, keywords: dict[str, object]) -> cm.Model:
    if not Path(path).is_file():
        raise cm.DataError(f"The file {path!r} does not exist.")
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # what it prints must not spoil --json
            scope = runpy.run_path(path)
            models = [name for name, value in scope.items() if isinstance(value, cm.Model)]
            found = scope.get(variable or (models[0] if len(models) == 1 else ""))
            if callable(found):
                found, keywords = found(**keywords), {}
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise cm.ModelError(f"{path}{line}: {type(error).__name__}: {error}") from None
    if not isinstance(found, cm.Model):
        fault = f"has no model called {variable!r}" if variable else "does not hold just one model"
        raise cm.ModelError(
            f"{path} {fault}. Write {path}:VARIABLE. The models in it "
            f"are: {', '.join(models) or 'none'}."
        )
    if keywords:
        raise cm.ModelError(f"--option needs a function that builds a model, and {path} gave none.")
    return found
