"""Reading the key `quantities`, and any other formula that is asked of a solution."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from sympy import Expr

from khcli import limits
from khcli.errors import InputError
from khcli.problems.domains.boundary import Part, face_names
from khcli.problems.domains.geometry import choices, mapping
from khcli.problems.restating import symbol
from khcli.problems.statement import Statement
from khcli.problems.symbolic.algebra import ZERO, symbols
from khcli.problems.symbolic.functionals import Functional
from khcli.problems.symbolic.imaginary import split
from khcli.problems.symbolic.syntax import NAME, normalize
from khcli.text import listed, located, quote

GROUPS = ("rest", "boundary")  # of parts of the boundary; a hole or a region may take the second


@dataclass(frozen=True)
class Formula:
    """A real one. `varies` has the axes that it depends on."""

    expression: Expr
    varies: tuple[int, ...]


def read_quantities(problem: Statement, entry: Any) -> dict[str, Expr]:
    """Each may use those before it."""
    with located("quantities"):
        entries = mapping(entry, "names with formulas, such as {heat: integral(u)}")
        if len(entries) > limits.QUANTITIES:
            raise InputError(f"there are more than the limit of {limits.QUANTITIES}")
    found: dict[str, Expr] = {}
    for name, text in entries.items():
        with located(f"quantities.{name}"):
            if name in problem.variables or name.removesuffix("_error") in {*entries} - {name}:
                raise InputError("this name is taken by a column of quantities.csv; choose another")
            found[name] = read_formula(problem, text, found)
            require_number(problem, found[name])
    return found


def read_formula(problem: Statement, text: Any, earlier: Mapping[str, Expr] | None = None) -> Expr:
    """It may use the problem's quantities by name, unless the name has another meaning."""
    scope, known = problem.scope, problem.quantities if earlier is None else earlier
    if isinstance(text, str) and text in known:
        return known[text]
    names = {normalize(name): each for name, each in known.items()}
    usable = {n: each for n, each in names.items() if NAME.fullmatch(n) and not scope.knows(n)}
    expression = scope.formula(text, usable)
    for functional in scope.functionals.within(expression):
        check_functional(problem, functional)
    if loose := scope.functionals.depends_on(expression) & scope.functionals.dummies.keys():
        raise InputError(f"{loose.pop().name.strip('<>')} has no value outside its integral")
    if not scope.functionals.depends_on(expression).isdisjoint(scope.space.normals):
        raise InputError(
            "the normal exists only on the boundary; name a part of it, as in "
            f"integral({problem.unknowns[0]}_n, {next(iter(problem.boundary.parts), 'x_max')})"
        )
    return expression


def real_parts(problem: Statement, name: str, expression: Expr) -> dict[str, Formula]:
    """Itself; or NAME_re and NAME_im, if it is complex."""
    real, imaginary = split(expression)
    parts = {name: real} if imaginary is ZERO else {f"{name}_re": real, f"{name}_im": imaginary}
    return {key: Formula(each, varying_axes(problem, each)) for key, each in parts.items()}


def varying_axes(problem: Statement, expression: Expr) -> tuple[int, ...]:
    parameters = tuple(map(symbol, problem.parameters))
    used = problem.scope.functionals.depends_on(expression, parameters)
    return tuple(axis for axis, x in enumerate(problem.space.coordinates) if x in used)


def require_number(problem: Statement, expression: Expr, held: Collection[str] = ()) -> None:
    """It may still vary in time, and with the parameters."""
    axes = set(varying_axes(problem, expression)) & set(problem.domain.spatial)
    if left := [x for k, x in enumerate(problem.variables) if k in axes and x not in held]:
        raise InputError(
            f"is no single number, since it varies with {listed(left)}; put it in integral(...), "
            f"mean(...), maximum(...) or at(..., {left[0]}=...)"
        )


def parts_named(problem: Statement, name: str) -> list[Part]:
    """The parts of the boundary in space that the name stands for."""
    parts = {k: part for k, part in problem.boundary.parts.items() if k not in problem.ends_of_time}
    if name in parts or name not in GROUPS or name in problem.domain.regions:
        return [parts[name]] if name in parts else []
    taken = {*problem.stated_parts, *(f for axis in problem.periodic for f in problem.faces(axis))}
    return [part for key, part in parts.items() if name != "rest" or key not in taken]


def check_functional(problem: Statement, functional: Functional) -> None:
    kind, domain, place = functional.kind, problem.domain, functional.place
    if functional.point:
        return _check_point(problem, functional)
    if functional.variable is not None:
        if functional.variable not in (
            *problem.space.coordinates,
            *problem.scope.functionals.dummies,
        ):
            raise InputError(f"{functional.variable} is no variable or parameter")
        for end in functional.ends:
            _check_range(problem, functional.variable, end)
        if kind != "integral" and any(end.is_infinite for end in functional.ends):
            raise InputError(f"{kind}(f, x, a, b) needs finite ends")
        return None
    if not domain.spatial:
        raise InputError(
            f"{kind}(f) is over space, and the only variable is time; write "
            f"{kind}(f, {problem.variables[0]}, first, last)"
        )
    inside = place is None or place in (*domain.regions, *problem.ends_of_time)
    if inside and not symbols(functional.body).isdisjoint(problem.space.normals):
        raise InputError(
            f"the normal exists only on the boundary; name a part of it, as in {kind}(f, NAME)"
        )
    if inside and kind == "mean" and domain.unbounded and place not in domain.regions:
        raise InputError("an infinite domain has no mean; take the integral, or mean(f, x, a, b)")
    if place is None or inside or parts_named(problem, place):
        return None
    if place in problem.variables:
        raise InputError(f"give the ends too, as in {kind}(f, {place}, first, last)")
    if place in (*face_names(problem.variables), *domain.solids, *GROUPS):
        raise InputError(f"{place} is empty: none of it borders the domain")
    known = [*problem.boundary.parts, *domain.regions, *GROUPS]
    hint = f"; the {kind[:3]}(a, b) of two values is another function" * (
        kind[:3] in ("max", "min")
    )
    raise InputError(
        f"unknown region or part of the boundary {quote(place)}; {choices(place, known)}{hint}"
    )


def _check_range(problem: Statement, variable: Expr, value: Expr) -> None:
    if variable not in problem.space.coordinates or not value.is_Number:
        return
    axis = problem.space.coordinates.index(variable)
    first, last = problem.domain.ends[:, axis].tolist()
    slack = 1e-6 * float(problem.domain.upper[axis] - problem.domain.lower[axis])
    if not first - slack <= float(value) <= last + slack:
        raise InputError(
            f"{variable}={float(value):g} lies outside the domain, where {variable} is in "
            f"[{first:g}, {last:g}]"
        )


def _check_point(problem: Statement, functional: Functional) -> None:
    domain, coordinates = problem.domain, problem.space.coordinates
    for variable, value in functional.point:
        if variable not in coordinates:
            raise InputError(f"at(...) sets variables and parameters, and {variable} is neither")
        _check_range(problem, variable, value)
    given = {coordinates.index(x): float(at) for x, at in functional.point if at.is_Number}
    if given.keys() >= set(domain.spatial):
        x = (domain.lower + domain.upper) / 2
        x[list(given)] = torch.tensor(list(given.values()), dtype=torch.float64)
        if not domain.contains(x[None]).all():
            point = listed([f"{problem.variables[axis]}={at:g}" for axis, at in given.items()])
            raise InputError(f"the point {point} lies outside the domain")
