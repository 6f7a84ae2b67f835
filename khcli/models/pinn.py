"""The plain dense net [d, W×L, 1]."""

import torch
from torch import Tensor

from khcli.jets import Needs
from khcli.models.layers import Dense, dense_size
from khcli.models.network import Blueprint, Network


class Pinn(Network):
    has_order = False
    double_points = layered = True

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        self.net = Dense(_widths(blueprint), blueprint.activation)

    @staticmethod
    def size(blueprint: Blueprint) -> int:
        return dense_size(_widths(blueprint))

    def forward(self, s: Tensor) -> Tensor:
        center, half = self._frame(s)
        return self.net((center + half * s).to(self.like.dtype))[:, 0]

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        center, half = self._frame(s)
        inputs = self.like.new_zeros(needs.channels, *s.shape)
        inputs[0] = center + half * s
        inputs[1 : 1 + len(needs.first)] = torch.diag(half)[list(needs.first), None]
        return self.net.jet(inputs, needs)[..., 0]

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return needs.channels * max(_widths(self.blueprint))

    def _frame(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The net reads center + half·s: s itself, or the user's x under the paper's protocol."""
        b = self.blueprint
        lower, upper = s.new_tensor([[-1] * b.d, [1] * b.d] if b.scaled else [b.lower, b.upper])
        return (upper + lower) / 2, (upper - lower) / 2


def _widths(b: Blueprint) -> list[int]:
    return [b.d, *b.baseline_widths, 1]
