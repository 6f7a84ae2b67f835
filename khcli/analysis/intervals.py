"""Interval arithmetic: bounds on a formula that hold all over a box, however narrow its peaks.

Each operation takes the bounds of its arguments to bounds of its value. They are sharp if each
variable occurs once, and otherwise tighten as the box shrinks. Rounding is not directed outward.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from khcli.problems.symbolic.algebra import Numeric, head
from khcli.problems.tables import table_of

Interval = tuple[np.ndarray, np.ndarray]
"""The least and the greatest value, on each of B boxes."""


def enclose(
    expressions: Sequence[Expr], variables: Sequence[Symbol], lower: np.ndarray, upper: np.ndarray
) -> Interval:
    """[K, B] twice: bounds on K expressions in the variables, on boxes with the corners [B, d]."""
    known: dict[Expr, Interval] = dict(
        zip(variables, zip(lower.T, upper.T, strict=True), strict=True)
    )

    def visit(part: Expr) -> Interval:
        if part not in known:
            if part.is_Number:
                known[part] = (np.full(len(lower), float(part)),) * 2
            elif part.is_Symbol:  # such as a field
                known[part] = np.full(len(lower), -np.inf), np.full(len(lower), np.inf)
            else:
                low, high = _apply(part, [visit(argument) for argument in part.args])
                known[part] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN bounds nothing
        return known[part]

    with np.errstate(all="ignore"):
        lows, highs = zip(*map(visit, expressions), strict=True)
    return np.stack(lows), np.stack(highs)


def _apply(part: Expr, arguments: list[Interval]) -> Interval:
    if isinstance(part, Numeric):
        lower, upper = (np.stack(ends, 1) for ends in zip(*arguments, strict=True))
        if (table := table_of(part)) and not part.by:
            return table.bounds(lower, upper)
        low, high = (0.0, 1.0) if part.is_region else (-np.inf, np.inf)
        return np.full(len(lower), low), np.full(len(lower), high)
    if part.is_Pow and part.exp.is_Number:
        return _power(arguments[0], float(part.exp))
    return _RULES[head(part)](*arguments)


def _rising(f: Callable, first: float = -np.inf, last: float = np.inf) -> Callable[..., Interval]:
    """The rule for a function that rises on its domain, from `first` to `last`."""
    return lambda a: (f(a[0].clip(first, last)), f(a[1].clip(first, last)))


def _sum(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


def _product(a: Interval, b: Interval) -> Interval:
    corners = np.array([a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]])
    corners[np.isnan(corners)] = 0  # 0·∞, where ∞ only stands for a large number
    return corners.min(0), corners.max(0)


def _abs(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(a: Interval, p: float) -> Interval:
    if p < 0:
        low, high = _power(a, -p)
        pole = (low < 0) & (high > 0)
        return (
            np.where(pole | (high == 0) & (low < 0), -np.inf, 1 / high),
            np.where(pole | (low == 0), np.inf, 1 / low),
        )
    low, high = _abs(a) if p % 2 == 0 else a if p % 2 == 1 else (a[0].clip(0), a[1].clip(0))
    return low**p, high**p


def _passes(a: Interval, at: float, period: float) -> np.ndarray:
    """Whether the interval holds `at`, give or take whole periods."""
    return np.ceil((a[0] - at) / period) <= np.floor((a[1] - at) / period)


def _wave(f: Callable, crest: float) -> Callable[..., Interval]:
    return lambda a: (
        np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(f(a[0]), f(a[1]))),
        np.where(_passes(a, crest, 2 * np.pi), 1.0, np.maximum(f(a[0]), f(a[1]))),
    )


def _tan(a: Interval) -> Interval:
    pole = _passes(a, np.pi / 2, np.pi)
    return np.where(pole, -np.inf, np.tan(a[0])), np.where(pole, np.inf, np.tan(a[1]))


def _atan2(y: Interval, x: Interval) -> Interval:
    corners = np.array([np.arctan2(b, a) for b in y for a in x])
    cut = (x[0] < 0) & (y[0] < 0) & (y[1] >= 0)
    return np.where(cut, -np.pi, corners.min(0)), np.where(cut, np.pi, corners.max(0))


def _mod(a: Interval, b: Interval) -> Interval:
    first, last = map(np.floor, _product(a, _power(b, -1)))
    low, high = _sum(a, _product((-first, -first), b))
    wraps = first != last
    return np.where(wraps, np.minimum(b[0], 0), low), np.where(wraps, np.maximum(b[1], 0), high)


def _where(test: Interval, yes: Interval, no: Interval) -> Interval:
    never, always = (test[0] == 0) & (test[1] == 0), (test[0] > 0) | (test[1] < 0)
    return (
        np.minimum(np.where(never, np.inf, yes[0]), np.where(always, np.inf, no[0])),
        np.maximum(np.where(never, -np.inf, yes[1]), np.where(always, -np.inf, no[1])),
    )


def _truth(surely: np.ndarray, perhaps: np.ndarray) -> Interval:
    return surely.astype(float), perhaps.astype(float)


_RULES: dict[str, Any] = {
    "Add": lambda *terms: reduce(_sum, terms),
    "Mul": lambda *factors: reduce(_product, factors),
    "Pow": lambda a, b: _RULES["exp"](_product(b, _RULES["log"](a))),
    "exp": _rising(np.exp),
    "log": _rising(np.log, 0),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": _tan,
    "asin": _rising(np.arcsin, -1, 1),
    "acos": lambda a: _rising(np.arccos, -1, 1)(a[::-1]),
    "atan": _rising(np.arctan),
    "atan2": _atan2,
    "sinh": _rising(np.sinh),
    "cosh": lambda a: _rising(np.cosh)(_abs(a)),
    "tanh": _rising(np.tanh),
    "asinh": _rising(np.arcsinh),
    "acosh": _rising(np.arccosh, 1),
    "atanh": _rising(np.arctanh, -1, 1),
    "erf": _rising(np.vectorize(math.erf, otypes=[float])),
    "erfc": lambda a: _rising(np.vectorize(math.erfc, otypes=[float]))(a[::-1]),
    "abs": _abs,
    "sign": _rising(np.sign),
    "floor": _rising(np.floor),
    "mod": _mod,
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "less": lambda a, b: _truth(a[1] < b[0], a[0] < b[1]),
    "less_equal": lambda a, b: _truth(a[1] <= b[0], a[0] <= b[1]),
    "equal": lambda a, b: _truth((a[1] <= b[0]) & (b[1] <= a[0]), (a[0] <= b[1]) & (b[0] <= a[1])),
    "where": _where,
}
