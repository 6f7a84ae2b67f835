"""An eigenvalue problem on a box, as a sum of products of operators in one variable each."""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import torch
from sympy import Expr
from torch import Tensor

from khcli.analysis.eigenproblem import Pencil
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import (
    CACHE,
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
from khcli.problems.symbolic.separable import MOST_PRODUCTS, NotSeparable, separate

FACE_POINTS = 8


@dataclass(frozen=True)
class Products:
    """A = Σ_r Π_i f[i, ·, r] ∂_i^orders[i, r], and B = Π_i mass[i, ·]."""

    factors: Tensor  # [d, Q, R]
    orders: Tensor  # [d, R]
    mass: Tensor  # [d, Q]


def as_products(problem: Problem, pencil: Pencil, x: Tensor) -> Products:
    """On the values x [Q, d]. Raises NotSeparable with the reason."""
    space, (stiffness, *more), (mass, *_) = problem.space, pencil.stiffness, pencil.mass
    if not problem.domain.is_box or problem.domain.regions:
        raise NotSeparable("the domain is no plain box")
    if more or problem.equations[0].needs.order != 2 or list(mass) != [space.jet()]:
        raise NotSeparable("it is not one equation of second order")
    try:
        parts = [
            separate(_expanded(each), space, x) for each in (mass[space.jet()], *stiffness.values())
        ]
    except NotSeparable:
        raise NotSeparable(
            f"a coefficient is no sum of up to {MOST_PRODUCTS:,} products of functions of "
            "one variable"
        ) from None
    if parts[0].shape[2] > 1:
        raise NotSeparable(
            f"the factor of {problem.eigenvalue} is no product of functions of one variable"
        )
    orders = [
        torch.tensor(space.axes[jet], dtype=torch.int64)
        .bincount(minlength=x.shape[1])[:, None]
        .expand(-1, part.shape[2])
        for jet, part in zip(stiffness, parts[1:], strict=True)
    ]
    return Products(torch.cat(parts[1:], 2), torch.cat(orders, 1), parts[0][..., 0].abs())


def end_conditions(problem: Problem) -> Tensor:
    """[d, 2, 2]: the α and β of α u + β ∂u = 0 at each end. Raises NotSeparable."""
    ends = torch.zeros(len(problem.variables), 2, 2, dtype=torch.float64)
    ends[..., 0] = problem.domain.ends.isinf().T
    for name, part in problem.boundary.parts.items():
        terms = problem.conditions[name]
        if not terms or terms[0].paired or part.axis is None:
            continue
        (term,), points = terms, problem.boundary.region([name]).sample(FACE_POINTS, seeded())
        slopes = term.at_constant(points, 0.0)[1]
        slopes = slopes / slopes.norm(dim=0)
        own = [0, 1 + term.needs.first.index(part.axis)] if part.axis in term.needs.first else [0]
        if (
            not torch.allclose(slopes, slopes[:, :1])
            or abs(float(slopes[own, 0].norm()) - 1) > 1e-9
        ):
            raise NotSeparable(f"the condition on {name} varies along it")
        ends[part.axis, part.side, : len(own)] = slopes[own, 0]
    return ends


def obstacle(problem: Problem, pencil: Pencil) -> str | None:
    """Why the problem is not of this kind, if it is not."""
    try:
        as_products(problem, pencil, problem.domain.sample(2, seeded()).x)
        end_conditions(problem)
    except NotSeparable as error:
        return str(error)
    return None


@lru_cache(CACHE)
def _expanded(expression: Expr) -> Expr:
    """With exp, sin and cos of sums, and powers of products, written as products."""
    if len(symbols(expression)) <= 1:
        return expression
    arguments, name = [_expanded(each) for each in expression.args], head(expression)
    terms = _terms(arguments[0])
    if name == "exp" and terms[1:]:
        return multiply(*(call("exp", term) for term in terms))
    if name in ("sin", "cos") and 1 < len(terms) <= math.log2(MOST_PRODUCTS):
        waves = ((call("sin", term), call("cos", term)) for term in terms)
        return reduce(_of_sum, waves)[name == "cos"]
    if name == "Pow" and arguments[0].is_Mul and arguments[1].is_Integer:
        return multiply(*(power(factor, arguments[1]) for factor in arguments[0].args))
    return rebuild(expression, arguments)


def _terms(expression: Expr) -> list[Expr]:
    constant, rest = factors(expression)
    if len(rest) != 1 or not rest[0].is_Add:
        return [scaled(constant, rest)]
    return [multiply(number(constant), term) for part in rest[0].args for term in _terms(part)]


def _of_sum(a: tuple[Expr, Expr], b: tuple[Expr, Expr]) -> tuple[Expr, Expr]:
    """The sine and the cosine of a sum, from those of its two terms."""
    sine = add(multiply(a[0], b[1]), multiply(a[1], b[0]))
    return sine, subtract(multiply(a[1], b[1]), multiply(a[0], b[0]))
