"""The error that residuals stand for, judged by their size and their frequency alone.

A residual that is a wave exp(i k·x) leaves the error r / P(k), where P is the operator's symbol.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from khcli.jets import Needs, Points
from khcli.methods.network.estimates.error_equation import ErrorEquation
from khcli.methods.network.planning.rules import LOW_DIMENSION
from khcli.problems.terms import Term

Linearise = Callable[[Term, Points], tuple[Tensor, Tensor]]
"""A term's residual [N] at some points, and its slope [F·C, N]."""

DIFFERENCES, FEWEST_POINTS = 2048, 32  # evaluations, and points, that measure a frequency
SHIFT = 1e-3  # of a range, for a difference quotient
WAVES = 512  # drawn from the residual's spectrum
SLOWEST = 0.5  # of its typical wavenumber: one slower draw would decide the mean by chance
BLUR, BLURS = 2.0, 4  # a range L cannot tell wavenumbers apart that differ by BLUR / L; draws
REACH = 0.5  # the mean of e² inside, as a share of that on a boundary from which waves travel


def symbol(needs: Needs, k: Tensor) -> Tensor:
    """k [K, d] -> complex [C, K]: each channel of exp(i k·x), at x = 0."""
    channels = [
        sum(w * 1j ** len(axes) * k[:, list(axes)].prod(1) for axes, w in operator)
        for operator in needs.operators
    ]
    return torch.stack([torch.as_tensor(channel) for channel in channels])


def wavenumbers(equation: ErrorEquation, linearise: Linearise) -> Tensor:
    """[d]: the root mean square wavenumber of the equations' residuals along each axis."""
    d, domain = len(equation.width), equation.problem.domain
    shifts = torch.cat([torch.zeros(1, d), SHIFT * equation.width.diag()])
    squares = []
    for term in equation.problem.equations:
        x = term.sample(max(DIFFERENCES // d, FEWEST_POINTS), equation.even).x
        inwards = torch.where(x < (domain.lower + domain.upper) / 2, 1, -1)
        r = linearise(term, Points((x + inwards * shifts[:, None]).flatten(0, 1)))[0].view(
            d + 1, -1
        )
        squares.append((r[1:] - r[0]).square().sum(1) / r[0].square().sum().clamp(min=1e-300))
    return (torch.stack(squares).mean(0).sqrt() / SHIFT).clamp(min=1) / equation.width


def gain(term: Term, slope: Tensor, k: Tensor) -> Tensor:
    """[F]: how much a term magnifies a wave in each field, if no two channels cancel."""
    sizes = symbol(term.needs, k[None]).abs()
    return (slope.unflatten(0, (-1, len(sizes))) * sizes).square().sum(1).mean(1).sqrt()


def from_inside(
    equation: ErrorEquation, left: dict[Term, tuple[Tensor, Tensor]], k: Tensor
) -> Tensor:
    """[F]: the mean of e² that the equations' residuals cause, if their spectrum is Gaussian.

    That is the mean of 1 / |P(k)|², where |P|² is averaged over nearby k, since a finite domain
    limits a resonance.
    """
    shape, rng = (WAVES, len(k)), equation.generator
    normal = torch.randn(shape, generator=rng)
    waves = k * normal * (SLOWEST / normal.square().mean(1, keepdim=True).sqrt()).clamp(min=1)
    signs = torch.randn(BLURS, *shape, generator=rng).sign()
    blurred = torch.cat([waves[None], waves + signs * BLUR / equation.width]).flatten(0, 1)
    rows, sizes = [], []
    for term in equation.problem.equations:
        r, slope = left[term]
        channels = symbol(term.needs, blurred).view(-1, 1 + BLURS, WAVES)
        slope = slope[:, torch.arange(WAVES) * len(r) // WAVES].view(-1, len(channels), 1, WAVES)
        rows.append((slope * channels).sum(1))
        sizes.append(r.square().mean().sqrt())
    matrix = torch.stack(rows).permute(2, 3, 0, 1)  # [1 + BLURS, WAVES, equations, F]
    norms = matrix.abs().amax(3, keepdim=True).clamp(min=1e-100)
    response = torch.linalg.pinv(matrix / norms).abs() * torch.stack(sizes) / norms.mT
    return response.square().sum(3).reciprocal().mean(0).reciprocal().mean(0)


def reach(equation: ErrorEquation, term: Term, k: Tensor) -> float:
    """The mean of e² inside, as a share of its mean on this term's region.

    In a steady problem a mismatch of wavenumber k fades within 1 / k of the boundary. But in many
    dimensions a net's error hardly depends on the coordinate across any one face, so it does not.
    """
    problem = equation.problem
    if not term.on_boundary:
        return 1.0
    if term.kind == "initial":
        return REACH
    share = term.share / sum(
        part
        for name, part in problem.boundary.shares.items()
        if problem.time is None or problem.boundary.parts[name].axis != problem.time
    )
    if problem.time is not None or len(k) > LOW_DIMENSION:
        return share * REACH
    return share * min(REACH, float((1 / equation.width).sum() / k.norm()))
