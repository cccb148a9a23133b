"""A model's equations, arranged as a paper would: gains first, then losses gathered per head."""

from __future__ import annotations

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import ZERO, Expression, product, total
from compartmental.blocks.flows import rate_of
from compartmental.blocks.printing import Binding, Printer, negated
from compartmental.blocks.quantities import Parameter
from compartmental.equations.delays import written_out
from compartmental.equations.system import System
from compartmental.render.printers import Latex, MathML, Typesetter

_LINE_LENGTH = 95


def terms_of(system: System, name: str) -> list[Expression]:
    compartment = system.blueprint.compartments[name]
    gains, losses, per_head = [], [], []
    for flow_name, amount in system.stoichiometry[name].items():
        flow = system.blueprint.flows[flow_name]
        size = negated(product([amount]))
        if size is None:
            gains.append(product([amount, flow.formula]))
        elif (
            flow.heads == [compartment]
            and "/" not in str(rate_of(flow))
            and len(str(rate_of(flow))) < 40
        ):
            per_head.append(product([size, rate_of(flow)]))
        else:
            losses.append(-product([size, flow.formula]))
    if per_head:
        losses.append(-product([total(per_head), compartment]))
    return gains + losses or [ZERO]


def definitions_of(system: System) -> list[tuple[Quantity, Expression]]:
    """The observables and forcing functions, and any parameter that has been made to vary."""
    blueprint = system.blueprint
    named = [(blueprint.blocks[name], value) for name, value in blueprint.definitions.items()]
    return [
        (block, value)
        for block, value in named
        if isinstance(block, Quantity)
        and (not isinstance(block, Parameter) or blueprint.varies(value))
    ]


def signed(printer: Typesetter, terms: list[Expression]) -> list[str]:
    """Each term with its sign, so that a line can break before any."""
    pieces = [printer.show(terms[0], Binding.SUM)]
    for term in terms[1:]:
        size = negated(term)
        sign = printer.signs["add" if size is None else "sub"]
        pieces.append(sign + printer.show(term if size is None else size, Binding.QUOTIENT))
    return pieces


def latex(system: System) -> str:
    system = written_out(system)
    printer = Latex(system.blueprint)
    rows = []
    for name in system.states:
        terms = terms_of(system, name)
        row, length = rf"\frac{{d{printer.name(name)}}}{{d{printer.time()}}} &= ", 0
        for term, piece in zip(terms, signed(printer, terms), strict=True):
            width = len(Printer().show(term))
            if length and length + width > _LINE_LENGTH:
                rows.append(row)
                row, length = r"&\quad", 0
            row, length = row + piece, length + width
        rows.append(row)
    rows += [f"{printer.show(b)} &= {printer.show(value)}" for b, value in definitions_of(system)]
    return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"


def mathml_rows(system: System, most: int) -> list[tuple[str, list[str]]]:
    """The left side and the terms on the right of the first `most` equations and definitions."""
    system = written_out(system)
    printer = MathML(system.blueprint)
    rows = [
        (
            printer.fraction(f"<mi>d</mi>{printer.name(name)}", f"<mi>d</mi>{printer.time()}"),
            signed(printer, terms_of(system, name)),
        )
        for name in system.states[:most]
    ]
    return rows + [(printer.show(b), [printer.show(v)]) for b, v in definitions_of(system)[:most]]
