"""The first mesh, fitted to kinks and narrow features, layers and waves, corners and holes."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from khcli.analysis.features import find_features
from khcli.methods.spectral import geometry
from khcli.methods.spectral.cells import Mesh, axis_orders, cut, in_domain, windows_of
from khcli.methods.spectral.cores import first_layers
from khcli.methods.spectral.narrow_cells import cut_at_breaks, fit_for_features
from khcli.methods.spectral.residuals import coefficients
from khcli.models.piecewise import Cell
from khcli.problems.domains.corners import find_corners
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Box, Solid
from khcli.problems.problem import Problem

MOST_VARIABLES = 3
FIRST_DEGREE = {1: 16, 2: 12, 3: 8}  # by the number of variables
HIGHEST_DEGREE = {1: 40, 2: 30, 3: 12}  # past it, a cell is cut
WAVE_MARGIN = 4  # degrees, beyond a wave's radians across half a cell
MOST_FOR_WAVES = 20_000  # coefficients, that the first mesh may take on their account
LAYER = 10.0  # lengths of its decay, that the first cell of a boundary layer spans
LAYER_GROWTH = 5.0  # and each further cell ends so many times as far from the boundary
THINNEST_LAYER = 1e-9  # of the domain's width
AROUND = 6  # a cell beside a hole is at most so many times as wide as the hole


def lowest_degrees(problem: Problem) -> list[int]:
    """Enough for the functions that join cells, and for those that judge the error."""
    return [max(2 * m + 2, 6) for m in axis_orders(problem)]


def first_mesh(problem: Problem, rest: Tensor) -> Mesh:
    """`rest` [F] is about the fields' values, for an equation whose waves depend on them."""
    domain, d = problem.domain, len(problem.variables)
    degrees = tuple(max(FIRST_DEGREE[d], lowest + 2) for lowest in lowest_degrees(problem))
    cells = [Cell(tuple(domain.lower.tolist()), tuple(domain.upper.tolist()), degrees)]
    features = find_features(problem)
    cells = cut_at_breaks(problem, cells, features)
    cells = _fit_for_waves(problem, _fit_for_layers(problem, cells, rest), rest)
    corners = find_corners(domain)
    for corner in corners.at if corners else ():
        cells = _cut_through(domain, cells, Box(corner, corner), corner)
    for solid in (*domain.solids.values(), *domain.regions.values()):
        if isinstance(solid, Box):
            for point in (solid.lower, solid.upper):
                cells = _cut_through(domain, cells, solid, point)
        elif solid is not domain.shape:  # no polynomial winds round a hole
            cells = _cut_through(domain, cells, solid, (solid.lower + solid.upper) / 2)
        cells = [part for cell in cells for part in _graded(domain, cell, solid)]
    cells = fit_for_features(problem, cells, features, rest)
    regions = range(len(domain.regions) + 1)
    cells = in_domain(domain, (replace(cell, region=k) for cell in cells for k in regions))
    return windows_of(problem, first_layers(problem, cells))


def _fit_for_waves(problem: Problem, cells: list[Cell], rest: Tensor) -> list[Cell]:
    """Cells and degrees that hold the equations' free waves, which would fade on a coarser mesh."""
    d, found = len(problem.variables), []
    for cell in cells:
        radians = _wavenumbers(problem, cell, rest) * np.array(cell.half)
        counts = np.ceil(radians / (HIGHEST_DEGREE[d] - 2 * WAVE_MARGIN)).clip(min=1).astype(int)
        degrees = np.maximum(np.ceil(radians / counts + WAVE_MARGIN), cell.degrees).astype(int)
        if counts.prod() * (degrees + 1).prod() * len(cells) > MOST_FOR_WAVES:
            return cells
        parts = [replace(cell, degrees=tuple(degrees.tolist()))]
        for axis, count in enumerate(counts):
            levels = np.linspace(cell.lower[axis], cell.upper[axis], count + 1)[1:-1].tolist()
            parts = [piece for part in parts for piece in cut(part, axis, *levels)]
        found += parts
    return found


def _fit_for_layers(problem: Problem, cells: list[Cell], rest: Tensor) -> list[Cell]:
    """Cells that shrink toward each face at which the equations allow a thin boundary layer.

    Without them, least squares would spread the layer's jump thinly over the whole domain.
    """
    domain = problem.domain
    for name, part in problem.boundary.parts.items():
        terms, axis = problem.conditions[name], part.axis
        if axis is None or axis not in domain.spatial or not terms or terms[0].paired:
            continue
        level, outward = float((domain.lower, domain.upper)[part.side][axis]), 2 * part.side - 1
        spans = [
            (a, b, 8) for a, b in zip(domain.lower.tolist(), domain.upper.tolist(), strict=True)
        ]
        width, spans[axis] = spans[axis][1] - spans[axis][0], (level, level, 1)
        rate = float(
            (outward * _exponents(problem, geometry.grid(spans)[0], rest)[axis].real).max()
        )
        distance = LAYER / rate if rate > 0 else width
        while THINNEST_LAYER * width < distance < width / (2 * LAYER_GROWTH):
            cells = [half for cell in cells for half in cut(cell, axis, level - outward * distance)]
            distance *= LAYER_GROWTH
    return cells


def _wavenumbers(problem: Problem, cell: Cell, rest: Tensor) -> np.ndarray:
    """[d]: about the largest of the free waves in the cell that do not die out at once."""
    x, _ = geometry.grid([(a, b, 4) for a, b in zip(cell.lower, cell.upper, strict=True)])
    roots = _exponents(problem, x, rest)
    lasting = torch.where(roots.imag.abs() > roots.real.abs(), roots.imag.abs(), 0.0)
    return lasting.quantile(0.9, 2).amax(1).numpy()


def _exponents(problem: Problem, x: Tensor, rest: Tensor) -> Tensor:
    """[d, roots, N]: the λ with a λ² + b λ + c = 0, so that a u_xx + b u_x + c u = 0 for e^(λx).

    There are two for each equation and field; they are zero where there is no a.
    """
    d, slopes, found = x.shape[1], coefficients(problem, x, rest), []
    for axis in range(d):
        orders = (tuple(n * (i == axis) for i in range(d)) for n in range(3))
        c, b, a = (slopes[each] for each in orders)
        root = (b * b - 4 * a * c + 0j).sqrt()
        found.append(torch.cat([(-b + root) / (2 * a), (-b - root) / (2 * a)]))
    return torch.where((roots := torch.stack(found)).isfinite(), roots, 0)


def _cut_through(domain: Domain, cells: list[Cell], solid: Solid, point: Tensor) -> list[Cell]:
    """Cuts the cells that touch the solid along the planes through a point of space."""
    for axis, at in zip(domain.spatial, point.tolist(), strict=True):
        near = [geometry.touching(domain, solid, cell) for cell in cells]
        pairs = zip(cells, near, strict=True)
        cells = [part for cell, hit in pairs for part in (cut(cell, axis, at) if hit else [cell])]
    return cells


def _graded(domain: Domain, cell: Cell, solid: Solid) -> list[Cell]:
    """The cell in parts that shrink toward the solid, until they are of its size."""
    size = float((solid.upper - solid.lower).max())
    axis = max(domain.spatial, key=lambda axis: cell.half[axis])
    if 2 * cell.half[axis] <= AROUND * size or not geometry.touching(domain, solid, cell):
        return [cell]
    halves = cut(cell, axis, cell.lower[axis] + cell.half[axis])
    return [part for half in halves for part in _graded(domain, half, solid)]
