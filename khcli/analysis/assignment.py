"""Pairs rows with columns, such as equations with the fields that they determine."""

import numpy as np
import scipy


def best_assignment(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, in order, and the columns of the pairs whose weights have the largest sum.

    One field needs no search, and SciPy's takes longer to import than a small solve.
    """
    if min(weights.shape) == 1:
        rows, columns = np.unravel_index([weights.argmax()], weights.shape)
        return rows, columns
    rows, columns = scipy.optimize.linear_sum_assignment(weights, maximize=True)
    return rows, columns
