"""What every network offers, and the description from which one is built."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from khcli.errors import InputError
from khcli.jets import Needs
from khcli.models import registry
from khcli.models.autograd_jet import autograd_jet
from khcli.models.singular import SingularTerms, Wedge

AUTOGRAD_SLOWDOWN = 4  # a rough guess at the cost of a jet by autograd, in hand-written ones

SLACK = 1e-5  # of half a range


@dataclass(frozen=True)
class Blueprint:
    """All that fixes a network's shape. It is stored in the checkpoint."""

    network: str  # the import path of one of our classes, or plugin:NAME
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    p: int = 0  # this and the next six are a network's; other models have `options` or a `mesh`
    hd: int = 0
    hw: int = 0
    gd: int = 0
    gw: int = 0
    inner_outputs: int = 0
    activation: str = ""
    scaled: bool = True  # False: a net that reads coordinates gets them in the user's units
    options: dict[str, Any] = field(default_factory=dict)
    start: str = "xavier"  # the initialisation: xavier, smooth or linear
    waves: list[list[float]] = field(default_factory=list)  # wavevectors for the first outer layer
    profiles: list[list[float]] = field(default_factory=list)  # first inner outputs, at the nodes
    wedges: list[Wedge] = field(default_factory=list)  # corners that get singular terms
    mesh: dict[str, Any] = field(default_factory=dict)  # the cells of a spectral model
    gain: float = 1.0  # a factor on every layer's initial weights
    input_std: float = 0.0  # unless 0, the input layer's weights start with this spread
    activate_inner: bool = False  # the activation follows an inner net's outputs too
    fields: int = 1
    groups: list[int] = field(default_factory=list)  # of each coordinate, if some share weights
    initial_layer: dict[str, Any] = field(default_factory=dict)  # see initial_layer.py

    @cached_property
    def size(self) -> int:
        """The number of trainable parameters."""
        singular = self.fields * SingularTerms.size(self.wedges)
        return self.copies * self.kind.size(self.of_one_copy) + singular

    @property
    def copies(self) -> int:
        """How many networks there are: one for each field, unless one can give them all."""
        return 1 if self.kind.several_fields else self.fields

    @property
    def of_one_copy(self) -> "Blueprint":
        return self if self.copies == 1 else replace(self, fields=1)

    @property
    def d(self) -> int:
        return len(self.lower)

    @property
    def baseline_widths(self) -> list[int]:
        """The hidden layers of a dense net that is as deep and wide as the K-HOrderDNN."""
        return [max(self.hw, self.gw)] * (self.hd + self.gd + 1)

    @cached_property
    def kind(self) -> type["Network"]:
        kind = registry.find(self.network)
        if not (isinstance(kind, type) and issubclass(kind, Network)):
            raise InputError(
                f"model.network: '{self.network}' is no network: it must be a subclass of "
                "khcli.networks.Network, in khcli.models or from a plug-in"
            )
        if missing := ", ".join(sorted(kind.__abstractmethods__)):
            raise InputError(f"model.network: '{self.network}' does not define {missing}")
        return kind

    def require_counts(self) -> None:
        """For a network whose options are all sizes."""
        for key, value in self.options.items():
            if type(value) is not int or value < 1:
                raise InputError(f"model.options.{key} must be a positive integer, not {value}")


class Network(nn.Module, ABC):
    """A function of s in [-1, 1]^d. A subclass needs only `__init__` and `forward`.

    The attributes below say what it can do. The planner and the optimizers go by them.
    """

    has_order = True  # p means something to it
    several_fields = False  # it gives all of `blueprint.fields`; else each field gets a copy
    higher_derivatives = False  # its `jet` covers `Needs.higher`; else autograd gives those
    double_points = False  # it takes s in float64 whatever its dtype, so that a basis keeps digits
    layered = False  # its `jet` uses parameters only through `Layer`s, so its Jacobian is cheap
    collocated = True  # it trains on sampled points; else its loss is a quadrature, in float64
    shares_weights = False  # it reads `blueprint.groups`
    takes_initial_layer = False  # it reads `blueprint.initial_layer`
    grows = False  # it has `grow_from` and `order_tail`
    starts_from_profiles = False  # it reads `blueprint.profiles`
    gains_from_input_std = False  # large input weights help it to reach high frequencies
    when_too_large: ClassVar[str] = "choose smaller widths"
    like: Tensor  # empty, with the network's device and dtype

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.blueprint = blueprint
        self.register_buffer("like", torch.empty(0), persistent=False)

    @abstractmethod
    def forward(self, s: Tensor) -> Tensor:
        """[N, d] -> [N], in plain operations that autograd can nest and torch can export.

        A network of `several_fields` gives [N, F] if there is more than one.
        """

    def jet(self, s: Tensor, needs: Needs) -> Tensor:
        """[N, d] -> [F·C, N]. A hand-written one is faster than this."""
        return autograd_jet(self, s, needs)

    def any_jet(self, s: Tensor, needs: Needs) -> Tensor:
        """`jet`, or autograd's for derivatives that `jet` does not cover."""
        if needs.higher and not self.higher_derivatives:
            return autograd_jet(self, s, needs)
        return self.jet(s, needs)

    def grow_from(self, smaller: "Network", factors: list[float]) -> None:
        """Becomes a network whose p and widths are at most its own, times a factor per field."""
        raise NotImplementedError

    def order_tail(self, s: Tensor, p: int) -> Tensor:
        """[N, d] -> [N] or [N, F]: how the values would change if the order were cut to p."""
        raise NotImplementedError

    def cast(self, s: Tensor) -> Tensor:
        """Points in the dtype that this network takes."""
        return s if self.double_points else s.to(self.like.dtype)

    @property
    def highest_degree(self) -> int | None:
        """Of its polynomials along any axis; None if it has no such basis."""
        return self.blueprint.p if self.has_order else None

    def is_far(self, s: Tensor) -> Tensor:
        """bool [N]: on an infinite range, whether a point is beyond where the run has looked."""
        seen = self.blueprint.options.get("seen")
        low, high = s.new_tensor(seen or [-torch.inf, torch.inf]).view(2, -1)
        return ((s < low - SLACK) | (s > high + SLACK)).any(1)

    def describe(self) -> str:
        b = self.blueprint
        return f"hd/hw/gd/gw {b.hd}/{b.hw}/{b.gd}/{b.gw}, {b.activation}"

    @classmethod
    def check(cls, blueprint: Blueprint) -> None:
        """Raises InputError for a blueprint that it cannot be built from."""

    @classmethod
    def starts_from_waves(cls, blueprint: Blueprint) -> bool:
        """Whether, in this shape, it can start as the plane waves of `blueprint.waves`."""
        return False

    @classmethod
    def size(cls, blueprint: Blueprint) -> int:
        """The number of trainable parameters, found without allocating them if that can be."""
        with torch.random.fork_rng([]):
            try:
                with torch.device("meta"):
                    network = cls(blueprint)
            except (RuntimeError, TypeError):  # its initialisation reads the values of tensors
                network = cls(blueprint)
        return sum(p.numel() for p in network.parameters() if p.requires_grad)

    @classmethod
    def work(cls, blueprint: Blueprint, needs: Needs) -> tuple[int, int]:
        """The multiply-adds of one point's jet: its own, and those that a pool can share."""
        slowdown = AUTOGRAD_SLOWDOWN if cls.jet is Network.jet and needs.order else 1
        return slowdown * needs.channels * cls.size(blueprint), 0

    def footprint(self, needs: Needs, pooled: bool) -> int:
        """How many numbers a point takes in the widest layer. It sets the size of a tile."""
        sides = [side for parameter in self.parameters() for side in parameter.shape]
        return needs.channels * max(self.blueprint.d, *sides, 1)

    def tabulate(self, pool: Tensor, needs: Needs) -> Tensor | None:
        """What all points drawn from pool [M, d] share, if the network can gain from that."""
        return None

    def pooled_jet(self, table: Tensor, index: Tensor, needs: Needs) -> Tensor:
        """The jet [F·C, N] at the points index [N, d], from what `tabulate` gave."""
        raise NotImplementedError
