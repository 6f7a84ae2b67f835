"""The error of a network in few variables: its distance from a spectral solution started at it."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from khcli.analysis.survey import Survey
from khcli.engine.estimate import Estimate
from khcli.engine.meter import Meter
from khcli.engine.plan import first_sizes
from khcli.engine.stopping import Stopped
from khcli.engine.trail import MARGIN
from khcli.jets import Needs
from khcli.methods.spectral.loop import Loop
from khcli.methods.spectral.newton import Guess
from khcli.methods.spectral.window import evaluator
from khcli.models.piecewise import Derivative, derivatives_of
from khcli.models.solution import Solution
from khcli.problems.domains.sources import TESTING, generator, sobol
from khcli.problems.problem import Problem

POINTS = 2**13
SHARPER = 0.3  # the spectral solution's own error, as a share of the distance, that is enough
USABLE = 1.0  # and the most that gives an estimate at all
TRUSTED = 0.05  # its own relative error, above which it says nothing of any network


def as_guess(solution: Solution) -> Guess:
    def guess(x: Tensor, derivatives: Sequence[Derivative]) -> Tensor:
        d = x.shape[1]
        axes = [tuple(i for i in range(d) for _ in range(each[i])) for each in derivatives]
        second = tuple(((each[0], each[1], 1.0),) for each in axes if len(each) == 2)
        needs = Needs(tuple(range(d)), second, tuple(each for each in axes if len(each) > 2))
        rows = [derivatives_of(needs, d)[0].index(each) for each in derivatives]
        return solution.jet(x, needs).unflatten(0, (-1, needs.channels))[:, rows]

    return guess


def compare(problem: Problem, solution: Solution, survey: Survey, meter: Meter) -> Estimate | None:
    """None if `meter` allows no spectral solution that is clearly the better one."""
    domain = problem.domain
    x = domain.sample(POINTS, sobol(generator(TESTING, 3))).x
    u, sizes_expected = solution.jet(x, Needs()), first_sizes(survey, len(problem.fields))
    loop = Loop(problem, *sizes_expected, meter, start=as_guess(solution))

    def difference(at: Tensor, values: Tensor) -> Tensor:
        assert loop.best
        return values - evaluator(domain, loop.best.solution)(at, [(0,) * at.shape[1]])[:, 0]

    distance, drift = 1.0, torch.zeros(len(u), 1, dtype=torch.float64)
    found = None
    with suppress(Stopped, FloatingPointError):
        while not (found and loop.why_stop(found, MARGIN * min(SHARPER * distance, TRUSTED))):
            found = loop.advance(min(SHARPER * distance, TRUSTED) / 10)
            if not loop.best:
                continue
            error = difference(x, u)
            drift[problem.floating] = error[problem.floating].mean(1, keepdim=True)
            sizes = loop.best.by_unknown((error - drift).square().mean(1)).sqrt()
            distance = float((sizes / loop.best.scales).max())
    if not loop.best or not loop.estimate <= min(USABLE * distance, TRUSTED):
        return None

    def at(points: Tensor) -> Tensor:
        error = difference(points.double(), solution.jet(points, Needs())) - drift
        return error.abs().T.squeeze(1)

    relative = (sizes / loop.best.norms).tolist()
    return Estimate(max(relative), distance, relative, "a spectral solve beside it", at, 10**6)
