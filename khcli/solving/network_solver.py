"""Solving by training a network."""

from collections.abc import Callable
from dataclasses import replace

from khcli.jets import Needs
from khcli.planning.choice import spectral_obstacle
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.solving.estimate import Estimate
from khcli.solving.estimates.network_estimate import estimate_error
from khcli.solving.solver import Solver
from khcli.solving.spectral.comparison import compare
from khcli.training.loop import Trainer, build_solution

ESTIMATE_SHARE, ESTIMATE_SECONDS = 0.1, 3.0  # of the run's work, or at least, for its estimate
SPECTRAL_SHARE = 0.7  # of that, for a spectral solve where there can be one
MEAN_POINTS = 2**16


class NetworkSolver(Solver):
    def advance(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        setup = self.setup
        trainer = Trainer(
            self.plan,
            self.problem,
            self.solution,
            self.progress,
            setup.team,
            setup.observer,
            setup.monitor,
            self.working_state,
        )

        def save_with_optimizer() -> None:
            self.working_state = trainer.stepper_state()
            save()

        stopped_by = trainer.train(save_with_optimizer, signal)
        trainer.require_finite()
        self.working_state = trainer.stepper_state()
        if not stopped_by:
            self._centre_floating_fields()
        return stopped_by

    def _centre_floating_fields(self) -> None:
        if not (floating := self.problem.floating) or self.plan.shift:
            return
        x = self.problem.sample(MEAN_POINTS, sobol(generator(SURVEY, 5))).x
        means = self.solution.jet(x, Needs()).mean(1).tolist()
        shift = [-mean if f in floating else 0.0 for f, mean in enumerate(means)]
        self.plan = replace(self.plan, shift=shift)
        self.solution.offset = build_solution(self.plan).offset

    def describe_plan(self) -> str:
        return "; then ".join(
            f"{stage.name}, {stage.steps:,} steps of {stage.points:,}"
            + ("" if self.problem.fitting else f" + {stage.boundary_points:,}")
            + " points"
            for stage in self.plan.stages
        )

    def estimate(self) -> Estimate | str:
        return self._estimate(max(ESTIMATE_SHARE * self.plan.seconds, ESTIMATE_SECONDS))

    def _estimate(self, seconds: float) -> Estimate | str:
        problem, survey = self.problem, self.plan.survey
        if not problem.fitting and not spectral_obstacle(problem):
            if found := compare(problem, self.solution, survey, SPECTRAL_SHARE * seconds):
                return found
            seconds *= 1 - SPECTRAL_SHARE
        return estimate_error(problem, self.solution, survey, seconds)

    def advice(self) -> str:
        return "Try more time (minutes=20), with recipe=precise."
