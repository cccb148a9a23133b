"""A page that sets a paper's printed results beside those of its model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from compartmental.errors import ModelError
from compartmental.files import PathLike, write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartmental.model import Model

_ABOUT = 0.05
_RULE = (
    "Every number of ours was computed as this page was made. It agrees if it is within one unit "
    f"of the last printed digit, or within {_ABOUT:.0%} of a figure that is printed as approximate."
)


class Number(NamedTuple):
    """One row of a study's table. `verdict` is "agrees", "differs", or empty."""

    quantity: str
    printed: str | None
    ours: float | None
    verdict: str
    remark: str


class Study:
    """Collects the numbers and figures that reproduce a paper, and writes them as one HTML page.

    Attributes:
        numbers: The rows so far.
        captions: Those of the figures so far.
    """

    def __init__(self, model: Model) -> None:
        from compartmental.render.page import Page

        self.model = model
        self.numbers: list[Number] = []
        self.captions: list[str] = []
        self._notes = list(model.notes)
        self._figures = Page("")

    def number(
        self, quantity: str, printed: str | None, ours: float | None, cause: str = ""
    ) -> None:
        """Add a row to the table.

        Args:
            printed: As in the paper: `"0.84"`, or a number after "about", "just above", "under" or
                "exactly". None for something that the paper does not give.
            ours: None if it could not be computed.
            cause: Why they differ, if that is known. It is shown unless they agree.
        """
        verdict = ""
        if printed is not None and ours is not None:
            verdict = "agrees" if _agrees(printed, ours) else "differs"
        remark = "" if verdict == "agrees" else cause or "The cause is not known." * bool(verdict)
        self.numbers.append(
            Number(quantity, printed, None if ours is None else float(ours), verdict, remark)
        )

    def note(self, text: str) -> None:
        """Add a remark at the top of the page."""
        self._notes.append(text)

    def figure(self, figure: Figure, caption: str) -> None:
        """Add a finished figure."""
        self.captions.append(caption)
        self._figures.figure(figure, caption)

    @contextmanager
    def panels(
        self, caption: str, count: int = 1, size: tuple[float, float] | None = None
    ) -> Iterator[list[Axes]]:
        """Axes to draw a figure on, in colour-blind-safe style. `size` is of each, in inches."""
        from compartmental.render.figures import panels

        with panels(count, size=size) as (figure, axes):
            yield axes
            self.figure(figure, caption)

    def save(self, path: PathLike) -> Path:
        """Write the page, which opens offline."""
        from compartmental.render.page import Page

        model = self.model
        page = Page(f"Reproducing {model.name}", [model.description, model.source])
        page.items("Notes", "", self._notes)
        page.heading("Numbers")
        page.paragraph(_RULE)
        page.table(["Quantity", "Printed", "Ours", "Verdict", "Remark"], self.numbers, digits=7)
        page.heading("Figures")
        page.drawing(model.diagram().to_svg(), "The flow diagram.")
        page.extend(self._figures)
        return write_file(path, page.html())

    def __repr__(self) -> str:
        verdicts = [number.verdict for number in self.numbers]
        return (
            f"<Study of {self.model.name!r}: {verdicts.count('agrees')} printed numbers agree, "
            f"{verdicts.count('differs')} differ; {len(self.captions)} figures>"
        )


def _agrees(printed: str, ours: float) -> bool:
    qualifier, _, digits = printed.rpartition(" ")
    try:
        exact = Decimal(digits.replace(",", "").replace("−", "-"))
    except InvalidOperation:
        exact = Decimal("NaN")
    if not exact.is_finite() or qualifier not in ("", "exactly", "about", "just above", "under"):
        raise ModelError(
            f"Cannot read {printed!r} as a printed number, such as '0.84' or 'about 600'."
        )
    value, unit = float(exact), 10.0 ** int(exact.as_tuple().exponent)
    if qualifier == "under":
        return ours < value
    if qualifier == "just above":
        return value < ours <= value * (1 + _ABOUT)
    allowed = {"": unit, "exactly": 0.0, "about": _ABOUT * abs(value)}[qualifier]
    return abs(ours - value) <= allowed * (1 + 1e-6)
