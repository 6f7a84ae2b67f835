"""What every method's plan holds: the aim and the limits of a run. A method adds its own."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from khcli.analysis.survey import Survey

BUDGET = 240.0  # by default, for a run that refines, in seconds of a two-core laptop


@dataclass(frozen=True, kw_only=True)
class Plan:
    """It is stored in the checkpoint, so that a resumed run follows no newer rules."""

    method: str  # its name in the list of methods
    model: str  # the value of `model` that names what runs, also if the config says auto
    seed: int
    accuracy: float | None  # to refine to; None if the first round is all
    budget: float  # for all rounds together, in seconds of a two-core laptop
    minutes: float | None
    spent_before: float = 0.0  # of the budget that the user gave, by methods that have failed
    reason: str = ""  # why `auto` took this method
    fallback: dict[str, Any] | None = None  # the `methods` to try if it fails, and their `config`

    @property
    def work(self) -> float:
        """The most that the run is expected to take, in seconds of a two-core laptop."""
        return self.budget

    def device(self, wanted: str) -> torch.device:
        """Where it runs, given the key `device`."""
        return torch.device("cpu")

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Plan":
        """The inverse of `dataclasses.asdict`."""
        return cls(**stored)


@dataclass(frozen=True, kw_only=True)
class SurveyedPlan(Plan):
    """For a method that starts from what the problem's data say about the solution's size."""

    survey: Survey

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "SurveyedPlan":
        return cls(**{**stored, "survey": Survey(**stored["survey"])})


def first_sizes(survey: Survey, fields: int) -> tuple[Tensor, Tensor]:
    """The offset and the scale of each field, [F] each."""
    offsets, scales = (
        torch.as_tensor(values, dtype=torch.float64).expand(fields).clone()
        for values in (survey.offset, survey.scale)
    )
    return offsets, scales


def growth_of(norms: Tensor, survey: Survey) -> float:
    """The largest ratio of a field's root mean square [F] to the one that the survey expects."""
    offsets, scales = first_sizes(survey, len(norms))
    return float((norms / offsets.hypot(scales)).max())
