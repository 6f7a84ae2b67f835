"""Re-entrant corners of a plane domain, where a solution's derivatives are usually unbounded.

A least-squares residual that is blind to them converges to a wrong solution. So the
residual's weight fades near each, and a net may get singular terms there.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Box, Polygon
from khcli.problems.terms import Term

SHARPEST = 0.6  # of a full turn: a flatter corner, as on a polygon for a curve, needs no care
FADE = 0.1  # of a corner's reach: the distance at which the weight is a half
STEP = math.radians(2)  # between the directions in which a corner is probed


@dataclass(frozen=True)
class Corners:
    """at: [K, 2]; reach: [K], the distance within which the domain is a plain wedge;
    sides: [K, 2, 2], the directions of the wedge's two sides.
    """

    domain: Domain
    at: Tensor
    reach: Tensor
    sides: Tensor

    def fade(self, term: Term, points: Points, resolved: bool) -> Tensor | None:
        """[N]: 1 far from the corners, and r^k near one for a term with k-th derivatives.

        If singular terms have `resolved` them, only a flux needs it: they meet the equation.
        """
        if not term.needs.order or term.paired or (resolved and not term.on_boundary):
            return None
        distance = (points.x[:, None, self.domain.spatial] - self.at).norm(dim=2)
        squared = (distance / (FADE * self.reach)).amin(1).square()
        return (squared / (1 + squared)) ** (term.needs.order / 2)


def find_corners(domain: Domain) -> Corners | None:
    if len(domain.spatial) != 2:
        return None
    vertices = [
        solid.vertices
        if isinstance(solid, Polygon)
        else torch.cartesian_prod(*torch.stack([solid.lower, solid.upper]).T)
        for solid in domain.solids.values()
        if isinstance(solid, Box | Polygon)
    ]
    if not vertices:
        return None
    angles = STEP * (torch.arange(round(2 * math.pi / STEP), dtype=torch.float64) + 0.37)
    radii = domain.width.max() * torch.logspace(-5, 0, 61, dtype=torch.float64)
    found = []
    for vertex in torch.cat(vertices).unique(dim=0):
        rings = vertex + radii[:, None, None] * _direction(angles)
        inside = domain.allows(rings.flatten(0, 1)).view(len(radii), -1)
        before = angles[inside[0] != inside[0].roll(-1)]
        if inside[0].double().mean() > SHARPEST and len(before) == 2:
            same = (inside == inside[0]).all(1).cumprod(0).sum()
            found.append((vertex, radii[same - 1], _sides(domain, vertex, radii[0], before)))
    return Corners(domain, *map(torch.stack, zip(*found, strict=True))) if found else None


def _sides(domain: Domain, vertex: Tensor, radius: Tensor, before: Tensor) -> Tensor:
    """[2, 2]: the directions of the boundary, each within STEP after its angle in `before`."""

    def inside(angles: Tensor) -> Tensor:
        return domain.allows(vertex + radius * _direction(angles))

    start = inside(before)
    for halving in range(1, 36):
        middle = before + STEP / 2**halving
        before = torch.where(inside(middle) == start, middle, before)
    return _direction(before)


def _direction(angles: Tensor) -> Tensor:
    return torch.stack([angles.cos(), angles.sin()], 1)
