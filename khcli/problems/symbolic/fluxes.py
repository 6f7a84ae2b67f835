"""What an equation keeps continuous across an edge at which its coefficients jump.

Write it as Σ c_j ∂F_j/∂x_j + lower terms. A jump of F_j adds a delta function of weight
c_j n_j [F_j], and these must cancel: the flux Σ c_j n_j F_j is continuous. Expanding the
derivatives loses the F_j, so the equation is read once more with a symbol for each ∂F_j/∂x_j.
"""

from sympy import Expr, Symbol

from khcli.errors import InputError
from khcli.problems.symbolic.algebra import (
    ZERO,
    add,
    factors,
    multiply,
    scaled,
    substitute,
    subtract,
    symbols,
)
from khcli.problems.symbolic.calculus import Space, derivative, has_region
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


def fluxes(text: str, scope: Scope) -> tuple[list[Expr], bool]:
    """The real fluxes of an equation of at most second order in space, whose fields are
    continuous; and whether a coefficient that jumps stands outside the derivatives."""
    space = scope.space
    unexpanded = _Unexpanded(space)
    left, right = scope.differentiating_by(unexpanded.differentiate).equation(text)
    residual = left if right is None else subtract(left, right)
    inner = unexpanded.within(residual)
    for symbol, axes in space.unknowns(residual).items():  # u_xx is the derivative of u_x
        if outer := [axis for axis in axes if axis in space.spatial]:
            rest = list(axes)
            rest.remove(outer[-1])
            inner[symbol] = outer[-1], space.jet(*rest, field=space.field_of[symbol])

    def has_gradient(expression: Expr) -> bool:
        return any(set(axes) & {*space.spatial} for axes in space.unknowns(expression).values())

    def may_jump(expression: Expr) -> bool:
        return has_region(expression) or has_gradient(expression)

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
        if not has_gradient(flux := add(*terms)):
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
