"""The names that users may choose, and how a name such as T_xx is read as a derivative."""

from collections.abc import Mapping

from khcli import limits
from khcli.errors import InputError
from khcli.problems.symbolic.calculus import Space
from khcli.problems.symbolic.syntax import NAME, normalize
from khcli.text import quote

NORMAL = -1  # in place of an axis: along the outward normal


def check_name(name: str) -> str:
    """A name that a user may give to a variable, an unknown, a region or a definition."""
    name = normalize(name)
    if not NAME.fullmatch(name):
        raise InputError(f"{quote(name)} is not a name: use letters, digits and _")
    if name in ("auto", "and", "or"):
        raise InputError(f"the name '{name}' is reserved; choose another")
    return name


def check_free(name: str, space: Space) -> str:
    """A name that does not hide an unknown, a derivative of one, or the imaginary unit."""
    if name == "i" and space.complex:
        raise InputError("the name 'i' is reserved: with `complex` it is the imaginary unit")
    if readings(name, space) or name in space.fields:
        raise InputError(
            f"the name '{name}' is reserved for an unknown or its derivative; choose another"
        )
    return name


def readings(name: str, space: Space) -> list[tuple[int, tuple[int, ...]]]:
    """Every way to read a name as one of the user's unknowns, by its index, along some axes."""
    found: list[tuple[int, tuple[int, ...]]] = []
    for index, unknown in enumerate(space.declared):
        if name == unknown:
            found.append((index, ()))
        elif name.startswith(f"{unknown}_"):
            found += [(index, axes) for axes in subscripts(name[len(unknown) + 1 :], space)]
    return found


def subscripts(text: str, space: Space, most: int = limits.ORDER) -> list[tuple[int, ...]]:
    """Every way to read `text` as up to `most` variables in a row; failing that, with normals."""
    axes = space.axis_named
    return _spellings(text, axes, most) or _spellings(text, {"n": NORMAL} | axes, most)


def _spellings(text: str, axes: Mapping[str, int], most: int) -> list[tuple[int, ...]]:
    found: list[tuple[int, ...]] = []
    starts = [text[:k] for k in range(1, len(text) + 1) if most and text[:k] in axes]
    for axis, name in sorted((axes[name], name) for name in starts):
        if text == name:
            found.append((axis,))
        else:
            found += [(axis, *rest) for rest in _spellings(text[len(name) :], axes, most - 1)]
    return found
