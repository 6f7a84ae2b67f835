"""What a method's solver offers: one more step, and an estimate. The driver does the rest."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import torch

from khcli.analysis.survey import Survey
from khcli.config.schema import Config
from khcli.engine.estimate import Estimate
from khcli.engine.meter import Meter
from khcli.engine.observer import Observer
from khcli.engine.plan import BUDGET, Plan, SurveyedPlan
from khcli.engine.progress import Monitor, Progress
from khcli.engine.stopping import Ending, Stop
from khcli.engine.team import Team
from khcli.engine.trail import MARGIN, Candidate, Patience, Trail
from khcli.models.solution import Solution
from khcli.problems.problem import Problem

LONGER = 4  # times the work, that a run which was cut short is advised to get

State = dict[str, Any]
"""Tensors and plain values, which a checkpoint can hold."""
OwnPlan = TypeVar("OwnPlan", bound=Plan)


@dataclass(frozen=True)
class Setup:
    """Where a solver works, and who looks on. None of it is stored."""

    device: torch.device = torch.device("cpu")
    team: Team = field(default_factory=Team)
    observer: Observer = field(default_factory=Observer)
    monitor: Monitor = field(default_factory=Monitor)


class Solver(ABC, Generic[OwnPlan]):
    """One method on one problem. The driver sets these, and a solver reads them:

    solution: the best so far; `blank` until there is one
    trail:    the errors of the rounds
    meter:    to count work on. It raises when the run has to stop, in the middle of a step too
    ending:   why the run has ended, once it has

    `working_state` is the solver's own. A step replaces it only when it is complete, so that a run
    which is resumed from it takes the same steps as an unbroken one.
    """

    optimizer: ClassVar[str]  # what a step is called, in the history and in result.json
    margin: ClassVar[float] = MARGIN
    fresh_points: ClassVar[int] = 4000  # for each term's residual, in the closing assessment
    likely_causes: ClassVar[str] = ""  # of a run that diverges
    trains_in_place: ClassVar[bool] = False  # `solution` is the one in training, until the end
    ends_its_steps: ClassVar[bool] = False  # it asks for `limit_reached`, and is never broken off

    solution: Solution

    def __init__(self, problem: Problem, plan: OwnPlan, setup: Setup) -> None:
        self.problem, self.plan, self.setup = problem, plan, setup
        self.progress, self.trail, self.meter = Progress(), Trail(), Meter(plan.budget)
        self.working_state: State = {}
        self.ending: Ending | None = None
        self._origin = 0.0

    # Solving.

    @abstractmethod
    def blank(self) -> Solution:
        """What stands for the solution before the first step."""

    def start_from(self, earlier: Solution) -> None:
        """Before the first step. By default an earlier solution is of no use."""

    @abstractmethod
    def step(self) -> Candidate | None:
        """Does some work, and tells of the solution that it has arrived at, if of any.

        It may raise Stopped, or FloatingPointError if the solve has failed.
        """

    @abstractmethod
    def keep(self) -> Solution:
        """The last step's solution, which is the best so far. Notes what `estimate` needs of it."""

    @property
    def aim(self) -> float:
        """The error at which the driver stops the run."""
        accuracy = self.plan.accuracy
        return accuracy / self.margin / self.trail.stricter if accuracy else -math.inf

    @property
    def patience(self) -> Patience | None:
        """When the driver takes the rounds to have stalled; by default never."""
        return None

    def goes_on_despite(self, ending: Ending) -> bool:
        """A last look when a round would end the run, which may find a reason for another."""
        return False

    def finish(self) -> None:
        """When the run has ended, and `solution` is the best."""
        progress = self.progress
        stage = {"steps": progress.step, "seconds": progress.seconds, "stopped": str(self.ending)}
        progress.stages.append({"optimizer": self.optimizer, **stage})

    def state(self) -> State:
        """What `working_state` has to be, for another solver to go on from here."""
        return self.working_state

    # Judging.

    @abstractmethod
    def estimate(self) -> Estimate | str:
        """The error of `solution`, judged without the answer; or why it cannot be."""

    def twin(self) -> Solution | None:
        """`solution` with its estimated error added, if the method knows that error's shape."""
        return None

    def meets_accuracy(self, estimate: Estimate) -> bool:
        return estimate.error <= (self.plan.accuracy or 0.0)

    def advice(self) -> str:
        """A sentence on what would help, for a run that has ended with a large error."""
        plan, stop = self.plan, self.ending and self.ending.stop
        longer = LONGER * (plan.budget + plan.spent_before)  # `minutes` set the budget too
        if stop is Stop.TIME:
            return f"The time was up: try minutes={longer / 60:g}."
        if stop is Stop.BUDGET:
            return f"The budget was spent: try budget={max(longer, BUDGET):g}."
        if stop in (Stop.MET, Stop.SETTLED, Stop.PLANNED):
            return f"Ask for a lower accuracy, such as accuracy={min(self._asked / 100, 1e-5):g}."
        return (
            f"More time will not help, since {self.ending or Stop.DIVERGED.value}. The picture "
            "shows where the error lies: look there for a shock, a blow-up or conditions that "
            "contradict each other."
        )

    @property
    def _asked(self) -> float:
        return self.plan.accuracy or math.inf

    @property
    def survey(self) -> Survey | None:
        return self.plan.survey if isinstance(self.plan, SurveyedPlan) else None

    @property
    def term_scales(self) -> list[float]:
        """What each term's residual would be, were the solution wrong by its whole size."""
        return self.survey.term_scales if self.survey else [1.0] * len(self.problem.terms)

    def residuals(self) -> dict[str, float] | None:
        """Each term's relative residual, if uniform points in the domain cannot measure it."""
        return None

    def warnings(self) -> list[str]:
        """Reasons for doubt that this kind of solver has, beside the estimate."""
        return []

    # Telling of the run.

    @abstractmethod
    def describe_plan(self) -> str:
        """For the summary before the run."""

    def describe_model(self, config: Config) -> list[tuple[str, str]]:
        """The summary's lines on the model: the first is labelled `model`."""
        return [("model", self.plan.model)]

    @property
    def planned_steps(self) -> int | None:
        """Their number, if it is known in advance."""
        return None

    def resolved_keys(self) -> dict[str, Any]:
        """The values that automatic keys have been given for the whole run, for config.yaml."""
        return {}

    def facts(self) -> dict[str, Any]:
        """What every result.json says of how the steps were taken."""
        how = {"optimizer": self.optimizer, "sampler": "gauss", "kernels": None}
        return {**how, "points": 0, "boundary_points": 0}

    def findings(self) -> dict[str, Any]:
        """What it adds to result.json when it has ended."""
        return {}

    def arrays(self) -> dict[str, Any]:
        """What it adds to solution.npz."""
        return {}

    # For a solver's own use.

    def log(
        self, solution: Solution, losses: dict[str, float], estimate: float | None, steps: int = 1
    ) -> None:
        """Counts steps, and adds a row to the history. `losses` are its columns."""
        progress = self.progress
        progress.step += steps
        row = {
            "step": progress.step,
            "stage": self.optimizer,
            "seconds": self.read_clock(),
            **losses,
            "rel_l2": self.setup.monitor.measure(solution, progress),
            "error_estimate": estimate,
        }
        progress.history.append(row)
        planned = self.planned_steps
        done = progress.step / planned if planned else self.meter.spent / self.plan.budget
        self.setup.observer.progress(row, min(done, 1.0))

    def start_clock(self) -> None:
        self._origin = time.perf_counter() - self.progress.seconds

    def read_clock(self) -> float:
        """Brings `progress.seconds` up to date, alike in all processes."""
        (self.progress.seconds,) = self.setup.team.largest(time.perf_counter() - self._origin)
        return self.progress.seconds

    def is_late(self) -> bool:
        return bool(self.plan.minutes and self.read_clock() > 60 * self.plan.minutes)

    def limit_reached(self) -> Ending | None:
        if self.is_late():
            return Ending(Stop.TIME)
        return Ending(Stop.BUDGET) if self.meter.spent > self.meter.limit else None
