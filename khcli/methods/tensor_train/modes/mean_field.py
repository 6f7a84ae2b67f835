"""A few good functions of each variable, and the operator on them as a tensor train.

The best single product Π φ_i(x_i) makes each φ_i the lowest mode of the operator averaged over all
other variables (Hartree). The next modes of those operators are the basis.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.linalg import null_space
from torch import Tensor

from khcli.analysis.eigenproblem import Pencil
from khcli.analysis.operator_products import Products, as_products, end_conditions
from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import ROUNDING, Array, Train
from khcli.models.piecewise import differentiation, gauss
from khcli.problems.problem import Problem

POINTS_PER_DEGREE = 3
SWEEPS = 12


@dataclass(frozen=True)
class Basis:
    """For each variable, n functions that are orthonormal under B."""

    series: list[Tensor]  # [degree + 1, n], Chebyshev's coefficients
    operator: Train  # [w, n, n, w′]: the product of these matrices of matrices is A
    gap: float  # the usual distance between the two lowest modes of one variable


def mean_field_basis(
    problem: Problem, pencil: Pencil, window: Tensor, degree: int, spare: int, meter: Meter
) -> Basis:
    """It has `spare` functions of each variable beyond those that the wanted modes might excite."""
    nodes, weights = map(torch.from_numpy, gauss(POINTS_PER_DEGREE * degree))
    halves, d = (window[1] - window[0]) / 2, window.shape[1]
    products = as_products(problem, pencil, window[0] + halves * (nodes[:, None] + 1))
    waves = torch.from_numpy(chebyshev.chebvander(nodes.numpy(), degree))
    slopes = torch.from_numpy(np.stack([differentiation(degree, n) for n in range(3)]))
    series, jets, volumes = [], [], 2 * halves[:, None] * weights
    for axis, ends in enumerate(end_conditions(problem)):
        scaled = slopes / halves[axis] ** torch.arange(3)[:, None, None]
        allowed = _allowed(ends, axis in problem.periodic, scaled[1])
        root = (volumes[axis] * products.mass[axis]).sqrt()[:, None]
        series.append(allowed @ torch.linalg.qr(root * waves @ allowed)[1].inverse())
        jets.append(waves @ scaled @ series[-1])  # [3, Q, ·]

    levels, mixes = _self_consistent(products, jets, volumes, meter)
    steps = torch.cat([each[1:] - each[0] for each in levels]).sort().values
    reach = 1.5 * steps[min(problem.modes - 2, len(steps) - 1)] if problem.modes > 1 else 0.0
    counts = [int((each - each[0] <= reach).sum()) + spare for each in levels]
    mixes = [mix[:, :n] for mix, n in zip(mixes, counts, strict=True)]
    matrices = (
        _matrices(products, axis, jets[axis] @ mixes[axis], volumes[axis]) for axis in range(d)
    )
    return Basis(
        [each @ mix for each, mix in zip(series, mixes, strict=True)],
        _compressed(matrices, meter),
        float(torch.stack([each[1:3].mean() - each[0] for each in levels]).median()),
    )


def _allowed(ends: Tensor, periodic: bool, slope: Tensor) -> Tensor:
    """[degree + 1, ·]: the series that meet both conditions."""
    values = torch.from_numpy(chebyshev.chebvander([-1.0, 1.0], len(slope) - 1))
    both = torch.stack([values, values @ slope], 1)  # [end, derivative, ·]
    rows = both[0] - both[1] if periodic else (ends[..., None] * both).sum(1)
    return torch.from_numpy(null_space(torch.nn.functional.normalize(rows).numpy()))


def _self_consistent(
    products: Products, jets: list[Tensor], volumes: Tensor, meter: Meter
) -> tuple[list[Tensor], list[Tensor]]:
    """For each variable, the eigenvalues and eigenvectors of its averaged operator."""

    def means(axis: int, mix: Tensor) -> Tensor:
        u = jets[axis] @ mix
        return ((u[0] * volumes[axis] * u)[products.orders[axis]] * products.factors[axis].T).sum(1)

    d, by_order = len(jets), torch.nn.functional.one_hot(products.orders, 3).double()
    bump = 1 - torch.linspace(-1, 1, volumes.shape[1], dtype=torch.float64) ** 2
    starts = (jet[0].T @ (volume * bump**4) for jet, volume in zip(jets, volumes, strict=True))
    table = torch.stack([means(axis, mix / mix.norm()) for axis, mix in enumerate(starts)])
    last = torch.inf
    for _ in range(SWEEPS):
        after = torch.cat([table.flip(0).cumprod(0).flip(0)[1:], torch.ones_like(table[:1])])
        before, levels, mixes = torch.ones_like(table[0]), [], []
        for axis, jet in enumerate(jets):
            field = (products.factors[axis] * before * after[axis]) @ by_order[axis]  # [Q, 3]
            matrix = (volumes[axis, :, None] * jet[0]).T @ (field.T[..., None] * jet).sum(0)
            values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
            table[axis] = means(axis, vectors[:, 0])
            before = before * table[axis]
            levels.append(values)
            mixes.append(vectors)
        meter.spend(20 * d * jets[0].numel() * len(mixes[0]), 8 * products.factors.numel(), 40 * d)
        if abs(last - (last := float(levels[-1][0]))) <= ROUNDING * abs(last):
            break
    return levels, mixes


def _matrices(products: Products, axis: int, jet: Tensor, volume: Tensor) -> Tensor:
    """[R, n, n]: each product's factor for this variable, on the functions with these jets."""
    pairs = (volume[:, None, None] * jet[0][:, :, None] * jet[:, :, None, :]).flatten(2)
    found = jet.new_empty(products.orders.shape[1], pairs.shape[2])
    for order, of_order in enumerate(pairs):
        own = products.orders[axis] == order
        found[own] = products.factors[axis][:, own].T @ of_order
    return found.unflatten(1, (jet.shape[2], -1))


def _compressed(matrices: Iterable[Tensor], meter: Meter) -> Train:
    """From R products to a train of the least ranks: 2 for a sum, 3 for a chain of neighbours."""
    cores, carried, sizes = list[Array](), np.ones((1, 1)), np.ones(1)
    for each in (matrix.flatten(1).T.numpy() for matrix in matrices):
        wide = (carried[:, None] * each).reshape(-1, each.shape[1])  # [w·n², R]
        norms = np.linalg.norm(wide, axis=0).clip(1e-300)
        columns, carried = algebra.truncated(wide / norms, 10 * ROUNDING)
        root = len(each) ** 0.25  # an identity's norm, which stays in the core
        cores.append(root * columns.reshape(-1, len(each), len(carried)))
        sizes = sizes * norms / root
        meter.spend(10 * wide.size * min(wide.shape), calls=30)
    cores[-1] = cores[-1] @ (carried @ sizes)[:, None]
    return [
        core.reshape(len(core), math.isqrt(core.shape[1]), -1, core.shape[2])
        for core in algebra.rounded(cores, 10 * ROUNDING * len(cores) ** 0.5)
    ]
