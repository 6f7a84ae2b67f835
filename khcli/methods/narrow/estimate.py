"""The error by Feynman and Kac: e(x) is the mean over paths from x of the mismatch where the path
ends, less the residual summed along it. The cost is linear in d."""

import math

import torch
from numpy.random import Generator
from torch import Tensor

from khcli.analysis.paths.walker import Crossing, normal, uniform
from khcli.methods.narrow.model import Model

REPEATS, BATCHES = 16, 4  # paths from each point, and their batches in a median of means
STRIDE = 0.3  # of the cloud's local size: a steady path's step, and a step between walls
MOST_STRIDES = 200
LARGEST_LOG = 5.0
FADED = 1e-3  # the weight at which a path is dropped
ESCAPED = 50  # in sizes of the cloud: a steady path so far out does not return


def relative_errors(model: Model, paths: int, rng: Generator) -> tuple[float, float]:
    """‖e‖ / ‖u‖ and ‖e‖ / ‖u − mean u‖ where the answer is wanted; at one point, the first twice.

    The spread of each point's paths is taken out of the square of their mean, which leaves no
    bias. One standard error is added, so that too few paths cannot make the error look small.
    """
    region = model.region
    focus = region.domain.focus
    one_point = focus is not None and bool((focus[0] == focus[1])[region.spatial].all())
    x = region.wanted(1 if one_point else paths // REPEATS, rng)
    repeats = paths // len(x)
    errors = along_paths(model, x.repeat_interleave(repeats, 0), rng).view(len(x), repeats)
    if one_point:
        value = 1.0 if region.is_density else float(model.jet(x, model.values)[1].abs())
        error = math.hypot(errors.mean(), errors.std() / math.sqrt(repeats)) / max(value, 1e-300)
        return error, error
    g = model.jet(torch.cat([x, region.wanted(4 * len(x), rng)]), model.values)[1]
    u = (g - g.max()).exp() if region.is_density else g
    squares = errors.mean(1) ** 2 - errors.var(1) / repeats
    if region.is_density:  # the paths gave relative errors
        weights = u[: len(x)] ** 2
        squares = squares * weights / weights.mean() * u.square().mean()
    size = (squares.mean().clamp(min=0) + squares.std() / math.sqrt(len(x))).sqrt()
    return float(size / u.square().mean().sqrt()), float(size / u.std())


def error_at(model: Model, x: Tensor, rng: Generator) -> Tensor:
    """[N]: the size of the error at each point.

    It is a median of means, since a rare path meets a huge residual, and a point has few paths.
    """
    samples = along_paths(model, x.repeat_interleave(REPEATS, 0), rng).view(len(x), BATCHES, -1)
    errors = samples.mean(2).quantile(0.5, dim=1)
    return errors.abs() * (model.jet(x, model.values)[1].exp() if model.region.is_density else 1)


def along_paths(model: Model, x: Tensor, rng: Generator) -> Tensor:
    """[N]: one path's sample of the error at each point; for a density, relative to u."""
    region, time = model.region, model.region.problem.time
    error, weight, alive = torch.zeros_like(x[:, 0]), torch.ones_like(x[:, 0]), torch.arange(len(x))
    first = elapsed = model.network.elapsed(model.unit(x)).clamp(0, 1)
    steps = 2 * region.steps * (1 + region.root_time)
    shift, before = uniform(rng, len(x)), torch.zeros_like(error)
    for k in range(1, max(MOST_STRIDES, steps + 2)):
        a = model.linearised(x)
        length = torch.full_like(weight, math.inf)
        if region.steady or not region.domain.unbounded:
            size = model.radius[region.spatial, None]
            if model.network.form.far_field:
                size = size * (1 + model.unit(x).square().mean(1)).sqrt()
            rates = 2 * a.diagonal / (STRIDE * size) ** 2 + a.drift.abs() / (STRIDE * size)
            length = 1 / (rates.amax(0) * _finer(model) + a.growth.abs() / STRIDE)
        if time is not None:
            planned = region.between(first, 0 * first, ((k - shift) / steps).clamp(max=1))
            if not region.domain.unbounded:
                planned = (elapsed - (length / region.duration).clamp(max=1 / steps)).clamp(min=0)
            length, elapsed = region.duration * (elapsed - planned), planned
        # The trapezoidal rule: each point stands for half of the step before it and after it.
        error[alive] -= weight * a.residual * (before + length) / 2
        weight, before = weight * (a.growth * length).exp(), length
        x = region.walker.step(x, a, length, normal(rng, len(region.spatial), len(x)))
        if time is not None:
            x[:, time] = region.diffusion.time_at(elapsed)
        x, crossings = region.walker.reflect(x)
        for crossing in crossings:
            _meet_wall(model, crossing, error, weight, alive)
        going = weight.abs() > FADED
        if time is None:
            going &= model.unit(x).abs().amax(1) < ESCAPED
        elif (ended := going & (elapsed <= 0)).any():
            mismatch = model.jet(x[ended], model.values)[1] - model.given(x[ended])
            last = model.linearised(x[ended]).residual.nan_to_num(0, 0, 0) * before[ended] / 2
            error[alive[ended]] += weight[ended] * (mismatch - last)
            going &= ~ended
        if not going.any():
            break
        kept = (each[going] for each in (x, weight, alive, first, elapsed, shift, before))
        x, weight, alive, first, elapsed, shift, before = kept
    # For a density, u / ũ is the mean of exp(-error), however large the error is.
    return -(-error).clamp(max=LARGEST_LOG).expm1() if region.is_density else error


def _finer(model: Model) -> float:
    """In a box of many variables some wall is always near, so a step must be shorter."""
    domain = model.region.domain
    return len(domain.spatial) if domain.is_box and not domain.unbounded else 1


def _meet_wall(
    model: Model, crossing: Crossing, error: Tensor, weight: Tensor, alive: Tensor
) -> None:
    """The error meets α e + β e_n = r there. A path that went δ beyond the wall is mirrored, keeps
    β / (β + 2αδ) of its weight, and gains 2δ r / (β + 2αδ). A given value, with β = 0, ends it."""
    for index in crossing.term.unique().tolist():
        if index < 0:
            continue
        term, chosen = model.region.problem.terms[index], crossing.term == index
        points, rows, depth = crossing.points[chosen], crossing.rows[chosen], crossing.depth[chosen]
        assert points.normal is not None
        residual, slope = model.residual(term, points)
        first = list(term.needs.first)
        beta = (slope[1 : 1 + len(first)] * points.normal.T[first]).sum(0)
        total = beta + 2 * depth * (0 if model.region.is_density else slope[0])
        error[alive[rows]] += (weight[rows] * 2 * depth * residual / total).nan_to_num(0, 0, 0)
        weight[rows] *= (beta / total).nan_to_num(1, 1, 1)
