"""Integrals, means, extremes and values at points: the parts of a formula that are not local.

In an expression each is a symbol, and `Functionals` says what the symbols stand for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from sympy import Expr, Symbol

from khcli.errors import InputError
from khcli.problems.symbolic.algebra import ZERO, add, multiply, negative, substitute, symbols
from khcli.problems.symbolic.calculus import Space, derivative
from khcli.problems.symbolic.imaginary import combine, split

SUMS, EXTREMES = ("integral", "mean"), ("maximum", "minimum")
USAGE = {
    name: f"{name}(f), {name}(f, NAME) for a region or part of the boundary, or {name}(f, x, a, b)"
    for name in (*SUMS, *EXTREMES)
} | {"at": "at(f, x=0.1, y=0)"}


@dataclass(frozen=True)
class Functional:
    """`kind` of `body`: over space or the `place` of that name; or, if there is a `variable`, over
    that alone, between its `ends`; or, for `at`, with the `point`'s variables set to its values.

    The variable may be a new name, which only the body knows. An end may be infinite.
    """

    kind: str
    body: Expr
    place: str | None = None
    variable: Symbol | None = None
    ends: tuple[Expr, ...] = ()
    point: tuple[tuple[Symbol, Expr], ...] = ()

    @property
    def arguments(self) -> tuple[Expr, ...]:
        """The formulas in it that are evaluated outside it."""
        return (*self.ends, *(value for _, value in self.point))


class Functionals:
    """Those of one problem. `dummies` are the variables of integration that are no coordinates."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.meaning: dict[Symbol, Functional] = {}
        self.dummies: dict[Symbol, None] = {}
        self._symbols: dict[Functional, Symbol] = {}

    def dummy(self, name: str) -> Symbol:
        self.dummies[symbol := Symbol(f"<{name}>", real=True)] = None
        return symbol

    def add(self, functional: Functional) -> Expr:
        """What stands for it in an expression. A complex one is two real ones."""
        real, imaginary = split(functional.body)
        if any(split(each)[1] is not ZERO for each in functional.arguments):
            raise InputError(f"the points in {functional.kind}(...) must be real")
        if imaginary is not ZERO:
            if functional.kind in EXTREMES:
                raise InputError(f"a complex value has no {functional.kind}; take abs(...) of it")
            return combine(*(self.add(replace(functional, body=f)) for f in (real, imaginary)))
        if real is ZERO:
            return ZERO
        functional = replace(functional, body=real)
        if functional not in self._symbols:
            symbol = Symbol(f"<{functional.kind} {len(self._symbols) + 1}>", real=True)
            self._symbols[functional], self.meaning[symbol] = symbol, functional
        return self._symbols[functional]

    def outermost(self, expression: Expr) -> dict[Symbol, Functional]:
        used = symbols(expression)
        return {symbol: each for symbol, each in self.meaning.items() if symbol in used}

    def within(self, expression: Expr) -> Iterator[Functional]:
        """All that it holds, at any depth, the inner ones first."""
        for functional in self.outermost(expression).values():
            for part in (functional.body, *functional.arguments):
                yield from self.within(part)
            yield functional

    def depends_on(self, expression: Expr, parameters: tuple[Symbol, ...] = ()) -> set[Symbol]:
        """The coordinates, normals, dummies and `parameters` that its value varies with."""
        space = self.space
        everywhere = {*space.coordinates, *parameters}
        found = {*everywhere, *space.normals, *self.dummies} & symbols(expression)
        found |= everywhere if space.unknowns(expression) else set()
        for functional in self.outermost(expression).values():
            found |= self.depends_on(functional.body, parameters) - self.bound_by(functional)
            found.update(*(self.depends_on(each, parameters) for each in functional.arguments))
        return found

    def bound_by(self, functional: Functional) -> set[Symbol]:
        space = self.space
        if functional.point or functional.variable is not None:
            return {symbol for symbol, _ in functional.point} or {functional.variable}
        bound = {space.coordinates[axis] for axis in space.spatial}
        if (time := space.time) is not None and self.end_of_time(functional.place) is not None:
            return bound | {space.coordinates[time]}
        return bound | set(space.normals if functional.place else ())

    def end_of_time(self, place: str | None) -> int | None:
        """0 for t_min and 1 for t_max."""
        time = self.space.time
        names = [] if time is None else [f"{self.space.names[time]}_{e}" for e in ("min", "max")]
        return names.index(place) if place in names else None

    def apply(self, operator: Expr, solutions: Sequence[Expr | None]) -> Expr:
        """As `Space.apply`, also within the functionals."""
        own = self.outermost(operator).items()
        inner = {s: self.add(replace(f, body=self.apply(f.body, solutions))) for s, f in own}
        return self.space.apply(substitute(operator, inner), solutions)

    def fields_in(self, expression: Expr) -> set[int]:
        """Also within the functionals."""
        parts = expression, *(each.body for each in self.within(expression))
        return set().union(*map(self.space.fields_in, parts))

    def differentiate(self, expression: Expr, axis: int) -> Expr:
        """What the functionals in it add to its derivative along a coordinate."""
        x, found = self.space.coordinates[axis], []
        for symbol, functional in self.outermost(expression).items():
            if x in self.depends_on(symbol):
                found.append(
                    multiply(derivative(expression, symbol), self._slope(functional, axis))
                )
        return add(*found)

    def _slope(self, functional: Functional, axis: int) -> Expr:
        """By Leibniz's rule."""
        space, x = self.space, self.space.coordinates[axis]

        def total(f: Expr) -> Expr:
            return add(space.differentiate(f, axis), self.differentiate(f, axis))

        moving = [each for each in functional.arguments if x in self.depends_on(each)]
        is_plain = functional.kind == "integral" and functional.variable not in self.dummies
        if functional.kind in EXTREMES or (moving and not (is_plain and set(moving) == {x})):
            raise InputError(f"this {functional.kind}(...) cannot be differentiated by {x}")
        body, parts = functional.body, []
        if x not in self.bound_by(functional):
            parts.append(self.add(replace(functional, body=total(body))))
        if moving and functional.variable != x:
            body = self.add(Functional("at", body, point=((functional.variable, x),)))
        for end, share in zip(functional.ends, (negative(body), body), strict=False):
            parts += [share] * (end == x)
        return add(*parts)
