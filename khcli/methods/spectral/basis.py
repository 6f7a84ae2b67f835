"""The basis in which a cell's unknowns are solved for.

For an equation of order m along an axis, the first 2m functions carry the value and the first
m − 1 derivatives at the two ends (Hermite's), and the others vanish there to that order. So only a
few layers of unknowns touch a neighbour, and the rest are eliminated within the cell. The m-th
derivatives of the others are orthonormal, which keeps the normal equations well conditioned.
"""

from functools import cache, lru_cache

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor

from khcli.models.piecewise import differentiation, gauss

ZERO = 1e-11  # of a function's largest value: a smaller one is rounding


@cache
def as_chebyshev(m: int, p: int) -> np.ndarray:
    """[p+1, p+1]: column j holds the Chebyshev coefficients of function j.

    Function j has degree j or 2m − 1, so a lower degree is a subset of the functions.
    """
    table = np.zeros((p + 1, p + 1))
    if m:
        ends = chebyshev.chebvander([-1.0, 1.0], 2 * m - 1)
        data = np.concatenate([ends @ differentiation(2 * m - 1, n) for n in range(m)])
        table[: 2 * m, : 2 * m] = np.linalg.inv(data)
    for j in range(2 * m, p + 1):
        s = chebyshev.chebpts1(j + 1)
        bubble = legendre.legint(np.sqrt(j - m + 0.5) * np.eye(j - m + 1)[-1], m, lbnd=-1)
        table[: j + 1, j] = np.linalg.solve(chebyshev.chebvander(s, j), legendre.legval(s, bubble))
    return table


def functions(m: int, p: int, s: np.ndarray, orders: tuple[int, ...]) -> tuple[Tensor, np.ndarray]:
    """[len(orders), len(s), p+1]: the functions' derivatives at s; and which are not zero."""
    series = _derivatives(m, p, orders)
    values = chebyshev.chebvander(s, p) @ series
    alive = np.abs(values).max(1) > ZERO * np.abs(series).sum(1)
    return torch.from_numpy(values * alive[:, None]), np.flatnonzero(alive.any(0))


@lru_cache(4096)
def functions_on_nodes(
    m: int, p: int, first: float, last: float, n: int, orders: tuple[int, ...]
) -> tuple[Tensor, np.ndarray]:
    """`functions` on n Gauss nodes of [first, last]. Most cells ask for the same few."""
    return functions(m, p, first + (last - first) * (gauss(n)[0] + 1) / 2, orders)


@lru_cache(4096)
def _derivatives(m: int, p: int, orders: tuple[int, ...]) -> np.ndarray:
    return np.stack([differentiation(p, n) @ as_chebyshev(m, p) for n in orders])


def along_axes(coefficients: Tensor, matrices: list[Tensor]) -> Tensor:
    """Applies matrices[i], of shape [..., out, in], to axis i of the last d of `coefficients`.

    coefficients: [F, D or 1, in_1 ⋯ in_d], flattened; the result is [F, D, out_1 ⋯ out_d].
    """
    for matrix in matrices:  # each product moves its axis from the front to the back
        front = coefficients.reshape(*coefficients.shape[:2], matrix.shape[-1], -1)
        coefficients = front.mT @ matrix.mT
    return coefficients.flatten(2)
