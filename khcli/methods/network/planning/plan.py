"""A network's plan: its shape, its points, and the stages of its training."""

from dataclasses import dataclass
from typing import Any

import torch

from khcli.analysis.survey import Survey
from khcli.config.schema import NEWTON, Sampler
from khcli.engine import machine
from khcli.engine.plan import SurveyedPlan
from khcli.models.network import Blueprint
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


@dataclass(frozen=True, kw_only=True)
class NetworkPlan(SurveyedPlan):
    blueprint: Blueprint
    sampler: Sampler
    stages: list[Stage]
    weights: str
    beta: float
    dtype: str
    tolerance: float
    boundary_loss: str = "mean"
    wall_fade: float = 0.0  # unless 0, residuals weigh less within this distance of given values
    scaled_damping: bool = False  # Gauss-Newton damps each parameter by its own sensitivity
    initial_share: float = 0.0  # of the boundary's points and weight, at least, for initial values

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def seconds(self) -> float:
        return sum(stage.steps * stage.step_seconds for stage in self.stages)

    @property
    def work(self) -> float:
        return self.budget if self.accuracy else self.seconds

    def device(self, wanted: str) -> torch.device:
        double = self.dtype == "float64" or any(stage.name == NEWTON for stage in self.stages)
        return machine.choose_device(wanted, double)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "NetworkPlan":
        parts = {
            "blueprint": Blueprint(**stored["blueprint"]),
            "survey": Survey(**stored["survey"]),
            "sampler": Sampler(**stored["sampler"]),
            "stages": [Stage(**stage) for stage in stored["stages"]],
        }
        return cls(**{**stored, **parts})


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
