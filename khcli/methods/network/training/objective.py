"""The loss Σ_terms weight · mean((r / scale)²) on a step's points, and its derivatives."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from khcli.config.schema import Sampler
from khcli.engine.stopping import Diverged
from khcli.engine.team import Team
from khcli.jets import Points
from khcli.methods.network.training import samplers
from khcli.methods.network.training.fade import wall_fade
from khcli.models.solution import Solution
from khcli.problems.domains.corners import Corners
from khcli.problems.domains.sources import TRAINING, generator
from khcli.problems.problem import Problem
from khcli.problems.terms import Residual, Term

CANDIDATES = 4  # points that are looked at for each one that is kept, when following the residual


@dataclass(frozen=True)
class Part:
    """A term on its points. Its loss is Σ (unit · r)², which enters the sum times `weight`."""

    term: Term
    points: Points
    residual: Residual
    unit: float = 1.0
    weight: float = 1.0
    fade: Tensor | None = None  # [N], a further factor on each residual

    @staticmethod
    def on(term: Term, points: Points, solution: Solution, corners: Corners | None) -> "Part":
        fade = corners.fade(term, points, bool(solution.singular)) if corners else None
        fade = None if fade is None else fade.to(solution.device)
        return Part(term, points, term.bind(points, solution.device), fade=fade)

    def at(self, jet: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The scaled residual for these rows' jet [F·C, n], and its slope in the jet.

        A periodic term has one residual for each pair of points.
        """
        r, slope = self.residual(jet, rows)
        if self.fade is not None:
            r, slope = r * self.fade[rows], slope * self.fade[rows]
        r = r[0::2] + r[1::2] if self.term.paired else r
        return self.unit * r, (self.unit * slope).expand_as(jet)


Batch = list[Part]


@dataclass
class Objective:
    problem: Problem
    solution: Solution
    scales: list[float]
    sampler: Sampler
    counts: list[int]
    beta: float  # the weight of the boundary as a whole
    seed: int
    team: Team
    corners: Corners | None = None
    wall_fade: float = 0.0

    @cached_property
    def parameters(self) -> list[Tensor]:
        return [parameter for parameter in self.solution.parameters() if parameter.requires_grad]

    @cached_property
    def _one_region(self) -> bool:
        """Whether every equation holds on the whole domain, which is what a pool covers."""
        return all(term.kind != "interface" for term in self.problem.terms)

    def draw(self, *step: int) -> Batch:
        """This process's share of the points of a step."""
        rng = generator(TRAINING, self.seed, *step)
        terms = self.problem.terms
        boundary = sum(n for term, n in zip(terms, self.counts, strict=True) if term.on_boundary)
        batch = []
        for term, n, scale in zip(terms, self.counts, self.scales, strict=True):
            points = self._points(term, n * (1 + term.paired), rng)
            part = self._part(term, points[self.team.rows(len(points))])
            weight = n / boundary if term.on_boundary else 1.0
            batch.append(replace(part, unit=1 / (scale * math.sqrt(n)), weight=weight))
        return batch

    def _points(self, term: Term, n: int, rng: np.random.Generator) -> Points:
        """With `follow`, that share is picked from more candidates, in proportion to r²."""
        sampler, edges = self.sampler, self.sampler.edges or 0.0
        following = 0 if term.kind == "data" or term.paired else round((sampler.follow or 0) * n)
        count = n * CANDIDATES if following else n
        if sampler.name == "pooled" and term.kind == "equation" and self._one_region:
            points = samplers.pooled(self.problem, count, sampler.pool or count, edges, rng)
        else:
            source = samplers.toward_edges(samplers.SOURCES[sampler.name](rng), edges)
            points = term.sample(count, source)
        if not following:
            return points
        odds = self.residuals(self._part(term, points)).square().cpu()
        priority = odds / torch.from_numpy(rng.exponential(size=count))
        # The others are spread over all the candidates, which come ordered by boundary part.
        priority[torch.linspace(0, count - 1, n - following).long()] = math.inf
        return points[priority.topk(n).indices]

    def _part(self, term: Term, points: Points) -> Part:
        part = Part.on(term, points, self.solution, self.corners)
        if not self.wall_fade or term.kind != "equation" or part.fade is not None:
            return part
        fade = wall_fade(self.problem, points.x, self.wall_fade)
        return replace(part, fade=fade.to(self.solution.device))

    def settle(self) -> None:
        """Brings what is solved for, and not trained, up to date with the weights."""

    def weight(self, part: Part) -> float:
        return part.weight * (self.beta if part.term.on_boundary else 1.0)

    def tiles(self, part: Part, most: int | None = None) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each tile: the scaled residual, the jet [F·C, n] and the residual's slope in it."""
        if not len(part.points):  # this process's share of a small term
            return
        for rows, jet in self.solution.tiles(part.points, part.term.needs, most):
            r, slope = part.at(jet.detach(), rows)
            yield r, jet, slope

    @torch.no_grad()
    def residuals(self, part: Part) -> Tensor:
        found = [r for r, _, _ in self.tiles(part)]
        return torch.cat(found) if found else part.points.x.new_empty(0).to(self.solution.device)

    def backward(self, part: Part, weight: float) -> Tensor:
        """Adds weight times the gradient of the part's loss to the parameters. Returns the loss."""
        loss = torch.zeros((), dtype=torch.float64, device=self.solution.device)
        for r, jet, slope in self.tiles(part):
            loss += r @ r
            jet.backward(slope * per_point(part, 2 * weight * r))
        return loss

    def gradient(self, batch: Batch, weighted: bool = True) -> list[float]:
        """Sets the gradient of the whole loss. Returns each term's loss, without its weight."""
        for parameter in self.parameters:
            parameter.grad = None
        losses = [self.backward(p, self.weight(p) if weighted else p.weight) for p in batch]
        self.zero_missing_gradients()
        stacked = torch.stack(losses)
        self.team.add([stacked, *self.gradients])
        return stacked.tolist()

    def zero_missing_gradients(self) -> None:
        """For parameters that no term depends on, such as a last bias if none has u itself."""
        for parameter in self.parameters:
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)

    @property
    def gradients(self) -> list[Tensor]:
        return [parameter.grad for parameter in self.parameters if parameter.grad is not None]

    def total(self, batch: Batch, losses: list[float]) -> float:
        return sum(self.weight(part) * loss for part, loss in zip(batch, losses, strict=True))

    def require_finite(self, batch: Batch, losses: list[float]) -> None:
        for part, loss in zip(batch, losses, strict=True):
            if not math.isfinite(loss):
                raise Diverged(f"the loss of the term '{part.term.name}' is {loss}")
        if self.gradients and not torch.stack([g.sum() for g in self.gradients]).isfinite().all():
            worst = batch[losses.index(max(losses))].term.name
            raise Diverged(f"the gradient is not finite, and the largest loss is that of '{worst}'")


def per_point(part: Part, values: Tensor) -> Tensor:
    """One value for each residual -> one for each point."""
    return values.repeat_interleave(2) if part.term.paired else values
