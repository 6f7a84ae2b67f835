"""Point files of arrays: one table, an array for each column, or values on a grid."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from khcli.errors import InputError
from khcli.problems.points.archives import load_arrays
from khcli.problems.points.columns import Chunk, Columns, find_columns, match, plain_columns
from khcli.problems.points.stacked import NUMERIC, Arrays, is_vector, unstack
from khcli.problems.points.unused import telling
from khcli.problems.points.wanted import Wanted
from khcli.text import listed, quote

AXES = "u_axes"  # the array in which `khorder export` names the axes of its grid


def read_arrays(path: Path, wanted: Wanted, cells: int) -> Iterator[Chunk]:
    named, unread = load_arrays(path)
    stated_axes = named.pop(AXES, np.array([])).astype(str).ravel().tolist()
    notes = [f"not read, being no plain arrays: {listed([*map(quote, unread)])}"] * bool(unread)
    try:
        columns, arrays = _as_columns(named, wanted)
    except InputError as error:
        raise InputError("; ".join([str(error), *notes])) from None
    for k, part in zip(columns.used, columns.parts, strict=True):
        if arrays[k].dtype.kind not in NUMERIC:
            raise InputError(f"{quote(columns.names[k])} must hold numbers")
        if not part and arrays[k].dtype.kind == "c" and np.nan_to_num(arrays[k].imag).any():
            raise InputError(f"{quote(columns.names[k])} must hold real numbers, and is complex")
    columns, arrays = _spread_grid(columns, arrays, wanted, wanted.axes or stated_axes)
    shape = arrays[columns.used[0]].shape
    if any(arrays[k].shape != shape for k in columns.used):
        used = dict.fromkeys(columns.used)
        shapes = listed([f"{columns.names[k]} {arrays[k].shape}" for k in used])
        wide = [columns.names[k] for k in used if arrays[k].shape[:-1] == shape]
        hint = f". `columns` names one column of an array as '{wide[0]}[1]'" if wide else ""
        raise InputError(f"the arrays must have one shape or form a grid, and have {shapes}{hint}")
    count = arrays[columns.used[0]].size
    wanted.check_rows(count)

    needed = telling(columns) if wanted.fields else columns.others
    others = [k for k in needed if arrays[k].shape == shape]
    columns = columns._replace(others=others, readings=[*columns.readings, *notes])
    step = max(1, cells // (len(columns.used) + len(others)))
    sources = [
        getattr(arrays[k], part or "real")
        for k, part in zip(columns.used, columns.parts, strict=True)
    ]
    for start in range(0, count, step):
        rows = slice(start, start + step)
        numbers = np.column_stack([source.flat[rows] for source in sources]).astype(np.float64)
        bad = np.isinf(numbers)
        bad[:, : len(wanted.variables)] |= np.isnan(numbers[:, : len(wanted.variables)])
        if bad.any():
            row, k = np.argwhere(bad)[0]
            name = quote(columns.names[columns.used[k]])
            raise InputError(f"row {start + row + 1}: {name} is {numbers[row, k]}")
        yield Chunk(columns, numbers, [arrays[k].flat[rows].astype(str).tolist() for k in others])


def _as_columns(arrays: Arrays, wanted: Wanted) -> tuple[Columns, list[np.ndarray]]:
    """From one table, or from arrays of which each has one column or several."""
    large = [name for name, array in arrays.items() if array.size > 1]
    small = [name for name in arrays if name not in large]  # constants and notes
    is_table = len(large) == 1 and not is_vector(arrays[large[0]]) and not match(small, wanted)
    by_name = any(isinstance(column, str) for column in wanted.columns.values())
    if "" in arrays or ((is_table or len(arrays) == 1) and not by_name):
        return _from_table(arrays[(large or small)[0]], wanted)
    arrays, wanted, warnings = unstack(arrays, wanted)
    # A constant or a note that was saved beside the points cannot be their values.
    named = {k for columns in match(list(arrays), wanted).values() for k in columns}
    single = all(array.size == 1 for array in arrays.values())
    arrays = {
        name: array.reshape(-1) if is_vector(array) else array
        for k, (name, array) in enumerate(arrays.items())
        if k in named
        or not wanted.fields
        or ((array.size > 1 or single) and array.dtype.kind not in "OSU")
    }
    columns = find_columns(list(arrays), wanted)
    return columns._replace(warnings=columns.warnings + warnings), list(arrays.values())


def _from_table(table: np.ndarray, wanted: Wanted) -> tuple[Columns, list[np.ndarray]]:
    table = table[:, None] if table.ndim == 1 and len(wanted.variables) == 1 else table
    if table.ndim != 2 or not (columns := plain_columns(table.shape[1], wanted)):
        raise InputError(
            f"expected shape (N, {len(wanted.names)}) for {listed(wanted.names)}, not {table.shape}"
        )
    return columns, list(table.T)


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
