"""The studies' entries in the list of methods. An inverse problem or a family has one for each
method that serves it, and takes what that method takes."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

from khcli.analysis.posedness.family import telling_members
from khcli.analysis.posedness.inverse import at_first_guesses
from khcli.analysis.survey import survey
from khcli.config.schema import Config
from khcli.engine.method import Method, Question, Request
from khcli.engine.plan import Plan, SurveyedPlan
from khcli.engine.solver import Setup, Solver
from khcli.problems.problem import Problem
from khcli.studies.forward import COARSE, ServesStudies


class Study(Method):
    """Its many solves always need an accuracy."""

    def aims(self, config: Config) -> dict[str, Any]:
        return {**super().aims(config), "accuracy": config.accuracy or COARSE}


class ModesMethod(Study):
    question = Question.MODES

    def plan(self, request: Request) -> Plan:
        return Plan(**self.aims(request.config))


class _ServedStudy(Study):
    plan_type = SurveyedPlan

    def __init__(self, server: ServesStudies) -> None:
        self.server, self.title, self.models = server, server.title, server.models
        self.name = f"{self.question.name.lower()}/{server.name}"
        self.extras = tuple({"guess"} & set(server.extras))
        self.merit = f"for {self.question.value}"

    @abstractmethod
    def one_solve(self, problem: Problem) -> Problem:
        """A typical one of the many."""

    def obstacle(self, problem: Problem) -> str | None:
        return self.server.obstacle(self.one_solve(problem))

    def plan(self, request: Request) -> SurveyedPlan:
        typical = replace(survey(self.one_solve(request.problem)), driven=True)
        return SurveyedPlan(**self.aims(request.config), survey=typical)


class InverseStudy(_ServedStudy):
    question, page = Question.INVERSE, "inverse.md"
    takes = "Constants and coefficient fields from `data`, if the method takes the equation alone."

    def one_solve(self, problem: Problem) -> Problem:
        return at_first_guesses(problem)

    def solver(self, problem: Problem, plan: SurveyedPlan, setup: Setup) -> Solver:
        from khcli.studies.inverse.solver import InverseSolver

        return InverseSolver(problem, plan, setup, self.server)


class FamilyStudy(_ServedStudy):
    question, page = Question.FAMILY, "families.md"
    takes = "All values of the `parameters`, if the method takes the problem for one of them."

    def one_solve(self, problem: Problem) -> Problem:
        return problem.member.at(telling_members(problem)[0])

    def solver(self, problem: Problem, plan: SurveyedPlan, setup: Setup) -> Solver:
        from khcli.studies.family.solver import FamilySolver

        return FamilySolver(problem, plan, setup, self.server)
