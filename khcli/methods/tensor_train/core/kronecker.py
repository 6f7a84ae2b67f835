"""The exact inverse of a sum of one-axis operators, on a chain's block.

    P = Σ_k W_1 ⊗ ⋯ ⊗ S_k ⊗ ⋯ ⊗ W_d,   with W whose Hermitian part is positive,

is Laplace's, Helmholtz's or the heat equation's operator, also in layered media, and is near many
others. On a block it is such a sum of three terms. In bases that make each W the identity and each
S triangular, it is triangular (Bartels and Stewart).
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core.algebra import Array, from_left, times, work

SAME = 1e-12  # of a matrix's largest entry: a smaller difference is rounding
WORST_BASIS = 1e6  # the condition of eigenvectors, beyond which Schur's basis is taken
HERMITIAN_WORK, GENERAL_WORK = 25, 300  # multiply-adds for a decomposition, over n³


class Triangular(NamedTuple):
    """before · S · after = diag(values) + upper, and before · W · after = I."""

    before: Array
    after: Array
    values: Array
    upper: Array | None = None  # None if it is zero


class Pencil:
    """S and W along one axis, or on the states to one side of a bond. W is None for I."""

    def __init__(self, operator: Array, weight: Array | None, meter: Meter) -> None:
        self.operator, self.weight, self.meter = operator, weight, meter

    @cached_property
    def triangular(self) -> Triangular:
        if self.weight is None:
            return _triangular(self.operator, self.meter)
        if not _is_hermitian(self.weight, SAME * np.abs(self.weight).max()):
            inverse = np.linalg.inv(self.weight)
            plain = _triangular(inverse @ self.operator, self.meter)
            return plain._replace(before=plain.before @ inverse)
        root = np.linalg.inv(np.linalg.cholesky(self.weight))
        plain = _triangular(root @ self.operator @ root.conj().T, self.meter)
        return plain._replace(before=plain.before @ root, after=root.conj().T @ plain.after)

    def joined(self, axis: "Pencil", core: Array) -> "Pencil":
        """This side and the next axis, S ⊗ W′ + W ⊗ S′ and W ⊗ W′, on the core's states."""
        weighed = core if self.weight is None else from_left(self.weight, core)
        parts = [from_left(self.operator, core), weighed]
        if axis.weight is not None:
            parts = [times(axis.weight, part) for part in parts]
        s = core.shape[2]
        tests = core.reshape(-1, s).conj().T
        operator = tests @ (parts[0] + times(axis.operator, weighed)).reshape(-1, s)
        is_plain = self.weight is None and axis.weight is None
        self.meter.spend(work(core) * sum(core.shape) * (2 - is_plain), core.size, calls=8)
        return Pencil(operator, None if is_plain else tests @ parts[1].reshape(-1, s), self.meter)


def _is_hermitian(matrix: Array, small: float) -> bool:
    return bool(np.abs(matrix - matrix.conj().T).max() <= small)


def _triangular(matrix: Array, meter: Meter) -> Triangular:
    # Hermitian up to a complex factor and a complex shift, as with damping, or Schrödinger's i?
    small, shift = SAME * np.abs(matrix).max(), matrix[0, 0]
    rest = matrix - shift * np.eye(len(matrix))
    phase = np.exp(0.5j * np.angle((rest * rest.T).sum())) if np.iscomplexobj(rest) else 1.0
    rest = rest / phase
    if _is_hermitian(rest, small):
        meter.spend(HERMITIAN_WORK * work(matrix) * len(matrix), calls=15)
        values, basis = np.linalg.eigh(rest if np.abs(rest.imag).max() > small else rest.real)
        return Triangular(basis.conj().T, basis, phase * values + shift)

    meter.spend(GENERAL_WORK * len(matrix) ** 3, calls=30)
    values, basis = np.linalg.eig(matrix)
    if np.linalg.cond(basis, 1) < WORST_BASIS:
        return Triangular(np.linalg.inv(basis), basis, values)
    triangle, basis = scipy.linalg.schur(matrix, output="complex")
    return Triangular(basis.conj().T, basis, triangle.diagonal(), np.triu(triangle, 1))


class KroneckerSum:
    """P, as it follows a chain. sides[k] is its part beyond the bond before core k."""

    def __init__(self, axes: list[Pencil], meter: Meter) -> None:
        self.axes = list(axes)
        self.sides = [Pencil(np.zeros((1, 1)), None, meter)] * (len(axes) + 1)

    def reverse(self) -> None:
        self.axes.reverse()
        self.sides.reverse()

    def extend(self, k: int, core: Array) -> None:
        self.sides[k + 1] = self.sides[k].joined(self.axes[k], core)

    def parts(self, k: int) -> list[Triangular]:
        return [each.triangular for each in (self.sides[k], self.axes[k], self.sides[k + 1])]


def solve_sum(parts: list[Triangular], y: Array, is_real: bool, meter: Meter) -> Array:
    """X from P X = Y [r, n, r′]. If all `is_real`, it stays so for as long as it can."""
    a, b, c = parts
    gaps = a.values[:, None, None] + b.values[:, None] + c.values
    gaps[gaps == 0] = 1.0
    real = [axis for axis in range(3) if not np.iscomplexobj(parts[axis].after)]
    others = [axis for axis in range(3) if axis not in real]
    for axis in real + others:
        y = _along(parts[axis].before, y, axis)
    order = sorted(range(3), key=lambda axis: parts[axis].upper is None)
    uppers = [upper for axis in order if (upper := parts[axis].upper) is not None]
    x = y.transpose(order).astype(np.result_type(y, gaps), order="C")
    _substitute(uppers, gaps.transpose(order), x)
    x, steps = x.transpose(np.argsort(order)), math.prod(map(len, uppers[:2]))
    sizes = sum(x.shape) + sum(map(len, uppers)) / 4
    meter.spend(work(x) * 2 * sizes, x.size * (1 + 4 * len(uppers)), calls=10 + steps)
    for axis in others:
        x = _along(parts[axis].after, x, axis)
    x = np.ascontiguousarray(x.real) if is_real else x
    for axis in real:
        x = _along(parts[axis].after, x, axis)
    return x


def _along(matrix: Array, x: Array, axis: int) -> Array:
    if axis == 2:
        return (x.reshape(-1, x.shape[2]) @ matrix.T).reshape(x.shape)
    return times(matrix, x) if axis else from_left(matrix, x)


def _substitute(uppers: list[Array], gaps: Array, x: Array) -> None:
    """Back substitution in place, along the first indices, each of which has an upper triangle.
    It goes by halves, so that nearly all the work is in large products."""
    if not uppers:
        x /= gaps
    elif x.ndim == 1:
        x[:] = scipy.linalg.solve_triangular(uppers[0] + np.diag(gaps), x, check_finite=False)
    elif len(x) == 1:
        _substitute(uppers[1:], gaps[0], x[0])
    else:
        (upper, *inner), h = uppers, len(x) // 2
        _substitute([upper[h:, h:], *inner], gaps[h:], x[h:])
        x[:h] -= (upper[:h, h:] @ x[h:].reshape(len(x) - h, -1)).reshape(x[:h].shape)
        _substitute([upper[:h, :h], *inner], gaps[:h], x[:h])
