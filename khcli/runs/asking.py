"""Formulas that are asked of a stored run: by `khorder evaluate`, `predict` and `u.evaluate`."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.models.solution import Solution
from khcli.problems.domains.domain import TOLERANCE
from khcli.problems.problem import Problem
from khcli.problems.quantities import Formula, read_formula, real_parts, require_number
from khcli.quantities.divergence import require_convergence
from khcli.quantities.evaluator import Evaluator
from khcli.quantities.figures import VALUE
from khcli.quantities.measured import Measured, errors_of, measure, usual_point
from khcli.runs import checkpoint
from khcli.runs.folder import read_result
from khcli.solving.quantities import evaluator_of


class Real(float):
    """A number with its estimated `error`, which may be None; and its `place`, if an extreme."""

    error: float | None
    place: dict[str, float]


class Complex(complex):
    error: float | None
    place: dict[str, float]


class Asked:
    def __init__(self, folder: Path, problem: Problem, solution: Solution) -> None:
        self.folder, self.problem, self.solution = folder, problem, solution
        self._evaluators: dict[bool, Evaluator] = {}

    def read(self, name: str, text: Any) -> dict[str, Formula]:
        """Under its name; or, if it is complex, its two parts."""
        expression = read_formula(self.problem, text)
        require_convergence(self.problem, expression)
        return real_parts(self.problem, name, expression)

    def number(self, formula: Formula, held: Mapping[str, float]) -> Measured:
        """Time and the parameters are as in result.json, unless they are `held` at other values."""
        problem = self.problem
        require_number(problem, formula.expression, held)
        x, domain = usual_point(problem, held), problem.domain
        if set(formula.varies) >= set(domain.spatial) and not domain.contains(x[None]).all():
            raise InputError("the point lies outside the domain")
        return measure(self._evaluator(doubted=True), formula, x)

    def as_python(self, parts: Sequence[Formula]) -> Real | Complex:
        """The number whose real part, and perhaps imaginary part, these are."""
        found = [self.number(part, {}) for part in parts]
        number = (Complex if parts[1:] else Real)(*(each.value for each in found))
        errors = [each.error for each in found if each.error is not None]
        number.error, number.place = math.hypot(*errors) if errors else None, found[0].place
        return number

    def unused(self, parts: Sequence[Formula]) -> dict[str, float]:
        """A value for each variable that none of them varies with."""
        used, x = {axis for part in parts for axis in part.varies}, usual_point(self.problem)
        return {name: float(x[k]) for k, name in enumerate(self.problem.variables) if k not in used}

    def at(self, formula: Formula, x: Tensor, doubted: bool = False) -> Tensor:
        """[N, d] -> [2, N]: the values, and their errors if `doubted` and known; else NaN.

        Both are NaN where a variable that the formula varies with lies outside the domain.
        """
        domain, evaluator = self.problem.domain, self._evaluator(doubted)
        found, slack = x.new_full((2, len(x)), torch.nan), TOLERANCE * (domain.upper - domain.lower)
        inside = ((x >= domain.ends[0] - slack) & (x <= domain.ends[1] + slack)).all(1)
        if set(formula.varies) >= set(domain.spatial):
            inside = domain.contains(x)
        if inside.any():
            figures = evaluator(formula.expression, x[inside], doubted)
            found[0, inside] = figures[VALUE]
            found[1, inside] = errors_of(figures) if evaluator.knows_errors else torch.nan
        return found

    def _evaluator(self, doubted: bool) -> Evaluator:
        if doubted not in self._evaluators:
            twin = self._twin() if doubted and self._result.get("error_estimate") else None
            result = self._result if doubted else {**self._result, "error_estimate": None}
            self._evaluators[doubted] = evaluator_of(self.problem, self.solution, result, twin)
        return self._evaluators[doubted]

    @cached_property
    def _result(self) -> dict[str, Any]:
        return read_result(self.folder) or {}

    def _twin(self) -> Solution | None:
        """Only errors need the solver, so it is imported here."""
        from khcli.engine.solver import Setup
        from khcli.solving.solve import restore

        problem = self.problem
        if problem.parameters or problem.eigenvalue or problem.is_inverse:
            return None
        return restore(problem, checkpoint.read(self.folder), Setup()).solver.twin()
