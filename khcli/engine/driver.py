"""A solver that goes in rounds on a meter, which also lets a signal or the clock stop one."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

from khcli.engine.meter import BUDGET_SPENT, Exhausted, Meter
from khcli.engine.solver import Solver
from khcli.methods.network.training.loop import checkpoint_seconds
from khcli.methods.network.training.objective import Diverged
from khcli.models.solution import Solution
from khcli.solving.choice import REFINING_BUDGET

FIRST_ROUND = 100.0  # the work that it may take beyond the budget, so that there is a result
TIME_IS_UP = "the time is up"


class _Signalled(Exception):
    """A signal has come in the middle of a step, which a resumed run begins again."""


class MeteredSolver(Solver):
    """`working_state` changes only when a step is complete, and has the meter's `spent`."""

    @abstractmethod
    def step(self) -> str | None:
        """Does some work. Says why the run is over, or may raise Exhausted."""

    @cached_property
    def meter(self) -> Meter:
        return Meter(self.plan.budget, (self.working_state or {}).get("spent", 0.0))

    @property
    def stopped(self) -> str:
        return self.progress.stages[-1]["stopped"] if self.progress.stages else ""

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

    def log_round(
        self, solution: Solution, losses: dict[str, float], estimate: float, action: str
    ) -> None:
        """`losses` are the history's columns, and `action` says what the round did."""
        progress = self.progress
        progress.step, progress.seconds = progress.step + 1, time.perf_counter() - self._origin
        row = {
            "step": progress.step,
            "stage": self.plan.stages[0].name,
            "seconds": progress.seconds,
            **losses,
            "rel_l2": self.setup.monitor.measure(solution, progress),
            "error_estimate": estimate,
        }
        progress.history.append(row)
        progress.add_round(solution.network.blueprint.size, estimate, action)
        self.setup.observer.progress(row, min(self.meter.spent / self.plan.budget, 1.0))

    def advice_if_exhausted(self) -> str | None:
        if self.stopped == TIME_IS_UP:
            return f"The time was up: try minutes={4 * (self.plan.minutes or 0):g}."
        if self.stopped == BUDGET_SPENT:
            return (
                f"The budget was spent: try budget={max(4 * self.plan.budget, REFINING_BUDGET):g}."
            )
        return None
