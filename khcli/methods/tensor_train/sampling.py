"""A formula's values on a grid that is a product of one for each variable: all, or a few."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import torch
from sympy import Expr, Symbol

from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import Array, Train
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.symbolic.program import Program, hoist

AT_ONCE = 2**20  # inputs that are laid out in memory
SLOWER = 2**18  # times the moves of a number, over a program's tile: what one value takes


class Sampler:
    """grid: the nodes of each variable; known: the train, on that grid, of each other symbol."""

    def __init__(
        self,
        formula: Expr,
        grid: Mapping[Symbol, Array],
        known: Mapping[Symbol, Train],
        meter: Meter,
    ) -> None:
        self.formula, self.variables, self.nodes = formula, tuple(grid), list(grid.values())
        self.known, self.meter = known, meter
        self._program = _program(formula, (*grid, *known))

    def whole(self) -> Array:
        return self._finite(self._program, np.ix_(*self.nodes))

    def entries(self, index: Array) -> Array:
        """[N, d] -> [N]."""
        inputs = list(map(np.take, self.nodes, index.T))
        inputs += [algebra.rows_at(train, index)[:, 0] for train in self.known.values()]
        return self._finite(self._program, inputs)

    def fibres(self, beginnings: Array, endings: Array) -> Array:
        """[a, k] and [b, d − k − 1] -> [a, n_k, b]."""
        k = beginnings.shape[1]
        sides = (
            [each[:, None, None] for each in map(np.take, self.nodes, beginnings.T)],
            [self.nodes[k][None, :, None]],
            [each[None, None] for each in map(np.take, self.nodes[k + 1 :], endings.T)],
        )
        early, late = _in_stages(self.formula, self.variables, tuple(self.known), k)
        inputs = [x for p, side in zip(early, sides, strict=True) if p for x in self._run(p, side)]
        for train in self.known.values():
            before = algebra.from_left(algebra.rows_at(train, beginnings), train[k])
            inputs.append(before @ algebra.rows_at(algebra.backwards(train), endings[:, ::-1]).T)
        shape = len(beginnings), len(self.nodes[k]), len(endings)
        return np.broadcast_to(self._finite(late, inputs), shape)

    def _finite(self, program: Program, inputs: Sequence[Array]) -> Array:
        if not np.isfinite(values := self._run(program, inputs)[0]).all():
            raise FloatingPointError("a formula is not finite at a node")
        return values

    def _run(self, program: Program, inputs: Sequence[Array]) -> Array:
        """[outputs, …], on inputs that broadcast."""
        inputs, found = np.broadcast_arrays(*inputs), list[torch.Tensor]()
        step = max(AT_ONCE // (len(inputs) * inputs[0][0].size), 1)
        for start in range(0, len(inputs[0]), step):
            table = torch.from_numpy(np.stack([each[start : start + step] for each in inputs]))
            found += map(program, table.flatten(1).split(program.tile, 1))
        values = torch.cat(found, 1).numpy()
        self.meter.spend(moved=values.shape[1] * SLOWER / program.tile, calls=30)
        return values.reshape(-1, *inputs[0].shape)


@lru_cache(2**12)
def _program(formula: Expr, inputs: tuple[Symbol, ...]) -> Program:
    return Program([formula], inputs)


@lru_cache(2**12)
def _in_stages(
    formula: Expr, variables: tuple[Symbol, ...], known: tuple[Symbol, ...], k: int
) -> tuple[list[Program | None], Program]:
    """Programs for its parts in the variables before place k, at it and after it, which take few
    values along a fibre; and one for the rest, of those parts and then the known symbols."""
    sides = variables[:k], variables[k : k + 1], variables[k + 1 :]
    sets = list(map(frozenset, sides))

    def side_of(used: frozenset[Symbol]) -> int | None:
        return next((j for j in (1, 0, 2) if used <= sets[j]), None)

    (rest,), names = hoist([formula], side_of)
    parts = [[part for part in names if side_of(symbols(part)) == j] for j in range(3)]
    early = [Program(own, side) if own else None for own, side in zip(parts, sides, strict=True)]
    return early, Program([rest], [*(names[part] for own in parts for part in own), *known])
