"""Symbolic derivatives, and the symbols for a problem's coordinates and fields.

Why not sympy's own `diff`: every command derives its sources anew, and that is too slow. For the
Laplacian of poisson10d_chain at d=50 it takes 2.1 s against 0.07 s here, and for that of
poisson10d_tensor over 15 s against 0.8 s (CPU time; benchmarks/symbolic.py). It also simplifies
as it goes, which costs precision (see `algebra`). The tests compare the two.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from sympy import Expr, Symbol

from khcli import limits
from khcli.errors import InputError
from khcli.problems.symbolic.algebra import (
    CACHE,
    ONE,
    ZERO,
    Numeric,
    add,
    call,
    divide,
    factors,
    head,
    multiply,
    negative,
    number,
    numeric,
    power,
    subexpressions,
    substitute,
    subtract,
    symbols,
)

_STEPS = ("floor", "sign", "less", "less_equal", "equal")
LONG_SUM = 64  # terms, from which a sum is indexed by its symbols


def _square(a: Expr) -> Expr:
    return power(a, number(2))


_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "sin": lambda a: call("cos", a),
    "cos": lambda a: negative(call("sin", a)),
    "tan": lambda a: add(ONE, _square(call("tan", a))),
    "asin": lambda a: power(subtract(ONE, _square(a)), number(-0.5)),
    "acos": lambda a: negative(_SLOPES["asin"](a)),
    "atan": lambda a: divide(ONE, add(ONE, _square(a))),
    "sinh": lambda a: call("cosh", a),
    "cosh": lambda a: call("sinh", a),
    "tanh": lambda a: subtract(ONE, _square(call("tanh", a))),
    "asinh": lambda a: power(add(_square(a), ONE), number(-0.5)),
    "acosh": lambda a: power(subtract(_square(a), ONE), number(-0.5)),
    "atanh": lambda a: divide(ONE, subtract(ONE, _square(a))),
    "exp": lambda a: call("exp", a),
    "log": lambda a: divide(ONE, a),
    "erf": lambda a: multiply(number(2 / math.sqrt(math.pi)), call("exp", negative(_square(a)))),
    "erfc": lambda a: negative(_SLOPES["erf"](a)),
    "abs": lambda a: call("sign", a),
}


@lru_cache(CACHE)
def derivative(expression: Expr, symbol: Symbol) -> Expr:
    """The partial derivative, wherever it exists: a jump contributes no delta function."""
    name, arguments = head(expression), expression.args
    if symbol not in symbols(expression) or name in _STEPS:
        return ZERO
    if expression.is_Symbol:
        return ONE
    if isinstance(expression, Numeric):
        if expression.is_region:
            return ZERO
        by = tuple(sorted((*expression.by, arguments.index(symbol))))
        return numeric(expression.label, expression.values, arguments, by=by)
    if name == "Add":
        slopes = [derivative(part, symbol) for part in _terms_with(expression, symbol)]
        return add(*(slope for slope in slopes if slope is not ZERO))
    slopes = [derivative(part, symbol) if symbol in symbols(part) else ZERO for part in arguments]
    if name == "Mul":
        return add(
            *(
                multiply(*arguments[:k], slope, *arguments[k + 1 :])
                for k, slope in enumerate(slopes)
                if slope is not ZERO
            )
        )
    if name in _SLOPES:
        return _chain(_SLOPES[name](arguments[0]), slopes[0])
    if name == "where":
        return call("where", arguments[0], *slopes[1:])
    (a, b), (da, db) = arguments, slopes
    if name == "Pow":
        along_base = _chain(multiply(b, power(a, subtract(b, ONE))), da)
        if db is ZERO:
            return along_base
        return add(along_base, multiply(expression, call("log", a), db))
    if name == "atan2":
        return divide(subtract(multiply(b, da), multiply(a, db)), add(_square(a), _square(b)))
    if name == "mod":
        return subtract(da, multiply(call("floor", divide(a, b)), db))
    return call("where", call("less", a, b), *((da, db) if name == "min" else (db, da)))


def _terms_with(total: Expr, symbol: Symbol) -> list[Expr]:
    if len(total.args) < LONG_SUM:
        return [part for part in total.args if symbol in symbols(part)]
    return _terms_by_symbol(total).get(symbol, [])


@lru_cache(64)
def _terms_by_symbol(total: Expr) -> dict[Symbol, list[Expr]]:
    """With this index, all d derivatives of a sum of d terms take time in proportion to d."""
    index: dict[Symbol, list[Expr]] = {}
    for part in total.args:
        for symbol in symbols(part):
            index.setdefault(symbol, []).append(part)
    return index


@lru_cache(CACHE)
def _effort(expression: Expr, symbol: Symbol) -> int:
    """The operations that `derivative` takes at most. The product rule is quadratic."""
    if expression.is_Add and len(expression.args) >= LONG_SUM:
        return sum(1 + _effort(part, symbol) for part in _terms_with(expression, symbol))
    inner = [_effort(part, symbol) for part in expression.args if symbol in symbols(part)]
    return sum(inner) + len(expression.args) * (len(inner) if expression.is_Mul else 1)


def _chain(outer: Expr, inner: Expr) -> Expr:
    """outer * inner, but zero wherever a branch of `inner` is: sqrt(max(x, 0)) is flat for x < 0,
    although the slope of sqrt is infinite there."""
    constant, parts = factors(inner)
    for k, part in enumerate(parts):
        if head(part) == "where" and ZERO in part.args[1:]:
            rest = multiply(number(constant), outer, *parts[:k], *parts[k + 1 :])
            return call("where", part.args[0], *(_chain(rest, side) for side in part.args[1:]))
    return multiply(outer, inner)


def is_region(expression: Expr) -> bool:
    return isinstance(expression, Numeric) and expression.is_region


def has_region(expression: Expr) -> bool:
    return any(map(is_region, subexpressions(expression)))


@lru_cache(CACHE)
def _outside_regions(expression: Expr) -> frozenset[Symbol]:
    """Its symbols, without those that only say which region a point is in."""
    if is_region(expression):
        return frozenset()
    if not expression.args:
        return symbols(expression)
    return frozenset().union(*map(_outside_regions, expression.args))


def jumps(expression: Expr) -> set[Symbol]:
    """The symbols along which an expression may jump, other than at the edge of a region."""
    found: set[Symbol] = set()
    for part in subexpressions(expression):
        if head(part) in (*_STEPS, "mod", "where"):
            found |= _outside_regions(part.args[0] if head(part) == "where" else part)
    return found


class Role(Enum):
    """Only space is part of `laplace`, `grad`, the solids and `rest`."""

    SPACE = "space"
    TIME = "time"
    PARAMETER = "parameter"


class Axis(NamedTuple):
    name: str
    role: Role = Role.SPACE


class Space:
    """The symbols of one problem.

    time:        the index of the axis that is time, or None; `spatial` has those that are space
    declared:    the unknowns as the user named them
    fields:      the real fields: the same, or NAME_re and NAME_im of each if they are complex
    coordinates: one real symbol per variable, by its name
    normals:     n[x], ...: the components of the outward normal
    measured:    `Points.values`: the value at a data point, or the sign of a side of an edge
    jet(*axes):  u, u_x, u_xy, ... (u_x1,x2 where names are longer); `field_of` gives its field
    """

    def __init__(
        self, axes: Sequence[Axis], unknowns: Sequence[str] = ("u",), is_complex: bool = False
    ) -> None:
        self.names = names = tuple(axis.name for axis in axes)
        self.time = next((k for k, axis in enumerate(axes) if axis.role is Role.TIME), None)
        self.spatial = [k for k, axis in enumerate(axes) if axis.role is Role.SPACE]
        self.declared, self.complex = tuple(unknowns), is_complex
        parts = ("_re", "_im") if is_complex else ("",)
        self.fields = tuple(name + part for name in unknowns for part in parts)
        self.coordinates = tuple(Symbol(name, real=True) for name in names)
        self.axis_named = {name: axis for axis, name in enumerate(names)}
        self.normals = tuple(Symbol(f"n[{name}]", real=True) for name in names)
        self.measured = Symbol("<measured>", real=True)
        self.axes: dict[Symbol, tuple[int, ...]] = {}
        self.field_of: dict[Symbol, int] = {}
        self._high: set[Symbol] = set()
        self._differentiated: set[tuple[Expr, int]] = set()
        self._effort = 0
        self._separator = "" if all(len(name) == 1 for name in names) else ","

    def jet(self, *axes: int, field: int = 0) -> Symbol:
        name = self.fields[field]
        if len(axes) > limits.ORDER:
            raise InputError(f"has a fifth derivative of {name}; equations go up to fourth order")
        suffix = self._separator.join(self.names[axis] for axis in sorted(axes))
        symbol = Symbol(f"{name}_{suffix}" if axes else name, real=True)
        self.axes[symbol], self.field_of[symbol] = tuple(sorted(axes)), field
        if len(axes) > 2:
            self._high.add(symbol)
            if len(self._high) > limits.HIGH_DERIVATIVES:
                raise InputError(
                    f"has more than the limit of {limits.HIGH_DERIVATIVES:,} different "
                    "derivatives of third or fourth order"
                )
        return symbol

    def unknowns(self, expression: Expr) -> dict[Symbol, tuple[int, ...]]:
        """The fields and their derivatives in an expression, with their axes, field by field."""
        found = [(symbol, self.axes[symbol]) for symbol in self.axes.keys() & symbols(expression)]
        return dict(sorted(found, key=lambda item: (self.field_of[item[0]], item[1])))

    def fields_in(self, expression: Expr) -> set[int]:
        return {self.field_of[symbol] for symbol in self.unknowns(expression)}

    def orders(self, *expressions: Expr) -> list[list[int]]:
        """[field][axis]: the highest order of derivative in the expressions."""
        orders = [[0] * len(self.names) for _ in self.fields]
        for expression in expressions:
            for symbol, axes in self.unknowns(expression).items():
                row = orders[self.field_of[symbol]]
                for axis in axes:
                    row[axis] = max(row[axis], axes.count(axis))
        return orders

    def differentiate(self, expression: Expr, axis: int) -> Expr:
        """The total derivative along a coordinate, on which the fields depend too."""
        effort = _effort(expression, self.coordinates[axis])
        if (expression, axis) not in self._differentiated:
            self._differentiated.add((expression, axis))
            self._effort += effort
        if effort > limits.DERIVATIVE or self._effort > limits.DERIVATIVES:
            raise InputError("its derivatives take more operations than the limit allows")
        through_fields = [
            multiply(slope, self.jet(*axes, axis, field=self.field_of[symbol]))
            for symbol, axes in self.unknowns(expression).items()
            if (slope := derivative(expression, symbol)) is not ZERO
        ]
        return add(derivative(expression, self.coordinates[axis]), *through_fields)

    def along(self, function: Expr, axes: Sequence[int]) -> Expr:
        for axis in axes:
            function = self.differentiate(function, axis)
        return function

    def apply(self, operator: Expr, solutions: Sequence[Expr | None]) -> Expr:
        """An expression in the fields, with a formula put for each that occurs in it."""
        values = {
            symbol: self.along(solutions[self.field_of[symbol]], axes)
            for symbol, axes in self.unknowns(operator).items()
        }
        return substitute(operator, values)
