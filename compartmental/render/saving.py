"""Saving any result as a table or as a plot."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from compartmental.errors import DataError
from compartmental.files import PathLike, write_file

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(Protocol):
    def to_frame(self) -> pd.DataFrame: ...

    def plot(self) -> Figure: ...


def save_result(result: Result, path: PathLike, **drawing: Any) -> Path:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind == "csv":
        from compartmental.formats.csv_writer import write_csv

        return write_csv(result.to_frame(), path)
    if kind not in ("png", "svg", "pdf"):
        raise DataError(
            f"Cannot tell what to write to {str(path)!r}: end it in .csv for a table, or in .png, "
            ".svg or .pdf for a plot."
        )
    from compartmental.render.figures import to_bytes

    return write_file(path, to_bytes(result.plot(**drawing), kind))
