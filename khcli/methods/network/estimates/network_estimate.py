"""Choosing the way to estimate a trained network's error. docs/error-estimate.md has them all."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from khcli.analysis.survey import Survey
from khcli.engine.estimate import Estimate
from khcli.engine.meter import Meter
from khcli.engine.method import Referee
from khcli.jets import Points
from khcli.methods.network.estimates.correction import LARGE, correction_estimate
from khcli.methods.network.estimates.error_equation import NORM_POINTS, ErrorEquation
from khcli.methods.network.estimates.feynman_kac import NoPaths, Walker
from khcli.methods.network.estimates.path_estimate import path_estimate, rounds
from khcli.methods.network.estimates.resonance import amplification, with_resonance
from khcli.models.solution import PerField, Solution
from khcli.problems.problem import Problem
from khcli.text import listed

NO_EQUATION = "there is no equation, and measured data alone cannot tell an error from their noise"
REFEREE_SHARE = 0.7  # of the time, for another method's solve where there can be one
PATHS_SHARE = 0.7  # of the time; the rest is kept for a linear solve, should the paths fail
GLANCE = 0.5  # seconds for the first round of paths, if the error already looks large
FIT_POINTS = 4 * NORM_POINTS


def estimate_and_work(
    problem: Problem, solution: Solution, survey: Survey, seconds: float, referee: Referee | None
) -> tuple[Estimate | str, float]:
    """The best estimate that `seconds` allow, and the seconds that it took at most."""
    if problem.fitting or not referee:
        return from_residuals(problem, solution, survey, seconds)
    compared = REFEREE_SHARE * seconds
    meter = Meter(compared)
    if found := referee.judge(problem, solution, survey, meter):
        return found, meter.spent
    estimate, work = from_residuals(problem, solution, survey, seconds - compared)
    return estimate, compared + work


@torch.no_grad()
def from_residuals(
    problem: Problem, solution: Solution, survey: Survey, seconds: float
) -> tuple[Estimate | str, float]:
    """The estimate, or why there is none; and its work. It never reads `exact` or `reference`.

    `seconds` limits the work by the cost model and not by a clock, so the result repeats exactly.
    """
    if not problem.equations:
        return NO_EQUATION, 0.0
    equation = ErrorEquation(problem, solution, survey.scale)
    if not equation.u.square().sum().isfinite():
        return "the solution is not finite", equation.spent
    if any(term.needs.order for term in problem.equations):
        estimate = _of_differential_equation(equation, survey.scale, seconds)
    else:
        estimate = _of_fit(equation)
    if equation.vanishing:
        note = f"against the expected size of {listed(equation.vanishing)}, which is nearly zero"
        estimate = replace(estimate, method=f"{estimate.method}; {note}")
    finite = math.isfinite(estimate.error)
    return estimate if finite else "the residuals are too large to judge", equation.spent


def _of_differential_equation(equation: ErrorEquation, scale: PerField, seconds: float) -> Estimate:
    found = None
    with suppress(NoPaths):
        walker, until = Walker(equation), PATHS_SHARE * seconds
        large = correction_estimate(equation, scale, until=0).error > LARGE
        first_until = min(until, equation.spent + GLANCE) if large else until
        for found in rounds(walker, first_until, until):
            if large and found.limits[1] > LARGE**2 * equation.u.square().mean():
                break
    if found and found.significant:
        return path_estimate(equation, walker, found)
    if found:  # the paths have ended, so nothing resonates
        return correction_estimate(equation, scale, seconds, found.limits)
    if (most := amplification(equation)) is None:
        return correction_estimate(equation, scale, seconds)
    plain = correction_estimate(equation, scale, (equation.spent + seconds) / 2)
    return with_resonance(equation, plain, most, seconds - equation.spent)


def _of_fit(equation: ErrorEquation) -> Estimate:
    """Without derivatives, a Newton step at each point gives the error there."""

    def error(x: Tensor) -> Tensor:
        terms = equation.problem.equations
        rs, slopes = zip(*(equation.linearise(term, Points(x)) for term in terms), strict=True)
        inverse = torch.linalg.pinv(torch.stack(slopes).permute(2, 0, 1))
        return -(inverse @ torch.stack(rs, 1)[..., None])[..., 0]

    def at(x: Tensor) -> Tensor:
        return error(x.double()).abs().squeeze(1)

    x = equation.inside(FIT_POINTS)
    e = error(x)
    errors, of_variation = equation.relative(e.square().mean(0), equation.values(x), e)
    return Estimate(max(errors), of_variation, errors, "the residual of the fit", at, FIT_POINTS)
