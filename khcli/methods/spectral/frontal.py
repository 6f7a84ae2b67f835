"""A sparse Cholesky factor of JᵀJ, where each row of J touches one cell or two.

Cells are joined into ever larger clusters, the smallest boundaries first. An unknown is eliminated
as soon as all of its rows lie within one cluster. That is nested dissection, in dense blocks.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from khcli.engine.meter import Meter

# Of the diagonal. A cell that the boundary cuts has polynomials that nearly vanish in the domain.
RIDGE = 2e-14
PANEL = 384  # rows of a symmetric product that are formed at once


class Block(NamedTuple):
    """Rows on one cell or two. gram(a, b) is Jᵀ J between the unknowns of sides a and b."""

    cells: tuple[int, ...]
    unknowns: tuple[np.ndarray, ...]
    gram: Callable[[int, int], Tensor]


@dataclass
class _Front:
    children: tuple[int, ...]  # earlier fronts, whose remainders it adds up
    blocks: list[Block]
    unknowns: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    eliminated: int = 0  # the first so many of `unknowns`


class Factor:
    """Unknowns that no block names stay zero in `solve`. `damping` is relative to the diagonal."""

    def __init__(
        self, blocks: Sequence[Block], size: int, meter: Meter, damping: float = 0
    ) -> None:
        fronts = _plan(blocks, size)
        self.meter = meter
        self.entries = sum(len(front.unknowns) * front.eliminated for front in fronts)
        meter.require_room(self.entries + 3 * max(len(front.unknowns) for front in fronts) ** 2)
        meter.require_time(sum(map(_products, fronts)))
        self.steps: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
        diagonal, position = torch.zeros(size, dtype=torch.float64), np.empty(size, dtype=np.int64)
        remainders: dict[int, tuple[np.ndarray, Tensor]] = {}
        for number, front in enumerate(fronts):
            n, k = len(front.unknowns), front.eliminated
            position[front.unknowns] = np.arange(n)
            # Unknowns keep their order from front to front, so only lower triangles matter.
            matrix = torch.zeros(n, n, dtype=torch.float64)
            for child in front.children:
                unknowns, remainder = remainders.pop(child)
                at = torch.from_numpy(position[unknowns])
                matrix[at[:, None], at] = remainder
            for block in front.blocks:
                _assemble(matrix, diagonal, position, block)
            own, others = torch.from_numpy(front.unknowns).split([k, n - k])
            lower = _cholesky(matrix[:k, :k], diagonal[own], RIDGE + damping)
            coupling = torch.linalg.solve_triangular(lower, matrix[k:, :k].T, upper=False)
            remainder = matrix[k:, k:]
            for a in range(0, n - k, PANEL):
                b = a + PANEL
                remainder[a:b, :b].addmm_(coupling[:, a:b].T, coupling[:, :b], alpha=-1)
            remainders[number] = front.unknowns[k:], remainder
            if k:
                self.steps.append((own, others, lower, coupling))
            meter.spend(_products(front), moved=3 * n * n, calls=30)

    def solve(self, b: Tensor) -> Tensor:
        """b is [size], or [size, K] for several right sides."""
        shape, b = b.shape, b.reshape(len(b), -1).clone(memory_format=torch.contiguous_format)
        x, halves = torch.zeros_like(b), []
        for own, others, lower, coupling in self.steps:
            halves.append(torch.linalg.solve_triangular(lower, b[own], upper=False))
            b.index_add_(0, others, coupling.T @ halves[-1], alpha=-1)
        for own, others, lower, coupling in reversed(self.steps):
            rest = halves.pop() - coupling @ x[others]
            x[own] = torch.linalg.solve_triangular(lower.mT, rest, upper=True)
        products = 2 * self.entries * (b.shape[1] - 1)
        self.meter.spend(products, moved=self.entries / 2, calls=14 * len(self.steps))
        return x.view(shape)


def _products(front: _Front) -> float:
    k, rest = front.eliminated, len(front.unknowns) - front.eliminated
    return k**3 / 6 + k * k * rest / 2 + k * rest * (rest + min(rest, PANEL)) / 2


def _assemble(matrix: Tensor, diagonal: Tensor, position: np.ndarray, block: Block) -> None:
    flat, at = matrix.view(-1), [torch.from_numpy(position[side]) for side in block.unknowns]

    def add(a: int, b: int, gram: Tensor) -> None:
        flat.index_add_(0, (at[a][:, None] * len(matrix) + at[b]).view(-1), gram.reshape(-1))

    for side, unknowns in enumerate(block.unknowns):
        add(side, side, gram := block.gram(side, side))
        diagonal.index_add_(0, torch.from_numpy(unknowns), gram.diagonal())
    if len(at) == 2:
        add(0, 1, gram := block.gram(0, 1))
        add(1, 0, gram.T)


def _cholesky(matrix: Tensor, diagonal: Tensor, ridge: float) -> Tensor:
    """With a larger ridge, if rounding has left the matrix short of positive."""
    given, diagonal = matrix.diagonal().clone(), torch.where(diagonal > 0, diagonal, 1.0)
    while True:
        matrix.diagonal().copy_(given + ridge * diagonal)
        lower, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return lower
        if (ridge := 30 * ridge) > 1e6:
            raise FloatingPointError("the normal equations are not finite")


def _plan(blocks: Sequence[Block], size: int) -> list[_Front]:
    """The fronts in the order of elimination, each with its unknowns in that order too."""
    pending = np.zeros(size, dtype=np.int64)  # the blocks of each unknown that are still to come
    for block in blocks:
        for unknowns in block.unknowns:
            pending[unknowns] += 1
    fronts, turn = list(_clusters(blocks)), np.zeros(size, dtype=np.int64)
    left: list[np.ndarray] = []  # by each front, to later ones
    for number, front in enumerate(fronts):
        sides = [unknowns for block in front.blocks for unknowns in block.unknowns]
        for unknowns in sides:
            pending[unknowns] -= 1
        front.unknowns = np.unique(np.concatenate([*sides, *(left[k] for k in front.children)]))
        done = pending[front.unknowns] == 0
        turn[front.unknowns[done]], front.eliminated = number, int(done.sum())
        left.append(front.unknowns[~done])
    for front in fronts:
        front.unknowns = front.unknowns[turn[front.unknowns].argsort(kind="stable")]
    return fronts


def _clusters(blocks: Sequence[Block]) -> Iterator[_Front]:
    """A front for each cell, then one for each joining of two clusters."""
    own: dict[int, list[Block]] = defaultdict(list)
    for block in blocks:
        if len(set(block.cells)) == 1:
            own[block.cells[0]].append(block)
    number = {cell: k for k, cell in enumerate(own)}
    yield from (_Front((), each) for each in own.values())
    # links[a][b]: the blocks between the clusters a and b. edge[a]: about how many unknowns a has.
    links: list[dict[int, list[Block]]] = [{} for _ in own]
    edge = [0.0] * len(own)
    for block in blocks:
        if len(set(block.cells)) == 2:
            a, b = (number[cell] for cell in block.cells)
            links[b][a] = links[a].setdefault(b, [])
            links[a][b].append(block)
            edge[a], edge[b] = edge[a] + len(block.unknowns[0]), edge[b] + len(block.unknowns[1])

    def joined_edge(a: int, b: int) -> float:
        return edge[a] + edge[b] - sum(len(side) for each in links[a][b] for side in each.unknowns)

    queue = [(joined_edge(a, b), a, b) for a in range(len(own)) for b in links[a] if a < b]
    heapq.heapify(queue)
    while queue:
        size, a, b = heapq.heappop(queue)
        if b not in links[a]:  # one of them has been joined since
            continue
        yield _Front((a, b), links[a].pop(b))
        del links[b][a]
        new, neighbours = len(links), dict[int, list[Block]]()
        for old in (a, b):
            for other, between in links[old].items():
                links[other][new] = neighbours.setdefault(other, [])
                neighbours[other] += between
                del links[other][old]
            links[old] = {}
        links.append(neighbours)
        edge.append(size)
        for other in neighbours:
            heapq.heappush(queue, (joined_edge(other, new), other, new))
