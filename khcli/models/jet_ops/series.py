"""Sums of Chebyshev series, in plain PyTorch and by the kernel in series.c."""

from typing import Any

import torch
from torch import Tensor

from khcli.models.jet_ops import kernels


def plain_series(s: Tensor, coefficients: Tensor) -> Tensor:
    """s [...] and coefficients [C, p+1, W] -> the sums [C, ..., W], in the coefficients' dtype."""
    channels, terms, width = coefficients.shape
    polynomials = chebyshev_polynomials(s.flatten(), terms - 1).to(coefficients.dtype)
    sums = polynomials.T @ coefficients.transpose(0, 1).flatten(1)
    return sums.view(*s.shape, channels, width).movedim(-2, 0)


def series(s: Tensor, coefficients: Tensor) -> Tensor:
    """The same, and faster, but autograd does not differentiate it in s."""
    if kernels.available(coefficients) and s.dtype == torch.float64:
        return _Series.apply(s.contiguous(), coefficients)
    return plain_series(s, coefficients)


def chebyshev_polynomials(s: Tensor, p: int) -> Tensor:
    """s [...] -> T_0 … T_p [p+1, ...], doubling the degree by T_{n+k} = 2 T_n T_k − T_{n−k}."""
    t = torch.stack([torch.ones_like(s), s])
    while (n := t.shape[0] - 1) < p:
        k = min(n, p - n)
        t = torch.cat([t, 2 * t[n] * t[1 : k + 1] - t[n - k : n].flip(0)])
    return t[: p + 1]


class _Series(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, s: Tensor, coefficients: Tensor) -> Tensor:
        channels, terms, width = coefficients.shape
        table = coefficients.transpose(0, 1).flatten(1)
        table = torch.nn.functional.pad(table, (0, -channels * width % kernels.LANES)).contiguous()
        ctx.arguments = table.dtype, *table.shape, channels, s.numel(), width, s
        ctx.table_shape = table.shape
        sums = table.new_empty(channels, *s.shape, width)
        kernels.call_allocating("series", *ctx.arguments, table, sums, None)
        return sums

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[None, Tensor]:
        dtable, channels, width = g.new_zeros(ctx.table_shape), len(g), g.shape[-1]
        kernels.call_allocating("series", *ctx.arguments, None, g.contiguous(), dtable)
        return None, dtable[:, : channels * width].unflatten(1, (channels, width)).transpose(0, 1)
