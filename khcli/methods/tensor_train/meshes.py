"""The pieces and degrees of each axis: the first from the problem, the next from the solution.

On a piece where the solution is smooth its Legendre coefficients fall geometrically, and their rate
says which degree is enough. Where they fall slowly, the highest ones show where the trouble is. If
that is one spot, as with a layer or a corner, the piece is cut there.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from khcli.analysis.features import Feature, Features
from khcli.analysis.survey import Survey
from khcli.methods.tensor_train.basis import Basis, Mesh, gauss, unit_legendre
from khcli.methods.tensor_train.core.algebra import Array
from khcli.problems.problem import Problem

FIRST_DEGREE, SMALL_DEGREE = 12, 8  # of a whole range; and of a small piece that is cut off
SPARE_DEGREE, MOST_FIRST_DEGREE = 5, 1000  # beyond what the waves take; and the most for them
PEAK = 2.5  # times the mean wavenumber, that the highest may have
LEAST_DEGREE = 5  # a rate can still be read off it
SPARE = 30.0  # degrees that add so many times less than is allowed are dropped
MOST_DEGREE = 200  # a piece that needs more is halved
OVERLAP = 20  # degrees that each part then needs beyond its share, for a wave to be as exact
CUT_INSIDE = 32  # the degree from which a peak is worth a cut: a lower one is cheap to double
GRADING = 0.15  # the share that is cut off at an end; the best for a singularity (Gui and Babuška)
FINEST = 1e-7  # of a range: on a smaller piece, rounding swamps the second derivative
SLOWEST_FALL = 0.7  # from one band of coefficients to the next; assumed if they do not fall
CLIFF = 100.0  # the last coefficients are so far under their band once a wave is resolved
SPOT, MOSTLY = 0.35, 0.8  # trouble is local if this share of the nodes holds that share of it


def first_mesh(problem: Problem, features: Features, survey: Survey, axis: int) -> Mesh:
    """With a break at each jump, and enough nodes for each narrow feature and for the waves."""
    domain = problem.domain
    first, last = domain.ends[:, axis].tolist()
    narrow = [each for each in features.narrow if axis in each.narrow_axes and not each.sharp]
    jumps = list(features.breaks[axis])
    if axis in domain.spatial:
        k = domain.spatial.index(axis)
        jumps += [
            float(end[k]) for box in domain.regions.values() for end in (box.lower, box.upper)
        ]
    breaks = [first, last]
    cuts = [(at, FINEST * (last - first)) for at in jumps]
    for at, room in cuts + [cut for each in narrow for cut in _around(each, axis, last - first)]:
        if first < at < last and np.abs(np.subtract(breaks, at)).min() > room:
            breaks.append(at)
    # A polynomial takes a degree for each two radians. Without it, early rounds would be noise.
    fastest = max(survey.phase / 2, 0.0 if narrow else survey.data_degree)
    waves = min(survey.wavenumbers[axis] * (last - first) * PEAK / 2, fastest, MOST_FIRST_DEGREE)
    pieces = []
    for start, end in zip(sorted(breaks), sorted(breaks)[1:], strict=False):
        degree = FIRST_DEGREE if end - start > GRADING * (last - first) else SMALL_DEGREE
        degree = max(degree, int(SPARE_DEGREE + 1.1 * waves * (end - start) / (last - first)))
        for each in narrow:
            on, width = each.points[:, axis].numpy(), float(each.width[axis])
            moves = np.ptp(on) > width and each.lower[axis] < end and start < each.upper[axis]
            if moves or ((start - width < on) & (on < end + width)).any():
                degree = max(degree, math.ceil(2 * (end - start) / width))
        pieces += _at_most_degree(start, end, degree)
    return _joined(pieces, last)


def _around(feature: Feature, axis: int, length: float) -> Iterator[tuple[float, float]]:
    """Cuts on both sides of a spot, ever further apart; and how near another one may stand in."""
    at, width = feature.points[:, axis].numpy(), float(feature.width[axis])
    reach = 2.5 * width  # a Gaussian has fallen by e⁻²⁵ there
    while np.ptp(at) + 2 * reach < length / 3:
        yield from ((float(at.min()) - reach, reach / 3), (float(at.max()) + reach, reach / 3))
        reach /= GRADING


class Piece(NamedTuple):
    """density: Σ c cᴴ of the solution's Legendre coefficients c there, over all other variables."""

    start: float
    end: float
    density: Array

    @property
    def degree(self) -> int:
        return len(self.density) - 1

    def decay(self) -> tuple[float, float]:
        """The error, and the rate ρ with which it goes as e^(−ρ · degree)."""
        wide, last = self._decay(2 * max(self.degree // 16, 1)), self._decay(2)
        return last if CLIFF * last[0] < wide[0] else wide

    def _decay(self, span: int) -> tuple[float, float]:
        """From the two highest bands. Their `span` is even: every other coefficient may be zero."""
        squares = np.abs(self.density.diagonal()) + 1e-300
        highest, before = squares[-span:].sum(), squares[-2 * span : -span].sum()
        fall = min(highest / before, SLOWEST_FALL)
        return math.sqrt(highest * fall / (1 - fall)), -math.log(fall) / (2 * span)

    def cuts(self) -> list[float]:
        """Where to cut it, as shares of its width; nowhere if its trouble is spread out."""
        p = self.degree
        nodes, weights = gauss(p + 1)
        band = (np.arange(p + 1) - p / 3) / (p + 1 - p / 3)  # with soft edges, or it would ring
        high = unit_legendre(nodes, p) * np.sin(np.pi * band.clip(0)) ** 2
        trouble = weights * ((high @ self.density) * high).sum(1)
        worst = np.argsort(-trouble)
        worst = worst[: 1 + np.searchsorted(np.cumsum(trouble[worst]), MOSTLY * trouble.sum())]
        if len(worst) > SPOT * (p + 1):
            return []
        shares = (nodes[worst] + 1) / 2
        near_ends = [GRADING] * bool(shares.min() < 0.03) + [1 - GRADING] * bool(
            shares.max() > 0.97
        )
        return near_ends or [float(shares[0])] * (p >= CUT_INSIDE)

    def refined(
        self, allowed: float, unseen: float, length: float
    ) -> tuple[list[tuple[float, int]], float]:
        """The start and the degree of each piece that takes its place, and their likely error."""
        (error, rate), p, width = self.decay(), self.degree, self.end - self.start
        tails = np.sqrt(np.cumsum(np.abs(self.density.diagonal())[::-1]))
        if (idle := int((tails < unseen).sum())) > 2:
            return [(self.start, max(p + 2 - idle, LEAST_DEGREE))], 0.0
        more = math.ceil(math.log(error / allowed) / rate)
        if more > p / 2 and GRADING * width > FINEST * length and (cuts := self.cuts()):
            shares = [0.0, *cuts, 1.0]
            small = max(SMALL_DEGREE, min(p // 2, FIRST_DEGREE))
            pieces = zip(shares, shares[1:], strict=False)
            new = [
                (self.start + a * width, p + 2 if b - a > 2 * GRADING else small) for a, b in pieces
            ]
            return new, error * GRADING
        more = min(max(more, 2), p)  # two, since every other coefficient may be zero
        return _at_most_degree(self.start, self.end, p + more), error * math.exp(-rate * more)


def pieces_of(basis: Basis, fibres: Array) -> list[Piece]:
    mesh, coefficients = basis.mesh, basis.series @ fibres
    own = (coefficients[rows] @ coefficients[rows].T for rows in mesh.slices)
    return list(map(Piece, mesh.breaks, mesh.breaks[1:], own))


def refined(pieces: list[Piece], allowed: float, present: float) -> tuple[Mesh, float]:
    """A step toward a mesh on which no piece has a larger error than that, and its likely error.

    It drops degrees only if they are far below that, and below the `present` error of all meshes.
    """
    unseen = min(allowed, present) / SPARE
    length = pieces[-1].end - pieces[0].start
    new, errors = zip(*(piece.refined(allowed, unseen, length) for piece in pieces), strict=True)
    return _joined([piece for each in new for piece in each], pieces[-1].end), math.hypot(*errors)


def _at_most_degree(start: float, end: float, degree: int) -> list[tuple[float, int]]:
    count = math.ceil(degree / MOST_DEGREE)
    degree = math.ceil(degree / count) + OVERLAP * (count > 1)
    return [(start + (end - start) * k / count, degree) for k in range(count)]


def _joined(pieces: list[tuple[float, int]], end: float) -> Mesh:
    starts, degrees = zip(*pieces, strict=True)
    return Mesh(tuple(map(float, (*starts, end))), tuple(map(int, degrees)))
