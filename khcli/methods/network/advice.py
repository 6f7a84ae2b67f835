"""What would help a network whose error is large, judging by what its run has shown."""

import statistics

from khcli.config.schema import AUTO
from khcli.engine.estimate import Estimate
from khcli.engine.method import Method
from khcli.engine.solver import LONGER, Solver
from khcli.engine.stopping import Stop
from khcli.methods.network.planning import rules
from khcli.methods.network.rounds import MEASURED, order_tail
from khcli.problems.domains.sources import SURVEY, generator, sobol

IMPROVING = 2.0  # the factor by which such a run's loss fell, from its middle to its late part
NEEDLESS = 0.1  # of the error: an order whose upper half adds less to u is too high
NOISY = 10  # the data's loss over every other term's


def advice(solver: Solver, estimate: Estimate | str, other: Method | None) -> str | None:
    """None if the advice is that of any method. `other` could solve the problem too."""
    if _has_noisy_data(solver):
        return (
            "What is left is mostly the misfit of the data, which more training does not lower if "
            "it is noise: give more rows, or check that the data agree with the other terms."
        )
    if solver.plan.accuracy:
        is_met = solver.ending and solver.ending.stop is Stop.MET
        if is_met or not other or solver.progress.tried or solver.setup.team.size > 1:
            return None
        return f"Try model={other.models[0]}, which is usually {other.merit}."
    error = estimate.of_variation if isinstance(estimate, Estimate) else None
    found = [_order(solver, error) or _more_steps(solver), _leave_it_open(solver, other)]
    return " ".join(filter(None, found)) or "Try a wider network, with a higher gw."


def _has_noisy_data(solver: Solver) -> bool:
    last = solver.progress.history[-1] if solver.progress.history else {}
    terms = solver.problem.terms
    data, others = (
        [last.get(f"loss/{term.name}", 0.0) for term in terms if (term.kind == "data") == wanted]
        for wanted in (True, False)
    )
    return max(data, default=0.0) > NOISY * max(others, default=0.0) and not _is_improving(solver)


def _order(solver: Solver, error: float | None) -> str | None:
    plan, problem = solver.plan, solver.problem
    p, enough = plan.blueprint.p, rules.order(problem, plan.survey)
    if not solver.solution.network.has_order:
        return None
    # The paper's wide nets make high frequencies in their layers; a narrow one has only its basis.
    if p < min(plan.survey.degree, enough) and plan.blueprint.start != "xavier":
        return f"The order is too low for the problem's data: try p={enough}."
    if error and plan.blueprint.kind.grows and p > 2 * enough:
        x = problem.sample(MEASURED, sobol(generator(SURVEY, 5))).x
        if order_tail(solver.solution, x, p // 2) < NEEDLESS * error:
            return f"The order is needlessly high, which slows training: try p={enough}."
    return None


def _is_improving(solver: Solver) -> bool:
    """The last fifth of the history is left out, since a falling rate lowers any loss."""
    losses = [row["loss"] for row in solver.progress.history]
    if not (fifth := len(losses) // 5):
        return True
    middle, late = (statistics.median(losses[k * fifth : (k + 1) * fifth]) for k in (1, 3))
    return middle > IMPROVING * late


def _more_steps(solver: Solver) -> str | None:
    if not _is_improving(solver):
        return None
    if minutes := solver.plan.minutes:
        return f"The loss was still falling: try minutes={LONGER * minutes:g}."
    return f"The loss was still falling: try steps={max(LONGER * solver.plan.steps, 1000)}."


def _leave_it_open(solver: Solver, other: Method | None) -> str | None:
    problem = solver.problem
    if not problem.equations:
        return None
    outcome = f"is {other.models[0]}, and refines" if other else "refines its network"
    keys = "no key that fixes the network or its training"
    if any(value != AUTO for value in problem.settings.values()):
        keys = f"recipe=precise and {keys}"
    return f"With {keys}, a run {outcome} to `accuracy`."
