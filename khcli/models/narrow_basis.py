"""The functions of one variable from which the narrow form's inner functions are made.

They are s and s², on a half line z and z² too, where z = log(1 + βs)/β, and the Chebyshev
polynomials T_1 … T_p of v = tanh z. On a finite range they are those of v = s alone.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

SQUEEZE = 0.8  # an infinite range is mapped to (-1, 1) by tanh(SQUEEZE·z)


@dataclass(frozen=True)
class Table:
    """The Q functions at R inputs and N points. C counts the value and its derivatives by s.

    A Chebyshev series is differentiated in its coefficients, so only its values are tabulated.
    """

    powers: Tensor  # [R, Q - p, C, N]
    chebyshev: Tensor  # [R, 1 + p, N], from T_0
    slope: Tensor  # [R, 1, N]: v′
    curvature: Tensor  # [R, 1, N]: v″

    def combine(self, coefficients: Tensor, groups: Tensor) -> Tensor:
        """Coefficients [G, K, 1 + Q] of 1 and the basis, and each input's group -> [R, K, C, N]."""
        _, count, channels, n = self.powers.shape
        of_powers, rest = coefficients[..., 1 : 1 + count], coefficients[..., 1 + count :]
        series = [torch.cat([coefficients[..., :1], rest], 2)]
        if channels > 1:
            series += [rest @ matrix for matrix in self._differentiation()]
        stacked = torch.stack(series, 2).flatten(1, 2)
        if len(stacked) == 1:  # one large product is faster than a small one for each input
            by_v = torch.tensordot(stacked[0], self.chebyshev.transpose(0, 1), 1).transpose(0, 1)
        else:
            by_v = stacked[groups] @ self.chebyshev
        by_v = by_v.unflatten(1, (-1, channels))
        if channels > 2:
            by_v[:, :, 2] = by_v[:, :, 2] * self.slope**2 + by_v[:, :, 1] * self.curvature
        if channels > 1:
            by_v[:, :, 1] *= self.slope
        if not count:
            return by_v
        return (of_powers[groups] @ self.powers.flatten(2)).unflatten(2, (channels, n)) + by_v

    def transposed(self, weights: Tensor) -> Tensor:
        """Weights [R', K, C, N] -> those on shared coefficients [N, K, 1 + Q]."""
        inputs, sums, channels, n = weights.shape
        by_v = weights.clone()
        if channels > 1:
            by_v[:, :, 1] *= self.slope[:inputs]
        if channels > 2:
            by_v[:, :, 1] += weights[:, :, 2] * self.curvature[:inputs]
            by_v[:, :, 2] *= self.slope[:inputs] ** 2
        left = by_v.flatten(1, 2).permute(2, 1, 0).contiguous()
        right = self.chebyshev[:inputs].permute(2, 0, 1).contiguous()
        series = (left @ right).view(n, sums, channels, -1)
        rest = series[:, :, 0, 1:]
        for order, matrix in enumerate(self._differentiation(), 1):
            rest = rest + series[:, :, order] @ matrix.T
        powers = torch.einsum("rkcn,rqcn->nkq", weights, self.powers[:inputs])
        return torch.cat([series[:, :, 0, :1], powers, rest], 2)

    def first(self, count: int) -> Tensor:
        """[R, count, C, N]: the first functions themselves."""
        powers, p = self.powers[:, :count], max(0, count - self.powers.shape[1])
        values = self.chebyshev[:, : 1 + p]
        by_v = [matrix[:p, : 1 + p] @ values for matrix in self._differentiation()]
        rest = [values[:, 1:], *(each * self.slope for each in by_v[:1])]
        rest += [each * self.slope**2 + by_v[0] * self.curvature for each in by_v[1:]]
        return torch.cat([powers, torch.stack(rest, 2)], 1)

    def _differentiation(self) -> tuple[Tensor, ...]:
        channels = self.powers.shape[2]
        return _differentiation(self.chebyshev.shape[1] - 1)[: channels - 1] if channels > 1 else ()


def tabulate(s: Tensor, order: int, p: int, powers: int, bends: Tensor, bounded: Tensor) -> Table:
    """s [R, N], with β and whether its range is finite [R, 1]. It takes `powers` of the four."""
    one = torch.ones_like(s)
    z = [s, one, torch.zeros_like(s)]
    rows = [z, [s * s, 2 * s, 2 * one]][:powers]
    if powers > 2:
        stretch = (1 + bends * s).clamp(min=1e-12)
        logarithm = stretch.log() / torch.where(bends == 0, 1, bends)
        z = [torch.where(bends == 0, s, logarithm), 1 / stretch, -bends / stretch**2]
        rows += [z, [z[0] ** 2, 2 * z[0] * z[1], 2 * (z[1] ** 2 + z[0] * z[2])]]
    if powers > 1:
        v = torch.tanh(SQUEEZE * z[0])
        slope = SQUEEZE * (1 - v * v)
        squeezed = [v, slope * z[1], slope * (z[2] - 2 * SQUEEZE * v * z[1] ** 2)]
        z = [torch.where(bounded, a, b) for a, b in zip(z, squeezed, strict=True)]
    chebyshev, twice = [one, z[0]], 2 * z[0]
    while len(chebyshev) <= p:
        chebyshev.append((twice * chebyshev[-1]).sub_(chebyshev[-2]))
    entries = [entry for row in rows for entry in row[: 1 + order]]
    stacked = torch.stack(entries, 1) if entries else s[:, None][:, :0]
    stacked = stacked.reshape(len(s), powers, 1 + order, s.shape[1])
    return Table(
        stacked, torch.stack(chebyshev[: 1 + p]).transpose(0, 1), z[1][:, None], z[2][:, None]
    )


@lru_cache(8)
def _differentiation(p: int) -> tuple[Tensor, Tensor]:
    """[p, 1 + p] twice: T′_1 … T′_p and T″_1 … T″_p, in terms of T_0 … T_p."""
    first = np.zeros((p + 1, p + 1))
    first[:, : max(p, 1)] = np.polynomial.chebyshev.chebder(np.eye(p + 1)).T
    return torch.from_numpy(first[1:].copy()), torch.from_numpy((first @ first)[1:].copy())
