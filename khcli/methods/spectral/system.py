"""The weighted least-squares problem of one window, as operations on a vector of coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.methods.spectral import basis
from khcli.methods.spectral.collocation import Rows, Site
from khcli.methods.spectral.frontal import Block, Factor
from khcli.models.piecewise import Cell, Piecewise

# A residual is divided by its response to a wave, which puts all rows in the units of the fields,
# whatever the size of a cell and the order of a term. Its wavenumber is degree^power / half width.
# To solve, the wave is as long as the cell: a lighter equation would give way at singular corners.
# To judge what is left, it is nearly as short as the polynomials allow, as that residual is.
SOLVING, JUDGING = 0.0, 0.75
WEAKEST = 1e-2  # of a site's mean response: where a term degenerates, its weight stays finite
NEAR = 0.12  # of a cell's width, from its end
ITERATIONS = 12  # of conjugate gradients
SETTLED = 1e-10  # of the loss: a smaller gain ends them


def wavenumbers(cells: Sequence[Cell], power: float) -> Tensor:
    """[cells, d]."""
    degrees, half = (np.array([getattr(c, name) for c in cells]) for name in ("degrees", "half"))
    return torch.from_numpy(degrees**power / half)


def lower_degrees(cell: Cell) -> list[int]:
    """Those of the space that the error is judged by. Two less, as a function may be even."""
    return [p - 2 for p in cell.degrees]


def responses(slopes: Tensor, derivatives: Sequence[tuple[int, ...]], k: Tensor) -> Tensor:
    """[R, F, N]: how much a wave of size 1 in a field, of wavenumbers k [N, d], moves each row."""
    symbols = (k ** torch.tensor(derivatives)[:, None]).prod(2)
    return (slopes.abs() * symbols).sum((1, 3))


class System:
    """The unknowns are each cell's coefficients [F, size] in the basis of basis.py, in turn."""

    def __init__(
        self, cells: Sequence[Cell], rows: list[Rows], fields: int, orders: list[int], meter: Meter
    ) -> None:
        self.cells, self.rows, self.fields, self.orders = cells, rows, fields, orders
        self.meter, self.sizes = meter, [fields * cell.size for cell in cells]
        self.starts, self.size = np.cumsum([0, *self.sizes]), sum(self.sizes)
        self.counts = [[len(site.weights) for site in each.sites] for each in rows]
        self.linear = all(each.law.linear for each in rows)
        self.traces = sum(len(site.traces) for each in rows for site in each.sites)
        self.points = sum(map(sum, self.counts))
        meter.spend(calls=100 + 50 * self.traces, moved=40 * self.points)

    @cached_property
    def owners(self) -> list[Tensor]:
        """For each set of rows [S, N]: the cell of each point."""
        return [
            torch.tensor([site.cells for site in each.sites]).T.repeat_interleave(
                torch.tensor(counts), 1
            )
            for each, counts in zip(self.rows, self.counts, strict=True)
        ]

    @cached_property
    def quadratures(self) -> list[Tensor]:
        return [torch.cat([site.weights for site in each.sites]) for each in self.rows]

    @cached_property
    def volumes(self) -> Tensor:
        """[N]: the volume that each point of the equations stands for."""
        boxes = torch.tensor([cell.half for cell in self.cells], dtype=torch.float64).mul(2).prod(1)
        return self.quadratures[0] * boxes[self.owners[0][0]]

    @cached_property
    def cell_volumes(self) -> Tensor:
        return self.volumes.new_zeros(len(self.cells)).index_add_(
            0, self.owners[0][0], self.volumes
        )

    def by_cell(self, vector: Tensor) -> list[Tensor]:
        return [part.view(self.fields, -1) for part in vector.split(self.sizes)]

    def jets(self, vector: Tensor, first: int | None = None) -> list[Tensor]:
        """For each set of rows, or for the `first` so many: the derivatives [S, F, D, N]."""
        parts, found = self.by_cell(vector), []
        for each in self.rows[:first]:
            sides = [
                [site.traces[side].values(parts[site.cells[side]]) for site in each.sites]
                for side in range(len(each.sites[0].cells))
            ]
            found.append(torch.stack([torch.cat(side, 2) for side in sides]))
        self._charge_pass()
        return found

    def pull_back(self, weights: list[Tensor]) -> Tensor:
        """The transpose of `jets`, for all sets of rows or for the first few."""
        vector = torch.zeros(self.size, dtype=torch.float64)
        parts = self.by_cell(vector)
        for each, counts, of_rows in zip(self.rows, self.counts, weights, strict=False):
            for side, of_side in enumerate(of_rows):
                for site, piece in zip(each.sites, of_side.split(counts, 2), strict=True):
                    parts[site.cells[side]] += site.traces[side].pull_back(piece)
        self._charge_pass()
        return vector

    def _charge_pass(self) -> None:
        calls = (4 + 4 * len(self.orders)) * self.traces + 10 * len(self.rows)
        self.meter.spend(calls=calls, moved=10 * self.fields * self.points)

    def values(self, vector: Tensor) -> Tensor:
        """[F, N]: the fields at the points of the equations."""
        return self.jets(vector, 1)[0][0, :, 0]

    def constant(self, values: Tensor) -> Tensor:
        """The vector of the fields that have these values [F] everywhere."""
        return self._along(0, values[:, None])

    def without_drift(self, vector: Tensor, fields: list[int], time: int) -> Tensor:
        """These fields less their mean over space, at each time. All cells must span one time."""
        cell, degree = self.cells[0], min(cell.degrees[time] for cell in self.cells)
        s = cell.local(time, self.rows[0].x[:, time].numpy())
        values, weights = self.values(vector)[fields].numpy(), self.volumes.sqrt().numpy()
        series = torch.zeros(self.fields, degree + 1, dtype=torch.float64)
        series[fields] = torch.from_numpy(chebyshev.chebfit(s, values.T, degree, w=weights).T)
        return vector - self._along(time, series)

    def _along(self, axis: int, series: Tensor) -> Tensor:
        """The vector of fields that are Chebyshev series [F, n] along one axis of each cell."""
        parts, one = [], series.new_ones(1, 1)
        for cell in self.cells:
            part = series.new_ones(self.fields, 1)
            for i, (m, p) in enumerate(zip(self.orders, cell.degrees, strict=True)):
                own = series if i == axis else one
                factor = own @ _from_chebyshev(m, p)[: own.shape[1]]
                part = (part[:, :, None] * factor[:, None]).flatten(1)
            parts.append(part.flatten())
        return torch.cat(parts)

    def highest(self, vector: Tensor) -> list[Tensor]:
        """For each cell, the part of the vector that `lower_degrees` leaves out."""
        parts = self.by_cell(vector.clone())
        for cell, part in zip(self.cells, parts, strict=True):
            low = (slice(None), *(slice(p + 1) for p in lower_degrees(cell)))
            part.view(-1, *cell.shape)[low] = 0
        return [part.flatten() for part in parts]

    def piecewise(self, vector: Tensor, regions: int) -> Piecewise:
        parts = []
        for cell, part in zip(self.cells, self.by_cell(vector), strict=True):
            tables = map(basis.as_chebyshev, self.orders, cell.degrees)
            parts.append(
                basis.along_axes(part[:, None], [*map(torch.from_numpy, tables)]).flatten()
            )
        return Piecewise(self.cells, torch.cat(parts), regions)

    def weights(self, slopes: list[Tensor], scales: Tensor, power: float = SOLVING) -> list[Tensor]:
        """For each set of rows [R, N]: what makes its residuals relative errors of the fields."""
        found, log_k = [], wavenumbers(self.cells, power).log()
        for each, slope, owners, quadrature in zip(
            self.rows, slopes, self.owners, self.quadratures, strict=True
        ):
            gains = scales @ responses(slope, each.law.derivatives, log_k[owners].mean(0).exp())
            if each.law.terms:
                sums = gains.new_zeros(len(gains), len(self.cells)).index_add_(1, owners[0], gains)
                usual = (sums / owners[0].bincount(minlength=len(self.cells)))[:, owners[0]]
                gains = gains.maximum(WEAKEST * usual)
            found.append(torch.where(gains > 0, quadrature.sqrt() / gains, 0.0))
        return found

    def cell_losses(self, residuals: list[Tensor]) -> Tensor:
        """[cells]: the squared residuals. Two cells share theirs as their own ones compare."""
        own = torch.zeros(len(self.cells), dtype=torch.float64)
        squares = [r.square().sum(0) for r in residuals]
        for square, owners in zip(squares, self.owners, strict=True):
            if len(owners) == 1:
                own.index_add_(0, owners[0], square)
        total = own.clone()
        for square, owners in zip(squares, self.owners, strict=True):
            if len(owners) == 2:
                shares = (own[owners] / own[owners].sum(0)).nan_to_num(0.5)
                total.index_add_(0, owners.flatten(), (shares * square).flatten())
        return total

    def end_shares(self, residuals: list[Tensor]) -> Tensor:
        """[cells, d, 2]: the share of each cell's squared residuals that lies near either end.

        A face counts only along itself, since all of it lies at one end of its own axis.
        """
        boxes = torch.tensor([(cell.lower, cell.upper) for cell in self.cells], dtype=torch.float64)
        sums = boxes.new_zeros(len(boxes), boxes.shape[2], 3)
        for rows, r, owners in zip(self.rows, residuals, self.owners, strict=True):
            x, square = rows.x, r.square().sum(0)[:, None, None]
            for owner in owners:
                lower, upper = boxes[owner].unbind(1)
                along = (x - lower) / (upper - lower)
                where = torch.stack([along < NEAR, along > 1 - NEAR, along.isfinite()], 2)
                off_face = ((along - 0.5).abs() < 0.5 - 1e-9)[..., None]
                sums.index_add_(0, owner, square * (where & off_face))
        return (sums[..., :2] / sums[..., 2:]).nan_to_num(0.0)


@cache
def _from_chebyshev(m: int, p: int) -> Tensor:
    """Row k holds T_k in the basis."""
    return torch.from_numpy(np.linalg.inv(basis.as_chebyshev(m, p)).T)


def loss(residuals: list[Tensor]) -> float:
    return sum(float(r.square().sum()) for r in residuals)


@dataclass(frozen=True)
class Jacobian:
    """J of the weighted residuals, by its slopes [R, S, F, D, N] for each set of rows."""

    system: System
    slopes: list[Tensor]

    @staticmethod
    def of(system: System, slopes: list[Tensor], weights: list[Tensor]) -> "Jacobian":
        pairs = zip(slopes, weights, strict=True)
        return Jacobian(system, [slope * weight[:, None, None, None] for slope, weight in pairs])

    def on_jets(self, jets: list[Tensor]) -> list[Tensor]:
        return [(s * jet).sum((1, 2, 3)) for s, jet in zip(self.slopes, jets, strict=True)]

    def times(self, vector: Tensor) -> list[Tensor]:
        return self.on_jets(self.system.jets(vector))

    def pulled(self, residuals: list[Tensor]) -> list[Tensor]:
        """The transpose of `on_jets`."""
        pairs = zip(self.slopes, residuals, strict=True)
        return [(s * r[:, None, None, None]).sum(0) for s, r in pairs]

    def transposed(self, residuals: list[Tensor]) -> Tensor:
        return self.system.pull_back(self.pulled(residuals))

    def factor(self, lowered: bool = False, damping: float = 0.0) -> Factor:
        """Of JᵀJ, on all unknowns, or on those of the `lowered` degrees."""
        system = self.system
        blocks = [
            self._block(site, piece, lowered)
            for each, slopes, counts in zip(system.rows, self.slopes, system.counts, strict=True)
            for site, piece in zip(each.sites, slopes.split(counts, 4), strict=True)
        ]
        return Factor(blocks, system.size, system.meter, damping)

    def _block(self, site: Site, slopes: Tensor, lowered: bool) -> Block:
        system, traces, unknowns = self.system, [], []
        for k, trace in zip(site.cells, site.traces, strict=True):
            start, size = system.starts[k], system.cells[k].size
            traces.append(trace.narrowed(lower_degrees(trace.cell)) if lowered else trace)
            fields = start + size * np.arange(system.fields)
            unknowns.append((fields[:, None] + traces[-1].columns).ravel())

        def gram(a: int, b: int) -> Tensor:
            work = system.fields**2 * traces[a].gram_work(traces[b], len(slopes))
            system.meter.spend(work, moved=3 * len(unknowns[a]) * len(unknowns[b]), calls=50)
            return traces[a].gram(slopes[:, a], traces[b], slopes[:, b])

        return Block(site.cells, tuple(unknowns), gram)

    def minimise(self, residuals: list[Tensor], factor: Factor) -> tuple[Tensor, list[Tensor]]:
        """The v that minimises ‖r + J v‖, and that r + J v.

        The normal equations square the condition number. Conjugate gradients on J itself, with
        their factor as the preconditioner, win those digits back.
        """
        step = direction = torch.zeros(self.system.size, dtype=torch.float64)
        before, floor = np.inf, 1e-30 * loss(residuals)
        for _ in range(ITERATIONS):
            gradient = self.transposed(residuals)
            descent = -factor.solve(gradient)
            gain, now = -float(gradient @ descent), loss(residuals)
            if not gain > SETTLED * now + floor or before / 2 < gain < 1e-4 * now:
                break
            direction, before = descent + gain / before * direction, gain
            change = self.times(direction)
            length = -sum(float((r * c).sum()) for r, c in zip(residuals, change, strict=True))
            length /= loss(change) or 1.0
            step = step + length * direction
            residuals = [r + length * c for r, c in zip(residuals, change, strict=True)]
        return step, residuals
