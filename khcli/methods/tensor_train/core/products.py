"""A sum of many products as one train, with no rounding.

The terms of an operator mostly agree: those of a Laplacian are the identity along all axes but
one. Terms that begin alike share their first ranks, and terms that end alike their last, so a sum
of one-axis operators has rank 2 in any number of variables. Rounding would find that rank too, but
its errors would be relative to the largest entry, and a second derivative has huge ones.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core.algebra import Array, Train

Name = TypeVar("Name", bound=Hashable)


@dataclass(frozen=True)
class Product(Generic[Name]):
    """weight · Π_k factors[k]. It may share its factors before `turn`, and those after it."""

    weight: complex
    factors: Sequence[Name]  # a name for each
    turn: int


class _Bond:
    """Gives each beginning and each ending of a product its own place among a bond's ranks."""

    def __init__(self) -> None:
        self.places: dict[Hashable, int] = {}
        self.rank = 0

    def place(self, key: Hashable, width: int) -> int:
        if key not in self.places:
            self.places[key], self.rank = self.rank, self.rank + width
        return self.places[key]


def sum_of_products(
    products: Sequence[Product[Name]], core_of: Callable[[Name], Array], meter: Meter
) -> Train:
    """`core_of(name)` is a factor [r, …, r′]: a product may itself be a train."""
    d = len(products[0].factors)
    bonds = [_Bond() for _ in range(d + 1)]
    bonds[0].rank = bonds[d].rank = 1
    blocks: list[dict[tuple[int, int, Name], complex]] = [{} for _ in range(d)]
    for product in products:
        names, turn, row, column = product.factors, product.turn, 0, 0
        for k in range(turn):
            following = bonds[k + 1].place(("begins", row, names[k]), core_of(names[k]).shape[-1])
            blocks[k][row, following, names[k]], row = 1.0, following
        for k in range(d - 1, turn, -1):
            preceding = bonds[k].place(("ends", column, names[k]), len(core_of(names[k])))
            blocks[k][preceding, column, names[k]], column = 1.0, preceding
        key = row, column, names[turn]
        blocks[turn][key] = blocks[turn].get(key, 0.0) + product.weight

    meter.spend(calls=len(products) * d / 2 + 3 * sum(map(len, blocks)))
    cores, numbers = [], 0
    for before, after, own in zip(bonds, bonds[1:], blocks, strict=False):
        parts = [
            (row, column, weight * core_of(name)) for (row, column, name), weight in own.items()
        ]
        kind = np.result_type(*{part.dtype for *_, part in parts})
        shape = before.rank, *parts[0][2].shape[1:-1], after.rank
        meter.require_room(numbers := numbers + 2 * math.prod(shape))
        core = np.zeros(shape, kind)
        for row, column, part in parts:
            core[row : row + len(part), ..., column : column + part.shape[-1]] += part
        cores.append(core)
    return cores
