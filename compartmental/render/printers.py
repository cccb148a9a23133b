"""Typeset expressions: LaTeX for papers, and MathML for pages."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from html import escape
from typing import ClassVar

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Constant, Expression, is_operation, t
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.printing import Binding, Printer
from compartmental.blocks.quantities import Compartment
from compartmental.network.blueprint import Blueprint
from compartmental.render.notation import BEFORE, Indexed, Sum, block_of
from compartmental.render.symbols import GREEK, Symbol, Symbols, typeset

_COMMANDS = {letter: f"\\{name}" for name, letter in GREEK.items()}
LATEX_TEXT = str.maketrans(
    {
        **{character: f"\\{character}" for character in "#$%&_{}"},
        **{letter: f"${command}$" for letter, command in _COMMANDS.items()},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\N{NO-BREAK SPACE}": " ",
    }
)


class Typesetter(Printer):
    """What the typeset notations share. Each says how to write a symbol, a raise and digits.

    Args:
        indices: The letters that are indices, wherever they stand in a subscript.
    """

    def __init__(self, blueprint: Blueprint, indices: Container[str] = ()) -> None:
        self._indices = indices
        self._symbols = Symbols(blueprint.blocks)
        self._time = blueprint.time_name

    def symbol(self, symbol: Symbol) -> str:
        raise NotImplementedError

    def raised(self, base: str, exponent: str) -> str:
        raise NotImplementedError

    def digits(self, text: str) -> str:
        return text

    def summation(self, index: str, body: str) -> str:
        """A sum over an index. Both are typeset already."""
        return f"Σ_{index} {body}"

    def name(self, name: str) -> str:
        return self.symbol(self._symbols[name])

    def quantity(self, block: Quantity) -> str:
        argument = self.bracket(self.time()) if isinstance(block_of(block), Forcing) else ""
        return self._named(block) + argument

    def time(self) -> str:
        return self.name(self._time)

    def call(self, name: str, args: Sequence[Expression]) -> str:
        if name == "delayed" and isinstance(args[0], Quantity):
            return self._named(args[0]) + self.bracket(self.show(t - args[1]))
        return super().call(name, args[:2] if name == "delayed" else args)

    def number(self, value: float) -> tuple[str, Binding]:
        if value == math.log(10):  # as log10 divides by
            return self.call("log", [Constant(10.0)]), Binding.ATOM
        if value in (math.pi, math.tau):
            pi = self.symbol(Symbol("π", "", True))
            return (
                (pi, Binding.ATOM) if value == math.pi else (self.digits("2") + pi, Binding.PRODUCT)
            )
        mantissa, _, exponent = f"{value:.6g}".partition("e")
        if not exponent:
            return self.digits(mantissa), Binding.ATOM
        power = self.raised(self.digits("10"), self.show(float(exponent)))
        if mantissa == "1":
            return power, Binding.POWER
        return self.digits(mantissa) + self.signs["times"] + power, Binding.PRODUCT

    def multiply(self, parts: Sequence[Expression]) -> str:
        """Numbers come first and compartments late, as in print. Cases and sums end a product."""
        parts = sorted(parts, key=_rank)
        text = self.show(parts[0], Binding.PRODUCT)
        for at, part in enumerate(parts[1:], 2):
            leads_with_number = isinstance(
                part.args[0] if is_operation(part, "pow") else part, Constant
            )
            text += self.signs["times" if leads_with_number else "mul"]
            is_open = isinstance(part, Sum) and at == len(
                parts
            )  # nothing follows for it to take in
            text += self.show(part, Binding.QUOTIENT if is_open else Binding.PRODUCT)
        return text

    def power(self, base: Expression, exponent: Expression) -> str:
        return self.raised(self.show(base, Binding.ATOM), self.show(exponent))

    def _named(self, block: Quantity) -> str:
        if isinstance(block, Indexed):
            return self.symbol(self._symbols.indexed(block.name))
        return self.name(block.name)

    def _piece(self, expression: Expression) -> tuple[str, Binding]:
        if not isinstance(expression, Sum):
            return super()._piece(expression)
        index, body = expression.args
        return self.summation(self.show(index), self.show(body, Binding.QUOTIENT)), Binding.QUOTIENT

    def _is_index(self, subscript: str) -> bool:
        return subscript.removesuffix(BEFORE) in self._indices


def width_of(x: Expression) -> int:
    """About how many digits would take as much room as the expression does in print."""
    if isinstance(x, Constant):
        return len(f"{x.value:.6g}")
    if isinstance(x, Quantity):
        base, subscript, is_letter = typeset(x.name)
        time = 3 * isinstance(block_of(x), Forcing)
        return len(base) + is_letter + round(0.7 * len(subscript)) + time
    widths = list(map(width_of, x.args))
    match getattr(x, "op", None):
        case "div" | "ratio":
            return max(widths) + 1
        case "mul" | "neg":
            return sum(widths)
        case "sum":
            return widths[1] + 3
        case "delayed":
            return sum(widths[:2]) + 10
        case "where":
            return max(widths[0], 9) + max(widths[1:]) + 4
        case "steps" | "linear":
            return 20
    return sum(widths) + 2 * len(widths) or 1


def _rank(x: Expression) -> int:
    if isinstance(x, Sum) or is_operation(x, "where"):
        return 2 + isinstance(x, Sum)
    return isinstance(block_of(x), Compartment) - isinstance(x, Constant)


class Latex(Typesetter):
    signs: ClassVar[dict[str, str]] = Printer.signs | {
        "mul": r"\,", "times": r" \times ", "le": r" \le ", "ge": r" \ge ",
        "and": r" \text{ and } ", "or": r" \text{ or } ", "not": r"\text{not }",
    }  # fmt: skip

    def symbol(self, symbol: Symbol) -> str:
        base, subscript, is_letter = symbol
        text = _COMMANDS.get(base, base) if is_letter else self.text(base)
        parts = [
            p if self._is_index(p) or (p.isascii() and p.isalnum() and len(p) < 4) else self.text(p)
            for p in subscript.split(",")
        ]
        return f"{text}_{{{','.join(parts)}}}" if subscript else text

    def summation(self, index: str, body: str) -> str:
        return rf"\sum_{{{index}}} {body}"

    def fraction(self, top: str, bottom: str) -> str:
        return rf"\frac{{{top}}}{{{bottom}}}"

    def derivative(self, of: str) -> str:
        return self.fraction(f"d{of}", f"d{self.time()}")

    def remark(self, text: str) -> str:
        return r"\quad " + self.text(text)

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return r"\begin{pmatrix} " + r" \\ ".join(map(" & ".join, rows)) + r" \end{pmatrix}"

    def choices(self, rows: Sequence[tuple[str, str]]) -> str:
        return r"\begin{cases} " + r" \\ ".join(map(" & ".join, rows)) + r" \end{cases}"

    def text(self, text: str) -> str:
        return rf"\text{{{text.translate(LATEX_TEXT)}}}"

    def raised(self, base: str, exponent: str) -> str:
        return f"{{{base}}}^{{{exponent}}}"

    def bracket(self, text: str) -> str:
        tall = any(command in text for command in (r"\frac", r"\begin", r"\sum"))
        return rf"\left({text}\right)" if tall else f"({text})"

    def quotient(self, top: Expression, bottom: Expression) -> tuple[str, Binding]:
        return self.fraction(self.show(top), self.show(bottom)), Binding.PRODUCT

    def word(self, name: str) -> str:
        return rf"\operatorname{{{name}}}"

    def call(self, name: str, args: Sequence[Expression]) -> str:
        shapes = {
            "exp": "e^{{{}}}",
            "sqrt": r"\sqrt{{{}}}",
            "abs": r"\left|{}\right|",
            "floor": r"\left\lfloor {}\right\rfloor ",
        }
        return (
            shapes[name].format(self.show(args[0])) if name in shapes else super().call(name, args)
        )

    def cases(self, branches: list[tuple[Expression, Expression]], otherwise: Expression) -> str:
        rows = [(self.show(value), self.show(condition)) for condition, value in branches]
        return self.choices([*rows, (self.show(otherwise), self.text("otherwise"))])


class MathML(Typesetter):
    """Tall brackets are borders, as a browser with no mathematical font cannot stretch signs."""

    signs: ClassVar[dict[str, str]] = {
        op: f'<mo form="infix">{escape(sign.strip())}</mo>'
        for op, sign in (Printer.signs | {"sub": "−", "le": "≤", "ge": "≥", "times": "×"}).items()
    } | {"mul": '<mspace width="0.17em"></mspace>', "neg": '<mo form="prefix">−</mo>'}

    def symbol(self, symbol: Symbol) -> str:
        base, subscript, is_letter = symbol
        text = f"<mi>{base}</mi>" if is_letter else self.text(base)
        below, parts = self.text(subscript), subscript.split(",")
        if any(map(self._is_index, parts)):
            each = (
                self._index(part) if self._is_index(part) else self.text(part) for part in parts
            )
            below = f"<mrow>{self.text(',').join(each)}</mrow>"
        return f"<msub>{text}{below}</msub>" if subscript else text

    def _index(self, subscript: str) -> str:
        before = self.text("−1") * subscript.endswith(BEFORE)
        return f"<mi>{subscript.removesuffix(BEFORE)}</mi>{before}"

    def text(self, text: str) -> str:
        return f"<mtext>{escape(text)}</mtext>"

    def summation(self, index: str, body: str) -> str:
        return f'<munder><mo movablelimits="false">∑</mo>{index}</munder>{body}'

    def derivative(self, of: str) -> str:
        return self.fraction(f"<mi>d</mi>{of}", f"<mi>d</mi>{self.time()}")

    def remark(self, text: str) -> str:
        return '<mspace width="1em"></mspace>' + self.text(text)

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return f'<mrow class="tall"><mtable>{_cells(rows)}</mtable></mrow>'

    def choices(self, rows: Sequence[tuple[str, str]]) -> str:
        return f'<mtable class="cases">{_cells(rows)}</mtable>'

    def digits(self, text: str) -> str:
        return f"<mn>{text}</mn>"

    def raised(self, base: str, exponent: str) -> str:
        return f"<msup><mrow>{base}</mrow><mrow>{exponent}</mrow></msup>"

    def bracket(self, text: str) -> str:
        if "<mfrac>" in text or "<munder>" in text:
            return f'<mrow class="tall">{text}</mrow>'
        return f'<mrow><mo stretchy="false">(</mo>{text}<mo stretchy="false">)</mo></mrow>'

    def fraction(self, top: str, bottom: str) -> str:
        return f"<mfrac><mrow>{top}</mrow><mrow>{bottom}</mrow></mfrac>"

    def quotient(self, top: Expression, bottom: Expression) -> tuple[str, Binding]:
        return self.fraction(self.show(top), self.show(bottom)), Binding.PRODUCT

    def word(self, name: str) -> str:
        return f"<mi>{name}</mi>"

    def call(self, name: str, args: Sequence[Expression]) -> str:
        if name == "exp":
            return self.raised("<mi>e</mi>", self.show(args[0]))
        if name == "sqrt" and "<mfrac>" in (inner := self.show(args[0])):
            return self.raised(self.bracket(inner), self.digits("1/2"))
        return (
            f"<msqrt>{self.show(args[0])}</msqrt>" if name == "sqrt" else super().call(name, args)
        )

    def cases(self, branches: list[tuple[Expression, Expression]], otherwise: Expression) -> str:
        rows = [(self.show(value), self.show(condition)) for condition, value in branches]
        return self.choices([*rows, (self.show(otherwise), self.text("otherwise"))])


def _cells(rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"<mtr>{''.join(f'<mtd>{x}</mtd>' for x in row)}</mtr>" for row in rows)
