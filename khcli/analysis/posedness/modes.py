"""The checks of an eigenvalue problem, beyond those of its operator in eigenproblem.py."""

from khcli import limits
from khcli.analysis.eigenproblem import read_pencil
from khcli.analysis.mode_window import find_well
from khcli.analysis.posedness.conditions import check_conditions
from khcli.errors import InputError
from khcli.problems.problem import Problem
from khcli.text import listed

UNREMARKABLE = -0.7319  # an eigenvalue at which the conditions are checked


def check_modes(problem: Problem) -> list[str]:
    pencil = read_pencil(problem)
    window = find_well(problem, pencil).window
    if len(problem.variables) <= limits.MESH_VARIABLES:
        finite = problem.truncated(window) if problem.domain.unbounded else problem
        found = check_conditions(finite.at({problem.eigenvalue or "": UNREMARKABLE}))
        return [text for text in found if "no source" not in text]
    if bare := [name for name, terms in problem.conditions.items() if not terms]:
        raise InputError(
            f"conditions: there is none on {listed(bare)}; give one, as in "
            f"{{rest: {problem.fields[0]} = 0}}"
        )
    return []
