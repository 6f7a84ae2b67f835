"""Junctions of materials (see analysis/junctions.py): layers of cells round each, and a core.

Polynomials in a core of size h cannot follow u = r^γ, and that spoils the whole solution by about
h^(2γ): for γ = 0.1 by a tenth, even with h = 1e-5. But v = u − r u_r/γ solves the same equation
there, and has no part in r^γ. So the core's cells hold v, and the cells round it hold u. What is
left wrong is the value within the core, and the effect of the next exponent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from khcli.analysis.junctions import Junction, find_junctions, junction_at
from khcli.methods.spectral.cells import corners_of, cut, cut_round, in_domain, windows_of
from khcli.methods.spectral.residuals import Law
from khcli.models.piecewise import Cell, Piecewise
from khcli.problems.problem import Problem

RATIO = 0.2  # of each layer of cells to the one round it
FIRST_LAYERS = {2: 7, 3: 3}  # by the number of variables
MOST_IN_FIRST = 60_000  # coefficients in a window, up to which layers are added to the first mesh
REFLECTED = 0.3  # about the share of a part in r^γ that a core sends back
SMALLEST = 1e-8  # of the domain's width: below it, rounding blurs the edges of regions


@dataclass(frozen=True)
class Core:
    """The square of half-width `size` round a junction. `inside` [K] says which cells lie in it."""

    junction: Junction
    size: float
    inside: np.ndarray
    closed: bool  # whether those hold v


def find_cores(problem: Problem, cells: Sequence[Cell]) -> list[Core]:
    """For each junction, the smallest square whose sides cut no cell."""
    found, (lower, upper) = [], corners_of(cells).numpy()
    for junction in find_junctions(problem):
        star, axes = junction.star, list(junction.star.point)
        first, last = star.box.numpy()
        beside = np.delete((lower < last) & (upper > first), axes, 1).all(1)
        nearest = np.maximum(lower - first, last - upper)[:, axes].max(1)
        furthest = np.maximum(first - lower, upper - last)[:, axes].max(1)
        for size in np.unique(furthest[beside]).tolist():
            if (furthest[beside & (nearest < 0.999 * size)] < 1.001 * size).all():
                closed = len(problem.fields) == 1 and size < 1.001 * RATIO * star.reach
                found.append(Core(junction, size, beside & (furthest < 1.001 * size), closed))
                break
    return found


class Closure(Law):
    """On a side of a core: v and its slope across, from u outside (side 0), match the core's."""

    def __init__(self, junction: Junction, axis: int, x: Tensor) -> None:
        self.junction, self.axis, self.x = junction, axis, x
        unit = np.eye(x.shape[1], dtype=int)
        (other,) = junction.star.point.keys() - {axis}
        i, j = unit[axis], unit[other]
        self.derivatives = [tuple(by.tolist()) for by in (0 * i, i, j, 2 * i, i + j)]
        a, b = ((x[:, k] - junction.star.point[k]) / junction.exponent for k in (axis, other))
        #      v = u − a u_i − b u_j
        #    v_i = (1 − 1/γ) u_i − a u_ii − b u_ij
        self.slopes = x.new_zeros(2, 2, 1, 5, len(x))
        value, slope = self.slopes[:, 0, 0]
        value[0], value[1], value[2] = 1, -a, -b
        slope[1], slope[3], slope[4] = 1 - 1 / junction.exponent, -a, -b
        self.slopes[0, 1, 0, 0] = self.slopes[1, 1, 0, 1] = -1

    def __call__(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        return (self.slopes * jets).sum((1, 2, 3)), self.slopes

    def restated(self, problem: Problem) -> "Closure":
        """It holds for any γ, but removes only the part in that power."""
        junction = junction_at(problem, self.junction.star)
        return Closure(junction or self.junction, self.axis, self.x)


def first_layers(problem: Problem, cells: list[Cell]) -> list[Cell]:
    junctions = find_junctions(problem)
    for junction in junctions:
        for axis, at in junction.star.point.items():
            halves = [cut(cell, axis, at) if _at(cell, junction) else [cell] for cell in cells]
            cells = _kept(problem, halves)
    for layer in range(1, 1 + FIRST_LAYERS.get(len(problem.variables), 0) if junctions else 0):
        finer = cells
        for junction in junctions:
            finer = _layer(problem, finer, junction, RATIO**layer * junction.star.reach)
        size = max(sum(cell.size for cell in window) for window in windows_of(problem, finer))
        if layer > 1 and len(problem.fields) * size > MOST_IN_FIRST:
            break
        cells = finer
    return cells


def deepened(problem: Problem, cells: list[Cell], core: Core, gain: float) -> list[Cell]:
    """With as many more layers as should make the core's error `gain` times smaller."""
    junction, size = core.junction, core.size
    rate = min(1 + junction.exponent, 2 * _slowest(core))
    most = FIRST_LAYERS[len(problem.variables)]
    for _ in range(min(math.ceil(math.log(gain) / (rate * -math.log(RATIO))), most)):
        cells = _layer(problem, cells, junction, size := RATIO * size)
    return cells


def core_error(problem: Problem, core: Core, fields: Piecewise) -> Tensor:
    """[F]: about the root mean square error that a core causes, in itself and everywhere.

    A part in r^γ that has the size a at the core is reflected there as a (h/r)^γ. The reflection
    comes back from far away, and so on, which is a geometric series in (h/reach)^(2γ).
    """
    star, gamma, d = core.junction.star, core.junction.exponent, len(problem.variables)
    lower, upper = corners_of(fields.cells)
    radius, middle = min(2 * core.size, star.reach / 2), (lower.amin(0) + upper.amax(0)) / 2
    x = torch.cat([star.ring(radius, star.middles, along) for along in (0.1, 0.5, 0.9)])
    if problem.time is not None:
        x[:, problem.time] = middle[problem.time]
    derivatives = [tuple(int(i == axis) for i in range(d)) for axis in (-1, *star.point)]
    jets = fields.at(x, fields.tree.locate(x, problem.domain.region_of(x)), derivatives)
    offset = x[:, list(star.point)] - x.new_tensor(list(star.point.values()))
    u, outward = jets[:, 0], (jets[:, 1:] * offset.T).sum(1) / gamma

    def size(values: Tensor) -> Tensor:
        return values.square().mean(1).sqrt()

    def varying(values: Tensor) -> Tensor:
        return size((rings := values.unflatten(1, (3, -1))).sub(rings.mean(2, True)).flatten(1))

    share = float((2 * core.size) ** 2 / (upper.amax(0) - lower.amin(0))[list(star.point)].prod())
    held = varying(u - outward) if _is_exact(core) else varying(u).hypot(size(outward))
    echo = min(core.size / star.reach, RATIO) ** _slowest(core)
    return (size(outward) * share**0.5).hypot(REFLECTED * held * echo / (1 - echo**2))


def _is_exact(core: Core) -> bool:
    return core.closed and core.junction.exact


def _slowest(core: Core) -> float:
    """The least exponent in what the core's cells hold."""
    return core.junction.following if _is_exact(core) else core.junction.exponent


def _at(cell: Cell, junction: Junction) -> bool:
    """Whether the cell is within the junction's reach."""
    star = junction.star
    return all(
        a < last + star.reach * RATIO * (axis in star.point)
        and b > first - star.reach * RATIO * (axis in star.point)
        for axis, (a, b, first, last) in enumerate(
            zip(cell.lower, cell.upper, *star.box.tolist(), strict=True)
        )
    )


def _layer(problem: Problem, cells: list[Cell], junction: Junction, size: float) -> list[Cell]:
    if size < SMALLEST * float(problem.domain.width.max()):
        return cells
    point, sizes = junction.star.point, dict.fromkeys(junction.star.point, size)
    return _kept(problem, [cut_round(c, point, sizes) if _at(c, junction) else [c] for c in cells])


def _kept(problem: Problem, cut_cells: list[list[Cell]]) -> list[Cell]:
    """The parts of each cell that lie in its region."""
    domain = problem.domain
    return [part for own in cut_cells for part in (in_domain(domain, own) if own[1:] else own)]
