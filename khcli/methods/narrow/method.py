"""khorder's narrow form, as an entry in the list of methods."""

from khcli import limits
from khcli.analysis.posedness.whole_space import MANY_VARIABLES, obstacle
from khcli.config.schema import AUTO, COUNTS, KHORDER, NEWTON, changed
from khcli.engine.method import TRAINING_KEYS, Method, Request
from khcli.engine.solver import Setup, Solver
from khcli.errors import InputError
from khcli.methods.narrow.plan import NarrowPlan
from khcli.problems.problem import Problem

MOST = {"p": 256, "inner_outputs": 16, "gw": 64, "gd": 4, "points": 10**5, "boundary_points": 10**5}
"""The sizes that a user may fix, and how large each may be."""


class NarrowMethod(Method):
    name, title, page = "narrow", "the narrow form", "whole-space.md"
    takes = (
        "One real equation of second order, steady or of first order in time, with an infinite "
        f"range or above {MANY_VARIABLES} variables. Holes must be balls, and there is no `data`, "
        "`periodic` or `regions`."
    )
    merit = "it follows the equation's own paths"
    models = (KHORDER.name,)
    plan_type = NarrowPlan

    def obstacle(self, problem: Problem) -> str | None:
        if not problem.domain.unbounded and len(problem.domain.spatial) <= MANY_VARIABLES:
            return f"the ranges are finite, in up to {MANY_VARIABLES} variables"
        return obstacle(problem)

    def objection(self, request: Request) -> str | None:
        """Where a full network can run, the keys of a network ask for that."""
        domain = request.problem.domain
        if domain.unbounded or len(domain.spatial) > limits.NETWORK_DIMENSION:
            return request.unfit_for_one_cpu
        if request.config.model.name != AUTO:
            return "model=khorder asks for the full network"
        return super().objection(request)

    def plan(self, request: Request) -> NarrowPlan:
        config = request.config
        return NarrowPlan(**self.aims(config), sizes=_fixed_sizes(request), steps=config.steps)

    def solver(self, problem: Problem, plan: NarrowPlan, setup: Setup) -> Solver:
        from khcli.methods.narrow.solver import NarrowSolver

        return NarrowSolver(problem, plan, setup)


def _fixed_sizes(request: Request) -> dict[str, int]:
    """Those that the user names. Refuses whatever else is named, and cannot be honoured."""
    config, problem = request.config, request.problem
    cause = "an infinite range" if problem.domain.unbounded else "so many variables"
    start = f"a problem with {cause} is solved by khorder's narrow form"
    if config.recipe == "paper":
        raise InputError(f"recipe=paper cannot run: {start}; use fast or precise")
    named = {key: getattr(config, key) or problem.settings.get(key) for key in COUNTS}
    fixed = {key: value for key, value in named.items() if isinstance(value, int)}
    keys = [key for key in (*TRAINING_KEYS, "spectrum") if key not in ("optimizer", "steps")]
    keys += ["optimizer"] * (config.optimizer.name != NEWTON)
    refused = [key for key in fixed if key not in MOST]
    refused += changed(config, keys)
    if (config.activation or problem.settings.get("activation", AUTO)) not in (AUTO, "tanh"):
        refused.append("activation")
    if refused:
        key = refused[0]
        remedy = f"add {key}=auto, or recipe=precise" if key in problem.settings else "leave it out"
        raise InputError(
            f"{start}, which has no use for {key}: {remedy}. It takes steps, {', '.join(MOST)}"
        )
    for key, value in fixed.items():
        if value > MOST[key]:
            raise InputError(f"{start}, which takes {key} up to {MOST[key]:,}, not {value:,}")
    return fixed
