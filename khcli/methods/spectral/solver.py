"""A run of the spectral method: a step is a round."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from khcli.engine.driver import MeteredSolver
from khcli.engine.estimate import Estimate
from khcli.methods.spectral import stored
from khcli.methods.spectral.comparison import as_guess, new_loop
from khcli.methods.spectral.loop import MET, Loop
from khcli.methods.spectral.rounds import Round
from khcli.methods.spectral.window import evaluator
from khcli.models.solution import Solution

LARGEST = 2.0  # of estimates: beyond it, they all just say that nothing is right
FIRST_ONLY = "accuracy=null keeps the first mesh"


class SpectralSolver(MeteredSolver):
    @cached_property
    def loop(self) -> Loop:
        if self.working_state:
            return stored.unpack(self.problem, self.working_state, self.meter)
        return new_loop(self.problem, self.plan.survey, self.meter, None)

    def start_from(self, earlier: Solution) -> None:
        """Any model will do. It matters only to a nonlinear problem."""
        self.loop.start = as_guess(earlier)

    def step(self) -> str | None:
        loop, accuracy = self.loop, self.plan.accuracy
        if stopped := loop.done(accuracy or math.inf):
            return stopped if accuracy else FIRST_ONLY
        loop.step(accuracy or math.inf)
        last = loop.last
        assert last
        self.working_state = stored.pack(loop)
        blueprint, solution = stored.as_model(self.plan.blueprint, last)
        if loop.best is last:
            self.plan, self.solution = replace(self.plan, blueprint=blueprint), solution
        losses: dict[str, float] = defaultdict(float)
        for window in last.windows:
            losses["loss"] += float(window.residuals.square().sum())
            for name, loss in window.losses.items():
                losses[f"loss/{name}"] += loss
        estimate = loop.trail[-1] * float((last.scales / last.norms).max())
        self.log_round(solution, losses, estimate, _in_words(last))
        return None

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
        stopped, best = self.stopped, self.loop.best
        if best and max(window.unfinished for window in best.windows) > self.loop.estimate / 3:
            return (
                "Newton's method did not settle: check that the problem has a solution, and only "
                "one, or try model=khorder."
            )
        if stopped in (MET, FIRST_ONLY):
            return "Ask for a lower accuracy, such as accuracy=1e-5."
        if advice := self.advice_if_exhausted():
            return advice
        return (
            f"More time will not help, since {stopped}. The picture shows where the error lies: "
            "look there for a shock, a blow-up or conditions that contradict each other."
        )


def _in_words(solved: Round) -> str:
    cells, windows = solved.solution.cells, len(solved.windows)
    degree = int(torch.tensor([cell.degrees for cell in cells]).max())
    text = f"{len(cells):,} cell{'s' * (len(cells) > 1)}, degree ≤ {degree}"
    return text + f", {windows:,} windows" * (windows > 1)
