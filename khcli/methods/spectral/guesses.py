"""The key `guess`, as a start for Newton's method."""

from collections.abc import Sequence

from torch import Tensor

from khcli.jets import Points
from khcli.methods.spectral.newton import Guess
from khcli.models.piecewise import Derivative
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import number
from khcli.problems.symbolic.program import Field


def stated_guess(problem: Problem, rest: Tensor) -> Guess | None:
    """A field that it leaves out starts from its constant in `rest` [F]."""
    if not problem.guess:
        return None
    space, pairs = problem.space, zip(problem.fields, rest.tolist(), strict=True)
    formulas = [problem.guess.get(name, number(level)) for name, level in pairs]

    def guess(x: Tensor, derivatives: Sequence[Derivative]) -> Tensor:
        axes = [[i for i, n in enumerate(each) for _ in range(n)] for each in derivatives]
        jets = Field([space.along(u, each) for u in formulas for each in axes], space)(Points(x))
        return jets.nan_to_num(0.0, 0.0, 0.0).unflatten(0, (len(formulas), -1))

    return guess
