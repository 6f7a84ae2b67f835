"""HOrderDNN's tensor-product basis, with its weights kept as a tensor train:

    u(x) = G_1(x_1) G_2(x_2) ⋯ G_d(x_d),    G_k(x) = Σ_n cores[k][:, n, :] φ_kn(x).

The first matrix has a row for each field, and the last has one column. The φ are piecewise
Chebyshev series. So a value costs d small products, and an integral over a box d sums.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.jet_ops.series import chebyshev_polynomials
from khcli.models.network import Blueprint, Network
from khcli.models.piecewise import differentiation

REACH = 1.001  # of a piece's half width: further out, a polynomial of high degree would explode
MOST_SHARED = 512  # distinct coordinates, up to which a factor is formed at each
AT_ONCE = 2**20  # numbers in flight, otherwise


class TensorTrain(Network):
    """options, with one entry for each place k of the train:

    order:   the axis that stands there
    breaks:  the ends of its pieces, in s; and `degrees`, those of the pieces
    cores:   the shape [parts, r, n, r′]. A complex core has two parts, and so has each field
    """

    has_order = False
    several_fields = higher_derivatives = double_points = True

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        self.order, self.pieces = self.layout(blueprint)
        shapes = blueprint.options["cores"]
        self.cores = nn.ParameterList(torch.zeros(shape).double() for shape in shapes)
        self.bases = nn.ParameterList(
            torch.zeros(len(pieces.owners), core.shape[2]).double()
            for pieces, core in zip(self.pieces, self.cores, strict=True)
        )

    @classmethod
    def layout(cls, blueprint: Blueprint) -> tuple[list[int], list["Pieces"]]:
        """The axis at each place, and its pieces."""
        options = blueprint.options
        return options["order"], list(map(Pieces, options["breaks"], options["degrees"]))

    @classmethod
    def size(cls, blueprint: Blueprint) -> int:
        shapes = zip(blueprint.options["cores"], cls.layout(blueprint)[1], strict=True)
        return sum(n * (parts * r * s + len(own.owners)) for (parts, r, n, s), own in shapes)

    @property
    def highest_degree(self) -> int:
        return max(max(pieces.degrees) for pieces in self.pieces)

    @property
    def rank(self) -> int:
        return max(core.shape[3] for core in self.cores)

    def describe(self) -> str:
        return f"rank {self.rank}, degree {self.highest_degree}"

    def core(self, k: int) -> Tensor:
        """[r, n, r′], real. A complex a + ib acts as [[a, −b], [b, a]] on a column (re, im)."""
        if len(self.cores[k]) == 1:
            return self.cores[k][0]
        a, b = self.cores[k]
        core = torch.stack([torch.stack([a, -b], 3), torch.stack([b, a], 3)], 1)
        core = core.flatten(3).flatten(0, 1)
        return core[..., :1] if k == len(self.cores) - 1 else core

    def functions(self, k: int, s: Tensor, order: int = 0) -> Tensor:
        """[N, n]: the φ of place k, or their derivatives by s, at its coordinates s [N]."""
        return self.pieces[k].polynomials(s) @ self.pieces[k].derivative(self.bases[k], order)

    def forward(self, s: Tensor) -> Tensor:
        s = s.double()
        column = torch.ones_like(s[:, :1])
        for k in reversed(range(len(self.order))):
            halves = torch.einsum("pb,anb->pna", column, self.core(k))
            column = (halves * self.functions(k, s[:, self.order[k]])[..., None]).sum(1)
        return column[:, 0] if self.blueprint.fields == 1 else column

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        """All derivatives share the products after their last axis, and before their first."""
        factors = [_Factor(self, k, s[:, axis]) for k, axis in enumerate(self.order)]
        after = [s.new_ones(1, 1, 1)]
        for factor in reversed(factors):
            after.insert(0, factor.times(after[0], [0], backward=True)[0])
        jet = s.new_zeros(self.blueprint.fields, needs.channels, len(s))
        jet[:, 0] = after[0][:, 0].T
        wanted = _by_places(needs, tuple(self.order))
        for derivative, rows in _rows(factors, wanted, torch.eye(len(jet)).to(s)[None]):
            values = (rows * after[derivative[-1] + 1]).sum(2).T
            for channel, weight in wanted[derivative]:
                jet[:, channel] += weight * values
        return jet.flatten(0, 1)

    def footprint(self, needs: Needs, pooled: bool) -> int:
        """Of the partial products alone, since each factor takes its points a few at a time."""
        ranks = sum(len(core) * core.shape[1] for core in self.cores)
        return max(ranks * self.blueprint.fields // 8, needs.channels, 16)


class Pieces:
    """Chebyshev's polynomials on each piece of a range, one piece after the other."""

    def __init__(self, breaks: list[float], degrees: list[int]) -> None:
        self.breaks, self.degrees = np.array(breaks), degrees
        self.owners = np.repeat(np.arange(len(degrees)), np.add(degrees, 1))
        self.powers = np.concatenate([np.arange(p + 1) for p in degrees])

    def polynomials(self, s: Tensor) -> Tensor:
        """[N] -> [N, ·]. Each is zero outside its piece."""
        breaks = s.new_tensor(self.breaks)
        owners, powers = (torch.tensor(i, device=s.device) for i in (self.owners, self.powers))
        owner = (s[:, None] > breaks[1:-1]).sum(1)
        local = 2 * (s - breaks[owner]) / breaks.diff()[owner] - 1
        table = chebyshev_polynomials(local.clamp(-REACH, REACH), max(self.degrees))
        return (table[powers] * (owners[:, None] == owner)).T if self.degrees[1:] else table.T

    def derivative(self, series: Tensor, order: int) -> Tensor:
        """[·, n] -> [·, n]."""
        if not order:
            return series
        parts = series.split([p + 1 for p in self.degrees])
        return torch.cat(
            [
                series.new_tensor(differentiation(len(part) - 1, order) / half**order) @ part
                for part, half in zip(parts, np.diff(self.breaks) / 2, strict=True)
            ]
        )


class _Factor:
    """G_k at N points. On a grid or a slice they share few coordinates, and G is formed at each."""

    def __init__(self, train: TensorTrain, k: int, s: Tensor) -> None:
        self.core, self.series, self.pieces = train.core(k), train.bases[k], train.pieces[k]
        self.s, self.groups = s, list[Tensor]()
        distinct, which, counts = s.unique(return_inverse=True, return_counts=True)
        if len(distinct) <= min(max(len(s) // 4, 1), MOST_SHARED):
            self.s, self.groups = distinct, list(which.argsort().split(counts.tolist()))

    def times(self, rows: Tensor, orders: list[int], backward: bool = False) -> list[Tensor]:
        """[N or 1, F, r] -> [N or 1, F, r′] for each of these derivatives of G; or from r′ to r."""
        series = torch.stack([self.pieces.derivative(self.series, order) for order in orders])
        core = self.core.transpose(0, 2) if backward else self.core
        if self.groups:
            return [self._shared(rows, each @ core) for each in self._functions(self.s, series)]
        flat, found = core.flatten(1), []
        step = max(AT_ONCE // max(rows.shape[1] * flat.shape[1], series.shape[1]), 128)
        rows = rows.expand(len(self.s), -1, -1)
        for own, s in zip(rows.split(step), self.s.split(step), strict=True):
            halves = (own @ flat).unflatten(2, core.shape[1:])
            found.append(self._functions(s, series).transpose(0, 1)[:, None] @ halves)
        return list(torch.cat(found).unbind(2))

    def _functions(self, s: Tensor, series: Tensor) -> Tensor:
        """[orders, N, n]."""
        return self.pieces.polynomials(s) @ series

    def _shared(self, rows: Tensor, matrices: Tensor) -> Tensor:
        """With G [r, ·, r′] at each of the distinct coordinates."""
        if len(self.groups) == 1:
            return rows @ matrices[:, 0]
        rows = rows.expand(sum(map(len, self.groups)), -1, -1)
        found = rows.new_empty(*rows.shape[:2], matrices.shape[2])
        for group, matrix in zip(self.groups, matrices.unbind(1), strict=True):
            found[group] = rows[group] @ matrix
        return found


Places = tuple[int, ...]
"""A derivative, by the places of the train along which it is taken, in ascending order."""


@cache
def _by_places(needs: Needs, order: tuple[int, ...]) -> dict[Places, list[tuple[int, float]]]:
    """The channels that each derivative adds to, with its weights."""
    found: dict[Places, list[tuple[int, float]]] = {}
    for channel, operator in enumerate(needs.operators[1:], 1):
        for axes, weight in operator:
            found.setdefault(tuple(sorted(map(order.index, axes))), []).append((channel, weight))
    return found


def _rows(
    factors: list[_Factor], wanted: dict[Places, list[tuple[int, float]]], start: Tensor
) -> Iterator[tuple[Places, Tensor]]:
    """For each derivative, the product [N, F, r] of the factors up to its last place."""
    begun: dict[Places, Tensor] = {(): start}
    for k, factor in enumerate(factors):
        going_on: dict[Places, set[int]] = {}
        for places in (places for places in wanted if places[-1] >= k):
            going_on.setdefault(tuple(p for p in places if p < k), set()).add(places.count(k))
        before, begun = begun, {}
        for past, orders in going_on.items():
            for order, rows in zip(orders, factor.times(before[past], [*orders]), strict=True):
                begun[places := past + (k,) * order] = rows
                if order and places in wanted:
                    yield places, rows
