"""Lagrange polynomials on the Gauss-Lobatto-Legendre nodes of [-1, 1]."""

from functools import cache

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from khcli.models.jet_ops.series import plain_series, series


def gll_nodes(p: int) -> np.ndarray:
    """±1 and the roots of P_p′, which are the eigenvalues of the Jacobi(1, 1) recurrence."""
    k = np.arange(1, p - 1)
    recurrence = np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1)
    roots = np.linalg.eigvalsh(recurrence) if p > 1 else np.empty(0)
    return np.concatenate([[-1.0], roots, [1.0]])


@cache
def _coefficients(p: int) -> np.ndarray:
    """[3, p+1, p+1]: entry (c, k, j) is the weight of T_k in the c-th derivative of ψ_j."""
    values = np.linalg.inv(chebyshev.chebvander(gll_nodes(p), p))
    table = np.zeros((3, p + 1, p + 1))
    for order in range(3):
        derivative = chebyshev.chebder(values, order)
        table[order, : len(derivative)] = derivative
    return table


def lagrange(s: Tensor, p: int, order: int = 0) -> Tensor:
    """s [...] -> the basis and its derivatives up to `order`, [order+1, ..., p+1].

    Going through Chebyshev polynomials keeps this stable at any p, and on the nodes too.
    """
    return plain_series(s, _table(p, order, s))


def basis_jet(s: Tensor, p: int, order: int) -> Tensor:
    """`lagrange`, and faster, but autograd does not differentiate it in s."""
    return series(s, _table(p, order, s))


def interpolants(s: Tensor, values: Tensor, order: int) -> Tensor:
    """`basis_jet(s, p, order) @ values.T` for values [W, p+1], in their dtype.

    Taking the products in the other order costs p·W for a point, and not p².
    """
    coefficients = _table(values.shape[1] - 1, order, s) @ values.T.to(s.dtype)
    return series(s, coefficients.to(values.dtype))


def _table(p: int, order: int, like: Tensor) -> Tensor:
    return torch.from_numpy(_coefficients(p)[: order + 1]).to(like)


def resampled(values: Tensor, p: int, degree: int) -> Tensor:
    """Nodal values [W, q+1] -> [W, p+1]: the same polynomials, without terms above `degree`."""
    kept = _coefficients(values.shape[1] - 1)[0, : degree + 1]
    on_nodes = chebyshev.chebvander(gll_nodes(p), len(kept) - 1) @ kept
    return values @ torch.from_numpy(on_nodes).to(values).T


def random_polynomials(count: int, p: int) -> Tensor:
    """Nodal values [count, p+1] of order one, whose Chebyshev coefficients fall like 1/k."""
    decay = 1 / torch.arange(1.0, p + 2)
    polynomials = torch.from_numpy(chebyshev.chebvander(gll_nodes(p), p).T).to(decay)
    return torch.randn(count, p + 1) * (decay / decay.norm()) @ polynomials
