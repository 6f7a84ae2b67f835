"""Narrow features in the unknown itself, such as a latent heat that is taken up at one temperature.

Where they lie depends on the solution, so no mesh or training point was placed for them. Lines
between fresh points are searched for the crests of the formula (see analysis/crests.py). A solution
that has stepped over one leaves a spike in the residual there, whose integral is a lost source.
"""

import math
from collections.abc import Iterator

import torch
from sympy import Expr
from torch import Tensor

from khcli.analysis.crests import NARROW, Kind, crests_of
from khcli.analysis.intervals import enclose
from khcli.jets import Points
from khcli.problems.symbolic.algebra import subexpressions, symbols
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.terms import Term
from khcli.solving.last_check.balances import ONE_SIGN
from khcli.solving.last_check.probe import Finding, Probe, Reading

MOST_LEVELS, LINES = 6, 8  # in a term; and across each of them
PARTS, PASSES = 16, 10  # a line is cut into so many parts, so many times over
DISTANCES = NARROW / 4 * 2.0 ** -torch.arange(0, 34, 0.5).double()  # of a line, from the crest
SPIKE = 30  # times the residual elsewhere, and
MISSED = 0.05  # of the term's derivatives there: a residual that the solution has not taken up
CAUSE = "The solution steps over a feature that is narrow in the unknown: widen it"


def at_levels(probe: Probe, term: Term, fresh: Reading) -> Iterator[Finding]:
    x = fresh.points.x
    for g in _levels(term)[:MOST_LEVELS]:
        above = _is_above(probe, term, g, x)
        if not (n := min(int(above.sum()), int((~above).sum()), LINES)):
            continue
        start, end = x[above][:n], x[~above][:n]
        crest, way = _crossing(probe, term, g, start, end), end - start
        y = crest[:, None] + torch.cat([-DISTANCES, DISTANCES])[:, None] * way[:, None]
        there = probe.domain.contains(y := y.flatten(0, 1))
        jet = probe.jet(y := torch.where(there[:, None], y, x[0]), term.needs)
        near = probe.read(term, Points(y), jet)
        parts = (near.slope * jet.abs()).unflatten(0, (-1, term.needs.channels))
        stands_out = (MISSED * parts[:, 1:].sum((0, 1))).clamp(min=SPIKE * fresh.r.abs().mean())
        spiked = (there & (near.r.abs() > stands_out)).view(n, -1).any(1)
        sources = (near.r * there).view(n, -1) * DISTANCES.repeat(2) * math.log(2) / 2
        net = sources.sum(1).abs()
        net *= spiked & (net > ONE_SIGN * sources.abs().sum(1))
        # A sheet across a line of this length fills that much less of the domain.
        lost = (net * (way / probe.width).norm(dim=1)).median()
        share = min(4 * float(above.double().mean() * (~above).double().mean()), 1.0)
        slope = fresh.slope.median(1, keepdim=True).values
        error = share * lost / probe.gain(term, slope, math.pi / probe.width[None])
        yield Finding(float(error), term, probe.near(crest[net.argmax()]), CAUSE)


def _levels(term: Term) -> list[Expr]:
    """Functions of the fields that change their sign on a crest."""
    found = []
    for part in subexpressions(term.expression):
        for crest in crests_of(part):
            own = [channel for channel in term.channels if channel in symbols(crest.g)]
            if own and crest.kind is not Kind.PEAK:
                found.append(crest.g)
            elif own and not (part.is_Pow and part.base.is_Symbol):
                found += [derivative(crest.g, channel) for channel in own]
    return [g for g in dict.fromkeys(found) if not symbols(g).isdisjoint(term.channels)]


def _is_above(probe: Probe, term: Term, g: Expr, x: Tensor) -> Tensor:
    at = torch.cat([x, probe.jet(x, term.needs).T], 1).numpy()
    low, _ = enclose([g], [*term.space.coordinates, *term.channels], at, at)
    return torch.from_numpy(low[0] > 0)


def _crossing(probe: Probe, term: Term, g: Expr, start: Tensor, end: Tensor) -> Tensor:
    """[n, d]: on each line, a point at which g turns from positive to negative."""
    rows, shares = torch.arange(len(start)), torch.linspace(0, 1, PARTS + 1).double()[:, None]
    for _ in range(PASSES):
        x = start[:, None].lerp(end[:, None], shares)
        above = _is_above(probe, term, g, x.flatten(0, 1)).view(len(x), -1)
        last = above[:, 1:-1].cumprod(1).sum(1)
        start, end = x[rows, last], x[rows, last + 1]
    return start
