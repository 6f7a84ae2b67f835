"""Solving as a function in memory. A run folder wraps the same solvers with checkpoints."""

from typing import Any

from khcli.engine.plan import Plan
from khcli.engine.progress import Progress
from khcli.engine.solver import Setup, Solver
from khcli.methods.narrow.solver import NarrowSolver
from khcli.methods.network.solver import NetworkSolver
from khcli.methods.network.training.loop import build_solution
from khcli.methods.spectral.solver import SpectralSolver
from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.studies.family.solver import FamilySolver
from khcli.studies.inverse.solver import InverseSolver
from khcli.studies.modes.mesh_solver import MeshModesSolver
from khcli.studies.modes.train_solver import TrainModesSolver
from khcli.studies.plans import FAMILY, INVERSE, MESH_MODES, TRAIN_MODES

SOLVERS: dict[str, type[Solver]] = {
    "network": NetworkSolver,
    "spectral": SpectralSolver,
    "narrow": NarrowSolver,
    INVERSE: InverseSolver,
    FAMILY: FamilySolver,
    MESH_MODES: MeshModesSolver,
    TRAIN_MODES: TrainModesSolver,
}
"""By `Plan.method`."""


def solve(
    problem: Problem, plan: Plan, start: Solution | None = None, setup: Setup | None = None
) -> Solver:
    """Carries out the plan, from an earlier solution if one is given, which stays as it is."""
    solver = begin(problem, plan, setup or Setup(), start)
    solver.advance(save=lambda: None, signal=lambda: 0)
    return solver


def begin(problem: Problem, plan: Plan, setup: Setup, start: Solution | None = None) -> Solver:
    """A solver that has taken no step yet."""
    solution = build_solution(plan).to(setup.device)
    solver = SOLVERS[plan.method](problem, plan, solution, Progress(plan.beta), setup)
    if start is not None:
        solver.start_from(start)
    return solver


def restore(problem: Problem, state: dict[str, Any], setup: Setup) -> Solver:
    """The solver whose `state()` this is."""
    plan, progress = Plan.from_dict(state["plan"]), Progress(**state["progress"])
    solution = stored_solution(state).to(setup.device)
    return SOLVERS[plan.method](problem, plan, solution, progress, setup, state["optimizer"])


def stored_solution(state: dict[str, Any]) -> Solution:
    solution = build_solution(Plan.from_dict(state["plan"]))
    solution.to(next(iter(state["model"].values())).dtype).load_state_dict(state["model"])
    return solution
