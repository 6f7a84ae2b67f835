"""The error that a condition's residual stands for: it fills a layer along the wall.

The layer is as deep as the equation lets a mismatch reach. A residual of the equation within that
layer may take the mismatch back, as it does in a Galerkin method, and then nothing follows.
"""

import math

import torch

from khcli.jets import Points
from khcli.problems.terms import Term
from khcli.solving.last_check.balances import Patch
from khcli.solving.last_check.probe import Probe

DEPTHS = 2.0 ** -torch.arange(1, 31).double()  # of the range across the wall
TAKEN_BACK = 4  # times the equation's residual, since few points integrate it


def error_from_wall(probe: Probe, term: Term, patch: Patch) -> float:
    x, normal = patch.at.points.x, patch.at.points.normal
    assert normal is not None
    inwards = -normal / (normal / probe.width).norm(dim=1, keepdim=True)  # one range long
    across = normal[:1].abs() / inwards[0].norm()
    sides = [inwards, -inwards][: 1 + term.paired]
    y = torch.cat([x + DEPTHS[:, None, None] * side for side in sides], 1)  # [depths, n, d]
    if term.kind == "periodic":
        y = probe.domain.lower + (y - probe.domain.lower) % probe.width
    there = probe.domain.contains(y.flatten(0, 1))
    y = torch.where(there[:, None], y.flatten(0, 1), x[0])
    readings = {each: probe.read(each, Points(y)) for each in probe.problem.equations}
    slopes = {each: own.slope.amax(1, keepdim=True) for each, own in readings.items()}

    # A mismatch reaches as far as the highest derivative across the wall outweighs all others.
    k, first = patch.k * (across == 0) + across / DEPTHS[:, None], 0
    orders = [
        (probe.gain(e, s, k)[1:] / probe.gain(e, s, k)[:-1]).log2() for e, s in slopes.items()
    ]
    if max(order[-1] for order in orders) < 0.5:
        return 0.0
    first = max(int((order < order[-1] - 0.5).sum()) for order in orders)
    depth, k = float(DEPTHS[first]), k[first : first + 1]
    mismatch = patch.residual / float(probe.gain(term, patch.slope, k))
    for each, own in readings.items():
        sizes = (own.r.abs() * there).view(len(DEPTHS), -1).mean(1) * len(sides)
        integral = math.log(2) * sizes[first:] @ DEPTHS[first:] / depth
        mismatch -= TAKEN_BACK * float(integral / probe.gain(each, slopes[each], k))
    layer = min(_area(probe, term) * depth / 3, 1)  # the mean of (1 − z)² is a third
    return max(mismatch, 0) * math.sqrt(patch.share * layer)


def _area(probe: Probe, term: Term) -> float:
    """Of the term's region, over the domain's volume, with the box scaled to a unit cube."""
    parts = probe.problem.boundary.parts.values()
    volume = probe.problem.domain.interior.log_measure
    return term.share * sum(math.exp(part.patch.log_measure - volume) for part in parts)
