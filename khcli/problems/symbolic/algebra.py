"""Building sympy expressions without sympy's own simplification.

That would rewrite exp(100*(x - 10.0)) as 5e-435*exp(100*x), turn roots complex, and be slow
in many dimensions. These constructors only fold constants (in float64), drop zeros and ones,
and collect like terms and like factors. A product's constant is always its first argument.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import sympy
from sympy import Add, Expr, Mul, Pow, Symbol

from khcli import limits
from khcli.errors import InputError

ZERO, ONE = sympy.S.Zero, sympy.S.One
CACHE = 2**17

SMOOTH = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "log", "erf", "erfc"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
"""Functions that are sympy's own. The others are undefined functions of the same name."""

_FOLD: dict[str, Callable[..., float]] = {name: getattr(math, name) for name in SMOOTH} | {
    "abs": abs,
    "min": min,
    "max": max,
    "mod": operator.mod,
    "floor": math.floor,
    "sign": lambda a: (a > 0) - (a < 0),
    "less": operator.lt,  # a comparison is 1 or 0
    "less_equal": operator.le,
    "equal": operator.eq,
}
_HEADS = {
    name: getattr(sympy, name) if name in SMOOTH else sympy.Function(name, real=True)
    for name in (*_FOLD, "where")
}


class Numeric(sympy.Function):
    """A function of coordinates that has no formula: a region's test, or an interpolated table.

    Each such function is a subclass, made by `numeric`.
    """

    label: str
    values: Callable[..., Any]  # (points [N, arguments], positions to differentiate by) -> [N]
    is_region: bool  # if so, its derivatives are zero
    by: tuple[int, ...]  # the positions of the arguments that it was differentiated by


@lru_cache(CACHE)
def numeric(
    label: str,
    values: Callable[..., Any],
    arguments: tuple[Expr, ...],
    is_region: bool = False,
    by: tuple[int, ...] = (),
) -> Expr:
    members = {"label": label, "values": staticmethod(values), "is_region": is_region, "by": by}
    return _node(type(f"<{label} {by}>", (Numeric,), members), *arguments)


class Facts(NamedTuple):
    symbols: frozenset[Symbol]
    size: int  # of the tree, in which a shared subexpression counts each time
    depth: int


@lru_cache(CACHE)
def facts(expression: Expr) -> Facts:
    if not expression.args:
        return Facts(frozenset([expression] if expression.is_Symbol else []), 1, 0)
    symbols, sizes, depths = zip(*map(facts, expression.args), strict=True)
    largest = max(symbols, key=len)  # shared where it can be: it may hold thousands
    whole = all(each is largest or each <= largest for each in symbols)
    return Facts(largest if whole else largest.union(*symbols), 1 + sum(sizes), 1 + max(depths))


def symbols(expression: Expr) -> frozenset[Symbol]:
    return facts(expression).symbols


def head(expression: Expr) -> str:
    """The name of an expression's outermost function, or Add, Mul or Pow."""
    return type(expression).__name__


def may_blow_up(part: Expr) -> bool:
    if part.is_Pow:
        return not (part.exp.is_Number and part.exp > 0)
    return head(part) in ("log", "tan", "atanh")


@lru_cache(CACHE)
def _node(kind: Any, *arguments: Expr) -> Expr:
    """Cached, so that equal expressions are one object and compare at once."""
    expression = kind(*arguments, evaluate=False)
    if facts(expression).size > limits.EXPANDED_SIZE:
        raise InputError(f"expands to more than the limit of {limits.EXPANDED_SIZE:,} operations")
    return expression


@lru_cache(CACHE)
def number(value: float) -> Expr:
    if not math.isfinite(value):
        raise InputError("a constant is not finite: it is beyond the limit of 1e308")
    whole = value == int(value) and abs(value) < 2**53
    return sympy.Integer(int(value)) if whole else sympy.Float(float(value))


def factors(expression: Expr) -> tuple[float, tuple[Expr, ...]]:
    """The constant of a product, and its other factors."""
    parts = expression.args if expression.is_Mul else (expression,)
    return (float(parts[0]), parts[1:]) if parts[0].is_Number else (1.0, parts)


def scaled(constant: float, parts: tuple[Expr, ...]) -> Expr:
    """The inverse of `factors`."""
    if constant == 0 or not parts:
        return number(constant)
    parts = parts if constant == 1 else (number(constant), *parts)
    return parts[0] if len(parts) == 1 else _node(Mul, *parts)


def add(*terms: Expr) -> Expr:
    like: dict[frozenset[Expr], tuple[tuple[Expr, ...], list[float]]] = {}
    for term in terms:
        for part in term.args if term.is_Add else (term,):
            constant, rest = factors(part)
            like.setdefault(frozenset(rest), (rest, []))[1].append(constant)
    kept = []
    for rest, constants in like.values():
        total = sum(constants)
        # Terms that cancel but for rounding must vanish: a source of 1e-13 is not "no source".
        noise = 4 * sys.float_info.epsilon * max(map(abs, constants)) if rest else 0
        if abs(total) > noise:
            kept.append(scaled(total, rest))
    return ZERO if not kept else kept[0] if len(kept) == 1 else _node(Add, *kept)


def multiply(*terms: Expr) -> Expr:
    total = 1.0
    exponents: dict[Expr, float] = {}
    for term in terms:
        constant, rest = factors(term)
        total *= constant
        for part in rest:
            plain = not (part.is_Pow and part.exp.is_Number)
            base, exponent = (part, 1.0) if plain else (part.base, float(part.exp))
            exponents[base] = exponents.get(base, 0.0) + exponent
    parts: list[Expr] = []
    for base, exponent in exponents.items():
        if exponent == 1 and base.is_Mul:  # sqrt(2*x) * sqrt(2*x)
            constant, rest = factors(base)
            total *= constant
            parts += rest
        elif exponent:
            parts.append(base if exponent == 1 else _node(Pow, base, number(exponent)))
    return scaled(total, tuple(parts))


def negative(term: Expr) -> Expr:
    return multiply(number(-1), term)


def subtract(left: Expr, right: Expr) -> Expr:
    return add(left, negative(right))


def divide(top: Expr, bottom: Expr) -> Expr:
    """Constants are truly divided: 49 * (1/49) is not 1."""
    (above, kept), (below, rest) = factors(top), factors(bottom)
    if below == 0:
        raise InputError("a division by zero is not finite")
    return multiply(scaled(above / below, kept), *(power(part, number(-1)) for part in rest))


def power(base: Expr, exponent: Expr) -> Expr:
    if not exponent.is_Number:
        return _node(Pow, base, exponent)
    value = float(exponent)
    if base.is_Number:
        try:
            return number(math.pow(float(base), value))
        except (ValueError, OverflowError):
            shown = f"({float(base):g})" if float(base) < 0 else f"{float(base):g}"
            raise InputError(f"the power {shown}^{value:.10g} is not a finite number") from None
    if base.is_Pow and base.exp.is_Number and exponent.is_Integer:
        return power(base.base, number(float(base.exp) * value))
    return ONE if value == 0 else base if value == 1 else _node(Pow, base, exponent)


def call(name: str, *arguments: Expr) -> Expr:
    if name == "where":
        test, yes, no = arguments
        if test.is_Number or yes == no:
            return no if test == ZERO else yes
    elif all(argument.is_Number for argument in arguments):
        values = [float(argument) for argument in arguments]
        try:
            return number(float(_FOLD[name](*values)))
        except (ValueError, ArithmeticError):
            shown = ", ".join(f"{value:g}" for value in values)
            raise InputError(f"{name}({shown}) is not a finite number") from None
    return _node(_HEADS[name], *arguments)


def rebuild(expression: Expr, arguments: Iterable[Expr]) -> Expr:
    """The same operation on other arguments."""
    if isinstance(expression, Numeric):
        return _node(expression.func, *arguments)
    name = head(expression)
    builders: dict[str, Callable[..., Expr]] = {"Add": add, "Mul": multiply, "Pow": power}
    return builders[name](*arguments) if name in builders else call(name, *arguments)


def substitute(expression: Expr, values: Mapping[Symbol, Expr]) -> Expr:
    done = dict(values)
    replaced = frozenset(values)

    def visit(part: Expr) -> Expr:
        if replaced.isdisjoint(symbols(part)):
            return part
        if part not in done:
            done[part] = rebuild(part, [visit(argument) for argument in part.args])
        return done[part]

    return visit(expression)


def subexpressions(*expressions: Expr) -> list[Expr]:
    """Every distinct subexpression, each after its arguments."""
    seen: dict[Expr, None] = {}

    def visit(part: Expr) -> None:
        if part not in seen:
            for argument in part.args:
                visit(argument)
            seen[part] = None

    for expression in expressions:
        visit(expression)
    return list(seen)
