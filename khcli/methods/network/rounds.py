"""Train a small network, estimate its error, refine, and go on."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from khcli.engine.estimate import Estimate
from khcli.engine.plan import Plan
from khcli.engine.solver import Solver
from khcli.jets import Needs
from khcli.methods.network.estimates.network_estimate import estimate_and_work
from khcli.methods.network.estimates.schedule import Schedule
from khcli.methods.network.planning import refinement
from khcli.methods.network.planning.refinement import Findings
from khcli.methods.network.training.gauss_newton import GaussNewton
from khcli.methods.network.training.loop import Watcher, build_solution, work_done
from khcli.methods.network.training.objective import Batch, Objective
from khcli.methods.network.training.optimizers import Stepper
from khcli.methods.spectral.loop import MARGIN, MET
from khcli.models.solution import Solution
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.solving.choice import spectral_obstacle

BUDGET_SPENT, TIME_IS_UP = "the budget is spent", "the time is up"
STALLED = "refining no longer lowers the estimate"
PATIENCE, LEAST_GAIN = 3, 1.2  # rounds, and the factor that they must gain together
ROUND_MARGIN = 1.25  # in place of MARGIN between rounds, since a further one is dear
UNJUDGED = 0.3  # two estimates above this do not say which solution is the better
SHORTEST_BY_PATHS, SHORTEST_BY_COMPARISON = 0.6, 0.9  # seconds, for an estimate that may end a run
MEASURED = 4096  # points on which a solution's size and tail are measured
TAIL_DEGREES = 6  # the tail is the highest one in this many degrees


@dataclass
class Record:
    """All that the loop needs to go on exactly, as plain values and tensors.

    best:      the plan, weights and error of the best solution, and the seconds its estimate had
    residuals: the running root of the loss, at each step of this round's Gauss-Newton stage
    latest:    the step and the errors of the last estimate
    trail:     the error after each round
    """

    schedule: Schedule = field(default_factory=Schedule)
    best: dict[str, Any] = field(default_factory=dict)
    residuals: list[float] = field(default_factory=list)
    mismatch: float = 0.0
    latest: dict[str, Any] = field(default_factory=dict)
    trail: list[float] = field(default_factory=list)
    action: str = "the first network"
    stopped: str | None = None

    def stored(self) -> dict[str, Any]:
        return {**vars(self), "schedule": asdict(self.schedule)}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Record":
        return Record(**{**stored, "schedule": Schedule(**stored["schedule"])})


class NetworkLoop(Watcher):
    """It replaces the solver's plan and solution. Errors are relative to the fields' variation."""

    def __init__(self, solver: Solver, record: Record) -> None:
        self.solver, self.record = solver, record
        self.estimate: Estimate | str | None = None  # of the best solution, if this process made it
        self.stepper: Stepper | None = None

    @property
    def aim(self) -> float:
        return (self.solver.plan.accuracy or 0.0) / MARGIN

    @property
    def work(self) -> float:
        return work_done(self.solver.plan, self.solver.progress)

    def run(self, train: Callable[[], int]) -> int:
        """`train` runs the plan's remaining stages, and gives the signal that stopped it, or 0."""
        while not self.record.stopped:
            if stopped_by := train():
                return stopped_by
            progress, began = self.solver.progress, time.perf_counter()
            self._end_round()
            (seconds,) = self.solver.setup.team.largest(time.perf_counter() - began)
            progress.seconds += seconds
            progress.stages[-1]["seconds"] += seconds
        return 0

    def after_step(
        self, stepper: Stepper, objective: Objective, batch: Batch, losses: list[float]
    ) -> float | None:
        record, self.stepper = self.record, stepper
        record.schedule.follow(objective.total(batch, losses))
        if isinstance(stepper, GaussNewton):
            record.residuals.append(record.schedule.residual)
            values = [
                part.weight * loss
                for part, loss in zip(batch, losses, strict=True)
                if part.term.on_boundary and not part.term.needs.order
            ]
            record.mismatch = math.sqrt(sum(values))
        by_paths = self.solver.problem.fitting or spectral_obstacle(self.solver.problem)
        shortest = SHORTEST_BY_PATHS if by_paths else SHORTEST_BY_COMPARISON
        if not record.schedule.is_due(self.aim, self.work, shortest):
            return None
        objective.settle()
        self._judge()
        self.finished = MET if record.latest["error"] <= self.aim else None
        return record.latest["of_norm"]

    def _judge(self) -> None:
        """Estimates the present solution's error, and keeps the solution if it is the best."""
        solver, record, team = self.solver, self.record, self.solver.setup.team
        seconds, estimate = record.schedule.seconds(self.work), None
        figures: tuple[float, float | None, float] | None = None
        kept = rebuilt(solver.plan, solver.solution.state_dict()).to(solver.setup.device)
        if team.leads:
            estimate, work = estimate_and_work(solver.problem, kept, solver.plan.survey, seconds)
            figures = (math.inf, None, work)
            if isinstance(estimate, Estimate):
                figures = (estimate.of_variation, estimate.error, work)
        error, of_norm, work = team.share(figures)
        record.schedule.note(error, work)
        record.latest = {"step": solver.progress.step, "error": error, "of_norm": of_norm}
        best = record.best.get("error", math.inf)
        if error <= best or best > UNJUDGED:
            plan, weights = asdict(solver.plan), kept.state_dict()
            record.best = {"plan": plan, "weights": weights, "error": error, "seconds": seconds}
            self.estimate = estimate

    def _end_round(self) -> None:
        solver, record, progress = self.solver, self.record, self.solver.progress
        if record.latest.get("step") != progress.step:
            self._judge()
        of_norm = record.latest["of_norm"]
        if progress.history:
            progress.history[-1]["error_estimate"] = of_norm
        progress.add_round(solver.plan.blueprint.size, of_norm, record.action)
        record.trail.append(record.latest["error"])
        record.stopped = self._why_stop() or self._refine()
        if record.stopped:
            best = Plan.from_dict(record.best["plan"])
            solver.plan = replace(best, stages=solver.plan.stages[: len(progress.stages)])
            solver.solution = rebuilt(best, record.best["weights"]).to(solver.setup.device)
            solver.setup.observer.note(f"stopped in round {len(record.trail)}: {record.stopped}")

    def _why_stop(self) -> str | None:
        early, late = self.record.trail[:-PATIENCE], self.record.trail[-PATIENCE:]
        if late[-1] * ROUND_MARGIN <= (self.solver.plan.accuracy or 0.0):
            return MET
        converged = early and min(early) < refinement.LOST
        return STALLED if converged and LEAST_GAIN * min(late) > min(early) else None

    def _refine(self) -> str | None:
        """Sets up the next round; or says why there is none."""
        solver, record, plan = self.solver, self.record, self.solver.plan
        left = refinement.TRAINING_SHARE * plan.budget - self.work
        by_clock = 60 * plan.minutes - solver.progress.seconds if plan.minutes else math.inf
        found = solver.setup.team.share(self._findings())
        following = refinement.next_round(solver.problem, plan, found, min(left, by_clock))
        if following is None:
            return TIME_IS_UP if plan.minutes else BUDGET_SPENT
        solver.plan, changes = following
        if plan.blueprint.kind.grows:
            solver.solution = grown(solver.solution, solver.plan)
        if solver.plan.stages[len(plan.stages)].name != plan.stages[-1].name:
            solver.solution.to(getattr(torch, plan.dtype))
        solver.progress.beta = solver.plan.beta
        record.action, record.residuals = ", ".join(changes), []
        record.schedule.restart()
        solver.setup.observer.note(f"round {len(record.trail) + 1}: {record.action}")
        return None

    def _findings(self) -> Findings:
        solver, record, survey = self.solver, self.record, self.solver.plan.survey
        problem, solution, p = solver.problem, solver.solution, solver.plan.blueprint.p
        x = problem.sample(MEASURED, sobol(generator(SURVEY, 5))).x
        u = solution.jet(x, Needs())
        u[problem.floating] -= u[problem.floating].mean(1, keepdim=True)
        squares = (u - u.new_tensor(survey.offset).view(-1, 1)).square().mean(1)
        if problem.complex:
            squares = squares.view(-1, 2).mean(1).repeat_interleave(2)
        sizes = torch.where(squares > 0, squares.sqrt(), u.new_tensor(survey.scale))
        scale_over_variation = float((u.new_tensor(survey.scale) / u.std(1)).max())
        residuals, newton = record.residuals, self.stepper
        fifth = len(residuals) // 5  # the last one is the cooldown
        gain = 1.0
        if fifth:
            earlier, later = (residuals[k * fifth : (k + 1) * fifth] for k in (2, 3))
            gain = statistics.median(earlier) / (statistics.median(later) or math.inf)
        return Findings(
            error=record.latest["error"],
            tail=order_tail(solution, x, p - max(p // TAIL_DEGREES, 2)),
            mismatch=record.mismatch * scale_over_variation,
            gain=gain,
            gap=newton.gap if isinstance(newton, GaussNewton) else 1.0,
            damping=newton.damping if isinstance(newton, GaussNewton) else 1.0,
            sizes=sizes.tolist(),
        )


@torch.no_grad()
def order_tail(solution: Solution, x: torch.Tensor, p: int) -> float:
    """How much u would change at x if its order were cut to p, relative to its variation."""
    network = solution.network
    if not network.blueprint.kind.grows:
        return 0.0
    s = (x - x.new_tensor(solution.center)) / x.new_tensor(solution.radius)
    s = network.cast(s.to(network.like.device))
    return float((network.order_tail(s, p).square().mean(0).sqrt() / network(s).std(0)).max())


def rebuilt(plan: Plan, weights: dict[str, torch.Tensor]) -> Solution:
    solution = build_solution(plan).to(next(iter(weights.values())).dtype)
    solution.load_state_dict(weights)
    return solution


def grown(old: Solution, plan: Plan) -> Solution:
    """The same function as `old`, in the plan's network and scale."""
    new = build_solution(plan).to(old.network.like)
    factors = np.atleast_1d(np.divide(old.scale, new.scale)).tolist()
    new.network.grow_from(old.network, factors)
    if new.singular and old.singular:
        new.singular.layer.grow_from(old.singular.layer)
        new.singular.layer.amplify(factors)
    return new
