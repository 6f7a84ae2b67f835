"""The tensor train, as an entry in the list of methods."""

from khcli.analysis.weak_form import NoWeakForm, weak_form
from khcli.engine.method import Method, Request
from khcli.engine.plan import SurveyedPlan
from khcli.engine.solver import Setup, Solver
from khcli.problems.problem import Problem


class TrainMethod(Method):
    name, title, page = "tensor_train", "a tensor train", "tensor-train.md"
    takes = (
        "An equation, a system or a fit of a formula on a box, in any number of variables, up to "
        "second order in space and without `data`. Regions must be boxes."
    )
    merit = "the most accurate on a box in many variables"
    models = ("tensor_train",)
    plan_type = SurveyedPlan

    def obstacle(self, problem: Problem) -> str | None:
        try:
            weak_form(problem)
        except NoWeakForm as error:
            return str(error)
        return None

    def plan(self, request: Request) -> SurveyedPlan:
        return SurveyedPlan(**self.aims(request.config), survey=request.survey())

    def solver(self, problem: Problem, plan: SurveyedPlan, setup: Setup) -> Solver:
        from khcli.methods.tensor_train.solver import TrainSolver

        return TrainSolver(problem, plan, setup)
