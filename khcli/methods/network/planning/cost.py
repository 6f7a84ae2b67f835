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
# A quadrature loss: Python's share for each coordinate; and the passes over the parameters, for
# each node (3 channels, forward and back, in small products) and besides the nodes.
PER_FACTOR, PASSES_PER_NODE, PASSES_BESIDES = 2e-3, 18, 4800
INDEPENDENT_UNITS = 30  # of a tensor network's last hidden layer, for alternating least squares
COORDINATES_PER_UNIT = 6  # that cost the first outer layer as much as one more channel
# Gauss-Newton on an m×n Jacobian, m ≤ n: the multiply-adds of its Gram matrix over m²n, of the
# factorisations over m³, and for each entry; then its rounds of Python, and its forward passes.
GRAM, CHOLESKY, PER_ENTRY = 0.55, 0.4, 150
NEWTON_ROUNDS, NEWTON_PASSES = 8, 10
AUTOGRAD_PASSES = 30  # instead, where the Jacobian is taken point by point
GRADIENT_PASSES = 3  # forward passes that take as long as a gradient
SOAP_PRODUCTS = 10  # of a weight matrix with a preconditioner, in one step
LONGEST_PRECONDITIONED = 512  # side of a matrix in SOAP; a longer one costs more than the step
ROWS = 200  # of history, for each stage
EVALUATION_SHARE = 0.02  # of the time, that measuring the error may take


def forward(blueprint: Blueprint, needs: Needs, points: int, pool: int | None = None) -> float:
    """The multiply-adds of one forward pass."""
    own, shared = blueprint.kind.work(blueprint.of_one_copy, needs)
    return blueprint.copies * (own * points + shared * (min(pool, points) if pool else points))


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
        unknowns = b.options["rank"] * INDEPENDENT_UNITS if optimizer == "alternating" else 0
        work = (PASSES_BESIDES + PASSES_PER_NODE * counts[0]) * size + CHOLESKY * unknowns**3
        return PER_FACTOR * b.d + work / DOUBLE
    units = sum(
        n * (t.needs.channels * b.gd + b.d / COORDINATES_PER_UNIT) * b.gw
        for t, n in zip(terms, counts, strict=True)
    )
    overhead = PER_TERM * len(terms) + PER_UNIT * units + PER_COORDINATE * b.d * sum(counts)
    if optimizer == "gauss_newton":
        small, large = sorted([size, sum(counts)])
        algebra = GRAM * small**2 * large + CHOLESKY * small**3 + PER_ENTRY * small * large
        repeats = NEWTON_PASSES if b.kind.layered else AUTOGRAD_PASSES
        return (
            NEWTON_ROUNDS * overhead + (algebra + repeats * passes(b, terms, counts, None)) / DOUBLE
        )
    overhead += (b.hd + b.gd + 2) * PER_LAYER[optimizer]
    side = min(b.gw, LONGEST_PRECONDITIONED)
    preconditioning = SOAP_PRODUCTS * size * side if optimizer == "soap" else 0
    return overhead + (GRADIENT_PASSES * passes(b, terms, counts, pool) + preconditioning) / SINGLE


def intervals(blueprint: Blueprint, steps: int, seconds: float, tested: int) -> tuple[int, int]:
    """The steps between rows of history, and between errors measured on `tested` points."""
    every = max(steps // ROWS, 1)
    measuring = PER_TERM + 2 * forward(blueprint, Needs(), tested) / SINGLE
    return every, every * math.ceil(measuring / (EVALUATION_SHARE * every * seconds))
