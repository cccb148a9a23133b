"""The HTML report of a model: what goes on the page, and in which order."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartmental.analysis.checks.checking import check
from compartmental.analysis.overview import analyse
from compartmental.blocks.expressions import Expression, Value
from compartmental.blocks.quantities import Range
from compartmental.core import Core, given_of, recipe_of, run_of, settling_of, system_of
from compartmental.engine.trajectory import make_request
from compartmental.equations.values import structure_at
from compartmental.errors import ModelError, ModelWarning, held_warnings
from compartmental.render.diagram import draw
from compartmental.render.equations import mathml_rows
from compartmental.render.formulas import abbreviated, formula_mathml
from compartmental.render.page import MOST_ROWS, Page, math
from compartmental.render.printers import MathML

if TYPE_CHECKING:
    from compartmental.analysis.summary import Analysis

_DIAGRAM_KEY = (
    "Solid arrows are flows, with their rates per head. Dotted arrows are production, dashed "
    "arrows influence, and grey stubs births and deaths. Shaded compartments are infected."
)


def report_page(model: Core, until: float | None) -> str:
    system = structure_at(system_of(model), given_of(model))
    page = Page(model.name, [model.description, f"Source: {model.source}" * bool(model.source)])
    if model.notes:
        page.items("Notes", "", model.notes)
    page.heading("Flow diagram")
    try:
        page.drawing(draw(system, model.layout).to_svg(), _DIAGRAM_KEY)
    except ModelError as error:
        page.paragraph(str(error))
    page.heading("Equations")
    page.equations(mathml_rows(system, recipe_of(model), model.values, MOST_ROWS))
    _add_events(page, model)
    _add_tables(page, model, MathML(system.blueprint))
    page.heading("Checks")
    for section in check(system, given_of(model))._sections():
        page.items(*section)
    with held_warnings(ModelWarning):  # they are shown on the page
        _add_analysis(page, analyse(model, None))
    page.heading("Simulation")
    if until is None and model.horizon is None:
        page.paragraph("The model has no horizon. Say how long to run it to see its solution here.")
    else:
        _add_run(page, model, until)
    return page.html()


def _add_events(page: Page, model: Core) -> None:
    lines = []
    for event in model.events.values():
        moment = f"when {event.when}" if event.when is not None else f"at t = {_list(event.at)}"
        changes = ", ".join(f"{target} becomes {_list([new])}" for target, new in event.set.items())
        lines.append(f"{event.name}: {moment}, {changes}")
    if lines:
        page.items("Events", "", lines[:MOST_ROWS])


def _add_tables(page: Page, model: Core, printer: MathML) -> None:
    def formula(value: Value) -> str:
        return math(printer.show(value)) if isinstance(value, Expression) else ""

    values, initial = model.values, model.initial
    page.heading("Parameters")
    rows: list[list[object]] = []
    for name, p in model.parameters.items():
        ranges = _range(p.bounds), _range(p.typical)
        rows.append(
            [formula(p), name, values[name], formula(p.value), p.unit, *ranges, p.description]
        )
    page.table(["Symbol", "Name", "Value", "Follows", "Unit", "Bounds", "Typical", "Meaning"], rows)
    page.heading("Compartments")
    if settling := settling_of(model):
        page.paragraph(str(settling))
    rows = []
    for name, c in model.compartments.items():
        follows = "" if settling else formula(c.initial)
        marks = c.unit, c.population, "yes" * c.infected
        rows.append([formula(c), name, initial[name], follows, *marks, c.description])
    page.table(
        ["Symbol", "Name", "Initial", "Follows", "Unit", "Population", "Infected", "Meaning"], rows
    )


def _add_analysis(page: Page, analysis: Analysis) -> None:
    if analysis.next_generation is not None or analysis.notes:
        page.heading("Reproduction number")
    if analysis.next_generation is not None:
        symbol = "<msub><mi>R</mi><mn>0</mn></msub>"
        rows = [(symbol, [f"<mn>{analysis.next_generation.r0:.7g}</mn>"])]
        if analysis.formula is not None:
            short, meanings = abbreviated(analysis.formula)
            rows.append((symbol, [formula_mathml(short)]))
            rows += [(formula_mathml(name), [formula_mathml(sum_)]) for name, sum_ in meanings]
        page.equations(rows)
    for note in analysis._r0_notes():
        page.paragraph(note)
    if analysis.elasticities:
        caption = "The percentage by which R0 changes when a parameter rises by 1%."
        page.figure(analysis.elasticities.plot(), caption)
    if (found := analysis.equilibria) is not None:
        page.heading("Equilibria")
        titles = [f"{at}: {title}" for at, title in enumerate(analysis._equilibrium_titles(), 1)]
        page.items("Found", str(len(found)), [*titles, *analysis._equilibrium_notes()])
        if found:
            levels = [[name, *[each.state[name] for each in found]] for name in found[0].state]
            page.table(["Compartment", *[str(at + 1) for at in range(len(found))]], levels)


def _add_run(page: Page, model: Core, until: float | None) -> None:
    run = run_of(model, make_request(model.horizon if until is None else until))
    if run.warnings:
        page.items("Warnings", "", run.warnings)
    page.figure(run.plot(), "The solution. Each panel has its own scales of size and of time.")
    summary = run.summary()
    page.table(["Name", "Peak", "Time of peak", "Final value"], list(summary.itertuples()))


def _list(values: tuple[Value, ...] | list[Value]) -> str:
    return ", ".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)


def _range(bounds: Range | None) -> str:
    if bounds is None:
        return ""
    low, high = (f"{end:.4g}".replace("inf", "∞") for end in bounds)
    return f"{low}\u00a0to\u00a0{high}"
