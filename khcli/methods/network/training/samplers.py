"""Where the points of a step come from.

A step's points depend on the seed and the step's number alone. So the random state of a run is
those two numbers, and a resumed run draws what an unbroken one would.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.sampling import Source
from khcli.problems.domains.sources import sobol, uniform
from khcli.problems.problem import Problem

LEAST_FILLED = 0.1  # of its box, for a domain to be sampled from a pool; a ball in 10D fills less
SPARE = 1.5  # tuples that are drawn, over those that are expected to be needed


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
    if filled < LEAST_FILLED:
        return domain.sample(n, toward_edges(uniform(rng), edges))
    tries = n if domain.is_box else round(SPARE * n / filled)
    pool = domain.lower + (domain.upper - domain.lower) * toward_edges(stratified, edges)(size, d)
    index = torch.from_numpy(rng.integers(size, size=(tries, d)))
    x = pool.gather(0, index)
    if domain.is_box:
        return Points(x, pool=pool, index=index)
    inside = domain.allows(x[:, domain.spatial]).nonzero()[:n, 0]
    if len(inside) < n:
        return domain.sample(n, toward_edges(uniform(rng), edges))
    return Points(x, pool=pool, index=index)[inside]


SOURCES = {"uniform": uniform, "sobol": sobol, "pooled": uniform}
