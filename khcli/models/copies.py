"""Several fields from a network that gives one."""

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.network import Blueprint, Network


class Copies(Network):
    """One network for each field, each with weights of its own."""

    several_fields = True
    higher_derivatives = True

    def __init__(self, blueprint: Blueprint, networks: list[Network]) -> None:
        super().__init__(blueprint)
        self.networks, self.copies = networks, nn.ModuleList(networks)
        first = networks[0]
        self.has_order, self.layered = first.has_order, first.layered
        self.double_points = first.double_points

    def describe(self) -> str:
        return f"{self.networks[0].describe()}, for each of {len(self.networks)} fields"

    def forward(self, s: Tensor) -> Tensor:
        return torch.stack([network(s) for network in self.networks], 1)

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        return torch.cat([network.any_jet(s, needs) for network in self.networks])

    def grow_from(self, smaller: Network, factors: list[float]) -> None:
        assert isinstance(smaller, Copies)
        for network, old, factor in zip(self.networks, smaller.networks, factors, strict=True):
            network.grow_from(old, [factor])

    def order_tail(self, s: Tensor, p: int) -> Tensor:
        return torch.stack([network.order_tail(s, p) for network in self.networks], 1)

    def footprint(self, needs: Needs, pooled: bool) -> int:
        return sum(network.footprint(needs, pooled) for network in self.networks)

    def tabulate(self, pool: Tensor, needs: Needs) -> Tensor | None:
        tables = [network.tabulate(pool, needs) for network in self.networks]
        found = [table for table in tables if table is not None]
        return torch.stack(found) if found else None

    def pooled_jet(self, table: Tensor, index: Tensor, needs: Needs) -> Tensor:
        pairs = zip(self.networks, table, strict=True)
        return torch.cat([network.pooled_jet(own, index, needs) for network, own in pairs])
