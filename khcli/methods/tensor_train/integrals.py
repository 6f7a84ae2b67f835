"""An integral over a box, as a product of integrals in one variable each.

A coefficient's train has a core for each variable, and so has its integral with u and v:

    core[w, i, j, w′] = Σ_nodes weight · coefficient[w, node, w′] · v_i(node) · u_j(node).
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from sympy import Expr, Symbol

from khcli.analysis.weak_form import Integral, Wall
from khcli.engine.meter import Meter
from khcli.methods.tensor_train.basis import Basis
from khcli.methods.tensor_train.compression import Compressor, NotOnWalls, is_plain
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import Array, Train
from khcli.methods.tensor_train.core.products import Product
from khcli.problems.symbolic.algebra import ONE, factors, multiply, symbols
from khcli.problems.symbolic.calculus import Space
from khcli.problems.symbolic.imaginary import IMAGINARY, split
from khcli.problems.symbolic.separable import expanded

NO_FIELD = -1  # in place of the order of u's derivative: a source has no u
MEAN = -2  # likewise: the mean of u, times that of v
INSIDE, CLOSED = "inside", "closed"  # the grid of the bases' nodes; and with the ranges' ends too

Grid = Wall | str


class Line(NamedTuple):
    """The factor of an integral in one variable."""

    place: int  # of the variable, in the train
    coefficient: int | None = None  # which train of a coefficient; None where that has no say
    test: int = 0  # the order of v's derivative
    trial: int = 0  # that of u's, or NO_FIELD or MEAN
    side: int | None = None  # the end at which it is taken, on a wall across this variable
    from_start: int = 0  # in a source from an initial value: how often that is differentiated

    @property
    def is_plain(self) -> bool:
        """Whether it only multiplies by the coefficient."""
        return not self.test and not self.trial and self.side is None


class Integrals:
    """bases:  by axis, in the order of the train
    known:  the trains of the real fields about which a nonlinear problem is linearised
    peaks:  [P, d], in that order too: points that compressing a formula must not miss
    """

    def __init__(
        self,
        space: Space,
        bases: Mapping[int, Basis],
        known: Mapping[int, Train],
        peaks: Array,
        tolerance: float,
        meter: Meter,
    ) -> None:
        self.space, self.axes, self.bases = space, list(bases), list(bases.values())
        self.known, self.peaks, self.tolerance, self.meter = known, peaks, tolerance, meter
        self.place = {axis: k for k, axis in enumerate(bases)}
        self.coefficients: list[Train] = []
        self.on_many_walls: set[Expr] = set()  # formulas, for which one cross is better than many
        self._compressors: dict[Grid, Compressor] = {}
        self.core, self._compressed = cache(self._core), cache(self._compress)

    @property
    def error(self) -> float:
        """The largest relative error in compressing a formula."""
        return max((each.error for each in self._compressors.values()), default=0.0)

    def product(self, integral: Integral, weight: complex, from_start: int = 0) -> Product[Line]:
        number, formula = without_number(integral.coefficient)
        train, span = self._coefficient(formula, integral.wall)
        trial = NO_FIELD if integral.field is None else 0
        lines = [Line(k, train if k in span else None, 0, trial) for k in range(len(self.axes))]
        changes = [(axis, "trial", integral.trial.count(axis)) for axis in integral.trial]
        if integral.test is not None:
            changes.append((integral.test, "test", 1))
        if from_start and self.space.time is not None:
            changes.append((self.space.time, "from_start", from_start))
        if integral.wall:
            axis, side = integral.wall
            changes.append((axis, "side", side))
            weight *= self.bases[self.place[axis]].penalty(side) if integral.is_penalty else 1
        for axis, name, value in changes:
            lines[self.place[axis]] = lines[self.place[axis]]._replace(**{name: value})
        turn = max((self.place[axis] for axis, *_ in changes), default=max(span, default=0))
        return Product(weight * number, lines, turn)

    def values(self, line: Line) -> Array:
        """[w, nodes or 1, w′]: its coefficient's core, on its nodes."""
        if line.coefficient is None:
            return np.ones((1, 1, 1))
        core = self.coefficients[line.coefficient][line.place]
        return core[:, self._nodes(line)[0]] if core.shape[1] > 1 else core

    def integrated(self, line: Line, values: Array) -> Array:
        """[w, n, n or 1, w′], with these values [w, nodes or 1, w′] for its coefficient."""
        basis, (rows, weights) = self.bases[line.place], self._nodes(line)
        test = basis.values(line.test)[rows].T * weights
        if line.trial == MEAN:
            return np.outer(test.sum(1), test.sum(1))[None, :, :, None]
        if line.trial != NO_FIELD:
            trial = basis.values(line.trial)[rows]
        else:
            trial = (
                basis.from_start(line.from_start) if line.from_start else np.ones((rows.stop, 1))
            )
            trial = trial[rows]
        if values.shape[1] == 1:
            matrix = np.eye(basis.size) if line.is_plain else test @ trial
            return values[:, :, None] * matrix[:, :, None]
        self.meter.require_room(2 * values.size * trial.shape[1])
        weighted = values[:, :, None] * trial[:, :, None]
        self.meter.spend(algebra.work(weighted) * len(test), weighted.size, calls=10)
        core = algebra.times(test, weighted.reshape(len(values), len(trial), -1))
        return core.reshape(len(values), len(test), trial.shape[1], -1)

    def _core(self, line: Line) -> Array:
        return self.integrated(line, self.values(line))

    def _nodes(self, line: Line) -> tuple[slice, Array]:
        """Its rows among a basis's nodes and ends, and their weights."""
        basis = self.bases[line.place]
        if line.side is None:
            return slice(len(basis.nodes)), basis.weights
        row = len(basis.nodes) + line.side
        return slice(row, row + 1), np.ones(1) / basis.mesh.length

    def _coefficient(self, formula: Expr, wall: Wall | None) -> tuple[int | None, range]:
        """The number of its train, and the places that this spans.

        If it can, one train serves the inside and all walls, so that their products share ranks.
        """
        if formula == ONE:
            return None, range(0)
        is_shared = all(is_plain(expanded(part)) for part in split(formula))
        is_shared |= wall is not None and formula in self.on_many_walls
        grids: list[Grid] = [CLOSED, wall or INSIDE]
        for grid in grids[not is_shared :]:
            if found := self._compressed(formula, grid):
                return found
        raise FloatingPointError("a source, a coefficient or a given value is not finite")

    def _compress(self, formula: Expr, grid: Grid) -> tuple[int, range] | None:
        if grid not in self._compressors:
            self._compressors[grid] = self._compressor(grid)
        try:
            factor = self._compressors[grid].compress(formula)
        except (FloatingPointError, NotOnWalls):
            return None
        self.coefficients.append(factor.spread(range(len(self.axes))))
        return len(self.coefficients) - 1, range(factor.places[0], factor.places[-1] + 1)

    def _compressor(self, grid: Grid) -> Compressor:
        rows = [slice(None if grid == CLOSED else -2)] * len(self.axes)
        if not isinstance(grid, str):
            place = self.place[grid[0]]
            rows[place] = self._nodes(Line(place, side=grid[1]))[0]
        ends = [1 / (2 * len(self.axes))] * 2  # all walls together weigh as much as the inside
        nodes = {
            self.space.coordinates[axis]: (
                basis.nodes_and_ends[own],
                np.append(basis.weights, ends)[own],
            )
            for axis, basis, own in zip(self.axes, self.bases, rows, strict=True)
        }

        def train_of(jet: Symbol) -> Train:
            orders = map(self.space.axes[jet].count, self.axes)
            tables = map(Basis.within_pieces, self.bases, orders)
            tables_on_grid = [table[own] for table, own in zip(tables, rows, strict=True)]
            return algebra.mapped(tables_on_grid, self.known[self.space.field_of[jet]])

        known, is_closed = cache(train_of), grid == CLOSED
        return Compressor(nodes, known, self.peaks, is_closed, self.tolerance, self.meter)


@cache
def without_number(formula: Expr) -> tuple[complex, Expr]:
    """A constant factor, which may be complex, and the rest."""
    number, parts = factors(formula)
    constant = [part for part in parts if symbols(part) <= {IMAGINARY}]
    real, imaginary = map(float, split(multiply(*constant)))
    rest = multiply(*(part for part in parts if part not in constant))
    return number * (complex(real, imaginary) if imaginary else real), rest
