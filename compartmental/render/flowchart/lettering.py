"""The text of a diagram. It is held as Graphviz's markup, and measured in one bundled font."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from html import escape, unescape
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from compartmental.blocks.expressions import Expression, Operation, product, total
from compartmental.blocks.marks import FlowReference, Part, Within
from compartmental.blocks.printing import Binding, Printer
from compartmental.blocks.traversal import Substitution
from compartmental.render.printers import Typesetter
from compartmental.render.symbols import Symbol
from compartmental.render.tidying import Quotient, tidied

SCRIPT_SIZE = 0.75
LINE_HEIGHT = 1.25
THIN = "\u2009"
_RISE = {"": 0.0, "SUB": -0.2, "SUP": 0.38}
_TAG = re.compile(r"<(/?)(I|SUB|SUP)>")


class Label(Typesetter):
    signs: ClassVar[dict[str, str]] = {op: escape(sign) for op, sign in Printer.signs.items()} | {
        "sub": " − ", "neg": "−", "mul": THIN, "times": "×", "le": " ≤ ", "ge": " ≥ ",
    }  # fmt: skip

    def written(self, value: Expression) -> str:
        """As a person would write it."""
        return self.show(tidied(_Gathered(lambda leaf: leaf)(tidied(value))))

    def symbol(self, symbol: Symbol) -> str:
        base, subscript, is_letter = symbol
        text = f"<I>{base}</I>" if is_letter else marked_up(base)
        return f"{text}<SUB>{marked_up(subscript)}</SUB>" if subscript else text

    def number(self, value: float) -> tuple[str, Binding]:
        """Four digits, or a fraction where that is exact: 1/7, and not 0.1429."""
        short = float(f"{value:.4g}")
        if short != value and 0 < value < 1 and abs(1 / value - round(1 / value, 0)) < 1e-9 / value:
            return (f"1/{1 / value:.0f}", Binding.QUOTIENT) if value > 1e-6 else self.number(short)
        exact = super().number(value)
        return (
            exact
            if not exact[0][0].isdigit() or "π" in exact[0] or 1e3 < value < 1e6
            else super().number(short)
        )

    def multiply(self, parts: Sequence[Expression]) -> str:
        """A dot stands between words, which a space would run together."""
        return re.sub(f"(?<=[A-Za-z]){THIN}(?=[A-Za-z])", f"{THIN}·{THIN}", super().multiply(parts))

    def raised(self, base: str, exponent: str) -> str:
        nested = "<SU" in exponent  # Graphviz has one level of scripts
        return f"{base}^({exponent})" if nested else f"{base}<SUP>{exponent}</SUP>"

    def cases(self, branches: list[tuple[Expression, Expression]], otherwise: Expression) -> str:
        parts = [f"{self.show(value)} if {self.show(condition)}" for condition, value in branches]
        return self.bracket(", ".join([*parts, f"else {self.show(otherwise)}"]))

    def _piece(self, expression: Expression) -> tuple[str, Binding]:
        if isinstance(expression, FlowReference):
            return f"flux({marked_up(expression.flow.replace('->', ' → ').strip())})", Binding.ATOM
        if isinstance(expression, Part):
            return self.show(expression.args[0], Binding.ATOM) + within(
                expression.tag
            ), Binding.ATOM
        if isinstance(expression, Within):
            inside, outside = map(self.show, expression.args)
            where = " or ".join(
                marked_up(", ".join(dict(pins).values())) for pins in expression.tag
            )
            return self.bracket(f"{inside} in {where}, else {outside}"), Binding.ATOM
        return super()._piece(expression)


class _Gathered(Substitution):
    """Takes out a divisor that all the terms of a sum have."""

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        terms = [Quotient.of(arg) for arg in args] if operation.op == "add" else []
        if terms and (common := take_common([term.below for term in terms])):
            return total(term.expression() for term in terms) / product(common)
        return super().rebuild(operation, args)


def take_common(products: list[list[Expression]]) -> list[Expression]:
    """Removes the factors that all have, and gives them."""
    common = []
    for factor in list(products[0]):
        if all(factor in each for each in products):
            common.append(factor)
            for each in products:
                each.remove(factor)
    return common


def within(pins: tuple[tuple[str, str], ...]) -> str:
    return marked_up(f"[{', '.join(label for _, label in pins)}]") if pins else ""


def marked_up(text: str) -> str:
    """A user's text on one line. Graphviz would also expand \\N and the like."""
    printable = "".join(c if c.isprintable() or c == THIN else " " for c in text)
    return escape(printable).replace("\\", "\\\\").replace("]", "&#93;")


class Span(NamedTuple):
    """Text in one style. Its script is "SUB", "SUP" or ""."""

    text: str
    is_italic: bool = False
    script: str = ""

    def size(self, of_label: float) -> float:
        return of_label * (SCRIPT_SIZE if self.script else 1)

    def width(self, of_label: float) -> float:
        return self.size(of_label) * sum(_advance(c, self.is_italic) for c in self.text)

    def rise(self, of_label: float) -> float:
        return of_label * _RISE[self.script]


@functools.lru_cache(4096)
def spans(markup: str) -> tuple[Span, ...]:
    found, is_italic, script = [], False, ""
    first, *rest = _TAG.split(markup)
    for closes, tag, text in [
        ("", "", first),
        *zip(rest[::3], rest[1::3], rest[2::3], strict=True),
    ]:
        if tag == "I":
            is_italic = not closes
        elif tag:
            script = "" if closes else tag
        if text:
            found.append(Span(unescape(text.replace("\\\\", "\\")), is_italic, script))
    return tuple(found)


def extent(markup: str, size: float) -> complex:
    """The width and the height of one line, in points."""
    return complex(sum(span.width(size) for span in spans(markup)), LINE_HEIGHT * size)


def lettered(markup: str, centre: complex, size: float) -> Iterator[tuple[Span, complex]]:
    """Each span without the spaces at its ends, and the start of its baseline."""
    at = centre - complex(extent(markup, size).real / 2, 0.28 * size)
    for span in spans(markup):
        if bare := span.text.strip():
            lead = span._replace(text=span.text[: span.text.index(bare)]).width(size)
            yield span._replace(text=bare), at + complex(lead, span.rise(size))
        at += span.width(size)


def wrapped(markup: str, size: float, width: float) -> list[str]:
    """Lines that break at spaces, though not inside a script."""
    lines, used = [""], 0.0
    for word in re.findall(r"(?:<SU[BP]>.*?</SU[BP]>|[^ \u2009])+[ \u2009]*", markup):
        length = extent(word, size).real
        if used and used + length > width:
            lines, used = [*lines, ""], 0.0
        lines[-1], used = lines[-1] + word, used + length
    return [line.rstrip() for line in lines]


def font_file(name: str) -> Path:
    import matplotlib

    return Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf")


@functools.cache
def _font(name: str) -> Any:
    from matplotlib.ft2font import FT2Font

    return FT2Font(str(font_file(name)))


@functools.cache
def _advance(character: str, is_italic: bool) -> float:
    """In ems. A character that no bundled font has is taken to be square."""
    for name in itertools.chain(["STIXGeneralItalic"] * is_italic, ["STIXGeneral", "DejaVuSerif"]):
        if (font := _font(name)).get_char_index(ord(character)):
            font.set_size(1000, 72)
            return float(font.load_char(ord(character)).linearHoriAdvance / 65536 / 1000)
    return 0.17 if character == THIN else 1.0
