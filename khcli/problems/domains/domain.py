"""Where a problem lives: a box, narrowed to a shape, less its holes, for all times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import Patch, Source, seeded
from khcli.problems.domains.shapes import Ball, Box, Solid, enclosure

TOLERANCE = 1e-6  # of each range: boundary points that were saved with six digits still count
NUDGE = 1e-10  # of each range: the step from a region's edge to either side of it
EDGE = 1e-12  # of each range: a point this near a region is in it, whatever the rounding


class Domain:
    """lower, upper: [d], the box, with time; along an infinite range, a finite window on it
    ends:         [2, d], the ranges as stated; `unbounded` says whether any is infinite
    focus:        [2, d], the box in which the answer is wanted, or None
    spatial:      the columns that `box`, `shape` and `holes` live in; not time, nor the last
                  so many, which are `parameters`
    interior:     to draw points from; exp(interior.log_measure) is its fraction of the box
    regions:      named solids in which coefficients may differ; they remove nothing
    """

    def __init__(
        self,
        lower: Tensor,
        upper: Tensor,
        time: int | None = None,
        shape: Solid | None = None,
        holes: Mapping[str, Solid] | None = None,
        regions: Mapping[str, Solid] | None = None,
        ends: Tensor | None = None,
        focus: Tensor | None = None,
        parameters: int = 0,
    ) -> None:
        self.ends = torch.stack([lower, upper]) if ends is None else ends
        self.unbounded, self.focus = not bool(self.ends.isfinite().all()), focus
        self.lower, self.upper, self.time = lower, upper, time
        self.shape, self.holes = shape, dict(holes or {})
        self.regions = dict(regions or {})
        self.solids = ({} if shape is None else {"shape": shape}) | self.holes
        self.is_box = not self.solids
        self.spatial = [axis for axis in range(len(lower) - parameters) if axis != time]
        self.box = Box(lower[self.spatial], upper[self.spatial])
        self._ranges = Box(*self.ends[:, self.spatial])
        self.width = self.box.upper - self.box.lower
        self.rounding = 2**-49 * torch.maximum(lower.abs(), upper.abs())
        self._slack = TOLERANCE * (upper - lower) + self.rounding
        self.nudge = NUDGE * self.width + 4 * self.rounding[self.spatial]

        self._enclosure = enclosure(self.box, self._hollowed())
        volume = self._enclosure.log_volume(self.width)
        self.interior = Patch(self._propose, len(lower), volume, whole=self.is_box)
        if self.interior.log_measure == -torch.inf:
            cause = "holes: they leave nothing" if self.holes else "shape: it covers nothing"
            raise InputError(f"{cause} of the variables' ranges, so the domain is empty")

    def framed(self, lower: Tensor, upper: Tensor) -> "Domain":
        """The same domain, seen through another window."""
        solids = self.shape, self.holes, self.regions
        return Domain(lower, upper, self.time, *solids, self.ends, self.focus)

    def contains(self, x: Tensor) -> Tensor:
        """[N, d] -> bool [N]: in the domain or on its boundary, within a tolerance."""
        inside = Box(*self.ends).covers(x, self._slack)
        if self.is_box:
            return inside
        y, slack = x[:, self.spatial].double(), self._slack[self.spatial]
        if self.shape is not None:
            inside &= self.shape.covers(y, slack)
        flat = torch.zeros_like(inside)
        for hole in self.holes.values():
            inside &= ~hole.covers(y, -slack)
            if not isinstance(hole, Ball):
                flat |= hole.covers(y, slack)
        # A flat side of a hole may lie on the outer boundary or on another hole, with nothing
        # between them. Such a point counts only if the domain is next to it.
        doubtful = (inside & flat).nonzero()[:, 0]
        for step in 8 * slack * (2 * seeded()(128, len(slack)) - 1) if len(doubtful) else ():
            nearby = (y[doubtful] + step).clamp(
                self._ranges.lower + slack, self._ranges.upper - slack
            )
            doubtful = doubtful[~self.allows(nearby)]
            if not len(doubtful):
                break
        inside[doubtful] = False
        return inside

    def allows(self, y: Tensor, solids: Sequence[Solid] | None = None) -> Tensor:
        """Space coordinates [N, s] -> bool [N]: in the box, and on the domain's side of each of
        `solids` (by default all), with no tolerance."""
        inside = self._ranges.covers(y)
        for solid in self.solids.values() if solids is None else solids:
            inside &= solid.covers(y) == (solid is self.shape)
        return inside

    def region_of(self, x: Tensor) -> Tensor:
        """[N, d] -> int64 [N]: k in the k-th region, the last if they overlap; 0 outside all."""
        return self.region_at(x[:, self.spatial])

    def region_at(self, y: Tensor) -> Tensor:
        """The same for space coordinates [N, s]."""
        index = torch.zeros(len(y), dtype=torch.int64)
        slack = EDGE * self.width + self.rounding[self.spatial]
        for k, solid in enumerate(self.regions.values(), 1):
            index[solid.covers(y.double(), slack)] = k
        return index

    def sides(self, y: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
        """Space coordinates [N, s] on an edge, nudged against its normal and along it."""
        step = self.nudge * torch.nn.functional.normalize(normal * self.width, eps=1e-300)
        return y - step, y + step

    def across(self, x: Tensor, normal: Tensor) -> Points:
        """Points [N, d] on edges of regions, as pairs of rows, one on either side.

        Row 2k lies behind the normal and has the sign +1 in `values`; row 2k+1 has the opposite
        normal and sign. Pairs outside the domain or within one region are dropped.
        """
        behind, ahead = self.sides(x[:, self.spatial], normal[:, self.spatial])
        keep = self.allows(behind) & self.allows(ahead)
        keep &= self.region_at(behind) != self.region_at(ahead)
        keep &= Box(self.lower, self.upper).covers(x, self._slack)
        pairs = x[keep].repeat_interleave(2, 0)
        pairs[:, self.spatial] = torch.stack([behind[keep], ahead[keep]], 1).flatten(0, 1)
        sign = x.new_tensor([1.0, -1.0]).repeat(len(pairs) // 2)
        return Points(pairs, sign[:, None] * normal[keep].repeat_interleave(2, 0), sign)

    def sample(self, n: int, source: Source) -> Points:
        """n uniform points inside."""
        if self.is_box:
            return Points(torch.lerp(self.lower, self.upper, source(n, len(self.lower))))
        return self.interior.sample(n, source)

    def lift(self, y: Tensor, numbers: Tensor) -> Tensor:
        """Space coordinates [N, s] -> [N, d], at the times that numbers [N, d + 1] give."""
        if y.shape[1] == len(self.lower):
            return y
        x = torch.lerp(self.lower, self.upper, numbers[:, :-1])
        x[:, self.spatial] = y
        return x

    def _propose(self, numbers: Tensor) -> tuple[Points, Tensor]:
        y = self._enclosure.fill(numbers[:, self.spatial], numbers[:, -1])
        return Points(self.lift(y, numbers)), self.allows(y)

    def _hollowed(self) -> Solid | None:
        """The shape; a ball is told of a concentric hole, to draw from a thin shell directly."""
        shape = self.shape
        if not isinstance(shape, Ball):
            return shape
        cores = [
            hole.radius
            for hole in self.holes.values()
            if isinstance(hole, Ball) and torch.equal(hole.center, shape.center)
        ]
        return replace(shape, core=max((r for r in cores if r < shape.radius), default=0.0))
