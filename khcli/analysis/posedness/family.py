"""The checks of a family, beyond those of its members."""

import torch

from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.restating import symbol
from khcli.problems.symbolic.calculus import jumps

SAMPLES = 256
CORNERS = 16


def telling_members(problem: Problem) -> list[dict[str, float]]:
    """The parameters' values somewhere inside their ranges, in the middle, and at both ends."""
    count = len(problem.parameters)
    lower, upper = problem.domain.ends[:, -count:]
    shares = 0.55 + 0.3 * seeded()(1, count)[0], 0.5, 0.0, 1.0
    rows = ((lower + (upper - lower) * share).tolist() for share in shares)
    return [dict(zip(problem.parameters, row, strict=True)) for row in rows]


def check_family(problem: Problem) -> list[str]:
    count = len(problem.parameters)
    lower, upper = problem.domain.ends[:, -count:]
    corners = torch.cat(
        [seeded()(CORNERS, count).round(), lower.new_tensor([[0], [1]]).expand(2, count)]
    )
    x = problem.domain.sample(SAMPLES, seeded()).x.repeat(len(corners), 1)
    x[:, -count:] = lower.lerp(upper, corners).repeat_interleave(SAMPLES, 0)
    for term in (term for term in problem.equations if term.linear and len(problem.fields) == 1):
        slopes = term.at_constant(Points(x), 0.0)[1][1 + len(term.needs.first) :]
        for form, slope in zip(
            term.needs.second, slopes.view(len(slopes), len(corners), SAMPLES), strict=False
        ):
            if all(i == j for i, j, _ in form) and (slope.sign() != slope[0].sign()).any():
                raise InputError(
                    f"{term.key}: the factor of a second derivative vanishes or changes its sign "
                    "within the parameters' ranges; narrow them"
                )
    moving = set().union(*(jumps(term.formula) for term in problem.terms))
    return [
        f"parameters.{name}: decides where a formula jumps, so the solution is not smooth in it; "
        "expect less accuracy, or write the jump as a steep tanh"
        for name in problem.parameters
        if symbol(name) in moving
    ]
