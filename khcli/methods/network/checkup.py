"""An early look at a network in training, for two faults that no later round would mend.

A collapse: the network has become a constant, which meets the equation and ignores the conditions.
A wrong scale: the survey has misjudged an equation's size, and so its weight in the loss.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from khcli.analysis.survey import STEEPEST, Survey, rescaled
from khcli.jets import Needs
from khcli.methods.network.planning.plan import Stage
from khcli.models.solution import Solution
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

EARLY = 1 / 6  # of the first stage, by when a healthy run has taken up its data
FEWEST_STEPS = 15  # before which nothing can be told
POINTS = 1024
# Shares of the data that a solution leaves unmet: above one it ignores them, under one it has
# their shape, and so its own size and wavenumbers can be trusted.
IGNORED, SHAPED = 0.8, 0.5
SATISFIED = 0.3  # an equation's relative residual, that is small beside the ignored data's
MISJUDGED = 30  # the factor from which an equation's scale is wrong, and not merely rough


@dataclass(frozen=True)
class Fault:
    what: str
    measured: Survey | None = None  # the right scales, if they were the fault


def interval(first: Stage) -> int:
    """The steps between two looks."""
    return max(round(EARLY * first.steps), FEWEST_STEPS)


def find_fault(problem: Problem, solution: Solution, survey: Survey) -> Fault | None:
    if not survey.driven:
        return None
    # Each term's relative residual: the solution's, and the constant's that it began near.
    terms, scales = problem.terms, np.array(survey.term_scales)
    now, constant = np.array([_residuals(term, solution, survey) for term in terms]).T / scales
    given = np.array([term.on_boundary and not term.paired for term in terms])
    data = np.linalg.norm(constant[given])
    equations = now[: len(problem.equations)]
    if np.linalg.norm(now[given]) > IGNORED * data and equations.max() < SATISFIED * data:
        return Fault("the network has collapsed: it meets the equation, and ignores the conditions")
    has_shape = np.linalg.norm(now) < SHAPED * np.linalg.norm(constant)
    return _wrong_scale(problem, solution, survey) if has_shape else None


def _residuals(term: Term, solution: Solution, survey: Survey) -> tuple[float, float]:
    points = term.sample(POINTS, sobol(generator(SURVEY, 5)))
    now = term.bind(points)(solution.jet(points.x, term.needs))[0]
    both = torch.stack([now, term.at_constant(points, survey.offset)[0]]).nan_to_num(0.0, 0.0, 0.0)
    if term.paired:
        both = both[:, 0::2] + both[:, 1::2]
    now_size, constant_size = both.square().mean(1).sqrt().tolist()
    return now_size, constant_size


def _wrong_scale(problem: Problem, solution: Solution, survey: Survey) -> Fault | None:
    """Finds the equations' scales anew, from the solution's sizes and wavenumbers ‖∂u‖ / ‖u‖."""
    x = problem.sample(POINTS, sobol(generator(SURVEY, 5))).x
    jet = solution.jet(x, Needs(tuple(range(x.shape[1])))).unflatten(0, (len(problem.fields), -1))
    sizes = field_sizes(problem, jet[:, 0], survey)
    scales = x.new_tensor(survey.scale).view(-1)  # so that a field that vanishes has no say
    slopes = (jet[:, 1:] / scales[:, None, None]).norm(dim=0)
    slopes = slopes.minimum(slopes.quantile(STEEPEST, 1, keepdim=True))
    k = slopes.square().mean(1).sqrt() / (x.new_tensor(sizes) / scales).norm()
    slowest = torch.pi / (problem.domain.upper - problem.domain.lower)
    measured = rescaled(problem, survey, sizes, k.maximum(slowest).tolist())
    pairs = zip(problem.equations, survey.term_scales, measured.term_scales, strict=False)
    for term, before, after in pairs:
        if (factor := max(before / after, after / before)) > MISJUDGED:
            way = "large" if before > after else "small"
            return Fault(f"the scale of '{term.name}' is {factor:,.0f} times too {way}", measured)
    return None


def field_sizes(problem: Problem, u: Tensor, survey: Survey) -> list[float]:
    """Of the values u [F, N], about each field's offset; or about its mean, if it floats."""
    u = u - u.new_tensor(survey.offset).view(-1, 1)
    u[problem.floating] -= u[problem.floating].mean(1, keepdim=True)
    squares = u.square().mean(1)
    if problem.complex:
        squares = squares.view(-1, 2).mean(1).repeat_interleave(2)
    return torch.where(squares > 0, squares.sqrt(), u.new_tensor(survey.scale)).tolist()
