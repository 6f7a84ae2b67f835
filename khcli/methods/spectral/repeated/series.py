"""Piecewise series taken apart, put together, and used in formulas."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import torch
from sympy import Expr
from torch import Tensor

from khcli.methods.spectral.window import evaluator
from khcli.models.piecewise import Cell, Piecewise
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import numeric


def joined(windows: Sequence[Piecewise]) -> Piecewise:
    cells = [cell for part in windows for cell in part.cells]
    return Piecewise(cells, torch.cat([part.coefficients for part in windows]), windows[0].regions)


def stacked(cells: Sequence[Cell], rows: Tensor, regions: int) -> Piecewise:
    """From the coefficients [K, n] of K series with F fields each, to one with K·F fields."""
    fields = rows.shape[1] // sum(cell.size for cell in cells)
    parts = rows.split([fields * cell.size for cell in cells], 1)
    return Piecewise(cells, torch.cat([part.flatten() for part in parts]), regions)


def unstacked(fields: Piecewise, count: int) -> Tensor:
    """The inverse of `stacked`."""
    return torch.cat([series.reshape(count, -1) for series in fields.series], 1)


def values_at(problem: Problem, fields: Piecewise, x: Tensor) -> Tensor:
    """[F, N]."""
    return evaluator(problem.domain, fields)(x, [(0,) * x.shape[1]])[:, 0]


def as_formulas(problem: Problem, fields: Piecewise) -> list[Expr]:
    """Each field as an expression, which can be differentiated and put into a term."""
    at, coordinates = evaluator(problem.domain, fields), problem.space.coordinates

    def formula(f: int) -> Expr:
        def values(x: Tensor, by: tuple[int, ...]) -> Tensor:
            return at(x, [tuple(map(by.count, range(x.shape[1])))])[f, 0]

        return numeric(f"series {f}", values, coordinates)

    return [formula(f) for f in range(fields.fields)]


def packed(cells: Sequence[Cell]) -> list[tuple[Any, ...]]:
    return [astuple(cell) for cell in cells]


def unpacked(entries: Sequence[Sequence[Any]]) -> list[Cell]:
    return [Cell(*entry) for entry in entries]
