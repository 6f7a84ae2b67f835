"""The rules behind `auto`. They read the problem's dimension, terms and survey, never its name.

Their numbers are empirical: they were tuned on the paper's problems and on the examples.
"""

import math
from typing import Any, NamedTuple

from khcli.analysis.survey import Survey
from khcli.problems.problem import Problem

LOW_DIMENSION = 3  # up to which points can cover the domain densely

HIGHEST_ORDER = 600
HIGH_ORDER = 12  # from which a polynomial can hide an error between points, above all near the ends
ROWS_PER_ORDER = 12  # of measured data, at least

USUAL_BUDGET = 100  # seconds; the outer width grows as a power of the budget over this
GROWTH_POWER, MOST_GROWTH = 0.2, 2
WIDTH_STEP = 4  # outer widths are multiples of it
WIDEST = 400  # past 511 SOAP does not precondition a layer, and a net of sines then stalls
FEW_ROWS = 5000  # of measured data, under which the net is kept too small to fit their noise
SINES_PER_PRODUCT = 3.2  # that one outer layer needs for a product of up to three inner outputs

DEGREE_PER_STD, LARGEST_STD = 16, 4.0
HIGH_RATE, LOW_RATE = 1e-2, 3e-3
NARROW_SOURCE = 0.05  # the share of the domain under which uniform points would miss a source
FOLLOWING_SHARE = 0.3
CORNER_BOUNDARY_WEIGHT = 0.03
NEWTON_LIMIT = 4500  # parameters, above which `then=auto` adds no Gauss-Newton stage
RESIDUALS_PER_PARAMETER = 1.8  # with fewer, a Gauss-Newton step can just memorise its points
MOST_NEWTON_STEPS_IN_1D = 300
MOST_STEPS_BEFORE_NEWTON = {"low dimension": 2500, "high dimension": 6000}


class PointCounts(NamedTuple):
    interior: int
    boundary: int


POINTS = {
    "1D": PointCounts(interior=400, boundary=16),
    "fit": PointCounts(interior=4000, boundary=0),
    "low dimension": PointCounts(interior=2000, boundary=400),
    "high dimension": PointCounts(interior=1000, boundary=500),
    # The paper's wide nets gain more from twice the steps than from twice the points.
    "high dimension, fixed size": PointCounts(interior=400, boundary=200),
}
POINTS_PER_ORDER = 4  # along a coordinate, at least
POOL = {"low order": 128, "high order": 256}


def measured_rows(problem: Problem) -> int:
    """The rows of a problem that is measured data alone, whose noise no equation smooths; or 0."""
    return 0 if problem.equations else min(term.size or 0 for term in problem.terms)


def order(problem: Problem, survey: Survey) -> int:
    """The degree that resolves 99% of the data, with a margin for the rest."""
    d = len(problem.variables)

    def with_margin(factor: float, extra: int) -> float:
        return factor * survey.degree + extra

    if d == 1:
        p = max(with_margin(factor=1.2, extra=24), 48)
    elif survey.singular and not survey.waves:  # the outer net resolves a corner; high p hinders
        p = max(survey.degree / 4, 6)
    elif _is_low(problem) or survey.oscillatory:
        p = with_margin(factor=1.1, extra=10)
    else:
        p = with_margin(factor=1.1, extra=5)
    if rows := measured_rows(problem):  # no higher than the rows can determine
        rows_per_axis = rows ** (1 / d)
        p = min(p, rows_per_axis / 2 + 1, rows / ROWS_PER_ORDER + 1)
    return min(math.ceil(p), HIGHEST_ORDER)


def network(problem: Problem, survey: Survey, budget: float) -> dict[str, Any]:
    """A net with few inner outputs and, where it can, few enough parameters for Gauss-Newton."""
    d = len(problem.variables)
    growth = min(max(budget / USUAL_BUDGET, 1) ** GROWTH_POWER, MOST_GROWTH)

    def grown(width: float) -> int:
        return WIDTH_STEP * round(growth * width / WIDTH_STEP)

    def shape(**sizes: int | str) -> dict[str, Any]:
        return {"hd": 1, **sizes}

    if 0 < (rows := measured_rows(problem)) < FEW_ROWS:
        width = max(round(math.sqrt(rows) / 9), 2)  # which leaves a few rows to each parameter
        return shape(hw=width, inner_outputs=width, gd=2, gw=2 * width, activation="tanh")
    if d == 1:  # the basis does the work
        return shape(hw=3, inner_outputs=3, gd=2, gw=grown(6), activation="tanh")
    if survey.waves:  # one sine for each
        return shape(hw=4, inner_outputs=2, gd=1, gw=len(survey.waves), activation="sin")
    if survey.singular:
        return shape(hw=12, inner_outputs=2 * d + 1, gd=3, gw=grown(20), activation="sin")
    if _is_low(problem):
        m = _clamp(survey.rank + 2, least=2 * d + 1, most=12)
        return shape(hw=max(12, m + 4), inner_outputs=m, gd=2, gw=grown(12 * d), activation="tanh")
    if survey.local and survey.oscillatory:
        m = _clamp(survey.rank, least=2, most=24)
        sines = min(SINES_PER_PRODUCT * d * m, WIDEST / growth)
        return shape(hw=m + 4, inner_outputs=m, gd=1, gw=grown(sines), activation="sin")
    m = _clamp(survey.rank + 1, least=3, most=6)
    return shape(hw=8, inner_outputs=m, gd=2, gw=grown(32), activation="silu")


def input_std(survey: Survey) -> float:
    """The initial spread of the input layer's weights in a tanh net of fixed size; 0 for Xavier's.

    A low order reaches high frequencies only through large weights. From Xavier's, most of the
    training goes into growing them. A high degree that comes from a corner does not count.
    """
    if survey.oscillatory and not survey.singular:
        return min(survey.degree / DEGREE_PER_STD, LARGEST_STD)
    return 0.0


def points(problem: Problem, p: int, automatic: bool) -> PointCounts:
    """The points of a first-order step, for a network of automatic or of fixed size."""
    if len(problem.variables) == 1:
        least = POINTS["1D"]
        return least._replace(interior=max(POINTS_PER_ORDER * p, least.interior))
    if problem.fitting:
        return POINTS["fit"]
    if _is_low(problem):
        return POINTS["low dimension"]
    return POINTS["high dimension" if automatic else "high dimension, fixed size"]


def rate(problem: Problem, survey: Survey, automatic: bool) -> float:
    """SOAP's. The paper's nets need the low one in few dimensions, and on oscillatory equations."""
    smooth_and_high = not _is_low(problem) and not survey.oscillatory
    return HIGH_RATE if automatic or problem.fitting or smooth_and_high else LOW_RATE


def pool(problem: Problem, p: int) -> int:
    """The values of each coordinate that pooled points are drawn from."""
    if p < HIGH_ORDER:
        return POOL["low order"]
    return max(POOL["high order"], POINTS_PER_ORDER * p if _is_low(problem) else 0)


def edges(problem: Problem, p: int) -> float:
    """The share of the points with Chebyshev's density: none, a half or a quarter."""
    if p < HIGH_ORDER:
        return 0.0
    return 1 / 2 if _is_low(problem) else 1 / 4


def follow(problem: Problem, survey: Survey) -> float:
    """The share of the points that go where the residual is large."""
    return FOLLOWING_SHARE if survey.spread < NARROW_SOURCE and _is_low(problem) else 0.0


def boundary_weight(survey: Survey) -> float:
    """A net learns a corner's singularity only if the boundary conditions weigh little."""
    return CORNER_BOUNDARY_WEIGHT if survey.singular else 1.0


def most_steps(problem: Problem, optimizer: str, followed: bool) -> float:
    """Where more steps gain nothing. A stage that Gauss-Newton follows need only come close."""
    if optimizer == "gauss_newton":
        return MOST_NEWTON_STEPS_IN_1D if len(problem.variables) == 1 else math.inf
    if not followed:
        return math.inf
    return MOST_STEPS_BEFORE_NEWTON["low dimension" if _is_low(problem) else "high dimension"]


def _is_low(problem: Problem) -> bool:
    return len(problem.variables) <= LOW_DIMENSION


def _clamp(value: int, least: int, most: int) -> int:
    return min(max(value, least), most)
