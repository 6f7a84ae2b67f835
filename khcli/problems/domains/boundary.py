"""The named parts of a domain's boundary, and points with outward normals on them.

A candidate on a face, on the shape or on a hole is on the boundary if a small step inwards leads
into the domain. That one test deals with holes that overlap or cut the outer boundary.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.sampling import Patch, Source, choose, join, stratified
from khcli.problems.domains.shapes import Ball, Box, Solid, enclosure

_STEP = 1e-10  # of each range
_FLOOR = 0.25  # within a region, a part gets at least this fraction of an equal share

Keeps = Callable[[Tensor, Tensor], Tensor]
"""Space coordinates [N, s] on a face or a surface, and outward normals -> which are in the part."""


@dataclass(frozen=True)
class Part:
    name: str
    patch: Patch
    keeps: Keeps | None = None  # None at an end of time
    axis: int | None = None  # of a face of the box
    side: int = 0  # 0 for its lower face, 1 for the upper
    solid: Solid | None = None  # whose surface it is, if it is no face


def face_names(variables: Sequence[str]) -> dict[str, tuple[int, int]]:
    """x_min, x_max, ... with the axis and the side of each."""
    return {
        f"{name}_{end}": (axis, side)
        for axis, name in enumerate(variables)
        for side, end in enumerate(("min", "max"))
    }


class Boundary:
    """`parts` has those that are not empty, both ends of time among them.

    Where an edge of the shape lies on a face of the box, it belongs to the shape unless that face
    is `claimed`, that is, has a condition of its own.
    """

    def __init__(self, domain: Domain, variables: Sequence[str], claimed: Collection[str]) -> None:
        self.domain = domain
        self._step = _STEP * domain.width + domain.rounding[domain.spatial]
        self._claimed = torch.full((2, len(domain.spatial)), torch.inf, dtype=torch.float64)
        self._claimed[0] *= -1
        parts, finite = [], domain.ends.isfinite().tolist()
        for name, (axis, side) in face_names(variables).items():
            if axis == domain.time:
                parts.append(Part(name, domain.interior, None, axis, side))
                continue
            if not finite[side][axis]:
                continue
            k = axis - (domain.time is not None and axis > domain.time)
            if name in claimed:
                self._claimed[side, k] = (domain.box.lower, domain.box.upper)[side][k]
            if face := self._face(k, side, name in claimed):
                parts.append(Part(name, *face, axis, side))
        solids = list(domain.solids.values())
        for k, (name, solid) in enumerate(domain.solids.items()):
            earlier, later = (self._near(solid, some) for some in (solids[:k], solids[k + 1 :]))
            if surface := self._surface(solid, earlier, later):
                parts.append(Part(name, *surface, solid=solid))
        self.parts = {part.name: part for part in parts if part.patch.rate}
        measures = [part.patch.log_measure for part in self.parts.values()]
        shares = torch.tensor(measures, dtype=torch.float64).softmax(0)
        self.shares = dict(zip(self.parts, shares.tolist(), strict=True))

    def region(self, names: Sequence[str]) -> "Region":
        parts = [self.parts[name] for name in names]
        return Region(self.domain, parts, [self.shares[name] for name in names])

    def _points(self, y: Tensor, normal: Tensor, numbers: Tensor) -> Points:
        x = self.domain.lift(y, numbers)
        full = torch.zeros_like(x)
        full[:, self.domain.spatial] = normal
        return Points(x, full)

    def _near(self, solid: Solid, others: list[Solid]) -> list[Solid]:
        """Those of the others that can cut its surface, which keeps many holes cheap."""
        lower, upper = solid.lower - 2 * self._step, solid.upper + 2 * self._step
        return [
            other
            for other in others
            if other is self.domain.shape or ((other.lower <= upper) & (other.upper >= lower)).all()
        ]

    def _face(self, k: int, side: int, claimed: bool) -> tuple[Patch, Keeps] | None:
        domain, shape = self.domain, self.domain.shape
        level, step = float((domain.box.lower, domain.box.upper)[side][k]), float(self._step[k])

        def reaches(solid: Solid) -> bool:
            margin = -step if isinstance(solid, Ball) else step  # a tangent is no part
            return bool(solid.lower[k] - margin < level < solid.upper[k] + margin)

        if shape is not None and not reaches(shape):
            return None

        @cache  # a box has 2d faces of d - 1 dimensions each, and may never need them
        def across() -> tuple[Tensor, Solid]:
            others = torch.arange(len(domain.spatial) - 1)
            others[k:] += 1
            section: Solid | None = None
            if shape is not None:
                bounds = Box(shape.lower[others], shape.upper[others])
                section = shape.section(k, level) if isinstance(shape, Ball) else bounds
            face = Box(domain.box.lower[others], domain.box.upper[others])
            return others, enclosure(face, section)

        cutting = [solid for solid in domain.solids.values() if reaches(solid)]

        def keeps(y: Tensor, normal: Tensor) -> Tensor:
            keep = domain.allows(y - step * normal, cutting)
            if shape is not None and not claimed:
                keep &= shape.covers(y + step * normal)
            return keep

        def propose(numbers: Tensor) -> tuple[Points, Tensor]:
            u, (others, plate) = numbers[:, domain.spatial], across()
            y, normal = torch.full_like(u, level), torch.zeros_like(u)
            y[:, others], normal[:, k] = plate.fill(u[:, others], numbers[:, -1]), 2 * side - 1
            return self._points(y, normal, numbers), keeps(y, normal)

        measure = 0.0 if shape is None else across()[1].log_volume(domain.width[across()[0]])
        return Patch(propose, len(domain.lower), measure, not cutting), keeps

    def _surface(
        self, solid: Solid, earlier: list[Solid], later: list[Solid]
    ) -> tuple[Patch, Keeps] | None:
        domain, is_hole = self.domain, solid is not self.domain.shape
        # Where a box is cut off, its new side must lie clear of the domain.
        margin = 2 * self._step * isinstance(solid, Box)
        clipped = solid.clip(domain.box.lower - margin, domain.box.upper + margin)
        if clipped.log_volume(domain.width) == -math.inf:
            return None
        limit = domain.box if is_hole else Box(*self._claimed)

        def keeps(y: Tensor, normal: Tensor) -> Tensor:
            step = self._step * torch.nn.functional.normalize(normal * domain.width, eps=1e-300)
            keep = domain.allows(y - step, earlier + later) & limit.covers(y + step)
            for other in earlier:  # a surface that two solids share belongs to the first
                keep &= other.covers(y + step) == (other is domain.shape)
            return keep

        def propose(numbers: Tensor) -> tuple[Points, Tensor]:
            y, normal = clipped.skin(numbers[:, domain.spatial], numbers[:, -1], domain.width)
            normal = -normal if is_hole else normal
            return self._points(y, normal, numbers), keeps(y, normal)

        return Patch(propose, len(domain.lower), clipped.log_area(domain.width)), keeps


class Region:
    """One or more parts that share a condition."""

    def __init__(self, domain: Domain, parts: list[Part], shares: list[float]) -> None:
        self.domain, self.parts, self.share = domain, parts, sum(shares)
        weights = torch.tensor([part.patch.log_measure for part in parts], dtype=torch.float64)
        self._weights = weights.softmax(0).clamp(min=_FLOOR / len(parts))
        self._axes = torch.tensor([[part.axis or 0] for part in parts])
        self._sides = torch.tensor([[part.side] for part in parts], dtype=torch.float64)

    def fixed_normal(self) -> dict[int, float]:
        """The components of the normal that are the same all over the region, by axis."""
        free: set[int] = set()
        for part in self.parts:
            free.update(self.domain.spatial if part.axis is None else [part.axis])
        fixed = {axis: 0.0 for axis in range(len(self.domain.lower)) if axis not in free}
        first = self.parts[0]
        if len(self.parts) == 1 and first.axis is not None:
            fixed[first.axis] = 2.0 * first.side - 1
        return fixed

    def sample(self, n: int, source: Source) -> Points:
        """n points with normals, part after part."""
        domain = self.domain
        if domain.is_box:  # all faces at once; they are equal in the unit cube
            numbers = source(n, len(domain.lower) + 1)
            face = (stratified(numbers[:, -1]) * len(self.parts)).long()
            axis, side = self._axes.index_select(0, face), self._sides.index_select(0, face)
            x = torch.lerp(domain.lower, domain.upper, numbers[:, :-1].scatter(1, axis, side))
            return Points(x, torch.zeros_like(x).scatter_(1, axis, 2 * side - 1))
        chosen, _ = choose(self._weights, stratified(source(1, 1)[0].expand(n)))
        counts = chosen.bincount(minlength=len(self.parts)).tolist()
        drawn = zip(self.parts, counts, strict=True)
        return join([self._on(part, count, source) for part, count in drawn if count or not n])

    def pairs(self, n: int, source: Source) -> Points:
        """For a face: n points (rounded up to even), each followed by the one opposite to it."""
        (part,), points = self.parts, self.sample((n + 1) // 2, source)
        x = points.x.repeat_interleave(2, 0)
        x[1::2, part.axis] = (self.domain.upper, self.domain.lower)[part.side][part.axis]
        normal = torch.zeros_like(x)
        normal[0::2, part.axis], normal[1::2, part.axis] = 2 * part.side - 1, 1 - 2 * part.side
        return Points(x, normal)

    def _on(self, part: Part, n: int, source: Source) -> Points:
        points = part.patch.sample(n, source)
        if part.axis is None or part.axis != self.domain.time:
            return points
        x, normal = points.x, torch.zeros_like(points.x)
        x[:, part.axis] = (self.domain.lower, self.domain.upper)[part.side][part.axis]
        normal[:, part.axis] = 2 * part.side - 1
        return Points(x, normal)
