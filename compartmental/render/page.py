"""Self-contained HTML pages, which need no network and no script."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 150


class Page:
    """Collects sections in order. All text is escaped, unless it is `Markup` made here."""

    def __init__(self, title: str, introduction: Iterable[str] = ()) -> None:
        self._title = title
        self._introduction = [text for text in introduction if text]
        self._cards: list[tuple[str, str, str]] = []
        self._parts: list[tuple[str, Any]] = []

    def heading(self, text: str) -> None:
        self._parts.append(("heading", text))

    def paragraph(self, text: str) -> None:
        self._parts.append(("paragraph", text))

    def remarks(self, lines: Iterable[str]) -> None:
        """Small print."""
        self._parts += [("remark", line) for line in lines]

    def numbers(self, cards: Sequence[tuple[str, float, str]]) -> None:
        """Headline numbers, each with what it is and a remark. They go above the contents."""
        self._cards += [(what, short(value), remark) for what, value, remark in cards]

    def items(self, title: str, verdict: str, lines: Sequence[str]) -> None:
        self._parts.append(("items", {"title": title, "verdict": verdict, "lines": lines}))

    def table(
        self,
        columns: Sequence[str],
        rows: Sequence[Sequence[object]],
        digits: int = 6,
        folded: str = "",
    ) -> None:
        """Columns with nothing in them are left out. `folded` hides it behind that title."""
        kept = [at for at in range(len(columns)) if any(row[at] not in ("", None) for row in rows)]
        cells = [[_cell(row[at], digits) for at in kept] for row in rows[:MOST_ROWS]]
        heads = [(columns[at], any(isinstance(row[at], float) for row in rows)) for at in kept]
        cut = f"The first {MOST_ROWS} of {len(rows):,} rows are shown." * (len(rows) > MOST_ROWS)
        table = {"columns": heads, "rows": cells, "folded": folded, "cut": cut}
        self._parts.append(("table", table))

    def equations(self, rows: Iterable[tuple[str, list[str]]]) -> None:
        typeset = [(math(left), [math(term) for term in right]) for left, right in rows]
        self._parts.append(("equations", typeset))

    def drawing(self, svg: str, caption: str) -> None:
        self._parts.append(("drawing", {"svg": Markup(svg), "caption": caption}))

    def figure(self, figure: Figure, caption: str) -> None:
        from compartmental.render.figures import to_bytes

        data = base64.b64encode(to_bytes(figure, "svg")).decode()
        self._parts.append(("figure", {"data": data, "caption": caption}))

    def extend(self, other: Page) -> None:
        self._parts += other._parts

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("compartmental.render", "."),
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        template = environment.get_template("page.html.jinja")
        return template.render(
            title=self._title, introduction=self._introduction, cards=self._cards, parts=self._parts
        )


def math(mathml: str) -> Markup:
    return Markup(f'<math displaystyle="true">{mathml}</math>')


def short(value: float) -> str:
    """Four significant digits, or a whole number with its thousands marked."""
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e10 else f"{value:.4g}"


def _cell(value: object, digits: int) -> object:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "" if value is None else value
