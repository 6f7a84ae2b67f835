"""What the last check's findings mean beside the method's estimate, in figures and in words."""

from dataclasses import dataclass, field

from khcli.engine.estimate import Estimate
from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.solving.last_check.check import last_check
from khcli.text import counted

NEGLIGIBLE = 1e-5  # the error that is not pursued, in a run that was asked for no accuracy
MARGIN = 3  # times the estimate, from which an error contradicts it: neither figure is exact
SAMPLED = 3e-3  # of its region: an estimate has points on a larger feature, and may speak for it
LISTED = 20  # features, in result.json


@dataclass(frozen=True)
class Verdict:
    """Its fields are those under `last_check` in result.json.

    error_at_least: the floor under the error, relative to the variation, and `where` it was found
    unresolved:     the narrow features that the solution lacks
    refuted:        the method's own estimate, if the check shows it to be too low
    """

    passed: bool
    error_at_least: float | None = None
    where: str | None = None
    unresolved: list[str] = field(default_factory=list)
    refuted: float | None = None


def judge(
    problem: Problem, solution: Solution, estimate: Estimate | None, accuracy: float | None
) -> tuple[Verdict | None, list[str]]:
    """The verdict, and its warnings. The check itself never sees the estimate."""
    tolerated = accuracy or NEGLIGIBLE
    if not (found := last_check(problem, solution, tolerated)):
        return None, []
    floor = _of_truth(found.floor.error) if found.floor else 0.0
    where = f"{found.floor.term.key} {found.floor.where}" if found.floor else None
    claimed = estimate.of_variation if estimate else 1.0
    unresolved = [
        each
        for each in found.unresolved
        if each.feature.share < SAMPLED or each.effect > claimed or not estimate
    ]
    effect = _of_truth(unresolved[0].effect) if unresolved else 0.0
    if claimed > tolerated:
        tolerated = MARGIN * claimed
    refuted = estimate.error if estimate and max(floor, effect) > tolerated else None

    warnings = []
    lacking = list(dict.fromkeys(each.feature.describe(each.worst) for each in unresolved))
    if lacking:
        others = f" (and {counted(len(lacking) - 1, 'more place')})" * (len(lacking) > 1)
        warnings.append(
            f"a narrow feature is not resolved: {lacking[0]}{others}. It may change the solution "
            f"by {effect:.0e} of its variation. Widen it, or solve on a range that it fills more of"
        )
    if floor > tolerated and floor > effect:
        warnings.append(
            f"the last check failed: the residual of {where} means an error of at least {floor:.0e}"
        )
        if found.floor and found.floor.cause:
            warnings[-1] += f". {found.floor.cause}"
    if refuted is not None:
        warnings[-1] += f". The method's own estimate, {refuted:.1e}, is too low, and is withdrawn"
    return Verdict(not warnings, floor or None, where, lacking[:LISTED], refuted), warnings


def _of_truth(error: float) -> float:
    """Relative to u* and not to u, which may be zero: ‖u*‖ is at most ‖u‖ + ‖e‖."""
    return 1 - 1 / (1 + error) if error > 1e-8 else error
