"""A Kolmogorov-Arnold network [d, gw, 1] with cubic B-splines on its edges."""

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.jet_ops.operations import ACTIVATIONS, Derivatives, chain, gather, mixing
from khcli.models.network import Blueprint, Network

# Row k holds the coefficients of t^k in the four uniform cubic B-splines that live on a cell.
CUBIC = [[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]
HIDDEN_RANGE = 4.0  # the hidden nodes' grid is fixed, so it leaves their values room to grow
# It has no matrix products. These many multiply-adds take as long as one derivative of an edge,
# and as one channel of a hidden node.
EDGE_WORK, NODE_WORK = 700, 30


class Edges(nn.Module):
    """φ_ij(x) = w_b silu(x) + w_s Σ_k c_k B_k(x), on `grid` intervals of [−reach, reach].

    Past the grid the splines fall smoothly to zero within three intervals.
    """

    def __init__(self, inputs: int, outputs: int, grid: int, reach: float) -> None:
        super().__init__()
        self.grid, self.reach = grid, reach
        self.w_b = nn.Parameter(nn.init.xavier_normal_(torch.empty(inputs, outputs)))
        self.w_s = nn.Parameter(torch.ones(inputs, outputs))
        # Small enough that the splines' second derivative, c / h², starts at order one.
        self.c = nn.Parameter(torch.randn(inputs, grid + 3, outputs) / grid**2)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor, order: int = 0) -> list[Tensor]:
        """x [N, in] -> φ and its derivatives up to `order`, each [N, in, out]."""
        h, cells = 2 * self.reach / self.grid, self.grid + 8
        position = ((x + self.reach) / h + 4).clamp(0, cells - 0.5)
        cell = position.detach().nan_to_num().long()
        t = (position - cell)[..., None]
        padded = nn.functional.pad(self.c * self.w_s[:, None], (0, 0, 4, 4))
        cubics = x.new_tensor(CUBIC) / 6 @ padded.unfold(1, 4, 1).mT  # [in, cells, 4, out]
        rows = cell + cells * torch.arange(x.shape[1], device=x.device)
        picked = cubics.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, x.shape)
        a0, a1, a2, a3 = picked.unbind(2)
        splines = [a0 + t * (a1 + t * (a2 + t * a3))]
        if order:
            splines += [(a1 + t * (2 * a2 + 3 * t * a3)) / h, (2 * a2 + 6 * t * a3) / h**2]
        bases = ACTIVATIONS["silu"][1](x[..., None])
        return [self.w_b * bases[k] + splines[k] for k in range(order + 1)]


class Kan(Network):
    has_order = False

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        grid = blueprint.options["grid"]
        self.first = Edges(blueprint.d, blueprint.gw, grid, 1.0)
        self.second = Edges(blueprint.gw, 1, grid, HIDDEN_RANGE)

    @classmethod
    def check(cls, blueprint: Blueprint) -> None:
        blueprint.require_counts()

    def describe(self) -> str:
        b = self.blueprint
        return f"[{b.d}, {b.gw}, 1], grid {b.options['grid']}"

    @staticmethod
    def size(blueprint: Blueprint) -> int:
        edges = (blueprint.d + 1) * blueprint.gw
        return edges * (blueprint.options["grid"] + 5) + blueprint.gw + 1

    @classmethod
    def work(cls, blueprint: Blueprint, needs: Needs) -> tuple[int, int]:
        edge = EDGE_WORK * (1 + needs.order)
        return (edge + NODE_WORK * needs.channels) * blueprint.gw, edge * blueprint.d * blueprint.gw

    def forward(self, s: Tensor) -> Tensor:
        hidden = self.first(s.to(self.like.dtype))[0].sum(1) + self.first.bias
        return self.second(hidden)[0].sum((1, 2)) + self.second.bias

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        edges = torch.stack(self.first(s.to(self.like.dtype), needs.order))
        mix = mixing(needs, s.shape[1], edges)
        return self._finish(torch.einsum("coi,oniw->cnw", mix, edges), needs)

    def tabulate(self, pool: Tensor, needs: Needs) -> Tensor:
        return torch.stack(self.first(pool.to(self.like.dtype), needs.order)).transpose(1, 2)

    def pooled_jet(self, table: Tensor, index: Tensor, needs: Needs) -> Tensor:
        return self._finish(gather(table, index, needs), needs)

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return self.blueprint.gw * max(needs.channels, 4 if pooled else 4 * self.blueprint.d)

    def _finish(self, z: Tensor, needs: Needs) -> Tensor:
        """The jet [C, N], from the hidden nodes' jet z [C, N, gw] without their bias."""
        phi = [edge[..., 0] for edge in self.second(z[0] + self.first.bias, 2 * bool(needs.order))]
        if not needs.order:
            return phi[0].sum(1)[None] + self.second.bias
        derivatives: Derivatives = (phi[0] + self.second.bias / z.shape[2], phi[1], phi[2])
        return chain(derivatives, z, needs).sum(2)
