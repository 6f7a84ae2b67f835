"""The lowest modes of an operator in tensor-train form, by Rayleigh and Ritz on one core at a time.

This is the density-matrix renormalisation group for several states (Dolgov et al. 2014). The modes
share all cores but the chain's block. Those are orthonormal, so the block's own problem is an
ordinary symmetric one.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import lobpcg

from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import Array, Train
from khcli.methods.tensor_train.core.chain import Chain, Operator

MOST_SWEEPS = 12
DENSE = 300  # unknowns of a block, up to which its matrix is formed
ITERATIONS = 12
GUARDS = 2  # further vectors in a block's problem, so that it can find a mode that it lacks
NEGLIGIBLE = 1e-15  # the weight of a state that is dropped
FIRST_NUDGE, FADING = 1e-3, 100.0  # see `_move_on`; and its divisor from sweep to sweep


@dataclass(frozen=True)
class Modes:
    values: Array  # [K]
    cores: list[Array]  # [K or 1, r, n, r′]
    densities: list[Array]  # [n, n] for each variable, summed over the modes
    unsettled: Array  # [K]: the change of the values in the last sweep


def lowest_modes(operator: Train, count: int, rank: int, tolerance: float, meter: Meter) -> Modes:
    """From the product of the first functions, until a sweep changes no value by `tolerance`."""
    sweeper, d, last = _Sweeper(operator, count, rank, meter), len(operator), np.empty(0)
    for sweep in range(MOST_SWEEPS):
        values = sweeper.sweep(d - 1, FIRST_NUDGE / FADING**sweep)
        sweeper.reverse()
        same = len(last) == len(values) == count
        unsettled = np.abs(values - last) if same else np.full(count, np.inf)
        last = values
        if sweep % 2 and sweep > 2 and unsettled.max() < tolerance:
            break
    sweeper.sweep(d // 2, 0.0)  # the middle has the most room for the modes
    values, cores = sweeper.solve_block(), [core[None] for core in sweeper.cores]
    cores[d // 2] = sweeper.block
    return Modes(values, cores, sweeper.densities, unsettled)


class _Sweeper(Chain):
    def __init__(self, operator: Train, count: int, rank: int, meter: Meter) -> None:
        self.operator, self.count, self.rank = Operator(operator, meter), count, rank
        firsts = [np.eye(core.shape[1], 1)[None] for core in operator]
        super().__init__(firsts, [self.operator], meter)
        self.densities = [core[0] @ core[0].T for core in firsts]

    def sweep(self, last: int, nudge: float) -> Array:
        """Takes the block from the first core to `last`. Gives the values at the middle."""
        after = [np.ones(1)]  # the operator beyond each core, on the first functions
        for core in self.operator.cores[:0:-1]:
            after.insert(0, core[:, 0, 0] @ after[0])
        for k in range(last):
            values = self.solve_block()
            if k == min(len(self.cores) // 2, last - 1):
                found = values
            self._move_on(nudge, after[k])
        return found

    def solve_block(self) -> Array:
        k, shape, size = self.position, self.block.shape[1:], self.block[0].size
        count = min(self.count, size)
        if size <= max(DENSE, 6 * (count + GUARDS)):
            matrix = self.operator.matrix(k)
            values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
            self.meter.spend(20 * size**3, calls=40)
        else:
            values, vectors = self._iterated(count)
        self.block = vectors[:, :count].T.reshape(count, *shape)
        rows = self.block.swapaxes(0, 2).reshape(shape[1], -1)
        self.densities[-1 - k if self.is_reversed else k] = rows @ rows.T
        return values[:count]

    def _iterated(self, count: int) -> tuple[Array, Array]:
        k, operator, shape = self.position, self.operator, self.block.shape[1:]
        parts = operator.sides[k], operator.cores[k], operator.sides[k + 1]
        diagonal = np.einsum("awa,wnnv,bvb->anb", *parts, optimize=True).ravel()
        origin, beyond = np.sort(diagonal)[[0, 2 * (count + GUARDS)]]
        spacing = beyond - origin
        scaled = ((diagonal - origin) / spacing + 0.5)[:, None]

        def times(x: Array) -> Array:
            block = np.array(x.T, dtype=float).reshape(-1, *shape)
            self.meter.spend(20 * len(block) * block.size, 6 * block.size, calls=100)
            y = (operator.applied(k, block) - origin * block) / spacing
            return y.reshape(len(block), -1).T

        known = self.block.reshape(len(self.block), -1)
        guards = np.random.default_rng(k).normal(size=(len(diagonal), count + GUARDS - len(known)))
        start = algebra.qr(np.hstack([known.T, guards / scaled**4]))[0]
        with warnings.catch_warnings():  # it need not converge: the next sweep goes on
            warnings.simplefilter("ignore")
            values, vectors = lobpcg(
                times, start, M=lambda x: x / scaled, tol=1e-7, maxiter=ITERATIONS, largest=False
            )
        order = values.argsort()
        return origin + spacing * values[order], vectors[:, order]

    def _move_on(self, nudge: float, after: Array) -> None:
        """Leaves the states that weigh most in the modes.

        Those that the operator leads to get the weight `nudge`, so ranks can grow (White 2005).
        """
        k, own, (count, r, n, s) = self.position, self.unfolded(), self.block.shape
        led = self.operator.half_applied(k, self.block).reshape(count, r * n, -1, s)
        sizes = np.sqrt(np.square(led).sum((0, 1, 3)))[:, None].clip(1e-300)
        led = (led / sizes).swapaxes(0, 1).reshape(r * n, -1)
        left, values, _ = algebra.svd(np.hstack([own, nudge**0.5 * led]))
        self.meter.spend(20 * led.size * min(led.shape), calls=60)
        states = left[:, : min(int((values**2 > NEGLIGIBLE).sum()), self.rank)]
        # States of a definite energy make the blocks' matrices nearly diagonal.
        half = self.operator.half_applied(k, states.reshape(r, n, -1))
        energies = states.T @ (after @ half.reshape(r * n, len(after), -1))
        states = states @ np.linalg.eigh((energies + energies.T) / 2)[1]
        self.move(states, states.T @ own)
