"""A run of the spectral method: a step is a round."""

import math
from collections import defaultdict
from functools import cached_property

from torch import Tensor

from khcli.engine.estimate import LARGEST, Estimate
from khcli.engine.plan import SurveyedPlan, first_sizes
from khcli.engine.solver import Solver, State
from khcli.engine.stopping import Stop
from khcli.engine.trail import Candidate, Patience
from khcli.methods.spectral import stored
from khcli.methods.spectral.comparison import as_guess
from khcli.methods.spectral.loop import PATIENCE, Loop
from khcli.methods.spectral.model import as_model
from khcli.methods.spectral.window import evaluator
from khcli.models.solution import Solution


class SpectralSolver(Solver[SurveyedPlan]):
    optimizer = "least_squares"

    @cached_property
    def loop(self) -> Loop:
        if self.working_state:
            return stored.unpack(self.problem, self.working_state, self.meter, self.trail)
        sizes = first_sizes(self.plan.survey, len(self.problem.fields))
        return Loop(self.problem, *sizes, self.meter, self.trail)

    @property
    def patience(self) -> Patience:
        return PATIENCE

    def blank(self) -> Solution:
        domain = self.problem.domain
        return as_model(domain, stored.zero(domain, len(self.problem.fields)))

    def start_from(self, earlier: Solution) -> None:
        """Any model will do. It matters only to a nonlinear problem."""
        self.loop.start = as_guess(earlier)

    def step(self) -> Candidate:
        accuracy = (self.plan.accuracy or math.inf) / self.trail.stricter
        found, problem = self.loop.step(accuracy), self.problem
        last = self.loop.last
        assert last
        fields = stored.centred(last.solution, problem.floating, last.means)
        self._model = as_model(problem.domain, fields)
        losses: dict[str, float] = defaultdict(float)
        for window in last.windows:
            losses["loss"] += float(window.residuals.square().sum())
            for name, loss in window.losses.items():
                losses[f"loss/{name}"] += loss
        self.log(self._model, losses, found.estimate)
        return found

    def keep(self) -> Solution:
        self.loop.keep()
        return self._model

    def state(self) -> State:
        return stored.pack(self.loop)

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

    def twin(self) -> Solution | None:
        best, errors = self.loop.best, self.loop.errors
        if not best or errors is None:
            return None
        return as_model(self.problem.domain, stored.with_error(best, errors))

    def advice(self) -> str:
        best = self.loop.best
        if self.ending and self.ending.stop is Stop.SENSITIVE:
            return (
                "The problem hardly determines its solution: a change of the shape that the "
                "picture shows as the error leaves next to no residual. Look for a resonance, a "
                "missing condition or an exponentially large sensitivity."
            )
        if best and max(window.unfinished for window in best.windows) > self.loop.estimate / 3:
            return (
                "Newton's method did not settle: check that the problem has a solution, and only "
                "one, or try model=khorder."
            )
        return super().advice()
