"""Single members of a family: which are solved, on what mesh, and how."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.methods.spectral.mesh import Mesh, direction
from khcli.methods.spectral.repeated.continued import solve_adaptively
from khcli.methods.spectral.repeated.fixed_mesh import FixedWindow, fixed_windows, solve_on
from khcli.methods.spectral.repeated.series import packed, unpacked
from khcli.methods.spectral.rounds import Round
from khcli.methods.spectral.window import evaluator
from khcli.models.piecewise import Cell, Piecewise
from khcli.problems.domains.sources import SURVEY, generator, sobol, uniform
from khcli.problems.problem import Problem

CHECKS = 32  # members that are never fitted to, and measure the polynomial's error
MOST_MEMBERS = 2**13
CORNERS = 3  # of the ranges, drawn at random, that a mesh is fitted to as well
FEW = 8  # parameters, up to which the members gather at the ranges' ends, as Chebyshev points do
SHARE, LEAST_SECONDS = 1 / 30, 4.0  # of the budget, that an adaptive solve of one member may take
UNSETTLED = 1e-4  # a step of Newton's method that is still to take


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


def _allowed(meter: Meter) -> float:
    return max(SHARE * meter.limit, LEAST_SECONDS)


def _unsolved(problem: Problem, a: Tensor) -> FloatingPointError:
    where = ", ".join(f"{name}={value:.4g}" for name, value in values_of(problem, a).items())
    return FloatingPointError(f"the equation could not be solved at {where}")


@dataclass(frozen=True)
class CommonMesh:
    """The fields are about rest ± scales, and the mesh leaves `errors` [F] of them.

    example: the coefficients of one member
    """

    mesh: Mesh
    rest: Tensor
    scales: Tensor
    errors: Tensor
    example: Tensor

    @cached_property
    def cells(self) -> list[Cell]:
        return [cell for window in self.mesh for cell in window]

    def pack(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in ("rest", "scales", "errors", "example")}
        return {"mesh": list(map(packed, self.mesh)), **parts}

    @staticmethod
    def unpack(state: dict[str, Any]) -> "CommonMesh":
        return CommonMesh(**{**state, "mesh": list(map(unpacked, state["mesh"]))})


def fit_mesh(
    problem: Problem, sizes: tuple[Tensor, Tensor], mesh: Mesh | None, accuracy: float, meter: Meter
) -> CommonMesh:
    """Refined for some corners of the ranges in turn, and then for their middle."""
    count, guess, loops = len(problem.parameters), None, list[tuple[Round, Tensor]]()
    drawn = (uniform(generator(SURVEY, 9))(CORNERS, count) - 0.5).sign()
    corners = torch.cat([drawn, torch.tensor([[-1.0], [1.0]]).expand(2, count)]).unique(dim=0)
    for a in (*corners, torch.zeros_like(corners[0])):
        own = member(problem, a)
        loop = solve_adaptively(own, sizes, accuracy, meter, _allowed(meter), mesh, guess)
        if not loop or not loop.best or loop.errors is None:
            raise _unsolved(problem, a)
        mesh, loops = loop.best.mesh, [*loops, (loop.best, loop.errors)]
        guess = None if direction(own) else evaluator(own.domain, loop.best.solution)
    rest = torch.stack([best.means for best, _ in loops]).mean(0)
    scales = torch.stack([best.scales for best, _ in loops]).median(0).values
    errors = torch.stack([errors for _, errors in loops]).median(0).values
    return CommonMesh(mesh or [], rest, scales, errors, loops[-1][0].solution.coefficients)


class Members:
    def __init__(self, problem: Problem, common: CommonMesh, meter: Meter) -> None:
        self.problem, self.common, self.meter = problem, common, meter
        spent = meter.spent  # a resumed run builds them again, and must not pay twice
        self.windows: list[FixedWindow] = list(fixed_windows(problem.member, common.mesh, meter))
        meter.spent = spent

    def solve(self, a: Tensor, similar: Tensor) -> Tensor:
        """The coefficients of the member at a [P]. `similar` has those of one like it."""
        own, common = member(self.problem, a), self.common
        sizes = common.rest, common.scales
        guess = evaluator(own.domain, Piecewise(common.cells, similar, len(own.domain.regions)))
        try:
            fields, unfinished = solve_on(self.windows, own, *sizes, guess)
        except FloatingPointError:
            unfinished = torch.inf
        if not unfinished < UNSETTLED:  # a solve that may shorten its windows gives a better guess
            loop = solve_adaptively(own, sizes, UNSETTLED, self.meter, _allowed(self.meter))
            if not loop or not loop.best:
                raise _unsolved(self.problem, a)
            guess = evaluator(own.domain, loop.best.solution)
            fields, unfinished = solve_on(self.windows, own, *sizes, guess)
            if not unfinished < 100 * UNSETTLED:
                raise _unsolved(self.problem, a)
        return fields.coefficients
