"""The last check: a floor under the error, and the narrow features that the solution lacks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from khcli.analysis.features import find_features
from khcli.models.solution import Solution
from khcli.problems.domains.domain import Domain
from khcli.problems.problem import Problem
from khcli.problems.terms import Term
from khcli.solving.last_check import balances
from khcli.solving.last_check.far import beyond_the_paths
from khcli.solving.last_check.features import Visit, visit
from khcli.solving.last_check.junctions import at_junctions
from khcli.solving.last_check.levels import at_levels
from khcli.solving.last_check.probe import Finding, Probe
from khcli.solving.last_check.walls import error_from_wall

INSIDE, ON_WALLS, FEWEST = 1024, 2048, 32  # fresh points: for an equation, and for all conditions
FOLLOWED = 2  # features of an equation that get boxes round them
LATE = 0.1  # of the time: the part next to a focus that counts as the focus


@dataclass(frozen=True)
class Outcome:
    """floor:      the largest error that any residual stands for, if one stands for any
    unresolved: the features that matter and that the solution lacks, the worst first
    """

    floor: Finding | None
    unresolved: list[Visit]


@torch.no_grad()
def last_check(problem: Problem, solution: Solution, negligible: float) -> Outcome | None:
    """Errors are relative to the fields' variation. Those below `negligible` are not pursued.

    Measured data may be noisy, and are left out. On an infinite range a solution holds only in a
    part of space: features are sought there, and the equations tested where the answer is wanted.
    None if there is no equation, or the solution is not finite.
    """
    terms = [term for term in problem.terms if term.kind != "data"]
    if not terms or not (probe := Probe(problem, solution, _frame(problem, solution, 1))).is_finite:
        return None
    features = find_features(problem, _frame(problem, solution, 2)).narrow
    visits = {term: visit(probe, term, [f for f in features if f.term is term]) for term in terms}
    if not problem.domain.unbounded:
        findings = [each for t in terms for each in _of_term(probe, t, visits[t], negligible)]
        findings += at_junctions(probe)
    elif wanted := _wanted(problem, solution):
        probe = Probe(problem, solution, wanted)
        findings = [each for t in problem.equations for each in _of_term(probe, t, [], negligible)]
    else:
        findings = []
    if problem.domain.unbounded:
        findings += beyond_the_paths(probe)
    lacking = [v for own in visits.values() for v in own if v.unresolved and v.effect > negligible]
    return Outcome(
        max(findings, key=lambda each: each.error, default=None),
        sorted(lacking, key=lambda each: -each.effect),
    )


def _frame(problem: Problem, solution: Solution, times: float) -> Domain:
    """The domain, with so many times the solution's own range in place of an infinite one."""
    domain = problem.domain
    if not domain.unbounded:
        return domain
    center, radius = (domain.lower.new_tensor(each) for each in (solution.center, solution.radius))
    own = torch.stack([center - times * radius, center + times * radius]).clamp(*domain.ends)
    return domain.framed(*torch.where(domain.ends.isinf().any(0), own, domain.ends))


def _wanted(problem: Problem, solution: Solution) -> Domain | None:
    """The focus, unless it is too thin to hold a box; without one, the solution's middle."""
    domain = problem.domain
    if domain.focus is None:
        return _frame(problem, solution, 0.5)
    lower, upper = domain.focus.clone()
    if (time := problem.time) is not None:
        if problem.conditions[problem.ends_of_time[0]]:
            lower[time] = upper[time].lerp(lower[time], LATE)
        else:
            upper[time] = lower[time].lerp(upper[time], LATE)
    return domain.framed(lower, upper) if (lower < upper).all() else None


def _of_term(probe: Probe, term: Term, visits: list[Visit], negligible: float) -> Iterator[Finding]:
    if term.on_boundary:
        n = ON_WALLS // sum(each.on_boundary for each in probe.problem.terms)
        points = term.sample(2 * max(min(n, INSIDE // 2) // 2, FEWEST // 2), probe.even)
    else:
        points = probe.domain.sample(INSIDE, probe.even)
    if not len(points):
        return
    fresh = probe.read(term, points)
    if not term.on_boundary and not term.linear:
        yield from at_levels(probe, term, fresh)
    most = fresh.r.abs() / probe.gain(term, fresh.slope, math.pi / probe.width[None])
    visits = sorted(visits, key=lambda each: -each.effect)[:FOLLOWED]
    visits = [each for each in visits if each.effect > negligible]
    if most.max() < negligible and not visits:
        return
    order = most.argsort(descending=True)
    nests = [balances.boxes_round(probe, fresh.points.x[order[0]], balances.CORE * probe.width)]
    if term.on_boundary:
        patches = list(balances.on_wall(probe, fresh, nests[0]))
    else:
        nests += [balances.boxes_round(probe, each.worst, each.feature.width) for each in visits]
        patches = list(balances.inside(probe, term, fresh, nests))
    if not term.on_boundary or term.kind == "initial" or (probe.domain.is_box and not term.paired):
        patches += balances.scattered(probe, term, fresh, order)
    for patch in patches:
        error = patch.residual / float(probe.gain(term, patch.slope, patch.k)) * patch.share**0.5
        if term.on_boundary and error > negligible:  # its layer only lowers that
            error = error_from_wall(probe, term, patch)
        elif term.on_boundary:
            continue
        yield Finding(error, term, probe.near(patch.at.points.x[0]))
