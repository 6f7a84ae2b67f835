"""Any formula, on a grid that is a product of one for each variable, as a tensor train.

Sums and products are those of their parts' trains, so they are exact and can miss nothing. What
cannot be taken apart is sampled: on the whole grid if it has few variables, and else by a cross.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from sympy import Expr, Symbol

from khcli.engine.meter import Meter
from khcli.methods.tensor_train.core import algebra
from khcli.methods.tensor_train.core.algebra import ROUNDING, Array, Train
from khcli.methods.tensor_train.core.cross import CHECKED, cross, drawn
from khcli.methods.tensor_train.sampling import Sampler
from khcli.problems.symbolic.algebra import CACHE, ZERO, add, factors, multiply, symbols
from khcli.problems.symbolic.imaginary import split
from khcli.problems.symbolic.separable import expanded, is_whole_power, terms_of

WHOLE_GRID = 300_000  # points, up to which a formula in over two variables is sampled on all
MOST_PRODUCT_RANK = 300  # beyond it, sampling a product is cheaper than multiplying its factors
AT_ONCE = 4  # trains that are added before their sum is rounded
ON_WALLS = 3.0  # times the tolerance, that a cross on the closed box may miss there
EXACT = 1e-3  # of the tolerance: that of all but a cross, where more digits cost little


class Factor(NamedTuple):
    """A train in the variables that a formula depends on: `places` has theirs in the grid."""

    places: tuple[int, ...]
    cores: Train

    def spread(self, places: Sequence[int]) -> Train:
        """As a train in more variables."""
        own, cores, rank = dict(zip(self.places, self.cores, strict=True)), [], 1
        for place in places:
            cores.append(own[place] if place in own else np.eye(rank)[:, None])
            rank = cores[-1].shape[2]
        return cores


class NotOnWalls(Exception):
    """A cross on the closed box does not give the formula on its walls."""


class _NoStructure(Exception):
    """The parts of a formula are of no use, though the whole may be."""


@lru_cache(CACHE)
def is_plain(formula: Expr) -> bool:
    """Whether it is made of sums and products of functions of one or two variables."""
    if len(symbols(formula)) <= 2:
        return True
    is_arithmetic = formula.is_Add or formula.is_Mul or is_whole_power(formula)
    return is_arithmetic and all(map(is_plain, formula.args))


class Compressor:
    """grid:   the nodes of each variable and their weights, in the order of the train
    known:  gives the train, on that grid, of any other symbol
    peaks:  [P, d], points that a cross must not miss
    closed: whether the last two nodes of each variable are its ends, where a cross must hold too
    error:  the largest relative error of a cross so far
    """

    def __init__(
        self,
        grid: Mapping[Symbol, tuple[Array, Array]],
        known: Callable[[Symbol], Train],
        peaks: Array,
        closed: bool,
        tolerance: float,
        meter: Meter,
    ) -> None:
        self.variables, self.closed = list(grid), closed
        self.nodes = [nodes for nodes, _ in grid.values()]
        self.weights = [weights / weights.sum() for _, weights in grid.values()]
        self.known, self.peaks, self.tolerance, self.meter = known, peaks, tolerance, meter
        self.error = 0.0
        self._place = {symbol: k for k, symbol in enumerate(grid)}
        self._done: dict[Expr, Factor] = {}

    def compress(self, formula: Expr) -> Factor:
        """It may be complex. Raises FloatingPointError if it is not finite on the grid."""
        real, imaginary = split(formula)
        if imaginary is ZERO:
            return self._real(real)
        places, cores = self._real(imaginary)
        turned = Factor(places, algebra.scaled(cores, 1j))
        return turned if real is ZERO else self._sum([self._real(real), turned])

    def _real(self, formula: Expr) -> Factor:
        with np.errstate(all="ignore"):
            try:
                return self._factor(expanded(formula))
            except (_NoStructure, FloatingPointError):  # as for sin(r)/r, or a branch not taken
                return self._sampled(formula)

    def _places(self, formula: Expr) -> tuple[int, ...]:
        if not symbols(formula) <= self._place.keys():
            return tuple(range(len(self.nodes)))
        return tuple(sorted(self._place[symbol] for symbol in symbols(formula)))

    def _factor(self, formula: Expr) -> Factor:
        if formula not in self._done:
            self._done[formula] = self._from_parts(formula)
        return self._done[formula]

    def _from_parts(self, formula: Expr) -> Factor:
        constant, parts = factors(formula)
        if formula.is_Symbol and formula not in self._place:
            return Factor(self._places(formula), self.known(formula))
        if constant != 1 and parts:
            places, cores = self._factor(multiply(*parts))
            return Factor(places, algebra.scaled(cores, constant))
        if len(self._places(formula)) <= 1:
            return self._sampled(formula)
        if formula.is_Add:
            terms = terms_of(formula)
            together: dict[tuple[int, ...], list[Expr]] = {}  # one cross serves many terms
            for term in terms:
                if not is_plain(term):
                    together.setdefault(self._places(term), []).append(term)
            found = [self._factor(term) for term in terms if is_plain(term)]
            for each in together.values():
                found.append(self._sampled(add(*each)) if each[1:] else self._factor(each[0]))
            return self._sum(found)
        if formula.is_Mul:  # a factor may tame another, so one that is sampled takes in the rest
            covered = frozenset().union(*(symbols(part) for part in parts if not is_plain(part)))
            inside = [part for part in parts if symbols(part) <= covered]
            found = [self._factor(part) for part in parts if part not in inside]
            if inside:
                found.append(
                    self._sampled(multiply(*inside)) if inside[1:] else self._factor(*inside)
                )
            return self._product(found)
        if is_whole_power(formula) and is_plain(formula):
            return self._product([self._factor(formula.base)] * int(formula.exp))
        return self._sampled(formula)

    def _sum(self, terms: list[Factor]) -> Factor:
        """Neighbours first, so that most sums are short trains."""
        terms = sorted(terms, key=lambda term: term.places)
        while terms[1:]:
            groups = [terms[k : k + AT_ONCE] for k in range(0, len(terms), AT_ONCE)]
            terms = []
            for group in groups:
                places = tuple(sorted({place for term in group for place in term.places}))
                total = algebra.added(*(term.spread(places) for term in group))
                terms.append(self._rounded(places, total, ROUNDING))
        return terms[0]

    def _product(self, parts: list[Factor]) -> Factor:
        def times(a: Factor, b: Factor) -> Factor:
            places = tuple(sorted({*a.places, *b.places}))
            p, q = a.spread(places), b.spread(places)
            ranks = [(x.shape[2], y.shape[2]) for x, y in zip(p, q, strict=True)]
            if max(r * s for r, s in ranks) > MOST_PRODUCT_RANK:
                raise _NoStructure
            if max(map(min, ranks)) == 1:
                return Factor(places, algebra.multiplied(p, q))
            return self._rounded(places, algebra.multiplied(p, q), EXACT * self.tolerance)

        lines = [part for part in parts if len(part.places) == 1]  # these need no rounding
        others = [part for part in parts if len(part.places) > 1]
        if lines:
            cores: dict[int, Array] = {}
            for (place,), (core,) in sorted(lines, key=lambda part: part.places):
                cores[place] = cores.get(place, 1.0) * core
            others.append(Factor(tuple(cores), list(cores.values())))
        return reduce(times, others)

    def _rounded(self, places: tuple[int, ...], cores: Train, tolerance: float) -> Factor:
        algebra.count_factoring(2 * cores, self.meter)
        return Factor(places, algebra.rounded(cores, tolerance))

    def _sampled(self, formula: Expr) -> Factor:
        places = self._places(formula)
        if not places:
            return Factor((0,), [np.full((1, 1, 1), float(formula))])
        grid = {self.variables[place]: self.nodes[place] for place in places}
        known = {u: self.known(u) for u in sorted(symbols(formula) - self._place.keys(), key=str)}
        sampler, sizes = Sampler(formula, grid, known, self.meter), list(map(len, grid.values()))
        if known or (len(sizes) > 2 and math.prod(sizes) > WHOLE_GRID):
            return self._crossed(places, sampler)
        whole = sampler.whole()
        self.meter.spend(algebra.FACTORING * whole.size * min(sizes) * (len(sizes) - 1))
        return Factor(places, algebra.from_array(whole, max(EXACT * self.tolerance, ROUNDING)))

    def _crossed(self, places: tuple[int, ...], sampler: Sampler) -> Factor:
        weights, d = [self.weights[place] for place in places], len(places)
        nearest = [np.abs(self.nodes[k] - self.peaks[:, k, None]).argmin(1) for k in places]
        peaks, tolerance = np.column_stack(nearest), self.tolerance
        cores, error = cross(sampler.fibres, sampler.entries, weights, peaks, tolerance, self.meter)
        if self.closed:  # the inside may be singular, or so large that the walls have had no say
            random, rows = np.random.default_rng(1), np.arange(CHECKED)
            index = drawn(weights, CHECKED, random)
            sizes = np.take([len(each) for each in weights], rows % d)
            index[rows, rows % d] = sizes - random.integers(1, 3, CHECKED)
            values = sampler.entries(index)
            miss = np.linalg.norm(algebra.rows_at(cores, index)[:, 0] - values)
            if error > tolerance or miss > ON_WALLS * tolerance * np.linalg.norm(values):
                raise NotOnWalls
        self.error = max(self.error, error)
        roots = [np.sqrt(each)[:, None] for each in weights]
        cores = self._rounded(places, list(map(np.multiply, cores, roots)), tolerance / 10).cores
        return Factor(places, list(map(np.divide, cores, roots)))
