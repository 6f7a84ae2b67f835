"""A plan: every number that a run needs."""

from dataclasses import dataclass, field
from typing import Any

from khcli.analysis.survey import Survey
from khcli.config.schema import Config, Sampler
from khcli.models.network import Blueprint
from khcli.problems.problem import Problem
from khcli.problems.terms import Term

SHAPE = ("p", "hd", "hw", "gd", "gw", "inner_outputs", "activation")
FEWEST = 16  # points for a boundary term, however small its part is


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
    dtype: str
    minutes: float | None
    tolerance: float
    model: str = ""  # the name of what runs, also if the config says auto
    method: str = "network"  # which solver carries it out
    accuracy: float | None = None  # to refine to; None if the first plan is all
    budget: float = 0.0  # for all rounds together, in seconds of a two-core laptop
    wall_fade: float = 0.0  # unless 0, residuals weigh less within this distance of given values
    scaled_damping: bool = False  # Gauss-Newton damps each parameter by its own sensitivity
    initial_share: float = 0.0  # of the boundary's points and weight, at least, for initial values
    shift: list[float] = field(default_factory=list)  # that gives floating fields a mean of zero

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


def unsized(network: str, problem: Problem) -> Blueprint:
    """A model on the problem's box, whose sizes its solver will find."""
    lower, upper = (tuple(ends.tolist()) for ends in (problem.domain.lower, problem.domain.upper))
    return Blueprint(network, lower, upper, 0, 0, 0, 0, 0, 0, "", fields=len(problem.fields))


def self_sizing_plan(
    config: Config,
    method: str,
    blueprint: Blueprint,
    survey: Survey,
    sampler: Sampler,
    stage: Stage,
) -> Plan:
    """For a solver that finds its own sizes: one stage in float64, with no weights to tune."""
    return Plan(
        blueprint=blueprint,
        survey=survey,
        sampler=sampler,
        stages=[stage],
        weights="fixed",
        beta=1.0,
        seed=config.seed,
        dtype="float64",
        minutes=config.minutes,
        tolerance=config.tolerance,
        method=method,
    )


def allot(
    terms: list[Term], points: int, boundary_points: int, initial_share: float = 0.0
) -> list[int]:
    """How many residuals each term gets. Boundary parts share theirs by size, above a floor."""
    shares = {term: term.share for term in terms if term.on_boundary}
    initial = sum(share for term, share in shares.items() if term.kind == "initial")
    if 0 < initial < initial_share * sum(shares.values()):
        factor = initial_share / (1 - initial_share) * (sum(shares.values()) - initial) / initial
        shares |= {term: factor * term.share for term in shares if term.kind == "initial"}
    floor = max(FEWEST, boundary_points // (4 * max(len(shares), 1)))
    return [
        max(floor, round(boundary_points * shares[term] / sum(shares.values())))
        if term.on_boundary
        else min(points, term.size or points)
        for term in terms
    ]
