"""How boxes meet the domain: which points are inside, and where a surface crosses a box."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from khcli.methods.spectral.basis import gauss
from khcli.methods.spectral.cell_values import Span
from khcli.models.piecewise import Cell
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Ball, Box, Solid

NUDGE = 1e-7  # of a cell's width: a step off a face or a surface, to see what lies there
PROBES = {1: 257, 2: 49, 3: 21}  # along each axis of a box, by the number of space axes
ZOOMS = 6


def grid(spans: Sequence[Span]) -> tuple[Tensor, Tensor]:
    """The points [n, d] of a tensor grid, and their weights [n], of sum 1."""
    ticks = [first + (last - first) * (gauss(n)[0] + 1) / 2 for first, last, n in spans]
    x = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(spans))
    weights = np.ones(1)
    for _, _, n in spans:
        weights = np.outer(weights, gauss(n)[1]).ravel()
    return torch.from_numpy(x), torch.from_numpy(weights)


def is_plain(domain: Domain) -> bool:
    return domain.is_box and not domain.regions


def inside(domain: Domain, x: Tensor, region: int) -> Tensor:
    return domain.allows(x[:, domain.spatial]) & (domain.region_of(x) == region)


def within(cell: Cell, x: Tensor) -> Tensor:
    return ((x >= x.new_tensor(cell.lower)) & (x <= x.new_tensor(cell.upper))).all(1)


def step_along(cell: Cell, normal: Tensor) -> Tensor:
    """[n, d]: a small step from a surface along its normal, in proportion to the cell."""
    width = 2 * normal.new_tensor(cell.half)
    return NUDGE * width * torch.nn.functional.normalize(normal * width)


def touching(domain: Domain, solid: Solid, cell: Cell) -> tuple[Tensor, Tensor] | None:
    """The corners [d] of the part of the cell that the solid's bounding box covers, if any."""
    lower, upper = (torch.tensor(end, dtype=torch.float64) for end in (cell.lower, cell.upper))
    space = domain.spatial
    lower[space], upper[space] = (
        lower[space].maximum(solid.lower),
        upper[space].minimum(solid.upper),
    )
    return (lower, upper) if (lower <= upper).all() else None


def surface(
    domain: Domain, solid: Solid, cell: Cell, counts: Sequence[int]
) -> tuple[Tensor, Tensor, Tensor]:
    """Points [n, d] of the solid's surface in or beside the cell, outward normals, and weights.

    They are where the lines of a grid cross it. Since Σ n_i² = 1, an integral over the surface is
    the sum over the axes of those along lines, each with the weight |n_i|.
    """
    d = len(cell.lower)
    found = [(torch.empty(0, d).double(), torch.empty(0, d).double(), torch.empty(0).double())]
    if ends := touching(domain, solid, cell):
        width = 2 * torch.tensor(cell.half, dtype=torch.float64)
        for k, axis in enumerate(domain.spatial):
            spans = list(zip(ends[0].tolist(), ends[1].tolist(), counts, strict=True))
            if any(a == b for i, (a, b, _) in enumerate(spans) if i != axis):
                continue
            spans[axis] = (0.0, 0.0, 1)
            lines, weights = grid(spans)
            line, at, outward = _crossings(solid, k, lines[:, domain.spatial])
            x, normal = lines[line], torch.zeros_like(lines[line])
            x[:, axis], normal[:, domain.spatial] = at, outward
            share = torch.nn.functional.normalize(normal * width)[:, axis].abs()
            found.append((x, normal, weights[line] * share))
    x, normal, weights = map(torch.cat, zip(*found, strict=True))
    return x, normal, weights


def _crossings(solid: Solid, k: int, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For lines through y [n, s] along axis k: each crossing's line, coordinate and normal."""
    others = [j for j in range(y.shape[1]) if j != k]
    if isinstance(solid, Ball | Box):
        if isinstance(solid, Ball):
            normal = (y - solid.center) / solid.radius
            height = 1 - normal[:, others].square().sum(1)
        else:
            normal = torch.zeros_like(y)
            height = Box(solid.lower[others], solid.upper[others]).covers(y[:, others]).double()
        line = (height > 0).nonzero()[:, 0].repeat_interleave(2)
        normal, side = normal[line], torch.arange(len(line)) % 2
        normal[:, k] = (2 * side - 1) * height[line].sqrt()
        if isinstance(solid, Ball):
            return line, solid.center[k] + solid.radius * normal[:, k], normal
        return line, torch.where(side == 1, solid.upper[k], solid.lower[k]), normal
    (j,), start = others, solid.vertices
    edges = start.roll(-1, 0) - start
    along = (y[:, j, None] - start[:, j]) / edges[:, j]
    line, edge = ((along >= 0) & (along < 1)).nonzero().T
    normal = torch.nn.functional.normalize(torch.stack([edges[edge, 1], -edges[edge, 0]], 1))
    return line, start[edge, k] + along[line, edge] * edges[edge, k], normal


def tightened(domain: Domain, cell: Cell) -> Cell | None:
    """The cell, shrunk to its part of the domain; or None if it has none.

    A polynomial is well determined only if the domain fills a fair share of its box.
    """
    if is_plain(domain):
        return cell
    for _ in range(ZOOMS):
        x, spacing = _probes(domain, cell)
        if not len(x := x[inside(domain, x, cell.region)]):
            return None
        # A side stays if only its own probes fail: in a tiny cell they count as over the edge.
        first, last = x.new_tensor(cell.lower), x.new_tensor(cell.upper)
        lower = torch.where(x.amin(0) < first + 1.001 * spacing, first, x.amin(0) - spacing)
        upper = torch.where(x.amax(0) > last - 1.001 * spacing, last, x.amax(0) + spacing)
        share = ((upper - lower) / (2 * x.new_tensor(cell.half))).min()
        cell = replace(cell, lower=tuple(lower.tolist()), upper=tuple(upper.tolist()))
        if share > 0.5:
            break
    return cell


def _probes(domain: Domain, cell: Cell) -> tuple[Tensor, Tensor]:
    """An even grid, and points beside the surfaces, which find thin parts; the grid's spacing."""
    n, d = PROBES[len(domain.spatial)], len(cell.lower)
    lower, upper = (torch.tensor(end, dtype=torch.float64) for end in (cell.lower, cell.upper))
    even = torch.linspace(NUDGE, 1 - NUDGE, n, dtype=torch.float64)
    shares = [even if axis in domain.spatial else even[n // 2, None] for axis in range(d)]
    found = [torch.lerp(lower, upper, torch.cartesian_prod(*shares).view(-1, d))]
    for solid in (*domain.solids.values(), *domain.regions.values()):
        x, normal, _ = surface(domain, solid, cell, [len(each) for each in shares])
        found += [x - step_along(cell, normal), x + step_along(cell, normal)]
    x = torch.cat(found)
    spacing = (upper - lower) / x.new_tensor([max(len(each) - 1, 1) for each in shares])
    return x[within(cell, x)], spacing
