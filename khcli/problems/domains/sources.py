"""Sources of random numbers that depend on their purpose and their seed alone."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from khcli.problems.domains.sampling import Source

TRAINING, SURVEY, TESTING = range(3)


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
