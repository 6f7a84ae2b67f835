"""The rules behind `auto`. They read the problem's dimension, terms and survey, never its name."""

import math
from typing import Any

from khcli.planning.survey import Survey
from khcli.problems.problem import Problem

HIGHEST_ORDER = 600
WIDEST = 400  # past 511 SOAP does not precondition a layer, and a net of sines then stalls


def measured_rows(problem: Problem) -> int:
    """The rows of a problem that is measured data alone, whose noise no equation smooths; or 0."""
    only, *others = problem.terms
    return 0 if others else only.size or 0


def order(problem: Problem, survey: Survey) -> int:
    """The degree that leaves 1% of the data, and a margin in which the rest dies away."""
    d = len(problem.variables)
    if d == 1:
        p = max(1.2 * survey.degree + 24, 48)
    elif survey.singular and not survey.waves:  # the outer net resolves a corner; high p hinders
        p = max(survey.degree / 4, 6)
    else:
        p = 1.1 * survey.degree + (10 if d <= 3 or survey.oscillatory else 5)
    if rows := measured_rows(problem):  # no more than they can pin down
        p = min(p, rows ** (1 / d) / 2 + 1, rows / 12 + 1)
    return min(math.ceil(p), HIGHEST_ORDER)


def network(problem: Problem, survey: Survey, budget: float) -> dict[str, Any]:
    """A net with few inner outputs and, where it can, few enough parameters for Gauss-Newton."""
    d, growth = len(problem.variables), min(max(budget / 100, 1) ** 0.2, 2)

    def shape(hw: int, m: int, gd: int, gw: float, activation: str) -> dict[str, Any]:
        sizes = {"hd": 1, "hw": hw, "inner_outputs": m, "gd": gd, "gw": 4 * round(growth * gw / 4)}
        return {**sizes, "activation": activation}

    if 0 < (rows := measured_rows(problem)) < 5000:  # a few rows to a parameter, lest it fit noise
        width = max(round(math.sqrt(rows) / 9), 2)
        return shape(width, width, 2, 0, "tanh") | {"gw": 2 * width}
    if d == 1:  # the basis does the work
        return shape(3, 3, 2, 6, "tanh")
    if survey.waves:  # one sine for each
        return shape(4, 2, 1, 0, "sin") | {"gw": len(survey.waves)}
    if survey.singular:
        return shape(12, 2 * d + 1, 3, 20, "sin")
    if d <= 3:
        m = min(max(survey.rank + 2, 2 * d + 1), 12)
        return shape(max(12, m + 4), m, 2, 12 * d, "tanh")
    if survey.local and survey.oscillatory:
        # A product of up to three inner outputs takes about four sines, all in one layer.
        m = min(max(survey.rank, 2), 24)
        return shape(m + 4, m, 1, min(3.2 * d * m, WIDEST / growth), "sin")
    m = min(max(survey.rank + 1, 3), 6)
    return shape(8, m, 2, 32, "silu")


def input_std(survey: Survey) -> float:
    """The spread of the input layer's weights, in a tanh khorder of given size; 0 for Xavier's.

    A low order reaches high frequencies only through steep units. From Xavier's weights, most of
    the training goes into steepening them. A degree that comes from a corner means no waves.
    """
    return min(survey.degree / 16, 4.0) if survey.oscillatory and not survey.singular else 0.0


def points(problem: Problem, p: int, by_rule: bool) -> tuple[int, int]:
    """Interior and boundary points for a first-order step.

    The paper's wide nets gain more from twice the steps than from twice the points.
    """
    d = len(problem.variables)
    if d == 1:
        return max(4 * p, 400), 16
    if problem.fitting:
        return 4000, 0
    return (2000, 400) if d <= 3 else (1000, 500) if by_rule else (400, 200)


def rate(problem: Problem, survey: Survey, by_rule: bool) -> float:
    """SOAP's. The paper's nets want a lower one on plane equations, and on oscillatory ones."""
    gentle = len(problem.variables) > 3 and not survey.oscillatory
    return 1e-2 if by_rule or problem.fitting or gentle else 3e-3


def pool(problem: Problem, p: int) -> int:
    return 128 if p < 12 else max(256, 4 * p if len(problem.variables) <= 3 else 0)


def edges(problem: Problem, p: int) -> float:
    """The share of the points with Chebyshev's density. A high order hides errors near the ends."""
    return 0.0 if p < 12 else 0.5 if len(problem.variables) <= 3 else 0.25


def follow(problem: Problem, survey: Survey) -> float:
    """The share of the points that follow the residual. Too few would land on a narrow source."""
    return 0.3 if survey.spread < 0.05 and len(problem.variables) <= 3 else 0.0


def boundary_weight(survey: Survey) -> float:
    """A corner's singularity is learnt only if the boundary may give way a little first."""
    return 0.03 if survey.singular else 1.0


def most_steps(problem: Problem, optimizer: str, followed: bool) -> float:
    """Where more steps gain nothing. A stage that Gauss-Newton follows need only find the basin."""
    d = len(problem.variables)
    if optimizer == "gauss_newton":
        return 300 if d == 1 else math.inf
    return math.inf if not followed else 2500 if d <= 3 else 6000
