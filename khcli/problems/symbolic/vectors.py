"""Vectors and matrices in formulas, as tuples of expressions. No term holds one in the end."""

from collections.abc import Callable
from typing import Any, TypeAlias

from sympy import Expr

from khcli.errors import InputError
from khcli.problems.symbolic.algebra import add, multiply
from khcli.problems.symbolic.syntax import Node

Value: TypeAlias = Expr | tuple[Any, ...]


def shape(value: Value) -> tuple[int, ...]:
    return (len(value), *shape(value[0])) if isinstance(value, tuple) else ()


def size(value: Value) -> int:
    return len(value) * size(value[0]) if isinstance(value, tuple) else 1


def checked(value: Value) -> Value:
    """A list from a problem file, if it is a vector or a matrix."""
    if isinstance(value, tuple) and (len(set(map(shape, value))) > 1 or len(shape(value)) > 2):
        raise InputError("a list holds numbers or formulas, or else rows of them of one length")
    return value


def scalar(value: Value) -> Expr:
    if isinstance(value, tuple):
        raise InputError(
            f"has {_kind(value)} where one value is needed; reduce it with dot or div, or name it "
            "under `define` and take a component, as in b[1]"
        )
    return value


def each(function: Callable[..., Expr], *values: Value) -> Value:
    """The function, entry by entry, of values of one shape."""
    for value in values:
        if shape(value) != shape(values[0]):
            raise InputError(f"{_kind(values[0])} and {_kind(value)} do not go together")
    if not isinstance(values[0], tuple):
        return function(*values)
    return tuple(each(function, *entries) for entries in zip(*values, strict=True))


def operate(node: Node, values: list[Value], plain: Callable[[Node, list[Expr]], Expr]) -> Value:
    """`plain`, extended to sums of vectors and to their multiples."""
    places = [k for k, value in enumerate(values) if isinstance(value, tuple)]
    if places and node.kind in ("sum", "negative"):
        return each(lambda *entries: plain(node, list(entries)), *values)
    if places and node.kind == "product":
        k = places[0]
        if places[1:]:
            raise InputError("'*' and '/' take one vector at most; the scalar product is dot(a, b)")
        if k and node.signs[k - 1] == "/":
            raise InputError("divides by a vector")
        return each(lambda entry: plain(node, [*values[:k], entry, *values[k + 1 :]]), values[k])
    return plain(node, [scalar(value) for value in values])


def dot(a: Value, b: Value) -> Value:
    """The sum over the last index of a and the first of b. Neither is conjugated."""
    if not (isinstance(a, tuple) and isinstance(b, tuple)) or shape(a)[-1] != len(b):
        raise InputError(f"dot takes two vectors of one length, not {_kind(a)} and {_kind(b)}")
    if isinstance(a[0], tuple):
        return tuple(dot(row, b) for row in a)
    if isinstance(b[0], tuple):
        return tuple(dot(a, column) for column in zip(*b, strict=True))
    return add(*map(multiply, a, b))


def _kind(value: Value) -> str:
    lengths = " by ".join(map(str, shape(value)))
    return ("a single value", f"a vector of {lengths}", f"a matrix of {lengths}")[len(shape(value))]
