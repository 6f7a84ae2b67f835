"""The error at a point as a mean over random paths, where the linearised equation is a diffusion.

With c e + b·∇e + a:∇²e = -r, and the weight w = exp(∫ c ds) along a path from x,

    e(x) = E[∫ w r ds + what the path collects from the mismatch at the walls].
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.methods.network.estimates.error_equation import ErrorEquation
from khcli.methods.network.estimates.paths import (
    Diffusion,
    diagonal,
    first_order,
    first_touch,
    overshoot,
)
from khcli.methods.network.estimates.walls import Walls
from khcli.problems.domains.shapes import Ball
from khcli.problems.terms import Term

PROBES = 256  # points at which the kind of the equation is judged
PROPER = 0.95  # the share of them at which it must be a diffusion

# What limits a step:
SPREAD = 0.15  # its standard deviation, as a share of a range or of a solid's size
DRIFT = 0.05  # its drift, likewise
GROWTH = 0.2  # the change of the weight's logarithm
PER_LIFETIME = 8  # steps while the slowest mode decays by a factor of e

LIGHT = 0.25  # a lighter path is dropped, or else raised to this weight, with fair odds
LEFT = 3e-3  # the share of the weight that may still be under way when a walk ends
MOST_STEPS = 1000
PER_STEP, PER_WALL = 1.5e-3, 5e-8  # seconds: Python's share of a step; one path and one wall


class NoPaths(Exception):
    """Paths cannot represent this error, or not within the time allowed."""


@dataclass
class _Touches:
    """K meetings of a path and a wall within one step."""

    path: Tensor
    wall: Tensor
    when: Tensor  # the fraction of the step
    depth: Tensor  # how far the path would have gone beyond the wall
    crossed: Tensor  # whether it would have ended there
    x: Tensor
    normal: Tensor

    def __getitem__(self, rows: Tensor) -> "_Touches":
        return _Touches(*(field[rows] for field in vars(self).values()))


class Walker:
    """Raises NoPaths unless there is one field, whose equation is a diffusion or a transport."""

    def __init__(self, equation: ErrorEquation) -> None:
        problem = equation.problem
        self.equation, self.walls, self.d = equation, Walls(problem.boundary), len(equation.width)
        self.term, *others = problem.terms
        if equation.u.shape[1] > 1 or self.term.needs.order not in (1, 2):
            raise NoPaths
        if any(not term.on_boundary or term.needs.order > 1 for term in others):
            raise NoPaths
        held = [problem.conditions[part.name] for part in self.walls.parts]
        if any(len(terms) > 1 and not terms[0].paired for terms in held):
            raise NoPaths
        self.on = {term: torch.tensor([term in terms for terms in held]) for term in others}
        self.free = torch.tensor([not terms for terms in held])
        self.sign = self._orientation()
        self._measure_lengths(held)
        local = self._local(equation.inside(PROBES))[1]
        self.correlated = local.spread.dim() == 3
        if local.proper.double().mean() < PROPER:
            raise NoPaths

    def _orientation(self) -> float:
        """±1, to make the diffusion positive; without one, to drift towards the conditions."""
        equation, problem, needs = self.equation, self.equation.problem, self.term.needs
        slope = equation.linearise(self.term, Points(equation.inside(PROBES)))[1]
        trace = float((diagonal(needs, slope, self.d) / equation.width**2).sum())
        initial = [term for term in self.on if term.kind == "initial"]
        outflow = 0.0
        for term in initial or [term for term in self.on if not term.paired]:
            points = term.sample(PROBES, equation.even)
            drift = first_order(needs, equation.linearise(self.term, points)[1], self.d)
            assert points.normal is not None
            outflow += term.share * float((drift * points.normal).sum())
        if problem.time is not None and len(initial) == 1 and trace * outflow < 0:
            raise NoPaths  # diffusion against the direction of time
        return math.copysign(1.0, trace or outflow)

    def _measure_lengths(self, held: list[list[Term]]) -> None:
        """lengths [d]: the smallest feature along each axis.
        decay [d]: variance · decay is about the rate at which the walls take paths.
        """
        domain = self.equation.problem.domain
        self.lengths, self.decay = self.equation.width.clone(), torch.zeros(self.d).double()
        for part, terms in zip(self.walls.parts, held, strict=True):
            if part.solid is not None:
                size = part.solid.upper - part.solid.lower
                self.lengths[domain.spatial] = self.lengths[domain.spatial].minimum(size)
                if isinstance(part.solid, Ball):  # a step must not feel the curvature either
                    self.decay = self.decay.clamp(min=1 / part.solid.radius**2)
            elif terms and not terms[0].needs.order and not terms[0].paired:
                self.decay[part.axis] += (math.pi / 2 / self.equation.width[part.axis]) ** 2

    def _local(self, x: Tensor) -> tuple[Tensor, Diffusion, Tensor]:
        """The source [N], the diffusion, and the length [N] of a step from each point."""
        r, slope = self.equation.linearise(self.term, Points(x))
        local = Diffusion.of(self.term.needs, self.sign * slope, self.d)
        rates = [
            (local.variance / (SPREAD * self.lengths) ** 2).amax(1),
            (local.drift.abs() / (DRIFT * self.lengths)).amax(1),
            local.growth.abs() / GROWTH,
            PER_LIFETIME * local.variance @ self.decay,
        ]
        rate = torch.stack(rates).amax(0)
        return self.sign * r, local, torch.where(rate > 0, 1 / rate, 0.0)

    def walk(self, starts: Tensor, each: int, until: float = math.inf) -> tuple[Tensor, Tensor]:
        """Unbiased samples [N, each] of the error at starts [N, d], and the paths' top weights.

        The first step has a random length, so that summing the source at the ends of the steps
        integrates it without bias, however fast it oscillates. Paths that outlast `until` or
        MOST_STEPS raise NoPaths; with no time limit, as for a picture, they are cut off instead.
        """
        equation, rng, n = self.equation, self.equation.generator, len(starts) * each
        origin = torch.arange(n) // each
        _, local, h = self._local(starts)
        x, local, h = starts[origin], local[origin], h[origin] * torch.rand(n, generator=rng)
        alive, weight = torch.arange(n), torch.ones(n, dtype=torch.float64)
        total, top = torch.zeros_like(weight), torch.ones_like(weight)
        for _ in range(MOST_STEPS):
            equation.spent += PER_STEP + PER_WALL * len(x) * (len(self.walls.parts) + self.d)
            x, collected, factor = self._move(x, local, h)
            total[alive] += weight * collected
            weight = weight * factor * (local.growth * h).exp()
            top[alive] = top[alive].maximum(weight)
            keep = weight > LIGHT * torch.rand(len(x), generator=rng)
            x, alive, weight = x[keep], alive[keep], weight[keep].clamp(min=LIGHT)
            if weight.sum() <= LEFT * n:
                break
            if equation.spent > until:
                raise NoPaths
            source, local, h = self._local(x)
            total[alive] += weight * source * h
        else:
            if math.isfinite(until):
                raise NoPaths
        return total.view(-1, each), top

    def _move(self, x: Tensor, local: Diffusion, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One step: the new points, what each path collects, and the factor on its weight."""
        end = x + local.step(h, self.equation.generator)
        touches = self._touches(x, end, local, h)
        gain, loss = torch.zeros_like(touches.depth), torch.zeros_like(touches.depth)
        push = -touches.normal * (touches.depth * self.free[touches.wall])[:, None]
        for term, walls in self.on.items():
            if (rows := walls[touches.wall]).any():
                meet = self._wrap if term.paired else self._meet
                gained, lost, pushed = meet(term, touches[rows])
                gain[rows] += gained
                loss[rows] += lost
                push[rows] += pushed
        # Nothing counts after the first wall that ends a path.
        path, ends = touches.path, loss.isinf()
        last = torch.ones_like(h).scatter_reduce(0, path[ends], touches.when[ends], "amin")
        counts = touches.when <= last[path]
        ties = torch.zeros_like(h).index_add(0, path, (ends & counts).double())
        gain = gain * counts / torch.where(ends, ties[path], 1.0)
        gain = gain * (local.growth * h)[path].mul(touches.when).exp()
        domain, zero = self.walls.domain, torch.zeros_like(h)
        end = end.index_add(0, path, push).clamp(domain.lower, domain.upper)
        return end, zero.index_add(0, path, gain), zero.index_add(0, path, -loss).exp()

    def _touches(self, x: Tensor, end: Tensor, local: Diffusion, h: Tensor) -> _Touches:
        walls, rng = self.walls, self.equation.generator
        (before, normals), after = walls.measure(x), walls.measure(end)[0]
        curved = [local.variance_along(normal)[:, None] for normal in normals]
        variance = torch.cat([local.variance[:, walls.axis], *curved], 1) * h[:, None]
        depth = overshoot(before, after, variance, rng)
        path, wall = met = (depth > 0).nonzero(as_tuple=True)
        when = first_touch(before[met], after[met], variance[met], rng)
        bridge = local[path].noise(rng) * (when * (1 - when) * h[path]).sqrt()[:, None]
        where, normal = walls.project(x[path].lerp(end[path], when[:, None]) + bridge, wall)
        touches = _Touches(path, wall, when, depth[met], after[met] < 0, where, normal)
        return touches[walls.real(where, normal, wall)]

    def _meet(self, term: Term, touches: _Touches) -> tuple[Tensor, Tensor, Tensor]:
        """Under α e + β·∇e = -g: the gain, the loss of log weight, and the push back along β.

        Without β the loss is infinite, and the path ends with the mismatch -g / α.
        """
        g, slope = self.equation.linearise(term, Points(touches.x, touches.normal))
        g = g * ~self.walls.where_time_meets_space(touches.x)
        alpha, beta = slope[0], first_order(term.needs, slope, self.d)
        across = (beta * touches.normal).sum(1)
        length = torch.where(across != 0, touches.depth / across, 0.0)
        loss = torch.where(across != 0, alpha * length, math.inf)
        gain = torch.where(alpha != 0, g * torch.expm1(-loss) / alpha, -g * length)
        return gain, loss, -beta * length[:, None]

    def _wrap(self, term: Term, touches: _Touches) -> tuple[Tensor, Tensor, Tensor]:
        """A periodic face: a path that crosses collects u's jump, and one near it u's kink."""
        across = -touches.normal * self.equation.width
        sides = [Points(touches.x, touches.normal), Points(touches.x + across, -touches.normal)]
        here, there = (self.equation.linearise(term, side)[0] for side in sides)
        nothing = torch.zeros_like(here)
        if term.needs.order:
            return -(here + there) * touches.depth / 2, nothing, torch.zeros_like(across)
        jump = (here + there) * touches.normal.sum(1)
        return -jump * touches.crossed, nothing, across * touches.crossed[:, None]
