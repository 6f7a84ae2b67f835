"""The fit near one trial, as linear least squares: its steps, its smoothing, its covariance."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from khcli.engine.algebra import svd
from khcli.studies.inverse.measured import Measured, pins
from khcli.studies.inverse.noise import Noise, judged_alone
from khcli.studies.inverse.unknowns import Unknowns

PINNING = 1e2  # a condition on a field weighs as much as so many of the best measurements
TANGLED = 1e-4  # of the largest singular value: the data say nothing of a direction below it
IDLE = 1e-7  # of the data's variation: an unknown that changes them by less has no effect
STRENGTHS = 10 ** torch.arange(4, -16.1, -0.25, dtype=torch.float64)  # see `smoothed`
WEAKENING = 100.0  # the most that the strength is divided by from one step to the next
HELD_OUT = 2000  # rows at most, each in turn
AS_GOOD = 1.0  # in variances of the noise: of such strengths, the largest is taken


@dataclass(frozen=True)
class Linearised:
    """The cost is ‖(computed − values) / noise‖² + the pins' + strength · the fields' roughness.

    jacobian: [n, size], of the computed values
    free:     [size], the entries that may change
    """

    unknowns: Unknowns
    data: Measured
    vector: Tensor
    computed: Tensor
    jacobian: Tensor
    noise: Tensor
    free: Tensor
    strength: float = 0.0

    def residuals(self, vector: Tensor, computed: Tensor) -> Tensor:
        misfit = (computed - self.data.values) / self.noise
        pinned = self._pinning * pins(self.unknowns, vector)[0]
        return torch.cat([misfit, pinned, math.sqrt(self.strength) * self._roughness @ vector])

    def cost(self, vector: Tensor, computed: Tensor) -> float:
        return float(self.residuals(vector, computed).square().sum())

    @cached_property
    def matrix(self) -> Tensor:
        """The Jacobian of `residuals`, with zero columns for the entries that are held or idle."""
        effects = (self.jacobian / self.data.spreads[:, None]).square().mean(0).sqrt()
        idle = effects * self.unknowns.sizes(self.vector) < IDLE
        idle[len(self.unknowns.constants) :] = False
        rows = [
            self.jacobian * ~idle / self.noise[:, None],
            self._pinning * pins(self.unknowns, self.vector)[1],
            math.sqrt(self.strength) * self._roughness,
        ]
        return torch.cat(rows) * self.free

    def step(self, damping: float) -> tuple[Tensor, float]:
        """Levenberg and Marquardt's, and the gain in cost that the full step promises."""
        left, values, right, norms = self._decomposition
        along = (left.T @ self.residuals(self.vector, self.computed)) * self._seen
        filtered = torch.where(self._seen, along * values / (values**2 + damping), 0.0)
        return -(filtered @ right) / norms, float(along.square().sum())

    def within_bounds(self) -> "Linearised":
        """With the entries held that lie on a bound, and would cross it."""
        step, (low, high) = self.step(0.0)[0], self.unknowns.bounds
        blocked = ((self.vector <= low) & (step < 0)) | ((self.vector >= high) & (step > 0))
        return replace(self, free=self.free & ~blocked) if blocked.any() else self

    @cached_property
    def spread(self) -> Tensor:
        """L [size, K]: the covariance is L Lᵀ, apart from the `blind` directions."""
        _, values, right, norms = self._decomposition
        return (right[self._seen] / values[self._seen, None] / norms).T

    @cached_property
    def blind(self) -> Tensor:
        """[K, size]: unit directions that the data do not see, each entry scaled by its effect."""
        return self._decomposition[2][~self._seen]

    @property
    def effects(self) -> Tensor:
        return self._decomposition[3]

    @cached_property
    def used(self) -> float:
        """The number of values that the fit uses up: the trace of its hat matrix."""
        return float(self._basis.square().sum())

    def judge_noise(self, elsewhere: float) -> Noise:
        """`elsewhere` is the number of values that an anchored solution uses up besides."""
        freedoms = 1 - self._basis.square().sum(1) - elsewhere / len(self.data)
        is_counted = not (elsewhere or self.unknowns.series)
        effects = self.matrix[: len(self.data)] * self.noise[:, None] if is_counted else None
        return Noise(self.data, self.computed, freedoms, judged_alone(self.data, effects))

    def with_noise(self, elsewhere: float, floor: float) -> "Linearised":
        """Weighted by the noise that its misfit shows."""
        fit = self
        for _ in range(2 if self.data.groups[1:] else 1):  # new weights move the fields' leverages
            fit = replace(fit, noise=fit.judge_noise(elsewhere).deviations(floor))
        return fit

    def variances(self, entry: int) -> Tensor:
        """The part of an entry's variance that comes from each measured field."""
        squares = (self._basis @ self.spread[entry]).square()
        return torch.stack([squares[group].sum() for group in self.data.groups])

    def smoothed(self, last: float) -> "Linearised":
        """With the strength that best predicts each row from all the others.

        For a linear fit, that row's error is its residual divided by 1 − its leverage.
        """
        plain, n = replace(self, strength=0.0), len(self.data)
        matrix = plain.matrix[:, self.free]
        target = matrix @ self.vector[self.free] - plain.residuals(self.vector, self.computed)
        basis, triangle = torch.linalg.qr(matrix)
        roughness, held = self._roughness[:, self.free], slice(0, n, -(-n // HELD_OUT))
        unit = float((plain.matrix[:n] * self.unknowns.sizes(self.vector)).square().sum())
        strengths = [s for s in (unit * STRENGTHS).tolist() if s >= last / WEAKENING] or [
            last / WEAKENING
        ]
        scores = []
        for strength in strengths[: None if last else len(strengths) // 3]:
            both, _ = torch.linalg.qr(torch.cat([triangle, math.sqrt(strength) * roughness]))
            rows = basis[held] @ both[: len(triangle)]
            errors = target[held] - rows @ (both[: len(triangle)].T @ (basis.T @ target))
            scores.append(
                float((errors / (1 - rows.square().sum(1))).square().nan_to_num(1e30).sum())
            )
        enough = min(scores) * (1 + AS_GOOD / min(n, HELD_OUT))
        return replace(
            self,
            strength=next(
                s for s, score in zip(strengths, scores, strict=False) if score <= enough
            ),
        )

    @cached_property
    def _decomposition(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The singular values and vectors of `matrix` with unit columns, and the columns' norms."""
        norms = self.matrix.norm(dim=0)
        norms = torch.where(norms > 0, norms, 1.0)
        short = max(len(norms) - len(self.matrix), 0)
        padded = torch.nn.functional.pad(self.matrix / norms, (0, 0, 0, short))
        left, values, right = svd(padded)
        return left[: len(self.matrix)], values, right, norms

    @cached_property
    def _basis(self) -> Tensor:
        """U [n, K]: the hat matrix is U Uᵀ, and weighted noise e moves the vector by L Uᵀ e."""
        return self._decomposition[0][: len(self.data), self._seen]

    @cached_property
    def _seen(self) -> Tensor:
        """The penalty holds a field's coefficients, however little the data say of them."""
        values = self._decomposition[1]
        return values > (TANGLED**2 if self.strength else TANGLED) * values[0]

    @cached_property
    def _pinning(self) -> float:
        return math.sqrt(PINNING) * float((self.data.spreads / self.noise).max())

    @cached_property
    def _roughness(self) -> Tensor:
        """R [rows, size], for which ‖R · vector‖² is the roughness of all fields."""
        size, sizes = len(self.vector), self.unknowns.sizes(self.vector)
        rows = [self.vector.new_zeros(0, size)]
        for series in self.unknowns.series:
            factor = torch.linalg.cholesky(series.roughness[1:, 1:]).T
            first, end = series.entries.start, series.entries.stop
            rows.append(torch.nn.functional.pad(factor / sizes[first], (first + 1, size - end)))
        return torch.cat(rows)
