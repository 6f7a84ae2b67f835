"""A solution's residuals at chosen points, and the relative error that a residual stands for.

A residual r that keeps its sign over the lengths 1/κ needs an error of at least |r| / gain(κ), with
gain(κ) = Σ |slope| κ^order over the term's derivatives: a smaller error could not produce it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from khcli import limits
from khcli.jets import Needs, Points
from khcli.models.solution import Solution
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.sources import TESTING, generator, sobol, uniform
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

STREAM = 7  # of the test numbers; no estimate uses it
SIZE_POINTS = 1024
FAINTEST = 1e-7  # of the largest field: less variation than this may be rounding alone
NAMED_AXES = 4  # in a message


@dataclass(frozen=True)
class Finding:
    """error: the least relative error that the residual of `term` stands for, or else its size
    where: in words, such as "near x = 0.3, t = 13"
    cause: a sentence on why, if that is known
    """

    error: float
    term: Term
    where: str
    cause: str = ""


@dataclass(frozen=True)
class Reading:
    """A term at N points. A pair of points counts as its first, with the slopes of both.

    r: [N];  slope: [F·C, N], the size of its derivative by each channel
    """

    points: Points
    r: Tensor
    slope: Tensor

    def __getitem__(self, rows: slice | Tensor) -> "Reading":
        return Reading(self.points[rows], self.r[rows], self.slope[:, rows])


class Probe:
    """sizes: [F], the variation of each field, to which errors are relative"""

    def __init__(self, problem: Problem, solution: Solution, domain: Domain) -> None:
        self.problem, self.solution, self.domain = problem, solution, domain
        self.width = domain.upper - domain.lower
        rng = generator(TESTING, STREAM)
        self.even, self.random = sobol(rng), uniform(rng)
        u = self.jet(domain.sample(SIZE_POINTS, self.even).x, Needs())
        self.is_finite = bool(u.isfinite().all())
        self._means, self._variances = u.mean(1), u.var(1)
        self.sizes = self._sizes()

    def include(self, values: Sequence[Tensor], shares: Sequence[float]) -> None:
        """Counts the fields [F, n] on small shares of the domain, which uniform points may miss."""
        for u, share in zip(values, shares, strict=True):
            variances = share * (u.T - self._means).square().mean(0)
            self._variances = self._variances.maximum(variances.nan_to_num())
        self.sizes = self._sizes()

    def _sizes(self) -> Tensor:
        parts = 1 + self.problem.complex
        variances = self._variances.view(-1, parts).sum(1).repeat_interleave(parts)
        largest = (self._variances + self._means.square()).max()
        return variances.maximum(FAINTEST**2 * largest).sqrt()

    def jet(self, x: Tensor, needs: Needs) -> Tensor:
        return self.solution.jet(x, needs).cpu()

    def read(self, term: Term, points: Points, jet: Tensor | None = None) -> Reading:
        """A formula's singular point counts as met."""
        jet = self.jet(points.x, term.needs) if jet is None else jet
        r, slope = (each.nan_to_num(0.0, 0.0, 0.0) for each in term.bind(points)(jet))
        slope = slope.abs().expand_as(jet)
        if term.paired:
            return Reading(points[::2], r[::2] + r[1::2], slope[:, ::2] + slope[:, 1::2])
        return Reading(points, r, slope)

    def gain(self, term: Term, slope: Tensor, k: Tensor) -> Tensor:
        """[N]: the largest residual that a relative error of 1 in every field leaves, if it has
        the wavenumbers k [N or 1, d]. slope is [F·C, N or 1]."""
        channel, axes, weights = _derivatives(term.needs)
        powers = torch.cat([k, torch.ones_like(k[:, :1])], 1).T[axes].prod(1) * weights[:, None]
        symbols = k.new_zeros(term.needs.channels, len(k)).index_add_(0, channel, powers)
        by_channel = (self.sizes[:, None] * slope.reshape(len(self.sizes), -1)).sum(0)
        return (by_channel.view(len(symbols), -1) * symbols).sum(0).clamp(min=1e-300)

    def near(self, x: Tensor, axes: list[int] | None = None) -> str:
        """A point [d] in words."""
        axes = list(range(len(x))) if axes is None else axes
        named = [f"{self.problem.variables[i]} = {float(x[i]):.4g}" for i in axes[:NAMED_AXES]]
        return "near " + ", ".join(named + ["..."] * (len(axes) > NAMED_AXES))


@cache
def _derivatives(needs: Needs) -> tuple[Tensor, Tensor, Tensor]:
    """For each derivative in the channels: its channel, its axes padded with −1, and |weight|."""
    rows = [
        (channel, [*axes, *[-1] * (limits.ORDER - len(axes))], abs(weight))
        for channel, operator in enumerate(needs.operators)
        for axes, weight in operator
    ]
    channels, axes, weights = zip(*rows, strict=True)
    return torch.tensor(channels), torch.tensor(axes), torch.tensor(weights, dtype=torch.float64)
