"""Solving by training a network: one fixed plan, or rounds that refine it. A step is the
optimizer's."""

import math
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from khcli.config.schema import Config
from khcli.engine.estimate import Estimate
from khcli.engine.method import Referee
from khcli.engine.solver import Setup, Solver, State
from khcli.engine.stopping import Ending, Stop
from khcli.engine.trail import CONVERGING, Candidate, Patience
from khcli.jets import Needs
from khcli.methods.network.advice import advice
from khcli.methods.network.estimates.network_estimate import estimate_and_work
from khcli.methods.network.planning.plan import SHAPE, NetworkPlan
from khcli.methods.network.rounds import Rounds
from khcli.methods.network.training.loop import Trainer, Watcher, build_solution, work_done
from khcli.models.jet_ops import kernels
from khcli.models.solution import Solution
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.text import counted

ESTIMATE_SHARE, ESTIMATE_SECONDS = 0.1, 3.0  # of a fixed plan's work, or at least, for its estimate
BRIEFEST, BRIEF_FACTOR = 0.5, 10  # less for a run of a few steps, whose error is plain to see
MEAN_POINTS = 2**16


class NetworkSolver(Solver[NetworkPlan]):
    """`referee` is another method that takes the problem, and can judge the network by its own."""

    optimizer = "training"
    margin = 1.25  # less than the usual one, since a further round is dear
    trains_in_place = ends_its_steps = True
    likely_causes = (
        "Likely causes: a rate that is too high (lower optimizer.lr), or a formula that is not "
        "finite for some u or at some point"
    )

    def __init__(
        self, problem: Problem, plan: NetworkPlan, setup: Setup, referee: Referee | None = None
    ) -> None:
        super().__init__(problem, plan, setup)
        self.referee = referee
        self._estimate: Estimate | str | None = None  # of the best solution, once it is made

    @cached_property
    def rounds(self) -> Rounds | None:
        return Rounds(self, self.referee) if self.plan.accuracy else None

    @cached_property
    def trainer(self) -> Trainer:
        return Trainer(self, self.rounds or Watcher())

    @property
    def patience(self) -> Patience:
        return Patience(3, 1 / 1.2, CONVERGING, "larger networks no longer lower the estimate")

    def blank(self) -> Solution:
        return build_solution(self.plan)

    def start_from(self, earlier: Solution) -> None:
        """The two networks must have the same shape."""
        self.solution.load_state_dict(earlier.state_dict())

    def step(self) -> Candidate | None:
        trainer, rounds = self.trainer, self.rounds
        if rounds:
            rounds.judged = None
        if rounds and rounds.record.findings:
            rounds.begin_next()
            trainer.beta = self.plan.beta
        if not trainer.is_done:
            trainer.step()
        self.meter.spent = work_done(self.plan, self.progress)
        if not trainer.is_done:
            return rounds.judged.candidate if rounds and rounds.judged else None
        if rounds:
            return rounds.end()
        return Candidate(math.inf, None, self.plan.blueprint.size, ending=Ending(Stop.PLANNED))

    def keep(self) -> Solution:
        if not (self.rounds and (judged := self.rounds.judged)):
            return self.solution
        self.rounds.record.best = {"plan": asdict(self.plan), "seconds": judged.seconds}
        self._estimate = judged.estimate
        return judged.solution

    def finish(self) -> None:
        """`plan` becomes the one that describes the best solution."""
        if self.rounds:
            ended = self.plan.stages[: len(self.progress.stages)] or self.plan.stages
            self.plan = replace(
                NetworkPlan.from_dict(self.rounds.record.best["plan"]), stages=ended
            )
        del self.trainer  # an optimizer's state would only weigh the checkpoint down
        self.working_state = {}
        if floating := self.problem.floating:
            x = self.problem.sample(MEAN_POINTS, sobol(generator(SURVEY, 5))).x
            offsets = np.atleast_1d(self.solution.offset)
            offsets[floating] -= self.solution.jet(x, Needs())[floating].mean(1).numpy()
            self.solution.offset = tuple(offsets.tolist()) if offsets[1:].size else offsets.item()

    def state(self) -> State:
        return {**self.trainer.state(), "rounds": self.rounds and asdict(self.rounds.record)}

    def estimate(self) -> Estimate | str:
        if self._estimate is None:
            work = self.plan.seconds
            brief = min(ESTIMATE_SECONDS, BRIEFEST + BRIEF_FACTOR * work)
            seconds = max(ESTIMATE_SHARE * work, brief)
            if self.rounds and self.ending:  # it is made again, as before the run was resumed
                seconds = self.rounds.record.best.get("seconds", seconds)
            self._estimate, _ = estimate_and_work(
                self.problem, self.solution, self.plan.survey, seconds, self.referee
            )
        return self._estimate

    def advice(self) -> str:
        return advice(self, self.estimate(), self.referee) or super().advice()

    def describe_plan(self) -> str:
        stages = "; then ".join(
            f"{stage.name}, {counted(stage.steps, 'step')} of {stage.points:,}"
            + ("" if self.problem.fitting else f" + {stage.boundary_points:,}")
            + " points"
            for stage in self.plan.stages
        )
        return stages + "; then as the estimate asks" * bool(self.rounds)

    def describe_model(self, config: Config) -> list[tuple[str, str]]:
        plan, b, network = self.plan, self.plan.blueprint, self.solution.network
        automatic = b.p not in (config.p, self.problem.settings.get("p"))
        parts = [plan.model, *[f"p={b.p}" + " (auto)" * automatic] * network.has_order]
        parts += [network.describe(), f"{b.size:,} parameters"]
        parts += [f"singular terms at {counted(len(b.wedges), 'corner')}"] * bool(b.wedges)
        lines = [("model", ", ".join(parts))]
        if plan.weights == "scaled":
            offsets, scales = np.ravel(plan.survey.offset), np.ravel(plan.survey.scale)
            sizes = map(_size, self.problem.fields, offsets, scales)
            lines.append(("scale", ", ".join(sizes) + ", judging by the data"))
        return lines

    @property
    def planned_steps(self) -> int | None:
        return None if self.plan.accuracy else self.plan.steps

    def resolved_keys(self) -> dict[str, Any]:
        return {key: getattr(self.plan.blueprint, key) for key in SHAPE if not self.plan.accuracy}

    def facts(self) -> dict[str, Any]:
        plan = self.plan
        names = [stage.name for stage in plan.stages]  # rounds of refinement repeat them
        return {
            "optimizer": "+".join(names if plan.accuracy is None else dict.fromkeys(names)),
            "sampler": plan.sampler.name,
            "kernels": kernels.describe(self.solution.network.like),
            "points": plan.stages[0].points,
            "boundary_points": plan.stages[0].boundary_points,
        }


def _size(name: str, offset: float, scale: float) -> str:
    rounded = round(offset, 1 - math.floor(math.log10(scale))) + 0.0
    return f"{name} ≈ {rounded:.12g} ± {scale:.2g}"
