"""An eigenvalue problem as A u = λ B u, and the checks that it is self-adjoint and bounded."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from sympy import Expr, Symbol
from torch import Tensor

from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.restating import symbol
from khcli.problems.symbolic.algebra import (
    ONE,
    ZERO,
    add,
    divide,
    multiply,
    negative,
    number,
    power,
    substitute,
    symbols,
)
from khcli.problems.symbolic.calculus import Space, derivative
from khcli.problems.symbolic.program import Field
from khcli.problems.terms import Term

SAMPLES = 512
SAME = 1e-8  # of their size: two coefficients that differ by less are equal
WEIGHTED = 3  # variables, up to which an equation may lack a factor that makes it symmetric

Operator = dict[Symbol, Expr]
"""The coefficient of each field or derivative."""


@dataclass(frozen=True)
class Pencil:
    """stiffness, mass: A and B, a row for each equation. Both are symmetric, and B is positive.

    power: 2 if the equation has the square of the eigenvalue, as with a wavenumber; else 1
    """

    stiffness: list[Operator]
    mass: list[Operator]
    power: int


def as_formula(row: Operator) -> Expr:
    return add(*(multiply(coefficient, jet) for jet, coefficient in row.items()))


@lru_cache(8)
def read_pencil(problem: Problem) -> Pencil:
    """Raises InputError for a problem that is none, or whose lowest modes cannot be found."""
    _check_form(problem)
    space, value = problem.space, symbol(problem.eigenvalue or "")
    points = problem.domain.sample(SAMPLES, seeded())
    equations = [term for term in problem.stated if term.kind == "equation"]

    def rows(at: float, slope: bool = False) -> list[Operator]:
        formulas = (derivative(t.formula, value) if slope else t.formula for t in equations)
        return [_operator(substitute(each, {value: number(at)}), space) for each in formulas]

    for exponent in (1, 2):  # the slope is constant, or in proportion to the eigenvalue
        if all(
            _equal(
                _times(rows(1, True), [number(at ** (exponent - 1))] * len(equations)),
                rows(at, True),
                space,
                points,
            )
            for at in (0.37, -2.3)
        ):
            break
    else:
        raise InputError(
            f"equation: must be linear in {value}, or in its square, as in ... = {value}*u"
        )
    stiffness, mass = rows(0), _times(rows(1, True), [number(-1 / exponent)] * len(equations))
    signs = [_sign(problem, f, stiffness[f], mass[f], points) for f in range(len(equations))]
    for weight in _weights(problem, stiffness, points):
        factors = [multiply(sign, weight) for sign in signs]
        both = [_times(each, factors) for each in (stiffness, mass)]
        if all(_equal(each, _adjoint(each, space), space, points) for each in both):
            _check_conditions(problem, both[0])
            return Pencil(both[0], both[1], exponent)
    several = "; list the equations in the order of the unknowns" * (len(equations) > 1)
    raise InputError(
        "equation: the operator is not self-adjoint, as with a convection term, and only such "
        "eigenvalues can be found. If a factor makes it so, write it in divergence form, as in "
        f"-div(k*grad(u)) + V*u = {value}*rho*u{several}"
    )


def symbol_sizes(row: Operator, space: Space, field: int, k: Tensor, points: Points) -> Tensor:
    """[N]: the factor by which a row multiplies a standing wave of wavenumbers k [d] in a field."""
    own = {jet: space.axes[jet] for jet in row if space.field_of[jet] == field}
    own = {jet: axes for jet, axes in own.items() if axes[::2] == axes[1::2]}  # even ones
    factors = [(-1) ** (len(axes) // 2) * float(k[list(axes)].prod()) for axes in own.values()]
    return k.new_tensor([0.0, *factors]) @ Field([ZERO, *(row[jet] for jet in own)], space)(points)


def _check_form(problem: Problem) -> None:
    name, value = problem.eigenvalue, symbol(problem.eigenvalue or "")
    if problem.time is not None:
        time = problem.variables[problem.time]
        raise InputError(
            f"eigenvalue: modes do not depend on time; leave {time} out, or add `time: none` if it "
            "is a space variable"
        )
    if problem.complex:
        raise InputError("eigenvalue: needs real fields; complex modes cannot be found")
    for stated, term in zip(problem.stated, problem.terms, strict=True):
        if not term.linear:
            raise InputError(f"{term.key}: must be linear in the unknowns, to have eigenvalues")
        if stated.constant is not ZERO and term.known(term.sample(SAMPLES, seeded()))[0].any():
            raise InputError(
                f"{term.key}: has a source or a given value other than zero, and an eigenvalue "
                "problem has neither"
            )
        if term.kind != "equation" and value in symbols(stated.formula):
            raise InputError(f"{term.key}: has {name} in it, which may occur only in the equation")


def _operator(formula: Expr, space: Space) -> Operator:
    return {jet: derivative(formula, jet) for jet in space.unknowns(formula)}


def _times(rows: list[Operator], factors: Sequence[Expr]) -> list[Operator]:
    pairs = zip(rows, factors, strict=True)
    return [{jet: multiply(factor, c) for jet, c in row.items()} for row, factor in pairs]


def _adjoint(rows: list[Operator], space: Space) -> list[Operator]:
    """By parts: c ∂^α u_g in row f becomes (−∂)^α (c u_f) in row g."""
    parts: list[list[Expr]] = [[] for _ in rows]
    for f, row in enumerate(rows):
        for jet, coefficient in row.items():
            moved = space.along(multiply(coefficient, space.jet(field=f)), space.axes[jet])
            parts[space.field_of[jet]].append(
                negative(moved) if len(space.axes[jet]) % 2 else moved
            )
    return [_operator(add(*each), space) for each in parts]


def _equal(a: list[Operator], b: list[Operator], space: Space, points: Points) -> bool:
    """Terms that cancel leave rounding, which is judged beside the row's higher derivatives."""
    width = float(points.x.std(0).mean())
    for first, second in zip(a, b, strict=True):
        jets = list({**first, **second})
        if first != second:
            values = Field([row.get(jet, ZERO) for row in (first, second) for jet in jets], space)(
                points
            )
            units = values.new_tensor([[width ** -len(space.axes[jet])] for jet in jets])
            p, q = (each.nan_to_num(0.0, 0.0, 0.0) * units for each in values.chunk(2))
            if ((p - q).abs() > SAME * (p.abs() + q.abs() + SAME**0.5 * p.abs().amax(0))).any():
                return False
    return True


def _sign(problem: Problem, f: int, stiffness: Operator, mass: Operator, points: Points) -> Expr:
    """That makes row f of B positive. Then that of A must be so too, for short waves."""
    space, name = problem.space, problem.eigenvalue
    k = 1e6 / (problem.domain.upper - problem.domain.lower)
    b = symbol_sizes(mass, space, f, k, points)
    if not b.any():
        raise InputError(
            f"equation: the one for {problem.fields[f]} must have {name} times {problem.fields[f]} "
            "in it"
            + "; list the equations in the order of the unknowns"
            * (len(problem.fields) > 1)
        )
    if (b > 0).any() and (b < 0).any():
        raise InputError(
            f"equation: the factor of {name} changes its sign, so no mode is the lowest"
        )
    sign = float(b.sum().sign())
    order, mass_order = (
        max((len(space.axes[j]) for j in row), default=0) for row in (stiffness, mass)
    )
    if order <= mass_order or not all(problem.orders[f]):
        raise InputError(
            "equation: needs a second or fourth derivative along each variable, to have "
            "separate eigenvalues"
        )
    leading = {jet: c for jet, c in stiffness.items() if len(space.axes[jet]) == order}
    if not (sign * symbol_sizes(leading, space, f, k, points) > 0).all():
        raise InputError(
            f"equation: its eigenvalues fall without bound, so none is the lowest; check the "
            f"signs, as in -laplace(u) = {name}*u"
        )
    return number(sign)


def _weights(problem: Problem, stiffness: list[Operator], points: Points) -> list[Expr]:
    """1; and those that c²·laplace(u), and polar and spherical coordinates, leave out."""
    space, found = problem.space, [ONE]
    if len(space.names) <= WEIGHTED and len(stiffness) == 1:
        radii = [
            x
            for x, lower in zip(space.coordinates, problem.domain.ends[0], strict=True)
            if lower >= 0
        ]
        found += [power(x, number(n)) for x in radii for n in (1, 2)]
        leading = max(stiffness[0], key=lambda jet: len(space.axes[jet]))
        sign = number(float(Field([stiffness[0][leading]], space)(points).sum().sign()))
        found += [divide(multiply(sign, weight), stiffness[0][leading]) for weight in found]
    return found


def _check_conditions(problem: Problem, stiffness: list[Operator]) -> None:
    """For one equation of second order: one condition on a part, on u and on its flux alone."""
    space = problem.space
    if len(stiffness) > 1 or problem.equations[0].needs.order != 2:
        return
    for terms in {tuple(terms) for terms in problem.conditions.values() if terms}:
        term = terms[0]
        if term.paired or (len(terms) == 1 and not term.needs.order):
            continue
        if len(terms) > 1 or term.needs.order > 1 or not _is_flux(term, stiffness[0], space):
            raise InputError(
                f"{term.key}: makes the problem not self-adjoint; a part takes one condition, on "
                "the value and the flux through it, such as u = 0 or u_n + h*u = 0"
            )


def _is_flux(term: Term, row: Operator, space: Space) -> bool:
    points = term.sample(SAMPLES // 8, seeded())
    assert points.normal is not None
    given, flux = torch.zeros_like(points.x), torch.zeros_like(points.x)
    given[:, list(term.needs.first)] = term.at_constant(points, 0.0)[1][1:].T
    second = [jet for jet in row if len(space.axes[jet]) == 2]
    for jet, values in zip(second, Field([row[jet] for jet in second], space)(points), strict=True):
        for i, j in (space.axes[jet], space.axes[jet][::-1]):
            flux[:, i] += values.nan_to_num(0.0, 0.0, 0.0) * points.normal[:, j]
    sizes = given.norm(dim=1) * flux.norm(dim=1)
    return bool(((given * flux).sum(1).abs() >= (1 - SAME) * sizes).all())
