"""The jet of any function by nested autograd: slower than a hand-written one, but always there."""

from collections.abc import Callable

import torch
from torch import Tensor

from khcli.jets import Needs

Axes = tuple[int, ...]


def autograd_jet(function: Callable[[Tensor], Tensor], s: Tensor, needs: Needs) -> Tensor:
    """The jet [F·C, N] at s [N, d] of a function that gives [N] or [N, F], point by point."""
    if not needs.order:
        return _columns(function(s)).T
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        s = s if s.requires_grad else s.detach().requires_grad_()
        jet = torch.cat([_field_jet(u, s, needs) for u in _columns(function(s)).unbind(1)])
    return jet if keep_graph else jet.detach()


def _columns(u: Tensor) -> Tensor:
    return u[:, None] if u.dim() == 1 else u


def _field_jet(u: Tensor, s: Tensor, needs: Needs) -> Tensor:
    """u [N] -> [C, N]. One backward pass from a derivative gives all those of the next order."""
    known: dict[Axes, Tensor] = {(): u}
    for axes in (axes for operator in needs.operators for axes, _ in operator):
        for order in range(len(axes)):
            if axes[: order + 1] not in known:
                gradient = _gradient(known[axes[:order]], s).to(u.dtype).unbind(1)
                known |= {(*axes[:order], i): column for i, column in enumerate(gradient)}
    channels = [[w * known[axes] for axes, w in operator] for operator in needs.operators]
    return torch.stack([sum(others, first) for first, *others in channels])


def _gradient(u: Tensor, s: Tensor) -> Tensor:
    """[N, d]. Points do not interact, so the gradient of Σ_n u_n holds each point's own."""
    if not u.requires_grad:  # a constant, such as the slope of a linear function
        return torch.zeros_like(s)
    return torch.autograd.grad(u.sum(), s, create_graph=True, materialize_grads=True)[0]
