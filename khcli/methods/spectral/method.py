"""The spectral method's entries in the list of methods: for an equation, and for modes."""

from khcli import limits
from khcli.analysis.survey import Survey
from khcli.config.schema import SPECTRAL
from khcli.engine.estimate import Estimate
from khcli.engine.meter import Meter
from khcli.engine.method import Referee, Request
from khcli.engine.plan import Plan, SurveyedPlan
from khcli.engine.solver import Setup, Solver
from khcli.models.solution import Solution
from khcli.problems.problem import Problem
from khcli.studies.forward import Forward, ServesStudies
from khcli.studies.methods import ModesMethod

TOO_MANY = f"there are more than {limits.MESH_VARIABLES} variables"


class SpectralMethod(Referee, ServesStudies):
    name, title, page = SPECTRAL.name, "spectral elements", "spectral.md"
    takes = (
        f"Any equation, system or fit of a formula in up to {limits.MESH_VARIABLES} variables, "
        "time among them, on finite ranges or with a limit at an infinite end, and without `data`. "
        "It takes a `guess`, and integrals in an equation."
    )
    merit = f"the more accurate in up to {limits.MESH_VARIABLES} variables"
    models = (SPECTRAL.name,)
    plan_type = SurveyedPlan
    extras = ("guess", "integrals", "limits")

    def obstacle(self, problem: Problem) -> str | None:
        if problem.domain.unbounded and not problem.limits:
            return "a range is infinite"
        if len(problem.variables) > limits.MESH_VARIABLES:
            return TOO_MANY
        return None if problem.data is None else "it would fit the noise in `data`"

    def plan(self, request: Request) -> SurveyedPlan:
        return SurveyedPlan(**self.aims(request.config), survey=request.survey())

    def solver(self, problem: Problem, plan: SurveyedPlan, setup: Setup) -> Solver:
        if problem.limits:
            from khcli.methods.spectral.far_ends import FarSolver

            return FarSolver(problem, plan, setup)
        from khcli.methods.spectral.solver import SpectralSolver

        return SpectralSolver(problem, plan, setup)

    def judge(
        self, problem: Problem, solution: Solution, survey: Survey, meter: Meter
    ) -> Estimate | None:
        from khcli.methods.spectral.comparison import compare

        return compare(problem, solution, survey, meter)

    def forward(self, problem: Problem, meter: Meter) -> Forward:
        from khcli.methods.spectral.repeated.forward import SpectralForward

        return SpectralForward(problem, meter)


class MeshModesMethod(ModesMethod):
    name, title, page = "mesh_modes", "modes on a mesh", "eigenvalues.md"
    takes = f"A self-adjoint problem in up to {limits.MESH_VARIABLES} variables, on any domain."
    merit = "it takes any domain"
    models = (SPECTRAL.name,)

    def obstacle(self, problem: Problem) -> str | None:
        return TOO_MANY if len(problem.variables) > limits.MESH_VARIABLES else None

    def solver(self, problem: Problem, plan: Plan, setup: Setup) -> Solver:
        from khcli.methods.spectral.modes.solver import MeshModesSolver

        return MeshModesSolver(problem, plan, setup)
