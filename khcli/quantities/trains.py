"""Integrals of a tensor train over a box or its face, one axis after another, and so with no
sampling. The integrand must be a polynomial in the fields and their derivatives, whose coefficients
are sums of products of functions of one variable.
"""

from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from sympy import Expr, Symbol
from torch import Tensor

from khcli.models.solution import Solution
from khcli.models.tensor_train import TensorTrain
from khcli.problems.symbolic.algebra import ONE, ZERO, add, multiply, symbols
from khcli.problems.symbolic.calculus import Space
from khcli.problems.symbolic.separable import NotSeparable, expanded, is_whole_power, separate

MOST_MONOMIALS, MOST_NUMBERS = 2000, 2**24  # in the integrand, and in flight along one axis
SPARE_NODES = 24  # on each piece, beyond those that the fields need: for the coefficients

TABLES = 512  # of factors at their nodes, that are kept

Polynomial = dict[tuple[Symbol, ...], Expr]
"""The coefficient of each product of derivatives."""


class Span(NamedTuple):
    """The range of the axis at a place of the train, and the nodes on each of its pieces."""

    place: int
    low: float
    high: float
    nodes: int


def polynomial(expression: Expr, space: Space) -> Polynomial:
    """Raises NotSeparable if it is none."""
    if not space.unknowns(expression):
        if not symbols(expression) <= set(space.coordinates):
            raise NotSeparable
        return {(): expression}
    if expression.is_Symbol:
        return {(expression,): ONE}
    if is_whole_power(expression):
        return reduce(_times, [polynomial(expression.base, space)] * int(expression.exp))
    if not (expression.is_Add or expression.is_Mul):
        raise NotSeparable
    parts = [polynomial(each, space) for each in expression.args]
    if expression.is_Mul:
        return reduce(_times, parts)
    return _collected([pair for part in parts for pair in part.items()])


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > MOST_MONOMIALS:
        raise NotSeparable
    return _collected([(m + n, multiply(a[m], b[n])) for m in a for n in b])


def _collected(terms: list[tuple[tuple[Symbol, ...], Expr]]) -> Polynomial:
    found: Polynomial = {}
    for jets, coefficient in terms:
        key = tuple(sorted(jets, key=str))
        found[key] = add(found.get(key, ZERO), coefficient)
    return found


class Integrals:
    """Those of one solution. Its factors are tabulated once for each range and rule."""

    def __init__(self, solution: Solution, space: Space) -> None:
        assert isinstance(solution.network, TensorTrain)
        self.solution, self.train, self.space = solution, solution.network, space
        self._rule, self._matrices = cache(self._find_rule), lru_cache(TABLES)(self._tabulate)

    def __call__(self, terms: Polynomial, box: Tensor, fine: bool = True) -> float:
        """Over the box [2, d], which holds a variable at a value where its two ends are equal."""
        train, space, ends = self.train, self.space, box.T.tolist()
        degree, spare = max(map(len, terms)), SPARE_NODES * (1 + fine)
        spans = [
            Span(
                k, ends[axis][0], ends[axis][1], degree * max(train.pieces[k].degrees) // 2 + spare
            )
            for k, axis in enumerate(train.order)
        ]
        counts = [self._rule(span).shape[1] for span in spans]
        x, weights = table = box.new_zeros(2, max(counts), len(spans))  # unused nodes weigh nothing
        x[:] = box.mean(0)
        for span, axis, count in zip(spans, train.order, counts, strict=True):
            table[:, :count, axis] = self._rule(span)
        total = 0.0
        for jets, coefficient in terms.items():
            factors = separate(expanded(coefficient), space, x) * weights.T[..., None]
            if factors[0].numel() * train.rank ** len(jets) > MOST_NUMBERS:
                raise NotSeparable
            # An axis for the products of the coefficient, and one for the rank of each derivative.
            state = x.new_ones(factors.shape[2])
            for jet in jets:
                state = state[..., None] * torch.eye(self.solution.fields)[space.field_of[jet]]
            for span, axis, count in zip(spans, train.order, counts, strict=True):
                state = factors[axis, :count].view(count, -1, *[1] * len(jets)) * state
                for jet in jets:
                    matrices, state = (
                        self._matrices(span, space.axes[jet].count(axis)),
                        state.movedim(2, -1),
                    )
                    state = (state.flatten(1, -2) @ matrices).view(*state.shape[:-1], -1)
                state = state.sum(0)
            total += float(state.sum())
        return total

    def _find_rule(self, span: Span) -> Tensor:
        """[2, Q]: Gauss's nodes and weights on the pieces of an axis."""
        if span.low == span.high:
            return torch.tensor([[span.low], [1.0]], dtype=torch.float64)
        axis, breaks = self.train.order[span.place], self.train.pieces[span.place].breaks
        breaks = self.solution.center[axis] + self.solution.radius[axis] * breaks
        breaks, (nodes, shares) = np.unique(breaks.clip(span.low, span.high)), _gauss(span.nodes)
        half = np.diff(breaks)[:, None] / 2
        rule = np.array([breaks[:-1, None] + half * (nodes + 1), half * shares])
        return torch.from_numpy(rule).flatten(1)

    def _tabulate(self, span: Span, order: int) -> Tensor:
        """[Q, r, r′]: a derivative of the factor at one place."""
        axis = self.train.order[span.place]
        center, radius = self.solution.center[axis], self.solution.radius[axis]
        functions = self.train.functions(span.place, (self._rule(span)[0] - center) / radius, order)
        return torch.einsum("qn,anb->qab", functions / radius**order, self.train.core(span.place))


_gauss = cache(legendre.leggauss)
