"""A run of the spectral method: a step is a round."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from khcli.models.solution import Solution
from khcli.planning.choice import LEAST_SQUARES
from khcli.solving.estimate import Estimate
from khcli.solving.solver import Solver
from khcli.solving.spectral import stored
from khcli.solving.spectral.comparison import as_guess, new_loop
from khcli.solving.spectral.loop import MET, Loop
from khcli.solving.spectral.meter import BUDGET_SPENT, Exhausted, Meter
from khcli.solving.spectral.rounds import Round
from khcli.solving.spectral.window import evaluator
from khcli.training.loop import checkpoint_seconds
from khcli.training.objective import Diverged

FIRST_ROUND = 100.0  # the work that it may take beyond the budget, so that there is a result
LARGEST = 2.0  # of estimates: beyond it, they all just say that nothing is right
TIME_IS_UP = "the time is up"
FIRST_ONLY = "accuracy=null keeps the first mesh"


class _Signalled(Exception):
    """A signal has come in the middle of a round, which a resumed run begins again."""


class SpectralSolver(Solver):
    @cached_property
    def loop(self) -> Loop:
        if self.working_state:
            return stored.unpack(self.problem, self.working_state, Meter())
        return new_loop(self.problem, self.plan.survey, Meter(), None)

    def start_from(self, earlier: Solution) -> None:
        """Any model will do. It matters only to a nonlinear problem."""
        self.loop.start = as_guess(earlier)

    def advance(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        progress, loop, plan = self.progress, self.loop, self.plan
        origin, saved = time.perf_counter() - progress.seconds, progress.seconds
        allowed = 60 * plan.minutes if plan.minutes else math.inf

        def poll() -> None:
            if signal():
                raise _Signalled
            if loop.best and time.perf_counter() - origin > allowed:
                raise Exhausted(TIME_IS_UP)

        loop.meter.poll, loop.meter.limit = poll, plan.budget
        while not progress.stages:
            loop.meter.overdraft = 0.0 if loop.best else FIRST_ROUND
            try:
                stopped = self._round()
            except _Signalled:
                return signal()
            progress.seconds = time.perf_counter() - origin
            if stopped:
                stage = {"steps": progress.step, "seconds": progress.seconds, "stopped": stopped}
                progress.stages.append({"optimizer": LEAST_SQUARES, **stage})
                self.setup.observer.note(f"stopped after {progress.step} rounds: {stopped}")
            else:
                self._record()
            if not stopped and progress.seconds - saved >= checkpoint_seconds():
                save()
                saved = progress.seconds
        return 0

    def _round(self) -> str | None:
        """Solves one more round; or says why it does not."""
        loop, accuracy = self.loop, self.plan.accuracy
        if stopped := loop.done(accuracy or math.inf):
            return stopped if accuracy else FIRST_ONLY
        try:
            loop.step(accuracy or math.inf)
        except (Exhausted, FloatingPointError) as error:
            if loop.best:
                return str(error)
            raise Diverged(f"the first mesh could not be solved: {error}") from None
        return None

    def _record(self) -> None:
        loop, progress = self.loop, self.progress
        assert loop.last and loop.best
        self.working_state = stored.pack(loop)
        if loop.best is loop.last:
            blueprint, self.solution = stored.as_model(self.plan.blueprint, loop.best)
            self.plan = replace(self.plan, blueprint=blueprint)
        progress.step += 1
        estimate = loop.trail[-1] * float((loop.last.scales / loop.last.norms).max())
        latest = (
            stored.as_model(self.plan.blueprint, loop.last)[1]
            if loop.best is not loop.last
            else self.solution
        )
        losses: dict[str, float] = defaultdict(float)
        for window in loop.last.windows:
            for name, loss in window.losses.items():
                losses[name] += loss
        row = {
            "step": progress.step,
            "stage": LEAST_SQUARES,
            "seconds": progress.seconds,
            "loss": sum(float(window.residuals.square().sum()) for window in loop.last.windows),
            "rel_l2": self.setup.monitor.measure(latest, progress),
            "error_estimate": estimate,
            **{f"loss/{name}": loss for name, loss in losses.items()},
        }
        progress.history.append(row)
        size = len(loop.last.solution.coefficients)
        progress.add_round(size, estimate, _in_words(loop.last))
        self.setup.observer.progress(row, min(loop.meter.spent / self.plan.budget, 1.0))

    def describe_plan(self) -> str:
        return "least squares on a mesh that refines itself"

    def estimate(self) -> Estimate | str:
        best, errors = self.loop.best, self.loop.errors
        if not best or errors is None:
            return "no mesh has been solved"

        def at(x: Tensor) -> Tensor:
            error = evaluator(self.problem.domain, best.error)(x.double(), [(0,) * x.shape[1]])
            return error[:, 0].abs().T.squeeze(1)

        relative = (errors / best.norms).clamp(max=LARGEST).tolist()
        method = "solving again at lower degrees"
        return Estimate(
            max(relative), min(self.loop.estimate, LARGEST), relative, method, at, 10**6
        )

    def advice(self) -> str:
        stopped, best = (
            self.progress.stages[-1]["stopped"] if self.progress.stages else "",
            self.loop.best,
        )
        if best and max(window.unfinished for window in best.windows) > self.loop.estimate / 3:
            return (
                "Newton's method did not settle: check that the problem has a solution, and only "
                "one, or try model=khorder."
            )
        if stopped in (MET, FIRST_ONLY):
            return "Ask for a lower accuracy, such as accuracy=1e-5."
        if stopped == TIME_IS_UP:
            return f"The time was up: try minutes={4 * (self.plan.minutes or 0):g}."
        if stopped == BUDGET_SPENT:
            return f"The budget was spent: try budget={max(4 * self.plan.budget, 240):g}."
        return (
            f"More time will not help, since {stopped}. The picture shows where the error lies: "
            "look there for a shock, a blow-up or conditions that contradict each other."
        )


def _in_words(solved: Round) -> str:
    cells, windows = solved.solution.cells, len(solved.windows)
    degree = int(torch.tensor([cell.degrees for cell in cells]).max())
    text = f"{len(cells):,} cell{'s' * (len(cells) > 1)}, degree ≤ {degree}"
    return text + f", {windows:,} windows" * (windows > 1)
