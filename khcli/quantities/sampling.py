"""Integrals in many variables, or over all space: means over Sobol points that are shifted at
random several times. How those means differ is the error."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.problems.domains.sources import TESTING, generator, sobol
from khcli.quantities.figures import RULE, SIZE, VALUE, Integrand, from_solution
from khcli.quantities.pieces import Piece
from khcli.quantities.quadrature import ENOUGH, Effort, weighted

SHIFTS, DEVIATIONS = 8, 4.0  # Student's t of 7 degrees exceeds 4 once in 200 times
FEWEST = 2**9  # points for each shift
MOST_NUMBERS = 2**23  # in the points of one shift
FITS, FIT_POINTS = 12, 2**12  # of a cloud to an integrand
EFFECTIVE = 0.1  # the share of a sample that its weights must leave to fit to
FEW_COUNT = 30  # points that carry an integral: with fewer, its error is as large as itself


@dataclass(frozen=True)
class Cloud:
    """Student's t distribution along the `wide` parameters, which are infinite; else uniform."""

    lower: Tensor
    upper: Tensor
    wide: Tensor  # bool [k]
    middle: Tensor  # [w]
    root: Tensor  # [w, w], of its scale matrix

    def draw(self, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """[n, k + 1] in the unit cube -> parameters [n, k], and the volume [n] that each is for."""
        p, w = self.lower.lerp(self.upper, numbers[:, :-1]), len(self.middle)
        volume = (self.upper - self.lower)[~self.wide].prod().expand(len(p))
        if not w:
            return p, volume
        from scipy.special import gammaincinv

        nu, numbers = 2.0 if w < 4 else 4.0 * w, numbers.clamp(1e-15, 1 - 1e-15)
        chi = torch.from_numpy(gammaincinv(nu / 2, numbers[:, -1:].numpy())) * 2 / nu
        t = torch.special.ndtri(numbers[:, :-1][:, self.wide]) / chi.sqrt()
        p[:, self.wide] = self.middle + t @ self.root.T
        log_volume = (nu + w) / 2 * (t.square().sum(1) / nu).log1p() + self.root.logdet()
        log_volume += (
            math.lgamma(nu / 2) - math.lgamma((nu + w) / 2) + w / 2 * math.log(nu * math.pi)
        )
        return p, volume * log_volume.exp() * ((p >= self.lower) & (p <= self.upper)).all(1)

    def fitted(self, p: Tensor, weights: Tensor) -> "Cloud":
        """To weighted points. If few of them count, it goes only part of the way."""
        while _count(weights) < EFFECTIVE * int(weights.count_nonzero()):
            weights = weights**0.7
        y, weights = p[:, self.wide], weights / weights.sum()
        middle, w = weights @ y, len(self.middle)
        scatter = ((y - middle).T * weights) @ (y - middle)
        noise = min(1.0, 1e-6 + 10 * w / _count(weights))  # correlations need many points
        root, failed = torch.linalg.cholesky_ex(scatter.lerp(scatter.diag().diag(), noise))
        return self if failed else Cloud(self.lower, self.upper, self.wide, middle, root)


def sample(f: Integrand, piece: Piece, z: Tensor, frame: Tensor, effort: Effort) -> Tensor:
    """The figures [5, N] for each row of z. `frame` [2, k] is where to look first."""
    ends = zip(z, piece.lower.expand(len(z), -1), piece.upper.expand(len(z), -1), strict=True)
    most = min(max(effort.most - effort.spent, 0) / len(z) / SHIFTS, MOST_NUMBERS / z.shape[1])
    return torch.stack([_one(f, piece, *each, frame, most) for each in ends], 1)


def _one(
    f: Integrand, piece: Piece, z: Tensor, lower: Tensor, upper: Tensor, frame: Tensor, most: float
) -> Tensor:
    source, wide = sobol(generator(TESTING, 7)), (upper - lower).isinf()
    cloud = Cloud(lower, upper, wide, frame.mean(0)[wide], (frame[1] - frame[0])[wide].diag() / 6)

    def terms(n: int) -> tuple[Tensor, Tensor]:
        p, volume = cloud.draw(source(n, piece.k + 1))
        inside = volume > 0
        return p[inside], weighted(f, piece, z.expand(n, -1)[inside], p[inside]) * volume[
            inside
        ] / n

    for _ in range(FITS if wide.any() else 0):
        p, figures = terms(FIT_POINTS)
        if (weights := figures[SIZE].nan_to_num(0.0, 0.0)).any():
            cloud = cloud.fitted(p, weights / weights.max())
    n = FEWEST
    while True:
        samples = [terms(n)[1] for _ in range(SHIFTS)]
        sums = torch.stack([each.sum(1) for each in samples])
        total, error = sums.mean(0), DEVIATIONS * sums[:, VALUE].std() / SHIFTS**0.5
        if _count(torch.cat([each[SIZE] for each in samples])) < FEW_COUNT:
            error = error.maximum(total[SIZE])
        if 4 * n > most or (error <= ENOUGH * from_solution(total) and total[SIZE] > 0):
            total[RULE] += error
            return total
        n *= 4


def _count(weights: Tensor) -> float:
    """The number of equal weights that would be as good."""
    shares = weights / weights.sum()
    return float((1 / shares.square().sum()).nan_to_num(0.0))
