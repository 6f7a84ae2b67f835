"""A solver whose whole state is `working_state`, which each step replaces when it is complete."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from khcli.models.solution import Solution
from khcli.planning.choice import COARSE
from khcli.solving.solver import Solver
from khcli.solving.spectral.meter import BUDGET_SPENT, Exhausted, Meter
from khcli.solving.spectral.solver import FIRST_ROUND, TIME_IS_UP
from khcli.training.loop import checkpoint_seconds
from khcli.training.objective import Diverged

State = dict[str, Any]


class _Signalled(Exception):
    """A signal has come in the middle of a step, which a resumed run begins again."""


class StepwiseSolver(Solver):
    @abstractmethod
    def step(self) -> str | None:
        """Does some work and calls `keep`. Says why the run is over, or may raise Exhausted."""

    @cached_property
    def meter(self) -> Meter:
        return Meter(self.plan.budget, (self.working_state or {}).get("spent", 0.0))

    @property
    def accuracy(self) -> float:
        return self.plan.accuracy or COARSE

    @property
    def stopped(self) -> str:
        return self.progress.stages[-1]["stopped"] if self.progress.stages else ""

    def start_from(self, earlier: Solution) -> None:
        """An earlier solution is of no use to these solvers."""

    def advance(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        progress, plan = self.progress, self.plan
        self._origin, saved = time.perf_counter() - progress.seconds, progress.seconds
        allowed = 60 * plan.minutes if plan.minutes else math.inf

        def poll() -> None:
            if signal():
                raise _Signalled
            if progress.step and time.perf_counter() - self._origin > allowed:
                raise Exhausted(TIME_IS_UP)

        self.meter.poll = poll
        while not progress.stages:
            self.meter.overdraft = 0.0 if progress.step else FIRST_ROUND
            try:
                stopped = self.step()
            except _Signalled:
                return signal()
            except (Exhausted, FloatingPointError) as error:
                if not progress.step:
                    raise Diverged(f"the first solve failed: {error}") from None
                stopped = str(error)
            progress.seconds = time.perf_counter() - self._origin
            if stopped:
                stage = {"steps": progress.step, "seconds": progress.seconds, "stopped": stopped}
                progress.stages.append({"optimizer": plan.stages[0].name, **stage})
                self.setup.observer.note(f"stopped after {progress.step} rounds: {stopped}")
            elif progress.seconds - saved >= checkpoint_seconds():
                save()
                saved = progress.seconds
        return 0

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
        progress = self.progress
        stopped = self.keep(state)
        progress.step, progress.seconds = progress.step + 1, time.perf_counter() - self._origin
        row = {
            "step": progress.step,
            "stage": self.plan.stages[0].name,
            "seconds": progress.seconds,
            "loss": loss,
            "rel_l2": self.setup.monitor.measure(self.solution, progress),
            "error_estimate": estimate,
        }
        progress.history.append(row)
        progress.add_round(self.plan.blueprint.size, estimate, action)
        self.setup.observer.progress(row, min(self.meter.spent / self.plan.budget, 1.0))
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
        if self.stopped == TIME_IS_UP:
            return f"The time was up: try minutes={4 * (self.plan.minutes or 0):g}."
        if self.stopped == BUDGET_SPENT:
            return f"The budget was spent: try budget={max(4 * self.plan.budget, 240):g}."
        if self.accuracy >= COARSE:
            return "Ask for a lower accuracy, such as accuracy=1e-5."
        return f"It stopped because {self.stopped}; more time is unlikely to help."
