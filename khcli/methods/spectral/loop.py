"""Solve, estimate the error, refine the mesh, and again."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from khcli.engine.meter import BUDGET_SPENT, Exhausted, Meter
from khcli.methods.spectral.mesh import Mesh, first_mesh
from khcli.methods.spectral.newton import Guess
from khcli.methods.spectral.refine import refined
from khcli.methods.spectral.rounds import Round, solve_round
from khcli.methods.spectral.window import evaluator
from khcli.problems.domains.sources import SURVEY, generator, sobol
from khcli.problems.problem import Problem

MARGIN = 2.0  # the estimate is only that good, so a run aims this much below the accuracy
OVERSHOOT = 3.0  # and a refinement this much lower again, which saves a last small round
RESCALE = 3.0  # a scale that is off by more is corrected
MOST_DOUBT = 10.0
CONVERGING = 0.1  # the error below which one round can be checked by the next
PATIENCE = 6  # rounds without a gain of a third, after which a run stops
COMPARED = 2**12  # points on which two rounds are compared
BREADTHS = (0.05, 0.2, 0.6)  # see `refined`; the first that the budget allows is taken
MET, STALLED = "the accuracy is met", "finer meshes no longer lower the estimate"


@dataclass
class Loop:
    """The fields are about rest ± scales. All but `problem` and `start` is its whole state.

    errors: [F], of the best round, as root mean squares
    trail:  each round's estimate, relative to the fields' variation
    cost:   the work that the last round took
    """

    problem: Problem
    rest: Tensor
    scales: Tensor
    meter: Meter
    start: Guess | None = None
    last: Round | None = None
    best: Round | None = None
    errors: Tensor | None = None
    trail: list[float] = field(default_factory=list)
    cost: float = 0.0

    @property
    def estimate(self) -> float:
        """Of the best round, relative to the fields' variation."""
        assert self.best and self.errors is not None
        return float((self.errors / self.best.scales).max())

    def done(self, accuracy: float) -> str | None:
        """Why there is no use in another round, if there is none."""
        if not self.best:
            return None
        if MARGIN * self.estimate <= accuracy:
            return MET
        if self.meter.spent + self.cost > self.meter.limit:
            return BUDGET_SPENT
        early, late = self.trail[:-PATIENCE], self.trail[-PATIENCE:]
        converged = early and min(early) < CONVERGING / 10
        return STALLED if converged and min(late) > min(early) * 2 / 3 else None

    def step(self, accuracy: float) -> None:
        """One more round. If it raises Exhausted, or `meter.poll` raises, nothing has changed."""
        last, rest, scales, spent = self.last, self.rest, self.scales, self.meter.spent
        if last and ((last.scales / scales).log().abs() > torch.tensor(RESCALE).log()).any():
            rest, scales = last.means, last.scales
        try:
            mesh = self._next_mesh(accuracy, scales)
            new = solve_round(self.problem, mesh, last, rest, scales, self.start, self.meter)
        except BaseException:
            self.meter.spent = spent
            raise
        errors = new.errors
        if last:
            errors = errors * self._doubt(last, new)
        if self.best and self.errors is not None:  # they cannot both be right, if they differ more
            self.errors = self.errors.maximum(self._change(self.best, new) - errors)
        self.trail.append(float((errors / new.scales).max()))
        if not self.best or self.trail[-1] <= self.estimate or self.estimate > 3 * CONVERGING:
            self.best, self.errors = new, errors
        self.last, self.rest, self.scales, self.cost = new, rest, scales, self.meter.spent - spent

    def _next_mesh(self, accuracy: float, scales: Tensor) -> Mesh:
        if not self.last:
            return first_mesh(self.problem, self.rest)
        change = (scales / self.scales).log()
        if change.max() - change.min() > 3 and len(self.trail) < 3:
            return self.last.mesh  # the fields were out of balance, so its residuals say little
        gain = MARGIN * OVERSHOOT * self.trail[-1] / accuracy
        for least in BREADTHS:
            mesh = refined(self.problem, self.last, gain, least)
            if mesh == self.last.mesh:
                raise Exhausted(STALLED)
            if (
                self.meter.spent + self.cost * _effort(mesh) / _effort(self.last.mesh)
                < self.meter.limit
            ):
                return mesh
        raise Exhausted(BUDGET_SPENT)

    def _doubt(self, last: Round, new: Round) -> float:
        """How many times too low the last estimate has turned out to be. This one may be too."""
        before, now = (float((each.errors / new.scales).max()) for each in (last, new))
        if (last.errors / last.scales).max() > CONVERGING:
            return 1.0
        change = float((self._change(last, new) / new.scales).max())
        return min(max(change / (before + now + 1e-300), 1.0), MOST_DOUBT)

    def _change(self, a: Round, b: Round) -> Tensor:
        """[F]: the root mean square difference."""
        domain = self.problem.domain
        x = domain.sample(COMPARED, sobol(generator(SURVEY, 4))).x
        u, v = (evaluator(domain, each.solution)(x, [(0,) * x.shape[1]])[:, 0] for each in (a, b))
        change, floating = u - v, self.problem.floating
        change[floating] -= change[floating].mean(1, keepdim=True)
        return change.square().mean(1).sqrt()


def _effort(mesh: Mesh) -> float:
    """A measure of the work on a mesh, good for comparing it with one like it."""
    return sum(sum(cell.size**1.5 for cell in cells) * len(cells) ** 0.2 for cells in mesh)
