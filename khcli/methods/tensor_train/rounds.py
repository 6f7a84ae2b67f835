"""Ever more accurate solutions: each has finer meshes and a tighter tolerance than the one before.

The error of one is its distance from the next, whatever its cause: the ranks, the degrees, the
compression of the data or a resonance that magnifies them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from khcli.analysis.features import find_features
from khcli.analysis.weak_form import weak_form
from khcli.engine.meter import Meter
from khcli.engine.stopping import Stop, Stopped
from khcli.methods.tensor_train import meshes
from khcli.methods.tensor_train.assembly import assemble
from khcli.methods.tensor_train.basis import Basis, Joints, Mesh, basis_of, on_common_nodes
from khcli.methods.tensor_train.core import algebra, linear
from khcli.methods.tensor_train.core.algebra import Array, Train
from khcli.methods.tensor_train.integrals import Integrals
from khcli.methods.tensor_train.order import axis_order
from khcli.problems.problem import Problem

FIRST_AIM = 1e-2
LEAST_GAIN, MOST_GAIN = 4.0, 300.0  # by which a solution aims to be better than the one before
MOST_PASSES = 8  # refinements in a row, to make that least gain
MOST_FUNCTIONS = 2500  # of one variable: their matrices are dense
FIRST_DENSITY, DENSER, MOST_DENSITY = 1.5, 1.08, 8.0  # nodes for each function of a variable
SURPRISE = 4.0  # an error so much larger than was thought has a cause that was not seen
LEAST_VARIATION = 1e-6  # of a field's norm: it stands in for that of a field which is constant
NEWTON_STEPS = 12


@dataclass(frozen=True)
class Level:
    """One solution. Errors are relative to each field's variation about its mean.

    train:     in the units `Ladder.sizes`, with spare states from which the next can start
    density:   that of the bases' quadratures
    aim:       the error that its ranks and its data were chosen for
    unsettled: what the last sweep or Newton's last step changed, or a cross missed
    """

    bases: list[Basis]
    train: Train
    density: float
    aim: float
    unsettled: float

    @cached_property
    def norms(self) -> Array:
        return algebra.norms(self.train)

    @cached_property
    def variations(self) -> Array:
        means = [(basis.weights @ basis.values(0)[:-2])[None] for basis in self.bases]
        squares = self.norms**2 - algebra.norms(algebra.mapped(means, self.train)) ** 2
        variations = np.sqrt(np.maximum(squares, (LEAST_VARIATION * self.norms) ** 2))
        return 1 / linear.field_weights(variations)

    @cached_property
    def varying(self) -> float:
        """The least share of a field's norm that its variation has."""
        return float((self.variations * linear.field_weights(self.norms)).min())

    @cached_property
    def pieces(self) -> list[list[meshes.Piece]]:
        fibres = algebra.fibres(algebra.scaled(self.train, 1 / self.variations))
        return list(map(meshes.pieces_of, self.bases, fibres))

    @cached_property
    def mesh_error(self) -> float:
        return math.hypot(*(piece.decay()[0] for each in self.pieces for piece in each))

    @property
    def doubt(self) -> float:
        """Its error as judged from itself alone. That guides the next, and is no estimate."""
        return max(self.aim, self.mesh_error, self.unsettled)

    @cached_property
    def rounded(self) -> Train:
        """Without the spare states."""
        weights = 1 / self.variations
        train = algebra.rounded(algebra.scaled(self.train, weights), self.aim * self.varying / 2)
        return algebra.scaled(train, 1 / weights)


def distance(a: Level, b: Level, meter: Meter) -> Array:
    """[F]: the root mean square of the difference, exactly."""
    first, second = zip(*map(on_common_nodes, a.bases, b.bases), strict=True)
    negative = algebra.scaled(algebra.mapped(second, b.rounded), -1.0)
    difference = algebra.added(algebra.mapped(first, a.rounded), negative)
    algebra.count_factoring(difference, meter)
    return algebra.norms(difference)


class Ladder:
    """sizes: [F], about those of the fields; only their ratios matter."""

    def __init__(self, problem: Problem, sizes: Array, meter: Meter) -> None:
        self.problem, self.meter, self.form = problem, meter, weak_form(problem)
        self.sizes = sizes[self.form.fields]
        self.order = axis_order(self.form, problem.space)
        self.features = find_features(problem)
        points = [each.points.numpy()[:, self.order] for each in self.features.narrow]
        self.peaks = np.vstack([np.empty((0, len(self.order))), *points])

    def first(self) -> Level:
        first = [meshes.first_mesh(self.problem, self.features, axis) for axis in self.order]
        return self._solved(first, FIRST_DENSITY, None, FIRST_AIM)

    def after(self, last: Level, goal: float, surprise: float) -> Level:
        """A clearly better solution: one that meets the goal, if that is within reach.

        `surprise` is how many times its doubt the error of the solution before `last` was. What a
        solution cannot see in itself is a resonance, or a quadrature that is too coarse.
        """
        level, wanted = last, last.doubt / LEAST_GAIN
        aim = max(min(goal / max(surprise, 1), wanted), last.doubt / MOST_GAIN)
        density = last.density * (2 if surprise > SURPRISE else DENSER)
        density = density if density < MOST_DENSITY else last.density / DENSER
        for _ in range(MOST_PASSES):
            allowed = aim / math.sqrt(sum(map(len, level.pieces)))
            axes, likely = zip(
                *(meshes.refined(each, allowed, level.mesh_error) for each in level.pieces),
                strict=True,
            )
            within = min(max(aim, math.hypot(*likely) / LEAST_GAIN), FIRST_AIM)
            level = self._solved(axes, density, level, within)
            if max(level.mesh_error, within) <= 2 * wanted:
                break
        return level

    def bases(self, axes: Sequence[Mesh], density: float) -> list[Basis]:
        found = []
        for axis, mesh in zip(self.order, axes, strict=True):
            if (size := mesh.slices[-1].stop) > MOST_FUNCTIONS:
                name = self.problem.variables[axis]
                raise Stopped(Stop.MEMORY, f"{name} would need over {MOST_FUNCTIONS:,} functions")
            self.meter.spend(30 * size**3, calls=100)
            found.append(basis_of(mesh, self._joints(axis), density))
        return found

    def _joints(self, axis: int) -> Joints:
        if axis == self.problem.time and self.form.start is not None:
            return Joints.BACKWARD if self.form.start else Joints.FORWARD
        if not any(orders[axis] for orders in self.problem.orders):
            return Joints.LOOSE
        return Joints.PERIODIC if axis in self.problem.periodic else Joints.CONTINUOUS

    def _solved(
        self, axes: Sequence[Mesh], density: float, last: Level | None, aim: float
    ) -> Level:
        """By Newton's method, whose first step solves a linear problem."""
        bases, form = self.bases(axes, density), self.form
        tolerance = aim * (last.varying if last else 1.0)
        train = self._start(bases, last)
        about = train if last else algebra.scaled(train, 0.0)
        for _ in range(NEWTON_STEPS):
            known = {} if form.is_linear else self._fields(about, tolerance)
            by_axis = dict(zip(self.order, bases, strict=True))
            integrals = Integrals(
                self.problem.space, by_axis, known, self.peaks, tolerance / 3, self.meter
            )
            system = assemble(form, integrals, self.sizes)
            if integrals.error > 10 * tolerance:
                raise Stopped(
                    Stop.STALLED,
                    "the ranks of a source, a coefficient or a given value do not stay low",
                )
            train, change = linear.solve(system, train, tolerance, self.meter)
            step = 0.0 if form.is_linear else _relative_step(about, train)
            about = train
            if step <= math.sqrt(tolerance) / 3:  # the next step would be about its square
                break
        algebra.count_factoring(5 * train, self.meter)
        unsettled = max(change / 2, step**2, integrals.error) * aim / tolerance
        train = [np.ascontiguousarray(core) for core in train]
        return Level(bases, train, density, float(aim), float(unsettled))

    def _fields(self, train: Train, tolerance: float) -> dict[int, Train]:
        """Each by itself, in the user's units."""
        firsts = train[0][:, None] * self.sizes[:, None, None, None]
        return {
            f: algebra.rounded([first, *train[1:]], tolerance) for f, first in enumerate(firsts)
        }

    def _start(self, bases: list[Basis], last: Level | None) -> Train:
        if last:
            pairs = map(on_common_nodes, last.bases, bases)
            return algebra.mapped([new.T @ old for old, new in pairs], last.train)
        random, cores = np.random.default_rng(0), []
        for basis in bases:  # smooth, and with no symmetry that could hide the solution from it
            s = (basis.nodes - basis.mesh.breaks[0]) / basis.mesh.length
            values = np.sin(np.pi * s) * (1 + random.uniform(0.2, 0.5) * np.cos(np.pi * s))
            core = (basis.weights * values) @ basis.values(0)[:-2]
            cores.append(core[None, :, None] / np.linalg.norm(core))
        return algebra.scaled(cores, np.ones(len(self.sizes)))


def _relative_step(before: Train, after: Train) -> float:
    change = algebra.norms(algebra.added(after, algebra.scaled(before, -1.0)))
    return float((change * linear.field_weights(algebra.norms(after))).max())
