"""A u = f for a tensor train u, by Galerkin's method on one core at a time.

Each step solves for the block, drops the states that it hardly uses, and adds some that its
residual leads to, so ranks fall and grow as they need to (AMEn: Dolgov and Savostyanov 2014).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from khcli.engine.meter import Meter
from khcli.engine.stopping import Stop, Stopped
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import FACTORING, Array, Train, work
from khcli.methods.tensor_train.core.chain import Chain, Load, Operator
from khcli.methods.tensor_train.core.kronecker import KroneckerSum, Pencil, Triangular, solve_sum

MOST_RANK = 400  # a sweep takes minutes there, and the cost goes with the cube of the rank
MOST_SWEEPS = 40
PATIENCE = 4  # sweeps with no new least change and no growth, after which more are of no use
PLATEAU = 10.0  # times the tolerance: if the sweeps stall under it, that is by truncation
NEW_STATES, NEW_SHARE = 4, 0.1  # that a step adds: so many, and this share of those that it keeps
SPARE = 2  # states that are kept though they are not needed yet, so that they can grow
TESTED = 3  # of them, that come from the true residual
HUNGRY_SHARE = 0.6  # in place of that, at a bond which had hardly a state to spare
ITERATIONS = 40  # of GMRES for one block; the next sweep goes on from there
COPIES = 14  # of a block, that its solve holds beside those of GMRES and of the operator's ranks
REDUCTION = 0.01  # of its residual: the neighbours will change, so more would be wasted
MOST_DENSE = 2000  # unknowns of a block that is solved directly if GMRES fails
FAINTEST = 1e-3  # of the largest field: a smaller one is resolved as if it had that size


@dataclass(frozen=True)
class System:
    """Σ_f A_ef u_f = the sum of the loads of e. Equation e is the one that determines field e."""

    operators: dict[tuple[int, int], Train]  # A_ef, with cores [w, n, n, w′]
    loads: list[tuple[int, Train]]
    sums: list[list[Pencil]]  # for each A_ee, a sum of one-axis operators that is near it
    is_sum: bool = False  # there is one field, and its operator is that sum


def solve(system: System, start: Train, tolerance: float, meter: Meter) -> tuple[Train, float]:
    """The solution to about that relative error, and how much the last sweep changed it."""
    sweeper, changes, most = _Sweeper(system, start, tolerance, meter), list[float](), 0
    idle = 0
    while len(changes) < MOST_SWEEPS and idle < PATIENCE:
        changes.append(sweeper.sweep())
        if changes[1:] and changes[-1] <= 2 * tolerance:
            break
        if changes[1:] and changes[-2] / 2 < changes[-1] < PLATEAU * tolerance:
            sweeper.tolerance /= 2  # the operator magnifies what is dropped, as for waves
        size = sum(core.size for core in sweeper.cores)
        is_gain = changes[-1] < 0.8 * min(changes[:-1], default=math.inf) or size > 1.2 * most
        idle, most = 0 if is_gain else idle + 1, max(most, size)
    return sweeper.train(), changes[-1]


def field_weights(sizes: Array) -> Array:
    """[F]: factors that give fields of these sizes an equal say."""
    return 1 / np.maximum(sizes, FAINTEST * sizes.max()) if sizes.any() else np.ones(len(sizes))


class _Sweeper(Chain):
    def __init__(self, system: System, start: Train, tolerance: float, meter: Meter) -> None:
        trains = [*system.operators.values(), *(load for _, load in system.loads), start]
        self.is_complex = any(np.iscomplexobj(core) for train in trains for core in train)
        start = algebra.scaled(start, 1 + 0j if self.is_complex else 1.0)
        self.blocks = {key: Operator(cores, meter) for key, cores in system.operators.items()}
        self.loads = [(e, Load(cores, meter)) for e, cores in system.loads]
        self.sums = [KroneckerSum(axes, meter) for axes in system.sums]
        loads = (load for _, load in self.loads)
        super().__init__(start, [*self.blocks.values(), *loads, *self.sums], meter)
        self.tolerance = tolerance / math.sqrt(len(start))  # at each bond
        self.is_sum = system.is_sum
        self.random = np.random.default_rng(0)

    def sweep(self) -> float:
        """Gives the relative changes of the blocks, added in squares."""
        changes = [self._solve_block()]
        for _ in self.cores[1:]:
            self._move_on()
            changes.append(self._solve_block())
        self.reverse()
        return math.hypot(*changes)

    def train(self) -> Train:
        """After a sweep, in the order of the start."""
        weights = self._weights(self.block)
        cores = [(self.block * weights)[:, 0], *self.cores[1:]]
        return algebra.scaled(algebra.turned(cores) if self.is_reversed else cores, 1 / weights)

    def _weights(self, block: Array) -> Array:
        sizes = np.array([np.linalg.norm(field) for field in block])
        return field_weights(sizes)[:, None, None, None]

    def _solve_block(self) -> float:
        k, before = self.position, self.block
        widest = max(len(each.cores[k]) for each in self.blocks.values())
        copies = COPIES + 3 * widest + ITERATIONS * (not self.is_sum)
        self.meter.require_room(before.size * (1 + self.is_complex) * copies)
        load = np.zeros_like(before)
        for equation, each in self.loads:
            load[equation] += each.whole(k).reshape(before.shape[1:])
        residual = load - self._applied(before)
        step = self._preconditioned(residual)
        weights = self._weights(before + step)
        enough = self.tolerance * float(np.linalg.norm((before + step) * weights)) / 4
        if not self.is_sum and np.linalg.norm(step * weights) > enough:
            step = self._iterated(residual, step, weights, enough)
        self.block = before + step
        if not np.isfinite(self.block).all():
            raise FloatingPointError("the linear system has no finite solution")
        weights = self._weights(self.block)
        return float(np.linalg.norm(step * weights) / (np.linalg.norm(self.block * weights) or 1))

    def _applied(self, block: Array) -> Array:
        result = np.zeros_like(block)
        for (equation, field), operator in self.blocks.items():
            result[equation] += operator.applied(self.position, block[field])
        return result

    def _preconditioned(self, residual: Array) -> Array:
        """Field by field, each with what the earlier ones leave (Gauss and Seidel)."""
        step = np.zeros_like(residual)
        for e, rest in enumerate(residual):
            for f in range(e):
                if (e, f) in self.blocks:
                    rest = rest - self.blocks[e, f].applied(self.position, step[f])
            step[e] = self._inverse(self.sums[e].parts(self.position), rest)
        return step

    def _inverse(self, parts: list[Triangular], y: Array) -> Array:
        return solve_sum(parts, y, not self.is_complex, self.meter)

    def _iterated(self, residual: Array, first: Array, weights: Array, enough: float) -> Array:
        """The step with A step = residual. `first` is what the preconditioner makes of it."""
        shape, size = first.shape, first.size

        def times(x: Array) -> Array:
            self.meter.spend(moved=4 * size, calls=15)
            return (
                weights * self._preconditioned(self._applied(x.reshape(shape) / weights))
            ).ravel()

        start = (first * weights).ravel()
        enough = max(enough, REDUCTION * float(np.linalg.norm(start)))
        rest = start - times(start)
        if np.linalg.norm(rest) <= enough:  # as it is in layered media
            return first + rest.reshape(shape) / weights
        operator = LinearOperator((size, size), times, dtype=first.dtype)
        more, failed = gmres(operator, rest, rtol=0, atol=enough, restart=ITERATIONS, maxiter=1)
        if failed and size <= MOST_DENSE:
            return self._directly(residual)
        return first + more.reshape(shape) / weights

    def _directly(self, residual: Array) -> Array:
        fields, size = len(residual), residual[0].size
        matrix = np.zeros((fields, size, fields, size), residual.dtype)
        for (equation, field), operator in self.blocks.items():
            matrix[equation, :, field] = operator.matrix(self.position)
        self.meter.spend(work(matrix) * residual.size, 4 * matrix.size)
        try:
            step = np.linalg.solve(matrix.reshape(residual.size, -1), residual.ravel())
        except np.linalg.LinAlgError:
            raise FloatingPointError("the linear system is singular") from None
        return step.reshape(residual.shape)

    def _move_on(self) -> None:
        weights = np.repeat(self._weights(self.block).ravel(), self.block.shape[3])
        matrix = self.unfolded() * weights
        kept, carried = algebra.truncated(matrix, max(self.tolerance, algebra.ROUNDING), SPARE)
        rank = kept.shape[1]
        if rank > MOST_RANK:
            raise Stopped(
                Stop.STALLED, f"the solution's ranks do not stay low: they pass {MOST_RANK}"
            )
        share = HUNGRY_SHARE if rank > 0.95 * self.block.shape[3] - 1 + SPARE / 2 else NEW_SHARE
        count = min(NEW_STATES + int(share * rank), len(kept) - rank)
        states, triangle = algebra.qr(np.hstack([kept, self._new_states(count)]) if count else kept)
        self.meter.spend(FACTORING * (work(matrix) + work(states)) * states.shape[1], calls=30)
        self.move(states, triangle[:, :rank] @ carried / weights)

    def _new_states(self, count: int) -> Array:
        """[r·n, count]: mixtures of the residual's parts up to this core, each solved for.

        Most are random, and so reach all that the cores further on might lead to. But where large
        parts cancel, only the true residual is of use. So the first are that, under smooth tests.
        The cores further on act on a state as a shift, which is drawn from their eigenvalues.
        """
        k, (_, r, n, s), states = self.position, self.block.shape, 0.0
        for e, near in enumerate(self.sums):
            a, b, c = near.parts(k)
            shifts, mixed = self.random.choice(c.values, count), 0.0
            tests = [self._smooth(part, shifts[:TESTED]) for part in near.parts(k + 1)[1:]]
            parts = [
                (
                    each.half_applied(k, self.block[f]),
                    -each.tested(k + 1, self.cores[k + 1], *tests),
                    s,
                )
                for (equation, f), each in self.blocks.items()
                if equation == e
            ]
            loads = (each for equation, each in self.loads if equation == e)
            parts += [(each.half(k), each.tested(k + 1, *tests), 1) for each in loads]
            for half, tested, width in parts:  # each rank of an operator or a load has an equal say
                sizes = np.linalg.norm(np.linalg.norm(half, axis=0).reshape(-1, width), axis=1)
                sizes = np.where(sizes > 0, sizes, 1.0).repeat(width)[:, None]
                drawn = self.random.normal(size=(len(sizes), count - tested.shape[1])) / sizes
                mixed = mixed + half @ np.hstack([tested, drawn])
                self.meter.spend(work(half) * count, half.size, calls=10)
            further = Triangular(np.eye(count), np.eye(count), shifts)
            solved = self._inverse([a, b, further], np.reshape(mixed, (r, n, count)))
            sizes = np.linalg.norm(solved, axis=(0, 1)).clip(np.finfo(float).tiny)
            states = states + solved / sizes
        return np.reshape(states, (r * n, count))

    def _smooth(self, part: Triangular, shifts: Array) -> Array:
        """[m, ·]: random tests, in which an eigenvector counts as it would in the error."""
        stiffness = np.abs(part.values) + np.abs(shifts)[:, None]
        stiffness = np.where(stiffness > 0, stiffness, 1.0)
        weights = stiffness.min(1, keepdims=True) / stiffness
        tests = (self.random.normal(size=weights.shape) * weights) @ part.before
        return tests if self.is_complex else tests.real
