"""From a blueprint to a network with its initial weights."""

import torch

from khcli.errors import InputError
from khcli.models.copies import Copies
from khcli.models.layers import layers_of
from khcli.models.network import Blueprint, Network
from khcli.models.registry import PLUGIN


def build_network(blueprint: Blueprint) -> Network:
    blueprint.kind.check(blueprint)
    networks = [_initialised(blueprint.of_one_copy) for _ in range(blueprint.copies)]
    return Copies(blueprint, networks) if len(networks) > 1 else networks[0]


def _initialised(blueprint: Blueprint) -> Network:
    network = blueprint.kind(blueprint)
    weights = [layer.weight.data for layer in layers_of(network)]
    for weight in weights:
        weight *= blueprint.gain
    if blueprint.input_std and network.layered:
        weights[0] *= blueprint.input_std / weights[0].square().mean().sqrt()
    if blueprint.network.startswith(PLUGIN):
        _try_out(network)
    return network


@torch.no_grad()
def _try_out(network: Network) -> None:
    """Refuses the mistakes in a plug-in that would train without an error, to a wrong result."""
    blueprint, count = network.blueprint, 7
    name = f"the network '{blueprint.network.removeprefix(PLUGIN)}'"
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"{name} has no parameters to train")
    s = torch.arange(count * blueprint.d, dtype=torch.float64).cos().view(count, -1)
    s = network.cast(s)
    u = network(s)
    wanted = [count] if blueprint.fields == 1 else [count, blueprint.fields]
    if list(u.shape) != wanted:
        raise InputError(
            f"{name} must give the shape {wanted} for {count} points, and gives {list(u.shape)}"
        )
    if (network(s[:2]) - u[:2]).abs().max() > 1e-3 * u.abs().max() + 1e-5:
        raise InputError(
            f"{name} must give a point the same value in every batch: leave out dropout and "
            "batch normalisation"
        )
