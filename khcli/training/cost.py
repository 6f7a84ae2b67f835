"""What a step costs, in seconds of a two-core laptop.

Plans are sized by this model and not by a clock, so that a seed gives one run on a busy machine
and on a quiet one.
"""

import math

from khcli.jets import Needs
from khcli.models.network import Blueprint
from khcli.problems.terms import Term

SINGLE, DOUBLE = 50e9, 30e9  # multiply-adds a second, on matrices of our sizes
PER_TERM = 1e-3  # Python's share of a pass
PER_TENSOR = {"soap": 2e-4, "adam": 1e-5, "lbfgs": 1e-4}
ROWS = 200  # of history, for each stage
EVALUATION_SHARE = 0.02  # of the time, that measuring the error may take


def forward(blueprint: Blueprint, needs: Needs, points: int, pool: int | None = None) -> float:
    """The multiply-adds of one forward pass."""
    own, shared = blueprint.kind.work(blueprint, needs)
    return own * points + shared * (min(pool, points) if pool else points)


def passes(blueprint: Blueprint, terms: list[Term], counts: list[int], pool: int | None) -> float:
    """The multiply-adds of a forward pass on every term."""
    return sum(
        forward(blueprint, term.needs, n, pool if term.kind == "equation" else None)
        for term, n in zip(terms, counts, strict=True)
    )


def step_seconds(
    optimizer: str, blueprint: Blueprint, terms: list[Term], counts: list[int], pool: int | None
) -> float:
    size, overhead = blueprint.kind.size(blueprint), PER_TERM * len(terms)
    if optimizer == "gauss_newton":
        small, large = sorted([size, sum(counts)])
        algebra = 0.55 * small**2 * large + 0.35 * small**3 + 120 * small * large
        return 6 * overhead + (algebra + 14 * passes(blueprint, terms, counts, None)) / DOUBLE
    overhead += 2 * (blueprint.hd + blueprint.gd + 2) * PER_TENSOR[optimizer]
    preconditioning = 8 * size * min(blueprint.gw, 512) if optimizer == "soap" else 0
    return overhead + (3 * passes(blueprint, terms, counts, pool) + preconditioning) / SINGLE


def intervals(blueprint: Blueprint, steps: int, seconds: float, tested: int) -> tuple[int, int]:
    """The steps between rows of history, and between rows that have the error on `tested` points."""
    every = max(steps // ROWS, 1)
    measuring = PER_TERM + 2 * forward(blueprint, Needs(), tested) / SINGLE
    return every, every * math.ceil(measuring / (EVALUATION_SHARE * every * seconds))
