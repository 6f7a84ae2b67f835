"""What must hold on a set of points, as residuals of the fields' partial derivatives.

With S sides (two for pairs of points), F fields and D derivatives, a law takes jets [S, F, D, N]
and gives R residuals [R, N] with their slopes [R, S, F, D, N or 1].
"""

import copy
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.models.piecewise import Derivative, derivatives_of
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.terms import Term


class Law(ABC):
    derivatives: Sequence[Derivative]
    linear: bool = True
    terms: Sequence[Term] = ()  # of the problem, one for each residual

    @abstractmethod
    def __call__(self, jets: Tensor) -> tuple[Tensor, Tensor]: ...

    def restated(self, problem: Problem) -> "Law":
        """A law that has no terms, for the same problem with other constants."""
        return copy.copy(self)


def derivatives_in(terms: Sequence[Term], d: int) -> tuple[Derivative, ...]:
    """The value, and the derivatives that occur in these terms.

    `Term.needs` also has the first derivatives that a network's chain rule wants.
    """
    found = [(0,) * d]
    for term in terms:
        own, weights = derivatives_of(term.needs, d)
        present = symbols(term.expression)
        used = torch.tensor([each in present for each in term.channels]).view(-1, len(weights))
        found += compress(own, weights[used.any(0)].any(0).tolist())
    return tuple(dict.fromkeys(found))


class Terms(Law):
    """Terms of the problem that hold on the same points. The residuals of two sides are added."""

    def __init__(
        self, terms: Sequence[Term], derivatives: Sequence[Derivative], sides: Sequence[Points]
    ) -> None:
        self.terms, self.derivatives = terms, derivatives
        self.linear = all(term.linear for term in terms)
        self._residuals = [[term.bind(points) for points in sides] for term in terms]
        self._channels = []  # [C, D] for each term
        for term in terms:
            own, weights = derivatives_of(term.needs, len(derivatives[0]))
            same = [[a == b for b in derivatives] for a in own]
            self._channels.append(weights @ weights.new_tensor(same))

    def __call__(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        r = jets.new_zeros(len(self.terms), jets.shape[-1])
        slopes = jets.new_empty(len(self.terms), *jets.shape)
        for k, (channels, sides) in enumerate(zip(self._channels, self._residuals, strict=True)):
            for side, residual in enumerate(sides):
                value, slope = residual((channels @ jets[side]).flatten(0, 1))
                r[k] += value
                slope = slope.nan_to_num(0.0, 0.0, 0.0).unflatten(0, (-1, len(channels)))
                slopes[k, side] = channels.T @ slope
        return r, slopes


def coefficients(problem: Problem, x: Tensor, rest: Tensor) -> dict[Derivative, Tensor]:
    """Those of any derivative, [equations · fields, N], with the fields at the constants `rest`."""
    derivatives = derivatives_in(problem.equations, x.shape[1])
    jets = x.new_zeros(1, len(rest), len(derivatives), len(x))
    jets[0, :, 0] = rest[:, None]
    slopes = Terms(problem.equations, derivatives, [Points(x)])(jets)[1].flatten(0, 2)
    return defaultdict(lambda: 0 * slopes[:, 0], zip(derivatives, slopes.unbind(1), strict=True))


class Continuity(Law):
    """Across a face, each field matches in the derivatives below its order along that axis.

    With one side, it matches `given` [F, D, N]: what an earlier window of time ended with.
    """

    def __init__(self, problem: Problem, axis: int, sides: int) -> None:
        orders, d = [own[axis] for own in problem.orders], len(problem.variables)
        self.derivatives = [tuple(n * (i == axis) for i in range(d)) for n in range(max(orders))]
        matched = [(field, n) for field, order in enumerate(orders) for n in range(order)]
        self.slopes = torch.zeros(len(matched), sides, len(orders), max(orders), 1).double()
        for row, (field, n) in enumerate(matched):
            self.slopes[row, :, field, n, 0] = torch.tensor([1.0, -1.0][:sides])
        self.given: Tensor | float = 0.0

    def __call__(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        return (self.slopes * (jets - self.given)).sum((1, 2, 3)), self.slopes
