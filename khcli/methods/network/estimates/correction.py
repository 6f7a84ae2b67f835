"""The error by a least-squares solve of its equation, in a space of random waves and u itself.

It asks nothing of the equation's kind. Two solves on independent points give e twice, and their
product is free of what each made up to fit its own points. What they leave unexplained is judged
by its frequency.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.engine.estimate import Estimate
from khcli.jets import Points
from khcli.methods.network.estimates import frequency
from khcli.methods.network.estimates.error_equation import NORM_POINTS, ErrorEquation
from khcli.methods.network.planning import cost
from khcli.methods.network.planning.rules import LOW_DIMENSION
from khcli.models.solution import PerField
from khcli.problems.terms import Term

FEWEST_WAVES, MOST_WAVES = 48, 768  # each gives a cosine and a sine in every field
ROWS = 4  # for each unknown, in each of the two solves
FEWEST_POINTS = 64  # of a term
RIDGES = (1e-2, 1e-5, 1e-8, 1e-11)
PER_ENTRY = 2e-8  # seconds to make an entry of the matrix
LARGE = 0.5  # an error above this needs no second look
EXPLAINED = 0.3  # nor does one of whose square at most this share is unexplained
WORSE = 4  # a solve that multiplies the unexplained square by this is discarded
PICTURE_POINTS = 10_000
PLAUSIBLE = 50  # a lower limit on e² that is more times above the solve's own is taken for noise
RARE = 0.005  # the share of the domain that the solves' points are likely to miss
RARE_TIME, MOST_RARE_POINTS = 0.15, 2**15  # the share of the time for a look at it
NO_LIMITS = (0.0, math.inf)

Linearised = dict[Term, tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class _Space:
    """For each field: cos(k·x) and sin(k·x) for waves k [K, d], and the field itself."""

    equation: ErrorEquation
    waves: Tensor

    def rows(self, term: Term, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """The residual [N], its slope, and the linearised term on each function [N, F·P]."""
        jet = self.equation.jet(points.x, term.needs)
        r, slope = self.equation.linearise(term, points, jet)
        symbol, (cos, sin) = frequency.symbol(term.needs, self.waves), self._waves(points.x)
        blocks = []
        for own, of_u in zip(slope.split(len(symbol)), jet.split(len(symbol)), strict=True):
            even, odd = own.T @ symbol.real, own.T @ symbol.imag
            blocks += [even * cos - odd * sin, even * sin + odd * cos, (own * of_u).sum(0)[:, None]]
        matrix = torch.cat(blocks, 1)
        self.equation.spent += PER_ENTRY * matrix.numel()
        if term.paired:
            return r[0::2] + r[1::2], slope, matrix[0::2] + matrix[1::2]
        return r, slope, matrix

    def values(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """[N, d] and [S, F·P] -> [S, N, F]."""
        u = self.equation.values(x)
        by_field = coefficients.view(len(coefficients), u.shape[1], -1).mT
        return torch.cat(self._waves(x), 1) @ by_field[:, :-1] + u * by_field[:, -1:]

    def _waves(self, x: Tensor) -> tuple[Tensor, Tensor]:
        domain = self.equation.problem.domain
        phase = (x - (domain.lower + domain.upper) / 2) @ self.waves.T
        return phase.cos(), phase.sin()


def correction_estimate(
    equation: ErrorEquation, scale: PerField, until: float, limits: tuple[float, float] = NO_LIMITS
) -> Estimate:
    """Tries a small space, and then, if that leaves much open, the largest that time allows.

    `scale` is the expected size of a field, and `limits` what is already known of the mean of e².
    """
    k = frequency.wavenumbers(equation, equation.linearise)
    rare = _from_rare_points(equation, k, until)
    estimate, unexplained = _solve(equation, FEWEST_WAVES, k, scale, limits, rare)
    count = MOST_WAVES // equation.u.shape[1]
    while count > FEWEST_WAVES and equation.spent + _seconds(equation, count) > until:
        count = int(count / 1.2)
    if estimate.error > LARGE or unexplained < EXPLAINED or count < 1.5 * FEWEST_WAVES:
        return estimate
    return _solve(equation, count, k, scale, limits, rare)[0]


def _from_rare_points(equation: ErrorEquation, k: Tensor, until: float) -> Tensor:
    """[F]: the mean of e² that the solves' few points miss, if most of r² lies at rare points.

    So it is in many dimensions, with a solution that fills little of its domain.
    """
    found, terms = {}, equation.problem.equations
    n = min(int(RARE_TIME * until / sum(map(equation.point_seconds, terms))), MOST_RARE_POINTS)
    if len(k) <= LOW_DIMENSION or n * RARE < 2:
        return k.new_zeros(equation.u.shape[1])
    for term in terms:
        r, slope = equation.linearise(term, term.sample(n, equation.even))
        peaks = r * (r.abs() > r.abs().quantile(1 - RARE))
        found[term] = peaks * (2 * peaks @ peaks > r @ r), slope
    return frequency.from_inside(equation, found, k)


def _counts(equation: ErrorEquation, waves: int) -> dict[Term, int]:
    """The points of each term: half of all for the equations, and half for the others."""
    rows, terms = ROWS * 2 * waves * equation.u.shape[1], equation.problem.terms
    inside = len(equation.problem.equations)
    shares = {term: term.share + 1 / len(terms) for term in terms if term.kind != "equation"}
    return {
        term: max(
            int(rows / 2 * (shares[term] / sum(shares.values()) if term in shares else 1 / inside)),
            FEWEST_POINTS,
        )
        for term in terms
    }


def _seconds(equation: ErrorEquation, waves: int) -> float:
    unknowns, counts = 2 * waves * equation.u.shape[1], _counts(equation, waves)
    per_row = PER_ENTRY * unknowns + unknowns**2 / cost.DOUBLE
    rows = sum(n * (per_row + equation.point_seconds(term)) for term, n in counts.items())
    return 2 * (rows + len(RIDGES) * unknowns**3 / cost.DOUBLE)


def _draw_waves(equation: ErrorEquation, count: int, k: Tensor) -> Tensor:
    """[count, d], from the slowest up to the residual's own, and many along only a few axes."""
    d, rng = len(k), equation.generator
    slowest = 1 / equation.width
    size = slowest * (k / slowest).clamp(min=math.pi) ** torch.rand(count, 1, generator=rng).sqrt()
    axes = (2 * d) ** torch.rand(count, 1, generator=rng)
    active = torch.rand(count, d, generator=rng).argsort(1) < axes
    waves = size * active * torch.randn(count, d, generator=rng)
    waves[0] = 0
    return waves


def _solve(
    equation: ErrorEquation,
    count: int,
    k: Tensor,
    scale: PerField,
    limits: tuple[float, float],
    rare: Tensor,
) -> tuple[Estimate, float]:
    """The estimate from `count` waves, and the share of its square that they do not explain."""
    space = _Space(equation, _draw_waves(equation, count, k))
    sizes = equation.u.std(0)
    sizes = torch.where(sizes > 0, sizes, sizes.new_tensor(scale))
    halves = [
        {
            term: space.rows(term, term.sample(n * (1 + term.paired), equation.source))
            for term, n in _counts(equation, count).items()
        }
        for _ in range(2)
    ]
    weights = {}
    for term, (r, slope, _) in halves[0].items():
        gain = float((frequency.gain(term, slope, math.pi / equation.width) * sizes).norm())
        weights[term] = math.sqrt(frequency.reach(equation, term, k) / len(r)) / (gain or math.inf)
    coefficients = _cross_validated(
        equation,
        [torch.cat([weights[t] * matrix for t, (_, _, matrix) in h.items()]) for h in halves],
        [torch.cat([weights[t] * r for t, (r, _, _) in h.items()]) for h in halves],
    )

    def leftover(term: Term, points: Points) -> tuple[Tensor, Tensor]:
        r, slope, matrix = space.rows(term, points)
        return r + matrix @ coefficients.mean(0), slope

    left = {
        term: leftover(term, term.sample(n, equation.source))
        for term, n in _counts(equation, max(count // 2, 2 * FEWEST_WAVES)).items()
    }
    rest = _unexplained(equation, left, frequency.wavenumbers(equation, leftover), sizes)
    unsolved = {term: (r, slope) for term, (r, slope, _) in halves[0].items()}
    at_first = _unexplained(equation, unsolved, k, sizes)
    if (rest > WORSE * at_first).all():  # it has traded a harmless residual for a mismatch
        coefficients, left, rest = torch.zeros_like(coefficients), unsolved, at_first
    x, rest = equation.inside(NORM_POINTS // 2), rest + rare
    first, second = both = space.values(x, coefficients)
    square = (first * second).mean(0).clamp(min=0) + rest
    lowest, highest = limits
    allowed = torch.where(lowest < PLAUSIBLE * square, square.clamp(min=lowest), square)
    errors, of_variation = equation.relative(
        allowed.clamp(max=highest), equation.values(x), both.mean(0)
    )

    # The unexplained part is pictured as lying where the first equation's leftover does.
    term = equation.problem.equations[0]
    typical = left[term][0].square().mean().clamp(min=1e-300)

    def at(x: Tensor) -> Tensor:
        x = x.double()
        local = leftover(term, Points(x))[0].square()[:, None] / typical
        e = space.values(x, coefficients).mean(0)
        return (e.square() + rest * local).sqrt().squeeze(1)

    method = "a linear solve for the error"
    estimate = Estimate(max(errors), of_variation, errors, method, at, PICTURE_POINTS)
    return estimate, float((rest / square.clamp(min=1e-300)).max())


def _cross_validated(equation: ErrorEquation, matrices: list[Tensor], rs: list[Tensor]) -> Tensor:
    """[2, P]: for each half the c that minimises |r + A c|, with a ridge that suits the other."""
    rows, unknowns = matrices[0].shape
    equation.spent += 2 * (rows + len(RIDGES) * unknowns) * unknowns**2 / cost.DOUBLE
    grams = torch.stack([a.T @ a for a in matrices])
    right = -torch.stack([r @ a for a, r in zip(matrices, rs, strict=True)])
    norms = grams.mean(0).diagonal()
    norms = norms + 1e-12 * norms.median() + 1e-300
    candidates = [torch.zeros_like(right)]
    for ridge in RIDGES:
        factor, failed = torch.linalg.cholesky_ex(grams + ridge * norms.diag())
        if not failed.any():
            candidates.append(torch.cholesky_solve(right[..., None], factor)[..., 0])

    def misfit(c: Tensor) -> float:
        pairs = zip(matrices, rs, c.flip(0), strict=True)
        return sum(float((r + a @ other).square().sum()) for a, r, other in pairs)

    return min(candidates, key=misfit)


def _unexplained(equation: ErrorEquation, left: Linearised, k: Tensor, sizes: Tensor) -> Tensor:
    """[F]: the mean of e² for what is left of every term. Noise in measured data is no error."""
    square = frequency.from_inside(equation, left, k)
    for term, (r, slope) in left.items():
        gains = frequency.gain(term, slope, k) * sizes
        if term.on_boundary and gains.any():
            mismatch = r.square().mean() * (gains * sizes / gains.square().sum()).square()
            square += frequency.reach(equation, term, k) * mismatch
    return square
