"""Cutting cells, and sorting them into windows of time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from khcli.methods.spectral import geometry
from khcli.models.piecewise import Cell
from khcli.problems.domains.domain import Domain
from khcli.problems.problem import Problem

Mesh = list[list[Cell]]
"""The cells of each window of time, in the order in which they are solved."""

THINNEST = 1e-13  # of a cell's width: a cut closer to its side is left out


def axis_orders(problem: Problem) -> list[int]:
    """The highest order of derivative along each axis, in any field."""
    return [max(orders) for orders in zip(*problem.orders, strict=True)]


def direction(problem: Problem) -> int:
    """1 or −1 if the problem can be solved window by window, forward or backward in time; or 0."""
    time = problem.time
    if time is None or time in problem.periodic or not axis_orders(problem)[time]:
        return 0
    ends = [part for part in problem.boundary.parts.values() if part.axis == time]
    given = [1 - 2 * part.side for part in ends if problem.conditions[part.name]]
    return 0 if sum(given) in problem.times_read else sum(given)


def windows_of(problem: Problem, cells: Sequence[Cell]) -> Mesh:
    if not (sign := direction(problem)):
        return [list(cells)]
    time, windows = problem.time or 0, dict[float, list[Cell]]()
    for cell in cells:
        windows.setdefault(sign * cell.lower[time], []).append(cell)
    return [windows[start] for start in sorted(windows)]


def in_domain(domain: Domain, cells: Iterable[Cell]) -> list[Cell]:
    return [tight for cell in cells if (tight := geometry.tightened(domain, cell))]


def corners_of(cells: Sequence[Cell]) -> Tensor:
    """[2, cells, d]: the lower and the upper."""
    rows = [(cell.lower, cell.upper) for cell in cells]
    return torch.tensor(rows, dtype=torch.float64).transpose(0, 1)


def cut(cell: Cell, axis: int, *levels: float) -> list[Cell]:
    """The cell's parts between planes, given in ascending order. Those that miss it are skipped."""
    margin, first, last = 2 * THINNEST * cell.half[axis], cell.lower[axis], cell.upper[axis]
    if not (inner := [at for at in levels if first + margin < at < last - margin]):
        return [cell]

    def moved(corner: tuple[float, ...], at: float) -> tuple[float, ...]:
        return (*corner[:axis], at, *corner[axis + 1 :])

    return [
        replace(cell, lower=moved(cell.lower, a), upper=moved(cell.upper, b))
        for a, b in pairwise([first, *inner, last])
    ]


def cut_round(cell: Cell, point: Mapping[int, float], sizes: Mapping[int, float]) -> list[Cell]:
    """The cell, cut along the sides of the box point ± sizes if it is near, but into no slivers.

    Both give a number for each of some axes; along the others, the box has no end.
    """
    if not all(
        cell.lower[axis] - sizes[axis] / 2 < at < cell.upper[axis] + sizes[axis] / 2
        for axis, at in point.items()
    ):
        return [cell]
    parts = [cell]
    for axis, at in point.items():
        first, last = cell.lower[axis] + sizes[axis] / 2, cell.upper[axis] - sizes[axis] / 2
        levels = [level for level in (at - sizes[axis], at + sizes[axis]) if first < level < last]
        parts = [piece for part in parts for piece in cut(part, axis, *levels)]
    return parts
