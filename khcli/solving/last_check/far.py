"""Final values that are wrong where hardly any path ends, but so much that it matters.

For a linear diffusion the error is the mean, over its paths, of the mismatch where they end. A
fit and its estimate see a few thousand, so none that goes four standard deviations one way. Here
paths are made to go s deviations along an axis or the diagonal, and count by the normal density.
"""

import math
from collections.abc import Iterator

import torch

from khcli.analysis.paths.cloud import region_of
from khcli.analysis.paths.walker import normal
from khcli.analysis.posedness.whole_space import obstacle
from khcli.jets import Needs, Points
from khcli.problems.domains.sources import TESTING, generator
from khcli.solving.last_check.probe import STREAM, Finding, Probe

SPACING = 0.25
DEVIATIONS = torch.arange(3.5, 8, SPACING).double()  # beyond 8, the density is under 1e-14
MOST_NUMBERS = 2**21  # coordinates, in all steps of all paths: it limits the axes that are tried
WANTED = 256  # points, of the focus
AHEAD = 0.2  # the share of the focus that is further that way than the paths' start


def beyond_the_paths(probe: Probe) -> Iterator[Finding]:
    problem = probe.problem
    if problem.domain.focus is None or problem.time is None or obstacle(problem):
        return
    if not all(term.linear and term.kind != "boundary" for term in problem.terms):
        return
    region, rng = region_of(problem), generator(TESTING, STREAM + 1)
    given, s, steps = region.diffusion.given, len(region.spatial), region.steps
    assert given
    axes = min(s, max(MOST_NUMBERS // (4 * len(DEVIATIONS) * s * steps), 1))
    ways = torch.cat([torch.eye(axes, s), torch.full((1, s), s**-0.5)]).double()
    shape = 2, 2 * len(ways), len(DEVIATIONS)  # two independent sets of paths
    way = torch.cat([ways, -ways])[:, None].expand(*shape, s).flatten(0, 2).T
    wanted, n = region.wanted(WANTED, rng), math.prod(shape)
    u, order = probe.jet(wanted, Needs())[0], (wanted[:, region.spatial] @ ways.T).argsort(0)
    rank = int(AHEAD * len(wanted))
    starts = torch.cat([order.flip(0), order], 1)[rank : rank + 2]
    x = wanted[starts[..., None].expand(shape).flatten()]

    noise = normal(rng, steps, s, n)
    noise += way * (DEVIATIONS.expand(shape).flatten() / steps**0.5 - (noise.mean(0) * way).sum(0))
    length, weight = x.new_full((n,), region.duration / steps), x.new_ones(n)
    for k in range(steps):
        a = region.guessed(x)
        x, weight = region.walker.step(x, a, length, noise[k]), weight * (a.growth * length).exp()
        x[:, problem.time] = region.diffusion.time_at(1 - (k + 1) / steps)

    end = probe.read(given, Points(x, torch.zeros_like(x)))
    density = SPACING * (-(DEVIATIONS**2) / 2).exp() / math.sqrt(2 * math.pi)
    parts = (weight * end.r / end.slope[0]).nan_to_num(0.0, 0.0, 0.0).view(shape) * density
    error, worst = parts.sum(2).abs().amin(0).max(0)
    at = x.view(*shape, -1)[0, worst, parts[0, worst].abs().argmax()]
    own = region.spatial[ways[worst % len(ways)] != 0].tolist()
    size = u.std() if u.std() > 1e-7 * u.abs().max() else u.abs().max()
    cause = "The given values matter further out than the solution was fitted"
    yield Finding(float(AHEAD**0.5 * error / size), given, probe.near(at, own), cause)
