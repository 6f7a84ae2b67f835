"""Why a run ends. Every method gives one of these reasons, and the closing words follow from it."""

from enum import Enum
from typing import NamedTuple


class Stop(Enum):
    """The names, in lower case, are the values of `stop` in result.json."""

    MET = "the accuracy is met"
    UNCONFIRMED = "an estimate was under the accuracy, and the closing checks do not bear it out"
    SETTLED = "the fit has settled"
    PLANNED = "the plan is carried out"
    BUDGET = "the budget is spent"
    TIME = "the time is up"
    MEMORY = "a further round would take too much memory"
    STALLED = "refining no longer lowers the estimate"
    SENSITIVE = "rounding alone causes most of the error"
    DIVERGED = "the rounds diverge"


class Ending(NamedTuple):
    stop: Stop
    detail: str = ""  # the method's own words, where it can be more precise

    def __str__(self) -> str:
        return self.detail or self.stop.value


class Stopped(Exception):
    """Raised from within a step, when there is no use in going on with it, or no means to."""

    def __init__(self, stop: Stop, detail: str = "") -> None:
        self.ending = Ending(stop, detail)
        super().__init__(str(self.ending))


class Diverged(FloatingPointError):
    """The numbers of a solve are no longer finite. The message says which."""
