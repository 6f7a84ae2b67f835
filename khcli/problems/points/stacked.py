"""Arrays that hold several columns: the points as [N, d], or the fields as [N, F].

Such an array `X` becomes the arrays `X[1]`, `X[2]`, ..., by which `columns` can name them too.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from khcli.errors import InputError
from khcli.problems.points.columns import match
from khcli.problems.points.wanted import Wanted
from khcli.text import listed, quote

Arrays = dict[str, np.ndarray]
NUMERIC = "fiuc"  # NumPy's kinds of numbers
_POINTS = re.compile(r"(x|xy|xyz|xt|points?|pts|coord\w*|pos\w*|nodes|vertices|inputs?)(_.*)?")
_COLUMN = re.compile(r"(.+)\[\d+\]")
_MOST_PERMUTED = 4  # variables whose order an array's name may spell, as `tx` does


class _Stack(NamedTuple):
    """The array `name` has a column for each of `holds` along `axis`, its last or its first."""

    name: str
    axis: int
    holds: Sequence[str]


def unstack(arrays: Arrays, wanted: Wanted) -> tuple[Arrays, Wanted, list[str]]:
    """The arrays with the stacked ones split, `wanted` with their columns chosen, and warnings."""
    warnings = []
    for column in wanted.columns.values():
        if (part := _COLUMN.fullmatch(str(column))) and np.ndim(arrays.get(part[1], 0)) > 1:
            shape = arrays[part[1]].shape  # it has more points than columns
            arrays = _split(arrays, part[1], 0 if shape[0] < shape[-1] else -1)
    for find in (_stacked_points, _stacked_values):
        if stack := find(arrays, wanted):
            name, axis, holds = stack
            if arrays[name].shape == (len(holds),) * 2 and len(holds) > 1:
                warnings.append(
                    f"{quote(name)} is square, and is taken to have a row for each point"
                )
            others = {key: column for key, column in wanted.columns.items() if column != name}
            chosen = {key: f"{name}[{k}]" for k, key in enumerate(holds, 1)}
            arrays, wanted = _split(arrays, name, axis), replace(wanted, columns=chosen | others)
    return arrays, wanted, warnings


def is_vector(array: np.ndarray) -> bool:
    return array.squeeze().ndim <= 1


def _split(arrays: Arrays, name: str, axis: int) -> Arrays:
    split: Arrays = {}
    for key, array in arrays.items():
        if key == name:
            split |= {f"{key}[{k}]": part for k, part in enumerate(np.moveaxis(array, axis, 0), 1)}
        else:
            split[key] = array
    return split


def _named(arrays: Arrays, wanted: Wanted) -> dict[str, str]:
    """The array that is named for each variable or field, for those that have one."""
    names = list(arrays)
    whole = match(names, wanted.joined(wanted.complex))
    found = {key: whole[key] for key in wanted.complex if key in whole} | match(names, wanted)
    return {key: names[ks[0]] for key, ks in found.items()}


def _stacked_points(arrays: Arrays, wanted: Wanted) -> _Stack | None:
    variables, named = wanted.variables, _named(arrays, wanted)
    own = {key: named[key] for key in variables if key in named}
    if len(set(own.values())) == len(variables) and _are_coordinates(arrays, list(own.values())):
        return None
    # Time, and the variables after the last one in the stack, may have vectors of their own.
    rest = [key for key in variables if key not in own or not is_vector(arrays[own[key]])]
    before = variables[: variables.index(rest[-1])] if rest else []
    may_be_partial = len(rest) > 1 and all(key in rest or key == wanted.time for key in before)
    chosen = [wanted.columns.get(key) for key in variables]
    valued = [name for key, name in named.items() if key not in variables]

    def is_usual(name: str) -> bool:
        return bool(_POINTS.fullmatch(name.lower())) or name == own.get(variables[0])

    stacks = [
        _Stack(name, axis, _spelt_order(name, holds))
        for name, array in arrays.items()
        if array.ndim > 1 and array.dtype.kind in NUMERIC and name not in valued
        # Beside a vector x, an array of another name is more likely the values on a grid.
        if is_usual(name) or variables[0] not in own
        for axis in ((-1,) if is_vector(array) else (-1, 0))
        for holds in ([variables, rest] if may_be_partial and rest != [*variables] else [variables])
        if array.shape[axis] == len(holds)
    ]

    def has_values(stack: _Stack) -> bool:
        rows = arrays[stack.name].size // len(stack.holds)
        return any(rows in array.shape for name, array in arrays.items() if name != stack.name)

    tests = [lambda stack: stack.name in chosen, lambda stack: is_usual(stack.name), has_values]
    return _best(stacks, tests, "points", wanted)


def _are_coordinates(arrays: Arrays, names: list[str]) -> bool:
    """Whether these arrays, one for each variable, are vectors or the coordinates of one mesh."""
    own = [arrays[name] for name in names]
    if all(map(is_vector, own)) or len(own) == 1:
        return True
    if len({array.shape for array in own if array.size > 1}) > 1:
        return False
    first = next(array for array in own if array.size > 1)
    if first.ndim > 2 or first.shape[1] != len(own):
        return True
    # X [N, 2] beside Y [N, 2] may also be the points and two fields.
    is_grid = (first == first[:1]).all() or (first == first[:, :1]).all()
    return bool(is_grid) or sum(array.shape == first.shape for array in arrays.values()) > len(own)


def _spelt_order(name: str, holds: Sequence[str]) -> Sequence[str]:
    """The order of the variables in a name such as `tx` or `yx_test`, or else their own."""
    orders = permutations(holds) if len(holds) <= _MOST_PERMUTED else ()
    word = name.lower().partition("_")[0]
    return next((order for order in orders if "".join(order).lower() == word), holds)


def _stacked_values(arrays: Arrays, wanted: Wanted) -> _Stack | None:
    named = _named(arrays, wanted)
    if len(wanted.fields) < 2 or not set(wanted.variables) <= named.keys():
        return None
    points = [named[key] for key in wanted.variables]
    shapes = [arrays[name].squeeze().shape for name in points]
    ticks = sorted(n for shape in shapes for n in shape)

    def fits(shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape has one value for each point, of a list or a grid."""
        shape = tuple(n for n in shape if n != 1)
        return shape == max(shapes, key=len) or sorted(shape) == ticks

    single = {key for key, name in named.items() if fits(arrays[name].shape)}
    lacking = [key for key in wanted.fields if not single & {key, wanted.whole_of(key)}]
    for_lacking = [named.get(name) for key in lacking for name in (key, wanted.whole_of(key))]
    whole = list(dict.fromkeys(map(wanted.whole_of, lacking)))
    stacks = [
        _Stack(name, axis, holds)
        for name, array in arrays.items()
        if array.ndim > 1 and array.dtype.kind in NUMERIC and name not in points
        # Where some fields have arrays of their own, only its name tells that it has the others.
        if name in for_lacking or len(lacking) == len(wanted.fields)
        for holds in [whole if array.dtype.kind == "c" else lacking]
        for axis, rows in ((-1, array.shape[:-1]), (0, array.shape[1:]))
        if array.shape[axis] == len(holds) > 1 and fits(rows) and not fits(array.shape)
    ]
    return _best(stacks, [lambda stack: stack.name in for_lacking], "values", wanted)


def _best(
    stacks: list[_Stack], tests: Sequence[Callable[[_Stack], bool]], what: str, wanted: Wanted
) -> _Stack | None:
    """The one array that the tests prefer, each breaking the ties that those before it leave."""
    for test in (*tests, lambda stack: stack.axis == -1):
        stacks = list(filter(test, stacks)) or stacks
    if len(stacks) > 1:
        raise InputError(
            f"the {what} may be in {listed([quote(stack.name) for stack in stacks])}. "
            f"Say which: {wanted.how_to_choose(stacks[0].holds[0])}"
        )
    return stacks[0] if stacks else None
