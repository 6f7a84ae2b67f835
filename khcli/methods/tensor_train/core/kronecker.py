"""The exact inverse of a sum of one-axis operators, on a chain's block.

    P = Σ_k W_1 ⊗ ⋯ ⊗ S_k ⊗ ⋯ ⊗ W_d,   with positive W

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


def _triangular(matrix: Array, meter: Meter) -> Triangular:
    # Hermitian up to a complex factor and a complex shift, as with damping, or Schrödinger's i?
    small, shift = SAME * np.abs(matrix).max(), matrix[0, 0]
    rest = matrix - shift * np.eye(len(matrix))
    phase = np.exp(0.5j * np.angle((rest * rest.T).sum())) if np.iscomplexobj(rest) else 1.0
    rest = rest / phase
    if np.abs(rest - rest.conj().T).max() <= small:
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


def solve_sum(parts: list[Triangular], y: Array, meter: Meter) -> Array:
    """X from P X = Y [r, n, r′]. It may be complex, though P and Y are real."""
    a, b, c = parts
    gaps = a.values[:, None, None] + b.values[:, None] + c.values
    gaps[gaps == 0] = 1.0
    x = times(b.before, from_left(a.before, y)) @ c.before.T
    order = sorted(range(3), key=lambda axis: parts[axis].upper is None)
    uppers = [upper for axis in order if (upper := parts[axis].upper) is not None]
    x = _substituted(uppers, gaps.transpose(order), x.transpose(order)).transpose(np.argsort(order))
    steps = math.prod(map(len, uppers[:2]))
    meter.spend(work(x) * sum(x.shape) * (2 + 2 * bool(uppers)), x.size, calls=10 + steps)
    return times(b.after, from_left(a.after, x)) @ c.after.T


def _substituted(uppers: list[Array], gaps: Array, y: Array) -> Array:
    """Back substitution along the first indices of y, each of which has an upper triangle."""
    if not uppers:
        return y / gaps
    if y.ndim == 1:
        return scipy.linalg.solve_triangular(uppers[0] + np.diag(gaps), y, check_finite=False)
    x = np.empty(y.shape, complex)
    rows = x.reshape(len(x), -1)
    for j in reversed(range(len(x))):
        known = (uppers[0][j, j + 1 :] @ rows[j + 1 :]).reshape(x.shape[1:])
        x[j] = _substituted(uppers[1:], gaps[j], y[j] - known)
    return x
