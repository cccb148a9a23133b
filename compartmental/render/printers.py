"""Typeset expressions: LaTeX for papers, and MathML for pages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from typing import ClassVar

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Constant, Expression, is_operation, t
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.printing import Binding, Printer
from compartmental.blocks.quantities import Compartment
from compartmental.network.blueprint import Blueprint
from compartmental.render.symbols import GREEK, Symbol, Symbols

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
    }
)


class Typesetter(Printer):
    """What the typeset notations share. Each says how to write a symbol, a raise and digits."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._symbols = Symbols(blueprint.blocks)
        self._time = blueprint.time_name

    def symbol(self, symbol: Symbol) -> str:
        raise NotImplementedError

    def raised(self, base: str, exponent: str) -> str:
        raise NotImplementedError

    def digits(self, text: str) -> str:
        return text

    def name(self, name: str) -> str:
        return self.symbol(self._symbols[name])

    def quantity(self, block: Quantity) -> str:
        argument = self.bracket(self.time()) if isinstance(block, Forcing) else ""
        return self.name(block.name) + argument

    def time(self) -> str:
        return self.name(self._time)

    def call(self, name: str, args: Sequence[Expression]) -> str:
        if name == "delayed" and isinstance(args[0], Quantity):
            return self.name(args[0].name) + self.bracket(self.show(t - args[1]))
        return super().call(name, args[:2] if name == "delayed" else args)

    def number(self, value: float) -> tuple[str, Binding]:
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
        """Numbers come first and compartments last, as in print."""
        parts = sorted(parts, key=lambda p: isinstance(p, Compartment) - isinstance(p, Constant))
        text = self.show(parts[0], Binding.PRODUCT)
        for part in parts[1:]:
            leads_with_number = isinstance(
                part.args[0] if is_operation(part, "pow") else part, Constant
            )
            text += self.signs["times" if leads_with_number else "mul"]
            text += self.show(part, Binding.PRODUCT)
        return text

    def power(self, base: Expression, exponent: Expression) -> str:
        return self.raised(self.show(base, Binding.ATOM), self.show(exponent))


class Latex(Typesetter):
    signs: ClassVar[dict[str, str]] = Printer.signs | {
        "mul": r"\,", "times": r" \times ", "le": r" \le ", "ge": r" \ge ",
        "and": r" \text{ and } ", "or": r" \text{ or } ", "not": r"\text{not }",
    }  # fmt: skip

    def symbol(self, symbol: Symbol) -> str:
        base, subscript, is_letter = symbol
        text = _COMMANDS.get(base, base) if is_letter else self.text(base)
        if subscript:
            plain = subscript.isascii() and all(
                p.isalnum() and len(p) < 4 for p in subscript.split(",")
            )
            text += f"_{{{subscript if plain else self.text(subscript)}}}"
        return text

    def text(self, text: str) -> str:
        return rf"\text{{{text.translate(LATEX_TEXT)}}}"

    def raised(self, base: str, exponent: str) -> str:
        return f"{{{base}}}^{{{exponent}}}"

    def bracket(self, text: str) -> str:
        tall = r"\frac" in text or r"\begin" in text
        return rf"\left({text}\right)" if tall else f"({text})"

    def quotient(self, top: Expression, bottom: Expression) -> tuple[str, Binding]:
        return rf"\frac{{{self.show(top)}}}{{{self.show(bottom)}}}", Binding.PRODUCT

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
        rows = [f"{self.show(value)} & {self.show(condition)}" for condition, value in branches]
        rows.append(rf"{self.show(otherwise)} & \text{{otherwise}}")
        return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"


class MathML(Typesetter):
    """Tall brackets are borders, as a browser with no mathematical font cannot stretch signs."""

    signs: ClassVar[dict[str, str]] = {
        op: f'<mo form="infix">{escape(sign.strip())}</mo>'
        for op, sign in (Printer.signs | {"sub": "−", "le": "≤", "ge": "≥", "times": "×"}).items()
    } | {"mul": '<mspace width="0.17em"></mspace>', "neg": '<mo form="prefix">−</mo>'}

    def symbol(self, symbol: Symbol) -> str:
        base, subscript, is_letter = symbol
        text = f"<mi>{base}</mi>" if is_letter else f"<mtext>{escape(base)}</mtext>"
        return f"<msub>{text}<mtext>{escape(subscript)}</mtext></msub>" if subscript else text

    def digits(self, text: str) -> str:
        return f"<mn>{text}</mn>"

    def raised(self, base: str, exponent: str) -> str:
        return f"<msup><mrow>{base}</mrow><mrow>{exponent}</mrow></msup>"

    def bracket(self, text: str) -> str:
        if "<mfrac>" in text:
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
        rows.append((self.show(otherwise), "<mtext>otherwise</mtext>"))
        body = "".join(f"<mtr><mtd>{a}</mtd><mtd>{b}</mtd></mtr>" for a, b in rows)
        return f'<mtable class="cases">{body}</mtable>'
