"""Levenberg-Marquardt with geodesic acceleration, in float64, on new points at every step."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from khcli.config import schema
from khcli.training.jacobian import jacobian
from khcli.training.objective import Batch, Objective, per_point
from khcli.training.optimizers import Stepper

TRIES = 8  # dampings tried in one step
PATIENCE = 5  # steps in a row with no way down, before it stops
PROBE = 0.1  # of the step, for the second difference along it


class GaussNewton(Stepper):
    """The step is v = −(JᵀJ + λ)⁻¹ Jᵀ r, or equally −Jᵀ (JJᵀ + λ)⁻¹ r: whichever is smaller.

    JᵀJ is summed over tiles, so in parameter space memory does not grow with the points.
    """

    def __init__(self, objective: Objective, options: schema.GaussNewton, anneal: bool) -> None:
        self.objective, self.options = objective, options
        objective.solution.double().zero_grad()
        if objective.sampler.name == "pooled":
            # A Jacobian gains nothing from a pool, and so exact a step exploits any gap in it.
            objective.sampler = replace(objective.sampler, name="sobol")
        self.damping, self.failures = options.damping, 0

    def step(self, number: int, fraction: float) -> tuple[Batch, list[float]]:
        objective = self.objective
        batch = objective.draw(number)
        start = torch.cat([parameter.detach().flatten() for parameter in objective.parameters])
        parts = [objective.residuals(part) for part in batch]
        losses = [float(r @ r) for r in parts]
        objective.require_finite(batch, losses)
        r = self._join(batch, parts)
        gram, solve = self._linearise(batch, r, start)
        size = float(gram.trace()) / len(start)
        diagonal = gram.diagonal().clone()

        def residuals(at: Tensor) -> Tensor:
            self._move(at)
            return self._join(batch, [objective.residuals(part) for part in batch])

        for _ in range(TRIES):
            gram.diagonal().copy_(diagonal + self.damping * size)
            factor, failed = torch.linalg.cholesky_ex(gram)
            if not failed:
                v = solve(factor, None)
                bend = residuals(start + PROBE * v) - 2 * r + residuals(start - PROBE * v)
                self._move(start)
                acceleration = solve(factor, bend / PROBE**2)
                after = residuals(start + v + acceleration / 2)
                if after @ after < r @ r:
                    # Shorter steps at the end average over the last batches.
                    t = min((1 - fraction) / (self.options.cooldown or 1e-300), 1.0)
                    self._move(start + t * v + t * t * acceleration / 2)
                    self.damping, self.failures = max(self.damping / self.options.relax, 1e-18), 0
                    return batch, losses
            self.damping = min(self.damping * 4, 1e6)
        self._move(start)
        self.failures += 1
        if self.failures >= PATIENCE:
            self.stopped = f"no step lowered the loss, {PATIENCE} times in a row"
        return batch, losses

    def _linearise(
        self, batch: Batch, r: Tensor, at: Tensor
    ) -> tuple[Tensor, Callable[[Tensor, Tensor | None], Tensor]]:
        """The smaller Gram matrix; and the step for r or another vector, given its factor."""
        objective, n = self.objective, min(len(r), len(at))
        gram = at.new_zeros(n, n)
        tiles = (
            rows.mul_(math.sqrt(objective.weight(part)))
            for part in batch
            for _, rows in jacobian(objective, part)
        )
        done = 0
        if len(r) < len(at):
            whole = at.new_empty(len(r), len(at))
            for rows in tiles:
                whole[done : (done := done + len(rows))] = rows
            _add_gram(gram, whole.T)
            return gram, lambda factor, b: -_solve(factor, r if b is None else b) @ whole
        gradient = torch.zeros_like(at)
        for rows in tiles:
            _add_gram(gram, rows)
            gradient += r[done : (done := done + len(rows))] @ rows
        return (
            gram,
            lambda factor, b: -_solve(factor, gradient if b is None else self._pull_back(batch, b)),
        )

    def _pull_back(self, batch: Batch, b: Tensor) -> Tensor:
        """Jᵀ b, by a backward pass."""
        objective, done = self.objective, 0
        for part in batch:
            root = math.sqrt(objective.weight(part))
            for r, jet, slope in objective.tiles(part):
                jet.backward(slope * per_point(part, root * b[done : (done := done + len(r))]))
        product = torch.cat([gradient.flatten() for gradient in objective.gradients])
        objective.solution.zero_grad()
        return product

    def _join(self, batch: Batch, parts: list[Tensor]) -> Tensor:
        roots = [math.sqrt(self.objective.weight(part)) for part in batch]
        return torch.cat([root * r for root, r in zip(roots, parts, strict=True)])

    @torch.no_grad()
    def _move(self, to: Tensor) -> None:
        parameters = self.objective.parameters
        for p, values in zip(parameters, to.split([p.numel() for p in parameters]), strict=True):
            p.copy_(values.view_as(p))

    def state(self) -> dict[str, Any]:
        return {"damping": self.damping, "failures": self.failures}

    def restore(self, state: dict[str, Any]) -> None:
        self.damping, self.failures = state["damping"], state["failures"]


def _add_gram(gram: Tensor, a: Tensor) -> None:
    """Adds aᵀa, but only the blocks of the lower triangle, which is all that Cholesky reads."""
    cuts = [*range(0, len(gram), 256), len(gram)]
    for lo, hi in pairwise(cuts):
        gram[lo:hi, :hi].addmm_(a[:, lo:hi].T, a[:, :hi])


def _solve(factor: Tensor, b: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, b[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]
