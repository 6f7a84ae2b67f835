"""All checks of a problem's conditions, in order."""

from khcli.analysis.posedness import counting, scalar
from khcli.analysis.posedness.balance import check_balance
from khcli.analysis.posedness.growth import backward_diffusion
from khcli.analysis.posedness.misreadings import polar_variables, time_by_another_name
from khcli.errors import InputError
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import ZERO


def check_conditions(problem: Problem) -> list[str]:
    """Raise InputError if the solution cannot exist or be unique, and give warnings."""
    warnings = [
        f"holes.{name}: has no boundary: it lies outside the domain or within another hole"
        for name in problem.domain.holes
        if name not in problem.boundary.parts
    ]
    times = time_by_another_name(problem)
    warnings += [*times.values(), *polar_variables(problem)]
    if problem.data is not None:  # measurements can stand in for any condition
        return warnings
    explained = {face for axis in times for face in problem.faces(axis)}
    try:
        if len(problem.fields) == 1 and problem.equations[0].needs.order <= 2:
            warnings += scalar.check_enough(problem) + scalar.outflows(problem, explained)
            if not problem.integrals:
                check_balance(problem)
        else:
            warnings += counting.check_enough(problem)
    except InputError as error:
        raise InputError(". The cause may be under ".join([str(error), *times.values()])) from None
    warnings += counting.surplus(problem, explained) + backward_diffusion(problem)
    if all(term.constant is ZERO for term in problem.terms) and not problem.integrals:
        zero = " = ".join([*problem.unknowns, "0"])
        warnings.append(f"equation: with no source and no boundary data, {zero} is a solution")
    return warnings
