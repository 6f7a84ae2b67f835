"""Least squares in which measured values pull on the solution, in one window for all times."""

from collections.abc import Sequence

import torch
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.jets import Points
from khcli.methods.spectral import mesh as meshes
from khcli.methods.spectral.cell_values import ScatterTrace
from khcli.methods.spectral.cells import cut, in_domain
from khcli.methods.spectral.collocation import Rows, Site
from khcli.methods.spectral.repeated.fixed_mesh import FixedWindow, fixed_windows
from khcli.methods.spectral.residuals import Law
from khcli.methods.spectral.system import System
from khcli.models.piecewise import Cell, Piecewise, Tree
from khcli.problems.problem import Problem
from khcli.studies.forward import Anchors

FIRST_PARTS = {1: 8, 2: 2, 3: 1}  # of the mesh along each axis, by the number of variables
MOST_COEFFICIENTS = 40_000
LEADING = 0.3  # of a cell's largest tail: it is cut along the axes above that


class Anchored(Law):
    """One field is to have these `entries` of the measured values."""

    def __init__(self, field: int, fields: int, anchors: Anchors, entries: Tensor) -> None:
        self.field, self.entries, self.values = field, entries, anchors.values[entries]
        self.derivatives = [(0,) * anchors.x.shape[1]]
        self.slopes = torch.eye(fields, dtype=torch.float64)[field].view(1, 1, -1, 1, 1)

    def __call__(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        return jets[:, self.field, 0] - self.values, self.slopes


def anchored_window(
    problem: Problem, cells: Sequence[Cell], anchors: Anchors, meter: Meter
) -> FixedWindow:
    """With a further set of rows for each field that was measured."""
    (window,) = fixed_windows(problem, [list(cells)], meter)
    system, rows = window.system, list(window.system.rows)
    tree = Tree.of(cells, len(problem.domain.regions))
    for f in range(system.fields):
        if not (mine := anchors.field == f).any():
            continue
        x, weights = anchors.x[mine], anchors.weights[mine]
        weights = anchors.pull**2 * len(cells) * weights / weights.sum()
        owner = tree.locate(x, problem.domain.region_of(x))
        law = Anchored(f, system.fields, anchors, mine.nonzero()[owner.argsort(stable=True), 0])
        sites = []
        for k in owner.unique().tolist():
            trace = ScatterTrace(cells[k], system.orders, law.derivatives, x[owner == k])
            sites.append(Site((k,), (trace,), (Points(x[owner == k]),), weights[owner == k]))
        rows.append(Rows(law, sites))
    return FixedWindow(System(cells, rows, system.fields, system.orders, meter), False)


def first_cells(problem: Problem, offsets: Tensor) -> list[Cell]:
    domain = problem.domain
    cells = [cell for window in meshes.first_mesh(problem, offsets) for cell in window]
    for axis, ends in enumerate(zip(domain.lower, domain.upper, strict=True)):
        parts = FIRST_PARTS[len(problem.variables)]
        for at in torch.linspace(*ends, parts + 1, dtype=torch.float64)[1:-1].tolist():
            cells = [half for cell in cells for half in cut(cell, axis, at)]
    return in_domain(domain, cells)


def finer_cells(
    problem: Problem, solution: Piecewise, scales: Tensor, doubts: Tensor, tolerance: float
) -> list[Cell]:
    """The mesh, cut where a cell's doubt is above the tolerance; none if nowhere."""
    if 2 * len(solution.coefficients) > MOST_COEFFICIENTS or doubts.max() <= tolerance:
        return []
    least, cells = max(tolerance, float(doubts.max()) / 30), list[Cell]()
    for cell, doubt, own in zip(solution.cells, doubts, tails(solution, scales), strict=True):
        parts = [cell]
        for axis in (own >= LEADING * own.max()).nonzero()[:, 0].tolist() if doubt > least else ():
            middle = cell.lower[axis] + cell.half[axis]
            parts = [half for part in parts for half in cut(part, axis, middle)]
        cells += in_domain(problem.domain, parts) if parts[1:] else parts
    return cells


def tails(solution: Piecewise, scales: Tensor) -> Tensor:
    """[cells, d]: the size of the last two coefficients along each axis, relative to the scales."""
    return torch.tensor(
        [
            [
                float((series.narrow(axis, -2, 2).flatten(1) / scales[:, None]).norm())
                for axis in range(1, series.dim())
            ]
            for series in solution.series
        ]
    ).double()
