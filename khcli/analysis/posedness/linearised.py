"""An equation's coefficients, from linearising it at a jet that is nothing special."""

import torch
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.terms import Term
from khcli.text import listed

SAMPLES = 128
NEGLIGIBLE = 1e-9  # of a coefficient's size inside the domain


def slopes_at(equation: Term, points: Points, sign: int = 1) -> Tensor:
    """The equation's partial derivatives [F·C, N], at a jet whose entries all have that sign."""
    jet = sign * (0.2 + 0.6 * seeded()(len(equation.channels), len(points)))
    return equation.bind(points)(jet)[1].expand_as(jet)


def along(equation: Term, slopes: Tensor, direction: Tensor, order: int) -> Tensor:
    """[N]: one field's terms of that order, with ξ_i put for ∂_i. ξ is [N, d] or [1, d]."""
    total = torch.zeros_like(slopes[0])
    for operator, slope in zip(equation.needs.operators, slopes, strict=True):
        if len(operator[0][0]) == order:
            total += slope * sum(w * direction[:, list(axes)].prod(1) for axes, w in operator)
    return total.nan_to_num(0)


def have(names: list[str]) -> str:
    return f"{listed(names)} {'has' if len(names) == 1 else 'have'}"
