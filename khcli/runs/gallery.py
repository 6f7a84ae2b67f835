"""The numbers behind modes.png and spread.png, which solution.npz holds beside the solution's.

gallery                  [K, n0] or [K, n0, n1]: each mode, or each field's mean and its spread
gallery_titles           [K]
gallery_names, gallery_axes0, gallery_axes1, gallery_note   as for the solution
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from khcli import limits
from khcli.config.slices import read_slice
from khcli.jets import Needs
from khcli.models.modes import Modes
from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.runs.cut import choose_cut, viewed
from khcli.studies.family.statistics import moments

TICKS = {1: 801, 2: 121}  # by the number of axes
MOST_PANELS = 12


def gallery(problem: Problem, solution: Solution) -> dict[str, Any]:
    """Nothing for other problems, or for modes in so many variables that a plane says little."""
    network, fields = solution.network, problem.fields
    if problem.parameters:

        def mean_and_spread(x: Tensor) -> Tensor:
            found = moments(solution, x)
            return torch.stack([found.mean, found.variance.sqrt()], 1).flatten(0, 1).T

        titles = [f"{what} of {name}" for name in fields for what in ("mean", "spread")]
        return _on_cut(problem.member, mean_and_spread, titles, None)
    if not isinstance(network, Modes) or len(problem.variables) > limits.MESH_VARIABLES:
        return {}
    values = network.blueprint.options.get("values", [])[: max(MOST_PANELS // len(fields), 1)]

    def modes(x: Tensor) -> Tensor:
        found = []
        for network.mode in range(len(values)):
            found.append(solution.jet(x, Needs()))
        network.mode = 0
        return torch.cat(found).T

    titles = [
        f"{name}, " * (len(fields) > 1) + f"mode {k}: {problem.eigenvalue} = {value:.6g}"
        for k, value in enumerate(values, 1)
        for name in fields
    ]
    problem, through = viewed(problem, solution)
    return _on_cut(problem, modes, titles, through) if values else {}


def _on_cut(
    problem: Problem, u: Callable[[Tensor], Tensor], titles: list[str], through: Tensor | None
) -> dict[str, Any]:
    cut, domain = choose_cut(problem, u, read_slice(None), through), problem.domain
    n = TICKS[len(cut.axes)]
    ticks = [
        torch.linspace(domain.lower[i], domain.upper[i], n, dtype=torch.float64) for i in cut.axes
    ]
    x = cut.points[-1].repeat(n ** len(ticks), 1)
    x[:, cut.axes] = torch.cartesian_prod(*ticks).reshape(len(x), -1)
    values = u(x).masked_fill(~domain.contains(x)[:, None], torch.nan).T[:MOST_PANELS]
    held = [
        f"{name} = {x[0, k]:.4g}" for k, name in enumerate(problem.variables) if k not in cut.axes
    ]
    return {
        "gallery": values.reshape(-1, *[n] * len(ticks)).float().numpy(),
        "gallery_titles": np.array(titles[:MOST_PANELS]),
        "gallery_names": np.array([problem.variables[axis] for axis in cut.axes]),
        "gallery_note": ", ".join(held),
        **{f"gallery_axes{k}": each.numpy() for k, each in enumerate(ticks)},
    }
