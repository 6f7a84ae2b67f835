"""The Jacobian of the residuals in the parameters, from one backward pass.

Points do not interact, so the gradient of Σ_n r_n in a layer's output z [C, N, out] holds each
point's own ∂r_n/∂z. With the layer's input a [C, N, in], ∂r_n/∂W = Σ_c ∂r_n/∂z_c ⊗ a_c.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from khcli.models.layers import taped
from khcli.training.objective import Objective, Part

ENTRIES = 2**22  # of the Jacobian, in one tile


def jacobian(objective: Objective, part: Part) -> Iterator[tuple[Tensor, Tensor]]:
    """For each tile of unpooled points: the residuals [n], and their Jacobian [n, P]."""
    parameters = objective.parameters
    sizes = [parameter.numel() for parameter in parameters]
    with taped(objective.solution) as tape:
        for r, jet, slope in objective.tiles(part, most=max(ENTRIES // sum(sizes), 64)):
            n = jet.shape[1]
            rows = parameters[0].new_empty(n, sum(sizes))
            block = dict(zip(parameters, rows.split(sizes, 1), strict=True))
            cotangents = torch.autograd.grad(jet, [z for _, _, z in tape], slope)
            for (layer, a, _), g in zip(tape, cotangents, strict=True):
                block[layer.weight].copy_((_by_point(g).mT @ _by_point(a.detach())).flatten(1))
                block[layer.bias].copy_(_by_point(g[:1]).sum(1))
            tape.clear()
            yield r, rows[0::2] + rows[1::2] if part.term.paired else rows


def _by_point(jet: Tensor) -> Tensor:
    """[C, N, ..., W] -> [N, C·..., W]. An inner net has one more axis, for the coordinates."""
    return jet.transpose(0, 1).flatten(1, -2)
