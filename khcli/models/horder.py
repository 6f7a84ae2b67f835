"""HOrderDNN: the tensor-product basis, then the dense net [(p+1)^d, W×L, 1]."""

import torch
from torch import Tensor

from khcli.jets import Needs
from khcli.models.basis import lagrange
from khcli.models.layers import Dense, dense_size
from khcli.models.network import Blueprint, Network


class HOrder(Network):
    double_points = layered = True
    when_too_large = "its basis has (p+1)^d functions, so use model=khorder"

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        self.net = Dense(_widths(blueprint), blueprint.activation)

    @staticmethod
    def size(blueprint: Blueprint) -> int:
        return dense_size(_widths(blueprint))

    def forward(self, s: Tensor) -> Tensor:
        return self.net(_derivative(self._basis(s, 0)))[:, 0]

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        basis = self._basis(s, needs.order)
        channels = [_derivative(basis), *(_derivative(basis, i) for i in needs.first)]
        for form in needs.second:
            channels.append(
                torch.stack([_derivative(basis, i, j, by=w) for i, j, w in form]).sum(0)
            )
        return self.net.jet(torch.stack(channels), needs)[..., 0]

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return needs.channels * max(_widths(self.blueprint))

    def _basis(self, s: Tensor, order: int) -> Tensor:
        return lagrange(s, self.blueprint.p, order).to(self.like.dtype)


def _derivative(basis: Tensor, *along: int, by: float = 1.0) -> Tensor:
    """basis [order+1, N, d, p+1] -> by·∂ Π_i ψ(x_i) along some coordinates, [N, (p+1)^d]."""
    factors = [basis[along.count(i), :, i] for i in range(basis.shape[2])]
    factors[0] = by * factors[0]
    while len(factors) > 1:  # in pairs, so that only the last product is large
        a, b, *factors = factors
        factors.append((a[:, :, None] * b[:, None, :]).flatten(1))
    return factors[0]


def _widths(b: Blueprint) -> list[int]:
    return [(b.p + 1) ** b.d, *b.baseline_widths, 1]
