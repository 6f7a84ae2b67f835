"""How good a solution is. Nothing that is measured here flows back into training."""

from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.jets import Needs, Points
from khcli.models.solution import Solution
from khcli.planning.survey import Survey
from khcli.problems.domains.corners import find_corners
from khcli.problems.domains.sources import TESTING, generator, uniform
from khcli.problems.problem import Problem
from khcli.training.objective import Part
from khcli.training.progress import Monitor, Progress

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
    x[:, :2] = grid(problem, (0, 1)[:d], GRID if d > 1 else GRID**2)[1]
    x = x[domain.contains(x)]
    if len(x) < GRID**2 // 4:  # the domain fills little of its box
        x = problem.sample(GRID**2, source).x
    exact = problem.exact(x)
    return Points(x, values=exact)[exact.isfinite()]


def grid(problem: Problem, axes: tuple[int, ...], n: int) -> tuple[list[Tensor], Tensor]:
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
    u = values(solution, problem.sample(FRESH, source).x)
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
    for term in problem.equations:
        limits[term.name] = min(CONVERGED, 3 * CONVERGED / max(survey.phase, 1))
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
    (ticks, _), x = grid(problem, (0, 1), 129)
    exact = problem.exact(x).view(len(ticks), -1)[:-1]
    error = values(solution, x).view(len(ticks), -1)[:-1] - exact
    bins = [k // 2 for k in FREQUENCIES]
    amplitudes = [torch.fft.rfft(u, dim=0)[bins].abs().mean(1) for u in (error, exact)]
    return (amplitudes[0] / amplitudes[1]).tolist()


class ErrorMonitor(Monitor):
    """Measures the true error for the history, if the problem states its answer."""

    def __init__(self, problem: Problem, with_spectrum: bool = False) -> None:
        self.problem, self.with_spectrum = problem, with_spectrum
        self.truth = known_values(problem)
        self.points = len(self.truth or ())

    def measure(self, solution: Solution, progress: Progress) -> float | None:
        if self.with_spectrum:
            errors = spectrum(self.problem, solution)
            progress.spectrum += [
                {"step": progress.step, "frequency": frequency, "error": error}
                for frequency, error in zip(FREQUENCIES, errors, strict=True)
            ]
        return relative_error(solution, self.truth)
