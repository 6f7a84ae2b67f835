"""The tensor network's own loss: ‖Lu − f‖² exactly, from one-dimensional Gauss quadratures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.jets import Points
from khcli.models.tnn import Tnn
from khcli.problems.problem import Problem
from khcli.problems.separable import NotSeparable, separate
from khcli.training.objective import Batch, Objective, Part
from khcli.training.samplers import SURVEY, generator, uniform

# On the unit diagonal of the system for c. It is part of the loss, or c would grow until the
# loss's three terms cancelled in rounding.
RIDGE = 1e-13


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
        points = term.sample(64, uniform(generator(SURVEY)))
        r, slope = term.at_constant(points, 0.0)
        given = term.kind == "boundary" and not term.needs.order
        closed = closed and given and bool((r / slope[0]).abs().max() <= 1e-10 * size)
    if not closed:
        raise refuse("a box with u = 0 on its whole boundary")
    return Separated(nodes, weights / 2, operator, source)


class QuadratureObjective(Objective):
    """For given factors φ the best c solves a small linear system, so only φ is trained.

    At that c the loss is stationary in it, and the gradient can treat c as a constant.
    """

    @cached_property
    def form(self) -> Separated:
        return separated(self.problem, self.counts[0])

    def draw(self, *step: int) -> Batch:
        term = self.problem.terms[0]
        nowhere = Points(torch.zeros(0, len(self.problem.variables), dtype=torch.float64))
        return [Part(term, nowhere, term.bind(nowhere), 1 / self.scales[0], 1.0)]

    def backward(self, part: Part, weight: float) -> Tensor:
        loss = self._loss() * part.unit**2
        (weight / self.team.size * loss).backward()
        return loss.detach().abs() / self.team.size

    @torch.no_grad()
    def settle(self) -> None:
        self._loss()

    def _loss(self) -> Tensor:
        """Sets c, and returns the mean of (Lu − f)² over the box."""
        network, form = self.solution.network, self.form
        assert isinstance(network, Tnn)
        root = form.weights.sqrt()[:, None].to(network.like)
        jets = root * network.factors(form.nodes[:, None].expand(-1, len(form.source)).to(root))
        phi, f = jets[0], root * form.source.to(root)
        l_phi = self.solution.scale * (form.operator.to(root)[..., None, None] * jets).sum(0)

        # Products over the coordinates so far, in which L has acted on neither side, the left,
        # or both. Its acting on the right alone is the transpose.
        neither, left, both = 1.0, 0.0, 0.0
        plain, acted = 1.0, 0.0  # the same against the source
        for m, k, q, g, h in zip(
            phi.mT @ phi, l_phi.mT @ phi, l_phi.mT @ l_phi, phi.mT @ f, l_phi.mT @ f, strict=True
        ):
            cross = left * k.T
            both = both * m + neither * q + cross + cross.T
            neither, left = neither * m, left * m + neither * k
            plain, acted = plain * g, acted * g + plain * h
        gram, load = torch.as_tensor(both), torch.as_tensor(acted).sum(1)
        with torch.no_grad():
            unit = gram.diagonal().rsqrt()
            system = unit[:, None] * gram * unit + RIDGE * torch.diag(torch.ones_like(unit))
            c = unit * torch.linalg.solve_ex(system, unit * load).result
            network.c.copy_(c)
        penalty = RIDGE * c**2 @ gram.diagonal()
        return c @ gram @ c - 2 * c @ load + (f.mT @ f).prod(0).sum() + penalty
