"""The Jacobian of the residuals in the parameters.

Points do not interact, so the gradient of Σ_n r_n in a layer's output z [C, N, out] holds each
point's own ∂r_n/∂z. With the layer's input a [C, N, in], ∂r_n/∂W = Σ_c ∂r_n/∂z_c ⊗ a_c. So one
backward pass serves a network of dense layers. Any other has its `forward` differentiated at each
point, which covers every parameter, shared or unused.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from khcli.jets import Needs
from khcli.methods.network.training.objective import Objective, Part
from khcli.models.autograd_jet import autograd_jet
from khcli.models.jet_ops.products import set_outer_products
from khcli.models.layers import Tape, taped
from khcli.models.solution import SMALLEST_TILE, Solution

ENTRIES = 2**22  # of the Jacobian, in one tile


def jacobian(
    objective: Objective, part: Part, factor: float = 1.0
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each tile of unpooled points: the residuals [n], and `factor` × their Jacobian [n, P]."""
    solution, parameters = objective.solution, objective.parameters
    most = max(ENTRIES // sum(parameter.numel() for parameter in parameters), SMALLEST_TILE)
    done = 0
    with taped(solution) as tape:
        for r, jet, slope in objective.tiles(part, most):
            x = part.points.x[done : (done := done + jet.shape[1])]
            if solution.network.layered and _uses_each_once(tape, parameters):
                rows = _from_tape(tape, parameters, jet, factor * slope)
            else:
                rows = _point_by_point(
                    solution, x.to(slope.device), part.term.needs, factor * slope
                )
            tape.clear()
            yield r, rows[0::2] + rows[1::2] if part.term.paired else rows


def _uses_each_once(tape: Tape, parameters: list[Tensor]) -> bool:
    used = [parameter for layer, _, _ in tape for parameter in (layer.weight, layer.bias)]
    return Counter(map(id, used)) == Counter(map(id, parameters))


def _from_tape(tape: Tape, parameters: list[Tensor], jet: Tensor, slope: Tensor) -> Tensor:
    sizes = [parameter.numel() for parameter in parameters]
    rows = parameters[0].new_empty(jet.shape[1], sum(sizes))
    block = dict(zip(parameters, rows.split(sizes, 1), strict=True))
    cotangents = torch.autograd.grad(jet, [z for _, _, z in tape], slope)
    for (layer, a, _), g in zip(tape, cotangents, strict=True):
        set_outer_products(block[layer.weight], g, a.detach())
        block[layer.bias].copy_(g[0].reshape(len(rows), -1, layer.out_features).sum(1))
    return rows


def _point_by_point(solution: Solution, x: Tensor, needs: Needs, slope: Tensor) -> Tensor:
    """Row n is the gradient of slope[:, n] · jet(x[n])."""
    trained: dict[str, Tensor] = {k: p for k, p in solution.named_parameters() if p.requires_grad}

    def linearised(weights: dict[str, Tensor], point: Tensor, own_slope: Tensor) -> Tensor:
        def u(at: Tensor) -> Tensor:
            return torch.func.functional_call(solution, weights, (at,))

        return own_slope @ autograd_jet(u, point, needs)[:, 0]

    # The point is an argument of the gradient only so that autograd tracks it inside.
    at_each_point = torch.vmap(torch.func.grad(linearised, argnums=(0, 1)), (None, 0, 1))
    detached = {name: parameter.detach() for name, parameter in trained.items()}
    try:
        with warnings.catch_warnings():  # vmap loops over an operation that it cannot batch
            warnings.filterwarnings("ignore", "There is a performance drop")
            gradients, _ = at_each_point(detached, x[:, None], slope)
    except RuntimeError as error:
        _warn_once(str(error).partition("\n")[0])
        parameters, rows = list(trained.values()), []
        for point, own_slope in zip(x[:, None], slope.T, strict=True):
            value = linearised(trained, point, own_slope)
            row = torch.autograd.grad(value, parameters, materialize_grads=True)
            rows.append(torch.cat([block.flatten() for block in row]))
        return torch.stack(rows)
    return torch.cat([gradients[name].reshape(len(x), -1) for name in trained], 1)


@cache
def _warn_once(cause: str) -> None:
    message = f"Gauss-Newton is slow, since torch.vmap cannot run this network: {cause}"
    warnings.warn(message, stacklevel=1)
