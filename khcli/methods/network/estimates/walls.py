"""The parts of a boundary as a path sees them: how far each is, and which way it faces."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from khcli.problems.domains.boundary import Boundary
from khcli.problems.domains.shapes import Ball, Box, Polygon, Solid


class Walls:
    """`parts` has the faces of the box first, then the surfaces of solids.

    axis, sign: [faces], each face's axis and its outward direction along that axis
    """

    def __init__(self, boundary: Boundary) -> None:
        self.domain = domain = boundary.domain
        faces = [part for part in boundary.parts.values() if part.solid is None]
        self.surfaces = [part for part in boundary.parts.values() if part.solid is not None]
        self.parts = faces + self.surfaces
        self.axis = torch.tensor([part.axis for part in faces], dtype=torch.int64)
        self.sign = torch.tensor([2 * part.side - 1 for part in faces], dtype=torch.float64)
        self._level = torch.where(self.sign > 0, domain.upper[self.axis], domain.lower[self.axis])

    def measure(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The distances [N, parts], negative beyond a wall, and each surface's normals [N, d]."""
        distances, normals = [(self._level - x[:, self.axis]) * self.sign], []
        y = x[:, self.domain.spatial]
        for part in self.surfaces:
            assert part.solid is not None
            outside, direction = _from_surface(part.solid, y)
            side = 1 if part.solid is self.domain.shape else -1
            distances.append(-side * outside[:, None])
            normals.append(torch.zeros_like(x))
            normals[-1][:, self.domain.spatial] = side * direction
        return torch.cat(distances, 1), normals

    def project(self, x: Tensor, wall: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest points [N, d] on these walls [N], and the outward normals there."""
        distance, normals = self.measure(x)
        normal, on_face = torch.zeros_like(x), wall < len(self.axis)
        normal[on_face, self.axis[wall[on_face]]] = self.sign[wall[on_face]]
        for k, of_surface in enumerate(normals, len(self.axis)):
            normal[wall == k] = of_surface[wall == k]
        x = x + distance.gather(1, wall[:, None]) * normal
        return x.clamp(self.domain.lower, self.domain.upper), normal

    def where_time_meets_space(self, x: Tensor) -> Tensor:
        """bool [N]: on or beyond both an end of time and a wall in space.

        Only a finite step takes a path there, and the given values may jump there.
        """
        if self.domain.time is None:
            return torch.zeros(len(x), dtype=torch.bool)
        distance = self.measure(x)[0]
        in_time = torch.tensor([part.axis == self.domain.time for part in self.parts])
        in_space = (distance[:, ~in_time] <= self.domain.nudge.max()).any(1)
        return in_space & (distance[:, in_time] <= self.domain.rounding[self.domain.time]).any(1)

    def real(self, x: Tensor, normal: Tensor, wall: Tensor) -> Tensor:
        """bool [N]: False where a flat side of a solid lies on a face that has replaced it."""
        real, spatial = torch.ones(len(x), dtype=torch.bool), self.domain.spatial
        for k, part in enumerate(self.surfaces, len(self.axis)):
            if part.keeps and not isinstance(part.solid, Ball) and (on := wall == k).any():
                real[on] = part.keeps(x[on][:, spatial], normal[on][:, spatial])
        return real


def _from_surface(solid: Solid, y: Tensor) -> tuple[Tensor, Tensor]:
    """The distance [N] from a solid's surface, negative inside it, and its gradient [N, s]."""
    if isinstance(solid, Ball):
        offset = y - solid.center
        return offset.norm(dim=1) - solid.radius, normalize(offset, eps=1e-300)
    if isinstance(solid, Box):
        offset = y - (solid.lower + solid.upper) / 2
        excess = offset.abs() - (solid.upper - solid.lower) / 2
        most, axis = excess.max(1, keepdim=True)
        beyond = excess.clamp(min=0)
        direction = torch.where(most > 0, beyond, torch.zeros_like(y).scatter(1, axis, 1.0))
        distance = beyond.norm(dim=1) + most[:, 0].clamp(max=0)
        return distance, normalize(direction, eps=1e-300) * offset.sign()
    return _from_polygon(solid, y)


def _from_polygon(polygon: Polygon, y: Tensor) -> tuple[Tensor, Tensor]:
    edges = polygon.vertices.roll(-1, 0) - polygon.vertices
    offset = y[:, None] - polygon.vertices
    along = ((offset * edges).sum(2) / edges.square().sum(1)).clamp(0, 1)
    distance, nearest = (offset - along[..., None] * edges).norm(dim=2).min(1)
    normal = normalize(torch.stack([edges[:, 1], -edges[:, 0]], 1), eps=1e-300)
    return torch.where(polygon.covers(y), -distance, distance), normal[nearest]
