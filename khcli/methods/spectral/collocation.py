"""The rows of the least-squares problem on one window's cells: where they lie, and what holds."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from khcli.analysis.features import find_features, switches
from khcli.jets import Points
from khcli.methods.spectral import geometry
from khcli.methods.spectral.cell_values import GridTrace, ScatterTrace, Span, Trace
from khcli.methods.spectral.cells import axis_orders, corners_of
from khcli.methods.spectral.cores import Closure, Core, find_cores
from khcli.methods.spectral.narrow_cells import touching
from khcli.methods.spectral.residuals import Continuity, Law, Terms, derivatives_in
from khcli.models.piecewise import Cell, Derivative
from khcli.problems.domains.boundary import Part
from khcli.problems.domains.shapes import Solid
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.symbolic.program import Field
from khcli.problems.terms import Term

EXTRA_POINTS = 3  # along each axis, beyond the number of functions
CUT_FACTOR = 2  # as many points along each space axis, where the boundary cuts a grid
PER_WIDTH = 12  # points across a narrow feature, which integrate even a Lorentzian to 1e-8
MOST_FACTOR = {0: 1, 1: 8, 2: 4, 3: 2}  # but at most so many times the usual, by the grid's axes
MUCH_SMALLER = 0.1  # of a cell's side: about the distance between its points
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


def _in_parts(spans: list[Span], cells: Sequence[Cell]) -> list[tuple[list[Span], float]]:
    """A grid on a face, with its share of 1; or, if its points might miss what much smaller cells
    beyond the face hold, one on each of those."""
    parts, finest = [], 1.0
    for cell in cells:
        common = [
            (a, b, n) if n == 1 else (max(a, first), min(b, last), n)
            for (a, b, n), first, last in zip(spans, cell.lower, cell.upper, strict=True)
        ]
        pairs = zip(common, spans, strict=True)
        sides = [(d - c) / (b - a) for (c, d, n), (a, b, _) in pairs if n > 1]
        if all(side > 0 for side in sides):
            parts.append((common, math.prod(sides)))
            finest = min([finest, *sides])
    return parts if finest < MUCH_SMALLER else [(spans, 1.0)]


class Collocation:
    def __init__(self, problem: Problem, cells: Sequence[Cell]) -> None:
        self.problem, self.domain, self.cells = problem, problem.domain, cells
        self.orders, self.d = axis_orders(problem), len(problem.variables)
        slanted = [g for g in switches(problem) if len(symbols(g)) > 1]  # no cell's side follows it
        self.switches = Field(slanted, problem.space) if slanted else None
        self.widths = torch.zeros(len(cells), self.d)  # of a smooth feature, that each cell spans
        for feature in touching(cells, find_features(problem).narrow):
            if not feature.sharp:
                self.widths = self.widths.maximum(feature.spans(*corners_of(cells)))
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
        cores = [core for core in find_cores(problem, self.cells) if core.closed]
        for axis in range(self.d):
            if self.orders[axis]:
                pairs = self._neighbours(axis)
                for core in (core for core in cores if axis in core.junction.star.point):
                    rim = [pair for pair in pairs if core.inside[pair].sum() == 1]
                    found.append(self._round_core(core, axis, rim))
                    pairs = [pair for pair in pairs if pair not in rim]
                law = Continuity(problem, axis, sides=2)
                found.append(Rows(law, self._faces(axis, law.derivatives, pairs)))
        return [rows for rows in found if rows and rows.sites]

    def entrance(self, side: int, earlier: Sequence[Cell] = ()) -> Rows:
        """Where the `earlier` window hands over, at the lower (0) or the upper (1) end of time."""
        time = self.problem.time
        assert time is not None
        law, ends = Continuity(self.problem, time, sides=1), (self.lower, self.upper)[side]
        sites = []
        for k, cell in enumerate(self.cells):
            whole = self._spans([k], time, ends[k, time])
            for spans, share in _in_parts(whole, [c for c in earlier if c.region == cell.region]):
                if site := self._grid([k], law.derivatives, spans):
                    sites.append(site._replace(weights=share * site.weights))
        return Rows(law, sites)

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
                on = (kept[0].x + kept[1].x) / 2  # in a tiny cell, even the nudge would matter
                traces = tuple(
                    ScatterTrace(self.cells[k], self.orders, derivatives, on) for k in (a, b)
                )
                yield Site((a, b), traces, kept, weights.new_full((n,), 1 / n))

    def _overlapping(self, some: np.ndarray) -> list[tuple[int, int]]:
        """The ordered pairs among these cells whose boxes share a piece of a face, or more."""
        lower, upper = self.lower[some], self.upper[some]
        common = np.minimum(upper[:, None], upper) - np.maximum(lower[:, None], lower)
        meet = (common >= 0).all(2) & ((common == 0).sum(2) <= 1)
        return [(int(some[a]), int(some[b])) for a, b in np.argwhere(meet)]

    def _neighbours(self, axis: int) -> list[list[int]]:
        """The pairs of cells of one region, in which the second follows along the axis."""
        lower, upper, others = self.lower, self.upper, np.arange(self.d) != axis
        meet = upper[:, None, axis] == lower[:, axis]
        if axis in self.problem.periodic:
            last, first = float(self.domain.upper[axis]), float(self.domain.lower[axis])
            meet |= (upper[:, None, axis] == last) & (lower[:, axis] == first)
        a, b = np.nonzero(meet)
        overlap = np.minimum(upper[a], upper[b]) > np.maximum(lower[a], lower[b])
        regions = np.array([cell.region for cell in self.cells])
        return np.stack([a, b], 1)[overlap[:, others].all(1) & (regions[a] == regions[b])].tolist()

    def _faces(
        self, axis: int, derivatives: Sequence[Derivative], pairs: list[list[int]]
    ) -> list[Site]:
        spans = (self._spans(pair, axis, self.upper[pair[0], axis]) for pair in pairs)
        sites = map(self._grid, pairs, [derivatives] * len(pairs), spans)
        return [site for site in sites if site]

    def _round_core(self, core: Core, axis: int, pairs: list[list[int]]) -> Rows | None:
        """With the cell outside the core first, on each site."""
        derivatives = Closure(core.junction, axis, torch.empty(0, self.d)).derivatives
        sites = [
            site._replace(cells=site.cells[::-1], traces=site.traces[::-1])
            if core.inside[site.cells[0]]
            else site
            for site in self._faces(axis, derivatives, pairs)
        ]
        return Rows(Closure(core.junction, axis, join(sites)[0].x), sites) if sites else None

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
        elif len(some) == 1:
            spans = self._for_features(some[0], spans)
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

    def _for_features(self, k: int, spans: list[Span]) -> list[Span]:
        """With enough points to integrate a feature that the cell's degrees cannot follow.

        The solution far away depends on that integral alone, and no residual shows its error.
        """
        most = MOST_FACTOR[sum(n > 1 for *_, n in spans)]
        wanted = (PER_WIDTH * self.widths[k]).int().tolist()
        return [
            (a, b, n if n == 1 else min(max(n, more), most * n))
            for (a, b, n), more in zip(spans, wanted, strict=True)
        ]

    def _is_rough(self, spans: list[Span]) -> bool:
        if not self.switches:
            return False
        sides = self.switches(Points(geometry.grid(spans)[0])) < 0
        return bool((sides != sides[:, :1]).any())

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
