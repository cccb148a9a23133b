"""The command line: argument parsing and printing, on the public interface."""

import io
import sys
import warnings

import typer

import compartmental as cm
from compartmental.cli import basics, fitting, inference, studies
from compartmental.cli.console import FAILED, REFUSED, complain

app = typer.Typer(
    help="Build, check, run and draw compartmental models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(basics.list_all)
for command in (basics.show, basics.run, basics.check, basics.diagram, basics.report):
    app.command()(command)
app.command()(studies.analyse)
app.command()(studies.sweep)
app.command()(fitting.fit)
app.command()(inference.infer)
app.command()(studies.reproduce)
app.command("analyze", hidden=True)(studies.analyse)


def main() -> None:
    """Exit with 0 for success, 1 for a failed check or run, and 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's code
    warnings.showwarning = lambda message, *_, **__: complain(f"Warning: {message}")
    try:
        app(prog_name="compartmental")
    except cm.CompartmentalError as error:
        complain(f"Error: {error}")
        sys.exit(FAILED if isinstance(error, cm.SolverError) else REFUSED)
