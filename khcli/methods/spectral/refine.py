"""The next mesh: higher degrees where the solution is smooth, and smaller cells where it is not."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from khcli.methods.spectral import mesh as meshes
from khcli.methods.spectral.cells import Mesh, cut, direction, in_domain, windows_of
from khcli.methods.spectral.cores import deepened
from khcli.methods.spectral.rounds import Round
from khcli.methods.spectral.window import Window
from khcli.models.piecewise import Cell
from khcli.problems.problem import Problem

ALWAYS = 0.3  # of the largest need: cells above it are refined, however near the aim is
LEADING = 0.25  # of a cell's largest tail: axes above it are refined
LEADING_IF_CUT = 0.025  # the same where the boundary cuts the cell, and tails say less
LEAST_GAIN, GROWTH = 10.0, 0.6  # a degree rises enough to gain the first, by at most the second
STUCK = 0.55  # two degrees that leave more of the residual than this barely help
FAST = 0.15  # the most that four degrees leave of a smooth function's coefficients
SLOW = 0.35  # from here on they fall like a power, unless they have not begun to fall
UNRESOLVED = 0.1  # of all coefficients: a larger tail has not
FAST_RESIDUAL = 0.3  # the most that two degrees leave of a smooth function's residual
ONE_SIDED = 4.0  # a tail so many times larger at one end of a cell points to a singularity there
GATHERED = 0.6  # and so does this share of the residual, near one end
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
    gathered: int | None  # likewise, the end at which the residual gathers


@dataclass(frozen=True)
class Symptoms:
    """What a round shows of one cell."""

    need: float  # of refinement
    tails: list[Tail]
    blind: bool  # whether its residual is large for a reason that its tails do not show
    whole: bool  # whether the domain fills it
    ratio: float  # of its residual to that at lower degrees


def refined(problem: Problem, last: Round, gain: float, least: float) -> Mesh:
    """The mesh that should make the error `gain` times smaller, as far as one round can.

    No cell is refined whose need is under the share `least` of the largest.
    """
    symptoms = [
        [_symptoms(window, k, float(missed[k]), weight, last.scales) for k in range(len(missed))]
        for window, weight, missed in zip(last.windows, _importance(last), last.missed, strict=True)
    ]
    top = max(seen.need for own in symptoms for seen in own)
    threshold = top * max(min(1 / gain, ALWAYS), least)
    marching = problem.time if direction(problem) else None
    cells: list[Cell] = []
    for window, own in zip(last.windows, symptoms, strict=True):
        parts: list[Cell] = []
        votes: list[tuple[float, float]] = []  # for cutting the whole window, and where
        for cell, seen in zip(window.cells, own, strict=True):
            cuts: dict[int, float] = {}
            if seen.need > threshold:
                cell, cuts = _changes(problem, cell, seen, max(gain * seen.need / top, LEAST_GAIN))
            if marching in cuts:
                votes.append((seen.need, cuts.pop(marching)))
            pieces = [cell]
            for axis, at in cuts.items():
                pieces = [half for piece in pieces for half in cut(piece, axis, at)]
            parts += in_domain(problem.domain, pieces) if cuts else pieces
        if votes and marching is not None:
            parts = [half for part in parts for half in cut(part, marching, max(votes)[1])]
        cells += parts
    aim = float((last.errors / last.scales).max()) / gain / max(len(last.cores), 1) ** 0.5
    for core, errors in last.cores:
        if (excess := float((errors / last.scales).max()) / aim) > 1:
            cells = deepened(problem, cells, core, excess)
    return windows_of(problem, cells)


def _symptoms(window: Window, k: int, missed: float, weight: float, scales: Tensor) -> Symptoms:
    lacking = window.error if window.hidden else window.solution  # then the weakest mode
    tails = _tails(lacking.series[k], scales, window.ends[k])
    residual, explained = (
        max(float(window.residuals[k]), missed),
        UNEXPLAINED * max(t.size for t in tails),
    )
    blind = residual > explained and (residual > GROSS or missed > 0)
    size = residual if blind or missed else min(residual, explained)
    volume, box = float(window.volumes[k]), math.prod(2 * half for half in window.cells[k].half)
    # The power lies between 1/2, which is right for the error in the cell, and 0, which is right
    # for the energy: a singular cell also spoils the solution far from it.
    need = weight * size * volume**0.25
    return Symptoms(need, tails, blind, volume > 0.999 * box, float(window.ratios[k]))


def _importance(last: Round) -> list[float]:
    """For each window: how much later ones magnify its error, and at least 1."""
    weights = [1.0]
    for earlier, later in reversed(list(zip(last.windows, last.windows[1:], strict=False))):
        left = float((earlier.errors.sqrt() / last.scales_used).max())
        weights.append(max(1.0, weights[-1] * later.inherited / left) if left else 1.0)
    return weights[::-1]


def _tails(series: Tensor, scales: Tensor, ends: Tensor) -> list[Tail]:
    """`ends` [d, 2] says where the cell's residual lies."""
    coefficients = series.numpy() / scales.numpy().reshape(-1, *[1] * (series.dim() - 1))
    tails = []
    for axis in range(1, coefficients.ndim):
        varying = np.moveaxis(coefficients, axis, 0)[1:]
        last = varying[-6:].reshape(6, -1)
        size, before = np.linalg.norm(last[-2:]), np.linalg.norm(last[:2])
        # T_k is (−1)^k at the lower end and 1 at the upper.
        lower, upper = (np.linalg.norm(sign ** np.arange(4) @ last[-4:]) for sign in (-1, 1))
        end = 0 if lower > ONE_SIDED * upper else 1 if upper > ONE_SIDED * lower else None
        gathered = int(ends[axis - 1].argmax()) if ends[axis - 1].max() > GATHERED else None
        share, decay = (size / whole if whole else 0 for whole in (np.linalg.norm(varying), before))
        tails.append(Tail(float(size), float(share), float(decay), end, gathered))
    return tails


def _changes(
    problem: Problem, cell: Cell, seen: Symptoms, gain: float
) -> tuple[Cell, dict[int, float]]:
    """The cell with new degrees, and where to cut it along which axes."""
    domain, degrees, cuts, d = problem.domain, list(cell.degrees), {}, len(cell.degrees)
    highest, first = meshes.HIGHEST_DEGREE[d], meshes.FIRST_DEGREE[d]
    least = max(tail.size for tail in seen.tails) * (LEADING if seen.whole else LEADING_IF_CUT)
    for axis, (tail, lowest) in enumerate(
        zip(seen.tails, meshes.lowest_degrees(problem), strict=True)
    ):
        if not seen.blind and tail.size < least:
            continue
        p, decay, end = degrees[axis], tail.decay, tail.end
        if seen.ratio > STUCK and tail.gathered is not None and tail.share < UNRESOLVED:
            smooth, end = False, tail.gathered  # least squares damps the tail at a singular point
        elif seen.blind:
            smooth, end = False, None
        elif seen.whole or axis not in domain.spatial:
            smooth = decay < FAST or (end is None and (decay < SLOW or tail.share > UNRESOLVED))
        else:  # the coefficients also describe what lies outside, so only the residual can tell
            decay, end = seen.ratio**2, None
            smooth = seen.ratio < FAST_RESIDUAL or p <= first
        if smooth and p + 2 <= highest:
            more = 4 * math.log(gain) / -math.log(min(max(decay, 1e-6), 0.9))
            degrees[axis] = min(p + max(math.ceil(min(more, GROWTH * p)), 2), highest)
        elif 2 * cell.half[axis] > SMALLEST * float(domain.upper[axis] - domain.lower[axis]):
            share = 0.5 if smooth or end is None else (GRADING, 1 - GRADING)[end]
            cuts[axis] = cell.lower[axis] + 2 * share * cell.half[axis]
            degrees[axis] = min(p, max(round(KEPT * p), first, lowest))
    return replace(cell, degrees=tuple(degrees)), cuts
