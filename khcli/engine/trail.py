"""The estimated errors of a run's rounds, and the two rules that read them for every method:
which solution is the best, and when another round is of no use.
"""

import math
from dataclasses import dataclass, field

from khcli.engine.meter import Meter
from khcli.engine.stopping import Ending, Stop

MARGIN = 2.0  # an estimate is only that good, so a run aims this much below the accuracy
CONVERGING = 0.1  # the estimate below which a solution has the right shape
UNJUDGED = 0.3  # two estimates above this do not say which solution is the better
STRICTER = 100.0  # the most that quantities lower the aim by at once: theirs may be infinite
BLOWN_UP = 1e3  # times the size that the data suggest: no error of discretisation is that large


@dataclass(frozen=True)
class Candidate:
    """A solution that a step has arrived at, by its figures.

    error:     the estimate that `accuracy` applies to; infinite if there is none
    estimate:  the one that is shown, relative to the solution's norm
    action:    a few words on the round that it ends; None in the middle of a round
    growth:    the solution's size over the one that the problem's data suggest
    next_cost: the least work that another round will take
    afresh:    the earlier rounds cannot be compared with it, and are to be forgotten
    lacking:   something else than `error` is still short of the accuracy
    ending:    the method's own reason to end here, unless the common rule has one
    """

    error: float
    estimate: float | None
    params: int
    action: str | None = None
    growth: float = 1.0
    next_cost: float = 0.0
    afresh: bool = False
    lacking: bool = False
    ending: Ending | None = None


@dataclass(frozen=True)
class Patience:
    """A run has stalled if `rounds` in a row do not bring the error under `gain` times the lowest
    before them. Rounds are judged so only once the error has been under `after`."""

    rounds: int
    gain: float
    after: float = math.inf
    words: str = ""  # for the stall, if the method has its own


@dataclass
class Trail:
    """errors: of each round, infinite for one that diverged; best, growth: of the best solution."""

    errors: list[float] = field(default_factory=list)
    best: float | None = None
    growth: float = 1.0
    diverged: int = 0  # the latest rounds, in a row
    stricter: float = 1.0  # times lower than the accuracy, that the quantities need the error
    shortfall: float = math.inf  # times too large, that their error was when last looked at

    def take(self, found: Candidate) -> bool:
        """Notes a solution, and tells whether it is now the best. One that diverged never is."""
        if found.afresh:
            self.errors = []
        diverged = self._has_diverged(found)
        if found.action is not None:
            self.errors.append(math.inf if diverged else found.error)
            self.diverged = self.diverged + 1 if diverged else 0
        rival = math.inf if self.best is None or found.afresh else self.best
        if diverged or found.error > rival <= UNJUDGED:
            return False
        self.best, self.growth = found.error, found.growth
        return True

    def _has_diverged(self, found: Candidate) -> bool:
        """An estimate is relative to the solution, and so cannot tell by itself."""
        if math.isnan(found.error) or not math.isfinite(found.growth):
            return True
        is_proven = self.best is not None and self.best <= CONVERGING
        expected = max(self.growth, 1.0) if is_proven else 1.0
        return found.error > CONVERGING and found.growth > BLOWN_UP * expected

    def aim_lower(self, shortfall: float, aim: float) -> bool:
        """The best solution meets `aim`, and leaves its quantities' error `shortfall` times too
        large. Lowers the aim by that much, unless the last time did not help, and tells if so."""
        if not 1 < shortfall < self.shortfall / MARGIN or not self.best:
            return False
        self.stricter *= aim / self.best * min(MARGIN * shortfall, STRICTER)
        self.shortfall = shortfall
        return True

    def why_stop(
        self, found: Candidate, aim: float, patience: Patience | None, meter: Meter
    ) -> Ending | None:
        """After the round that gave `found`: why there is to be no other, if there is a reason."""
        if self.best is not None and self.best <= aim and not found.lacking:
            return Ending(Stop.MET)
        if found.ending:
            return found.ending
        if meter.spent + found.next_cost > meter.limit:
            return Ending(Stop.BUDGET)
        if patience is None:
            return None
        if self.diverged >= patience.rounds:
            return Ending(Stop.DIVERGED)
        early, late = self.errors[: -patience.rounds], self.errors[-patience.rounds :]
        if early and min(early) < patience.after and min(late) > patience.gain * min(early):
            return Ending(Stop.STALLED, patience.words)
        return None
