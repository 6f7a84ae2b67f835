"""The true error, where the problem states its answer. Nothing here flows back into solving."""

from typing import NamedTuple

import torch
from torch import Tensor

from khcli.analysis.eigenproblem import read_pencil
from khcli.analysis.mode_window import find_well
from khcli.analysis.paths.cloud import region_of
from khcli.analysis.posedness.whole_space import MANY_VARIABLES
from khcli.engine.progress import Monitor, Progress
from khcli.jets import Needs, Points
from khcli.models.modes import Modes
from khcli.models.solution import Solution
from khcli.problems.domains.sources import TESTING, generator, uniform
from khcli.problems.problem import Problem

GRID = 100
WANTED, WANTED_NUMBERS = 4000, 2**20  # points in place of the grid, and their coordinates
NARROWEST = 6  # variables, from which the points for a mode draw no closer to its middle
FREQUENCIES = (2, 4, 8, 16)


class FieldError(NamedTuple):
    of_norm: float  # ‖u − u*‖ / ‖u*‖
    of_variation: float  # ‖u − u*‖ / ‖u* − mean u*‖


def as_solved(problem: Problem, solution: Solution) -> Problem:
    """With the constants that the run has found, the eigenvalue of the solution's mode, or the
    integrals of the solution."""
    if problem.integrals:
        from khcli.quantities.frozen import Frozen

        return Frozen(problem, solution).problem
    network = solution.network
    values = network.blueprint.options.get("values")
    if problem.eigenvalue and isinstance(network, Modes) and values:
        solved = problem.at({problem.eigenvalue: values[network.mode]})
        if network.mode:  # `exact` is the lowest mode
            solved.set_solutions([None] * len(problem.fields))
        return solved
    return problem.at(values) if problem.inferred and values else problem


def values(solution: Solution, x: Tensor) -> Tensor:
    return solution.jet(x, Needs())[0]


def field_errors(
    problem: Problem, solution: Solution, truth: Points | None
) -> dict[str, FieldError]:
    """For each unknown whose u* is there and is not zero. One that floats loses its mean."""
    if truth is None or truth.values is None:
        return {}
    known = truth.values.reshape(len(truth), -1).T.clone()
    error = solution.jet(truth.x, Needs())
    known *= matching_factor(problem, error, known)
    error = error - known
    for each in (known, error):
        each[problem.floating] -= each[problem.floating].nanmean(1, keepdim=True)
    found, parts = {}, 2 if problem.complex else 1
    for name, e, u in zip(problem.unknowns, error.split(parts), known.split(parts), strict=True):
        if (size := u[given := ~u.isnan()].norm()) > 0:
            variation = (u - u.nanmean(1, keepdim=True))[given].norm()
            found[name] = FieldError(*(float(e[given].norm() / by) for by in (size, variation)))
    return found


def matching_factor(problem: Problem, computed: Tensor, known: Tensor) -> float:
    """A mode is known only up to a factor. This one brings `known` closest to `computed`."""
    if not problem.eigenvalue:
        return 1.0
    return float((computed * known).nansum() / known.square().nansum()) or 1.0


def relative_error(problem: Problem, solution: Solution, truth: Points | None) -> float | None:
    """That of the worst unknown, or None if none can be measured."""
    return max((e.of_norm for e in field_errors(problem, solution, truth).values()), default=None)


def known_values(problem: Problem) -> Points | None:
    """The reference; or `exact` on the paper's grid in (x1, x2), the rest drawn for each point.

    On an infinite range, the points are those of the focus, or else of the solution's mass.
    """
    if problem.reference is not None or not problem.has_exact:
        return problem.reference
    domain, d = problem.domain, len(problem.variables)
    source = uniform(generator(TESTING))
    if problem.eigenvalue and domain.unbounded:  # a mode fills little of its window
        lower, upper = find_well(problem, read_pencil(problem)).window
        shares = 0.5 + (source(WANTED, d) - 0.5) / min(d, NARROWEST) ** 0.8
        x = lower.lerp(upper, shares)
        return Points(x, values=problem.exact(x))[domain.contains(x)]
    if domain.unbounded or d > MANY_VARIABLES + 1:
        count = min(WANTED, WANTED_NUMBERS // d)
        rng = generator(TESTING)
        x = (
            region_of(problem).wanted(count, rng)
            if domain.unbounded and not problem.limits
            else problem.sample(count, source).x
        )
        exact = problem.exact(x)
        return Points(x, values=exact)[exact.reshape(len(x), -1).isfinite().any(1)]
    x = domain.lower + (domain.upper - domain.lower) * source(GRID**2, d)
    x[:, :2] = grid(problem, (0, 1)[:d], GRID if d > 1 else GRID**2)[1]
    x = x[domain.contains(x)]
    if len(x) < GRID**2 // 4:  # the domain fills little of its box
        x = problem.sample(GRID**2, source).x
    exact = problem.exact(x)
    return Points(x, values=exact)[exact.reshape(len(x), -1).isfinite().any(1)]


def grid(problem: Problem, axes: tuple[int, ...], n: int) -> tuple[list[Tensor], Tensor]:
    lower, upper = problem.domain.lower, problem.domain.upper
    ticks = [torch.linspace(lower[i], upper[i], n, dtype=torch.float64) for i in axes]
    return ticks, torch.cartesian_prod(*ticks).reshape(-1, len(axes))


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
        return relative_error(self.problem, solution, self.truth)
