"""A formula as a sum of products of functions of one coordinate each, where it is written so."""

from collections.abc import Iterable
from functools import cache, lru_cache, reduce

import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.jets import Points
from khcli.problems.symbolic.algebra import (
    CACHE,
    ONE,
    ZERO,
    add,
    call,
    factors,
    head,
    multiply,
    number,
    power,
    rebuild,
    scaled,
    subtract,
    symbols,
)
from khcli.problems.symbolic.calculus import Space
from khcli.problems.symbolic.program import Field

MOST_PRODUCTS = 2000


class NotSeparable(ValueError):
    pass


@lru_cache(CACHE)
def expanded(expression: Expr) -> Expr:
    """With functions of several variables written as sums and products, where a rule allows it:

    exp(a + b) = exp a · exp b, and the like for sin and cos, if a and b share no variable;
    (a b)ⁿ = aⁿ bⁿ; and where(s and t, a, b) = [s] [t] a + (1 − [s] [t]) b.
    """
    if len(symbols(expression)) <= 1:
        return expression
    arguments, name = [expanded(each) for each in expression.args], head(expression)
    if name in ("exp", "sin", "cos"):
        parts = [add(*each) for each in apart(terms_of(expression.args[0]))]
        if parts[1:] and name == "exp":
            return multiply(*(call("exp", part) for part in parts))
        if parts[1:]:
            return _sine_and_cosine(parts)[name == "cos"]
    if name == "Pow" and arguments[0].is_Mul and arguments[1].is_Integer:
        return multiply(*(power(factor, arguments[1]) for factor in arguments[0].args))
    if name == "where":
        test, yes, no = arguments
        holds = multiply(*(call("where", each, ONE, ZERO) for each in factors(test)[1]))
        return add(multiply(holds, yes), multiply(subtract(ONE, holds), no))
    is_arithmetic = expression.is_Add or expression.is_Mul or is_whole_power(expression)
    return rebuild(expression, arguments) if is_arithmetic else expression


def is_whole_power(expression: Expr) -> bool:
    """Whether it is a power that may as well be multiplied out."""
    return expression.is_Pow and expression.exp.is_Integer and 1 <= expression.exp <= 8


def terms_of(expression: Expr) -> list[Expr]:
    """The terms of a sum, also of one in brackets that has a constant factor."""
    constant, rest = factors(expression)
    if len(rest) != 1 or not rest[0].is_Add:
        return [scaled(constant, rest)]
    return [multiply(number(constant), term) for part in rest[0].args for term in terms_of(part)]


def apart(parts: Iterable[Expr]) -> list[list[Expr]]:
    """In as many groups as share no variable with each other. Constants join the first."""
    groups: dict[frozenset[Symbol], list[Expr]] = {}
    for part in parts:
        meeting = [used for used in groups if used & symbols(part) or not used]
        joined = [each for used in meeting for each in groups.pop(used)]
        groups[symbols(part).union(*meeting)] = [*joined, part]
    constants = groups.pop(frozenset(), [])
    first, *others = groups.values() or [[]]
    return [constants + first, *others]


def _sine_and_cosine(terms: list[Expr]) -> tuple[Expr, Expr]:
    """Of a sum, from those of its two halves."""
    if len(terms) == 1:
        return call("sin", terms[0]), call("cos", terms[0])
    half = len(terms) // 2
    a, b = _sine_and_cosine(terms[:half]), _sine_and_cosine(terms[half:])
    sine = add(multiply(a[0], b[1]), multiply(a[1], b[0]))
    return sine, subtract(multiply(a[1], b[1]), multiply(a[0], b[0]))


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
        if is_whole_power(part):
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
