"""One linearised problem with many right sides, which share its factor and its passes."""

import torch
from torch import Tensor

from khcli.methods.spectral.system import ITERATIONS, SETTLED, Jacobian, System
from khcli.models.piecewise import Piecewise

MOST_NUMBERS = 2**22  # of the jets of the right sides that are solved for together


class Responses:
    """A block [K, size] holds K vectors of the system. Their jets are [K, S, F, D, N]."""

    def __init__(self, system: System, slopes: list[Tensor], weights: list[Tensor]) -> None:
        self.system, self.weights = system, weights
        self.jacobian = Jacobian.of(system, slopes, weights)
        self.factor = self.jacobian.factor()
        self._wide: dict[int, System] = {}

    def solve(self, sources: list[Tensor]) -> Tensor:
        """For each set of rows [K, R, N], not weighted -> the block that cancels them best."""
        most = max(MOST_NUMBERS // sum(slope.numel() for slope in self.jacobian.slopes), 1)
        parts = [(s * w).split(most) for s, w in zip(sources, self.weights, strict=True)]
        return torch.cat([self._minimise(list(each)) for each in zip(*parts, strict=True)])

    def centred(self, block: Tensor, floating: list[int]) -> Tensor:
        """With a mean of zero in these fields, whose level nothing fixes."""
        system = self.system
        for f in floating:
            means = self.jets(block, 1)[0][:, 0, f, 0] @ (system.volumes / system.volumes.sum())
            block = block - means[:, None] * system.constant(torch.eye(system.fields).double()[f])
        return block

    def jets(self, block: Tensor, first: int | None = None) -> list[Tensor]:
        jets = self._system(len(block)).jets(self._by_cell(block), first)
        return [jet.unflatten(1, (len(block), -1)).transpose(0, 1) for jet in jets]

    def piecewise(self, block: Tensor, regions: int) -> Piecewise:
        """With K·F fields."""
        return self._system(len(block)).piecewise(self._by_cell(block), regions)

    def _system(self, count: int) -> System:
        """The one that takes K vectors for K times as many fields."""
        if count not in self._wide:
            one = self.system
            fields = count * one.fields
            self._wide[count] = System(one.cells, one.rows, fields, one.orders, one.meter)
        return self._wide[count]

    def _by_cell(self, block: Tensor) -> Tensor:
        return torch.cat([part.flatten() for part in block.split(self.system.sizes, 1)])

    def _times(self, block: Tensor) -> list[Tensor]:
        pairs = zip(self.jacobian.slopes, self.jets(block), strict=True)
        return [(slope * jet[:, None]).sum((2, 3, 4)) for slope, jet in pairs]

    def _transposed(self, residuals: list[Tensor]) -> Tensor:
        count, wide = len(residuals[0]), self._system(len(residuals[0]))
        weights = [
            (slope * r[:, :, None, None, None]).sum(1).transpose(0, 1).flatten(1, 2)
            for slope, r in zip(self.jacobian.slopes, residuals, strict=True)
        ]
        return torch.cat([p.view(count, -1) for p in wide.pull_back(weights).split(wide.sizes)], 1)

    def _minimise(self, residuals: list[Tensor]) -> Tensor:
        """`Jacobian.minimise`, with a step length for each right side."""
        block = direction = residuals[0].new_zeros(len(residuals[0]), self.system.size)
        before, floor = torch.tensor(torch.inf), 1e-24 * _dot(residuals, residuals)
        for _ in range(ITERATIONS):
            gradient = self._transposed(residuals)
            descent = -self.factor.solve(gradient.T).T
            gain, now = -(gradient * descent).sum(1), _dot(residuals, residuals)
            stuck = (before / 2 < gain) & (gain < 1e-4 * now)
            if not (going := (gain > SETTLED * now + floor) & ~stuck).any():
                break
            direction = descent + torch.where(going, gain / before, 0.0)[:, None] * direction
            change, before = self._times(direction), gain
            length = torch.where(going, -_dot(residuals, change) / _dot(change, change), 0.0)
            block = block + length[:, None] * direction
            pairs = zip(residuals, change, strict=True)
            residuals = [r + length[:, None, None] * c for r, c in pairs]
        return block


def _dot(a: list[Tensor], b: list[Tensor]) -> Tensor:
    return torch.stack([(p * q).sum((1, 2)) for p, q in zip(a, b, strict=True)]).sum(0)
