"""How good a solution is. Nothing that is measured here flows back into training."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from khcli.jets import Needs, Points
from khcli.models.solution import Solution
from khcli.problems.corners import find_corners
from khcli.problems.problem import Problem
from khcli.training.objective import Part
from khcli.training.samplers import TESTING, generator, uniform
from khcli.training.survey import Survey

GRID = 100
FREQUENCIES = (2, 4, 8, 16)
FRESH = 4000  # points for each term's residual
CONVERGED = 1e-2  # the largest relative residual that draws no warning
CORNER = (
    "the domain has a re-entrant corner, so the error may be a percent or more although the "
    "residuals are small. Compare with another seed, or with a finite-element code."
)


def values(solution: Solution, x: Tensor) -> Tensor:
    return solution.jet(x, Needs())[0]


def relative_error(solution: Solution, truth: Points | None) -> float | None:
    """‖u − u*‖ / ‖u*‖, or None if there is no u* or it is zero."""
    if truth is None or truth.values is None or not truth.values.any():
        return None
    return float((values(solution, truth.x) - truth.values).norm() / truth.values.norm())


def known_values(problem: Problem) -> Points | None:
    """The reference; or `exact` on the paper's grid in (x1, x2), the rest drawn for each point."""
    if problem.reference is not None or not problem.has_exact:
        return problem.reference
    domain, d = problem.domain, len(problem.variables)
    source = uniform(generator(TESTING))
    x = domain.lower + (domain.upper - domain.lower) * source(GRID**2, d)
    x[:, :2] = _grid(problem, (0, 1)[:d], GRID if d > 1 else GRID**2)[1]
    x = x[domain.contains(x)]
    if len(x) < GRID**2 // 4:  # the domain fills little of its box
        x = problem.terms[0].sample(GRID**2, source).x
    exact = problem.exact(x)
    return Points(x, values=exact)[exact.isfinite()]


def _grid(problem: Problem, axes: tuple[int, ...], n: int) -> tuple[list[Tensor], Tensor]:
    lower, upper = problem.domain.lower, problem.domain.upper
    ticks = [torch.linspace(lower[i], upper[i], n, dtype=torch.float64) for i in axes]
    return ticks, torch.cartesian_prod(*ticks).reshape(-1, len(axes))


@dataclass(frozen=True)
class Assessment:
    rel_l2: float | None
    rel_l2_variation: float | None
    held_out_rel_l2: float | None
    residuals: dict[str, float]
    warnings: list[str]


def assess(problem: Problem, solution: Solution, survey: Survey) -> Assessment:
    source, residuals = uniform(generator(TESTING, 1)), {}
    unresolved = survey.singular and not solution.singular
    corners = find_corners(problem.domain) if survey.singular else None
    for term, scale in zip(problem.terms, survey.term_scales, strict=True):
        part = Part.on(term, term.sample(FRESH, source), solution, corners)
        r, _ = part.at(solution.jet(part.points.x.to(solution.device), term.needs))
        residuals[term.name] = float(r.square().mean().sqrt()) / scale
    truth = known_values(problem)
    error, variation = relative_error(solution, truth), None
    if error is not None and truth is not None and truth.values is not None:
        spread = float((truth.values - truth.values.mean()).norm() / truth.values.norm())
        variation = error / spread if 1e-12 < spread < 0.5 else None
    u = values(solution, problem.terms[0].sample(FRESH, source).x)
    size = float((u - survey.offset).square().mean().sqrt()) / survey.scale
    held_out = relative_error(solution, problem.held_out)
    warnings = _warnings(problem, survey, residuals, size) or [CORNER] * unresolved
    if held_out and problem.held_out and problem.held_out.values is not None:
        missed = held_out * float(problem.held_out.values.square().mean().sqrt()) / survey.scale
        if missed > max(3 * residuals["data"], CONVERGED):
            warnings.append(
                f"the fit follows the noise in the data: it is off by {missed:.1e} of their "
                f"variation on held-out rows, and by {residuals['data']:.1e} on the others. "
                "Try a lower p, hw or gw."
            )
    return Assessment(error, variation, held_out, residuals, warnings)


def _warnings(
    problem: Problem, survey: Survey, residuals: dict[str, float], size: float
) -> list[str]:
    if not survey.driven:
        return [
            f"the constant u = {survey.offset:g} meets every term, so the solution is trivial: "
            "look for a missing source, boundary value or initial value"
        ]
    # A wave whose equation is off by ε drifts by ε in every radian that it travels.
    limits = {term.name: CONVERGED for term in problem.terms}
    limits[problem.terms[0].name] = min(CONVERGED, 3 * CONVERGED / max(survey.phase, 1))
    name = max(residuals, key=lambda name: residuals[name] / limits[name])
    if residuals[name] <= limits[name]:
        return []
    fact = f"the relative residual of '{name}' is {residuals[name]:.1e}, above {limits[name]:.0e}"
    advice = "Try more time (minutes=20), with recipe=precise, or a higher p."
    if name == "data":
        return [f"the fit has not converged, unless the data are that noisy: {fact}. {advice}"]
    if size < 0.1:
        return [f"the run has collapsed to a nearly constant solution: {fact}. {advice}"]
    return [f"the run has not converged: {fact}. {advice}"]


def spectrum(problem: Problem, solution: Solution) -> list[float]:
    """The relative error at each of FREQUENCIES: a DFT along x1, averaged over x2.

    A frequency k counts half waves in the range, as in sin(kπx) on [0, 1].
    """
    (ticks, _), x = _grid(problem, (0, 1), 129)
    exact = problem.exact(x).view(len(ticks), -1)[:-1]
    error = values(solution, x).view(len(ticks), -1)[:-1] - exact
    bins = [k // 2 for k in FREQUENCIES]
    amplitudes = [torch.fft.rfft(u, dim=0)[bins].abs().mean(1) for u in (error, exact)]
    return (amplitudes[0] / amplitudes[1]).tolist()


def picture(problem: Problem, solution: Solution) -> dict[str, Any]:
    """The solution on a line or a plane, for `solution.png`."""
    d, names, domain = len(problem.variables), problem.variables, problem.domain
    axes = (0, 1)[:d]
    ticks, plane = _grid(problem, axes, {1: 2001, 2: 301, 3: 201}.get(d, 151))
    # The slice goes through a point inside, near the middle but off it, where sines vanish.
    inside = problem.terms[0].sample(256, uniform(generator(TESTING, 2))).x
    target = domain.lower + 0.43 * (domain.upper - domain.lower)
    if not domain.contains(target[None]).all():
        target = inside[((inside - target) / (domain.upper - domain.lower)).norm(dim=1).argmin()]
    x = target.repeat(len(plane), 1)
    x[:, :2] = plane
    shape, outside = [len(t) for t in ticks], ~domain.contains(x)
    fields = {
        "u": values(solution, x),
        **({"exact": problem.exact(x)} if problem.has_exact else {}),
    }
    held = [f"{name} = {float(at):.3g}" for name, at in zip(names[2:], target[2:], strict=True)]
    arrays = {
        "names": np.array(names[:2]),
        "note": ", ".join(held if len(held) < 5 else [*held[:2], "…", held[-1]]),
        **{f"axes{k}": t.numpy() for k, t in enumerate(ticks)},
        **{key: u.masked_fill(outside, torch.nan).view(shape).numpy() for key, u in fields.items()},
    }
    if (reference := problem.reference) is not None and reference.values is not None and d <= 2:
        arrays["reference_x"], arrays["reference_u"] = reference.x.numpy(), reference.values.numpy()
        arrays["reference_computed"] = values(solution, reference.x).numpy()
    return arrays
