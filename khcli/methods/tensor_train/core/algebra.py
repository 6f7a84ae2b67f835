"""Sums, products, norms and rounding of tensor trains.

A train is a list of cores [r, n, r′], and stands for the array with the entries

    X[i_1, …, i_d] = G_1[:, i_1, :] G_2[:, i_2, :] ⋯ G_d[:, i_d, :].

The last core has r′ = 1. The first has r = 1 too, or else one row for each of several fields.
A core with n = 1 stands for an index on which the entries do not depend.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

from khcli.engine.meter import Meter

Array = np.ndarray
Train = list[Array]

ROUNDING = 1e-14  # of a norm: what is smaller comes from floating point
FACTORING = 12  # a QR or an SVD of [m, n] takes as long as so many times m·n² multiply-adds
LARGE = 40_000  # entries, from which the recursive QR is the faster

# NumPy and SciPy each have a pool of threads, which spin against each other between small products.
on_one_thread = ThreadpoolController().wrap(limits=1, user_api="blas")


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin one. LAPACK's quick method may give up on many equal values; its slow one won't."""
    if not np.isfinite(matrix).all():
        raise FloatingPointError("a matrix is not finite")
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def qr(matrix: Array) -> tuple[Array, Array]:
    if matrix.size < LARGE:
        return np.linalg.qr(matrix)
    triangle, times_q = _reflected(matrix)
    return times_q(np.eye(len(triangle))), triangle


def triangle_of(matrix: Array) -> Array:
    """R of its QR."""
    if matrix.size < LARGE:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return _reflected(matrix)[0]


def _reflected(matrix: Array) -> tuple[Array, Callable[[Array], Array]]:
    """R, and the product with Q, by LAPACK's recursive QR."""
    factor, multiply = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (matrix,))
    k = min(matrix.shape)
    mirrors, blocks, _ = factor(min(k, 32), matrix)

    def times_q(small: Array) -> Array:
        padded = np.zeros((len(matrix), small.shape[1]), mirrors.dtype, order="F")
        padded[:k] = small
        return multiply(mirrors[:, :k], blocks, padded, overwrite_c=True)[0]

    return np.triu(mirrors[:k]), times_q


def truncated(matrix: Array, tolerance: float, spare: int = 0) -> tuple[Array, Array]:
    """U and C with ‖matrix − U C‖ ≤ tolerance ‖matrix‖, of the least rank plus `spare`. U is
    orthonormal."""
    if matrix.size >= LARGE and len(matrix) > 2 * matrix.shape[1]:
        triangle, times_q = _reflected(matrix)
        left, carried = truncated(triangle, tolerance, spare)
        return times_q(left), carried
    left, values, right = svd(matrix)
    tails = np.cumsum((values[::-1] / (values[0] or 1)) ** 2)
    rank = max(int((tails > tolerance**2 * tails[-1]).sum()), 1) + spare
    return left[:, :rank], values[:rank, None] * right[:rank]


def work(array: Array) -> int:
    """The real multiply-adds of one multiply-add for each entry."""
    return array.size * (4 if np.iscomplexobj(array) else 1)


def count_factoring(train: Train, meter: Meter) -> None:
    """Counts one QR or SVD of each core."""
    products = sum(work(core) * min(len(core), core.shape[2]) for core in train)
    meter.spend(FACTORING * products, calls=10 * len(train))


def rank(train: Train) -> int:
    return max(core.shape[2] for core in train)


def backwards(train: Train) -> Train:
    """The same array with its indices in reverse order. It serves for operators too."""
    return [np.ascontiguousarray(core.swapaxes(0, -1)) for core in train[::-1]]


def times(matrix: Array, x: Array) -> Array:
    """matrix @ x. A real matrix acts on both parts of a complex x at half of NumPy's cost."""
    if np.iscomplexobj(x) and not np.iscomplexobj(matrix):
        return (matrix @ np.ascontiguousarray(x).view(float)).view(complex)
    return matrix @ x


def from_left(matrix: Array, core: Array) -> Array:
    """[s, r] times [r, n, r′]."""
    return times(matrix, core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def scaled(train: Train, factors: complex | Array) -> Train:
    """Times a number, or one for each field."""
    return [np.reshape(factors, (-1, 1, 1)) * train[0], *train[1:]]


def mapped(matrices: Sequence[Array], train: Train) -> Train:
    """(M_1 ⊗ ⋯ ⊗ M_d) X."""
    return [times(matrix, core) for matrix, core in zip(matrices, train, strict=True)]


def added(*trains: Train) -> Train:
    """The cores of a sum are block diagonal, so ranks add."""
    total = []
    for cores in zip(*trains, strict=True):
        rows, sizes, columns = zip(*(core.shape for core in cores), strict=True)
        block = np.zeros((sum(rows), max(sizes), sum(columns)), np.result_type(*cores))
        row = column = 0
        for core in cores:
            block[row : row + len(core), :, column : column + core.shape[2]] = core
            row, column = row + len(core), column + core.shape[2]
        total.append(block)
    total[0] = total[0].reshape(len(trains), -1, *total[0].shape[1:]).sum(0)
    total[-1] = total[-1].sum(2, keepdims=True)
    return total


def multiplied(a: Train, b: Train) -> Train:
    """Entry by entry. The cores are Kronecker products, so ranks multiply."""
    pairs = (p[:, None, :, :, None] * q[None, :, :, None, :] for p, q in zip(a, b, strict=True))
    return [pair.reshape(len(pair) * pair.shape[1], pair.shape[2], -1) for pair in pairs]


def orthogonalised(train: Train) -> tuple[Train, float]:
    """With orthonormal rows in each core [r, n·r′] but the first, which then has the whole norm.

    A factor is taken out, and its logarithm given: in many variables it may be beyond a float.
    """
    cores, logarithm = list(train), 0.0
    for k in range(len(cores) - 1, 0, -1):
        rows = cores[k].reshape(len(cores[k]), -1)
        if _are_orthonormal(rows):
            continue
        rows, carried = qr(rows.T)
        size = float(np.abs(carried).max()) or 1.0
        cores[k] = rows.T.reshape(-1, *cores[k].shape[1:])
        cores[k - 1], logarithm = cores[k - 1] @ (carried.T / size), logarithm + math.log(size)
    return cores, logarithm


def _are_orthonormal(rows: Array) -> bool:
    """It is ten times cheaper to ask than to make them so."""
    if abs(np.vdot(rows[0], rows[0]) - 1) > ROUNDING:
        return False
    return bool(np.abs(rows @ rows.conj().T - np.eye(len(rows))).max() <= ROUNDING)


def norms(train: Train) -> Array:
    """[F]: the root of each field's sum of squares. It stays accurate for a small difference."""
    cores, logarithm = orthogonalised(train)
    return np.linalg.norm(cores[0], axis=(1, 2)) * math.exp(logarithm)


def rounded(train: Train, tolerance: float) -> Train:
    """With the least ranks that keep the relative error within the tolerance (Oseledets 2011)."""
    cores, logarithm = orthogonalised(train)
    share = max(tolerance / math.sqrt(len(cores)), ROUNDING)
    for k in range(len(cores) - 1):
        columns, carried = truncated(cores[k].reshape(-1, cores[k].shape[2]), share)
        cores[k] = columns.reshape(*cores[k].shape[:2], -1)
        cores[k + 1] = from_left(carried, cores[k + 1])
    return [core * math.exp(logarithm / len(cores)) for core in cores]


def turned(train: Train) -> Train:
    """Backwards, with the fields in the new first core. The rows of all others are orthonormal."""
    if len(train[0]) == 1:
        return backwards(train)
    cores, block = [], train[0][None].transpose(0, 2, 1, 3)  # [r, n, F, r′]
    for following in train[1:]:
        r, n, fields, s = block.shape
        columns, carried = truncated(block.reshape(r * n, -1), ROUNDING)
        cores.append(columns.reshape(r, n, -1))
        block = from_left(carried.reshape(-1, s), following)
        block = block.reshape(-1, fields, *following.shape[1:]).swapaxes(1, 2)
    return backwards([*cores, block[..., 0]])


def from_array(array: Array, tolerance: float) -> Train:
    cores, rest = [], array.reshape(1, -1)
    for n in array.shape[:-1]:
        columns, rest = truncated(rest.reshape(len(rest) * n, -1), tolerance)
        cores.append(columns.reshape(-1, n, len(rest)))
    return [*cores, rest[..., None]]


def fibres(train: Train) -> list[Array]:
    """For each index, a real [n, at most n] matrix F for which F Fᵀ is the real part of X Xᴴ,
    summed over all other indices and the fields. Unlike that product it keeps what is small."""
    (cores, logarithm), found = orthogonalised(train), []
    carried = np.eye(len(cores[0])) * math.exp(logarithm)
    for core in cores:
        core = from_left(carried, core)
        rows = core.swapaxes(1, 2).reshape(-1, core.shape[1])
        found.append(triangle_of(np.vstack([rows.real, rows.imag][: 1 + np.iscomplexobj(rows)])).T)
        carried = triangle_of(core.reshape(-1, core.shape[2]))
    return found


def rows_at(train: Train, index: Array) -> Array:
    """[N, r′]: the product of a train's first k cores, at the indices [N, k]."""
    rows = np.ones((len(index), 1))
    for core, column in zip(train, index.T, strict=False):
        if len(rows) * len(core) * core.shape[2] < 10 * LARGE:
            rows = (rows[:, None] @ core.swapaxes(0, 1)[column])[:, 0]
            continue
        following = np.empty((len(rows), core.shape[2]), np.result_type(rows, core))
        for i in np.unique(column):
            following[column == i] = rows[column == i] @ core[:, i]
        rows = following
    return rows
