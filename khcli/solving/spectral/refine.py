"""The next mesh: higher degrees where the solution is smooth, and smaller cells where it is not."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from khcli.models.piecewise import Cell
from khcli.problems.problem import Problem
from khcli.solving.spectral import mesh as meshes
from khcli.solving.spectral.mesh import Mesh
from khcli.solving.spectral.rounds import Round

ALWAYS = 0.3  # of the largest indicator: cells above it are refined, however near the aim is
LEADING = 0.25  # of a cell's largest tail: axes above it are refined
FAST = 0.15  # the most that four degrees leave of a smooth function's coefficients
SLOW = 0.35  # from here on they fall like a power, unless they have not begun to fall
UNRESOLVED = 0.1  # of all coefficients: a larger tail has not
FAST_RESIDUAL = 0.3  # the most that two degrees leave of a smooth function's residual
ONE_SIDED = 4.0  # a tail so many times larger at one end of a cell points to a singularity there
GRADING = 0.25  # the share of such a cell that is cut off toward that end
KEPT = 0.75  # of its degree, by the parts of a cell that is cut
UNEXPLAINED = 100.0  # a residual so many times the tails is not of their making
GROSS = 1e-3  # unless it is this large: then the cell is too coarse to show it in its tails
SMALLEST = 1e-9  # of the domain's width: no cell is cut below it


@dataclass(frozen=True)
class Tail:
    """The last Chebyshev coefficients of a cell along one axis."""

    size: float
    share: float  # of all the coefficients that vary along the axis
    decay: float  # over four degrees
    end: int | None  # where they add up, if only at one end: 0 or 1


def refined(problem: Problem, last: Round, gain: float, least: float) -> Mesh:
    """The mesh that should make the error `gain` times smaller, as far as one round can.

    No cell is refined whose indicator is under the share `least` of the largest.
    """
    tails = [[_tails(series, last.scales) for series in w.solution.series] for w in last.windows]
    needs = []  # for each window and cell: its indicator, and whether its tails explain it
    for window, weight, missed, own in zip(
        last.windows, _importance(last), last.missed, tails, strict=True
    ):
        largest = torch.tensor([max(tail.size for tail in each) for each in own]).double()
        residuals = window.residuals.maximum(missed)
        blind = (residuals > UNEXPLAINED * largest) & ((residuals > GROSS) | (missed > 0))
        sizes = torch.where(
            blind | (missed > 0), residuals, residuals.minimum(UNEXPLAINED * largest)
        )
        # Between the square root, which is right for the error in the cell, and no volume at all,
        # which is right for the energy: a singular cell also spoils the solution far from it.
        needs.append((weight * sizes * window.volumes**0.25, blind))
    top = max(float(indicators.max()) for indicators, _ in needs)
    threshold = top * max(min(1 / gain, ALWAYS), least)

    cells: list[Cell] = []
    marching = problem.time if meshes.direction(problem) else None
    for window, own, (indicators, blind) in zip(last.windows, tails, needs, strict=True):
        parts: list[Cell] = []
        votes: list[tuple[float, float]] = []  # for cutting the window, and where
        for k, cell in enumerate(window.cells):
            if not (need := float(indicators[k])) > threshold:
                parts.append(cell)
                continue
            whole = float(window.volumes[k]) > 0.999 * math.prod(cell.half) * 2 ** len(cell.half)
            ratio = None if whole else float(window.ratios[k])
            wanted = max(gain * need / top, 10)
            cell, cuts = _changes(problem, cell, own[k], bool(blind[k]), ratio, wanted)
            if marching in cuts:
                votes.append((need, cuts.pop(marching)))
            pieces = [cell]
            for axis, at in cuts.items():
                pieces = [half for piece in pieces for half in meshes.cut(piece, axis, at)]
            parts += meshes.in_domain(problem.domain, pieces) if cuts else pieces
        if votes and marching is not None:
            parts = [half for part in parts for half in meshes.cut(part, marching, max(votes)[1])]
        cells += parts
    return meshes.windows_of(problem, cells)


def _importance(last: Round) -> list[float]:
    """For each window: how much later ones magnify its error, and at least 1."""
    weights = [1.0]
    for earlier, later in reversed(list(zip(last.windows, last.windows[1:], strict=False))):
        left = float((earlier.errors.sqrt() / last.scales_used).max())
        weights.append(max(1.0, weights[-1] * later.inherited / left) if left else 1.0)
    return weights[::-1]


def _tails(series: Tensor, scales: Tensor) -> list[Tail]:
    coefficients = series.numpy() / scales.numpy().reshape(-1, *[1] * (series.dim() - 1))
    tails = []
    for axis in range(1, coefficients.ndim):
        varying = np.moveaxis(coefficients, axis, 0)[1:]
        last = varying[-6:].reshape(6, -1)
        size, before = np.linalg.norm(last[-2:]), np.linalg.norm(last[:2])
        # T_k is (−1)^k at the lower end and 1 at the upper.
        lower, upper = (np.linalg.norm(sign ** np.arange(4) @ last[-4:]) for sign in (-1, 1))
        end = 0 if lower > ONE_SIDED * upper else 1 if upper > ONE_SIDED * lower else None
        share, decay = (size / whole if whole else 0 for whole in (np.linalg.norm(varying), before))
        tails.append(Tail(float(size), float(share), float(decay), end))
    return tails


def _changes(
    problem: Problem, cell: Cell, tails: list[Tail], blind: bool, ratio: float | None, gain: float
) -> tuple[Cell, dict[int, float]]:
    """The cell with new degrees, and where to cut it along which axes.

    Where the boundary cuts a cell, its coefficients also describe what lies outside. Then the
    `ratio` of its residuals at two degrees says how smooth it is.
    """
    domain, degrees, cuts = problem.domain, list(cell.degrees), {}
    d = len(degrees)
    highest, largest = meshes.HIGHEST_DEGREE[d], max(tail.size for tail in tails)
    for axis, (tail, lowest) in enumerate(zip(tails, meshes.lowest_degrees(problem), strict=True)):
        p = degrees[axis]
        if not blind and tail.size < LEADING * largest / (1 if ratio is None else 10):
            continue
        if ratio is None or axis not in domain.spatial:
            decay, end = tail.decay, tail.end
            smooth = decay < FAST or (end is None and (decay < SLOW or tail.share > UNRESOLVED))
        else:  # a low degree may not have begun to converge
            decay, end = ratio**2, None
            smooth = ratio < FAST_RESIDUAL or p <= meshes.FIRST_DEGREE[d]
        if smooth and not blind and p + 2 <= highest:
            more = 4 * math.log(gain) / -math.log(min(max(decay, 1e-6), 0.9))
            degrees[axis] = min(p + max(math.ceil(min(more, 0.6 * p)), 2), highest)
        elif 2 * cell.half[axis] > SMALLEST * float(domain.upper[axis] - domain.lower[axis]):
            share = 0.5 if smooth or blind or end is None else (GRADING, 1 - GRADING)[end]
            cuts[axis] = cell.lower[axis] + 2 * share * cell.half[axis]
            if not blind:
                degrees[axis] = min(p, max(round(KEPT * p), meshes.FIRST_DEGREE[d], lowest))
    return replace(cell, degrees=tuple(degrees)), cuts
