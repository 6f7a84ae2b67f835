"""The layer that a diffusion forms where its initial and boundary values disagree.

Φ = Π_walls erf(δ / √τ) is 1 at the start and 0 on the walls, a jump that no smooth net can hold.
"""

import math
from typing import Any

import torch
from torch import Tensor

from khcli.jets import Needs
from khcli.models.jet_ops.operations import chain, mixing, products

InitialLayer = dict[str, Any]
"""In the unit box's coordinates s:

time:  the axis of time
start: -1 or 1, the s at which it starts; τ is the distance from there
walls: [W, 3, d], so that δ = Σ_i (c_0i + c_1i s_i + c_2i s_i²) is a wall's distance over √(4a)
"""

EARLIEST, NEAREST = 1e-14, 1e-30  # τ and δ are kept above these, so that Φ is defined everywhere


def layer_value(layer: InitialLayer, s: Tensor) -> Tensor:
    """[N, d] -> Φ [N]."""
    distance, time = _distance_and_time(layer, s)
    return torch.erf(distance / time.sqrt()).prod(1)


def layer_jet(layer: InitialLayer, s: Tensor, needs: Needs) -> Tensor:
    """[N, d] -> [C, N], as exp Σ log erf z. No form of `needs` may involve time."""
    if not needs.order:
        return layer_value(layer, s)[None]
    distance, time = _distance_and_time(layer, s)
    _, linear, quadratic = s.new_tensor(layer["walls"]).unbind(1)
    slopes = linear.T[:, None] + 2 * quadratic.T[:, None] * s.T[..., None]
    slopes[layer["time"]] = layer["start"] * distance / (2 * time)
    forms = mixing(needs, s.shape[1], s)[1 + len(needs.first) :, -1] @ (2 * quadratic.T)
    channels = distance[None], slopes[list(needs.first)], forms[:, None].expand(-1, len(s), -1)
    z = torch.cat(channels) / time.sqrt()
    erf = torch.erf(z[0])
    log_slope = 2 / math.sqrt(math.pi) * (-z[0].square()).exp() / erf
    log = chain((erf.log(), log_slope, -log_slope * (2 * z[0] + log_slope)), z, needs).sum(2)
    value = log[0].exp()
    return chain((value, value, value), log, needs)


def times(a: Tensor, b: Tensor, needs: Needs) -> Tensor:
    """The jet [C, N] of a product: L(ab) = a Lb + b La + Σ w (∂_i a ∂_j b + ∂_j a ∂_i b)."""
    where, weight = products(needs)
    (c, i, j), weight = where.T.to(a.device), weight.to(a)[:, None]
    jet = torch.cat([a[:1] * b[:1], a[0] * b[1:] + b[0] * a[1:]])
    return jet.index_add(0, c, weight * (a[i] * b[j] + a[j] * b[i]))


def _distance_and_time(layer: InitialLayer, s: Tensor) -> tuple[Tensor, Tensor]:
    """δ [N, W] and τ [N, 1]."""
    constant, linear, quadratic = s.new_tensor(layer["walls"]).unbind(1)
    distance = constant.sum(1) + s @ linear.T + s.square() @ quadratic.T
    time = 1 - layer["start"] * s[:, layer["time"], None]
    return distance.clamp(min=NEAREST), time.clamp(min=EARLIEST)
