"""A family's mean and spread, for parameters that are independent and uniform in their ranges.

Its polynomials are orthonormal, so these are sums over their coefficients, with no sampling.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from khcli.models.family import Family
from khcli.models.solution import Solution
from khcli.problems.domains.sources import TESTING, generator, sobol
from khcli.problems.problem import Problem

POINTS = 2**13  # over which variances are averaged
TILE = 2**10


class Moments(NamedTuple):
    mean: Tensor  # [F, N]
    variance: Tensor  # [F, N]
    alone: Tensor  # [P, F, N]: the variance that each parameter causes by itself
    in_all: Tensor  # [P, F, N]: with what it causes together with others


def moments(solution: Solution, x: Tensor) -> Moments:
    """At points [N, d] of the variables without the parameters."""
    family, d = solution.network, x.shape[1]
    assert isinstance(family, Family)
    involved = (family.degrees > 0).T
    masks = torch.cat([involved.any(0)[None], involved & (involved.sum(0) == 1), involved]).double()
    means, sums = [], []
    for s in ((x - x.new_tensor(solution.center[:d])) / x.new_tensor(solution.radius[:d])).split(
        TILE
    ):
        coefficients = family.coefficients(s)
        means.append(coefficients[0])
        sums.append(torch.tensordot(masks, coefficients.square(), 1))
    variance, alone, in_all = torch.cat(sums, 2).split([1, len(involved), len(involved)])
    return Moments(torch.cat(means, 1), variance[0], alone, in_all)


def overall(problem: Problem, solution: Solution) -> dict[str, dict]:
    """For each field: its mean, its spread, and each parameter's share, over the whole domain."""
    x = problem.member.domain.sample(POINTS, sobol(generator(TESTING, 3))).x
    mean, variance, alone, in_all = (each.mean(-1) for each in moments(solution, x))
    return {
        field: {
            "mean": float(mean[f]),
            "spread": float(variance[f].sqrt()),
            "shares": {
                name: {
                    "alone": float((alone[k, f] / variance[f]).nan_to_num(0.0)),
                    "in_all": float((in_all[k, f] / variance[f]).nan_to_num(0.0)),
                }
                for k, name in enumerate(problem.parameters)
            },
        }
        for f, field in enumerate(problem.fields)
    }
