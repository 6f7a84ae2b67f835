"""Single members of a family: which are solved, and how finely."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from khcli.problems.domains.sources import SURVEY, generator, sobol, uniform
from khcli.problems.problem import Problem
from khcli.studies.forward import Fields, Forward, Sizes, Solved

CHECKS = 32  # members that are never fitted to, and measure the polynomial's error
MOST_MEMBERS = 2**13
CORNERS = 3  # of the ranges, drawn at random, that the resolution must suit as well
FEW = 8  # parameters, up to which the members gather at the ranges' ends, as Chebyshev points do
SHARE, LEAST_SECONDS = 1 / 30, 4.0  # of the budget, that an adaptive solve of one member may take


def design(count: int) -> tuple[Tensor, Tensor]:
    """The members in their order [N, P], in [-1, 1], and the weights [N] that make them uniform."""
    checks = 2 * uniform(generator(SURVEY, 7))(CHECKS, count) - 1
    a = 2 * sobol(generator(SURVEY, 8))(MOST_MEMBERS, count) - 1
    a = torch.cat([checks, (torch.pi / 2 * a).sin() if count <= FEW else a])
    return a, (1 - a * a).sqrt().prod(1) if count <= FEW else torch.ones_like(a[:, 0])


def member(problem: Problem, a: Tensor) -> Problem:
    return problem.member.at(values_of(problem, a))


def values_of(problem: Problem, a: Tensor) -> dict[str, float]:
    lower, upper = (end[-len(a) :] for end in (problem.domain.lower, problem.domain.upper))
    return dict(zip(problem.parameters, lower.lerp(upper, (a + 1) / 2).tolist(), strict=True))


def _unsolved(problem: Problem, a: Tensor) -> FloatingPointError:
    where = ", ".join(f"{name}={value:.4g}" for name, value in values_of(problem, a).items())
    return FloatingPointError(f"the equation could not be solved at {where}")


@dataclass(frozen=True)
class Resolution:
    """How finely all members are solved, by the `example` of one.

    The fields are about offsets ± scales, and solving them so leaves `errors` [F].
    """

    example: Fields
    offsets: Tensor
    scales: Tensor
    errors: Tensor

    @property
    def sizes(self) -> Sizes:
        return self.offsets, self.scales

    def pack(self) -> dict[str, Any]:
        return {**vars(self), "example": self.example.stored()}

    @staticmethod
    def unpack(state: dict[str, Any], forward: Forward) -> "Resolution":
        return Resolution(**{**state, "example": forward.restore(state["example"])})


def find_resolution(
    problem: Problem, forward: Forward, sizes: Sizes, like: Fields | None, accuracy: float
) -> Resolution:
    """Refined for some corners of the ranges in turn, and then for their middle."""
    count, guess, found = len(problem.parameters), None, list[Solved]()
    seconds = max(SHARE * forward.meter.limit, LEAST_SECONDS)
    drawn = (uniform(generator(SURVEY, 9))(CORNERS, count) - 0.5).sign()
    corners = torch.cat([drawn, torch.tensor([[-1.0], [1.0]]).expand(2, count)]).unique(dim=0)
    for a in (*corners, torch.zeros_like(corners[0])):
        if not (solved := forward.solve(member(problem, a), sizes, accuracy, seconds, like, guess)):
            raise _unsolved(problem, a)
        like = guess = solved.fields
        found.append(solved)
    offsets = torch.stack([each.offsets for each in found]).mean(0)
    scales = torch.stack([each.scales for each in found]).median(0).values
    errors = torch.stack([each.errors for each in found]).median(0).values
    return Resolution(found[-1].fields, offsets, scales, errors)


def solve_member(
    problem: Problem, forward: Forward, a: Tensor, sizes: Sizes, similar: Fields
) -> Fields:
    """The member at a [P], as finely as `similar`."""
    if not (fields := forward.solve_like(member(problem, a), sizes, similar)):
        raise _unsolved(problem, a)
    return fields
