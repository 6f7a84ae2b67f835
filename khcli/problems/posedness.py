"""Whether a problem has the conditions that its equation needs.

With the equation linearised as A : ∇²u + b · ∇u + ..., a part of the boundary with normal n needs a
condition where n·A·n is not zero. Along directions with no second derivative, only the inflow does.
"""

import torch
from torch import Tensor

from khcli.errors import InputError
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import ZERO, symbols
from khcli.problems.terms import Term

SAMPLES = 128
NEGLIGIBLE = 1e-9  # of a coefficient's size inside the domain


def check_conditions(problem: Problem) -> list[str]:
    """Raise InputError if the solution cannot be unique, and give warnings."""
    warnings = [
        f"holes.{name}: has no boundary: it lies outside the domain or within another hole"
        for name in problem.domain.holes
        if name not in problem.boundary.parts
    ]
    if problem.data is not None:  # measurements can stand in for any condition
        return warnings
    (equation,) = problem.equations
    warnings += _check_time(problem, equation) + _check_space(problem, equation)
    u = problem.space.jet()
    if not any(u in symbols(term.formula) for term in problem.terms if not term.paired):
        raise InputError(
            "conditions: with only Neumann or periodic conditions, u plus any constant is a "
            "solution too; give u itself on one part, or at one point under `data`"
        )
    if all(term.constant is ZERO for term in problem.terms):
        warnings.append("equation: with no source and no boundary data, u = 0 is a solution")
    return warnings


def _order(term: Term, axis: int) -> int:
    return max(axes.count(axis) for axes in term.space.unknowns(term.formula).values())


def _check_time(problem: Problem, equation: Term) -> list[str]:
    time, space = problem.time, problem.space
    if time is None or time in problem.periodic:
        return []
    order = _order(equation, time)
    start, end = problem.conditions["t_min"], problem.conditions["t_max"]
    if order and not end:
        if not any(space.jet() in symbols(term.formula) for term in start):
            velocity = ", and the velocity 'u_t = ...', as a list" * (order == 2)
            raise InputError(
                f"conditions.t_min: the initial value is missing; give 'u = ...'{velocity}"
            )
        if order == 2 and (len(start) < 2 or not any(_order(term, time) for term in start)):
            raise InputError(
                "conditions.t_min: the initial velocity is missing; an equation with u_tt needs "
                "both 'u = ...' and 'u_t = ...', as a list"
            )
    count = len(start) + len(end)
    if count < order:
        raise InputError("conditions.t_min: missing; u_tt needs two conditions in time, not one")
    if count > order and equation.needs.order:
        return [f"conditions: {count} hold at an end of time, where the equation takes {order}"]
    return []


def _check_space(problem: Problem, equation: Term) -> list[str]:
    parts, time = problem.boundary.parts, problem.time
    spatial = [name for name, part in parts.items() if time is None or part.axis != time]
    bare = [name for name in spatial if not problem.conditions[name]]
    if not bare or not equation.needs.order:
        return []
    source = seeded()
    inside = _slopes(equation, problem.domain.sample(SAMPLES, source))
    first = list(equation.needs.first)
    missing, flows = [], {}
    for name in bare:
        points = problem.boundary.region([name]).sample(SAMPLES, source)
        slopes, normal = _slopes(equation, points), points.normal
        if normal is None or not slopes.isfinite().all():  # an axis, as r = 0 with u_r/r
            continue
        if usual := float(_across(equation, inside, normal).max()):
            opposite = name[:-3] + ("min" if parts[name].side else "max")
            cauchy = parts[name].axis is not None and len(problem.conditions.get(opposite, ())) > 1
            if _across(equation, slopes, normal).max() > NEGLIGIBLE * usual and not cauchy:
                missing.append(name)
            continue
        b, n = slice(1, 1 + len(first)), normal.T[first]
        flow = (slopes[b] * n).sum(0)
        flow = flow * (flow.abs() > NEGLIGIBLE * (inside[b] * n).abs().sum(0).max())
        flows[name] = flow * slopes[1 + first.index(time)].sign() if time in first else flow
    if missing:
        raise InputError(
            f"conditions: {_listed(missing)} no condition; give each part one, or use 'rest' "
            "(an insulated or free side is 'u_n = 0')"
        )
    flows = {name: flow for name, flow in flows.items() if flow.any()}
    speeds = equation.partials[1 : 1 + len(first)]
    if flows and any(problem.space.unknowns(speed) for speed in speeds):  # the inflow depends on u
        if not any(problem.conditions.values()):
            raise InputError(f"conditions: {_listed(bare)} no condition; give u on the inflow")
        unknown = f"conditions: {_listed(bare)} no condition; any inflow needs one"
        return [unknown] if bare == spatial else []
    directions: tuple[int, ...] = (1, -1)  # a steady flow can be integrated from either end
    if time is not None and _order(equation, time) == 1:
        directions = (1,) if problem.conditions["t_min"] else (-1,)
    inflows = [[name for name in flows if (sign * flows[name] < 0).any()] for sign in directions]
    if all(inflows):
        raise InputError(
            f"conditions: {_listed(min(inflows, key=len))} no condition, and the equation carries "
            "u into the domain there; give u on the inflow"
        )
    return []


def _slopes(equation: Term, points: Points) -> Tensor:
    """The equation's partial derivatives [C, N], at a jet that is nothing special."""
    jet = 0.2 + 0.6 * seeded()(equation.needs.channels, len(points))
    return equation.bind(points)(jet)[1].expand_as(jet)


def _across(equation: Term, slopes: Tensor, normal: Tensor) -> Tensor:
    """|n·A·n|, [N]."""
    total = torch.zeros_like(slopes[0])
    for form, slope in zip(equation.needs.second[::-1], slopes.flip(0), strict=False):
        total += slope * sum(w * normal[:, i] * normal[:, j] for i, j, w in form)
    return total.abs().nan_to_num(0)


def _listed(names: list[str]) -> str:
    shown = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
    return f"{shown} {'has' if len(names) == 1 else 'have'}"
