"""What a problem holds: a domain and named residual terms. problem.py reads one from a file."""

import math
from dataclasses import dataclass

import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.jets import Points
from khcli.problems.domains.boundary import Boundary, face_names
from khcli.problems.domains.domain import Domain
from khcli.problems.domains.sampling import Source
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.symbolic.calculus import Axis, Space
from khcli.problems.symbolic.formulas import Scope
from khcli.problems.symbolic.program import Field
from khcli.problems.terms import Term


@dataclass(frozen=True)
class Constant:
    name: str
    start: float
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Coefficient:
    """An unknown field that has no equation. It depends on the variables `axes`."""

    name: str
    start: float
    axes: tuple[int, ...]


class Statement:
    name: str
    axes: tuple[Axis, ...]  # the columns of a point, each with its role
    variables: tuple[str, ...]  # their names
    time: int | None  # the axis that is time
    ends_of_time: tuple[str, ...]  # the names of its two faces
    space: Space  # the symbols of the coordinates, and of the fields' derivatives
    scope: Scope  # the names that a formula may use
    domain: Domain
    boundary: Boundary
    periodic: list[int]

    unknowns: tuple[str, ...]  # as the user named them
    fields: tuple[str, ...]  # the real ones, two for each unknown if `complex`
    complex: bool
    orders: list[list[int]]  # [field][axis]: the highest order of derivative in the equations
    floating: list[int]  # the fields that are fixed only up to a constant

    terms: list[Term]  # the equations first, then conditions, periodicity, interfaces and data
    conditions: dict[str, list[Term]]  # on each part of the boundary; both faces if periodic
    stated_parts: tuple[str, ...]  # the keys under `conditions`
    interfaces: dict[str, list[Term]]  # on each region's edge
    sides: dict[str, tuple[Expr, Expr | None]]  # of each term in the file; right is None for auto
    tables: dict[str, Points]  # the rows of each coefficient that is read from a point file
    data: Points | None
    deviations: Tensor | None  # the standard deviation of each value in `data`, if it is given
    held_out: Points | None  # a tenth of `data`, which the data term never sees
    reference: Points | None
    solutions: list[Expr | None]  # `exact` for each field, or None where it has no formula
    quantities: dict[str, Expr]  # that are wanted from the solution; see quantities.py
    guess: dict[str, Expr]  # where the search starts, for some of the real fields
    limits: dict[str, list[Expr]]  # what tends to zero toward an infinite face; they are no terms
    integrals: list[Symbol]  # in the `stated` terms; see integrals.py
    times_read: set[int]  # −1 if those take the fields from earlier times, and 1 if from later ones

    # What may be left open (see open_constants.py). `stated` has the terms with a symbol for each
    # such name; in `terms`, a constant has its first guess and the eigenvalue is 1.
    stated: list[Term]
    inferred: list[Constant]  # to find from `data`
    coefficients: list[Coefficient]  # likewise
    eigenvalue: str | None  # its name
    modes: int  # that are wanted
    parameters: tuple[str, ...]  # the last `variables`; a problem's `member` is without them

    warnings: list[str]  # what was odd in the file, but no mistake
    readings: list[tuple[str, str]]  # (key, text): how a point file was read, and what was chosen

    @property
    def is_inverse(self) -> bool:
        return bool(self.inferred or self.coefficients)

    def set_solutions(self, solutions: list[Expr | None]) -> None:
        self.solutions = solutions
        self._solved = [f for f, formula in enumerate(solutions) if formula is not None]
        self.has_exact = bool(self._solved)
        self._exact = Field([solutions[f] for f in self._solved], self.space)

    def exact(self, x: Tensor) -> Tensor:
        """[N, d] -> [N] for one real field and else [N, F], in float64. Only if `has_exact`.

        A field with no formula is NaN.
        """
        values = self._exact(Points(x.double()))
        if len(self.fields) == 1:
            return values[0]
        result = values.new_full((len(x), len(self.fields)), torch.nan)
        result[:, self._solved] = values.T
        return result

    @property
    def equations(self) -> list[Term]:
        """The terms that hold inside the domain. A fit to measured data alone has none."""
        return [term for term in self.terms if term.kind == "equation"]

    def faces(self, axis: int) -> tuple[str, ...]:
        return tuple(face_names([self.variables[axis]]))

    def is_auto(self, term: Term) -> bool:
        return term.name in self.sides and self.sides[term.name][1] is None

    def sample(self, n: int, source: Source) -> Points:
        """n points where the solution is wanted: in the domain, or else where it was measured."""
        if self.equations:
            return self.domain.sample(n, source)
        return next(term for term in self.terms if term.kind == "data").sample(n, source)

    def find_floating(self) -> list[int]:
        """The fields of which only derivatives and jumps occur."""
        used = frozenset().union(*(symbols(term.formula) for term in self.terms if not term.paired))
        return [f for f in range(len(self.fields)) if self.space.jet(field=f) not in used]
