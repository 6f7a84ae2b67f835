"""Tables with a column for each time, as COMSOL writes them: 'u (K) @ t=0.5', 'u (K) @ t=1'."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from khcli.errors import InputError
from khcli.problems.points.columns import match
from khcli.problems.points.wanted import Wanted
from khcli.text import counted, listed, quote

_SETTING = re.compile(r"(\w+)\s*=\s*([-+]?[0-9.]+(?:,[0-9]+)?(?:[eE][-+]?[0-9]+)?)")


class Series(NamedTuple):
    """How one wide row becomes several rows of an ordinary table.

    header: of that table: the shared columns, then `varied`, then each quantity once
    varied: the variables whose values stand in the file's header
    rows:   for each row, each of its cells: a column of the wide row, or a value from the header
    """

    header: list[str]
    varied: list[str]
    rows: list[list[int | str]]

    def stack(self, cells: list[str]) -> list[list[str]]:
        return [[cells[k] if isinstance(k, int) else k for k in row] for row in self.rows]

    @property
    def reading(self) -> str:
        points, varied = counted(len(self.rows), "point"), listed(self.varied)
        return f"each row is {points}, with {varied} from the '@' in the header"


def is_stamped(name: str) -> bool:
    return bool(_SETTING.search(name.partition("@")[2]))


def find_series(header: Sequence[str], wanted: Wanted) -> Series | None:
    """The series, if a variable that has no column is given a value after an '@'."""
    shared = [k for k, name in enumerate(header) if not is_stamped(name)]
    if len(shared) == len(header):
        return None
    present = match([header[k] for k in shared], wanted)
    absent = {name: name for name in wanted.variables if name not in present}
    if wanted.time in absent:
        absent = dict.fromkeys(("t", "time", "Time"), wanted.time) | absent

    groups: dict[tuple[tuple[str, str], ...], dict[str, int]] = {}
    for k in (k for k in range(len(header)) if k not in shared):
        quantity, _, stamp = header[k].partition("@")
        settings = _SETTING.findall(stamp)
        values = tuple((absent[key], value) for key, value in settings if key in absent)
        rest = ", ".join(f"{key}={value}" for key, value in settings if key not in absent)
        name = quantity.strip() + (f" @ {rest}" if rest else "")
        if groups.setdefault(values, {}).setdefault(name, k) != k and values:
            raise InputError(f"has the column {quote(header[k])} twice")
    if not any(groups):
        return None
    (first, quantities), *_ = groups.items()
    varied = [name for name, _ in first]
    for values, group in groups.items():
        if [name for name, _ in values] != varied or group.keys() != quantities.keys():
            odd = quote(header[next(iter(group.values()))])
            raise InputError(
                f"the columns with '@' must list the same quantities each time; see {odd}"
            )
    rows: list[list[int | str]] = [
        [*shared, *(value for _, value in values), *(group[name] for name in quantities)]
        for values, group in groups.items()
    ]
    return Series([*(header[k] for k in shared), *varied, *quantities], varied, rows)
