"""When a refining run can afford to estimate its error, and when that may end the run."""

import math
from dataclasses import dataclass

SHARE, SECONDS = 0.12, 4.5  # of the training's work, or at least, for all estimates together
LONGEST = 8.0  # seconds for one estimate
SMOOTHING = 0.5  # the weight of the latest step in the running residual
HOPEFUL = 0.8  # an estimate is due when this share of the aim is predicted
NEAR = 10  # or this many times the aim, if time for estimates is to spare
PROGRESS = 1.25  # the factor by which the residual must fall between two estimates


@dataclass
class Schedule:
    """It predicts the error from the loss, by their ratio at the last estimate.

    residual: the running root of the loss
    checked:  its value at the last estimate, which gave `error`; 0 if the loss has changed since
    spent:    the seconds of all estimates, by the cost model
    """

    residual: float = 0.0
    checked: float = 1.0
    error: float = 1.0
    spent: float = 0.0

    def follow(self, loss: float) -> None:
        new = math.sqrt(loss)
        self.residual = new**SMOOTHING * (self.residual or new) ** (1 - SMOOTHING)
        self.checked = self.checked or self.residual

    def restart(self) -> None:
        """For a loss with other weights."""
        self.residual = self.checked = 0.0

    def seconds(self, work: float) -> float:
        """For the next estimate, after this much training. Half is kept for later ones."""
        return min(max(max(SHARE * work, SECONDS) - self.spent, 0.0) / 2, LONGEST)

    def is_due(self, aim: float, work: float, shortest: float) -> bool:
        if self.seconds(work) < shortest or PROGRESS * self.residual >= self.checked:
            return False
        predicted = self.error * self.residual / self.checked
        to_spare = self.spent < SHARE * work / 3 and 2 * self.residual < self.checked
        return predicted <= aim * (NEAR if to_spare else HOPEFUL)

    def note(self, error: float, seconds: float) -> None:
        self.spent, self.checked, self.error = self.spent + seconds, self.residual, error
