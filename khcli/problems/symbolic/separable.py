"""A formula as a sum of products of functions of one coordinate each, where it is written so."""

from functools import cache, reduce

import torch
from sympy import Expr
from torch import Tensor

from khcli.jets import Points
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.symbolic.calculus import Space
from khcli.problems.symbolic.program import Field

MOST_PRODUCTS = 2000


class NotSeparable(ValueError):
    pass


def separate(expression: Expr, space: Space, x: Tensor) -> Tensor:
    """f [d, Q, R] on the values x [Q, d] of each coordinate: expression = Σ_r Π_i f[i, ·, r]."""

    @cache
    def visit(part: Expr) -> Tensor:
        used = symbols(part)
        if len(used) <= 1:
            factors = torch.ones_like(x.T)
            axis = space.coordinates.index(*used) if used else 0
            factors[axis] = Field([part], space)(Points(x))[0]
            return factors[..., None]
        if part.is_Add:
            return _bounded(torch.cat([visit(term) for term in part.args], 2))
        if part.is_Mul:
            return reduce(_times, map(visit, part.args))
        if part.is_Pow and part.exp.is_Number and float(part.exp) in range(1, 9):
            return reduce(_times, [visit(part.base)] * int(part.exp))
        raise NotSeparable

    return visit(expression)


def _times(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[2] * b.shape[2] > MOST_PRODUCTS:
        raise NotSeparable
    return (a[..., None] * b[..., None, :]).flatten(2)


def _bounded(factors: Tensor) -> Tensor:
    if factors.shape[2] > MOST_PRODUCTS:
        raise NotSeparable
    return factors
