"""A network in the user's units."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from khcli.jets import Needs, Points
from khcli.models.build import build_network
from khcli.models.jet_ops import kernels
from khcli.models.network import Blueprint, Network
from khcli.models.singular import SingularTerms

# Numbers in a tile's widest layer. Plain PyTorch on a CPU wants a tile's whole pass in the cache.
# The kernels cut a tile up for themselves, and a GPU wants much work at once.
PLAIN_TILE, KERNEL_TILE, GPU_TILE = 2**20, 2**23, 2**26
SMALLEST_TILE = 64  # points

PerField = float | Sequence[float]


class Solution(nn.Module):
    """u(x) = offset + scale · network(s), where s maps the problem's box to [-1, 1]^d.

    `offset` and `scale` are floats for one field, and tuples for several.
    At re-entrant corners, singular terms may be added to the network.
    Units are converted in float64, so the network's own precision goes to u's variation.
    """

    def __init__(self, blueprint: Blueprint, offset: PerField = 0.0, scale: PerField = 1.0) -> None:
        super().__init__()
        self.fields = blueprint.fields
        self.network: Network = build_network(blueprint)
        self.singular = SingularTerms(blueprint.wedges, self.fields) if blueprint.wedges else None
        self.offset, self.scale = _per_field(offset, self.fields), _per_field(scale, self.fields)
        ranges = list(zip(blueprint.lower, blueprint.upper, strict=True))
        self.center = tuple((b + a) / 2 for a, b in ranges)
        self.radius = tuple((b - a) / 2 for a, b in ranges)

    def stored(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""
        units = {"offset": self.offset, "scale": self.scale}
        return {"blueprint": asdict(self.network.blueprint), **units, "model": self.state_dict()}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Solution":
        """A model of its own, in the dtype of the stored weights."""
        with torch.random.fork_rng([]):
            solution = Solution(Blueprint(**stored["blueprint"]), stored["offset"], stored["scale"])
        solution.to(next(iter(stored["model"].values())).dtype).load_state_dict(stored["model"])
        return solution

    @staticmethod
    def with_weights(blueprint: Blueprint, weights: dict[str, Tensor]) -> "Solution":
        """In float64, with these weights of the network, which has the user's units."""
        solution = Solution(blueprint).double()
        solution.network.load_state_dict(weights)
        return solution

    def forward(self, x: Tensor) -> Tensor:
        """[N, d] -> [N], or [N, F] for several fields, in x's dtype. Autograd can nest it."""
        s = self._unit(x)
        u = self.network(self.network.cast(s))
        u = self._wide(u + self.singular(s) if self.singular else u)
        u = u.new_tensor(self.offset) + u.new_tensor(self.scale) * u
        return u.to(x.device, x.dtype if x.is_floating_point() else u.dtype)

    @torch.no_grad()
    def jet(self, x: Tensor, needs: Needs) -> Tensor:
        """[N, d] -> [F·C, N] in float64, on x's device, in bounded memory and without a graph."""
        return torch.cat([jet.to(x.device) for _, jet in self.tiles(Points(x), needs)], 1)

    def tiles(
        self, points: Points, needs: Needs, most: int | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """The rows of each tile of `points`, and its jet [F·C, n].

        Call backward on a jet before taking the next. What the tiles of pooled points share is
        differentiated once, after the last.
        """
        network = self.network
        unit_needs, factors = _in_unit_box(needs, self.radius)
        factor = (factors.new_tensor(self.scale).view(-1, 1, 1) * factors).flatten(0, 1)
        shift = torch.zeros_like(factor)
        shift[:: needs.channels, 0] = factors.new_tensor(self.offset)
        factor, shift = factor.to(self.device), shift.to(self.device)
        table = None
        if points.pool is not None and not needs.higher:
            table = network.tabulate(network.cast(self._unit(points.pool)), unit_needs)
        shared = None if table is None else table.detach().requires_grad_()
        room = PLAIN_TILE if network.like.is_cpu else GPU_TILE
        if network.layered and not needs.higher and kernels.available(network.like):
            room = KERNEL_TILE
        if shared is not None:  # each tile's backward pass fills one table
            room = max(room, 2 * shared.numel())
        size = max(room // network.footprint(needs, shared is not None), SMALLEST_TILE)
        for rows in _slices(len(points), min(size, most or size)):
            if shared is not None and points.index is not None:
                jet = network.pooled_jet(shared, points.index[rows], unit_needs)
            else:
                jet = network.any_jet(network.cast(self._unit(points.x[rows])), unit_needs)
            if self.singular:
                jet = jet + self.singular.jet(self._unit(points.x[rows]), unit_needs)
            yield rows, torch.addcmul(shift, factor, self._wide(jet))
        if table is not None and shared is not None and shared.grad is not None:
            table.backward(shared.grad)

    @property
    def device(self) -> torch.device:
        """Where float64 work is done: beside the network, unless its device has no float64."""
        device = self.network.like.device
        return torch.device("cpu") if device.type == "mps" else device

    def _wide(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device).double()

    def _unit(self, x: Tensor) -> Tensor:
        x = self._wide(x)
        s = (x - x.new_tensor(self.center)) / x.new_tensor(self.radius)
        like = self.network.like
        return s if like.device == s.device else s.to(like.dtype).to(like.device)


def _per_field(values: PerField, fields: int) -> float | tuple[float, ...]:
    each = torch.as_tensor(values, dtype=torch.float64, device="cpu").expand(fields).tolist()
    return each[0] if fields == 1 else tuple(each)


@cache
def _in_unit_box(needs: Needs, half: tuple[float, ...]) -> tuple[Needs, Tensor]:
    """The same channels in s, with weights of order one, and the factors [C, 1] that lead back."""
    forms = [[(i, j, w / (half[i] * half[j])) for i, j, w in form] for form in needs.second]
    sizes = [max(abs(w) for _, _, w in form) for form in forms]
    second = tuple(
        tuple((i, j, w / size) for i, j, w in form) for form, size in zip(forms, sizes, strict=True)
    )
    factors = [1.0, *(1 / half[i] for i in needs.first), *sizes]
    factors += [1 / math.prod(half[i] for i in axes) for axes in needs.higher]
    return Needs(needs.first, second, needs.higher), torch.tensor(factors, dtype=torch.float64)[
        :, None
    ]


def _slices(n: int, most: int) -> list[slice]:
    """Equal tiles of an even size, so that no periodic pair is split."""
    tiles = max(-(-n // most), 1)
    size = max(2 * -(-n // (2 * tiles)), 2)
    return [slice(start, start + size) for start in range(0, max(n, 1), size)]
