"""Gauss-Newton on one window's least-squares problem. A linear problem takes one step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.methods.spectral.collocation import join
from khcli.methods.spectral.frontal import Factor
from khcli.methods.spectral.system import Jacobian, System, loss
from khcli.models.piecewise import Derivative

Guess = Callable[[Tensor, Sequence[Derivative]], Tensor]
"""Points [N, d] and D derivatives -> those of some fields there, [F, D, N]."""

MOST_STEPS = 40
SMALL = 2e-2  # of the fields: after such a step, the weights and the factor are kept
NEGLIGIBLE = 1e-4  # of the residual that the mesh leaves anyway
ROUNDING, NOISE = 1e-14, 1e-6  # a step of the first size is nothing; of the second, it may fail
FADED = 1e-4  # of the constants that it started from: a smaller solution gets a second step
CONTRACTION = 0.4  # the most that a step may be of the one before, in a window of the right length
LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4)  # of a step, tried in turn
DAMPINGS = (0.0, 1e-9, 1e-6, 1e-4, 1e-2, 1.0)  # tried in turn, when no length will do


class TooNonlinear(Exception):
    """The guess is too far off for Newton's method to be trusted."""


@dataclass
class Minimum:
    vector: Tensor
    residuals: list[Tensor]  # weighted
    slopes: list[Tensor]  # not weighted
    weights: list[Tensor]
    factor: Factor | None
    unfinished: float = 0.0  # the relative size of the step that was still to take


def minimise(
    system: System, rest: Tensor, scales: Tensor, guess: Guess | None, cautious: bool
) -> Minimum:
    """From `guess`, or else from the constants `rest`. If `cautious`, it may raise TooNonlinear."""
    vector = system.constant(rest)
    jets = about = system.jets(vector)
    if guess and not system.linear:
        about = [
            torch.stack([guess(points.x, rows.law.derivatives) for points in join(rows.sites)])
            if k == 0 or not rows.law.linear
            else jets[k]
            for k, rows in enumerate(system.rows)
        ]
    raw, slopes = _evaluate(system, about)
    if not math.isfinite(loss(raw)):
        if guess and cautious:
            raise TooNonlinear
        return minimise(system, _finite_start(system, rest, scales), scales, None, cautious)
    weights = system.weights(slopes, scales)
    state = Minimum(vector, _weighted(raw, weights), slopes, weights, None)
    if not (system.linear or guess):
        return _descend(system, state, rest, scales, math.inf, cautious)

    # A guess need not lie in this mesh's space, so the first step is taken whole.
    jacobian = Jacobian.of(system, slopes, weights)
    offsets = jacobian.on_jets([jet - at for jet, at in zip(jets, about, strict=True)])
    state.factor = jacobian.factor()
    start = [r + offset for r, offset in zip(state.residuals, offsets, strict=True)]
    step, state.residuals = jacobian.minimise(start, state.factor)
    state.vector = vector + step
    if system.linear and state.vector.norm() < FADED * vector.norm():
        # What is left of `rest` by rounding is large beside it, and later windows may magnify it.
        residuals = _weighted(_evaluate(system, system.jets(state.vector))[0], weights)
        step, state.residuals = jacobian.minimise(residuals, state.factor)
        state.vector = state.vector + step
    if system.linear:
        return state
    jets = system.jets(state.vector)
    raw, state.slopes = _evaluate(system, jets)
    if not math.isfinite(loss(raw)):
        if cautious:
            raise TooNonlinear
        return minimise(system, rest, scales, None, cautious)
    state.residuals = _weighted(raw, weights)
    values = jets[0][0, :, 0]
    size = _relative(system, values - about[0][0, :, 0], values, rest, scales)
    return _descend(system, state, rest, scales, size, cautious)


def _descend(
    system: System, state: Minimum, rest: Tensor, scales: Tensor, size: float, cautious: bool
) -> Minimum:
    """Damped steps, from a state that a step of this relative size has led to."""
    level, jets = 0, system.jets(state.vector)
    for _ in range(MOST_STEPS):
        fresh = size > SMALL or level > 0
        if size > SMALL:
            state.weights = system.weights(state.slopes, scales)
            state.residuals = _weighted(_evaluate(system, jets)[0], state.weights)
        jacobian = Jacobian.of(system, state.slopes, state.weights)
        if fresh or state.factor is None:
            state.factor = None  # so that two never take memory together
            state.factor = jacobian.factor(damping=DAMPINGS[level])
        if level:  # conjugate gradients would undo the damping
            step = -state.factor.solve(jacobian.transposed(state.residuals))
        else:
            step, _ = jacobian.minimise(state.residuals, state.factor)
        change, values = system.jets(step), jets[0][0, :, 0]
        before, size = size, _relative(system, change[0][0, :, 0], values, rest, scales)
        if cautious and size > max(SMALL, CONTRACTION * before):
            raise TooNonlinear
        state.unfinished, taken = state.unfinished if level else size, False
        for length in LENGTHS if size > SMALL else LENGTHS[:3]:
            moved = [jet + length * by for jet, by in zip(jets, change, strict=True)]
            raw, slopes = _evaluate(system, moved)
            residuals = _weighted(raw, state.weights)
            taken = loss(residuals) < loss(state.residuals)
            if size > SMALL and not level and math.isfinite(loss(residuals)):
                # Far from the solution, the length of the next step says more than the residual,
                # which a stiff term rules (Deuflhard's natural monotonicity).
                following = system.values(state.factor.solve(jacobian.transposed(residuals)))
                taken = _relative(system, following, values, rest, scales) < (1 - length / 4) * size
            if taken:
                state.vector, jets = state.vector + length * step, moved
                state.residuals, state.slopes = residuals, slopes
                break
        left = min(_mean_residual(system, state.residuals), SMALL)
        if not level and size < NEGLIGIBLE * left + ROUNDING:
            break
        if taken:
            level = max(level - 1, 0)
        elif size < NOISE or level == len(DAMPINGS) - 1:  # rounding, or a local minimum
            break
        else:
            level += 1
    return state


def _finite_start(system: System, rest: Tensor, scales: Tensor) -> Tensor:
    """Constants at which every term is finite: `rest` may be 0 in an equation with log(u)."""
    for values in (rest, rest + scales, rest - scales):
        if math.isfinite(loss(_evaluate(system, system.jets(system.constant(values)))[0])):
            return values
    raise FloatingPointError("a term is not finite at the start")


def _evaluate(system: System, jets: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """The residuals and their slopes, for each set of rows."""
    found = [rows.law(jet) for rows, jet in zip(system.rows, jets, strict=True)]
    system.meter.spend(calls=40 * len(found), moved=20 * system.fields * system.points)
    return [r for r, _ in found], [slopes for _, slopes in found]


def _weighted(residuals: list[Tensor], weights: list[Tensor]) -> list[Tensor]:
    return [r * weight for r, weight in zip(residuals, weights, strict=True)]


def _relative(
    system: System, change: Tensor, values: Tensor, rest: Tensor, scales: Tensor
) -> float:
    """The size of a change [F, N] beside the fields' scales, or their `values` if larger."""
    shares = system.volumes / system.volumes.sum()
    sizes = ((values - rest[:, None]).square() @ shares).sqrt().maximum(scales)
    return float(((change.square() @ shares).sqrt() / sizes).max())


def _mean_residual(system: System, residuals: list[Tensor]) -> float:
    """The root mean square by volume, in which a singular corner counts for little."""
    volumes = system.cell_volumes
    return float(system.cell_losses(residuals) @ volumes / volumes.sum()) ** 0.5
