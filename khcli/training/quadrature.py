"""The tensor network's own loss: ‖Lu − f‖² exactly, from one-dimensional Gauss quadratures."""

from functools import cached_property

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.models.tnn import Tnn
from khcli.planning.separated import Separated, separated
from khcli.training.objective import Batch, Objective, Part

# Added to the diagonal of the system for c, after scaling that to 1. The loss has the same penalty:
# without it c would grow until the loss, a difference of large terms, was only rounding error.
# Its root, times |c|, is also a floor under the residual, so it is barely above the rounding.
RIDGE = 1e-15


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
        loss = self._loss() * part.unit**2
        (weight / self.team.size * loss).backward()
        return loss.detach().abs() / self.team.size

    @torch.no_grad()
    def settle(self) -> None:
        self._loss()

    def _loss(self) -> Tensor:
        """Sets c, and returns the mean of (Lu − f)² over the box."""
        network, form = self.solution.network, self.form
        assert isinstance(network, Tnn)
        root = form.weights.sqrt()[:, None].to(network.like)
        jets = root * network.factors(form.nodes[:, None].expand(-1, len(form.source)).to(root))
        phi, f = jets[0], root * form.source.to(root)
        scale = root.new_tensor(self.solution.scale)
        l_phi = scale * (form.operator.to(root)[..., None, None] * jets).sum(0)

        # Products over the coordinates so far, in which L has acted on neither side, the left,
        # or both. Its acting on the right alone is the transpose.
        neither, left, both = 1.0, 0.0, 0.0
        plain, acted = 1.0, 0.0  # the same against the source
        for m, k, q, g, h in zip(
            phi.mT @ phi, l_phi.mT @ phi, l_phi.mT @ l_phi, phi.mT @ f, l_phi.mT @ f, strict=True
        ):
            cross = left * k.T
            both = both * m + neither * q + cross + cross.T
            neither, left = neither * m, left * m + neither * k
            plain, acted = plain * g, acted * g + plain * h
        gram, load = torch.as_tensor(both), torch.as_tensor(acted).sum(1)
        with torch.no_grad():
            unit = gram.diagonal().rsqrt()
            system = unit[:, None] * gram * unit + RIDGE * torch.diag(torch.ones_like(unit))
            c = unit * torch.linalg.solve_ex(system, unit * load).result
            network.c.copy_(c)
        penalty = RIDGE * c**2 @ gram.diagonal()
        return c @ gram @ c - 2 * c @ load + (f.mT @ f).prod(0).sum() + penalty
