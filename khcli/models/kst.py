"""The class of the paper's theorems: u = Σ_{q=0..2d} g(Σ_i λ_i L_q(x_i)), with polynomials L_q.

With ReLU, L_q is clamped to [0, 1] and g is a linear spline of n = gw knots. With tanh, the
clamp is smooth and g is the net [1, N−1, 6N, 1] with 6N = gw.
"""

import torch
from torch import Tensor, nn

from khcli.errors import InputError
from khcli.jets import Needs
from khcli.models.basis import lagrange
from khcli.models.jet_ops.operations import UNIVARIATE, activate, mixing
from khcli.models.layers import Dense, dense_size
from khcli.models.network import Blueprint, Network

UNIT_WORK = 30  # multiply-adds that take as long as one activation in one channel


class Spline(nn.Module):
    """g(z) = Σ_k w_k relu(z − z_k), with its knots spread over [0, d] at first."""

    def __init__(self, n: int, d: int) -> None:
        super().__init__()
        self.w = nn.Parameter(torch.randn(n) / n)
        self.knots = nn.Parameter(torch.arange(n) * d / n)

    def forward(self, z: Tensor) -> Tensor:
        return torch.relu(z - self.knots) @ self.w[:, None]

    def jet(self, z: Tensor, needs: Needs) -> Tensor:
        spread = z.expand(*z.shape[:-1], len(self.w))
        return activate("relu", spread, -self.knots, needs) @ self.w[:, None]


class Kst(Network):
    double_points = True

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        b, self.smooth = blueprint, _smooth(blueprint)
        self.a = nn.Parameter(0.5 + 0.1 * torch.randn(b.p + 1, 2 * b.d + 1))
        self.logits = nn.Parameter(1 + torch.randn(b.d))  # λ = sigmoid(logits) stays in (0, 1)
        self.g = Dense(_widths(b), "tanh") if self.smooth else Spline(b.gw, b.d)

    def describe(self) -> str:
        return f"n={self.blueprint.gw}, {self.blueprint.activation}"

    @staticmethod
    def size(blueprint: Blueprint) -> int:
        b = blueprint
        outer = dense_size(_widths(b)) if _smooth(b) else 2 * b.gw
        return outer + b.d + (b.p + 1) * (2 * b.d + 1)

    @classmethod
    def work(cls, blueprint: Blueprint, needs: Needs) -> tuple[int, int]:
        return needs.channels * (2 * blueprint.d + 1) * (
            cls.size(blueprint) + UNIT_WORK * blueprint.gw
        ), 0

    def forward(self, s: Tensor) -> Tensor:
        inner = lagrange(s, self.blueprint.p)[0].to(self.a.dtype) @ self.a
        clamped = (1 + torch.tanh(2 * inner - 1)) / 2 if self.smooth else inner.clamp(0, 1)
        return self.g((torch.sigmoid(self.logits) @ clamped)[..., None]).sum((1, 2))

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        inner = lagrange(s, self.blueprint.p, needs.order).to(self.a.dtype) @ self.a
        one, along = torch.ones_like(self.a[0]), UNIVARIATE[needs.order]
        if self.smooth:
            half = activate("tanh", 2 * inner, -one, along) / 2
            clamped = torch.cat([half[:1] + 0.5, half[1:]])
        else:
            clamped = activate("relu", inner, 0 * one, along) - activate("relu", inner, -one, along)
        mix = mixing(needs, s.shape[1], inner) * torch.sigmoid(self.logits)
        return self.g.jet(torch.einsum("coi,oniq->cnq", mix, clamped)[..., None], needs).sum((2, 3))

    def footprint(self, needs: Needs, pooled: bool) -> int:
        b = self.blueprint
        return max(needs.channels * b.gw, 3 * b.d, b.p) * (2 * b.d + 1)


def _smooth(b: Blueprint) -> bool:
    if b.activation not in ("relu", "tanh"):
        raise InputError(
            f"model=kst has a relu and a tanh form, and none for {b.activation}: set activation"
        )
    return b.activation == "tanh"


def _widths(b: Blueprint) -> list[int]:
    return [1, max(b.gw // 6 - 1, 1), b.gw, 1]
