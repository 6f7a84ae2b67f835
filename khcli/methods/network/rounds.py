"""The rounds of a network that refines: when its error is estimated, and how it grows."""

import math
import statistics
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from khcli.analysis.survey import Survey
from khcli.engine.estimate import Estimate
from khcli.engine.method import Referee
from khcli.engine.plan import growth_of
from khcli.engine.solver import Solver
from khcli.engine.stopping import Stop, Stopped
from khcli.engine.trail import MARGIN, Candidate
from khcli.jets import Needs
from khcli.methods.network import checkup
from khcli.methods.network.estimates.network_estimate import estimate_and_work
from khcli.methods.network.estimates.schedule import Schedule
from khcli.methods.network.planning import refinement
from khcli.methods.network.planning.plan import NetworkPlan
from khcli.methods.network.planning.refinement import Findings
from khcli.methods.network.training.gauss_newton import GaussNewton
from khcli.methods.network.training.loop import Watcher, build_solution, work_done
from khcli.methods.network.training.objective import Batch, Objective
from khcli.methods.network.training.optimizers import Stepper
from khcli.models.solution import Solution
from khcli.problems.domains.sources import SURVEY, generator, sobol

SHORTEST_BY_PATHS, SHORTEST_BY_COMPARISON = 0.6, 0.9  # seconds, for an estimate that may end a run
MEASURED = 4096  # points on which a solution's size and tail are measured
TAIL_DEGREES = 6  # the tail is the highest one in this many degrees


class Judged(NamedTuple):
    candidate: Candidate
    solution: Solution  # a copy
    estimate: Estimate | str | None  # None but in the leading process
    seconds: float  # that the estimate was given


@dataclass
class Record:
    """All that the rounds need to go on exactly, as plain values.

    best:      the plan of the best solution, and the seconds that its estimate had
    residuals: the running root of the loss, at each step of this round's Gauss-Newton stage
    latest:    the step and the errors of the last estimate
    fault:     that has ended the first round early, until it is begun again
    findings:  of the round that has just ended, until the next one is planned
    """

    schedule: Schedule = field(default_factory=Schedule)
    best: dict[str, Any] = field(default_factory=dict)
    residuals: list[float] = field(default_factory=list)
    mismatch: float = 0.0
    latest: dict[str, Any] = field(default_factory=dict)
    fault: dict[str, Any] | None = None
    findings: dict[str, Any] | None = None
    action: str = "the first network"

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Record":
        return Record(**{**stored, "schedule": Schedule(**stored["schedule"])})


class Rounds(Watcher):
    """It replaces the solver's plan and solution. Errors are relative to the fields' variation."""

    def __init__(self, solver: Solver[NetworkPlan], referee: Referee | None) -> None:
        self.solver, self.referee = solver, referee
        stored = solver.working_state.get("rounds")
        self.record = Record.from_stored(stored) if stored else Record()
        self.stepper: Stepper | None = None
        self.judged: Judged | None = None  # in this step

    @property
    def work(self) -> float:
        return work_done(self.solver.plan, self.solver.progress)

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
        if fault := self._check_up():
            record.fault, self.finished = asdict(fault), fault.what
            return None
        by_paths = self.solver.problem.fitting or not self.referee
        shortest = SHORTEST_BY_PATHS if by_paths else SHORTEST_BY_COMPARISON
        aim = (self.solver.plan.accuracy or 0.0) / MARGIN / self.solver.trail.stricter
        if not record.schedule.is_due(aim, self.work, shortest):
            return None
        objective.settle()
        self._judge()
        self.finished = Stop.MET.value if record.latest["error"] <= aim else None
        return record.latest["of_norm"]

    def _check_up(self) -> checkup.Fault | None:
        """A few times in the first stage of the first round."""
        solver, plan = self.solver, self.solver.plan
        if solver.progress.step % checkup.interval(plan.stages[0]) or solver.progress.stages:
            return None
        return solver.setup.team.share(
            checkup.find_fault(solver.problem, solver.solution, plan.survey)
        )

    def _judge(self) -> None:
        """Estimates the present solution's error."""
        solver, record, team = self.solver, self.record, self.solver.setup.team
        problem, survey = solver.problem, solver.plan.survey
        seconds, estimate = record.schedule.seconds(self.work), None
        figures: tuple[float, float | None, float, float] | None = None
        copy = Solution.from_stored(solver.solution.stored()).to(solver.setup.device)
        if team.leads:
            estimate, work = estimate_and_work(problem, copy, survey, seconds, self.referee)
            sizes = self._values().square().mean(1).sqrt()
            growth = growth_of(sizes, survey)
            figures = (math.inf, None, work, growth)
            if isinstance(estimate, Estimate):
                figures = (estimate.of_variation, estimate.error, work, growth)
        error, of_norm, work, growth = team.share(figures)
        record.schedule.note(error, work)
        record.latest = {"step": solver.progress.step, "error": error, "of_norm": of_norm}
        found = Candidate(error, of_norm, solver.plan.blueprint.size, growth=growth)
        self.judged = Judged(found, copy, estimate, seconds)

    def end(self) -> Candidate:
        """When the round's stages are done."""
        solver, record, progress = self.solver, self.record, self.solver.progress
        began = progress.seconds
        if not self.judged:
            self._judge()
        assert self.judged
        if progress.history:
            progress.history[-1]["error_estimate"] = record.latest["of_norm"]
        record.findings = asdict(solver.setup.team.share(self._findings()))
        progress.stages[-1]["seconds"] += solver.read_clock() - began
        return replace(self.judged.candidate, action=record.action)

    def begin_next(self) -> None:
        """Plans a further round by what the last one has shown, and sets up its network."""
        solver, record, plan = self.solver, self.record, self.solver.plan
        left = refinement.TRAINING_SHARE * plan.budget - self.work
        by_clock = 60 * plan.minutes - solver.progress.seconds if plan.minutes else math.inf
        record.action = (self._start_afresh if record.fault else self._refine)(min(left, by_clock))
        record.residuals, record.fault, record.findings = [], None, None
        record.schedule.restart()
        self.finished = None
        solver.setup.observer.note(f"round {len(solver.progress.rounds) + 1}: {record.action}")

    def _start_afresh(self, left: float) -> str:
        solver = self.solver
        assert self.record.fault
        stored = self.record.fault["measured"]
        measured = Survey(**stored) if stored else None
        if not (plan := refinement.fresh_start(solver.problem, solver.plan, measured, left)):
            raise Stopped(Stop.BUDGET)
        solver.plan, solver.solution = plan, build_solution(plan).to(solver.setup.device)
        return "a new start, " + ("with the measured scales" if stored else "from the conditions")

    def _refine(self, left: float) -> str:
        solver, plan = self.solver, self.solver.plan
        assert self.record.findings
        found = Findings(**self.record.findings)
        if not (following := refinement.next_round(solver.problem, plan, found, left)):
            raise Stopped(Stop.BUDGET)
        solver.plan, changes = following
        if plan.blueprint.kind.grows:
            solver.solution = grown(solver.solution, solver.plan)
        if solver.plan.stages[len(plan.stages)].name != plan.stages[-1].name:
            solver.solution.to(getattr(torch, plan.dtype))
        return ", ".join(changes)

    @cached_property
    def _points(self) -> Tensor:
        return self.solver.problem.sample(MEASURED, sobol(generator(SURVEY, 5))).x

    def _values(self) -> Tensor:
        """[F, N], in which a field that floats has a mean of zero."""
        u, floating = self.solver.solution.jet(self._points, Needs()), self.solver.problem.floating
        u[floating] -= u[floating].mean(1, keepdim=True)
        return u

    def _findings(self) -> Findings:
        solver, record, survey = self.solver, self.record, self.solver.plan.survey
        problem, solution, p = solver.problem, solver.solution, solver.plan.blueprint.p
        x, u = self._points, self._values()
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
            sizes=checkup.field_sizes(problem, u, survey),
        )


@torch.no_grad()
def order_tail(solution: Solution, x: Tensor, p: int) -> float:
    """How much u would change at x if its order were cut to p, relative to its variation."""
    network = solution.network
    if not network.blueprint.kind.grows:
        return 0.0
    s = (x - x.new_tensor(solution.center)) / x.new_tensor(solution.radius)
    s = network.cast(s.to(network.like.device))
    return float((network.order_tail(s, p).square().mean(0).sqrt() / network(s).std(0)).max())


def grown(old: Solution, plan: NetworkPlan) -> Solution:
    """The same function as `old`, in the plan's network and scale."""
    new = build_solution(plan).to(old.network.like)
    factors = np.atleast_1d(np.divide(old.scale, new.scale)).tolist()
    new.network.grow_from(old.network, factors)
    if new.singular and old.singular:
        new.singular.layer.grow_from(old.singular.layer)
        new.singular.layer.amplify(factors)
    return new
