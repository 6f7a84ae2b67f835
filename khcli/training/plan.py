"""From a config and a problem to every number that a run needs."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from khcli import schema
from khcli.errors import InputError
from khcli.models.network import Blueprint
from khcli.problems.problem import Problem
from khcli.schema import AUTO, Sampler
from khcli.training import cost, rules
from khcli.training.samplers import allot
from khcli.training.survey import Survey, survey

SIZES = ("hd", "hw", "gd", "gw")
NEWTON = "gauss_newton"
NEWTON_LIMIT = 8000  # parameters, above which `then=auto` adds no Gauss-Newton stage
KHORDER = "khcli.models.khorder.KHOrder"


@dataclass(frozen=True)
class Stage:
    optimizer: dict[str, Any]
    steps: int
    points: int
    boundary_points: int
    step_seconds: float  # by the cost model

    @property
    def name(self) -> str:
        return self.optimizer["name"]


@dataclass(frozen=True)
class Plan:
    """It is stored in the checkpoint, so that a resumed run follows no newer rules."""

    blueprint: Blueprint
    survey: Survey
    sampler: Sampler
    stages: list[Stage]
    weights: str
    beta: float
    seed: int
    minutes: float | None

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def seconds(self) -> float:
        return sum(stage.steps * stage.step_seconds for stage in self.stages)

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> "Plan":
        parts = {
            "blueprint": Blueprint(**stored["blueprint"]),
            "survey": Survey(**stored["survey"]),
            "sampler": Sampler(**stored["sampler"]),
            "stages": [Stage(**stage) for stage in stored["stages"]],
        }
        return Plan(**{**stored, **parts})


def make_plan(config: dict[str, Any], problem: Problem, processes: int = 1) -> Plan:
    found = survey(problem)
    budget = 60 * config["minutes"] if config["minutes"] else config["budget"]
    blueprint = _blueprint(config, problem, found, budget)
    sampler = Sampler(**config["sampler"])
    if sampler.edges is None:
        by_rule = _given(config, problem, "p") is None and blueprint.p >= 16
        sampler = replace(sampler, edges=0.5 if by_rule and config["recipe"] != "paper" else 0.0)
    # Steps are counted on the problem's own network, so that a sweep over models and sizes
    # trains every cell alike.
    own = {key: AUTO if config[key] == AUTO else None for key in (*schema.COUNTS, "activation")}
    own["model"] = {"network": KHORDER, "options": {}}
    typical = _blueprint({**config, **own}, problem, found, budget)
    stages = _stages(config, problem, blueprint, typical, sampler, budget, processes)
    beta = 1.0 if config["beta"] is None else config["beta"]
    return Plan(
        blueprint,
        found,
        sampler,
        stages,
        config["weights"],
        beta,
        config["seed"],
        config["minutes"],
    )


def _given(config: dict[str, Any], problem: Problem, key: str) -> Any:
    """The command line's or recipe's value, else the problem's; None if it is left to a rule."""
    value = problem.settings.get(key) if config[key] is None else config[key]
    return None if value == AUTO else value


def _blueprint(config: dict[str, Any], problem: Problem, found: Survey, budget: float) -> Blueprint:
    shape = {"p": rules.order(found), **rules.network(problem, budget)}
    if not _sized_by_rule(config, problem):  # the rest of a given network is the paper's too
        shape["inner_outputs"] = 2 * len(problem.variables) + 1
        shape["activation"] = "relu" if problem.fitting else "tanh"
    shape = {key: _given(config, problem, key) or value for key, value in shape.items()}
    if shape["activation"] == "relu" and any(term.needs.second for term in problem.terms):
        raise InputError("activation=relu has no second derivative: use tanh, silu or sin")
    return Blueprint(
        config["model"]["network"],
        tuple(problem.domain.lower.tolist()),
        tuple(problem.domain.upper.tolist()),
        scaled=config["weights"] == "scaled",
        options=dict(config["model"]["options"]),
        **shape,
    )


def _sized_by_rule(config: dict[str, Any], problem: Problem) -> bool:
    """Whether neither the problem nor the paper's recipe fixes the kind of network."""
    if config["inner_outputs"] == AUTO:
        return True
    return config["recipe"] != "paper" and not any(key in problem.settings for key in SIZES)


def _stages(
    config: dict[str, Any],
    problem: Problem,
    blueprint: Blueprint,
    typical: Blueprint,
    sampler: Sampler,
    budget: float,
    processes: int,
) -> list[Stage]:
    size, then = blueprint.kind.size(blueprint), config["then"]
    if then == AUTO:
        small = _sized_by_rule(config, problem) and size <= NEWTON_LIMIT and processes == 1
        then = [NEWTON] if small and config["optimizer"]["name"] == "soap" else []
    listed = [config["optimizer"], *({"name": x} if isinstance(x, str) else x for x in then)]
    pool = sampler.pool if sampler.name == "pooled" else None
    stages = []
    for number, entry in enumerate(listed):
        options = {key: value for key, value in entry.items() if key != "steps"}
        name = options["name"]
        if name == NEWTON and processes > 1:
            raise InputError(f"{NEWTON} cannot be spread over processes: start it without torchrun")
        points, boundary = _points(config, problem, size if name == NEWTON else None)
        counts = allot(problem.terms, points, boundary)
        seconds = cost.step_seconds(name, blueprint, problem.terms, counts, pool)
        planned = (
            seconds
            if name == NEWTON
            else cost.step_seconds(name, typical, problem.terms, counts, pool)
        )
        share = 1.0 if len(listed) == 1 else 0.25 if number == 0 else 0.75 / (len(listed) - 1)
        steps = entry.get("steps") or _rounded(share * budget / planned)
        optimizer = asdict(schema.OPTIMIZERS[name](**options))
        stages.append(Stage(optimizer, steps, points, boundary, seconds))
    if config["steps"] is None:
        return stages
    return _stretched(stages, config["steps"], [entry.get("steps") for entry in listed])


def _points(config: dict[str, Any], problem: Problem, newton_size: int | None) -> tuple[int, int]:
    points, boundary = rules.points(problem)
    if newton_size is not None:
        # Twice as many residuals as parameters, so that a step cannot just memorise its points.
        more = max(2 * newton_size / (points + boundary), 1) if newton_size <= NEWTON_LIMIT else 1
        points, boundary = round(more * points), round(more * boundary)
    return (
        _given(config, problem, "points") or points,
        _given(config, problem, "boundary_points") or boundary,
    )


def _stretched(stages: list[Stage], total: int, fixed: list[int | None]) -> list[Stage]:
    """The stages with `total` steps in all. Those that state their steps keep them if they can."""
    kept = sum(steps or 0 for steps in fixed)
    if kept > total or all(fixed):
        kept, fixed = 0, [None] * len(stages)
    free = sum(stage.steps for stage, own in zip(stages, fixed, strict=True) if not own)
    steps = [
        own or math.ceil(stage.steps * (total - kept) / free)
        for stage, own in zip(stages, fixed, strict=True)
    ]
    while sum(steps) > total:
        steps[max(range(len(steps)), key=lambda k: (not fixed[k], steps[k]))] -= 1
    return [replace(stage, steps=n) for stage, n in zip(stages, steps, strict=True)]


def _rounded(steps: float) -> int:
    return max(int(float(f"{steps:.2g}")), 1)
