"""Solving by training a network."""

from collections.abc import Callable

from khcli.solving.solver import Solver
from khcli.training.loop import Trainer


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
        return stopped_by
