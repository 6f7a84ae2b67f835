"""What every way of solving offers to `solve` and to the run folder."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import torch

from khcli.engine.estimate import Estimate
from khcli.engine.observer import Observer
from khcli.engine.plan import Plan
from khcli.engine.progress import Monitor, Progress
from khcli.engine.team import Team
from khcli.models.solution import Solution
from khcli.problems.problem import Problem


@dataclass(frozen=True)
class Setup:
    """Where a solver works, and who looks on. None of it is stored."""

    device: torch.device = torch.device("cpu")
    team: Team = field(default_factory=Team)
    observer: Observer = field(default_factory=Observer)
    monitor: Monitor = field(default_factory=Monitor)


@dataclass
class Solver(ABC):
    """A run in memory. `plan` always describes `solution`: a refinement replaces both."""

    problem: Problem
    plan: Plan
    solution: Solution
    progress: Progress
    setup: Setup
    working_state: dict[str, Any] | None = None  # whatever else it needs to go on exactly

    @abstractmethod
    def advance(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        """Goes on to the end, and calls `save` now and then, when `state` is consistent.

        Returns the signal that stopped it early, or 0. Raises Diverged.
        """

    def start_from(self, earlier: Solution) -> None:
        """Before the first step. By default the two models must have the same shape."""
        self.solution.load_state_dict(earlier.state_dict())

    @abstractmethod
    def describe_plan(self) -> str:
        """For the summary before the run."""

    @abstractmethod
    def estimate(self) -> Estimate | str:
        """The error of `solution`, judged without the answer; or why it cannot be."""

    @abstractmethod
    def advice(self) -> str:
        """A sentence on what would help, for a run that has ended with a large error."""

    def residuals(self) -> dict[str, float] | None:
        """Each term's relative residual, if uniform points in the domain cannot measure it."""
        return None

    def warnings(self) -> list[str]:
        """Reasons for doubt that this kind of solver has, beside the estimate."""
        return []

    def findings(self) -> dict[str, Any]:
        """What it adds to result.json when it has ended."""
        return {}

    def arrays(self) -> dict[str, Any]:
        """What it adds to solution.npz."""
        return {}

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, from which `solve.restore` makes an equal solver."""
        return {
            "plan": asdict(self.plan),
            "model": self.solution.state_dict(),
            "optimizer": self.working_state,
            "progress": vars(self.progress),
            "threads": torch.get_num_threads(),
        }
