"""A cell's basis on a set of points: the values of a series there, and the products for JᵀJ."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from khcli.methods.spectral import basis
from khcli.methods.spectral.frontal import PANEL
from khcli.models.piecewise import Cell, Derivative, combine

Span = tuple[float, float, int]
"""Gauss nodes along one axis: the first end, the last, and how many. A face has equal ends."""


class Trace(ABC):
    """factors: for each axis [D, points, p+1], its functions under each of the D derivatives.
    alive:   for each axis, the functions that are not zero on these points
    """

    def __init__(
        self, cell: Cell, derivatives: Sequence[Derivative], axes: list[tuple[Tensor, np.ndarray]]
    ) -> None:
        self.cell = cell
        self.factors, self.alive = [values for values, _ in axes], [alive for _, alive in axes]
        # The whole change of units goes into the first factor.
        units = np.prod(np.array(cell.half) ** -np.array(derivatives), 1)
        self.factors[0] = self.factors[0] * torch.from_numpy(units)[:, None, None]

    @cached_property
    def columns(self) -> np.ndarray:
        """The cell's functions that are not zero on these points."""
        return np.ravel_multi_index(np.ix_(*self.alive), self.cell.shape).ravel()

    def narrowed(self, degrees: Sequence[int]) -> "Trace":
        """With only the functions up to these degrees alive."""
        trace = copy.copy(self)
        trace.alive = [alive[alive <= p] for alive, p in zip(self.alive, degrees, strict=True)]
        trace.__dict__.pop("columns", None)
        return trace

    def _alive_factors(self) -> list[Tensor]:
        return [
            factor if len(alive) == factor.shape[2] else factor[:, :, torch.from_numpy(alive)]
            for factor, alive in zip(self.factors, self.alive, strict=True)
        ]

    @abstractmethod
    def values(self, coefficients: Tensor) -> Tensor:
        """[F, size] -> [F, D, n]."""

    @abstractmethod
    def pull_back(self, weights: Tensor) -> Tensor:
        """The transpose of `values`: [F, D, n] -> [F, size]."""

    @abstractmethod
    def gram(self, slopes: Tensor, other: "Trace", other_slopes: Tensor) -> Tensor:
        """Jᵀ J′ on the two traces' `columns`, for rows J = Σ slopes [R, F, D, n] · values."""

    @abstractmethod
    def gram_work(self, other: "Trace", rows: int) -> float:
        """The multiply-adds that `gram` takes for each pair of fields."""


class GridTrace(Trace):
    """On a tensor grid, of which only the points `kept` count. Sums run one axis at a time."""

    def __init__(
        self,
        cell: Cell,
        orders: Sequence[int],
        derivatives: Sequence[Derivative],
        spans: Sequence[Span],
        kept: Tensor | None,
    ) -> None:
        axes = []
        for axis, (first, last, n) in enumerate(spans):
            a, b = (round(float(s), 13) for s in cell.local(axis, np.array([first, last])))
            wanted = tuple(derivative[axis] for derivative in derivatives)
            axes.append(basis.functions_on_nodes(orders[axis], cell.degrees[axis], a, b, n, wanted))
        super().__init__(cell, derivatives, axes)
        self.kept, self.counts = kept, [n for _, _, n in spans]

    def values(self, coefficients: Tensor) -> Tensor:
        values = basis.along_axes(coefficients[:, None], self.factors)
        return values if self.kept is None else values[..., self.kept]

    def pull_back(self, weights: Tensor) -> Tensor:
        return basis.along_axes(self._on_grid(weights), [f.mT for f in self.factors]).sum(1)

    def gram(self, slopes: Tensor, other: Trace, other_slopes: Tensor) -> Tensor:
        fields, d = slopes.shape[1], len(self.factors)
        acting = (slopes.any(3) | other_slopes.any(3)).flatten(0, 1).any(0)  # of the derivatives
        acting[0] |= not acting.any()
        left, right = ([f[acting] for f in each._alive_factors()] for each in (self, other))
        slopes, other_slopes = slopes[:, :, acting], other_slopes[:, :, acting]
        products = slopes[:, :, None, :, None] * other_slopes[:, None, :, None, :]
        sums = self._on_grid(products.sum(0)).flatten(0, 1).flatten(1, 2)  # [F², D², grid]
        *early, last = (
            (a[:, None, :, :, None] * b[None, :, :, None, :]).flatten(3).flatten(0, 1)
            for a, b in zip(left, right, strict=True)
        )
        if early:
            sums = basis.along_axes(sums, [pairs.mT for pairs in early])
        # The last product also sums over the pairs of derivatives.
        sums = sums.reshape(fields**2, len(last) * last.shape[1], -1).mT @ last.flatten(0, 1)
        sizes = [factor.shape[2] for pair in zip(left, right, strict=True) for factor in pair]
        order = [*range(0, 2 * d + 2, 2), *range(1, 2 * d + 2, 2)]
        gram = sums.view(fields, fields, *sizes).permute(order)
        return gram.reshape(fields * len(self.columns), -1)

    def gram_work(self, other: Trace, rows: int) -> float:
        return len(self.factors[0]) ** 2 * self.counts[-1] * len(self.columns) * len(other.columns)

    def _on_grid(self, values: Tensor) -> Tensor:
        if self.kept is None:
            return values
        grid = values.new_zeros(*values.shape[:-1], math.prod(self.counts))
        return grid.index_copy_(-1, self.kept, values)


class ScatterTrace(Trace):
    """On any points x [n, d], such as those of a curved boundary."""

    def __init__(
        self, cell: Cell, orders: Sequence[int], derivatives: Sequence[Derivative], x: Tensor
    ) -> None:
        axes = [
            basis.functions(
                orders[axis],
                cell.degrees[axis],
                cell.local(axis, x[:, axis].numpy()),
                tuple(derivative[axis] for derivative in derivatives),
            )
            for axis in range(x.shape[1])
        ]
        super().__init__(cell, derivatives, axes)

    def values(self, coefficients: Tensor) -> Tensor:
        return combine(coefficients, self.factors)

    def pull_back(self, weights: Tensor) -> Tensor:
        *early, last = self.factors
        spread = reduce(_outer, early, weights[..., None])
        return (spread.flatten(1, 2).mT @ last.flatten(0, 1)).flatten(1)

    def gram(self, slopes: Tensor, other: Trace, other_slopes: Tensor) -> Tensor:
        rows = _rows(self, slopes)
        if other is not self:
            return rows.T @ _rows(other, other_slopes)
        gram = rows.new_empty(rows.shape[1], rows.shape[1])
        for a in range(0, len(gram), PANEL):  # half of it, and its mirror image
            gram[a : a + PANEL, : a + PANEL] = panel = (
                rows[:, a : a + PANEL].T @ rows[:, : a + PANEL]
            )
            gram[:a, a : a + PANEL] = panel[:, :a].T
        return gram

    def gram_work(self, other: Trace, rows: int) -> float:
        share = 0.6 if other is self else 1.0
        return share * rows * self.factors[0].shape[1] * len(self.columns) * len(other.columns)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    """[..., j] and [..., k] -> [..., j·k]."""
    return (a[..., None] * b[..., None, :]).flatten(-2)


def _rows(trace: Trace, slopes: Tensor) -> Tensor:
    """The Jacobian [R·n, F·columns]."""
    functions = reduce(_outer, trace._alive_factors())
    return torch.einsum("rfdn,dnc->rnfc", slopes, functions).flatten(2).flatten(0, 1)
