"""Where the points of a step come from.

A step's points depend on the seed and the step's number alone. So the random state of a run is
those two numbers, and a resumed run draws what an unbroken one would.
"""

import math
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.problem import Problem
from khcli.problems.sampling import Source
from khcli.problems.terms import Term

TRAINING, SURVEY, TESTING = range(3)
FEWEST = 16  # points for a boundary term, however small its part is


def generator(purpose: int, *numbers: int) -> np.random.Generator:
    return np.random.default_rng([purpose, *numbers])


def uniform(rng: np.random.Generator) -> Source:
    return lambda n, k: torch.from_numpy(rng.random((n, k)))


def sobol(rng: np.random.Generator) -> Source:
    """The first n Sobol points, shifted at random modulo 1: each is uniform, and all are even."""
    return lambda n, k: (_sobol(n.bit_length(), k)[:n] + torch.from_numpy(rng.random(k))).frac_()


@cache
def _sobol(bits: int, k: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(k, scramble=True, seed=0)
    return engine.draw(2**bits, dtype=torch.float64)


def toward_edges(source: Source, share: float) -> Source:
    """Gives a share of the points Chebyshev's density, which is where a high order oscillates."""

    def draw(n: int, k: int) -> Tensor:
        m = round(share * n)
        bent = torch.sin(torch.pi / 2 * source(m, k)).square().clamp_(max=1 - 1e-16)
        both = torch.cat([bent, source(n - m, k)])
        return both[_interleaved(m, n - m)]

    return draw if share else source


@lru_cache(64)
def _interleaved(a: int, b: int) -> Tensor:
    """An order of a + b rows in which every stretch has both kinds, in proportion."""
    return torch.cat([torch.arange(a) / max(a, 1), torch.arange(b) / max(b, 1)]).argsort(
        stable=True
    )


def pooled(problem: Problem, n: int, size: int, edges: float, rng: np.random.Generator) -> Points:
    """n random d-tuples from `size` stratified values per coordinate. Holes reject tuples."""
    domain, d = problem.domain, len(problem.variables)

    def stratified(m: int, k: int) -> Tensor:
        return torch.from_numpy((np.arange(m)[:, None] + rng.random((m, k))) / max(m, 1))

    filled = math.exp(domain.interior.log_measure)
    if filled < 0.1:  # as for a ball in 10D
        return problem.terms[0].sample(n, toward_edges(uniform(rng), edges))
    tries = n if domain.is_box else round(1.5 * n / filled)
    pool = domain.lower + (domain.upper - domain.lower) * toward_edges(stratified, edges)(size, d)
    index = torch.from_numpy(rng.integers(size, size=(tries, d)))
    x = pool.gather(0, index)
    if domain.is_box:
        return Points(x, pool=pool, index=index)
    inside = domain.allows(x[:, domain.spatial]).nonzero()[:n, 0]
    if len(inside) < n:
        return problem.terms[0].sample(n, toward_edges(uniform(rng), edges))
    return Points(x, pool=pool, index=index)[inside]


def allot(terms: list[Term], points: int, boundary_points: int) -> list[int]:
    """How many residuals each term gets. Boundary parts share theirs by size, above a floor."""
    shares = [term.share for term in terms if term.on_boundary]
    floor = max(FEWEST, boundary_points // (4 * max(len(shares), 1)))
    return [
        max(floor, round(boundary_points * term.share / sum(shares)))
        if term.on_boundary
        else min(points, term.size or points)
        for term in terms
    ]


SOURCES = {"uniform": uniform, "sobol": sobol, "pooled": uniform}
