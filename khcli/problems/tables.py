"""A coefficient that is given at points, as a cubic spline that formulas can differentiate.

Points on a grid are interpolated directly. Scattered ones are first carried to a grid by radial
basis functions, so that evaluating the coefficient costs the same however many there are.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from khcli import limits
from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.geometry import choices, mapping
from khcli.problems.domains.sampling import seeded
from khcli.problems.points import given, pointfiles
from khcli.problems.symbolic.algebra import Numeric
from khcli.problems.symbolic.calculus import Space
from khcli.text import listed, quote

DEGREE = 3
REFINEMENT = 3  # grid nodes for each scattered point, along an axis
MOST_NODES = 40_000  # of that grid
ALL_AT_ONCE = 1_500  # scattered points; with more, each node is found from its neighbours alone
NEIGHBOURS = 40
MARGIN = 0.02  # of the points' extent: so far the domain may reach beyond them, or by one spacing
NOTICEABLE = 0.05  # of the values' range: a larger miss or overshoot gets a warning
SAMPLES = 4096


def read_table(name: str, entry: dict[str, Any], base: Path, space: Space) -> "Table":
    """The table of {file, variables}. By default it has all variables, or else those of space."""
    entry = mapping(entry, "", (*given.KEYS, "variables"))
    if not isinstance(entry.get("file"), str):
        raise InputError("expected a formula, a list, or a point file as in {file: k.csv}")
    candidates = [list(range(len(space.names)))]
    if (names := entry.pop("variables", None)) is not None:
        names = names if isinstance(names, list) and names else [names]
        for word in names:
            if word not in space.names or names.count(word) > 1:
                others = choices("", space.names)
                raise InputError(f"variables: {quote(word)} is unknown or repeated; {others}")
        candidates = [[space.names.index(word) for word in names]]
    elif space.time is not None and space.spatial:
        candidates.append(space.spatial)
    errors = []
    for axes in candidates:
        variables = [space.names[axis] for axis in axes]
        time = None if space.time is None or space.time not in axes else space.names[space.time]
        try:
            path, wanted = given.read_entry(entry, base, variables, [name], time)
            rows = pointfiles.read_table(path, wanted)
        except InputError as error:
            errors.append(error)
        else:
            return Table(rows, axes, variables, path.name)
    lacks_one = "has no column" in str(errors[0]) and len(space.names) > 1
    fewer = ". If it depends on fewer variables, list them under `variables`" * lacks_one
    raise InputError(f"{errors[0]}{fewer}")


class Table:
    """points:  the file's rows, with a column for each of `axes`
    reading: how they were understood
    nodes:   along each axis, those of the grid that the spline goes through; `grid` has its values
    """

    def __init__(
        self, rows: pointfiles.Table, axes: list[int], names: Sequence[str], file: str
    ) -> None:
        x, values, self._warnings = rows.x.copy(), rows.values[:, 0].copy(), rows.warnings
        self.points = Points(torch.from_numpy(x), values=torch.from_numpy(values))
        self.axes, self._names = axes, names
        self._lower, self._extent = x.min(0), np.ptp(x, axis=0)
        if not self._extent.all():
            raise InputError(
                f"all points have the same {names[int(self._extent.argmin())]}; list the "
                "variables that it does depend on, as `variables: [...]` beside `file`"
            )
        unit, values = _distinct((x - self._lower) / self._extent, values)
        nodes = [np.unique(column) for column in unit.T]
        if math.prod(map(len, nodes)) == len(unit):  # the rows are sorted, so they form the grid
            layout = f"a grid of {' by '.join(str(len(each)) for each in nodes)} points"
            self._spacing = np.array([np.diff(each).max() for each in nodes])
        else:
            layout = f"{len(unit):,} scattered points"
            self._spacing = np.full(len(axes), len(unit) ** (-1 / len(axes)))
            nodes, values = _to_grid(unit, values, max(MARGIN, self._spacing[0]))
        self.grid = values.reshape([len(each) for each in nodes])
        self.nodes = [a + h * s for a, h, s in zip(self._lower, self._extent, nodes, strict=True)]
        self._spline = _spline(nodes, self.grid)
        self.reading = f"a spline in {listed(names)} through {layout} of {file}: " + "; ".join(
            rows.readings
        )

    def values(self, x: Tensor, by: tuple[int, ...] = ()) -> Tensor:
        """[N, axes] -> [N]: the spline, differentiated along each column in `by`."""
        orders = np.bincount(by, minlength=len(self.axes)) if by else np.zeros(len(self.axes), int)
        unit = (x.detach().numpy() - self._lower) / self._extent
        return torch.from_numpy(self._spline(unit, nu=orders) / np.prod(self._extent**orders))

    def bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[B] twice: bounds on the spline in boxes [B, axes], from its steepest slopes."""
        spline, slopes = self._spline, []
        for axis, (t, k) in enumerate(zip(spline.t, spline.k, strict=True)):
            rises = np.abs(np.diff(np.moveaxis(spline.c, axis, -1)))
            slopes.append((k * rises / (t[k + 1 : -1] - t[1 : -k - 1])).max())
        middle = self.values(torch.from_numpy((lower + upper) / 2)).numpy()
        change = (upper - lower) / (2 * self._extent) @ slopes
        return middle - change, middle + change

    def check(self, domain: Domain) -> list[str]:
        """Raise InputError if the points do not cover the domain, and give warnings."""
        x = domain.sample(SAMPLES, seeded()).x[:, self.axes]
        unit = (x.numpy() - self._lower) / self._extent
        beyond = np.maximum(-unit, unit - 1).max(0) - np.maximum(MARGIN, self._spacing)
        if beyond.max() > 0:
            k = int(beyond.argmax())
            first, last = self._lower[k], self._lower[k] + self._extent[k]
            raise InputError(
                f"its points have {self._names[k]} from {first:.6g} to {last:.6g} only, which "
                "does not cover the domain; check their units and columns"
            )
        assert self.points.values is not None
        stated, inside, warnings = self.points.values, self.values(x), list(self._warnings)
        low, high = float(stated.min()), float(stated.max())
        allowed = NOTICEABLE * (high - low) + 1e-9 * max(abs(low), abs(high))
        rows = slice(None, None, 1 + len(stated) // SAMPLES)
        if (miss := (self.values(self.points.x[rows]) - stated[rows]).abs().max()) > allowed:
            warnings.append(
                f"the spline misses a point by {miss:.3g}; points on a grid are all met"
            )
        least, most = float(inside.min()), float(inside.max())
        if least < low - allowed or most > high + allowed or least <= 0 < low:
            warnings.append(
                f"the spline runs from {least:.4g} to {most:.4g}, and the file's values from "
                f"{low:.4g} to {high:.4g}; give more points, or state a jump with `regions`"
            )
        return warnings


def table_of(function: Numeric) -> Table | None:
    """The table whose spline this is, or a derivative of it."""
    owner = getattr(function.values, "__self__", None)
    return owner if isinstance(owner, Table) else None


def _distinct(unit: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point once, in ascending order. Coordinates that differ by rounding count as equal."""
    points, first, inverse = np.unique(
        unit.round(12), axis=0, return_index=True, return_inverse=True
    )
    differs = np.abs(values - values[first][inverse.ravel()]) > 1e-6 * np.abs(values).max()
    if differs.any():
        raise InputError(
            f"point {differs.argmax() + 1} repeats an earlier one with another value; for a jump, "
            "use `regions` and a file for each side"
        )
    return points, values[first]


def _to_grid(
    unit: np.ndarray, values: np.ndarray, margin: float
) -> tuple[list[np.ndarray], np.ndarray]:
    n, d = unit.shape
    if d > limits.SCATTERED_VARIABLES:
        raise InputError(f"in more than {limits.SCATTERED_VARIABLES} variables it must be a grid")
    count = math.ceil(min(REFINEMENT * n ** (1 / d), MOST_NODES ** (1 / d)))
    nodes = [np.linspace(-margin, 1 + margin, count)] * d
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, d)
    neighbours = None if n <= ALL_AT_ONCE else NEIGHBOURS
    try:
        through = scipy.interpolate.RBFInterpolator(unit, values, neighbours, kernel="cubic")
        return nodes, through(grid)
    except (ValueError, np.linalg.LinAlgError):
        raise InputError(
            "its points are too few, or lie on lines or planes; spread them over the domain"
        ) from None


def _spline(nodes: list[np.ndarray], values: np.ndarray) -> Any:
    """The tensor-product spline through values on a grid, found one axis at a time."""
    knots, degrees = [], []
    for axis, x in enumerate(nodes):
        line = scipy.interpolate.make_interp_spline(x, values, k=min(DEGREE, len(x) - 1), axis=axis)
        values = np.moveaxis(line.c, 0, axis)
        knots.append(line.t)
        degrees.append(line.k)
    return scipy.interpolate.NdBSpline(tuple(knots), values, tuple(degrees))
