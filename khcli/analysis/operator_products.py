"""An eigenvalue problem on a box, as a sum of products of operators in one variable each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.analysis.eigenproblem import Pencil
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.symbolic.separable import MOST_PRODUCTS, NotSeparable, expanded, separate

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
            separate(expanded(each), space, x) for each in (mass[space.jet()], *stiffness.values())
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
