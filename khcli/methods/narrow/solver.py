"""A run of the narrow form: blocks of steps, and a larger network whenever they stall.

Each block draws its points from a generator of its own, so the end of any block is a checkpoint.
"""

import copy
import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from numpy.random import Generator

from khcli.analysis.paths.cloud import FARTHEST, Region, region_of
from khcli.config.schema import NEWTON, Config
from khcli.engine.estimate import DOUBTFUL, Estimate
from khcli.engine.meter import Meter
from khcli.engine.solver import Setup, Solver
from khcli.engine.stopping import Diverged, Ending, Stop
from khcli.engine.trail import Candidate, Patience
from khcli.errors import InputError
from khcli.methods.narrow import estimate, structure
from khcli.methods.narrow.fit import FIRST_DAMPING, Fit
from khcli.methods.narrow.model import Model
from khcli.methods.narrow.plan import NarrowPlan
from khcli.methods.narrow.start import initialise, meet_wall_values
from khcli.methods.narrow.sums import against_sums
from khcli.models.narrow import Form
from khcli.models.network import Blueprint
from khcli.models.solution import Solution
from khcli.problems.domains.sources import TESTING, TRAINING, generator
from khcli.problems.problem import Problem
from khcli.text import counted


class Size(NamedTuple):
    inner_outputs: int  # the sums
    p: int
    gw: int
    own_weights: int  # for the groups of variables, in all


SIZES = (Size(3, 3, 12, 600), Size(4, 6, 18, 1200), Size(6, 10, 24, 1800), Size(8, 16, 32, 2400))
NETWORK = "khcli.models.narrow.Narrow"
DEPTH = 2
BLOCK = 10  # steps on one cloud
POINTS_PER_WEIGHT, FEWEST_POINTS, MOST_POINTS = 2, 800, 5000
MOST_BASIS_NUMBERS, MOST_SEEN = 2**24, 2**27  # basis values: in a step, and to note where it was
PATHS, MOST_PATH_NUMBERS = 1024, 2**20  # for an estimate during the run
FINAL_PATHS = 4  # times as many, for the last
GAIN = 0.7  # a block must bring the loss below this share of the lowest before it
PATIENCE = 2  # blocks without such a gain, that end a round
UNDECAYED = 0.05  # of the largest value, at a tenth of the way to where a steady solution is zero


@dataclass
class State:
    """The network in training, and how its round is going."""

    blueprint: dict[str, Any] = field(default_factory=dict)  # of the network in training
    weights: dict[str, Any] = field(default_factory=dict)
    block: int = 0
    round: int = 0
    degree: int = 0  # that the data need
    stiffness: float = 1.0
    damping: float = FIRST_DAMPING
    lowest_loss: float = math.inf  # in this round
    idle: int = 0  # blocks since it fell
    ratio: float = 0.0  # of the last estimate to the root of the loss
    kept: dict[str, Any] = field(default_factory=dict)  # the best one's points and term scales


class NarrowSolver(Solver[NarrowPlan]):
    """A step is a block. A round ends when its blocks no longer lower the loss."""

    optimizer = NEWTON
    ends_its_steps = True  # a block that is cut short still gives a solution

    def __init__(self, problem: Problem, plan: NarrowPlan, setup: Setup) -> None:
        super().__init__(problem, plan, setup)
        self.fixed = plan.sizes
        if plan.steps:
            self.meter.limit = math.inf

    @cached_property
    def region(self) -> Region:
        return region_of(self.problem)

    @property
    def patience(self) -> Patience | None:
        return (
            None if self.plan.steps else Patience(2, GAIN, words="a larger network gains no more")
        )

    @property
    def planned_steps(self) -> int | None:
        return self.plan.steps

    def blank(self) -> Solution:
        """The coordinates and the sizes are yet to be found."""
        domain, form = self.problem.domain, asdict(Form(time=self.problem.time))
        box = tuple(domain.lower.tolist()), tuple(domain.upper.tolist())
        sizes: dict[str, Any] = dict.fromkeys(("p", "gd", "gw", "inner_outputs"), 1)
        return Solution(Blueprint(NETWORK, *box, **sizes, activation="tanh", options=form)).double()

    def start_from(self, earlier: Solution) -> None:
        raise InputError("the narrow form finds its own coordinates, so it must start afresh")

    def step(self) -> Candidate | None:
        """Some steps of Gauss-Newton, and perhaps an estimate."""
        state = State(**copy.deepcopy(self.working_state))
        rng = generator(TRAINING, self.plan.seed, state.block)
        model = self._model(state, self.meter, rng)
        fit = self._fit(model, state)
        cloud = self.region.cloud(
            2 * fit.edge_points, rng, model.linearised if state.block else None
        )
        # A round's last block averages: the noise of single steps is all that is left by then.
        settling, losses, ending = state.idle >= PATIENCE, list[float](), None
        batch = fit.batch(cloud, rng)
        while len(losses) < BLOCK and not ending:
            fresh = fit.batch(cloud, rng)
            length = 1 / (2 + len(losses)) if settling else 1.0
            damping = fit.step(batch, fresh, state.damping, length)
            state.damping = state.damping if settling else damping
            batch = fresh
            losses.append(float(fresh.residual.square().sum()))
            all_taken = self.progress.step + len(losses) == self.plan.steps
            ending = Ending(Stop.PLANNED, "all steps are taken") if all_taken else None
            ending = ending or self.limit_reached()
        loss = sorted(losses[len(losses) // 2 :])[len(losses) // 4]
        if not math.isfinite(loss):
            raise Diverged("the residual is not finite along the equation's paths")
        state.idle = 0 if loss < GAIN * state.lowest_loss and not settling else state.idle + 1
        state.lowest_loss = min(loss, state.lowest_loss)

        found, aim = None, max(self.aim, 0.0)
        if ending or settling or state.block % 4 == 0 or state.ratio * math.sqrt(loss) < aim:
            of_norm, of_variation = estimate.relative_errors(model, self._paths(), rng)
            error = max(of_norm, aim * of_variation / DOUBTFUL)  # a large offset hides no error
            state.ratio = error / max(math.sqrt(loss), 1e-300)
            action = model.network.describe() if ending or settling or error <= aim else None
            found = Candidate(error, of_norm, model.network.blueprint.size, action, ending=ending)
        if settling:
            state.round += self.plan.accuracy is not None
            state.lowest_loss, state.idle = math.inf, 0
        state.block, state.weights = state.block + 1, dict(model.solution.state_dict())
        self.working_state = vars(state)
        self._last = model, fit, torch.cat([cloud.inside, cloud.edge]), rng
        self.log(model.solution, {"loss": loss}, found.estimate if found else None, len(losses))
        return found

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
            blueprint = structure.first_blueprint(
                region, cloud, self.solution.network.blueprint, rng
            )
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

    def keep(self) -> Solution:
        """A copy, which remembers where it was trained."""
        model, fit, seen, rng = self._last
        quiet = Model(self.region, copy.deepcopy(model.solution), Meter())
        quiet.network.remember(
            quiet.unit(seen[:: 1 + len(seen) * self._inner_size(model) // MOST_SEEN])
        )
        # Each term's residual, were u wrong by its whole scale.
        rows = Fit(quiet, 64, 64, fit.stiffness).rows(self.region.cloud(64, rng), rng)
        scales = {each.term: float(1 / each.weight.norm()) for each in rows}
        term_scales = [
            scales.get(term, float(quiet.network.units[1])) for term in self.problem.terms
        ]
        points = {"points": fit.points, "boundary_points": fit.edge_points}
        self.working_state["kept"] = {"points": points, "term_scales": term_scales}
        return quiet.solution

    @property
    def term_scales(self) -> list[float]:
        return self.working_state.get("kept", {}).get("term_scales", super().term_scales)

    def facts(self) -> dict[str, Any]:
        sampler = "paths" if self.problem.domain.unbounded else "uniform"
        points = self.working_state.get("kept", {}).get("points", {})
        return {**super().facts(), "sampler": sampler, **points}

    def arrays(self) -> dict[str, Any]:
        is_shown = self.working_state and len(self.problem.domain.spatial) > 2
        return against_sums(self.problem, self.solution) if is_shown else {}

    def describe_model(self, config: Config) -> list[tuple[str, str]]:
        return [("model", f"{self.plan.model}, narrow form")]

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
        stop = self.ending and self.ending.stop
        if stop is Stop.STALLED:
            return (
                "More time will not help: a few sums do not describe this solution. Try a smaller "
                "focus or a shorter time; in up to three variables, finite ranges with conditions."
            )
        if stop is Stop.PLANNED:
            return "Leave out steps and the sizes, and ask for a lower accuracy."
        return super().advice()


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
