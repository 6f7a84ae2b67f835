"""The cosine transform, which takes values at Chebyshev's nodes to a series' coefficients."""

import numpy as np


def cosine_transform(values: np.ndarray) -> np.ndarray:
    """y_k = 2 Σ_j x_j cos(π k (j + ½) / n) along the last axis, as `scipy.fft.dct` gives it.

    Every run needs it, and SciPy's takes longer to import than a small problem takes to solve.
    """
    n = values.shape[-1]
    shifted = np.fft.rfft(values, 2 * n)[..., :n] * np.exp(-0.5j * np.pi * np.arange(n) / n)
    return 2 * shifted.real
