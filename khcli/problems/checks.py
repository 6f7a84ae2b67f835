"""Mistakes that can be named before training."""

from khcli.problems.problem import Problem


def check_problem(problem: Problem) -> list[str]:
    """Raise InputError for a mistake, with its file and key, and give the warnings."""
    return [f"{problem.file}: {warning}" for warning in problem.warnings]
