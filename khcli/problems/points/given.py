"""The point file that a key of a problem names, read and narrowed to the domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from khcli.config.problem_file import point_file
from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.points.pointfiles import read_values
from khcli.text import quote


@dataclass(frozen=True)
class Given:
    points: Points
    readings: list[str]  # which column became what
    warnings: list[str]


def read_given(entry: Any, base: Path, variables: Sequence[str], domain: Domain) -> Given:
    if not isinstance(entry, str):
        raise InputError(f"expected the path of a point file, and found {quote(entry)}")
    x, values = map(torch.from_numpy, read_values(point_file(entry, base), variables))
    inside = domain.contains(x)
    if not inside.any():
        raise InputError("all points lie outside the domain; check their units and columns")
    warnings = []
    if outside := int((~inside).sum()):
        warnings.append(
            f"{outside:,} of {len(x):,} points lie outside the domain, and are left out"
        )
    return Given(Points(x[inside], values=values[inside]), [], warnings)
