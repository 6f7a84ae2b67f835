"""The checks of an inverse problem, and whether its conditions determine its solution."""

from khcli import limits
from khcli.analysis.posedness.conditions import check_conditions
from khcli.errors import InputError
from khcli.problems.problem import Problem
from khcli.problems.restating import forward_problem, restated, symbol
from khcli.problems.symbolic.algebra import ZERO, number, substitute
from khcli.text import counted


def at_first_guesses(problem: Problem) -> Problem:
    """The forward problem."""
    space = problem.space
    known = {symbol(each.name): number(each.start) for each in problem.inferred}
    for each in problem.coefficients:
        jets = (jet for jet, f in space.field_of.items() if space.fields[f] == each.name)
        known |= {jet: ZERO if space.axes[jet] else number(each.start) for jet in jets}
    return restated(forward_problem(problem), lambda term: substitute(term.formula, known))


def is_determined(problem: Problem) -> bool:
    """If not, the data have to stand in for a condition."""
    forward = at_first_guesses(problem)
    measured = {
        problem.fields[f]
        for t in problem.terms
        if t.kind == "data"
        for f in problem.space.fields_in(t.formula)
    }
    if any(forward.fields[f] in measured for f in forward.floating):
        return False
    try:
        check_conditions(forward)
    except InputError:
        return False
    return True


def check_inverse(problem: Problem) -> list[str]:
    assert problem.data is not None and problem.data.values is not None
    count = int(problem.data.values.isfinite().sum())
    sought = len(problem.inferred) + len(problem.coefficients)
    if count < sought + (problem.deviations is None):
        raise InputError(
            f"data: {counted(count, 'value')} cannot give {counted(sought, 'unknown')}"
            f"{' and the noise' * (problem.deviations is None)}; measure more"
        )
    if problem.coefficients and count > limits.FIELD_VALUES:
        raise InputError(
            f"data: a coefficient field can be fitted to {limits.FIELD_VALUES:,} values, and there "
            f"are {count:,}; average them"
        )
    forward = at_first_guesses(problem)
    if forward.space.orders(*(term.formula for term in forward.equations)) != forward.orders:
        raise InputError(
            "infer: a first guess of zero takes a highest derivative out of the equation; give one "
            "of the right sign"
        )
    if not is_determined(problem):
        return check_conditions(problem)
    return [text for text in check_conditions(forward) if "no source" not in text]
