"""A run of the narrow form: blocks of steps, and a larger network whenever they stall.

Each block draws its points from a generator of its own, so the end of any block is a checkpoint.
"""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from numpy.random import Generator

from khcli.config.schema import NEWTON
from khcli.engine.driver import TIME_IS_UP
from khcli.engine.estimate import Estimate
from khcli.engine.meter import BUDGET_SPENT, Meter
from khcli.engine.solver import Solver
from khcli.errors import InputError
from khcli.methods.narrow import estimate, structure
from khcli.methods.narrow.cloud import FARTHEST, Region, region_of
from khcli.methods.narrow.fit import FIRST_DAMPING, Fit
from khcli.methods.narrow.model import Model
from khcli.methods.narrow.start import initialise, meet_wall_values
from khcli.methods.network.training.loop import checkpoint_seconds
from khcli.methods.network.training.objective import Diverged
from khcli.methods.spectral.loop import MET
from khcli.models.network import Blueprint
from khcli.models.solution import Solution
from khcli.problems.domains.sources import TESTING, TRAINING, generator
from khcli.solving.assessment import DOUBTFUL
from khcli.text import counted


class Size(NamedTuple):
    inner_outputs: int  # the sums
    p: int
    gw: int
    own_weights: int  # for the groups of variables, in all


SIZES = (Size(3, 3, 12, 600), Size(4, 6, 18, 1200), Size(6, 10, 24, 1800), Size(8, 16, 32, 2400))
DEPTH = 2
BLOCK = 10  # steps on one cloud
POINTS_PER_WEIGHT, FEWEST_POINTS, MOST_POINTS = 2, 800, 5000
MOST_BASIS_NUMBERS, MOST_SEEN = 2**24, 2**27  # basis values: in a step, and to note where it was
PATHS, MOST_PATH_NUMBERS = 1024, 2**20  # for an estimate during the run
FINAL_PATHS = 4  # times as many, for the last
GAIN = 0.7  # a block must bring the loss below this share of the lowest before it
PATIENCE = 2  # blocks without such a gain, that end a round
MARGIN = 0.5  # of the accuracy: what a run aims for, since its estimate is noisy
UNDECAYED = 0.05  # of the largest value, at a tenth of the way to where a steady solution is zero
STALLED, ALL_STEPS = "a larger network gains no more", "all steps are taken"
FIRST_ONLY = "the first network has settled"


class _Signalled(Exception):
    """A signal has come in the middle of a block, which a resumed run begins again."""


@dataclass
class State:
    """With the best solution, which the solver holds, this is all of a run."""

    blueprint: dict[str, Any] = field(default_factory=dict)  # of the network in training
    weights: dict[str, Any] = field(default_factory=dict)
    block: int = 0
    round: int = 0
    degree: int = 0  # that the data need
    stiffness: float = 1.0
    damping: float = FIRST_DAMPING
    spent: float = 0.0
    lowest_loss: float = math.inf  # in this round
    idle: int = 0  # blocks since it fell
    best: float = math.inf  # the lowest estimate
    best_before: float = math.inf  # that, before this round
    ratio: float = 0.0  # of the last estimate to the root of the loss
    vain_rounds: int = 0  # in a row


class NarrowSolver(Solver):
    @cached_property
    def region(self) -> Region:
        return region_of(self.problem)

    @property
    def fixed(self) -> dict[str, int]:
        return self.plan.stages[0].optimizer["fixed"]

    def start_from(self, earlier: Solution) -> None:
        raise InputError("the narrow form finds its own coordinates, so it must start afresh")

    def advance(self, save: Callable[[], None], signal: Callable[[], int]) -> int:
        progress = self.progress
        self._origin, saved = time.perf_counter() - progress.seconds, progress.seconds

        def poll() -> None:
            if signal():
                raise _Signalled

        while not progress.stages:
            state = State(**copy.deepcopy(self.working_state or {}))
            try:
                stopped = self._block(state, Meter(spent=state.spent, poll=poll))
            except _Signalled:
                return signal()
            self.working_state = vars(state)
            if stopped:
                stage = {"steps": progress.step, "seconds": progress.seconds, "stopped": stopped}
                progress.stages.append({"optimizer": NEWTON, **stage})
                self.setup.observer.note(f"stopped after {progress.step} steps: {stopped}")
            elif progress.seconds - saved >= checkpoint_seconds():
                save()
                saved = progress.seconds
        return 0

    def _block(self, state: State, meter: Meter) -> str | None:
        """Some steps, and perhaps an estimate. Gives the reason if the run is to end."""
        plan, progress = self.plan, self.progress
        rng = generator(TRAINING, plan.seed, state.block)
        model = self._model(state, meter, rng)
        fit = self._fit(model, state)
        cloud = self.region.cloud(
            2 * fit.edge_points, rng, model.linearised if state.block else None
        )
        # A round's last block averages: the noise of single steps is all that is left by then.
        settling, losses, stopped = state.idle >= PATIENCE, list[float](), None
        batch = fit.batch(cloud, rng)
        while len(losses) < BLOCK and not stopped:
            fresh = fit.batch(cloud, rng)
            length = 1 / (2 + len(losses)) if settling else 1.0
            damping = fit.step(batch, fresh, state.damping, length)
            state.damping = state.damping if settling else damping
            batch = fresh
            losses.append(float(fresh.residual.square().sum()))
            stopped = self._limit(progress.step + len(losses), meter)
        loss = sorted(losses[len(losses) // 2 :])[len(losses) // 4]
        if not math.isfinite(loss):
            raise Diverged("the residual is not finite along the equation's paths")
        state.idle = 0 if loss < GAIN * state.lowest_loss and not settling else state.idle + 1
        state.lowest_loss = min(loss, state.lowest_loss)
        aim = MARGIN * (plan.accuracy or 0)
        error = None
        if stopped or settling or state.block % 4 == 0 or state.ratio * math.sqrt(loss) < aim:
            error, of_variation = estimate.relative_errors(model, self._paths(), rng)
            state.ratio = max(error, aim * of_variation / DOUBTFUL) / max(math.sqrt(loss), 1e-300)
            if error <= aim and of_variation <= DOUBTFUL:
                stopped = MET
        # No signal is looked at from here on, so the solver is never left half updated.
        state.spent, state.block = meter.spent, state.block + 1
        state.weights = dict(model.solution.state_dict())
        progress.step += len(losses)
        progress.seconds = time.perf_counter() - self._origin
        if error is not None and (error < state.best or stopped == MET or state.best == math.inf):
            state.best = error if math.isfinite(error) else math.inf
            self._adopt(model, fit, torch.cat([cloud.inside, cloud.edge]), rng)
        self._record(model, loss, error, meter)
        if stopped or settling:
            progress.add_round(model.network.blueprint.size, error, model.network.describe())
            stopped = stopped or self._next_round(state)
        return stopped

    def _limit(self, step: int, meter: Meter) -> str | None:
        plan = self.plan
        if plan.steps and step >= plan.steps:
            return ALL_STEPS
        if plan.minutes and time.perf_counter() - self._origin > 60 * plan.minutes:
            return TIME_IS_UP
        return BUDGET_SPENT if not plan.steps and meter.spent > plan.budget else None

    def _next_round(self, state: State) -> str | None:
        state.vain_rounds = 0 if state.best < GAIN * state.best_before else state.vain_rounds + 1
        if not self.plan.steps and (self.plan.accuracy is None or state.vain_rounds >= 2):
            return STALLED if self.plan.accuracy else FIRST_ONLY
        state.round += self.plan.accuracy is not None
        state.best_before, state.lowest_loss, state.idle = state.best, math.inf, 0
        return None

    def _model(self, state: State, meter: Meter, rng: Generator) -> Model:
        """The network in training: the stored one, made larger if a round has ended."""
        region, earlier = self.region, None
        if state.blueprint:
            blueprint = Blueprint(**state.blueprint)
            earlier = Model(region, Solution(blueprint).double(), meter)
            earlier.solution.load_state_dict(state.weights)
            if self._sized(blueprint, state) == blueprint:
                return earlier
        paths = max(256, min(2 * PATHS, 2 * MOST_PATH_NUMBERS // len(region.spatial)))
        cloud = region.cloud(paths, rng, earlier.linearised if earlier else None)
        if earlier is None:
            blueprint = structure.first_blueprint(region, cloud, self.plan.blueprint, rng)
            state.degree = structure.degree_of_data(region, rng)
        blueprint = self._sized(blueprint, state)
        model = Model(region, Solution(blueprint).double(), meter)
        initialise(model, cloud, rng, earlier)
        state.blueprint = asdict(blueprint)
        if earlier is None:
            fit = self._fit(model, state)
            fit.find_units(cloud, rng)
            if region.steady:
                meet_wall_values(model, rng)
            else:
                fit.meet_given_values(cloud, rng)
            if region.is_density:
                fit.follow_density(rng)
            state.stiffness = fit.stiffness
            self.setup.observer.note(f"found {_in_words(model)}")
        return model

    def _sized(self, blueprint: Blueprint, state: State) -> Blueprint:
        size, options = SIZES[min(state.round, len(SIZES) - 1)], blueprint.options
        sums = min(size.inner_outputs, len(self.region.spatial) + 1 + state.round // 2)
        sizes = {"inner_outputs": sums, "p": size.p + state.degree, "gw": size.gw, "gd": DEPTH}
        sizes = {key: self.fixed.get(key, value) for key, value in sizes.items()}
        if options["far_field"]:
            sizes["inner_outputs"] = min(sizes["inner_outputs"], len(self.region.spatial))
        groups = max(options["groups"]) + 1
        own = max(2, options["own"], size.own_weights // (groups * sizes["inner_outputs"]))
        if groups > 1 and not any(options["bounded"]):
            own = min(own, 2 + 2 * any(options["bends"]) + sizes["p"])
        options = {**options, "own": max(own, state.degree) if groups > 1 else 0}
        return replace(blueprint, **sizes, options=options)  # type: ignore[arg-type]

    def _fit(self, model: Model, state: State) -> Fit:
        weights = sum(parameter.numel() for parameter in model.network.parameters())
        points = min(MOST_POINTS, max(FEWEST_POINTS, POINTS_PER_WEIGHT * weights))
        affordable = MOST_BASIS_NUMBERS // self._inner_size(model)
        points = self.fixed.get("points", min(points, max(affordable, weights)))
        return Fit(
            model, points, self.fixed.get("boundary_points", -(-points // 2)), state.stiffness
        )

    def _inner_size(self, model: Model) -> int:
        return len(model.network.groups) * model.network.functions

    def _paths(self) -> int:
        return max(PATHS // 4, min(PATHS, MOST_PATH_NUMBERS // 4 // len(self.region.spatial)))

    def _adopt(self, model: Model, fit: Fit, seen: torch.Tensor, rng: Generator) -> None:
        """Makes it the run's solution."""
        self.solution = copy.deepcopy(model.solution)
        quiet = Model(self.region, self.solution, Meter())
        quiet.network.remember(
            quiet.unit(seen[:: 1 + len(seen) * self._inner_size(model) // MOST_SEEN])
        )
        # Each term's residual, were u wrong by its whole scale.
        rows = Fit(quiet, 64, 64, fit.stiffness).rows(self.region.cloud(64, rng), rng)
        scales = {each.term: float(1 / each.weight.norm()) for each in rows}
        term_scales = [
            scales.get(term, float(quiet.network.units[1])) for term in self.problem.terms
        ]
        stage = replace(self.plan.stages[0], points=fit.points, boundary_points=fit.edge_points)
        survey = replace(self.plan.survey, term_scales=term_scales)
        self.plan = replace(
            self.plan, blueprint=model.network.blueprint, stages=[stage], survey=survey
        )

    def _record(self, model: Model, loss: float, error: float | None, meter: Meter) -> None:
        progress, plan = self.progress, self.plan
        row = {
            "step": progress.step,
            "stage": NEWTON,
            "seconds": progress.seconds,
            "loss": loss,
            "rel_l2": self.setup.monitor.measure(model.solution, progress),
            "error_estimate": error,
        }
        progress.history.append(row)
        done = progress.step / plan.steps if plan.steps else meter.spent / plan.budget
        self.setup.observer.progress(row, min(done, 1.0))

    def describe_plan(self) -> str:
        where = (
            "the equation's own paths"
            if self.problem.time is not None
            else "points at all distances"
        )
        where = where if self.problem.domain.unbounded else "uniform points"
        return f"Gauss-Newton on {where}, with more sums as needed"

    def estimate(self) -> Estimate | str:
        """On new paths: the solution was picked for a low estimate on the earlier ones."""
        if not self.working_state:
            return "no step has been taken"
        model, rng = Model(self.region, self.solution, Meter()), generator(TESTING, 3)
        error, of_variation = estimate.relative_errors(model, FINAL_PATHS * self._paths(), rng)
        if not math.isfinite(error):
            return "the solution is zero, or not finite, where the answer is wanted"
        return Estimate(
            error,
            of_variation,
            [error],
            "random paths",
            lambda x: estimate.error_at(model, x, rng),
            self._paths() // estimate.REPEATS * FINAL_PATHS,
        )

    def residuals(self) -> dict[str, float]:
        if not self.working_state:
            return {}
        model, rng = Model(self.region, self.solution, Meter()), generator(TESTING, 1)
        fit = Fit(model, PATHS, PATHS, self.working_state["stiffness"])
        rows = fit.rows(self.region.cloud(self._paths(), rng, model.linearised), rng)
        terms = [each.term or self.region.diffusion.given for each in rows]
        sizes = [float(each.residual().norm()) for each in rows]
        return {term.name: size for term, size in zip(terms, sizes, strict=True) if term}

    def warnings(self) -> list[str]:
        region = self.region
        if not (region.steady and region.domain.unbounded and self.working_state):
            return []
        model, rng = Model(region, self.solution, Meter()), generator(TESTING, 4)
        near, far = region.core(256, rng), region.cloud(256, rng).edge
        on_the_way = near[: len(far)].lerp(far[: len(near)], 0.1)
        largest, left = (model.jet(x, model.values)[1].abs().max() for x in (near, on_the_way))
        if left <= UNDECAYED * largest:
            return []
        return [
            f"the solution does not decay: {FARTHEST / 10:,.0f} times further out it still has "
            f"{left / largest:.0%} of its size, so its values are not to be trusted. Subtract the "
            "far field from the unknown, or cut the range off and give a condition there"
        ]

    def advice(self) -> str:
        stopped = self.progress.stages[-1]["stopped"] if self.progress.stages else ""
        if stopped == BUDGET_SPENT:
            return f"The budget was spent: try budget={max(4 * self.plan.budget, 240):g}."
        if stopped == TIME_IS_UP:
            return f"The time was up: try minutes={4 * (self.plan.minutes or 0):g}."
        if stopped == STALLED:
            return (
                "More time will not help: a few sums do not describe this solution. Try a smaller "
                "focus or a shorter time; in up to three variables, finite ranges with conditions."
            )
        return "Leave out steps and the sizes, and ask for a lower accuracy."


def _in_words(model: Model) -> str:
    form = model.network.form
    kinds = len(set(form.groups[: len(form.bends)]))
    parts = [f"{counted(kinds, 'kind')} of variable"]
    parts += [counted(len(form.pairs), "coupled pair")] * bool(form.pairs)
    parts += ["logarithmic coordinates on half lines"] * any(form.bends)
    parts += ["a density, which is solved for in logarithms"] * form.density
    parts += ["a rough start, so the network reads the root of time"] * (
        form.root_time and not form.density
    )
    return "; ".join(parts)
