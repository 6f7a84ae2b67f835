"""The model at trial values of the unknowns, solved in one of two ways.

Exactly: the conditions determine the solution, and the data play no part in it.
Anchored: the data pull on the solution with some weight, beside the equations. A strong pull keeps
it near them however wrong the unknowns are, which leads out of false minima (Ramsay et al. 2007).
A weak one only stands in for conditions that the problem does not state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.jets import Points
from khcli.methods.spectral import mesh as meshes
from khcli.methods.spectral import newton
from khcli.methods.spectral.cell_values import ScatterTrace
from khcli.methods.spectral.collocation import Rows, Site
from khcli.methods.spectral.repeated.continued import solve_adaptively
from khcli.methods.spectral.repeated.fixed_mesh import FixedWindow, fixed_windows
from khcli.methods.spectral.repeated.responses import Responses
from khcli.methods.spectral.repeated.series import joined, packed, unpacked, unstacked
from khcli.methods.spectral.residuals import Law
from khcli.methods.spectral.system import System
from khcli.methods.spectral.window import evaluator
from khcli.models.piecewise import Cell, Piecewise, Tree
from khcli.problems.problem import Problem
from khcli.studies.inverse.measured import Measured
from khcli.studies.inverse.unknowns import Unknowns

NEAR = 0.1  # of a long step: within it, the last trial's mesh and solution are a good start
FIRST_PARTS = {1: 8, 2: 2, 3: 1}  # of an anchored mesh along each axis, by the number of variables
MOST_COEFFICIENTS = 40_000  # of an anchored mesh
LEADING = 0.3  # of a cell's largest tail: it is cut along the axes above that


@dataclass(frozen=True)
class Trial:
    """The solved fields are about rest ± scales, and wrong by `errors` in the root mean square."""

    vector: Tensor
    windows: list[Piecewise]
    rest: Tensor
    scales: Tensor
    errors: Tensor
    computed: Tensor  # for each measured value
    pull: float = 0.0  # of the data, if it is anchored
    doubts: Tensor | None = None  # then each cell's error, relative to the scales
    cost: float = 0.0  # of an exact one, in seconds of work

    @property
    def solution(self) -> Piecewise:
        return joined(self.windows)

    @property
    def mesh(self) -> meshes.Mesh:
        return [list(window.cells) for window in self.windows]

    def pack(self) -> dict[str, Any]:
        windows = [(packed(w.cells), w.coefficients, w.regions) for w in self.windows]
        return {**vars(self), "windows": windows}

    @staticmethod
    def unpack(state: dict[str, Any]) -> "Trial":
        windows = [Piecewise(unpacked(cells), *rest) for cells, *rest in state["windows"]]
        return Trial(**{**state, "windows": windows})


class _Anchors(Law):
    """One field is to have these `entries` of the data."""

    def __init__(self, field: int, fields: int, data: Measured, entries: Tensor) -> None:
        self.field, self.entries, self.values = field, entries, data.values[entries]
        self.derivatives = [(0,) * data.x.shape[1]]
        self.slopes = torch.eye(fields, dtype=torch.float64)[field].view(1, 1, -1, 1, 1)

    def __call__(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        return jets[:, self.field, 0] - self.values, self.slopes


@dataclass(frozen=True)
class Trials:
    """sizes: about the offset and the scale of each solved field."""

    unknowns: Unknowns
    data: Measured
    sizes: tuple[Tensor, Tensor]
    meter: Meter

    def exact(
        self, vector: Tensor, accuracy: float, last: Trial | None, seconds: float
    ) -> Trial | None:
        """None if the problem cannot be solved at these values, with so much work."""
        problem, meter = self.unknowns.at(vector), self.meter
        sizes, mesh, guess = self.sizes, None, None
        if last:
            near = self.unknowns.reach(last.vector, vector - last.vector) < NEAR
            sizes, mesh = (last.rest, last.scales), last.mesh if near and not last.pull else None
            if mesh or not meshes.direction(problem):
                guess = evaluator(problem.domain, last.solution)
        loop = solve_adaptively(problem, sizes, accuracy, meter, seconds, mesh, guess)
        if not loop or not (best := loop.best) or loop.errors is None:
            return None
        windows = [self._centred(window.solution, best.means) for window in best.windows]
        computed = self.data.computed(self.unknowns, vector, best.solution)
        return Trial(
            vector, windows, best.means, best.scales, loop.errors, computed, cost=loop.meter.spent
        )

    def anchored(
        self, vector: Tensor, pull: float, last: Trial | None, cells: Sequence[Cell] = ()
    ) -> Trial | None:
        """On `cells`; by default on the last trial's, or else on a first mesh."""
        problem, (rest, scales) = self.unknowns.at(vector), self.sizes
        cells = cells or (last.windows[0].cells if last else self._first_cells(problem))
        system = self._anchored_window(problem, cells, pull).system
        guess = evaluator(problem.domain, last.solution) if last else None
        try:
            found = newton.minimise(system, rest, scales, guess, cautious=False)
        except FloatingPointError:
            return None
        means = system.values(found.vector) @ (system.volumes / system.volumes.sum())
        solution = self._centred(system.piecewise(found.vector, len(problem.domain.regions)), means)
        unmet = [
            r * (not isinstance(rows.law, _Anchors))
            for r, rows in zip(found.residuals, system.rows, strict=True)
        ]
        doubts = system.cell_losses(unmet).sqrt().minimum(_tails(solution, scales).amax(1))
        errors = scales * (doubts.square() @ system.cell_volumes / system.cell_volumes.sum()).sqrt()
        computed = self.data.computed(self.unknowns, vector, solution)
        return Trial(vector, [solution], rest, scales, errors, computed, pull, doubts)

    def windows(self, trial: Trial, problem: Problem) -> Iterator[tuple[FixedWindow, Piecewise]]:
        """Those in which the trial was solved, each with its solution."""
        if trial.pull:
            window = self._anchored_window(problem, trial.mesh[0], trial.pull)
            return iter([(window, trial.solution)])
        return zip(fixed_windows(problem, trial.mesh, self.meter), trial.windows, strict=True)

    def echoes(
        self, trial: Trial, problem: Problem, noise: Tensor, numbers: Tensor
    ) -> tuple[Tensor, float]:
        """What an anchored solution makes of noise, by K draws of it from uniform numbers [K, n].

        Gives coefficients [K, ·] whose squares add up to its variance, and the number of values
        that it uses up, which is the trace of its hat matrix (Hutchinson 1990).
        """
        ((window, solution),) = self.windows(trial, problem)
        system, jets, signs = window.system, window.jets(solution), (numbers - 0.5).sign()
        slopes = [rows.law(jet)[1] for rows, jet in zip(system.rows, jets, strict=True)]
        sources = [
            -(signs * noise)[:, None, rows.law.entries]
            if isinstance(rows.law, _Anchors)
            else jet.new_zeros(len(signs), len(slope), jet.shape[-1])
            for rows, jet, slope in zip(system.rows, jets, slopes, strict=True)
        ]
        responses = Responses(system, slopes, system.weights(slopes, trial.scales))
        block, used = responses.centred(responses.solve(sources), self.unknowns.floating), 0.0
        for rows, jet in zip(system.rows, responses.jets(block), strict=True):
            if isinstance(law := rows.law, _Anchors):
                used += float((jet[:, 0, law.field, 0] * (signs / noise)[:, law.entries]).sum())
        echoes = unstacked(responses.piecewise(block, solution.regions), len(signs))
        return echoes / len(signs) ** 0.5, used / len(signs)

    def _centred(self, solution: Piecewise, means: Tensor) -> Piecewise:
        centred, floating = (
            replace(solution, coefficients=solution.coefficients.clone()),
            self.unknowns.floating,
        )
        for series in centred.series:
            series.flatten(1)[floating, 0] -= means[floating]
        return centred

    def _first_cells(self, problem: Problem) -> list[Cell]:
        domain = problem.domain
        cells = [cell for window in meshes.first_mesh(problem, self.sizes[0]) for cell in window]
        for axis, ends in enumerate(zip(domain.lower, domain.upper, strict=True)):
            parts = FIRST_PARTS[len(problem.variables)]
            for at in torch.linspace(*ends, parts + 1, dtype=torch.float64)[1:-1].tolist():
                cells = [half for cell in cells for half in meshes.cut(cell, axis, at)]
        return meshes.in_domain(domain, cells)

    def _anchored_window(self, problem: Problem, cells: Sequence[Cell], pull: float) -> FixedWindow:
        """One window for all times, with a set of rows for each field that was measured."""
        (window,) = fixed_windows(problem, [list(cells)], self.meter)
        system, data, rows = window.system, self.data, list(window.system.rows)
        tree = Tree.of(cells, len(problem.domain.regions))
        for f, name in enumerate(problem.fields):
            if not (mine := data.field == self.unknowns.problem.fields.index(name)).any():
                continue
            x, values = data.x[data.row[mine]], data.values[mine]
            weights = (
                torch.ones_like(values) if data.deviations is None else data.deviations[mine] ** -2
            )
            weights = pull**2 * len(cells) * weights / weights.sum()
            owner = tree.locate(x, problem.domain.region_of(x))
            law = _Anchors(f, system.fields, data, mine.nonzero()[owner.argsort(stable=True), 0])
            sites = []
            for k in owner.unique().tolist():
                trace = ScatterTrace(cells[k], system.orders, law.derivatives, x[owner == k])
                sites.append(Site((k,), (trace,), (Points(x[owner == k]),), weights[owner == k]))
            rows.append(Rows(law, sites))
        return FixedWindow(System(cells, rows, system.fields, system.orders, self.meter), False)


def finer_cells(problem: Problem, trial: Trial, tolerance: float) -> list[Cell]:
    """An anchored trial's mesh, cut where it is wrong by more than this; none if nowhere."""
    solution, cells = trial.solution, list[Cell]()
    assert trial.doubts is not None
    if 2 * len(solution.coefficients) > MOST_COEFFICIENTS or trial.doubts.max() <= tolerance:
        return []
    least = max(tolerance, float(trial.doubts.max()) / 30)
    for cell, doubt, tails in zip(
        solution.cells, trial.doubts, _tails(solution, trial.scales), strict=True
    ):
        parts = [cell]
        for axis in (
            (tails >= LEADING * tails.max()).nonzero()[:, 0].tolist() if doubt > least else ()
        ):
            middle = cell.lower[axis] + cell.half[axis]
            parts = [half for part in parts for half in meshes.cut(part, axis, middle)]
        cells += meshes.in_domain(problem.domain, parts) if parts[1:] else parts
    return cells


def _tails(solution: Piecewise, scales: Tensor) -> Tensor:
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
