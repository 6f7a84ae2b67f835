"""A tensor neural network: u = Σ_j c_j Π_i φ_ij(x_i), with one sine net for each coordinate."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from khcli.errors import InputError
from khcli.jets import Needs
from khcli.models.jet_ops.operations import UNIVARIATE, activate
from khcli.models.layers import dense_size
from khcli.models.network import Blueprint, Network


class Tnn(Network):
    """Each φ has the factor 1 − s², so u is zero on the boundary.

    c is no parameter: training solves for it. The d nets are stacked, and run as one.
    """

    has_order = False
    collocated = False
    c: Tensor

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)

        def drawn(inputs: float, *shape: int) -> nn.Parameter:
            return nn.Parameter((2 * torch.rand(blueprint.d, *shape) - 1) / math.sqrt(inputs))

        sizes = list(pairwise(_widths(blueprint)))
        self.weights = nn.ParameterList(drawn(a / 3, a, b) for a, b in sizes)
        self.biases = nn.ParameterList(drawn(a, 1, b) for a, b in sizes)
        self.register_buffer("c", torch.ones(blueprint.options["rank"]))

    @classmethod
    def check(cls, blueprint: Blueprint) -> None:
        blueprint.require_counts()
        if blueprint.fields > 1:
            raise InputError(
                f"model=tnn solves for one real field, and this problem has {blueprint.fields}: "
                "use model=khorder"
            )

    def describe(self) -> str:
        return f"{_widths(self.blueprint)} for each coordinate, sin"

    @staticmethod
    def size(blueprint: Blueprint) -> int:
        return blueprint.d * dense_size(_widths(blueprint))

    @classmethod
    def work(cls, blueprint: Blueprint, needs: Needs) -> tuple[int, int]:
        return 0, (needs.order + 1) * cls.size(blueprint)

    def forward(self, s: Tensor) -> Tensor:
        h = x = s.T[..., None].to(self.c.dtype)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            h = (torch.sin(h) if depth else h) @ weight + bias
        return ((1 - x * x) * h).prod(0) @ self.c

    def factors(self, s: Tensor) -> Tensor:
        """s [N, d] -> φ, φ′ and φ″, [3, d, N, rank]."""
        return self.features(s) @ self.last_layer

    @property
    def last_layer(self) -> Tensor:
        """Its weights over its bias, [d, width+1, rank]."""
        return torch.cat([self.weights[-1], self.biases[-1]], 1)

    def features(self, s: Tensor) -> Tensor:
        """The jets [3, d, N, width+1] of which φ is a linear combination."""
        x = s.T[..., None].to(self.c.dtype)
        h = torch.stack([x, torch.ones_like(x), torch.zeros_like(x)], 1)  # [d, 3, N, 1]
        for weight, bias in list(zip(self.weights, self.biases, strict=True))[:-1]:
            z = (h.flatten(1, 2) @ weight).unflatten(1, (3, -1))
            z = torch.cat([z[:, :1] + bias[:, None], z[:, 1:]], 1).transpose(0, 1)
            h = activate("sin", z, z.new_zeros(z.shape[-1]), UNIVARIATE[2]).transpose(0, 1)
        one = h.new_tensor([1, 0, 0]).view(3, 1, 1).expand_as(h[..., :1])
        (f, df, ddf), b = torch.cat([h, one], -1).unbind(1), 1 - x * x
        return torch.stack([b * f, b * df - 2 * x * f, b * ddf - 4 * x * df - 2 * f])

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        if not needs.order:
            return self(s)[None]
        phi, coordinates = self.factors(s), range(s.shape[1])

        def derivative(*along: int) -> Tensor:
            return phi[[along.count(i) for i in coordinates], list(coordinates)].prod(0) @ self.c

        forms = [sum(w * derivative(i, j) for i, j, w in form) for form in needs.second]
        return torch.stack(
            [derivative(), *map(derivative, needs.first), *map(torch.as_tensor, forms)]
        )

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return 3 * self.blueprint.d * max(_widths(self.blueprint))


def _widths(b: Blueprint) -> list[int]:
    return [1, *[b.options["width"]] * b.options["depth"], b.options["rank"]]
