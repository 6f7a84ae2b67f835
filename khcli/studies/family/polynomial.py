"""Least squares on a set of Legendre products that grows toward what the residual asks for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.models.family import legendre_products

SAMPLES_PER_TERM = 2.5
MOST_TERMS = 2500
PASSES = 4  # of dropping terms and adding others
DROPPED = 0.15  # of the terms, in each pass
RIDGE = 1e-12
CANDIDATES = 4000
HIGHEST_DEGREE = 200


@dataclass(frozen=True)
class Polynomial:
    degrees: Tensor  # [T, P]; the first are the constant and the P linear terms
    coefficients: Tensor  # [T, R]

    def __call__(self, a: Tensor) -> Tensor:
        return products(a, self.degrees) @ self.coefficients

    def without_terms_below(self, size: float) -> "Polynomial":
        """Less its smallest terms, as far as they add up to this."""
        squares, order = self.coefficients.square().sum(1).sort()
        kept = torch.ones_like(order, dtype=torch.bool)
        kept[order[squares.cumsum(0) < size**2]], kept[0] = False, True
        return Polynomial(self.degrees[kept], self.coefficients[kept])


def products(a: Tensor, degrees: Tensor) -> Tensor:
    return legendre_products(
        a, degrees, degrees.amax(0).tolist() if len(degrees) else [0] * a.shape[1]
    )


def linear_terms(count: int) -> Tensor:
    return torch.cat([torch.zeros(1, count), torch.eye(count)]).long()


def fit(a: Tensor, weights: Tensor, values: Tensor, degrees: Tensor) -> tuple[Polynomial, Tensor]:
    """To values [N, R] at a [N, P], with weights [N] on the squares, starting from these terms.

    Also gives the weighted residuals [N, R] that each sample would have if it were left out.
    """
    root, fixed = weights.sqrt()[:, None], 1 + a.shape[1]
    most, values = min(int(len(a) / SAMPLES_PER_TERM), MOST_TERMS), root * values
    degrees = degrees[: max(most, fixed)]
    growth = max(most / len(degrees), 1) ** (1 / PASSES)

    def solved(matrix: Tensor) -> tuple[Tensor, Tensor]:
        gram = matrix.T @ matrix
        gram.diagonal().mul_(1 + RIDGE)
        factor = torch.linalg.cholesky(gram)
        return torch.cholesky_solve(matrix.T @ values, factor), factor

    matrix, wanted = root * products(a, degrees), float(len(degrees))
    coefficients, factor = solved(matrix)
    for _ in range(PASSES):
        sizes, wanted = coefficients.norm(dim=1), wanted * growth
        new = _candidates(degrees, sizes)
        columns = root * products(a, new)
        gains = (columns.T @ (values - matrix @ coefficients)).norm(dim=1) / columns.norm(dim=0)
        sizes[:fixed] = torch.inf
        count = max(len(degrees) - int(DROPPED * len(degrees)), fixed)
        kept = sizes.argsort(descending=True, stable=True)[:count].sort().values
        added = gains.argsort(descending=True, stable=True)[: max(round(wanted) - count, 0)]
        degrees = torch.cat([degrees[kept], new[added]])
        matrix = torch.cat([matrix[:, kept], columns[:, added]], 1)
        coefficients, factor = solved(matrix)
    leverages = torch.linalg.solve_triangular(factor, matrix.T, upper=False).square().sum(0)
    left_out = (values - matrix @ coefficients) / (1 - leverages[:, None]) / weights.mean().sqrt()
    return Polynomial(degrees, coefficients), left_out


def _candidates(degrees: Tensor, sizes: Tensor) -> Tensor:
    """New terms, one or two degrees above a large one. Two, since a function may be even."""
    count = degrees.shape[1]
    influence = (sizes.square() @ (degrees > 0).double()).sqrt()
    influence = 0.01 + influence / influence.max().clamp(min=1e-300)
    promise = sizes[:, None] * torch.cat([influence, influence**2 / 4])
    order = promise.flatten().argsort(descending=True, stable=True)[: 8 * CANDIDATES]
    raised = degrees[order // (2 * count)]
    raised[torch.arange(len(order)), order % count] += 1 + order % (2 * count) // count
    known = set(map(tuple, degrees.tolist()))
    new = [each for each in dict.fromkeys(map(tuple, raised.tolist())) if each not in known]
    return (
        torch.tensor([each for each in new if max(each) <= HIGHEST_DEGREE][:CANDIDATES])
        .view(-1, count)
        .long()
    )
