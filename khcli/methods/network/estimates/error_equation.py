"""The problem linearised about a solution u. Its error e = u* - u solves slope · jet(e) = -r."""

from itertools import compress

import torch
from torch import Tensor

from khcli.jets import Needs, Points
from khcli.methods.network.planning import cost
from khcli.models.solution import PerField, Solution
from khcli.problems.domains.sources import TESTING, generator, sobol, uniform
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import subexpressions
from khcli.problems.terms import Term

STREAM = 2  # of the test numbers; measuring the true error and the residuals takes 0 and 1
NORM_POINTS = 4096
SMALL = 0.3  # an error below this share of a norm hardly changes that norm
VANISHING = 1e-2  # of its expected size: a field below it, and not above its error, counts as zero
PER_CALL = 5e-4  # seconds: Python's share of evaluating a term
PER_OPERATION = 5e-9  # seconds, in a formula at one point


class ErrorEquation:
    """u: [N, F], the solution at uniform points
    spent: the seconds of work so far, by the cost model
    vanishing: the unknowns of a system that `relative` has last found to be zero
    """

    def __init__(self, problem: Problem, solution: Solution, expected: PerField = 0.0) -> None:
        """`expected` is the size of each field at which it would matter in its equations."""
        self.problem, self.solution, self.spent = problem, solution, 0.0
        self.expected = torch.tensor(expected).double().expand(len(problem.fields))
        self.vanishing: list[str] = []
        self.width = problem.domain.upper - problem.domain.lower
        self._formula_seconds = {
            term: PER_OPERATION * len(subexpressions(term.expression)) for term in problem.terms
        }
        rng = generator(TESTING, STREAM)
        self.even, self.source = sobol(rng), uniform(rng)
        self.generator = torch.Generator().manual_seed(STREAM)
        self.u = self.values(self.inside(NORM_POINTS))
        self.u[:, problem.floating] -= self.u[:, problem.floating].mean(0)

    def inside(self, n: int) -> Tensor:
        return self.problem.sample(n, self.even).x

    def values(self, x: Tensor) -> Tensor:
        """[N, d] -> [N, F]."""
        return self.jet(x, Needs()).T

    def jet(self, x: Tensor, needs: Needs) -> Tensor:
        self.spent += PER_CALL + len(x) * self._jet_seconds(needs)
        return self.solution.jet(x, needs)

    def linearise(
        self, term: Term, points: Points, jet: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """r [N] and its slope [F·C, N]. Both are zero at a singular point of a formula."""
        jet = self.jet(points.x, term.needs) if jet is None else jet
        self.spent += len(points) * self._formula_seconds[term]
        r, slope = term.bind(points)(jet)
        return r.nan_to_num(0.0, 0.0, 0.0), slope.nan_to_num(0.0, 0.0, 0.0).expand_as(jet)

    def point_seconds(self, term: Term) -> float:
        """What linearising a term costs at one point."""
        return self._jet_seconds(term.needs) + self._formula_seconds[term]

    def _jet_seconds(self, needs: Needs) -> float:
        network = self.solution.network
        b, speed = network.blueprint, cost.SINGLE
        if network.like.dtype == torch.float64:
            speed = cost.DOUBLE
        units = (needs.channels * b.gd + b.d / cost.COORDINATES_PER_UNIT) * b.gw
        return cost.forward(b, needs, 1) / speed + cost.PER_UNIT * units + cost.PER_COORDINATE * b.d

    def relative(self, square: Tensor, u: Tensor, e: Tensor) -> tuple[list[float], float]:
        """‖e‖ / ‖u + e‖ for each field, and the worst ‖e‖ / ‖u + e - its mean‖.

        square [F] is the mean of e². u and e are [N, F] at the same points, where e may be only a
        part of the error. The rest is taken to be unrelated to u. The two parts of a complex
        unknown are measured together, since one of them may be zero. A field that is zero
        beside others that are not has no relative error, and is measured by its expected size.
        """
        rest = (square - e.square().mean(0)).clamp(min=0)
        parts = 1 + self.problem.complex

        def whole(squares: Tensor) -> Tensor:
            return squares.view(-1, parts).sum(1).repeat_interleave(parts)

        def ratio(own: Tensor, corrected: Tensor) -> Tensor:
            small = whole(square) < SMALL**2 * whole(own)
            norm = torch.where(small, whole(own), whole(corrected + rest))
            return (whole(square) / norm.clamp(min=1e-300)).sqrt()

        errors = ratio(self.u.square().mean(0), (u + e).square().mean(0))
        of_variation = ratio(self.u.var(0), (u + e).var(0)).maximum(errors)
        expected = whole(self.expected**2)
        tiny = whole(self.u.square().mean(0) + square) < VANISHING**2 * expected
        zero = tiny & (errors > SMALL) & ~tiny.all()
        by_expected = (whole(square) / expected).sqrt()
        self.vanishing = list(compress(self.problem.unknowns, zero[::parts]))
        errors, of_variation = (by_expected.where(zero, each) for each in (errors, of_variation))
        return errors.tolist(), float(of_variation.max())
