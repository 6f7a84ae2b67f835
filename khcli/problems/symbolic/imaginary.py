"""Complex formulas as pairs of real ones.

While a formula is read, i is a symbol that no derivative touches, and a complex unknown is
u_re + i*u_im. `split` then separates the parts. A function of a real argument stays real.
"""

from functools import lru_cache, reduce

from sympy import Expr, Symbol

from khcli.errors import InputError
from khcli.problems.symbolic.algebra import (
    CACHE,
    ONE,
    ZERO,
    add,
    call,
    divide,
    head,
    multiply,
    negative,
    number,
    power,
    subtract,
    symbols,
)

IMAGINARY = Symbol("<i>")

Parts = tuple[Expr, Expr]


def combine(real: Expr, imaginary: Expr) -> Expr:
    return add(real, multiply(IMAGINARY, imaginary))


def modulus(z: Expr) -> Expr:
    a, b = split(z)
    return call("abs", a) if b is ZERO else power(_norm((a, b)), number(0.5))


@lru_cache(CACHE)
def split(z: Expr) -> Parts:
    """The real and the imaginary part. Roots and logarithms take their principal values."""
    if IMAGINARY not in symbols(z):
        return z, ZERO
    if z == IMAGINARY:
        return ZERO, ONE
    name, parts = head(z), [split(argument) for argument in z.args]
    if name == "Add":
        return add(*(a for a, _ in parts)), add(*(b for _, b in parts))
    if name == "Mul":  # the real factors last, so that they are not multiplied out
        return reduce(_times, sorted(parts, key=lambda part: part[1] is ZERO))
    if name == "Pow":
        return _power(*parts)
    if name == "where" and parts[0][1] is ZERO:
        (test, _), yes, no = parts
        return call("where", test, yes[0], no[0]), call("where", test, yes[1], no[1])
    if all(b is ZERO for _, b in parts):
        return call(name, *(a for a, _ in parts)), ZERO
    return _function(name, parts[0])


def _function(name: str, z: Parts) -> Parts:
    a, b = z
    if name == "exp":
        return _polar(call("exp", a), b)
    if name == "log":
        if b is ZERO:
            return call("log", a), ZERO
        return multiply(number(0.5), call("log", _norm(z))), call("atan2", b, a)
    if name in ("sinh", "cosh"):
        other = "cosh" if name == "sinh" else "sinh"
        return multiply(call(name, a), call("cos", b)), multiply(call(other, a), call("sin", b))
    if name == "tanh":  # by the addition theorem, since sinh/cosh overflows
        t, cos, sin = call("tanh", a), call("cos", b), call("sin", b)
        return _times((multiply(t, cos), sin), _inverse((cos, multiply(t, sin))))
    if name == "cos":  # cos z = cosh iz
        return _function("cosh", (negative(b), a))
    if name in ("sin", "tan"):  # sin z = -i sinh iz
        real, imaginary = _function(f"{name}h", (negative(b), a))
        return imaginary, negative(real)
    what = "a comparison" if name in ("less", "less_equal", "equal", "where") else name
    raise InputError(f"{what} takes real values only; apply it to re(...), im(...) or abs(...)")


def _norm(z: Parts) -> Expr:
    return add(*(power(part, number(2)) for part in z))


def _polar(radius: Expr, angle: Expr) -> Parts:
    return multiply(radius, call("cos", angle)), multiply(radius, call("sin", angle))


def _times(z: Parts, w: Parts) -> Parts:
    (a, b), (c, d) = z, w
    return subtract(multiply(a, c), multiply(b, d)), add(multiply(a, d), multiply(b, c))


def _inverse(z: Parts) -> Parts:
    return divide(z[0], _norm(z)), negative(divide(z[1], _norm(z)))


def _power(z: Parts, exponent: Parts) -> Parts:
    n, imaginary = exponent
    if imaginary is not ZERO:
        return _function("exp", _times(exponent, _function("log", z)))
    if not n.is_Integer:
        angle = call("atan2", z[1], z[0])
        return _polar(power(_norm(z), multiply(number(0.5), n)), multiply(n, angle))
    if n < 0:
        return _power(_inverse(z), (number(-int(n)), ZERO))
    if n < 2:
        return z if n else (ONE, ZERO)
    half = _power(z, (number(int(n) // 2), ZERO))
    return _times(_times(half, half), z) if n % 2 else _times(half, half)
