"""Which problems can be solved by following their own drift and diffusion, and why not others."""

import math

import torch
from torch import Tensor

from khcli.analysis.diffusion import Diffusion
from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.domains.shapes import Ball
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import ZERO
from khcli.text import listed

MANY_VARIABLES = 50  # of space; with more, nothing may cost the square of their number
PROBES = 32
RADII = torch.logspace(-8, 8, 97, dtype=torch.float64)  # at which the data's mass is looked for
FAR = 1e3  # windows away: where the far field of a steady equation is judged
CUT_OFF = "Cut the range off where the solution is negligible, and give a condition there"


def obstacle(problem: Problem) -> str | None:
    """What keeps the problem from being one diffusion equation with plain conditions, if any."""
    if len(problem.fields) > 1:
        return "there are several fields, or a complex one"
    if problem.data is not None or not problem.equations:
        return "it has `data` to fit"
    if problem.periodic or problem.domain.regions:
        return "it has periodic variables or regions"
    if problem.floating:
        return "the solution is fixed only up to a constant"
    if not all(isinstance(solid, Ball) for solid in problem.domain.solids.values()):
        return "it has a solid that is no ball"
    needs, time = problem.equations[0].needs, problem.time
    if any(term.needs.order > 2 for term in problem.terms):
        return "it has derivatives above the second"
    if time is None:
        return None if needs.second else "the equation is steady, and has no second derivative"
    if time not in needs.first or any(time in entry[:2] for form in needs.second for entry in form):
        return "the equation is not of first order in time"
    given = [term for term in problem.terms if term.kind == "initial"]
    if len(given) != 1 or not given[0].linear or given[0].needs.order:
        first, last = problem.ends_of_time
        return (
            f"it does not have just one condition {problem.unknowns[0]} = ... at {first} or {last}"
        )
    return None


def is_wide(problem: Problem) -> bool:
    """Whether it has an infinite range, or is one diffusion equation in very many variables."""
    many = len(problem.domain.spatial) > MANY_VARIABLES
    return problem.domain.unbounded or (many and not obstacle(problem))


def check_diffusion(problem: Problem) -> list[str]:
    """For a problem with no `obstacle`: raise InputError for a mistake, and give warnings."""
    diffusion, domain = Diffusion(problem), problem.domain
    x = domain.sample(PROBES, seeded()).x
    if diffusion.given is not None and (diffusion.at(x).diagonal < 0).any():
        right = problem.ends_of_time[diffusion.forward]
        raise InputError(
            "equation: diffusion runs backwards from the given values, which is ill-posed; check "
            f"its sign, or give the values at {right}"
        )
    if domain.unbounded and domain.focus is not None:
        wanted = domain.focus[0].lerp(domain.focus[1], seeded()(8 * PROBES, x.shape[1]))
        if not domain.contains(wanted).any():
            raise InputError("focus: lies in a hole")
        if (wanted[:, diffusion.spatial] == diffusion.origins).any():
            raise InputError("focus: lies at the end of a half line, from which nothing moves")
    _check_walls(diffusion, x)
    if domain.unbounded and diffusion.given is None:
        _check_far_field(diffusion, x)
    elif domain.unbounded and domain.focus is None and not has_mass(diffusion):
        raise InputError(
            "focus: missing. The given values do not fall off far away, so say where the answer "
            f"is wanted, as in focus: {{{next(iter(problem.spec['variables']))}: [1, 2]}}"
        )
    return []


def _check_walls(diffusion: Diffusion, x: Tensor) -> None:
    """A finite part of the boundary needs a condition, unless nothing diffuses across it."""
    problem, lacking = diffusion.problem, []
    geometric = set(diffusion.spatial[diffusion.origins.isfinite()].tolist())
    usual = diffusion.at(x).diagonal.abs().amax(1)
    for name, part in problem.boundary.parts.items():
        if problem.conditions[name] or name in problem.ends_of_time or part.axis in geometric:
            continue
        if part.axis is not None:
            on_face, k = x.clone(), problem.domain.spatial.index(part.axis)
            on_face[:, part.axis] = problem.domain.ends[part.side, part.axis]
            if not diffusion.at(on_face).diagonal[k].abs().max() > 1e-9 * usual[k]:
                continue
        lacking.append(name)
        if len(lacking) > PROBES:
            break
    if lacking:
        raise InputError(
            f"conditions: no condition on {listed(lacking)}; give one, by name or under `rest`"
        )


def _check_far_field(diffusion: Diffusion, x: Tensor) -> None:
    problem, domain = diffusion.problem, diffusion.problem.domain
    centre = (domain.lower + domain.upper) / 2
    outward = torch.where(domain.ends.isfinite().any(0), (x - centre).abs(), x - centre)
    outward = torch.where(domain.ends[1].isfinite(), -outward, outward)
    far = diffusion.at(torch.where(domain.ends.isfinite().all(0), x, centre + FAR * outward))
    if (far.diagonal < 0).any():
        raise InputError(f"equation: a steady one must be elliptic on an infinite range. {CUT_OFF}")
    # Drift towards the centre can hold a density together, although c is positive.
    if (far.growth * (FAR * domain.width.max()) ** 2 > far.diagonal.sum(0)).any():
        if diffusion.data is ZERO and far.drift.any():
            raise InputError(
                "equation: a steady density is fixed only up to a factor; add time and an initial "
                "density, and let it settle"
            )
        raise InputError(
            "equation: its solutions radiate as waves, and a steady problem on an infinite range "
            "is taken to decay. Cut the range off, and let the waves out there with an absorbing "
            "condition, such as u_n = i*k*u with `complex: true`"
        )
    if all(term.constant is ZERO for term in problem.terms):
        raise InputError("equation: with no source and no boundary data, what decays is zero")
    if diffusion.data is not ZERO and not has_mass(diffusion, 1 + len(diffusion.spatial)):
        raise InputError(
            "equation: a steady problem on an infinite range is taken to decay, and its source "
            "does not. Subtract the far field from the unknown, or add time and let it settle"
        )


def shells(diffusion: Diffusion) -> tuple[Tensor, Tensor]:
    """Points [radii, n, d] at all scales, and log |data| at them [radii, n]."""
    domain, dimension = diffusion.problem.domain, len(diffusion.problem.variables)
    n = max(4, min(256, 4096 // dimension))
    numbers = seeded()(len(RADII) * n, dimension).view(len(RADII), n, dimension)
    offset = RADII[:, None, None] * torch.special.ndtri(numbers.clamp(1e-9, 1 - 1e-9))
    low, high = domain.ends
    x = torch.where(low.isfinite(), low + offset.abs(), offset)
    x = torch.where(high.isfinite(), high - offset.abs(), x)
    x = torch.where(domain.ends.isfinite().all(0), domain.lower.lerp(domain.upper, numbers), x)
    if diffusion.time is not None:
        x[..., diffusion.time] = diffusion.time_at(0.0)
    size = diffusion.log_size(Points(x.flatten(0, 1)))[0].view(len(RADII), n)
    return x, size.nan_to_num(-math.inf, math.inf, -math.inf)


def has_mass(diffusion: Diffusion, power: float = 1.0) -> bool:
    """Whether |data|^power has a finite integral that is not zero."""
    infinite = int((~diffusion.problem.domain.ends.isfinite().all(0)).sum())
    mass = power * shells(diffusion)[1].amax(1) + infinite * RADII.log()
    return bool(mass.max() > -1e200 and mass[-6:].max() < mass.max() - math.log(1e3))
