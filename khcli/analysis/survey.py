"""What the equation and its data say about a solution that is not known yet.

The estimates are its offset, its size, its wavenumbers and the polynomial degree that resolves
it. They come from the terms alone, never from `exact` or `reference`, and they change with the
units exactly as the solution does.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy
import torch
from torch import Tensor

from khcli.analysis import coupling, field_sizes
from khcli.analysis.corner_terms import wedges
from khcli.analysis.cosines import cosine_transform
from khcli.analysis.waves import plane_waves
from khcli.jets import Points
from khcli.models.singular import Wedge
from khcli.problems.domains.corners import find_corners
from khcli.problems.domains.sampling import seeded
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.problems.symbolic.program import Field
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
    offset: float | list[float]  # a list, if there are several fields
    scale: float | list[float]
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
    data_degree: float = 0.0  # the part of `degree` that the data ask for, and not the operator
    wavenumbers: list[float] = field(default_factory=list)  # u's, along each coordinate

    @property
    def oscillatory(self) -> bool:
        return self.degree > OSCILLATORY

    @staticmethod
    def blank(problem: Problem) -> "Survey":
        """For a problem that is not surveyed: every size is one, and its shape is unknown."""
        return Survey(
            offset=0.0,
            scale=1.0,
            term_scales=[1.0] * len(problem.terms),
            degree=0.0,
            phase=0.0,
            spread=1.0,
            rank=0,
            local=False,
            singular=False,
            waves=[],
            driven=True,
        )


def survey(problem: Problem) -> Survey:
    if problem.limits:  # those in the window stand for them
        finite = problem.truncated(torch.stack([problem.domain.lower, problem.domain.upper]))
        found = survey(finite)
        named = dict(zip((term.name for term in finite.terms), found.term_scales, strict=True))
        return replace(found, term_scales=[named[term.name] for term in problem.terms])
    rng = generator(SURVEY)
    half = (problem.domain.upper - problem.domain.lower) / 2
    probes = _probes(problem, rng)
    offset, equations = _offsets(probes, len(problem.fields)), range(len(problem.equations))
    at_constant = [probe.at_constant(offset) for probe in probes]

    def typical_slopes(sizes: np.ndarray, k: Tensor) -> list[Tensor]:
        return [probe.typical_slope(offset, sizes, k, rng) for probe in probes]

    # The solution's wavenumbers k: the largest of the box's own, the data's and the operator's.
    slowest = torch.pi / (2 * half)
    own = [probe.wavenumbers(offset, half) for probe in probes]
    of_data = torch.stack([slowest, *own]).amax(0)
    owner = field_sizes.owners(
        problem, _gains(problem, [slope for _, slope in at_constant], of_data)
    )
    of_operator = torch.zeros_like(half)
    for t in equations:
        free = _free_wavenumbers(probes[t].term, at_constant[t][1][owner[t]], of_data)
        of_operator = of_operator.maximum(free)
    k = of_data.maximum(of_operator)

    # A term that leaves the residual r at u = offset asks for a solution of size r / gain.
    asked = []
    for t, (r, slope) in enumerate(at_constant):
        k_own = own[t].maximum(slowest) if t in equations else k
        asked.append(float(_rms(r) / _gain(probes[t].term, slope[owner[t]], k_own)))
    sizes = field_sizes.field_sizes(
        problem, asked, owner, lambda s: _gains(problem, typical_slopes(s, k), k)
    )
    varies = sizes > ROUNDING * np.abs(offset)
    scale = np.where(varies, sizes, [abs(value) or 1.0 for value in offset])
    scale = np.array(_guessed(problem, offset, scale))
    has_data = [size > NEGLIGIBLE * scale[f] for size, f in zip(asked, owner, strict=True)]

    slopes = typical_slopes(scale, k)
    of_terms = [
        probe.degrees(problem, offset) if wanted else 0 * half
        for probe, wanted in zip(probes, has_data, strict=True)
    ]
    degrees = torch.stack([half * of_data, *of_terms]).amax(0)
    data_degree = float(degrees.max())
    for t in equations:
        # exp(λs) on [-1, 1] takes |Im λ| degrees to oscillate, and more for a boundary layer.
        roots = half[:, None] * _roots(probes[t].term, slopes[t][owner[t]], of_data)
        needed = roots.imag.abs() + LAYER_DEGREE * roots.real.abs().sqrt()
        degrees = degrees.maximum(needed.amax(0).quantile(TYPICAL, 1))
    sources = [at_constant[t][0] / _rms(at_constant[t][0]) for t in equations if has_data[t]]
    corners = find_corners(problem.domain) if equations and not problem.fitting else None
    # Plane waves and a corner's singular terms are known for one equation up to the second order.
    scalar = len(equations) == 1 and not probes[0].term.needs.higher
    mean_slope, one = at_constant[0][1][0].mean(1), len(offset) == 1
    return Survey(
        offset=offset[0] if one else offset,
        scale=float(scale[0]) if one else scale.tolist(),
        term_scales=_term_scales(problem, slopes, scale, k),
        wavenumbers=k.tolist(),
        degree=float(degrees.max()),
        data_degree=data_degree,
        phase=float((2 * half * of_operator).max()),
        spread=min((float(1 / source.pow(4).mean()) for source in sources), default=1.0),
        rank=coupling.rank(problem, offset),
        local=coupling.is_local(problem, offset),
        singular=bool(corners),
        waves=plane_waves(problem.domain, probes[0].term.needs, mean_slope, of_terms[0])
        if scalar
        else [],
        driven=bool(varies.any()) or math.inf in asked,
        wedges=wedges(problem, corners, offset[0]) if scalar else [],
    )


def rescaled(
    problem: Problem, found: Survey, sizes: list[float], wavenumbers: list[float] | None = None
) -> Survey:
    """The survey with the fields' sizes, and perhaps the wavenumbers, that a solution has shown."""
    # The survey of an earlier release's run has no wavenumbers.
    wavenumbers = wavenumbers or found.wavenumbers or survey(problem).wavenumbers
    rng, offset = generator(SURVEY), np.atleast_1d(found.offset).tolist()
    scale, k = np.array(sizes), torch.tensor(wavenumbers, dtype=torch.float64)
    slopes = [probe.typical_slope(offset, scale, k, rng) for probe in _probes(problem, rng)]
    return replace(
        found,
        scale=sizes if len(sizes) > 1 else sizes[0],
        term_scales=_term_scales(problem, slopes, scale, k),
        wavenumbers=wavenumbers,
    )


def _probes(problem: Problem, rng: np.random.Generator) -> list["_Probe"]:
    count = max(SAMPLES // len(problem.variables), FEWEST_SAMPLES)
    return [_Probe(term, term.sample(count, sobol(rng))) for term in problem.terms]


def _gains(problem: Problem, slopes: list[Tensor], k: Tensor) -> np.ndarray:
    """[T, F]: how much each term magnifies each field."""
    pairs = zip(problem.terms, slopes, strict=True)
    return np.array([[float(_gain(term, own, k)) for own in slope] for term, slope in pairs])


def _term_scales(
    problem: Problem, slopes: list[Tensor], sizes: np.ndarray, k: Tensor
) -> list[float]:
    largest = (_gains(problem, slopes, k) * sizes).max(1).tolist()
    return [size if 0 < size < math.inf else 1.0 for size in largest]


def _guessed(problem: Problem, offset: list[float], scale: np.ndarray) -> list[float]:
    """The scales, with that of its `guess` for a field that has one."""
    found = scale.tolist()
    for name, formula in problem.guess.items():
        f, points = problem.fields.index(name), problem.sample(FEWEST_SAMPLES, seeded())
        values = _finite(Field([formula], problem.space)(points)[0])
        found[f] = float(_rms(values - offset[f])) or found[f]
    return found


@dataclass(frozen=True)
class _Probe:
    """A term, and some of its points."""

    term: Term
    points: Points

    def at_constant(self, u: list[float], points: Points | None = None) -> tuple[Tensor, Tensor]:
        """The residual [N] and its slope [F, C, N]; zero where not finite, or if a pair cancels."""
        r, slope = self.term.at_constant(points or self.points, u)
        r = torch.zeros_like(r) if self.term.paired else r
        return _finite(r), _finite(slope).unflatten(0, (len(u), -1))

    def typical_slope(
        self, u: list[float], sizes: np.ndarray, k: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """The slope [F, C, N] at random jets of the expected sizes. A linear term has only one."""
        noise = rng.uniform(-1, 1, (len(u), self.term.needs.channels, len(self.points)))
        spread = torch.from_numpy(sizes)[:, None] * _symbol(self.term, k)
        jet = spread[..., None] * torch.from_numpy(noise)
        jet[:, 0] += jet.new_tensor(u)[:, None]
        flat = jet.flatten(0, 1)
        return _finite(self.term.bind(self.points)(flat)[1].expand_as(flat)).view_as(jet)

    def wavenumbers(self, u: list[float], half: Tensor) -> Tensor:
        """[d]: the root mean square wavenumber of the term's data along each coordinate."""
        r, x = self.at_constant(u)[0], self.points.x
        if len(x) < 2 or not r.any():
            return torch.zeros_like(half)
        if self.term.kind == "data":  # no formula, so take slopes between neighbours
            scaled = (x / half).numpy()
            distance, nearest = scipy.spatial.KDTree(scaled).query(scaled, k=[2])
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
        found = _finite(torch.stack(k))  # far from a narrow peak, the data's squares are zero
        return torch.cat([found, found.median().expand(len(half) - len(k))]) / half

    def degrees(self, problem: Problem, u: list[float]) -> Tensor:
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

    def _degree(self, problem: Problem, u: list[float], through: Points, i: int) -> float:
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
        energy = cosine_transform(values.numpy()) ** 2
        tail = np.cumsum(energy[:, ::-1], axis=1)[:, ::-1]
        degree = (tail > TAIL**2 * tail[:, 0].max()).sum(1)
        length = ((b - a) / (upper - lower))[:, 0].numpy()
        scaled = np.where(degree > LINE // 2, ROUGH, degree / np.maximum(length, SHORTEST_LINE))
        return float(scaled.max())


def _offsets(probes: list[_Probe], fields: int) -> list[float]:
    """The constants that best meet the given values; failing those, any terms that involve u."""
    groups = [
        [probe for probe in probes if not probe.term.needs.order],
        [probe for probe in probes if probe.term.kind != "equation"],
        probes,
    ]
    offset, left = [0.0] * fields, list(range(fields))
    for group in groups:
        for f in list(left):
            found = [
                (u, probe.term.share or 1.0)
                for probe in group
                if not probe.term.paired and (u := _best_constant(probe, offset, f)) is not None
            ]
            if found:
                offset[f] = float(np.average([u for u, _ in found], weights=[w for _, w in found]))
                left.remove(f)
    return offset


def _best_constant(probe: _Probe, others: list[float], f: int) -> float | None:
    """For field f, by Newton's method; for a nonlinear term from the best power of two."""

    def at(u: float) -> tuple[Tensor, Tensor]:
        r, slope = probe.at_constant([*others[:f], u, *others[f + 1 :]])
        return r, slope[f, 0]

    u = 0.0
    if not probe.term.linear:
        starts = [0.0, *(sign * 2.0**n for n in START_POWERS for sign in (1, -1))]
        u = min(starts, key=lambda u: float(_rms(at(u)[0])) or (math.inf if u else 0.0))
    for _ in range(1 if probe.term.linear else NEWTON_STEPS):
        r, slope = at(u)
        if not slope.any():
            return None
        u -= float(r @ slope / (slope @ slope))
    return u


def _symbol(term: Term, k: Tensor) -> Tensor:
    """[C]: the size of each channel for a wave of size 1 and wavenumbers k [d]."""
    forms = [sum(abs(w) * k[i] * k[j] for i, j, w in form) for form in term.needs.second]
    first, higher = k[list(term.needs.first)], [k[list(axes)].prod() for axes in term.needs.higher]
    return torch.tensor([1.0, *first, *forms, *higher], dtype=torch.float64)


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


def _free_wavenumbers(term: Term, slope: Tensor, k: Tensor) -> Tensor:
    """[d]: the root mean square of Im λ over the points, weighted by the leading coefficient.

    λ² is about c/a for a·u″ + c·u, and c²/b² for b·u′ + c·u. It has no bound where a or b
    vanishes, as where a flow turns, so the weights are |a| or b², which cancel that.
    """
    _, first, matrix = term.needs.coefficients(slope, len(k))
    second = matrix.diagonal().T.abs()
    weights = torch.where(second.any(1, keepdim=True), second, first**2)
    squares = _roots(term, slope, k).imag.square().amax(0)
    return _finite((weights * squares).sum(1) / weights.sum(1)).sqrt()


def _rms(values: Tensor, dim: int | None = None) -> Tensor:
    return values.square().mean(dim).sqrt()


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)
