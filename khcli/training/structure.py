"""How the source couples the coordinates. It tells which shape of network will suit."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.problem import Problem
from khcli.training.samplers import SURVEY, generator, uniform

SIDE = 64


def rank(problem: Problem, offset: float) -> int:
    """The most functions of one coordinate that the source needs, to within 1%."""
    a, b = _corners(problem, SIDE)
    d, ranks = a.shape[1], []
    for i in {0, d // 2, d - 1}:
        x = b.repeat(SIDE, 1, 1)
        x[..., i] = a[:, i, None]
        values = _source(problem, offset, x)
        # A part that is constant along the coordinate costs the inner net nothing.
        singular = torch.linalg.svdvals(values - values.mean(0))
        ranks.append(int((singular > 1e-2 * singular[0] + 1e-9 * values.norm()).sum()))
    return max(ranks)


def is_local(problem: Problem, offset: float) -> bool:
    """Whether there is a source, and it is a sum of functions of at most three coordinates each.

    Then its mixed difference over any four coordinates is zero.
    """
    a, b = _corners(problem, 8)
    d, rng = a.shape[1], generator(SURVEY, 2)
    if d < 4:
        return False
    sets = [np.arange(k, k + 4) for k in range(0, d - 3, max(d // 12, 1))]
    sets += [rng.choice(d, 4, replace=False) for _ in range(12)]
    moved = torch.tensor(list(product([False, True], repeat=4)))
    masks = torch.zeros(len(sets), 16, d, dtype=torch.bool)
    for mask, coordinates in zip(masks, sets, strict=True):
        mask[:, coordinates] = moved
    values = _source(problem, offset, torch.where(masks[:, :, None], b, a))
    difference = (1 - 2 * (moved.sum(1) % 2)).double() @ values
    return bool(difference.abs().max() < 1e-6 * values.std())


def _corners(problem: Problem, n: int) -> tuple[Tensor, Tensor]:
    lower, upper = problem.domain.lower, problem.domain.upper
    a, b = (lower + (upper - lower) * uniform(generator(SURVEY, 1))(2 * n, len(lower))).split(n)
    return a, b


def _source(problem: Problem, offset: float, x: Tensor) -> Tensor:
    """[..., d] -> [...]: the equation's residual at u = offset; zero if there is no equation."""
    term, flat = problem.terms[0], x.flatten(0, -2)
    if term.kind != "equation":
        return x.new_zeros(x.shape[:-1])
    return term.at_constant(Points(flat), offset)[0].nan_to_num(0.0, 0.0, 0.0).view(x.shape[:-1])
