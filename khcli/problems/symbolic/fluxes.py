"""What an equation keeps continuous across an edge at which its coefficients jump.

Write it as Σ c_j ∂F_j/∂x_j + lower terms. A jump of F_j adds a delta function of weight
c_j n_j [F_j], and these must cancel: the flux Σ c_j n_j F_j is continuous. Expanding the
derivatives loses the F_j, so the equation is read once more with a symbol for each ∂F_j/∂x_j.
"""

from collections.abc import Sequence

from sympy import Expr, Symbol

from khcli.errors import InputError
from khcli.problems.symbolic.algebra import (
    ZERO,
    add,
    divide,
    factors,
    multiply,
    negative,
    scaled,
    substitute,
    subtract,
    symbols,
)
from khcli.problems.symbolic.calculus import Space, derivative, has_region, jumps
from khcli.problems.symbolic.formulas import Scope
from khcli.problems.symbolic.imaginary import combine, split


class _Unexpanded:
    """inner: for the symbol of each ∂F/∂x along a space variable, that axis and F."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.inner: dict[Symbol, tuple[int, Expr]] = {}
        self._symbols: dict[tuple[int, Expr], Symbol] = {}

    def within(self, expression: Expr) -> dict[Symbol, tuple[int, Expr]]:
        return {key: value for key, value in self.inner.items() if key in symbols(expression)}

    def derivatives(self, expression: Expr) -> dict[Symbol, tuple[int, Expr]]:
        """As `within`, and the fields' own too: u_xx is the derivative of u_x."""
        space, inner = self.space, self.within(expression)
        for symbol, axes in space.unknowns(expression).items():
            if outer := [axis for axis in axes if axis in space.spatial]:
                rest = list(axes)
                rest.remove(outer[-1])
                inner[symbol] = outer[-1], space.jet(*rest, field=space.field_of[symbol])
        return inner

    def expand(self, expression: Expr) -> Expr:
        inner = self.within(expression).items()
        return substitute(expression, {key: self.space.along(f, [a]) for key, (a, f) in inner})

    def differentiate(self, function: Expr, axis: int) -> Expr:
        space = self.space
        if axis in space.spatial:
            return combine(*(self._symbol(axis, part) for part in split(self.expand(function))))
        through = [  # a derivative in time moves inside those in space
            multiply(derivative(function, key), self._symbol(a, space.differentiate(f, axis)))
            for key, (a, f) in self.within(function).items()
        ]
        return add(space.differentiate(function, axis), *through)

    def _symbol(self, axis: int, function: Expr) -> Expr:
        if function.is_Number:
            return ZERO
        fresh = Symbol(f"<derivative {len(self.inner)}>", real=True)
        symbol = self._symbols.setdefault((axis, function), fresh)
        self.inner[symbol] = axis, function
        return symbol


def _read(text: str, scope: Scope) -> tuple[_Unexpanded, Expr, bool]:
    """An equation's left side less its right, and whether that is `auto` and so left out."""
    unexpanded = _Unexpanded(scope.space)
    left, right = scope.differentiating_by(unexpanded.differentiate).equation(text)
    return unexpanded, left if right is None else subtract(left, right), right is None


def _has_gradient(expression: Expr, space: Space) -> bool:
    return any(set(axes) & {*space.spatial} for axes in space.unknowns(expression).values())


def divergence_form(
    text: str, scope: Scope, solutions: Sequence[Expr | None]
) -> tuple[dict[int, Expr], Expr] | None:
    """F_j by axis, and R, with which an equation reads Σ ∂F_j/∂x_j + R = 0 in the weak sense.

    A factor of the whole divergence that jumps is divided out, so that the F_j are the fluxes
    that are continuous. There is no such form if its terms have different factors that jump.
    """
    space = scope.space
    unexpanded, residual, is_auto = _read(text, scope)
    source = space.apply(unexpanded.expand(residual), solutions) if is_auto else ZERO
    coordinates = set(space.coordinates)
    if any(jumps(f) & coordinates for _, f in unexpanded.within(residual).values()):
        residual = unexpanded.expand(residual)  # only at a region's edge does a jump bear a flux
    inner = {
        symbol: (axis, function, unexpanded.expand(derivative(residual, symbol)))
        for symbol, (axis, function) in unexpanded.derivatives(residual).items()
        if has_region(function) or _has_gradient(function, space)
    }
    jumping = {
        frozenset(part for part in factors(weight)[1] if has_region(part) or jumps(part))
        for *_, weight in inner.values()
    }
    if len(jumping) > 1:
        return None
    outside = multiply(*sorted(next(iter(jumping), ()), key=str))
    lower = unexpanded.expand(substitute(residual, dict.fromkeys(inner, ZERO)))
    flux: dict[int, Expr] = {}
    rest = [divide(subtract(lower, source), outside)]
    for axis, function, weight in inner.values():  # w ∂F = ∂(w F) − F ∂w
        weight = divide(weight, outside)
        flux[axis] = add(flux.get(axis, ZERO), multiply(weight, function))
        rest.append(negative(multiply(space.differentiate(weight, axis), function)))
    return flux, add(*rest)


def fluxes(text: str, scope: Scope) -> tuple[list[Expr], bool]:
    """The real fluxes of an equation of at most second order in space, whose fields are
    continuous; and whether a coefficient that jumps stands outside the derivatives."""
    space = scope.space
    unexpanded, residual, _ = _read(text, scope)
    inner = unexpanded.derivatives(residual)

    def may_jump(expression: Expr) -> bool:
        return has_region(expression) or _has_gradient(expression, space)

    terms, outside, functions = [], set(), []
    for symbol, (axis, function) in inner.items():
        if may_jump(function) and (weight := derivative(residual, symbol)) is not ZERO:
            constant, parts = factors(unexpanded.expand(weight))
            steady = scaled(constant, tuple(part for part in parts if not may_jump(part)))
            terms.append(multiply(steady, space.normals[axis], function))
            outside.add(frozenset(filter(may_jump, parts)))
            functions.append(function)
    if not terms:
        return [], False
    inside = any(map(has_region, functions))
    only_outside = not inside and any(has_region(part) for parts in outside for part in parts)
    if len(outside) == 1:  # a factor of the whole divergence does not matter, even if it jumps
        if not _has_gradient(flux := add(*terms), space):
            raise InputError(
                "differentiates a jump at a region's edge, with no second derivative to balance "
                "it, so the unknown could not be continuous there; solve for the flux instead"
            )
        return [part for part in split(flux) if part is not ZERO], only_outside
    if inside:
        raise InputError(
            "has coefficients that jump both inside and outside its derivatives, which leaves the "
            "flux across a region's edge open; write it in divergence form, as in div(k*grad(u))"
        )
    fields = sorted(set().union(*map(space.fields_in, functions)))  # no divergence form: no kink
    return [
        add(*(multiply(space.normals[axis], space.jet(axis, field=f)) for axis in space.spatial))
        for f in fields
    ], only_outside
