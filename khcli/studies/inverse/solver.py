"""A run of an inverse problem: a step is one of Gauss and Newton's, in one of several phases."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from khcli.analysis.posedness.inverse import is_determined
from khcli.config.schema import NEWTON
from khcli.engine.estimate import Estimate
from khcli.engine.plan import SurveyedPlan, first_sizes
from khcli.engine.solver import Setup, Solver, State
from khcli.engine.stopping import Stop, Stopped
from khcli.engine.trail import Candidate
from khcli.models.solution import Solution
from khcli.problems.domains.sampling import seeded
from khcli.problems.domains.sources import TESTING, generator, sobol
from khcli.problems.problem import Problem
from khcli.studies.forward import COARSE, Fields, Forward, Function, ServesStudies
from khcli.studies.inverse.linearised import Linearised
from khcli.studies.inverse.measured import Measured, all_fields, deviations
from khcli.studies.inverse.noise import noise_of
from khcli.studies.inverse.trials import Trial, Trials
from khcli.studies.inverse.unknowns import Unknowns
from khcli.studies.inverse.verdict import Verdict

# The phases. The first three are anchored, by these pulls (see trials.py).
STRONG, MEDIUM, WEAK, ROUGH, CHOOSE, FINE = "strong", "medium", "weak", "rough", "choose", "fine"
START = "start"
PULLS = {STRONG: 1.0, MEDIUM: 0.1, WEAK: 0.01}
DIRECT, ANCHORED = [START, ROUGH, CHOOSE, FINE], [START, STRONG, MEDIUM, ROUGH, CHOOSE, FINE]
LAST = (WEAK, FINE)
SETTLED = {False: 0.5, True: 1e-3}  # the gain in χ² that ends a phase, and the last phase
MOST_STEPS = 40  # in a phase
FIRST_STEPS = 12  # in the first search, while it fits badly
TRIAL_SHARE, LEAST_SECONDS = 1 / 12, 2.0  # of the budget, that one trial may take
DEARER = 4.0  # times the work of the last trial, that a rough one may take
TRIES = 5  # of a step, each shorter than the last
POOR = 0.2  # of the data's variation: after so large a misfit, the anchored phases are tried too
HOPELESS = 1.0  # after so large a one at the first guesses, they come first
WORTHWHILE = 0.2  # of the cost: the least gain of a strongly anchored step, once the fit is fair
SOLVED = 0.1  # the estimate above which a trial does not count as solved
PROBES = 8  # random draws of the noise, for what an anchored solution makes of it
POINTS = 2**11  # for norms
TOO_SLOW = f"the fit has not settled in {MOST_STEPS} steps"


@dataclass(frozen=True)
class Search:
    """phases: the present one, and those to come. `trial` is of the present one if `steps` > 0.

    jacobian:  of the values that `trial` computes
    varying:   whether coefficient fields may vary yet; at first only their levels are sought
    strength:  of their smoothing, in the last step
    used:      the number of values that an anchored solution uses up
    responses: sets of the solved fields, whose squares add up to their variance
    fallback:  the phases of a second search, if the first fits badly; rival: where that one ended
    """

    phases: list[str]
    steps: int = 0
    trial: Trial | None = None
    jacobian: Tensor | None = None
    responses: Fields | None = None
    varying: bool = False
    strength: float = 0.0
    used: float = 0.0
    rival: Trial | None = None
    fallback: list[str] | None = None

    def pack(self) -> State:
        trials = {key: each.pack() for key, each in vars(self).items() if isinstance(each, Trial)}
        return {**vars(self), **trials, "responses": self.responses and self.responses.stored()}

    @staticmethod
    def unpack(state: State, forward: Forward) -> "Search":
        trials = {k: state[k] and Trial.unpack(state[k], forward) for k in ("trial", "rival")}
        responses = state["responses"] and forward.restore(state["responses"])
        return Search(**{**state, **trials, "responses": responses})


class InverseSolver(Solver[SurveyedPlan]):
    """Each trial that it accepts replaces the one before, and it ends when the fit has settled."""

    optimizer = NEWTON

    def __init__(
        self, problem: Problem, plan: SurveyedPlan, setup: Setup, server: ServesStudies
    ) -> None:
        super().__init__(problem, plan, setup)
        self.server, self.accuracy = server, plan.accuracy or COARSE
        self.unknowns = Unknowns(problem)
        self.forward = server.forward(self.unknowns.forward, self.meter)

    @property
    def aim(self) -> float:
        return -math.inf

    @cached_property
    def data(self) -> Measured:
        return Measured.of(self.problem)

    @cached_property
    def trials(self) -> Trials:
        """The data tell the size of a field better than a first guess does."""
        names, data = self.unknowns.forward.fields, self.data
        rest, scales = first_sizes(self.plan.survey, len(names))
        for f, name in enumerate(names):
            values = data.values[data.field == self.problem.fields.index(name)]
            if len(values) > 2 and values.std() > 0:
                rest[f], scales[f] = values.mean(), values.std()
        return Trials(self.unknowns, data, (rest, scales), self.forward)

    @cached_property
    def search(self) -> Search:
        if self.working_state:
            return Search.unpack(self.working_state["search"], self.forward)
        return (
            Search(DIRECT, fallback=ANCHORED)
            if is_determined(self.problem)
            else Search([START, *PULLS])
        )

    @property
    def shown(self) -> Search:
        """That of the last trial, which `solution` is of. A second search begins with none."""
        return (
            Search.unpack(self.working_state["shown"], self.forward)
            if self.progress.step and self.working_state
            else Search([])
        )

    def describe_plan(self) -> str:
        how = "solved" if self.search.phases[-1] == FINE else "a fit of the fields"
        return f"Gauss-Newton on the data, each trial {how} by {self.server.title}"

    def blank(self) -> Solution:
        return self.forward.zero(len(self.problem.fields)).model()

    def keep(self) -> Solution:
        return self._model

    def step(self) -> Candidate | None:
        search, phase = self.search, self.search.phases[0]
        if phase == CHOOSE:
            return self._go_on(self._chosen(search))
        if phase == START:
            return self._go_on(
                Search(search.phases[1:], rival=search.rival, fallback=search.fallback)
            )
        if not search.steps:
            return self._begin(search)
        assert search.trial
        fit = self._linearised(search, smooth=True).within_bounds()
        lost = (
            phase == ROUGH
            and search.fallback
            and not search.varying
            and self._misfit(search.trial) > POOR
        )
        going = search.steps < (FIRST_STEPS if lost else MOST_STEPS)
        better = self._more_finely(search) if phase == WEAK else None
        better = better or (self._improved(fit, search.trial, phase) if going else None)
        better = better or self._more_finely(search)
        if better:
            return self._accept(replace(search, strength=fit.strength), better)
        if self.unknowns.series and not search.varying and phase not in (STRONG, MEDIUM):
            return self._accept(replace(search, varying=True), search.trial)
        if not search.phases[1:]:
            slow = search.steps >= MOST_STEPS
            raise Stopped(Stop.STALLED, TOO_SLOW) if slow else Stopped(Stop.SETTLED)
        return self._go_on(replace(search, phases=search.phases[1:], steps=0))

    def _begin(self, search: Search) -> Candidate | None:
        """Solves the last values anew, in the way of this phase."""
        phase, last = search.phases[0], search.trial
        trial = self._solved(last.vector if last else self.unknowns.start, phase, last)
        if not last and search.fallback == ANCHORED and not self._is_promising(trial):
            return self._go_on(Search(ANCHORED, fallback=DIRECT))
        if trial:
            return self._accept(search, trial)
        if CHOOSE not in search.phases:
            raise FloatingPointError("the equation cannot be solved at the values reached so far")
        return self._go_on(replace(search, phases=[CHOOSE, FINE], trial=None))

    def _is_promising(self, trial: Trial | None) -> bool:
        """A first guess of a field is a constant, and need not fit."""
        if not trial:
            return False
        is_cheap = trial.cost < self._allowed(ROUGH, None) / 2
        return bool(self.unknowns.series) or (is_cheap and self._misfit(trial) < HOPELESS)

    def _chosen(self, search: Search) -> Search:
        """After a search: tries the other one if it fits badly, and takes the better."""
        trial, rival = search.trial, search.rival
        if search.fallback and (not trial or self._fits_badly(trial)):
            return Search(search.fallback, rival=trial)
        if not (found := [each for each in (trial, rival) if each]):
            raise FloatingPointError("the equation cannot be solved at the first guesses")
        best = min(found, key=self._misfit)
        kept = search if best is trial else replace(search, trial=best, jacobian=None)
        return replace(kept, phases=[FINE], rival=None)

    def _fits_badly(self, trial: Trial) -> bool:
        """Two searches for a field would smooth it differently, and could not be compared."""
        return not self.unknowns.series and (
            self._misfit(trial) > POOR or bool(self.verdict.misfits())
        )

    def _solved(self, vector: Tensor, phase: str, last: Trial | None) -> Trial | None:
        if phase in PULLS:
            trial = self.trials.anchored(vector, PULLS[phase], last)
        else:
            accuracy = self.accuracy if phase == FINE else max(COARSE, self.accuracy)
            trial = self.trials.exact(vector, accuracy, last, self._allowed(phase, last))
        if not trial or not trial.computed.isfinite().all():
            return None
        return trial if trial.pull or trial.error < SOLVED else None

    def _allowed(self, phase: str, last: Trial | None) -> float:
        """Wild values make a hard problem. A search gives up sooner if another can follow."""
        most = max(TRIAL_SHARE * self.meter.limit, 2 * LEAST_SECONDS)
        if phase != FINE and last and self.search.steps:
            return min(DEARER * last.cost + LEAST_SECONDS / 4, most)
        return most / DEARER if not last and self.search.fallback else most

    def _improved(self, fit: Linearised, trial: Trial, phase: str) -> Trial | None:
        """A trial of a lower cost, by steps that are damped more and more; None at a minimum."""
        now, damping = fit.cost(trial.vector, trial.computed), 0.0
        step, gain = fit.step(damping)
        doubt = float((self._solver_errors(trial) / fit.noise).square().sum())
        if gain < max(SETTLED[phase in LAST], 0.0 if trial.pull else doubt / 100):
            return None
        # A strong pull also rewards values that let the solution follow the noise, but less.
        if phase in (STRONG, MEDIUM) and self._misfit(trial) < POOR / 2 and gain < WORTHWHILE * now:
            return None
        limit = min(self.unknowns.reach(trial.vector, step), 1.0) or 1.0
        longest = float((step * fit.effects).norm())
        for _ in range(TRIES if gain > 1 + doubt else 1):
            while (
                self.unknowns.reach(trial.vector, step) > 1.001 * limit
                or (step * fit.effects).norm() > longest
            ):
                step = fit.step(damping := max(2 * damping, 1e-10))[0]
            vector = (trial.vector + step).clamp(*self.unknowns.bounds)
            new = self._solved(vector, phase, trial)
            if new and fit.cost(vector, new.computed) < now:
                return new
            longest = float((step * fit.effects).norm()) / 4
        return None

    def _more_finely(self, search: Search) -> Trial | None:
        """An anchored solution must be right to well within what the pull of the misfit does."""
        trial = search.trial
        if not trial or not trial.pull or search.steps >= MOST_STEPS:
            return None
        tolerance = trial.pull * max(self._misfit(trial), self.accuracy) / 3
        tolerance = tolerance if search.phases[0] == WEAK else max(tolerance, trial.pull / 10)
        return self.trials.anchored(trial.vector, trial.pull, trial, tolerance)

    def _accept(self, search: Search, trial: Trial) -> Candidate:
        unknowns, entries = self.unknowns, self._entries(search)
        changes = self.trials.sensitivities(trial, entries)
        jacobian = self.trials.jacobian(trial.vector, changes, entries)
        search = replace(search, trial=trial, jacobian=jacobian, steps=search.steps + 1, used=0.0)
        echoes = []
        if trial.pull:
            noise = noise_of(self.data, trial.computed, 0.0, 0.0)
            echo, used = self.trials.echoes(trial, noise, seeded()(PROBES, len(noise)))
            search, echoes = replace(search, used=used), [echo]
        responses = changes.mixed(self._linearised(search).spread[entries].T).joined(echoes)
        self.search = replace(search, responses=responses)
        self.working_state = dict.fromkeys(("search", "shown"), self.search.pack())
        self.__dict__.pop("verdict", None)

        values, names = unknowns.values(trial.vector), self.problem.fields
        given: dict[int, Function] = {
            names.index(series.coefficient.name): partial(series.values, trial.vector)
            for series in unknowns.series
        }
        self._model = trial.fields.model(given, values=values)
        self.log(self._model, {"loss": self._misfit(trial) ** 2}, trial.error)
        words = [f"{name}={value:.5g}" for name, value in list(values.items())[:4]]
        words.append(f"misfit {self._misfit(trial):.2e}" + ", anchored" * bool(trial.pull))
        size = self._model.network.blueprint.size
        return Candidate(trial.error, trial.error, size, ", ".join(words), afresh=True)

    def _go_on(self, search: Search) -> Candidate | None:
        if search.trial and search.jacobian is None:
            return self._accept(replace(search, steps=-1), search.trial)
        self.search, self.working_state = search, {**self.working_state, "search": search.pack()}
        return None

    def _entries(self, search: Search) -> list[int]:
        return list(range(self.unknowns.size)) if search.varying else self.unknowns.levels

    def _linearised(self, search: Search, smooth: bool = False) -> Linearised:
        """With the search's strength of smoothing; or with one chosen anew."""
        trial, data = search.trial, self.data
        assert trial and search.jacobian is not None
        free = torch.zeros(self.unknowns.size, dtype=torch.bool)
        free[self._entries(search)] = True
        floor = trial.error / 10 + 1e-14
        noise = noise_of(data, trial.computed, search.used, floor)
        parts = trial.vector, trial.computed, search.jacobian
        fit = Linearised(self.unknowns, data, *parts, noise, free, search.strength)
        if search.varying and (smooth or not search.strength):
            fit = fit.smoothed(fit.strength)
        return fit.with_noise(search.used, floor)

    def _misfit(self, trial: Trial) -> float:
        """Relative to the data's variation."""
        relative = (trial.computed - self.data.values) / self.data.spreads
        return float(relative.square().mean().sqrt())

    def _solver_errors(self, trial: Trial) -> Tensor:
        errors = dict(zip(self.unknowns.forward.fields, trial.errors.tolist(), strict=True))
        return trial.errors.new_tensor([errors.get(n, 0.0) for n in self.problem.fields])[
            self.data.field
        ]

    @cached_property
    def verdict(self) -> Verdict:
        shown = self.shown
        assert shown.trial
        fit = self._linearised(shown)
        return Verdict(fit, self._solver_errors(shown.trial), fit.used + shown.used)

    def estimate(self) -> Estimate | str:
        """What the noise leaves open, with the solver's own error. Only the latter is a fault."""
        trial, responses, unknowns = self.shown.trial, self.shown.responses, self.unknowns
        if not trial or responses is None:
            return "no trial has been solved"
        spread = self.verdict.fit.spread
        own = dict(zip(unknowns.forward.fields, trial.errors.tolist(), strict=True))
        errors = trial.errors.new_tensor([[own.get(name, 0.0)] for name in self.problem.fields])

        def at(x: Tensor) -> Tensor:
            parts = [
                deviations(unknowns, trial.vector, spread, responses, part)
                for part in x.split(POINTS)
            ]
            return torch.cat(parts, 1).hypot(errors).T.squeeze(1)

        x = self.problem.domain.sample(POINTS, sobol(generator(TESTING, 3))).x
        norms = all_fields(unknowns, trial.vector, trial.fields, x).norm(dim=1)
        relative = (at(x).view(len(x), -1).norm(dim=0) / norms).nan_to_num(0.0).tolist()
        method = "carrying the noise in the data through the fit"
        return Estimate(max(relative), trial.error, relative, method, at, 10**4)

    def meets_accuracy(self, estimate: Estimate) -> bool:
        return estimate.of_variation <= self.accuracy

    def residuals(self) -> dict[str, float]:
        """None: the estimate covers all the solves, and residuals would be those of one."""
        return {}

    def warnings(self) -> list[str]:
        if not self.shown.trial or not self.ending:
            return []
        unsettled = f"the fit has not settled, since {self.ending}. {self.advice()}"
        if self.ending.stop is Stop.STALLED:
            unsettled = f"{TOO_SLOW}: try the values that it has reached as first guesses"
        return [unsettled] * (self.ending.stop is not Stop.SETTLED) + self.verdict.warnings()

    def findings(self) -> dict[str, Any]:
        trial = self.shown.trial
        assert trial
        used = {"values_used": self.verdict.used} if self.unknowns.series or trial.pull else {}
        return {**self.verdict.findings(), **used, "solver_error_estimate": trial.error}

    def arrays(self) -> dict[str, Any]:
        data, trial = self.data, self.shown.trial
        if not trial:
            return {}
        return {
            "fit_variables": list(self.problem.variables),
            "fit_x": data.x[data.row].numpy(),
            "fit_field": data.field.numpy(),
            "fit_measured": data.values.numpy(),
            "fit_computed": trial.computed.numpy(),
        }
