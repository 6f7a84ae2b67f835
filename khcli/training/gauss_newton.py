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
RAISE = 4  # the factor on the damping after a step that did not lower the loss
LEAST_DAMPING, MOST_DAMPING = 1e-18, 1e6  # in units of Σ J² for one parameter, on average
# If guarded, a step is looked at again when the next points' loss is SUSPECT times that before it,
# and is undone if it has multiplied the loss on those points by HARMFUL.
SUSPECT, HARMFUL = 2.0, 3.0
SMOOTHING = 0.1  # the weight of the latest step in `gap`
SCALING_POWER, LEAST_COLUMN = 0.7, 1e-4  # of a column's Σ J² over the mean, in its damping
KEPT_ENTRIES = 2**25  # of J, that a guarded step keeps to save a backward pass in each try
BLOCK = 256  # rows of the Gram matrix that one product fills


class GaussNewton(Stepper):
    """The step is v = −(JᵀJ + λ)⁻¹ Jᵀ r, or equally −Jᵀ (JJᵀ + λ)⁻¹ r: whichever is smaller.

    JᵀJ is summed over tiles, so in parameter space memory does not grow with the points.
    Under torchrun each process has the rows of J and r for its own points. JᵀJ and Jᵀr are then
    summed over the processes; for JJᵀ, each gets all the rows.

    gap: the loss on a step's new points over that on the points just fitted, in a running mean
    """

    guarded = False  # whether it undoes a step that has only fitted its own points
    scaled = False  # whether a parameter's damping follows its column of J, as Marquardt's does

    def __init__(self, objective: Objective, options: schema.GaussNewton, anneal: bool) -> None:
        self.objective, self.options = objective, options
        objective.solution.double().zero_grad()
        if objective.sampler.name == "pooled":
            # A pool saves no work in a Jacobian. And it has few values of each coordinate: a
            # Gauss-Newton step would fit those, and let the error grow between them.
            objective.sampler = replace(objective.sampler, name="sobol")
        self.damping, self.failures = options.damping, 0
        self.gap = 1.0
        self.last: dict[
            str, Any
        ] = {}  # the step before: its start, and its losses before and after

    def step(self, number: int, fraction: float) -> tuple[Batch, list[float]]:
        objective, team = self.objective, self.objective.team
        batch = objective.draw(number)
        parts = [objective.residuals(part) for part in batch]
        if self.last:
            parts = self._review(batch, parts)
        start = self._position()
        losses = self._squares(*parts)
        objective.require_finite(batch, losses)
        r = self._join(batch, parts)
        gram, solve = self._linearise(batch, r, start)
        size = float(gram.trace()) / len(start)
        diagonal, unit = gram.diagonal().clone(), gram.new_tensor(size)
        if self.scaled and len(gram) == len(start):
            unit = size * (diagonal / size + LEAST_COLUMN) ** SCALING_POWER

        def residuals(at: Tensor) -> Tensor:
            self._move(at)
            return self._join(batch, [objective.residuals(part) for part in batch])

        for _ in range(TRIES):
            gram.diagonal().copy_(diagonal + self.damping * unit)
            factor, failed = torch.linalg.cholesky_ex(gram)
            if not any(team.largest(float(failed))):
                v = team.agree(solve(factor, None))
                bend = residuals(start + PROBE * v) - 2 * r + residuals(start - PROBE * v)
                self._move(start)
                acceleration = team.agree(solve(factor, bend / PROBE**2))
                after = residuals(start + v + acceleration / 2)
                new_loss, old_loss = self._squares(after, r)
                if new_loss < old_loss:
                    # Shorter steps at the end average over the last batches.
                    cooldown = self.options.cooldown
                    t = min((1 - fraction) / cooldown, 1.0) if cooldown else 1.0
                    self._move(start + t * v + t * t * acceleration / 2)
                    self.damping = max(self.damping / self.options.relax, LEAST_DAMPING)
                    self.failures = 0
                    if self.guarded and t == 1:
                        self.last = {"start": start, "before": old_loss, "after": new_loss}
                    return batch, losses
            self.damping = min(self.damping * RAISE, MOST_DAMPING)
        self._move(start)
        self.failures += 1
        if self.failures >= PATIENCE:
            self.stopped = f"no step lowered the loss, {PATIENCE} times in a row"
        return batch, losses

    def _review(self, batch: Batch, parts: list[Tensor]) -> list[Tensor]:
        """Judges the last step on these points, which it has not seen. Gives their residuals."""
        last, self.last = self.last, {}
        (loss,) = self._squares(self._join(batch, parts))
        if last["after"] > 0 and loss < math.inf:
            self.gap = self.gap ** (1 - SMOOTHING) * (loss / last["after"]) ** SMOOTHING
        if loss <= SUSPECT * last["before"]:
            return parts
        here = self._position()
        self._move(last["start"])
        earlier = [self.objective.residuals(part) for part in batch]
        if loss <= HARMFUL * self._squares(self._join(batch, earlier))[0]:
            self._move(here)
            return parts
        self.damping = min(self.damping * self.options.relax * RAISE, MOST_DAMPING)
        return earlier

    def _position(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.objective.parameters])

    def _squares(self, *vectors: Tensor) -> list[float]:
        """Each vector's sum of squares, over all processes."""
        sums = torch.stack([vector @ vector for vector in vectors])
        self.objective.team.add([sums])
        return sums.tolist()

    def _linearise(
        self, batch: Batch, r: Tensor, at: Tensor
    ) -> tuple[Tensor, Callable[[Tensor, Tensor | None], Tensor]]:
        """The smaller Gram matrix; and the step for r or another vector, given its factor."""
        objective, team = self.objective, self.objective.team
        own, total = team.span(len(r))
        n = min(total, len(at))
        gram = at.new_zeros(n, n)
        tiles = (
            rows.mul_(math.sqrt(objective.weight(part)))
            for part in batch
            for _, rows in jacobian(objective, part)
        )
        done = 0
        if total < len(at):
            whole = (at.new_zeros if team.size > 1 else at.new_empty)(total, len(at))
            for rows in tiles:
                whole[own][done : (done := done + len(rows))] = rows
            team.add([whole])
            _add_gram(gram, whole.T)

            def solve(factor: Tensor, b: Tensor | None) -> Tensor:
                right = at.new_zeros(total)
                right[own] = r if b is None else b
                team.add([right])
                return -_solve(factor, right) @ whole

            return gram, solve
        gradient, kept = torch.zeros_like(at), []
        keep = self.guarded and total * len(at) <= KEPT_ENTRIES
        for rows in tiles:
            kept += [rows] * keep
            _add_gram(gram, rows)
            gradient += r[done : (done := done + len(rows))] @ rows
        team.add([gram])
        team.add([gradient])

        def pull_back(b: Tensor) -> Tensor:
            if not keep:
                return self._pull_back(batch, b)
            pieces = zip(b.split([len(rows) for rows in kept]), kept, strict=True)
            product = sum((piece @ rows for piece, rows in pieces), torch.zeros_like(at))
            team.add([product])
            return product

        return gram, lambda factor, b: -_solve(factor, gradient if b is None else pull_back(b))

    def _pull_back(self, batch: Batch, b: Tensor) -> Tensor:
        """Jᵀ b, by a backward pass."""
        objective, done = self.objective, 0
        for part in batch:
            root = math.sqrt(objective.weight(part))
            for r, jet, slope in objective.tiles(part):
                jet.backward(slope * per_point(part, root * b[done : (done := done + len(r))]))
        objective.zero_missing_gradients()
        product = torch.cat([gradient.flatten() for gradient in objective.gradients])
        objective.team.add([product])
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
        return {key: getattr(self, key) for key in ("damping", "failures", "gap", "last")}

    def restore(self, state: dict[str, Any]) -> None:
        self.damping, self.failures = state["damping"], state["failures"]
        self.gap, self.last = state.get("gap", 1.0), state.get("last", {})


def _add_gram(gram: Tensor, a: Tensor) -> None:
    """Adds aᵀa, but only the blocks of the lower triangle, which is all that Cholesky reads."""
    cuts = [*range(0, len(gram), BLOCK), len(gram)]
    for lo, hi in pairwise(cuts):
        gram[lo:hi, :hi].addmm_(a[:, lo:hi].T, a[:, :hi])


def _solve(factor: Tensor, b: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, b[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, 0]
