"""A problem as products of functions of one coordinate, which is what a tensor network needs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.problems.domains.sources import SURVEY, generator, uniform
from khcli.problems.problem import Problem
from khcli.problems.symbolic.separable import NotSeparable, separate

BOUNDARY_SAMPLES = 64  # on which each condition is checked to say u = 0
ZERO = 1e-10  # a boundary value under this share of the size of u


@dataclass(frozen=True)
class Separated:
    """L u = f as Σ_i (a_i ∂_i² + b_i ∂_i + c/d) u = Σ_r Π_i f_ir, on Q Gauss nodes.

    nodes: [Q] in [-1, 1]; weights: [Q], of sum 1; operator: [3, d], in s; source: [d, Q, R]
    """

    nodes: Tensor
    weights: Tensor
    operator: Tensor
    source: Tensor


def separated(problem: Problem, count: int) -> Separated:
    """The problem in that form, or the reason why a tensor network cannot take it."""
    equation, *conditions = problem.terms
    domain, d = problem.domain, len(problem.variables)
    half, needs = (domain.upper - domain.lower) / 2, equation.needs
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(count))
    x = domain.lower + half * (nodes[:, None] + 1)

    def refuse(what: str) -> InputError:
        return InputError(f"model=tnn needs {what}, and {problem.name} has none: use model=khorder")

    if equation.constant is None or not all(partial.is_Number for partial in equation.partials):
        raise refuse("a linear equation with constant coefficients")
    if needs.higher:
        raise refuse("an equation of at most the second order")
    if equation.kind != "equation" or any(i != j for form in needs.second for i, j, _ in form):
        raise refuse("an equation without mixed derivatives")
    try:
        source = separate(equation.constant, equation.space, x)
    except NotSeparable:
        raise refuse("a source that is a sum of products of one-variable functions") from None
    source[0] *= -1

    value, first, second = needs.coefficients(x.new_tensor(list(map(float, equation.partials))), d)
    operator = torch.stack([value.expand(d) / d, first / half, second.diagonal() / half**2])

    size = source.abs().amax(1).prod(0).sum() / operator.abs().sum()
    closed = domain.is_box and abs(sum(term.share for term in conditions) - 1) < 1e-6
    for term in conditions:
        points = term.sample(BOUNDARY_SAMPLES, uniform(generator(SURVEY)))
        r, slope = term.at_constant(points, 0.0)
        given = term.kind == "boundary" and not term.needs.order
        closed = closed and given and bool((r / slope[0]).abs().max() <= ZERO * size)
    if not closed:
        raise refuse("a box with u = 0 on its whole boundary")
    return Separated(nodes, weights / 2, operator, source)
