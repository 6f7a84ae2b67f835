"""The trained network, as an entry in the list of methods."""

from dataclasses import replace

from khcli import limits
from khcli.config.schema import AUTO, KHORDER
from khcli.engine.method import Method, Referee, Request
from khcli.engine.solver import Setup, Solver
from khcli.methods.network.planning.plan import NetworkPlan
from khcli.methods.network.planning.planner import Planner
from khcli.methods.network.planning.room import require_room
from khcli.problems.problem import Problem

FIXED_BUDGET = 100.0  # by default, for a plan that does not refine


class NetworkMethod(Method):
    name, title, page = "network", "a network", "method.md"
    takes = (
        f"Any equation or fit, with `data` too, in up to {limits.NETWORK_DIMENSION} variables on "
        "finite ranges, without `regions`. It alone takes a GPU, torchrun, and the keys that fix a "
        "network or its training."
    )
    merit = "it takes the most kinds of problem"
    models = (KHORDER.name, "horder", "pinn", "kan", "kst", "tnn")
    takes_other_models = True
    plan_type = NetworkPlan

    def __init__(self, referee: Referee) -> None:
        self.referee = referee

    def obstacle(self, problem: Problem) -> str | None:
        if problem.domain.unbounded:
            return "a range is infinite"
        if len(problem.domain.spatial) > limits.NETWORK_DIMENSION:
            return f"there are more than {limits.NETWORK_DIMENSION} variables"
        if problem.domain.regions:
            return (
                "it is smooth, and cannot hold the kink at the edge of `regions` (smooth the jump, "
                "as with tanh)"
            )
        return None

    def objection(self, request: Request) -> None:
        return None

    def plan(self, request: Request) -> NetworkPlan:
        config, problem = request.config, request.problem
        config = replace(config, model=KHORDER if config.model.name == AUTO else config.model)
        if request.network_key or not problem.equations or config.accuracy is None:
            config = replace(config, accuracy=None, budget=config.budget or FIXED_BUDGET)
        aims = {**self.aims(config), "model": config.model.name}
        plan = Planner(config, problem, request.survey(), aims).plan()
        require_room(plan, plan.device(config.device))
        return plan

    def solver(self, problem: Problem, plan: NetworkPlan, setup: Setup) -> Solver:
        from khcli.methods.network.solver import NetworkSolver

        referee = None if self.referee.obstacle(problem) else self.referee
        return NetworkSolver(problem, plan, setup, referee)
