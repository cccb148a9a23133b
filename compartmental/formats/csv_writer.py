"""Writing tables, so that no text in them turns into a spreadsheet formula."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from compartmental.files import PathLike, write_file

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@")


def csv_text(table: pd.DataFrame) -> str:
    """An index that has a name becomes the first column."""
    if any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    safe = table.copy()
    for at, kind in enumerate(table.dtypes):
        if kind.kind not in "iufb":
            safe.isetitem(at, table.iloc[:, at].map(_inert))
    safe.columns = [_inert(name) for name in table.columns]
    return str(safe.to_csv(index=False, lineterminator="\n"))


def write_csv(table: pd.DataFrame, path: PathLike) -> Path:
    return write_file(path, csv_text(table))


def _inert(cell: object) -> object:
    """A leading apostrophe is how spreadsheets mark a cell as text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
