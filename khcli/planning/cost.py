"""What a step costs, in seconds of a two-core laptop.

Plans are sized by this model and not by a clock, so that a seed gives one run on a busy machine
and on a quiet one.
"""

import math

from khcli.jets import Needs
from khcli.models.network import Blueprint
from khcli.problems.terms import Term

SINGLE, DOUBLE = 55e9, 26e9  # multiply-adds a second, on matrices of our sizes
PER_TERM = 2e-3  # Python's share of a pass
PER_LAYER = {"soap": 3e-4, "adam": 3e-5, "lbfgs": 2e-4}
PER_UNIT = 1.5e-9  # a hidden unit in one channel, forward and back
PER_COORDINATE = 1e-7  # of a point: drawing it, its source, and its basis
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
    b, size = blueprint, blueprint.size
    if not b.kind.collocated:
        return 2e-3 * b.d + 6 * (8 * 100 + 3 * counts[0]) * size / DOUBLE
    units = sum(
        n * (t.needs.channels * b.gd + b.d / 6) * b.gw for t, n in zip(terms, counts, strict=True)
    )
    overhead = PER_TERM * len(terms) + PER_UNIT * units + PER_COORDINATE * b.d * sum(counts)
    if optimizer == "gauss_newton":
        small, large = sorted([size, sum(counts)])
        algebra = 0.55 * small**2 * large + 0.4 * small**3 + 150 * small * large
        return 8 * overhead + (algebra + 10 * passes(b, terms, counts, None)) / DOUBLE
    overhead += (b.hd + b.gd + 2) * PER_LAYER[optimizer]
    preconditioning = 10 * size * min(b.gw, 512) if optimizer == "soap" else 0
    return overhead + (3 * passes(b, terms, counts, pool) + preconditioning) / SINGLE


def intervals(blueprint: Blueprint, steps: int, seconds: float, tested: int) -> tuple[int, int]:
    """The steps between rows of history, and between errors measured on `tested` points."""
    every = max(steps // ROWS, 1)
    measuring = PER_TERM + 2 * forward(blueprint, Needs(), tested) / SINGLE
    return every, every * math.ceil(measuring / (EVALUATION_SHARE * every * seconds))
