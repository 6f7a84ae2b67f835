"""The least error that a term's residual stands for, from its balance over boxes.

The error e meets L e = −r. So for a test function φ that vanishes on the sides of a box,

    |∫ r φ| = |∫ e L*φ| ≤ ‖e‖ ‖L*φ‖,    and    ‖L*φ‖ ≈ gain(κ) ‖φ‖.

That holds if u is smooth in the box. A solution in pieces may balance its residual by kinks between
them, but then the residual changes sign within each piece. So only a residual of one sign counts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.terms import Term
from khcli.solving.last_check.probe import Probe, Reading

GROWTH = 4  # from a box to the next one round it
CORE = GROWTH**-5  # of each range: the first box round a point of which nothing more is known
IN_A_BOX = 64  # points
ONE_SIGN = 0.75  # the least |∫ r φ| / ∫ |r| φ
SIGNIFICANT = 3  # standard errors of ∫ r φ, which are taken off it
WORST_SHARE = 1 / 32  # of the fresh points, at which the residual's own length is measured
LENGTHS = 2.0 ** -torch.arange(12, 1, -1).double()  # of each range: those that are tried


@dataclass(frozen=True)
class Patch:
    """A part of a term's region in which the residual has about the size `residual`.

    slope: [F·C, 1], typical of it;  k: [1, d], its wavenumbers;  share: of the region
    at:    some of its points, the worst first
    """

    residual: float
    slope: Tensor
    k: Tensor
    share: float
    at: Reading


def boxes_round(probe: Probe, centre: Tensor, core: Tensor) -> Tensor:
    """[B, 2, d]: from the widths `core` [d] up to the last that is not the whole box."""
    count = math.ceil(math.log(float((probe.width / core).max()), GROWTH))
    half = core / 2 * GROWTH ** torch.arange(max(count, 1)).double()[:, None]
    lower, upper = probe.domain.lower, probe.domain.upper
    return torch.stack([(centre - half).maximum(lower), (centre + half).minimum(upper)], 1)


def inside(probe: Probe, term: Term, fresh: Reading, nests: list[Tensor]) -> Iterator[Patch]:
    """An equation's balances. Each box of a nest gets points of its own, for what it adds."""
    whole = torch.stack([probe.domain.lower, probe.domain.upper])
    boxes = torch.cat(nests)
    numbers = torch.stack([probe.even(IN_A_BOX, len(probe.width)) for _ in boxes])
    x = boxes[:, :1].lerp(boxes[:, 1:], numbers)
    clear = probe.domain.contains(x.flatten(0, 1)).view(len(boxes), -1).all(1)
    own = probe.read(
        term, Points(torch.where(clear[:, None, None], x, fresh.points.x[0]).flatten(0, 1))
    )
    first = 0
    for nest in nests:
        count = int(clear[first : first + len(nest)].cumprod(0).sum())  # φ must end before a wall
        rows, first = slice(first * IN_A_BOX, (first + count) * IN_A_BOX), first + len(nest)
        nest, mine = nest[:count], own[rows]
        shares = ((nest[:, 1] - nest[:, 0]) / probe.width).log().sum(1)
        shares = (shares - probe.domain.interior.log_measure).exp() / IN_A_BOX
        weights = torch.cat(
            [shares.repeat_interleave(IN_A_BOX), torch.full_like(fresh.r, 1 / len(fresh.r))]
        )
        level = torch.arange(len(weights)).div(IN_A_BOX, rounding_mode="floor").clamp(max=count)
        x_all = torch.cat([mine.points.x, fresh.points.x])
        for k, box in enumerate(nest):
            weights[(level > k) & ((x_all >= box[0]) & (x_all <= box[1])).all(1)] = 0
        both = Reading(
            Points(x_all), torch.cat([mine.r, fresh.r]), torch.cat([mine.slope, fresh.slope], 1)
        )
        yield from balances(
            both, weights, nest if probe.domain.holes else torch.cat([nest, whole[None]])
        )


def on_wall(probe: Probe, fresh: Reading, nest: Tensor) -> Iterator[Patch]:
    """A condition's balances, from the fresh points alone."""
    whole = torch.stack([probe.domain.lower, probe.domain.upper])
    weights = torch.full_like(fresh.r, 1 / len(fresh.r))
    return balances(fresh, weights, torch.cat([nest, whole[None]]))


def balances(reading: Reading, weights: Tensor, boxes: Tensor) -> Iterator[Patch]:
    """The boxes [B, 2, d] in which the residual clearly has one sign. `weights` add up to 1."""
    r, d = reading.r, boxes.shape[2]
    for box in boxes:
        phi = _test_function(reading.points, box)
        parts, mass = weights * phi * r, weights * phi.square()
        total = float(parts.sum().abs())
        certain = total - SIGNIFICANT * float(parts.norm())
        if certain > 0 and total >= ONE_SIGN * parts.abs().sum():
            share = float(mass.sum())
            slope = (reading.slope.square() @ mass / share).sqrt()[:, None]
            k = 2 * math.pi * math.sqrt(max(d / 8, 1)) / (box[1:] - box[:1])
            worst = parts.abs().topk(min(IN_A_BOX // 8, len(r))).indices
            yield Patch(certain / share, slope, k, share, reading[worst])


def _test_function(points: Points, box: Tensor) -> Tensor:
    """[N]: a product of sin², which rise from the sides, except across a wall that it lies on.

    In d > 4 variables each levels off after 2/d of the way: else the product would be a spike.
    """
    s = (points.x - box[0]) / (box[1] - box[0])
    margin = s.minimum(1 - s)
    factors = (math.pi / 2 * (margin * max(len(box[0]) / 2, 2)).clamp(0, 1)).sin().square()
    if points.normal is not None:
        factors = torch.where(points.normal != 0, (margin > -1e-9).double(), factors)
    return factors.prod(1)


def scattered(probe: Probe, term: Term, fresh: Reading, order: Tensor) -> Iterator[Patch]:
    """A residual that changes its sign all over: its worst points, with the length that it lasts.

    `order` has the rows of `fresh`, the worst first.
    """
    worst = fresh[order[: max(int(WORST_SHARE * len(order)), 8)]]
    x, normal, (n, d) = worst.points.x, worst.points.normal, worst.points.x.shape
    steps = LENGTHS[:, None, None] * probe.width * (probe.random(n, d) - 0.5).sign()
    if normal is not None:
        steps = steps * (normal == 0)
    beyond = (x + steps < probe.domain.lower) | (x + steps > probe.domain.upper)
    moved = (x + torch.where(beyond, -steps, steps)).flatten(0, 1)
    there = probe.domain.contains(moved).view(-1, n)
    moved = torch.where(there.view(-1, 1), moved, x.repeat(len(LENGTHS), 1))
    normals = None if normal is None else normal.repeat(len(LENGTHS), 1)
    r = probe.read(term, Points(moved, normals)).r.view(-1, n)
    lasts = (there & ((r - worst.r).abs() < worst.r.abs() / 2)).cumprod(0).double().mean(1)
    if count := int((lasts >= 0.75).sum()):
        k = 2 / (LENGTHS[count - 1] * probe.width[None])
        slope = worst.slope.square().mean(1, keepdim=True).sqrt()
        yield Patch(float(worst.r.abs().median()), slope, k, n / len(order) / 2, worst)
