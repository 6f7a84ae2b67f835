"""The typed schema of every key. It imports no torch, so that a bad key is refused at once."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

AUTO = "auto"
NEWTON = "gauss_newton"
SAMPLERS = ("uniform", "sobol", "pooled")


@dataclass
class Model:
    name: str = "???"
    network: str = "???"  # the class, by its import path
    options: dict[str, Any] = field(default_factory=dict)  # its own arguments


KHORDER = Model("khorder", "khcli.models.khorder.KHOrder")
SPECTRAL = Model("spectral", "khcli.models.spectral.Spectral")


@dataclass
class Optimizer:
    name: str = "???"


@dataclass
class Adam(Optimizer):
    """The paper's schedule: the rate is multiplied by `decay`, `decays` times in a run."""

    name: str = "adam"
    lr: float = 4e-3
    decay: float = 0.9
    decays: int = 50


@dataclass
class Soap(Optimizer):
    """A warm-up, a constant rate, then a linear fall to zero over the last `cooldown`."""

    name: str = "soap"
    lr: float | None = None  # by default 1e-2 or 3e-3, by the problem
    beta1: float = 0.95
    beta2: float = 0.95
    warmup: int = 50
    cooldown: float = 0.5
    refresh: int = 10  # steps between updates of the eigenbases


@dataclass
class Lbfgs(Optimizer):
    name: str = "lbfgs"
    history: int = 50
    resample: int = 500  # steps on one set of points


@dataclass
class GaussNewton(Optimizer):
    name: str = "gauss_newton"
    damping: float = 1e-3  # at the first step
    momentum: float = 0.7  # the share of a step that the next one starts from
    relax: float = 2.0  # what the damping is divided by after a step that lowered the loss
    cooldown: float = 0.2  # the last part of the stage, in which the steps shrink to zero


@dataclass
class Alternating(Optimizer):
    name: str = "alternating"
    damping: float = 1e-10  # on a step's change, relative to its system's diagonal


OPTIMIZERS: dict[str, type[Optimizer]] = {
    kind.name: kind for kind in (Adam, Soap, Lbfgs, GaussNewton, Alternating)
}


@dataclass
class Sampler:
    name: str = "???"
    pool: int | None = None  # values per coordinate, for pooled points; by default 128 or more
    edges: float | None = None  # the share with Chebyshev's density; by default set by p
    corners: bool = True  # whether re-entrant corners get a fading residual and singular terms
    follow: float | None = None  # the share that goes where the residual is large


@dataclass
class Config:
    """A key left at null takes its value from the problem's `settings`, or else is automatic."""

    model: Model = field(default_factory=Model)
    problem: dict[str, Any] = field(default_factory=dict)
    optimizer: Optimizer = field(default_factory=Optimizer)
    sampler: Sampler = field(default_factory=Sampler)
    recipe: str = "???"

    # The network.
    p: int | str | None = None
    hd: int | str | None = None
    hw: int | str | None = None
    gd: int | str | None = None
    gw: int | str | None = None
    inner_outputs: int | str | None = None
    activation: str | None = None
    activate_inner: bool = False  # whether khorder's activation follows the inner outputs too
    tanh_gain: float = 1.0  # the factor on a tanh net's first weights
    input_std: float | None = None  # of the input layer's first weights; 0 leaves them as they are

    # Training.
    then: Any = AUTO  # the stages after `optimizer`: a list of optimizers, or auto
    steps: int | None = None
    minutes: float | None = None
    budget: float | None = None  # the work to plan for, in seconds of a two-core laptop
    accuracy: float | None = 1e-5  # the relative error to refine to; null keeps the first plan
    tolerance: float = 1e-6  # the relative residual at which Gauss-Newton stops
    points: int | str | None = None
    boundary_points: int | str | None = None
    weights: str = "scaled"
    beta: float | None = None
    boundary_loss: str = "mean"
    seed: int = 0

    # The machine and the output.
    device: str = AUTO
    dtype: str = "float32"
    threads: int | None = None
    jobs: int = 1
    out: str | None = None
    overwrite: bool = False
    spectrum: bool = False
    slice: Any = None  # what solution.png shows

    # No key itself: the keys that the user gave a value, dotted. An earlier release kept none.
    typed: list[str] = field(default_factory=list, metadata={"omegaconf_ignore": True})

    def values(self) -> dict[str, Any]:
        """Every key's value, as plain data."""
        return {key: value for key, value in asdict(self).items() if key != "typed"}

    def was_typed(self, key: str) -> bool:
        """Whether the user set a key or one below it, if only to its default."""
        return any(name == key or name.startswith(f"{key}.") for name in self.typed)

    def stored(self) -> dict[str, Any]:
        """Plain data, as config.yaml and sweep.json hold it."""
        return asdict(self)

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Config":
        """The inverse of `stored`, also for what an earlier release wrote."""
        groups: dict[str, Any] = {
            "model": Model(**stored["model"]),
            "optimizer": OPTIMIZERS[stored["optimizer"]["name"]](**stored["optimizer"]),
            "sampler": Sampler(**stored["sampler"]),
        }
        return Config(**{**LATER_KEYS, **stored, **groups})


LATER_KEYS: dict[str, Any] = {
    "tanh_gain": 1.0,
    "input_std": 0.0,
    "accuracy": None,
    "slice": None,
    "activate_inner": False,
    "boundary_loss": "mean",
}
"""The keys that a stored config may lack, with the values that such a run had."""

COUNTS = ("p", "hd", "hw", "gd", "gw", "inner_outputs", "points", "boundary_points")
"""The keys that take a positive integer or auto, and that a problem's `settings` may give."""

CHOICES = {
    "activation": (AUTO, "tanh", "relu", "silu", "sin"),
    "weights": ("annealing", "fixed", "scaled"),
    "boundary_loss": ("mean", "sum"),
    "dtype": ("float32", "float64"),
}


def changed(config: Config, keys: Iterable[str]) -> list[str]:
    """Those of the keys that were typed, or that differ from what fast and precise set.

    A switch that is off asks for nothing, so it never counts.
    """
    usual = Config(optimizer=Soap(), sampler=Sampler("pooled"))
    values = {key: getattr(config, key) for key in keys}
    return [
        key
        for key, value in values.items()
        if value is not False and (config.was_typed(key) or value != getattr(usual, key))
    ]
