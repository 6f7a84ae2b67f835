"""The next round of the spectral method: its mesh, and what it shows of the rounds before it."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from khcli.engine.meter import Meter
from khcli.engine.stopping import Ending, Stop, Stopped
from khcli.engine.tail import tail
from khcli.engine.trail import BLOWN_UP, CONVERGING, MARGIN, UNJUDGED, Candidate, Patience, Trail
from khcli.methods.spectral.cells import Mesh
from khcli.methods.spectral.mesh import first_mesh
from khcli.methods.spectral.newton import Guess
from khcli.methods.spectral.refine import refined
from khcli.methods.spectral.rounds import Round, solve_round
from khcli.methods.spectral.window import evaluator
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem
from khcli.text import counted

OVERSHOOT = 3.0  # a refinement aims this much below the run's aim, which saves a last small round
RESCALE = 3.0  # a scale that is off by more is corrected
MOST_DOUBT = 10.0
THOROUGH = 2.0  # the work up to which a weak mode is resolved, however little may hide in it
MOSTLY = 0.5  # of an error
COMPARED = 2**12  # points on which two rounds are compared
BREADTHS = (0.05, 0.2, 0.6)  # see `refined`; the first that the budget allows is taken
PATIENCE = Patience(6, 2 / 3, CONVERGING / 10, "finer meshes no longer lower the estimate")


@dataclass
class Loop:
    """The fields are about rest ± scales. `start` and `first` are a guess and a mesh to begin with.

    expected: [F], the root mean squares that the problem's data suggest
    errors:   [F], of the best round, as root mean squares; last_errors: the same of the last,
              and last_error: the largest of those relative to the field's variation
    cost:     the work that the last round took
    changes:  from each of the latest rounds to the next, relative to the fields' variation
    """

    problem: Problem
    rest: Tensor
    scales: Tensor
    meter: Meter
    trail: Trail = field(default_factory=Trail)
    start: Guess | None = None
    first: Mesh | None = None
    expected: Tensor | None = None
    last: Round | None = None
    best: Round | None = None
    errors: Tensor | None = None
    last_errors: Tensor | None = None
    last_error: float = math.inf
    cost: float = 0.0
    changes: list[float] = field(default_factory=list)

    @property
    def estimate(self) -> float:
        """Of the best round, relative to the fields' variation."""
        assert self.best and self.errors is not None
        return float((self.errors / self.best.scales).max())

    def step(self, accuracy: float) -> Candidate:
        """One more round. If it raises, as the meter may, nothing has changed."""
        last, rest, scales, spent = self.last, self.rest, self.scales, self.meter.spent
        expected = rest.hypot(scales) if self.expected is None else self.expected
        if last and ((last.scales / scales).log().abs() > torch.tensor(RESCALE).log()).any():
            rest, scales = last.means, last.scales
        try:
            mesh = self._next_mesh(accuracy, scales)
            new = solve_round(self.problem, mesh, last, rest, scales, self.start, self.meter)
        except BaseException:
            self.meter.spent = spent
            raise
        errors, misled, growth = new.errors, False, float((new.norms / expected).max())
        # The weak modes of a round that has blown up are not those of the solution.
        sound = growth < BLOWN_UP or all(term.linear for term in self.problem.terms)
        if last:
            change = float((self._change(last, new) / new.scales).max())
            # Rounds that have not yet found the solution's shape make no trend.
            self.changes = [*self.changes[-2:], change] if change < UNJUDGED else []
            errors = (errors * _doubt(last, new, change)).fmax(tail(self.changes) * new.scales)
        if self.best and self.errors is not None:  # they cannot both be right, if they differ more
            self.errors = self.errors.fmax(self._change(self.best, new) - errors)
            if sound and new.hidden[0] > MOSTLY and new.residual < self.best.residual:
                # What may hide from this round was hidden from the coarser one too.
                misled = float((errors / new.scales).max()) > MOST_DOUBT * self.estimate
                self.errors = self.errors.fmax(errors * self.best.scales / new.scales)
            self.trail.best = self.estimate
        self.last, self.last_errors, self.expected = new, errors, expected
        self.last_error = float((errors / new.scales).max())
        self.rest, self.scales, self.cost = rest, scales, self.meter.spent - spent
        rounded = sound and all(each and each.hidden[1] > MOSTLY for each in (last, new))
        return Candidate(
            error=self.last_error,
            estimate=self.last_error * float((new.scales / new.norms).max()),
            params=len(new.solution.coefficients),
            action=_in_words(new),
            growth=growth,
            next_cost=self.cost,
            afresh=misled,
            lacking=new.hidden[0] - new.hidden[1] > MOSTLY and self.meter.spent < THOROUGH,
            ending=Ending(Stop.SENSITIVE) if rounded else None,
        )

    def keep(self) -> None:
        self.best, self.errors = self.last, self.last_errors

    def advance(self, accuracy: float) -> Candidate:
        """`step`, for a solve within another solver's step, which no driver looks at."""
        if self.trail.take(found := self.step(accuracy)):
            self.keep()
        return found

    def why_stop(self, found: Candidate, accuracy: float) -> Ending | None:
        return self.trail.why_stop(found, accuracy / MARGIN, PATIENCE, self.meter)

    def _next_mesh(self, accuracy: float, scales: Tensor) -> Mesh:
        if not self.last:
            return self.first or first_mesh(self.problem, self.rest)
        change = (scales / self.scales).log()
        if change.max() - change.min() > 3 and len(self.trail.errors) < 3:
            return self.last.mesh  # the fields were out of balance, so its residuals say little
        gain = MARGIN * OVERSHOOT * self.last_error / accuracy
        for least in BREADTHS:
            mesh = refined(self.problem, self.last, gain, least)
            if mesh == self.last.mesh:
                raise Stopped(Stop.STALLED, PATIENCE.words)
            cost = self.cost * _effort(mesh) / _effort(self.last.mesh)
            if self.meter.spent + cost < self.meter.limit:
                return mesh
        raise Stopped(Stop.BUDGET)

    def _change(self, a: Round, b: Round) -> Tensor:
        """[F]: the root mean square difference."""
        domain = self.problem.domain
        x = domain.sample(COMPARED, sobol(generator(SURVEY, 4))).x
        u, v = (evaluator(domain, each.solution)(x, [(0,) * x.shape[1]])[:, 0] for each in (a, b))
        change, floating = u - v, self.problem.floating
        change[floating] -= change[floating].mean(1, keepdim=True)
        return change.square().mean(1).sqrt()


def _doubt(last: Round, new: Round, change: float) -> float:
    """How many times too low the last estimate has turned out to be. This one may be too."""
    before, now = (float((each.errors / new.scales).max()) for each in (last, new))
    if (last.errors / last.scales).max() > CONVERGING:
        return 1.0
    return min(max(change / (before + now + 1e-300), 1.0), MOST_DOUBT)


def _effort(mesh: Mesh) -> float:
    """A measure of the work on a mesh, good for comparing it with one like it."""
    return sum(sum(cell.size**1.5 for cell in cells) * len(cells) ** 0.2 for cells in mesh)


def _in_words(solved: Round) -> str:
    cells, windows = solved.solution.cells, len(solved.windows)
    text = f"{counted(len(cells), 'cell')}, degree ≤ {max(max(cell.degrees) for cell in cells)}"
    return text + f", {windows:,} windows" * (windows > 1)
