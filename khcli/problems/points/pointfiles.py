"""Point files of any format, read in chunks so that any length fits in memory."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from khcli.errors import InputError
from khcli.problems.points.arrays import read_arrays
from khcli.problems.points.columns import Chunk
from khcli.problems.points.delimited import read_text
from khcli.problems.points.unused import Unused
from khcli.problems.points.wanted import Wanted
from khcli.problems.points.workbook import read_workbook
from khcli.text import quote, require_file

CHUNK = 2**17  # cells
_READERS = {".npy": read_arrays, ".npz": read_arrays, ".mat": read_arrays, ".xlsx": read_workbook}


class Table(NamedTuple):
    x: np.ndarray  # [N, d]
    values: np.ndarray  # [N, F]; NaN where a field was not given, but never a whole row
    readings: list[str]
    warnings: list[str]


def read_chunks(path: Path, wanted: Wanted) -> Iterator[Chunk]:
    """The rows of a point file, at least one. The last chunk has all the warnings."""
    require_file(path)
    read, rows = _READERS.get(path.suffix.lower(), read_text), 0
    try:
        if wanted.sheet is not None and read is not read_workbook:
            raise InputError("is no .xlsx workbook, so it takes no `sheet`")
        if wanted.axes and read is not read_arrays:
            raise InputError("is no .npz or .mat file, so it takes no `axes`")
        unused = Unused(wanted)
        for chunk in map(unused.screen, read(path, wanted, CHUNK)):
            rows += len(chunk.numbers)
            wanted.check_rows(rows)
            yield chunk
        if not rows:
            raise InputError("has no points" + " with vtkValidPointMask 1" * bool(unused.masked))
    except InputError as error:
        named = str(error).startswith(f"{path}: ")  # as when a text file cannot be opened
        raise InputError(str(error) if named else f"{path}: {error}") from None


def read_table(path: Path, wanted: Wanted) -> Table:
    """All points of a file that have a value."""
    blocks = []
    for chunk in read_chunks(path, wanted):
        blocks.append(chunk.numbers)
    columns, numbers, d = chunk.columns, np.concatenate(blocks), len(wanted.variables)
    imaginary = [k for k, part in enumerate(columns.parts) if part == "imag"]
    for k in imaginary:  # a complex value is missing as a whole
        numbers[np.isnan(numbers[:, k - 1 : k + 1]).any(1), k - 1 : k + 1] = np.nan
    values = np.full((len(numbers), len(wanted.fields)), np.nan)
    values[:, [wanted.fields.index(name) for name in columns.fields]] = numbers[:, d:]
    kept, warnings = ~np.isnan(values).all(1), list(columns.warnings)
    if not kept.any():
        raise InputError(f"{path}: all its values are NaN")
    if skipped := int((~kept).sum()):
        warnings.append(f"{skipped:,} of {len(kept):,} points have NaN values, and are left out")
    warnings += [
        f"the column {quote(columns.names[columns.used[k]])} has only real numbers, so "
        f"{columns.fields[k - d]} is 0. If it is the real part alone, say so with "
        f"{wanted.how_to_choose(columns.fields[k - d - 1])}"
        for k in imaginary
        if not np.nan_to_num(numbers[:, k]).any()
        and wanted.whole_of(columns.fields[k - d]) not in wanted.columns
    ]
    return Table(numbers[kept, :d], values[kept], columns.readings, warnings)
