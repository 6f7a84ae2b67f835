"""Whether a problem with only Neumann or periodic conditions can have a solution.

For div(A grad u) + s = 0, the divergence theorem demands ∫ s + ∮ n·A·grad u = 0. Both integrals are
estimated from random points, so only a clear imbalance is refused.
"""

import math

import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.domains.shapes import Ball
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import ZERO
from khcli.problems.symbolic.calculus import jumps
from khcli.problems.terms import Term

SAMPLES = 8192
MOST_VARIABLES = 10
TOLERANCE = 0.02  # of the integrals of the absolute values, in a box
CUT_TOLERANCE = 0.3  # with solids, whose measures are estimates too
DEVIATIONS = 5  # of the estimate
FEWEST = 50  # points that have to carry an integral for its estimate to be trusted
STEP = 1e-6  # of each range, for the derivatives of A


def check_balance(problem: Problem) -> None:
    """Raise InputError if what the source adds clearly cannot leave through the boundary."""
    domain, (equation,) = problem.domain, problem.equations
    if not problem.floating or not all(term.linear for term in problem.terms):
        return
    if domain.regions or len(problem.variables) > MOST_VARIABLES or not equation.needs.second:
        return
    inside = domain.sample(SAMPLES, seeded())
    if not _is_divergence(problem, equation, inside[:256]):
        return
    source = equation.at_constant(inside, 0.0)[0] * math.exp(domain.interior.log_measure)
    integrands = [(equation, source)]
    for name, terms in problem.conditions.items():
        if terms and terms[0].paired:
            continue
        if len(terms) != 1 or (flux := _flux(problem, equation, terms[0], name)) is None:
            return
        integrands.append((terms[0], flux))
    if not all(values.isfinite().all() and _is_resolved(values) for _, values in integrands):
        return
    if any(
        term.constant is not ZERO and not any(v.any() for t, v in integrands if t is term)
        for term, _ in integrands
    ):  # a source so small that no point met it
        return
    samples = torch.stack([values for _, values in integrands])
    total, size = samples.mean(1).sum(), samples.abs().mean(1).sum()
    deviation = (samples.var(1).sum() / SAMPLES).sqrt()
    tolerance = TOLERANCE if domain.is_box else CUT_TOLERANCE
    if total.abs() > tolerance * size + DEVIATIONS * deviation:
        raise InputError(
            "conditions: with only Neumann or periodic conditions, the flux through the boundary "
            f"must balance the source, and {total.abs() / size:.0%} of them is left over; correct "
            f"one of them, or give {problem.fields[0]} itself on one part"
        )


def _is_resolved(values: Tensor) -> bool:
    return bool(values.abs().sum() ** 2 >= FEWEST * values.square().sum())


def _coefficients(term: Term, points: Points) -> tuple[Tensor, Tensor]:
    """b [d, N] and A [d, d, N] of a linear term."""
    return term.needs.coefficients(term.at_constant(points, 0.0)[1], points.x.shape[1])[1:]


def _is_divergence(problem: Problem, equation: Term, points: Points) -> bool:
    """Whether b = div A, and A is the same on opposite periodic faces."""
    if any(map(jumps, equation.partials)):
        return False
    width = problem.domain.upper - problem.domain.lower
    b, a = _coefficients(equation, points)
    size = (a.abs().amax(2) / width).sum(1)
    for j, step in enumerate(torch.diag(STEP * width)):
        ahead, behind = (_coefficients(equation, Points(points.x + s))[1] for s in (step, -step))
        b = b - (ahead[:, j] - behind[:, j]) / (2 * step[j])
    for axis in problem.periodic:
        pairs = problem.conditions[problem.faces(axis)[0]][0].sample(64, seeded())
        ends = _coefficients(equation, pairs)[1]
        if not torch.allclose(ends[..., 0::2], ends[..., 1::2], atol=1e-9 * float(a.abs().max())):
            return False
    return bool((b.abs().amax(1) <= 1e-4 * size).all())


def _flux(problem: Problem, equation: Term, condition: Term, name: str) -> Tensor | None:
    """Values whose mean is ∮ n·A·grad u over a part, per volume of the box; None if the
    condition does not give that flux."""
    part, width = problem.boundary.parts[name], problem.domain.upper - problem.domain.lower
    points = problem.boundary.region([name]).sample(SAMPLES, seeded())
    assert points.normal is not None
    conormal = torch.einsum("ijn,nj->in", _coefficients(equation, points)[1], points.normal)
    given = _coefficients(condition, points)[0]
    ratio = (conormal * given).sum(0) / given.square().sum(0)
    parallel = (conormal - ratio * given).norm(dim=0) <= 1e-6 * conormal.norm(dim=0)
    if condition.needs.order > 1 or not parallel.all():
        return None
    # Scaling the box to a cube multiplies a surface element by |n ⊙ width| / Π width. Points on a
    # ball are uniform before that scaling, and all others after it.
    stretch = (points.normal * width).norm(dim=1)
    stretch = stretch.mean() if isinstance(part.solid, Ball) else stretch
    flux = -ratio * condition.at_constant(points, 0.0)[0]
    return flux * math.exp(part.patch.log_measure) / stretch
