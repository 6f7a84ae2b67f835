"""Levenberg-Marquardt with momentum and geodesic acceleration, in float64, on ever new points."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from khcli.config import schema
from khcli.methods.network.training.least_squares import linearise
from khcli.methods.network.training.objective import Batch, Objective
from khcli.methods.network.training.optimizers import Stepper

TRIES = 8  # dampings tried in one step
PATIENCE = 5  # steps in a row with no way down, before it stops
PROBE = 0.1  # of the step, for the second difference along it
RAISE = 4  # the factor on the damping after a step that did not lower the loss
BRAKE = 0.5  # and that on the momentum
LEAST_DAMPING, MOST_DAMPING = 1e-18, 1e6
# If guarded, a step is looked at again when the next points' loss is SUSPECT times that before it,
# and is undone if it has multiplied the loss on those points by HARMFUL.
SUSPECT, HARMFUL = 2.0, 3.0
SMOOTHING = 0.1  # the weight of the latest step in `gap`


class GaussNewton(Stepper):
    """The step v minimises |r + Jv|² + λ|v − m|², where m is `momentum` times the step before.

    Where J is strong, m has no say. Along a valley, which λ would let it only creep through, the
    steps add up. Half of the acceleration along v is added, to follow the valley's bend.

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
        self.velocity: Tensor | None = None
        self.last: dict[str, Any] = {}  # the step before: its start, and its losses at both ends

    def step(self, number: int, fraction: float) -> tuple[Batch, list[float]]:
        objective = self.objective
        batch = objective.draw(number)
        parts = [objective.residuals(part) for part in batch]
        if self.last:
            parts = self._review(batch, parts)
        start = self._position()
        losses = self._squares(*parts)
        objective.require_finite(batch, losses)
        r = self._join(batch, parts)
        linear = linearise(objective, batch, r, self.scaled)

        def residuals(at: Tensor) -> Tensor:
            self._move(at)
            return self._join(batch, [objective.residuals(part) for part in batch])

        # Shorter steps at the end average over the last batches.
        t = min((1 - fraction) / self.options.cooldown, 1.0) if self.options.cooldown else 1.0
        m = torch.zeros_like(start) if self.velocity is None else self.velocity.to(start)
        m, self.velocity = t * self.options.momentum * m, None
        for _ in range(TRIES):
            if linear.factorise(self.damping):
                v = linear.solve(r, m)
                change = residuals(start + PROBE * v) - r
                self._move(start)
                bend = linear.bend(v, PROBE, change)
                new_loss, old_loss = self._squares(residuals(start + v + bend), r)
                if new_loss < old_loss:
                    self._move(start + t * v + t * t * bend)
                    self.damping = max(self.damping / self.options.relax, LEAST_DAMPING)
                    self.failures, self.velocity = 0, v + bend
                    if self.guarded and t == 1:
                        self.last = {"start": start, "before": old_loss, "after": new_loss}
                    return batch, losses
            self.damping, m = min(self.damping * RAISE, MOST_DAMPING), m * BRAKE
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
        self.velocity = None
        return earlier

    def _position(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.objective.parameters])

    def _squares(self, *vectors: Tensor) -> list[float]:
        """Each vector's sum of squares, over all processes."""
        sums = torch.stack([vector @ vector for vector in vectors])
        self.objective.team.add([sums])
        return sums.tolist()

    def _join(self, batch: Batch, parts: list[Tensor]) -> Tensor:
        roots = [math.sqrt(self.objective.weight(part)) for part in batch]
        return torch.cat([root * r for root, r in zip(roots, parts, strict=True)])

    @torch.no_grad()
    def _move(self, to: Tensor) -> None:
        parameters = self.objective.parameters
        for p, values in zip(parameters, to.split([p.numel() for p in parameters]), strict=True):
            p.copy_(values.view_as(p))

    def state(self) -> dict[str, Any]:
        return {
            key: getattr(self, key) for key in ("damping", "failures", "gap", "last", "velocity")
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.damping, self.failures = state["damping"], state["failures"]
        self.gap, self.last = state.get("gap", 1.0), state.get("last", {})
        self.velocity = state.get("velocity")
