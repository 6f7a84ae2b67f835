"""Balls, boxes and polygons in the s space coordinates.

Each has the same members:
    lower, upper: [s], its bounding box
    covers(x [N, s], slack [s]) -> bool [N]: in the solid, grown by slack (or shrunk, if negative)
    clip(lower, upper): a solid to draw from, which agrees with this one inside that box
    fill(u [N, s], pick [N]) -> x: uniform numbers to uniform points inside
    skin(u, pick, width [s]) -> x, outward normal: the same on its surface
    log_volume(width), log_area(width): its measures, once a box of that width is a unit cube
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.problems.domains.sampling import choose, seeded


@dataclass(frozen=True)
class Box:
    lower: Tensor
    upper: Tensor

    def covers(self, x: Tensor, slack: Tensor | None = None) -> Tensor:
        margin = 0.0 if slack is None else slack
        return ((x >= self.lower - margin) & (x <= self.upper + margin)).all(1)

    def clip(self, lower: Tensor, upper: Tensor) -> "Box":
        return Box(self.lower.clamp(lower, upper), self.upper.clamp(lower, upper))

    def fill(self, u: Tensor, pick: Tensor) -> Tensor:
        return torch.lerp(self.lower, self.upper, u)

    def skin(self, u: Tensor, pick: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        face, _ = choose((width / (self.upper - self.lower)).repeat_interleave(2), pick)
        axis, side = (face // 2)[:, None], (face % 2)[:, None].double()
        normal = torch.zeros_like(u).scatter_(1, axis, 2 * side - 1)
        return self.fill(u.scatter(1, axis, side), pick), normal

    def log_volume(self, width: Tensor) -> float:
        return float(((self.upper - self.lower) / width).log().sum())

    def log_area(self, width: Tensor) -> float:
        return self.log_volume(width) + math.log(2 * (width / (self.upper - self.lower)).sum())


@dataclass(frozen=True)
class Ball:
    """The last three fields only narrow where points are drawn, as rejection would find little of
    an orthant, a short arc or a thin shell.

    halves: [s], ±1 along the axes on which one half is wanted
    arc:    in the plane, the first angle and the angle's range
    core:   the radius of a concentric hole
    """

    center: Tensor
    radius: float
    halves: Tensor | None = None
    arc: tuple[float, float] = (0.0, 2 * math.pi)
    core: float = 0.0

    @property
    def lower(self) -> Tensor:
        return self.center - self.radius

    @property
    def upper(self) -> Tensor:
        return self.center + self.radius

    def covers(self, x: Tensor, slack: Tensor | None = None) -> Tensor:
        offset = x - self.center
        if slack is not None:
            offset = (offset.abs() - slack).clamp(min=0)
        return (offset / self.radius).square().sum(1) <= 1

    def clip(self, lower: Tensor, upper: Tensor) -> "Ball":
        halves = (self.center <= lower).double() - (self.center >= upper).double()
        if len(halves) != 2 or not halves.any():
            return replace(self, halves=halves)
        middle = torch.view_as_complex((lower + upper) / 2 - self.center)
        ends = torch.stack([lower, upper], 1) - self.center[:, None]
        corners = torch.view_as_complex(torch.cartesian_prod(*ends))
        first, last = (corners[corners != 0] / middle).angle().aminmax()
        return replace(self, arc=(float(middle.angle() + first), float(last - first)))

    def section(self, axis: int, value: float) -> "Ball":
        """The ball of one dimension less in which a plane cuts this one."""
        height = (value - float(self.center[axis])) / self.radius
        center = torch.cat([self.center[:axis], self.center[axis + 1 :]])
        return Ball(center, self.radius * math.sqrt(1 - height**2))

    def _direction(self, u: Tensor, turn: Tensor) -> Tensor:
        if u.shape[1] == 2:
            angle = self.arc[0] + self.arc[1] * turn
            direction = torch.stack([angle.cos(), angle.sin()], 1)
        else:
            gaussian = torch.special.ndtri(u.clamp(1e-15, 1 - 1e-15)) + 1e-30
            direction = gaussian / gaussian.norm(dim=1, keepdim=True)
        if self.halves is None:
            return direction
        return torch.where(self.halves == 0, direction, self.halves * direction.abs())

    def fill(self, u: Tensor, pick: Tensor) -> Tensor:
        s = len(self.center)
        hollow = (self.core / self.radius) ** s
        radius = self.radius * (hollow + (1 - hollow) * pick) ** (1 / s)
        return self.center + radius[:, None] * self._direction(u, u[:, 0])

    def skin(self, u: Tensor, pick: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        normal = self._direction(u, pick)
        return self.center + self.radius * normal, normal

    def log_volume(self, width: Tensor) -> float:
        s = len(self.center)
        unit = s / 2 * math.log(math.pi) - math.lgamma(s / 2 + 1)
        halved = 0 if self.halves is None else int(self.halves.count_nonzero())
        solid = math.log1p(-((self.core / self.radius) ** s)) - halved * math.log(2)
        solid += math.log(self.arc[1] / (2 * math.pi))
        return unit + solid + float((self.radius / width).log().sum())

    def log_area(self, width: Tensor) -> float:
        # Scaling the box to a cube multiplies a surface element by |n ⊙ width| / Π width.
        s, n = len(self.center), 1024
        normal = self._direction(seeded()(n, s), torch.arange(n, dtype=torch.float64) / n)
        stretch = float((normal * width / self.radius).norm(dim=1).mean())
        return self.log_volume(width) + math.log(s * stretch)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


class Polygon:
    """A simple polygon, convex or not, from its vertices [V, 2] in either order."""

    def __init__(self, vertices: Tensor) -> None:
        vertices = vertices[(vertices != vertices.roll(-1, 0)).any(1)]  # the first may be repeated
        if len(vertices) < 3:
            raise InputError("a polygon needs at least three different vertices")
        self.lower, self.upper = vertices.amin(0), vertices.amax(0)
        local = vertices - vertices[0]
        edges = local.roll(-1, 0) - local
        # sides[i, j] < 0 if the ends of edge j lie on opposite sides of edge i.
        turn = _cross(edges[:, None], local[None] - local[:, None])
        turn = turn.sign() * (turn.abs() > 1e-12 * (self.upper - self.lower).prod())
        sides = turn * turn.roll(-1, 1)
        if len(crossing := ((sides < 0) & (sides.T < 0)).nonzero()):
            i, j = (crossing[0] + 1).tolist()
            raise InputError(
                f"edges {i} and {j} cross; list the vertices in order round the polygon"
            )
        area = float(_cross(local, edges).sum()) / 2
        if not turn.any() or area == 0:
            raise InputError("the polygon is empty: its vertices lie on one line")
        self.area = abs(area)
        self.vertices = vertices if area > 0 else vertices.flip(0)  # anticlockwise
        self._ends = self.vertices.roll(-1, 0)
        self._edges = self._ends - self.vertices

    def covers(self, x: Tensor, slack: Tensor | None = None) -> Tensor:
        return torch.cat([self._covers(tile, slack) for tile in x.split(2**18 // len(self._edges))])

    def _covers(self, x: Tensor, slack: Tensor | None) -> Tensor:
        offset = x[:, None] - self.vertices  # [n, V, 2]
        spans = (self.vertices[:, 1] <= x[:, 1:]) != (self._ends[:, 1] <= x[:, 1:])
        to_the_right = (_cross(self._edges, offset) > 0) == (self._edges[:, 1] > 0)
        inside = (spans & to_the_right).sum(1) % 2 == 1
        if slack is None:
            return inside
        offset, edges = offset / slack, self._edges / slack
        along = ((offset * edges).sum(2) / edges.square().sum(1)).clamp(0, 1)
        near = ((offset - along[..., None] * edges).square().sum(2) <= 1).any(1)
        return inside | near if slack[0] > 0 else inside & ~near

    def clip(self, lower: Tensor, upper: Tensor) -> "Polygon":
        return self

    @cached_property
    def _triangles(self) -> Tensor:
        """[T, 3, 2]. Vertical cuts through the vertices leave trapezoids, of two triangles each."""
        x = torch.stack([self.vertices[:, 0], self._ends[:, 0]])
        cuts, triangles = x.unique(), []
        for sides in cuts.unfold(0, 2, 1):
            spans = (x.amin(0) <= sides[0]) & (x.amax(0) >= sides[1])
            start, edge = self.vertices[spans], self._edges[spans]
            y = start[:, 1:] + (sides - start[:, :1]) / edge[:, :1] * edge[:, 1:]
            y = y[y.sum(1).argsort()]
            corners = torch.stack([sides.expand_as(y), y], 2).view(-1, 4, 2)
            triangles += [corners[:, :3], corners[:, 1:]]
        return torch.cat(triangles)

    def fill(self, u: Tensor, pick: Tensor) -> Tensor:
        a, b, c = self._triangles.unbind(1)
        k, _ = choose(_cross(b - a, c - a).abs(), pick)
        u = torch.where(u.sum(1, keepdim=True) > 1, 1 - u, u)
        return a[k] + u[:, :1] * (b - a)[k] + u[:, 1:] * (c - a)[k]

    def skin(self, u: Tensor, pick: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
        k, along = choose((self._edges / width).norm(dim=1), pick)
        edge = self._edges[k]
        normal = torch.stack([edge[:, 1], -edge[:, 0]], 1) / edge.norm(dim=1, keepdim=True)
        return self.vertices[k] + along[:, None] * edge, normal

    def log_volume(self, width: Tensor) -> float:
        return math.log(self.area) - float(width.log().sum())

    def log_area(self, width: Tensor) -> float:
        return math.log((self._edges / width).norm(dim=1).sum())


Solid = Ball | Box | Polygon


def enclosure(box: Box, shape: Solid | None) -> Solid:
    """The smaller of two solids that hold all of `shape` within `box`, to draw candidates from."""
    if shape is None:
        return box
    bounds = Box(shape.lower, shape.upper).clip(box.lower, box.upper)
    clipped, width = shape.clip(box.lower, box.upper), box.upper - box.lower
    return clipped if clipped.log_volume(width) < bounds.log_volume(width) - 1e-9 else bounds
