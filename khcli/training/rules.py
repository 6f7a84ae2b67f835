"""The rules behind `auto`. They read the problem's dimension, terms and survey, never its name."""

import math
from typing import Any

from khcli.problems.problem import Problem
from khcli.training.survey import Survey

HIGHEST_ORDER = 400


def order(survey: Survey) -> int:
    """Past the degree that leaves 1% of the data, each further one gains about half a digit."""
    return min(max(math.ceil(1.1 * survey.degree) + 10, 12), HIGHEST_ORDER)


def network(problem: Problem, budget: float) -> dict[str, Any]:
    """A net small enough for Gauss-Newton."""
    d = len(problem.variables)
    if d <= 3:
        return {
            "hd": 1,
            "hw": 12,
            "gd": 2,
            "gw": 24,
            "inner_outputs": 2 * d + 1,
            "activation": "tanh",
        }
    return {"hd": 1, "hw": 12, "gd": 2, "gw": 48, "inner_outputs": 4, "activation": "tanh"}


def points(problem: Problem) -> tuple[int, int]:
    """Interior and boundary points for a first-order step."""
    d = len(problem.variables)
    if problem.fitting:
        return 4000, 0
    return (1000, 16) if d == 1 else (2000, 400) if d <= 3 else (1000, 500)
