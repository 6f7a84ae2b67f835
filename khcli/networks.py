"""All that a network in another package needs. docs/extending.md shows how to write one."""

from khcli.jets import Needs
from khcli.models.basis import gll_nodes, lagrange
from khcli.models.layers import Dense
from khcli.models.network import Blueprint, Network

__all__ = ["Blueprint", "Dense", "Needs", "Network", "gll_nodes", "lagrange"]
