"""Plane waves that solve the equation, as the first features of a net.

From random weights, a long wave with no source is out of reach: u = 0 meets the equation, and the
way from there to the solution is a narrow, curved valley. From waves of the right length, what is
left is nearly a linear problem.
"""

import math

import torch
from torch import Tensor

from khcli.jets import Needs
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.sources import SURVEY, generator, sobol

# Radians across the box, from which a net starts as plane waves. Such a net has one outer layer.
# A domain that is no box does better with two, so there the waves must be longer to pay.
LONG_IN_A_BOX, LONG = 12.0, 28.0
MOST = 400  # wavevectors of free waves; a source adds up to a third as many
SPARE_IN_2D, SPARE_RADIUS_IN_3D = 32, 5  # margins over the count that the wavenumber calls for
OFF_AXIS = 0.3  # of the angle between directions, so that none lies along an axis


def plane_waves(domain: Domain, needs: Needs, slope: Tensor, band: Tensor) -> list[list[float]]:
    """Wavevectors in the unit box's coordinates; none unless the equation has long, free waves.

    slope [C]: its mean coefficients; band [d]: the degrees of its source, or zeros.
    """
    half = (domain.upper - domain.lower) / 2
    d = len(half)
    if d not in (2, 3):
        return []
    # exp(i k·s) leaves the residual a − kᵀ A k + i b·k.
    a, first, second = needs.coefficients(slope, d)
    stiffness, axes = torch.linalg.eigh(second / half.outer(half) * a.sign())
    if not (stiffness > 0).all():
        return []
    longest = (a.abs() / stiffness).sqrt()  # the half axes of the ellipse of free wavevectors
    short = 2 * longest.max() < (LONG_IN_A_BOX if domain.is_box else LONG)
    damped = (first / half).abs() @ longest > a.abs() / 2
    if short or damped:
        return []
    radius = float(longest.norm())
    count = 2 * radius + SPARE_IN_2D if d == 2 else (radius + SPARE_RADIUS_IN_3D) ** 2
    free = _directions(min(math.ceil(count), MOST), d) * longest @ axes.T
    forced = min(int((band / 2).prod()), MOST // 3)
    spread = sobol(generator(SURVEY))(forced, d)
    return torch.cat([free, band * (2 * spread - 1)]).tolist()


def _directions(n: int, d: int) -> Tensor:
    """[n, d]: unit vectors, evenly spread. Each comes twice, for its sine and its cosine."""
    k = torch.arange(n, dtype=torch.float64) // 2
    if d == 2:
        angle = torch.pi * (k + OFF_AXIS) / math.ceil(n / 2)
        return torch.stack([angle.cos(), angle.sin()], 1)
    z, angle = (k + 0.5) / math.ceil(n / 2), math.pi * (3 - math.sqrt(5)) * k
    ring = (1 - z * z).sqrt()
    return torch.stack([ring * angle.cos(), ring * angle.sin(), z], 1)
