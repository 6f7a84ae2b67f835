"""The functions of one variable: piecewise polynomials, orthonormal in the mean over its range."""

from dataclasses import dataclass
from enum import Enum
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag, null_space
from scipy.special import roots_legendre

from khcli.methods.tensor_train.core.algebra import Array, svd

PENALTY = 4  # Nitsche's σ over degree² / width. From 2 on, the operator keeps its sign
FADING = 2.0  # the test functions of an evolution fall by e to this power


class Joints(Enum):
    """How the pieces of an axis hang together."""

    CONTINUOUS = "continuous"
    PERIODIC = "periodic"  # and continuous
    LOOSE = "loose"  # nothing is differentiated along the axis
    FORWARD = "forward"  # time: each piece starts from the end of the one before (upwinding)
    BACKWARD = "backward"


@dataclass(frozen=True)
class Mesh:
    breaks: tuple[float, ...]  # both ends of the range among them
    degrees: tuple[int, ...]

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    @cached_property
    def length(self) -> float:
        return self.breaks[-1] - self.breaks[0]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each piece's Legendre polynomials are, among those of all pieces."""
        ends = np.cumsum([0, *self.degrees]) + np.arange(len(self.breaks))
        return list(map(slice, ends[:-1], ends[1:]))

    def quadrature(self, counts: list[int]) -> tuple[Array, Array]:
        """Gauss's nodes, so many in each piece, and their weights, of sum 1."""
        pieces = list(zip(self.breaks, self.widths, map(gauss, counts), strict=False))
        nodes = [start + width * (s + 1) / 2 for start, width, (s, _) in pieces]
        return np.concatenate(nodes), np.concatenate(
            [h * w for _, h, (_, w) in pieces]
        ) / self.length

    def polynomials(self, x: Array) -> Array:
        """[N, ·]: the Legendre polynomials of all pieces, each with a mean square of 1."""
        table = np.zeros((len(x), self.slices[-1].stop))
        owners = np.searchsorted(self.breaks[1:-1], x)
        for k, (start, width, p) in enumerate(
            zip(self.breaks, self.widths, self.degrees, strict=False)
        ):
            s = 2 * (x[owners == k] - start) / width - 1
            table[owners == k, self.slices[k]] = unit_legendre(s, p) * (self.length / width) ** 0.5
        return table

    def ends(self, side: int) -> Array:
        """[pieces, ·]: the same at the left or the right end of each piece."""
        rows = (
            (2.0 * side - 1) ** np.arange(p + 1)
            * np.sqrt((2 * np.arange(p + 1) + 1) * self.length / width)
            for p, width in zip(self.degrees, self.widths, strict=True)
        )
        return block_diag(*rows)


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Nodes in (−1, 1), and weights of sum 1."""
    nodes, weights = roots_legendre(count)
    return nodes, weights / 2


def unit_legendre(s: Array, degree: int) -> Array:
    return legendre.legvander(s, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


def _slopes(degree: int) -> Array:
    """The derivative on [−1, 1], as a matrix on the coefficients of `unit_legendre`."""
    i, j = np.ogrid[: degree + 1, : degree + 1]
    return np.sqrt((2 * i + 1) * (2 * j + 1)) * ((j > i) & ((j - i) % 2 == 1))


class Basis:
    """series:  [·, n]: its n functions, as coefficients of the mesh's polynomials
    nodes:   [Q], with `weights`: a quadrature with `density` times as many nodes as functions
    """

    def __init__(self, mesh: Mesh, joints: Joints, density: float) -> None:
        self.mesh, self.joints = mesh, joints
        self.nodes, self.weights = mesh.quadrature([int(density * (p + 1)) for p in mesh.degrees])
        self.nodes_and_ends = np.append(self.nodes, [mesh.breaks[0], mesh.breaks[-1]])
        left, right = mesh.ends(0), mesh.ends(1)
        self._table = np.vstack([mesh.polynomials(self.nodes), left[0], right[-1]])
        self._within = block_diag(
            *(2 / width * _slopes(p) for p, width in zip(mesh.degrees, mesh.widths, strict=True))
        )
        self._derivative = self._within.copy()
        self.series = np.eye(len(self._derivative))
        jumps = left - np.roll(right, 1, axis=0)  # at the left end of each piece
        if joints is Joints.FORWARD:  # a jump is a delta function in the piece that follows it
            jumps[0], self._start = left[0], left[0] / mesh.length
            self._derivative += left.T @ jumps / mesh.length
        elif joints is Joints.BACKWARD:
            jumps[0], self._start = -right[-1], -right[-1] / mesh.length
            self._derivative += right.T @ np.roll(jumps, -1, axis=0) / mesh.length
        elif joints is not Joints.LOOSE:
            jumps = jumps[joints is Joints.CONTINUOUS :]
            allowed = (
                null_space(jumps / np.abs(jumps).max(1)[:, None]) if len(jumps) else self.series
            )
            # From smooth to rough, so that a smooth function is no difference of steep ones.
            self.series = allowed @ svd(self._derivative @ allowed)[2][::-1].T
        self.size = self.series.shape[1]
        self.values = cache(self._values)

    def _values(self, order: int) -> Array:
        """[Q + 2, n]: a derivative of the functions, at the nodes and then at both ends."""
        return self._table @ (np.linalg.matrix_power(self._derivative, order) @ self.series)

    def within_pieces(self, order: int) -> Array:
        """As `values`, but with no regard to jumps in time."""
        return self._table @ (np.linalg.matrix_power(self._within, order) @ self.series)

    def from_start(self, order: int) -> Array:
        """[Q + 2, 1]: what a value of 1 at the start of time adds to a derivative of this order."""
        steps = np.linalg.matrix_power(self._derivative, order - 1)
        return -self._table @ (steps @ self._start)[:, None]

    def energy_tests(self, is_second_order: bool) -> Array:
        """[n, n]: in time, a weight that fades from the start; after an integral, for waves."""
        age = (self.nodes - self.mesh.breaks[0]) / self.mesh.length
        fading = np.exp(-FADING * (age if self.joints is Joints.FORWARD else 1 - age))
        table = self.values(0)[:-2]
        weight = table.T * (self.weights * fading) @ table
        return weight @ np.linalg.inv(self._derivative) if is_second_order else weight

    def penalty(self, side: int) -> float:
        return PENALTY * (self.mesh.degrees[-side] + 1) ** 2 / self.mesh.widths[-side]


@lru_cache(64)
def basis_of(mesh: Mesh, joints: Joints, density: float) -> Basis:
    """Axes that are alike share one."""
    return Basis(mesh, joints, density)


@lru_cache(64)
def on_common_nodes(a: Basis, b: Basis) -> tuple[Array, Array]:
    """[Q, n] for each: its functions times the roots of the weights of a quadrature that is exact
    for both. So sums of squares are mean squares."""
    breaks = np.union1d(a.mesh.breaks, b.mesh.breaks)
    degrees = np.maximum(
        *(np.array(m.degrees)[np.searchsorted(m.breaks, breaks[1:]) - 1] for m in (a.mesh, b.mesh))
    )
    nodes, weights = Mesh(tuple(breaks), tuple(degrees)).quadrature(list(degrees + 1))
    root = np.sqrt(weights)[:, None]
    return root * a.mesh.polynomials(nodes) @ a.series, root * b.mesh.polynomials(nodes) @ b.series
