"""Evaluating expressions with torch: each subexpression once, and like operations together.

`algebra` makes equal subexpressions one object, so sympy's `cse` is not needed to find them. On
the source of poisson10d_chain at d=50 it takes 0.4 s, and building the whole Program 0.01 s.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.jets import Points
from khcli.problems.symbolic.algebra import SMOOTH, Numeric, factors, head, rebuild, scaled, symbols
from khcli.problems.symbolic.calculus import Space

_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    name: getattr(torch, name) for name in (*SMOOTH, "abs", "floor", "sign")
} | {
    "Pow": torch.pow,
    "min": torch.minimum,
    "max": torch.maximum,
    "mod": torch.remainder,
    "less": torch.lt,
    "less_equal": torch.le,
    "equal": torch.eq,
    "where": lambda test, yes, no: torch.where(test != 0, yes, no),
}
_TILE = 2**18  # numbers in flight, so that they stay in the cache


class _Instruction(NamedTuple):
    name: str
    operands: tuple[Expr, ...]
    exponent: float = 0.0  # of a power
    weights: tuple[float, ...] = ()  # of a sum: one per operand, then the constant term
    numeric: Numeric | None = None


def _instruction(expression: Expr) -> _Instruction:
    if expression.is_Add or factors(expression)[0] != 1 or expression.is_Number:
        terms = [factors(term) for term in (expression.args if expression.is_Add else [expression])]
        operands = tuple(scaled(1, rest) for _, rest in terms if rest)
        weights = [weight for weight, rest in terms if rest]
        offset = sum(weight for weight, rest in terms if not rest)
        return _Instruction("sum", operands, weights=(*weights, offset))
    if expression.is_Pow and expression.exp.is_Number:
        return _Instruction("power", (expression.base,), exponent=float(expression.exp))
    numeric = expression if isinstance(expression, Numeric) else None
    return _Instruction(head(expression), expression.args, numeric=numeric)


class _Batch:
    """G instructions of one kind, each with A operands, as one torch operation."""

    def __init__(self, instructions: list[_Instruction], row: dict[Expr, int], start: int) -> None:
        self.name, _, self.exponent, _, self.numeric = instructions[0]
        self.rows = slice(start, start + len(instructions))
        operands = [[row[operand] for operand in each.operands] for each in instructions]
        self.shape = len(operands[0]), len(operands)
        self.operands = torch.tensor(operands, dtype=torch.int64).T.flatten()  # [A * G]
        weights = torch.tensor([each.weights for each in instructions], dtype=torch.float64)
        self.weights = weights.T[:, :, None].contiguous()  # [A + 1, G, 1]

    def __call__(self, table: Tensor) -> Tensor:
        """The values so far [R, n] -> this batch's [G, n]."""
        operands = table.index_select(0, self.operands.to(table.device))
        operands = operands.view(*self.shape, table.shape[1])
        if self.name == "sum":
            weights = self.weights.to(table.device)
            terms = operands.mul_(weights[:-1])
            return (terms[0] if len(terms) == 1 else terms.sum(0)).add_(weights[-1])
        if self.name == "Mul":
            return operands.prod(0)
        if self.name == "power":
            return operands[0] ** self.exponent
        if self.numeric is not None:
            values = self.numeric.values(operands.flatten(1).T, self.numeric.by)
            return values.view(operands.shape[1:])
        return _OPERATIONS[self.name](*operands)


class Program:
    """K expressions in I symbols, as a function [I, n] -> [K, n] in float64.

    Values are rows of one table. Operations of the same kind and depth form a batch, so that
    g(x_1), ..., g(x_d) take as many torch calls as g(x_1) alone.
    """

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[Symbol]) -> None:
        depth: dict[Expr, int] = dict.fromkeys(inputs, 0)
        groups: dict[tuple[int, str, int, float], dict[Expr, _Instruction]] = {}

        def visit(expression: Expr) -> int:
            if expression not in depth:
                step = _instruction(expression)
                depth[expression] = 1 + max(map(visit, step.operands), default=0)
                kind = depth[expression], step.name, len(step.operands), step.exponent
                groups.setdefault(kind, {})[expression] = step
            return depth[expression]

        for output in outputs:
            visit(output)
        row: dict[Expr, int] = {symbol: k for k, symbol in enumerate(inputs)}
        self._batches = []
        for kind in sorted(groups):
            self._batches.append(_Batch(list(groups[kind].values()), row, len(row)))
            row |= {expression: k for k, expression in enumerate(groups[kind], len(row))}
        self._outputs = torch.tensor([row[output] for output in outputs], dtype=torch.int64)
        self._rows = len(row)
        widest = max((len(batch.operands) for batch in self._batches), default=0)
        self.tile = max(128, _TILE // (1 + self._rows + widest))  # a good n

    def __call__(self, inputs: Tensor) -> Tensor:
        table = inputs.new_empty(self._rows, inputs.shape[1])
        table[: len(inputs)] = inputs
        for batch in self._batches:
            table[batch.rows] = batch(table)
        return table.index_select(0, self._outputs.to(table.device))


def hoist(
    expressions: Sequence[Expr], group: Callable[[frozenset[Symbol]], Hashable]
) -> tuple[list[Expr], dict[Expr, Symbol]]:
    """Replace the largest subexpressions that can be evaluated beforehand with new symbols.

    `group` is given a subexpression's symbols, and says None if it cannot. The terms of a sum or
    product that it puts in one group are taken out together.
    """
    hoisted: dict[Expr, Symbol] = {}
    done: dict[Expr, Expr] = {}

    def visit(part: Expr) -> Expr:
        if part.is_Number:
            return part
        if group(symbols(part)) is not None:
            return hoisted.setdefault(part, Symbol(f"#{len(hoisted)}", real=True))
        if part.args and part not in done:
            together: dict[Hashable, list[Expr]] = {}
            for k, argument in enumerate(part.args):
                free = (part.is_Add or part.is_Mul) and not argument.is_Number
                label = group(symbols(argument)) if free else None
                together.setdefault((k,) if label is None else label, []).append(argument)
            merged = [
                each[0] if len(each) == 1 else rebuild(part, each) for each in together.values()
            ]
            done[part] = rebuild(part, [visit(argument) for argument in merged])
        return done.get(part, part)

    return [visit(expression) for expression in expressions], hoisted


class Field:
    """K expressions that are free of u, as a function Points -> [K, N] in bounded memory."""

    def __init__(self, expressions: Sequence[Expr], space: Space) -> None:
        self.expressions, self._space = list(expressions), space
        used = frozenset().union(*map(symbols, expressions))
        self._normals = () if used.isdisjoint(space.normals) else space.normals
        self._measured = (space.measured,) if space.measured in used else ()

    @cached_property
    def _plain(self) -> Program:
        return Program(self.expressions, self._space.coordinates + self._normals + self._measured)

    @cached_property
    def _pooled(self) -> tuple[Program, Tensor, Program]:
        """The parts in one coordinate, the coordinate of each, and the program for the rest."""
        axis = {frozenset([symbol]): k for k, symbol in enumerate(self._space.coordinates)}
        outputs, parts = hoist(self.expressions, axis.get)
        return (
            Program(list(parts), self._space.coordinates),
            torch.tensor([axis[symbols(part)] for part in parts], dtype=torch.int64),
            Program(outputs, (*parts.values(), *self._normals, *self._measured)),
        )

    def __call__(self, points: Points) -> Tensor:
        if points.pool is None:
            program = self._plain
        else:
            univariate, axes, program = self._pooled
            on_pool = univariate(points.pool.T)
        result = points.x.new_empty(len(self.expressions), len(points))
        for start in range(0, len(points), program.tile):
            rows = slice(start, start + program.tile)
            if points.pool is None or points.index is None:
                inputs = [points.x[rows].T]
            else:
                inputs = [
                    on_pool.gather(1, points.index[rows].T.contiguous().index_select(0, axes))
                ]
            if self._normals and points.normal is not None:
                inputs.append(points.normal[rows].T)
            if self._measured and points.values is not None:
                inputs.append(points.values[None, rows])
            result[:, rows] = program(inputs[0] if len(inputs) == 1 else torch.cat(inputs))
        return result
