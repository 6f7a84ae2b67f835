"""Where a term holds, for a search through boxes: which boxes meet it, and the way onto it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Ball, Box, Solid


@dataclass(frozen=True)
class Place:
    """The inside of the domain; or some `faces` of its box, each (axis, side); or the `surface`
    of the solid of that name."""

    domain: Domain
    faces: tuple[tuple[int, int], ...] = ()
    surface: str | None = None

    def boxes(self, axes: list[int]) -> np.ndarray:
        """[B, 2, d]: boxes that hold the place, as seen by a function of these axes alone."""
        whole = torch.stack([self.domain.lower, self.domain.upper]).numpy()
        if not self.faces or any(axis not in axes for axis, _ in self.faces):
            return whole[None]
        boxes = np.repeat(whole[None], len(self.faces), 0)
        for box, (axis, side) in zip(boxes, self.faces, strict=True):
            box[:, axis] = whole[side, axis]
        return boxes

    def meets(self, boxes: np.ndarray) -> np.ndarray:
        """bool [B]: False only for boxes [B, 2, d] that lie clear of the place."""
        domain, meets = self.domain, np.ones(len(boxes), bool)
        if self.faces:
            ends = torch.stack([domain.lower, domain.upper]).numpy()
            meets = np.any(
                [boxes[:, side, axis] == ends[side, axis] for axis, side in self.faces], 0
            )
        lower, upper = torch.from_numpy(boxes[:, :, domain.spatial]).unbind(1)
        for name, solid in domain.solids.items():
            distance = _nearest(solid, (lower + upper) / 2)[0] * (1 if name == "shape" else -1)
            distance = distance.abs() if name == self.surface else distance
            meets &= (distance <= (upper - lower).norm(dim=1) / 2 + domain.nudge.max()).numpy()
        return meets

    def onto(self, x: Tensor) -> Points:
        """The nearest points of the place, with their normals; less those outside the domain."""
        domain, space = self.domain, self.domain.spatial
        x, normal = x.clamp(domain.lower, domain.upper), torch.zeros_like(x)
        if self.faces:
            axes, sides = torch.tensor(self.faces).T
            levels = torch.stack([domain.lower, domain.upper])[sides, axes]
            gaps = (x[:, axes] - levels).abs() / (domain.upper - domain.lower)[axes]
            face, rows = gaps.argmin(1), torch.arange(len(x))
            x[rows, axes[face]], normal[rows, axes[face]] = levels[face], 2 * sides[face].to(x) - 1
        elif self.surface:
            distance, outward = _nearest(domain.solids[self.surface], x[:, space])
            x[:, space] -= distance[:, None] * outward
            normal[:, space] = outward if self.surface == "shape" else -outward
        return Points(x, normal if self.faces or self.surface else None)[domain.contains(x)]


def _nearest(solid: Solid, y: Tensor) -> tuple[Tensor, Tensor]:
    """The distance [N] from the solid's surface, negative inside; and its normal [N, s] there."""
    if isinstance(solid, Ball):
        offset = y - solid.center
        distance = offset.norm(dim=1) - solid.radius
    elif isinstance(solid, Box):
        beyond, side = torch.stack([solid.lower - y, y - solid.upper]).max(0)
        least = beyond.amax(1, keepdim=True)
        offset = (2 * side - 1) * torch.where(least > 0, beyond.clamp(min=0), beyond == least)
        distance = torch.where(least[:, 0] > 0, offset.norm(dim=1), least[:, 0])
    else:
        edges, offsets = solid.vertices.roll(-1, 0) - solid.vertices, y[:, None] - solid.vertices
        along = ((offsets * edges).sum(2) / edges.square().sum(1)).clamp(0, 1)
        distance, edge = (offsets - along[..., None] * edges).norm(dim=2).min(1)
        distance = torch.where(solid.covers(y), -distance, distance)
        offset = torch.stack([edges[edge, 1], -edges[edge, 0]], 1)
    return distance, torch.nn.functional.normalize(offset, eps=1e-300)
