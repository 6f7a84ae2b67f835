"""Where solution.png cuts the domain, as far as the key `slice` leaves that open.

The cut goes through the holes and regions, or else through a narrow source, or else through a peak
of the solution. It runs along the first variables in which the solution varies.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from khcli.config.slices import Slice
from khcli.jets import Points
from khcli.models.modes import Modes
from khcli.models.narrow import Narrow
from khcli.models.solution import Solution
from khcli.problems.domains.shapes import Solid
from khcli.problems.domains.sources import TESTING, generator, uniform
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

Function = Callable[[Tensor], Tensor]  # [N, d] -> [N, F]

TIMES = (0, 0.2, 0.6, 1)  # of the range: uneven, or an oscillation could look the same at each
LATER_TIMES = (0.1, 0.3, 0.6, 1)
TRACED, SPOTS = 17, 128  # times of each of two spacings, and points, at which its way is followed
EVENLY = 0.1  # the weight of time itself in that way
SAMPLES = 4096
LINE = 41  # points on a line along one variable
OFF_CENTRE = 0.43  # of each range: near the middle, but off it, where sines vanish
NEAR_CENTRE = 0.49  # of a window round modes, which are much narrower than it
PEAKED = 8  # a peak stands this many times further from the median than the mean point does
FLAT = 0.05  # of the largest variation along a variable: less is not worth an axis
MARGIN = 0.02  # of a range: a cut nearer to a face would show only the boundary values
MOST_COMPARED = 12  # of a narrow form's variables, in the choice of two to draw along
CLIMBED = 12  # the most variables in which a peak is refined, one after another


@dataclass(frozen=True)
class Cut:
    axes: list[int]  # the one or two variables that it runs along
    points: Tensor  # [K, d]: for each panel, the values at which the other variables are held
    stepped: int | None  # the variable that differs between panels


def viewed(problem: Problem, solution: Solution) -> tuple[Problem, Tensor | None]:
    """The problem in the window that a run has chosen, if any, and a point that matters."""
    network = getattr(solution, "network", None)
    if isinstance(network, Modes) and problem.domain.unbounded:
        ends = torch.tensor([network.blueprint.lower, network.blueprint.upper], dtype=torch.float64)
        problem = copy.copy(problem)
        problem.domain = problem.domain.framed(ends[0], ends[1])
        return problem, ends[0].lerp(ends[1], NEAR_CENTRE)
    if not isinstance(network, Narrow) or not network.form.view:
        return problem, None
    lower, upper, point = torch.tensor(network.form.view, dtype=torch.float64)
    problem = copy.copy(problem)
    if problem.domain.unbounded:
        problem.domain = problem.domain.framed(lower, upper)
    return problem, point


def choose_cut(problem: Problem, u: Function, chosen: Slice, through: Tensor | None = None) -> Cut:
    names, domain, time = list(problem.variables), problem.domain, problem.time
    held = {names.index(name): values for name, values in chosen.held.items()}
    axes = [names.index(name) for name in chosen.axes]
    free = [axis for axis in range(len(names)) if axis not in held]
    point = torch.lerp(domain.lower, domain.upper, OFF_CENTRE)
    if through is not None:
        point = through.clone()
        if time is not None and time in free and time not in axes and len(free) > 4:
            held[time] = [float(point[time])]  # at other times, the run has looked elsewhere
            free.remove(time)
        free = [axis for k, axis in enumerate(free) if k < MOST_COMPARED or axis == time]
    elif len(free) > (len(axes) or 2):
        point = _point_of_interest(problem, u, point)
    for axis, values in held.items():
        point[axis] = values[-1]
    axes = axes or _liveliest(problem, u, point, free)
    if time is not None and time in free and time not in axes:
        times = _telling_times(problem, u, point, axes, time)
        has_panels = any(len(values) > 1 for values in held.values())
        held[time] = times[-1:].tolist() if has_panels else times.tolist()
        point[time] = times[-1]
    stepped = next((axis for axis, values in held.items() if len(values) > 1), None)
    if stepped is None:
        return Cut(axes, point[None], None)
    points = point.repeat(len(held[stepped]), 1)
    points[:, stepped] = point.new_tensor(held[stepped])
    return Cut(axes, points, stepped)


def _telling_times(
    problem: Problem, u: Function, point: Tensor, axes: list[int], time: int
) -> Tensor:
    """TIMES as shares of the way that the solution goes on the cut, so that no two look alike.

    A start at which the fields are constant shows nothing, and is left for a later time.
    """
    domain, early = problem.domain, torch.logspace(-3, 0, TRACED).double()
    shares = torch.cat([early, torch.linspace(0, 1, TRACED).double()]).sort().values
    x = point.repeat(SPOTS, 1)
    spots = uniform(generator(TESTING, 9))(len(x), len(axes))
    x[:, axes] = domain.lower[axes].lerp(domain.upper[axes], spots)
    x = x[domain.contains(x)].repeat(len(shares), 1, 1)
    x[..., time] = domain.lower[time].lerp(domain.upper[time], shares)[:, None]
    chosen = point.new_tensor(TIMES)
    if x.numel():
        values = u(x.flatten(0, 1)).nan_to_num(0, 0, 0).unflatten(0, x.shape[:2])
        values = values / values.flatten(0, 1).std(0).clamp(min=1e-300)
        way = torch.cat([shares[:1], values.diff(dim=0).norm(dim=(1, 2)).cumsum(0)])
        spreads = (values - values.mean(1, keepdim=True)).norm(dim=(1, 2))
        if spreads[0] < FLAT * spreads.max():
            chosen = point.new_tensor(LATER_TIMES)
        if way[-1] > FLAT * spreads.max():
            way = (way / way[-1]).lerp(shares, EVENLY)
            found = np.interp(chosen.numpy(), way.numpy(), shares.numpy())
            chosen = point.new_tensor([float(f"{share:.2g}") for share in found])
    return domain.lower[time].lerp(domain.upper[time], chosen)


def _point_of_interest(problem: Problem, u: Function, default: Tensor) -> Tensor:
    domain = problem.domain
    inside = problem.sample(SAMPLES, uniform(generator(TESTING, 2))).x
    width = domain.upper - domain.lower
    if not domain.contains(default[None]).all():
        default = inside[((inside - default) / width).norm(dim=1).argmin()]
    point = default.clone()
    if solids := [*domain.holes.values(), *domain.regions.values()]:
        point[domain.spatial] = _through_most(solids, domain.box.lower, domain.box.upper)
        return point
    for function in (*_sources(problem), u):
        if (peak := _peak(problem, function, inside)) is not None:
            on_face = ((peak - domain.lower) / width - 0.5).abs() > 0.5 - MARGIN
            return torch.where(on_face, default, peak)
    return point


def _through_most(solids: list[Solid], lower: Tensor, upper: Tensor) -> Tensor:
    """The centre of the solid whose plane along the first two variables meets most solids."""
    low = torch.stack([solid.lower.clamp(lower, upper) for solid in solids])
    high = torch.stack([solid.upper.clamp(lower, upper) for solid in solids])
    centres = (low + high) / 2
    meets = (low[None] <= centres[:, None]) & (centres[:, None] <= high[None])
    return centres[meets[..., 2:].all(2).sum(1).argmax()]


def _sources(problem: Problem) -> list[Function]:
    """Each equation's residual at u = 0."""

    def source(term: Term) -> Function:
        return lambda x: term.at_constant(Points(x), 0.0)[0][:, None]

    return [source(term) for term in problem.equations]


def _peak(problem: Problem, function: Function, inside: Tensor) -> Tensor | None:
    """Where the function is furthest from its median, if that stands out."""
    values = function(inside).nan_to_num(0, 0, 0)
    median = values.median(0).values
    distance = (values - median).norm(dim=1)
    if not distance.max() > PEAKED * distance.mean():
        return None
    peak = inside[distance.argmax()]
    for axis in range(min(len(peak), CLIMBED)):
        line = _line(problem, peak, axis)
        line = torch.cat([peak[None], line[problem.domain.contains(line)]])
        peak = line[(function(line) - median).nan_to_num(0, 0, 0).norm(dim=1).argmax()]
    return peak


def _liveliest(problem: Problem, u: Function, point: Tensor, free: list[int]) -> list[int]:
    """Two of the free variables: space before the others, and those along which u varies first."""
    space = [axis for axis in free if axis in problem.domain.spatial]
    if len(space) > 2:
        lines = torch.cat([_line(problem, point, axis) for axis in space])
        values = u(lines).masked_fill(~problem.domain.contains(lines)[:, None], torch.nan)
        values = values.reshape(len(space), LINE, -1)
        spread = (values - values.nanmean(1, keepdim=True)).nan_to_num(0).norm(dim=(1, 2))
        is_flat = dict(zip(space, (spread < FLAT * spread.max()).tolist(), strict=True))
        return sorted(sorted(space, key=is_flat.__getitem__)[:2])
    others = sorted(set(free) - set(space), key=lambda axis: (axis != problem.time, axis))
    return (space + others)[:2]


def _line(problem: Problem, point: Tensor, axis: int) -> Tensor:
    low, high = problem.domain.lower[axis], problem.domain.upper[axis]
    line = point.repeat(LINE, 1)
    line[:, axis] = torch.linspace(low, high, LINE, dtype=point.dtype)
    return line
