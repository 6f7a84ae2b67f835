"""Training a network: stages of steps, each with its optimizer, and their history."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from khcli.config import schema
from khcli.config.schema import NEWTON
from khcli.engine.progress import Progress
from khcli.engine.solver import Solver
from khcli.engine.stopping import Diverged
from khcli.engine.team import Team
from khcli.methods.network.planning import cost
from khcli.methods.network.planning.plan import NetworkPlan, Stage, allot
from khcli.methods.network.training.alternating import Alternating
from khcli.methods.network.training.gauss_newton import GaussNewton
from khcli.methods.network.training.objective import Batch, Objective
from khcli.methods.network.training.optimizers import Adam, Lbfgs, Soap, Stepper
from khcli.methods.network.training.quadrature import QuadratureObjective
from khcli.models.solution import Solution
from khcli.problems.domains.corners import find_corners
from khcli.problems.problem import Problem
from khcli.text import counted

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


def build_solution(plan: NetworkPlan) -> Solution:
    survey = plan.survey
    offset, scale = (survey.offset, survey.scale) if plan.weights == "scaled" else (0.0, 1.0)
    with torch.random.fork_rng([]):
        torch.manual_seed(plan.seed)
        return Solution(plan.blueprint, offset, scale).to(getattr(torch, plan.dtype))


def build_objective(
    plan: NetworkPlan, stage: Stage, problem: Problem, solution: Solution, beta: float, team: Team
) -> Objective:
    scales = plan.survey.term_scales if plan.weights == "scaled" else [1.0] * len(problem.terms)
    if plan.boundary_loss == "sum":  # of the faces' means, which on a cube is this multiple
        root = math.sqrt(len(problem.boundary.parts))
        scales = [
            s / root if t.on_boundary else s for s, t in zip(scales, problem.terms, strict=True)
        ]
    counts = allot(problem.terms, stage.points, stage.boundary_points, plan.initial_share)
    kind = Objective if plan.blueprint.kind.collocated else QuadratureObjective
    corners = (
        find_corners(problem.domain) if plan.sampler.corners and plan.survey.singular else None
    )
    common = problem, solution, scales, plan.sampler, counts, beta, plan.seed, team
    return kind(*common, corners, plan.wall_fade)


def build_stepper(plan: NetworkPlan, stage: Stage, objective: Objective) -> Stepper:
    options = schema.OPTIMIZERS[stage.name](**stage.optimizer)
    stepper = STEPPERS[stage.name](objective, options, plan.weights == "annealing")
    if isinstance(stepper, GaussNewton):
        stepper.guarded = plan.accuracy is not None
        stepper.scaled = plan.scaled_damping
    return stepper


def work_done(plan: NetworkPlan, progress: Progress) -> float:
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
class _Running:
    """A stage that has begun. `allowed` is its share of the time."""

    stage: Stage
    objective: Objective
    stepper: Stepper
    allowed: float
    log_every: int
    measure_every: int
    shown: float  # when progress was last reported
    error: float | None = None  # as last measured


class Trainer:
    """Takes the steps of a solver's plan on its `solution`. `state` lets another go on exactly."""

    def __init__(self, solver: Solver[NetworkPlan], watcher: Watcher) -> None:
        self.solver, self.watcher, self.progress = solver, watcher, solver.progress
        self.beta = solver.working_state.get("beta", solver.plan.beta)
        self._stored = solver.working_state.get("optimizer")
        self._running: _Running | None = None

    def state(self) -> dict[str, Any]:
        if self._running:
            self._running.objective.settle()
            self._require_finite()
        optimizer = self._running.stepper.state() if self._running else self._stored
        return {"beta": self.beta, "optimizer": optimizer}

    @property
    def is_done(self) -> bool:
        stages_left = len(self.solver.plan.stages) - len(self.progress.stages)
        return not stages_left or bool(self.watcher.finished)

    def step(self) -> None:
        """One step of the first stage that has not ended, which may end it."""
        stage = self.solver.plan.stages[len(self.progress.stages)]
        taken, seconds = self._in_stage()
        if stage.steps:
            running = self._running = self._running or self._begin(stage)
            if taken < stage.steps and seconds < running.allowed and self._take_step(running):
                return
            self._require_finite()
        taken, seconds = self._in_stage()
        why = "its steps were done" if taken >= stage.steps else "its share of the time was up"
        why = (self._running and self._running.stepper.stopped) or why
        entry = {"optimizer": stage.name, "steps": taken, "seconds": seconds, "stopped": why}
        self.progress.stages.append(entry)
        self._running = self._stored = None
        if taken:
            self.solver.setup.observer.note(
                f"{stage.name} stopped after {counted(taken, 'step')}: {why}"
            )

    def _begin(self, stage: Stage) -> _Running:
        solver, plan, setup = self.solver, self.solver.plan, self.solver.setup
        objective = build_objective(
            plan, stage, solver.problem, solver.solution, self.beta, setup.team
        )
        stepper = build_stepper(plan, stage, objective)
        if self._stored is not None:
            stepper.restore(self._stored)
        intervals = cost.intervals(
            plan.blueprint, stage.steps, stage.step_seconds, setup.monitor.points
        )
        allowed = self._allowed_seconds()
        return _Running(stage, objective, stepper, allowed, *intervals, self.progress.seconds)

    def _take_step(self, running: _Running) -> bool:
        """Tells whether the stage goes on."""
        plan, progress, setup = self.solver.plan, self.progress, self.solver.setup
        stage, objective, stepper = running.stage, running.objective, running.stepper
        taken, seconds = self._in_stage()
        fraction = max(taken / stage.steps, seconds / running.allowed)
        batch, losses = stepper.step(progress.step, fraction)
        tolerance = plan.tolerance / max(plan.survey.phase / SHORT_PHASE, 1)
        if stage.name == NEWTON and not progress.rounds and max(losses) ** 0.5 < tolerance:
            stepper.stopped = f"the residuals are under the tolerance, {plan.tolerance:g}"
        progress.step, self.beta = progress.step + 1, objective.beta
        estimate = self.watcher.after_step(stepper, objective, batch, losses)
        stepper.stopped = self.watcher.finished or stepper.stopped

        before = progress.seconds
        now = self.solver.read_clock()
        taken, seconds = self._in_stage()
        would_overrun = seconds + (now - before if estimate is None else 0.0) > running.allowed
        ended = taken == stage.steps or would_overrun or bool(stepper.stopped)
        logged = ended or taken == 1 or taken % running.log_every == 0 or estimate is not None
        if setup.team.leads and (logged or now - running.shown > DISPLAY_SECONDS):
            row = {**self._row(stage, objective, batch, losses), "error_estimate": estimate}
            if ended or taken == 1 or taken % running.measure_every == 0:
                objective.settle()
                running.error = row["rel_l2"] = setup.monitor.measure(objective.solution, progress)
            if logged:
                progress.history.append(row)
            running.shown = now
            setup.observer.progress({**row, "rel_l2": running.error}, self._share_done())
        return not ended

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

    def _require_finite(self) -> None:
        if not all(each.isfinite().all() for each in self.solver.solution.parameters()):
            raise Diverged("the weights are not finite")

    def _in_stage(self) -> tuple[int, float]:
        """The steps and seconds since the last stage ended."""
        progress = self.progress
        return (
            progress.step - sum(stage["steps"] for stage in progress.stages),
            progress.seconds - sum(stage["seconds"] for stage in progress.stages),
        )

    def _allowed_seconds(self) -> float:
        """The stage's share, by its planned cost, of what the earlier ones left of `minutes`."""
        plan, ended = self.solver.plan, self.progress.stages
        if plan.minutes is None:
            return math.inf
        left = 60 * plan.minutes - sum(stage["seconds"] for stage in ended)
        planned = [later.steps * later.step_seconds for later in plan.stages[len(ended) :]]
        return left * planned[0] / sum(planned)

    def _share_done(self) -> float:
        plan = self.solver.plan
        by_clock = self.progress.seconds / (60 * plan.minutes) if plan.minutes else 0.0
        return min(max(work_done(plan, self.progress) / plan.work, by_clock), 1.0)
