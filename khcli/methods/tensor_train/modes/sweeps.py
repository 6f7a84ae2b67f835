"""The lowest modes of an operator in tensor-train form, by Rayleigh and Ritz on one core at a time.

This is the density-matrix renormalisation group for several states (Dolgov et al. 2014). The modes
share all cores but one, the block [K, r, n, r′], which travels along the train. The others are
orthonormal, so the block's own problem is an ordinary symmetric one.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.linalg import lobpcg
from torch import Tensor

from khcli.engine.algebra import svd
from khcli.engine.meter import Meter

MOST_SWEEPS = 12
DENSE = 300  # unknowns of a block, up to which its matrix is formed
ITERATIONS = 12
GUARDS = 2  # further vectors in a block's problem, so that it can find a mode that it lacks
NEGLIGIBLE = 1e-15  # the weight of a state that is dropped
FIRST_NUDGE, FADING = 1e-3, 100.0  # see `_move`; and its divisor from sweep to sweep


@dataclass(frozen=True)
class Train:
    values: Tensor  # [K]
    cores: list[Tensor]  # [K or 1, r, n, r′]
    densities: list[Tensor]  # [n, n] for each variable, summed over the modes
    unsettled: Tensor  # [K]: the change of the values in the last sweep


def lowest_modes(
    operator: list[Tensor], count: int, rank: int, tolerance: float, meter: Meter
) -> Train:
    """From the product of the first functions, until a sweep changes no value by `tolerance`."""
    chain, d, last = _Chain(operator, count, rank, meter), len(operator), torch.empty(0)
    for sweep in range(MOST_SWEEPS):
        values = chain.sweep(d - 1, FIRST_NUDGE / FADING**sweep)
        chain.reverse()
        same = len(last) == len(values) == count
        unsettled = (values - last).abs() if same else torch.full((count,), torch.inf)
        last = values
        if sweep % 2 and sweep > 2 and unsettled.max() < tolerance:
            break
    chain.sweep(d // 2, 0.0)  # the middle has the most room for the modes
    cores = [core[None] for core in chain.cores]
    values = chain.solve(d // 2)
    cores[d // 2] = chain.block
    return Train(values, cores, chain.densities, unsettled)


class _Chain:
    """left[i], right[i]: the operator on the states before and after core i, as [r, w, r]."""

    def __init__(self, operator: list[Tensor], count: int, rank: int, meter: Meter) -> None:
        self.operator, self.count, self.rank, self.meter = operator, count, rank, meter
        self.cores = [torch.eye(w.shape[1], dtype=torch.float64)[None, :, :1] for w in operator]
        self.block, self.densities = (
            self.cores[0][None],
            [core[0] @ core[0].T for core in self.cores],
        )
        self.left, self.right = [torch.ones(1, 1, 1).double()], [torch.ones(1, 1, 1).double()]
        for before, after in zip(operator[:-1], operator[:0:-1], strict=True):
            self.left.append((self.left[-1][0, :, 0] @ before[:, 0, 0]).view(1, -1, 1))
            self.right.insert(0, (after[:, 0, 0] @ self.right[0][0, :, 0]).view(1, -1, 1))
        self.mean_left, self.mean_right = (
            [e.flatten() for e in side] for side in (self.left, self.right)
        )

    def reverse(self) -> None:
        self.operator = [w.permute(3, 1, 2, 0) for w in self.operator[::-1]]
        self.cores = [core.permute(2, 1, 0) for core in self.cores[::-1]]
        self.block, self.densities = self.block.permute(0, 3, 2, 1), self.densities[::-1]
        self.left, self.right = self.right[::-1], self.left[::-1]
        self.mean_left, self.mean_right = self.mean_right[::-1], self.mean_left[::-1]

    def sweep(self, last: int, nudge: float) -> Tensor:
        """Takes the block from the first core to `last`. Gives the values at the middle."""
        for i in range(last):
            values = self.solve(i)
            if i == min(len(self.cores) // 2, last - 1):
                found = values
            self._move(i, nudge)
        return found

    def solve(self, i: int) -> Tensor:
        left, w, right, shape = self.left[i], self.operator[i], self.right[i], self.block.shape[1:]
        size = shape.numel()
        count = min(self.count, size)
        if size <= max(DENSE, 6 * (count + GUARDS)):
            matrix = torch.einsum("awA,wnNv,bvB->anbANB", left, w, right).reshape(size, size)
            values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
            self.meter.spend(20 * size**3, calls=40)
        else:
            values, vectors = self._iterate(i, count)
        self.block = vectors[:, :count].T.reshape(count, *shape)
        self.densities[i] = torch.einsum("kanb,kaNb->nN", self.block, self.block)
        return values[:count]

    def _iterate(self, i: int, count: int) -> tuple[Tensor, Tensor]:
        left, w, right, shape = self.left[i], self.operator[i], self.right[i], self.block.shape[1:]
        diagonals = (left.diagonal(0, 0, 2), w.diagonal(0, 1, 2), right.diagonal(0, 0, 2))
        diagonal = torch.einsum("wa,wvn,vb->anb", *diagonals).flatten()
        lowest = diagonal.argsort(stable=True)
        origin, spacing = (
            diagonal[lowest[0]],
            diagonal[lowest[2 * (count + GUARDS)]] - diagonal[lowest[0]],
        )
        scaled = ((diagonal - origin) / spacing + 0.5).numpy()[:, None]

        def times(x: np.ndarray) -> np.ndarray:
            block = torch.from_numpy(np.array(x.T, dtype=float)).view(-1, *shape)
            y = torch.einsum("kanvB,bvB->kanb", self._half_applied(i, block), right)
            work = block.numel() * len(w) * (len(left) + len(right) + w.shape[1] * w.shape[3])
            self.meter.spend(
                work + 20 * len(block) * block.numel(), 6 * len(w) * block.numel(), 150
            )
            return ((y - origin * block) / spacing).reshape(len(block), -1).T.numpy()

        known = self.block.flatten(1)
        guards = np.random.default_rng(i).normal(size=(len(diagonal), count + GUARDS - len(known)))
        start = np.hstack([known.T.numpy(), guards / scaled**4])
        start = np.linalg.qr(start)[0]
        with warnings.catch_warnings():  # it need not converge: the next sweep goes on
            warnings.simplefilter("ignore")
            values, vectors = lobpcg(
                times, start, M=lambda x: x / scaled, tol=1e-7, maxiter=ITERATIONS, largest=False
            )
        order = values.argsort()
        return origin + spacing * torch.from_numpy(values[order]), torch.from_numpy(
            vectors[:, order]
        )

    def _half_applied(self, i: int, block: Tensor) -> Tensor:
        """[K, r, n, w′, r′]: the operator up to core i, on the block."""
        x = torch.einsum("awA,kANB->kawNB", self.left[i], block)
        return torch.einsum("kawNB,wnNv->kanvB", x, self.operator[i])

    def _move(self, i: int, nudge: float) -> None:
        """Leaves core i with the states that weigh most in the modes.

        Those that the operator leads to get the weight `nudge`, so ranks can grow (White 2005).
        """
        block, (_, r, n, _) = self.block, self.block.shape
        own = block.permute(1, 2, 0, 3).reshape(r * n, -1)
        led = self._half_applied(i, block).permute(1, 2, 3, 0, 4).reshape(r * n, -1, own.shape[1])
        led = (led / led.norm(dim=(0, 2), keepdim=True).clamp(min=1e-300)).flatten(1)
        left, values, _ = svd(torch.cat([own, nudge**0.5 * led], 1))
        self.meter.spend(20 * led.numel() * min(led.shape), calls=100)
        states = left[:, : min(int((values**2 > NEGLIGIBLE).sum()), self.rank)]
        core = states.reshape(r, n, -1)
        projected = torch.einsum("anb,anvB->bvB", core, self._half_applied(i, core[None])[0])
        # States of a definite energy make the blocks' matrices nearly diagonal.
        energies = torch.einsum("bvB,v->bB", projected, self.mean_right[i])
        turn = torch.linalg.eigh((energies + energies.T) / 2)[1]
        self.cores[i] = core @ turn
        self.left[i + 1] = torch.einsum("bc,bvB,BC->cvC", turn, projected, turn)
        carried = torch.einsum("anc,kanb->kcb", self.cores[i], block)
        self.block = torch.einsum("kcb,bme->kcme", carried, self.cores[i + 1])
