"""What an oracle is: a solver, the points where it is asked, and how to compare with it."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy.stats import qmc

Array = np.ndarray
Solver = Callable[[Array, int], Array]  # points, and a resolution of 1 (coarse) or 2 (fine)
POINTS = 4096


@dataclass(frozen=True)
class Oracle:
    solve: Solver
    points: Callable[[], Array]
    floating: tuple[int, ...] = ()  # the fields that are fixed only up to a constant
    is_complex: bool = False

    def errors(self, values: Array, truth: Array) -> tuple[Array, Array]:
        """‖values − truth‖ for each field, relative to ‖truth‖ and to ‖truth − its mean‖."""
        values, truth = self._fields(values), self._fields(truth)
        if values.shape != truth.shape:
            raise ValueError(f"values of shape {values.shape}, but a truth of {truth.shape}")
        error = np.linalg.norm(values - truth, axis=0)
        variation = np.linalg.norm(truth - truth.mean(0), axis=0)
        return error / np.linalg.norm(truth, axis=0), error / variation

    def _fields(self, values: Array) -> Array:
        columns = values.reshape(len(values), -1).copy()
        if self.is_complex and not np.iscomplexobj(columns):
            columns = columns[:, ::2] + 1j * columns[:, 1::2]
        for field in self.floating:
            columns[:, field] -= columns[:, field].mean()
        return columns


ORACLES: dict[str, Oracle] = {}


def oracle(
    points: Callable[[], Array], floating: tuple[int, ...] = (), is_complex: bool = False
) -> Callable[[Solver], Solver]:
    """Makes a function the oracle of the problem of the same name."""

    def register(solve: Solver) -> Solver:
        ORACLES[solve.__name__] = Oracle(solve, points, floating, is_complex)
        return solve

    return register


def names_in(module: ModuleType) -> tuple[str, ...]:
    return tuple(name for name, o in ORACLES.items() if o.solve.__module__ == module.__name__)


def box(
    *ranges: tuple[float, float], inside: Callable[[Array], Array] | None = None
) -> Callable[[], Array]:
    """Points spread uniformly over a box, or over the part of it that is `inside`."""

    def points() -> Array:
        sobol, kept = qmc.Sobol(len(ranges), seed=0), np.empty((0, len(ranges)))
        while len(kept) < POINTS:
            x = qmc.scale(sobol.random(POINTS), *zip(*ranges, strict=True))
            kept = np.vstack([kept, x if inside is None else x[inside(x)]])
        return kept[:POINTS]

    return points
