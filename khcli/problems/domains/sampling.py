"""Drawing points from a source of numbers, by rejection where a region has no direct map."""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.jets import Points

Source = Callable[[int, int], Tensor]
"""(n, k) -> [n, k] numbers in [0, 1): the only randomness that sampling uses."""

Proposal = Callable[[Tensor], tuple[Points, Tensor]]
"""Numbers [m, d + 1] -> candidates, and which of them to keep [m]. The last column is stratified,
and chooses the piece (an edge, a face) or the radius."""

_BATCH = 2**22  # numbers drawn at once, at most
_ROUNDS = 1000


def seeded(seed: int = 0) -> Source:
    """A uniform source of its own, which leaves torch's global state alone."""
    generator = torch.Generator().manual_seed(seed)
    return lambda n, k: torch.rand(n, k, generator=generator, dtype=torch.float64)


def stratified(numbers: Tensor) -> Tensor:
    """[n] in [0, 1) -> one number in each n-th of [0, 1), in ascending order."""
    n = len(numbers)
    return ((torch.arange(n, dtype=torch.float64) + numbers) / n).clamp_(max=1 - 2**-53)


def choose(weights: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """For each number in [0, 1), a piece in proportion to `weights`, and how far along it is."""
    ends = weights.cumsum(0)
    position = numbers * ends[-1]
    piece = torch.searchsorted(ends, position, right=True).clamp_(max=len(ends) - 1)
    return piece, (1 - (ends[piece] - position) / weights[piece]).clamp_(0, 1)


def join(pieces: list[Points]) -> Points:
    normals = [piece.normal for piece in pieces if piece.normal is not None]
    return Points(torch.cat([piece.x for piece in pieces]), torch.cat(normals) if normals else None)


@lru_cache(4)
def _pilot(n: int, k: int) -> Tensor:
    return torch.quasirandom.SobolEngine(k, scramble=True, seed=0).draw(n, dtype=torch.float64)


class Patch:
    """The part of a simple set that a test keeps.

    rate:        the fraction kept, from a fixed pilot sample; 0 if the patch is empty
    log_measure: its size with the box scaled to a unit cube; a ball's underflows if d is large
    """

    def __init__(self, propose: Proposal, d: int, log_measure: float, whole: bool = False) -> None:
        self._propose, self._columns = propose, d + 1
        self.rate = 1.0
        if not whole:
            for n in (2**12, min(2**18, _BATCH // self._columns)):
                kept = int(self._candidates(_pilot(n, self._columns))[1].sum())
                self.rate = kept / n
                if kept >= 64:
                    break
        self.log_measure = log_measure + math.log(self.rate) if self.rate else -math.inf

    def _candidates(self, numbers: Tensor) -> tuple[Points, Tensor]:
        return self._propose(torch.cat([numbers[:, :-1], stratified(numbers[:, -1])[:, None]], 1))

    def sample(self, n: int, source: Source) -> Points:
        batch = n if self.rate == 1 else math.ceil((n + 3 * math.sqrt(n) + 1) / self.rate)
        batch = max(1, min(batch, _BATCH // self._columns))
        pieces, count = [], 0
        for _ in range(_ROUNDS + n):
            points, keep = self._candidates(source(batch, self._columns))
            pieces.append(points[keep])
            count += len(pieces[-1])
            if count == n:
                return join(pieces)
            if count > n:  # candidates are ordered by piece, so thin them evenly
                offset = int(source(1, 1) * count)
                return join(pieces)[(torch.arange(n) * count + offset) // max(n, 1)]
        raise InputError("the domain or a part of its boundary is too thin to draw points from")
