"""The error of a wave problem, where a small part of the residual can cause most of it.

The linear solve judges a residual by its typical frequency, and so misses the part that resonates.
That part is found in the box's own modes. Without them, damping or a short time must limit the
resonance, or else the error is unknown.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from khcli.engine.estimate import Estimate
from khcli.jets import Points
from khcli.methods.network.estimates import frequency
from khcli.methods.network.estimates.box_modes import PROBES, BoxModes, NoModes
from khcli.methods.network.estimates.correction import LARGE, PICTURE_POINTS
from khcli.methods.network.estimates.error_equation import NORM_POINTS, ErrorEquation

WAVY = 0.25  # the share of the domain in which waves must run: less holds no mode
OPEN = 30  # the most that a resonance may multiply the error by; half way there is within ten times
FEWEST_POINTS, MOST_POINTS = 2**10, 2**14  # for each of the two solves in modes


def amplification(equation: ErrorEquation) -> float | None:
    """How many times more error a residual causes if it resonates; None if there are no waves."""
    problem = equation.problem
    order = max(term.needs.order for term in problem.equations)
    if problem.time is not None:
        in_time = max(own[problem.time] for own in problem.orders)
        if in_time < 2 and order % 2 == 0 and not problem.complex:
            return None
        # Driven at its frequency ω for a time T, a wave has the mean size ωT / √12 times r / ω².
        omega = frequency.wavenumbers(equation, equation.linearise)[problem.time]
        return max(float(omega * equation.width[problem.time]) / math.sqrt(12), 1.0)
    powers = _free_waves(equation, order)
    if powers is None:
        return None
    k = frequency.wavenumbers(equation, equation.linearise).norm()
    return float(((k**order + powers.abs()) / powers.imag.abs()).median())


def _free_waves(equation: ErrorEquation, order: int) -> Tensor | None:
    """κ^order for free waves exp(i κ θ·x) that fit into the box, at points and directions θ.

    They solve (κ^order A(θ) + C) v = 0, with the highest derivatives in A and none in C.
    """
    problem, x = equation.problem, equation.inside(PROBES)
    directions = torch.randn(x.shape, generator=equation.generator).double()
    directions /= directions.norm(dim=1, keepdim=True)
    shape = order + 1, len(x), len(problem.equations), equation.u.shape[1]
    by_order = torch.zeros(shape, dtype=torch.complex128)
    for row, term in enumerate(problem.equations):
        slope = equation.linearise(term, Points(x))[1].unflatten(0, (-1, term.needs.channels))
        for channel, symbol in enumerate(frequency.symbol(term.needs, directions)):
            derivatives = len(term.needs.operators[channel][0][0])
            by_order[derivatives, :, row] += (slope[:, channel] * symbol).T
    powers = torch.linalg.eigvals(-torch.linalg.pinv(by_order[-1]) @ by_order[0])
    powers = powers.gather(1, powers.real.argmax(1, keepdim=True))[:, 0]
    # Between walls with given values the slowest mode is half a wave along every axis.
    held = all(
        term.kind != "periodic" and not term.needs.order
        for term in problem.terms[len(problem.equations) :]
    )
    slowest = math.pi * (equation.width.reciprocal().norm() if held else 1 / equation.width.max())
    runs = (powers.real > slowest**order / 2) & (powers.real > powers.imag.abs())
    if order == 2:  # a drift of a field itself damps its waves
        drift, own = (by_order[n].diagonal(dim1=1, dim2=2).abs().amax(1) for n in (1, 0))
        runs &= drift * powers.abs().sqrt() < own / 2
    return powers[runs] if runs.double().mean() > WAVY else None


def with_resonance(
    equation: ErrorEquation, plain: Estimate, most: float, seconds: float
) -> Estimate:
    """`plain` is the linear solve's estimate, and `most` the problem's `amplification`."""
    if plain.error > LARGE:
        return plain
    try:
        return _in_modes(equation, plain, seconds)
    except NoModes as reason:
        if most > OPEN:
            doubt = f"waves may resonate, and their modes are not known, since {reason}"
            return replace(plain, doubt=doubt)
    factor = math.sqrt(most)  # the error is between 1 and `most` times the plain figure
    return replace(
        plain,
        error=factor * plain.error,
        of_variation=factor * plain.of_variation,
        fields=[factor * each for each in plain.fields],
        at=lambda x: factor * plain.at(x),
    )


def _in_modes(equation: ErrorEquation, plain: Estimate, seconds: float) -> Estimate:
    """The product of two solves on independent points is free of their noise."""
    modes = BoxModes(equation)
    if not modes.complete:
        raise NoModes("there are too many of them")
    # Shifted by the blur, no eigenvalue may come more than a few times nearer to zero.
    clear = modes.eigenvalues.abs() > 2 * modes.blur
    if not (clear | (3 * modes.eigenvalues.imag.abs() > modes.blur)).all():
        raise NoModes("the medium varies by more than the distance to a resonance")
    n = min(max(int(seconds / (2 * modes.point_seconds)), FEWEST_POINTS), MOST_POINTS)
    coefficients = torch.stack([modes.solve(n), modes.solve(n)])
    x = equation.inside(NORM_POINTS // 2)
    first, second = both = modes.values(x, coefficients)
    if equation.problem.floating:
        both -= both.mean(1, keepdim=True)
    square, u = (first * second).mean(0).clamp(min=0), equation.values(x)
    errors, of_variation = equation.relative(square, u, both.mean(0))
    noise = equation.relative((first - second).square().mean(0) / 4, u, 0 * u)[1]
    if not noise <= math.sqrt(OPEN) * max(of_variation, plain.of_variation):
        raise NoModes("one of them is too near its resonance to be measured")
    if of_variation <= plain.of_variation:
        return plain

    def at(points: Tensor) -> Tensor:
        return modes.values(points.double(), coefficients).mean(0).abs().squeeze(1)

    return Estimate(max(errors), of_variation, errors, "the modes of the box", at, PICTURE_POINTS)
