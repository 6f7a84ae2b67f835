"""history.csv and spectrum.csv: a row for each record of a run, and their columns as arrays."""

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
    """A value that is absent, None or NaN leaves its cell empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(names)
    for row in rows:
        writer.writerow(None if value != value else value for value in map(row.get, names))
    write_atomic(path, text.getvalue())


def read_columns(path: Path) -> Columns:
    """An empty cell is NaN."""
    with path.open(encoding="utf-8", newline="") as file:
        reader = csv.DictReader(file)
        rows, names = list(reader), reader.fieldnames or []
    return {
        name: np.array([row[name] if name in TEXT else float(row[name] or "nan") for row in rows])
        for name in names
    }


def known(columns: Columns, name: str, along: str) -> tuple[np.ndarray, np.ndarray]:
    """The columns `along` and `name`, in the rows where the latter has a value."""
    kept = ~np.isnan(columns[name])
    return columns[along][kept], columns[name][kept]
