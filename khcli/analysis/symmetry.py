"""The coordinates that a problem treats alike. A unique solution is symmetric in them."""

import torch
from torch import Tensor

from khcli.analysis.survey import Survey
from khcli.jets import Points
from khcli.problems.domains.shapes import Ball, Box, Solid
from khcli.problems.domains.sources import SURVEY, generator, uniform
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

SAMPLES = 1024  # points for each term, which a small feature of its data must not slip through
ROUNDING = 1e-10  # of a residual's largest value
MOST_GROUPS = 8  # past which the search ends, as little would be shared


def groups(problem: Problem, survey: Survey) -> list[int]:
    """A group's number for each coordinate; or [] unless that at least halves their count."""
    d = len(problem.variables)
    if problem.data is not None or any(term.needs.higher for term in problem.terms):
        return []
    test, leaders, found = _Test(problem, survey), [0], [0]
    for j in range(1, d):
        same = (group for group, i in enumerate(leaders) if test.alike(i, j))
        found.append(next(same, len(leaders)))
        if found[-1] == len(leaders):
            leaders.append(j)
        if len(leaders) > min(d / 2, MOST_GROUPS):
            return []
    return found


class _Test:
    """Swaps two coordinates in points and in a random function, and compares the residuals."""

    def __init__(self, problem: Problem, survey: Survey) -> None:
        self.problem, self.source = problem, uniform(generator(SURVEY, 6))
        self.offset, self.scale = (
            torch.tensor(value, dtype=torch.float64).view(-1, 1, 1)
            for value in (survey.offset, survey.scale)
        )
        width = problem.domain.upper - problem.domain.lower
        self.waves = (self.source(SAMPLES, len(width)) - 0.5) * 8 / width
        self.sizes = 2 * self.source(3 * len(problem.fields), SAMPLES).view(3, -1, 1, SAMPLES) - 1
        self.points = {term: term.sample(SAMPLES, self.source) for term in problem.terms}
        self.unswapped: dict[Term, Tensor] = {}

    def alike(self, i: int, j: int) -> bool:
        problem, domain = self.problem, self.problem.domain
        order = torch.arange(len(domain.lower))
        order[i], order[j] = j, i
        if problem.time in (i, j) or (i in problem.periodic) != (j in problem.periodic):
            return False
        if not _has_symmetry(Box(domain.lower, domain.upper), i, j):
            return False
        in_space = domain.spatial.index(i), domain.spatial.index(j)
        if not all(_has_symmetry(solid, *in_space) for solid in domain.solids.values()):
            return False
        pairs = [(term, term) for term in problem.equations]
        images = dict(zip(problem.faces(i), problem.faces(j), strict=True))
        images |= {image: face for face, image in images.items()}
        for part, terms in problem.conditions.items():
            others = problem.conditions.get(images.get(part, part), [])
            if len(others) != len(terms):
                return False
            pairs += [pair for pair in zip(terms, others, strict=True) if not pair[0].paired]
        return all(self._same(*pair, order) for pair in dict.fromkeys(pairs))

    def _same(self, term: Term, image: Term, order: Tensor) -> bool:
        points = self.points[term]
        if term not in self.unswapped:
            self.unswapped[term] = self._residual(term, points, self.waves)
        normal = None if points.normal is None else points.normal[:, order]
        r = self.unswapped[term]
        swapped = self._residual(image, Points(points.x[:, order], normal), self.waves[:, order])
        return bool((r - swapped).abs().max() <= ROUNDING * r.abs().max()) and bool(r.any())

    def _residual(self, term: Term, points: Points, k: Tensor) -> Tensor:
        """Of a function whose derivatives of order n are sizes[n] times products of n of the k."""
        channels = [
            sum(w * self.sizes[len(axes)] * k[:, list(axes)].prod(1) for axes, w in operator)
            for operator in term.needs.operators
        ]
        jet = self.scale * torch.cat(list(map(torch.as_tensor, channels)), 1)
        jet[:, :1] += self.offset
        return term.bind(points)(jet.flatten(0, 1))[0].nan_to_num(0.0, 0.0, 0.0)


def _has_symmetry(solid: Solid, i: int, j: int) -> bool:
    same_ranges = solid.lower[i] == solid.lower[j] and solid.upper[i] == solid.upper[j]
    return isinstance(solid, Ball | Box) and bool(same_ranges)
