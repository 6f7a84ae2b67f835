"""Where one real equation of at most second order needs a condition, and where it takes none.

With the equation linearised as A : ∇²u + b · ∇u + ..., a part of the boundary with normal n needs a
condition where n·A·n is not zero. Along directions with no second derivative, only the inflow does.
"""

from collections.abc import Collection

from torch import Tensor

from khcli.analysis.posedness.linearised import NEGLIGIBLE, SAMPLES, along, have, slopes_at
from khcli.errors import InputError
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import Problem
from khcli.problems.symbolic.algebra import symbols
from khcli.problems.terms import Term
from khcli.text import listed


def check_enough(problem: Problem) -> list[str]:
    """Raise InputError if a condition is missing, and give warnings."""
    (equation,) = problem.equations
    return _check_time(problem, equation) + _check_space(problem, equation)


def outflows(problem: Problem, explained: Collection[str]) -> list[str]:
    """A warning of conditions on parts that have no diffusion across them and no inflow."""
    (equation,), source = problem.equations, seeded()
    needs, space = equation.needs, problem.space
    diffusing = {axis for form in needs.second for *axes, _ in form for axis in axes}
    carrying = set(needs.first) - diffusing
    candidates = [
        name
        for name, part in problem.boundary.parts.items()
        if name not in (*explained, *problem.ends_of_time)
        and (part.axis in carrying if part.axis is not None else diffusing <= {problem.time})
        and any(not term.paired for term in problem.conditions[name])
    ]
    if not candidates or not carrying - {problem.time} or _speeds_vary_with_u(problem, equation):
        return []
    inside = slopes_at(equation, problem.domain.sample(SAMPLES, source))
    flows = {}
    for name in candidates:
        points = problem.boundary.region([name]).sample(4 * SAMPLES, source)
        flows[name] = _flow(problem, equation, slopes_at(equation, points), inside, points.normal)
    directions = _directions(problem, equation)
    if len(directions) == 2 and needs.second:  # diffusion along the others gives the direction
        a = needs.coefficients(inside, len(space.names))[2].diagonal()
        directions = (1,) if (a <= 0).all() else (-1,) if (a >= 0).all() else directions
    idle = [[name for name in flows if (sign * flows[name] >= 0).all()] for sign in directions]
    stated = [
        name
        for name in min(idle, key=len)
        if not all(map(problem.is_auto, problem.conditions[name]))
    ]
    if not stated:
        return []
    return [
        f"conditions: the equation takes no condition on {listed(stated)}, where nothing flows in "
        "or diffuses across; one that disagrees with the others spoils the solution"
    ]


def _order(term: Term, axis: int) -> int:
    return max(axes.count(axis) for axes in term.space.unknowns(term.formula).values())


def _check_time(problem: Problem, equation: Term) -> list[str]:
    time, space = problem.time, problem.space
    if time is None or time in problem.periodic:
        return []
    order = _order(equation, time)
    (u,), t, first = problem.fields, problem.variables[time], problem.ends_of_time[0]
    start, end = (problem.conditions[face] for face in problem.ends_of_time)
    if order and not end:
        if not any(space.jet() in symbols(term.formula) for term in start):
            velocity = f", and the velocity '{u}_{t} = ...', as a list" * (order == 2)
            raise InputError(
                f"conditions.{first}: the initial value is missing; give '{u} = ...'{velocity}"
            )
        if order == 2 and (len(start) < 2 or not any(_order(term, time) for term in start)):
            raise InputError(
                f"conditions.{first}: the initial velocity is missing; an equation with "
                f"{u}_{t}{t} needs both '{u} = ...' and '{u}_{t} = ...', as a list"
            )
    count = len(start) + len(end)
    if count < order:
        raise InputError(
            f"conditions.{first}: missing; {u}_{t}{t} needs two conditions in time, not one"
        )
    if count > order and equation.needs.order:
        return [f"conditions: {count} hold at an end of time, where the equation takes {order}"]
    return []


def _check_space(problem: Problem, equation: Term) -> list[str]:
    parts, (u,) = problem.boundary.parts, problem.fields
    spatial = [name for name in parts if name not in problem.ends_of_time]
    bare = [name for name in spatial if not problem.conditions[name]]
    if not bare or not equation.needs.order:
        return []
    source = seeded()
    inside = slopes_at(equation, problem.domain.sample(SAMPLES, source))
    missing, flows = [], {}
    for name in bare:
        points = problem.boundary.region([name]).sample(SAMPLES, source)
        slopes, normal = slopes_at(equation, points), points.normal
        if normal is None or not slopes.isfinite().all():  # an axis, as r = 0 with u_r/r
            continue
        if usual := float(along(equation, inside, normal, 2).abs().max()):
            opposite = name[:-3] + ("min" if parts[name].side else "max")
            cauchy = parts[name].axis is not None and len(problem.conditions.get(opposite, ())) > 1
            if along(equation, slopes, normal, 2).abs().max() > NEGLIGIBLE * usual and not cauchy:
                missing.append(name)
        elif (flow := _flow(problem, equation, slopes, inside, normal)).any():
            flows[name] = flow
    if missing:
        raise InputError(
            f"conditions: {have(missing)} no condition; give each part one, or use 'rest' "
            f"(an insulated or free side is '{u}_n = 0')"
        )
    if flows and _speeds_vary_with_u(problem, equation):  # and so does the inflow
        if not any(problem.conditions.values()):
            raise InputError(f"conditions: {have(bare)} no condition; give {u} on the inflow")
        unknown = f"conditions: {have(bare)} no condition; any inflow needs one"
        return [unknown] if bare == spatial else []
    directions = _directions(problem, equation)
    inflows = [[name for name in flows if (sign * flows[name] < 0).any()] for sign in directions]
    if all(inflows):
        raise InputError(
            f"conditions: {have(min(inflows, key=len))} no condition, and the equation carries "
            f"{u} into the domain there; give {u} on the inflow"
        )
    return []


def _flow(
    problem: Problem, equation: Term, slopes: Tensor, inside: Tensor, normal: Tensor | None
) -> Tensor:
    """b·n, [N], with the sign that it has when time runs forwards; zero where it is negligible."""
    assert normal is not None
    first, time = list(equation.needs.first), problem.time
    b, n = slice(1, 1 + len(first)), normal.T[first]
    flow = (slopes[b] * n).sum(0)
    flow = flow * (flow.abs() > NEGLIGIBLE * (inside[b].abs().amax(1, True) * n.abs()).sum(0).max())
    return flow * slopes[1 + first.index(time)].sign() if time in first else flow


def _speeds_vary_with_u(problem: Problem, equation: Term) -> bool:
    speeds = equation.partials[1 : 1 + len(equation.needs.first)]
    return any(problem.space.unknowns(speed) for speed in speeds)


def _directions(problem: Problem, equation: Term) -> tuple[int, ...]:
    """1 if the solution is carried along b, -1 if against it. A steady flow may be either."""
    if problem.time is not None and _order(equation, problem.time) == 1:
        return (1,) if problem.conditions[problem.ends_of_time[0]] else (-1,)
    return 1, -1
