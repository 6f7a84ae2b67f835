"""Re-entrant corners of a plane domain, where a solution's derivatives are usually unbounded.

A least-squares residual that is blind to them converges to a wrong solution, so training fades
the residual's weight near each.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domain import Domain
from khcli.problems.shapes import Box, Polygon
from khcli.problems.terms import Term

SHARPEST = 0.6  # of a full turn: a flatter corner, as on a polygon for a curve, needs no care
FADE = 0.1  # of a corner's reach: the distance at which the weight is a half


@dataclass(frozen=True)
class Corners:
    """at: [K, 2]; reach: [K], the distance within which the domain is a plain wedge."""

    domain: Domain
    at: Tensor
    reach: Tensor

    def fade(self, term: Term, points: Points) -> Tensor:
        """[N]: 1 far from the corners, and r^k near one for a term with k-th derivatives."""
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
    angles = 2 * torch.pi * (torch.arange(180, dtype=torch.float64) + 0.37) / 180
    circle = torch.stack([angles.cos(), angles.sin()], 1)
    radii = domain.width.max() * torch.logspace(-5, 0, 61, dtype=torch.float64)
    found = []
    for vertex in torch.cat(vertices).unique(dim=0):
        rings = vertex + radii[:, None, None] * circle
        inside = domain.allows(rings.flatten(0, 1)).view(len(radii), -1)
        if SHARPEST < inside[0].double().mean() < 1:
            same = (inside == inside[0]).all(1).cumprod(0).sum()
            found.append((vertex, radii[same - 1]))
    return Corners(domain, *map(torch.stack, zip(*found, strict=True))) if found else None
