"""A problem's own quantities: what a run reports of them, and what they ask of its refinement."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.problems.quantities import Formula
from khcli.quantities.doubt import Doubt
from khcli.quantities.evaluator import Evaluator
from khcli.quantities.figures import VALUE
from khcli.quantities.measured import Measured, errors_of, formulas_of, measure, usual_point
from khcli.text import listed, quote

STEPS = (201, 101, 41, 21, 11)  # of a curve: the most that its cost allows
HOPELESS = 0.1  # so large an error, of a solution that is accurate, marks an infinite quantity
NOISY = 0.3  # the error that draws a warning, where the noise of measured data is part of it
GLANCE = 2**14  # points of an integral, that are enough to tell the solution's share of its error
CURVE_NUMBERS = 2**21  # coordinates that all curves may evaluate, about


@dataclass(frozen=True)
class Report:
    """`entries` are for result.json, and `curves` are the columns of quantities.csv."""

    entries: dict[str, dict[str, Any]]
    curves: dict[str, Tensor]
    warnings: list[str]


def report(evaluator: Evaluator, tolerated: float) -> Report:
    """It warns of a quantity whose relative error is above `tolerated`."""
    problem = evaluator.problem
    formulas, x = formulas_of(problem, problem.quantities), usual_point(problem)
    found, cost = {}, 0
    for name, formula in formulas.items():
        before = evaluator.effort.spent
        found[name] = measure(evaluator, formula, x)
        cost += (evaluator.effort.spent - before) * bool(formula.varies)
    entries = {name: each.entry() for name, each in found.items()}
    return Report(
        entries,
        _curves(evaluator, formulas, x, cost),
        misgivings(problem, found.items(), tolerated),
    )


def misgivings(
    problem: Problem, found: Iterable[tuple[str, Measured]], tolerated: float
) -> list[str]:
    """A warning for each kind of fault that some of the named quantities have."""
    faults: dict[str, list[str]] = {}
    tolerated = NOISY if problem.is_inverse else tolerated
    for name, each in found:
        if not math.isfinite(each.value):
            fault = "not finite. Look for a division by zero, or a point outside the domain"
        elif each.error is None or each.error <= tolerated * each.scale:
            continue
        elif 2 * each.from_solution > each.error:
            fault = (
                "not accurate. That takes a more accurate solution, and at a sharp corner or a "
                "jump a derivative may be infinite"
            )
        else:
            fault = "not accurate. An integral or a search has not settled, and may be infinite"
        faults.setdefault(fault, []).append(quote(name))
    sentences = []
    for fault, names in faults.items():
        names = list(dict.fromkeys(names))
        subject = f"quantities {listed(names)} are" if names[1:] else f"quantity {names[0]} is"
        sentences.append(f"the {subject} {fault}")
    return sentences


def _curves(
    evaluator: Evaluator, formulas: dict[str, Formula], x: Tensor, cost: float
) -> dict[str, Tensor]:
    """Along time, or else along each parameter in turn. `cost` is the points that one row takes."""
    problem = evaluator.problem
    axes = sorted({axis for each in formulas.values() for axis in each.varies})
    axes = [problem.time] if problem.time is not None and problem.time in axes else axes
    if not axes:
        return {}
    cost *= len(axes) * len(problem.variables)
    count = next((n for n in STEPS if n * cost <= CURVE_NUMBERS), STEPS[-1])
    x = x.repeat(len(axes), count, 1)
    for rows, axis in zip(x, axes, strict=True):
        first, last = problem.domain.ends[:, axis].tolist()
        rows[:, axis] = torch.linspace(first, last, count, dtype=x.dtype)
    x = x.flatten(0, 1)
    columns = {problem.variables[axis]: x[:, axis] for axis in axes}
    evaluator.allowance = min(evaluator.allowance, CURVE_NUMBERS // count)
    for name, formula in formulas.items():
        if set(axes) & set(formula.varies):
            figures = evaluator(formula.expression, x)
            errors = errors_of(figures) * (1 if evaluator.knows_errors else torch.nan)
            columns |= {name: figures[VALUE], f"{name}_error": errors}
    return columns


def shortfall(
    problem: Problem, solution: Solution, error: float, twin: Solution | None, accuracy: float
) -> float:
    """How many times too large the solution's relative `error` is for the problem's quantities."""
    doubt = Doubt(problem, solution, [error] * len(problem.fields), twin)
    evaluator, worst = Evaluator(problem, solution, doubt), 0.0
    evaluator.allowance = min(evaluator.allowance, GLANCE)
    for formula in formulas_of(problem, problem.quantities).values():
        found = measure(evaluator, formula, usual_point(problem))
        if found.from_solution < max(HOPELESS, 10 * accuracy) * found.scale:
            worst = max(worst, found.from_solution / (accuracy * found.scale))
    return worst
