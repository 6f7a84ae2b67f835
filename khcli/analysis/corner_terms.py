"""The singular terms that a plane elliptic equation has at each re-entrant corner.

In coordinates where its second-order part is the Laplacian, a wedge of angle ω admits the powers
λ = kπ/ω between two conditions of one kind, and (k − ½)π/ω between a value and a flux. Lower-order
terms add whole numbers to them. Training finds which of them a solution has.
"""

import math

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.models.singular import Wedge
from khcli.problems.domains.corners import Corners
from khcli.problems.problem import Problem

SMOOTH = 2.8  # the power from which the net can do without help
MOST = 24  # corners
RAY_POINTS, RAY_DECADES = 2**15, 5  # in the search along a ray, spaced by equal ratios
MULTIPLES = range(1, 12)  # of π/2ω, which is at least ¼: enough to reach SMOOTH
NEARLY_WHOLE = 1e-3  # a power this close to a whole number gives a polynomial, which the net has


def wedges(problem: Problem, corners: Corners | None, offset: float) -> list[Wedge]:
    """One for each corner; or none, if the equation is not elliptic at all of them."""
    if corners is None or len(problem.variables) != 2 or len(corners.at) > MOST:
        return []
    (equation,), domain = problem.equations, problem.domain
    slope = equation.at_constant(Points(corners.at), offset)[1]
    matrices = equation.needs.coefficients(slope, 2)[2].permute(2, 0, 1)
    if not (matrices.isfinite().all() and (matrices.det() > 0).all()):
        return []
    center, half, found = (domain.upper + domain.lower) / 2, domain.width / 2, []
    for at, sides, matrix in zip(corners.at, corners.sides, matrices, strict=True):
        # z = x @ axes turns Σ a_ij ∂_i ∂_j into a multiple of the Laplacian.
        axes = torch.linalg.cholesky(matrix * matrix.trace().sign()).inverse().T
        first, last = torch.view_as_complex(sides @ axes)
        angle = 2 * math.pi - float((last / first).angle().abs())
        outward = sides.sum(0) / sides.sum(0).norm()
        gap = _gap(problem, at, outward)
        end = torch.view_as_complex((gap or float(domain.width.max())) / 2 * outward @ axes)
        axes = torch.view_as_real(-torch.view_as_complex(axes.contiguous()) / end)
        found.append(
            {
                "at": ((at - center) / half).tolist(),
                "axes": (half[:, None] * axes).tolist(),
                "bent": gap is not None,
                "powers": _powers(angle),
            }
        )
    return found


def _gap(problem: Problem, at: Tensor, outward: Tensor) -> float | None:
    """How far a ray runs outside the domain before it meets it again, if it does."""
    length = problem.domain.width.norm() * torch.logspace(
        -RAY_DECADES, 0, RAY_POINTS, dtype=torch.float64
    )
    inside = problem.domain.allows(at + length[:, None] * outward)
    return float(length[inside][0]) if inside.any() else None


def _powers(angle: float) -> list[float]:
    every = {round(k * math.pi / (2 * angle) + n, 9) for k in MULTIPLES for n in range(3)}
    return sorted(
        power for power in every if power < SMOOTH and abs(power - round(power)) > NEARLY_WHOLE
    )
