"""Levenberg-Marquardt steps on fresh points, each judged on the next step's points too."""

import math
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from khcli.analysis.paths.cloud import Cloud
from khcli.engine.gauss_newton import linearise
from khcli.engine.team import Team
from khcli.jets import Points
from khcli.methods.narrow.model import Model
from khcli.problems.domains import sources
from khcli.problems.terms import Term

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-16, 1e4
RELAX, TIGHTEN, RETRY = 3.0, 2.0, 5.0  # factors on the damping
TRIES = 8
FIRST_STEPS = 4  # on the given values alone
OUTLIER, TYPICAL = 3.0, 0.98  # beyond so many times this quantile, a residual counts linearly
HORIZONS = tuple(1.5**-k for k in range(10, -1, -1))  # shares of the time range
HORIZON_STEPS, DENSITY_STIFFNESS = 4, 2.0
FAINTEST = 0.02  # the least weight of a point in the tail of a density
FAR_STIFFNESS = 5.0  # all of space must not outweigh the walls, or zero would do
PROBE = 0.2  # of a step: the finite difference for the curvature along it
SHARPEST = 0.75  # of a step: a longer correction for that curvature means that it is too long
NEGLIGIBLE = 1e-4  # walls whose values are below this share of the source's effect set no scale


class Rows:
    """One term at some points. Without a term, they are those of the given values."""

    def __init__(self, model: Model, term: Term | None, points: Points, weight: Tensor) -> None:
        self.model, self.term, self.x, self.weight = model, term, points.x, weight
        self.channels = model.values if term is None else model.channels[term]
        self._bound = None if term is None else term.bind(points)
        self._given = model.given(points.x) if term is None else 0.0

    def residual(self) -> Tensor:
        jet, g = self.model.jet(self.x, self.channels)
        return self.weight * (self._bound(jet)[0] if self._bound else g - self._given)

    def jacobian(self, out: Tensor) -> None:
        def slopes(jet: Tensor, rows: slice) -> Tensor:
            return self.weight[rows] * (self._bound(jet, rows)[1] if self._bound else 1)

        self.model.jacobian(self.x, self.channels, slopes, out)


@dataclass
class Batch:
    rows: list[Rows]
    residual: Tensor  # at the present weights

    def evaluate(self) -> Tensor:
        return torch.cat([each.residual() for each in self.rows])


class Fit:
    """Each residual is weighted by the error that it would cause, as a share of u's scale."""

    def __init__(self, model: Model, points: int, edge_points: int, stiffness: float = 1.0) -> None:
        self.model, self.points, self.edge_points = model, points, edge_points
        self.stiffness = stiffness  # by which the equation's weight overrates a rapid source

    def batch(self, cloud: Cloud, rng: Generator) -> Batch:
        """A stray point far out, where the network guesses, is not allowed to rule a step."""
        rows, residuals = self.rows(cloud, rng), []
        for each in rows:
            r = each.residual()
            kept = (
                (OUTLIER * r.abs().nanquantile(TYPICAL) / r.abs()).nan_to_num(1).clamp(max=1).sqrt()
            )
            each.weight = each.weight * kept
            residuals.append(r * kept)
        return Batch(rows, torch.cat(residuals))

    def rows(self, cloud: Cloud, rng: Generator) -> list[Rows]:
        model, region = self.model, self.model.region

        def some(x: Tensor, n: int) -> Tensor:
            return x[torch.from_numpy(rng.permutation(len(x))[:n])]

        found: list[tuple[Term | None, Points]] = []
        found.append((region.diffusion.term, Points(some(cloud.inside, self.points))))
        found.append((None, Points(some(cloud.edge, self.edge_points * (not region.steady)))))
        walls = [
            (k, term) for k, term in enumerate(region.problem.terms) if term.kind == "boundary"
        ]
        for k, term in walls:
            n = max(self.edge_points // len(walls), self.edge_points // 8)
            if region.domain.unbounded:
                found.append((term, region.walker.onto_walls(some(cloud.inside, n), k, rng)))
            else:
                found.append((term, term.sample(n, sources.uniform(rng))))
        scale = model.network.units[1]
        return [
            Rows(model, term, points, self._weight(term, points) / (scale * math.sqrt(len(points))))
            for term, points in found
            if len(points)
        ]

    def _weight(self, term: Term | None, points: Points) -> Tensor:
        weight = torch.ones_like(points.x[:, 0]) if term is None else self._gain(term, points)
        if self.model.region.is_density:
            return weight * self._presence(points.x, is_given=term is None)
        return weight

    def _presence(self, x: Tensor, is_given: bool) -> Tensor:
        """log u matters less where u is far below what is usual at that time."""
        model = self.model
        g = model.given(x) if is_given else model.jet(x, model.values)[1]
        powers = torch.vander(model.network.elapsed(model.unit(x)).sqrt(), 1 if is_given else 4)
        usual = powers @ torch.linalg.lstsq(powers, g[:, None], driver="gelsd").solution
        above = g - usual[:, 0]
        return ((above - above.quantile(0.6)) / 2).exp().clamp(FAINTEST, 1)

    def _gain(self, term: Term, points: Points) -> Tensor:
        """[N]: the error that a residual of 1 would cause."""
        model, region, x = self.model, self.model.region, points.x
        # Far out, lengths grow with the distance, and so does the reach of a residual.
        distance = torch.ones_like(x[:, 0])
        if model.network.form.far_field:
            distance = (1 + model.unit(x).square().mean(1)).sqrt()
        length = model.radius[:, None] * distance
        offset = 1.0 if region.is_density else float(model.network.units[0])
        if term.kind == "boundary":
            slope = term.at_constant(points, offset)[1].abs()
            across = slope[1 : 1 + len(term.needs.first)] / length[list(term.needs.first)]
            rate = slope[0] + across.norm(dim=0)
            return distance / rate.where(rate > 0, 1)
        jet = x.new_zeros(term.needs.channels, len(x))
        jet[0] = offset
        a, length = region.diffusion.at(x, jet), length[region.spatial]
        if region.steady:
            rate = (a.drift / length).norm(dim=0) + (a.diagonal / length**2).norm(dim=0)
            return distance / (self.stiffness * (rate + a.growth.abs())).clamp(min=1e-300)
        gain = a.factor.abs() * region.duration / self.stiffness
        if region.root_time:  # after a kink, u_t falls like 1/√τ
            return gain * model.network.elapsed(model.unit(x)).clamp(min=0).sqrt()
        return gain

    def meet_given_values(self, cloud: Cloud, rng: Generator) -> None:
        """Starts from the given values, held for all times. A fast equation would otherwise pull
        the network to some other solution of it, and so its weight is lowered too."""
        model, damping = self.model, FIRST_DAMPING

        def batch() -> Batch:
            x = cloud.edge[torch.from_numpy(rng.permutation(len(cloud.edge))[: self.edge_points])]
            weight = 1 / (model.network.units[1] * math.sqrt(len(x))).expand(len(x))
            rows = Rows(model, None, Points(x), weight)
            return Batch([rows], rows.residual())

        last = batch()
        for _ in range(FIRST_STEPS):
            damping = self.step(last, last := batch(), damping)
        if not model.region.is_density:
            self.stiffness *= max(1.0, float(self.rows(cloud, rng)[0].residual().norm()))

    def follow_density(self, rng: Generator) -> None:
        """Solves up to ever later times. A density soon leaves the place of its initial values,
        and from a poor guess there, the steps would end at some other solution of the equation."""
        damping = FIRST_DAMPING
        for horizon in HORIZONS:
            cloud = self.model.region.cloud(self.edge_points, rng, horizon=horizon)
            self.stiffness = DENSITY_STIFFNESS / math.sqrt(horizon)
            last = self.batch(cloud, rng)
            for _ in range(HORIZON_STEPS):
                damping = self.step(last, last := self.batch(cloud, rng), damping)

    def find_units(self, cloud: Cloud, rng: Generator) -> None:
        """The offset and scale of g: those of the given values, or else of the source's effect."""
        model, region, units = self.model, self.model.region, self.model.network.units
        given = (
            region.wall_values(self.points, rng)[1] if region.steady else model.given(cloud.edge)
        )
        if len(given) and not model.network.form.far_field:
            units[0] = given.mean()
        size = float((given - units[0]).square().mean().sqrt()) if len(given) else 0.0
        last, kept = model.network.layers[-1], model.network.layers[-1].detach().clone()
        with torch.no_grad():
            last.zero_()
            effects = [float(row.residual().norm()) for row in self.rows(cloud, rng)]
            last[:] = kept
        if not region.is_density and size <= NEGLIGIBLE * max(effects):
            size = max(effects)
        units[1] = size or abs(float(units[0])) or 1.0
        if region.steady or not region.domain.unbounded:
            least = FAR_STIFFNESS if region.domain.unbounded and len(given) else 1.0
            self.stiffness = max(least, effects[0] / float(units[1]))
        elif not region.is_density:
            units[1] = max(float(units[1]), min(effects[0], abs(float(units[0]))))

    @torch.no_grad()
    def step(self, batch: Batch, fresh: Batch, damping: float, length: float = 1.0) -> float:
        """Moves the weights, updates `fresh.residual`, and gives the next damping.

        The damping falls only if the step helps on `fresh` too: a step that is fitted too closely
        to its own points gains on those, and loses everywhere else.
        """
        parameters = list(self.model.network.parameters())
        weights, r = parameters_to_vector(parameters), batch.residual
        jacobian, start = r.new_empty(len(weights), len(r)), 0
        for rows in batch.rows:
            rows.jacobian(jacobian[:, start : start + len(rows.x)])
            start += len(rows.x)
        linear = linearise([jacobian.T], r, len(weights), Team())
        self.model.meter.spend(0.6 * len(linear.gram) * jacobian.numel(), 4 * jacobian.numel())
        own, other = r.square().sum(), fresh.residual.square().sum()
        overfitted, first = 0, damping

        def move() -> bool:
            """Tells whether the step is straight enough to be trusted."""
            step = length * linear.solve(r, torch.zeros_like(weights))
            vector_to_parameters(weights + PROBE * step, parameters)
            bend = linear.bend(step, PROBE, batch.evaluate() - r)
            vector_to_parameters(weights + step + bend, parameters)
            return bool(bend.norm() < SHARPEST * step.norm())

        for _ in range(TRIES):
            self.model.meter.spend(len(linear.gram) ** 3 / 3, 4 * jacobian.numel())
            if linear.factorise(damping) and move():
                after = fresh.evaluate()
                loss = after.square().sum()
                if loss < other:
                    fresh.residual = after
                    return max(damping / RELAX, LEAST_DAMPING)
                gain = own - batch.evaluate().square().sum()
                if loss - other < gain:
                    fresh.residual = after
                    return min(damping * TIGHTEN, MOST_DAMPING)
                overfitted += int(gain > 0)
                if overfitted == 2:  # the two sets of points disagree: no step suits both
                    damping = min(first * TIGHTEN, MOST_DAMPING)
                    break
            damping = min(damping * RETRY, MOST_DAMPING)
        vector_to_parameters(weights, parameters)
        return damping
