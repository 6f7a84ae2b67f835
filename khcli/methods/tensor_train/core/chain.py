"""A train that is improved one core at a time, as the linear and the eigenvalue solver both do.

One core, the block [K, r, n, r′], is the unknown. It holds K fields or modes, which share all other
cores. Those are orthonormal, so they span a subspace, and on it an operator with the cores
[w, n, n, w′] takes the form

    Σ_{w, w′} left[:, w, :] ⊗ core[w, :, :, w′] ⊗ right[:, w′, :].

The block travels to the end of the train. Then all is reversed, so that it only ever moves right.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import Array, Train, backwards, from_left, times, work

ADDING = 20  # adding to an array in memory takes as long as so many multiply-adds


class Follower(Protocol):
    """What is projected onto a chain's cores, and so has to follow its moves."""

    def reverse(self) -> None: ...

    def extend(self, k: int, core: Array) -> None:
        """The block has left this core at place k."""


class Operator:
    """sides[k]: [r, w, r], its projection onto the cores that lie beyond the bond before core k,
    as seen from the block."""

    def __init__(self, cores: Train, meter: Meter) -> None:
        self.cores, self.meter = cores, meter
        self.sides = [np.ones((1, 1, 1))] * (len(cores) + 1)
        self._entries = list(map(_few_entries, cores))
        self._flat: tuple[Array | None, Array] = None, np.empty(0)

    def reverse(self) -> None:
        self.cores = [core.swapaxes(0, -1) for core in self.cores[::-1]]
        self._entries = [own and [(b, a, m) for a, b, m in own] for own in self._entries[::-1]]
        self.sides.reverse()

    def extend(self, k: int, core: Array) -> None:
        half, s = self.half_applied(k, core), core.shape[2]
        self.meter.spend(work(half) * s, calls=2)
        self.sides[k + 1] = (core.reshape(-1, s).conj().T @ half).reshape(s, -1, s)

    def half_applied(self, k: int, x: Array) -> Array:
        """[…, r, n, s] -> […, r·n, w′·s]: the left side and the core, without the right side."""
        left, core = self.sides[k], self.cores[k]
        (w, n, _, v), (*batch, r, _, s) = core.shape, x.shape
        y = (left.reshape(r * w, r) @ x.reshape(*batch, r, n * s)).reshape(-1, w, n, s)
        if entries := self._entries[k]:
            z, products = np.zeros((len(y), n, v, s), np.result_type(y, core)), 0
            for a, b, matrix in entries:
                z[:, :, b] += times(matrix, y[:, a]) if matrix.ndim else matrix * y[:, a]
                products += work(z) // v * n * bool(matrix.ndim)
        else:
            if self._flat[0] is not core:
                self._flat = core, core.transpose(1, 3, 0, 2).reshape(n * v, w * n)
            z = times(self._flat[1], y.reshape(-1, w * n, s))
            products = work(z) * w * n
        self.meter.spend(work(y) * r + products, z.size / 4, calls=3 + len(entries))
        return z.reshape(*batch, r * n, v * s)

    def applied(self, k: int, x: Array) -> Array:
        """[…, r, n, r′] -> the same shape."""
        half, right = self.half_applied(k, x), self.sides[k + 1]
        self.meter.spend(work(half) * len(right), calls=1)
        return (half @ right.reshape(len(right), -1).T).reshape(x.shape)

    def tested(self, k: int, x: Array, along: Array, beyond: Array) -> Array:
        """[w·r, m]: the core and the right side on x [r, n, r′], under m tests that are products
        of a row of `along` [m, n] and one of `beyond` [m, r′]."""
        core, right, (r, n, s) = self.cores[k], self.sides[k + 1], x.shape
        (w, _, _, v), m = core.shape, len(along)
        inner = np.tensordot(along, core, (1, 1)).reshape(m, w, n * v)
        outer = (beyond @ right.reshape(s, -1)).reshape(m, v, s).swapaxes(1, 2)
        outer = (x.reshape(-1, s) @ outer).reshape(m, r, n * v)
        self.meter.spend(m * (work(core) + v * work(x)), core.size, calls=6)
        return (inner @ outer.swapaxes(1, 2)).reshape(m, -1).T

    def matrix(self, k: int) -> Array:
        """What `applied` multiplies by. Only a small block can afford it."""
        left, core, right = self.sides[k], self.cores[k], self.sides[k + 1]
        whole = np.tensordot(np.tensordot(left, core, (1, 0)), right, (4, 1))  # a A n N b B
        self.meter.spend(work(whole) * core.shape[3], whole.size, calls=6)
        return whole.transpose(0, 2, 4, 1, 3, 5).reshape(len(left) * core.shape[1] * len(right), -1)


def _few_entries(core: Array) -> list[tuple[int, int, Array]]:
    """The w, w′ and matrix of each entry that is not zero; a multiple of I as a number. There are
    none if it is quicker to multiply by the whole core."""
    w, n, _, v = core.shape
    counts = np.count_nonzero(core, axis=(1, 2))
    diagonals = core.diagonal(0, 1, 2)
    is_number = (counts == n) & (diagonals == diagonals[..., :1]).all(2) & (diagonals[..., 0] != 0)
    matrices, entries = np.count_nonzero(counts * ~is_number), np.count_nonzero(counts)
    if matrices * n + ADDING * entries >= w * v * n:
        return []
    return [
        (a, b, np.array(core[a, 0, 0, b] if is_number[a, b] else core[a, :, :, b]))
        for a, b in zip(*counts.nonzero(), strict=True)
    ]


class Load:
    """A train on the right side of an equation. Its `sides` are [r, w]."""

    def __init__(self, cores: Train, meter: Meter) -> None:
        self.cores, self._backwards, self.meter = cores, backwards(cores), meter
        self.sides = [np.ones((1, 1))] * (len(cores) + 1)

    def reverse(self) -> None:
        self.cores, self._backwards = self._backwards, self.cores
        self.sides.reverse()

    def extend(self, k: int, core: Array) -> None:
        self.sides[k + 1] = core.reshape(-1, core.shape[2]).conj().T @ self.half(k)

    def half(self, k: int) -> Array:
        """[r·n, w′]: without the right side."""
        half = from_left(self.sides[k], self.cores[k])
        self.meter.spend(work(half) * (len(half) + len(self.cores[k])), calls=2)
        return half.reshape(-1, half.shape[2])

    def tested(self, k: int, along: Array, beyond: Array) -> Array:
        """[w, m], as for an operator."""
        return ((self.cores[k] @ (beyond @ self.sides[k + 1]).T) * along.T).sum(1)

    def whole(self, k: int) -> Array:
        """[r·n, r′]."""
        return self.half(k) @ self.sides[k + 1].T


class Chain:
    """The block is at `position`. A train that starts it has a row of its first core per field."""

    def __init__(self, start: Train, followers: Sequence[Follower], meter: Meter) -> None:
        self.followers, self.meter, self.position, self.is_reversed = followers, meter, 0, False
        self.cores, logarithm = algebra.orthogonalised(start)
        algebra.count_factoring(start, meter)
        self.block = self.cores[0][:, None] * np.exp(logarithm)
        self.reverse()
        for k, core in enumerate(self.cores[:-1]):
            for each in followers:
                each.extend(k, core)
        self.reverse()

    def reverse(self) -> None:
        self.cores, self.block = backwards(self.cores), self.block.swapaxes(1, 3).copy()
        self.position, self.is_reversed = len(self.cores) - 1 - self.position, not self.is_reversed
        for each in self.followers:
            each.reverse()

    def unfolded(self) -> Array:
        """The block as a matrix [r·n, K·r′]."""
        _, r, n, _ = self.block.shape
        return self.block.transpose(1, 2, 0, 3).reshape(r * n, -1)

    def move(self, states: Array, carried: Array) -> None:
        """Leaves orthonormal states [r·n, s] behind. The block is their product with `carried`."""
        k, (count, r, n, _) = self.position, self.block.shape
        self.cores[k] = states.reshape(r, n, -1)
        for each in self.followers:
            each.extend(k, self.cores[k])
        parts = carried.reshape(len(carried), count, -1).swapaxes(0, 1)
        self.block = np.stack([from_left(part, self.cores[k + 1]) for part in parts])
        self.meter.spend(work(self.block) * parts.shape[2], calls=6)
        self.position += 1
