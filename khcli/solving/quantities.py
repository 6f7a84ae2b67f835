"""What a run knows of its own error, put to use for the numbers that are asked of it."""

from collections.abc import Mapping
from typing import Any

from khcli.models.modes import Modes
from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.quantities.doubt import Doubt
from khcli.quantities.evaluator import Evaluator
from khcli.solving.evaluation import as_solved


def evaluator_of(
    problem: Problem, solution: Solution, result: Mapping[str, Any], twin: Solution | None
) -> Evaluator:
    """`result` has the entries of result.json."""
    problem, doubt = as_solved(problem, solution), None
    if (error := result.get("error_estimate")) is not None:
        own, parts = result.get("error_estimate_fields") or {}, 1 + problem.complex
        relative = [own.get(name, error) for name in problem.unknowns for _ in range(parts)]
        doubt = Doubt(problem, solution, relative, twin)
    return Evaluator(problem, solution, doubt, _constants(problem, solution, result))


def _constants(
    problem: Problem, solution: Solution, result: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    """The value and the error of each that the run has found."""
    network = solution.network
    values = network.blueprint.options.get("values")
    if problem.eigenvalue and isinstance(network, Modes) and values:
        errors = result.get("eigenvalue_errors") or [float("nan")] * len(values)
        return {problem.eigenvalue: (values[network.mode], errors[network.mode])}
    found = {}
    for each in problem.inferred:
        entry = (result.get("inferred") or {}).get(each.name, {})
        low, high = entry.get("low"), entry.get("high")
        error = float("inf") if low is None or high is None else (high - low) / 2
        found[each.name] = (values or {}).get(each.name, each.start), error
    return found
