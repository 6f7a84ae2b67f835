"""Points at which materials meet so that the solution goes as r^γ, with a small γ.

Round such a point u = r^γ Φ(θ), where −(k Φ′)′ = γ² k Φ for the conductivity k of each sector.
Where good conductors touch at a corner γ may be 0.1, and then a tenth of the whole variation lies
within 1e-10 of it. In three dimensions the same holds along the edges of boxes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy
import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.places import Place
from khcli.problems.domains.shapes import Ball, Box, Polygon
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

SLOW = 0.6  # the γ below which a point is a junction. The corner of an L, or of a square, has 2/3
RADIUS = 1e-6  # of the domain's width: the circle on which the sectors are told apart
SAME = 1e-9  # of the domain's width, or in radians: places that are closer are one
ELEMENTS = 96  # linear ones in θ, in a full turn: they give a γ of 0.5 to four digits


@dataclass(frozen=True, eq=False)
class Star:
    """The sectors round a point of a plane.

    point:  its coordinates along the plane's two axes
    box:    [2, d], the point, drawn out along the other axes as far as the sectors stay the same
    angles: [S + 1], of the sectors' sides; they span a full turn unless the point is on a wall
    reach:  the distance to the next corner or side
    """

    point: dict[int, float]
    box: Tensor
    angles: tuple[float, ...]
    reach: float

    def ring(self, radius: float, angles: Tensor, along: float = 0.5) -> Tensor:
        """[n, d]: points round it, at this share of the way along the other axes."""
        x = torch.lerp(self.box[0], self.box[1], along).repeat(len(angles), 1)
        x[:, list(self.point)] += radius * torch.stack([angles.cos(), angles.sin()], 1)
        return x

    @property
    def middles(self) -> Tensor:
        return torch.tensor([(a + b) / 2 for a, b in pairwise(self.angles)], dtype=torch.float64)


@dataclass(frozen=True)
class Junction:
    """exponent: the least γ; `following` is the next that differs from it
    exact: whether γ is the problem's own, and not that of the nearest one with a scalar k
    """

    star: Star
    exponent: float
    following: float
    exact: bool


def find_junctions(problem: Problem) -> list[Junction]:
    found = (junction_at(problem, star) for star in _stars(problem.domain))
    return [each for each in found if each and each.exponent < SLOW]


def junction_at(problem: Problem, star: Star) -> Junction | None:
    """None if the materials do not differ there."""
    edges = next((terms for terms in problem.interfaces.values() if terms), [])
    fluxes = tuple(term for term in edges if term.needs.order)
    held = _held_sides(problem, star)
    return _junction(problem.domain, star, fluxes, held) if fluxes and held is not None else None


@lru_cache(1024)
def _junction(
    domain: Domain, star: Star, fluxes: tuple[Term, ...], held: tuple[bool, ...]
) -> Junction | None:
    x = torch.cat([star.ring(RADIUS * _width(domain), star.middles, at) for at in (0.5, 0.1, 0.9)])
    found = []
    for flux in fluxes:
        a = _conductivity(flux, x, list(star.point)).unflatten(0, (3, -1))  # [3, S, 2, 2, F]
        k = a[0].square().sum(3).sqrt().diagonal(dim1=1, dim2=2).prod(1).sqrt()
        if k.isfinite().all() and 0 < k.min() < k.max():
            scalar = (a[0, :, 0, 0, 0, None, None] * torch.eye(2))[..., None].expand_as(a[0])
            exact = flux.linear and a.shape[-1] == 1 and torch.allclose(a, scalar, 1e-4, 0)
            found.append(Junction(star, *_exponents(star.angles, k.numpy(), held), exact))
    return min(found, key=lambda each: each.exponent, default=None)


def _conductivity(flux: Term, x: Tensor, axes: list[int]) -> Tensor:
    """[N, 2, 2, F]: how the flux along each of two axes follows each field's slope along each."""
    fields, first, rows = len(flux.space.fields), flux.needs.first, []
    for axis in axes:
        normal = torch.zeros_like(x)
        normal[:, axis] = 1
        slopes = flux.at_constant(Points(x, normal), 1.0)[1].unflatten(0, (fields, -1))
        rows += [slopes[:, 1 + first.index(j)] if j in first else 0 * slopes[:, 0] for j in axes]
    return torch.stack(rows).permute(2, 0, 1).unflatten(1, (2, 2))


def _exponents(
    angles: tuple[float, ...], k: np.ndarray, held: tuple[bool, ...]
) -> tuple[float, float]:
    """The two least different γ > 0. `held` says for both walls, if any, whether Φ = 0 there."""
    counts = np.ceil(ELEMENTS * np.diff(angles) / (2 * np.pi)).astype(int)
    h, k = np.repeat(np.diff(angles) / counts, counts), np.repeat(k / k.max(), counts)
    nodes = np.eye(len(h) + 1)
    if not held:  # the last node is the first
        nodes = nodes[:, :-1] + np.outer(nodes[-1], nodes[0, :-1])
    else:
        nodes = nodes[:, int(held[0]) : len(nodes) - held[1]]
    rise, mean = np.diff(nodes, axis=0), (nodes[1:] + nodes[:-1]) / 2
    # With a sixth, and not the twelfth of exact integration, the errors of order h² cancel.
    mass = mean.T * (k * h) @ mean + rise.T * (k * h / 6) @ rise
    squares = scipy.linalg.eigh(rise.T * (k / h) @ rise, mass, eigvals_only=True)
    gamma = np.sqrt(np.abs(squares[int(not any(held)) :]))  # without the constant
    return float(gamma[0]), float(gamma[gamma > 1.001 * gamma[0]][0])


def _held_sides(problem: Problem, star: Star) -> tuple[bool, ...] | None:
    """For each wall that ends at the point, whether values are given on it; None if periodic."""
    domain, held = problem.domain, []
    if star.angles[-1] - star.angles[0] > 2 * np.pi - SAME:
        return ()
    radius, ends = RADIUS * _width(domain), [star.angles[0], star.angles[-1]]
    for x in star.ring(radius, torch.tensor(ends, dtype=torch.float64)):
        terms: list[Term] = []
        for name, part in problem.boundary.parts.items():
            faces = () if part.axis is None else ((part.axis, part.side),)
            on = Place(domain, faces, None if faces else name).onto(x[None])
            if len(on) and (on.x - x).norm() < radius / 100:
                terms += problem.conditions[name]
        if any(term.paired for term in terms):
            return None
        held.append(any(not term.needs.order for term in terms))
    return tuple(held)


def _width(domain: Domain) -> float:
    return float(domain.width.min())


@lru_cache(16)
def _stars(domain: Domain) -> list[Star]:
    """Where three materials meet, or two and a wall."""
    space, found = domain.spatial, []
    if not domain.regions or len(space) not in (2, 3):
        return []
    for plane, box, segments, circles in _sections(domain):
        points = _crossings(segments, circles, SAME * _width(domain))
        for z in points.tolist():
            own = box.clone()
            own[:, plane] = own.new_tensor([z.real, z.imag])
            rays, reach = _rays(z, points, segments, circles, SAME * _width(domain))
            star = Star(dict(zip(plane, (z.real, z.imag), strict=True)), own, rays, reach)
            found += _sectors(domain, star)
    return found


def _sections(domain: Domain) -> Iterator[tuple[list[int], Tensor, np.ndarray, np.ndarray]]:
    """Plane cuts through all that has sides: the plane's axes, the box for which it stands, the
    segments [n, 2] as their complex ends, and the circles [m, 2] as centre and radius."""
    space, whole = domain.spatial, torch.stack([domain.lower, domain.upper])
    solids = [domain.box, *domain.solids.values(), *domain.regions.values()]

    def sides(solid: Box | Polygon, plane: list[int]) -> np.ndarray:
        if isinstance(solid, Polygon):
            z = solid.vertices.numpy() @ [1, 1j]
        else:
            (a, c), (b, d) = solid.lower[plane].tolist(), solid.upper[plane].tolist()
            z = np.array([a + 1j * c, b + 1j * c, b + 1j * d, a + 1j * d])
        return np.stack([z, np.roll(z, -1)], 1)

    if len(space) == 2:
        balls = [(complex(*s.center.tolist()), s.radius) for s in solids if isinstance(s, Ball)]
        segments = np.concatenate([sides(s, [0, 1]) for s in solids if not isinstance(s, Ball)])
        yield space, whole, segments, np.array(balls, complex).reshape(-1, 2)
        return
    boxes = [solid for solid in solids if isinstance(solid, Box)]
    for k, axis in enumerate(space):
        plane = [j for j in range(3) if j != k]
        levels = torch.stack([end[k] for box in boxes for end in (box.lower, box.upper)])
        for first, last in pairwise(levels.clamp(*whole[:, axis]).unique().tolist()):
            slab, middle = whole.clone(), (first + last) / 2
            slab[:, axis] = slab.new_tensor([first, last])
            cut = [sides(box, plane) for box in boxes if box.lower[k] < middle < box.upper[k]]
            yield [space[j] for j in plane], slab, np.concatenate(cut), np.empty((0, 2), complex)


def _crossings(segments: np.ndarray, circles: np.ndarray, same: float) -> np.ndarray:
    """The corners, and the points at which two sides cross."""
    start, way = segments[:, :1], np.diff(segments)
    centre, radius, both = circles[:, 0], circles[:, 1].real, np.array([-1, 1])[:, None, None]
    with np.errstate(all="ignore"):
        along = ((start.T - start) / way.T).imag / (way / way.T).imag  # of the row's segment
        local = (centre - start) / way
        chord = local.real + both * np.sqrt((radius / abs(way)) ** 2 - local.imag**2)
        apart = centre - centre[:, None]
        cosine = (radius[:, None] ** 2 + abs(apart) ** 2 - radius**2) / (2 * radius[:, None])
        turn = np.exp(1j * (np.angle(apart) + both * np.arccos(cosine / abs(apart))))
        found = [
            start[:, 0],
            (start + along * way)[(abs(along - 0.5) < 0.5) & (abs(along.T - 0.5) < 0.5)],
            (start + chord * way)[abs(chord - 0.5) < 0.5],
            (centre[:, None] + radius[:, None] * turn)[np.isfinite(turn)],
        ]
    points = np.concatenate(found)
    return points[np.sort(np.unique(np.round(points / same), return_index=True)[1])]


def _rays(
    z: complex, points: np.ndarray, segments: np.ndarray, circles: np.ndarray, same: float
) -> tuple[tuple[float, ...], float]:
    """The angles at which sides leave a point, with the first again; and its `reach`."""
    start, way = segments[:, 0], np.diff(segments)[:, 0]
    gaps = abs(start + ((z - start) / way).real.clip(0, 1) * way - z)
    ends = (segments[gaps < same] - z).ravel()
    rims = abs(abs(z - circles[:, 0]) - circles[:, 1].real)
    tangents = 1j * (z - circles[rims < same, 0])
    angles = np.angle(np.concatenate([ends[abs(ends) > same], tangents, -tangents]) * np.exp(1j))
    angles = np.sort(angles) - 1  # turned, so that no axis lies on the angle's jump
    angles = angles[np.diff(angles, prepend=-np.inf) > SAME]
    distances = np.concatenate([gaps, rims, abs(points - z)])
    return (*angles.tolist(), angles[0] + 2 * np.pi), float(distances[distances > same].min())


def _sectors(domain: Domain, star: Star) -> list[Star]:
    """The star with only the sectors that are in the domain, if it may be a junction."""
    x = star.ring(RADIUS * _width(domain), star.middles)
    inside, regions = domain.allows(x[:, domain.spatial]).numpy(), domain.region_of(x)
    if inside.all():
        return [star] * int((regions != regions.roll(1)).sum() > 2)
    (first,) = np.nonzero(inside & ~np.roll(inside, 1))
    if len(first) != 1 or len(regions[inside].unique()) < 2:
        return []
    angles = np.concatenate([star.angles[:-1], np.add(star.angles, 2 * np.pi)])
    return [replace(star, angles=tuple(angles[first[0] :][: inside.sum() + 1].tolist()))]
