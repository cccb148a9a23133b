"""Saves the figures that a page's examples draw, and puts each into the page after its example."""

import ast
import html
import shutil
from collections.abc import Iterable
from pathlib import Path

from manual_examples import Outcome, Picture, examples_in, needed_for_figures, run
from matplotlib.figure import Figure

import compartmental as cm

DOTS_PER_INCH = 150
SCREEN_DOTS_PER_INCH = 96


def with_figures(page: Path, folder: Path, diagram_format: str = "svg") -> str:
    """The text of the page, with links to its figures, which are saved in the folder."""
    text = page.read_text(encoding="utf-8")
    pieces, done = [], 0
    outcomes = run(needed_for_figures(examples_in(text)), page)
    for number, outcome in enumerate((each for each in outcomes if each.picture), start=1):
        assert outcome.picture is not None
        file = save(outcome.picture, folder / f"{page.stem}-{number}", diagram_format)
        pieces += [text[done : outcome.example.end], "\n\n", _image(outcome, file)]
        done = outcome.example.end
    return "".join([*pieces, text[done:]])


def save(picture: Picture, stem: Path, diagram_format: str) -> Path:
    if isinstance(picture, cm.Diagram):
        return picture.save(stem.with_suffix(f".{diagram_format}"))
    if isinstance(picture, Path):
        return Path(shutil.copy(picture, stem.with_suffix(picture.suffix)))
    picture.savefig(stem.with_suffix(".png"), dpi=DOTS_PER_INCH)
    return stem.with_suffix(".png")


def image(file: Path, description: str, width: int | None = None) -> str:
    """It links to itself, so that a reader with a small screen can enlarge it."""
    size = f' width="{width}"' if width else ""
    tag = f'<img src="{file.name}" alt="{html.escape(" ".join(description.split()))}"{size}>'
    return f'<p class="figure"><a href="{file.name}">{tag}</a></p>'


def _image(outcome: Outcome, file: Path) -> str:
    picture, example = outcome.picture, outcome.example
    if isinstance(picture, Figure):
        return image(file, _describe(picture), round(picture.get_figwidth() * SCREEN_DOTS_PER_INCH))
    if isinstance(picture, cm.Diagram) and (last := example.last_expression):
        return image(file, f"The diagram that {ast.unparse(last)} draws")
    return image(file, f"The figure that {example.code} writes")


def _describe(figure: Figure) -> str:
    """Such as "A plot of people against days, showing S, I, R"."""
    panels = figure.axes
    legends = [*figure.legends, *(legend for each in panels if (legend := each.get_legend()))]
    titles = [each.get_title(side) for each in panels for side in ("left", "center")]
    parts = {
        " of ": _listed([*titles, *(each.get_ylabel() for each in panels)]),
        " against ": _listed(each.get_xlabel() for each in panels),
        ", showing ": _listed(text.get_text() for each in legends for text in each.get_texts()),
    }
    return "A plot" + "".join(link + words for link, words in parts.items() if words)


def _listed(labels: Iterable[str]) -> str:
    without_tex = str.maketrans("", "", "$\\{}")
    plain = (label.replace(r"\mathrm", "").translate(without_tex) for label in labels if label)
    return ", ".join(dict.fromkeys(plain))
