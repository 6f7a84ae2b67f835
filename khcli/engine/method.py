"""What a method says of itself: which problems it takes, its plan for one, and its solver.

`auto`, the refusals, `khorder check` and docs/which-method.md are all made from these answers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

from khcli.analysis.survey import Survey
from khcli.config.schema import AUTO, COUNTS, Config, changed
from khcli.engine.estimate import Estimate
from khcli.engine.meter import Meter
from khcli.engine.plan import BUDGET, Plan
from khcli.engine.solver import Setup, Solver
from khcli.models.solution import Solution
from khcli.problems.problem import Problem

TRAINING_KEYS = (
    *("optimizer", "sampler", "then", "steps", "weights", "beta", "boundary_loss"),
    *("activate_inner", "tanh_gain", "input_std"),
)
EXTRAS = {
    "guess": "it cannot start from a `guess`",
    "integrals": "an equation holds an integral",
    "limits": "a condition gives a limit at an infinite end",
}
"""What a problem may have beside its terms, by attribute; and the reason for not taking it."""


class Question(Enum):
    """What a problem file asks for."""

    SOLUTION = "an equation or a fit"
    INVERSE = "an inverse problem"
    FAMILY = "a family"
    MODES = "an eigenvalue problem"

    @staticmethod
    def of(problem: Problem) -> "Question":
        if problem.is_inverse:
            return Question.INVERSE
        if problem.parameters:
            return Question.FAMILY
        return Question.MODES if problem.eigenvalue else Question.SOLUTION


def network_key(config: Config, problem: Problem, settings: bool = True) -> str | None:
    """The first thing that the user has fixed about a network or its training, if any."""
    if config.recipe == "paper":
        return "recipe=paper"
    for key in (*COUNTS, "activation"):
        value = getattr(config, key)
        if value is None and settings and problem.settings.get(key, AUTO) != AUTO:
            return f"the problem's setting of {key}"
        if value not in (None, AUTO):
            return f"{key}={value}"
    return next((f"the key {key}" for key in changed(config, TRAINING_KEYS)), None)


@dataclass(frozen=True)
class Request:
    """Call `survey` only if the plan needs it: in very many variables it is slow."""

    config: Config
    problem: Problem
    survey: Callable[[], Survey]
    processes: int = 1

    @property
    def network_key(self) -> str | None:
        return network_key(self.config, self.problem)

    @property
    def unfit_for_one_cpu(self) -> str | None:
        """The objection of a method that runs in one process, on the CPU."""
        if self.processes > 1:
            return "it runs in one process"
        return None if self.config.device in (AUTO, "cpu") else "it runs on the CPU"


class Method(ABC):
    name: str  # in checkpoints and in result.json
    title: str  # in sentences
    page: str  # of the manual
    takes: str  # which problems, in a sentence for the manual
    merit: str  # why `auto` takes it, if it is the first of the list that can
    models: tuple[str, ...]  # the values of `model` that ask for it, its own first
    takes_other_models = False  # also any that no method lists, such as a plug-in
    question = Question.SOLUTION
    plan_type: type[Plan] = Plan
    extras: tuple[str, ...] = ()  # those of EXTRAS that it honours

    def refusal(self, problem: Problem) -> str | None:
        """Its `obstacle`; or else something in the problem that it would ignore."""
        unheeded = (
            text for key, text in EXTRAS.items() if getattr(problem, key) and key not in self.extras
        )
        return self.obstacle(problem) or next(unheeded, None)

    @abstractmethod
    def obstacle(self, problem: Problem) -> str | None:
        """Why it cannot take this problem, if it cannot: a clause that can follow "as"."""

    def objection(self, request: Request) -> str | None:
        """The same for the keys and the machine. By default it sizes itself, on one CPU.

        A model that is named wins over the problem's own `settings`, as any key does.
        """
        config = request.config
        key = network_key(config, request.problem, settings=config.model.name == AUTO)
        return request.unfit_for_one_cpu or (key and f"{key} asks for a network")

    @abstractmethod
    def plan(self, request: Request) -> Plan:
        """It may raise InputError, for keys that do not go together."""

    @abstractmethod
    def solver(self, problem: Problem, plan: Any, setup: Setup) -> Solver:
        """Import the solver here, so that a run loads no method but its own."""

    def aims(self, config: Config) -> dict[str, Any]:
        """The entries that every plan has."""
        return {
            "method": self.name,
            "model": self.models[0],
            "seed": config.seed,
            "accuracy": config.accuracy,
            "budget": 60 * config.minutes if config.minutes else config.budget or BUDGET,
            "minutes": config.minutes,
        }


class Referee(Method):
    """A method that can also measure another one's solution, by a better one of its own."""

    @abstractmethod
    def judge(
        self, problem: Problem, solution: Solution, survey: Survey, meter: Meter
    ) -> Estimate | None:
        """None if `meter` allows no solution that is clearly the better one."""
