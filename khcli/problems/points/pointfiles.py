"""Point files, as text, .npy or .npz, read in chunks so that any length fits in memory."""

import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from khcli import limits
from khcli.errors import InputError
from khcli.problems.points.columns import Chunk, Columns, find_columns, plain_columns
from khcli.problems.points.delimited import read_text
from khcli.text import located, quote, require_file

CHUNK = 2**17  # cells


def read_chunks(path: Path, variables: Sequence[str], values: bool = False) -> Iterator[Chunk]:
    """The rows of a point file, at least one. With `values`, it must have a column for u."""
    require_file(path)
    read = _read_arrays if path.suffix.lower() in (".npy", ".npz") else read_text
    empty = True
    for chunk in read(path, variables, values, CHUNK):
        empty = False
        yield chunk
    if empty:
        raise InputError(f"{path}: has no points")


def read_values(path: Path, variables: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """All points [N, d] of a file, and the values [N] at them."""
    blocks, rows = [], 0
    for chunk in read_chunks(path, variables, values=True):
        blocks.append(chunk.numbers)
        if (rows := rows + len(chunk.numbers)) > limits.ROWS:
            raise InputError(f"{path}: has more than the limit of {limits.ROWS:,} rows")
    table = np.concatenate(blocks)
    return table[:, :-1].copy(), table[:, -1].copy()


def _read_arrays(path: Path, variables: Sequence[str], values: bool, cells: int) -> Iterator[Chunk]:
    with located(path):
        columns, arrays = _as_columns(_load(path), variables, values)
        used = [arrays[k] for k in columns.used]
        if len({array.shape for array in used}) > 1:
            shapes = ", ".join(f"{columns.names[k]} {arrays[k].shape}" for k in columns.used)
            raise InputError(f"the arrays must have one shape, and have {shapes}")
        if any(array.dtype.kind not in "fiu" for array in used):
            raise InputError("the arrays must hold real numbers")
        others = [k for k in columns.others if arrays[k].shape == used[0].shape]
        columns = columns._replace(others=others)
        flat = {k: arrays[k].reshape(-1) for k in (*columns.used, *others)}
        step = max(1, cells // len(flat))
        for start in range(0, used[0].size, step):
            rows = slice(start, start + step)
            numbers = np.column_stack([flat[k][rows] for k in columns.used]).astype(np.float64)
            if len(bad := np.argwhere(~np.isfinite(numbers))):
                row, k = bad[0]
                name = quote(columns.names[columns.used[k]])
                raise InputError(f"row {start + row + 1}: {name} is {numbers[row, k]}")
            yield Chunk(columns, numbers, [flat[k][rows].astype(str).tolist() for k in others])


def _load(path: Path) -> dict[str, np.ndarray]:
    """The arrays by name. Pickled objects, which could run code, are refused."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
            if size > limits.ARCHIVE_BYTES:
                raise InputError(
                    f"unpacks to more than the limit of {limits.ARCHIVE_BYTES:,} bytes"
                )
            with np.load(path, allow_pickle=False) as named:
                arrays = {name: np.asarray(named[name]) for name in named.files}
        else:
            arrays = {"": np.load(path, mmap_mode="r", allow_pickle=False)}
    except InputError:
        raise
    except OSError as error:
        raise InputError(error.strerror or "cannot be read") from None
    except Exception:  # NumPy, zipfile and zlib each have their own ways to say so
        raise InputError("is not a NumPy file of plain numbers, or is damaged") from None
    if len(arrays) == 1 and (array := next(iter(arrays.values()))).dtype.names:
        return {name: array[name] for name in array.dtype.names}
    return arrays


def _as_columns(
    arrays: dict[str, np.ndarray], variables: Sequence[str], values: bool
) -> tuple[Columns, list[np.ndarray]]:
    """From an array for each column, from one table, or from `x` [N, d] and `u` [N]."""
    d = len(variables)
    if len(arrays) == 1:
        (table,) = arrays.values()
        table = table[:, None] if table.ndim == 1 and d == 1 else table
        if table.ndim != 2 or not (columns := plain_columns(table.shape[1], variables, values)):
            wanted = ", ".join([*variables, *["u"] * values])
            raise InputError(f"expected shape (N, {d + values}) for {wanted}, not {table.shape}")
        return columns, list(table.T)
    if len(arrays) == 2 or not set(variables) <= arrays.keys():
        for name, table in arrays.items():
            if name.lower() in ("x", "points") and table.ndim == 2 and table.shape[1] == d:
                rest = {key: array for key, array in arrays.items() if key != name}
                arrays = dict(zip(variables, table.T, strict=True)) | {
                    key: array[:, 0] if array.shape == (len(table), 1) else array
                    for key, array in rest.items()
                }
                break
    return find_columns(list(arrays), variables, values), list(arrays.values())
