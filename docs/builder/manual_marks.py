"""Fills the manual's marks from the code: `model: NAME`, `diagram: NAME` and `plugins`."""

import html
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from manual_figures import image

import compartmental as cm
import compartmental_plugins


def with_marks_filled(text: str, folder: Path) -> str:
    """Diagrams are saved in the folder."""
    text = re.sub(r"<!-- model: (\w+) -->", lambda mark: _describe(mark[1]), text)
    text = re.sub(r"<!-- diagram: (\w+) -->", lambda mark: _diagram(mark[1], folder), text)
    return text.replace("<!-- plugins -->", _plugins())


def _describe(name: str) -> str:
    model = cm.load(name)
    about = [model.description, f"Source: {model.source}", *model.notes]
    compartments = [
        (c.name, f"{model.initial[c.name]:g}", c.unit, c.description)
        for c in model.compartments.values()
    ]
    parameters = [
        (p.name, f"{model.values[p.name]:g}", p.unit, _span(p.typical), p.description)
        for p in model.parameters.values()
    ]
    equations = [f"d{x}/dt = {rate}" for x, rate in model.equations(expand=False).items()]
    equations += [f"{x.name} = {x.expression}" for x in model.observables.values()]
    equations += [f"{x.name} = {x.expression(cm.t)}" for x in model.forcings.values()]
    return "\n\n".join(
        [
            "## Source and notes",
            *(f"<p>{html.escape(text)}</p>" for text in about),
            "## Equations",
            "```text\n" + "\n".join(equations) + "\n```",
            "## Compartments",
            _table(("Compartment", "Initial", "Unit", "Meaning"), compartments),
            "## Parameters",
            _table(("Parameter", "Value", "Unit", "Typical", "Meaning"), parameters),
        ]
    )


def _diagram(name: str, folder: Path) -> str:
    file = cm.load(name).diagram().save(folder / f"{name}.svg")
    return image(file, f"The flow diagram of {name}")


def _span(pair: tuple[float, float] | None) -> str:
    return "" if pair is None else "{:g} to {:g}".format(*pair)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str | None]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(cell or "" for cell in line) + " |" for line in lines)


def _plugins() -> str:
    """mkdocstrings reads source folders, and this package is installed under another name."""
    kinds = [getattr(compartmental_plugins, name) for name in compartmental_plugins.__all__]
    return "\n\n".join(f"::: plugins.{k.__module__.split('.')[-1]}.{k.__name__}" for k in kinds)
