"""HOrderDNN with no hidden layer, on each cell of a mesh: the spectral-element model."""

from dataclasses import astuple
from typing import Any

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.jet_ops.series import chebyshev_polynomials
from khcli.models.network import Blueprint, Network
from khcli.models.piecewise import REACH, Cell, Piecewise, Tree, derivatives_of

Outline = dict[str, Any]
"""A region on the `axes` of s: an ellipsoid {center, radii}, a box {lower, upper} or {vertices}."""

ON_EDGE = 1e-13  # of s: a point so near to a region's edge is on it, but for rounding


def mesh_entry(cells: list[Cell], regions: list[Outline]) -> dict[str, Any]:
    """`Blueprint.mesh`, for cells in the coordinates s."""
    return {"cells": [astuple(cell) for cell in cells], "regions": regions}


class Spectral(Network):
    """Its coefficients are solved for by least squares, and are no business of the optimizers."""

    has_order = False
    several_fields = higher_derivatives = double_points = True

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        self.cells = [Cell(*entry) for entry in blueprint.mesh["cells"]]
        self.regions: list[Outline] = blueprint.mesh["regions"]
        self.tree = Tree.of(self.cells, len(self.regions))
        self.coefficients = nn.Parameter(torch.zeros(self.size(blueprint), dtype=torch.float64))
        self.positions = self._positions()

    @classmethod
    def size(cls, blueprint: Blueprint) -> int:
        return blueprint.fields * sum(Cell(*entry).size for entry in blueprint.mesh["cells"])

    @property
    def highest_degree(self) -> int:
        return max(max(cell.degrees) for cell in self.cells)

    def describe(self) -> str:
        degrees = [p for cell in self.cells for p in cell.degrees]
        span = "-".join(map(str, sorted({min(degrees), max(degrees)})))
        return f"{len(self.cells):,} cell{'s' * (len(self.cells) > 1)} of degree {span}"

    def forward(self, s: Tensor) -> Tensor:
        s = s.double()
        owner = self._locate(s.detach())
        lower, upper = self.tree.boxes.to(s.device)[owner].unbind(1)
        local = (2 * (s - lower) / (upper - lower) - 1).clamp(-REACH, REACH)
        table = nn.functional.pad(self.coefficients, (0, 1))[self.positions.to(s.device)]
        degrees = [count - 1 for count in table.shape[2:]]
        first, *others = map(chebyshev_polynomials, local.T, degrees)
        # One degree at a time, so that no point needs a copy of its whole cell.
        u = torch.zeros_like(table[:, :, 0][owner])
        for k in range(table.shape[2]):
            u = u + table[:, :, k][owner] * first[k].reshape(-1, *[1] * (u.dim() - 1))
        for factor in others:
            u = torch.einsum("nfj...,jn->nf...", u, factor)
        return u[:, 0] if self.blueprint.fields == 1 else u

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        derivatives, weights = derivatives_of(needs, s.shape[1])
        x, fields = s.detach().cpu(), Piecewise(self.cells, self.coefficients.detach().cpu())
        jet = weights @ fields.at(x, self._locate(x), derivatives)
        return jet.flatten(0, 1).to(s.device)

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return 4 * needs.channels * self.blueprint.fields

    def _locate(self, s: Tensor) -> Tensor:
        region = torch.zeros_like(s[:, 0], dtype=torch.int64)
        for k, outline in enumerate(self.regions, 1):
            region = torch.where(_covers(outline, s[:, outline["axes"]]), k, region)
        return self.tree.locate(s, region)

    def _positions(self) -> Tensor:
        """[K, F, *the largest shape]: where each coefficient is, or the index past the last one."""
        numbers = Piecewise(self.cells, torch.arange(len(self.coefficients))).series
        largest = [max(sides) for sides in zip(*(each.shape for each in numbers), strict=True)]
        positions = torch.full((len(numbers), *largest), len(self.coefficients))
        for padded, own in zip(positions, numbers, strict=True):
            padded[tuple(map(slice, own.shape))] = own
        return positions


def _covers(outline: Outline, y: Tensor) -> Tensor:
    """A stored model stands alone, so it cannot ask the problem's own solids.

    A region has its edge, which may be a wall, with no cells beyond it.
    """
    shape = {key: y.new_tensor(value) for key, value in outline.items()}
    if "center" in shape:
        return ((y - shape["center"]) / shape["radii"]).square().sum(1) <= 1 + ON_EDGE
    if "lower" in shape:
        return ((y >= shape["lower"]) & (y <= shape["upper"])).all(1)
    start, end = shape["vertices"], shape["vertices"].roll(-1, 0)
    spans = (start[:, 1] <= y[:, 1:]) != (end[:, 1] <= y[:, 1:])
    along = (y[:, 1:] - start[:, 1]) / (end[:, 1] - start[:, 1])
    inside = (spans & (y[:, :1] < torch.lerp(start[:, 0], end[:, 0], along))).sum(1) % 2 == 1
    way, offset = end - start, y[:, None] - start
    share = ((offset * way).sum(2) / way.square().sum(1)).clamp(0, 1)
    return inside | ((offset - share[..., None] * way).square().sum(2) < ON_EDGE**2).any(1)
