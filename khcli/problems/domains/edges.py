"""The edges of regions, where they lie inside the domain."""

import math

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.sampling import Patch, Source
from khcli.problems.domains.shapes import Box


class Edge:
    """The edge of the k-th region, from 1. What two regions share belongs to the later one.

    patch: to draw points from, with normals out of the region; None if there is no such edge
    """

    def __init__(self, domain: Domain, k: int) -> None:
        self.domain, self._k = domain, k
        solid = list(domain.regions.values())[k - 1]
        # Where a box is cut off, its new side must lie clear of the domain.
        margin = 2 * domain.nudge * isinstance(solid, Box)
        self._solid = solid.clip(domain.box.lower - margin, domain.box.upper + margin)
        self.patch: Patch | None = None
        if self._solid.log_volume(domain.width) > -math.inf:
            patch = Patch(self._propose, len(domain.lower), self._solid.log_area(domain.width))
            self.patch = patch if patch.rate else None

    def pairs(self, n: int, source: Source) -> Points:
        """n points (rounded up to even), each inside the region and followed by one outside."""
        assert self.patch is not None
        points = self.patch.sample((n + 1) // 2, source)
        assert points.normal is not None
        return self.domain.across(points.x, points.normal)

    def _propose(self, numbers: Tensor) -> tuple[Points, Tensor]:
        domain = self.domain
        y, outward = self._solid.skin(numbers[:, domain.spatial], numbers[:, -1], domain.width)
        inner, outer = domain.sides(y, outward)
        keep = domain.allows(inner) & domain.allows(outer)
        keep &= (domain.region_at(inner) == self._k) & (domain.region_at(outer) < self._k)
        x = domain.lift(y, numbers)
        normal = torch.zeros_like(x)
        normal[:, domain.spatial] = outward
        return Points(x, normal), keep
