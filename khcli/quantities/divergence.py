"""Integrals that can be seen to diverge before there is a solution.

Inside the domain the fields are taken to be nothing special, so a pole there is one of the
integrand. At a face they are what the conditions say, and nothing is claimed if those say nothing.
"""

import math
from collections.abc import Iterator

import torch
from sympy import Expr, Symbol

from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.symbolic import algebra
from khcli.problems.symbolic.algebra import ONE, ZERO, multiply, number, power, substitute, subtract
from khcli.problems.symbolic.calculus import derivative
from khcli.problems.symbolic.functionals import Functional
from khcli.problems.symbolic.program import Field
from khcli.quantities.evaluator import NESTED, Evaluator
from khcli.quantities.figures import VALUE
from khcli.quantities.measured import usual_point

GENERIC = 0.7390851  # stands for a field, or a constant, of which nothing is known
CEILINGS = (1e3, 1e6, 1e9)  # times its usual size, at which an integrand is cut off
LASTING = 0.8  # of what one such step adds to the integral: if the next adds more, it diverges
NEARING = (1e-5, 1e-9)  # distances from a face, as shares of the range; inverted if it is infinite
ROUGHLY = 2e-3  # the relative error that will do for these integrals
PROBES, POINTS = 64, 2**18


def require_convergence(problem: Problem, expression: Expr) -> None:
    functionals = problem.scope.functionals
    for each in functionals.within(expression):
        if each.kind not in ("integral", "mean") or functionals.outermost(each.body):
            continue
        if where := _diverging_face(problem, each):
            raise InputError(f"the {each.kind} diverges {where}")
        parts = algebra.subexpressions(each.body)
        if any(algebra.may_blow_up(p) or (p.is_Pow and not p.exp.is_Integer) for p in parts):
            _require_no_pole(problem, each)


def _with_generic_values(problem: Problem, body: Expr) -> Expr:
    space = problem.space
    known = {*space.coordinates, *space.normals, *problem.scope.functionals.dummies}
    unknown = sorted(algebra.symbols(body) - known, key=str)
    return substitute(body, {s: number(GENERIC**k) for k, s in enumerate(unknown, 1)})


def _require_no_pole(problem: Problem, functional: Functional) -> None:
    domain, space, body = problem.domain, problem.space, functional.body
    if domain.unbounded or (len(domain.spatial) > NESTED and functional.variable is None):
        return  # sampling tells nothing of a pole
    if any(end.is_infinite for end in functional.ends):
        return
    if has_fields := bool(space.unknowns(body)):
        moves = any(not end.is_Number for end in functional.ends)
        if not domain.is_box or functional.place in problem.boundary.parts or moves:
            return
        for x, (a, b) in zip(space.coordinates, domain.ends.T.tolist(), strict=True):
            if x in problem.scope.functionals.bound_by(functional):  # a field may vanish at a face
                fade = multiply(subtract(x, number(a)), subtract(x, number(b)))
                body = multiply(body, power(multiply(number(4 / (b - a) ** 2), fade), number(6)))
    try:
        size = algebra.call("abs", _with_generic_values(problem, body))
    except InputError:  # the stand-ins have made a constant that is not finite
        return
    evaluator, x = Evaluator(problem, None), usual_point(problem)[None]
    evaluator.allowance, evaluator.effort.tolerance = POINTS, ROUGHLY

    def integral(of: Expr) -> float:
        whole = Functional("integral", of, functional.place, functional.variable, functional.ends)
        return float(evaluator(problem.scope.functionals.add(whole), x)[VALUE])

    measure = integral(ONE)
    typical = integral(power(size, number(0.1))) / measure if measure else 0.0
    if math.isnan(typical) and not has_fields and size == algebra.call("abs", functional.body):
        raise InputError(
            f"what the {functional.kind} is taken of is not finite; look for a division by zero, "
            "or a root or logarithm of a negative number"
        )
    if not 0 < typical < math.inf:
        return
    low, middle, high = (
        abs(integral(algebra.call("min", size, number(each * typical**10)))) for each in CEILINGS
    )
    if high - middle > max(LASTING * (middle - low), 1e-2 * high):
        raise InputError(f"the {functional.kind} diverges: what it is taken of has a pole")


def _diverging_face(problem: Problem, functional: Functional) -> str | None:
    """Where |f| · distance does not fall, on the way to a face."""
    domain, space, functionals = problem.domain, problem.space, problem.scope.functionals
    if functional.place is not None or functional.variable in functionals.dummies:
        return None
    if algebra.symbols(functional.body) & {*space.normals, *functionals.dummies}:
        return None
    points = domain.sample(PROBES, seeded()).x
    for axis in range(len(problem.member.variables))[: 2 * NESTED]:
        if space.coordinates[axis] not in functionals.bound_by(functional):
            continue
        width = float(domain.upper[axis] - domain.lower[axis])
        for side, end in enumerate(domain.ends[:, axis].tolist()):
            if functional.ends and end not in [float(e) for e in functional.ends if e.is_Number]:
                continue
            x, heights = points.clone(), []
            if math.isinf(end) and problem.time is not None:
                x[:, problem.time] = domain.lower[problem.time]
            if (body := _near_face(problem, functional.body, axis, side)) is None:
                continue
            for share in NEARING:
                distance, outward = (
                    width / share if math.isinf(end) else width * share,
                    2 * side - 1,
                )
                x[:, axis] = outward * distance if math.isinf(end) else end - outward * distance
                values = Field([body], space)(Points(x))[0].abs() * distance
                heights.append(values.where(domain.contains(x), 0.0).median())
            if heights[1] > LASTING * heights[0] > 0 or torch.isinf(heights[1]):
                return f"toward {problem.variables[axis]} = {end:g}"
    return None


def _near_face(problem: Problem, body: Expr, axis: int, side: int) -> Expr | None:
    """With the fields as they are near that face; None if that is not known."""
    space, is_infinite = problem.space, problem.domain.ends[side, axis].isinf()
    face = problem.faces(axis)[side]
    part = problem.ends_of_time[0] if is_infinite and problem.ends_of_time else face
    stated = [term.formula for term in problem.conditions.get(part, ()) if not term.paired]
    given = dict(_given_by(problem, problem.limits.get(face, stated)))
    for jet, value in list(given.items()):
        if is_infinite and space.axes[jet] == (axis,):  # a slope that lasts
            given[space.jet(field=space.field_of[jet])] = multiply(value, space.coordinates[axis])
    if (
        is_infinite and problem.time is None and face not in problem.limits
    ):  # a steady solution decays
        given = dict.fromkeys(space.unknowns(body), ZERO)
    try:
        near = substitute(body, given)
    except InputError:
        return None
    return near if algebra.symbols(near) <= set(space.coordinates) else None


def _given_by(problem: Problem, residuals: list[Expr]) -> Iterator[tuple[Symbol, Expr]]:
    """The values and derivatives that one of these conditions sets by itself."""
    for residual in residuals:
        jet, *others = problem.space.unknowns(residual)
        if not others and jet not in algebra.symbols(slope := derivative(residual, jet)):
            yield jet, algebra.negative(algebra.divide(substitute(residual, {jet: ZERO}), slope))
