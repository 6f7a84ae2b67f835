"""A mesh that shrinks toward re-entrant corners from the start, which saves many rounds."""

import torch

from khcli.methods.spectral.cells import cut, in_domain
from khcli.models.piecewise import Cell
from khcli.problems.domains.corners import find_corners
from khcli.problems.problem import Problem

RATIO = 0.3  # of each layer of cells to the one round it
MOST_CELLS = 600


def graded_toward_corners(problem: Problem, cells: list[Cell], accuracy: float) -> list[Cell]:
    """A cell of width h at the corner of an L spoils the whole solution by about h^(4/3) / 10."""
    domain, corners = problem.domain, find_corners(problem.domain)
    size, smallest = float(domain.width.min()) / 2, float(domain.width.min()) * accuracy**0.75
    while corners and size > smallest and len(cells) < MOST_CELLS:
        size *= RATIO
        for corner in corners.at:
            cells = [part for cell in cells for part in _cut_round(problem, cell, corner, size)]
    return cells


def _cut_round(problem: Problem, cell: Cell, corner: torch.Tensor, size: float) -> list[Cell]:
    places = list(zip(problem.domain.spatial, corner.tolist(), strict=True))
    if not all(
        cell.lower[axis] - size / 2 < at < cell.upper[axis] + size / 2 for axis, at in places
    ):
        return [cell]
    parts = [cell]
    for axis, at in places:
        for level in (at - size, at + size):
            if cell.lower[axis] + size / 2 < level < cell.upper[axis] - size / 2:
                parts = [half for part in parts for half in cut(part, axis, level)]
    return in_domain(problem.domain, parts) if parts[1:] else parts
