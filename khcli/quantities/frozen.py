"""A problem whose integrals are those of given fields, and which is therefore a local one."""

from functools import partial

import torch
from sympy import Symbol
from torch import Tensor

from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.problems.restating import restated
from khcli.problems.symbolic.algebra import numeric, substitute
from khcli.quantities.evaluator import Evaluator
from khcli.quantities.figures import VALUE

TOLERANCE = 1e-11  # of the quadratures
STEP = 1e-5  # of a range, for an integral's slope; only the search for narrow features wants one


class Frozen:
    """The terms of `problem` take their integrals from the solution that was last `set`."""

    def __init__(self, problem: Problem, solution: Solution | None = None) -> None:
        self.whole = problem
        values = {
            name: numeric("integral", partial(self._values, name), problem.space.coordinates)
            for name in problem.integrals
        }
        self.problem = restated(problem, lambda term: substitute(term.formula, values))
        if solution:
            self.set(solution)

    def set(self, solution: Solution) -> None:
        self._evaluator = Evaluator(self.whole, solution)
        self._evaluator.effort.tolerance = TOLERANCE

    @property
    def effort(self) -> int:
        """The points at which that solution has been evaluated."""
        return self._evaluator.effort.spent

    def _values(self, name: Symbol, x: Tensor, by: tuple[int, ...]) -> Tensor:
        if not by:
            return self._evaluator(name, x, doubted=False)[VALUE]
        domain, step = self.whole.domain, torch.zeros_like(x[0])
        step[by[0]] = STEP * (domain.upper - domain.lower)[by[0]]
        a, b = ((x + side * step).clamp(*domain.ends) for side in (-1, 1))
        return (self._values(name, b, by[1:]) - self._values(name, a, by[1:])) / (b - a)[:, by[0]]
