"""Random paths of the diffusion whose generator is c + b·∇ + a:∇².

A step takes time and memory linear in d if a is diagonal. Time is one more axis, which drifts.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.jets import Needs

JITTER = 1e-9  # lets a semidefinite matrix be factorised


@dataclass(frozen=True)
class Diffusion:
    """dX = drift ds + spread dW at N points, with a weight that grows as exp(∫ growth ds).

    growth:   [N], c
    drift:    [N, d], b
    spread:   [N, d] if a is diagonal, else [N, d, d]; spread spreadᵀ = 2a
    variance: [N, d], the diagonal of 2a
    proper:   bool [N], whether a is positive semidefinite; if not, its positive diagonal is used
    """

    growth: Tensor
    drift: Tensor
    spread: Tensor
    variance: Tensor
    proper: Tensor

    @staticmethod
    def of(needs: Needs, slope: Tensor, d: int) -> "Diffusion":
        """The operator that has the coefficients slope [C, N] on a jet's channels."""
        twice = 2 * diagonal(needs, slope, d)
        variance = twice.clamp(min=0)
        spread, proper = variance.sqrt(), (twice >= 0).all(1)
        if any(i != j for form in needs.second for i, j, _ in form):
            matrix = 2 * needs.coefficients(slope, d)[2].permute(2, 0, 1)
            factor, failed = torch.linalg.cholesky_ex(
                matrix + (JITTER * variance + 1e-300).diag_embed()
            )
            proper = failed == 0
            spread = torch.where(proper[:, None, None], factor, spread.diag_embed())
        return Diffusion(slope[0], first_order(needs, slope, d), spread, variance, proper)

    def __getitem__(self, rows: Tensor) -> "Diffusion":
        return Diffusion(*(field[rows] for field in vars(self).values()))

    def noise(self, generator: torch.Generator) -> Tensor:
        """[N, d]: spread · W(1)."""
        normal = torch.randn(self.drift.shape, generator=generator).double()
        if self.spread.dim() == 2:
            return self.spread * normal
        return (self.spread @ normal[..., None])[..., 0]

    def step(self, h: Tensor, generator: torch.Generator) -> Tensor:
        """[N, d]: the displacement in the times h [N], which is exact for constant coefficients."""
        return self.drift * h[:, None] + self.noise(generator) * h.sqrt()[:, None]

    def variance_along(self, direction: Tensor) -> Tensor:
        """[N, d] -> [N], in unit time."""
        if self.spread.dim() == 2:
            return (self.variance * direction.square()).sum(1)
        return (direction[:, None] @ self.spread).square().sum((1, 2))


def first_order(needs: Needs, slope: Tensor, d: int) -> Tensor:
    """[N, d]: the coefficients of the first derivatives."""
    b = slope.new_zeros(slope.shape[1], d)
    b[:, list(needs.first)] = slope[1 : 1 + len(needs.first)].T
    return b


def diagonal(needs: Needs, slope: Tensor, d: int) -> Tensor:
    """[N, d]: the coefficients of ∂²/∂x_i²."""
    a = slope.new_zeros(slope.shape[1], d)
    for form, coefficient in zip(needs.second, slope[1 + len(needs.first) :], strict=False):
        weights = slope.new_tensor([w for i, j, w in form if i == j])
        a[:, [i for i, j, _ in form if i == j]] += coefficient[:, None] * weights
    return a


def overshoot(before: Tensor, after: Tensor, variance: Tensor, rng: torch.Generator) -> Tensor:
    """How far a path goes beyond a flat wall within a step; negative if it stays clear.

    `before` and `after` are its distances from the wall. This draws a Brownian bridge's minimum.
    """
    exponential = -torch.rand(before.shape, generator=rng).neg_().log1p_()
    return (((after - before).square() + 2 * variance * exponential).sqrt() - before - after) / 2


def first_touch(before: Tensor, after: Tensor, variance: Tensor, rng: torch.Generator) -> Tensor:
    """The fraction θ of its step at which such a path, if it meets the wall, first does so.

    θ / (1 - θ) is inverse Gaussian, with mean before / |after| and shape before² / variance.
    """
    before, after = before.clamp(min=1e-150), after.abs().clamp(min=1e-150)
    y = torch.randn(before.shape, generator=rng).square() * variance / (2 * before * after)
    root = 1 + y + y.sqrt() * (y + 2).sqrt()
    early = torch.rand(before.shape, generator=rng) * (1 + 1 / root) <= 1
    return before / (before + after * torch.where(early, root, 1 / root))
