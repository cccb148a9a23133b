"""Runs the examples on a page of the manual, for the tests and for the figures of the site."""

import ast
import contextlib
import io
import re
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from typer.testing import CliRunner

import compartmental as cm
from compartmental.cli import app

ROOT = Path(__file__).resolve().parents[2]
FENCE = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^compartmental .*", re.MULTILINE)
WRITES_PICTURE = re.compile(r" (?:-o|--output) (\S+\.(?:png|svg))\b")

Picture = Figure | cm.Diagram | Path


@attrs.define
class Example:
    """A block of Python, or one line of a shell block that starts with `compartmental`.

    Attributes:
        end: Where in the page the block ends, or the `text` block that comes straight after it.
        shown: The `text` blocks between it and the next block of Python: what it should print.
    """

    language: str
    code: str
    line: int
    end: int
    shown: list[str] = attrs.Factory(list)

    @property
    def last_expression(self) -> ast.expr | None:
        statements = ast.parse(self.code).body
        return statements[-1].value if statements and isinstance(statements[-1], ast.Expr) else None

    @property
    def may_draw(self) -> bool:
        if self.language == "sh":
            return bool(WRITES_PICTURE.search(self.code))
        last = self.last_expression
        return last is not None and not ast.unparse(last).startswith("print(")


@attrs.frozen
class Outcome:
    """What an example printed and drew. The picture lasts until the next example runs."""

    example: Example
    printed: str
    picture: Picture | None


def examples_in(text: str) -> list[Example]:
    examples: list[Example] = []
    python = None
    for fence in FENCE.finditer(text):
        language, body = fence.groups()
        line = text.count("\n", 0, fence.start(2)) + 1
        if language == "python":
            python = Example(language, body, line, fence.end())
            examples.append(python)
        elif language == "sh":
            examples += [Example(language, c, line, fence.end()) for c in COMMAND.findall(body)]
        elif language == "text" and python is not None:
            python.shown.append(body)
            if text[python.end : fence.start()].isspace():
                python.end = fence.end()
    return examples


def needed_for_figures(examples: list[Example]) -> list[Example]:
    """The commands that draw, and the Python up to the last example that may."""
    last = max((each.line for each in examples if each.may_draw), default=0)
    return [e for e in examples if e.line <= last and (e.language == "python" or e.may_draw)]


def run(examples: list[Example], page: Path) -> Iterator[Outcome]:
    """Run them in order, with shared variables, in an empty folder. A failure raises."""
    names: dict[str, Any] = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder:
        for example in examples:
            with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
                if example.language == "python":
                    picture = _run_python(example, page, names)
                else:
                    picture = _run_command(example, page)
            yield Outcome(example, printed.getvalue(), picture)
            plt.close("all")


def _run_python(example: Example, page: Path, names: dict[str, Any]) -> Picture | None:
    # The blank lines make a traceback point at the right line of the page.
    module = ast.parse("\n" * (example.line - 1) + example.code, page)
    last = module.body.pop() if example.last_expression else None
    exec(compile(module, page, "exec"), names)
    if not isinstance(last, ast.Expr):
        return None
    value = eval(compile(ast.Expression(last.value), page, "eval"), names)
    if isinstance(value, Axes):
        value = value.figure
    return value if isinstance(value, Figure | cm.Diagram) else None


def _run_command(example: Example, page: Path) -> Path | None:
    """In this process, since a new one would spend most of its time on imports."""
    arguments = shlex.split(example.code, comments=True)[1:]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(f"{page}: `{example.code}` failed:\n{result.output}")
    written = WRITES_PICTURE.search(example.code)
    return Path(written[1]).resolve() if written else None
