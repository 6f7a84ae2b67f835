"""Which column of a point file is which variable or field, and how to tell the user."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from khcli.errors import InputError
from khcli.problems.points.wanted import Wanted
from khcli.problems.symbolic.syntax import normalize
from khcli.text import listed, quote

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])")
_UNIT_WORD = re.compile(
    r"[\s_,-]+(in\s.*|[kcmμun]?m|[mμun]?s|sec|min|h|in|ft|deg|rad|°?[kc]|k?pa)$"
)
_NUMBERED_AXIS = re.compile(r"(?:points|coordinates)[:_ ]([012])")  # ParaView
_NAMED_AXIS = re.compile(  # Fluent's x-coordinate, Tecplot's CoordinateX
    r"([xyz])[\s_-]?(?:coord(?:inate)?|pos(?:ition)?)"
    r"|(?:coord(?:inate)?|pos(?:ition)?|points)[\s_:-]?([xyz])"
)
_PART = re.compile(  # COMSOL's real(u) and imag(u), or u_real and u.imag
    r"(?i:(re|im)(?:al|ag)?)\s*\((\w+)\).*|(\w+?)[_. ](?i:(re|im)(?:al|ag)?)\b.*"
)
_SHOWN = 20  # columns in a message
_LABEL = re.compile(
    r"|id|index|n|no|row|label|name|unnamed: 0|(node|point|cell)[\s_]?(number|id)?|vtk\w+"
    r"|arc_length"
)


class Columns(NamedTuple):
    """names:    of all columns; a variable's column has the variable's own name
    used:     the column of each variable, then that of each of `fields`; a column of complex
              numbers is there twice, for its real part and then its imaginary part
    others:   the remaining columns
    fields:   the wanted fields that the file has
    readings: which column became what, in words
    warnings: the choices that may well be wrong
    """

    names: list[str]
    used: list[int]
    others: list[int]
    fields: list[str]
    readings: list[str]
    warnings: list[str]

    @property
    def parts(self) -> list[str]:
        """For each of `used`: "real" or "imag" if it is a part of a complex column, or else ""."""
        pairs = [k for k, after in pairwise(self.used) if k == after]
        return [
            "" if k not in pairs else "imag" if k == before else "real"
            for before, k in pairwise([-1, *self.used])
        ]


class Chunk(NamedTuple):
    columns: Columns
    numbers: np.ndarray  # [n, len(columns.used)]; finite, but a field's value may be NaN
    others: list[list[str]]  # for each of columns.others, its n cells as text


def _bare(name: str) -> str:
    """A column's name without its unit: x (m), x [m] and x/m are x; x[1] and x_1 are x1."""
    name = re.sub(r"^(\w)(?:\[(\d+)\]|_(\d+)\b)", r"\1\2\3", name.strip().removeprefix("% "))
    return normalize(_UNIT.sub("", name).split("/")[0].split("@")[0])


def _caseless(name: str) -> str:
    return _bare(name).lower()


def plain_name(name: str) -> str:
    """x_mm and 'x in mm' are x."""
    return _UNIT_WORD.sub("", _caseless(name))


def axis_of(name: str) -> str | None:
    """x, y or z, if this is some program's name for that coordinate."""
    name = plain_name(name)
    if numbered := _NUMBERED_AXIS.fullmatch(name):
        return "xyz"[int(numbered[1])]
    named = _NAMED_AXIS.fullmatch(name)
    return (named[1] or named[2]) if named else None


def _complex_part(name: str) -> str | None:
    """u_re or u_im, if this is some program's name for that part."""
    part = _PART.fullmatch(name.strip())
    return f"{part[2] or part[3]}_{part[1] or part[4]}".lower() if part else None


def _first_word(name: str) -> str:
    return re.split(r"[\s_,-]", _caseless(name))[0]


_READINGS: tuple[
    Callable[[str], str | None], ...
] = (  # the strictest first: t and T may both occur
    str.strip,
    _bare,
    _caseless,
    plain_name,
    axis_of,
    _complex_part,
    _first_word,
)


def _spellings(name: str, reading: Callable[[str], str | None], wanted: Wanted) -> list[str]:
    """What a column's name must read as, to be taken for `name`."""
    if reading in (str.strip, _bare):
        return [name]
    if reading in (axis_of, _first_word) and name in wanted.fields:
        return []  # u_err and u_x are not u
    if reading is axis_of:
        return [{"x1": "x", "x2": "y", "x3": "z"}.get(name, name.lower())]
    # Time is often spelt out, and then a column T is a temperature.
    return [*["time"] * (name == wanted.time), name.lower()]


def _chosen(header: Sequence[str], column: str | int) -> list[int]:
    if isinstance(column, int):
        return [column - 1] if column <= len(header) else []
    if same := [k for k, name in enumerate(header) if name.split() == column.split()]:
        return same
    return [k for k, name in enumerate(header) if _caseless(name) == column.strip().lower()]


def match(header: Sequence[str], wanted: Wanted) -> dict[str, list[int]]:
    """The columns that may be each wanted name, for those that have any."""
    found = {name: _chosen(header, column) for name, column in wanted.columns.items()}
    for reading in _READINGS:
        if found.keys() >= set(wanted.names):
            break
        taken = {k for columns in found.values() for k in columns}
        read: dict[str | None, list[int]] = {}
        for k, name in enumerate(header):
            if k not in taken:
                read.setdefault(reading(name), []).append(k)
        for name in wanted.names:
            for spelling in _spellings(name, reading, wanted):
                if name not in found and spelling in read:
                    found[name] = read.pop(spelling)
    return {name: columns for name, columns in found.items() if columns}


def find_columns(header: Sequence[str], wanted: Wanted) -> Columns:
    """The columns by their names. A complex field whose parts have none is in one column."""
    found = match(header, wanted) if wanted.complex else {}
    whole = [
        name
        for name in wanted.complex
        if name in wanted.columns or found.get(f"{name}_re") == found.get(f"{name}_im")
    ]
    return _with_parts(_by_name(header, wanted.joined(whole)), wanted)


def _with_parts(columns: Columns, wanted: Wanted) -> Columns:
    """With each complex field as its two parts, which share its column."""
    d = len(wanted.variables)
    sources = {
        part: k
        for name, k in zip(columns.fields, columns.used[d:], strict=True)
        for part in ([f"{name}_re", f"{name}_im"] if name in wanted.complex else [name])
    }
    return columns._replace(used=[*columns.used[:d], *sources.values()], fields=list(sources))


def _by_name(header: Sequence[str], wanted: Wanted) -> Columns:
    """A single field that no column is named for is in the only one left."""
    found, everything = match(header, wanted), _quoted(header)
    for name, column in wanted.columns.items():
        if name not in found:
            raise InputError(f"has no column {quote(column)}; its columns are {everything}")
    for name in wanted.variables:
        if name not in found:
            raise InputError(
                f"has no column '{name}'; its columns are {everything}. "
                f"If one of them is {name}, say so: {wanted.how_to_choose(name)}"
            )
    owners: dict[int, str] = {}
    for name, (k, *more) in found.items():
        if more:
            raise InputError(
                f"has {1 + len(more)} columns for '{name}': "
                f"{_quoted([header[j] for j in found[name]])}. "
                f"Choose one by its name or number: {wanted.how_to_choose(name)}"
            )
        if owners.setdefault(k, name) != name:
            raise InputError(
                f"columns: {_quoted([header[k]])} is given for both {owners[k]} and {name}"
            )
    source = {name: found[name][0] for name in wanted.names if name in found}
    if wanted.fields and source.keys().isdisjoint(wanted.fields):
        source[wanted.fields[0]] = _only_column_left(header, source, wanted)

    others = [k for k in range(len(header)) if k not in source.values()]
    names = list(header)
    for name in wanted.variables:
        names[source[name]] = name
    fields = [name for name in wanted.fields if name in source]
    reading = listed([f"{name} from {_quoted([header[k]])}" for name, k in source.items()], _SHOWN)
    if missing := [name for name in wanted.fields if name not in source]:
        reading += f"; no column for {listed(missing)}"
    if others and wanted.fields:
        reading += f"; not used: {_quoted([header[k] for k in others])}"
    warnings = [
        f"the column {_quoted([header[k]])} is taken for {doubt}. "
        f"Confirm or correct that with {wanted.how_to_choose(name)}"
        for name, k in source.items()
        if name not in wanted.columns and (doubt := _doubt(name, header[k], wanted))
    ]
    return Columns(names, list(source.values()), others, fields, [reading], warnings)


def _only_column_left(header: Sequence[str], source: dict[str, int], wanted: Wanted) -> int:
    left = [
        k
        for k, name in enumerate(header)
        if k not in source.values() and not _LABEL.fullmatch(name.lower()) and not axis_of(name)
    ]
    if len(left) == len(wanted.fields) == 1:
        return left[0]
    if not left:
        taken = listed([f"{_quoted([header[k]])} is {name}" for name, k in source.items()])
        raise InputError(f"has no column left for the values of {listed(wanted.fields)}: {taken}")
    raise InputError(
        f"has no column {' or '.join(map(quote, wanted.fields))}, and the values may be in "
        f"{_quoted([header[k] for k in left])}. Say which: {wanted.how_to_choose(wanted.fields[0])}"
    )


def _doubt(name: str, column: str, wanted: Wanted) -> str | None:
    """What a column is taken for, and why that may be wrong; None if there is no such reason."""
    plain = plain_name(column)
    if name == wanted.time == "t" and column.strip().startswith("T") and plain == "t":
        return "time, though it may be a temperature"
    if _complex_part(column) == name.lower():
        return None
    if plain == name.lower() or _bare(column) == name or column.strip() == name:
        return None
    if name in wanted.fields:
        if plain in ("x", "y", "z", "time") or _bare(column) == "t":
            return f"the values of {name}, though it may be a coordinate"
        if re.search(r"(\b|_)(err(or)?|std|sigma)(\b|_)", plain):
            return f"the values of {name}, though it may be their error"
    elif plain != "time" and not axis_of(column):
        return f"{name}, by its first word alone"
    return None


def plain_columns(count: int, wanted: Wanted) -> Columns | None:
    """Columns without names: the variables in order, then the fields. None if they do not fit."""
    if wanted.columns:
        numbered = [wanted.columns.get(name) for name in wanted.variables]
        if not all(isinstance(k, int) for k in (*numbered, *wanted.columns.values())):
            raise InputError(
                "has no header with the names in `columns`. For a file without a header, "
                "give every variable's column by its number, from 1"
            )
        if any(int(k) > count for k in wanted.columns.values()):
            return None
        return find_columns([f"column {k + 1}" for k in range(count)], wanted)
    used, d = len(wanted.names), len(wanted.variables)
    if wanted.complex and count == used - len(wanted.complex):
        joined = plain_columns(count, wanted.joined(wanted.complex))
        return joined and _with_parts(joined, wanted)
    if not used <= count <= max(used, d + 1):
        return None
    names = [*wanted.variables, *(wanted.fields or ["u"])][:count]
    reading = f"no header, so the columns are {listed(wanted.names)} in this order"
    others = list(range(used, count))
    return Columns(names, list(range(used)), others, list(wanted.fields), [reading], [])


def _quoted(names: Sequence[str]) -> str:
    """Column names for a message. A byte of a legacy encoding shows as U+FFFD."""
    return listed([quote(re.sub("[\udc80-\udcff]", "\ufffd", name)) for name in names], _SHOWN)
