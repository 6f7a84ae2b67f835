"""How wrong a solution is, as judged without `exact` or `reference`. It is no bound."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

DOUBTFUL = 3e-3  # the estimate from which the true error may well be a percent
LARGEST = 2.0  # of estimates: beyond it, they all just say that nothing is right


def _unknown(x: Tensor) -> Tensor:
    return x.new_full((len(x),), float("nan"))


@dataclass(frozen=True)
class Estimate:
    error: float  # relative L2 error, ‖e‖ / ‖u‖; the worst of the fields
    of_variation: float  # ‖e‖ / ‖u - mean u‖, likewise
    fields: list[float]  # `error` for each field
    method: str  # a few plain words for the closing table
    at: Callable[[Tensor], Tensor] = (
        _unknown  # [N, d] -> [N] (or [N, F]), the size of the error there
    )
    most_points: int = 0  # the most points that `at` can afford, for a picture; 0 if it has none
    doubt: str | None = None  # why the figures may steer a run, and must not be reported
