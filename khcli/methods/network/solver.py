"""Solving by training a network: one fixed plan, or rounds that refine it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

from khcli.engine.estimate import Estimate
from khcli.engine.solver import Solver
from khcli.jets import Needs
from khcli.methods.network.advice import advice
from khcli.methods.network.estimates.network_estimate import estimate_and_work
from khcli.methods.network.rounds import NetworkLoop, Record
from khcli.methods.network.training.loop import Trainer, Watcher, build_solution
from khcli.problems.domains.sources import SURVEY, generator, sobol

ESTIMATE_SHARE, ESTIMATE_SECONDS = 0.1, 3.0  # of a fixed plan's work, or at least, for its estimate
BRIEFEST, BRIEF_FACTOR = 0.5, 10  # less for a run of a few steps, whose error is plain to see
MEAN_POINTS = 2**16


class NetworkSolver(Solver):
    """`working_state` is the optimizer's state; in a refining run, that and the loop's record."""

    @cached_property
    def loop(self) -> NetworkLoop | None:
        if self.plan.accuracy is None:
            return None
        stored = self.working_state
        return NetworkLoop(self, Record.from_stored(stored["loop"]) if stored else Record())

    def advance(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        if self.loop:
            stopped_by = self.loop.run(lambda: self._train(save, signal))
        else:
            stopped_by = self._train(save, signal)
        if not stopped_by:
            self._keep(None)
            self._centre_floating_fields()
        return stopped_by

    def _train(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        setup, state = self.setup, self.working_state
        trainer = Trainer(
            self.plan,
            self.problem,
            self.solution,
            self.progress,
            setup.team,
            setup.observer,
            setup.monitor,
            state["optimizer"] if self.loop and state else state,
            self.loop or Watcher(),
        )

        def save_with_optimizer() -> None:
            self._keep(trainer.stepper_state())
            save()

        stopped_by = trainer.train(save_with_optimizer, signal)
        trainer.require_finite()
        self._keep(trainer.stepper_state())
        return stopped_by

    def _keep(self, optimizer: dict[str, Any] | None) -> None:
        self.working_state = optimizer
        if self.loop:
            self.working_state = {"optimizer": optimizer, "loop": self.loop.record.stored()}

    def _centre_floating_fields(self) -> None:
        if not (floating := self.problem.floating) or self.plan.shift:
            return
        x = self.problem.sample(MEAN_POINTS, sobol(generator(SURVEY, 5))).x
        means = self.solution.jet(x, Needs()).mean(1).tolist()
        shift = [-mean if f in floating else 0.0 for f, mean in enumerate(means)]
        self.plan = replace(self.plan, shift=shift)
        self.solution.offset = build_solution(self.plan).offset

    def describe_plan(self) -> str:
        stages = "; then ".join(
            f"{stage.name}, {stage.steps:,} steps of {stage.points:,}"
            + ("" if self.problem.fitting else f" + {stage.boundary_points:,}")
            + " points"
            for stage in self.plan.stages
        )
        return stages + "; then as the estimate asks" * bool(self.loop)

    def estimate(self) -> Estimate | str:
        return self._estimate

    @cached_property
    def _estimate(self) -> Estimate | str:
        work = self.plan.seconds
        seconds = max(ESTIMATE_SHARE * work, min(ESTIMATE_SECONDS, BRIEFEST + BRIEF_FACTOR * work))
        if self.loop and self.loop.record.stopped:
            if self.loop.estimate:
                return self.loop.estimate
            seconds = self.loop.record.best["seconds"]  # it was made before the run was resumed
        return estimate_and_work(self.problem, self.solution, self.plan.survey, seconds)[0]

    def advice(self) -> str:
        return advice(self, self._estimate, self.loop.record if self.loop else None)
