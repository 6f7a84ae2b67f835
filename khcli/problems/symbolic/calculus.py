"""Symbolic derivatives, and the symbols for a problem's coordinates and for u's derivatives."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

from sympy import Expr, Symbol

from khcli import limits
from khcli.errors import InputError
from khcli.problems.symbolic.algebra import (
    CACHE,
    ONE,
    ZERO,
    add,
    call,
    divide,
    factors,
    head,
    multiply,
    negative,
    number,
    power,
    subexpressions,
    substitute,
    subtract,
    symbols,
)

_STEPS = ("floor", "sign", "less", "less_equal", "equal")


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
    slopes = [derivative(part, symbol) if symbol in symbols(part) else ZERO for part in arguments]
    if name == "Add":
        return add(*(slope for slope in slopes if slope is not ZERO))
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


@lru_cache(CACHE)
def _effort(expression: Expr, symbol: Symbol) -> int:
    """The operations that `derivative` takes at most. The product rule is quadratic."""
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


def jumps(expression: Expr) -> set[Symbol]:
    """The symbols along which an expression may jump, which its derivatives do not show."""
    found: set[Symbol] = set()
    for part in subexpressions(expression):
        if head(part) in (*_STEPS, "mod", "where"):
            found |= symbols(part.args[0] if head(part) == "where" else part)
    return found


class Space:
    """The symbols of one problem.

    coordinates: one real symbol per variable, by its name
    normals:     n[x], ...: the components of the outward normal
    measured:    the value at a data point
    jet(*axes):  u, u_x, u_xy, ... (u_x1,x2 where names are longer); `axes` is its inverse
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self.time = self.names.index("t") if "t" in self.names else None
        self.spatial = [axis for axis in range(len(names)) if axis != self.time]
        self.coordinates = tuple(Symbol(name, real=True) for name in names)
        self.normals = tuple(Symbol(f"n[{name}]", real=True) for name in names)
        self.measured = Symbol("<measured>", real=True)
        self.axes: dict[Symbol, tuple[int, ...]] = {}
        self._differentiated: set[tuple[Expr, int]] = set()
        self._effort = 0
        self._separator = "" if all(len(name) == 1 for name in names) else ","

    def jet(self, *axes: int) -> Symbol:
        if len(axes) > 2:
            raise InputError("has a third derivative of u; equations go up to second order")
        suffix = self._separator.join(self.names[axis] for axis in sorted(axes))
        symbol = Symbol(f"u_{suffix}" if axes else "u", real=True)
        self.axes[symbol] = tuple(sorted(axes))
        return symbol

    def unknowns(self, expression: Expr) -> dict[Symbol, tuple[int, ...]]:
        """The derivatives of u in an expression, with their axes, in the order of the axes."""
        found = [(symbol, self.axes[symbol]) for symbol in symbols(expression) & self.axes.keys()]
        return dict(sorted(found, key=lambda item: item[1]))

    def differentiate(self, expression: Expr, axis: int) -> Expr:
        """The total derivative along a coordinate, on which u depends too."""
        effort = _effort(expression, self.coordinates[axis])
        if (expression, axis) not in self._differentiated:
            self._differentiated.add((expression, axis))
            self._effort += effort
        if effort > limits.DERIVATIVE or self._effort > limits.DERIVATIVES:
            raise InputError("its derivatives take more operations than the limit allows")
        through_u = [
            multiply(slope, self.jet(*axes, axis))
            for symbol, axes in self.unknowns(expression).items()
            if (slope := derivative(expression, symbol)) is not ZERO
        ]
        return add(derivative(expression, self.coordinates[axis]), *through_u)

    def along(self, function: Expr, axes: Sequence[int]) -> Expr:
        for axis in axes:
            function = self.differentiate(function, axis)
        return function

    def apply(self, operator: Expr, solution: Expr) -> Expr:
        """An expression in u, with a formula put for u."""
        unknowns = self.unknowns(operator).items()
        return substitute(operator, {u: self.along(solution, axes) for u, axes in unknowns})
