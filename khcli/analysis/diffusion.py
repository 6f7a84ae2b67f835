"""A scalar equation of second order, read as a diffusion: u_τ = Σ a_ij u_ij + Σ b_i u_i + c u + f.

τ is the time since the given values, so it runs backwards from a final value. A steady equation
has 0 on the left. Only the entries of a that occur are kept, so the cost is linear in d.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from sympy import Expr
from torch import Tensor

from khcli.jets import Points
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import (
    ZERO,
    add,
    call,
    divide,
    head,
    multiply,
    negative,
    number,
    substitute,
    symbols,
)
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.symbolic.program import Field

NEAR_END = 1e-6  # of the window: how near to an end its diffusion is probed
PROBED_ALONE = 20  # up to so many half lines are probed one by one, and more all at once


@dataclass(frozen=True)
class Coefficients:
    """At N points, for the s space variables."""

    residual: Tensor  # [N]: the right side less the left
    factor: Tensor  # [N]: what the equation was multiplied by, to take this form
    growth: Tensor  # [N]: c
    drift: Tensor  # [s, N]: b
    diagonal: Tensor  # [s, N]: a_ii
    mixed: Tensor  # [M, N]: a_ij = a_ji, for each of `Diffusion.mixed`


class Diffusion:
    """given:   the term with the initial or final value, or None if the problem is steady
    forward: whether that is an initial value
    mixed:   [2, M]: the pairs of space variables that have a mixed derivative
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.term, self.time = problem, problem.equations[0], problem.time
        self.spatial = torch.tensor(problem.domain.spatial)
        self.given = next((term for term in problem.terms if term.kind == "initial"), None)
        self.forward = self.time is None or bool(problem.conditions[problem.ends_of_time[0]])
        needs, place = self.term.needs, {axis: k for k, axis in enumerate(problem.domain.spatial)}
        first = [(1 + k, place[axis]) for k, axis in enumerate(needs.first) if axis in place]
        self._first = torch.tensor(first, dtype=torch.int64).view(-1, 2).T
        self._rate = None if self.time is None else 1 + needs.first.index(self.time)
        entries = [
            (1 + len(needs.first) + k, place[i], place[j], weight)
            for k, form in enumerate(needs.second)
            for i, j, weight in form
        ]
        table = torch.tensor(entries, dtype=torch.float64).view(-1, 4)
        on_diagonal = table[:, 1] == table[:, 2]
        self._diagonal, self._mixed = table[on_diagonal], table[~on_diagonal]
        self.mixed = self._mixed[:, 1:3].long().T

    def at(self, x: Tensor, jet: Tensor | None = None) -> Coefficients:
        """Linearised about the jet [C, N] of the equation's channels; by default about zero."""
        if jet is None:
            jet = x.new_zeros(self.term.needs.channels, len(x))
        residual, slope = self.term.bind(Points(x))(jet)
        slope = slope.expand_as(jet)
        diagonal = x.new_zeros(len(self.spatial), len(x))
        entries = slope[self._diagonal[:, 0].long()] * self._diagonal[:, 3:]
        diagonal.index_add_(0, self._diagonal[:, 1].long(), entries)
        mixed = slope[self._mixed[:, 0].long()] * self._mixed[:, 3:] / 2
        if self._rate is None:
            factor = torch.where(diagonal.sum(0) < 0, -1.0, 1.0).double()
        else:
            factor = (-1 if self.forward else 1) / slope[self._rate]
        parts = residual, torch.ones_like(factor), slope[0], self.gradient(slope), diagonal, mixed
        return Coefficients(*(factor * part for part in parts))

    def gradient(self, jet: Tensor) -> Tensor:
        """The first derivatives in space [s, N] among the channels [C, N]; zero if not there."""
        found = jet.new_zeros(len(self.spatial), jet.shape[1])
        found[self._first[1]] = jet[self._first[0]]
        return found

    def times(self, a: Coefficients, vectors: Tensor) -> Tensor:
        """a · vectors, for vectors [s, N]."""
        (i, j), product = self.mixed, a.diagonal * vectors
        return product.index_add_(0, i, a.mixed * vectors[j]).index_add_(0, j, a.mixed * vectors[i])

    def time_at(self, elapsed: Tensor | float) -> Tensor:
        """The time at which τ is this share of the whole range."""
        first, last = self.problem.domain.ends[:, self.time]
        return torch.lerp(first, last, elapsed if self.forward else 1 - elapsed)

    @cached_property
    def moves_with_solution(self) -> bool:
        """Whether the drift or the diffusion depends on u."""
        unknown = frozenset(self.term.channels)
        return any(not unknown.isdisjoint(symbols(part)) for part in self.term.partials[1:])

    @cached_property
    def divergence(self) -> Field:
        """Σ_j ∂_j a_ij [s, N], before `factor`. What depends on u is left out."""
        term, space, unknown = self.term, self.problem.space, frozenset(self.term.channels)
        parts: dict[int, list[Expr]] = {axis: [] for axis in space.spatial}
        for form, a in zip(
            term.needs.second, term.partials[1 + len(term.needs.first) :], strict=True
        ):
            for i, j, weight in form if unknown.isdisjoint(symbols(a)) else ():
                for row, by in ((i, j), (j, i)):
                    slope = derivative(a, space.coordinates[by])
                    parts[row].append(multiply(number(weight / 2), slope))
        return Field([add(*each) for each in parts.values()], space)

    @cached_property
    def data(self) -> Expr:
        """The initial or final value; for a steady problem, the source up to its sign."""
        if self.given is None:
            return substitute(self.term.expression, dict.fromkeys(self.term.channels, ZERO))
        return negative(divide(self.given.constant, self.given.partials[0]))

    @cached_property
    def log_size(self) -> Field:
        """log |data|, which does not underflow for a product of many factors."""
        return Field([log_of_size(self.data)], self.problem.space)

    @cached_property
    def origins(self) -> Tensor:
        """[s]: the finite end of each half line on which the motion is geometric, as that of a
        price is, so that no path reaches the end. NaN for the other variables."""
        domain = self.problem.domain
        ends, width = domain.ends[:, self.spatial], domain.width
        half = ends.isfinite().sum(0) == 1
        origin = torch.where(half, ends.nan_to_num(posinf=0, neginf=0).sum(0), torch.nan)
        if not half.any():
            return origin
        inward = torch.where(ends[0].isfinite(), width, -width)
        distance = inward[:, None] * inward.new_tensor([NEAR_END, NEAR_END**0.5])
        x = torch.lerp(domain.lower, domain.upper, 0.6).repeat(2, 1)
        x[:, self.spatial[half]] = (origin[:, None] + distance)[half].T
        geometric = _is_geometric(self.at(x), distance)
        if 1 < half.sum() <= PROBED_ALONE:
            for k in half.nonzero()[:, 0]:
                alone = torch.lerp(domain.lower, domain.upper, 0.6).repeat(2, 1)
                alone[:, self.spatial[k]] = origin[k] + distance[k]
                geometric[k] = _is_geometric(self.at(alone), distance)[k]
        return origin.masked_fill(~geometric, torch.nan)


def _is_geometric(a: Coefficients, distance: Tensor) -> Tensor:
    """[s]: whether a / x² and b / x stay bounded from the second probe to the nearer first."""
    rates = a.diagonal.abs() / distance**2 + a.drift.abs() / distance.abs()
    return (rates[:, 0] <= 10 * rates[:, 1]) & (rates[:, 1] > 0)


def log_of_size(expression: Expr) -> Expr:
    if expression.is_Mul:
        return add(*map(log_of_size, expression.args))
    if expression.is_Pow and expression.exp.is_Number:
        return multiply(expression.exp, log_of_size(expression.base))
    if head(expression) == "exp":
        return expression.args[0]
    return number(-1e300) if expression.is_zero else call("log", call("abs", expression))
