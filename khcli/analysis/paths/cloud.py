"""Where the answer is wanted, and the cloud of points on which it depends.

In many dimensions, uniform points in a box never come near either. So with time, the cloud is made
of the equation's own paths: from the focus to the given values, or else from where those have
their mass. A steady problem's cloud thins out from its source and walls to very far away.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import torch
from numpy.random import Generator
from torch import Tensor

from khcli.analysis.diffusion import Coefficients, Diffusion
from khcli.analysis.paths.mass import draw_from_mass
from khcli.analysis.paths.walker import Linearisation, Walker, normal, uniform
from khcli.analysis.posedness.whole_space import has_mass
from khcli.jets import Points
from khcli.problems.domains import sources
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import ZERO, head, subexpressions
from khcli.problems.symbolic.calculus import jumps
from khcli.problems.symbolic.program import Field

MOST_NUMBERS = 2**23  # in one cloud
PILOTS = 512  # paths, to find how many steps they need
FEWEST_STEPS, MOST_STEPS = 8, 256
SETTLED = 0.12  # of their spread: how little the paths' ends may move when the steps are halved
KEPT = 8  # points of each path
LATE = 0.25  # the share of the paths that start at the focus at some other time
DIAGONAL = 0.2  # the share that start near the diagonal of the focus
EARLIEST = 0.4  # of the time range: the least τ at which they do
WIDER = (
    1.2  # in one variable, a path's noise is up to 1 + this times too strong, to cover the tails
)
BLUR = 0.3  # of the mass's local length
FARTHEST = 1e3  # times the size of its source: how far out a steady problem has points
FAR_SHARE = 0.4  # of a steady problem's points, spread evenly over the logarithm of the distance


@dataclass(frozen=True)
class Cloud:
    inside: Tensor  # [N, d]
    edge: Tensor  # [M, d]: where the value is given; for a steady problem, very far away


class Region:
    """All of it follows from the problem alone, whatever the run's seed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.domain = problem, problem.domain
        self.diffusion = Diffusion(problem)
        self.walker, self.spatial = Walker(self.diffusion), self.diffusion.spatial
        self.steady = problem.time is None
        self.data = Field([self.diffusion.data], problem.space)
        self.duration = 0.0 if self.steady else float(self.domain.ends[:, problem.time].diff())

    @cached_property
    def is_density(self) -> bool:
        """Whether u stays positive and spans many powers of ten, so that log u is solved for."""
        walls = [term for term in self.problem.terms if term.kind == "boundary"]
        if self.steady or not self.domain.unbounded or self.is_rough:
            return False
        if any(term.constant is not ZERO for term in (self.diffusion.term, *walls)):
            return False
        if any(not term.needs.order for term in walls) or not has_mass(self.diffusion):
            return False
        around = self._from_mass(PILOTS, sources.generator(sources.SURVEY, 3), wider=True)
        finite = self.diffusion.log_size(Points(around)).isfinite().all()
        return bool(finite and (self.data(Points(around)) >= 0).all())

    @cached_property
    def is_rough(self) -> bool:
        """Whether the given values have a kink or a jump."""
        data = self.diffusion.data
        kinks = any(head(part) in ("min", "max", "abs") for part in subexpressions(data))
        return not self.steady and (kinks or bool(jumps(data)))

    @cached_property
    def _masses(self) -> list[tuple[Tensor, Tensor]]:
        """Points of the data's mass, and of a wider one; each with a local length [s]."""
        s, rng = len(self.spatial), sources.generator(sources.SURVEY, 1)
        n = max(256, min(2048, 2**15 // s))
        # A source may fall off too slowly to have an integral, but a power of it has one.
        power = 1.0 if has_mass(self.diffusion) else 1.0 + s
        lower = power / (1 + WIDER / math.sqrt(s)) ** 2
        powers = [power, lower] if has_mass(self.diffusion, lower) else [power]
        return [draw_from_mass(self.diffusion, n, rng, each) for each in powers]

    def _from_mass(self, n: int, rng: Generator, wider: bool = False) -> Tensor:
        """With `wider`, the tails get more than their share, and no two points are the same."""
        x, length = self._masses[0]
        x = torch.cat([x, self._masses[-1][0]]) if wider else x
        x = x[torch.from_numpy(rng.integers(len(x), size=n))]
        blur = BLUR * length * normal(rng, n, len(length))
        return self._inside(x.index_add(1, self.spatial, blur), x) if wider else x

    def _inside(self, x: Tensor, otherwise: Tensor) -> Tensor:
        """The rows of x that are in the domain, and short of the end of any geometric variable."""
        at_end = (x[:, self.spatial] == self.diffusion.origins).any(1)
        return torch.where((self.domain.contains(x) & ~at_end)[:, None], x, otherwise)

    def wanted(self, n: int, rng: Generator) -> Tensor:
        """[n, d]: points of the focus; without one, of where the solution has its mass."""
        domain = self.domain
        if not domain.unbounded:
            return domain.sample(n, sources.uniform(rng)).x
        if domain.focus is not None:
            return self._in_focus(uniform(rng, 4 * n if domain.holes else n, len(domain.lower)))[:n]
        if self.steady:
            return self.core(n, rng)
        return self._carry(self._from_mass(n, rng), self.steps, rng, 0.0)[1]

    def _in_focus(self, numbers: Tensor) -> Tensor:
        assert self.domain.focus is not None
        x = self.domain.focus[0].lerp(self.domain.focus[1], numbers)
        if not self.steady:
            x[:, self.problem.time] = self.diffusion.time_at(1.0)
        return x[self.domain.contains(x)]

    def core(self, n: int, rng: Generator) -> Tensor:
        """Of a steady problem: near its source, and near its walls."""
        x = self.domain.sample(n, sources.uniform(rng)).x
        walls = [k for k, term in enumerate(self.problem.terms) if term.kind == "boundary"]
        for k, part in zip(walls, x.chunk(len(walls) or 1), strict=False):
            if len(wall := self.walker.onto_walls(part, k, rng)) == len(part):
                part[:] = self._inside(wall.x.lerp(part, uniform(rng, len(part), 1) ** 2), part)
        if self.diffusion.data is not ZERO:
            near_source = uniform(rng, n, 1) < (0.5 if self.domain.holes else 0.8 if walls else 1)
            x = torch.where(near_source, self._from_mass(n, rng, wider=True), x)
        return x[torch.from_numpy(rng.permutation(n))]

    def wall_values(self, n: int, rng: Generator) -> tuple[Tensor, Tensor]:
        """Points [N, d] on the walls on which u is given, n for each condition; and u there."""
        x, values = [self.domain.ends[:0]], [self.domain.lower[:0]]
        for term in self.problem.terms:
            if term.kind == "boundary" and not term.needs.order:
                points = term.sample(n, sources.uniform(rng))
                residual, slope = term.at_constant(points, 0.0)
                x, values = [*x, points.x], [*values, -residual / slope[0]]
        return torch.cat(x), torch.cat(values).nan_to_num(0, 0, 0)

    def guessed(self, x: Tensor, at: Tensor | None = None) -> Coefficients:
        """Before there is a solution: the equation about the constant that the data have `at`."""
        jet = x.new_zeros(self.diffusion.term.needs.channels, len(x))
        if self.diffusion.moves_with_solution and not self.steady:
            jet[0] = self.data(Points(x if at is None else at))[0].nan_to_num(0, 0, 0)
        return self.diffusion.at(x, jet)

    @cached_property
    def steps(self) -> int:
        """The Euler steps that a path needs: more for a strong drift, or one far from linear."""
        if self.steady or not self.domain.unbounded:
            return FEWEST_STEPS
        n = max(32, min(PILOTS, 2**16 // len(self.spatial)))
        steps, rng = FEWEST_STEPS, sources.generator(sources.SURVEY, 2)
        carried = self.domain.focus is None or self.is_density
        start = self._from_mass(n, rng) if carried else self.wanted(n, rng)
        while steps < MOST_STEPS:
            coarse = fine = start
            length = torch.full((len(start),), self.duration / steps / 2, dtype=torch.float64)
            for k in range(steps):
                noise = normal(rng, 2, len(self.spatial), len(start))
                both = noise.sum(0) / math.sqrt(2)
                coarse = self._pilot_step(coarse, start, k / steps, 2 * length, both, carried)
                for half, each in enumerate(noise):
                    fine = self._pilot_step(
                        fine, start, (k + half / 2) / steps, length, each, carried
                    )
            fine, coarse = fine[:, self.spatial], coarse[:, self.spatial]
            spread = (fine - fine.median(0).values).abs().median(0).values
            if (
                (fine - coarse).abs().mean(0) <= SETTLED * spread + 1e-12 * fine.abs().amax(0)
            ).all():
                break
            steps *= 2
        return steps

    def _pilot_step(
        self, x: Tensor, start: Tensor, done: float, length: Tensor, noise: Tensor, carried: bool
    ) -> Tensor:
        x = x.clone()
        x[:, self.problem.time] = self.diffusion.time_at(done if carried else 1 - done)
        a = self._adjoint(x, start) if carried else self.guessed(x)
        return self.walker.reflect(self.walker.step(x, a, length, noise))[0]

    def _adjoint(self, x: Tensor, start: Tensor) -> Coefficients:
        """Mass moves against the drift of the paths, and towards weaker diffusion."""
        a = self.guessed(x, start)
        return replace(a, drift=2 * a.factor * self.diffusion.divergence(Points(x)) - a.drift)

    def _carry(
        self, x: Tensor, steps: int, rng: Generator, wider: float, horizon: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The mass at x moves from the given values, for this share of the time range."""
        first, last = torch.zeros_like(x[:, 0]), torch.full_like(x[:, 0], horizon)
        return self._march(x, first, last, lambda y: self._adjoint(y, x), steps, rng, wider)

    def _march(
        self,
        x: Tensor,
        first: Tensor,
        last: Tensor,
        equation: Linearisation,
        steps: int,
        rng: Generator,
        wider: float,
    ) -> tuple[Tensor, Tensor]:
        """Some points of each path between two values [N] of τ, and the paths' ends."""
        n, time, kept = len(x), self.problem.time, []
        strength = 1 + wider * uniform(rng, n) ** 2 / math.sqrt(len(self.spatial))
        shift, elapsed = uniform(rng, n), first
        share = min(KEPT, max(2, MOST_NUMBERS // x.numel())) / (steps + 1)
        x = x.clone()
        x[:, time] = self.diffusion.time_at(elapsed)
        for k in range(1, steps + 2):
            kept.append(x[uniform(rng, n) < share * (1 if k > 1 else 0.5)])
            after = self.between(first, last, ((k - shift) / steps).clamp(max=1))
            noise = strength * normal(rng, len(self.spatial), n)
            x = self.walker.step(x, equation(x), self.duration * (after - elapsed).abs(), noise)
            x, elapsed = self.walker.reflect(x)[0], after
            x[:, time] = self.diffusion.time_at(elapsed)
        return torch.cat([*kept, x[uniform(rng, n) < share / 2]]), x

    @cached_property
    def root_time(self) -> bool:
        """Whether most happens just after the given values, so that points are even in √τ."""
        return self.is_rough or self.is_density or self.steps > 4 * FEWEST_STEPS

    def between(self, first: Tensor, last: Tensor, share: Tensor) -> Tensor:
        if self.root_time:
            return torch.lerp(first.sqrt(), last.sqrt(), share).square()
        return torch.lerp(first, last, share)

    def cloud(
        self,
        paths: int,
        rng: Generator,
        equation: Linearisation | None = None,
        horizon: float = 1.0,
    ) -> Cloud:
        """`equation` is linearised about the solution so far, if there is one."""
        if not self.domain.unbounded:
            return self._bounded_cloud(paths, rng)
        if self.steady:
            return self._steady_cloud(paths, rng)
        inside, edge, steps = [], [], self.steps * (1 + self.root_time)
        if self.domain.focus is None or self.is_density:
            start = self._from_mass(paths, rng, wider=True)
            along, x = self._carry(start, steps, rng, WIDER, horizon)
            inside, edge = [along], [start]
        # Until a density is known, nothing holds its backward paths together.
        if not self.is_density or (equation and self.domain.focus is not None):
            x = x if self.domain.focus is None else self._around_focus(paths, rng)
            first = (EARLIEST + (1 - EARLIEST) * uniform(rng, len(x)) / LATE).clamp(max=1)
            follows = equation and (self.diffusion.moves_with_solution or self.is_density)
            drift = equation if equation and follows else self.guessed
            along, end = self._march(x, first, 0 * first, drift, steps, rng, WIDER)
            inside, edge = [*inside, along], [*edge, end]
        return Cloud(torch.cat(inside), torch.cat(edge))

    def _around_focus(self, n: int, rng: Generator) -> Tensor:
        """A little beyond it too, so that gradients at its edge or its one point are right.

        In many variables, uniform points come near neither its centre nor its corners. So some are
        drawn from smaller boxes along its diagonal.
        """
        numbers, few = uniform(rng, n, len(self.domain.lower)), int(DIAGONAL * n)
        middle, half = 1.2 * uniform(rng, few, 1) - 0.1, uniform(rng, few, 1) ** 2 / 2
        numbers[:few] = (middle + half * (2 * numbers[:few] - 1)).clamp(0, 1)
        x = self._in_focus(numbers)
        length = self.duration / self.steps * uniform(rng, len(x)) ** 4
        a = self.guessed(x)
        noise = normal(rng, len(self.spatial), len(x))
        return self.walker.reflect(
            self.walker.step(x, replace(a, drift=0 * a.drift), length, noise)
        )[0]

    def _bounded_cloud(self, paths: int, rng: Generator) -> Cloud:
        domain, given = self.domain, self.diffusion.given
        n = max(2 * paths, min(KEPT * paths, MOST_NUMBERS // len(domain.lower)))
        x = domain.sample(n, sources.uniform(rng)).x
        if domain.shape is not None:  # nearly all of a ball lies at its surface
            inner, centre = x.clone(), (domain.shape.lower + domain.shape.upper) / 2
            inner[:, self.spatial] = centre.lerp(x[:, self.spatial], uniform(rng, n, 1))
            x[::2] = self._inside(inner, x)[::2]
        return Cloud(x, given.sample(paths, sources.uniform(rng)).x if given else x[:0])

    def _steady_cloud(self, paths: int, rng: Generator) -> Cloud:
        core = self.core(KEPT * paths, rng)
        if self.domain.focus is not None:
            core = torch.cat([core, self.wanted(2 * paths, rng)])
        low, high = self.domain.ends
        centre = torch.where(low.isfinite(), low, torch.where(high.isfinite(), high, core.mean(0)))
        infinite = ~(low.isfinite() & high.isfinite())

        def stretched(x: Tensor, factor: Tensor | float) -> Tensor:
            return torch.where(infinite, centre + factor * (x - centre), x)

        far = FARTHEST ** uniform(rng, len(core), 1)
        near = (normal(rng, len(core), 1) / math.sqrt(1 + int(infinite.sum()))).exp()
        x = stretched(core, torch.where(uniform(rng, len(core), 1) < FAR_SHARE, far, near))
        distance = ((core - centre) * infinite).norm(dim=1, keepdim=True)
        edge = stretched(core[:paths], FARTHEST * distance.median() / distance[:paths])
        return Cloud(x[self.domain.contains(x)], edge)


@lru_cache(2)
def region_of(problem: Problem) -> Region:
    return Region(problem)
