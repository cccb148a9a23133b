"""A model's equations, typeset for a paper or for a page."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress

from compartmental.blocks.expressions import Expression, is_operation
from compartmental.blocks.printing import Binding, negated
from compartmental.edits.recipe import Recipe
from compartmental.equations.delays import written_out
from compartmental.equations.system import System
from compartmental.errors import ModelError
from compartmental.memory import collector_paused
from compartmental.render.arranging import Equation, arranged, defined_in, terms_of
from compartmental.render.condensing import Condensed
from compartmental.render.legend import Legend, Piece, Row
from compartmental.render.printers import Latex, MathML, width_of

_LINE_LENGTH = 66


def latex(system: System, recipe: Recipe | None, values: Mapping[str, float]) -> str:
    """With the system's recipe, strata get indices. `values` are those of the parameters."""
    lines = []
    for left, pieces in _rows(Latex, system, recipe, values, None):
        line, length = f"{left} &= ", 0
        for text, width in pieces:
            if length and length + width > _LINE_LENGTH:
                lines.append(line)
                line, length = r"&\quad " * (not text.startswith(r"\quad")) or "&", 0
            line, length = line + text, length + width
        lines.append(line)
    return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}"


def mathml_rows(
    system: System, recipe: Recipe | None, values: Mapping[str, float], most: int
) -> list[tuple[str, list[str]]]:
    """The left side and the terms on the right, of at most `most` rates and as many definitions."""
    rows = _rows(MathML, system, recipe, values, most)
    return [(left, [piece.text for piece in right]) for left, right in rows]


@collector_paused()
def _rows(
    kind: type[Latex | MathML],
    system: System,
    recipe: Recipe | None,
    values: Mapping[str, float],
    most: int | None,
) -> list[Row]:
    system, condensed = written_out(system), None
    if recipe is not None and recipe.splits:
        with suppress(ModelError):  # marked tables can hide what lets the recipe expand
            condensed = Condensed(recipe, system)
    printer = kind(system.blueprint, condensed.notation.axis_of if condensed else ())
    legend = condensed and Legend(condensed, printer)
    if condensed:
        equations = condensed.equations
    else:
        blocks = [*system.blueprint.compartments.values(), *defined_in(system)]
        equations = [Equation(block, terms_of(system, block)) for block in blocks]
    rows = []
    for is_rate in (True, False):
        group = [each for each in equations if each.is_rate == is_rate]
        for equation in group[:most]:
            left, terms, stages = equation if condensed else arranged(*equation[:2])
            if not is_rate and is_operation(terms[0], "add"):
                terms = list(terms[0].args)
            name, right = printer.show(left), list(_signed(printer, terms))
            right += [legend.stages(*stages)] if legend and stages else []
            rows.append(Row(printer.derivative(name) if is_rate else name, right))
        if most is not None and len(group) > most:
            more = f"{len(group) - most:,} more equations, which are not shown"
            rows.append(Row(printer.text("..."), [Piece(printer.text(more), len(more))]))
    return [*rows, *(legend.rows(values) if legend else ())]


def _signed(printer: Latex | MathML, terms: list[Expression]) -> Iterator[Piece]:
    """Each term with its sign, so that a line can break before any."""
    yield Piece(printer.show(terms[0], Binding.SUM), width_of(terms[0]))
    for term in terms[1:]:
        size = negated(term)
        sign = printer.signs["add" if size is None else "sub"]
        text = printer.show(term if size is None else size, Binding.QUOTIENT)
        yield Piece(sign + text, width_of(term) + 2)
