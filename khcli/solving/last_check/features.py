"""Whether the solution has taken up each narrow feature of the problem's formulas.

A feature's height is what it adds to its term: the change of the residual when the solution's jet
is held, and the point steps off the feature. A solution that lacks it leaves that as its residual.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from khcli.analysis.features import Feature
from khcli.jets import Points
from khcli.problems.terms import Term
from khcli.solving.last_check.probe import Probe

EACH, IN_ALL = 32, 4096  # points on a feature, and at most on all those of a term
ASIDE = 1.5  # widths, to step off a feature
UNRESOLVED = 0.05  # of a feature's height, as the mean residual on it


@dataclass(frozen=True)
class Visit:
    """effect: about the relative error that the residual on the feature causes
    missed: the share of its height that is left as residual
    worst:  [d], the point with the largest residual
    """

    feature: Feature
    effect: float
    missed: float
    worst: Tensor

    @property
    def unresolved(self) -> bool:
        return self.missed > UNRESOLVED


def visit(probe: Probe, term: Term, features: list[Feature]) -> list[Visit]:
    """All features of one term, with one evaluation of the solution."""
    n = max(min(EACH, IN_ALL // max(len(features), 1)), 4)
    drawn = {each: at for each in features if len(at := _points_on(probe, each, n))}
    if not drawn:
        return []
    counts, normals = [len(at) for at in drawn.values()], [at.normal for at in drawn.values()]
    x = torch.cat([at.x for at in drawn.values()])
    normal = torch.cat([each for each in normals if each is not None]) if term.on_boundary else None
    points, jet = Points(x, normal), probe.jet(x, term.needs)
    on = probe.read(term, points, jet)
    widths = torch.stack([each.width for each in drawn]).repeat_interleave(torch.tensor(counts), 0)
    step = ASIDE * widths * (widths < probe.width / 2) * (probe.random(*x.shape) - 0.5).sign()
    beside = [(x + s).clamp(*probe.domain.ends) for s in (step, -step)]
    heights = [(probe.read(term, replace(points, x=y), jet).r - on.r).abs() for y in beside]
    height = torch.stack(heights).amax(0)
    own = on.r.clamp(-height, height)  # the rest is not the feature's doing
    shares = [each.share for each in drawn]
    if not term.on_boundary:
        probe.include(jet[:: term.needs.channels].split(counts, 1), shares)

    # Its net source drives the slowest wave, and it leaves an error of its own width.
    slow = own / probe.gain(term, on.slope, math.pi / probe.width[None])
    fast = own / probe.gain(term, on.slope, math.pi / widths)
    visits = []
    for feature, rows in zip(drawn, torch.arange(len(x)).split(counts), strict=True):
        net = slow[rows].mean().abs() - 2 * slow[rows].std().nan_to_num() / math.sqrt(len(rows))
        effect = max(feature.share * net, (feature.share * fast[rows].square().mean()).sqrt())
        missed = own[rows].abs().sum() / height[rows].sum().clamp(min=1e-300)
        worst = x[rows[own[rows].abs().argmax()]]
        visits.append(Visit(feature, float(effect), float(missed), worst))
    return visits


def _points_on(probe: Probe, feature: Feature, n: int) -> Points:
    """Along an infinite range on which it does not depend, they lie where the solution holds."""
    points, domain = feature.sample(n, probe.even), probe.domain
    if domain.unbounded and len(points):
        free = domain.ends.isinf().any(0)
        free[list(feature.axes)] = False
        points.x[:, free] = domain.sample(len(points), probe.even).x[:, free]
    return points
