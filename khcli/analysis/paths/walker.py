"""Random paths dx = b dτ + √(2a) dW, and what happens to them at a wall."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor

from khcli.analysis.diffusion import Coefficients, Diffusion
from khcli.jets import Points
from khcli.problems.domains.shapes import Ball

Linearisation = Callable[[Tensor], Coefficients]  # of the equation, at points [N, d]
LARGEST_LOG_STEP = 5.0  # of a geometric variable


def normal(rng: Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape))


def uniform(rng: Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.random(shape))


@dataclass(frozen=True)
class Crossing:
    """The paths that a step took through a wall."""

    rows: Tensor  # [M]: which ones
    points: Points  # on the wall, with its normal
    depth: Tensor  # [M]: how far beyond it the step led
    term: Tensor  # [M]: the index of the wall's condition in `problem.terms`, or -1


class Walker:
    def __init__(self, diffusion: Diffusion) -> None:
        self.diffusion, problem = diffusion, diffusion.problem
        self.spatial, self.geometric = diffusion.spatial, diffusion.origins.isfinite()
        self.ends = problem.domain.ends.clone()
        self.ends[0, self.spatial[self.geometric]] = -torch.inf
        self.ends[1, self.spatial[self.geometric]] = torch.inf
        if problem.time is not None:
            self.ends[:, problem.time] = self.ends.new_tensor([-torch.inf, torch.inf])
        self._faces = torch.full(self.ends.shape, -1)
        self._balls: list[tuple[Ball, float, int]] = []  # +1 for the shape, -1 for a hole
        index = {id(term): k for k, term in enumerate(problem.terms)}
        for name, part in problem.boundary.parts.items():
            term = next((index[id(each)] for each in problem.conditions[name]), -1)
            if isinstance(part.solid, Ball):
                self._balls.append((part.solid, 1.0 if name == "shape" else -1.0, term))
            elif part.axis is not None:
                self._faces[part.side, part.axis] = term

    def step(self, x: Tensor, a: Coefficients, length: Tensor, noise: Tensor) -> Tensor:
        """One Euler step of this length [N] in τ, from noise [s, N]. Time is left as it is.

        A geometric variable steps in its logarithm, which is exact for Black and Scholes.
        """
        start = x.T[self.spatial]
        move = a.drift * length + (2 * length).sqrt() * self._correlated(a, noise)
        end = start + move
        if self.geometric.any():
            origin = self.diffusion.origins[:, None]
            height = start - origin
            rise = move / height - a.diagonal * length / height**2
            grown = origin + height * rise.clamp(-LARGEST_LOG_STEP, LARGEST_LOG_STEP).exp()
            end = torch.where(self.geometric[:, None], grown, end)
        return x.index_copy(1, self.spatial, torch.where(end.isfinite(), end, start).T)

    def _correlated(self, a: Coefficients, noise: Tensor) -> Tensor:
        """√a · noise. One factor serves all points if the correlations do not vary."""
        spread, (i, j) = a.diagonal.clamp(min=0).sqrt(), self.diffusion.mixed
        if not len(i):
            return spread * noise
        entries = (a.mixed / (spread[i] * spread[j])).nan_to_num(0, 0, 0).clamp(-1, 1).T
        if torch.allclose(entries, entries[:1], atol=1e-9):
            entries = entries[:1]
        matrix = torch.eye(len(noise), dtype=noise.dtype).repeat(len(entries), 1, 1)
        matrix[:, i, j] = matrix[:, j, i] = entries
        values, vectors = torch.linalg.eigh(matrix)
        root = (vectors * values.clamp(min=0).sqrt()[:, None]) @ vectors.mT
        return spread * (
            root[0] @ noise if len(root) == 1 else (root @ noise.T[..., None])[..., 0].T
        )

    def reflect(self, x: Tensor) -> tuple[Tensor, list[Crossing]]:
        """The points mirrored back into the domain, and the walls that they had crossed."""
        crossings: list[Crossing] = []
        if self.ends.isfinite().any():
            on_wall = x.clamp(*self.ends)
            depth, axis = (x - on_wall).abs().max(1)
            rows = depth.nonzero()[:, 0]
            sign = (x - on_wall)[rows, axis[rows]].sign()
            outward = torch.zeros_like(x[rows]).scatter_(1, axis[rows, None], sign[:, None])
            term = self._faces[(sign > 0).long(), axis[rows]]
            crossings.append(Crossing(rows, Points(on_wall[rows], outward), depth[rows], term))
            x = (2 * on_wall - x).clamp(*self.ends)
        for ball, side, index in self._balls:
            depth = side * ((x[:, self.spatial] - ball.center).norm(dim=1) - ball.radius)
            rows = (depth > 0).nonzero()[:, 0]
            points = self.onto_ball(x[rows], ball, side)
            crossings.append(Crossing(rows, points, depth[rows], torch.full_like(rows, index)))
            x = x.index_copy(0, rows, 2 * points.x - x[rows])
        return x, crossings

    def onto_ball(self, x: Tensor, ball: Ball, side: float) -> Points:
        direction = torch.nn.functional.normalize(x[:, self.spatial] - ball.center)
        outward = torch.zeros_like(x).index_copy(1, self.spatial, side * direction)
        return Points(x.index_copy(1, self.spatial, ball.center + ball.radius * direction), outward)

    def onto_walls(self, x: Tensor, term: int, rng: Generator) -> Points:
        """Each point, moved onto one of the walls on which this term holds."""
        faces = ((self._faces == term) & self.ends.isfinite()).nonzero()
        balls = [(ball, side) for ball, side, index in self._balls if index == term]
        if not len(faces) + len(balls):
            return Points(x[:0], x[:0])
        wall = torch.from_numpy(rng.integers(len(faces) + len(balls), size=len(x)))
        x, outward, rows = x.clone(), torch.zeros_like(x), (wall < len(faces)).nonzero()[:, 0]
        side, axis = faces[wall[rows]].T
        x[rows, axis], outward[rows, axis] = self.ends[side, axis], 2.0 * side.double() - 1
        for k, ball in enumerate(balls, len(faces)):
            points = self.onto_ball(x[wall == k], *ball)
            assert points.normal is not None
            x[wall == k], outward[wall == k] = points.x, points.normal
        return Points(x, outward)[self.diffusion.problem.domain.contains(x)]
