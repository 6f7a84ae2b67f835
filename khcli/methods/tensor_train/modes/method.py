"""Modes as a tensor train, as an entry in the list of methods."""

from khcli import limits
from khcli.analysis.eigenproblem import read_pencil
from khcli.analysis.operator_products import obstacle
from khcli.engine.plan import Plan
from khcli.engine.solver import Setup, Solver
from khcli.problems.problem import Problem
from khcli.studies.methods import ModesMethod


class TrainModesMethod(ModesMethod):
    name, title, page = "train_modes", "modes as a tensor train", "eigenvalues.md"
    takes = (
        "A self-adjoint problem on a box, whose coefficients are sums of products of functions of "
        f"one variable: above {limits.MESH_VARIABLES} variables, or in that many with an infinite "
        "range."
    )
    merit = "a mesh would be too large"
    models = ("tensor_train", "spectral")

    def obstacle(self, problem: Problem) -> str | None:
        """A mesh in three variables is dear across the tails on an infinite range."""
        if len(problem.variables) + problem.domain.unbounded <= limits.MESH_VARIABLES:
            return "a mesh does better in so few variables"
        return obstacle(problem, read_pencil(problem))

    def solver(self, problem: Problem, plan: Plan, setup: Setup) -> Solver:
        from khcli.methods.tensor_train.modes.solver import TrainModesSolver

        return TrainModesSolver(problem, plan, setup)
