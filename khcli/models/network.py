"""What every network offers, and the description from which one is built."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from khcli.errors import InputError
from khcli.jets import Needs
from khcli.models.singular import SingularTerms, Wedge

PACKAGE = "khcli.models."


@dataclass(frozen=True)
class Blueprint:
    """All that fixes a network's shape. It is stored in the checkpoint."""

    network: str
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    p: int
    hd: int
    hw: int
    gd: int
    gw: int
    inner_outputs: int
    activation: str
    scaled: bool = True  # False: a net that reads coordinates gets them in the user's units
    options: dict[str, Any] = field(default_factory=dict)
    start: str = "xavier"  # the first weights: xavier, smooth or linear
    waves: list[list[float]] = field(default_factory=list)  # wavevectors for the first outer layer
    profiles: list[list[float]] = field(default_factory=list)  # first inner outputs, at the nodes
    wedges: list[Wedge] = field(default_factory=list)  # corners that get singular terms
    mesh: dict[str, Any] = field(default_factory=dict)  # the cells of a spectral model
    gain: float = 1.0  # a factor on every layer's first weights
    input_std: float = 0.0  # unless 0, the input layer's first weights are scaled to this spread

    @property
    def size(self) -> int:
        """The number of trainable parameters."""
        return self.kind.size(self) + SingularTerms.size(self.wedges)

    @property
    def d(self) -> int:
        return len(self.lower)

    @property
    def baseline_widths(self) -> list[int]:
        """The hidden layers of a dense net that is as deep and wide as the K-HOrderDNN."""
        return [max(self.hw, self.gw)] * (self.hd + self.gd + 1)

    @property
    def kind(self) -> type["Network"]:
        # A run folder is data: it may name one of our networks, and no other code.
        module, _, name = self.network.rpartition(".")
        try:
            kind = getattr(import_module(module), name) if module.startswith(PACKAGE) else None
        except (ImportError, AttributeError):
            kind = None
        if not (isinstance(kind, type) and issubclass(kind, Network)):
            raise InputError(f"model.network: '{self.network}' is no network in {PACKAGE[:-1]}")
        return kind


class Network(nn.Module, ABC):
    """A function of s in [-1, 1]^d. Points come in float64, so that a basis loses no digits."""

    has_order: ClassVar[bool] = True  # whether p means anything to it
    layered: ClassVar[bool] = True  # all parameters are in `Layer`s, as Gauss-Newton needs
    collocated: ClassVar[bool] = True  # False: its loss is a quadrature, in float64
    when_too_large: ClassVar[str] = "choose smaller widths"
    like: Tensor  # empty, with the network's device and dtype

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.blueprint = blueprint
        self.register_buffer("like", torch.empty(0), persistent=False)

    def describe(self) -> str:
        b = self.blueprint
        return f"hd/hw/gd/gw {b.hd}/{b.hw}/{b.gd}/{b.gw}, {b.activation}"

    @staticmethod
    @abstractmethod
    def size(blueprint: Blueprint) -> int:
        """The number of trainable parameters, found without allocating them."""

    @classmethod
    def work(cls, blueprint: Blueprint, needs: Needs) -> tuple[int, int]:
        """The multiply-adds of one point's jet: its own, and those that a pool can share."""
        return needs.channels * cls.size(blueprint), 0

    @abstractmethod
    def forward(self, s: Tensor) -> Tensor:
        """[N, d] -> [N], in plain operations that autograd can nest and torch can export."""

    @abstractmethod
    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        """[N, d] -> [C, N]."""

    @abstractmethod
    def footprint(self, needs: Needs, pooled: bool) -> int:
        """How many numbers a point takes in the widest layer. It sets the size of a tile."""

    def tabulate(self, pool: Tensor, needs: Needs) -> Tensor | None:
        """What all points drawn from pool [M, d] share, if the network can gain from that."""
        return None

    def pooled_jet(self, table: Tensor, index: Tensor, needs: Needs) -> Tensor:
        """The jet [C, N] at the points index [N, d], from what `tabulate` gave."""
        raise NotImplementedError
