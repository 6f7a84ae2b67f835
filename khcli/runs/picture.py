"""The numbers behind solution.png: the solution on a line or a plane."""

from typing import Any

import numpy as np
import torch

from khcli.models.solution import Solution
from khcli.problems.domains.sources import TESTING, generator, uniform
from khcli.problems.problem import Problem
from khcli.solving.evaluation import grid, values


def picture(problem: Problem, solution: Solution, chosen: Any = None) -> dict[str, Any]:
    """The solution on a line or a plane, for `solution.png`."""
    d, names, domain = len(problem.variables), problem.variables, problem.domain
    axes = (0, 1)[:d]
    ticks, plane = grid(problem, axes, {1: 2001, 2: 301, 3: 201}.get(d, 151))
    # The slice goes through a point inside, near the middle but off it, where sines vanish.
    inside = problem.sample(256, uniform(generator(TESTING, 2))).x
    target = domain.lower + 0.43 * (domain.upper - domain.lower)
    if not domain.contains(target[None]).all():
        target = inside[((inside - target) / (domain.upper - domain.lower)).norm(dim=1).argmin()]
    x = target.repeat(len(plane), 1)
    x[:, :2] = plane
    shape, outside = [len(t) for t in ticks], ~domain.contains(x)
    fields = {
        "u": values(solution, x),
        **({"exact": problem.exact(x)} if problem.has_exact else {}),
    }
    held = [f"{name} = {float(at):.3g}" for name, at in zip(names[2:], target[2:], strict=True)]
    arrays = {
        "names": np.array(names[:2]),
        "note": ", ".join(held if len(held) < 5 else [*held[:2], "…", held[-1]]),
        **{f"axes{k}": t.numpy() for k, t in enumerate(ticks)},
        **{key: u.masked_fill(outside, torch.nan).view(shape).numpy() for key, u in fields.items()},
    }
    if (reference := problem.reference) is not None and reference.values is not None and d <= 2:
        arrays["reference_x"], arrays["reference_u"] = reference.x.numpy(), reference.values.numpy()
        arrays["reference_computed"] = values(solution, reference.x).numpy()
    return arrays
