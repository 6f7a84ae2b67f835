"""Alternating least squares, for the last layers of a tensor network."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from khcli.config import schema
from khcli.methods.network.training.objective import Batch, Objective
from khcli.methods.network.training.optimizers import Stepper
from khcli.methods.network.training.quadrature import Integrals, QuadratureObjective, ridge_solve

WEAKEST = 1e-9  # singular value of the hidden layer, over the largest, whose direction is used


class Alternating(Stepper):
    """With the other coordinates' nets fixed, u is linear in the last layer of one.

    A step solves for that layer, and the next step takes the next coordinate.
    """

    def __init__(self, objective: Objective, options: schema.Alternating, anneal: bool) -> None:
        assert isinstance(objective, QuadratureObjective)
        self.objective, self.options = objective, options

    @torch.no_grad()
    def step(self, number: int, fraction: float) -> tuple[Batch, list[float]]:
        objective, network = self.objective, self.objective.network
        batch = objective.draw(number)
        e, l_e, f = objective.features()
        i, each, last = number % len(e), objective.integrals(e, l_e, f), network.last_layer
        losses = [abs(float(objective.loss_from(each, f))) * batch[0].unit ** 2]
        objective.require_finite(batch, losses)
        others = reduce(Integrals.times, each[:i] + each[i + 1 :], _no_coordinates(each[i]))

        # Hidden units are nearly dependent, so the unknowns are those of an orthonormal basis.
        _, sizes, directions = torch.linalg.svd(l_e[i], full_matrices=False)
        basis = (directions.T / sizes)[:, sizes > WEAKEST * sizes[0]]
        (own,) = Integrals.of_each(e[i, None] @ basis, l_e[i, None] @ basis, f[i, None])
        whole = others.times(own, torch.kron, _every_pair)
        present = (l_e[i] @ basis).T @ l_e[i] @ (last[i] * network.c)
        downhill = whole.acted.sum(1) - whole.both @ present.T.flatten()
        change = ridge_solve(whole.both, downhill, self.options.damping)
        new = basis @ (present + change.view(len(network.c), -1).T)
        sizes = (e[i] @ new).norm(dim=0)
        network.weights[-1][i], network.biases[-1][i] = (new / sizes).split(len(new) - 1)
        network.c.copy_(sizes)
        return batch, losses

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """A step depends on the weights and its number alone."""


def _no_coordinates(like: Integrals) -> Integrals:
    """Those of ψ_j = 1."""
    return Integrals(*map(torch.full_like, like, (1, 0, 0, 1, 0)))


def _every_pair(a: Tensor, b: Tensor) -> Tensor:
    """[J, R] and [K, R] -> [J·K, R]."""
    return (a[:, None] * b).flatten(0, 1)
