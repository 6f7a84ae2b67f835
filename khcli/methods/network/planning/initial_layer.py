"""The walls at which a diffusion's boundary values disagree with its initial values."""

from dataclasses import replace

import torch
from torch import Tensor

from khcli.analysis.survey import Survey
from khcli.jets import Points
from khcli.models.initial_layer import InitialLayer
from khcli.problems.domains.boundary import Part
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Ball
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

SAMPLES = 256  # points on each wall
JUMP = 1e-3  # of the solution's scale, in the root mean square, from which values disagree


def initial_layer(problem: Problem, survey: Survey) -> InitialLayer:
    """For a diffusion of one field. It is empty if no face or ball has such a jump."""
    initial = [term for term in problem.terms if term.kind == "initial"]
    (equation,), time, domain = problem.equations, problem.time, problem.domain
    if time is None or len(initial) != 1 or initial[0].needs.order:
        return {}
    if any(time in (i, j) for form in equation.needs.second for i, j, _ in form):
        return {}
    at_end = initial[0] in problem.conditions[problem.ends_of_time[1]]
    half, source, walls = (domain.upper - domain.lower) / 2, sobol(generator(SURVEY, 7)), []

    def given(term: Term, points: Points) -> Tensor:
        r, slope = term.at_constant(points, survey.offset)
        return -r / slope[0]

    for name, part in problem.boundary.parts.items():
        values = [t for t in problem.conditions[name] if t.kind == "boundary" and not t.needs.order]
        if not values or (distance := _distance(domain, part)) is None:
            continue
        points = problem.boundary.region([name]).sample(SAMPLES, source)
        points.x[:, time] = (domain.upper if at_end else domain.lower)[time]
        jump = (given(values[0], points) - given(initial[0], points)).nan_to_num(0.0, 0.0, 0.0)
        slope = equation.at_constant(replace(points, normal=None), survey.offset)[1]
        _, drift, diffusion = equation.needs.coefficients(slope, len(half))
        across = torch.einsum("ni,ijn,nj->n", points.normal, diffusion, points.normal)
        diffusivity = (across / drift[time]).abs().mean() * half[time]
        size = jump.square().mean().sqrt() / jump.new_tensor(survey.scale)
        if size > JUMP and 0 < diffusivity < torch.inf:
            walls.append((distance / (4 * diffusivity).sqrt()).tolist())
    return {"time": time, "start": 1 if at_end else -1, "walls": walls} if walls else {}


def _distance(domain: Domain, part: Part) -> Tensor | None:
    """[3, d]: a sum of quadratics in s that is, near this wall, the distance from it."""
    center, half = (domain.upper + domain.lower) / 2, (domain.upper - domain.lower) / 2
    found = half.new_zeros(3, len(half))
    if part.axis is not None:
        found[:2, part.axis] = half[part.axis] * half.new_tensor([1, 1 - 2 * part.side])
    elif isinstance(ball := part.solid, Ball):  # (R² − |x − c|²) / 2R inside it
        offset, half = center[domain.spatial] - ball.center, half[domain.spatial]
        constant = offset**2 - ball.radius**2 / len(half)
        found[:, domain.spatial] = torch.stack([constant, 2 * offset * half, half**2])
        found *= (-1 if ball is domain.shape else 1) / (2 * ball.radius)
    else:
        return None
    return found
