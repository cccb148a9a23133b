"""The HTML report of a model: what goes on the page, and in which order."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartmental.analysis.checking import check
from compartmental.analysis.checks.balances import populations
from compartmental.analysis.equilibria.finding import CONTINUUM
from compartmental.analysis.headlines import headlines
from compartmental.analysis.overview import analyse
from compartmental.analysis.r0.next_generation import frozen_notes
from compartmental.analysis.structure import add_interventions, add_structure
from compartmental.blocks.expressions import Expression, Value
from compartmental.blocks.quantities import Range
from compartmental.core import (
    Core,
    calendar_of,
    given_of,
    places_of,
    recipe_of,
    run_of,
    settling_of,
    source_of,
    system_of,
)
from compartmental.engine.trajectory import make_request
from compartmental.equations.delays import steady_twin
from compartmental.equations.system import System
from compartmental.equations.values import structure_at
from compartmental.errors import ModelError, ModelWarning, held_warnings
from compartmental.render.balances import balance_row, sum_row
from compartmental.render.curves import plot_curves
from compartmental.render.diagram import draw
from compartmental.render.equations import mathml_rows
from compartmental.render.page import MOST_ROWS, Page, math
from compartmental.render.printers import MathML

if TYPE_CHECKING:
    from compartmental.analysis.checks.report import CheckReport
    from compartmental.analysis.equilibria.equilibrium import Equilibrium
    from compartmental.analysis.runs.run import Run
    from compartmental.analysis.summary import Analysis

_MOST_DIVIDED, _MOST_UNFOLDED, _MOST_SUMS, _MOST_BARS = 6, 40, 12, 15
_DIAGRAM_KEY = (
    "Solid arrows are flows, with their rates per head. Dotted arrows are production, dashed "
    "arrows influence, and grey stubs births and deaths. Shaded compartments are infected."
)


def report_page(model: Core, until: float | None) -> str:
    system = structure_at(system_of(model), given_of(model))
    until = model.horizon if until is None else until
    run = None if until is None else run_of(model, make_request(until))
    with held_warnings(ModelWarning):  # they are shown on the page
        analysis = analyse(model, None)
    page = Page(model.name, [model.description, f"Source: {model.source}" * bool(model.source)])
    page.numbers(headlines(model, analysis, run))
    if run is not None and run.warnings:
        page.items("Warnings about the run", "", run.warnings)
    _add_diagram(page, model)
    _add_run(page, model, run)
    add_interventions(page, model)
    add_structure(page, model)
    _add_r0(page, analysis)
    _add_equilibria(page, system, analysis)
    _add_equations(page, model, system)
    _add_tables(page, model, MathML(system.blueprint))
    with held_warnings(ModelWarning):
        _add_checks(page, check(model))
    return page.html()


def _add_diagram(page: Page, model: Core) -> None:
    page.heading("Flow diagram")
    try:
        page.drawing(draw(source_of(model), model.layout).to_svg(), _DIAGRAM_KEY)
    except ModelError as error:
        page.paragraph(str(error))


def _add_equations(page: Page, model: Core, system: System) -> None:
    page.heading("Equations")
    page.equations(mathml_rows(system, recipe_of(model), model.values, MOST_ROWS))


def _add_run(page: Page, model: Core, run: Run | None) -> None:
    page.heading("Simulation")
    page.remarks(model.notes)
    if run is None:
        page.paragraph("The model has no horizon. Say how long to run it to see its solution here.")
        return
    blueprint = system_of(model).blueprint
    series = run._series(blueprint.summed(blueprint.compartments))
    figure = plot_curves(*run._curves(series), "", calendar_of(model))
    caption = "The solution, with strata summed." if model.strata else "The solution."
    page.figure(figure, caption + " Each panel has its own scales." * (len(figure.axes) > 1))
    rows = [[each.name, each.block.description, *run._summary(each)] for each in series]
    page.table(["Name", "Meaning", "Peak", "Time of peak", "Final value"], rows)
    names = [each.name for each in series]
    infected = [each.name for each in series if each.block.infected]
    for axis in model.strata:
        if not any(axis in dict(place.pins) for place in places_of(model).values()):
            continue
        divided = [each for each in run._series(names, axis) if each.whole]
        wholes = list(dict.fromkeys(each.whole for each in divided))
        if len(wholes) > _MOST_DIVIDED:
            wholes = ([name for name in wholes if name in infected] or wholes)[:_MOST_DIVIDED]
        if shown := [each for each in divided if each.whole in wholes]:
            page.figure(plot_curves(*run._curves(shown), "", calendar_of(model)), f"By {axis}.")


def _add_tables(page: Page, model: Core, printer: MathML) -> None:
    def formula(value: Value) -> str:
        return math(printer.show(value)) if isinstance(value, Expression) else ""

    values, initial = model.values, model.initial
    if values:
        page.heading("Parameters")
    rows: list[list[object]] = []
    for name, p in model.parameters.items():
        ranges = _range(p.bounds), _range(p.typical)
        rows.append(
            [formula(p), name, values[name], formula(p.value), p.unit, *ranges, p.description]
        )
    if rows:
        columns = ["Symbol", "Name", "Value", "Follows", "Unit", "Bounds", "Typical", "Meaning"]
        page.table(columns, rows, folded=_folded(rows, "parameters"))
    page.heading("Compartments")
    if settling := settling_of(model):
        page.paragraph(str(settling))
    rows = []
    for name, c in model.compartments.items():
        follows = "" if settling else formula(c.initial)
        marks = c.unit, c.population, "yes" * c.infected
        rows.append([formula(c), name, initial[name], follows, *marks, c.description])
    columns = ["Symbol", "Name", "Initial", "Follows", "Unit", "Population", "Infected", "Meaning"]
    page.table(columns, rows, folded=_folded(rows, "compartments"))


def _add_r0(page: Page, analysis: Analysis) -> None:
    if analysis.next_generation is not None or analysis.notes:
        page.heading("Reproduction number")
    if analysis.next_generation is not None:
        symbol = "<msub><mi>R</mi><mn>0</mn></msub>"
        rows = [(symbol, [f"<mn>{analysis.next_generation.r0:.7g}</mn>"])]
        if analysis.formula is not None:
            from compartmental.render.formulas import abbreviated, formula_mathml

            short, meanings = abbreviated(analysis.formula)
            rows.append((symbol, [formula_mathml(short)]))
            rows += [(formula_mathml(name), [formula_mathml(sum_)]) for name, sum_ in meanings]
        page.equations(rows)
    page.remarks(analysis._r0_notes(with_terms=False))
    if analysis.next_generation is not None and len(terms := analysis.next_generation.terms) > 1:
        cycles: list[list[object]] = [
            [" → ".join(cycle), terms[cycle]] for cycle in sorted(terms, key=lambda c: -terms[c])
        ]
        columns = ["Cycle of infection", f"Its part of R0 to the power {len(next(iter(terms)))}"]
        page.table(columns, cycles, digits=7, folded=_folded(cycles, "cycles of infection"))
    if analysis.elasticities:
        caption = "The percentage by which R0 changes when a parameter rises by 1%."
        page.figure(analysis.elasticities.plot(_MOST_BARS), caption)


def _add_equilibria(page: Page, system: System, analysis: Analysis) -> None:
    if (found := analysis.equilibria) is None:
        return
    page.heading("Equilibria")
    is_loose = CONTINUUM in found.notes and not any(each.stable for each in found)
    if is_loose:
        line = "The equilibria form a continuum, so where a run ends depends on where it starts."
        page.paragraph(" ".join([line, *frozen_notes(steady_twin(system), 0.0)]))
        if all(each.stability == "neutral" for each in found):
            return
    if found:
        rows: list[list[object]] = [
            [
                "Stability",
                *["globally stable" if e.globally_stable else e.stability for e in found],
            ],
            ["Leading eigenvalue", *map(_leading, found)],
            *[[name, *[each.state[name] for each in found]] for name in found[0].state],
        ]
        kinds = ["Disease-free" if each.disease_free else "Endemic" for each in found]
        columns = ["Equilibrium"] * len(found) if analysis.next_generation is None else kinds
        folded = f"Show {len(found)} of its points" if is_loose else _folded(rows, "rows")
        page.table(["", *columns], rows, folded=folded)
    else:
        page.paragraph("No equilibrium was found.")
    if any(each.globally_stable for each in found):
        page.remarks(["Global stability is proved by a quadratic Lyapunov function."])
    if not is_loose:
        page.remarks(analysis._equilibrium_notes())


def _leading(equilibrium: Equilibrium) -> float | None:
    """The real part of the least stable eigenvalue, if there is one."""
    rates = equilibrium.eigenvalues[:1].real.tolist()
    return next((rate + 0.0 for rate in rates if rate == rate), None)


def _add_checks(page: Page, report: CheckReport) -> None:
    page.heading("Checks")
    shown = report._system
    printer, members = MathML(shown.blueprint), populations(shown)
    for heading, verdict, lines in report._sections():
        if heading == "Conserved sums" and lines:
            page.items(heading, verdict, [])
            sums = report.conserved[:_MOST_SUMS]
            page.equations(sum_row(printer, shown.blueprint, weights) for weights in sums)
            page.remarks([f"The first {_MOST_SUMS} are shown."] * (sums != report.conserved))
        elif heading == "Balances":
            page.items(heading, "", [])
            page.equations(
                balance_row(printer, shown.blueprint, label, members[label], rate)
                for label, rate in report._rates.items()
            )
            page.remarks(
                f"The size of {label!r} ends at or below {level:,.7g}."
                for label, level in report.bounds.items()
            )
        elif lines or verdict == "proved":
            page.items(heading, verdict, lines)


def _folded(rows: list[list[object]], what: str) -> str:
    return f"Show the {len(rows):,} {what}" * (len(rows) > _MOST_UNFOLDED)


def _range(bounds: Range | None) -> str:
    if bounds is None:
        return ""
    low, high = (f"{end:.4g}".replace("inf", "∞") for end in bounds)
    return f"{low}\u00a0to\u00a0{high}"
