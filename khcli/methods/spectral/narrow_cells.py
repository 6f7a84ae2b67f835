"""Cells that fit the jumps and the narrow features of a problem (see analysis/features.py).

Round a spot the solution falls off like a power of the distance, so cells grow away from it in
layers. After a pulse, windows of time grow in the same way. Along a sheet, a ring or a path, cells
are halved until their points cannot miss it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from khcli.analysis.cosines import cosine_transform
from khcli.analysis.crests import FINEST
from khcli.analysis.features import Feature, Features, may_switch
from khcli.methods.spectral.cells import corners_of, cut, cut_round, direction, windows_of
from khcli.methods.spectral.residuals import coefficients
from khcli.models.piecewise import Cell
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.shapes import Polygon
from khcli.problems.problem import Problem

# By the number of variables:
MOST_BREAKS = {1: 4000, 2: 40, 3: 12}  # along one axis of a window
MOST_IN_WINDOW = {1: 100_000, 2: 120_000, 3: 80_000}  # coefficients, that a factor has room for
MOST_IN_ALL = 1_000_000  # coefficients, in all windows: about the default budget's worth
SEEN = 0.6  # a cell may span so many widths of a feature for each of its degrees
MISSED = 1.5  # and at so many, the feature fits between its points
CORE = 3.0  # widths from a smooth spot to the end of its innermost cells: all of a Gaussian
LARGEST_TAIL = 1e-2  # of the series of a narrow coefficient, beyond a cell's degree
FINEST_SHARE = 1e-2  # of the length that a feature allows: no cell is cut below it on that account
GROWTH = 4.0  # of each layer of cells round a spot, and of each window after a pulse


@dataclass(frozen=True)
class Spot:
    """The box centre ± sizes along some axes of space, which lasts between the two `times`."""

    centre: dict[int, float]
    sizes: dict[int, float]
    times: tuple[float, float]
    diffusivity: float  # with which it spreads afterwards


def cut_at_breaks(problem: Problem, cells: list[Cell], features: Features) -> list[Cell]:
    """Along whole planes, except for the sides of small boxes, where that would leave slivers."""
    small = [each for each in features.narrow if each.sharp and len(_across(problem, each)) > 1]
    for axis, breaks in enumerate(features.breaks):
        marching = axis == problem.time and bool(direction(problem))
        sides = [
            (each.lower[axis] - each.width[axis], each.upper[axis] + each.width[axis])
            for each in small
            if axis in each.narrow_axes and not marching
        ]
        levels = [at for at in breaks if not any(a <= at <= b for a, b in sides)]
        levels = [_snapped(problem.domain, axis, at) for at in levels]
        if len(levels) <= MOST_BREAKS[1 if marching else len(problem.variables)]:
            cells = [part for cell in cells for part in cut(cell, axis, *levels)]
    return cells


def _snapped(domain: Domain, axis: int, at: float) -> float:
    """A break that is a solid's corner but for rounding, as that corner: else cells would gape."""
    if axis not in domain.spatial:
        return at
    k, same = domain.spatial.index(axis), 4 * FINEST * (domain.upper - domain.lower)[axis]
    for solid in (*domain.solids.values(), *domain.regions.values()):
        corners = solid.vertices if isinstance(solid, Polygon) else (solid.lower, solid.upper)
        for corner in corners:
            if abs(corner[k] - at) <= same:
                return float(corner[k])
    return at


def fit_for_features(
    problem: Problem, cells: list[Cell], features: Features, rest: Tensor
) -> list[Cell]:
    """Cells whose points fall on every narrow feature, as far as the memory allows."""
    if not features.narrow:
        return cells
    # Cells that end at a thin box see it, but the solution round it needs layers all the same.
    hidden = [each for each in features.narrow if each.sharp or _excess(cells, each).max() > 1]
    spots = _spots(problem, hidden, rest)
    if direction(problem) and problem.domain.spatial:
        cells = _if_room(problem, cells, _after_pulses(problem, cells, features.narrow, spots))
    for spot in spots:
        cells = _if_room(
            problem, cells, [p for cell in cells for p in _layers(problem, cell, spot)]
        )
    cells = _if_room(problem, cells, _at_remaining_breaks(problem, cells, features.breaks))
    sheets = [each for each in hidden if not (each.sharp and len(each.axes) == 1)]  # not at breaks
    return _halved(problem, cells, sheets, rest)


def unseen(cells: Sequence[Cell], features: list[Feature]) -> Iterator[tuple[Feature, Tensor]]:
    """The features that may lie between the points of some cells, each with those, bool [cells]."""
    corners, degrees = corners_of(cells), torch.tensor([cell.degrees for cell in cells])
    for feature in features:
        if (blind := (feature.spans(*corners) > MISSED * degrees).any(1)).any():
            yield feature, blind


def touching(cells: Sequence[Cell], features: list[Feature]) -> list[Feature]:
    """The features whose boxes meet the box round these cells."""
    if not features:
        return []
    lower, upper = corners_of(cells)
    ends = torch.stack([end for each in features for end in (each.lower, each.upper)])
    meets = (ends[0::2] <= upper.amax(0)) & (ends[1::2] >= lower.amin(0))
    return list(compress(features, meets.all(1).tolist()))


def _excess(cells: Sequence[Cell], feature: Feature) -> Tensor:
    """[cells, d]: how many times longer each cell is than the feature allows."""
    return feature.spans(*corners_of(cells)) / (SEEN * torch.tensor([c.degrees for c in cells]))


def _if_room(problem: Problem, cells: list[Cell], finer: list[Cell]) -> list[Cell]:
    sizes = [len(problem.fields) * sum(c.size for c in own) for own in windows_of(problem, finer)]
    fits = max(sizes) <= MOST_IN_WINDOW[len(problem.variables)] and sum(sizes) <= MOST_IN_ALL
    return finer if fits else cells


def _across(problem: Problem, feature: Feature) -> list[int]:
    """The axes of space along which it is confined: by its width, or by the wall that it is on."""
    walls = {axis for axis, _ in feature.place.faces}
    walls |= set(problem.domain.spatial if feature.place.surface else ())
    return [axis for axis in problem.domain.spatial if axis in (*feature.narrow_axes, *walls)]


def _spots(problem: Problem, features: list[Feature], rest: Tensor) -> list[Spot]:
    """The features that stay in one place, and are more than a sheet that is always there."""
    domain, time, found = problem.domain, problem.time, list[Spot]()
    for feature in features:
        narrow = [axis for axis in feature.narrow_axes if axis != time]
        lower, upper = feature.points.aminmax(dim=0)
        brief = time is not None and (feature.term.kind == "initial" or time in feature.narrow_axes)
        compact = ((upper - lower) <= 2 * CORE * feature.width)[feature.narrow_axes].all()
        if not compact or len(axes := _across(problem, feature)) + brief < 2:
            continue
        middle, sizes = (lower + upper) / 2, CORE * feature.width
        if feature.sharp:
            sizes = upper - lower + 2.5 * feature.width
        times = (-math.inf, math.inf)
        if time is not None and brief:
            times = float(feature.lower[time]), float(feature.upper[time])
        diffusivity = _diffusivity(problem, middle, rest) if brief else 0.0
        # Into the domain, it reaches as far as it is wide along its wall, or as it diffuses.
        depth = sizes[narrow].min() if narrow else math.sqrt(diffusivity * (times[1] - times[0]))
        if not depth:
            continue
        sizes[[axis for axis in axes if axis not in narrow]] = depth
        for axis, side in feature.place.faces or [(None, 0)]:
            at = middle.clone()
            if axis is not None and axis != time:
                at[axis] = (domain.lower, domain.upper)[side][axis]
                if axis in narrow or not feature.lower[axis] <= at[axis] <= feature.upper[axis]:
                    continue
            own = [a for a in axes if a in narrow or a == axis or axis is None]
            centre, reach = ({a: float(each[a]) for a in own} for each in (at, sizes))
            if not any(_holds(other, centre, reach, times) for other in found):
                found.append(Spot(centre, reach, times, diffusivity))
    return found


def _holds(
    spot: Spot, centre: dict[int, float], sizes: dict[int, float], times: tuple[float, float]
) -> bool:
    """Whether the spot's layers will do for another one too."""
    lasts = spot.times[0] <= times[0] and times[1] <= spot.times[1]
    return (lasts and spot.centre.keys() == centre.keys()) and all(
        abs(at - spot.centre[axis]) < spot.sizes[axis] < 2 * sizes[axis]
        for axis, at in centre.items()
    )


def _diffusivity(problem: Problem, x: Tensor, rest: Tensor) -> float:
    """The least D of u_t = D u_xx + … at this point; 0 if there is none, as in a wave."""
    time, d = problem.time or 0, len(x)
    slopes = coefficients(problem, x[None], rest)

    def size(axis: int, order: int) -> Tensor:
        return slopes[tuple(order * (i == axis) for i in range(d))].abs()

    ratios = torch.cat([size(axis, 2) / size(time, 1) for axis in problem.domain.spatial])
    ratios = ratios[ratios.isfinite() & (ratios > 0)]
    return float(ratios.min()) if len(ratios) and not size(time, 2).any() else 0.0


def _after_pulses(
    problem: Problem, cells: list[Cell], features: list[Feature], spots: list[Spot]
) -> list[Cell]:
    """Windows that grow from the end of each pulse, while what it left diffuses."""
    time, sign = problem.time or 0, direction(problem)
    first, last = float(problem.domain.lower[time]), float(problem.domain.upper[time])
    steps = {}  # from the end of a pulse, the first window's length
    for each in features:
        span = float(each.lower[time]), float(each.upper[time])
        if time in each.narrow_axes and span[1] - span[0] < (last - first) / GROWTH**3:
            steps[span[sign > 0]] = GROWTH**2 * (span[1] - span[0])
    for spot in spots:
        if spot.diffusivity:
            step = min(spot.sizes.values()) ** 2 / spot.diffusivity / GROWTH**2
            steps[spot.times[sign > 0]] = max(step, spot.times[1] - spot.times[0])
    ends, levels = sorted(steps, reverse=sign < 0), list[float]()
    for end, following in zip(ends, [*ends[1:], last if sign > 0 else first], strict=False):
        step = steps[end]
        while 2 * step < abs(following - end):
            levels.append(end + sign * step)
            step *= GROWTH
    return [part for cell in cells for part in cut(cell, time, *sorted(levels))]


def _layers(problem: Problem, cell: Cell, spot: Spot) -> list[Cell]:
    """The cell in layers round the spot, down to its size, or to that which it has spread to."""
    smallest, sign = min(spot.sizes.values()), direction(problem)
    if sign and (time := problem.time) is not None:
        ends = sorted(sign * at for at in (cell.lower[time], cell.upper[time]))
        first, last = sorted(sign * at for at in spot.times)
        if ends[1] <= first:
            return [cell]
        smallest = max(smallest, 2 * CORE * math.sqrt(spot.diffusivity * max(ends[0] - last, 0)))
    extent = max(2 * cell.half[axis] for axis in spot.centre)
    parts, count = [cell], math.ceil(math.log(extent / smallest, GROWTH))
    for layer in reversed(range(count)):
        sizes = {axis: max(size, smallest * GROWTH**layer) for axis, size in spot.sizes.items()}
        parts = [piece for part in parts for piece in cut_round(part, spot.centre, sizes)]
    return parts


def _at_remaining_breaks(
    problem: Problem, cells: list[Cell], breaks: list[list[float]]
) -> list[Cell]:
    """Only the cells are cut in which a formula does change its branch there."""
    for axis, levels in enumerate(breaks):
        if axis == problem.time and direction(problem):
            continue
        pairs = [
            (k, at)
            for k, cell in enumerate(cells)
            for at in levels
            if cell.lower[axis] < at < cell.upper[axis]
        ]
        if not 0 < len(pairs) <= MOST_BREAKS[1]:
            continue
        rows, at = map(np.array, zip(*pairs, strict=True))
        boxes = corners_of(cells).transpose(0, 1).numpy()[rows]
        live = may_switch(problem, boxes, axis, at)
        cells = [
            part
            for k, cell in enumerate(cells)
            for part in cut(cell, axis, *at[live & (rows == k)].tolist())
        ]
    return cells


def _halved(
    problem: Problem, cells: list[Cell], features: list[Feature], rest: Tensor
) -> list[Cell]:
    """Window by window, until no cell is too long for a feature, or there is no more room."""
    time = problem.time if direction(problem) else None
    # What is narrow in time alone comes first, so that its windows are cut once for all of space.
    features = sorted(features, key=lambda each: each.narrow_axes != [time])
    done, waiting = list[Cell](), [(window, features) for window in windows_of(problem, cells)]
    room = MOST_IN_ALL / len(problem.fields) - sum(cell.size for cell in cells)
    while waiting:
        window, near = waiting.pop()
        near = touching(window, near)
        tries = (_if_room(problem, window, _cut_for(problem, window, each, rest)) for each in near)
        finer = next((each for each in tries if each is not window), window)
        room -= sum(cell.size for cell in finer) - sum(cell.size for cell in window)
        if finer is window or room < 0:
            done += window
        else:
            waiting += [(part, near) for part in windows_of(problem, finer)]
    return done


def _cut_for(problem: Problem, window: list[Cell], feature: Feature, rest: Tensor) -> list[Cell]:
    """The window with each cell that is too long for the feature cut once; or else itself."""

    def parts(cell: Cell, axis: int) -> list[Cell]:
        first, last = float(feature.lower[axis]), float(feature.upper[axis])
        if last - first < cell.half[axis] and len(inner := cut(cell, axis, first, last)) > 1:
            return inner
        return cut(cell, axis, cell.lower[axis] + cell.half[axis])

    over, time = _excess(window, feature), problem.time if direction(problem) else None
    if feature.term.kind == "equation" and len(feature.narrow_axes) == 1 and not feature.sharp:
        (axis,) = feature.narrow_axes
        for k in (over[:, axis] > FINEST_SHARE).nonzero()[:, 0].tolist():
            if not _holds_coefficients(problem, window[k], axis, rest):
                over[k, axis] += 1
    if time is not None and over[:, time].max() > 1:  # all cells of a window span one time
        finer = [part for cell in window for part in parts(cell, time)]
    else:
        worst, axes = (each.tolist() for each in over.max(1))
        rows = zip(window, worst, axes, strict=True)
        finer = [
            p for cell, times, axis in rows for p in (parts(cell, axis) if times > 1 else [cell])
        ]
    return finer if len(finer) > len(window) else window


def _holds_coefficients(problem: Problem, cell: Cell, axis: int, rest: Tensor) -> bool:
    """Whether the cell's degree follows the balance of the equations' terms along an axis.

    A thin cell that does not can stop all flow through it, at the price of a small residual.
    """
    p, half = cell.degrees[axis], torch.tensor(cell.half, dtype=torch.float64)
    x = (half.new_tensor(cell.lower) + half).repeat(2 * p, 1)
    x[:, axis] += half[axis] * torch.from_numpy(chebyshev.chebpts1(2 * p))
    slopes = coefficients(problem, x, rest).items()
    terms = torch.stack([slope / (half ** half.new_tensor(by)).prod() for by, slope in slopes])
    shares = (terms / terms.norm(dim=0)).nan_to_num(0.0).flatten(0, 1)
    return bool(np.abs(cosine_transform(shares.numpy())[:, p:]).max() / (2 * p) < LARGEST_TAIL)
