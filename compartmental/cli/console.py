"""Printing for people and for machines."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

FAILED, REFUSED = 1, 2


def complain(message: str) -> None:
    print(message, file=sys.stderr)


def print_json(data: object) -> None:
    print(json_text(data))


def json_text(data: object) -> str:
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Columns with nothing in them are left out."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    cells = [[_text(value) for value in row] for row in rows]
    kept = [at for at in range(len(columns)) if any(row[at] for row in cells)]
    table = Table(box=None, pad_edge=False)
    for at in kept:
        table.add_column(Text(columns[at]), overflow="fold")
    for row in cells:
        table.add_row(*[Text(row[at]) for at in kept])
    if cells:
        Console(width=None if sys.stdout.isatty() else 200).print(table)


def _text(value: object) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _plain(data: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if hasattr(data, "tolist"):
        return _plain(data.tolist())
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
