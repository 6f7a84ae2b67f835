"""Evolutions in which short waves grow without bound, as in diffusion backwards in time.

With c ∂_t^m u + P(∂) u + ... = 0 and P of the highest even order 2k, a wave exp(λt + iξ·x) has
λ^m ≈ -(-1)^k P(ξ)/c. If that is positive, λ grows with |ξ|, and the problem is ill posed.
"""

import torch
from torch import Tensor

from khcli.analysis.posedness.linearised import NEGLIGIBLE, SAMPLES, along, slopes_at
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.terms import Term


def backward_diffusion(problem: Problem) -> list[str]:
    """A warning for each equation that is ill posed in the direction of its conditions."""
    time, space = problem.time, problem.space
    if time is None or time in problem.periodic:
        return []
    start, end = (bool(problem.conditions[face]) for face in problem.ends_of_time)
    if start == end:
        return []
    points, warnings = problem.domain.sample(SAMPLES, seeded()), []
    for term in problem.equations:
        derivatives = space.unknowns(term.formula)
        timed = [axes for axes in derivatives.values() if time in axes]
        even = [len(a) for a in derivatives.values() if time not in a and len(a) in (2, 4)]
        leading = {s for s, axes in derivatives.items() if time in axes or len(axes) > 1}
        fields = {space.field_of[symbol] for symbol in leading}
        # Mixed derivatives, and other fields in the leading terms, can make up for the growth.
        if not even or len(fields) > 1 or {a for axes in timed for a in axes} != {time}:
            continue
        m, field = max(map(len, timed)), fields.pop()
        direction = -1 if end and m == 1 else 1
        slopes = [  # at two jets, since a nonlinear coefficient may have the sign of u
            slopes_at(term, points, sign).view(len(problem.fields), -1, SAMPLES)[field]
            for sign in (1, -1)
        ]
        if m <= 2 and all(_grows(problem, term, s, m, max(even), direction) for s in slopes):
            what = "diffusion runs backwards" if m == 1 else "short waves grow and do not oscillate"
            other = problem.ends_of_time[start]
            instead = f", or give the values at {other} instead" * (m == 1)
            warnings.append(
                f"{term.key}: is ill posed, since {what}, so that the smallest error grows without "
                f"bound; check the sign of its highest derivatives in space{instead}"
            )
    return warnings


def _grows(problem: Problem, term: Term, slopes: Tensor, m: int, order: int, sign: int) -> bool:
    d, time = len(problem.variables), problem.time
    unit = torch.eye(d, dtype=torch.float64)
    waves = 2 * seeded(1)(SAMPLES, d) - 1
    waves[::2] = unit[torch.arange(SAMPLES // 2) % d]  # along the axes, and at random
    waves[:, time] = 0
    waves /= problem.domain.upper - problem.domain.lower
    inertia = along(term, slopes, unit[time][None], m).sign()
    rate = -sign * (-1) ** (order // 2) * along(term, slopes, waves, order) * inertia
    return bool(rate.max() > NEGLIGIBLE * rate.abs().max())
