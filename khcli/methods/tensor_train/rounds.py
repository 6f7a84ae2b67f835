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
from khcli.analysis.survey import Survey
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
LEAST_GAIN, MOST_GAIN = 3.0, 5000.0  # by which a solution aims to be better than the one before
FIRST_GAIN = 300.0  # the most while none is measured, since a run that ends then has no estimate
MOST_FUNCTIONS = 2500  # of one variable: their matrices are dense
FIRST_DENSITY, DENSER, MOST_DENSITY = 1.5, 1.08, 8.0  # nodes for each function of a variable
SURPRISE = 4.0  # an error so much larger than was thought has a cause that was not seen
SETTLED = 0.1  # the doubt, from which an error is no surprise
LEAST_VARIATION = 1e-6  # of a field's norm: it stands in for that of a field which is constant
UNUSED = 0.1  # of a solution's aim: what dropping its least used functions may add to its error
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
        return list(map(meshes.pieces_of, self.bases, self._fibres))

    @cached_property
    def _fibres(self) -> list[Array]:
        return algebra.fibres(algebra.scaled(self.train, 1 / self.variations))

    @cached_property
    def mesh_error(self) -> float:
        return math.hypot(*(piece.decay()[0] for each in self.pieces for piece in each))

    @property
    def doubt(self) -> float:
        """Its error as judged from itself alone. That guides the next, and is no estimate."""
        return max(self.aim, self.mesh_error, self.unsettled)

    @property
    def shortfall(self) -> float:
        """What it is seen to lack. A comparison with it is blind to that much."""
        return math.hypot(self.mesh_error, self.unsettled * (self.unsettled > self.aim))

    @cached_property
    def reduced(self) -> tuple[list[Array], Train]:
        """For each variable, the few combinations [n, ·] of its functions that the solution uses;
        and the train in those."""
        share = max(UNUSED * self.aim * self.varying / math.sqrt(len(self.bases)), algebra.ROUNDING)
        mixes = [algebra.truncated(each, share)[0] for each in self._fibres]
        return mixes, algebra.mapped([mix.T for mix in mixes], self.train)

    @cached_property
    def compact(self) -> tuple[list[Array], Train]:
        """The same without its spare states: the form in which it is measured and kept."""
        mixes, train = self.reduced
        train = algebra.scaled(train, 1 / self.variations)
        train = algebra.rounded(train, self.aim * self.varying / 2)
        return mixes, algebra.scaled(train, self.variations)


def distance(a: Level, b: Level) -> Array:
    """[F]: the root mean square of the difference, exactly. The better one, b, is not rounded,
    or both might lack the same state."""
    (mixes_a, train_a), (mixes_b, train_b), first, second = a.compact, b.reduced, [], []
    for (p, q), m, n in zip(map(on_common_nodes, a.bases, b.bases), mixes_a, mixes_b, strict=True):
        both = algebra.triangle_of(np.hstack([p @ m, q @ n]))  # in a basis that holds both
        first.append(both[:, : m.shape[1]])
        second.append(both[:, m.shape[1] :])
    negative = algebra.scaled(algebra.mapped(second, train_b), -1.0)
    return algebra.norms(algebra.added(algebra.mapped(first, train_a), negative))


class Ladder:
    """sizes: [F], about those of the fields; only their ratios matter."""

    def __init__(self, problem: Problem, sizes: Array, meter: Meter) -> None:
        self.problem, self.meter, self.form = problem, meter, weak_form(problem)
        self.sizes = sizes[self.form.fields]
        self.order = axis_order(self.form, problem.space)
        self.features = find_features(problem)
        points = [each.points.numpy()[:, self.order] for each in self.features.narrow]
        self.peaks = np.vstack([np.empty((0, len(self.order))), *points])

    def first(self, survey: Survey) -> Level:
        first = [
            meshes.first_mesh(self.problem, self.features, survey, axis) for axis in self.order
        ]
        return self._solved(first, FIRST_DENSITY, None, FIRST_AIM)

    def after(self, last: Level, goal: float, surprise: float) -> Level:
        """A better solution: one that meets the goal, if that is within reach.

        `surprise` is how many times its doubt the error of the solution before `last` was, or 0 if
        there is none. What a solution cannot see in itself is a resonance, or too few nodes.
        """
        wanted = min(goal / max(surprise, 1), last.doubt / LEAST_GAIN)
        aim = max(wanted, last.doubt / (MOST_GAIN if surprise else FIRST_GAIN))
        density = last.density * (2 if surprise > SURPRISE and last.doubt < SETTLED else DENSER)
        density = density if density < MOST_DENSITY else last.density / DENSER
        allowed = aim / math.sqrt(sum(map(len, last.pieces)))
        axes, likely = zip(
            *(meshes.refined(each, allowed, last.mesh_error) for each in last.pieces), strict=True
        )
        # Ranks that are far better than the meshes would be wasted.
        return self._solved(axes, density, last, min(max(aim, math.hypot(*likely) / 2), FIRST_AIM))

    def bases(self, axes: Sequence[Mesh], density: float) -> list[Basis]:
        found = []
        for axis, mesh in zip(self.order, axes, strict=True):
            if mesh.slices[-1].stop > MOST_FUNCTIONS:
                name = self.problem.variables[axis]
                raise Stopped(Stop.MEMORY, f"{name} would need over {MOST_FUNCTIONS:,} functions")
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
        self.meter.spend(60 * sum(basis.size**3 for basis in set(bases)), calls=100 * len(bases))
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
        algebra.count_factoring(4 * train, self.meter)  # with what is done to it later
        unsettled = max(change / 2, step**2, integrals.error) * aim / tolerance
        train, logarithm = algebra.orthogonalised(train)
        train = list(map(np.ascontiguousarray, algebra.scaled(train, math.exp(logarithm))))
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
