"""A singular value decomposition that does not fail."""

import scipy
import torch
from torch import Tensor


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin one. LAPACK's quick method may give up on many equal values; its slow one won't."""
    try:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    except torch.linalg.LinAlgError:
        if not matrix.isfinite().all():
            raise FloatingPointError("a matrix is not finite") from None
        parts = scipy.linalg.svd(matrix.numpy(), full_matrices=False, lapack_driver="gesvd")
        left, values, right = map(torch.from_numpy, parts)
    return left, values, right
