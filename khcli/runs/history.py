"""A run's CSV files, such as history.csv: their rows, and their columns as arrays."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from khcli.runs.folder import write_atomic

Columns = dict[str, np.ndarray]
TEXT = ("stage",)  # every other column holds numbers


def write_rows(path: Path, names: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    write_atomic(path, as_csv(names, rows))


def as_csv(names: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """A value that is absent, None or NaN leaves its cell empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, names))
    for row in rows:
        cells = (inert(each) if isinstance(each, str) else each for each in map(row.get, names))
        writer.writerow(None if cell != cell else cell for cell in cells)
    return text.getvalue()


def inert(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    risky = cell.startswith(("=", "+", "-", "@")) and cell.strip("+-0123456789.,eE")
    return f"'{cell}" if risky else cell


def read_columns(path: Path, text: Sequence[str] = TEXT) -> Columns:
    """An empty cell is NaN."""
    with path.open(encoding="utf-8", newline="") as file:
        reader = csv.DictReader(file)
        rows, names = list(reader), reader.fieldnames or []
    return {
        name: np.array([row[name] if name in text else float(row[name] or "nan") for row in rows])
        for name in names
    }


def known(columns: Columns, name: str, along: str) -> tuple[np.ndarray, np.ndarray]:
    """The columns `along` and `name`, in the rows where the latter has a value."""
    kept = ~np.isnan(columns[name])
    return columns[along][kept], columns[name][kept]
