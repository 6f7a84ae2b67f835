"""The two operations on jets that are not matrix products: the chain rule, and a pool's gather.

Each is stated here in plain PyTorch. On the CPU a compiled kernel does the same in one pass.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from khcli.jets import Needs
from khcli.models.jet_ops import kernels

Derivatives = tuple[Tensor, Tensor, Tensor]


def _tanh(z: Tensor) -> Derivatives:
    t = torch.tanh(z)
    slope = 1 - t * t
    return t, slope, -2 * t * slope


def _relu(z: Tensor) -> Derivatives:
    return torch.relu(z), (z > 0).to(z.dtype), torch.zeros_like(z)


def _silu(z: Tensor) -> Derivatives:
    t = torch.sigmoid(z)
    slope = t * (1 - t)
    return z * t, t + z * slope, slope * (2 + z * (1 - 2 * t))


def _sin(z: Tensor) -> Derivatives:
    value = torch.sin(z)
    return value, torch.cos(z), -value


# In the order of the enum in kernels.c. Each has σ, and σ with its two derivatives.
ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Derivatives]]] = {
    "tanh": (torch.tanh, _tanh),
    "relu": (torch.relu, _relu),
    "silu": (torch.nn.functional.silu, _silu),
    "sin": (torch.sin, _sin),
}

UNIVARIATE = (Needs(), Needs((0,)), Needs((0,), (((0, 0, 1.0),),)))
"""The jets (h), (h, h′) and (h, h′, h″) of a function of one variable, by order."""


class Sparse(NamedTuple):
    """Weighted triples of indices: where [K, 3], and weight [K]."""

    where: Tensor
    weight: Tensor


def _sparse(entries: list[tuple[int, int, int, float]]) -> Sparse:
    where = torch.tensor([entry[:3] for entry in entries], dtype=torch.int64, device="cpu")
    weight = torch.tensor([entry[3] for entry in entries], dtype=torch.float64, device="cpu")
    return Sparse(where.reshape(-1, 3), weight)


@cache
def products(needs: Needs) -> Sparse:
    """(c, i, j) and w: the form in channel c has the entry w between the channels i and j."""
    channel = {coordinate: 1 + k for k, coordinate in enumerate(needs.first)}
    forms = enumerate(needs.second, 1 + len(needs.first))
    return _sparse([(c, channel[i], channel[j], w) for c, form in forms for i, j, w in form])


@cache
def routes(needs: Needs, d: int) -> Sparse:
    """(c, o, i) and w: channel c of Σ_i f_i(x_i) has the summand w · f_i^(o)."""
    forms = enumerate(needs.second, 1 + len(needs.first))
    return _sparse(
        [(0, 0, i, 1.0) for i in range(d)]
        + [(1 + k, 1, i, 1.0) for k, i in enumerate(needs.first)]
        + [(c, 2, i, w) for c, form in forms for i, j, w in form if i == j]
    )


def mixing(needs: Needs, d: int, like: Tensor) -> Tensor:
    """`routes` as a dense tensor [C, order+1, d]."""
    return _mixing(needs, d).to(like)


@cache
def _mixing(needs: Needs, d: int) -> Tensor:
    where, weight = routes(needs, d)
    return weight.new_zeros(needs.channels, needs.order + 1, d).index_put_(tuple(where.T), weight)


def chain(derivatives: Derivatives, z: Tensor, needs: Needs) -> Tensor:
    """The jet of σ(z), from the jet z [C, ...] and σ, σ′, σ″ at z[0].

    ∂_i σ(z) = σ′ ∂_i z, and for a form L = Σ w ∂_i ∂_j: L σ(z) = σ′ L z + σ″ Σ w ∂_i z ∂_j z.
    """
    value, slope, curvature = derivatives
    channels = z.unbind()
    jet = [value, *(slope * channel for channel in channels[1:])]
    where, weight = products(needs)
    for (c, i, j), w in zip(where.tolist(), weight.tolist(), strict=True):
        jet[c] = torch.addcmul(jet[c], curvature, channels[i] * channels[j], value=w)
    return torch.stack(jet)


def activate(name: str, z: Tensor, bias: Tensor, needs: Needs) -> Tensor:
    """The jet of σ(z + bias), for z [C, ..., W] and bias [W]."""
    if kernels.available(z):
        return _Chain.apply(z.contiguous(), bias.contiguous(), name, needs)
    function, derivatives = ACTIVATIONS[name]
    return chain(derivatives(z[0] + bias), z, needs) if needs.order else function(z + bias)


def gather(table: Tensor, index: Tensor, needs: Needs) -> Tensor:
    """The jet [C, N, W] of Σ_i f_i(x_i) at the points index [N, d] of a pool.

    table [order+1, d, M, W] holds each f_i and its derivatives on the pool.
    """
    if kernels.available(table):
        return _Gather.apply(table, index.contiguous(), needs)
    d = index.shape[1]
    picked = table[:, torch.arange(d, device=table.device), index.to(table.device)]
    return torch.einsum("coi,oniw->cnw", mixing(needs, d, table), picked)


class Rule(NamedTuple):
    """The chain rule for an activation and a jet, as the kernels take it."""

    kind: int
    channels: int
    products: int
    where: Tensor
    weight: Tensor


def rule(name: str, needs: Needs) -> Rule:
    where, weight = products(needs)
    return Rule(list(ACTIVATIONS).index(name), needs.channels, weight.numel(), where, weight)


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, bias: Tensor, name: str, needs: Needs) -> Tensor:
        ctx.arguments = z.dtype, *rule(name, needs), z.numel() // len(z), len(bias)
        ctx.save_for_backward(z, bias)
        out = torch.empty_like(z)
        kernels.call("chain", *ctx.arguments, z, bias, out, None, None)
        return out

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, Tensor, None, None]:
        z, bias = ctx.saved_tensors
        dz = torch.empty_like(z)
        kernels.call("chain", *ctx.arguments, z, bias, None, g.contiguous(), dz)
        return dz, dz[0].view(-1, len(bias)).sum(0), None, None


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, index: Tensor, needs: Needs) -> Tensor:
        _, d, pool, width = ctx.shape = table.shape
        where, weight = routes(needs, d)
        sizes = needs.channels, len(index), d, pool, width, len(weight)
        ctx.arguments = table.dtype, *sizes, where, weight, index
        out = table.new_empty(needs.channels, len(index), width)
        kernels.call("gather", *ctx.arguments, table.contiguous(), out)
        return out

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None, None]:
        dtable = g.new_zeros(ctx.shape)
        kernels.call("gather_adjoint", *ctx.arguments, g.contiguous(), dtable)
        return dtable, None, None
