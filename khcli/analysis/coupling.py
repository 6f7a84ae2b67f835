"""How the source couples the coordinates. It tells which shape of network will suit."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from khcli.jets import Points
from khcli.models.solution import PerField
from khcli.problems.domains.sources import SURVEY, generator, uniform
from khcli.problems.problem import Problem

SIDE = 64  # lines through the box, and points on each
SIGNIFICANT = 1e-2  # a singular value's share of the largest, from which it counts
ROUNDING = 1e-9  # of the source's norm
BOXES, RANDOM_SETS = 8, 12  # that mixed differences are taken on: boxes, and sets of coordinates
VANISHING = 1e-6  # a mixed difference under this share of the source's spread is zero


def rank(problem: Problem, offset: PerField) -> int:
    """The most functions of one coordinate that the source needs, to within 1%."""
    along = _point_pairs(problem, SIDE)[0]
    return max(len(_leading(values)) for values in _sections(problem, offset, along))


def profiles(problem: Problem, offset: PerField, nodes: Tensor) -> Tensor:
    """[r, len(nodes)]: such functions for all coordinates at once, on nodes in [-1, 1].

    The largest comes first, and each has mean square 1.
    """
    along = torch.lerp(problem.domain.lower, problem.domain.upper, (nodes[:, None] + 1) / 2)
    return _leading(torch.cat(_sections(problem, offset, along), 1)) * len(nodes) ** 0.5


def condition_profiles(problem: Problem, offset: PerField, nodes: Tensor) -> Tensor:
    """As `profiles`, for the data of the conditions, on lines that stay within a flat face."""
    along = torch.lerp(problem.domain.lower, problem.domain.upper, (nodes[:, None] + 1) / 2)
    sections = [along.new_zeros(len(nodes), 1)]
    for term in problem.terms:
        if not term.on_boundary or term.paired:
            continue
        points = term.sample(SIDE, uniform(generator(SURVEY, 1)))
        assert points.normal is not None
        own = []
        for i in range(along.shape[1]):
            if len(rows := (points.normal[:, i] == 0).nonzero()[:, 0]):
                lines = points[rows.repeat(len(nodes))]
                lines.x[:, i] = along[:, i].repeat_interleave(len(rows))
                own.append(term.at_constant(lines, offset)[0].view(len(nodes), -1))
        if own and (values := torch.cat(own, 1).nan_to_num(0.0, 0.0, 0.0)).any():
            sections.append(values / values.norm())
    return _leading(torch.cat(sections, 1)) * len(nodes) ** 0.5


def _sections(problem: Problem, offset: PerField, along: Tensor) -> list[Tensor]:
    """The source [n, SIDE] on lines along three of the coordinates, at the values along [n, d]."""
    through, d, sections = _point_pairs(problem, SIDE)[1], along.shape[1], []
    for i in sorted({0, d // 2, d - 1}):
        x = through.repeat(len(along), 1, 1)
        x[..., i] = along[:, i, None]
        sections.append(_source(problem, offset, x))
    return sections


def _leading(values: Tensor) -> Tensor:
    """The left singular vectors that matter, as rows. A constant costs the inner net nothing."""
    vectors, singular, _ = torch.linalg.svd(values - values.mean(0), full_matrices=False)
    return vectors.T[singular > SIGNIFICANT * singular[0] + ROUNDING * values.norm()]


def is_local(problem: Problem, offset: PerField) -> bool:
    """Whether there is a source, and it is a sum of functions of at most three coordinates each.

    Then its mixed difference over any four coordinates is zero.
    """
    a, b = _point_pairs(problem, BOXES)
    d, rng = a.shape[1], generator(SURVEY, 2)
    if d < 4:
        return False
    sets = [np.arange(k, k + 4) for k in range(0, d - 3, max(d // RANDOM_SETS, 1))]
    sets += [rng.choice(d, 4, replace=False) for _ in range(RANDOM_SETS)]
    moved = torch.tensor(list(product([False, True], repeat=4)))
    masks = torch.zeros(len(sets), 16, d, dtype=torch.bool)
    for mask, coordinates in zip(masks, sets, strict=True):
        mask[:, coordinates] = moved
    values = _source(problem, offset, torch.where(masks[:, :, None], b, a))
    difference = (1 - 2 * (moved.sum(1) % 2)).double() @ values
    return bool(difference.abs().max() < VANISHING * values.std())


def _point_pairs(problem: Problem, n: int) -> tuple[Tensor, Tensor]:
    """Two sets of n random points in the box, [n, d] each."""
    lower, upper = problem.domain.lower, problem.domain.upper
    a, b = (lower + (upper - lower) * uniform(generator(SURVEY, 1))(2 * n, len(lower))).split(n)
    return a, b


def _source(problem: Problem, offset: PerField, x: Tensor) -> Tensor:
    """[..., d] -> [...]: the equation's residual at u = offset; zero if there is no equation.

    Several equations give the sum of theirs, each in units of its largest value.
    """
    points = Points(x.flatten(0, -2))
    found = [t.at_constant(points, offset)[0].nan_to_num(0.0, 0.0, 0.0) for t in problem.equations]
    if len(found) > 1:
        found = [r / r.abs().max() for r in found if r.any()]
    return sum(found, x.new_zeros(len(points))).view(x.shape[:-1])
