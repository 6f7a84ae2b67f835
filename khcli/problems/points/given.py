"""The point file that a key of a problem names, read and narrowed to the domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from khcli.config.problem_file import point_file
from khcli.errors import InputError, suggest
from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.points.deviations import deviation_names, read_weighted
from khcli.problems.points.pointfiles import read_table
from khcli.problems.points.wanted import Wanted
from khcli.text import quote

KEYS = ("file", "columns", "sheet", "axes")


@dataclass(frozen=True)
class Given:
    points: Points
    readings: list[str]  # which column became what
    warnings: list[str]
    deviations: Tensor | None = None  # shaped like the values


def read_given(
    entry: Any,
    base: Path,
    variables: Sequence[str],
    domain: Domain,
    fields: Sequence[str] = ("u",),
    weighted: bool = False,
) -> Given:
    """The values are [N] for one field. For several they are [N, F], and NaN where not given.

    If they may be `weighted`, columns of their standard deviations are read too.
    """
    time = None if domain.time is None else variables[domain.time]
    extra = deviation_names(fields) if weighted else []
    path, wanted = read_entry(entry, base, variables, [*fields, *extra], time)
    table, deviations = (
        read_weighted(path, wanted, fields) if weighted else (read_table(path, wanted), None)
    )
    x = torch.from_numpy(table.x)
    values = torch.from_numpy(table.values if len(fields) > 1 else table.values[:, 0])
    inside = domain.contains(x)
    if not inside.any():
        raise InputError("all points lie outside the domain; check their units and columns")
    warnings = list(table.warnings)
    if outside := int((~inside).sum()):
        warnings.append(
            f"{outside:,} of {len(x):,} points lie outside the domain, and are left out"
        )
    reading = f"{path.name}: {'; '.join(table.readings)}"
    stated = None if deviations is None else torch.from_numpy(deviations).view_as(values)[inside]
    return Given(Points(x[inside], values=values[inside]), [reading], warnings, stated)


def read_entry(
    entry: Any, base: Path, variables: Sequence[str], fields: Sequence[str], time: str | None
) -> tuple[Path, Wanted]:
    """From a path, or from {file: PATH} with any of the other KEYS."""
    stated = entry if isinstance(entry, dict) else {"file": entry}
    for key in stated:
        if key not in KEYS:
            hint = "put it under `columns`" if key in (*variables, *fields) else None
            raise InputError(f"unknown key {quote(key)}; {hint or suggest(str(key), KEYS)}")
    file, columns, sheet, axes = map(stated.get, KEYS)
    if not isinstance(file, str):
        raise InputError(
            f"expected the path of a point file or {{file: PATH}}, and found {quote(entry)}"
        )
    if not isinstance(columns, dict | None):
        example = f"{{{variables[0]}: NAME}}"
        raise InputError(f"columns: expected a map such as {example}, and found {quote(columns)}")
    if not isinstance(axes, list | None):
        raise InputError(f"axes: expected a list of variables, and found {quote(axes)}")
    sheet = None if sheet is None else str(sheet)
    wanted = Wanted(variables, fields, time, columns or {}, sheet, [str(a) for a in axes or ()])
    return point_file(file, base), wanted
