"""A network's residuals on one step's points, linearised in its parameters."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from khcli.engine import gauss_newton
from khcli.methods.network.training.jacobian import jacobian
from khcli.methods.network.training.objective import Batch, Objective, per_point


def linearise(
    objective: Objective, batch: Batch, r: Tensor, scaled: bool
) -> gauss_newton.LeastSquares:
    """r is this process's weighted residuals."""
    size = sum(parameter.numel() for parameter in objective.parameters)
    tiles, pull_back = _tiles(objective, batch), partial(_pull_back, objective, batch)
    linear = gauss_newton.linearise(tiles, r, size, objective.team, pull_back)
    linear.damp_relatively(by_column=scaled)
    return linear


def _tiles(objective: Objective, batch: Batch) -> Iterator[Tensor]:
    """The rows of J."""
    for part in batch:
        for _, rows in jacobian(objective, part, math.sqrt(objective.weight(part))):
            yield rows


def _pull_back(objective: Objective, batch: Batch, b: Tensor) -> Tensor:
    """Jᵀ b. The weights have to be those at which J was taken."""
    done = 0
    for part in batch:
        root = math.sqrt(objective.weight(part))
        for r, jet, slope in objective.tiles(part):
            jet.backward(slope * per_point(part, root * b[done : (done := done + len(r))]))
    objective.zero_missing_gradients()
    product = torch.cat([gradient.flatten() for gradient in objective.gradients])
    objective.solution.zero_grad()
    return product
