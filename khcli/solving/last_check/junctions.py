"""The error that spreads from the corners of regions in a plane, where gradients may be unbounded.

A smooth test function hardly sees a residual so close to a point. But if it stands for a local
error δ at any distance from the corner, however small, the error's energy is about δ². By duality,
a singular solution is then wrong by about that much throughout.

Where two good conductors touch only at the corner, a flux that is lost beside it has to pass
through the poor one. So there it is the least coefficient that turns a residual into δ.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.shapes import Box, Polygon
from khcli.solving.last_check.probe import Finding, Probe

DISTANCES = 2.0 ** -torch.arange(3, 27, 0.5).double()  # of an edge; nearer, its sides blur
MOST_CORNERS = 32  # of a region
AROUND = 48  # points on a small circle round a corner
CAUTION = 0.1  # times δ², since "about" must make a floor


def at_junctions(probe: Probe) -> Iterator[Finding]:
    domain = probe.domain
    for name, terms in probe.problem.interfaces.items():
        solid = domain.regions[name]
        if len(domain.spatial) != 2 or not isinstance(solid, Box | Polygon) or not terms:
            continue
        corners = solid.vertices if isinstance(solid, Polygon) else _corners_of(solid)
        edges = torch.stack([corners.roll(shift, 0) - corners for shift in (1, -1)], 1)
        corners, edges = corners[:MOST_CORNERS], edges[:MOST_CORNERS]
        y = corners[:, None, None] + DISTANCES[:, None] * edges[:, :, None]
        x = _lifted(probe, y.flatten(0, 2))
        normal, turned = torch.zeros_like(x), edges.flip(2) * edges.new_tensor([1, -1])
        turned = torch.nn.functional.normalize(turned.flatten(0, 1))
        normal[:, domain.spatial] = turned.repeat_interleave(len(DISTANCES), 0)
        if not len(pairs := domain.across(x, normal)):
            continue
        distance, nearest = (pairs.x[::2, None, domain.spatial] - corners).norm(dim=2).min(1)
        k = (1 / distance)[:, None].expand(-1, len(probe.width))
        for term in terms:
            reading = probe.read(term, pairs)
            local = reading.r.abs() / probe.gain(term, reading.slope, k)
            if term.needs.order:
                local *= _contrast(probe, corners)[nearest]
            corner = _lifted(probe, corners[nearest[local.argmax()]][None])[0]
            yield Finding(
                CAUTION * float(local.max()) ** 2, term, probe.near(corner, domain.spatial)
            )


def _corners_of(box: Box) -> Tensor:
    return torch.cartesian_prod(*torch.stack([box.lower, box.upper]).T)[[0, 1, 3, 2]]


def _lifted(probe: Probe, y: Tensor) -> Tensor:
    return probe.domain.lift(y, probe.random(len(y), len(probe.width) + 1))


def _contrast(probe: Probe, corners: Tensor) -> Tensor:
    """[K]: where the coefficient rises twice on the way round a corner, the lesser rise; else 1."""
    angles = (torch.arange(AROUND).double() + 0.5) * 2 * math.pi / AROUND
    radius = DISTANCES[-1] * probe.domain.width.min()
    y = corners[:, None] + radius * torch.stack([angles.cos(), angles.sin()], 1)
    x = _lifted(probe, corners).repeat_interleave(AROUND, 0)
    x[:, probe.domain.spatial] = y.flatten(0, 1)
    term, k = probe.problem.equations[0], (1 / radius).expand(1, len(probe.width))
    gains = probe.gain(term, probe.read(term, Points(x)).slope, k).view(-1, AROUND)
    return (gains / gains.roll(1, 1)).topk(2).values[:, 1].clamp(min=1)
