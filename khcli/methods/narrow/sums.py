"""The solution against its sums, for solution.png.

A slice says little in many variables. But u is a function of the sums and time alone.
"""

from typing import Any

import numpy as np
import torch

from khcli.analysis.paths.cloud import region_of
from khcli.engine.meter import Meter
from khcli.methods.narrow.model import Model
from khcli.models.solution import Solution
from khcli.problems.domains.sources import TESTING, generator
from khcli.problems.problem import Problem

PATHS, MOST_NUMBERS = 300, 2**18  # whose points are drawn, and their coordinates at one time


def against_sums(problem: Problem, solution: Solution) -> dict[str, Any]:
    region, rng = region_of(problem), generator(TESTING, 5)
    model = Model(region, solution, Meter())
    paths = max(16, min(PATHS, MOST_NUMBERS // len(problem.variables)))
    cloud, wanted = region.cloud(paths, rng, model.linearised), region.wanted(paths, rng)
    x = torch.cat([cloud.inside, cloud.edge[: 0 if region.steady else None], wanted])
    with torch.no_grad():
        sums = torch.cat([model.network.sums_at(s) for s in model.unit(x).split(model.tile(0))], 1)
    return {
        "sums": sums.T.numpy(),
        "sums_u": model.jet(x, model.values)[1].numpy(),
        "sums_time": x[:, problem.time].numpy() if problem.time is not None else np.zeros(0),
        "sums_wanted": len(wanted),
        "sums_logarithm": region.is_density,
    }
