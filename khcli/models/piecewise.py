"""Fields that are a tensor-product Chebyshev series on each cell of a mesh of boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor

from khcli.jets import Needs

Derivative = tuple[int, ...]
"""A partial derivative, by its order along each axis."""

NUDGE = 2e-6  # of the domain's width: more than a point may lie outside, and count as inside
REACH = 1.1  # of a cell's half width: further out, its polynomials stay level and do not explode


@dataclass(frozen=True)
class Cell:
    """A box, with a degree along each axis. Each material region has cells of its own."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    degrees: tuple[int, ...]
    region: int = 0

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(p + 1 for p in self.degrees)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def half(self) -> tuple[float, ...]:
        return tuple((b - a) / 2 for a, b in zip(self.lower, self.upper, strict=True))

    def local(self, axis: int, x: np.ndarray) -> np.ndarray:
        """Values along an axis, in the coordinate that runs from −1 to 1 across the cell."""
        return (x - self.lower[axis]) / self.half[axis] - 1


@cache
def derivatives_of(needs: Needs, d: int) -> tuple[tuple[Derivative, ...], Tensor]:
    """The D partial derivatives that the C channels consist of, and their weights [C, D]."""
    channels = [
        {tuple(axes.count(i) for i in range(d)): w for axes, w in operator}
        for operator in needs.operators
    ]
    found = tuple(dict.fromkeys(derivative for channel in channels for derivative in channel))
    weights = [[channel.get(derivative, 0.0) for derivative in found] for channel in channels]
    return found, torch.tensor(weights, dtype=torch.float64)


@cache
def differentiation(p: int, order: int) -> np.ndarray:
    """[p+1, p+1]: from a series' coefficients to those of its derivative."""
    slopes = chebyshev.chebder(np.eye(p + 1), order)
    return np.pad(slopes, ((0, p + 1 - len(slopes)), (0, 0)))


def combine(coefficients: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Σ c[f, j, k, …] a[D, n, j] b[D, n, k] …, as [F, D, n]."""
    first, *others = factors
    values = first @ coefficients.reshape(len(coefficients), 1, first.shape[2], -1)
    for factor in others:
        values = (values.unflatten(3, (factor.shape[2], -1)) * factor[..., None]).sum(3)
    return values[..., 0]


@dataclass(frozen=True)
class Tree:
    """Finds the cell of a point. Node k sends it to children[k, x[axis[k]] > at[k]].

    The first nodes are the cells themselves, and are their own children.
    """

    axis: Tensor
    at: Tensor
    children: Tensor
    roots: Tensor  # of each region
    depth: int
    boxes: Tensor  # [K, 2, d], the cells' lower and upper corners
    nudges: list[list[float]]  # none if the cells fill their bounding box

    def locate(self, x: Tensor, region: Tensor) -> Tensor:
        """[N]: the cell of each point x [N, d], or one near it.

        A plane may run along the side of a hole, and send a point on it to cells that are far
        away. So the points just around it are tried too.
        """
        owner = self._descend(x, region)
        for nudge in self.nudges:
            other = self._descend(x + x.new_tensor(nudge), region)
            owner = torch.where(self._distance(x, other) < self._distance(x, owner), other, owner)
        return owner

    def _descend(self, x: Tensor, region: Tensor) -> Tensor:
        axis, at, children = (each.to(x.device) for each in (self.axis, self.at, self.children))
        node = self.roots.to(x.device)[region]
        for _ in range(self.depth):
            beyond = x.gather(1, axis[node][:, None])[:, 0] > at[node]
            node = children[node, beyond.long()]
        return node

    def _distance(self, x: Tensor, owner: Tensor) -> Tensor:
        lower, upper = self.boxes.to(x.device)[owner].unbind(1)
        return ((x - x.clamp(lower, upper)) / (upper - lower)).abs().amax(1)

    @staticmethod
    def of(cells: Sequence[Cell], regions: int) -> "Tree":
        """The cells of a region come from cutting boxes, so some plane always parts them."""
        lower, upper = np.array([c.lower for c in cells]), np.array([c.upper for c in cells])
        nodes = [(0, 0.0, (k, k)) for k in range(len(cells))]

        def build(members: np.ndarray) -> tuple[int, int]:
            """The node that leads to these cells, and its depth."""
            if len(members) == 1:
                return int(members[0]), 0
            cuts = []
            for axis in range(lower.shape[1]):
                order = members[lower[members, axis].argsort(kind="stable")]
                reached = np.maximum.accumulate(upper[order, axis])[:-1]
                for k in np.flatnonzero(reached <= lower[order[1:], axis]):
                    at = (reached[k] + lower[order[k + 1], axis]) / 2
                    cuts.append((abs(2 * (k + 1) - len(order)), axis, at, k + 1, order))
            _, axis, at, count, order = min(cuts, key=lambda cut: cut[:3])
            (left, a), (right, b) = build(order[:count]), build(order[count:])
            nodes.append((axis, float(at), (left, right)))
            return len(nodes) - 1, 1 + max(a, b)

        labels = np.array([cell.region for cell in cells])
        members = [np.flatnonzero(labels == region) for region in range(regions + 1)]
        roots, depths = zip(*(build(m) if len(m) else (0, 0) for m in members), strict=True)
        axis, at, children = zip(*nodes, strict=True)
        width = upper.max(0) - lower.min(0)
        full = not regions and ((upper - lower) / width).prod(1).sum() > 1 - 1e-12
        signs = np.array([] if full else list(product((-1, 1), repeat=len(width))))
        return Tree(
            torch.tensor(axis),
            torch.tensor(at, dtype=torch.float64),
            torch.tensor(children),
            torch.tensor(roots),
            max(depths),
            torch.from_numpy(np.stack([lower, upper], 1)),
            (NUDGE * width * signs.reshape(-1, len(width))).tolist(),
        )


@dataclass(frozen=True)
class Piecewise:
    """coefficients: for each cell in turn, those of shape [F, *cell.shape], flattened."""

    cells: Sequence[Cell]
    coefficients: Tensor
    regions: int = 0

    @cached_property
    def fields(self) -> int:
        return len(self.coefficients) // sum(cell.size for cell in self.cells)

    @cached_property
    def series(self) -> list[Tensor]:
        """[F, *cell.shape] for each cell."""
        parts = self.coefficients.split([self.fields * cell.size for cell in self.cells])
        return [part.view(-1, *c.shape) for part, c in zip(parts, self.cells, strict=True)]

    @cached_property
    def tree(self) -> Tree:
        return Tree.of(self.cells, self.regions)

    def at(self, x: Tensor, owner: Tensor, derivatives: Sequence[Derivative]) -> Tensor:
        """[F, D, N]: the derivatives at x [N, d], each point by the series of its cell."""
        result = x.new_empty(self.fields, len(derivatives), len(x))
        order = owner.argsort(stable=True)
        present, counts = owner[order].unique_consecutive(return_counts=True)
        for k, rows in zip(present.tolist(), order.split(counts.tolist()), strict=True):
            cell, points, factors = self.cells[k], x[rows].numpy(), []
            for axis, p in enumerate(cell.degrees):
                s = cell.local(axis, points[:, axis]).clip(-REACH, REACH)
                orders = [derivative[axis] for derivative in derivatives]
                slopes = np.stack([differentiation(p, n) / cell.half[axis] ** n for n in orders])
                factors.append(torch.from_numpy(chebyshev.chebvander(s, p)) @ torch.tensor(slopes))
            result[:, :, rows] = combine(self.series[k], factors)
        return result


@cache
def gauss(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (−1, 1), and weights of sum 1."""
    nodes, weights = legendre.leggauss(n)
    return nodes, weights / 2
