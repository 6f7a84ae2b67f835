"""The matrix work that Gauss-Newton spends its time on, by the kernels in gram.c or by PyTorch."""

import torch
from torch import Tensor

from khcli.models.jet_ops import kernels

BLOCK = 256  # rows of the Gram matrix that one product of PyTorch's fills


def set_outer_products(rows: Tensor, g: Tensor, a: Tensor) -> None:
    """Row n of rows [N, out·in] becomes Σ g ⊗ a, for g [C, N, ..., out] and a [C, N, ..., in].

    An inner net has the further axis, for the coordinates. `rows` may be part of a wider array.
    """
    g, a = (x.reshape(*x.shape[:2], -1, x.shape[-1]) for x in (g, a))
    if not kernels.available(rows):
        rows.copy_(torch.einsum("cnko,cnki->noi", g, a).flatten(1))
        return
    sizes = *g.shape, a.shape[-1], rows.stride(0)
    kernels.call_allocating("outer", rows.dtype, *sizes, g.contiguous(), a.contiguous(), rows)


def add_gram(gram: Tensor, a: Tensor) -> None:
    """Adds aᵀa, but only to the lower triangle, which is all that Cholesky reads."""
    if not kernels.available(gram):
        for lo in range(0, len(gram), BLOCK):
            hi = lo + BLOCK
            gram[lo:hi, :hi].addmm_(a[:, lo:hi].T, a[:, :hi])
    else:
        kernels.call_allocating("add_gram", gram.dtype, *a.shape, *a.stride(), a, gram)


def cholesky(gram: Tensor) -> Tensor | None:
    """The L of gram = LLᵀ, or None if there is none. Only lower triangles are read and set."""
    if not kernels.available(gram):
        factor, failed = torch.linalg.cholesky_ex(gram)
        return None if failed else factor
    upper = torch.empty_like(gram)
    failed = kernels.call_allocating("cholesky", gram.dtype, len(gram), gram, upper)
    return None if failed else upper.mT
