"""A fit as a stored model, and how far the noise leaves its fields in doubt."""

from dataclasses import replace

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from khcli.methods.spectral.basis import along_axes
from khcli.methods.spectral.repeated.series import values_at
from khcli.models.piecewise import Cell, Piecewise
from khcli.studies.inverse.unknowns import Series, Unknowns

FIELD_DEGREE = {1: 40, 2: 24, 3: 12}  # at least, for a coefficient field, by the variables


def with_coefficient_fields(unknowns: Unknowns, vector: Tensor, solution: Piecewise) -> Piecewise:
    """All fields of the problem on the solution's cells, with degrees that hold them."""
    if not unknowns.series:
        return solution
    cells, parts = [], []
    for cell, solved in zip(solution.cells, solution.series, strict=True):
        least = FIELD_DEGREE[len(cell.degrees)]
        cells.append(larger := replace(cell, degrees=tuple(max(p, least) for p in cell.degrees)))
        padded = solved.new_zeros(len(solved), *larger.shape)
        padded[tuple(map(slice, solved.shape))] = solved
        named = dict(zip(unknowns.forward.fields, padded, strict=True))
        named |= {s.coefficient.name: _interpolated(s, vector, larger) for s in unknowns.series}
        parts += [named[name].flatten() for name in unknowns.problem.fields]
    return Piecewise(cells, torch.cat(parts), solution.regions)


def _interpolated(series: Series, vector: Tensor, cell: Cell) -> Tensor:
    nodes = [chebyshev.chebpts1(n) for n in cell.shape]
    ticks = [
        torch.from_numpy(a + h * (s + 1))
        for a, h, s in zip(cell.lower, cell.half, nodes, strict=True)
    ]
    values = series.values(vector, torch.cartesian_prod(*ticks).view(cell.size, -1))
    inverses = [np.linalg.inv(chebyshev.chebvander(s, len(s) - 1)) for s in nodes]
    return along_axes(values[None, None], list(map(torch.from_numpy, inverses)))


def deviations(
    unknowns: Unknowns, vector: Tensor, spread: Tensor, responses: Piecewise, x: Tensor
) -> Tensor:
    """[F, N]: the fields' standard deviations.

    The vector's covariance is spread · spreadᵀ, and the solved fields' is the sum of the squares
    of `responses`, which has them several times over.
    """
    forward = unknowns.forward
    solved = values_at(forward, responses, x).unflatten(0, (-1, len(forward.fields)))
    named = dict(zip(forward.fields, solved.norm(dim=0), strict=True))
    for series in unknowns.series:
        factor = series.values(vector, x).abs() if series.sign else 1.0
        own = spread[series.entries].T @ series.functions(x)
        named[series.coefficient.name] = factor * own.norm(dim=0)
    return torch.stack([named[name] for name in unknowns.problem.fields])
