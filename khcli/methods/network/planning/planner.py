"""From a config and a problem to every number that a run needs."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from khcli.analysis import coupling
from khcli.analysis.separated import separated
from khcli.analysis.survey import Survey
from khcli.config import schema
from khcli.config.schema import AUTO, KHORDER, NEWTON, SAMPLERS, Config, Sampler
from khcli.errors import InputError, suggest
from khcli.methods.network.planning import cost, refinement, rules
from khcli.methods.network.planning.plan import SHAPE, NetworkPlan, Stage, allot
from khcli.models.basis import gll_nodes
from khcli.models.network import Blueprint
from khcli.models.singular import Wedge
from khcli.problems.problem import Problem

SHARE_BEFORE_NEWTON = 0.4  # of the budget, for a stage that Gauss-Newton follows
SPARE_NODES = 40  # of a Gauss quadrature, over twice the degree of the data
# First-order steps are counted on this model in the problem's own size, so that a sweep over models
# and sizes trains every cell alike.
YARDSTICK = KHORDER


@dataclass(frozen=True)
class Planner:
    config: Config
    problem: Problem
    survey: Survey
    aims: dict[str, Any]  # the entries that every plan has
    seconds: float | None = None  # to plan for, if not the whole budget

    def plan(self) -> NetworkPlan:
        if self.aims["accuracy"] is None:
            return self._fixed_plan()
        return refinement.first_round(
            self.problem, lambda seconds: replace(self, seconds=seconds)._fixed_plan(), self._budget
        )

    def _fixed_plan(self) -> NetworkPlan:
        config, blueprint = self.config, self._blueprint()
        entries, sampler = self._entries(blueprint), self._sampler(blueprint.p)
        if self._automatic and entries[0]["name"] == NEWTON:
            if blueprint.d == 1:
                blueprint = replace(blueprint, start="linear")
            elif self._has_waves(blueprint):
                blueprint = replace(blueprint, waves=self.survey.waves)
        if (
            self._automatic
            and blueprint.d > rules.LOW_DIMENSION
            and blueprint.kind.starts_from_profiles
            and blueprint.fields == 1
        ):
            # Random inner functions have almost no gradient towards a product of several waves.
            nodes = torch.from_numpy(gll_nodes(blueprint.p))
            profiles = coupling.profiles(self.problem, self.survey.offset, nodes)
            blueprint = replace(blueprint, profiles=profiles[: blueprint.inner_outputs].tolist())
        stages = self._stages(entries, blueprint, sampler)
        if not blueprint.kind.collocated:
            separated(self.problem, 8)  # on a few nodes, only to refuse what it cannot take
        dtype = config.dtype if blueprint.kind.collocated else "float64"
        beta = rules.boundary_weight(self._left_to_network) if config.weights == "scaled" else 1.0
        return NetworkPlan(
            **self.aims,
            blueprint=blueprint,
            survey=self.survey,
            sampler=sampler,
            stages=stages,
            weights=config.weights,
            beta=beta if config.beta is None else config.beta,
            boundary_loss=config.boundary_loss,
            dtype=dtype,
            tolerance=config.tolerance,
        )

    @property
    def _budget(self) -> float:
        return self.seconds or self.aims["budget"]

    @property
    def _automatic(self) -> bool:
        """Whether the network's shape is automatic: neither the problem nor the recipe fixes it."""
        given = any(key in self.problem.settings for key in ("hd", "hw", "gd", "gw"))
        return self.config.inner_outputs == AUTO or not (given or self._paper)

    @property
    def _paper(self) -> bool:
        return self.config.recipe == "paper"

    @property
    def _wedges(self) -> list[Wedge]:
        wanted = self._automatic and self.config.sampler.corners
        return self.survey.wedges if wanted else []

    @property
    def _left_to_network(self) -> Survey:
        """The survey, without the corners if singular terms take care of them."""
        return replace(self.survey, singular=False) if self._wedges else self.survey

    def _given(self, key: str) -> Any:
        """The command line's or recipe's value, else the problem's; None if it is automatic."""
        value = getattr(self.config, key)
        value = self.problem.settings.get(key) if value is None else value
        return None if value == AUTO else value

    def _blueprint(self) -> Blueprint:
        problem, model = self.problem, self.config.model
        shape = rules.network(problem, self._left_to_network, self._budget)
        shape["p"] = rules.order(problem, self._left_to_network)
        if not self._automatic:  # a network of fixed size takes the paper's defaults
            shape["inner_outputs"] = 2 * len(problem.variables) + 1
            shape["activation"] = "relu" if problem.fitting else "tanh"
        shape = {key: self._given(key) or value for key, value in shape.items()}
        if shape["activation"] == "relu" and any(term.needs.order > 1 for term in problem.terms):
            raise InputError("activation=relu has no second derivative: use tanh, silu or sin")
        if shape["p"] > 2 * rules.HIGHEST_ORDER:
            raise InputError(f"p={shape['p']} is past the limit of {2 * rules.HIGHEST_ORDER}")
        config, tanh = self.config, shape["activation"] == "tanh"
        blueprint = Blueprint(
            model.network,
            tuple(problem.domain.lower.tolist()),
            tuple(problem.domain.upper.tolist()),
            scaled=self.config.weights == "scaled",
            options=dict(model.options),
            start="smooth" if self._automatic else "xavier",
            wedges=self._wedges,
            gain=config.tanh_gain if tanh else 1.0,
            activate_inner=config.activate_inner,
            fields=len(problem.fields),
            **shape,
        )
        blueprint.kind.check(blueprint)
        if (input_std := config.input_std) is None:
            helps = tanh and not self._automatic and blueprint.kind.gains_from_input_std
            input_std = rules.input_std(self.survey) if helps else 0.0
        return replace(blueprint, input_std=input_std)

    def _sampler(self, p: int) -> Sampler:
        sampler = self.config.sampler
        if sampler.name not in SAMPLERS:
            raise InputError(f"unknown sampler '{sampler.name}'; {suggest(sampler.name, SAMPLERS)}")
        edges = rules.edges(self.problem, p) if sampler.edges is None else sampler.edges
        follow = (
            rules.follow(self.problem, self.survey) if sampler.follow is None else sampler.follow
        )
        pool = sampler.pool or rules.pool(self.problem, p)
        return replace(sampler, pool=pool, edges=edges, follow=follow)

    def _has_waves(self, b: Blueprint) -> bool:
        """Whether there are plane waves to start from, and this net can hold them."""
        return bool(self.survey.waves) and b.kind.starts_from_waves(b)

    def _entries(self, blueprint: Blueprint) -> list[dict[str, Any]]:
        """Each stage's optimizer, with whatever the user said of it."""
        first, then, kind = asdict(self.config.optimizer), self.config.then, blueprint.kind
        if then == AUTO:
            cheap = kind.layered and blueprint.size <= rules.NEWTON_LIMIT
            noisy = rules.measured_rows(self.problem)  # Gauss-Newton would fit their noise
            then = (
                [NEWTON]
                if self._automatic and first["name"] == "soap" and cheap and not noisy
                else []
            )
            # These start as nearly linear problems, and SOAP would undo that initialisation.
            if then and (blueprint.d == 1 or self._has_waves(blueprint)):
                first, then = {"name": NEWTON}, []
        entries = [first, *({"name": entry} if isinstance(entry, str) else entry for entry in then)]
        if not kind.collocated and any(entry["name"] == NEWTON for entry in entries):
            raise InputError(
                f"{NEWTON} needs residuals at points, and model={self.config.model.name} trains on "
                "a quadrature: use adam, soap, lbfgs or alternating"
            )
        if kind.collocated and any(entry["name"] == schema.Alternating.name for entry in entries):
            raise InputError(
                "alternating solves for the factors of model=tnn, and "
                f"model={self.config.model.name} has none: use {NEWTON}"
            )
        return entries

    def _stages(
        self, entries: list[dict[str, Any]], blueprint: Blueprint, sampler: Sampler
    ) -> list[Stage]:
        own: dict[str, Any] = {
            key: AUTO if getattr(self.config, key) == AUTO else None for key in SHAPE
        }
        typical = replace(self, config=replace(self.config, **own, model=YARDSTICK))._blueprint()
        terms, stages, pooled = self.problem.terms, [], sampler.name == "pooled"
        left = self._budget
        for number, entry in enumerate(entries):
            name = entry["name"]
            counted = blueprint if name == NEWTON or not blueprint.kind.collocated else typical
            points, boundary = self._points(counted, name)
            counts = allot(terms, points, boundary)
            actual, planned = (
                cost.step_seconds(
                    name, b, terms, counts, self._sampler(b.p).pool if pooled else None
                )
                for b in (blueprint, counted)
            )
            later = [other["name"] for other in entries[number + 1 :]]
            share = SHARE_BEFORE_NEWTON if NEWTON in later else 1 / (1 + len(later))
            most = rules.most_steps(self.problem, name, NEWTON in later)
            steps = entry.get("steps", _round_steps(min(share * left / planned, most)))
            left = max(left - steps * planned, 0.0)
            stages.append(Stage(self._optimizer(entry), steps, points, boundary, actual))
        if self.config.steps is None:
            return stages
        return _stretched(stages, self.config.steps, ["steps" in entry for entry in entries])

    def _optimizer(self, entry: dict[str, Any]) -> dict[str, Any]:
        given = {key: value for key, value in entry.items() if key != "steps"}
        options = asdict(schema.OPTIMIZERS[entry["name"]](**given))
        if options.get("lr", 0) is None:
            options["lr"] = rules.rate(self.problem, self.survey, self._automatic)
        return options

    def _points(self, blueprint: Blueprint, optimizer: str) -> tuple[int, int]:
        if not blueprint.kind.collocated:  # Gauss nodes, enough for the square of the residual
            given = self.config.points
            nodes = round(2 * self.survey.degree) + SPARE_NODES
            return given if isinstance(given, int) else nodes, 0
        points, boundary = rules.points(self.problem, blueprint.p, self._automatic)
        size = blueprint.size
        if optimizer == NEWTON and size <= rules.NEWTON_LIMIT:
            more = max(rules.RESIDUALS_PER_PARAMETER * size / (points + boundary), 1)
            points, boundary = round(more * points), round(more * boundary)
        return self._given("points") or points, self._given("boundary_points") or boundary


def _round_steps(steps: float) -> int:
    """To two significant digits, and at least 1."""
    return 1 if steps < 1 else int(round(steps, 1 - math.floor(math.log10(steps))))


def _stretched(stages: list[Stage], total: int, fixed: list[bool]) -> list[Stage]:
    """The stages with `total` steps in all. Those that state their steps keep them if they can."""
    kept = sum(stage.steps for stage, own in zip(stages, fixed, strict=True) if own)
    if kept > total:
        kept, fixed = 0, [False] * len(stages)
    free = sum(stage.steps for stage in stages) - kept
    steps = [
        stage.steps if own else math.ceil(stage.steps * (total - kept) / free)
        for stage, own in zip(stages, fixed, strict=True)
    ]
    while sum(steps) > total:
        steps[max(range(len(steps)), key=lambda k: (not fixed[k], steps[k]))] -= 1
    return [replace(stage, steps=n) for stage, n in zip(stages, steps, strict=True)]
