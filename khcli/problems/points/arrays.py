"""Point files of arrays: one table, an array for each column, or values on a grid."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from khcli.errors import InputError
from khcli.problems.points.archives import load_arrays
from khcli.problems.points.columns import Chunk, Columns, find_columns, match, plain_columns
from khcli.problems.points.wanted import Wanted
from khcli.text import listed, quote

AXES = "u_axes"  # the array in which `khorder export` names the axes of its grid
_REAL = "fiu"  # NumPy's kinds of real numbers


def read_arrays(path: Path, wanted: Wanted, cells: int) -> Iterator[Chunk]:
    named = load_arrays(path)
    stated_axes = named.pop(AXES, np.array([])).astype(str).ravel().tolist()
    columns, arrays = _as_columns(_split_complex(named, wanted), wanted)
    if any(arrays[k].dtype.kind not in _REAL for k in columns.used):
        raise InputError("the arrays must hold real numbers")
    columns, arrays = _spread_grid(columns, arrays, wanted, wanted.axes or stated_axes)
    shape = arrays[columns.used[0]].shape
    if any(arrays[k].shape != shape for k in columns.used):
        shapes = listed([f"{columns.names[k]} {arrays[k].shape}" for k in columns.used])
        raise InputError(f"the arrays must have one shape or form a grid, and have {shapes}")
    count = arrays[columns.used[0]].size
    wanted.check_rows(count)

    others = [k for k in columns.others if arrays[k].shape == shape and not wanted.fields]
    columns = columns._replace(others=others)
    step = max(1, cells // (len(columns.used) + len(others)))
    for start in range(0, count, step):
        rows = slice(start, start + step)
        numbers = np.column_stack([arrays[k].flat[rows] for k in columns.used]).astype(np.float64)
        bad = np.isinf(numbers)
        bad[:, : len(wanted.variables)] |= np.isnan(numbers[:, : len(wanted.variables)])
        if bad.any():
            row, k = np.argwhere(bad)[0]
            name = quote(columns.names[columns.used[k]])
            raise InputError(f"row {start + row + 1}: {name} is {numbers[row, k]}")
        yield Chunk(columns, numbers, [arrays[k].flat[rows].astype(str).tolist() for k in others])


def _split_complex(arrays: dict[str, np.ndarray], wanted: Wanted) -> dict[str, np.ndarray]:
    """A complex array psi as psi_re and psi_im, if the problem has complex fields."""
    if not any(name.endswith("_im") for name in wanted.fields):
        return arrays
    split: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        if array.dtype.kind == "c":
            split |= {f"{name}_re": array.real, f"{name}_im": array.imag}
        else:
            split[name] = array
    return split


def _as_columns(arrays: dict[str, np.ndarray], wanted: Wanted) -> tuple[Columns, list[np.ndarray]]:
    """From an array for each column, from one table, or from `x` [N, d] and `u` [N]."""
    d = len(wanted.variables)
    if len(arrays) == 1:
        (table,) = arrays.values()
        table = table[:, None] if table.ndim == 1 and d == 1 else table
        if table.ndim != 2 or not (columns := plain_columns(table.shape[1], wanted)):
            raise InputError(
                f"expected shape (N, {len(wanted.names)}) for {listed(wanted.names)}, "
                f"not {table.shape}"
            )
        return columns, list(table.T)
    if len(arrays) == 2 or not set(wanted.variables) <= match(list(arrays), wanted).keys():
        for name, table in arrays.items():
            if name.lower() in ("x", "points") and table.ndim == 2 and table.shape[1] == d:
                rest = {key: array for key, array in arrays.items() if key != name}
                arrays = dict(zip(wanted.variables, table.T, strict=True)) | rest
                break
    # A constant or a note that was saved beside the points cannot be their values.
    named = {k for columns in match(list(arrays), wanted).values() for k in columns}
    single = all(array.size == 1 for array in arrays.values())
    arrays = {
        name: array.reshape(-1) if array.size in array.shape else array
        for k, (name, array) in enumerate(arrays.items())
        if k in named
        or not wanted.fields
        or ((array.size > 1 or single) and array.dtype.kind not in "OSU")
    }
    return find_columns(list(arrays), wanted), list(arrays.values())


def _spread_grid(
    columns: Columns, arrays: list[np.ndarray], wanted: Wanted, stated: Sequence[str]
) -> tuple[Columns, list[np.ndarray]]:
    """If each variable is a vector of ticks or one number, repeats them to the values' shape."""
    ticks = {name: arrays[k] for name, k in zip(wanted.variables, columns.used, strict=False)}
    if any(array.ndim > 1 for array in ticks.values()):
        return columns, arrays
    lengths = {name: array.size for name, array in ticks.items() if array.size > 1}
    values = [arrays[k].squeeze() for k in columns.used[len(ticks) :] or columns.others]
    grids = [array.shape for array in values if sorted(array.shape) == sorted(lengths.values())]
    if len(lengths) > 1 and grids:
        shape = grids[0]
        axes, warnings = _axis_order(lengths, shape, wanted, stated)
        reading = f"a grid of {' x '.join(map(str, shape))} values along {listed(axes)}"
        columns = columns._replace(
            readings=[*columns.readings, reading], warnings=columns.warnings + warnings
        )
        along = dict(zip(axes, np.ix_(*(ticks[name] for name in axes)), strict=True))
    elif len(set(lengths.values())) == 1:  # a list of points, with some variables held fixed
        shape, along = (max(lengths.values()),), {}
    else:
        return columns, arrays
    arrays = [array.squeeze() for array in arrays]
    for (name, array), k in zip(ticks.items(), columns.used, strict=False):
        arrays[k] = np.broadcast_to(along.get(name, array), shape)
    return columns, arrays


def _axis_order(
    lengths: dict[str, int], shape: tuple[int, ...], wanted: Wanted, stated: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The variable along each axis of the values, and a warning if their lengths leave it open."""
    if stated:
        if sorted(stated) != sorted(lengths) or tuple(lengths[name] for name in stated) != shape:
            sizes = listed([f"{name} has {n}" for name, n in lengths.items()])
            raise InputError(f"axes: {listed(stated)} do not fit values of shape {shape}: {sizes}")
        return list(stated), []
    axes: list[str] = []
    for n in shape:
        axes.append(next(name for name in lengths if lengths[name] == n and name not in axes))
    if len(set(shape)) == len(shape):
        return axes, []
    how = wanted.how_to_set("axes", f"[{','.join(axes)}]")
    return axes, [
        f"the grid has axes of equal length, which are taken to run along {listed(axes)} in this "
        f"order; meshgrid swaps the first two. Confirm or correct that with {how}"
    ]
