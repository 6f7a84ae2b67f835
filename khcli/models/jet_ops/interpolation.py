"""A smooth function of one variable at very many points, from its values on a short grid.

A step of the paper's protocol wants the inner net at 100,000 coordinates. A grid of a thousand or
two gives the same numbers to the rounding of float32, and that is checked on every call.

The grid is even in θ = arccos s. That is finer near s = ±1, where polynomials are steep, and it
has no ends, as f(cos θ) is periodic.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from khcli.models.jet_ops import kernels

STENCIL = 8  # nodes around a point, as in kernels.c
# The largest error between the middle nodes, over the eighth difference: (½·1½·2½·3½)² / 8!.
ERROR_PER_DIFFERENCE = 1.07e-3
TOLERANCE = torch.finfo(torch.float32).eps  # of each channel's root mean square
FIRST_CELLS = 512
SAVING = 3  # points for each cell, at least
MARGIN = 1.4  # on the cells that a grid's error asks for
LEAST_GROWTH = 2  # so that all the grids that fail cost less than the points themselves


def interpolated(f: Callable[[Tensor], Tensor], s: Tensor) -> Tensor:
    """f(s), for s [...] in [-1, 1] and a float32 jet f [C, ..., W]. From a grid, where one pays."""
    cells = FIRST_CELLS
    while SAVING * cells <= s.numel() and s.abs().max() <= 1:
        nodes = torch.arange(1 - STENCIL // 2, cells + STENCIL // 2 + 1, dtype=torch.float64)
        table = f(torch.cos(nodes * (math.pi / cells)))
        excess = _error(table.detach()) / TOLERANCE
        if excess <= 1:
            places = torch.acos(s.double()).flatten() * (cells / math.pi)
            values = _Interpolate.apply(table.transpose(0, 1).flatten(1).contiguous(), places)
            return values.view(*s.shape, len(table), -1).movedim(-2, 0)
        if not math.isfinite(excess):
            break
        cells = math.ceil(cells * max(MARGIN * excess ** (1 / STENCIL), LEAST_GROWTH))
    return f(s)


def _error(table: Tensor) -> float:
    """The relative error of interpolating the worst channel of table [C, nodes, W].

    A trained net's values are several roundings off. That noise fills the differences of
    neighbours on any grid, and is no error of interpolation. Over every second node the noise is
    the same, and a smooth function's differences are 2⁸ times larger. Neighbours are only looked at
    for a wave too short to show there.
    """
    differences = [_size(torch.diff(table[:, ::step], STENCIL, dim=1)) for step in (1, 2)]
    sizes = _size(table).clamp_min(torch.finfo(table.dtype).tiny)
    return ERROR_PER_DIFFERENCE / 2**STENCIL * float((torch.stack(differences) / sizes).max())


def _size(table: Tensor) -> Tensor:
    return table.norm(dim=(1, 2)) / math.sqrt(table.shape[1])


class _Interpolate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, places: Tensor) -> Tensor:
        ctx.shape, ctx.arguments = table.shape, (table.dtype, len(places), table.shape[1], places)
        out = table.new_empty(len(places), table.shape[1])
        kernels.call("interpolate", *ctx.arguments, table, out)
        return out

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        dtable = g.new_zeros(ctx.shape)
        kernels.call("interpolate_adjoint", *ctx.arguments, g.contiguous(), dtable)
        return dtable, None
