"""Lagrange polynomials on the Gauss-Lobatto-Legendre nodes of [-1, 1]."""

from functools import cache

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from khcli.models.jet_ops import kernels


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


def _chebyshev(s: Tensor, p: int) -> Tensor:
    """s [N] -> T_0 … T_p [p+1, N], doubling the degree by T_{n+k} = 2 T_n T_k − T_{n−k}."""
    t = torch.stack([torch.ones_like(s), s])
    while (n := t.shape[0] - 1) < p:
        k = min(n, p - n)
        t = torch.cat([t, 2 * t[n] * t[1 : k + 1] - t[n - k : n].flip(0)])
    return t


def lagrange(s: Tensor, p: int, order: int = 0) -> Tensor:
    """s [...] -> the basis and its derivatives up to `order`, [order+1, ..., p+1].

    Going through Chebyshev polynomials keeps this stable at any p, and on the nodes too.
    """
    coefficients = torch.from_numpy(_coefficients(p)[: order + 1]).to(s)
    return _series(_chebyshev(s.flatten(), p), coefficients, s.shape)


def interpolants(s: Tensor, values: Tensor, order: int) -> Tensor:
    """`lagrange(s, p, order) @ values.T` for values [W, p+1], in their dtype.

    Taking the products in the other order costs p·W for a point, and not p².
    """
    p, flat = values.shape[1] - 1, s.flatten().contiguous()
    series = torch.from_numpy(_coefficients(p)[: order + 1]).to(s) @ values.T.to(s.dtype)
    if kernels.available(values) and s.dtype == torch.float64:
        polynomials = values.new_empty(p + 1, len(flat))
        kernels.call("chebyshev", values.dtype, p, len(flat), flat, polynomials)
    else:
        polynomials = _chebyshev(flat, p).to(values.dtype)
    return _series(polynomials, series.to(values.dtype), s.shape)


def _series(polynomials: Tensor, coefficients: Tensor, shape: torch.Size) -> Tensor:
    """polynomials [p+1, N] and coefficients [C, p+1, W] -> their sums [C, *shape, W]."""
    sums = polynomials.T @ coefficients.transpose(0, 1).flatten(1)
    return sums.view(*shape, len(coefficients), -1).movedim(-2, 0)


def resampled(values: Tensor, p: int, degree: int) -> Tensor:
    """Nodal values [W, q+1] -> [W, p+1]: the same polynomials, without terms above `degree`."""
    series = _coefficients(values.shape[1] - 1)[0, : degree + 1]
    on_nodes = chebyshev.chebvander(gll_nodes(p), len(series) - 1) @ series
    return values @ torch.from_numpy(on_nodes).to(values).T


def random_polynomials(count: int, p: int) -> Tensor:
    """Nodal values [count, p+1] of order one, whose Chebyshev coefficients fall like 1/k."""
    decay = 1 / torch.arange(1.0, p + 2)
    polynomials = torch.from_numpy(chebyshev.chebvander(gll_nodes(p), p).T).to(decay)
    return torch.randn(count, p + 1) * (decay / decay.norm()) @ polynomials
