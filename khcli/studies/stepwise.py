"""A solver whose whole state is `working_state`, which each step replaces when it is complete."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from khcli.engine.driver import MeteredSolver
from khcli.models.solution import Solution
from khcli.solving.choice import COARSE

State = dict[str, Any]


class StepwiseSolver(MeteredSolver):
    @property
    def accuracy(self) -> float:
        return self.plan.accuracy or COARSE

    def start_from(self, earlier: Solution) -> None:
        """An earlier solution is of no use to these solvers."""

    def keep(self, state: State) -> str | None:
        """Ends a step. Gives the state's reason why the run is over, if it has one."""
        self.working_state = {**state, "spent": self.meter.spent}
        return state.get("stopped")

    def adopt(self, weights: dict[str, Tensor], **changes: Any) -> None:
        """Makes the solution the model with these changes to its blueprint."""
        blueprint = replace(self.plan.blueprint, **changes)
        self.plan, self.solution = replace(self.plan, blueprint=blueprint), Solution(blueprint)
        self.solution.double().network.load_state_dict(weights)

    def record(self, state: State, loss: float, estimate: float, action: str) -> str | None:
        """`keep`, for a step that has made a new `solution`."""
        stopped = self.keep(state)
        self.log_round(self.solution, {"loss": loss}, estimate, action)
        return stopped

    def first_sizes(self, fields: int) -> tuple[Tensor, Tensor]:
        """The offset and the scale of each field, by the survey."""
        survey = self.plan.survey
        rest, scales = (
            torch.as_tensor(values, dtype=torch.float64).expand(fields).clone()
            for values in (survey.offset, survey.scale)
        )
        return rest, scales

    def residuals(self) -> dict[str, float]:
        """None: the estimate covers all the solves, and residuals would be those of one."""
        return {}

    def advice(self) -> str:
        if advice := self.advice_if_exhausted():
            return advice
        if self.accuracy >= COARSE:
            return "Ask for a lower accuracy, such as accuracy=1e-5."
        return f"It stopped because {self.stopped}; more time is unlikely to help."
