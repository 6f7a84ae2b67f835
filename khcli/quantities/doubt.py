"""How wrong a solution and its derivatives may be at a point.

Some methods give a *twin*: the solution with its estimated error added, sign and all. Of the
others only the error's mean size ε is known. Its derivatives then follow from the residual r: an
error that leaves r in a term a ∂ⁿu has the wavenumber k = (r / aε)^(1/n), and slopes of about kε.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from khcli.jets import Needs, Points
from khcli.models.narrow import Narrow
from khcli.models.solution import Solution
from khcli.problems.domains.sources import TESTING, generator, sobol
from khcli.problems.problem import Problem

POINTS, MOST_NUMBERS = 2**11, 2**17  # to measure sizes on, and their coordinates
UNCANCELLED = 0.7  # of a twin's difference: the true error need not cancel where that does
SAFETY = 2.0  # an estimate of ε is only that good
STEEPER = 2.0  # each derivative of an error gathers at the boundary, by so much
AT_A_POINT = 3.0  # times its mean size, that an error has at its worse points


@dataclass
class Doubt:
    """`relative` has the estimated relative L2 error of each real field."""

    problem: Problem
    solution: Solution
    relative: Sequence[float]
    twin: Solution | None = None

    def signed(self, x: Tensor, needs: Needs, jet: Tensor) -> Tensor:
        """The twin's difference from the jet [F·C, N]."""
        assert self.twin
        return jet.where(is_far(self.solution, x), self.twin.jet(x, needs) - jet)

    def sizes(self, x: Tensor, needs: Needs, jet: Tensor) -> Tensor:
        """What each entry of the jet [F·C, N] may be off by, where there is no twin."""
        relative = SAFETY * x.new_tensor(self.relative)[:, None, None]
        growth = _growth(needs, STEEPER * self._wavenumbers)
        size, own = self._norms[:, None, None], jet.view(len(relative), needs.channels, -1).abs()
        if self.problem.domain.unbounded:  # an error cannot keep its size over all space
            size = (size * ((x >= self._box[0]) & (x <= self._box[1])).all(1)).maximum(own[:, :1])
        sizes = (relative * size * growth[:, None]).expand_as(own).flatten(0, 1)
        return sizes.maximum(jet.abs() * is_far(self.solution, x))

    def usual(self, needs: Needs) -> Tensor:
        """[F·C, 1]: a size that each channel has somewhere, even if it vanishes where it is wanted.

        Over all space there is none.
        """
        domain = self.problem.domain
        slowest = _growth(needs, 1 / (domain.upper - domain.lower)) * (not domain.unbounded)
        return (self._values.std(1)[:, None] * slowest).view(-1, 1).nan_to_num(0.0)

    @cached_property
    def _values(self) -> Tensor:
        return self.solution.jet(self._points, Needs())

    @cached_property
    def _box(self) -> Tensor:
        """[2, d]: where the estimate holds."""
        domain = self.problem.domain
        if domain.unbounded and domain.focus is not None:
            return domain.focus
        return frame(self.problem, self.solution)

    @cached_property
    def _points(self) -> Tensor:
        problem, source = self.problem, sobol(generator(TESTING, 6))
        n = max(min(POINTS, MOST_NUMBERS // len(problem.variables)), 16)
        if not problem.domain.unbounded:
            return problem.domain.sample(n, source).x
        x = self._box[0].lerp(self._box[1], source(n, len(problem.variables)))
        seen = problem.domain.contains(x) & ~is_far(self.solution, x)
        return x[seen] if seen.any() else self._box.mean(0)[None]

    @cached_property
    def _norms(self) -> Tensor:
        squares = self._values.square().mean(1)
        if self.problem.complex:
            squares = squares.view(-1, 2).sum(1).repeat_interleave(2)
        return squares.sqrt()

    @cached_property
    def _wavenumbers(self) -> Tensor:
        """[d]: of the error, were it to vary along one axis alone."""
        x, ends = self._points, frame(self.problem, self.solution)
        errors, found = self._norms * x.new_tensor(self.relative), math.pi / (ends[1] - ends[0])
        for term in self.problem.equations:
            r, slopes = term.bind(Points(x))(self.solution.jet(x, term.needs))
            gains = errors @ slopes.square().nanmean(1).sqrt().view(len(errors), -1)
            ratios = (r.square().nanmean().sqrt() / gains).tolist()
            least: dict[int, float] = {}
            for operator, ratio in zip(term.needs.operators[1:], ratios[1:], strict=True):
                for axes, w in operator if math.isfinite(ratio) else ():
                    if len(set(axes)) == 1:
                        k = (ratio / abs(w)) ** (1 / len(axes))
                        least[axes[0]] = min(least.get(axes[0], math.inf), k)
            found[list(least)] = found[list(least)].maximum(x.new_tensor(list(least.values())))
        return found


def _growth(needs: Needs, k: Tensor) -> Tensor:
    """[C]: the size of each channel, for a wave of size 1 and wavenumbers k [d]."""
    numbers = k.tolist()
    sizes = (
        [abs(w) * math.prod(numbers[i] for i in axes) for axes, w in each]
        for each in needs.operators
    )
    return k.new_tensor(list(map(sum, sizes)))


def frame(problem: Problem, solution: Solution) -> Tensor:
    """[2, d]: the ranges, with the end of what the run has looked at for an infinite one."""
    ends, network = problem.domain.ends, solution.network
    own: Sequence[Sequence[float]] = network.blueprint.lower, network.blueprint.upper
    if isinstance(network, Narrow) and network.form.view:
        own = network.form.view[:2]
    if seen := network.blueprint.options.get("seen"):
        own = (np.array(seen) * solution.radius + solution.center).tolist()
    return ends.where(ends.isfinite(), ends.new_tensor(own))


def is_far(solution: Solution, x: Tensor) -> Tensor:
    """bool [N]."""
    center, radius = x.new_tensor([solution.center, solution.radius])
    return solution.network.is_far((x - center) / radius)
