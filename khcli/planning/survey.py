"""What the equation and its data say about a solution that is not known yet.

The estimates are its offset, its size, its wavenumbers and the polynomial degree that resolves
it. They come from the terms alone, never from `exact` or `reference`, and they change with the
units exactly as the solution does.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.fft import dct
from scipy.spatial import KDTree
from torch import Tensor

from khcli.jets import Points
from khcli.models.singular import Wedge
from khcli.planning import structure
from khcli.planning.waves import plane_waves
from khcli.planning.wedges import wedges
from khcli.problems.domains.corners import find_corners
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

SAMPLES = 2**13  # coordinates of points, for each term
LINE = 1024  # Chebyshev points on a line through the domain
TAIL = 1e-2  # data count as resolved at the degree above which this much of them is left
ROUGH = 24.0  # the degree for data that no polynomial resolves, such as a jump
FEWEST_SAMPLES = 512  # points for each term, in any dimension
OSCILLATORY = 12  # the degree above which data count as oscillatory
ROUNDING = 1e-13  # a variation of u under this share of its offset is rounding error
NEGLIGIBLE = 1e-6  # a term that asks for less than this share of u's size has no data to resolve
LAYER_DEGREE = 3  # exp(λs) on [-1, 1] takes this times √|Re λ| degrees for its boundary layer
TYPICAL = 0.9  # the quantile over the points that stands for a varying coefficient
STEP = 1e-6  # of a finite difference, in the unit box
STEEPEST = 0.995  # slopes are capped at this quantile, so that one singular point cannot dominate
SLOPE_AXES, LINE_AXES = 24, 12  # the coordinates that are examined; the others are taken as alike
STRONGEST_LINES, OTHER_LINES = 2, 6  # along each coordinate
CELLS = 256  # on a line, in the search for where it leaves the domain
JUST_OUTSIDE = 1e-4  # a step off the boundary, as a share of the box
SHORTEST_LINE = 0.25  # of the box; a shorter line's degree is scaled up as if it were this long
START_POWERS = range(-30, 31)  # of two, tried as the constant that meets a nonlinear term
NEWTON_STEPS = 8


@dataclass(frozen=True)
class Survey:
    offset: float
    scale: float
    term_scales: list[float]  # what each residual would be, were u wrong by its whole size
    degree: float
    phase: float  # the radians that the operator's own waves turn through, across the box
    spread: float  # the share of the domain that the source fills: (mean r²)² / mean r⁴
    rank: int  # the functions of one coordinate that the source needs
    local: bool  # whether the source couples at most three coordinates at a time
    singular: bool  # whether the domain has a re-entrant corner
    waves: list[list[float]]  # the wavevectors of long free waves, if the equation has any
    driven: bool  # False if the constant `offset` already solves the problem
    wedges: list[Wedge] = field(default_factory=list)  # the singular terms of its corners, if known

    @property
    def oscillatory(self) -> bool:
        return self.degree > OSCILLATORY


def survey(problem: Problem) -> Survey:
    rng = generator(SURVEY)
    half = (problem.domain.upper - problem.domain.lower) / 2
    count = max(SAMPLES // len(half), FEWEST_SAMPLES)
    probes = [_Probe(term, term.sample(count, sobol(rng))) for term in problem.terms]
    offset = _offset(probes)

    # The solution's wavenumbers k: the largest of the box's own, the data's and the operator's.
    slowest = torch.pi / (2 * half)
    own = [probe.wavenumbers(offset, half) for probe in probes]
    of_data = torch.stack([slowest, *own]).amax(0)
    equation = probes[0] if probes[0].term.kind == "equation" else None
    at_constant = [probe.at_constant(offset) for probe in probes]
    of_operator = torch.zeros_like(half)
    if equation:
        of_operator = _rms(_roots(equation.term, at_constant[0][1], of_data).imag.abs().amax(0), 1)
    k = of_data.maximum(of_operator)

    # A term that leaves the residual r at u = offset asks for a solution of size r / gain.
    sizes = [
        float(
            _rms(r) / _gain(probe.term, slope, k_own.maximum(slowest) if probe is equation else k)
        )
        for probe, (r, slope), k_own in zip(probes, at_constant, own, strict=True)
    ]
    scale = max((size for size in sizes if math.isfinite(size)), default=0.0)
    driven = scale > ROUNDING * abs(offset) or any(size == math.inf for size in sizes)
    if not scale > ROUNDING * abs(offset):
        scale = abs(offset) or 1.0

    slopes = [probe.typical_slope(offset, scale, k, rng) for probe in probes]
    gains = [float(_gain(probe.term, s, k)) for probe, s in zip(probes, slopes, strict=True)]
    of_terms = [
        probe.degrees(problem, offset) if size > NEGLIGIBLE * scale else 0 * half
        for probe, size in zip(probes, sizes, strict=True)
    ]
    degrees, waves = torch.stack([half * of_data, *of_terms]).amax(0), []
    if equation:
        # exp(λs) on [-1, 1] takes |Im λ| degrees to oscillate, and more for a boundary layer.
        roots = half[:, None] * _roots(equation.term, slopes[0], of_data)
        needed = roots.imag.abs() + LAYER_DEGREE * roots.real.abs().sqrt()
        degrees = degrees.maximum(needed.amax(0).quantile(TYPICAL, 1))
        waves = plane_waves(
            problem.domain, equation.term.needs, at_constant[0][1].mean(1), of_terms[0]
        )
    source = at_constant[0][0] / _rms(at_constant[0][0])
    spread = float(1 / source.pow(4).mean()) if equation and sizes[0] > NEGLIGIBLE * scale else 1.0
    corners = find_corners(problem.domain) if equation and not problem.fitting else None
    return Survey(
        offset=offset,
        scale=scale,
        term_scales=[scale * gain if 0 < gain < math.inf else 1.0 for gain in gains],
        degree=float(degrees.max()),
        phase=float((2 * half * of_operator).max()),
        spread=spread,
        rank=structure.rank(problem, offset),
        local=structure.is_local(problem, offset),
        singular=bool(corners),
        waves=waves,
        driven=driven,
        wedges=wedges(problem, corners, offset),
    )


@dataclass(frozen=True)
class _Probe:
    """A term, and some of its points."""

    term: Term
    points: Points

    def at_constant(self, u: float, points: Points | None = None) -> tuple[Tensor, Tensor]:
        """`Term.at_constant`, with zeros for what is not finite or cancels in a periodic pair."""
        r, slope = self.term.at_constant(points or self.points, u)
        return _finite(torch.zeros_like(r) if self.term.paired else r), _finite(slope)

    def typical_slope(self, u: float, size: float, k: Tensor, rng: np.random.Generator) -> Tensor:
        """The slope [C, N] at random jets of the expected size. A linear term has only one."""
        noise = rng.uniform(-1, 1, (self.term.needs.channels, len(self.points)))
        jet = size * _symbol(self.term, k)[:, None] * torch.from_numpy(noise)
        jet[0] += u
        return _finite(self.term.bind(self.points)(jet)[1].expand_as(jet))

    def wavenumbers(self, u: float, half: Tensor) -> Tensor:
        """[d]: the root mean square wavenumber of the term's data along each coordinate."""
        r, x = self.at_constant(u)[0], self.points.x
        if len(x) < 2 or not r.any():
            return torch.zeros_like(half)
        if self.term.kind == "data":  # no formula, so take slopes between neighbours
            distance, nearest = KDTree((x / half).numpy()).query((x / half).numpy(), k=[2])
            rise = _rms(r - r[nearest[:, 0]]) / _rms(torch.from_numpy(distance))
            return _finite(rise / _rms(r) / half)
        k = []
        for i in range(min(len(half), SLOPE_AXES)):
            step = torch.zeros_like(x)
            step[:, i] = STEP
            if self.points.normal is not None:  # along the boundary only
                normal = self.points.normal * half
                normal = normal / normal.norm(dim=1, keepdim=True)
                step -= STEP * normal * normal[:, i, None]
            moved = self.at_constant(u, replace(self.points, x=x + half * step))[0]
            change = (moved - r).abs()
            k.append(_rms(change.clamp(max=change.quantile(STEEPEST))) / STEP / _rms(r))
        found = torch.stack(k)
        return torch.cat([found, found.median().expand(len(half) - len(k))]) / half

    def degrees(self, problem: Problem, u: float) -> Tensor:
        """[d]: the Chebyshev degree of the term's data, on lines along each coordinate."""
        d, normal = len(problem.variables), self.points.normal
        found = torch.zeros(d, dtype=torch.float64)
        if self.term.kind == "data":
            return found
        # Lines through the largest values find a narrow peak, and the others find the rest.
        strongest = self.at_constant(u)[0].abs().argsort(descending=True)
        for i in {*range(min(d, LINE_AXES)), d - 1}:
            rows = strongest if normal is None else strongest[normal[strongest, i].abs() < 1e-9]
            if len(rows):
                chosen = torch.cat(
                    [rows[:STRONGEST_LINES], rows[:: math.ceil(len(rows) / OTHER_LINES)]]
                )
                found[i] = self._degree(problem, u, self.points[chosen], i)
        return found

    def _degree(self, problem: Problem, u: float, through: Points, i: int) -> float:
        lower, upper = problem.domain.lower[i], problem.domain.upper[i]

        def lines(coordinate: Tensor) -> Points:
            points = through[torch.arange(len(through)).repeat_interleave(coordinate.shape[1])]
            points.x[:, i] = coordinate.flatten()
            return points

        # Each line runs from its point to where it first leaves its region, both ways.
        grid = torch.linspace(lower, upper, CELLS + 1, dtype=torch.float64).expand(len(through), -1)
        on_grid, size = lines(grid), problem.domain.upper - problem.domain.lower
        off = ~problem.domain.contains(on_grid.x)
        if on_grid.normal is not None:  # a condition ends where its edge does
            off |= problem.domain.contains(on_grid.x + JUST_OUTSIDE * size * on_grid.normal)
        outside = off.view_as(grid)
        start, cell = through.x[:, i, None], (upper - lower) / CELLS
        a = torch.where(outside & (grid < start), grid + cell, lower).amax(1, keepdim=True)
        b = torch.where(outside & (grid > start), grid - cell, upper).amin(1, keepdim=True)
        nodes = torch.cos(torch.pi * (torch.arange(LINE, dtype=torch.float64) + 0.5) / LINE)
        values = self.at_constant(u, lines((a + b) / 2 + (b - a) / 2 * nodes))[0].view(-1, LINE)
        energy = dct(values.numpy(), axis=1) ** 2
        tail = np.cumsum(energy[:, ::-1], axis=1)[:, ::-1]
        degree = (tail > TAIL**2 * tail[:, 0].max()).sum(1)
        length = ((b - a) / (upper - lower))[:, 0].numpy()
        scaled = np.where(degree > LINE // 2, ROUGH, degree / np.maximum(length, SHORTEST_LINE))
        return float(scaled.max())


def _offset(probes: list[_Probe]) -> float:
    """The constant that best meets the given values; failing those, any terms that involve u."""
    groups = [
        [probe for probe in probes if not probe.term.needs.order],
        [probe for probe in probes if probe.term.kind != "equation"],
        probes,
    ]
    for group in groups:
        found = [
            (u, probe.term.share or 1.0)
            for probe in group
            if not probe.term.paired and (u := _best_constant(probe)) is not None
        ]
        if found:
            return float(np.average([u for u, _ in found], weights=[w for _, w in found]))
    return 0.0


def _best_constant(probe: _Probe) -> float | None:
    """Least squares by Newton's method, for a nonlinear term from the best power of two."""
    u = 0.0
    if not probe.term.linear:
        starts = [0.0, *(sign * 2.0**n for n in START_POWERS for sign in (1, -1))]
        u = min(
            starts, key=lambda u: float(_rms(probe.at_constant(u)[0])) or (math.inf if u else 0.0)
        )
    for _ in range(1 if probe.term.linear else NEWTON_STEPS):
        r, slope = probe.at_constant(u)
        if not slope[0].any():
            return None
        u -= float(r @ slope[0] / (slope[0] @ slope[0]))
    return u


def _symbol(term: Term, k: Tensor) -> Tensor:
    """[C]: the size of each channel for a wave of size 1 and wavenumbers k [d]."""
    forms = [sum(abs(w) * k[i] * k[j] for i, j, w in form) for form in term.needs.second]
    return torch.tensor([1.0, *(k[i] for i in term.needs.first), *forms], dtype=torch.float64)


def _gain(term: Term, slope: Tensor, k: Tensor) -> Tensor:
    """How much the term magnifies such a wave, if nothing cancels."""
    return _rms(_symbol(term, k) @ slope.abs())


def _roots(term: Term, slope: Tensor, k: Tensor) -> Tensor:
    """[4, d, N]: the λ for which exp(λ x_i) solves the linearised equation with no source.

    Across the other coordinates it is constant (two roots), or a wave of wavenumbers k (two more).
    """
    _, first, matrix = term.needs.coefficients(slope, len(k))
    second = matrix.diagonal().T
    wave = 1j * first * k[:, None] - second * k[:, None] ** 2
    c = slope[0] + torch.stack([0 * wave, wave.sum(0) - wave])
    root = torch.sqrt(first**2 - 4 * second * c)
    quadratic = torch.cat([-first + root, -first - root]) / (2 * second)
    roots = torch.where(second != 0, quadratic, (-c / first).repeat(2, 1, 1))
    return torch.where(roots.isfinite(), roots, 0)


def _rms(values: Tensor, dim: int | None = None) -> Tensor:
    return values.square().mean(dim).sqrt()


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)
