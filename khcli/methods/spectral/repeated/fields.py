"""Several solutions on one mesh, as the studies see them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from khcli.methods.spectral.basis import along_axes
from khcli.methods.spectral.cells import Mesh
from khcli.methods.spectral.model import as_model
from khcli.methods.spectral.newton import Guess
from khcli.methods.spectral.repeated.series import packed, stacked
from khcli.methods.spectral.window import evaluator
from khcli.models.piecewise import Cell, Piecewise
from khcli.models.solution import Solution
from khcli.problems.domains.domain import Domain
from khcli.studies.forward import Fields, Function

GIVEN_DEGREE = {1: 40, 2: 24, 3: 12}  # at least, to hold a given field, by the number of variables


@dataclass(frozen=True, eq=False)
class MeshFields(Fields):
    """rows: [K, n], the coefficients of each set."""

    domain: Domain
    mesh: Mesh
    rows: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    @cached_property
    def series(self) -> Piecewise:
        """With K·F fields."""
        cells = [cell for window in self.mesh for cell in window]
        return stacked(cells, self.rows, len(self.domain.regions))

    @property
    def windows(self) -> list[Piecewise]:
        sizes = [self.series.fields * sum(cell.size for cell in cells) for cells in self.mesh]
        parts = zip(self.mesh, self.series.coefficients.split(sizes), strict=True)
        return [Piecewise(cells, own, self.series.regions) for cells, own in parts]

    @property
    def as_guess(self) -> Guess:
        return evaluator(self.domain, self.series)

    def at(self, x: Tensor) -> Tensor:
        return self.as_guess(x, [(0,) * x.shape[1]])[:, 0].unflatten(0, (len(self), -1))

    def mixed(self, amounts: Tensor) -> "MeshFields":
        used = amounts.any(0)  # most often, one set is picked from many
        return replace(self, rows=amounts[:, used] @ self.rows[used])

    def joined(self, others: Sequence[Fields]) -> "MeshFields":
        return replace(self, rows=torch.cat([self.rows, *(on_mesh(each).rows for each in others)]))

    def model(self, given: dict[int, Function] | None = None, **options: Any) -> Solution:
        series = _with_given(self.series, given) if given else self.series
        return as_model(self.domain, series, **options)

    def stored(self) -> dict[str, Any]:
        return {"mesh": list(map(packed, self.mesh)), "rows": self.rows}


def on_mesh(fields: Fields) -> MeshFields:
    """A study hands back only what this method has given it."""
    assert isinstance(fields, MeshFields)
    return fields


def _with_given(solved: Piecewise, given: dict[int, Function]) -> Piecewise:
    """On the same cells, with degrees that hold the given fields too."""
    cells, parts = [], []
    for cell, own in zip(solved.cells, solved.series, strict=True):
        least = GIVEN_DEGREE[len(cell.degrees)]
        cells.append(larger := replace(cell, degrees=tuple(max(p, least) for p in cell.degrees)))
        padded = own.new_zeros(len(own), *larger.shape)
        padded[tuple(map(slice, own.shape))] = own
        fields = list(padded)
        for index in sorted(given):
            fields.insert(index, _interpolated(given[index], larger))
        parts += [each.flatten() for each in fields]
    return Piecewise(cells, torch.cat(parts), solved.regions)


def _interpolated(function: Function, cell: Cell) -> Tensor:
    nodes = [chebyshev.chebpts1(n) for n in cell.shape]
    ticks = [
        torch.from_numpy(a + h * (s + 1))
        for a, h, s in zip(cell.lower, cell.half, nodes, strict=True)
    ]
    values = function(torch.cartesian_prod(*ticks).view(cell.size, -1))
    inverses = [np.linalg.inv(chebyshev.chebvander(s, len(s) - 1)) for s in nodes]
    return along_axes(values[None, None], list(map(torch.from_numpy, inverses)))
