"""The one training loop: stages of steps, with a history, checkpoints and a clock."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from khcli.config import schema
from khcli.config.schema import NEWTON
from khcli.engine.observer import Observer
from khcli.engine.plan import Plan, Stage, allot
from khcli.engine.progress import Monitor, Progress
from khcli.engine.team import Team
from khcli.methods.network.planning import cost
from khcli.methods.network.training.alternating import Alternating
from khcli.methods.network.training.gauss_newton import GaussNewton
from khcli.methods.network.training.objective import Batch, Diverged, Objective
from khcli.methods.network.training.optimizers import Adam, Lbfgs, Soap, Stepper
from khcli.methods.network.training.quadrature import QuadratureObjective
from khcli.models.solution import Solution
from khcli.problems.domains.corners import find_corners
from khcli.problems.problem import Problem

CHECKPOINT_SECONDS = 20
DISPLAY_SECONDS = 0.5  # between reports of progress, at least
# A wave's error grows with the residual along its whole path. So past this many radians across the
# box, the tolerance on the residual shrinks in proportion.
SHORT_PHASE = 10

STEPPERS: dict[str, Callable[[Objective, Any, bool], Stepper]] = {
    "adam": Adam,
    "soap": Soap,
    "lbfgs": Lbfgs,
    "gauss_newton": GaussNewton,
    "alternating": Alternating,
}


def checkpoint_seconds() -> float:
    return float(os.environ.get("KHORDER_CHECKPOINT_SECONDS", CHECKPOINT_SECONDS))


def build_solution(plan: Plan) -> Solution:
    survey = plan.survey
    offset, scale = (survey.offset, survey.scale) if plan.weights == "scaled" else (0.0, 1.0)
    offset = np.add(offset, plan.shift or 0.0).tolist()
    with torch.random.fork_rng([]):
        torch.manual_seed(plan.seed)
        return Solution(plan.blueprint, offset, scale).to(getattr(torch, plan.dtype))


def build_objective(
    plan: Plan, stage: Stage, problem: Problem, solution: Solution, beta: float, team: Team
) -> Objective:
    scales = plan.survey.term_scales if plan.weights == "scaled" else [1.0] * len(problem.terms)
    counts = allot(problem.terms, stage.points, stage.boundary_points, plan.initial_share)
    kind = Objective if plan.blueprint.kind.collocated else QuadratureObjective
    corners = (
        find_corners(problem.domain) if plan.sampler.corners and plan.survey.singular else None
    )
    common = problem, solution, scales, plan.sampler, counts, beta, plan.seed, team
    return kind(*common, corners, plan.wall_fade)


def build_stepper(plan: Plan, stage: Stage, objective: Objective) -> Stepper:
    options = schema.OPTIMIZERS[stage.name](**stage.optimizer)
    stepper = STEPPERS[stage.name](objective, options, plan.weights == "annealing")
    if isinstance(stepper, GaussNewton):
        stepper.guarded = plan.accuracy is not None
        stepper.scaled = plan.scaled_damping
    return stepper


def work_done(plan: Plan, progress: Progress) -> float:
    """The seconds of all steps so far, by the cost model."""
    steps = [stage["steps"] for stage in progress.stages]
    steps.append(progress.step - sum(steps))
    return sum(n * stage.step_seconds for n, stage in zip(steps, plan.stages, strict=False))


class Watcher:
    """Sees every step, and may end the training."""

    finished: str | None = None  # why no more steps are wanted

    def after_step(
        self, stepper: Stepper, objective: Objective, batch: Batch, losses: list[float]
    ) -> float | None:
        """An estimate of the error, if it has made one now."""
        return None


@dataclass
class Trainer:
    plan: Plan
    problem: Problem
    solution: Solution
    progress: Progress
    team: Team
    observer: Observer
    monitor: Monitor
    optimizer_state: dict[str, Any] | None = None
    watcher: Watcher = field(default_factory=Watcher)

    def __post_init__(self) -> None:
        self.stepper: Stepper | None = None

    def stepper_state(self) -> dict[str, Any] | None:
        """What `optimizer_state` has to be, for another trainer to go on from here."""
        return self.stepper.state() if self.stepper else self.optimizer_state

    def train(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        """Runs the stages that are left. Returns the signal that stopped it, or 0 at the end."""
        progress = self.progress
        while len(progress.stages) < len(self.plan.stages) and not self.watcher.finished:
            stage = self.plan.stages[len(progress.stages)]
            if stopped_by := self._run_stage(stage, save, signal):
                return stopped_by
            steps, seconds = self._in_stage()
            why = "its steps were done" if steps >= stage.steps else "its share of the time was up"
            why = (self.stepper and self.stepper.stopped) or why
            progress.stages.append(
                {"optimizer": stage.name, "steps": steps, "seconds": seconds, "stopped": why}
            )
            self.stepper = self.optimizer_state = None
            if steps:
                self.observer.note(f"{stage.name} stopped after {steps:,} steps: {why}")
        return 0

    def _run_stage(self, stage: Stage, save: Callable[[], None], signal: Callable[[], int]) -> int:
        progress, allowed = self.progress, self._allowed_seconds(stage)
        if not stage.steps:
            return 0
        objective = build_objective(
            self.plan, stage, self.problem, self.solution, progress.beta, self.team
        )
        stepper = self.stepper = build_stepper(self.plan, stage, objective)
        if self.optimizer_state is not None:
            stepper.restore(self.optimizer_state)
        every, measure_every = cost.intervals(
            self.plan.blueprint, stage.steps, stage.step_seconds, self.monitor.points
        )
        interval = checkpoint_seconds()
        origin = time.perf_counter() - progress.seconds
        saved = shown = progress.seconds
        taken, seconds = self._in_stage()
        error, tolerance = None, self.plan.tolerance / max(self.plan.survey.phase / SHORT_PHASE, 1)
        while taken < stage.steps and seconds < allowed and not stepper.stopped:
            fraction = max(taken / stage.steps, seconds / allowed)
            batch, losses = stepper.step(progress.step, fraction)
            if stage.name == NEWTON and not progress.rounds and max(losses) ** 0.5 < tolerance:
                stepper.stopped = f"the residuals are under the tolerance, {self.plan.tolerance:g}"
            progress.step, progress.beta = progress.step + 1, objective.beta
            estimate = self.watcher.after_step(stepper, objective, batch, losses)
            stepper.stopped = self.watcher.finished or stepper.stopped
            before = progress.seconds
            progress.seconds, stop = self.team.largest(time.perf_counter() - origin, signal())
            taken, seconds = self._in_stage()
            last = progress.seconds - before if estimate is None else 0.0
            if seconds + last > allowed:  # one more step would overrun
                allowed = 0
            ended = taken == stage.steps or not allowed or bool(stepper.stopped)
            record = ended or taken == 1 or taken % every == 0 or estimate is not None
            if self.team.leads and (record or progress.seconds - shown > DISPLAY_SECONDS):
                row = {**self._row(stage, objective, batch, losses), "error_estimate": estimate}
                if ended or taken == 1 or taken % measure_every == 0:
                    objective.settle()
                    error = row["rel_l2"] = self.monitor.measure(self.solution, progress)
                if record:
                    progress.history.append(row)
                shown = progress.seconds
                self.observer.progress({**row, "rel_l2": error}, self._done())
            if stop and not ended:
                objective.settle()
                return int(stop)
            if progress.seconds + last - saved >= interval and not ended:
                objective.settle()
                self.require_finite()
                save()
                saved = progress.seconds
        return 0

    def _row(
        self, stage: Stage, objective: Objective, batch: Batch, losses: list[float]
    ) -> dict[str, Any]:
        return {
            "step": self.progress.step,
            "stage": stage.name,
            "seconds": self.progress.seconds,
            "loss": objective.total(batch, losses),
            "rel_l2": None,
            "beta": objective.beta,
            **{f"loss/{part.term.name}": loss for part, loss in zip(batch, losses, strict=True)},
        }

    def require_finite(self) -> None:
        if not all(parameter.isfinite().all() for parameter in self.solution.parameters()):
            raise Diverged("the weights are not finite")

    def _in_stage(self) -> tuple[int, float]:
        """The steps and seconds since the last stage ended."""
        progress = self.progress
        return (
            progress.step - sum(stage["steps"] for stage in progress.stages),
            progress.seconds - sum(stage["seconds"] for stage in progress.stages),
        )

    def _allowed_seconds(self, stage: Stage) -> float:
        """The stage's share, by its planned cost, of what the earlier ones left of `minutes`."""
        if self.plan.minutes is None or not stage.steps:
            return math.inf
        ended = self.progress.stages
        left = 60 * self.plan.minutes - sum(stage["seconds"] for stage in ended)
        planned = [later.steps * later.step_seconds for later in self.plan.stages[len(ended) :]]
        return left * planned[0] / sum(planned)

    def _done(self) -> float:
        planned = self.plan.budget if self.plan.accuracy else self.plan.seconds
        by_clock = self.progress.seconds / (60 * self.plan.minutes) if self.plan.minutes else 0.0
        return min(max(work_done(self.plan, self.progress) / planned, by_clock), 1.0)
