"""Any formula of a solution, with its errors carried through it (see figures.py)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property, partial

import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.models.narrow import Narrow
from khcli.models.solution import Solution
from khcli.models.spectral import Spectral
from khcli.models.tensor_train import TensorTrain
from khcli.problems.domains.domain import NUDGE
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.restating import symbol
from khcli.problems.symbolic.algebra import ONE, negative, number, substitute, symbols
from khcli.problems.symbolic.calculus import derivative, jumps
from khcli.problems.symbolic.functionals import EXTREMES, Functional
from khcli.problems.symbolic.program import Program
from khcli.problems.symbolic.separable import NotSeparable
from khcli.problems.terms import in_channels
from khcli.quantities import trains
from khcli.quantities.cuts import Cuts
from khcli.quantities.doubt import AT_A_POINT, UNCANCELLED, Doubt, frame
from khcli.quantities.extremes import highest
from khcli.quantities.figures import ROWS, RULE, SHIFT, SIZE, SPREAD, VALUE, scaled
from khcli.quantities.pieces import Piece, line, pieces_of
from khcli.quantities.quadrature import ROUNDING, Effort, integrate, weighted
from khcli.quantities.sampling import sample

NESTED = 3  # the most variables that are integrated one inside another; more are sampled
POINTS, NUMBERS = 2**20, 2**25  # that one integral may evaluate, and their coordinates
TOGETHER = {1: 2**10, 2: 16, 3: 2}  # integrals that are taken at once, by their variables
CLIMBS = 64  # extremes that are sought at once
BATCH = 2**21  # inputs that are evaluated at once
SINGLE = 1e-6  # the noise of a model in float32, which no quadrature gets below
EDGES = 10 * NUDGE  # the error that comes of matching fields just beside the edges of regions
USUAL = 0.1  # of a formula's usual size: the least that its size counts as
AT_A_JUMP = 10.0  # times the solution's error, that the place of a level such as u = 0 is off by
FEW = 64  # points
NEIGHBOURS, NEAR = 15, 0.03  # points round a point, and their share of each range


class _Compiled:
    """A formula as programs, whose inputs are the channels that it takes of the jet, then the
    functionals and the open constants in it, and then some columns of z."""

    def __init__(self, expression: Expr, evaluator: "Evaluator") -> None:
        expression, self.needs, channels = in_channels(expression, evaluator.problem.space)
        used = symbols(expression)
        self.rows = [k for k, channel in enumerate(channels) if channel in used]
        self.inner = list(evaluator.functionals.outermost(expression))
        self.constants = [each for each in evaluator.constants if each in used]
        self.columns = [k for k, column in enumerate(evaluator.columns) if column in used]
        self._varied = [*(channels[k] for k in self.rows), *self.inner, *self.constants]
        self._inputs = [*self._varied, *(evaluator.columns[k] for k in self.columns)]
        self._expression, self.value = expression, Program([expression], self._inputs)
        self.usual: float | None = None  # the size that the fields usually give it
        self.jumps = not jumps(expression).isdisjoint(channels)

    @cached_property
    def slopes(self) -> Program:
        return Program([derivative(self._expression, each) for each in self._varied], self._inputs)


class Evaluator:
    """`constants` has the value and the error of each one that the run has found.

    Without a `solution` it takes only formulas that are free of the fields.
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution | None,
        doubt: Doubt | None = None,
        constants: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.problem, self.solution, self.doubt = problem, solution, doubt
        self.constants = {symbol(name): pair for name, pair in (constants or {}).items()}
        self.functionals, self.domain = problem.scope.functionals, problem.domain
        space, self.d = problem.space, len(problem.variables)
        self.columns = (*space.coordinates, *space.normals, *self.functionals.dummies)
        self.knows_errors = doubt is not None
        is_single = solution is not None and solution.network.like.dtype != torch.float64
        self.effort = Effort(0, tolerance=SINGLE if is_single else ROUNDING)
        self.allowance = min(POINTS, NUMBERS // self.d)
        self.places: dict[Symbol, Tensor] = {}  # [d]: of each extreme, as it was last found
        window = torch.stack([self.domain.lower, self.domain.upper])
        self.frame = window if solution is None else frame(problem, solution)
        self._compiled = cache(partial(_Compiled, evaluator=self))
        self._trains = cache(partial(trains.Integrals, space=space))
        self._cuts = cache(self._find_cuts)

    def __call__(self, expression: Expr, x: Tensor, doubted: bool = True) -> Tensor:
        """The figures [5, N] at points x [N, d]. Unless `doubted`, only the values are right."""
        z = torch.nn.functional.pad(x.double(), (0, len(self.columns) - self.d))
        self.effort.most = self.effort.spent + self.allowance
        with torch.no_grad():
            return self._at_points(expression, z) if doubted else self.figures(expression, z, False)

    def figures(self, expression: Expr, z: Tensor, doubted: bool = True) -> Tensor:
        if len(z) > 1 and z.numel() > BATCH:
            return torch.cat([self.figures(expression, part, doubted) for part in z.chunk(2)], 1)
        formula, x, found = (
            self._compiled(expression),
            z[:, : self.d],
            z.new_zeros(len(ROWS), len(z)),
        )
        given = z.new_zeros(len(ROWS), len(formula.inner) + len(formula.constants), len(z))
        for k, each in enumerate(formula.inner):
            given[:, k] = self._functional(each, z)
        for k, each in enumerate(formula.constants, len(formula.inner)):
            given[VALUE, k], given[SPREAD, k] = self.constants[each]
        jet = self.solution.jet(x, formula.needs) if self.solution and formula.rows else x.T[:0]
        inputs, n = (
            torch.cat([jet[formula.rows], given[VALUE], z.T[formula.columns]]),
            len(formula.rows),
        )
        self.effort.spent += len(z)
        found[VALUE] = formula.value(inputs)[0]
        found[SIZE] = found[VALUE].abs()
        if not doubted or not n + given.shape[1]:
            return found

        def change(by: Tensor) -> Tensor:
            moved = formula.value(torch.cat([inputs[:n] + by, inputs[n:]]))[0]
            return (moved - found[VALUE]).nan_to_num(0.0)

        slopes = formula.slopes(inputs).nan_to_num(0.0, 0.0, 0.0)
        if n and (doubt := self.doubt):
            gains, rows = slopes[:n].abs(), formula.rows
            if doubt.twin:
                found[SHIFT] = change(doubt.signed(x, formula.needs, jet)[rows])
                found[SPREAD] = UNCANCELLED * found[SHIFT].abs()
            else:
                sizes = doubt.sizes(x, formula.needs, jet)[rows]
                found[SPREAD] = (gains * sizes).sum(0)
            if formula.jumps:  # few points lie so near the jump that the error moves them across
                found[SPREAD] += AT_A_JUMP * max(doubt.relative) * found[SIZE]
            found[RULE] += EDGES * bool(self.domain.regions) * found[SIZE]
            if formula.usual is None:  # later points may crowd at a pole
                formula.usual = float((gains * doubt.usual(formula.needs)[rows]).sum(0).median())
            found[SIZE] = found[SIZE].clamp(min=USUAL * formula.usual)
        if given.shape[1]:
            carried = scaled(given, slopes[n:]).sum(1)
            found[SHIFT:SIZE] += carried[SHIFT:SIZE]
            found[SIZE] = found[SIZE].maximum(carried[SIZE])
        return found

    def _functional(self, name: Symbol, z: Tensor) -> Tensor:
        """It is worked out once for all rows that agree in what it depends on."""
        functional = self.functionals.meaning[name]
        used = self.functionals.depends_on(name, tuple(map(symbol, self.problem.parameters)))
        keys = z[:, [k for k, column in enumerate(self.columns) if column in used]]
        which = keys.unique(dim=0, return_inverse=True)[1] if used else z.new_zeros(len(z)).long()
        z = z[which.new_zeros(int(which.max()) + 1).scatter_(0, which, torch.arange(len(z)))]
        if functional.point:
            return self._at(functional, z)[:, which]
        # Rows share their calls of the solution, but a few at a time, so that all get their effort.
        k = 1 if functional.variable is not None else len(self.domain.spatial)
        found = []
        for part in z.split(CLIMBS if functional.kind in EXTREMES else TOGETHER.get(k, 1)):
            self.effort.most = max(self.effort.most, self.effort.spent + self.allowance)
            found.append(
                self._extreme(name, part)
                if functional.kind in EXTREMES
                else self._sum(functional, part)
            )
        return torch.cat(found, 1)[:, which]

    def _at(self, functional: Functional, z: Tensor) -> Tensor:
        moved = z.clone()
        for variable, value in functional.point:
            moved[:, self.columns.index(variable)] = self._values(value, z)
        return self._at_points(functional.body, moved)

    def _at_points(self, body: Expr, z: Tensor) -> Tensor:
        """An error may pass through zero at a point, so it is read at points round it too."""
        found = self.figures(body, z)
        if not self._compiled(body).rows:
            return found
        inside = self.domain.contains(z[:, : self.d])
        if not self.doubt:
            return found.where(inside, torch.nan)
        if len(z) <= BATCH // (NEIGHBOURS * z.shape[1]) and not self._compiled(body).inner:
            reach = NEAR * (self.frame[1] - self.frame[0]) * (2 * seeded()(NEIGHBOURS, self.d) - 1)
            near = z.repeat(NEIGHBOURS, 1, 1)
            near[..., : self.d] = (near[..., : self.d] + reach[:, None]).clamp(*self.domain.ends)
            around = self.figures(body, near := near.flatten(0, 1))
            around[:, ~self.domain.contains(near[:, : self.d])] = torch.nan
            usual = around.view(len(ROWS), NEIGHBOURS, -1).nanmedian(1).values
            found[[SPREAD, SIZE]] = found[[SPREAD, SIZE]].fmax(usual[[SPREAD, SIZE]])
        found[SPREAD] *= AT_A_POINT
        return found.where(inside, torch.nan)

    def _pieces(self, functional: Functional, z: Tensor) -> tuple[list[Piece], Tensor, Tensor]:
        """With the inputs to chart them from, and the sign [N] of an integral over them."""
        if functional.variable is None:
            if (end := self.functionals.end_of_time(functional.place)) is not None:
                z = z.clone()
                z[:, self.problem.time] = self.domain.ends[end, self.problem.time]
            return pieces_of(self.problem, functional.place), z, torch.ones_like(z[:, 0])
        a, b = (
            z.new_full((len(z),), float(end)) if end.is_Number else self._values(end, z)
            for end in functional.ends
        )
        column = self.columns.index(functional.variable)
        within = self.domain if column < self.d and self._compiled(functional.body).rows else None
        return [line(column, a.minimum(b), a.maximum(b), within)], z, (b - a).sign()

    def _sum(self, functional: Functional, z: Tensor) -> Tensor:
        pieces, z, sign = self._pieces(functional, z)
        total = sum(self._integral(functional.body, piece, z) for piece in pieces)
        assert isinstance(total, Tensor)
        if functional.kind == "integral":
            return scaled(total, sign)

        measure = sum(self._integral(ONE, piece, z) for piece in pieces)
        assert isinstance(measure, Tensor)
        total[RULE] += total[VALUE].abs() * measure[RULE] / measure[VALUE]
        return total / measure[VALUE]

    def _integral(self, body: Expr, piece: Piece, z: Tensor) -> Tensor:
        f, box = partial(self.figures, body), self._finite(piece, z)
        is_infinite = bool((piece.upper - piece.lower).isinf().any())
        sees_all = self.solution is None or isinstance(self.solution.network, Narrow)
        if piece.k >= NESTED and (found := self._of_train(body, piece, z)) is not None:
            return found
        if piece.k > NESTED or (is_infinite and sees_all):
            return sample(f, piece, z, box[:, 0], self.effort)
        finite = replace(piece, lower=box[0], upper=box[1])
        found = integrate(f, finite, z, self._cuts(body), self.effort)
        if not is_infinite:
            return found
        # Beyond where the run has looked, the integrand may last as far again.
        ends = torch.stack([piece.lower, piece.upper]).view(2, -1, piece.k)[:, 0]
        for side, j in ends.isinf().nonzero().tolist():
            band = box.clone()
            band[1 - side, :, j] = box[side, :, j].lerp(box[1 - side, :, j], NEAR)
            rim = replace(piece, lower=band[0], upper=band[1])
            found[RULE] += integrate(f, rim, z, self._cuts(body), self.effort)[VALUE].abs() / NEAR
        return found

    def _of_train(self, body: Expr, piece: Piece, z: Tensor) -> Tensor | None:
        """None if the solution is no tensor train, or the integrand does not suit one."""
        solution, space, d = self.solution, self.problem.space, self.d
        if not solution or not isinstance(solution.network, TensorTrain) or not piece.is_box:
            return None
        middle = piece.chart(z, ((piece.lower + piece.upper) / 2).expand(len(z), -1))[0]
        normal = dict(zip(space.normals, map(number, middle[0, d : 2 * d].tolist()), strict=True))
        boxes = middle[:, None, :d].repeat(1, 2, 1)
        boxes[..., piece.axes] = torch.stack([piece.lower, piece.upper])
        own, twin = self._trains(solution), self.doubt and self.doubt.twin
        try:
            terms = trains.polynomial(body := substitute(body, normal), space)
            value, coarse = z.new_tensor(
                [[own(terms, box, fine) for box in boxes] for fine in (True, False)]
            )
            moved = (
                z.new_tensor([self._trains(twin)(terms, box) for box in boxes]) if twin else value
            )
        except NotSeparable:
            return None
        # A few points tell the sizes that have no sign.
        p = piece.lower.lerp(piece.upper, seeded()(FEW, piece.k)).repeat(len(z), 1)
        seen = weighted(partial(self.figures, body), piece, z.repeat_interleave(FEW, 0), p)
        found = seen.view(len(ROWS), len(z), FEW).mean(2) * (piece.upper - piece.lower).prod()
        found[VALUE], found[SHIFT], found[RULE] = value, moved - value, (value - coarse).abs()
        found[SIZE] = found[SIZE].maximum(value.abs())
        if self.doubt:
            found[SPREAD] += UNCANCELLED * max(self.doubt.relative) * value.abs()
        return found if (found[RULE] <= SINGLE * found[SIZE]).all() else None

    def _finite(self, piece: Piece, z: Tensor) -> Tensor:
        """[2, N, k]: the piece's box, with the frame's ends for infinite ones."""
        box = torch.stack([end.expand(len(z), piece.k) for end in (piece.lower, piece.upper)])
        if not piece.axes or box.isfinite().all():
            return box
        widest = (self.frame[1] - self.frame[0]).argmax()  # stands in for a dummy
        own = self.frame[:, None, [axis if axis < self.d else int(widest) for axis in piece.axes]]
        return box.where(box.isfinite(), own.clamp(box[0], box[1]))

    def _extreme(self, name: Symbol, z: Tensor) -> Tensor:
        functional = self.functionals.meaning[name]
        pieces, z, _ = self._pieces(functional, z)
        is_inside = functional.variable is None and functional.place in (
            None,
            *self.problem.ends_of_time,
        )
        if is_inside and not self.domain.is_box:  # a climb cannot follow a curved wall
            walls = [name for name in self.domain.solids if name in self.problem.boundary.parts]
            pieces += [each for name in walls for each in pieces_of(self.problem, name)]
        body = functional.body if functional.kind == "maximum" else negative(functional.body)
        f, cells, climbs = partial(self.figures, body, doubted=False), self._cells, []
        for piece in pieces:
            hints = z.new_zeros(0, piece.k)
            if cells is not None and piece.axes and max(piece.axes) < cells.shape[2]:
                hints = cells.mean(1)[:, piece.axes].unique(dim=0)
            climbs.append(highest(f, piece, z, self._finite(piece, z), hints))
        heights, gains, places = map(torch.stack, zip(*climbs, strict=True))
        best, rows = heights.argmax(0), torch.arange(len(z))
        found = self._at_points(functional.body, places[best, rows])
        found[RULE] += gains[best, rows]
        self.places[name] = places[best[-1], -1, : self.d]
        return found

    @cached_property
    def _cells(self) -> Tensor | None:
        """[K, 2, axes]: the boxes on each of which the solution is smooth, if it has a mesh."""
        modules = self.solution.network.modules() if self.solution else ()
        mesh = next((each for each in modules if isinstance(each, Spectral)), None)
        if mesh is None or not self.solution:
            return None
        boxes = mesh.tree.boxes
        center, radius = (
            boxes.new_tensor(each[: boxes.shape[2]])
            for each in (self.solution.center, self.solution.radius)
        )
        return center + radius * boxes

    def _find_cuts(self, body: Expr) -> Cuts:
        bodies = body, *(inner.body for inner in self.functionals.within(body))
        cells = self._cells if any(map(self.problem.space.unknowns, bodies)) else None
        points = (pair for inner in self.functionals.within(body) for pair in inner.point)
        index = self.columns.index
        stands_for = {index(s): index(x) for x, s in points if s in self.functionals.dummies}
        return Cuts(self.domain, cells, body, self.columns, self._values, stands_for)

    def _values(self, expression: Expr, z: Tensor) -> Tensor:
        return self.figures(expression, z, doubted=False)[VALUE]
