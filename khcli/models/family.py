"""A family of solutions: u(x, a) = Σ_t P_t(a) Σ_r W_tr φ_r(x).

The P_t are products of Legendre polynomials in the parameters, orthonormal over their ranges, and
the φ_r are the fields of one further model, such as spectral elements on one mesh.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.autograd_jet import autograd_jet
from khcli.models.network import Blueprint, Network


def legendre_products(a: Tensor, degrees: Tensor, highest: list[int]) -> Tensor:
    """[N, T], at a [N, P] in [-1, 1], of degrees [T, P] that go up to `highest`."""
    products = torch.ones_like(a[:, :1])
    for s, own, most in zip(a.unbind(1), degrees.unbind(1), highest, strict=True):
        p = [torch.ones_like(s), s]
        for n in range(1, most):
            p.append(((2 * n + 1) * s * p[n] - n * p[n - 1]) / (n + 1))
        table = torch.stack([(2 * n + 1) ** 0.5 * each for n, each in enumerate(p)], 1)
        products = products * table[:, own]
    return products


class Family(Network):
    """options: `terms` T, `rank` R, the `highest` degree in each parameter, and the class of the
    `shapes` φ, with its own options."""

    has_order = False
    several_fields = higher_derivatives = double_points = True
    degrees: Tensor  # [T, P]; the first term is the constant

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        terms, rank, self.highest = (blueprint.options[k] for k in ("terms", "rank", "highest"))
        self.variables = blueprint.d - len(self.highest)
        self.weights = nn.Parameter(torch.zeros(terms, rank, dtype=torch.float64))
        self.register_buffer("degrees", torch.zeros(terms, len(self.highest), dtype=torch.int64))
        shapes = _of_shapes(blueprint)
        self.shapes = shapes.kind(shapes)

    @classmethod
    def size(cls, blueprint: Blueprint) -> int:
        return blueprint.options["rank"] * blueprint.options["terms"] + _of_shapes(blueprint).size

    @property
    def highest_degree(self) -> int | None:
        return self.shapes.highest_degree

    def describe(self) -> str:
        return f"{len(self.weights):,} polynomials on {self.shapes.describe()}"

    def forward(self, s: Tensor) -> Tensor:
        s, rank = s.double(), self.weights.shape[1]
        shapes = self.shapes(s[:, : self.variables]).reshape(-1, rank, self.blueprint.fields)
        u = (shapes * self._amounts(s[:, self.variables :])[:, :, None]).sum(1)
        return u[:, 0] if self.blueprint.fields == 1 else u

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        if any(axis >= self.variables for axis in needs.first):
            return autograd_jet(self, s, needs)
        shapes = self.shapes.jet(s[:, : self.variables], needs)
        members, which = s[:, self.variables :].unique_consecutive(return_inverse=True, dim=0)
        amounts = self._amounts(members)[which]  # most often, many points are of one member
        return (shapes.unflatten(0, (self.weights.shape[1], -1)) * amounts.T[:, None]).sum(0)

    def coefficients(self, s: Tensor) -> Tensor:
        """[T, F, N]: the factor of each polynomial, at points s [N, variables]."""
        shapes = self.shapes.jet(s, Needs()).unflatten(0, (self.weights.shape[1], -1))
        return torch.tensordot(self.weights.detach(), shapes, 1)

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return len(self.weights) // 4 + self.shapes.footprint(needs, pooled) // 4

    def _amounts(self, a: Tensor) -> Tensor:
        """[N, R]: of each shape, at the parameters a [N, P]."""
        return legendre_products(a, self.degrees, self.highest) @ self.weights


def _of_shapes(family: Blueprint) -> Blueprint:
    options = family.options
    own = family.d - len(options["highest"])
    box: dict[str, Any] = {"lower": family.lower[:own], "upper": family.upper[:own]}
    return replace(family, network=options["shapes"], fields=options["rank"] * family.fields, **box)
