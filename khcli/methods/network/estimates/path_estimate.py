"""The norm of the error from noisy samples of it, in rounds of paths that grow until it is sharp.

The product of two independent halves of a point's paths has the mean e², whatever their noise.
Averaged over all ways to halve them, it is their squared mean less that mean's variance.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.engine.estimate import Estimate
from khcli.methods.network.estimates.error_equation import ErrorEquation
from khcli.methods.network.estimates.feynman_kac import NoPaths, Walker

FIRST_STARTS, FEWEST_STARTS, FEWEST_EACH = 256, 48, 4
GROWTH = 6  # the most by which a round outnumbers the one before it
OVERRUN = 1.4  # a round that was planned to fit is given up at this multiple of the time
MOST_COORDINATES = 2**22  # of the paths that are under way at once
SHARP = 0.2  # the standard error of ‖e‖², as a share of it, at which to stop
SIGNIFICANT = 2.5  # standard errors above zero, from which the paths are believed
HEAVIEST = 0.05  # the share of all weight in one path, above which the mean cannot be trusted
PICTURE_SECONDS, PICTURE_EACH = 2.0, (16, 128)
PICTURE_SIGNAL = 8  # the square of the error over that of its noise, in a picture


@dataclass(frozen=True)
class Round:
    """starts [N, d] and the mean [N] of each one's paths.

    square, doubt: the estimate of the mean of e², and its standard error
    noise:         the variance of one path
    """

    starts: Tensor
    mean: Tensor
    square: float
    doubt: float
    noise: float
    path_seconds: float

    @property
    def significant(self) -> bool:
        return self.square >= SIGNIFICANT * self.doubt

    @property
    def limits(self) -> tuple[float, float]:
        """The means of e² that these paths do not contradict."""
        return max(self.square - self.doubt, 0), max(self.square, 0) + 2 * self.doubt

    @property
    def paths_for_signal(self) -> float:
        """How many paths from a point bring their noise down to the size of the error."""
        return self.noise / max(self.square, self.doubt / 2, 1e-300)


def rounds(walker: Walker, first_until: float, until: float) -> Iterator[Round]:
    """Ever larger rounds, up to a sharp one or until `until` seconds are spent.

    Raises NoPaths, also if the first round has not ended at `first_until`.
    """
    paths = FIRST_STARTS * FEWEST_EACH
    yield (found := _round(walker, FIRST_STARTS, FEWEST_EACH, first_until))
    while found.doubt > SHARP * found.square:
        affordable = (until - walker.equation.spent) / found.path_seconds
        if affordable < 1.5 * paths:
            return
        paths = int(affordable if affordable < 2 * GROWTH * paths else GROWTH * paths)
        each = int(min(max(found.paths_for_signal, FEWEST_EACH), paths / FEWEST_STARTS))
        yield (found := _round(walker, paths // each, each, OVERRUN * until))


def _round(walker: Walker, n: int, each: int, until: float) -> Round:
    equation = walker.equation
    starts, spent = equation.inside(n), equation.spent
    samples, weights = _walk(walker, starts, each, until)
    mean, variance = samples.mean(1), samples.var(1)
    squares = mean.square() - variance / each
    if not squares.isfinite().all() or weights.max() > HEAVIEST * weights.sum():
        raise NoPaths
    return Round(
        starts,
        mean,
        square=float(squares.mean()),
        doubt=float(squares.std()) / math.sqrt(n),
        noise=float(variance.mean()),
        path_seconds=(equation.spent - spent) / (n * each),
    )


def _walk(walker: Walker, starts: Tensor, each: int, until: float) -> tuple[Tensor, Tensor]:
    numbers = walker.d * (walker.d if walker.correlated else 1)
    tiles = starts.split(max(MOST_COORDINATES // (numbers * each), 1))
    samples, weights = zip(*(walker.walk(tile, each, until) for tile in tiles), strict=True)
    return torch.cat(samples), torch.cat(weights)


def path_estimate(equation: ErrorEquation, walker: Walker, found: Round) -> Estimate:
    square = max(found.square, 0.0)
    signal = found.mean * math.sqrt(square / max(float(found.mean.square().mean()), 1e-300))
    errors, of_variation = equation.relative(
        signal.new_tensor([square]), equation.values(found.starts), signal[:, None]
    )
    fewest, most = PICTURE_EACH
    each = int(min(max(PICTURE_SIGNAL * found.paths_for_signal, fewest), most))

    def at(x: Tensor) -> Tensor:
        equation.generator.manual_seed(0)
        return _walk(walker, x.double(), each, math.inf)[0].mean(1).abs()

    points = max(int(PICTURE_SECONDS / (each * found.path_seconds)), 64)
    return Estimate(errors[0], of_variation, errors, "random paths", at, points)
