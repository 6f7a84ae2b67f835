"""What is sought, as one vector: the constants, then the Chebyshev coefficients of each field.

A factor of a highest derivative, such as a diffusivity, keeps the sign of its first guess, since
the other sign is another kind of equation. The vector holds its logarithm.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import torch
from numpy.polynomial import chebyshev
from sympy import Expr, Symbol
from torch import Tensor

from khcli.models.piecewise import differentiation, gauss
from khcli.problems.problem import Problem
from khcli.problems.restating import forward_problem, restated, symbol, with_formula
from khcli.problems.statement import Coefficient
from khcli.problems.symbolic.algebra import (
    ZERO,
    call,
    multiply,
    number,
    numeric,
    substitute,
    symbols,
)
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.terms import Term

TOTAL_DEGREE = {1: 24, 2: 14, 3: 7}  # of a field, by the number of its variables
ROUGHNESS = {1: 1.0, 2: 1.0, 3: 1.0}  # the weights of its derivatives in the penalty, by order
LONGEST_LOG_STEP = math.log(5)
LONGEST_STEP = 10.0  # in sizes of the constant itself


@dataclass(frozen=True)
class Series:
    """A coefficient field is sign · exp(series), or the series itself if `sign` is 0."""

    coefficient: Coefficient
    sign: float
    entries: slice  # of the vector
    lower: Tensor
    upper: Tensor

    @cached_property
    def degrees(self) -> np.ndarray:
        """[M, axes]: of each function, the constant first."""
        return _degrees(len(self.coefficient.axes))

    def functions(self, x: Tensor, by: tuple[int, ...] = ()) -> Tensor:
        """[M, N]: their derivatives along the axes `by`, at points [N, d]."""
        values, p = x.new_ones(len(self.degrees), len(x)), int(self.degrees.max())
        for axis, degrees in zip(self.coefficient.axes, self.degrees.T, strict=True):
            half, n = float(self.upper[axis] - self.lower[axis]) / 2, by.count(axis)
            s = ((x[:, axis] - self.lower[axis]) / half - 1).numpy()
            table = chebyshev.chebvander(s, p) @ differentiation(p, n) / half**n
            values *= torch.from_numpy(table.T[degrees])
        return values * (set(by) <= set(self.coefficient.axes))

    def values(self, vector: Tensor, x: Tensor) -> Tensor:
        series = vector[self.entries] @ self.functions(x)
        return self.sign * series.exp() if self.sign else series

    @cached_property
    def roughness(self) -> Tensor:
        """[M, M]: the mean square of its derivatives in the unit box, as a quadratic form."""
        p, count = int(self.degrees.max()), self.degrees.shape[1]
        nodes, weights = gauss(p + 1)
        slopes = [chebyshev.chebvander(nodes, p) @ differentiation(p, n) for n in range(5)]
        grams = [each.T @ (weights[:, None] * each) for each in slopes]
        form = np.zeros((len(self.degrees),) * 2)
        for orders in product(range(max(ROUGHNESS) + 1), repeat=count):
            ways = math.factorial(sum(orders)) / math.prod(map(math.factorial, orders))
            pairs = zip(orders, self.degrees.T, strict=True)
            gram = math.prod(grams[n][np.ix_(degrees, degrees)] for n, degrees in pairs)
            form += ROUGHNESS.get(sum(orders), 0.0) * ways * gram
        return torch.from_numpy(form)


def _degrees(count: int) -> np.ndarray:
    most = TOTAL_DEGREE[count]
    return np.array([n for n in product(range(most + 1), repeat=count) if sum(n) <= most])


class Unknowns:
    """signs: for each constant, that of its value if the vector holds its logarithm, or else 0."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.constants = problem, problem.inferred
        self.forward, space = forward_problem(problem), problem.space
        leading = _leading_symbols(self.forward)
        self.signs = [
            float(np.sign(each.start)) * (symbol(each.name) in leading) for each in self.constants
        ]
        self.series, size = list[Series](), len(self.constants)
        self.jets: dict[Symbol, tuple[Series, tuple[int, ...]]] = {}  # of the series
        self._fields: dict[Symbol, Expr] = {}  # the fields' jets, in terms of those
        for each in problem.coefficients:
            field, count = problem.fields.index(each.name), len(_degrees(len(each.axes)))
            value = space.jet(field=field)
            sign = float(np.sign(each.start)) * (value in leading)
            ends = problem.domain.lower, problem.domain.upper
            self.series.append(Series(each, sign, slice(size, size := size + count), *ends))
            value = multiply(number(sign), call("exp", value)) if sign else value
            for jet in [jet for jet in space.axes if space.field_of[jet] == field]:
                self._fields[jet] = space.along(value, space.axes[jet])
            for jet in (jet for jet in space.axes if space.field_of[jet] == field):
                self.jets[jet] = self.series[-1], space.axes[jet]
        self.size = size
        self.formulas = {t.name: substitute(t.formula, self._fields) for t in problem.stated}

    @cached_property
    def start(self) -> Tensor:
        vector = torch.zeros(self.size, dtype=torch.float64)
        for k, each in enumerate(self.constants):
            vector[k] = math.log(abs(each.start)) if self.signs[k] else each.start
        for series in self.series:
            first = series.coefficient.start
            vector[series.entries.start] = math.log(abs(first)) if series.sign else first
        return vector

    @cached_property
    def floating(self) -> list[int]:
        """The solved fields whose level neither a condition nor the data fix."""
        names = [self.problem.fields[f] for f in self.problem.floating]
        return [f for f, name in enumerate(self.forward.fields) if name in names]

    @cached_property
    def levels(self) -> list[int]:
        """The entries that are constants, or the constant part of a field."""
        return [*range(len(self.constants)), *(each.entries.start for each in self.series)]

    @cached_property
    def bounds(self) -> Tensor:
        """[2, size]."""
        bounds = torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64).repeat(1, self.size)
        for k, (each, sign) in enumerate(zip(self.constants, self.signs, strict=True)):
            ends = bounds.new_tensor([each.low, each.high])
            bounds[:, k] = (sign * ends).clamp(min=0).log().sort().values if sign else ends
        return bounds

    def values(self, vector: Tensor) -> dict[str, float]:
        return {
            each.name: sign * math.exp(entry) if sign else entry
            for each, sign, entry in zip(self.constants, self.signs, vector.tolist(), strict=False)
        }

    def slopes(self, vector: Tensor) -> list[float]:
        """Of each constant's value by its entry."""
        pairs = zip(self.values(vector).values(), self.signs, strict=True)
        return [value if sign else 1.0 for value, sign in pairs]

    def sizes(self, vector: Tensor) -> Tensor:
        """[size]: a change of each entry that would be large."""
        sizes = vector.abs().maximum(self.start.abs())
        sizes[: len(self.signs)][torch.tensor(self.signs) != 0] = 1.0
        for series in self.series:
            sizes[series.entries] = 1.0 if series.sign else sizes[series.entries].max()
        return torch.where(sizes > 0, sizes, 1.0)

    def reach(self, vector: Tensor, step: Tensor) -> float:
        """How many times longer the step is than any that should be tried."""
        sizes, found = self.sizes(vector), [0.0]
        for k, sign in enumerate(self.signs):
            if sign or vector[k] or self.start[k]:
                longest = LONGEST_LOG_STEP if sign else LONGEST_STEP * float(sizes[k])
                found.append(abs(float(step[k])) / longest)
        for series in (each for each in self.series if each.sign):
            x = torch.lerp(series.lower, series.upper, _spread(len(series.lower)))
            change = step[series.entries] @ series.functions(x)
            found.append(float(change.abs().max()) / LONGEST_LOG_STEP)
        return max(found)

    def known(self, vector: Tensor) -> dict[Symbol, Expr]:
        """What stands for each open symbol of `formulas`."""
        known = {symbol(name): number(value) for name, value in self.values(vector).items()}
        for jet, (series, axes) in self.jets.items():
            known[jet] = self._series_formula(series, vector[series.entries], axes)
        return known

    def at(self, vector: Tensor) -> Problem:
        """The forward problem."""
        known = self.known(vector)
        return restated(self.forward, lambda term: substitute(self.formulas[term.name], known))

    def derivatives(self, term: Term, known: dict[Symbol, Expr]) -> dict[Symbol, Term]:
        """Of a term of the forward problem, by each open symbol that it has."""
        formula = self.formulas[term.name]
        return {
            each: with_formula(term, substitute(derivative(formula, each), known))
            for each in known
            if each in symbols(formula)
        }

    def add_slope(
        self, slopes: Tensor, vector: Tensor, by: Symbol, slope: Tensor, x: Tensor
    ) -> None:
        """The chain rule: adds to slopes [size, N] by the entries a slope [N] by an open symbol."""
        if by in self.jets:
            series, axes = self.jets[by]
            slopes[series.entries] += slope * series.functions(x, axes)
        else:
            k = [each.name for each in self.constants].index(by.name)
            slopes[k] += slope * self.slopes(vector)[k]

    def _series_formula(self, series: Series, coefficients: Tensor, axes: tuple[int, ...]) -> Expr:
        if not set(axes) <= set(series.coefficient.axes):
            return ZERO
        if not coefficients[1:].any():
            return ZERO if axes else number(float(coefficients[0]))

        def values(x: Tensor, by: tuple[int, ...]) -> Tensor:
            return coefficients @ series.functions(x, by)

        return numeric(series.coefficient.name, values, self.problem.space.coordinates, by=axes)


def _spread(d: int) -> Tensor:
    ticks = torch.linspace(0, 1, {1: 200, 2: 30, 3: 12}[d], dtype=torch.float64)
    return torch.cartesian_prod(*[ticks] * d).view(-1, d)


def _leading_symbols(problem: Problem) -> set[Symbol]:
    """Those in the factors of each field's highest derivative in time, and of the even ones of the
    highest order in space."""
    space, found = problem.space, set[Symbol]()
    for term in problem.equations:
        for jet, axes in space.unknowns(term.formula).items():
            is_highest = len(set(axes)) == 1 and len(axes) == max(
                problem.orders[space.field_of[jet]][axes[0]], 1
            )
            if is_highest and (axes[0] == space.time or len(axes) % 2 == 0):
                slope = derivative(term.formula, jet)
                found |= {s for s in symbols(slope) if _is_factor(s, slope)}
    return found


def _is_factor(unknown: Symbol, expression: Expr) -> bool:
    """Whether the expression has it as a factor or a divisor, in one branch at least."""
    if expression.is_Mul:
        return any(_is_factor(unknown, part) for part in expression.args)
    if expression.is_Pow:
        return _is_factor(unknown, expression.base)
    if type(expression).__name__ == "where":
        return any(_is_factor(unknown, part) for part in expression.args[1:])
    return bool(expression == unknown)
