"""Re-entrant corners of a plane domain, where a solution's derivatives are usually unbounded.

A least-squares residual that is blind to them converges to a wrong solution, so training thins
the residual's weight near each, and draws points at every distance from it.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domain import Domain
from khcli.problems.sampling import Source
from khcli.problems.shapes import Box, Polygon
from khcli.problems.terms import Term

SHARPEST = 0.6  # of a full turn: a flatter corner, as on a polygon for a curve, needs no care
DECADES = 3.0  # of distance that the points cover
SHARE = 0.3
FADE = 0.25


@dataclass(frozen=True)
class Corners:
    """at: [K, 2]; reach: [K], the distance within which the domain is a plain wedge."""

    domain: Domain
    at: Tensor
    reach: Tensor

    def fade(self, term: Term, points: Points) -> Tensor:
        """[N]: 1 far from the corners, and r^k near one for a term with k-th derivatives."""
        squared = (self._distances(points.x) / FADE).amin(1).square()
        return (squared / (1 + squared)) ** (term.needs.order / 2)

    def approach(self, points: Points, source: Source) -> Points:
        """Replaces some points by others, shrunk toward a corner by a log-uniform factor.

        A wedge looks the same at every scale, so a point keeps its part and its normal.
        """
        space = self.domain.spatial
        distance, nearest = self._distances(points.x).min(1)
        ray, near = points.x[:, space] - self.at[nearest], distance < 1
        if points.normal is not None:  # only the two edges that meet in the corner
            near &= (ray * points.normal[:, space]).sum(1).abs() < 1e-6 * ray.norm(dim=1)
        models = near.nonzero()[:, 0]
        count = min(round(SHARE * len(points)), 4 * len(models))
        if not count:
            return points
        models = models[torch.arange(count) * len(models) // count]
        rows = torch.arange(len(points))
        moved = (torch.arange(count) * len(points) + int(source(1, 1) * len(points))) // count
        rows[moved] = models
        result = replace(points[rows], pool=None, index=None)
        factor = 10 ** (-DECADES * source(count, 1))
        result.x[moved[:, None], space] = self.at[nearest[models]] + factor * ray[models]
        return result

    def _distances(self, x: Tensor) -> Tensor:
        """[N, K], in units of each corner's reach."""
        return (x[:, None, self.domain.spatial] - self.at).norm(dim=2) / self.reach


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
