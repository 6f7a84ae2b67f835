"""The tensor network's own loss: ‖Lu − f‖² exactly, from one-dimensional Gauss quadratures."""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from khcli.analysis.separated import Separated, separated
from khcli.jets import Points
from khcli.methods.network.training.objective import Batch, Objective, Part
from khcli.models.tnn import Tnn

# Added to the diagonal of the system for c, after scaling that to 1. The loss has the same penalty:
# without it c would grow until the loss, a difference of large terms, was only rounding error.
# Its root, times |c|, is also a floor under the residual, so it is barely above the rounding.
RIDGE = 1e-15

Product = Callable[[Tensor, Tensor], Tensor]


class Integrals(NamedTuple):
    """Inner products over some coordinates, of functions ψ_j and the source's terms f_r."""

    neither: Tensor  # ⟨ψ_j, ψ_k⟩
    left: Tensor  # ⟨Lψ_j, ψ_k⟩
    both: Tensor  # ⟨Lψ_j, Lψ_k⟩
    plain: Tensor  # ⟨ψ_j, f_r⟩
    acted: Tensor  # ⟨Lψ_j, f_r⟩

    @staticmethod
    def of_each(psi: Tensor, l_psi: Tensor, f: Tensor) -> list["Integrals"]:
        """For each coordinate, from weighted values on the nodes [d, Q, ·]."""
        pairs = (psi, psi), (l_psi, psi), (l_psi, l_psi), (psi, f), (l_psi, f)
        return [Integrals(*one) for one in zip(*(a.mT @ b for a, b in pairs), strict=True)]

    def times(
        self, other: "Integrals", product: Product = torch.mul, by_term: Product = torch.mul
    ) -> "Integrals":
        """Those of ψ_j χ_j, for χ in other coordinates: L(ψχ) = χ Lψ + ψ Lχ."""
        cross = product(self.left, other.left.T.contiguous())
        both = product(self.both, other.neither) + product(self.neither, other.both)
        return Integrals(
            product(self.neither, other.neither),
            product(self.left, other.neither) + product(self.neither, other.left),
            both + cross + cross.T,
            by_term(self.plain, other.plain),
            by_term(self.acted, other.plain) + by_term(self.plain, other.acted),
        )


class QuadratureObjective(Objective):
    """For given factors φ the best c solves a small linear system, so only φ is trained.

    At that c the loss is stationary in it, and the gradient can treat c as a constant.
    """

    @cached_property
    def form(self) -> Separated:
        return separated(self.problem, self.counts[0])

    def draw(self, *step: int) -> Batch:
        (term,) = self.problem.equations
        nowhere = Points(torch.zeros(0, len(self.problem.variables), dtype=torch.float64))
        return [Part(term, nowhere, term.bind(nowhere), 1 / self.scales[0], 1.0)]

    def backward(self, part: Part, weight: float) -> Tensor:
        loss = self.loss() * part.unit**2
        (weight / self.team.size * loss).backward()
        return loss.detach().abs() / self.team.size

    @torch.no_grad()
    def settle(self) -> None:
        self.loss()

    @property
    def network(self) -> Tnn:
        assert isinstance(self.solution.network, Tnn)
        return self.solution.network

    def features(self) -> tuple[Tensor, Tensor, Tensor]:
        """On the nodes, times the roots of their weights: the last hidden layer e [d, Q, width+1],
        each coordinate's part of L applied to it, and the source's factors [d, Q, R]."""
        form, like = self.form, self.network.like
        root = form.weights.sqrt()[:, None].to(like)
        jets = root * self.network.features(
            form.nodes[:, None].expand(-1, len(form.source)).to(like)
        )
        operator = like.new_tensor(self.solution.scale) * form.operator.to(like)
        return jets[0], (operator[..., None, None] * jets).sum(0), root * form.source.to(like)

    def integrals(self, e: Tensor, l_e: Tensor, f: Tensor) -> list[Integrals]:
        """Those of each coordinate's factors, from the `features`."""
        last = self.network.last_layer
        return Integrals.of_each(e @ last, l_e @ last, f)

    def loss(self) -> Tensor:
        """Sets c, and returns the mean of (Lu − f)² over the box."""
        e, l_e, f = self.features()
        return self.loss_from(self.integrals(e, l_e, f), f)

    def loss_from(self, each: list[Integrals], f: Tensor) -> Tensor:
        whole = reduce(Integrals.times, each)
        gram, load = whole.both, whole.acted.sum(1)
        with torch.no_grad():
            c = self.network.c.copy_(ridge_solve(gram, load, RIDGE)).clone()
        penalty = RIDGE * c**2 @ gram.diagonal()
        return c @ gram @ c - 2 * c @ load + (f.mT @ f).prod(0).sum() + penalty


def ridge_solve(gram: Tensor, right: Tensor, ridge: float) -> Tensor:
    """gram⁻¹ right, with `ridge` times its diagonal added."""
    unit = gram.diagonal().rsqrt()
    system = unit[:, None] * gram * unit + ridge * torch.diag(torch.ones_like(unit))
    return unit * torch.linalg.solve_ex(system, unit * right).result
