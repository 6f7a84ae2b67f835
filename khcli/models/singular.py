"""The functions r^λ cos λθ and r^λ sin λθ at a re-entrant corner, which no smooth net can form."""

from typing import Any

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.autograd_jet import autograd_jet
from khcli.models.layers import Layer

Wedge = dict[str, Any]
"""A corner, in the unit box's coordinates s:

at:     [2], where it is
axes:   [2, 2], so that (Re z, Im z) = (s − at) @ axes, with the negative axis outside the domain
bent:   whether that axis meets the domain again, beyond z = −1
powers: the λ
"""


class SingularTerms(nn.Module):
    """Σ a Re w^λ + b Im w^λ over corners and powers, with w = z, or z / (1 + z) if it is bent.

    The second form ends the branch cut at z = −1, inside a hole.
    """

    def __init__(self, wedges: list[Wedge], fields: int = 1) -> None:
        super().__init__()
        self.wedges = wedges
        self.layer = Layer(self.size(wedges) - 1, fields)
        nn.init.zeros_(self.layer.weight)

    @staticmethod
    def size(wedges: list[Wedge]) -> int:
        """The parameters for one field."""
        return 2 * sum(len(wedge["powers"]) for wedge in wedges) + 1 if wedges else 0

    def forward(self, s: Tensor) -> Tensor:
        """[N, 2] -> [N], or [N, F] for several fields."""
        terms = torch.cat([part for wedge in self.wedges for part in _power(wedge, s)], 1)
        return self.layer(terms.to(self.layer.weight.dtype)).squeeze(1)

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        """[N, 2] -> [F·C, N]."""
        if needs.higher:
            return autograd_jet(self, s, needs)
        jets = [_jet(wedge, s, needs) for wedge in self.wedges]
        terms = torch.cat([part for jet in jets for part in (jet.real, jet.imag)], 2)
        jet = self.layer.biased(self.layer.product(terms.to(self.layer.weight.dtype)))
        return jet.movedim(2, 0).flatten(0, 1)


def _z(wedge: Wedge, s: Tensor) -> Tensor:
    return (s - s.new_tensor(wedge["at"])) @ s.new_tensor(wedge["axes"])


def _power(wedge: Wedge, s: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of w^λ, each [N, K]."""
    x, y = _z(wedge, s).split(1, 1)
    if wedge["bent"]:
        squared = (1 + x) ** 2 + y**2
        x, y = 1 - (1 + x) / squared, y / squared
    powers = s.new_tensor(wedge["powers"])
    size, angle = torch.hypot(x, y) ** powers, torch.atan2(y, x) * powers
    return size * angle.cos(), size * angle.sin()


def _jet(wedge: Wedge, s: Tensor, needs: Needs) -> Tensor:
    """[C, N, K], complex. f = w^λ is analytic in z, so ∂f/∂s_i = f′ ∂z/∂s_i."""
    f, z = torch.complex(*_power(wedge, s)), torch.view_as_complex(_z(wedge, s))[:, None]
    powers, bent = s.new_tensor(wedge["powers"]), float(wedge["bent"])
    dz, log_slope = [complex(*row) for row in wedge["axes"]], 1 / (z * (1 + bent * z))
    channels = [f]
    if needs.order:
        slope = f * powers * log_slope
        channels += [slope * dz[i] for i in needs.first]
    if needs.second:
        curvature = slope * (powers - 1 - 2 * bent * z) * log_slope
        channels += [curvature * sum(w * dz[i] * dz[j] for i, j, w in q) for q in needs.second]
    return torch.stack(channels)
