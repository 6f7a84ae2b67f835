"""Less weight for an equation's residual near given values, where it causes little error."""

import torch
from torch import Tensor

from khcli.problems.domains.shapes import Ball
from khcli.problems.problem import Problem


def wall_fade(problem: Problem, x: Tensor, length: float) -> Tensor:
    """[N, d] -> [N]: tanh(δ / length), for the distance δ from the nearest face or ball with a
    given value, in half ranges or radii.

    A diffusion's Green's function vanishes like δ there. The residual is largest where such walls
    meet, and least squares would spend the net on that.
    """
    domain, nearest = problem.domain, torch.full_like(x[:, 0], torch.inf)
    for name, part in problem.boundary.parts.items():
        if not any(t.kind == "boundary" and not t.needs.order for t in problem.conditions[name]):
            continue
        if part.axis is not None:
            ends = domain.lower[part.axis], domain.upper[part.axis]
            distance = (x[:, part.axis] - ends[part.side]) / (ends[1] - ends[0]) * 2
        elif isinstance(part.solid, Ball):
            distance = (x[:, domain.spatial] - part.solid.center).norm(
                dim=1
            ) / part.solid.radius - 1
        else:
            continue
        nearest = nearest.minimum(distance.abs())
    return torch.tanh(nearest / length)
