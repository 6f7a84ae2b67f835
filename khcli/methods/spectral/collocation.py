"""The rows of the least-squares problem on one window's cells: where they lie, and what holds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from khcli.jets import Points
from khcli.methods.spectral import geometry
from khcli.methods.spectral.branches import slanted_branches
from khcli.methods.spectral.cell_values import GridTrace, ScatterTrace, Span, Trace
from khcli.methods.spectral.residuals import Continuity, Law, Terms, derivatives_in
from khcli.models.piecewise import Cell, Derivative
from khcli.problems.domains.boundary import Part
from khcli.problems.domains.shapes import Solid
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

EXTRA_POINTS = 3  # along each axis, beyond the number of functions
CUT_FACTOR = 2  # as many points along each space axis, where the boundary cuts a grid
ROUGH_FACTOR = {1: 4, 2: 4, 3: 2}  # and along each axis where the data jump, by the grid's axes


class Site(NamedTuple):
    """Points on one cell, or pairs of points on two. Each of the first three has one for each."""

    cells: tuple[int, ...]
    traces: tuple[Trace, ...]
    points: tuple[Points, ...]
    weights: Tensor  # of a quadrature, of sum 1 if the site is whole
    rough: bool = False  # whether the data may have a kink or a jump among its points


@dataclass(frozen=True)
class Rows:
    """One law on all of its sites."""

    law: Law
    sites: list[Site]

    @property
    def x(self) -> Tensor:
        return torch.cat([site.points[0].x for site in self.sites])


def join(sites: Sequence[Site]) -> list[Points]:
    """For each side, the points of all sites."""

    def joined(parts: Sequence[Tensor | None]) -> Tensor | None:
        given = [part for part in parts if part is not None]
        return torch.cat(given) if given else None

    return [
        Points(
            torch.cat([points.x for points in side]),
            joined([points.normal for points in side]),
            joined([points.values for points in side]),
        )
        for side in zip(*(site.points for site in sites), strict=True)
    ]


def axis_orders(problem: Problem) -> list[int]:
    """The highest order of derivative along each axis, in any field."""
    return [max(orders) for orders in zip(*problem.orders, strict=True)]


class Collocation:
    def __init__(self, problem: Problem, cells: Sequence[Cell]) -> None:
        self.problem, self.domain, self.cells = problem, problem.domain, cells
        self.orders, self.d = axis_orders(problem), len(problem.variables)
        self.branches = slanted_branches(problem)
        self.lower = np.array([cell.lower for cell in cells])
        self.upper = np.array([cell.upper for cell in cells])

    def rows(self) -> list[Rows]:
        """The equations first, with a site for each cell in turn; then all that ties cells down."""
        problem = self.problem
        found = [self._of_terms(problem.equations, self._interiors)]
        conditions: dict[tuple[Term, ...], list[Part]] = {}
        for name, terms in problem.conditions.items():
            if terms and not terms[0].paired:  # periodic faces are neighbours like any others
                conditions.setdefault(tuple(terms), []).append(problem.boundary.parts[name])
        for terms_here, parts in conditions.items():
            found.append(self._of_terms(terms_here, self._on_parts, parts))
        for name, terms in problem.interfaces.items():
            found.append(self._of_terms(terms, self._across, self.domain.regions[name]))
        for axis in range(self.d):
            if self.orders[axis]:
                law = Continuity(problem, axis, sides=2)
                found.append(Rows(law, list(self._interfaces(axis, law.derivatives))))
        return [rows for rows in found if rows and rows.sites]

    def entrance(self, side: int) -> Rows:
        """Where an earlier window hands over, at the lower (0) or the upper (1) end of time."""
        time = self.problem.time
        assert time is not None
        law, ends = Continuity(self.problem, time, sides=1), (self.lower, self.upper)[side]
        sites = (
            self._grid([k], law.derivatives, self._spans([k], time, ends[k, time]))
            for k in range(len(self.cells))
        )
        return Rows(law, [site for site in sites if site])

    def _of_terms(
        self, terms: Sequence[Term], place: Callable[..., Iterator[Site]], *where: object
    ) -> Rows | None:
        """`place` gives the sites, from the derivatives that are needed and from `where`."""
        derivatives = derivatives_in(terms, self.d)
        sites = list(place(derivatives, *where))
        return Rows(Terms(terms, derivatives, join(sites)), sites) if sites else None

    def _interiors(self, derivatives: Sequence[Derivative]) -> Iterator[Site]:
        for k in range(len(self.cells)):
            if site := self._grid([k], derivatives, self._spans([k])):
                yield site

    def _on_parts(self, derivatives: Sequence[Derivative], parts: list[Part]) -> Iterator[Site]:
        for part in parts:
            if part.solid is not None:
                yield from self._on_surface(derivatives, part, part.solid)
                continue
            assert part.axis is not None
            level = float((self.domain.lower, self.domain.upper)[part.side][part.axis])
            ends = (self.lower, self.upper)[part.side][:, part.axis]
            for k in np.flatnonzero(ends == level).tolist():
                if site := self._grid([k], derivatives, self._spans([k], part.axis, level), part):
                    normal = torch.zeros_like(x := site.points[0].x)
                    normal[:, part.axis] = 2 * part.side - 1
                    yield site._replace(points=(Points(x, normal),))

    def _on_surface(
        self, derivatives: Sequence[Derivative], part: Part, solid: Solid
    ) -> Iterator[Site]:
        domain = self.domain
        assert part.keeps
        for k, cell in enumerate(self.cells):
            x, normal, weights = self._surface(solid, k)
            if not len(x):
                continue
            normal = normal if solid is domain.shape else -normal
            beside = x - geometry.step_along(cell, normal)
            keep = geometry.within(cell, beside) & (domain.region_of(beside) == cell.region)
            keep &= part.keeps(x[:, domain.spatial], normal[:, domain.spatial])
            if keep.any():
                trace = ScatterTrace(cell, self.orders, derivatives, x[keep])
                yield Site((k,), (trace,), (Points(x, normal)[keep],), weights[keep])

    def _across(self, derivatives: Sequence[Derivative], solid: Solid) -> Iterator[Site]:
        """Pairs of points on a region's edge. Each pair of cells that meet there is a site."""
        labels = np.array([cell.region for cell in self.cells])
        edge = [k for k in range(len(self.cells)) if len(self._surface(solid, k)[0])]
        for a, b in self._overlapping(np.array(edge, dtype=int)):
            if labels[a] == labels[b]:
                continue
            spans = self._spans([a, b])
            lower, upper, _ = zip(*spans, strict=True)
            common = Cell(lower, upper, self.cells[a].degrees)
            x, normal, weights = geometry.surface(self.domain, solid, common, self._dense(spans))
            pairs = self.domain.across(x, normal)
            sides, keep = (pairs[0::2], pairs[1::2]), torch.ones(len(pairs) // 2, dtype=torch.bool)
            for k, points in zip((a, b), sides, strict=True):
                keep &= geometry.within(self.cells[k], points.x)
                keep &= self.domain.region_of(points.x) == labels[k]
            if n := int(keep.sum()):
                kept = tuple(points[keep] for points in sides)
                traces = tuple(
                    ScatterTrace(self.cells[k], self.orders, derivatives, points.x)
                    for k, points in zip((a, b), kept, strict=True)
                )
                yield Site((a, b), traces, kept, weights.new_full((n,), 1 / n))

    def _overlapping(self, some: np.ndarray) -> list[tuple[int, int]]:
        """The ordered pairs among these cells whose boxes share a piece of a face, or more."""
        lower, upper = self.lower[some], self.upper[some]
        common = np.minimum(upper[:, None], upper) - np.maximum(lower[:, None], lower)
        meet = (common >= 0).all(2) & ((common == 0).sum(2) <= 1)
        return [(int(some[a]), int(some[b])) for a, b in np.argwhere(meet)]

    def _interfaces(self, axis: int, derivatives: Sequence[Derivative]) -> Iterator[Site]:
        lower, upper, others = self.lower, self.upper, np.arange(self.d) != axis
        meet = upper[:, None, axis] == lower[:, axis]
        if axis in self.problem.periodic:
            last, first = float(self.domain.upper[axis]), float(self.domain.lower[axis])
            meet |= (upper[:, None, axis] == last) & (lower[:, axis] == first)
        for a, b in np.argwhere(meet).tolist():
            overlap = np.minimum(upper[a], upper[b]) > np.maximum(lower[a], lower[b])
            if overlap[others].all() and self.cells[a].region == self.cells[b].region:
                spans = self._spans([a, b], axis, upper[a, axis])
                if site := self._grid([a, b], derivatives, spans):
                    yield site

    def _surface(self, solid: Solid, k: int) -> tuple[Tensor, Tensor, Tensor]:
        return geometry.surface(self.domain, solid, self.cells[k], self._dense(self._spans([k])))

    def _dense(self, spans: list[Span]) -> list[int]:
        """The numbers of points for a grid that the boundary cuts."""
        factors = [CUT_FACTOR if axis in self.domain.spatial else 1 for axis in range(self.d)]
        return [n if n == 1 else factor * n for factor, (*_, n) in zip(factors, spans, strict=True)]

    def _spans(self, some: list[int], face: int | None = None, level: float = 0.0) -> list[Span]:
        """A grid on what these cells have in common, at `level` along the axis `face`."""
        cells = [self.cells[k] for k in some]
        return [
            (float(level), float(level), 1)
            if axis == face
            else (
                max(cell.lower[axis] for cell in cells),
                min(cell.upper[axis] for cell in cells),
                max(cell.shape[axis] for cell in cells) + EXTRA_POINTS,
            )
            for axis in range(self.d)
        ]

    def _grid(
        self,
        some: list[int],
        derivatives: Sequence[Derivative],
        spans: list[Span],
        part: Part | None = None,
    ) -> Site | None:
        """The site on a grid, less the points that are outside the domain, or outside `part`."""
        if rough := len(some) == 1 and self._is_rough(spans):
            factor = ROUGH_FACTOR[sum(n > 1 for *_, n in spans)]
            spans = [(a, b, n if n == 1 else factor * n) for a, b, n in spans]
        sides = [spans]
        if len(some) == 2:  # on a periodic face, the second cell lies at the other end
            lower = self.cells[some[1]].lower
            sides.append([(a, a, 1) if s[2] == 1 else s for a, s in zip(lower, spans, strict=True)])
        kept = None
        if not geometry.is_plain(self.domain) and not self._keeps(some, sides, part).all():
            counts = [n for *_, n in spans] if rough else self._dense(spans)
            sides = [[(a, b, n) for (a, b, _), n in zip(s, counts, strict=True)] for s in sides]
            if not len(kept := self._keeps(some, sides, part).nonzero()[:, 0]):
                return None
        x, weights = geometry.grid(sides[0])
        x, weights = (x, weights) if kept is None else (x[kept], weights[kept])
        traces = tuple(
            GridTrace(self.cells[k], self.orders, derivatives, side, kept)
            for k, side in zip(some, sides, strict=True)
        )
        return Site(tuple(map(int, some)), traces, (Points(x),) * len(some), weights, rough)

    def _is_rough(self, spans: list[Span]) -> bool:
        if not self.branches:
            return False
        branches = self.branches(Points(geometry.grid(spans)[0])).nan_to_num()
        return bool((branches != branches[:, :1]).any())

    def _keeps(self, some: list[int], sides: list[list[Span]], part: Part | None) -> Tensor:
        keeps = []
        for k, spans in zip(some, sides, strict=True):
            cell, x = self.cells[k], geometry.grid(spans)[0]
            margin = 2 * geometry.NUDGE * x.new_tensor(cell.half)
            beside = x.clamp(x.new_tensor(cell.lower) + margin, x.new_tensor(cell.upper) - margin)
            keeps.append(geometry.inside(self.domain, beside, cell.region))
            if part and part.keeps:
                normal, space = torch.zeros_like(x), self.domain.spatial
                normal[:, part.axis] = 2 * part.side - 1
                keeps.append(part.keeps(x[:, space], normal[:, space]))
        return torch.stack(keeps).all(0)
