"""What a run says of its solution at the end: errors, residuals, and reasons for doubt."""

from dataclasses import dataclass, field

from khcli.engine.estimate import DOUBTFUL, Estimate
from khcli.engine.plan import first_sizes
from khcli.engine.solver import Solver
from khcli.engine.stopping import Ending, Stop
from khcli.jets import Needs
from khcli.problems.domains.corners import find_corners
from khcli.problems.domains.sources import TESTING, generator, uniform
from khcli.problems.integrals import is_linear
from khcli.problems.symbolic.hints import JUMP_IN_SPACE, JUMP_IN_TIME
from khcli.solving.evaluation import as_solved, field_errors, known_values, relative_error
from khcli.solving.last_check.verdict import Verdict, judge

IGNORED_JUMPS = (JUMP_IN_SPACE, JUMP_IN_TIME)  # no residual shows these, so the end repeats them
COLLAPSED = 0.5  # the estimate from which nothing of the solution can be trusted
CONVERGED = 1e-2  # the largest relative residual that draws no warning, if there is no estimate
NOTHING = 1e-3  # of the size that was expected: a solution within it of a constant is that
OVERFITTED = 3  # times the residual of the fitted rows, on the held-out ones
MOSTLY_OFFSET = 0.5  # a variation below this share of a field gets an error figure of its own


@dataclass(frozen=True)
class Assessment:
    """Its fields are those of result.json."""

    rel_l2: float | None = None
    rel_l2_variation: float | None = None
    rel_l2_fields: dict[str, float] = field(default_factory=dict)
    held_out_rel_l2: float | None = None
    error_estimate: float | None = None
    error_estimate_fields: dict[str, float] = field(default_factory=dict)
    estimate_method: str | None = None
    meets_accuracy: bool | None = None  # None if none was asked for
    last_check: Verdict | None = None  # None if there is no equation, or no finite solution
    residuals: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def assess(solver: Solver, estimate: Estimate | str) -> Assessment:
    """`estimate` is the solver's own, or its reason for having none."""
    problem, solution = solver.problem, solver.solution
    errors = field_errors(problem, solution, known_values(problem))
    error = max((each.of_norm for each in errors.values()), default=None)
    variation = max((each.of_variation for each in errors.values()), default=0.0)
    offset = error is not None and MOSTLY_OFFSET * variation > error > 1e-12 * variation
    residuals, held_out = _residuals(solver), relative_error(problem, solution, problem.held_out)
    if isinstance(estimate, Estimate) and estimate.doubt:
        estimate = estimate.doubt
    made = estimate if isinstance(estimate, Estimate) else None
    verdict, alarms = judge(as_solved(problem, solution), solution, made, solver.plan.accuracy)
    if refuted := verdict is not None and verdict.refuted is not None:
        made = None
    several, parts = len(problem.unknowns) > 1, 2 if problem.complex else 1
    warnings = [
        *alarms,
        *([] if refuted else _doubts(solver, estimate, residuals)),
        *_overfitting(solver, held_out, residuals),
        *solver.warnings(),
        *(text for text in problem.warnings if text.endswith(IGNORED_JUMPS)),
    ]
    meets = bool(made and solver.meets_accuracy(made) and not warnings)
    return Assessment(
        rel_l2=error,
        rel_l2_variation=variation if offset else None,
        rel_l2_fields={name: each.of_norm for name, each in errors.items() if several},
        held_out_rel_l2=held_out,
        error_estimate=made.error if made else None,
        error_estimate_fields={
            name: max(made.fields[parts * k : parts * (k + 1)])
            for k, name in enumerate(problem.unknowns)
            if made and several
        },
        estimate_method=made.method if made else None,
        meets_accuracy=meets if solver.plan.accuracy else None,
        last_check=verdict,
        residuals=residuals,
        warnings=warnings,
    )


def settle_ending(solver: Solver, assessment: Assessment) -> None:
    """A run has met its accuracy only if the assessment says so too."""
    if solver.ending and solver.ending.stop is Stop.MET and not assessment.meets_accuracy:
        solver.ending = Ending(Stop.UNCONFIRMED)
    for stage in solver.progress.stages:
        if stage["stopped"] == Stop.MET.value and not assessment.meets_accuracy:
            stage["stopped"] = Stop.UNCONFIRMED.value


def _residuals(solver: Solver) -> dict[str, float]:
    """On fresh points, relative to what they would be if the solution were wrong by its size."""
    if (own := solver.residuals()) is not None:
        return own
    problem, solution, survey = solver.problem, solver.solution, solver.survey
    problem = as_solved(problem, solution) if problem.integrals else problem
    source, residuals = uniform(generator(TESTING, 1)), {}
    corners = find_corners(problem.domain) if survey and survey.singular else None
    for term, scale in zip(problem.terms, solver.term_scales, strict=True):
        points, device = term.sample(solver.fresh_points, source), solution.device
        r, _ = term.bind(points, device)(solution.jet(points.x.to(device), term.needs), slice(None))
        if corners and (fade := corners.fade(term, points, bool(solution.singular))) is not None:
            r = r * fade.to(device)
        r = r[0::2] + r[1::2] if term.paired else r
        residuals[term.name] = float(r.square().mean().sqrt()) / scale
    return residuals


def _triviality(solver: Solver) -> str | None:
    """A nonlinear problem that a constant solves may have other solutions."""
    problem, survey = solver.problem, solver.survey
    if not survey or survey.driven:
        return None
    slip = "look for a missing source, boundary value or initial value"
    if is_linear(problem) and not problem.integrals:
        return f"a constant meets every term, so the solution is trivial: {slip}"
    offsets, scales = first_sizes(survey, len(problem.fields))
    points = problem.sample(solver.fresh_points, uniform(generator(TESTING, 1)))
    u = solver.solution.jet(points.x, Needs())
    if ((u - offsets[:, None]).abs().amax(1) > NOTHING * scales).any():
        return None
    kind = "a constant" if offsets.any() else "the zero"
    remedy = "try another `guess`" if problem.guess else "give the key `guess` a formula like it"
    remedy = "" if is_linear(problem) else f"If there is another, {remedy}. If not, "
    return f"the run has found only {kind} solution, which is trivial. {remedy or 'So '}{slip}"


def _doubts(solver: Solver, estimate: Estimate | str, residuals: dict[str, float]) -> list[str]:
    if trivial := _triviality(solver):
        return [trivial]
    if isinstance(estimate, Estimate):
        if estimate.of_variation <= max(DOUBTFUL, solver.plan.accuracy or 0.0):
            return []
        size = f"{estimate.error:.1e}"
        if MOSTLY_OFFSET * estimate.of_variation > estimate.error:
            size = f"{estimate.of_variation:.1e} of the solution's variation"
        verdict = "has not converged" if estimate.error > COLLAPSED else "is not accurate"
        return [f"the run {verdict}: its estimated error is {size}. {solver.advice()}"]
    found = [f"the error cannot be estimated: {estimate}"] * bool(solver.problem.equations)
    name = max(residuals, key=residuals.__getitem__, default="")
    if name and not residuals[name] <= CONVERGED:
        fact = f"the relative residual of '{name}' is {residuals[name]:.1e}, above {CONVERGED:.0e}"
        noise = ", unless the data are that noisy" * name.startswith("data")
        found.append(f"the run has not converged{noise}: {fact}. {solver.advice()}")
    return found


def _overfitting(solver: Solver, held_out: float | None, residuals: dict[str, float]) -> list[str]:
    rows = solver.problem.held_out
    if not held_out or rows is None or rows.values is None or "data" not in residuals:
        return []
    size = float(rows.values.square().nanmean().sqrt())
    missed = held_out * size / solver.term_scales[-1]
    if missed <= max(OVERFITTED * residuals["data"], CONVERGED):
        return []
    return [
        f"the fit follows the noise in the data: it is off by {missed:.1e} of their variation on "
        f"held-out rows, and by {residuals['data']:.1e} on the others. Try a lower p, hw or gw."
    ]
