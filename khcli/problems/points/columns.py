"""Which column of a point file is which variable."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from khcli.errors import InputError
from khcli.problems.symbolic.syntax import normalize
from khcli.text import quote

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")
_LABELS = ("", "id", "index", "n", "no", "node", "point", "row", "label", "name", "unnamed: 0")


class Columns(NamedTuple):
    """names:  of all columns; a variable's column has the variable's own name
    used:   the column of each variable, then that of the values if they were asked for
    others: the remaining columns
    """

    names: list[str]
    used: list[int]
    others: list[int]


class Chunk(NamedTuple):
    columns: Columns
    numbers: np.ndarray  # [n, len(columns.used)], finite
    others: list[list[str]]  # for each of columns.others, its n cells as text


def _bare(name: str) -> str:
    """A column's name without its unit: x (m), x [m] and x/m are x; x[1] and x_1 are x1."""
    name = re.sub(r"^(\w)(?:\[(\d+)\]|_(\d+)\b)", r"\1\2\3", name.strip())
    return normalize(_UNIT.sub("", name).split("/")[0])


_READINGS: tuple[Callable[[str], str], ...] = (  # the strictest first: t and T may both be there
    str.strip,
    _bare,
    lambda name: _bare(name).lower(),
    lambda name: re.split(r"[\s_,-]", _bare(name).lower())[0],  # x_mm, x in mm
)


def match(header: Sequence[str], wanted: Sequence[str]) -> dict[str, list[int]]:
    """The columns that may be each wanted name, for those that have any."""
    found: dict[str, list[int]] = {}
    for level, reading in enumerate(_READINGS):
        taken = {k for columns in found.values() for k in columns}
        read: dict[str, list[int]] = {}
        for k, name in enumerate(header):
            if k not in taken:
                read.setdefault(reading(name), []).append(k)
        for name in wanted:
            # Time is often spelt out, and then a column T is a temperature.
            spellings = [name] if level < 2 else [*["time"] * (name == "t"), name.lower()]
            for spelling in spellings:
                if name not in found and spelling in read:
                    found[name] = read.pop(spelling)
    return found


def find_columns(header: Sequence[str], variables: Sequence[str], values: bool) -> Columns:
    """The columns by their names. The values are in `u`, or else in the only other column."""
    found = match(header, [*variables, *["u"] * values])
    shown = quote(", ".join(header))
    for name in variables:
        if name not in found:
            raise InputError(f"has no column '{name}'; its columns are {shown}")
    for name, columns in found.items():
        if len(columns) > 1:
            raise InputError(f"has {len(columns)} columns for '{name}' among {shown}; keep one")
    used = [found[name][0] for name in variables]
    others = [k for k in range(len(header)) if k not in used]
    if values:
        candidates = found.get("u") or [k for k in others if header[k].lower() not in _LABELS]
        if len(candidates) != 1:
            raise InputError(f"name the column of values 'u'; its columns are {shown}")
        used += candidates
        others.remove(candidates[0])
    names = list(header)
    for name, k in zip(variables, used, strict=False):
        names[k] = name
    return Columns(names, used, others)


def plain_columns(count: int, variables: Sequence[str], values: bool) -> Columns | None:
    """Columns without names: the variables in order, then u. None if the count does not fit."""
    d = len(variables)
    if not d + values <= count <= d + 1:
        return None
    return Columns(
        [*variables, "u"][:count], list(range(d + values)), list(range(d + values, count))
    )
