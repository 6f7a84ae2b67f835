"""What the problem itself says about the narrow form: its coordinates, and which are alike."""

import math
from dataclasses import asdict, replace

import numpy as np
import torch
from numpy.random import Generator
from sympy import Expr
from torch import Tensor

from khcli.analysis.cosines import cosine_transform
from khcli.analysis.paths.cloud import Cloud, Region
from khcli.analysis.paths.walker import uniform
from khcli.jets import Points
from khcli.models.narrow import Form
from khcli.models.network import Blueprint
from khcli.problems.domains import sources
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import subexpressions, symbols
from khcli.problems.terms import Term

TRIALS = 8  # points at which a symmetry is tested
EQUAL = 1e-10  # relative
NOISE = 0.07  # of their spread: coordinates whose clouds differ by less get one frame
FEW_PAIRS = 50  # so many pairs are taken in any case; beyond that, two for each variable
LINE, TAIL, HIGHEST_DEGREE = 512, 1e-7, 160


def first_blueprint(region: Region, cloud: Cloud, blank: Blueprint, rng: Generator) -> Blueprint:
    """All but the sizes. s = ±1 lies about two standard deviations from the middle of the cloud."""
    problem, domain, spatial = region.problem, region.domain, region.spatial
    groups = alike(region, rng)
    origins = region.diffusion.origins
    geometric, ends = origins.isfinite() & (not region.steady), domain.ends[:, spatial]
    bounded = ends.isfinite().all(0) & (domain.shape is None)
    wanted = region.wanted(512, rng)
    far_field = region.steady and domain.unbounded
    near = region.core(4096, rng) if far_field else torch.cat([cloud.inside, cloud.edge])
    x = near[:, spatial]
    z = torch.where(geometric, (x - origins).abs().clamp(min=1e-300).log(), x)
    tail = 0.25 if far_field else 0.05  # a steady solution's finest detail lies in its core
    low, high = z[:: 1 + len(z) // 4096].quantile(z.new_tensor([tail, 1 - tail]), 0)
    middle, spread = (low + high) / 2, 0.6 * (high - low)
    middle, spread = _pooled(middle, spread, torch.tensor(groups), geometric)
    spread = torch.where(spread > 1e-9 * middle.abs(), spread, domain.width.where(~geometric, 1))
    side = torch.where(ends[0].isfinite(), 1.0, -1.0)
    centre = torch.where(geometric, origins + side * middle.exp(), middle)
    radius = torch.where(geometric, spread * middle.exp(), spread)
    lower, upper = domain.lower.clone(), domain.upper.clone()
    lower[spatial] = torch.where(bounded, ends[0], centre - radius)
    upper[spatial] = torch.where(bounded, ends[1], centre + radius)
    pairs = [] if far_field else coupled_pairs(problem)
    groups = list(range(len(groups))) if far_field else groups  # its sums are linear
    kinds = [tuple(sorted((groups[i], groups[j]))) for i, j in pairs]
    number = {kind: max(groups) + 1 + k for k, kind in enumerate(dict.fromkeys(kinds))}
    form = Form(
        time=problem.time,
        forward=region.diffusion.forward,
        root_time=region.root_time,
        density=region.is_density,
        far_field=far_field,
        bends=torch.where(geometric, side * spread, 0).tolist(),
        bounded=bounded.tolist(),
        pairs=pairs,
        groups=groups + [number[kind] for kind in kinds],
        view=_view(region, torch.cat([near[:4096], wanted]), wanted),
    )
    box = {"lower": tuple(lower.tolist()), "upper": tuple(upper.tolist())}
    return replace(blank, **box, options=asdict(form))  # type: ignore[arg-type]


def _pooled(middle: Tensor, spread: Tensor, groups: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
    """Means over each group; over all variables, if they differ by no more than chance."""
    both = torch.stack([middle, spread], 1)
    if len(both) > 1 and kinds.all() == kinds.any() and (both.std(0) < NOISE * spread.mean()).all():
        groups = torch.zeros_like(groups)
    means = (
        torch.zeros_like(both).index_add(0, groups, both)[groups] / groups.bincount()[groups, None]
    )
    return means[:, 0], means[:, 1]


def _view(region: Region, x: Tensor, wanted: Tensor) -> list[list[float]]:
    """The window for pictures, and a typical point of where the answer is wanted."""
    ends, (low, high) = region.domain.ends, x.quantile(x.new_tensor([0.005, 0.995]), 0)
    low, high = low.minimum(wanted.amin(0)), high.maximum(wanted.amax(0))
    flat = high <= low
    low, high = region.domain.lower.where(flat, low), region.domain.upper.where(flat, high)
    far_end = region.diffusion.origins.new_zeros(len(low), dtype=torch.bool)
    far_end[region.spatial] = region.diffusion.origins.isfinite()
    box = torch.where(ends.isfinite() & ~far_end, ends, torch.stack([low, high]))
    point = wanted[0] if len(region.spatial) > 3 else wanted.median(0).values
    return [*box.tolist(), point.tolist()]


def alike(region: Region, rng: Generator) -> list[int]:
    """A group for each space variable. Within one, no exchange of variables alters the problem."""
    problem, spatial = region.problem, region.spatial.tolist()
    domain, walls = problem.domain, {}
    for name, part in problem.boundary.parts.items():
        walls[part.axis, part.side] = tuple(term.name for term in problem.conditions[name])
    rows = [domain.ends[:, spatial], *([] if domain.focus is None else [domain.focus[:, spatial]])]
    rows += [solid.lower[None] for solid in domain.solids.values()]
    outline = [
        (*column, walls.get((axis, 0)), walls.get((axis, 1)))
        for axis, column in zip(spatial, torch.cat(rows).T.tolist(), strict=True)
    ]
    if _is_symmetric(region, groups := _numbered(outline), rng):
        return groups
    # Moving one variable away from a point with equal coordinates tells the kinds apart.
    marks = []
    for axes in region.spatial.split(max(1, 2**20 // len(spatial))):
        x = domain.lower.lerp(domain.upper, 0.61).repeat(len(axes), 1)
        x[range(len(axes)), axes] = domain.lower.lerp(domain.upper, 0.83)[axes]
        marks += [tuple(f"{v:.11e}" for v in row) for row in _probe(region, x).T.tolist()]
    groups = _numbered(list(zip(outline, marks, strict=True)))
    return groups if _is_symmetric(region, groups, rng) else list(range(len(spatial)))


def _numbered(keys: list) -> list[int]:
    numbers = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    return [numbers[key] for key in keys]


def _is_symmetric(region: Region, groups: list[int], rng: Generator) -> bool:
    """Tested in the window, and where the answer is wanted: data may vanish in either."""
    domain, by_group = region.domain, np.argsort(groups, kind="stable")
    x = domain.lower.lerp(domain.upper, uniform(rng, TRIALS, len(domain.lower)))
    cloud = region.cloud(4 * TRIALS, rng)
    x = torch.cat([x, cloud.inside[:: max(1, len(cloud.inside) // (4 * TRIALS))], cloud.edge])
    exchanged = x.clone()
    for row, source in zip(exchanged, x, strict=True):
        shuffled = np.lexsort(np.stack([rng.random(len(groups)), np.array(groups)]))
        row[region.spatial[by_group]] = source[region.spatial[shuffled]]
    before, after = _probe(region, x), _probe(region, exchanged)
    return bool(
        ((before - after).abs() <= EQUAL * (before.abs() + before.abs().median(1, True)[0])).all()
    )


def _probe(region: Region, x: Tensor) -> Tensor:
    """[terms, N]: each residual, with made-up derivatives that are exchanged with the variables."""
    domain = region.domain
    s = ((x - domain.lower) / (domain.upper - domain.lower)).T
    first = (1 + s).cos()

    def residual(term: Term) -> Tensor:
        if term is region.diffusion.given and region.is_density:
            return region.diffusion.log_size(Points(x))[0]
        entries = [(k, *entry) for k, form in enumerate(term.needs.second) for entry in form]
        table = torch.tensor(entries, dtype=torch.float64).view(-1, 4)
        form, i, j = table[:, :3].long().T
        second = table[:, 3:] * (first[i] * first[j] + (i == j)[:, None] * s[i].sin())
        forms = s.new_zeros(len(term.needs.second), len(x)).index_add(0, form, second)
        jet = torch.cat([torch.full_like(s[:1], 0.7), first[list(term.needs.first)], forms])
        return term.bind(Points(x, s.T.sin()))(jet)[0]

    return torch.stack([residual(term) for term in region.problem.terms]).nan_to_num(0, 0, 0)


def variables_in(problem: Problem, expression: Expr) -> frozenset[int]:
    """The space variables that it has, or differentiates by."""
    space, found = problem.space, set[int | None]()
    for symbol in symbols(expression):
        found.update(space.axes.get(symbol) or [space.axis_named.get(symbol.name)])
    return frozenset(axis for axis in found if axis is not None and axis != problem.time)


def coupled_pairs(problem: Problem) -> list[list[int]]:
    """Two variables that meet in a product or a function, unless there are very many such."""
    place = {axis: k for k, axis in enumerate(problem.domain.spatial)}
    if len(place) <= 3:  # each variable gets a sum of its own
        return []
    found = set()
    for part in subexpressions(*(term.formula for term in problem.terms)):
        if (part.is_Mul or part.is_Pow or part.is_Function) and len(symbols(part)) <= 6:
            both = variables_in(problem, part)
            if len(both) == 2 and type(part).__name__ not in ("min", "max", "less", "where"):
                found.add(tuple(sorted(place[axis] for axis in both)))
    return sorted(map(list, found)) if len(found) <= max(FEW_PAIRS, 2 * len(place)) else []


def degree_of_data(region: Region, rng: Generator) -> int:
    """The degree that resolves the data along the variables with finite ranges, or 0."""
    domain, degree = region.domain, 0
    axes = [axis for axis in domain.spatial if domain.ends[:, axis].isfinite().all()]
    nodes = (1 + (math.pi * (0.5 + torch.arange(LINE).double()) / LINE).cos()) / 2
    for axis in [] if domain.shape else axes[:: max(1, len(axes) // 3)]:
        x = domain.sample(1, sources.uniform(rng)).x.repeat(LINE, 1)
        x[:, axis] = torch.lerp(domain.lower[axis], domain.upper[axis], nodes)
        values = region.diffusion.at(x).residual, region.data(Points(x))[0]
        for sizes in np.abs(cosine_transform(torch.stack(values).nan_to_num(0, 0, 0).numpy())):
            large = np.nonzero(sizes > max(TAIL * sizes[1:].max(), 1e-13 * sizes[0]))[0]
            if len(large) and large[-1] < HIGHEST_DEGREE:
                degree = max(degree, int(large[-1]) + 2)
    return degree
