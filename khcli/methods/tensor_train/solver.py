"""A run of the tensor train. A round makes a better solution, and so measures the one before it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from khcli.analysis.survey import Survey
from khcli.engine.estimate import DOUBTFUL, LARGEST, Estimate
from khcli.engine.plan import SurveyedPlan, first_sizes
from khcli.engine.solver import Solver, State
from khcli.engine.stopping import Ending, Stop, Stopped
from khcli.engine.trail import UNJUDGED, Candidate, Patience
from khcli.jets import Needs
from khcli.methods.tensor_train import stored
from khcli.methods.tensor_train.core.algebra import on_one_thread
from khcli.methods.tensor_train.rounds import LEAST_GAIN, LEAST_VARIATION, Ladder, Level, distance
from khcli.models.solution import Solution

TRIAL = 0.25  # of the budget: what it may spend with no good solution, if another method waits
SHORTEST_TRIAL = 5.0  # seconds: with less in all, no other method would get anywhere
TOO_DEAR = "its ranks do not stay low: a quarter of the budget gave no fair solution"
DEAR = 0.1  # of the budget that is left: after so dear a round, the next aims at the least gain
LONG_ROUND, LEAST_MARGIN = 8.0, 1.1  # seconds of work; and the margin after so dear a round
LEAST_SIZE = 1e-50  # as a field's unit: a survey that has seen only a peak's tails guesses far less
PICTURED = 10**5  # points, at which a picture may ask for the error


class TrainSolver(Solver[SurveyedPlan]):
    """State: the `last` level, which is yet to be measured, with its `cost` and the `surprise` of
    the one before; and the `kept` solution's errors, with the other one that showed them."""

    optimizer = "galerkin"
    fresh_points = 1000  # each costs as much as the square of the rank
    _latest: tuple[State, Level] | None = None

    @cached_property
    def ladder(self) -> Ladder:
        offsets, scales = first_sizes(self.plan.survey, len(self.problem.fields))
        return Ladder(self.problem, offsets.hypot(scales).numpy().clip(LEAST_SIZE), self.meter)

    @property
    def patience(self) -> Patience:
        return Patience(rounds=4, gain=0.5, after=UNJUDGED)  # until waves are resolved, none gains

    @property
    def aim(self) -> float:
        """The estimate is a measurement, so a dear round is not taken for the margin's sake."""
        return super().aim * (self.margin / LEAST_MARGIN if self._is_dear else 1.0)

    @property
    def _is_dear(self) -> bool:
        return bool(self.working_state.get("cost", 0.0) > LONG_ROUND)

    def blank(self) -> Solution:
        return stored.zero(self.problem)

    def describe_plan(self) -> str:
        return "Galerkin's method, with the degrees and ranks that the accuracy needs"

    @on_one_thread
    def step(self) -> Candidate:
        ladder, state, meter = self.ladder, self.working_state, self.meter
        with self._on_trial():
            last = self._level(state["last"]) if state else ladder.first(self.plan.survey)
        spent, surprise = meter.spent, state.get("surprise", 0.0)
        goal = max(self.aim, 0.0) / 2
        if state.get("cost", 0.0) > DEAR * (meter.limit - spent) or not goal:
            goal = last.doubt / LEAST_GAIN
        try:
            with self._on_trial():
                better = ladder.after(last, goal, surprise)
        except Stopped as stopped:
            if state:
                raise
            return self._unmeasured(last, stopped.ending)
        errors = np.hypot(distance(last, better), better.shortfall * better.variations)
        cost, self._latest = meter.spent - spent, (stored.pack(better), better)
        error, twin = float((errors / better.variations).max()), self._latest[0]
        surprise, left = (
            max(error / last.doubt, 1.0),
            max(better.doubt / last.doubt, 1 / LEAST_GAIN),
        )
        self.working_state = {**state, "last": twin, "cost": cost, "surprise": surprise}
        # Just short of the aim, the better one is kept unmeasured, to save a dearer round.
        is_foreseen = self._is_dear and left * error <= self.aim < error
        if is_foreseen:
            twin, last, error, errors = stored.pack(last), better, left * error, left * errors
        self.working_state["foreseen"] = is_foreseen

        fields = (errors / better.norms.clip(better.variations)).clip(max=LARGEST)
        self._model = stored.as_model(ladder, last)
        scales = first_sizes(self.plan.survey, len(self.problem.fields))[1][ladder.form.fields]
        self._judged = {
            "fields": fields.tolist(),
            "of_variation": min(error, LARGEST),
            "over_survey": float((better.variations * ladder.sizes / scales.numpy()).max()),
            "varies": bool(better.norms.any() and better.varying > 2 * LEAST_VARIATION),
            "better": twin,
        }
        self.log(self._model, {"loss": error**2}, float(fields.max()))
        network, afresh = self._model.network, state.get("foreseen", False)
        size, words = network.blueprint.size, network.describe()
        return Candidate(error, float(fields.max()), size, words, next_cost=cost, afresh=afresh)

    def _level(self, packed: State) -> Level:
        """The latest is at hand, with all that has been worked out about it."""
        if self._latest and self._latest[0] is packed:
            return self._latest[1]
        return stored.unpack(self.ladder, packed)

    def _unmeasured(self, first: Level, ending: Ending) -> Candidate:
        self._model, self._judged = stored.as_model(self.ladder, first), {}
        self.log(self._model, {"loss": first.doubt**2}, None)
        network = self._model.network
        return Candidate(math.inf, None, network.blueprint.size, network.describe(), ending=ending)

    @contextmanager
    def _on_trial(self) -> Iterator[None]:
        """Leaves most of the budget to the next method, until there is a fair solution."""
        meter, best = self.meter, self.trail.best
        if not self.plan.fallback or (best is not None and best <= DOUBTFUL):
            yield
            return
        limit, overdraft = meter.limit, meter.overdraft
        meter.limit, meter.overdraft = max(TRIAL * limit, min(limit, SHORTEST_TRIAL)), 0.0
        try:
            yield
        except Stopped as stopped:
            if stopped.ending.stop is not Stop.BUDGET or meter.limit == limit:
                raise
            raise Stopped(Stop.STALLED, TOO_DEAR) from None
        finally:
            meter.limit, meter.overdraft = limit, overdraft

    def keep(self) -> Solution:
        self.working_state = {**self.working_state, "kept": self._judged}
        return self._model

    def twin(self) -> Solution | None:
        if not (kept := self.working_state.get("kept")):
            return None
        return stored.as_model(self.ladder, stored.unpack(self.ladder, kept["better"]))

    def estimate(self) -> Estimate | str:
        if not (kept := self.working_state.get("kept")):
            return f"there is no second solution to compare with, as {self.ending}"
        better = self.twin()
        assert better

        def at(x: Tensor) -> Tensor:
            return (self.solution.jet(x, Needs()) - better.jet(x, Needs())).abs().T.squeeze(1)

        fields = np.repeat(kept["fields"], len(self.problem.fields) // len(kept["fields"])).tolist()
        method = "solving again at higher degrees and ranks"
        return Estimate(max(fields), kept["of_variation"], fields, method, at, PICTURED)

    @property
    def survey(self) -> Survey:
        """With the sizes that were found: in many variables the survey's points miss a peak."""
        guessed, kept = self.plan.survey, self.working_state.get("kept")
        if not kept:
            return guessed
        scales = [kept["over_survey"] * each for each in guessed.term_scales]
        return replace(guessed, term_scales=scales, driven=guessed.driven or kept["varies"])

    def facts(self) -> dict[str, Any]:
        return {**super().facts(), "rank": self.solution.network.rank}
