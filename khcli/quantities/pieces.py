"""The domain, a region or a part of the boundary, as pieces that are each the image of a box.

A formula's inputs z have a column for each coordinate, then for each component of the normal, and
then for each variable of integration that is no coordinate.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from khcli.problems.domains.boundary import Keeps, Part
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Ball, Box, Polygon
from khcli.problems.problem import Problem
from khcli.problems.quantities import parts_named

Chart = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Inputs z [N, columns] and parameters p [N, k] -> the inputs at those points of a piece, and the
measure that a unit of parameters has there [N]. That is zero off the place."""


@dataclass(frozen=True)
class Piece:
    """lower, upper: [k] or [N, k], the parameters' box, which may be infinite
    axes:         the columns of z that the parameters are; None if the piece is curved
    is_box:       whether it is all of the domain's box, or of one of its faces
    """

    lower: Tensor
    upper: Tensor
    chart: Chart
    axes: list[int] | None = None
    is_box: bool = False

    @property
    def k(self) -> int:
        return self.lower.shape[-1]


def line(column: int, lower: Tensor, upper: Tensor, within: Domain | None) -> Piece:
    """Along one variable, between ends [N]."""

    def chart(z: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        z = z.index_copy(1, torch.tensor([column]), p)
        inside = within.contains(z[:, : len(within.lower)]) if within else torch.ones(len(z))
        return z, inside.double()

    return Piece(lower[:, None], upper[:, None], chart, [column])


def pieces_of(problem: Problem, place: str | None) -> list[Piece]:
    """None is the whole domain."""
    domain = problem.domain
    if place is not None and (parts := parts_named(problem, place)):
        return [piece for part in parts for piece in _of_part(domain, part)]
    region = list(domain.regions).index(place) + 1 if place in domain.regions else None
    solid = domain.regions[place] if place and region else domain.shape
    ends = domain.ends[:, domain.spatial]
    ends = ends if solid is None else torch.stack([solid.lower, solid.upper]).clamp(*ends)

    def keeps(y: Tensor, normal: Tensor) -> Tensor:
        inside = torch.ones(len(y), dtype=torch.bool) if domain.is_box else domain.allows(y)
        return inside & (domain.region_at(y) == region) if region else inside

    if isinstance(solid, Ball) and len(domain.spatial) > 3 and _holds_much_of(ends, solid):
        return [_round(domain, solid, keeps, None)]
    piece = _flat(domain, ends, keeps)
    return [replace(piece, is_box=False) if region else piece]


def _holds_much_of(ends: Tensor, ball: Ball) -> bool:
    """Whether the ball has less room than the box [2, s] that bounds it within the ranges."""
    return ball.log_volume(ends[1] - ends[0]) < 0


def _of_part(domain: Domain, part: Part) -> Iterator[Piece]:
    solid, keeps, ranges = part.solid, part.keeps, domain.ends[:, domain.spatial]
    assert keeps
    outward = 1 if solid is domain.shape else -1
    if part.axis is not None:
        yield _flat(domain, ranges, keeps, domain.spatial.index(part.axis), part.side, 1)
    elif isinstance(solid, Box):
        ends = torch.stack([solid.lower, solid.upper])
        for k in range(len(domain.spatial)):
            for side in (0, 1):
                if ranges[0, k] <= ends[side, k] <= ranges[1, k]:
                    yield _flat(domain, ends.clamp(*ranges), keeps, k, side, outward)
    elif isinstance(solid, Polygon):
        for start, end in zip(solid.vertices, solid.vertices.roll(-1, 0), strict=True):
            yield _edge(domain, start, end, keeps, outward)
    elif solid is not None:
        yield _round(domain, solid, keeps, outward)


def _placed(domain: Domain, z: Tensor, y: Tensor, normal: Tensor) -> Tensor:
    z, d = z.clone(), len(domain.lower)
    z[:, d : 2 * d] = 0
    z[:, domain.spatial], z[:, [d + axis for axis in domain.spatial]] = y, normal
    return z


def _flat(
    domain: Domain, ends: Tensor, keeps: Keeps, k: int | None = None, side: int = 0, sign: int = 0
) -> Piece:
    """A box [2, s]; or its face across the k-th axis, with `sign` times the box's own normal."""
    free = [i for i in range(ends.shape[1]) if i != k]

    def chart(z: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        y, normal = p.new_zeros(2, len(p), ends.shape[1])
        y[:, free] = p
        if k is not None:
            y[:, k], normal[:, k] = ends[side, k], sign * (2 * side - 1)
        return _placed(domain, z, y, normal), keeps(y, normal).double()

    is_box = domain.is_box and torch.equal(ends, domain.ends[:, domain.spatial])
    return Piece(ends[0, free], ends[1, free], chart, [domain.spatial[i] for i in free], is_box)


def _edge(domain: Domain, start: Tensor, end: Tensor, keeps: Keeps, outward: int) -> Piece:
    along, length = end - start, float((end - start).norm())

    def chart(z: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        y = start + p * along
        normal = (outward * torch.stack([along[1], -along[0]]) / length).expand_as(y)
        return _placed(domain, z, y, normal), length * keeps(y, normal).double()

    return Piece(start.new_zeros(1), start.new_ones(1), chart)


def _round(domain: Domain, ball: Ball, keeps: Keeps, outward: int | None) -> Piece:
    """A sphere; or the ball, if there is no `outward`. Above three dimensions a direction is that
    of a Gaussian, which keeps the weights equal."""
    s, radius = len(ball.center), ball.radius
    log_area = math.log(2) + s / 2 * math.log(math.pi) - math.lgamma(s / 2)
    area = math.exp(log_area + (s - 1) * math.log(radius))

    def chart(z: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        turn, weight = 2 * math.pi * p[:, -1], torch.full_like(p[:, 0], area)
        if s == 2:
            direction = torch.stack([turn.cos(), turn.sin()], 1)
        elif s == 3:
            sine, cosine = (math.pi * p[:, 0]).sin(), (math.pi * p[:, 0]).cos()
            direction = torch.stack([sine * turn.cos(), sine * turn.sin(), cosine], 1)
            weight *= math.pi / 2 * sine.clamp(min=1e-300)
        else:
            gaussian = torch.special.ndtri(p[:, :s].clamp(1e-15, 1 - 1e-15)) + 1e-30
            direction = gaussian / gaussian.norm(dim=1, keepdim=True)
        depth = 1.0 if outward else p[:, -1:] ** (1 / s)
        y, normal = ball.center + radius * depth * direction, (outward or 0) * direction
        weight *= keeps(y, normal) * (1 if outward else radius / s)
        return _placed(domain, z, y, normal), weight

    k = s - 1 if s <= 3 else s + (not outward)
    return Piece(ball.center.new_zeros(k), ball.center.new_ones(k), chart)
